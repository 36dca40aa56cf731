"""The phase of each readout of a slice, from the best signal that the scan has."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from protocol.data import Waveform
from protocol.errors import InputError
from protocol.records import LINE, PARTITION, TICK_S, WaveformId
from recon_server.gating import signals
from recon_server.gating.signals import Trace
from recon_server.numerics.fourier import distances
from recon_server.readouts.prepared import Lines, Prepared, Shots

LEFT_OUT = -1

_REGULAR = 0.2  # how far a beat's length may lie from the median
_FEWEST_BEATS = 3
_CENTRE_SAMPLES, _HARMONICS = 9, 4
_CENTRAL_PARTITIONS, _THROUGHOUT = 5, 0.8  # they must be played over that share of the scan
_FLAT = 1e-3  # of the trajectory's reach
_SELF = "the centre of k-space (self-gating)"
_NEEDS_CENTRE = "self-gating needs spokes, spirals, or a central line that is repeated several times in each {}"


class Sorting(NamedTuple):
    phases: np.ndarray  # of each readout, or LEFT_OUT
    beat_s: float  # the usual beat's length; 0 for breathing
    note: str


class Slice(NamedTuple):
    parts: Sequence[Prepared]
    headers: np.ndarray  # of all parts
    times_s: np.ndarray
    waveforms: Mapping[int, Sequence[Waveform]]  # by id
    volume: bool = False

    def trace(self, kind: WaveformId) -> Trace | None:
        return signals.joined(self.waveforms.get(kind, ()), self.times_s[0])


def by_heartbeat(scan: Slice, count: int) -> Sorting:
    since_r_wave_s = scan.headers["physiology_time_stamp"][:, 0] * TICK_S
    sources: dict[str, Callable[[], np.ndarray | None]] = {
        "the physiology time stamps": lambda: signals.r_waves_from_stamps(scan.times_s, since_r_wave_s),
        "the ECG waveform": lambda: signals.r_waves_from_ecg(scan.trace(WaveformId.ECG)),
        _SELF: lambda: signals.r_waves_from_kspace(_centre(scan)),
    }
    problems = []
    for name, find in sources.items():
        if (r_waves_s := find()) is None:
            continue
        lengths_s, beats = np.diff(r_waves_s), np.searchsorted(r_waves_s, scan.times_s + TICK_S / 4) - 1
        inside = (beats >= 0) & (beats < len(lengths_s))
        seen = np.unique(beats[inside])
        usual_s = float(np.median(lengths_s[seen])) if len(seen) else 0.0
        regular = seen[np.abs(lengths_s[seen] - usual_s) <= _REGULAR * usual_s]
        if len(regular) < max(_FEWEST_BEATS, len(seen) / 2):
            problems.append(f"by {name} the scan has {len(seen)} whole beats, of which {len(regular)} are regular")
            continue
        used, phases = np.isin(beats, regular), np.full(len(beats), LEFT_OUT)
        fractions = (scan.times_s[used] - r_waves_s[beats[used]]) / lengths_s[beats[used]]
        phases[used] = np.clip(fractions * count, 0, count - 1)
        note = f"cardiac gating by {name}: {len(regular)} beats of about {usual_s * 1e3:.0f} ms were used"
        return Sorting(phases, usual_s, f"{note}, and {len(seen) - len(regular)} irregular beats were left out")
    if problems:
        raise InputError(
            f"cardiac gating needs {_FEWEST_BEATS} or more regular beats, and half of all; {problems[0]}", "gating"
        )
    raise InputError(
        "cardiac gating found no heartbeat in the physiology time stamps, an ECG waveform or the centre of k-space; "
        + _NEEDS_CENTRE.format("beat"),
        "gating",
    )


def by_breath(scan: Slice, count: int) -> Sorting:
    """Each phase gets the same number of readouts. The first is end-expiration."""
    name, belt = "the respiratory waveform", scan.trace(WaveformId.RESPIRATORY)
    depth = signals.breathing(belt and belt._replace(values=belt.values[:1]), rises_with_breath=True)
    if depth is None or not depth.times_s[0] <= np.median(scan.times_s) <= depth.times_s[-1]:
        name, depth = _SELF, signals.breathing(_centre(scan), rises_with_breath=False)
    if depth is None:
        raise InputError(
            "respiratory gating found no two breaths in a respiratory waveform or the centre of k-space; "
            + _NEEDS_CENTRE.format("breath"),
            "gating",
        )
    depths = np.interp(scan.times_s, depth.times_s, depth.values[0], left=np.nan, right=np.nan)
    known, phases = np.count_nonzero(~np.isnan(depths)), np.full(len(depths), LEFT_OUT)
    phases[np.argsort(depths, kind="stable")[:known]] = np.arange(known) * count // known
    return Sorting(phases, 0.0, f"respiratory gating by {name}")


def _centre(scan: Slice) -> Trace:
    """The samples at k = 0 of the first echo, with their real and imaginary parts as channels."""
    counters = scan.headers["idx"]
    chosen = (counters["contrast"] == counters["contrast"][0]) & (counters["set"] == counters["set"][0])
    if isinstance(scan.parts[0].samples, Lines):
        values = np.concatenate([_middle(part.samples) for part in scan.parts if isinstance(part.samples, Lines)])
        strongest = counters[np.argmax(np.linalg.norm(values, axis=1) * chosen)]
        chosen &= (counters[LINE] == strongest[LINE]) & (counters[PARTITION] == strongest[PARTITION])
        values = values[chosen]
    else:
        paths = [part.samples for part in scan.parts if isinstance(part.samples, Shots)]
        has_kz = scan.volume and any((each.trajectory[..., 2:3] < 0).any() for each in paths)  # and not weights
        shots = [_nearest_centre(each, has_kz) for each in paths]
        values, ends, kz = (np.concatenate(each) for each in zip(*shots, strict=True))
        if scan.volume and not np.isnan(kz).any():
            chosen, values = _across_partitions(scan, chosen, values, kz if np.ptp(kz) else counters[PARTITION])
        else:
            values = values[chosen]
        # Gradient delays and eddy currents make the sample depend on the shot's direction.
        waves = np.exp(1j * np.outer(np.angle(ends[chosen, :2] @ (1, 1j)), np.r_[-_HARMONICS:0, 1 : _HARMONICS + 1]))
        if np.isnan(kz).any():
            waves = np.column_stack([waves, *(ends[chosen, 2] ** n - np.mean(ends[chosen, 2] ** n) for n in (1, 2))])
        values = values - waves @ np.linalg.lstsq(waves, values - values.mean(axis=0), rcond=None)[0]
    return Trace(scan.times_s[chosen], np.hstack([values.real, values.imag]).T.astype(float))


def _middle(lines: Lines) -> np.ndarray:
    start = max(0, (lines.data.shape[2] - _CENTRE_SAMPLES + 1) // 2)
    return lines.data[..., start : start + _CENTRE_SAMPLES].reshape(len(lines.data), -1)


def _nearest_centre(shots: Shots, has_kz: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each shot's sample there, the unit vector to its end, and its kz, which is NaN if that changes."""
    k = np.zeros((*shots.trajectory.shape[:2], 3), np.float32)
    k[..., : min(2 + has_kz, shots.trajectory.shape[2])] = shots.trajectory[..., : 2 + has_kz]
    kz = np.where(np.ptp(k[..., 2], axis=1) > _FLAT * np.abs(k).max(axis=(1, 2)), np.nan, k[:, 0, 2])
    ends = k[:, -1] / np.maximum(distances(k[:, -1:]), 1e-30)
    return shots.data[np.arange(len(k)), :, distances(k).argmin(axis=1)], ends, kz


def _across_partitions(
    scan: Slice, chosen: np.ndarray, values: np.ndarray, places: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The readouts of a stack's central partition, with its neighbours' samples at their times as further channels.

    Those show motion along the stack, as breathing mostly is. Partitions that are played in turn show nothing.
    """
    partitions = np.unique(np.rint(places / (np.ptp(places) or 1) / _FLAT), return_inverse=True)[1]
    power = np.bincount(partitions, np.linalg.norm(values, axis=1) * chosen) / np.bincount(partitions)
    members = [chosen & (partitions == index) for index in np.argsort(-power)[:_CENTRAL_PARTITIONS] if power[index]]
    if not members or np.ptp(times_s := scan.times_s[members[0]]) < _THROUGHOUT * np.ptp(scan.times_s):
        return np.arange(len(chosen)) == 0, values[:1]
    channels = [np.interp(times_s, scan.times_s[own], coil) for own in members for coil in values[own].T]
    return members[0], np.transpose(channels)
