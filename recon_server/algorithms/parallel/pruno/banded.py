"""Direct solution for the unknown lines of a convolution along the lines, in many columns at once.

The operator is Hermitian, block Toeplitz and banded: `taps[column, reach + i - j]` is the (coil, coil)
block that takes line j to line i. On the unknown lines it is factored as L D Lᴴ, the square-root-free
Cholesky form, one line at a time. Where the pattern repeats, the factor soon repeats too. Lines then share
one block row, so the factor costs a few gaps' work, and stays in the processor's cache.
"""

import threading
from collections.abc import Hashable
from contextlib import nullcontext
from functools import cache
from typing import NamedTuple

import numpy as np

from recon_server.algorithms.parallel.pruno.block_products import LANES, compiled_steps
from recon_server.numerics.threads import checkpoint

_DOUBLE_PRECISION_BELOW = 5e-5  # with a smaller ridge, rounding errors grow along a wide gap in single precision
_CACHE_LINE = 64  # bytes
_FEW_COILS = 8  # with blocks this small, threads take turns at factoring, or they would mostly hand over the GIL


class Coupling:
    """Which lines are coupled, and the steps of the substitution. It is the same for all columns."""

    def __init__(self, known: np.ndarray, ridges: np.ndarray, reach: int, slack: float = 0.03) -> None:
        """`known` and `ridges`, which are added to the diagonal, have an entry for each line.

        `slack` is the most by which sharing a block row may change an entry of the matrix, as a share of the ridge.
        """
        self.slack, self.turn = slack, threading.Lock()
        knowns, unknowns = np.flatnonzero(known), np.flatnonzero(~known)
        self.known_lines, self.reach, self.ridges = len(knowns), reach, ridges[unknowns].tolist()
        # For each unknown line: the distances to itself and to the unknown lines that follow within reach.
        ends = np.searchsorted(unknowns, unknowns + reach, "right").tolist()
        self.distances = [tuple((unknowns[own:end] - unknowns[own]).tolist()) for own, end in enumerate(ends)]
        self.earlier = (np.arange(len(unknowns)) - np.searchsorted(unknowns, unknowns - reach)).tolist()  # within reach

        # The lines of `run_steps` are the known ones, then the right side, then the solution.
        forward, backward = [], []
        for own, (line, distances) in enumerate(zip(unknowns.tolist(), self.distances, strict=True)):
            side = len(knowns) + own
            solution = side + len(unknowns)
            near = range(*np.searchsorted(knowns, [line - reach, line + reach + 1]))
            forward += [(side, place, reach + line - knowns[place], False, -1) for place in near]
            forward += [(side + place, side, place, True, own) for place in range(1, len(distances))]
            backward += [(solution, solution + place, place, False, own) for place in range(1, len(distances))]
            backward.append((solution, side, 0, False, own))
        self._steps = np.array(forward + backward[::-1], np.int32)

    def steps(self, first_blocks: list[int]) -> np.ndarray:
        """Given where each unknown line's block row starts. The taps come first among the blocks."""
        steps = self._steps[:, :4].copy()
        steps[:, 2] += np.array([*first_blocks, 0], np.int32)[self._steps[:, 4]]
        return steps


class _Row(NamedTuple):
    """Both parts are (column, coil, line and coil)."""

    first_block: int
    reduced: np.ndarray  # the line's row of the matrix, once the earlier lines are eliminated
    factor: np.ndarray  # D⁻¹ beside its row of −Lᴴ


