"""The waveforms of a Pulseq file's RF pulses, from its shapes of magnitude, phase and time."""

import numpy as np

from protocol.errors import InputError
from scanner_sim.sequences.pulseq.file import LONG_PULSE_POINTS, SeqFile
from scanner_sim.signal.timeline import RfShape

_LONGEST_S = 1.0
_MOST_STEPS = 1 << 17  # of one pulse, whose spectrum takes a kilobyte for each
_MOST_SAMPLES = 1 << 24  # of all different pulses together


class RfShapes:
    def __init__(self, file: SeqFile) -> None:
        self._file, self._samples = file, 0

    def make(self, magnitude: float, phase: float, time: float, centre_us: float | None) -> RfShape:
        file = self._file
        step_s, sizes, turns = file.raster_s("RadiofrequencyRasterTime", 1e-6), file.shape(magnitude), file.shape(phase)
        times = file.shape(time) if time else np.arange(len(sizes)) + 0.5
        if not (len(sizes) == len(turns) == len(times) and 0 < times[-1] * step_s <= _LONGEST_S):
            raise InputError(f"the RF shapes {magnitude:g} and {phase:g} do not fit each other, or last too long")
        if (np.diff(times) < 0).any():
            raise InputError(
                f"the time shape {time:g} starts anew, as in a pulse for several transmit channels; there is only one"
            )
        count = max(1, round(times[-1])) if time else len(sizes)
        file.budget.require_affordable("the number of samples in an RF pulse", count, _MOST_SAMPLES, LONG_PULSE_POINTS)
        self._samples += min(max(count, len(sizes)), _MOST_STEPS)
        file.budget.require_affordable("the number of samples in its RF pulses", self._samples, _MOST_SAMPLES)
        samples = sizes * np.exp(2j * np.pi * turns)
        peak = times[np.abs(sizes) >= 0.99999 * np.abs(sizes).max()]
        centre_s = (peak[0] + peak[-1]) / 2 * step_s if centre_us is None else centre_us * 1e-6
        if time:
            samples = np.interp(np.arange(count) + 0.5, times, samples, 0, 0)
        if count > _MOST_STEPS:  # longer steps, each with the area of those that it replaces
            areas = np.interp(np.linspace(0, count, _MOST_STEPS + 1), np.arange(count + 1), np.r_[0, samples.cumsum()])
            samples, step_s = np.diff(areas) * _MOST_STEPS / count, step_s * count / _MOST_STEPS
        return RfShape(samples, step_s, centre_s)
