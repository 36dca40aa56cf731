"""SENSE for any trajectory, by conjugate gradients (Pruessmann et al., MRM 46:638, 2001)."""

import math
from dataclasses import dataclass

import numpy as np
from pydantic import Field

from protocol.options import Options
from recon_server.algorithms.interface import Algorithm, Estimate, Frame
from recon_server.algorithms.noncartesian.samples import Weighting, acquired_points, acquired_samples, pattern
from recon_server.numerics.cache import PlanCache
from recon_server.numerics.espirit import sensitivity_maps
from recon_server.numerics.joint_estimation import centre_of_kspace
from recon_server.numerics.nufft import Nufft, warm_up
from recon_server.numerics.solvers import conjugate_gradients
from recon_server.numerics.toeplitz import PointSpread

_FEWEST_PRESCAN_LINES = 8
_TOLERANCE = 1e-4


class CgSenseParameters(Options):
    iterations: int = Field(20, ge=1, le=1000, description="The most steps of conjugate gradients")
    regularization: float = Field(0.003, ge=0, le=1e3, description="Tikhonov weight, where fully sampled data weigh 1")


@dataclass(frozen=True, eq=False)
class _Plan:
    nufft: Nufft
    weights: np.ndarray
    spread: PointSpread


class CgSense:
    def __init__(self, first: Frame, parameters: CgSenseParameters) -> None:
        self._parameters, self._weighting = parameters, Weighting(first)
        self._plans: PlanCache[_Plan] = PlanCache()
        if first.reference is not None and min(first.reference.shape[1:]) >= _FEWEST_PRESCAN_LINES:
            calibration = first.reference
        else:
            weights = self._weighting(first).weights
            calibration = centre_of_kspace(acquired_points(first), acquired_samples(first), weights, first.shape)
        self._maps = sensitivity_maps(calibration, first.shape)[0]

    def __call__(self, frame: Frame) -> Estimate:
        plan, maps = self._plans.get(pattern(frame), lambda: self._plan(frame)), self._maps
        gridded = np.einsum("cyx,cyx->yx", maps.conj(), plan.nufft.adjoint(acquired_samples(frame) * plan.weights))
        image = conjugate_gradients(
            lambda guess: plan.spread.through_coils(maps, guess) + self._parameters.regularization * guess,
            gridded * math.sqrt(math.prod(frame.shape)),
            iterations=self._parameters.iterations,
            tolerance=_TOLERANCE,
        )
        return Estimate(images=image)

    def _plan(self, frame: Frame) -> _Plan:
        points, weights = acquired_points(frame), self._weighting(frame).weights
        return _Plan(Nufft(points, frame.shape), weights, PointSpread(points, weights, frame.shape))


CG_SENSE = Algorithm(
    "cg-sense",
    "Unfolds an undersampled spiral or radial scan with the coils' sensitivities",
    CgSense,
    CgSenseParameters,
    cartesian=False,
    parallel=True,
    warm_up=warm_up,
)
