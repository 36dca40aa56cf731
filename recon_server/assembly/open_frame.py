"""A frame whose readouts are still arriving."""

from dataclasses import replace

import numpy as np

from protocol.errors import InputError
from protocol.header import Encoding
from recon_server.algorithms.interface import Frame
from recon_server.assembly.cartesian import KspaceBuffer
from recon_server.assembly.coverage import Coverage
from recon_server.assembly.frames import AssembledFrame
from recon_server.preparation.lines import Lines
from recon_server.preparation.shots import ShotPreparer, Shots


class OpenFrame:
    def __init__(self, encoding: Encoding, first: Lines | Shots, shot_preparer: ShotPreparer) -> None:
        self._encoding = encoding
        self._shot_preparer = shot_preparer
        self._grid = KspaceBuffer(encoding, first) if isinstance(first, Lines) else None
        self._shots: list[Shots] = []
        self._headers: list[np.ndarray] = []
        self.numbers: list[np.ndarray] = []
        self.coverage = Coverage(encoding, cartesian=self._grid is not None)
        self.nbytes = self.coverage.nbytes + (self._grid.nbytes if self._grid else 0)

    def add(self, prepared: Lines | Shots, headers: np.ndarray, numbers: np.ndarray) -> int:
        """Returns how many of the readouts lie outside the matrix, and so are left out."""
        if isinstance(prepared, Lines) != (self._grid is not None):
            raise InputError(f"readout {numbers[0]} mixes Cartesian and non-Cartesian readouts in one frame")
        self.coverage.add(headers)
        self._headers.append(headers.copy())  # a view would hold on to the whole message
        self.numbers.append(numbers)
        self.nbytes += headers.nbytes
        if isinstance(prepared, Shots):
            self._shots.append(prepared)
            self.nbytes += prepared.data.nbytes + prepared.trajectory.nbytes
            return 0
        assert self._grid is not None
        return self._grid.add(prepared, headers)

    @property
    def headers(self) -> np.ndarray:
        return np.concatenate(self._headers)

    def mostly_acquired(self, before: int) -> bool:
        """Whether over half of the frame came before the readout of that number."""
        return int(np.sum(np.concatenate(self.numbers) < before)) > max(1, self.coverage.fewest // 2)

    def close(self) -> AssembledFrame:
        return AssembledFrame(
            self._planes(),
            self._encoding,
            self._headers[0][0],
            np.concatenate(self.numbers),
            self.coverage.missing,
            folded_along_z=self._grid is not None and self._grid.folded_along_z,
        )

    def _planes(self) -> tuple[Frame, ...]:
        if self._grid is None:
            return (self._shot_preparer.frame(self._shots, self.headers),)
        blocks, planes = self._grid.central_block(), self._grid.planes()
        if blocks is None:
            return planes
        return tuple(replace(plane, reference=block) for plane, block in zip(planes, blocks, strict=True))
