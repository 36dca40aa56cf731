"""A sequence's events on one clock: gradients, RF pulses and the times of its readouts.

Presets and Pulseq files are both converted to this. Gradients are in Hz/m, along the read, phase and slice axes.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, Protocol

import numpy as np

from scanner_sim.signal.sampling import Plane

_SPECTRUM_FINENESS = 16
_FAINT = 2e-3  # of a spectrum's peak


class Moments(NamedTuple):
    """Moments of k(t) over each interval, with k = 0 at its start. Diffusion weighting needs the two means."""

    area_per_m: np.ndarray  # (interval, 3): k at the interval's end
    mean_per_m: np.ndarray  # (interval, 3)
    mean_square_per_m2: np.ndarray  # (interval,)


class Gradient(Protocol):
    """One axis, piecewise linear between its corners."""

    @property
    def seams_s(self) -> np.ndarray:
        """Times that cut it into stretches whose corners are few enough to hold."""

    @property
    def peak(self) -> float: ...

    @property
    def steepest(self) -> float: ...

    def at(self, times_s: np.ndarray | float) -> np.ndarray: ...

    def area(self, times_s: np.ndarray | float) -> np.ndarray: ...

    def corners_s(self, start_s: float, end_s: float) -> np.ndarray: ...


class Ramps:
    """A piecewise linear function, extrapolated past both ends. SciPy's PPoly is slow to load."""

    seams_s = np.zeros(0)

    def __init__(self, times_s: np.ndarray, values: np.ndarray) -> None:
        self._times_s, self._values, self._slopes = times_s, values, np.diff(values) / np.diff(times_s)
        self._areas = np.concatenate([[0], np.cumsum(np.diff(times_s) * (values[1:] + values[:-1]) / 2)])

    @property
    def peak(self) -> float:
        return float(np.abs(self._values).max())

    @property
    def steepest(self) -> float:
        return float(np.abs(self._slopes).max())

    def corners_s(self, start_s: float, end_s: float) -> np.ndarray:
        return self._times_s[slice(*np.searchsorted(self._times_s, (start_s, end_s)))]

    def at(self, times_s: np.ndarray | float) -> np.ndarray:
        ramp = np.searchsorted(self._times_s[1:-1], times_s, "right")
        return self._values[ramp] + self._slopes[ramp] * (times_s - self._times_s[ramp])

    def area(self, times_s: np.ndarray | float) -> np.ndarray:
        ramp = np.searchsorted(self._times_s[1:-1], times_s, "right")
        since_s = times_s - self._times_s[ramp]
        return self._areas[ramp] + since_s * (self._values[ramp] + self._slopes[ramp] * since_s / 2)


class Waveforms:
    """The three gradients. `axes` is an orthonormal rotation of them."""

    def __init__(self, gradients: Sequence[Gradient | np.ndarray], axes: np.ndarray | None = None) -> None:
        """An array is (2, corner): times and amplitudes."""
        self.gradients = [Ramps(*np.asarray(g, float)) if isinstance(g, np.ndarray) else g for g in gradients]
        self._axes = np.eye(3) if axes is None else axes

    def at(self, times_s: np.ndarray | float) -> np.ndarray:
        """(..., 3)"""
        return np.stack([each.at(times_s) for each in self.gradients], axis=-1) @ self._axes.T

    def area_per_m(self, times_s: np.ndarray | float) -> np.ndarray:
        """(..., 3): the integral from the start."""
        return np.stack([each.area(times_s) for each in self.gradients], axis=-1) @ self._axes.T

    def corners_s(self, start_s: float, end_s: float) -> np.ndarray:
        """Those two times, and the corners of all axes between them."""
        return np.unique(np.concatenate([[start_s, end_s], *(g.corners_s(start_s, end_s) for g in self.gradients)]))

    def moments(self, edges_s: np.ndarray) -> Moments:
        """Between ascending times, by Simpson's rule from corner to corner."""
        at_edges, sums = self.area_per_m(edges_s), np.zeros((len(edges_s) - 1, 4))
        seams_s = np.concatenate([edges_s[[0, -1]], *(each.seams_s for each in self.gradients)])
        for start_s, end_s in pairwise(np.unique(seams_s.clip(*edges_s[[0, -1]]))):
            times_s = np.union1d(edges_s.clip(start_s, end_s), self.corners_s(start_s, end_s))
            interval, steps_s = np.searchsorted(edges_s, times_s[:-1], "right") - 1, np.diff(times_s)
            for share, weight in (0, 1), (0.5, 4), (1, 1):
                k = self.area_per_m(times_s[:-1] + share * steps_s) - at_edges[interval]
                np.add.at(sums, interval, np.column_stack([k, (k * k).sum(axis=1)]) * (weight / 6 * steps_s[:, None]))
        means = sums / np.maximum(np.diff(edges_s), 1e-12)[:, None]
        return Moments(np.diff(at_edges, axis=0), means[:, :3], means[:, 3])


