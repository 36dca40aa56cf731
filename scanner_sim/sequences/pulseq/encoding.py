"""What the server is told of a sequence's sampling: line counters, or else a trajectory."""

from typing import Any

import numpy as np

from protocol.header import CalibrationMode, Limit
from protocol.messages import Notice
from protocol.records import LINE, PARTITION, Flag, flagged
from scanner_sim.sequences.pulseq.counters import count_echoes, count_repetitions, frames, label_values, trains
from scanner_sim.sequences.pulseq.echoes import Echo
from scanner_sim.sequences.pulseq.layout import KspaceLayout
from scanner_sim.sequences.pulseq.paths import Paths

_LANDMARKS = 5
_MOST_LINES = 1 << 20


def encode_lines(
    headers: np.ndarray, echoes: list[Echo], paths: Paths, layout: KspaceLayout, notices: list[Notice]
) -> dict[str, Any]:
    """Fills in the headers of a Cartesian scan, and returns the fields of its Encoding."""
    assert layout.lines is not None
    imaging = np.flatnonzero(~flagged(headers, Flag.NOT_IMAGING))
    lines = np.zeros(len(headers), int)
    lines[imaging] = layout.lines
    partitions = np.zeros_like(lines)
    partitions[imaging] = 0 if layout.partitions is None else layout.partitions
    places = lines + partitions * _MOST_LINES
    backwards = paths.spans_per_m @ layout.axes[0] < 0
    bipolar = any(len(set(lines[train])) > 1 and len(set(backwards[train])) > 1 for train in trains(echoes, imaging))
    headers["center_sample"] = [echo.adc.samples // 2 for echo in echoes]
    if layout.columns is not None:
        _centre(headers, imaging, layout.columns, trim=bipolar)
    if bipolar:
        _flag_phase_references(headers, echoes, places, backwards, layout)
    _flag_reference_shots(headers, echoes, places, bipolar)

    count_echoes(headers, echoes, places)
    _count_repetitions(headers, places, notices)
    acceleration, calibration = _parallel_imaging(headers, lines)
    headers["flags"][backwards] |= Flag.REVERSE

    wanted = ~flagged(headers, Flag.NOT_IMAGING)
    centre, labels = layout.y.encoded // 2, label_values(echoes, "LIN")[wanted]
    offsets = set((labels - lines[wanted]).tolist())
    if len(offsets) == 1 and min(offsets) >= 0:
        centre = offsets.pop()
    elif labels.any():
        text = "the LIN labels do not count the lines of k-space upwards, so the gradients decide where each line goes"
        notices.append(Notice(text, "info"))
    headers["idx"][LINE] = lines + centre
    counted = headers["idx"][LINE][wanted]
    steps = {LINE: Limit(minimum=int(counted.min()), maximum=int(counted.max()), center=centre)}
    if layout.z:
        headers["idx"][PARTITION] = partitions + layout.z.encoded // 2
        counted = headers["idx"][PARTITION][wanted]
        steps[PARTITION] = Limit(minimum=int(counted.min()), maximum=int(counted.max()), center=layout.z.encoded // 2)
    return {
        "limits": steps,
        "trajectory": "epi" if bipolar or layout.columns is None else "cartesian",
        "acceleration": (acceleration, int(np.diff(np.unique(partitions[wanted])).max(initial=1))),
        "calibration": calibration,
    }


def _centre(headers: np.ndarray, imaging: np.ndarray, columns: np.ndarray, trim: bool) -> None:
    """Sets the centre sample. With `trim`, discards kx positions that only the odd or only the even lines reach."""
    lowest, highest = columns.min(axis=1), columns.max(axis=1)
    below, above = trim * (lowest.max() - lowest), trim * (highest - highest.min())
    backwards = columns[:, 0] > columns[:, 1]
    before = np.where(backwards, above, below)
    headers["discard_pre"][imaging], headers["discard_post"][imaging] = before, np.where(backwards, below, above)
    headers["center_sample"][imaging] = np.maximum(np.where(backwards, highest, -lowest), 0)


def _flag_phase_references(
    headers: np.ndarray, echoes: list[Echo], lines: np.ndarray, backwards: np.ndarray, layout: KspaceLayout
) -> None:
    """Flags as phase correction an EPI train's navigators, and its first echoes if they repeat one line."""
    imaging = np.flatnonzero(~flagged(headers, Flag.NOT_IMAGING))
    model = {bool(backwards[index]): index for index in imaging}
    for index in np.flatnonzero(flagged(headers, Flag.NAVIGATOR)):
        like = model[bool(backwards[index])]
        own, usual = (echoes[i].k_per_m @ layout.axes[0] for i in (index, like))
        if own.shape == usual.shape and np.abs(own - usual).max() * layout.x.encoded_fov_m < 0.1:
            headers["flags"][index] = Flag.PHASE_CORRECTION
            for name in ("center_sample", "discard_pre", "discard_post"):
                headers[name][index] = headers[name][like]
    for train in trains(echoes, imaging):
        leading = int(np.argmax(lines[train] != lines[train[0]]))
        # The last of them is a line of the image, unless that line comes again.
        count = leading - (lines[train[0]] not in lines[train[leading:]])
        if count > 1:
            headers["flags"][train[:count]] = Flag.PHASE_CORRECTION


def _flag_reference_shots(headers: np.ndarray, echoes: list[Echo], places: np.ndarray, bipolar: bool) -> None:
    """Where most echo trains are phase encoded, one that is not is a reference shot, and stays out of the image."""
    found = list(trains(echoes, np.flatnonzero(~flagged(headers, Flag.NOT_IMAGING))))
    unencoded = [train for train in found if np.ptp(places[train]) == 0]
    if 2 * sum(map(len, unencoded)) <= sum(map(len, found)):
        # A grid that is one step off was moved onto the matrix, and k = 0 with it.
        central = {line + partition * _MOST_LINES for line in (-1, 0, 1) for partition in (-1, 0, 1)}
        for train in (train for train in unencoded if len(train) > 2 - bipolar and places[train[0]] in central):
            headers["flags"][train] = Flag.DUMMY
            headers["flags"][train[: 3 * bipolar]] = Flag.PHASE_CORRECTION


def _count_repetitions(headers: np.ndarray, paths: np.ndarray, notices: list[Notice]) -> None:
    if surplus := count_repetitions(headers, paths):
        text = f"readouts that repeat others, with no label to tell them apart, are sent as dummy scans: {surplus}"
        notices.append(Notice(text))


def _parallel_imaging(headers: np.ndarray, lines: np.ndarray) -> tuple[int, CalibrationMode | None]:
    """The acceleration and the kind of calibration. Unlabelled lines between the regular ones are flagged."""
    groups = frames(headers)
    reference = flagged(headers, Flag.CALIBRATION)
    frame = next((members for members in groups if not reference[members].all()), groups[0])
    own = np.unique(lines[frame[~reference[frame]]])
    gaps = np.diff(own)
    spacing = int(np.bincount(gaps[gaps > 1]).argmax()) if (gaps > 1).any() else 1
    offset = np.bincount(own % spacing, minlength=1).argmax()
    if reference.any():
        separate = reference[groups[0]].all() or np.isin(lines[frame[reference[frame]]], own).any()
        return spacing, "separate" if separate else "embedded"
    span = np.arange(own[0], own[-1] + 1)
    if spacing == 1 or not np.isin(span[span % spacing == offset], own).all():
        return 1, None
    between = own[own % spacing != offset]
    if not len(between):
        return spacing, "interleaved" if len(np.unique(lines[np.concatenate(groups)] % spacing)) > 1 else None
    block = ~flagged(headers, Flag.NOT_IMAGING) & (between[0] <= lines) & (lines <= between[-1])
    headers["flags"][block] = np.where(lines[block] % spacing == offset, Flag.CALIBRATION_AND_IMAGING, Flag.CALIBRATION)
    return spacing, "embedded"


def encode_shots(
    headers: np.ndarray, echoes: list[Echo], paths: Paths, layout: KspaceLayout, notices: list[Notice]
) -> dict[str, Any]:
    """Fills in the headers of a non-Cartesian scan, and returns the fields of its Encoding."""
    to_cells = layout.axes.T * [side.recon_fov_m for side in layout.sides]
    headers["center_sample"] = paths.each(lambda path: np.linalg.norm(path @ to_cells, axis=1).argmin())
    imaging = ~flagged(headers, Flag.NOT_IMAGING)  # some of them may yet become dummy scans
    headers["idx"]["segment"] = 0  # the server takes segments as parts of one shot; here each readout has its number
    headers["flags"] &= ~Flag.ANY_CALIBRATION
    directions = np.triu(np.ones((len(layout.axes),) * 2))
    directions = np.hstack([np.eye(len(directions)), directions[:, 1:]])
    # Later echoes may be read backwards, so match them by moments, which ignore direction. Repetitions match by points.
    moments = paths.each(lambda path: [*path.mean(axis=0) @ to_cells, *np.abs(path @ to_cells @ directions).mean(0)])
    count_echoes(headers, echoes, _row_ids(moments))
    landmarks = paths.each(lambda path: (path[np.linspace(0, len(path) - 1, _LANDMARKS, dtype=int)] @ to_cells).ravel())
    paths_of, labels = _row_ids(landmarks), label_values(echoes, "LIN")
    # Golden angles that are rounded to a fixed set of shots recur unevenly. Such shots are told apart by their LIN.
    if count_repetitions(headers.copy(), paths_of):
        paths_of = _row_ids(np.column_stack([paths_of, labels]))
    _count_repetitions(headers, paths_of, notices)

    counts, steps, counters = set(), _count_partitions(headers, imaging, layout), headers["idx"]
    for members in frames(headers):
        turns = counters["average"][members].astype(int) << 16 | counters[PARTITION][members]
        for turn in np.unique(turns):
            own = members[turns == turn]
            counters[LINE][own] = np.arange(len(own)) & 0xFFFF
            counts.add(len(own))
    if len(counts) == 1 and max(counts) <= 0xFFFF:
        steps[LINE] = Limit(maximum=counts.pop() - 1)
    in_plane = to_cells if layout.partitions is None else to_cells[:, :2]
    return {"limits": steps, "trajectory": _kind(paths[~flagged(headers, Flag.NOT_IMAGING)], in_plane)}


def _count_partitions(headers: np.ndarray, imaging: np.ndarray, layout: KspaceLayout) -> dict[str, Limit]:
    """For a stack whose partitions all have as many shots. The trajectory alone places those of any other volume."""
    if layout.z is None:
        return {}
    if layout.partitions is None:
        return {PARTITION: Limit()}
    wanted = ~flagged(headers, Flag.NOT_IMAGING)
    counted = layout.partitions[wanted[imaging]] + layout.z.encoded // 2
    if np.ptp(np.bincount(counted - counted.min())):
        return {PARTITION: Limit()}
    headers["idx"][PARTITION][wanted] = counted
    return {PARTITION: Limit(minimum=int(counted.min()), maximum=int(counted.max()), center=layout.z.encoded // 2)}


def _row_ids(rows: np.ndarray) -> np.ndarray:
    """The same number for rows that are the same, but for the rounding in a file."""
    # The odd offset keeps round values away from the edges of the bins.
    return np.unique(np.floor(rows * 100 + 0.317), axis=0, return_inverse=True)[1].ravel()


def _kind(paths: Paths, to_cells: np.ndarray) -> str:
    """MRD's name for them. `to_cells` turns k into cycles per FOV."""
    if all(np.linalg.svd(path @ to_cells, compute_uv=False)[1:].sum() < 0.1 * np.sqrt(len(path)) for path in paths):
        return "radial"
    return "spiral" if (np.linalg.norm(paths.ends_per_m @ to_cells, axis=2).min(axis=1) < 2).all() else "other"
