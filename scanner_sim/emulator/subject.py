"""The object in the scanner over time: its magnetisation history, and its heartbeat, breathing and bulk motion."""

from dataclasses import replace
from functools import lru_cache
from itertools import groupby

import numpy as np

from protocol import limits
from protocol.header import Space
from scanner_sim.emulator.objects import make_coils
from scanner_sim.sequences.interface import ReadoutGroup
from scanner_sim.sequences.settings import EmulatorSettings
from scanner_sim.signal.model import SignalModel
from scanner_sim.signal.motion import Motion
from scanner_sim.signal.pathways import Pathways
from scanner_sim.signal.phantoms.interface import Compartments, Living, Phantom
from scanner_sim.signal.physics import Physics, phasor
from scanner_sim.signal.physiology import AT_REST, Pose
from scanner_sim.signal.sampling import Grid, Plane, Sampling
from scanner_sim.signal.spins import Spins
from scanner_sim.signal.timeline import Slab
from scanner_sim.signal.volume import plane_indices, volume_samples

_CACHE_BYTES = 512 * limits.MIB
_PATHWAYS_KEPT = 4


class Subject:
    def __init__(self, phantom: Phantom, settings: EmulatorSettings, image: Space, physics: Physics) -> None:
        self.model = SignalModel(phantom, make_coils(settings, phantom), image, physics)
        self._living = isinstance(phantom, Living)
        self._physiology = settings.physiology
        self._motion = Motion(settings.motion_m, settings.seed) if settings.motion_m else None
        self.still = not (self._living or self._motion)
        # In a steady state, frames with the same sampling have the same signal.
        frames = max(1, _CACHE_BYTES // (16 * settings.coils * int(np.prod(image.matrix))))
        self._steady_samples = lru_cache(frames)(self._samples_in_steady_state)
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

    def frame(self, group: ReadoutGroup, pathways: list[Pathways]) -> np.ndarray | None:
        """All readouts of the group's frame, or None if the object deforms during it. Cached, so do not modify it."""
        if self._living and (self.model.image.matrix[2] == 1 or group.trajectory is not None):
            return None
        if group.history is None and not self._living:
            return self._steady_samples(group.slabs, group.sampling)
        pose = self.pose(float(group.excited_s[0]))
        return self._summed(group.slabs, group.sampling, pathways, pose, group.history is None)

    def samples(self, group: ReadoutGroup, pathways: list[Pathways], frame: np.ndarray | None) -> np.ndarray:
        """(readout, coil, sample) of the group's own rows, each with the object as it was at excitation."""
        samples = self._samples_by_pose(group, pathways) if frame is None else frame[group.rows]
        if self._motion:
            return self._motion.moved(samples, group.plane, group.sampling.k_per_m[group.rows], group.excited_s)
        return samples

    def pose(self, time_s: float) -> Pose:
        return self._physiology.poses(np.array([time_s]))[0] if self._living else AT_REST

    def tissue_amounts(self, plane: Plane, time_s: float) -> tuple[Grid, Compartments]:
        """On the pixels of the image that is centred on `plane`, with the object as and where it is at one time."""
        image, phantom = self.model.image, self.model.phantom
        if self._motion:
            shift_m = self._motion.shift_m(np.array([time_s]))[0]
            plane = replace(plane, centre_m=tuple(plane.centre_m - shift_m + shift_m @ plane.normal * plane.normal))
        grid = Grid.of_pixels(plane, image)
        return grid, (phantom.at(self.pose(time_s)) if isinstance(phantom, Living) else phantom).compartments(grid)

    def snapshot(self, plane: Plane, sampling: Sampling, pathways: Pathways, pose: Pose, time_s: float) -> np.ndarray:
        """(readout, coil, sample) of a slice, with the object held in a pose, and where it is at one time."""
        samples = self.model.samples(plane, sampling, pathways, pose)
        return self._motion.moved(samples, plane, sampling.k_per_m, np.array([time_s])) if self._motion else samples

    def _samples_in_steady_state(self, slabs: tuple[Slab, ...], sampling: Sampling) -> np.ndarray:
        return self._summed(slabs, sampling, [self._steady_pathways(sampling)] * len(slabs), AT_REST, steady=True)

    def _summed(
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

    def _samples_by_pose(self, group: ReadoutGroup, pathways: list[Pathways]) -> np.ndarray:
        remaining, found = np.arange(len(group.sampling.k_per_m))[group.rows], []
        for pose, alike in groupby(self._physiology.poses(group.excited_s)):
            rows, remaining = np.split(remaining, [len(list(alike))])
            own = [each.of_readouts(rows) for each in pathways]
            found.append(self._summed(group.slabs, group.sampling[rows], own, pose, group.history is None))
        return np.concatenate(found)
