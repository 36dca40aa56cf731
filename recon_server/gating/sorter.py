"""Holds a gated scan's readouts until it ends, and then hands them on phase by phase, with new counters."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from protocol import limits
from protocol.data import Waveform
from protocol.errors import InputError
from protocol.header import ScanHeader
from protocol.messages import Notice
from protocol.records import TICK_S, Flag, reference_only
from recon_server.assembly.assembled import SliceKey
from recon_server.gating import phases, signals
from recon_server.parameters import CommonParameters
from recon_server.readouts.framing import set_time, with_time_limits
from recon_server.readouts.prepared import Prepared, Shots

_SAME_SHOT = 2e-4  # of the trajectory's reach


class Sorter:
    def __init__(
        self,
        header: ScanHeader,
        parameters: CommonParameters,
        notify: Callable[[Notice], None],
        hold: Callable[[int], None],
    ) -> None:
        if any(each.trajectory == "epi" or each.multiband for each in header.encodings):
            raise InputError("gating sorts lines, spokes or spirals, and cannot take EPI or multiband scans", "gating")
        self._cardiac, self._notify, self._hold = parameters.gating == "cardiac", notify, hold
        self._count = parameters.phases or (20 if self._cardiac else 4)
        self._slices: defaultdict[SliceKey, list[Prepared]] = defaultdict(list)
        self._waveforms: defaultdict[int, list[Waveform]] = defaultdict(list)
        self._bytes = 0
        self.header = with_time_limits(header, lambda _: {"phase": self._count})  # of the sorted readouts

    def add_waveform(self, waveform: Waveform) -> None:
        self._waveforms[int(waveform.header["waveform_id"])].append(waveform)
        self._account(waveform.nbytes)

    def take(self, prepared: Prepared) -> Prepared | None:
        """Returns what needs no sorting: a separate reference, or readouts that make no image."""
        headers, space = prepared.headers, int(prepared.headers["encoding_space_ref"][0])
        if (samples := prepared.samples) is None:
            return prepared
        reference = reference_only(headers) & (self.header.encodings[space].calibration != "embedded")
        for index in np.unique(headers["idx"]["slice"][~reference]).tolist():
            self._slices[space, index].append(prepared[~reference & (headers["idx"]["slice"] == index)])
        self._account(headers.nbytes + samples.data.nbytes + (isinstance(samples, Shots) and samples.trajectory.nbytes))
        return prepared[reference] if reference.any() else None

    def frames(self) -> Iterator[list[Prepared]]:
        """The readouts of each image."""
        for key in list(self._slices):
            parts = self._slices.pop(key)
            if len({(type(part.samples), part.samples and part.samples.data.shape[1]) for part in parts}) > 1:
                raise InputError(f"slice {key[1]} mixes readouts of different kinds, which cannot be gated", "gating")
            headers = np.concatenate([part.headers for part in parts])
            volume = self.header.encodings[key[0]].recon.matrix[2] > 1
            scan = phases.Slice(parts, headers, self._times_s(parts, headers), self._waveforms, volume)
            sorting = (phases.by_heartbeat if self._cardiac else phases.by_breath)(scan, self._count)
            self._notify(Notice(sorting.note, "info"))
            series = headers["idx"]["contrast"].astype(int) << 16 | headers["idx"]["set"]
            found = sorting.phases[_middles(parts, headers, series)] if volume else sorting.phases
            groups = [(phase, (found == phase) & (series == own))
                      for phase in range(self._count) for own in np.unique(series)]  # fmt: skip
            if empty := sum(not members.any() for _, members in groups):
                raise InputError(f"{empty} phases got no readout; ask for fewer than {self._count}", "phases")
            ends = np.cumsum([len(part.numbers) for part in parts])[:-1]
            for phase, members in groups:
                chosen = [part[own] for part, own in zip(parts, np.split(members, ends), strict=True) if own.any()]
                yield [_in_phase(part, phase, sorting.beat_s * phase / self._count) for part in chosen]

    def _times_s(self, parts: list[Prepared], headers: np.ndarray) -> np.ndarray:
        if np.ptp(stamps := headers["acquisition_time_stamp"]):
            return signals.clock_s(stamps)
        if not self.header.tr_s:
            raise InputError("gating needs the readouts' acquisition_time_stamp, or a TR in the header", "gating")
        numbers = np.concatenate([part.numbers for part in parts])
        return (numbers - numbers[0]) // self.header.encoding.count("contrast") * self.header.tr_s

    def _account(self, nbytes: int) -> None:
        self._bytes += nbytes
        limits.require_at_most("the memory of a gated scan in bytes", self._bytes, limits.SCAN_MEMORY_BYTES)
        self._hold(self._bytes)


def _middles(parts: list[Prepared], headers: np.ndarray, series: np.ndarray) -> np.ndarray:
    """For each readout, the one whose phase it takes.

    Where a stack plays a shot in one partition after the other, these stay together, so that each phase is a stack.
    """
    middles, paths = np.arange(len(headers)), [each.samples for each in parts if isinstance(each.samples, Shots)]
    if not paths:
        return middles
    ends = np.concatenate([each.trajectory[:, [0, -1], :2].reshape(-1, 4) for each in paths])
    kinds = series << 16 | headers["idx"]["segment"]
    for kind in np.unique(kinds):
        (own,) = np.nonzero(kinds == kind)
        turns = np.abs(np.diff(ends[own], axis=0)).max(axis=1) > _SAME_SHOT * np.abs(ends).max()
        edges = np.flatnonzero(np.r_[True, turns, True])
        middles[own] = own[np.repeat((edges[:-1] + edges[1:]) // 2, np.diff(edges))]
    return middles


def _in_phase(part: Prepared, phase: int, start_s: float) -> Prepared:
    headers = part.headers.copy()
    set_time(headers, "phase", phase)
    headers["flags"] &= ~Flag.ANY_CALIBRATION
    headers["physiology_time_stamp"][:, 0] = round(start_s / TICK_S)  # becomes the image's trigger time
    return replace(part, headers=headers)
