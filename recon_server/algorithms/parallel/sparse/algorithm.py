"""`sparse`: the missing samples that fit the coils, and make the image sparse in the DCT of its blocks.

It is not linear: details near the noise level lose contrast, since their missing samples are not recovered.
"""

from contextlib import suppress
from functools import partial

import numpy as np
from pydantic import Field

from protocol.errors import InputError
from protocol.helpers.options import Options
from recon_server.algorithms.interface import Algorithm, Apply, Estimate
from recon_server.algorithms.parallel.filling import checked_calibration, filled_mask, readout_ends
from recon_server.algorithms.parallel.grappa.lattice import LatticeKernel
from recon_server.algorithms.parallel.grappa.lines import LineGrappa
from recon_server.algorithms.parallel.pruno.block_products import compiled_steps
from recon_server.algorithms.parallel.pruno.nulling import (
    SMALLEST_RIDGE,
    Domain,
    NullingEquation,
    fit_subspace,
    noise_shares,
    nulling_kernels,
)
from recon_server.algorithms.parallel.sparse.solvers import LineSolver, SolverSettings, fill_any_pattern
from recon_server.frames.frame import Frame, learn_once
from recon_server.numerics.cache import PlanCache
from recon_server.numerics.espirit import Espirit, patch_subspace
from recon_server.numerics.lattices import PlaneLattice
from recon_server.numerics.sampling import acceleration, extent, has_gaps, row_steps, whole_lines

# For whole lines, the prior's weight is _PULL × (the noise fraction of a typical line) ** _PULL_POWER.
# NᴴN is scaled to at most 1.
_PULL, _PULL_POWER = 0.25, 0.6
_START_REGULARIZATION, _START_WIDTH, _START_SOURCES = 0.12, 3, 6  # of the GRAPPA that gives the first estimate
_START_WIDEST_STEP = 4  # between lines; across wider gaps, zeros are the better first estimate
_MASKS_KEPT = 4
_ABOVE_NOISE = 2.0
_SURELY_FOLDED = 0.999
_KERNEL = 4
_MAP_GRID, _USUAL_MAP_GRID = (12, 48), 32  # points along an axis
_MAP_POINTS_PER_SNR = 2.0
_PIXELS_PER_MAP_POINT = 5


class SparseParameters(Options):
    strength: float = Field(1, gt=0, le=100, description="Scales the threshold, which follows the measured noise")
    iterations: int = Field(50, ge=1, le=10_000, description="Iteration limit")
    tolerance: float = Field(
        0.12, ge=0, le=100, description="Stop once an iteration changes the image by less, in noise SDs"
    )


class SparseLines:
    """For whole missing lines. A later frame with another pattern is solved with the same coil maps."""

    def __init__(self, frame: Frame, calibration: np.ndarray, parameters: SparseParameters) -> None:
        factor = acceleration(frame.mask)
        subspace = fit_subspace(calibration, factor)
        share = np.median(noise_shares(frame, subspace.noise_power)[extent(frame.mask)[0]])
        ridges = np.full(len(frame.mask), max(_PULL * share**_PULL_POWER, SMALLEST_RIDGE))
        kernels, ends = nulling_kernels(subspace), readout_ends(frame)
        self._equation = NullingEquation(kernels, ridges, ends, factor, calibration.copy(), subspace.noise_power)
        self._espirit = Espirit(subspace, 2, (_USUAL_MAP_GRID,) * 2)
        self._settings = SolverSettings(subspace.noise_power**0.5, **parameters.model_dump())
        self._solvers: PlanCache[LineSolver] = PlanCache(_MASKS_KEPT)
        # GRAPPA saves a third of the steps, but where the object folds over they do not recover from its errors.
        folded = self._espirit.second_eigenvalue > _SURELY_FOLDED
        suits = _has_narrow_gaps(frame.mask) and not folded
        self._start = LineGrappa(frame, _START_WIDTH, _START_REGULARIZATION) if suits else None

    def __call__(self, frame: Frame) -> Estimate:
        known, espirit = filled_mask(frame.mask), self._espirit
        if not has_gaps(frame.mask):
            return Estimate(kspace=frame.kspace, mask=frame.mask)
        if not whole_lines(frame.mask):
            return Estimate(kspace=fill_any_pattern(espirit, frame, None, self._settings) * known, mask=known)
        domain = Domain(self._equation, frame.mask)
        key = np.append(domain.signature, [domain.lines[0], domain.columns.start])
        solver = self._solvers.get(key, lambda: LineSolver(self._equation, espirit, domain, known.shape))
        start = self._start(frame).kspace if self._start and _has_narrow_gaps(frame.mask) else None
        return Estimate(kspace=solver.fill(frame.kspace, start, domain, self._settings), mask=known)


