"""The signal: s(t) = ∫ coil(r) m(r, t) exp(−2πi k(t)·r) dr, summed on a grid twice as fine as the image."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from protocol import limits
from protocol.header import Space
from scanner_sim.progress import THREADS, checkpoint, in_parallel
from scanner_sim.signal.coils import Coils, UniformCoils
from scanner_sim.signal.motion import GridInSubject
from scanner_sim.signal.pathways import Pathways
from scanner_sim.signal.phantoms.interface import Compartments, Living, Phantom
from scanner_sim.signal.phantoms.square import Square
from scanner_sim.signal.physics import Physics, phasor
from scanner_sim.signal.physiology import AT_REST, Pose
from scanner_sim.signal.sampling import Grid, Plane, Sampling
from scanner_sim.signal.segmentation import Segmentation, terms_at
from scanner_sim.signal.sites import Shares, Sites
from scanner_sim.signal.tissues import Tissue
from scanner_sim.signal.transforms import FreeTransform, LineTransform

_FINENESS = 2
_PLANS_KEPT = 4
_SIZE_STEP = 16
_CYCLES_PER_GROUP = 1.5


class _RowGroup(NamedTuple):
    """Rows of `Pathways` that are close in dephasing time, and so share one time segmentation."""

    rows: np.ndarray
    transform: LineTransform | FreeTransform
    segmentation: Segmentation


class Section(NamedTuple):
    """The object, the coils and the fields on one plane."""

    coils: np.ndarray  # (coil, y, x), scaled so that plain sums over the grid give samples
    tissues: list[int]  # the indices of those that the plane meets
    amounts: np.ndarray  # (tissue, y, x)
    sites: Shares | None
    field_hz: np.ndarray | None

    def images(self, segmentation: Segmentation, layer: np.ndarray | None = None) -> np.ndarray:
        layer = np.ones(1, np.float32) if layer is None else layer
        return segmentation.images(layer, self.tissues, self.amounts, self.sites, self.field_hz)


class SignalModel:
    """Samples are scaled so that an orthonormal transform on the image's matrix gives the object's values."""

    def __init__(self, phantom: Phantom, coils: Coils, image: Space, physics: Physics) -> None:
        self.phantom, self.coils, self.image, self.physics = phantom, coils, image, physics
        self._living = phantom if isinstance(phantom, Living) else None
        self._pixel_m = image.fov_m[0] / image.matrix[0], image.fov_m[1] / image.matrix[1]
        self._scale_per_m2 = 1 / (math.prod(self._pixel_m) * math.sqrt(image.matrix[0] * image.matrix[1]))
        self._plan = lru_cache(_PLANS_KEPT)(self._make_plan)
        self._sensitivities = lru_cache(1)(self._scaled_sensitivities)
        self.grid = lru_cache(1)(self._make_grid)
        # A pose lasts into the next frame, and a still object for all frames.
        self._drawn = lru_cache(1)(self._draw)

    def samples(
        self, plane: Plane, sampling: Sampling, pathways: Pathways | None = None, pose: Pose = AT_REST
    ) -> np.ndarray:
        """(readout, coil, sample) of a slice, without noise. A moving phantom is frozen in `pose`."""
        pathways = pathways or Pathways.steady(sampling, self.phantom.tissues, self.physics, Sites.of(self.physics))
        uniform = isinstance(self.coils, UniformCoils) and not self.physics.peak_field_hz and len(pathways.sites) == 1
        if isinstance(self.phantom, Square) and uniform and not (pose.body or pose.slices):
            rows = self._analytic(self.phantom, sampling, pathways)
        else:
            rows = self._summed(plane, sampling, pathways, pose)
        return _sum_pathways(rows, sampling, pathways)

    def _make_grid(self, plane: Plane, pose: Pose = AT_REST) -> Grid:
        """The simulation grid. It spans the whole object, so that signal from outside the FOV aliases."""
        steps = self._pixel_m[0] / _FINENESS, self._pixel_m[1] / _FINENESS
        x, y = (2 * math.ceil(far / step) + 4 for far, step in zip(self._reach_m(plane, pose), steps, strict=True))
        if pose.body or pose.slices:  # so that nearby poses share a plan
            x, y = (_SIZE_STEP * math.ceil(size / _SIZE_STEP) for size in (x, y))
        limits.require_at_most(
            "the object's grid in bytes (a larger FOV or a smaller matrix shrinks it)",
            8 * x * y * self.coils.count,
            limits.SCAN_MEMORY_BYTES // 2,
        )
        return Grid(plane, (x, y), steps, self.image.fov_m[2] / self.image.matrix[2])

    def _reach_m(self, plane: Plane, pose: Pose) -> Sequence[float]:
        in_subject = pose.body.undone(plane)
        if not (self.phantom.flat and (pose.body or pose.slices)):
            return self.phantom.reach_m(in_subject)
        planned, axes = pose.slices.undone(plane), np.array([in_subject.read, in_subject.phase])
        # The inverse of the projection from this plane onto the planned one. Across that, the phantom has no end.
        inverse = np.linalg.pinv([planned.read, planned.phase] @ axes.T, rcond=0.3)
        offset_m = [planned.read, planned.phase] @ np.subtract(planned.centre_m, in_subject.centre_m)
        return (np.abs(inverse) @ self.phantom.reach_m(planned) + np.abs(inverse @ offset_m)).tolist()

    def section(self, grid: Grid, pathways: Pathways, pose: Pose) -> Section | None:
        """None if the plane misses the object."""
        checkpoint()
        present, amounts = self._drawn(grid, pose)
        if not present:
            return None
        tissues = list(map(pathways.tissues.index, present))
        sites = pathways.sites.shares(grid, self.physics) if len(pathways.sites) > 1 else None
        field_hz = self.field_hz(grid, pose) if self.physics.peak_field_hz else None
        return Section(self._sensitivities(grid), tissues, amounts, sites, field_hz)

    def compartments(self, grid: Grid, pose: Pose) -> Compartments:
        phantom = self._living.at(pose) if self._living else self.phantom
        return phantom.compartments(_in_subject(grid, pose, self.phantom.flat))

    def field_hz(self, grid: Grid, pose: Pose) -> np.ndarray:
        return self.physics.field_hz(grid, _in_subject(grid, pose, flat=True))

    def _draw(self, grid: Grid, pose: Pose) -> tuple[tuple[Tissue, ...], np.ndarray]:
        """The tissues that the plane meets, and their (tissue, y, x) amounts."""
        compartments = self.compartments(grid, pose)
        return tuple(compartments), np.array(list(compartments.values()))

    def _scaled_sensitivities(self, grid: Grid) -> np.ndarray:
        return self.coils.sensitivities(grid, self._scale_per_m2 * math.prod(grid.step_m))

    def _analytic(self, square: Square, sampling: Sampling, pathways: Pathways) -> np.ndarray:
        spectrum = (
            square.spectrum_m2(self._paths(sampling, pathways)) * self._scale_per_m2 / math.sqrt(self.coils.count)
        )
        spectrum = spectrum * terms_at(pathways, self.physics, sampling.delays_s).sum(axis=(1, 3, 4, 5))
        return np.repeat(spectrum.astype(np.complex64)[:, None], self.coils.count, axis=1)

    def _summed(self, plane: Plane, sampling: Sampling, pathways: Pathways, pose: Pose) -> np.ndarray:
        grid = self.grid(plane, pose._replace(beat=0, breath=0))
        section = self.section(grid, pathways, pose)
        rows = np.zeros((len(pathways.readouts), self.coils.count, sampling.k_per_m.shape[1]), np.complex64)
        if section is None or not len(rows):
            return rows

        def compute(group: _RowGroup, images: np.ndarray | None, coils: slice) -> None:
            members, transform, segmentation = group
            images = section.images(segmentation) if images is None else images
            for some, found in transform(section.coils[coils], images):
                found *= segmentation.sample_weights(some)[:, :, None]
                rows[members[some], coils] = found[:, 0] if found.shape[1] == 1 else found.sum(axis=1)

        # A plan does not depend on where the slice lies, so slices share it.
        groups = self._plan(replace(grid, plane=Plane()), sampling, pathways)
        tasks: list[tuple[_RowGroup, np.ndarray | None, slice]] = [(group, None, slice(None)) for group in groups]
        if len(groups) == 1 and self.coils.count >= THREADS:
            images = section.images(groups[0].segmentation)
            tasks = [(groups[0], images, slice(first, None, THREADS)) for first in range(THREADS)]
        list(in_parallel(compute, *zip(*tasks, strict=True)))
        if pathways.offsets_per_m.any():
            rows *= within_band(grid, self._paths(sampling, pathways))[:, None]
        return rows

    def _paths(self, sampling: Sampling, pathways: Pathways) -> np.ndarray:
        return self.physics.played_k_per_m(sampling)[pathways.readouts] + pathways.offsets_per_m[:, None, :2]

    def _make_plan(self, grid: Grid, sampling: Sampling, pathways: Pathways) -> list[_RowGroup]:
        physics, k_per_m = self.physics, self._paths(sampling, pathways)
        lines = LineTransform.plan(grid, k_per_m)
        # A long train of echoes needs many segments, but a few adjacent echoes need only a few.
        middle_s = pathways.dephasing_s[:, 0] * (pathways.dephasing_s.shape[1] == 1)
        group = np.floor((middle_s - middle_s.min()) * 2 * physics.peak_field_hz / _CYCLES_PER_GROUP)
        plan = []
        for members in (np.flatnonzero(group == index) for index in np.unique(group)):
            segmentation = Segmentation.fit(physics, pathways[members], sampling.delays_s)
            if lines:
                mixing, segmentation = segmentation.mixed()
                plan.append(_RowGroup(members, lines.part(members, mixing), segmentation))
            else:
                precise = len(segmentation.table) == 1
                plan.append(_RowGroup(members, FreeTransform(grid, k_per_m[members], precise), segmentation))
        return plan


def _in_subject(grid: Grid, pose: Pose, flat: bool) -> Grid:
    if not (pose.body or (flat and pose.slices)):
        return grid
    moved = replace(grid, plane=pose.body.undone(grid.plane))
    planned = pose.slices.undone(grid.plane)
    return GridInSubject(moved.plane, grid.size, grid.step_m, grid.thickness_m, planned) if flat else moved


def within_band(grid: Grid, k_per_m: np.ndarray) -> np.ndarray:
    """Which k lie within the grid's Nyquist limit. Beyond it, the discrete sum would give false echoes."""
    return np.all(np.abs(k_per_m) * grid.step_m < 0.5, axis=-1)


def _sum_pathways(rows: np.ndarray, sampling: Sampling, pathways: Pathways) -> np.ndarray:
    """(readout, coil, sample): the sum of each readout's pathways, times the receiver's phase."""
    samples = rows
    if not np.array_equal(pathways.readouts, np.arange(len(sampling.k_per_m))):
        samples = np.zeros((len(sampling.k_per_m), *rows.shape[1:]), np.complex64)
        for row, readout in zip(rows, pathways.readouts, strict=True):
            samples[readout] += row
    if sampling.phase_rad is not None:
        samples *= phasor(sampling.phase_rad / (-2 * np.pi))[:, None]
    return samples
