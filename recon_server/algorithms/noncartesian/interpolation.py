"""The baseline of the spiral's first papers: linear interpolation onto the rectangular grid, then an FFT."""

import math
from functools import partial

import numpy as np
import scipy  # its subpackages load on first use

from protocol.errors import InputError
from protocol.support.options import Options
from recon_server.algorithms.interface import Algorithm, Estimate
from recon_server.algorithms.noncartesian.half_density import ConjugateSymmetryFill
from recon_server.calibration.maps import MapParameters
from recon_server.frame import Frame
from recon_server.numerics.fourier import positions
from recon_server.operators.density import acquired_points, pattern
from recon_server.runtime.cache import PlanCache
from recon_server.runtime.threads import checkpoint
from recon_server.runtime.workers import in_child_process

_MOST_POINTS = 80_000  # Qhull takes seconds for more, and holds the GIL for part of that
_MOST_PIXELS = 1 << 20


class Interpolation:
    def __init__(self, first: Frame, parameters: Options) -> None:
        if len(first.shape) == 3:
            raise InputError("spiral-interp takes slices and stacks; for a 3D trajectory use gridding", "algorithm")
        self._plans: PlanCache[scipy.sparse.csr_array] = PlanCache()

    def __call__(self, frame: Frame) -> Estimate:
        matrix = self._plans.get(pattern(frame), lambda: _plan(acquired_points(frame), frame.shape))
        return Estimate(kspace=(matrix @ frame.kspace[:, frame.mask].T).T.reshape(-1, *frame.shape))


def _plan(points: np.ndarray, shape: tuple[int, ...]) -> "scipy.sparse.csr_array":
    long = len(points) > _MOST_POINTS or math.prod(shape) > _MOST_PIXELS
    return in_child_process(_to_grid, points, shape) if long else _to_grid(points, shape)


def _to_grid(points: np.ndarray, shape: tuple[int, ...]) -> "scipy.sparse.csr_array":
    """(grid point, sample): barycentric weights on the Delaunay triangulation of the samples."""
    try:
        triangles = scipy.spatial.Delaunay(points)
    except scipy.spatial.QhullError:
        raise InputError("spiral-interp needs samples that span an area of k-space; these lie on one line") from None
    checkpoint()
    ky, kx = np.meshgrid(*map(positions, shape), indexing="ij")
    grid = np.stack([kx.ravel(), ky.ravel()], axis=-1)
    found = triangles.find_simplex(grid)
    inside = np.flatnonzero(found >= 0)
    affine = triangles.transform[found[inside]]
    shares = np.einsum("pij,pj->pi", affine[:, :2], grid[inside] - affine[:, 2])
    weights = np.column_stack([shares, 1 - shares.sum(axis=1)]).astype(np.float32)
    places = np.repeat(inside, 3), triangles.simplices[found[inside]].ravel()
    return scipy.sparse.csr_array((weights.ravel(), places), shape=(len(grid), len(points)))


SPIRAL_INTERP = Algorithm(
    "spiral-interp",
    "Linear interpolation onto the rectangular grid; a baseline",
    partial(ConjugateSymmetryFill, Interpolation),
    MapParameters,
    cartesian=False,
)
