"""Correcting a header's encoding limits from the counters in the file, which can be read ahead of the scan."""

from collections.abc import Iterable

import numpy as np

from protocol.header import Encoding, Limit, ScanHeader
from protocol.mrd import xml
from protocol.records import FRAME_COUNTERS, LINE, PARTITION, counter_values
from scanner_sim.readers.lattice import is_imaging, line_limit

_COUNTERS = (LINE, PARTITION, "average", "segment", *FRAME_COUNTERS)


class SeenCounters(dict[str, np.ndarray]):
    """By counter, a flag for each value that an imaging readout has."""

    def __init__(self) -> None:
        super().__init__({name: np.zeros(0x10000, bool) for name in _COUNTERS})
        self.columns = 0  # of their trajectories

    def add(self, imaging: np.ndarray) -> None:
        for name, seen in self.items():
            seen[counter_values(imaging["idx"], name)] = True
        self.columns = max(self.columns, int(imaging["trajectory_dimensions"].max(initial=0)))


def with_true_limits(header: ScanHeader, chunks: Iterable[np.ndarray]) -> ScanHeader:
    """The header with limits that cover every readout in `chunks`, and with a remark if any were changed."""
    surveys = [SeenCounters() for _ in header.encodings]
    for headers in chunks:
        for index, survey in enumerate(surveys):
            survey.add(headers[is_imaging(headers) & (headers["encoding_space_ref"] == index)])
    changes = [_changes(encoding, survey) for encoding, survey in zip(header.encodings, surveys, strict=True)]
    if not any(changes):
        return header
    names = ", ".join(dict.fromkeys(name for own in changes for name in own))
    remark = f"the header's encodingLimits disagree with the readouts in {names}; the readouts are followed"
    return xml.with_limits(header, changes).model_copy(update={"remarks": (*header.remarks, remark)})


def _changes(encoding: Encoding, survey: SeenCounters) -> dict[str, Limit]:
    """Limits that are too wide stay, since the scan may have been cut short. Averages are set to their true count."""
    changes, cartesian = {}, encoding.has_lines
    for name, seen in survey.items() if survey[LINE].any() else ():
        steps, actual = name in (LINE, PARTITION), line_limit(seen, 0)
        axis = 1 if name == LINE else 2
        stated = encoding.steps(axis) if steps and cartesian else encoding.limits.get(name)
        if name == PARTITION and not cartesian and actual.size > 1 and encoding.recon.matrix[2] > 1:
            stated = stated or Limit()  # of a stack
        elif name == PARTITION and not (cartesian or actual.maximum) and survey.columns > 2 and stated:
            changes[name] = Limit() if stated.maximum else stated  # a 3D trajectory, under the matrix's limits
        elif (name == "segment" and cartesian) or (steps and not cartesian and not encoding.stated_steps(axis)):
            continue  # the server does not use these to decide when a frame is complete
        if stated is None and name != "average":
            continue
        stated = stated or Limit()
        outside = actual.minimum < stated.minimum or actual.maximum > stated.maximum
        # Lines may be numbered from beyond zero, under limits that start there.
        starts_late = steps and cartesian and _begins_before_the_matrix(encoding, axis, actual)
        if outside or starts_late or (name == "average" and actual.size != stated.size):
            changes[name] = actual.model_copy(update={"center": stated.center})
        elif name == PARTITION and actual.maximum == 0 and not encoding.stated_steps(2) and stated.size > 1:
            changes[name] = actual
    return {name: limit for name, limit in changes.items() if limit != encoding.limits.get(name)}


def _begins_before_the_matrix(encoding: Encoding, axis: int, actual: Limit) -> bool:
    """Whether the stated range does, while the `actual` steps fit the matrix around the stated centre."""
    stated, half = encoding.steps(axis), encoding.encoded.matrix[axis] // 2
    return (
        stated.minimum < stated.center - half <= actual.minimum < stated.center < actual.maximum <= stated.center + half
    )