class BandedFactor:
    """Solves (operator + ridges) x = right side on the unknown lines, given the known ones, in up to LANES columns."""

    def __init__(self, taps: np.ndarray, coupling: Coupling) -> None:
        """`taps` is (column, 2 reach + 1, coil, coil) complex64."""
        columns, _, coils, _ = taps.shape
        with coupling.turn if coils <= _FEW_COILS else nullcontext():
            rows = _factor(
                taps.astype(np.complex128) if min(coupling.ridges) < _DOUBLE_PRECISION_BELOW else taps, coupling
            )
        distinct = {row.first_block: row.factor for row in rows}.values()
        blocks = [factor.reshape(columns, coils, -1, coils).swapaxes(1, 2) for factor in distinct]
        self._blocks = _in_lanes(np.concatenate([-taps, *blocks], axis=1, dtype=np.complex64))
        self._steps = coupling.steps([row.first_block for row in rows])
        self._known, self._unknown = coupling.known_lines, len(rows)
        self.nbytes = self._blocks.nbytes

    def solve(self, given: np.ndarray) -> np.ndarray:
        """The unknown lines from the known ones, which a right side may follow. All are (coil, line, column)."""
        coils, _, columns = given.shape
        work = _aligned((self._known + 2 * self._unknown) * coils * 2 * LANES)
        solved = np.empty((coils, self._unknown, columns), np.complex64)
        compiled_steps()(np.ascontiguousarray(given), solved, self._blocks, self._steps, work)
        return solved


def _in_lanes(blocks: np.ndarray) -> np.ndarray:
    """From (column, ...) complex64 to a flat array, indexed (..., real or imaginary, lane)."""
    parts = np.ascontiguousarray(blocks).reshape(len(blocks), -1).view(np.float32)
    packed = _aligned(parts.shape[1] * LANES).reshape(-1, LANES)
    packed[:, : len(parts)], packed[:, len(parts) :] = parts.T, 0
    return packed.reshape(-1)


def _aligned(size: int) -> np.ndarray:
    """Empty float32 that starts on a cache line, so that no vector straddles two."""
    spare = np.empty(size + _CACHE_LINE // 4, np.float32)
    start = -spare.ctypes.data % _CACHE_LINE // 4
    return spare[start : start + size]


def _factor(taps: np.ndarray, coupling: Coupling) -> list[_Row]:
    """Each unknown line's block row. A line reuses that of the last line with its pattern, if the two nearly agree."""
    coils, blocks = taps.shape[-1], taps.shape[1]
    identity = np.eye(coils, dtype=taps.dtype)
    rows: list[_Row] = []
    by_cause: dict[Hashable, _Row] = {}
    latest: dict[Hashable, _Row] = {}

    @cache
    def own_row(distances: tuple[int, ...], ridge: float) -> np.ndarray:
        diagonal = taps[:, coupling.reach] + ridge * identity
        return np.concatenate([diagonal, *(taps[:, coupling.reach - distance] for distance in distances[1:])], axis=2)

    for line, (distances, ridge) in enumerate(zip(coupling.distances, coupling.ridges, strict=True)):
        earlier = rows[line - coupling.earlier[line] :][::-1]
        cause = distances, ridge, *(row.first_block for row in earlier)
        if cause not in by_cause:
            checkpoint()
            reduced = own_row(distances, ridge)
            reduced = reduced + _update(earlier, reduced.shape) if earlier else reduced
            like = latest.get((distances, ridge))
            if like is None or np.abs((reduced - like.reduced).view(taps.real.dtype)).max() > coupling.slack * ridge:
                factor = np.empty_like(reduced)
                factor[..., :coils] = inverse = np.linalg.inv(reduced[..., :coils])
                np.matmul(-inverse, reduced[..., coils:], out=factor[..., coils:])
                like = _Row(blocks, reduced, factor)
                blocks += len(distances)
            by_cause[cause] = latest[distances, ridge] = like
        rows.append(by_cause[cause])
    return rows


def _update(earlier: list[_Row], shape: tuple[int, ...]) -> np.ndarray:
    """What eliminating the `earlier` lines, nearest first, adds to a line's row."""
    columns, coils, width = shape
    left = np.empty((columns, len(earlier), coils, coils), earlier[0].factor.dtype)
    right = np.zeros((columns, len(earlier), coils, width), left.dtype)
    for back, row in enumerate(earlier):
        start = (back + 1) * coils
        left[:, back] = row.factor[..., start : start + coils]
        right[:, back, :, : row.reduced.shape[2] - start] = row.reduced[..., start:]
    return np.conjugate(left, out=left).reshape(columns, -1, coils).mT @ right.reshape(columns, -1, width)
