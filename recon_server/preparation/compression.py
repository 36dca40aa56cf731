"""Coil compression: fewer, virtual coils that hold nearly all of the signal."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from recon_server.algorithms.interface import Frame

DEFAULT_VIRTUAL_COILS = 16


@dataclass(frozen=True)
class Compression:
    matrix: np.ndarray  # (virtual coil, coil), with orthonormal rows

    @classmethod
    def fit(cls, frame: Frame, virtual_coils: int | None, parallel: bool) -> Self | None:
        """The principal components of a slice's first frame; None where nothing is to be compressed."""
        coils = len(frame.kspace)
        if virtual_coils is None:
            virtual_coils = DEFAULT_VIRTUAL_COILS if parallel else 0
        if not 0 < virtual_coils < coils:
            return None
        data = frame.calibration_data() if frame.trajectory is None else frame.kspace
        samples = data.reshape(coils, -1).astype(np.complex128)
        vectors = np.linalg.eigh(samples @ samples.conj().T)[1]
        return cls(vectors[:, ::-1][:, :virtual_coils].conj().T.astype(np.complex64))

    def compress(self, frame: Frame) -> Frame:
        reference = None if frame.reference is None else np.tensordot(self.matrix, frame.reference, 1)
        return replace(frame, kspace=np.tensordot(self.matrix, frame.kspace, 1), reference=reference)

    def restore(self, kspace: np.ndarray, acquired: Frame) -> np.ndarray:
        """Filled k-space in the real coils again, with the acquired samples as they came."""
        expanded = np.tensordot(self.matrix.conj().T, kspace, 1)
        return expanded if acquired.trajectory is not None else np.where(acquired.mask, acquired.kspace, expanded)
