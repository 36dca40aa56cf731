"""Faults in a file's flags, counters and order, which show only when all of its readouts' headers are known."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np

from protocol.data import Readouts, Waveform
from protocol.header import ScanHeader
from protocol.records import FRAME_COUNTERS, LINE, READOUT_HEADER, Flag, flagged, reference_only
from scanner_sim.readers.lattice import is_imaging

Signals = Callable[[], Iterable[Readouts | Waveform]]

_SHAPE = ("encoding_space_ref", "number_of_samples", "active_channels")
_LABELS = np.dtype([(name, READOUT_HEADER[name]) for name in ("flags", "idx", "trajectory_dimensions", *_SHAPE)])
_UNCOUNTED = "each line comes {} times under the same counters, so the repeats were counted as the header's {}"
LATE_NOISE = "the noise readouts follow the data in the file, and were sent first"


class Relabelling:
    """`labels` has the right flags and counters of every readout, and `notes` says what was changed."""

    def __init__(self, header: ScanHeader, chunks: Iterable[np.ndarray]) -> None:
        parts = [each[each["active_channels"] > 0][list(_LABELS.names or ())].astype(_LABELS) for each in chunks]
        self.labels = np.concatenate(parts or [np.zeros(0, _LABELS)])
        self.notes: list[str] = []
        self._sort_out_surface_coil_flags(header)
        for index in range(len(header.encodings)):
            self._count_repeats(header, index)

    def __call__(self, items: Iterable[Readouts | Waveform]) -> Iterator[Readouts | Waveform]:
        start = 0
        for item in items:
            if isinstance(item, Readouts) and len(own := self.labels[start : start + len(item)]) == len(item):
                headers, start = item.headers.copy(), start + len(item)
                headers["flags"], headers["idx"] = own["flags"], own["idx"]
                item = replace(item, headers=headers)
            yield item

    def _sort_out_surface_coil_flags(self, header: ScanHeader) -> None:
        """Such readouts are a prescan if they differ in shape from the imaging lines, or repeat their counters."""
        labels = self.labels
        marked = flagged(labels, Flag.SURFACE_COIL)
        if not marked.any():
            return
        plain, unclear = is_imaging(labels) & ~marked, is_imaging(labels) & marked
        shapes, counters = _classes(*(labels[name] for name in _SHAPE)), _classes(labels["idx"])
        for shape in np.unique(shapes[unclear]) if plain.any() else ():
            own, others = unclear & (shapes == shape), plain & (shapes == shape)
            if not others.any() or np.isin(counters[own], counters[others]).any():
                labels["flags"][own] |= Flag.DUMMY
        if not header.is_siemens:  # the server would take the flag at its word
            labels["flags"][~flagged(labels, Flag.DUMMY)] &= ~Flag.SURFACE_COIL

    def _count_repeats(self, header: ScanHeader, index: int) -> None:
        """Sets the counters that the header announces and that never move, if every line repeats just that often."""
        labels, encoding = self.labels, header.encodings[index]
        (own,) = np.nonzero(~flagged(labels, Flag.NOT_IMAGING) & (labels["encoding_space_ref"] == index))
        counters, imaging = labels["idx"][own], ~reference_only(labels[own])
        if not counters[LINE][imaging].any():
            return
        sizes = {name: encoding.count(name) for name in (*FRAME_COUNTERS, "average")}
        if "contrast" not in encoding.limits and encoding.has_lines:
            sizes["contrast"] = len(set(header.te_s))
        stuck = {name: size for name, size in sizes.items() if size > 1 and not counters[name].any()}
        if not stuck:
            return
        places = _classes(counters, imaging)
        repeats = int(np.median(np.bincount(places)[places[imaging]]))
        # Echoes follow each other directly, so they are the inner loop. The order of two other loops is unknown.
        options = [("contrast",), *[(name,) for name in stuck], *[("contrast", name) for name in stuck]]
        fitting = (names for names in options if len(set(names) & set(stuck)) == len(names))
        if names := next((names for names in fitting if math.prod(stuck[name] for name in names) == repeats), None):
            order, turn = np.argsort(places, kind="stable"), np.empty(len(own), int)
            turn[order] = np.arange(len(own)) - np.searchsorted(places[order], places[order])
            for name in names:
                turn, labels["idx"][name][own] = np.divmod(turn, stuck[name])
            self.notes.append(_UNCOUNTED.format(repeats, " and ".join(f"{name}s" for name in names)))


def _classes(*columns: np.ndarray) -> np.ndarray:
    """A number for each row, which it shares with the rows that equal it."""
    rows = np.hstack([np.ascontiguousarray(each).view(np.uint8).reshape(len(each), -1) for each in columns])
    return np.unique(rows.view(f"V{rows.shape[1]}").ravel(), return_inverse=True)[1]


def noise_is_late(flags: np.ndarray) -> bool:
    """Whether all noise comes after data, which a server has then already used without whitening."""
    noise, data = flags & Flag.NOISE != 0, flags & (Flag.NOISE | Flag.AUXILIARY) == 0
    return bool(noise.any() and data[: noise.argmax()].any())


def noise_first(signals: Signals) -> Iterator[Readouts | Waveform]:
    """Reads the file twice. The noise gets the first readout's time stamp, so that the clock runs forwards."""
    stamp = None
    for batch in (item for item in signals() if isinstance(item, Readouts)):
        stamp = batch.headers["acquisition_time_stamp"][0] if stamp is None else stamp
        if (noise := flagged(batch.headers, Flag.NOISE)).any():
            own = batch[noise]
            own.headers["acquisition_time_stamp"] = stamp
            own.headers["flags"] &= ~Flag.ENDS_FRAME
            yield own
    for item in signals():
        if isinstance(item, Waveform) or not (noise := flagged(item.headers, Flag.NOISE)).any():
            yield item
        elif not noise.all():
            yield item[~noise]
