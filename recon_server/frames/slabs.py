"""A slice or a volume as the Frames that algorithms take. A volume is cut across an axis that is fully sampled."""

from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Self

import numpy as np

from protocol import limits
from protocol.messages import Notice
from recon_server.assembly.assembled import Kspace
from recon_server.frame import Frame
from recon_server.frames.ghosts import remove_residual_ghost
from recon_server.frames.inspection import Content
from recon_server.numerics.fourier import resize, to_image, to_kspace
from recon_server.numerics.lattices import PlaneLattice
from recon_server.numerics.sampling import calibration_region, enclosed, has_gaps, span, whole_lines
from recon_server.runtime.threads import chunks

SLICES = (0, 1, 2)
_TIMES = ("readout_times_s", "physiology_times_s", "sample_times_s")

_FEW_LOST = 0.02  # of the lines
_PARTIAL = 0.1  # of the longer side of k-space: an axis that lacks more on the other one is partial Fourier
_LINES_AT_ONCE = 512
_SHARING = 96  # a plane's calibration also serves its neighbours within FOV / this


@dataclass(frozen=True)
class PlaneLayout:
    """How a frame's planes make up its image. Sizes are (z, y, x)."""

    zero_filled: tuple[int, ...]
    cropped: tuple[int, ...]
    axes: tuple[int, int, int] = SLICES  # which of those the planes are stacked along, then their rows and columns

    def fitted_to(self, mask: np.ndarray) -> Self:
        """Slices, or (ky, kz) planes if the mask is undersampled or partial Fourier along kz."""
        lines = np.any(mask, axis=2)
        if len(mask) == 1 or not (lacks_partitions(lines) or _asymmetry(mask, 0) > max(_PARTIAL, _asymmetry(mask, 2))):
            return self
        # Whole missing rows have the fastest solvers.
        return replace(self, axes=(2, 0, 1) if whole_lines(lines) and not whole_lines(lines.T) else (2, 1, 0))

    @property
    def plane_shapes(self) -> tuple[tuple[int, int], tuple[int, int]]:
        """What a plane is zero-filled to, and what it is then cropped to."""
        _, rows, columns = self.axes
        return (self.zero_filled[rows], self.zero_filled[columns]), (self.cropped[rows], self.cropped[columns])

    def stacked(self, planes: Sequence[np.ndarray]) -> np.ndarray:
        """(..., z, y, x) from the planes, each (..., row, column)."""
        if len(planes) == 1 and self.axes == SLICES:
            return np.ascontiguousarray(planes[0][..., None, :, :])
        return np.ascontiguousarray(np.moveaxis(np.stack(planes, axis=-3), (-3, -2, -1), np.subtract(self.axes, 3)))

    def restored(self, planes: Sequence[np.ndarray], size: int) -> np.ndarray:
        """(coil, kz, ky, kx) from the planes' k-space, with `size` samples across them."""
        axis = self.axes[0] - 3
        return np.moveaxis(resize(to_kspace(np.moveaxis(self.stacked(planes), axis, -1), [-1]), [size]), -1, axis)


def lacks_partitions(lines: np.ndarray) -> bool:
    """Whether the lines, (kz, ky), differ between the partitions by more than calibration lines and empty corners."""
    few = _FEW_LOST * np.count_nonzero(lines)
    if np.count_nonzero(enclosed(lines, axis=0) & ~lines) > few:
        return True
    irregular = np.count_nonzero(enclosed(lines, axis=1) & ~lines) > few and PlaneLattice.of(lines) is None
    return bool(irregular and not whole_lines(lines.T))


def _asymmetry(mask: np.ndarray, axis: int) -> float:
    """The fraction by which one side of k = 0 is shorter than the other."""
    acquired, centre = span(np.any(mask, axis=tuple({0, 1, 2} - {axis}))), mask.shape[axis] // 2
    shorter, longer = sorted([centre - acquired.start, acquired.stop - 1 - centre])
    return (longer - shorter - 1) / max(longer, 1)


