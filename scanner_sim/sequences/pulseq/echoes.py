"""The intended echo of each ADC: its slice, and its trajectory in k-space.

This only labels the readouts: the signal comes from the phase graph.
"""

import math
from bisect import bisect
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from scanner_sim.progress import steps
from scanner_sim.sequences.pulseq.coherences import Coherence, Coherences
from scanner_sim.sequences.pulseq.events import Adc, Events, StatedPulse
from scanner_sim.sequences.pulseq.paths import KPath, PathMaker
from scanner_sim.sequences.pulseq.uses import NO_GRADIENT_HZ_PER_M, pulses_with_uses

_POSITION_DECIMALS = 5


@dataclass(eq=False)
class EchoTrain:
    """An excitation, with the pulses that refocus it."""

    pulse: StatedPulse
    gradient_hz_per_m: np.ndarray  # (3,) during the pulse that selects its slice
    selecting: StatedPulse
    refocusing: list[StatedPulse] = field(default_factory=list)
    tr_s: float = math.inf  # since the slice's last excitation

    @property
    def thickness_m(self) -> float | None:
        """None if the pulse selects no slice."""
        strength = float(np.linalg.norm(self.gradient_hz_per_m))
        return float(self.selecting.shape.bands_hz[0, 1]) / strength if strength > NO_GRADIENT_HZ_PER_M else None

    @property
    def per_slice_m(self) -> np.ndarray:
        """(3,): the slice's thickness along its normal, or zero."""
        return self.gradient_hz_per_m * (self.thickness_m or 0) / (np.linalg.norm(self.gradient_hz_per_m) or 1)

    @cached_property
    def bands_m(self) -> tuple[tuple[float, ...], ...]:
        """The centre of each slice that it excites."""
        gradient, frequencies_hz = self.gradient_hz_per_m, self.selecting.shape.bands_hz[:, 0]
        # A single band lies at the carrier, more exactly than its spectrum shows.
        offsets_hz = frequencies_hz * (np.abs(frequencies_hz) > self.selecting.shape.bands_hz[:, 1] / 4)
        frequencies_hz = self.selecting.frequency_hz + offsets_hz
        centres = np.outer(frequencies_hz, gradient) / (gradient @ gradient) if self.thickness_m else np.zeros((1, 3))
        return tuple(map(tuple, (centres.round(_POSITION_DECIMALS) + 0.0).tolist()))

    @property
    def centre_m(self) -> tuple[float, ...]:
        return self.bands_m[len(self.bands_m) // 2]


@dataclass(frozen=True, eq=False, slots=True)
class Echo:
    """An ADC and the echo that it samples. Arrays are along its samples, and are made when they are asked for."""

    adc: Adc
    shot: EchoTrain | None  # None for noise
    path: KPath
    in_phase_s: float  # when off-resonance has not dephased it
    own_phase_rad: float = 0.0

    def __getitem__(self, samples: slice) -> Self:
        return replace(self, adc=self.adc[samples], path=self.path._replace(first=samples.start, stop=samples.stop))

    @property
    def refocused(self) -> bool:
        return self.shot is not None and self.in_phase_s != self.shot.pulse.centre_s

    @property
    def k_per_m(self) -> np.ndarray:
        return self.path.k_per_m

    @property
    def dephasing_s(self) -> np.ndarray:
        return self.adc.times_s - self.in_phase_s

    @property
    def phase_rad(self) -> np.ndarray:
        return (self.adc.phase_rad - self.own_phase_rad + math.pi) % (2 * math.pi) - math.pi

    @property
    def since_excitation_s(self) -> np.ndarray:
        return self.adc.times_s - (self.shot.pulse.centre_s if self.shot else self.adc.first_s)


def _gradient_under(pulse: StatedPulse, events: Events) -> np.ndarray:
    """The gradient at the pulse's centre, or earlier for a half pulse, whose centre may be on the ramp down."""
    return events.waveforms.at(min(pulse.centre_s, pulse.start_s + 0.6 * pulse.shape.duration_s))


def select_across(train: EchoTrain, events: Events, normal: np.ndarray) -> None:
    """Finds the pulse that selects the train's slice along `normal`: the excitation, the first refocusing, or none."""
    for pulse in train.pulse, *train.refocusing[:1]:
        gradient = _gradient_under(pulse, events)
        if abs(gradient @ normal) > 0.999 * np.linalg.norm(gradient):
            break
    else:
        pulse, gradient = train.pulse, np.zeros(3)
    train.selecting, train.gradient_hz_per_m = pulse, gradient
    vars(train).pop("bands_m", None)


def play(events: Events) -> list[Echo]:
    shots: list[EchoTrain] = []
    waveforms, pulses = events.waveforms, pulses_with_uses(events)
    echoes, coherences, paths = [], Coherences(), PathMaker(waveforms)
    centres_s = np.array([pulse.centre_s for pulse in pulses])
    waiting = list(zip(events.pulses, pulses, waveforms.area_per_m(centres_s), strict=True))[::-1]
    starts_s = [adc.first_s for adc in events.adcs]
    may_refocus = False  # whether the last pulse is an excitation only by guess
    landmarks = zip(events.adcs, waveforms.area_per_m(_landmarks_s(events.adcs)), strict=True)
    for adc, areas_per_m in steps(landmarks, "finding the echoes", len(events.adcs)):
        while waiting and waiting[-1][1].centre_s < adc.first_s:
            stated, pulse, area_per_m = waiting.pop()
            phase_rad = pulse.phase_rad + float(np.angle(pulse.amplitude_hz * pulse.shape.samples.sum()))
            coherences.pulse(Coherence(area_per_m, pulse.centre_s, phase_rad), pulse.use, stated.use != pulse.use)
            may_refocus = pulse.use == "excitation" != stated.use and bool(shots)
            if pulse.use == "excitation":
                shots.append(EchoTrain(pulse, _gradient_under(pulse, events), pulse))
            elif pulse.use == "refocusing" and shots:
                shots[-1].refocusing.append(pulse)
        if not shots or adc.labels.get("NOISE"):
            echoes.append(Echo(adc, None, paths.at_rest(adc), adc.first_s))
            continue
        if may_refocus:
            following_s = waiting[-1][1].centre_s if waiting else math.inf
            end_s = events.adcs[bisect(starts_s, following_s) - 1].end_s
            # In a gradient echo's steady state the spin echoes fall on the pulses. A TSE's timing may be rough.
            margin_s = min(adc.first_s - shots[-1].pulse.centre_s, max(0, following_s - end_s)) / 2
            sampled_s = adc.first_s - margin_s, end_s + margin_s
            per_slice_m = shots[-1].per_slice_m if shots[-1].thickness_m else shots[-2].per_slice_m
            _refocus(shots, coherences.weak_refocusing(areas_per_m, sampled_s, per_slice_m))
        origin = coherences.sampled(areas_per_m, shots[-1].per_slice_m)
        if may_refocus and origin is coherences.continued:
            coherences.intended = origin
            _refocus(shots, 1)
        may_refocus, path = False, paths.path(adc, areas_per_m[[0, -1]] - origin.area_per_m)
        echoes.append(Echo(adc, shots[-1], path, origin.time_s, origin.phase_rad))
    _set_repetition_times(shots)
    return echoes


def _refocus(shots: list[EchoTrain], count: int) -> None:
    """Makes the last few excitations refocusing pulses of the one before them."""
    for _ in range(min(count, len(shots) - 1)):
        last = shots.pop()
        shots[-1].refocusing += [last.pulse, *last.refocusing]


def _landmarks_s(adcs: list[Adc]) -> np.ndarray:
    """(ADC, 5): the times of its first and last sample, and of its quarters."""
    first_s, samples, dwell_s = np.reshape([(a.first_s, a.samples, a.dwell_s) for a in adcs], (-1, 3)).T[..., None]
    return first_s + np.minimum(samples * np.arange(5) // 4, samples - 1) * dwell_s


def _set_repetition_times(shots: list[EchoTrain]) -> None:
    """TR is the time since the slice's last excitation. Its first shot is given the TR of its second."""
    previous: dict[tuple[float, ...], EchoTrain] = {}
    for shot in shots:
        if earlier := previous.get(shot.centre_m):
            shot.tr_s = shot.pulse.centre_s - earlier.pulse.centre_s
            if earlier.tr_s == math.inf:
                earlier.tr_s = shot.tr_s
        previous[shot.centre_m] = shot
