"""SENSE for any trajectory, by conjugate gradients (Pruessmann et al., MRM 46:638, 2001)."""

import math
from dataclasses import replace

import numpy as np
import scipy
from pydantic import Field

from protocol.helpers.options import Options
from recon_server.algorithms.interface import Algorithm, Estimate
from recon_server.algorithms.noncartesian.cg_sense.joint_estimation import centre_of_kspace
from recon_server.algorithms.noncartesian.cg_sense.wiener import spectral_penalty
from recon_server.algorithms.noncartesian.density import Density, covered_mask, hann_disc
from recon_server.algorithms.noncartesian.nufft import Nufft, warm_up
from recon_server.algorithms.noncartesian.samples import (
    Weighting,
    acquired_points,
    acquired_samples,
    pattern,
    undersampled,
)
from recon_server.algorithms.noncartesian.toeplitz import PointSpread
from recon_server.frames.frame import Frame
from recon_server.numerics.cache import PlanCache
from recon_server.numerics.coils import distinct_coils, magnitude_image
from recon_server.numerics.espirit import sensitivity_maps
from recon_server.numerics.fourier import resize
from recon_server.numerics.solvers import conjugate_gradients
from recon_server.numerics.threads import checkpoint

_FEWEST_PRESCAN_LINES = 8
_BRIGHT_BORDER = 0.5  # of the whole image's RMS: a brighter border means that the object extends past the FOV
_WIDER = 1.5
_PILOT_ITERATIONS = 8
_PILOT_PENALTY = 0.003
_TOLERANCE = 3e-4
_CENTRE = 10  # steps of 1 / FOV
_WIDEST_GAP = 3.3
_FEWEST_EQUATIONS = 0.85  # for each unknown; the penalty makes up for a small shortfall
_NO_MAPS = (
    "the image is aliased: the centre of k-space is too sparsely sampled to give the coils' sensitivities; "
    "add a prescan (calibration=separate) or more shots"
)


class CgSenseParameters(Options):
    iterations: int = Field(30, ge=1, le=1000, description="Iteration limit of conjugate gradients")
    regularization: float = Field(
        0.6, ge=0, le=1e3, description="Tikhonov weight, in units of the measured ratio of noise to signal"
    )


class _Solver:
    """The density-weighted normal equations of one trajectory."""

    def __init__(self, frame: Frame, density: Density, maps: np.ndarray) -> None:
        points = acquired_points(frame)
        self.density, self._maps = density, maps
        self._nufft, self._spread = Nufft(points, frame.shape), PointSpread(points, density.weights, frame.shape)
        self._covered = scipy.fft.ifftshift(covered_mask(points, frame.shape))

    def solve(self, samples: np.ndarray, penalty: np.ndarray | float, iterations: int) -> np.ndarray:
        def normal(image: np.ndarray) -> np.ndarray:
            return self._spread.through_coils(self._maps, image) + _filtered(image, penalty)

        gridded = np.einsum("cyx,cyx->yx", self._maps.conj(), self._nufft.adjoint(samples * self.density.weights))
        return conjugate_gradients(normal, gridded, iterations=iterations, tolerance=_TOLERANCE)

    def band_limited(self, image: np.ndarray) -> np.ndarray:
        """Beyond the trajectory, the solution is amplified noise."""
        return _filtered(image, self._covered)

    def noise_power(self, samples: np.ndarray) -> float:
        """The residual power of a rough solution. It is density-weighted, so the edge of k-space dominates."""
        residual = samples - self._nufft.forward(self._maps * self.solve(samples, _PILOT_PENALTY, _PILOT_ITERATIONS))
        powers = np.square(np.abs(residual), dtype=np.float64).mean(axis=0)
        return float(np.average(powers, weights=self.density.weights))


def _filtered(image: np.ndarray, response: np.ndarray | float) -> np.ndarray:
    return scipy.fft.ifft2(scipy.fft.fft2(image) * response, overwrite_x=True)


class CgSense:
    def __init__(self, first: Frame, parameters: CgSenseParameters) -> None:
        self._iterations = parameters.iterations
        self._solvers: PlanCache[_Solver] = PlanCache()
        self._sparse_centre = not _has_prescan(first) and _widest_central_gap(first) > _WIDEST_GAP
        first, calibration = _calibration(first)
        self._shape, self._weighting = first.shape, Weighting(first)
        self._coils = len(calibration) if distinct_coils(calibration) > 1 else 1
        self._maps = sensitivity_maps(calibration, first.shape)[0]
        solver, samples = self._solver(first), acquired_samples(first)
        self._penalty = parameters.regularization * spectral_penalty(
            acquired_points(first), samples, solver.density.weights, solver.noise_power(samples), first.shape
        )

    def __call__(self, frame: Frame) -> Estimate:
        solver = self._solver(replace(frame, shape=self._shape))
        image = solver.band_limited(solver.solve(acquired_samples(frame), self._penalty, self._iterations))
        coils, warnings = self._coils, []
        if undersampled(solver.density) and coils * solver.density.filled < _FEWEST_EQUATIONS:
            warnings.append(f"the image is aliased: k-space is too sparse to unfold with {coils} distinct coil(s)")
        elif self._sparse_centre:
            warnings.append(_NO_MAPS)
        return Estimate(images=resize(image, frame.shape) * math.sqrt(math.prod(frame.shape)), warnings=tuple(warnings))

    def _solver(self, frame: Frame) -> _Solver:
        return self._solvers.get(pattern(frame), lambda: _Solver(frame, self._weighting(frame), self._maps))


def _has_prescan(frame: Frame) -> bool:
    return frame.reference is not None and min(frame.reference.shape[1:]) >= _FEWEST_PRESCAN_LINES


def _widest_central_gap(frame: Frame) -> float:
    """In steps of 1 / FOV, within the centre of k-space from which the coil maps are estimated."""
    steps = acquired_points(frame) * frame.shape[::-1] @ (1, 1j)
    probes = np.add.outer(*np.outer([1, 1j], np.linspace(-_CENTRE, _CENTRE, 41))).ravel()
    near = steps[np.abs(steps) < 2 * _CENTRE]
    farthest = 0.0
    for probe in probes[np.abs(probes) <= _CENTRE]:
        checkpoint()
        farthest = max(farthest, float(np.abs(near - probe).min(initial=_CENTRE)))
    return 2 * farthest


def _calibration(frame: Frame) -> tuple[Frame, np.ndarray]:
    """The frame with the FOV to solve on, and a fully sampled centre of k-space at that FOV."""
    if _has_prescan(frame):
        return frame, frame.calibration_data()
    centre = _own_centre(frame)
    power = magnitude_image(centre * hann_disc(centre.shape[1:]), centre.shape[1:]) ** 2
    if np.concatenate([power[0], power[:, 0]]).mean() < _BRIGHT_BORDER**2 * power.mean():
        return frame, centre
    # Signal from outside the FOV has no pixel to go to, and would come back as streaks.
    wider = replace(frame, shape=(round(_WIDER * frame.shape[0]), round(_WIDER * frame.shape[1])))
    return wider, _own_centre(wider)


def _own_centre(frame: Frame) -> np.ndarray:
    weights = Weighting(frame)(frame).weights
    return centre_of_kspace(acquired_points(frame), acquired_samples(frame), weights, frame.shape)


CG_SENSE = Algorithm(
    "cg-sense",
    "Unfolds an undersampled spiral or radial scan with the coils' sensitivities",
    CgSense,
    CgSenseParameters,
    cartesian=False,
    parallel=True,
    warm_up=warm_up,
)
