"""What the emulator needs of a sequence."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from protocol.data import Gradients
from protocol.header import ScanHeader
from protocol.records import TICK_S, Flag
from scanner_sim.signal.motion import Placement
from scanner_sim.signal.sampling import Plane, Sampling
from scanner_sim.signal.timeline import History, Pulse, Slab

SAME_SHOT_S = 1e-5  # readouts whose excitations differ by less share one


@dataclass(frozen=True, eq=False)
class ReadoutGroup:
    """Readouts of one shape from one slice, usually a whole frame."""

    headers: np.ndarray  # (readout,) READOUT_HEADER with counters, flags, centre sample and dwell time
    plane: Plane
    sampling: Sampling  # give the same object again for the same pattern, and its signal is reused
    end_s: np.ndarray  # (readout,): when each ends, from the start of the scan
    trajectory: np.ndarray | None = None  # to be sent: (readout, sample, column) float32
    gradients: Gradients | None = None  # sent in its place over ZeroMQ, for the server to integrate
    # Which of the sampling's readouts these are: frames that take turns are each computed once.
    rows: slice = field(default_factory=lambda: slice(None))
    history: History | None = None  # of the sampling's readouts; without one they are in a spoiled steady state
    bands: tuple[Slab, ...] | None = None  # what they hear, if not just their plane; nothing for noise readouts

    @property
    def slabs(self) -> tuple[Slab, ...]:
        return (Slab(self.plane, 0.0),) if self.bands is None else self.bands

    @property
    def ends_sampling(self) -> bool:
        return self.rows.stop in (None, len(self.sampling.k_per_m))

    @property
    def excited_s(self) -> np.ndarray:
        """(readout,): when each was excited, from the start of the scan."""
        half_dwell_s = self.headers["sample_time_us"].astype(float) * 0.5e-6
        return self.end_s - half_dwell_s - self.sampling.since_excitation_s[self.rows, -1]

    def part(self, start: int, stop: int) -> "ReadoutGroup":
        own, first, played = slice(start, stop), self.rows.start or 0, self.gradients
        return replace(
            self,
            headers=self.headers[own],
            end_s=self.end_s[own],
            trajectory=None if self.trajectory is None else self.trajectory[own],
            gradients=played and replace(played, amplitudes_t_per_m=played.amplitudes_t_per_m[own]),
            rows=slice(first + start, first + stop),
        )

    def steered(self, slices: Placement, delay_s: float | np.ndarray) -> "ReadoutGroup":
        """As it is played once feedback has moved the slices, and repeats have delayed it."""
        if not (slices or np.any(delay_s)):
            return self
        bands = self.bands and tuple(replace(slab, plane=slices.moved(slab.plane)) for slab in self.bands)
        return replace(self, plane=slices.moved(self.plane), bands=bands, end_s=self.end_s + delay_s)

    def stamped_headers(self, delay_s: float) -> np.ndarray:
        """The headers with the slice's geometry and the time."""
        headers = self.headers.copy()
        headers["position"] = np.multiply(self.plane.centre_m, 1e3)
        headers["read_dir"], headers["phase_dir"] = self.plane.read, self.plane.phase
        headers["slice_dir"] = self.plane.normal
        headers["acquisition_time_stamp"] = np.round((self.end_s + delay_s) / TICK_S)
        return headers


@dataclass(frozen=True, eq=False)
class Diagram:
    """A stretch of the sequence, for pictures: one shot, or a few."""

    times_s: np.ndarray  # (point,)
    amplitudes_t_per_m: np.ndarray  # (3, point): read, phase and slice axes
    adc_s: np.ndarray  # (readout, 2): when each readout starts and ends
    pulses: tuple[Pulse, ...]  # the RF, on the same clock


class Sequence(Protocol):
    header: ScanHeader  # the emulator adds the number of coils
    readout_count: int
    diagram: Diagram
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    makes_images: bool
    triggered: bool  # it waits for R waves

    def readout_groups(self) -> Iterator[ReadoutGroup]: ...


def frame_headers(template: np.ndarray, repetition: int, slice_index: int, last_of_scan: bool) -> np.ndarray:
    """A copy of one frame's headers with its counters, and the flags at its two ends."""
    headers = template.copy()
    headers["idx"]["repetition"], headers["idx"]["slice"] = repetition, slice_index
    headers["flags"][0] |= Flag.FIRST_IN_SLICE
    headers["flags"][-1] |= Flag.LAST_IN_SLICE
    if last_of_scan:
        headers["flags"][-1] |= Flag.LAST_IN_REPETITION | Flag.LAST_IN_MEASUREMENT
    return headers
