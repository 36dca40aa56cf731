"""The centre of non-Cartesian k-space, where samples lie much closer than an object of finite size needs.

That redundancy gives the samples that a dead time has cost, and shows whether samples lie where their trajectory says.
Both treat k-space as a Gaussian process: the spectrum of white noise within a box. Points are in cycles per FOV.
"""

from dataclasses import dataclass, replace
from itertools import product
from typing import Self

import numpy as np

from protocol.messages import Notice
from recon_server.assembly.assembled import Kspace
from recon_server.numerics.fourier import distances
from recon_server.runtime.threads import chunks

_NO_GAP = 0.3  # the density weights bridge a smaller radius
_WIDEST_GAP = 8.0  # a trajectory that stays further out is not meant to have a centre
_MARGIN = 3.0  # around the gap: the samples that it is filled from
_MOST_POINTS, _SHOTS_AT_ONCE = 500, 1024
_BOXES = (0.6, 0.7, 0.8, 0.9, 1.0, 1.2, 1.5, 2.0)  # in FOVs
_NOISE_LEVELS = np.logspace(-10, 0, 21)  # over the variance of a sample
_DOUBTFUL = 0.05  # the filled samples' expected error, over their RMS
_MISFIT_BOX, _MISFIT_NOISE = 1.5, 1e-3


def _covariance(points: np.ndarray, others: np.ndarray, box: float) -> np.ndarray:
    return np.prod([np.sinc(box * (own[:, None] - other)) for own, other in zip(points.T, others.T, strict=True)], 0)


def misfit(points: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """What no object of about the FOV's size explains of the (point, coil) samples, as a real vector."""
    system = _covariance(points, points, _MISFIT_BOX) + _MISFIT_NOISE * np.eye(len(points))
    return _MISFIT_NOISE * np.linalg.solve(system, np.hstack([samples.real, samples.imag])).ravel()


@dataclass(frozen=True)
class Gap:
    """Around k = 0, where shots start or end short of it. It is filled by continuing each shot to the centre."""

    radius: float
    added: int  # samples for each shot
    inwards: bool  # the shots end at the gap
    fov_pixels: np.ndarray  # (x, y) or (x, y, z)
    box: float = 1.0
    noise: float = 0.0
    doubtful: bool = False

    @classmethod
    def find(cls, kspace: Kspace, matrix: tuple[int, ...]) -> Self | None:
        """With the object's size and the noise level that are the most likely for these data."""
        if kspace.trajectory is None or kspace.trajectory.shape[1] < 2:
            return None
        fov_pixels, acquired = np.array(matrix[: kspace.trajectory.shape[-1]], np.float32), kspace.mask.any(axis=0)
        # A stack whose partitions have different shots has a gap in each, and too few samples to fill them.
        uneven_stack = kspace.has_kz and not np.any(np.ptp(kspace.trajectory[:, :2, 2], axis=1))
        radii = np.where(acquired, distances((kspace.trajectory * fov_pixels)[..., : 3 - uneven_stack]), np.inf)
        end = 0 if radii[:, 0].min() < radii[:, -1].min() else -1
        radius, inner = float(radii.min()), radii[:, end]
        if not (_NO_GAP < radius < _WIDEST_GAP and np.median(inner) < radius + 1 and inner.min() < 1.2 * radius):
            return None
        if uneven_stack:
            return cls(radius, 0, end < 0, fov_pixels, doubtful=radius > 2 * _NO_GAP)
        gap = cls(radius, int(np.ceil(2 * radius)), end < 0, fov_pixels)
        points, samples = gap._around(kspace)
        central = samples[len(samples) // 2]
        if not central.any():
            return None
        fits = [(*_most_likely_noise(points, central, box), box) for box in _BOXES]
        _, noise, variance, box = min(fits)
        cross = _covariance(points, 0 * points[:1], box)
        weights = np.linalg.solve(_covariance(points, points, box) + noise * np.eye(len(points)), cross)
        error = variance * (1 - float((cross * weights).sum()))
        doubtful = error > _DOUBTFUL**2 * np.mean(np.abs(weights.T @ central) ** 2)
        return replace(gap, box=box, noise=noise, doubtful=bool(doubtful))

    @property
    def notices(self) -> list[Notice]:
        gap = f"the shots stay {self.radius:.2g} / FOV away from k = 0"
        if self.doubtful:
            return [Notice(f"the image may be shaded or hollow: {gap}, which is too far to fill the gap")]
        return [Notice(f"{gap}, and that gap was filled from the samples around it", "info")] * bool(self.added)

    def filled(self, kspace: Kspace) -> Kspace:
        """Density weights that came with the shots do not cover the new samples, and are dropped."""
        if kspace.trajectory is None or not self.added:
            return kspace
        points, samples = self._around(kspace)
        end, order = (-1, -1) if self.inwards else (0, 1)
        path = kspace.trajectory[:, end, None] * (np.arange(self.added, dtype=np.float32) / self.added)[::order, None]
        near = distances(kspace.trajectory[:, end] * self.fov_pixels) < self.radius + 1
        mask = np.repeat((kspace.mask[..., end] & near)[..., None], self.added, axis=-1)
        system = _covariance(points, points, self.box) + self.noise * np.eye(len(points))
        sources, data = np.linalg.solve(system, samples), np.zeros((*kspace.data.shape[:-1], self.added), np.complex64)
        for shots, index in product(chunks(len(path), -(-len(path) // _SHOTS_AT_ONCE)), range(self.added)):
            found = _covariance(path[shots, index] * self.fov_pixels, points, self.box) @ sources
            data[:, :, shots, index] = found.swapaxes(1, 2) * mask[:, None, shots, index]
        return replace(
            kspace,
            data=np.concatenate([data, kspace.data][::order], axis=-1),
            mask=np.concatenate([mask, kspace.mask][::order], axis=-1),
            trajectory=np.concatenate([path, kspace.trajectory][::order], axis=1),
            density=None,
        )

    def _around(self, kspace: Kspace) -> tuple[np.ndarray, np.ndarray]:
        """The (point, axis) next to the gap, and their samples as (partition, point, coil)."""
        assert kspace.trajectory is not None
        points, used = kspace.trajectory * self.fov_pixels, kspace.mask[kspace.mask.any(axis=(1, 2))]
        radii = np.where(used.all(axis=0), distances(points), np.inf)
        shots, samples = np.nonzero(radii < self.radius + _MARGIN)
        # Too many are thinned at random, and the nearest are the likeliest to stay.
        keys = np.random.default_rng(0).random(len(shots)) * (radii[shots, samples] - self.radius + 0.5)
        kept = np.argsort(keys)[:_MOST_POINTS]
        shots, samples = shots[kept], samples[kept]
        return points[shots, samples].astype(float), kspace.data[..., shots, samples].swapaxes(1, 2).astype(complex)


def _most_likely_noise(points: np.ndarray, samples: np.ndarray, box: float) -> tuple[float, float, float]:
    """The negative log likelihood, the noise level that minimises it, and the variance of a sample."""
    powers, vectors = np.linalg.eigh(_covariance(points, points, box))
    expected = np.maximum(powers, 0) + _NOISE_LEVELS[:, None]
    variances = (np.mean(np.abs(vectors.T @ samples) ** 2, axis=1) / expected).mean(axis=1)
    costs = np.log(variances) + np.log(expected).mean(axis=1)
    best = costs.argmin()
    return float(costs[best]), float(_NOISE_LEVELS[best]), float(variances[best])
