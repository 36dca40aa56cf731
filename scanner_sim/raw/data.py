"""What `acquire` returns."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache, cached_property
from itertools import product
from typing import Any, TypeVar

import numpy as np

from protocol import limits
from protocol.data import Waveform
from protocol.errors import InputError
from protocol.header import ScanHeader
from protocol.records import FRAME_COUNTERS, IMAGE_HEADER
from protocol.support.names import ByName
from scanner_sim.emulator.emulation import Emulation
from scanner_sim.raw.frames import Frames, Key
from scanner_sim.run.faults import Faults
from scanner_sim.sequences.interface import Diagram
from scanner_sim.source import Block, Item

T = TypeVar("T")

_LOG_RANGE = 1e3  # the dynamic range of the k-space preview
_PICTURE_PIXELS = 192


class RawData:
    """An emulated scan before its reconstruction. `replay` sends its readouts as they were acquired.

    Each array starts with the frame, in the order of `ScanResult.images`, and is made when it is first used.

    Attributes:
        kspace: complex64 (frame, coil, ky, kx), (frame, coil, kz, ky, kx) or (frame, coil, shot, sample), as an
            algorithm gets it: whitened, without readout oversampling, and zero where nothing was acquired.
        trajectory: (frame, shot, sample, axis) as kx, ky and a volume's kz, in cycles per pixel; None for lines.
        reference: the separate or interleaved calibration data, with the axes of `kspace`; or None.
        shape: (y, x) or (z, y, x) of a frame's image.
        coil_maps: (frame, coil, *shape), the true sensitivities of the channels in `kspace`.
        truth: (frame, *shape), the magnitudes that a perfect scan would give, up to one scale factor.
        complex_truth: (frame, *shape) complex64, the magnetisation without the coils: `truth` is the root sum of
            squares of `coil_maps` times this.
        true_maps: `labels`, `t1_s`, `t2_s`, `t2_star_s`, `fat_fraction` and `field_hz` by name, each (frame, *shape).
        gradients: the first shot's waveforms: `times_s`, `amplitudes_t_per_m` as (3, point) along read, phase and
            slice, and the ADC windows `adc_s`.
        waveforms: the ECG and the respiratory belt as they are sent, each packet with MRD's `header` and its `data` as
            (channel, sample). Empty unless the phantom has a heart or the scan is triggered.
        header: what a server is told, such as `te_s` and `encoding.recon.fov_m`.
        warnings: whatever should be known about the data.
    """

    def __init__(self, emulation: Emulation, faults: Faults, replay_options: Mapping[str, Any]) -> None:
        self._emulation, self._replay_options = emulation, replay_options
        source, items, held = faults.spoil(emulation.source), list[Item](), 0
        self.waveforms: list[Waveform] = []
        self._count = 0
        for item in source.blocks():
            items.append(item)
            if isinstance(item, Waveform):
                self.waveforms.append(item)
            elif isinstance(item, Block):
                self.waveforms += item.waveforms
                self._count, held = self._count + len(item.readouts), held + item.readouts.nbytes
            limits.require_at_most(
                "the raw data's size in bytes (scan streams any size)", held, limits.SCAN_MEMORY_BYTES
            )
        self._source = replace(source, blocks=lambda: iter(items), readout_count=self._count)
        self.header: ScanHeader = source.header
        self.gradients: Diagram = emulation.sequence.diagram
        self.warnings: list[str] = list(source.warnings)
        width, height, depth = self.header.encoding.recon.matrix
        self.shape: tuple[int, ...] = (depth, height, width) if depth > 1 else (height, width)

    @cached_property
    def kspace(self) -> np.ndarray:
        return self._frames.kspace

    @property
    def trajectory(self) -> np.ndarray | None:
        return None if self.header.encoding.has_lines else self._frames.trajectory

    @property
    def reference(self) -> np.ndarray | None:
        return self._frames.reference

    @cached_property
    def coil_maps(self) -> np.ndarray:
        maps = np.stack(list(map(cache(self._emulation.coil_maps), self._frames.planes)))
        flat, whitening = maps.reshape(*maps.shape[:2], -1), self._frames.whitening
        return (flat if whitening is None else whitening @ flat).reshape(len(maps), -1, *self.shape)

    @cached_property
    def truth(self) -> np.ndarray:
        return np.stack([_of_frame(self._source.truth, key) for key in self._image_keys])

    @cached_property
    def complex_truth(self) -> np.ndarray:
        return np.stack([_of_frame(self._emulation.complex_truth, key) for key in self._image_keys])

    @cached_property
    def true_maps(self) -> dict[str, np.ndarray]:
        frames = [_of_frame(self._emulation.true_maps, key) for key in self._image_keys]
        return ByName({name: np.stack([maps[name].reshape(self.shape) for maps in frames]) for name in frames[0]})

    @property
    def _image_keys(self) -> list[Key]:
        if (encoding := self.header.encoding).multiband:
            return list(product(*(range(encoding.count(name)) for name in FRAME_COUNTERS)))
        return self._frames.keys

    @cached_property
    def _frames(self) -> Frames:
        if self._why_no_frames:
            raise InputError(self._why_no_frames)
        return Frames(self._emulation, list(self._source.batches()))

    @property
    def _why_no_frames(self) -> str | None:
        if not self._source.makes_images:
            return "this sequence encodes no image, so it has no frames; save_raw keeps its readouts"
        if self.header.encoding.multiband:
            return (
                "a multiband readout is the sum of several slices, so it is no image's k-space; replay separates them"
            )
        return None

    def __repr__(self) -> str:
        encoding, parts = self.header.encoding, [f"{self._count:,} readouts of {self.header.coils} coils"]
        if not self._why_no_frames:
            axes = "ky, kx" if encoding.has_lines else "shot, sample"
            try:
                parts.append(f"kspace {self.kspace.shape} as (frame, coil, {'kz, ' * (self.kspace.ndim == 5)}{axes})")
                parts += [f"reference {self.reference.shape}"] if self.reference is not None else []
            except InputError as error:
                parts.append(f"no kspace: {error}")
        else:
            parts.append(f"no kspace: {self._why_no_frames}")
        return f"<RawData: {encoding.trajectory}, images of {self.shape}, {', '.join(parts)}>"

    def _repr_png_(self) -> bytes | None:
        """What Jupyter shows: the logarithm of some frames' k-space, above their true images."""
        from scanner_sim.writers.pictures import preview

        try:
            count = len(self.kspace)
            shown = np.unique(np.linspace(0, count - 1, min(count, 4)).astype(int)).tolist()
            truth = [_middle_slice(_of_frame(self._source.truth, self._frames.keys[index])) for index in shown]
        except InputError:
            return None
        sizes = [_middle_slice(np.linalg.norm(self.kspace[index], axis=0)) for index in shown]
        if self.trajectory is not None:
            sizes = [_gridded(self.trajectory[index], size) for index, size in zip(shown, sizes, strict=True)]
        return preview([lambda: [np.log1p(_LOG_RANGE * size / (size.max() or 1)) for size in sizes], lambda: truth])


def _of_frame(truth: Callable[[np.ndarray], T | None] | None, key: Key) -> T:
    header = np.zeros((), IMAGE_HEADER)
    for name, value in zip(FRAME_COUNTERS, key, strict=True):
        header[name] = value
    if not truth or (found := truth(header)) is None:
        raise InputError(f"slice {key[-1]} has no true image, since no readout of it crosses the centre of k-space")
    return found


def _gridded(trajectory: np.ndarray, values: np.ndarray) -> np.ndarray:
    """(ky, kx): each sample's value where it was taken."""
    picture = np.zeros((_PICTURE_PIXELS, _PICTURE_PIXELS))
    x, y = np.clip((trajectory[..., :2].reshape(-1, 2).T + 0.5) * _PICTURE_PIXELS, 0, _PICTURE_PIXELS - 1).astype(int)
    picture[y, x] = values.ravel()
    return picture


def _middle_slice(image: np.ndarray) -> np.ndarray:
    return image[len(image) // 2] if image.ndim == 3 else image
