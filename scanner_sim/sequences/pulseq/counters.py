"""The readouts' counters and flags: from the sequence's labels, and where it has none, from what it plays."""

from collections import Counter
from collections.abc import Hashable, Iterable, Iterator
from itertools import groupby

import numpy as np

from protocol.errors import InputError
from protocol.records import Flag, flagged, frame_keys, new_readout_headers
from scanner_sim.sequences.pulseq.echoes import Echo

_LABELS = {
    "SLC": "slice",
    "REP": "repetition",
    "AVG": "average",
    "SET": "set",
    "ECO": "contrast",
    "PHS": "phase",
    "SEG": "segment",
}


def labelled_headers(echoes: list[Echo]) -> np.ndarray:
    headers = new_readout_headers(len(echoes))
    headers["sample_time_us"] = [echo.adc.dwell_s * 1e6 for echo in echoes]
    for label, counter in _LABELS.items():
        headers["idx"][counter] = label_values(echoes, label)
    navigator, offline, reference, imaging = (label_values(echoes, label) > 0 for label in ("NAV", "OFF", "REF", "IMA"))
    noise = np.array([echo.shot is None for echo in echoes])
    if (noise | navigator).all():
        raise InputError("all of its ADCs are labelled as noise or navigators")
    # A file that is all offline only spares the scanner's own reconstruction a trajectory that it cannot use.
    offline &= not (noise | navigator | offline | reference & ~imaging).all()
    headers["flags"] = np.select(
        [noise, offline, navigator, reference & imaging, reference],
        [Flag.NOISE, Flag.DUMMY, Flag.NAVIGATOR, Flag.CALIBRATION_AND_IMAGING, Flag.CALIBRATION],
        np.uint64(0),
    )
    return headers


def count_slices(headers: np.ndarray, positions_m: list[float]) -> None:
    """By each readout's position along the normal, unless the labels tell all positions apart."""
    wanted = ~flagged(headers, Flag.NOT_IMAGING)
    places, slices = np.array(positions_m)[wanted], headers["idx"]["slice"][wanted]
    if len(set(zip(slices, places, strict=True))) > len(set(slices)):
        headers["idx"]["slice"] = np.searchsorted(np.unique(places)[:-1], positions_m)


def label_values(echoes: list[Echo], label: str) -> np.ndarray:
    values = np.array([echo.adc.labels.get(label, 0) for echo in echoes])
    if values.min() < 0 or values.max() > 0xFFFF:
        raise InputError(f"its label {label} runs from {values.min()} to {values.max()}; counters hold 0 to 65535")
    return values


def trains(echoes: list[Echo], members: np.ndarray) -> Iterator[np.ndarray]:
    """The indices among `members` of each excitation's echoes."""
    return (np.array(list(train)) for _, train in groupby(members, lambda index: echoes[index].shot))


def _visits(keys: Iterable[Hashable]) -> np.ndarray:
    """How often each key has come before."""
    seen: Counter[Hashable] = Counter()
    visits = []
    for key in keys:
        visits.append(seen[key])
        seen[key] += 1
    return np.array(visits, int)


def count_echoes(headers: np.ndarray, echoes: list[Echo], paths: np.ndarray) -> None:
    """A trajectory repeated within one excitation is a further contrast. `paths` has an ID for each readout's."""
    if not any(headers["idx"][name].any() for name in ("contrast", "set", "phase")):
        members = np.flatnonzero(~flagged(headers, Flag.NOT_IMAGING))
        headers["idx"]["contrast"][members] = _visits((echoes[index].shot, paths[index]) for index in members)


def count_repetitions(headers: np.ndarray, paths: np.ndarray) -> int:
    """Counts each full repeat of the trajectories as a repetition. Returns how many readouts become dummy scans."""
    members = np.flatnonzero(~flagged(headers, Flag.NOT_IMAGING | Flag.CALIBRATION))
    counters = headers["idx"][members]
    keys = list(map(tuple, np.column_stack([frame_keys(counters), counters["average"], paths[members]]).tolist()))
    totals = Counter(keys)
    repetitions = min(totals.values(), default=1)
    # The last visits are kept, as the first may precede the steady state.
    turn = _visits(keys) - np.array([totals[key] for key in keys], int) + repetitions
    headers["idx"]["repetition"][members] = counters["repetition"] * repetitions + np.maximum(turn, 0)
    headers["flags"][members[turn < 0]] = Flag.DUMMY
    return int(np.sum(turn < 0))


def frames(headers: np.ndarray) -> list[np.ndarray]:
    """The indices of each frame's readouts."""
    members = np.flatnonzero(~flagged(headers, Flag.NOT_IMAGING))
    _, frame = np.unique(frame_keys(headers["idx"][members]), axis=0, return_inverse=True)
    order = np.argsort(frame.ravel(), kind="stable")
    return np.split(members[order], np.flatnonzero(np.diff(frame.ravel()[order])) + 1)


def flag_ends(headers: np.ndarray) -> None:
    for members in frames(headers):
        headers["flags"][members[0]] |= Flag.FIRST_IN_SLICE
        headers["flags"][members[-1]] |= Flag.LAST_IN_SLICE
    headers["flags"][-1] |= Flag.LAST_IN_MEASUREMENT
