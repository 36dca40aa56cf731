"""When a frame is complete, and how many of its lines never came."""

import numpy as np

from protocol import limits
from protocol.header import Encoding, Limit
from protocol.records import LINE, PARTITION, Flag, flagged, reference_only
from recon_server.assembly.expected_lines import ellipse, expected_lines
from recon_server.numerics.sampling import extent, lattice, runs, span
from recon_server.spaces import Y, Z, largest_grid

_FEW_SHOTS = 16
_FEWEST_GAPS = 2
_SPARSE = 0.7  # of the announced lines between its first and its last; or half as many of all
_NEARLY_ALL, _CHANCE = 0.9, 0.02
_STOPS_SHORT = 0.03  # of k-space: an irregular pattern that leaves out a larger part was cut short


class Coverage:
    """Counts a frame's imaging readouts against the header's limits.

    A flag alone never ends a frame that lacks a line, because scanners also set "last in slice"
    at the end of an average, a segment or a partition.
    """

    def __init__(
        self, encoding: Encoding, cartesian: bool, averaged: bool, quota: int | None = None, stack: bool = False
    ) -> None:
        """With a `quota`, a frame is that many readouts, whichever they are. A `stack` fills the matrix along z."""
        self._quota = quota
        stated = encoding.stated_steps(Y)
        self._stated, self._partitions_stated = stated is not None, encoding.stated_steps(Z) is not None
        self._lines = encoding.steps(Y) if cartesian else stated or Limit()
        deep = max(encoding.encoded.matrix[Z], encoding.recon.matrix[Z]) > 1
        self._partitions = encoding.steps(Z) if cartesian or stack or (deep and self._partitions_stated) else Limit()
        self.leaves_planes = False  # a shot has moved along kz, so that the scan needs no partitions
        self._cartesian = cartesian
        self._encoding, (self._spacing, partition_spacing) = encoding, encoding.acceleration
        self._calibrated_elsewhere = encoding.calibration in ("separate", "interleaved") or not cartesian
        # A non-Cartesian shot may be read in segments, while Cartesian segments hold different lines.
        self._parts = 1 if cartesian else encoding.count("segment")
        self._visits = self._parts * (encoding.count("average") if averaged else 1)
        shape = self._partitions.size, self._lines.size
        limits.require_at_most("the number of lines in a frame", shape[0] * shape[1], limits.MATRIX**2 // 16)
        self._counts = np.zeros(shape, np.int32)
        self._calibration_only = np.zeros(shape, bool)  # lines that are for calibration only
        self._last = 0, 0  # partition and line
        self._flagged, self._flags, self._calibrating = False, 0, False
        self.readouts = self.beyond_limits = 0
        self.fewest = self._lines.size // self._spacing * max(1, shape[0] // partition_spacing) * self._visits
        self.fewest = quota or self.fewest
        self.nbytes = self._counts.nbytes + self._calibration_only.nbytes

    def add(self, headers: np.ndarray) -> None:
        line = headers["idx"][LINE].astype(int) - self._lines.minimum
        partition = headers["idx"][PARTITION].astype(int) - self._partitions.minimum
        if not (self._cartesian or self._stated):
            line[:] = 0
        inside = (line >= 0) & (line < self._lines.size) & (partition >= 0) & (partition < self._partitions.size)
        imaging = ~reference_only(headers)
        np.add.at(self._counts, (partition[inside & imaging], line[inside & imaging]), 1)
        self._calibration_only[partition[inside & ~imaging], line[inside & ~imaging]] = True
        self._last = int(partition[-1]), int(line[-1])
        self._flagged = bool(flagged(headers[-1:], Flag.ENDS_FRAME)[0])
        self._calibrating |= bool(flagged(headers, Flag.ANY_CALIBRATION).any())
        self._flags += self._flagged
        self.readouts += int(imaging.sum())
        self.beyond_limits += int((imaging & ~inside).sum())

    @property
    def due(self) -> int:
        """A lower bound on the readouts that must still come before the frame can be complete by count."""
        if not (self._cartesian or self._stated or self._quota):
            return 1 << 30
        return max(1, self.fewest - self.readouts)

    @property
    def missing(self) -> int:
        """The readouts that the header announces and that have not come. One average of a line is enough."""
        if self._quota:
            return self._quota - self.readouts
        if not self._is_volume:
            return 0 if not (lacking := self._lacking(self._parts)) or self.scattered else lacking
        if not self._cartesian:
            return self._lacking_in_stack(self._parts)
        acquired, inner = (self._counts > 0) | self._calibration_only, ellipse(self._encoding)
        if (expected := expected_lines(acquired, self._encoding, self._calibrating)) is not None:
            return int(np.count_nonzero(expected & inner & ~acquired))
        # In an irregular pattern, single lost lines cannot be seen; only an early end can.
        inner[extent(acquired)] = False
        return int(np.count_nonzero(inner) * acquired.mean() * (inner.mean() > _STOPS_SHORT))

    @property
    def scattered(self) -> bool:
        """Whether its lines were chosen at random, and cannot be counted. They then lie as no loss would leave them."""
        if not self._cartesian or self._is_volume or self._encoding.count("segment") > 1:
            return False
        lines = self._counts[0] > 0
        steps, announced, seen = np.diff(np.flatnonzero(lines)), lattice(lines, self._spacing), span(lines)
        if np.count_nonzero(steps > 1) < _FEWEST_GAPS or np.gcd.reduce(steps) > 1:  # or a segment's regular lines
            return False
        centre, stretches = self._lines.center - self._lines.minimum, runs(lines)
        central = seen.start < centre < seen.stop - 1
        if lines[seen][announced[seen]].mean() < _SPARSE or (central and lines[announced].mean() < _SPARSE / 2):
            return True
        if self._spacing > 1:  # beside the lattice, a regular scan has one block of lines, which a loss may split
            beside = sum(not announced[start:stop].all() for start, stop in stretches)
            return bool(beside > 2 or (beside and abs(lines.sum() - len(lines) / self._spacing) < 1))
        # Losses are blind to where they strike, while random sampling spares the centre.
        spared = 2 * max(min(centre - start, stop - 1 - centre) for start, stop in stretches) + 1
        return bool(lines.mean() < _NEARLY_ALL and (1 - len(stretches) / len(lines)) ** spared < _CHANCE)

    @property
    def repeats_lines(self) -> bool:
        """Whether most of its lines came more often than the header announces."""
        return self._stated and bool(2 * np.sum(self._counts > self._visits) > np.count_nonzero(self._counts))

    @property
    def flagged_once(self) -> bool:
        """Whether its latest readout is flagged as the last, and no further segment or average is announced."""
        return self._flagged and not self._is_volume and self._visits * self._encoding.count("segment") == 1

    @property
    def _is_volume(self) -> bool:
        """Some writers of 2D scans put their number of slices in z."""
        return len(self._counts) > 1 and (
            (self._partitions_stated and not self.leaves_planes) or bool(self._counts[1:].any())
        )

    def _lacking(self, visits: int) -> int:
        if self._counts[0].min() >= visits:  # the usual case
            return 0
        lacking = np.maximum(visits - self._counts[:1], 0) * lattice(np.any(self._counts, axis=0), self._spacing)
        seen = span(np.any(self._counts, axis=0))
        if not self._stated:
            return int(lacking[:, seen].sum())
        if self._cartesian:  # the image has no use for lines before the matrix
            lacking[:, : max(0, self._lines.center - self._lines.minimum - largest_grid(self._encoding, Y) // 2)] = 0
        # Some writers continue the shot numbers of a prescan that is not in the file.
        numbered_on = not self._cartesian and self._flagged and seen.start > max(seen.stop - seen.start, _FEW_SHOTS)
        return int(lacking[:, seen.start if numbered_on else 0 :].sum())

    def _lacking_in_stack(self, visits: int) -> int:
        """Each partition should have every shot, or as many as the fullest if the header does not count them."""
        counts = self._counts[lattice(np.any(self._counts, axis=1), self._encoding.acceleration[1])]
        if not self._stated:
            return int((counts.max() - counts).sum())
        if counts.any(axis=1).all() and (np.count_nonzero(counts, axis=0) == 1).all():  # the shots are numbered on
            return int(np.maximum(visits - counts.sum(axis=0), 0).sum())
        return int(np.maximum(visits - counts[:, lattice(np.any(counts, axis=0), self._spacing)], 0).sum())

    @property
    def complete(self) -> bool:
        if self._quota:
            return self.readouts >= self._quota
        if not self.readouts or (self.due > 1 and not self._flagged):
            return False
        if self._is_volume and not self._cartesian:
            return not self._lacking_in_stack(self._visits)
        acquired = (self._counts > 0) | self._calibration_only
        if len(acquired) > 1:
            expected = expected_lines(acquired, self._encoding, self._calibrating)
        elif self._flagged:
            return not self._lacking(self._visits) or (self.scattered and self._counts.max() >= self._visits)
        else:
            expected = lattice(self._counts[0] > 0, self._spacing)[None]
        # If the last lines are unknown, a flag may end the frame, unless the sender sets it after every partition.
        trusted = self._flagged and self._flags <= self._visits
        if expected is None:
            return trusted and self._counts.max() >= self._visits and self._is_volume and not self.missing
        visits = np.maximum(self._counts, self._calibration_only * self._visits)[
            expected & ellipse(self._encoding) if trusted else expected
        ]
        return bool((visits >= self._visits).all()) and (self._flagged or self._calibration_is_over(acquired, expected))

    def _calibration_is_over(self, acquired: np.ndarray, expected: np.ndarray) -> bool:
        """Embedded calibration lines may yet follow, unless the scan has already passed through them."""
        if not (beside := acquired & ~expected).any():
            return bool(expected.all()) or self._calibrated_elsewhere
        sides = zip(extent(beside), self._last, self._encoding.acceleration[::-1], strict=True)
        return not all(side.start - step <= last < side.stop + step for side, last, step in sides)
