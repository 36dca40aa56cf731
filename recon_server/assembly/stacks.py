"""A stack of stars or of spirals: the same shots in each partition, so that an FFT along kz cuts it into slices."""

import numpy as np
import scipy

from recon_server.assembly.assembled import Kspace
from recon_server.numerics.sampling import partition_steps

_SAME_SHOT = 1e-4  # cycles per pixel
_LANDMARKS = 4  # samples by which a shot is recognised
_LEAST_FILLED = 0.8


def stacked(volume: Kspace, depth: int, like_before: bool = False) -> Kspace | None:
    """Shots with a kz as (kz, coil, shot, sample), for an image of `depth` slices. None if they make no stack.

    As in a Cartesian volume, a lost readout stays zero. But a shot is left out if it lacks its centre or most of its
    partitions. `like_before` takes what it can, for a series that began as a stack.
    """
    assert volume.trajectory is not None
    if (steps := partition_steps(volume.trajectory, volume.mask[0], depth)) is None:
        return None
    partitions, (sources,) = steps + depth // 2, np.nonzero(volume.mask[0].any(axis=1) & (steps < depth - depth // 2))
    counts = np.bincount(partitions[sources], minlength=depth)
    (present,) = np.nonzero(counts)
    if not len(present) or (np.ptp(present) >= len(present) and not like_before):  # kz must be unfolded
        return None
    models = sources[partitions[sources] == present[np.abs(present - depth // 2).argmin()]]
    shots = _matches(volume, sources, models)
    sources, shots = sources[shots >= 0], shots[shots >= 0]
    table = np.full((depth, len(models)), -1)
    table[partitions[sources], shots] = sources
    kept = 2 * np.count_nonzero(table >= 0, axis=0) > len(present)
    table, models = table[:, kept], models[kept]
    found = table >= 0
    if not found.any() or (found.sum() < _LEAST_FILLED * max(counts.sum(), table[present].size) and not like_before):
        return None
    mask = volume.mask[0, table] & found[..., None]
    data = np.zeros((depth, volume.data.shape[1], *mask.shape[1:]), np.complex64)
    for partition, rows in zip(data, table, strict=True):
        partition[:, rows >= 0] = volume.data[0][:, rows[rows >= 0]]
    return Kspace(
        data,
        mask,
        np.ascontiguousarray(volume.trajectory[models, :, :2]),
        None if volume.density is None else volume.density[models],
        None if volume.readouts is None else np.where(found, volume.readouts[0, table], -1),
        volume.noise_variance,
    )


def _matches(volume: Kspace, shots: np.ndarray, models: np.ndarray) -> np.ndarray:
    """For each of the `shots`, which of the `models` it follows in the plane, or −1."""
    assert volume.trajectory is not None
    lengths = volume.mask[0].sum(axis=1)
    places = (np.linspace(0, 1, _LANDMARKS) * (lengths[:, None] - 1)).astype(int) + volume.mask[0].argmax(1)[:, None]
    landmarks = np.take_along_axis(volume.trajectory[..., :2], places[..., None], 1).reshape(len(places), -1)
    distance, nearest = scipy.spatial.KDTree(landmarks[models]).query(landmarks[shots], p=np.inf)
    return np.where(distance <= _SAME_SHOT, nearest, -1)


def unstacked(kspace: Kspace, depth: int) -> Kspace:
    """A stack as shots with a kz, for an image of `depth` slices. Any other k-space passes as it is."""
    if kspace.trajectory is None or len(kspace.data) == 1:
        return kspace
    partitions, shots = np.nonzero(kspace.mask.any(axis=2))
    return Kspace(
        np.ascontiguousarray(kspace.data[partitions, :, shots].swapaxes(0, 1))[None],
        kspace.mask[None, partitions, shots],
        with_kz(kspace.trajectory[shots], (partitions - len(kspace.data) // 2) / depth),
        None if kspace.density is None else kspace.density[shots],
        None if kspace.readouts is None else kspace.readouts[None, partitions, shots],
        kspace.noise_variance,
    )


def with_kz(in_plane: np.ndarray, kz: np.ndarray) -> np.ndarray:
    """(shot, sample, 3), from (shot, sample, 2) and each shot's kz."""
    return np.dstack([in_plane, np.broadcast_to(kz.astype(np.float32)[:, None], in_plane.shape[:2])])
