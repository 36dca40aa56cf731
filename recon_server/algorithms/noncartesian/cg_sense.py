"""SENSE for any trajectory, by conjugate gradients (Pruessmann et al., MRM 46:638, 2001).

It minimises |A x − y|² + Σ λ(|k|) |x̂(k)|², where λ follows the ratio of noise to signal at that distance from k = 0.
"""

from dataclasses import replace

import numpy as np
from pydantic import Field

from recon_server.algorithms.interface import Algorithm, Estimate
from recon_server.calibration.maps import MapParameters, sensitivities
from recon_server.frame import Frame
from recon_server.numerics.fourier import distances, filtered, radii
from recon_server.operators.density import Weighting, acquired_points, pattern
from recon_server.operators.encoding import encoding
from recon_server.operators.linear import Operator
from recon_server.operators.nufft import warm_up
from recon_server.runtime.cache import PlanCache
from recon_server.solvers.conjugate_gradients import conjugate_gradients

_TOLERANCE, _TOLERANCE_IN_A_FIELD = 3e-4, 2e-3  # the model of off-resonance is itself less exact
_RINGS = 24
_FAINTEST_SIGNAL = 0.1  # of the noise's power: less cannot be told from none


class CgSenseParameters(MapParameters):
    iterations: int = Field(30, ge=1, le=1000, description="Iteration limit of conjugate gradients")
    regularization: float = Field(
        0.6, ge=0, le=1e3, description="Tikhonov weight, in units of the measured ratio of noise to signal"
    )


class CgSense:
    def __init__(self, first: Frame, parameters: CgSenseParameters) -> None:
        self._iterations, self._coils = parameters.iterations, sensitivities(first, parameters.maps)
        first = replace(first, shape=self._coils.grid)
        self._weighting = Weighting(first)
        self._models: PlanCache[Operator] = PlanCache()
        ratios = _noise_to_signal(first, self._weighting(first).weights, self._coils.noise_variance)
        self._penalty = parameters.regularization * ratios

    def __call__(self, frame: Frame) -> Estimate:
        weights = self._weighting(replace(frame, shape=self._coils.grid)).weights
        model = self._models.get(pattern(frame), lambda: encoding(frame, self._coils.maps()[0], weights))
        image = conjugate_gradients(
            lambda guess: model.normal(guess) + filtered(guess, self._penalty),
            model.adjoint(np.sqrt(weights) * frame.kspace),
            iterations=self._iterations,
            tolerance=_TOLERANCE if frame.field_hz is None else _TOLERANCE_IN_A_FIELD,
        )
        return Estimate(images=self._coils.shown(image, frame), warnings=self._coils.warnings)


def _noise_to_signal(frame: Frame, weights: np.ndarray, noise_variance: float) -> np.ndarray:
    """On the grid, with k = 0 at index 0, for normal equations that are weighted by the density."""
    radius, weights = distances(acquired_points(frame)), weights[frame.mask]
    ring = np.minimum((np.sqrt(radius / radius.max()) * _RINGS).astype(int), _RINGS - 1)
    areas = np.bincount(ring, weights)

    def mean(values: np.ndarray) -> np.ndarray:
        return np.bincount(ring, values * weights)[areas > 0] / areas[areas > 0]

    all_noise = len(frame.kspace) * noise_variance
    power = mean(np.square(np.abs(frame.kspace), dtype=np.float64).sum(axis=0)[frame.mask])
    ratio = mean(weights) * noise_variance / np.maximum(power - all_noise, _FAINTEST_SIGNAL * all_noise)
    return np.fft.ifftshift(np.interp(radii(frame.shape), mean(radius), ratio)).astype(np.float32)


CG_SENSE = Algorithm(
    "cg-sense",
    "Unfolds an undersampled spiral or radial scan with the coils' sensitivities",
    CgSense,
    CgSenseParameters,
    cartesian=False,
    parallel=True,
    warm_up=warm_up,
)
