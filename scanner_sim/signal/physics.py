"""Relaxation, off-resonance, B1 and gradient errors between excitation and sampling. Each can be switched off."""

from dataclasses import dataclass
from functools import cached_property
from operator import mul
from typing import Protocol, Self

import numpy as np

from protocol.data import GAMMA_HZ_PER_T
from scanner_sim.signal.sampling import Grid, Sampling
from scanner_sim.signal.tissues import Tissue, peaks

_SHIM_SCALE_M = 0.1
_TRANSMIT_SCALE_M = 0.12


class FieldMap(Protocol):
    @property
    def values(self) -> np.ndarray: ...

    def on(self, grid: Grid, beyond: str) -> np.ndarray: ...


@dataclass(frozen=True)
class Physics:
    """The fields are the emulator's settings of the same names, but for the last."""

    field_t: float = 3.0
    contrast: bool = True
    decay: bool = False
    off_resonance_hz: float = 0.0
    shim_error_hz: float = 0.0
    chemical_shift: bool = False
    gradient_delay_s: float = 0.0
    field_map_hz: FieldMap | None = None
    transmit_error: float = 0.0
    states: int = 200
    # The shim error's shape: its factors of L, P, S, P² and L², for lengths in units of 10 cm.
    shim_terms: tuple[float, ...] = (0.5, -0.8, 0.3, 0.7, -0.5)

    def without_artefacts(self) -> Self:
        return type(self)(self.field_t, self.contrast, chemical_shift=self.chemical_shift, states=self.states)

    @property
    def evolves(self) -> bool:
        """Whether the magnetisation differs from sample to sample."""
        return bool(self.decay or self.off_resonance_hz or self.peak_field_hz or self.chemical_shift)

    def level(self, tissue: Tissue, sampling: Sampling, transmit: float) -> float:
        """The signal just after a pulse, in an ideally spoiled steady state."""
        return (
            tissue.excited(sampling.tr_s, sampling.flip_angle_deg * transmit)
            if self.contrast
            else tissue.proton_density
        )

    def shift_hz(self, tissue: Tissue) -> float:
        """Of the main peak. It always acts during pulses, for fat saturation; between them only if switched on."""
        return tissue.chemical_shift_ppm * 1e-6 * GAMMA_HZ_PER_T * self.field_t

    def spectrum_hz(self, tissue: Tissue) -> list[tuple[float, float]]:
        """Each peak's off-resonance, without the shim error and the field map, and its share of the signal."""
        lines = peaks(tissue) if self.chemical_shift else ((0.0, 1.0),)
        return [(self.off_resonance_hz + ppm * 1e-6 * GAMMA_HZ_PER_T * self.field_t, share) for ppm, share in lines]

    def precession(self, tissue: Tissue, dephasing_s: np.ndarray) -> np.ndarray:
        first, *others = (share * phasor(hz * dephasing_s) for hz, share in self.spectrum_hz(tissue))
        return sum(others, first)

    def evolution(self, tissue: Tissue, after_echo_s: np.ndarray, dephasing_s: np.ndarray) -> np.ndarray:
        """Precession and decay, as a factor on the echo sample's amplitude; without the shim error and field map."""
        turning = self.precession(tissue, dephasing_s)
        return turning * tissue.remaining(after_echo_s, dephasing_s).astype(np.float32) if self.decay else turning

    @cached_property
    def peak_field_hz(self) -> float:
        return self.shim_error_hz + (float(np.abs(self.field_map_hz.values).max()) if self.field_map_hz else 0.0)

    def field_hz(self, grid: Grid, in_subject: Grid | None = None) -> np.ndarray:
        """(y, x): the shim error, which stays with the scanner, and the field map, which moves with the subject."""
        own = self.field_map_hz.on(in_subject or grid, "nearest") if self.field_map_hz else 0
        total = self.shim_map_hz(grid.points_m()) + own
        return total.clip(-self.peak_field_hz, self.peak_field_hz)

    def transmit_map(self, points_m: np.ndarray) -> np.ndarray:
        """The relative B1+ at (3, ...): strongest at the isocentre, as in a head at 3 T."""
        radius = np.minimum(np.linalg.norm(points_m, axis=0) / _TRANSMIT_SCALE_M, 1)
        return 1 + self.transmit_error * np.cos(np.pi * radius)

    def shim_map_hz(self, points_m: np.ndarray) -> np.ndarray:
        """The error at (3, ...) in patient coordinates: none at the isocentre."""
        left, back, up = points_m / _SHIM_SCALE_M
        return self.shim_error_hz * np.sin(sum(map(mul, self.shim_terms, (left, back, up, back**2, left**2))))

    def played_k_per_m(self, sampling: Sampling) -> np.ndarray:
        """k(t − delay), by a parabola through the three nearest samples of each readout."""
        k, samples = sampling.k_per_m, sampling.k_per_m.shape[1]
        if not self.gradient_delay_s or samples < 3:
            return k
        dwell_s = np.diff(sampling.since_excitation_s[:, :2])
        position = np.arange(samples) - self.gradient_delay_s / dwell_s
        nearest = np.clip(np.round(position).astype(int), 1, samples - 2)
        before, at, after = (k[np.arange(len(k))[:, None], nearest + step].astype(float) for step in (-1, 0, 1))
        offset = (position - nearest)[..., None]
        return at + offset * (after - before) / 2 + offset**2 * (after - 2 * at + before) / 2


def phasor(cycles: np.ndarray) -> np.ndarray:
    """exp(−2πi cycles) as complex64, many times faster than a complex exponential."""
    angle = (-2 * np.pi * (cycles - np.rint(cycles))).astype(np.float32, copy=False)
    values = np.empty(angle.shape, np.complex64)
    values.real, values.imag = np.cos(angle), np.sin(angle)
    return values
