"""A sequence played on the phantom, as a source of readouts."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from protocol.data import Readouts
from protocol.errors import InputError
from protocol.records import IMAGE_HEADER, Flag, new_readout_headers
from scanner_sim.emulator.monitor import Monitor
from scanner_sim.emulator.objects import make_phantom, make_physics
from scanner_sim.emulator.playback import Playback
from scanner_sim.emulator.subject import Subject
from scanner_sim.emulator.true_maps import true_maps
from scanner_sim.emulator.truth import IdealImages
from scanner_sim.sequences.geometry import Geometry
from scanner_sim.sequences.interface import ReadoutGroup, Sequence
from scanner_sim.sequences.presets import find_preset
from scanner_sim.sequences.settings import EmulatorSettings
from scanner_sim.signal.noise import REFERENCE_DWELL_S, Noise
from scanner_sim.signal.phantoms.interface import Living
from scanner_sim.signal.physiology import Pose
from scanner_sim.signal.sampling import Grid, Plane
from scanner_sim.source import Block, Item, Source, Truth
from scanner_sim.steering import Steering

_NOISE_SAMPLES = 512
_NOISE_READOUTS = 16
_LOCALIZER = 0.05, 30.0  # TR in seconds, and flip angle


class Emulation:
    def __init__(self, sequence: Sequence, settings: EmulatorSettings) -> None:
        self.sequence, self.settings = sequence, settings
        image = sequence.header.encoding.recon
        phantom = make_phantom(settings, image)
        physics = make_physics(settings, image, phantom)
        self._subject = Subject(phantom, settings, image, physics)
        self.motion, self.flat = self._subject.motion, phantom.flat
        self._noise = Noise(settings.coils, settings.noise, settings.noise_correlation, settings.seed)
        self._noise_readouts = _NOISE_READOUTS if settings.noise_scan and settings.noise else 0
        self._noise_s = np.arange(1, self._noise_readouts + 1) * _NOISE_SAMPLES * REFERENCE_DWELL_S
        self._delay_s = float(self._noise_s.max(initial=0))
        ideal = Subject(phantom, settings, image, physics.without_artefacts())
        whitening = self._noise.whitening() if self._noise_readouts else None
        self._truth = IdealImages(sequence, ideal, whitening, self._noise_readouts)
        self._maps = cache(partial(true_maps, self._subject))

    def coil_maps(self, plane: Plane) -> np.ndarray:
        """(coil, z, y, x): the sensitivities at the voxels of the slice or volume that is centred on `plane`."""
        image, coils = self.sequence.header.encoding.recon, self._subject.model.coils
        return np.stack([coils.sensitivities(Grid.of_pixels(each, image)) for each in plane.partitions(image)], axis=1)

    @cached_property
    def complex_truth(self) -> Truth:
        """As the source's truth, but the magnetisation itself: with its phase, and without the coils."""
        model, bare = self._subject.model, self.settings.model_copy(update={"coils": 1, "coil_type": "uniform"})
        ideal = Subject(model.phantom, bare, model.image, model.physics.without_artefacts())
        return IdealImages(self.sequence, ideal, None, self._noise_readouts, with_phase=True)

    def true_maps(self, image_header: np.ndarray) -> dict[str, np.ndarray] | None:
        """Each is (z, y, x)."""
        found = self._truth.plane_and_time(image_header)
        return self._maps(*found) if found else None

    def true_image(self, beat: float, breath: float = 0.0, slice_index: int = 0) -> np.ndarray:
        """A slice's true magnitude at a fraction of the heart beat from the R wave, and a depth of breath."""
        header = np.zeros((), IMAGE_HEADER)
        header["slice"] = slice_index
        if (image := self._truth(header, Pose(beat, breath))) is None:
            raise InputError(f"slice {slice_index} has no true image")
        return image

    def anatomy(self, grid: Grid) -> np.ndarray:
        """(y, x): the subject at the start, as a T1-weighted localizer would show it."""
        found = self._subject.model.compartments(grid, self._subject.pose(0))
        levels = (np.abs(amounts) * tissue.excited(*_LOCALIZER) for tissue, amounts in found.items())
        return sum(levels, np.zeros(grid.shape))

    def planned_plane(self) -> Plane:
        """The middle of the slices."""
        if isinstance(self.settings, Geometry):
            return replace(self.settings.plane(0), centre_m=self.settings.centre_m)
        return next(group.plane for group in self.sequence.readout_groups() if group.slabs)

    def played_k_per_m(self, group: ReadoutGroup) -> np.ndarray:
        """(readout, sample, 2): the group's actual trajectory, including the gradient delay."""
        return self._subject.model.physics.played_k_per_m(group.sampling[group.rows])

    @cached_property
    def source(self) -> Source:
        known = {"coils": self.settings.coils, "field_t": self.settings.field_t}
        count = self._noise_readouts + self.sequence.readout_count
        header, sequence = self.sequence.header.model_copy(update=known), self.sequence
        return Source(
            header,
            self._items,
            count,
            self._truth,
            sequence.warnings,
            sequence.notes,
            makes_images=sequence.makes_images,
            truth_of_readouts=self._truth.of_readouts,
            name="the emulator",
        )

    @cached_property
    def steerable_source(self) -> Source:
        """For a scan that is played now. `source` stands for its recording, which no feedback can change."""
        asked = "feedback" in self.settings.model_fields_set
        return replace(self.source, steered=self._steered, feedback=self.settings.feedback if asked else None)

    def _steered(self, steering: Steering) -> Source:
        playback = self._playback(steering)

        def truth(header: np.ndarray) -> np.ndarray | None:
            return self._truth(header, course=playback.course_at("time_stamp", int(header["acquisition_time_stamp"])))

        def of_readouts(header: np.ndarray, first: int, last: int) -> np.ndarray | None:
            return self._truth.of_readouts(header, first, last, playback.course_at("scan_counter", first))

        return replace(
            self.steerable_source,
            blocks=partial(self._items, playback),
            truth=truth,
            truth_of_readouts=of_readouts,
            motion=playback.motion,
            lead_s=self._delay_s,
        )

    def _playback(self, steering: Steering) -> Playback:
        parts = self.sequence, self._subject, self._noise, self.settings
        return Playback(*parts, steering, self._delay_s, self._noise_readouts)

    def _items(self, playback: Playback | None = None) -> Iterator[Item]:
        phantom, settings = self._subject.model.phantom, self.settings
        items = self._acquired(playback or self._playback(Steering()))
        if not (isinstance(phantom, Living) or self.sequence.triggered):
            return items
        breathing = not isinstance(phantom, Living) or phantom.breathing
        monitor = Monitor(settings.physiology, breathing, self._delay_s, settings.seed)
        return (monitor.recorded(item) if isinstance(item, Block) else item for item in items)

    def _acquired(self, playback: Playback) -> Iterator[Item]:
        random = np.random.default_rng([self.settings.seed, 0])
        if self._noise_readouts:
            headers = new_readout_headers(self._noise_readouts)
            headers["flags"], headers["sample_time_us"] = Flag.NOISE, REFERENCE_DWELL_S * 1e6
            headers["scan_counter"] = np.arange(len(headers))
            shape = len(headers), self.settings.coils, _NOISE_SAMPLES
            yield Block(Readouts(headers, self._noise.samples(shape, REFERENCE_DWELL_S, random)), self._noise_s)
        yield from playback.items(random)


def emulate_preset(name: str, settings: Mapping[str, Any]) -> Emulation:
    preset = find_preset(name)
    parsed = preset.settings.parse(settings, "setting")
    return Emulation(preset.design(parsed), parsed)
