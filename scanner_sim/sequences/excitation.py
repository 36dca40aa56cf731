"""The RF pulses of the presets, with the gradients that select their slices."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np

from protocol.data import GAMMA_HZ_PER_T
from scanner_sim.sequences.blocks import SequenceBlock
from scanner_sim.sequences.hardware import Hardware
from scanner_sim.sequences.waveforms import ramp_steps, shortest_lobes, total_area_per_m, trapezoid
from scanner_sim.signal.timeline import Pulse, RfShape

FAST = 0.6e-3, 2.0  # each kind of pulse is its duration in seconds, and its time-bandwidth product
SHARP = 2.0e-3, 4.0
SLAB = 1.2e-3, 8.0

_RF_STEP_S = 2e-6
_INVERSION_S, _INVERSION_HZ = 10e-3, 700.0
_SECANT_PER_S, _SECANT_SWEEP = 1100.0, 5.0  # β and µ: it inverts within ±875 Hz, and so fat too
_SPOILER_PER_M = 4000.0


@dataclass(frozen=True, eq=False)
class Excitation:
    """A slice-selective pulse and its gradient. `centre` and `end` are raster points from the waveform's start."""

    waveform: np.ndarray  # the slice axis: selection, then rephasing
    centre: int  # of the RF pulse, from which echo times count
    end: int  # of the selection lobe; encoding may start here
    raster_s: float
    duration_s: float
    time_bandwidth: float

    @classmethod
    def design(cls, thickness_m: float, hardware: Hardware, kind: tuple[float, float] = FAST) -> Self:
        half, time_bandwidth = hardware.ticks(kind[0] / 2), kind[1]
        amplitude = time_bandwidth / (2 * half * hardware.raster_s * GAMMA_HZ_PER_T * thickness_m)
        hardware.require_amplitude(amplitude, "slice selection", "slice_thickness_m", thickness_m)
        ramp = ramp_steps(amplitude, hardware)
        selection = amplitude * trapezoid(ramp, 2 * half)
        dephasing = total_area_per_m(selection[ramp + half :], hardware.raster_s)
        waveform = np.concatenate([selection, shortest_lobes(-dephasing, hardware)[1:]])
        return cls(
            waveform, ramp + half, len(selection) - 1, hardware.raster_s, 2 * half * hardware.raster_s, time_bandwidth
        )

    @property
    def selection(self) -> np.ndarray:
        return self.waveform[: self.end + 1]

    def pulse(
        self, flip_angle_deg: float, start: int = 0, phase_rad: float = 0.0, bands_m: tuple[float, ...] = (0.0,)
    ) -> Pulse:
        """For a `waveform` that begins at the point `start`. It excites a slice at each of `bands_m`."""
        bands_hz = tuple(GAMMA_HZ_PER_T * float(self.waveform[self.centre]) * position_m for position_m in bands_m)
        shape = _sinc(self.duration_s, self.time_bandwidth, bands_hz)
        return Pulse(shape, flip_angle_deg / 360, (start + self.centre) * self.raster_s, phase_rad)


@lru_cache(8)
def _sinc(duration_s: float, time_bandwidth: float, bands_hz: tuple[float, ...]) -> RfShape:
    """A Hamming-windowed sinc, scaled so that an amplitude of 1 gives each band a flip angle of 360°."""
    count = round(duration_s / _RF_STEP_S)
    position = (np.arange(count) + 0.5) / count - 0.5
    # The window widens the profile, so pick the sinc whose profile has the area of the nominal slice.
    candidates = np.sinc(np.outer(np.linspace(0.3, 1.1, 161) * time_bandwidth, position))
    candidates *= 0.54 + 0.46 * np.cos(2 * np.pi * position)
    envelope = candidates[np.abs(candidates.mean(axis=1) * time_bandwidth - 1).argmin()]
    carriers = np.exp(2j * np.pi * np.outer(bands_hz, position * duration_s)).sum(axis=0)
    return RfShape(envelope * carriers / (envelope.mean() * duration_s), duration_s / count, duration_s / 2)


def inversion(hardware: Hardware) -> SequenceBlock:
    """An adiabatic inversion (hyperbolic secant), which is insensitive to B1+, and a spoiler."""
    count = round(_INVERSION_S / _RF_STEP_S)
    envelope = 1 / np.cosh(_SECANT_PER_S * _RF_STEP_S * (np.arange(count) + 0.5 - count / 2))
    shape = RfShape(envelope ** (1 + 1j * _SECANT_SWEEP), _RF_STEP_S, _INVERSION_S / 2)
    select = np.concatenate([np.zeros(hardware.ticks(_INVERSION_S)), shortest_lobes(_SPOILER_PER_M, hardware)])
    return SequenceBlock(np.outer([1, 0, 1], select), hardware.raster_s, (Pulse(shape, _INVERSION_HZ, shape.centre_s),))
