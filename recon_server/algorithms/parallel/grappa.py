"""GRAPPA: each missing sample from its acquired neighbours in all coils (Griswold et al., 2002)."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from numpy.lib.stride_tricks import sliding_window_view
from pydantic import Field

from protocol.errors import InputError
from protocol.options import Options
from recon_server.algorithms.interface import Algorithm, Estimate, Frame
from recon_server.numerics.cache import PlanCache
from recon_server.numerics.sampling import acceleration, extent, runs, whole_lines

_PATCH_BYTES = 1 << 19  # patches are gathered in pieces that stay in the cache


class GrappaParameters(Options):
    kernel_width: int = Field(5, ge=1, le=15, description="Source samples along the readout")
    regularization: float = Field(0.003, ge=0, le=1e3, description="Tikhonov weight")


@dataclass(frozen=True)
class _Kernel:
    starts: np.ndarray
    sources: np.ndarray
    targets: np.ndarray
    weights: np.ndarray


class Grappa:
    def __init__(self, frame: Frame, parameters: GrappaParameters) -> None:
        self._calibration = frame.calibration_data().copy()
        self._parameters = parameters
        self._plans: PlanCache[list[_Kernel]] = PlanCache(8)
        self._plan(frame.mask)

    def _plan(self, mask: np.ndarray) -> list[_Kernel]:
        return self._plans.get(mask, lambda: self._fit(mask))

    def _fit(self, mask: np.ndarray) -> list[_Kernel]:
        if not whole_lines(mask):
            raise InputError("grappa needs whole lines")
        rows = extent(mask)[0]
        groups = defaultdict(list)
        for start, stop in runs(~np.any(mask, axis=1)):
            if rows.start < start < rows.stop:
                groups[stop - start].append(start)
        if groups and self._calibration.shape[1] <= max(groups) + 2:
            raise InputError(f"acceleration {acceleration(mask)} needs calibration lines")
        width = self._parameters.kernel_width
        kernels = []
        for size, starts in groups.items():
            p = sliding_window_view(self._calibration, (size + 2, width), (1, 2)).transpose(3, 0, 4, 1, 2)
            a = p[[0, -1]].reshape(2 * len(self._calibration) * width, -1).astype(np.complex128)
            b = p[1:-1, :, width // 2].reshape(-1, a.shape[1])
            gram = a @ a.conj().T
            gram += self._parameters.regularization * np.trace(gram) / len(gram) * np.eye(len(gram))
            weights = scipy.linalg.solve(gram, a @ b.conj().T).conj().T.astype(np.complex64)
            kernels.append(_Kernel(np.array(starts), np.array([-1, size]), np.arange(size), weights))
        return kernels

    def __call__(self, frame: Frame) -> Estimate:
        filled, width = frame.kspace.copy(), self._parameters.kernel_width
        padded = np.pad(frame.kspace, ((0, 0), (0, 0), (width // 2, (width - 1) // 2)))
        for k in self._plan(frame.mask):
            p = sliding_window_view(padded[:, k.starts[:, None] + k.sources], width, -1).transpose(2, 0, 4, 1, 3)
            out = k.weights @ p.reshape(k.weights.shape[1], -1)
            filled[:, k.starts + k.targets[:, None]] = out.reshape(
                len(k.targets), len(filled), len(k.starts), -1
            ).swapaxes(0, 1)
        mask = np.zeros_like(frame.mask)
        mask[extent(frame.mask)] = True
        return Estimate(kspace=filled * mask, mask=mask)


GRAPPA = Algorithm(
    "grappa",
    "Fills skipped lines with kernels fitted on the calibration lines",
    Grappa,
    GrappaParameters,
    fills_kspace=True,
    parallel=True,
)
