"""The signal of a volume: each plane's transform in-plane, then a sum across the planes for each readout's kz.

Where kz changes during a readout, the volume is transformed at once.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from protocol import limits
from scanner_sim.progress import THREADS, checkpoint, in_parallel, report, steps
from scanner_sim.signal.model import SignalModel, within_band
from scanner_sim.signal.pathways import Pathways
from scanner_sim.signal.physics import phasor
from scanner_sim.signal.physiology import Pose
from scanner_sim.signal.sampling import Plane, Sampling
from scanner_sim.signal.segmentation import Segmentation
from scanner_sim.signal.spins import VOLUME_REACH
from scanner_sim.signal.timeline import Slab
from scanner_sim.signal.transforms import FreeTransform, LineTransform

_BYTES_AT_ONCE = 192 * limits.MIB
_ACTIVITY = "simulating the volume"


def plane_indices(model: SignalModel, slab: Slab, ideal: bool) -> np.ndarray:
    """The planes that give signal, in partitions from the slab's centre. Those beyond the FOV alias."""
    step_m, plane = model.image.fov_m[2] / model.image.matrix[2], slab.plane
    if ideal or (model.phantom.flat and not slab.selected):
        count = round(slab.thickness_m / step_m)
        return np.arange(count) - count // 2
    sideways = Plane(plane.centre_m, tuple(plane.normal), plane.phase)
    reach_m = VOLUME_REACH * slab.thickness_m if slab.selected else model.phantom.reach_m(sideways)[0]
    return np.arange(-int(reach_m / step_m), int(reach_m / step_m) + 1)


def layer_weights(pathways: Pathways, offset_m: float) -> np.ndarray:
    return np.array([np.interp(offset_m, pathways.layers_m, row) for row in np.eye(len(pathways.layers_m))], np.float32)