@dataclass(eq=False)
class Slab:
    """What becomes one image. A volume's planes are zero-filled on demand, so that only acquired lines take memory."""

    described: Frame  # what the planes share beside their samples. Its times are those of the whole, (kz, ky, kx).
    kspace: Kspace
    reference: Kspace | None
    layout: PlaneLayout
    _: KW_ONLY
    whole: bool = False  # a volume stays one Frame
    alternating: bool = False  # it is EPI, which may have a residual ghost
    header: np.ndarray | None = None  # a readout's, with the image's counters and geometry
    content: Content = Content.ECHO
    notices: Sequence[Notice] = ()
    meta: dict[str, list[str]] = field(default_factory=dict)

    @classmethod
    def of(cls, frame: Frame, shape: Sequence[int]) -> Self:
        """A bare 2D frame, for an image of `shape`."""
        reference = None if frame.reference is None else Kspace(frame.reference[None], np.ones((1, 1, 1), bool))
        kspace = Kspace(frame.kspace[None], frame.mask[None], frame.trajectory, frame.density)
        return cls(frame, kspace, reference, PlaneLayout((1, *shape), (1, *shape)))

    def __post_init__(self) -> None:
        kspace, layout = self.kspace, self.layout
        self._samples, mask = kspace.data, kspace.mask[0]
        self._places: tuple[np.ndarray, ...] = ()  # of a cut volume's samples within a plane
        self._references = None if self.reference is None else self.reference.data
        if kspace.has_kz or (len(kspace.data) > 1 and self.whole):
            if not kspace.has_kz:
                self._samples, mask = kspace.data.swapaxes(0, 1)[None], kspace.mask
            if self.reference is not None:
                partitions, rows = calibration_region(np.any(self.reference.mask, axis=2))
                self._references = self.reference.data[partitions, :, rows].swapaxes(0, 1)[None]
        elif len(kspace.data) > 1:
            mask = self._cut()
        times = {name: self._of_plane(getattr(self.described, name), mask) for name in _TIMES}
        shape = mask.shape if kspace.trajectory is None else layout.zero_filled[0 if kspace.has_kz else 1 :]
        self._plane = replace(self.described, mask=mask, shape=shape, **times)  # type: ignore[arg-type]
        self._ghosted = self.alternating and mask.ndim == 2 and layout.axes == SLICES and not has_gaps(mask)

    def _cut(self) -> np.ndarray:
        """Transforms the samples and the reference across the planes, and returns a plane's mask."""
        kspace, layout, lines = self.kspace, self.layout, np.any(self.kspace.mask, axis=2)
        if layout.axes == SLICES:
            rows = _rows_of_every_slice(lines) if kspace.trajectory is None else lines.any(axis=0)
            mask, self._places = kspace.mask.any(axis=0) & rows[:, None], np.nonzero(rows)
        else:
            mask = lines if layout.axes[1] == 0 else np.ascontiguousarray(lines.T)
            self._places = np.nonzero(mask)
        self._samples = _transformed(kspace.data, self._places, layout)
        reference = self.reference or _calibration_block(kspace, lines, layout)
        self._references = None if reference is None else reference_planes(reference, layout)
        if variance := self.described.noise_variance:  # zero filling spreads it over more planes
            across = layout.axes[0]
            share = min(1, np.count_nonzero(kspace.mask.any(axis=layout.axes[1:])) / layout.zero_filled[across])
            self.described = replace(self.described, noise_variance=variance * share)
        return mask

    def _of_plane(self, times: np.ndarray | None, mask: np.ndarray) -> np.ndarray | None:
        """A plane has the times at k = 0 of the axis that it was cut across."""
        if times is None or mask.ndim == 3 or times.shape[-3:] != self.kspace.mask.shape:
            return times
        ordered = times.transpose(*range(times.ndim - 3), *(axis - 3 for axis in self.layout.axes))
        return ordered[..., ordered.shape[-3] // 2, :, :]

    def calibration_plane_indices(self) -> list[int]:
        """For each plane, the index of the plane whose calibration it uses."""
        if len(self) == 1:
            return [0]
        shared = self.layout.axes != SLICES and not whole_lines(self._plane.mask)
        return calibration_planes(self._samples if self._references is None else self._references, shared)

    def __len__(self) -> int:
        return len(self._samples)

    def __iter__(self) -> Iterator[Frame]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, index: int) -> Frame:
        kspace, mask = self._samples[index], self._plane.mask
        if self._places:
            kspace = np.zeros((len(kspace), *mask.shape), np.complex64)
            np.moveaxis(kspace, 0, -1)[self._places] = np.moveaxis(self._samples[index], 0, -1)
        return replace(
            self._plane,
            kspace=remove_residual_ghost(kspace) * mask if self._ghosted else kspace,
            reference=None if self._references is None else self._references[index],
        )


