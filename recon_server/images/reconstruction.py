"""From an algorithm's estimate to the image that was asked for."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from protocol.errors import ScanError
from protocol.support.names import ByName
from recon_server.algorithms.chain import Chain
from recon_server.algorithms.interface import Estimate
from recon_server.assembly.assembled import Kspace
from recon_server.frame import Frame
from recon_server.frames.slabs import PlaneLayout
from recon_server.numerics.coils import combine_with_phase, magnitude_image, root_sum_of_squares
from recon_server.numerics.fourier import resampled, resize, to_image, to_kspace

Shape = tuple[int, int]

_MIN_WARNED_SIGNAL_FRACTION = 0.25


class Reconstruction:
    """A reconstructed frame. That of a volume has z or kz before each y or ky.

    Attributes:
        image: (y, x) float32 magnitude.
        complex_image: (y, x) complex64 with the same magnitude, from a phase-preserving coil combination.
        kspace: (coil, ky, kx), filled, where the algorithm makes one; else None.
        maps: further (y, x) outputs by name, such as "g_factor". In a name, - and _ are alike.
        algorithm: the name of what ran.
        warnings: what the caller should know about the image.
    """

    def __init__(
        self,
        estimate: Estimate,
        algorithm: str,
        zero_filled: Shape,
        cropped: Shape,
        restore_coils: Callable[[np.ndarray], np.ndarray],
        principal_coil: np.ndarray | None = None,
    ) -> None:
        self._estimate, self._zero_filled, self._cropped = estimate, zero_filled, cropped
        self._restore_coils, self._principal_coil = restore_coils, principal_coil
        self.algorithm = algorithm
        self.warnings = list(estimate.warnings)
        self.maps = ByName({name: self._resample(values) for name, values in estimate.maps.items()})
        if estimate.images is None and estimate.kspace is not None:
            magnitude = magnitude_image(estimate.kspace, zero_filled)
        else:
            magnitude = root_sum_of_squares(self._channels())
        self.image = np.ascontiguousarray(resize(magnitude, cropped))
        if not np.isfinite(self.image.max()):
            raise ScanError(f"{algorithm} made an image with NaN or infinite values")

    def __repr__(self) -> str:
        maps = f", maps {list(self.maps)}" if self.maps else ""
        warnings = "".join(f"; warning: {text}" for text in self.warnings)
        return f"<Reconstruction: image of {self.image.shape}, algorithm {self.algorithm}{maps}{warnings}>"

    @cached_property
    def complex_image(self) -> np.ndarray:
        channels, principal = self._channels(), self._principal_coil
        combined = combine_with_phase(
            channels, principal if principal is not None and len(principal) == len(channels) else None
        )
        return np.ascontiguousarray(resize(combined, self._cropped))

    @cached_property
    def kspace(self) -> np.ndarray | None:
        kspace = self._estimate.kspace
        return None if kspace is None else self._restore_coils(kspace)

    def _channels(self) -> np.ndarray:
        """(channel, y, x), zero-filled."""
        images, kspace = self._estimate.images, self._estimate.kspace
        if images is not None:
            images = images.reshape(-1, *images.shape[-2:])
            if images.shape[1:] == self._zero_filled:
                return images
            kspace = to_kspace(images)
        if kspace is None:
            raise ScanError(f"{self.algorithm} returned neither k-space nor images")
        return to_image(resize(kspace, self._zero_filled))

    def _resample(self, values: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(resize(resampled(values, self._zero_filled), self._cropped), np.float32)


def reconstructions(
    estimate: Estimate, frame: Frame, chain: Chain, layout: PlaneLayout, principal: np.ndarray | None
) -> list[Reconstruction]:
    """Of a plane, or of each slice of a volume that was taken whole."""
    restore: Callable[[np.ndarray], np.ndarray] = partial(chain.compression.restore, frame)
    estimate = replace(estimate, warnings=(*estimate.warnings, *_doubts(estimate, frame, chain.name, layout)))
    estimates, matrix = [estimate], chain.compression.matrix
    if len(frame.shape) == 3:
        estimates = _slices(
            replace(estimate, kspace=None if estimate.kspace is None else restore(estimate.kspace)), layout
        )
        restore, matrix = np.asarray, None
    if principal is not None and matrix is not None:
        principal = matrix @ principal
    return [Reconstruction(each, chain.name, *layout.plane_shapes, restore, principal) for each in estimates]


def _doubts(estimate: Estimate, frame: Frame, name: str, layout: PlaneLayout) -> Iterator[str]:
    """An array of another size may be another resolution, or a slip such as a crop. Only its author can tell."""
    own = frame.kspace.shape[1:] if frame.trajectory is None else tuple(frame.shape)
    expected = own, layout.zero_filled if len(own) == 3 else layout.plane_shapes[0]
    shown = {"kspace": estimate.kspace} if estimate.images is None else {"images": estimate.images}
    for field, array in (shown | {f"the map {title}": each for title, each in estimate.maps.items()}).items():
        if array is not None and (shape := array.shape[-len(own) :]) not in expected:
            yield f"{name} returned {field} of size {shape} for a frame of {own}; it was taken to cover the same FOV"
    for title, values in estimate.maps.items():
        if not np.isfinite(values).all():
            yield f"{name} returned the map {title} with NaN or infinite values"


def _slices(volume: Estimate, layout: PlaneLayout) -> list[Estimate]:
    size, depth = layout.zero_filled[0], layout.cropped[0]

    def cut(hybrid: np.ndarray) -> np.ndarray:
        """(z, ...) from (..., kz, row, column)."""
        return np.moveaxis(resize(to_image(resize(np.moveaxis(hybrid, -3, -1), [size]), [-1]), [depth]), -1, 0)

    kspace = None if volume.kspace is None else cut(volume.kspace)
    images = volume.images
    if images is not None and images.shape[-3] == size:
        images = np.moveaxis(resize(images, [depth, *images.shape[-2:]]), -3, 0)
    elif images is not None:
        images = cut(to_kspace(images, [-3]))
    return [
        Estimate(
            kspace=None if kspace is None else kspace[z],
            images=None if images is None else images[z],
            maps={
                name: each[(z - depth // 2) * len(each) // size + len(each) // 2] for name, each in volume.maps.items()
            },
            warnings=volume.warnings,
        )
        for z in range(depth)
    ]


class VolumeReconstruction(Reconstruction):
    def __init__(self, planes: Sequence[Reconstruction], layout: PlaneLayout, acquired: Kspace) -> None:
        self._planes, self._layout, self._acquired = planes, layout, acquired
        self.image = layout.stacked([plane.image for plane in planes])
        self.maps = ByName({name: layout.stacked([plane.maps[name] for plane in planes]) for name in planes[0].maps})
        self.algorithm = planes[len(planes) // 2].algorithm
        self.warnings = shared_warnings([(plane.image, plane.warnings) for plane in planes])

    @cached_property
    def complex_image(self) -> np.ndarray:
        return self._layout.stacked([plane.complex_image for plane in self._planes])

    @cached_property
    def kspace(self) -> np.ndarray | None:
        planes, acquired = [plane.kspace for plane in self._planes if plane.kspace is not None], self._acquired
        if not planes:
            return None
        if acquired.trajectory is not None:
            return self._layout.restored(planes, len(planes))
        filled = self._layout.restored(planes, acquired.mask.shape[self._layout.axes[0]])
        return np.where(acquired.mask, acquired.data.swapaxes(0, 1), filled)


def shared_warnings(planes: Sequence[tuple[np.ndarray, list[str]]]) -> list[str]:
    """The warnings of planes that together hold much of the signal. Nearly empty planes give false alarms."""
    if len(planes) == 1:
        return planes[0][1]
    weights = [float(np.abs(pixels).max()) ** 2 for pixels, _ in planes]
    votes: defaultdict[str, float] = defaultdict(float)
    for weight, (_, warnings) in zip(weights, planes, strict=True):
        for warning in dict.fromkeys(warnings):
            votes[warning] += weight
    return [warning for warning, weight in votes.items() if weight >= _MIN_WARNED_SIGNAL_FRACTION * sum(weights)]
