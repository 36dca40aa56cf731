"""What happens to a spin between its excitation and a sample. Each effect can be switched off."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from protocol.data import GAMMA_HZ_PER_T
from scanner_sim.signal.sampling import Contrast, Sampling
from scanner_sim.signal.tissues import Tissue

_SHIM_SCALE_M = 0.1


@dataclass(frozen=True)
class Physics:
    """The fields are the emulator's settings of the same names."""

    field_t: float = 3.0
    contrast: bool = True
    decay: bool = False
    off_resonance_hz: float = 0.0
    shim_error_hz: float = 0.0
    chemical_shift: bool = False
    gradient_delay_s: float = 0.0

    def without_artefacts(self) -> Self:
        return type(self)(self.field_t, self.contrast)

    @property
    def evolves(self) -> bool:
        """Whether the magnetisation differs from sample to sample."""
        return bool(self.decay or self.off_resonance_hz or self.shim_error_hz or self.chemical_shift)

    def level(self, tissue: Tissue, contrast: Contrast) -> float:
        """The factor that all samples share."""
        if not self.contrast:
            return tissue.proton_density
        at_echo = 1 if self.decay else tissue.remaining(contrast.te_s, 0 if contrast.spin_echo else contrast.te_s)
        return float(tissue.excited(contrast.tr_s, contrast.flip_angle_deg) * at_echo)

    def evolution(self, tissue: Tissue, since_excitation_s: np.ndarray, dephasing_s: np.ndarray) -> np.ndarray:
        """The factor at each time, apart from the shim error's."""
        shift_hz = self.chemical_shift * tissue.chemical_shift_ppm * 1e-6 * GAMMA_HZ_PER_T * self.field_t
        turning = phasor((self.off_resonance_hz + shift_hz) * dephasing_s)
        if not self.decay:
            return turning
        return turning * tissue.remaining(since_excitation_s, dephasing_s).astype(np.float32)

    def shim_map_hz(self, points_m: np.ndarray) -> np.ndarray:
        """The error at (3, ...) in patient coordinates: none at the isocentre, and most towards the forehead."""
        left, back, up = points_m / _SHIM_SCALE_M
        return self.shim_error_hz * np.sin(0.5 * left - 0.8 * back + 0.3 * up + 0.7 * back**2 - 0.5 * left**2)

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
