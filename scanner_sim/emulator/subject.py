"""The object in the scanner over time: its magnetisation history, and its heartbeat, breathing and bulk motion."""

from collections.abc import Iterator
from functools import lru_cache
from itertools import groupby
from typing import NamedTuple

import numpy as np

from protocol import limits
from protocol.header import Space
from scanner_sim.emulator.motion_traces import make_motion
from scanner_sim.emulator.objects import make_coils
from scanner_sim.sequences.interface import ReadoutGroup
from scanner_sim.sequences.settings import EmulatorSettings
from scanner_sim.signal.model import SignalModel
from scanner_sim.signal.motion import UNMOVED, Placement
from scanner_sim.signal.pathways import Pathways
from scanner_sim.signal.phantoms.interface import Living, Phantom
from scanner_sim.signal.physics import Physics, phasor
from scanner_sim.signal.physiology import AT_REST, Pose
from scanner_sim.signal.sampling import Plane, Sampling
from scanner_sim.signal.spins import Spins
from scanner_sim.signal.timeline import Slab
from scanner_sim.signal.volume import plane_indices, volume_samples

_CACHE_BYTES = 512 * limits.MIB
_PATHWAYS_KEPT = 4
# A moving subject is drawn anew once it has turned, or crossed the slice, by this fraction of a voxel.
_REDRAW_SLICE, _REDRAW_VOLUME = 0.2, 0.5
_HEAD_RADIUS_M = 0.08
_COIL_SHIFT_M = 0.004  # or once it has shifted so far within the slice, since a phase ramp takes the coils along


class Course(NamedTuple):
    """How some readouts were played, against the plan."""

    slices: Placement = UNMOVED
    delay_s: float = 0.0
    added: int = 0  # to their `scan_counter`


