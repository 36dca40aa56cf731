"""Where a sequence is between two frames, so that feedback can take effect without tearing one."""

from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import pairwise

import numpy as np

from protocol.records import Flag, flagged, reference_only
from scanner_sim.sequences.interface import SAME_SHOT_S, ReadoutGroup
from scanner_sim.signal.sampling import Sampling


def with_frame_ends(groups: Iterable[ReadoutGroup], shots_per_frame: int | None) -> Iterator[tuple[ReadoutGroup, bool]]:
    """Each group, and whether no frame is open after it. With `shots_per_frame`, the frames are the server's."""
    return _of_the_server(groups, shots_per_frame) if shots_per_frame else _of_the_header(groups)


def _of_the_header(groups: Iterable[ReadoutGroup]) -> Iterator[tuple[ReadoutGroup, bool]]:
    unfinished, open_frames = set[Sampling](), 0
    for group in groups:
        (unfinished.discard if group.ends_sampling else unfinished.add)(group.sampling)
        begun, ended = (int(flagged(group.headers, end).sum()) for end in (Flag.FIRST_IN_SLICE, Flag.LAST_IN_SLICE))
        open_frames = max(0, open_frames + begun - ended)
        yield group, not (unfinished or open_frames)


def _of_the_server(groups: Iterable[ReadoutGroup], size: int) -> Iterator[tuple[ReadoutGroup, bool]]:
    """It counts the imaging readouts of each slice, contrast and set. Groups are cut there, but not within a shot."""
    counts, open_frames = Counter[tuple[int, ...]](), 0
    for group in groups:
        imaging = ~flagged(group.headers, Flag.NOT_IMAGING) & ~reference_only(group.headers)
        series = group.headers["idx"][["slice", "contrast", "set"]].tolist()
        ends_shot, cuts = np.abs(np.diff(group.excited_s, append=np.inf)) > SAME_SHOT_S, [0]
        for row in np.flatnonzero(imaging).tolist():
            open_frames += not counts[series[row]] % size
            counts[series[row]] += 1
            open_frames -= not counts[series[row]] % size
            cuts += [row + 1] * bool(ends_shot[row] and not open_frames)
        for start, stop in pairwise(dict.fromkeys([*cuts, len(series)])):
            yield group.part(start, stop), stop in cuts
