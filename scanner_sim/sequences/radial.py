"""The radial gradient echo: one spoke through the centre of k-space for each excitation."""

import math
from typing import Literal

import numpy as np
from pydantic import Field

from protocol import limits
from protocol.data import GAMMA_HZ_PER_T
from protocol.errors import InputError
from scanner_sim.sequences.geometry import Matrix
from scanner_sim.sequences.rotated import GOLDEN_SECTION, BalancedSettings, KspacePath, RotatedSequence, RotatedSettings
from scanner_sim.sequences.settings import copy_field

Angles = Literal["uniform", "golden", "tiny-golden"]


# The golden means of two dimensions (Chan et al., MRM 61:354, 2009), from the real root of x³ = x² + 1.
_GOLDEN_HEIGHT, _GOLDEN_AZIMUTH = 0.465571231876768, 0.682327803828019


class SpokeSettings(RotatedSettings):
    readout_oversampling: int = Field(2, ge=1, le=4, description="Samples for each pixel along a spoke")
    dwell_s: float = Field(5e-6, ge=1e-7, le=1e-3, description="Time between samples")

    def kept(self, spokes: int) -> int:
        if self.acceleration > spokes:
            raise InputError(f"acceleration={self.acceleration} leaves none of the {spokes} spokes", "acceleration")
        return math.ceil(spokes / self.acceleration)


class RadialSettings(SpokeSettings):
    spokes: int | None = Field(
        None, ge=1, le=0xFFFF, description="Spokes of a frame before acceleration; by default π/2 × matrix"
    )
    angles: Angles = Field(
        "uniform",
        description="Spokes spread evenly over 180°, or continuing across repetitions: 111.25° or a tiny golden angle "
        "apart",
    )
    tiny_golden_index: int = Field(
        7, ge=2, le=100, description="N of the tiny golden angle, 180° / (N + 0.618); 7 gives 23.63°"
    )


class RadialBssfpSettings(BalancedSettings, RadialSettings):
    """Spokes with every gradient rewound. Tiny golden angles spread the approach to the steady state over k-space."""

    angles: Angles = copy_field(RadialSettings, "angles", default="tiny-golden")


class Radial(RotatedSequence):
    def __init__(self, settings: RadialSettings) -> None:
        spokes = settings.kept(settings.spokes or math.ceil(math.pi / 2 * max(settings.matrix)))
        index, tiny = settings.tiny_golden_index, settings.angles == "tiny-golden"
        if not tiny and index != RadialSettings.model_fields["tiny_golden_index"].default:
            raise InputError("the setting tiny_golden_index needs angles=tiny-golden", "tiny_golden_index")
        if settings.angles == "uniform":
            super().__init__(settings, "radial", _spoke(settings), np.arange(spokes) * math.pi / spokes)
        else:
            step = math.pi / (index + GOLDEN_SECTION) if tiny else math.pi * GOLDEN_SECTION
            super().__init__(settings, "goldenangle", _spoke(settings), np.arange(spokes) * step, spokes * step)


class Radial3dSettings(SpokeSettings):
    """Spokes in all directions of space."""

    matrix: Matrix = copy_field(SpokeSettings, "matrix", default=(64, 64))
    partitions: int | None = Field(None, ge=8, le=512, description="Slices of the volume; by default as many as rows")  # type: ignore[assignment]
    slice_thickness_m: float | None = Field(None, gt=0, le=0.1, description="Of a slice; by default a pixel's height")  # type: ignore[assignment]
    spokes: int | None = Field(
        None, ge=1, le=0xFFFF, description="Spokes of a frame before acceleration; by default π/2 × matrix²"
    )
    angles: Literal["uniform", "golden"] = Field(
        "uniform", description="Spokes spread evenly, or by the golden means and continuing across repetitions"
    )


class Radial3d(RotatedSequence):
    """Its angles are the spokes' numbers."""

    tilted = True

    def __init__(self, settings: Radial3dSettings) -> None:
        cubic = {"partitions": min(settings.matrix[1], 512), "slice_thickness_m": float(settings.pixel_m[1])}
        settings = settings.model_copy(update={name: getattr(settings, name) or cubic[name] for name in cubic})
        self._count = settings.kept(settings.spokes or math.ceil(math.pi / 2 * max(settings.matrix) ** 2))
        limits.require_at_most("the number of spokes (acceleration lowers it)", self._count, 0xFFFF)
        self._golden = settings.angles == "golden"
        name = "goldenangle" if self._golden else "radial"
        super().__init__(settings, name, _spoke(settings), np.arange(self._count), self._count * self._golden)

    def rotate(self, waveform: np.ndarray, angles: np.ndarray) -> np.ndarray:
        if self._golden:
            heights, turns = angles * _GOLDEN_HEIGHT % 1, angles * _GOLDEN_AZIMUTH
        else:  # a Fibonacci lattice
            heights, turns = (angles + 0.5) / self._count, angles * GOLDEN_SECTION
        across = np.sqrt(1 - heights**2) * np.exp(2j * np.pi * turns)
        return np.column_stack([across.real, across.imag, heights])[..., None] * waveform.real


def _spoke(settings: SpokeSettings) -> KspacePath:
    samples, dwell_s = max(settings.matrix) * settings.readout_oversampling, settings.dwell_s
    step_per_m = settings.k_step_per_m / settings.readout_oversampling
    amplitude = step_per_m / (GAMMA_HZ_PER_T * dwell_s)
    settings.require_amplitude(amplitude, "the readout", "dwell_s", dwell_s)
    flat = np.full(settings.ticks(samples * dwell_s) + 1, amplitude, complex)
    return KspacePath(flat, -(samples // 2) * step_per_m, dwell_s, samples, samples // 2)
