"""`shots_per_frame`: a continuous scan's readouts get new counters, which cut it into frames of equal length."""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from protocol.data import Readouts
from protocol.header import Encoding, Limit, ScanHeader
from protocol.records import LINE, PARTITION, Flag, flagged, reference_only

FRAMES_KEPT = 2  # of each series, for a resume: their first readouts' numbers give those of all later frames

_TIME_COUNTERS = ("repetition", "phase", "average")


def with_time_limits(header: ScanHeader, counts: Callable[[Encoding], dict[str, int]]) -> ScanHeader:
    """For renumbered readouts: each counter of time takes one value, unless `counts` gives it another number."""
    encodings = []
    for each in header.encodings:
        sizes = dict.fromkeys(_TIME_COUNTERS, 1) | counts(each)
        limits = {name: Limit(maximum=min(size - 1, 0xFFFF)) for name, size in sizes.items()}
        encodings.append(each.model_copy(update={"limits": each.limits | limits}))
    return header.model_copy(update={"encodings": tuple(encodings)})


def set_time(headers: np.ndarray, counter: str, values: np.ndarray | int) -> None:
    """That counter alone now tells the frames of a series apart, and no flag ends one."""
    for name in _TIME_COUNTERS:
        headers["idx"][name] = values & 0xFFFF if name == counter else 0
    headers["flags"] &= ~Flag.ENDS_FRAME


def partitions_per_shot(encoding: Encoding) -> int:
    """A shot of a stack counts once, with all of its partitions."""
    return 1 if encoding.has_lines else -(-encoding.count(PARTITION) // encoding.acceleration[1])


def in_frames_of(readouts: int, header: ScanHeader) -> ScanHeader:
    """The header of the renumbered readouts."""

    def counts(encoding: Encoding) -> dict[str, int]:
        shots = math.prod(map(encoding.count, (LINE, "repetition", "phase"))) // encoding.acceleration[0]
        frames = max(shots * partitions_per_shot(encoding) // readouts, FRAMES_KEPT)
        return {"repetition": frames, "segment": 1} | ({} if encoding.has_lines else {LINE: readouts})

    return with_time_limits(header, counts)


@dataclass
class _Series:
    shots: int = 0  # so far, with those that a resume leaves out
    starts: list[int] = field(default_factory=list)  # the first readout's number in each of its first frames
    resumed: bool = False


class Framer:
    """Counts the imaging readouts of each slice, contrast and set, which must be given in order."""

    def __init__(self, shots: int, header: ScanHeader) -> None:
        self._shots, self._has_lines = shots, [each.has_lines for each in header.encodings]
        self._series: defaultdict[tuple[int, ...], _Series] = defaultdict(_Series)
        self._following = 0

    def renumber(self, readouts: Readouts) -> None:
        for series in self._series.values():
            series.resumed |= readouts.first > self._following
        headers, counters, self._following = readouts.headers, readouts.headers["idx"], readouts.stop
        imaging = ~flagged(headers, Flag.NOT_IMAGING) & ~reference_only(headers)
        keys = np.stack([headers["encoding_space_ref"], *(counters[name] for name in ("slice", "contrast", "set"))], 1)
        places = zip(map(tuple, keys.tolist()), imaging.tolist(), range(readouts.first, readouts.stop), strict=True)
        frames, shots = np.divmod([self._count(self._series[key], *rest) for key, *rest in places], self._shots)
        set_time(headers, "repetition", frames)
        counters["segment"] = 0
        spokes = imaging & ~np.take(self._has_lines, keys[:, 0], mode="clip")
        counters[LINE][spokes] = shots[spokes]

    def _count(self, series: _Series, imaging: int, number: int) -> int:
        if imaging and not series.shots % self._shots:
            if len(series.starts) < FRAMES_KEPT:
                series.starts.append(number)
            elif series.resumed:
                first, second = series.starts
                series.shots = max(series.shots, round((number - first) / (second - first)) * self._shots)
            series.resumed = False
        series.shots += imaging
        return series.shots - imaging
