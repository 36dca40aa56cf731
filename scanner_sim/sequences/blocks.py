"""Blocks of gradients and RF that a preset repeats, and their assembly into a timeline."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from protocol.data import GAMMA_HZ_PER_T
from scanner_sim.sequences.interface import Diagram
from scanner_sim.signal.timeline import Pulse, Slab, Timeline, Waveforms


@dataclass(frozen=True, eq=False)
class SequenceBlock:
    """Gradients on the raster that start and end at zero, and RF pulses. Times count from the block's start."""

    amplitudes_t_per_m: np.ndarray  # (3, point): read, phase and slice axes
    raster_s: float
    pulses: tuple[Pulse, ...] = ()
    encoders: np.ndarray | None = None  # (2, point): the phase and partition encoding gradients for 1/m of ky and kz

    @property
    def duration_s(self) -> float:
        return (self.amplitudes_t_per_m.shape[1] - 1) * self.raster_s

    def encoded(
        self, ky_per_m: float = 0.0, kz_per_m: float = 0.0, points: np.ndarray | slice = slice(None)
    ) -> np.ndarray:
        amplitudes = self.amplitudes_t_per_m[:, points].copy()
        if self.encoders is not None:
            amplitudes[1:] += self.encoders[:, points] * [[ky_per_m], [kz_per_m]]
        return amplitudes

    def diagram(self, adc_s: np.ndarray, ky_per_m: float = 0.0) -> Diagram:
        amplitudes = self.encoded(ky_per_m)
        return Diagram(np.arange(amplitudes.shape[1]) * self.raster_s, amplitudes, adc_s, self.pulses)

    @cached_property
    def corners(self) -> np.ndarray:
        """The points at which a slope changes."""
        rows = np.vstack([self.amplitudes_t_per_m, *([] if self.encoders is None else self.encoders)])
        bends = np.abs(np.diff(rows, 2)) > 1e-9 * np.abs(rows).max(axis=1, keepdims=True)
        return np.flatnonzero([True, *bends.any(axis=0), True])


class Played(NamedTuple):
    """One occurrence of a block, with its start time and phase encoding."""

    block: SequenceBlock
    start_s: float
    ky_per_m: float = 0.0
    kz_per_m: float = 0.0
    phase_rad: float = 0.0  # added to its pulses' phases
    scale: float = 1.0  # of its pulses' amplitudes


def shot_diagram(blocks: Iterable[Played], adc_s: np.ndarray) -> Diagram:
    """Of blocks that follow each other. Its times count from the start of the first."""
    blocks = list(blocks)
    start_s, (times_s, amplitudes, pulses) = blocks[0].start_s, _joined(blocks)
    pulses = [replace(pulse, centre_s=pulse.centre_s - start_s) for pulse in pulses]
    return Diagram(times_s - start_s, amplitudes, adc_s - start_s, tuple(pulses))


def make_timeline(blocks: Iterable[Played], echoes_s: dict[Slab, np.ndarray]) -> Timeline:
    times_s, amplitudes, pulses = _joined(blocks)
    corners = [np.stack([times_s, axis]) for axis in GAMMA_HZ_PER_T * amplitudes]
    return Timeline(Waveforms(corners), pulses, echoes_s, float(times_s[0]), float(times_s[-1]))


def _joined(blocks: Iterable[Played]) -> tuple[np.ndarray, np.ndarray, list[Pulse]]:
    """The times of the gradients' corners, their (3, corner) amplitudes, and the pulses."""
    times_s, amplitudes, pulses = [], [], []
    for block, start_s, ky_per_m, kz_per_m, phase_rad, scale in blocks:
        times_s.append(start_s + block.corners * block.raster_s)
        amplitudes.append(block.encoded(ky_per_m, kz_per_m, block.corners))
        pulses += [
            replace(
                p, centre_s=start_s + p.centre_s, phase_rad=p.phase_rad + phase_rad, amplitude_hz=p.amplitude_hz * scale
            )
            for p in block.pulses
        ]
    all_s = np.concatenate(times_s)
    distinct = np.diff(all_s, prepend=-np.inf) > 1e-8
    return all_s[distinct], np.hstack(amplitudes)[:, distinct], pulses
