"""Gridding: density weights, then the adjoint non-uniform Fourier transform."""

from functools import partial

import numpy as np

from protocol.support.options import Options
from recon_server.algorithms.interface import Algorithm, Estimate
from recon_server.algorithms.noncartesian.corners import ClearCorners, CornerParameters
from recon_server.algorithms.noncartesian.half_density import ConjugateSymmetryFill
from recon_server.frame import Frame
from recon_server.operators.density import Density, Weighting, pattern
from recon_server.operators.encoding import fourier_transform
from recon_server.operators.linear import Operator
from recon_server.operators.nufft import warm_up
from recon_server.runtime.cache import PlanCache
from recon_server.runtime.threads import chunks

_BYTES_AT_ONCE = 1 << 26  # of the samples, which are copied twice on their way
_ALIASED = "the image is aliased: k-space is undersampled, which sparse or cg-sense can undo with several coils"


class Gridding:
    def __init__(self, first: Frame, parameters: Options) -> None:
        self._weighting = Weighting(first)
        self._plans: PlanCache[tuple[Operator, Density]] = PlanCache()

    def __call__(self, frame: Frame) -> Estimate:
        key = pattern(frame) if frame.density is None else np.append(pattern(frame), frame.density)
        fourier, density = self._plans.get(key, lambda: self._plan(frame))
        roots, pieces = np.sqrt(density.weights), chunks(len(frame.kspace), frame.kspace.nbytes // _BYTES_AT_ONCE)
        images = [fourier.adjoint(roots * frame.kspace[coils]) for coils in pieces]
        return Estimate(
            images=np.concatenate(images) if images[1:] else images[0], warnings=(_ALIASED,) * density.undersampled
        )

    def _plan(self, frame: Frame) -> tuple[Operator, Density]:
        density = self._weighting(frame)
        return fourier_transform(frame, density.weights, frame.shape), density


GRIDDING = Algorithm(
    "gridding",
    "Density weights and a non-uniform FFT, for any trajectory",
    partial(ConjugateSymmetryFill, partial(ClearCorners, Gridding)),
    CornerParameters,
    cartesian=False,
    warm_up=warm_up,
)
