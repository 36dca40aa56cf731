"""The corners of a non-Cartesian image.

A trajectory that is dense enough for the FOV leaves a disc free of aliasing, and not the whole square. A spiral
puts its first aliasing ring into the corners, as arcs that are as bright as tissue.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import scipy
from pydantic import Field

from recon_server.algorithms.interface import Apply, Estimate
from recon_server.calibration.maps import MapParameters
from recon_server.frame import Frame
from recon_server.numerics.coils import root_sum_of_squares
from recon_server.numerics.fourier import radii
from recon_server.operators.density import Weighting
from recon_server.operators.encoding import NonUniformFourier

_VISIBLE = 0.1  # of the object's level
_UNEXPLAINED = 0.5  # a pixel is anatomy if more than this fraction remains after subtracting the predicted aliasing
_EDGE = 0.02  # of the FOV: how far from the disc, or from an object, the corners fade out
_COILS = 4


class CornerParameters(MapParameters):
    corners: Literal["clear", "keep"] | None = Field(
        None,
        description="Aliasing in the image's corners; by default cleared, but a bare array gets the plain transform",
    )


class ClearCorners:
    """Wraps an algorithm, and masks those parts of its images' corners that are aliases of the inscribed circle."""

    def __init__(self, calibrate: Callable[[Frame, Any], Apply], first: Frame, parameters: CornerParameters) -> None:
        clear = parameters.corners == "clear" if parameters.corners else first.header is not None
        clear &= len(first.shape) == 2
        self._apply, self._window = calibrate(first, parameters), _window(first) if clear else None

    def __call__(self, frame: Frame) -> Estimate:
        estimate = self._apply(frame)
        if self._window is None or estimate.images is None:
            return estimate
        return replace(estimate, images=estimate.images * self._window)


def _window(frame: Frame) -> np.ndarray | None:
    """(y, x): 1 where the image is kept. None if the corners hold no aliasing to speak of."""
    density = Weighting(frame)(frame)
    if density.undersampled or frame.trajectory is None:  # the disc is aliased too, so it predicts nothing
        return None
    fourier, disc = NonUniformFourier(frame.trajectory, density.weights, frame.shape), radii(frame.shape) <= 0.5
    samples = frame.kspace[:: math.ceil(len(frame.kspace) / _COILS)] / (np.abs(frame.kspace).max() or 1)
    images = fourier.adjoint(np.sqrt(density.weights) * samples)
    aliasing = fourier.adjoint(fourier.forward(images * disc))
    seen, predicted, left = (
        scipy.ndimage.uniform_filter(root_sum_of_squares(values), 3) for values in (images, aliasing, images - aliasing)
    )
    visible = _VISIBLE * np.percentile(seen[disc], 90)
    beyond = radii(frame.shape) > 0.5 + _EDGE
    if not (predicted[beyond] > visible).any():
        return None
    kept = disc | (left > np.maximum(visible, _UNEXPLAINED * seen))
    distance = scipy.ndimage.distance_transform_edt(~kept, sampling=1 / np.array(frame.shape))
    return np.clip(1.5 - distance / _EDGE, 0, 1).astype(np.float32)