@dataclass(frozen=True, eq=False)
class RfShape:
    samples: np.ndarray  # complex, each held for one step
    step_s: float
    centre_s: float  # from its start: the instant at which the pulse is taken to act

    @property
    def duration_s(self) -> float:
        return len(self.samples) * self.step_s

    @cached_property
    def _spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        """Ascending frequencies, and the small-tip excitation profile at each, as an effective pulse area."""
        size = _SPECTRUM_FINENESS * len(self.samples)
        strength = np.abs(np.fft.fftshift(np.fft.fft(self.samples, size)))
        return np.fft.fftshift(np.fft.fftfreq(size, self.step_s)), strength * self.step_s

    @cached_property
    def peak_area_s(self) -> float:
        return float(self._spectrum[1].max())

    @cached_property
    def bands_hz(self) -> np.ndarray:
        """(band, 2): the centre of each excited band, and its full width at half maximum."""
        frequencies_hz, strength = self._spectrum
        runs = np.flatnonzero(np.diff(strength >= strength.max() / 2, prepend=False, append=False)).reshape(-1, 2)
        step_hz = frequencies_hz[1] - frequencies_hz[0]
        return np.column_stack([frequencies_hz[0] + (runs.mean(axis=1) - 0.5) * step_hz, np.diff(runs) * step_hz])

    @cached_property
    def reach_hz(self) -> float:
        """The offset beyond which the pulse's effect is negligible."""
        frequencies_hz, strength = self._spectrum
        return float(np.abs(frequencies_hz[strength > _FAINT * strength.max()]).max(initial=0))


@dataclass(frozen=True, eq=False)
class Pulse:
    shape: RfShape
    amplitude_hz: float  # what its samples are multiplied by
    centre_s: float
    phase_rad: float = 0.0  # of its carrier, at its centre
    frequency_hz: float = 0.0

    @property
    def start_s(self) -> float:
        return self.centre_s - self.shape.centre_s


@dataclass(frozen=True)
class Slab:
    """A part of the object that gives signal: a slice, one band of a multiband pulse, or a whole volume."""

    plane: Plane
    thickness_m: float
    position_m: float = 0.0  # of its centre along the timeline's slice axis
    selected: bool = True  # by a pulse, which gives it a profile; else it is uniform
    slice_index: int | None = None  # its slice counter, for one band of a multiband pulse


@dataclass(frozen=True, eq=False)
class Timeline:
    """A part of a sequence. Between two timelines there are no pulses or gradients."""

    waveforms: Waveforms
    pulses: Sequence[Pulse]
    echoes_s: Mapping[Slab, np.ndarray]  # for each slab, ascending: the time of each of its readouts' echo samples
    start_s: float
    end_s: float


@dataclass(frozen=True, eq=False)
class History:
    """Where some readouts lie on a timeline."""

    timeline: Timeline
    echoes_s: np.ndarray  # (readout,): the time of each one's `Sampling.echo_sample`