class Subject:
    def __init__(self, phantom: Phantom, settings: EmulatorSettings, image: Space, physics: Physics) -> None:
        self.model = SignalModel(phantom, make_coils(settings, phantom), image, physics)
        self.living = isinstance(phantom, Living)
        self.physiology = settings.physiology
        self.motion = make_motion(settings)
        self.still = not (self.living or self.motion)
        # In a steady state, frames with the same sampling have the same signal.
        frames = max(1, _CACHE_BYTES // (16 * settings.coils * int(np.prod(image.matrix))))
        self.steady_samples = lru_cache(frames)(self._samples_in_steady_state)
        spins = self.spins()
        self._steady_pathways = lru_cache(_PATHWAYS_KEPT)(
            lambda sampling: spins.pathways(Slab(Plane(), 1), sampling, None)
        )

    def spins(self) -> Spins:
        """New spins, at thermal equilibrium."""
        return Spins(self.model.phantom.tissues, self.model.physics, self.model.image)

    def pathways(self, group: ReadoutGroup, spins: Spins) -> list[Pathways]:
        """The coherence pathways of each of the group's slabs, for all readouts of its frame."""
        if group.history is None:
            return [self._steady_pathways(group.sampling)] * len(group.slabs)
        return [spins.pathways(slab, group.sampling, group.history) for slab in group.slabs]

    def pose(self, time_s: float, slices: Placement = UNMOVED) -> Pose:
        times_s = np.array([time_s])
        pose = self.physiology.poses(times_s)[0] if self.living else AT_REST
        return pose._replace(body=Placement.of(self.motion(times_s)[0]) if self.motion else UNMOVED, slices=slices)

    def _samples_in_steady_state(self, slabs: tuple[Slab, ...], sampling: Sampling) -> np.ndarray:
        return self.summed(slabs, sampling, [self._steady_pathways(sampling)] * len(slabs), AT_REST, steady=True)

    def summed(
        self, slabs: tuple[Slab, ...], sampling: Sampling, pathways: list[Pathways], pose: Pose, steady: bool
    ) -> np.ndarray:
        if self.model.image.matrix[2] > 1:
            indices = plane_indices(self.model, slabs[0], steady)
            return volume_samples(self.model, slabs[0], sampling, pathways[0], indices, pose)
        bands = [self.model.samples(slab.plane, sampling, own, pose) for slab, own in zip(slabs, pathways, strict=True)]
        if steady and sampling.kz_per_m is not None:  # a phase graph already includes the CAIPI blips' phase
            for slab, band in zip(slabs, bands, strict=True):
                band *= phasor(sampling.kz_per_m * slab.position_m)[:, None, None]
        return sum(bands[1:], bands[0])


class FrameSignal:
    """The signal of one frame's groups, which sees the subject as it is at each excitation.

    A slice is drawn for each pose of the heart and the breath, and a Cartesian volume for the first alone. Between two
    drawings of a subject that moves as a whole, a phase ramp shifts the last one.
    """

    def __init__(self, subject: Subject, first: ReadoutGroup, spins: Spins) -> None:
        self._subject, self._pathways = subject, subject.pathways(first, spins)
        self._volume = subject.model.image.matrix[2] > 1
        self._by_rows = not self._volume or (subject.living and first.trajectory is not None)
        self._drawn: Pose | None = None
        self._whole: tuple[Pose, np.ndarray] | None = None

    def __call__(self, group: ReadoutGroup, slices: Placement) -> np.ndarray:
        """(readout, coil, sample), not to be modified. The group has been steered by `slices`."""
        subject, (count, length, _) = self._subject, group.sampling.k_per_m.shape
        if not group.slabs:
            return np.zeros((len(group.headers), subject.model.coils.count, length), np.complex64)
        if subject.still and not slices and group.history is None:
            return subject.steady_samples(group.slabs, group.sampling)[group.rows]
        if not group.rows.start or not self._drawn or self._drawn.slices != slices:
            self._drawn = subject.pose(float(group.excited_s[0]), slices)
        poses, shifts_m = [self._drawn] * len(group.headers), None
        if subject.motion:
            runs = list(self._drawings(group, subject.motion(group.excited_s)))
            poses, shifts_m = [pose for pose, own in runs for _ in own], np.concatenate([own for _, own in runs])
        if subject.living and self._by_rows:
            living = subject.physiology.poses(group.excited_s)
            poses = [pose._replace(beat=own.beat, breath=own.breath) for pose, own in zip(poses, living, strict=True)]
        remaining, found = np.arange(count)[group.rows], []
        for pose, alike in groupby(poses):
            rows, remaining = np.split(remaining, [len(list(alike))])
            found.append(self._in_pose(group, pose, rows))
        samples = found[0] if len(found) == 1 else np.concatenate(found)
        return samples if shifts_m is None else samples * self._ramp(group, shifts_m)

    def forget(self) -> None:
        """Frees the frame's samples. Its pathways stay, for a repeat."""
        self._whole = None

    def _drawings(self, group: ReadoutGroup, placements: np.ndarray) -> Iterator[tuple[Pose, np.ndarray]]:
        """Each pose to draw, with its readouts' further shifts along the read, phase and slice axes."""
        plane, image = group.plane, self._subject.model.image
        voxel_m = np.divide(image.fov_m, image.matrix) * (_REDRAW_VOLUME if self._volume else _REDRAW_SLICE)
        most_shift_m = np.full(3, np.inf) if self._volume else np.array([_COIL_SHIFT_M, _COIL_SHIFT_M, voxel_m[2]])
        while len(placements):
            assert self._drawn
            body = self._drawn.body
            shifts_m = body.displacements_m(plane.centre_m, placements) @ np.transpose(
                [plane.read, plane.phase, plane.normal]
            )
            turned_m = _HEAD_RADIUS_M * np.radians(np.linalg.norm(placements[:, 3:] - body.rotation_deg, axis=1))
            near = (np.abs(shifts_m) <= most_shift_m).all(axis=1) & (turned_m <= voxel_m.min())
            count = len(near) if near.all() else int(near.argmin())
            yield self._drawn, shifts_m[:count]
            if len(placements := placements[count:]):
                self._drawn = self._drawn._replace(body=Placement.of(placements[0]))

    def _in_pose(self, group: ReadoutGroup, pose: Pose, rows: np.ndarray) -> np.ndarray:
        subject, sampling, steady = self._subject, group.sampling, group.history is None
        if self._by_rows and (pose.slices or not subject.still) and len(rows) < len(sampling.k_per_m):
            own = [each.of_readouts(rows) for each in self._pathways]
            return subject.summed(group.slabs, sampling[rows], own, pose, steady)
        if not self._whole or self._whole[0] != pose:
            self._whole = pose, subject.summed(group.slabs, sampling, self._pathways, pose, steady)
        return self._whole[1][rows[0] : rows[-1] + 1]

    def _ramp(self, group: ReadoutGroup, shifts_m: np.ndarray) -> np.ndarray:
        """(readout, 1, sample)"""
        sampling = group.sampling[group.rows]
        cycles = (sampling.k_per_m @ shifts_m[:, :2, None])[..., 0]
        if self._volume and sampling.kz_per_m is not None:
            sweep_per_m = 0 if sampling.kz_sweep_per_m is None else sampling.kz_sweep_per_m
            cycles = cycles + (sampling.kz_per_m[:, None] + sweep_per_m) * shifts_m[:, 2:]
        return phasor(cycles)[:, None]
