"""Helpers of the parallel imaging methods that accept any sampling pattern."""

import numpy as np

from protocol.errors import InputError
from recon_server.algorithms.parallel.line_ends import LineEnds
from recon_server.algorithms.parallel.requirements import require_calibration
from recon_server.frames.frame import Frame
from recon_server.numerics.lattices import PlaneLattice
from recon_server.numerics.sampling import acceleration, covered, extent, has_gaps, whole_lines

_LEAST = 4  # samples of calibration data along each axis


def checked_calibration(frame: Frame, algorithm: str, kernel_height: int = 0) -> np.ndarray:
    """The calibration data, (coil, ky, kx). For a frame with no gaps, any amount will do."""
    if not has_gaps(frame.mask) and (calibration := frame.calibration_data()).size:
        return calibration
    calibration = require_calibration(frame, algorithm, max(_regular_step(frame.mask) + 2, _LEAST, kernel_height))
    if len(calibration) < 2:
        raise InputError(f"{algorithm} needs at least 2 coils to fill gaps; this scan has 1")
    if (samples := calibration.shape[2]) < _LEAST:
        raise InputError(
            f"{algorithm} needs calibration lines of at least {_LEAST} samples; this scan's have {samples}"
        )
    return calibration


def _regular_step(mask: np.ndarray) -> int:
    """Scattered samples may leave out a few whole rows by chance, which says nothing of their pattern."""
    return acceleration(mask) if whole_lines(mask) or PlaneLattice.of(mask) else 1


def filled_mask(mask: np.ndarray) -> np.ndarray:
    """What is known once the gaps are filled."""
    known, (rows, columns) = np.zeros_like(mask), covered(mask)
    known[rows, columns if whole_lines(mask) else covered(mask.T)[0]] = True
    return known


def readout_ends(frame: Frame) -> LineEnds:
    """A linear predictor that extends lines along kx, fitted on the frame's fully sampled lines."""
    columns = extent(frame.mask)[1]
    return LineEnds(frame.kspace[:, np.all(frame.mask[:, columns], axis=1), columns])