def volume_samples(
    model: SignalModel, slab: Slab, sampling: Sampling, pathways: Pathways, indices: np.ndarray, pose: Pose
) -> np.ndarray:
    """(readout, coil, sample), from the planes with the given `indices`."""
    (readouts, length, _), coils = sampling.k_per_m.shape, model.coils.count
    limits.require_at_most("a volume's size in bytes", 8 * readouts * coils * length, limits.SCAN_MEMORY_BYTES // 2)
    samples = np.zeros((readouts, coils, length), np.complex64)
    if not len(pathways.readouts):
        return samples
    add = _add_planes if sampling.kz_sweep_per_m is None else _add_volume
    add(samples, model, slab, sampling, pathways, indices * model.image.fov_m[2] / model.image.matrix[2], pose)
    if sampling.phase_rad is not None:
        samples *= phasor(sampling.phase_rad / (-2 * np.pi))[:, None]
    return samples


def _add_planes(
    samples: np.ndarray,
    model: SignalModel,
    slab: Slab,
    sampling: Sampling,
    pathways: Pathways,
    offsets_m: np.ndarray,
    pose: Pose,
) -> None:
    assert sampling.kz_per_m is not None
    _, coils, length = samples.shape
    mixing, segmentation = Segmentation.fit(model.physics, pathways, sampling.delays_s).mixed()
    in_plane = _InPlane(model, slab, sampling, pathways, segmentation, pose)
    kz_per_m = sampling.kz_per_m[pathways.readouts] + pathways.offsets_per_m[:, 2]
    parts = math.ceil(len(offsets_m) * 8 * math.prod(in_plane.shape) / _BYTES_AT_ONCE)
    for part in np.array_split(np.arange(len(offsets_m)), min(len(offsets_m), parts)):
        part_m = offsets_m[part]
        signal = np.zeros((in_plane.shape[0], len(part), *in_plane.shape[1:]), np.complex64)
        list(steps(in_parallel(in_plane.fill, part_m, signal.swapaxes(0, 1)), _ACTIVITY, len(offsets_m), part[0] + 1))
        for rows, planes in zip(in_plane.rows_by_path, signal, strict=True):
            checkpoint()
            factors = mixing[rows, :, None] * phasor(np.outer(kz_per_m[rows], part_m))[:, None, :, None]
            terms = factors.reshape(-1, planes.shape[0] * planes.shape[1]) @ planes.reshape(-1, coils * length)
            found = (terms.reshape(len(rows), -1, coils, length) * segmentation.sample_weights(rows)[:, :, None]).sum(1)
            for readout, row in zip(pathways.readouts[rows], found, strict=True):
                samples[readout] += row


def _add_volume(
    samples: np.ndarray,
    model: SignalModel,
    slab: Slab,
    sampling: Sampling,
    pathways: Pathways,
    offsets_m: np.ndarray,
    pose: Pose,
) -> None:
    import finufft

    assert sampling.kz_per_m is not None and sampling.kz_sweep_per_m is not None
    grid, segmentation = model.grid(slab.plane), Segmentation.fit(model.physics, pathways, sampling.delays_s)
    path = np.dstack([sampling.k_per_m, sampling.kz_per_m[:, None] + sampling.kz_sweep_per_m])
    k_per_m = model.physics.played_k_per_m(replace(sampling, k_per_m=path))[pathways.readouts]
    k_per_m += pathways.offsets_per_m[:, None]
    step_m = model.image.fov_m[2] / model.image.matrix[2]
    cycles = (k_per_m * (*grid.step_m, step_m)).reshape(-1, 3).T[::-1]
    angles = np.ascontiguousarray(2 * np.pi * (cycles - np.rint(cycles)), np.float32)
    weights = segmentation.sample_weights(np.arange(len(k_per_m))) / np.float32(math.sqrt(model.image.matrix[2]))
    weights = weights * within_band(grid, k_per_m[..., :2])[:, None]
    plane_bytes = 8 * math.prod(grid.shape) * (model.coils.count + len(segmentation.table))
    parts = min(len(offsets_m), math.ceil(len(offsets_m) * plane_bytes / _BYTES_AT_ONCE))
    for part, part_m in enumerate(np.array_split(offsets_m, parts)):
        coils = np.zeros((model.coils.count, len(part_m), *grid.shape), np.complex64)
        images = np.zeros((len(segmentation.table), *coils.shape[1:]), np.complex64)
        for z, offset_m in enumerate(part_m):
            report(_ACTIVITY, (part + z / len(part_m) / 2) / parts)
            if section := model.section(grid.shifted(offset_m), pathways, pose):
                coils[:, z], images[:, z] = (
                    section.coils,
                    section.images(segmentation, layer_weights(pathways, offset_m)),
                )
        factors = weights * phasor(k_per_m[..., 2] * part_m[len(part_m) // 2])[:, None]

        def add(first: int, part: int, coils: np.ndarray, images: np.ndarray, factors: np.ndarray) -> None:
            plan = finufft.Plan(2, coils.shape[1:], isign=-1, eps=3e-4, dtype="complex64", nthreads=1, upsampfac=1.25)
            plan.setpts(*angles)
            for coil in range(first, len(coils), THREADS):
                report(_ACTIVITY, (part + 0.5 + coil / len(coils) / 2) / parts)
                terms = (plan.execute(coils[coil] * image).reshape(k_per_m.shape[:2]) for image in images)
                np.add.at(samples[:, coil], pathways.readouts, sum(map(np.multiply, terms, factors.swapaxes(0, 1))))

        list(in_parallel(partial(add, part=part, coils=coils, images=images, factors=factors), range(THREADS)))


class _InPlane:
    """Transforms planes along x and y. Partitions repeat the same (kx, ky) paths, so each path is computed once.

    Attributes:
        rows_by_path: for each distinct path, the rows of the pathways that take it.
        shape: of one plane's signal, as (path, segment, coil, sample).
    """

    def __init__(
        self,
        model: SignalModel,
        slab: Slab,
        sampling: Sampling,
        pathways: Pathways,
        segmentation: Segmentation,
        pose: Pose,
    ) -> None:
        self._model, self._pathways, self._segmentation, self._pose = model, pathways, segmentation, pose
        self._grid = grid = model.grid(slab.plane, pose)
        length, offsets_per_m = sampling.k_per_m.shape[1], pathways.offsets_per_m[:, None, :2]
        ends = sampling.k_per_m[:, [0, length // 2, -1]][pathways.readouts] + offsets_per_m
        _, firsts, paths, counts = np.unique(ends.reshape(len(ends), -1).round(1) + 0.0, True, True, True, axis=0)
        k_per_m = model.physics.played_k_per_m(sampling[pathways.readouts[firsts]]) + offsets_per_m[firsts]
        self._transform = LineTransform.plan(grid, k_per_m) or FreeTransform(grid, k_per_m, precise=False)
        self._scales = within_band(grid, k_per_m)[:, None, None] / np.float32(math.sqrt(model.image.matrix[2]))
        self.rows_by_path = np.split(np.argsort(paths.ravel(), kind="stable"), np.cumsum(counts)[:-1])
        self.shape = len(firsts), len(segmentation.table), model.coils.count, length

    def fill(self, offset_m: float, signal: np.ndarray) -> None:
        """With that of the plane at this distance from the slab's centre."""
        grid = self._grid.shifted(offset_m)
        if section := self._model.section(grid, self._pathways, self._pose):
            images = section.images(self._segmentation, layer_weights(self._pathways, offset_m))
            for some, found in self._transform(section.coils, images):
                signal[some] = found * self._scales[some]
