"""The slice-selective excitation that every preset starts a shot with."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from protocol.data import GAMMA_HZ_PER_T
from scanner_sim.sequences.hardware import Hardware
from scanner_sim.sequences.waveforms import integrate, ramp_steps, shortest_lobes, trapezoid

_PULSE_S = 0.6e-3
_TIME_BANDWIDTH = 2.0


@dataclass(frozen=True, eq=False)
class Excitation:
    """Points are counted from the start of the shot."""

    waveform: np.ndarray  # the slice axis: selection, then rephasing
    centre: int  # of the RF pulse, from which echo times count
    end: int  # of the selection lobe; encoding may start here

    @classmethod
    def design(cls, thickness_m: float, hardware: Hardware) -> Self:
        half = hardware.ticks(_PULSE_S / 2)
        amplitude = _TIME_BANDWIDTH / (2 * half * hardware.raster_s * GAMMA_HZ_PER_T * thickness_m)
        hardware.require_amplitude(amplitude, "slice selection", "slice_thickness_m", thickness_m)
        ramp = ramp_steps(amplitude, hardware)
        selection = amplitude * trapezoid(ramp, 2 * half)
        dephasing = integrate(selection[ramp + half :], hardware.raster_s, np.array([np.inf]))[0]
        waveform = np.concatenate([selection, shortest_lobes(-dephasing, hardware)[1:]])
        return cls(waveform, ramp + half, len(selection) - 1)