def calibration_planes(planes: np.ndarray, shared: bool) -> list[int]:
    """For each plane, the one to calibrate on. Neighbours have similar coil maps, and an empty plane has none."""
    peaks, reach = np.array([np.abs(plane).max(initial=0) for plane in planes]), len(planes) // _SHARING * shared
    models = []
    for start in range(0, len(planes), 2 * reach + 1):
        own = peaks[start : start + 2 * reach + 1]
        # The middle one, unless the object ends among them.
        model = start + (len(own) // 2 if 2 * own[len(own) // 2] >= own.max() else int(own.argmax()))
        models += [model if own.any() else int(peaks.argmax())] * len(own)
    return models


def reference_planes(reference: Kspace, layout: PlaneLayout) -> np.ndarray:
    """(plane, coil, row, column), fully sampled."""
    if layout.axes == SLICES:
        return _transformed(reference.data, (np.arange(reference.data.shape[2]),), layout)
    partitions, rows = calibration_region(np.any(reference.mask, axis=2))
    block = reference.data[partitions, :, rows]
    shape = block.shape[0:3:2] if layout.axes[1] == 0 else block.shape[2::-2]
    planes = _transformed(block, np.nonzero(np.ones(shape)), layout)
    return planes.reshape(*planes.shape[:2], *shape)


def _transformed(data: np.ndarray, places: tuple[np.ndarray, ...], layout: PlaneLayout) -> np.ndarray:
    """(plane, coil, place, ...) from (kz, coil, ky, kx). The `places` are rows of slices, or else single samples."""
    across, (depth, coils, _, width) = layout.axes[0], data.shape
    size, count = layout.zero_filled[across], len(places[0])
    shape = layout.cropped[across], coils, count, *[width] * (across == 0)
    nbytes = 8 * max(size, shape[0]) * int(np.prod(shape[1:]))
    limits.require_at_most("a volume's size in bytes", nbytes, limits.SCAN_MEMORY_BYTES)
    planes = np.empty(shape, np.complex64)
    for part in chunks(count, -(-count * (depth if across == 0 else 1) // _LINES_AT_ONCE)):
        if across == 0:
            lines = np.moveaxis(data[:, :, places[0][part]], 0, -1)
        else:
            z, y = (places[layout.axes.index(axis) - 1][part] for axis in (0, 1))
            lines = data[z, :, y].swapaxes(0, 1)
        planes[:, :, part] = np.moveaxis(resize(to_image(resize(lines, [size]), axes=[-1]), [len(planes)]), -1, 0)
    return planes


def _rows_of_every_slice(lines: np.ndarray) -> np.ndarray:
    """Calibration lines that cover only the central partitions would blur their rows along z."""
    if (lattice := PlaneLattice.of(lines)) is None:
        return np.any(lines, axis=0)
    return np.any(lines & lattice.mask(lines.shape), axis=0) | lines[lines.any(axis=1)].all(axis=0)


def _calibration_block(kspace: Kspace, lines: np.ndarray, layout: PlaneLayout) -> Kspace | None:
    """A Cartesian volume's own fully sampled centre, where it has gaps."""
    if kspace.trajectory is not None or not (enclosed(lines, axis=0) | enclosed(lines, axis=1))[~lines].any():
        return None
    partitions, rows = calibration_region(lines.T)[::-1] if whole_lines(lines.T) else calibration_region(lines)
    if layout.axes != SLICES:
        return Kspace(kspace.data[partitions, :, rows], kspace.mask[partitions, rows])
    columns = span(np.all(kspace.mask[partitions, rows], axis=(0, 1)))
    mask = np.zeros_like(kspace.mask[:, rows, columns])
    mask[partitions] = True
    return Kspace(kspace.data[:, :, rows, columns] * mask[:, None], mask)