def _has_narrow_gaps(mask: np.ndarray) -> bool:
    return bool((row_steps(mask) <= _START_WIDEST_STEP).all())


class SparsePlane:
    """For any pattern. Calibration needs only the calibration data, so it can run before the frame is complete."""

    def __init__(self, frame: Frame, calibration: np.ndarray, parameters: SparseParameters) -> None:
        self._espirit = learn_once(frame, "maps", calibration, lambda: _maps(calibration, frame.mask.size))
        self._parameters, self._lattice, self._start = parameters, PlaneLattice.of(frame.mask), None
        if self._espirit and self._lattice:
            kernel = partial(LatticeKernel, calibration, self._lattice, _START_REGULARIZATION, _START_SOURCES)
            with suppress(InputError):  # the steps then start from zeros, and take longer
                self._start = learn_once(frame, self._lattice, calibration, kernel)

    def __call__(self, frame: Frame) -> Estimate:
        if not has_gaps(frame.mask):
            return Estimate(kspace=frame.kspace, mask=frame.mask)
        known, start = filled_mask(frame.mask), None
        if self._espirit is None:
            return Estimate(kspace=frame.kspace, mask=known)
        if self._start and self._lattice and self._lattice == PlaneLattice.of(frame.mask):
            start = self._start.fill(frame.kspace, frame.mask, self._lattice, known)
        settings = SolverSettings(self._espirit.noise_power**0.5, **self._parameters.model_dump())
        return Estimate(kspace=fill_any_pattern(self._espirit, frame, start, settings) * known, mask=known)


def _calibrate(frame: Frame, parameters: SparseParameters) -> Apply:
    kind = SparseLines if whole_lines(frame.mask) else SparsePlane
    return kind(frame, checked_calibration(frame, "sparse"), parameters)


def _maps(calibration: np.ndarray, pixels: int) -> Espirit | None:
    """None for noise alone, as in a volume's planes beside the object, where there is nothing to fill in."""
    subspace = patch_subspace(calibration, _KERNEL)
    strongest_noise = subspace.noise_power * (1 + np.sqrt(len(subspace.powers) / subspace.patches)) ** 2
    if subspace.powers[-1] < _ABOVE_NOISE * strongest_noise:
        return None
    # The maps' interpolation error grows with the square of the grid's step, and should stay below the noise.
    snr = np.sqrt(subspace.powers.mean() / subspace.noise_power)
    points = int(np.clip(max(_MAP_POINTS_PER_SNR * np.sqrt(snr), np.sqrt(pixels) / _PIXELS_PER_MAP_POINT), *_MAP_GRID))
    espirit = Espirit(subspace, 2, (points, points))
    # Where the object folds over, its two sets of maps cross, which a coarse grid cannot follow.
    refine = points < _USUAL_MAP_GRID and espirit.second_eigenvalue > _SURELY_FOLDED
    return Espirit(subspace, 2, (_USUAL_MAP_GRID,) * 2) if refine else espirit


SPARSE = Algorithm(
    "sparse",
    "Fills any pattern from the coils and a sparsity prior; the least error, but not linear",
    _calibrate,
    SparseParameters,
    fills_kspace=True,
    parallel=True,
    warm_up=compiled_steps,
)
