"""The readouts' paths through k-space. A path that recurs is held once, and measured once."""

from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from hashlib import md5
from typing import Any, NamedTuple, Self

import numpy as np

from scanner_sim.progress import steps
from scanner_sim.sequences.pulseq.events import Adc
from scanner_sim.signal.timeline import Waveforms

_DECIMALS = 5  # of 1/m
_SAMPLES_KEPT = 1 << 19  # further sweeps, such as a spiral at ever new angles, are integrated anew each time


@dataclass(frozen=True, eq=False)
class Sweep:
    """The gradients' area during an ADC, from its first sample. All lines of a Cartesian scan have the same."""

    waveforms: Waveforms
    adc: Adc  # one of those that have it
    kept_per_m: np.ndarray | None = None

    @property
    def area_per_m(self) -> np.ndarray:
        """(sample, 3)"""
        if self.kept_per_m is not None:
            return self.kept_per_m
        areas_per_m = self.waveforms.area_per_m(self.adc.times_s)
        return areas_per_m - areas_per_m[0]


class KPath(NamedTuple):
    """Some samples of a sweep that begins at `start_per_m`."""

    sweep: Sweep
    start_per_m: tuple[float, ...]
    first: int
    stop: int

    @property
    def k_per_m(self) -> np.ndarray:
        """(sample, 3)"""
        return self.sweep.area_per_m[self.first : self.stop] + self.start_per_m


class PathMaker:
    def __init__(self, waveforms: Waveforms) -> None:
        self._waveforms, self._sweeps, self._samples = waveforms, dict[Hashable, Sweep](), 0

    def path(self, adc: Adc, ends_per_m: np.ndarray) -> KPath:
        """`ends_per_m` is k at the ADC's first and last sample."""
        start, end = ends_per_m
        # Before version 1.5 a gradient's ends depend on the adjacent blocks, so the same block may sweep differently.
        key = adc.under, adc.samples, adc.dwell_s, *(end - start).round(_DECIMALS).tolist()
        if key not in self._sweeps:
            self._sweeps[key] = self._known(Sweep(self._waveforms, adc))
        return KPath(self._sweeps[key], tuple(start.round(_DECIMALS).tolist()), 0, adc.samples)

    def _known(self, sweep: Sweep) -> Sweep:
        """An equal one, if there is one. Blocks that also hold the phase encoding all differ, and still sweep alike."""
        area_per_m = sweep.area_per_m
        if (digest := md5((area_per_m.round(3) + 0.0).tobytes(), usedforsecurity=False).digest()) not in self._sweeps:
            self._samples += len(area_per_m)
            self._sweeps[digest] = replace(sweep, kept_per_m=area_per_m) if self._samples < _SAMPLES_KEPT else sweep
        return self._sweeps[digest]

    def at_rest(self, adc: Adc) -> KPath:
        """For noise, which no gradient encodes."""
        if adc.samples not in self._sweeps:
            self._sweeps[adc.samples] = Sweep(self._waveforms, adc, np.broadcast_to(0.0, (adc.samples, 3)))
        return KPath(self._sweeps[adc.samples], (0.0, 0.0, 0.0), 0, adc.samples)


@dataclass(frozen=True, eq=False)
class Paths:
    """The paths of some readouts. Iterating gives each different one as (sample, 3) in 1/m, one at a time."""

    different: list[KPath]
    of_readout: np.ndarray  # (readout,): the index among `different`

    @classmethod
    def of(cls, paths: Iterable[KPath]) -> Self:
        indices: dict[KPath, int] = {}
        of_readout = np.array([indices.setdefault(path, len(indices)) for path in paths], int)
        return cls(list(indices), of_readout)

    def __iter__(self) -> Iterator[np.ndarray]:
        return (path.k_per_m for path in steps(self.different, "measuring the trajectory", len(self.different)))

    def __getitem__(self, readouts: np.ndarray) -> Self:
        used, of_readout = np.unique(self.of_readout[readouts], return_inverse=True)
        return type(self)([self.different[index] for index in used], of_readout)

    def each(self, measure: Callable[[np.ndarray], Any]) -> np.ndarray:
        """(readout, ...): `measure` of its path."""
        return np.array([measure(path) for path in self])[self.of_readout]

    def each_sweep(self, measure: Callable[[np.ndarray], Any]) -> np.ndarray:
        """As `each` and far quicker, for a measure that does not depend on where a path starts."""
        sweeps = self.of(path._replace(start_per_m=(0.0, 0.0, 0.0)) for path in self.different)
        return sweeps.each(measure)[self.of_readout]

    @cached_property
    def _starts_per_m(self) -> np.ndarray:
        """(readout, 1, 3)"""
        return np.reshape([path.start_per_m for path in self.different], (-1, 1, 3))[self.of_readout]

    @cached_property
    def ends_per_m(self) -> np.ndarray:
        """(readout, 2, 3): its first and last sample."""
        return self.each_sweep(lambda path: path[[0, -1]]) + self._starts_per_m

    @property
    def spans_per_m(self) -> np.ndarray:
        """(readout, 3): from its first sample to its last."""
        return self.ends_per_m[:, 1] - self.ends_per_m[:, 0]

    def bounds_per_m(self, axes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and the highest k of each readout along (axis, 3), as (readout, axis)."""
        found = self.each_sweep(lambda path: ((along := axes @ path.T).min(axis=1), along.max(axis=1)))
        found += self._starts_per_m @ axes.T
        return found[:, 0], found[:, 1]

    def nearest(self, axes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How near each readout comes to k = 0 along (axis, 3), and at which sample."""
        found = self.each(lambda path: ((radii := np.linalg.norm(path @ axes.T, axis=1)).min(), radii.argmin()))
        return found[:, 0], found[:, 1].astype(int)
