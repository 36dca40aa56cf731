"""Direct solution for the unknown lines of a convolution along the lines, in many columns at once.

The operator is Hermitian, block Toeplitz and banded: `taps[column, reach + i - j]` is the (coil, coil)
block that takes line j to line i. On the unknown lines it is factored as L D Lᴴ, the square-root-free
Cholesky form, one gap at a time. Where the gaps repeat, the factor soon repeats too. Gaps then share
one block row, so the factor costs a few gaps' work, and stays in the processor's cache.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from recon_server.numerics.sampling import runs

_SETTLED = 0.03  # of the ridge: the most by which sharing a block row may change an entry of the matrix

Offsets = tuple[int, ...]


@dataclass(frozen=True)
class Gap:
    """Adjacent unknown lines, and their neighbours within reach. Offsets count from its first line."""

    lines: int
    first_unknown: int  # its place among the unknown lines
    unknown_offsets: Offsets  # its own lines, then the unknown ones that follow
    first_known: int  # the place of its first neighbour among the known lines
    known_offsets: Offsets
    ridges: tuple[float, ...]  # what is added to the diagonal, for each of its lines


class _Step(NamedTuple):
    inherited: np.ndarray  # what eliminating the earlier gaps added to the matrix, from this gap on
    row: np.ndarray  # D⁻¹ beside the gap's row of −Lᴴ
    passed_on: np.ndarray


def find_gaps(known: np.ndarray, ridges: np.ndarray, reach: int) -> list[Gap]:
    """`known` and `ridges` have an entry for each line. A long run of unknown lines is cut into several gaps."""
    knowns, unknowns = np.flatnonzero(known), np.flatnonzero(~known)
    gaps = []
    for run_start, run_stop in runs(~known):
        for start in range(run_start, run_stop, reach):
            stop = min(start + reach, run_stop)
            own, beyond = np.searchsorted(unknowns, [start, stop + reach]).tolist()
            first, last = np.searchsorted(knowns, [start - reach, stop + reach]).tolist()
            later, around = (unknowns[own:beyond] - start).tolist(), (knowns[first:last] - start).tolist()
            gaps.append(Gap(stop - start, own, tuple(later), first, tuple(around), tuple(ridges[start:stop].tolist())))
    return gaps


class BandedFactor:
    """Solves (operator + ridge) x = 0 on the unknown lines, given the known ones."""

    def __init__(self, taps: np.ndarray, gaps: list[Gap]) -> None:
        """`taps` is (column, 2 reach + 1, coil, coil) complex64."""
        self._gaps, self._coils = gaps, taps.shape[-1]
        self._rows = list(_factor(taps, gaps))
        shapes = {(gap.lines, gap.known_offsets) for gap in gaps}
        couplings = {shape: -_block_row(taps, *shape).conj() for shape in shapes}
        self._couplings = [couplings[gap.lines, gap.known_offsets] for gap in gaps]
        self.nbytes = sum({id(matrix): matrix.nbytes for matrix in self._rows + self._couplings}.values())

    def solve(self, known: np.ndarray) -> np.ndarray:
        """(column, unknown line, coil) from (column, known line, coil), in complex64."""
        columns, coils, last = len(known), self._coils, self._gaps[-1]
        # On conjugates, the forward sweep multiplies by the very rows that the backward sweep does.
        sources = np.conjugate(known, order="C").reshape(columns, -1, 1)
        values = np.zeros((columns, (last.first_unknown + last.lines) * coils, 1), np.complex64)
        for gap, row, coupling in zip(self._gaps, self._rows, self._couplings, strict=True):
            start, size, first = gap.first_unknown * coils, gap.lines * coils, gap.first_known * coils
            own = coupling @ sources[:, first : first + coupling.shape[2]]
            own += values[:, start : start + size]
            values[:, start : start + size] = 0
            values[:, start : start + row.shape[2]] += row.mT @ own
        np.conjugate(values, out=values)
        for gap, row in zip(reversed(self._gaps), reversed(self._rows), strict=True):
            start, size = gap.first_unknown * coils, gap.lines * coils
            values[:, start : start + size] += row[:, :, size:] @ values[:, start + size : start + row.shape[2]]
        return values.reshape(columns, -1, coils)


def _block_row(taps: np.ndarray, lines: int, offsets: Offsets) -> np.ndarray:
    """(column, line and coil, offset and coil): what takes the lines at `offsets` to the first `lines`."""
    columns, count, coils, _ = taps.shape
    row = np.zeros((columns, lines, coils, len(offsets), coils), taps.dtype)
    for line, place in np.ndindex(lines, len(offsets)):
        if 0 <= (tap := count // 2 + line - offsets[place]) < count:
            row[:, line, :, place] = taps[:, tap]
    return row.reshape(columns, lines * coils, len(offsets) * coils)


def _factor(taps: np.ndarray, gaps: list[Gap]) -> Iterator[np.ndarray]:
    """Each gap's block row. Two gaps of one shape that inherit the same update have the same row."""
    update = np.zeros((len(taps), 0, 0), taps.dtype)
    done: defaultdict[Hashable, list[_Step]] = defaultdict(list)
    for gap in gaps:
        similar, tolerance = done[gap.unknown_offsets, gap.ridges], _SETTLED * min(gap.ridges)
        step = next((step for step in similar if _alike(update, step.inherited, tolerance)), None)
        if step is None:
            step = _eliminate(taps, gap, update)
            similar[:] = step, *similar[:1]
        update = step.passed_on
        yield step.row


def _eliminate(taps: np.ndarray, gap: Gap, update: np.ndarray) -> _Step:
    coils = taps.shape[-1]
    size, inherited = gap.lines * coils, update.shape[1]
    row = _block_row(taps, gap.lines, gap.unknown_offsets)
    row[:, range(size), range(size)] += np.repeat(gap.ridges, coils)
    row[:, : min(size, inherited), :inherited] += update[:, :size]
    inverse = np.linalg.inv(row[:, :, :size])
    multipliers = -inverse @ row[:, :, size:]
    passed_on = row[:, :, size:].conj().mT @ multipliers
    left = max(inherited - size, 0)
    passed_on[:, :left, :left] += update[:, size:, size:]
    return _Step(update, np.concatenate([inverse, multipliers], axis=2), passed_on)


def _alike(one: np.ndarray, other: np.ndarray, tolerance: float) -> bool:
    return one.shape == other.shape and np.abs((one - other).view(one.real.dtype)).max(initial=0) <= tolerance
