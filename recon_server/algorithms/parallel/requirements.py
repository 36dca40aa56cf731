"""What every parallel method needs of a scan."""

import numpy as np

from protocol.errors import InputError
from recon_server.frames.frame import Frame
from recon_server.numerics.coils import distinct_coils
from recon_server.numerics.fourier import to_image
from recon_server.numerics.lattices import PlaneLattice
from recon_server.numerics.sampling import acceleration, whole_lines

_COLUMNS = 16


def undersampling(mask: np.ndarray) -> int:
    """How many pixels fold onto one, along both axes together. For irregular samples, along ky alone."""
    lattice = None if whole_lines(mask) else PlaneLattice.of(mask)
    return lattice.factor if lattice else acceleration(mask)


def require_coils(frame: Frame, algorithm: str) -> None:
    factor, coils = undersampling(frame.mask), len(frame.kspace)
    if coils < factor:
        raise InputError(f"{algorithm} needs at least {factor} coils at acceleration {factor}; this scan has {coils}")


def coils_are_alike(frame: Frame) -> bool:
    """Whether the sensitivities differ only by constant factors along the aliased axis, so that none can unfold it."""
    calibration = frame.calibration_data()
    columns = [calibration]
    if whole_lines(frame.mask):
        profiles = to_image(calibration, axes=[-1])
        columns = list(np.moveaxis(profiles[..., :: max(1, profiles.shape[-1] // _COLUMNS)], -1, 0))
    return len(calibration) > 1 and distinct_coils(*columns) == 1


def require_calibration(frame: Frame, algorithm: str, lines_needed: int) -> np.ndarray:
    """The frame's calibration data, (coil, ky, kx); or an error that says how many lines or coils are needed."""
    require_coils(frame, algorithm)
    factor, calibration = acceleration(frame.mask), frame.calibration_data()
    if (lines := calibration.shape[1]) < lines_needed:
        found = "no calibration data" if lines < 2 else f"{lines}"
        raise InputError(
            f"{algorithm} needs at least {lines_needed} adjacent calibration lines at acceleration {factor}; "
            f"this scan has {found}"
        )
    if not calibration.any():
        raise InputError(f"{algorithm} cannot be calibrated: the calibration lines hold only zeros")
    return calibration
