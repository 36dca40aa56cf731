"""Tissues, with round figures typical of 3 T."""

import math
from dataclasses import dataclass

import numpy as np

from protocol.errors import InputError

UNIT_SIGNAL = 0.035  # of full magnetisation: about what brain gives in a fast gradient echo

Peaks = tuple[tuple[float, float], ...]  # each spectral line's shift in ppm, and its share of the signal


@dataclass(frozen=True)
class Tissue:
    """A kind of spin, for a `phantom` of your own.

    Attributes:
        proton_density: 1 for water.
        t1_s, t2_s, t2_star_s: the relaxation times. T2* is at most T2.
        chemical_shift_ppm: of its one peak; about -3.4 for fat.
        diffusivity_m2_per_s: the same in all directions.
    """

    proton_density: float
    t1_s: float
    t2_s: float
    t2_star_s: float
    chemical_shift_ppm: float = 0.0
    diffusivity_m2_per_s: float = 0.0

    def __post_init__(self) -> None:
        amounts = self.proton_density, self.diffusivity_m2_per_s, abs(self.chemical_shift_ppm)
        if not (all(0 <= each < math.inf for each in amounts) and self.t1_s > 0 and 0 < self.t2_star_s <= self.t2_s):
            raise InputError(f"{self} needs positive times with T2* at most T2, and no negative amounts", "phantom")

    def excited(self, tr_s: float, flip_angle_deg: float) -> float:
        """The signal just after a pulse, in the steady state of a spoiled sequence."""
        recovery, flip = math.exp(-tr_s / self.t1_s), math.radians(flip_angle_deg)
        steady = math.sin(flip) * (1 - recovery) / (1 - math.cos(flip) * recovery)
        return self.proton_density * steady / UNIT_SIGNAL

    def remaining(self, since_excitation_s: np.ndarray | float, dephasing_s: np.ndarray | float) -> np.ndarray:
        """The fraction of the signal that is left after decay: by T2* in a gradient echo, and by T2 at a spin echo."""
        reversible_per_s = 1 / self.t2_star_s - 1 / self.t2_s
        return np.exp(-since_excitation_s / self.t2_s - np.abs(dephasing_s) * reversible_per_s)


@dataclass(frozen=True, kw_only=True)
class BuiltIn(Tissue):
    label: int  # in `true_maps`, and up to 6 in a NIfTI phantom
    spectrum: Peaks = ()  # if it has several peaks


def peaks(tissue: Tissue) -> Peaks:
    return tissue.spectrum if isinstance(tissue, BuiltIn) and tissue.spectrum else ((tissue.chemical_shift_ppm, 1.0),)


# The six peaks that fat-water separation usually assumes.
_FAT_PEAKS = (-3.80, 0.087), (-3.40, 0.694), (-2.60, 0.128), (-1.94, 0.004), (-0.39, 0.039), (0.60, 0.048)

FLUID = BuiltIn(1.00, 4.00, 2.000, 0.500, diffusivity_m2_per_s=3e-9, label=1)
GREY_MATTER = BuiltIn(0.80, 1.40, 0.100, 0.060, diffusivity_m2_per_s=0.9e-9, label=2)
WHITE_MATTER = BuiltIn(0.70, 0.85, 0.070, 0.050, diffusivity_m2_per_s=0.7e-9, label=3)
FAT = BuiltIn(0.60, 0.38, 0.080, 0.030, chemical_shift_ppm=-3.4, label=4, spectrum=_FAT_PEAKS)
MUSCLE = BuiltIn(0.75, 1.40, 0.045, 0.030, diffusivity_m2_per_s=1.5e-9, label=5)
BONE = BuiltIn(0.08, 0.60, 0.010, 0.004, label=6)
MARROW = BuiltIn(0.40, 0.60, 0.050, 0.010, label=7)
# Inflow refreshes it, which acts like a short T1.
BLOOD = BuiltIn(0.95, 0.45, 0.200, 0.080, diffusivity_m2_per_s=1.5e-9, label=8)
MYOCARDIUM = BuiltIn(0.75, 1.25, 0.045, 0.025, diffusivity_m2_per_s=1.5e-9, label=9)
LUNG = BuiltIn(0.15, 1.30, 0.040, 0.002, label=10)
LIVER = BuiltIn(0.70, 0.80, 0.035, 0.020, diffusivity_m2_per_s=1.1e-9, label=11)
LESION = BuiltIn(0.88, 1.60, 0.180, 0.090, diffusivity_m2_per_s=1.2e-9, label=12)
DOPED_WATER = BuiltIn(1.00, 0.15, 0.120, 0.100, diffusivity_m2_per_s=0.4e-9, label=13)
