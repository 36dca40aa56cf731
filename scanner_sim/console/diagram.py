"""A sequence's diagram as the page draws it, in ms, mT/m and µT."""

from typing import Any

import numpy as np

from protocol.data import GAMMA_HZ_PER_T
from scanner_sim.sequences.interface import Diagram
from scanner_sim.signal.timeline import Pulse

_PULSE_POINTS, _FEWEST_PULSE_POINTS, _ALL_PULSE_POINTS = 400, 40, 20_000
_LONG_DELAY = 0.25  # of the time in which anything is played
_NEARLY_REAL = 0.02


def describe_diagram(diagram: Diagram) -> dict[str, Any]:
    points = int(np.clip(_ALL_PULSE_POINTS // max(1, len(diagram.pulses)), _FEWEST_PULSE_POINTS, _PULSE_POINTS))
    return {
        "delays_ms": np.round(_long_delays_s(diagram) * 1e3, 4).tolist(),
        "times_ms": np.round(diagram.times_s * 1e3, 4).tolist(),
        "mt_per_m": np.round(diagram.amplitudes_t_per_m * 1e3, 2).tolist(),
        "adc_ms": np.round(diagram.adc_s * 1e3, 4).tolist(),
        "rf": [_describe_pulse(pulse, points) for pulse in diagram.pulses],
    }


def _long_delays_s(diagram: Diagram) -> np.ndarray:
    """(delay, 2): the start and the end of each stretch without gradients, RF or ADC that would dwarf the rest."""
    times_s, on = diagram.times_s, np.abs(diagram.amplitudes_t_per_m).max(axis=0) > 0
    pulses_s = [(each.start_s, each.start_s + len(each.shape.samples) * each.shape.step_s) for each in diagram.pulses]
    gradients_s = np.column_stack([times_s[:-1], times_s[1:]])[on[:-1] | on[1:]]
    ends_s = np.repeat(times_s[[0, -1], None], 2, axis=1)
    busy_s = np.vstack([gradients_s, np.reshape(pulses_s, (-1, 2)), diagram.adc_s.reshape(-1, 2), ends_s])
    busy_s = busy_s[np.argsort(busy_s[:, 0])]
    idle_s = np.column_stack([np.maximum.accumulate(busy_s[:-1, 1]), busy_s[1:, 0]])
    lengths_s = np.maximum(idle_s[:, 1] - idle_s[:, 0], 0)
    return idle_s[lengths_s > _LONG_DELAY * (times_s[-1] - times_s[0] - lengths_s.sum())]


def _describe_pulse(pulse: Pulse, points: int) -> dict[str, Any]:
    """A pulse of constant phase is drawn signed. Any other shows its magnitude, and has no flip angle."""
    samples, shape = pulse.shape.samples * pulse.amplitude_hz, pulse.shape
    peak = samples[np.abs(samples).argmax()]
    turned = samples * np.exp(-1j * np.angle(peak))
    one_phase = np.abs(turned.imag).max() <= _NEARLY_REAL * abs(peak)
    shown = np.unique(np.linspace(0, len(samples) - 1, points).round().astype(int))
    return {
        "times_ms": np.round((pulse.start_s + (shown + 0.5) * shape.step_s) * 1e3, 4).tolist(),
        "microtesla": np.round(
            (turned.real if one_phase else np.abs(turned))[shown] / GAMMA_HZ_PER_T * 1e6, 3
        ).tolist(),
        "flip_deg": round(_flip_deg(pulse), 1) if one_phase else None,
    }


def _flip_deg(pulse: Pulse) -> float:
    """The flip angle at the carrier frequency, or at the spectrum's peak for a multiband or off-centre pulse."""
    shape = pulse.shape
    area_s = float(abs(shape.samples.sum())) * shape.step_s
    return 360 * abs(pulse.amplitude_hz) * (area_s if area_s > 0.9 * shape.peak_area_s else shape.peak_area_s)
