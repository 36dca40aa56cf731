"""Which single-band references belong to a frame of simultaneous slices."""

from collections.abc import Mapping

import numpy as np

from protocol.header import Encoding

_NEAR = 0.02  # of the distance between simultaneous slices


def simultaneous_slices(frame: np.ndarray, references: Mapping[int, np.ndarray], encoding: Encoding) -> list[int]:
    """The slice counters of the group, in the order of their positions, given a readout's header of each.

    A frame may have the position of any of its slices, or of their centre; where that leaves two groups, its own
    counter decides. Without a distance between them, the slices of a group are evenly spaced in the stack.
    """
    assert encoding.multiband is not None
    factor, spacing_mm = encoding.multiband.factor, encoding.multiband.spacing_m * 1e3
    normal = frame["slice_dir"] if frame["slice_dir"].any() else np.array([0, 0, 1])
    offsets = [float((each["position"] - frame["position"]) @ normal) for each in references.values()]
    own, groups = int(frame["idx"]["slice"]), max(1, max(encoding.count("slice"), len(references)) // factor)
    if not spacing_mm and len(offsets) == groups * factor:
        spacing_mm = sorted(offsets)[groups] - min(offsets)
    found = []
    for first in (*range(factor), (factor - 1) / 2) if spacing_mm and len(set(offsets)) > 1 else ():
        distances = np.abs((np.arange(factor)[:, None] - first) * spacing_mm - offsets)
        if distances.min(axis=1).max() <= _NEAR * abs(spacing_mm):
            found.append([list(references)[nearest] for nearest in distances.argmin(axis=1)])
    by_counter = [own % groups + band * groups for band in range(factor)]
    return min(found, key=lambda group: own not in group, default=by_counter)
