"""The one way to a slice's coil maps: the caller's, or ESPIRiT's from a calibration region or a trajectory's centre."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any

import numpy as np
import scipy
from pydantic import Field, PlainValidator, WithJsonSchema

from protocol.errors import InputError
from protocol.support.options import Options
from recon_server.calibration.espirit import Espirit
from recon_server.calibration.joint_estimation import centre_of_kspace
from recon_server.calibration.noise import noise_variance
from recon_server.calibration.subspace import PatchSubspace
from recon_server.frame import Frame
from recon_server.numerics.coils import coil_power, distinct_coils, root_sum_of_squares
from recon_server.numerics.fourier import distances, fast_length, filtered, hann_disc, last_axes, resize, to_image
from recon_server.numerics.sampling import partition_steps
from recon_server.operators.density import Weighting, acquired_points, covered_mask
from recon_server.runtime.threads import checkpoint

_CALIBRATION = {2: 96, 3: 20}  # samples along each of so many axes; further out there is mostly noise
_KERNELS, _SMALL_REGION = (4, 6), 32 * 32  # samples; a small region has too few patches for the larger kernel
_VOLUME_KERNEL = 4
_MARGIN = 8  # unknown samples around Cartesian k-space, which keep the FFT's wrap-around away from the data
_FEWEST_PRESCAN_LINES = 8
_BRIGHT_BORDER = 0.5  # of the whole image's RMS: a brighter border means that the object extends past the FOV
_WIDER = 1.5
_CENTRE, _WIDEST_GAP = {2: 10, 3: 4}, 3.3  # steps of 1 / FOV; the first by the number of axes
_FEWEST_EQUATIONS = 0.85  # for each unknown; the prior makes up for a small shortfall
_NO_MAPS = (
    "the image is aliased: the centre of k-space is too sparsely sampled to give the coils' sensitivities; "
    "add a prescan (calibration=separate) or more shots"
)


def _as_maps(value: Any) -> np.ndarray | None:
    if value is None:
        return None
    if not isinstance(value, np.ndarray) or value.dtype.kind not in "iufc":
        raise InputError("maps must be a NumPy array, which only recon_server.reconstruct can take", "maps")
    if value.ndim not in (3, 4, 5):
        raise InputError(f"maps has shape {value.shape}; expected (coil, y, x) or (set, coil, y, x)", "maps")
    if not (np.isfinite(value).all() and value.any()):
        raise InputError("maps must be finite, and not all zero", "maps")
    return value.astype(np.complex64)


Maps = Annotated[Any, PlainValidator(_as_maps), WithJsonSchema({"anyOf": [{"type": "array"}, {"type": "null"}]})]


class MapParameters(Options):
    maps: Maps = Field(None, description="Sensitivities, (coil, y, x), in place of estimated ones; from Python only")


@dataclass(frozen=True, eq=False)
class Sensitivities:
    source: Espirit | np.ndarray  # an array is the caller's maps, with unit norm over the coils
    grid: tuple[int, ...]  # to solve on: finer than the image for Cartesian frames, and perhaps wider for others
    noise_variance: float
    gain: np.ndarray | None = None  # (set, y, x): the norm that the caller's maps had
    warnings: tuple[str, ...] = ()

    def maps(self, grid: Sequence[int] | None = None) -> tuple[np.ndarray, np.ndarray]:
        """As `Espirit.interpolate_maps`. They are made on demand, since all planes of a volume would not fit."""
        if isinstance(self.source, Espirit):
            return self.source.interpolate_maps(grid or self.grid)
        return self.source, np.any(self.source, axis=1).astype(np.float32)

    def shown(self, images: np.ndarray, frame: Frame) -> np.ndarray:
        """A solution as the frame's image. With the caller's maps, that is the object without the coils' shading."""
        if frame.trajectory is not None:  # beyond the trajectory, the solution is amplified noise
            # On a volume's few cells a ball is too jagged, and would ring in a way of its own.
            finer = 2 if len(self.grid) == 3 and not _has_partitions(frame) else 1
            covered = covered_mask(acquired_points(frame), grid := tuple(finer * size for size in self.grid))
            images = resize(filtered(resize(images, grid), np.fft.ifftshift(covered)), self.grid)
        return resize(images if self.gain is None else images / np.where(self.gain > 0, self.gain, np.inf), frame.shape)


def sensitivities(
    frame: Frame, given: np.ndarray | None = None, sets: int | None = None, jointly: bool = False
) -> Sensitivities:
    """`jointly` treats a Cartesian centre like a trajectory's. It may then have gaps, or a moving object's ghosts."""
    if given is not None:
        return _given(frame, given, sets)
    if frame.trajectory is None and not jointly:
        return from_subspace(patch_subspace(frame.calibration_data()), frame.shape, sets)
    if frame.trajectory is None:
        lines = frame.kspace if frame.reference is None else resize(frame.reference, frame.shape)
        centre = centre_of_kspace(Frame(lines, np.any(lines, axis=0), frame.shape))
        return replace(from_subspace(patch_subspace(centre), frame.shape, sets), noise_variance=noise_variance(frame))
    prescan = frame.reference is not None and min(frame.reference.shape[1:]) >= _FEWEST_PRESCAN_LINES
    solved, centre = (frame, frame.calibration_data()) if prescan else _own_centre(frame)
    density, warnings = Weighting(frame)(frame), []
    coils = len(centre) if distinct_coils(centre) > 1 else 1
    if density.undersampled and coils * density.filled < _FEWEST_EQUATIONS:
        warnings.append(f"the image is aliased: k-space is too sparse to unfold with {coils} distinct coil(s)")
    elif not prescan and _widest_central_gap(frame) > _WIDEST_GAP:
        warnings.append(_NO_MAPS)
    espirit = Espirit(patch_subspace(centre), solved.shape, sets=1)
    return Sensitivities(espirit, solved.shape, noise_variance(frame), warnings=tuple(warnings))


def maps_with_object_phase(frame: Frame, given: np.ndarray | None) -> np.ndarray:
    """(1, coil, y, x), through which the object is real: the `given` maps, or the prescan's own coil images."""
    if given is not None:
        return _given(frame, given, 1).maps()[0]
    centre = resize(frame.calibration_data(), [min(*frame.calibration_data().shape[1:], *frame.shape)] * 2)
    images = to_image(resize(centre * hann_disc(centre.shape[1:]) / (np.abs(centre).max() or 1), frame.shape))
    return images[None] / np.maximum(root_sum_of_squares(images), np.finfo(np.float32).tiny)


def from_subspace(subspace: PatchSubspace, shape: Sequence[int], sets: int | None = None) -> Sensitivities:
    grid = tuple(fast_length(size + _MARGIN) for size in shape)
    return Sensitivities(Espirit(subspace, shape, sets), grid, subspace.noise_variance)


def patch_subspace(calibration: np.ndarray) -> PatchSubspace:
    centre = resize(calibration, np.minimum(calibration.shape[1:], _CALIBRATION[calibration.ndim - 1]).tolist())
    kernel = _KERNELS[centre[0].size > _SMALL_REGION] if centre.ndim == 3 else _VOLUME_KERNEL
    return PatchSubspace(centre, *(min(kernel, size // 3 + 1) for size in centre.shape[1:]))


def _given(frame: Frame, maps: np.ndarray, sets: int | None) -> Sensitivities:
    maps = (maps if maps.ndim > 1 + len(frame.shape) else maps[None])[:sets]
    wanted = len(frame.kspace) if frame.compression is None else frame.compression.shape[1], *frame.shape
    if maps.shape[1:] != wanted:
        what = "kspace has" if frame.trajectory is None else "the coils' images have"
        raise InputError(f"maps has shape {maps.shape[1:]} and {what} {wanted}", "maps")
    if frame.compression is not None:
        maps = np.einsum("vc,sc...->sv...", frame.compression, maps, optimize=True)
    gain = np.linalg.norm(maps.astype(np.complex128), axis=1).astype(np.float32)
    return Sensitivities(maps / np.where(gain > 0, gain, 1)[:, None], frame.shape, noise_variance(frame), gain)


def _own_centre(frame: Frame) -> tuple[Frame, np.ndarray]:
    """The frame with the FOV to solve on, and a fully sampled centre of k-space at that FOV."""
    centre = centre_of_kspace(frame)
    power = coil_power(to_image(centre * hann_disc(centre.shape[1:]), last_axes(frame.shape)))
    bright = _BRIGHT_BORDER**2 * power.mean()
    # Signal from outside the FOV has no pixel to go to, and would come back as streaks. Along a stack, it folds over.
    in_plane = np.concatenate([power[..., 0, :], power[..., 0]], axis=-1).mean() >= bright
    across = len(frame.shape) == 3 and power[0].mean() >= bright and not _has_partitions(frame)
    if not (in_plane or across):
        return frame, centre
    axes = zip(frame.shape, (across, in_plane, in_plane)[-len(frame.shape) :], strict=True)
    wider = replace(frame, shape=tuple(round(_WIDER * size) if widened else size for size, widened in axes))
    return wider, centre_of_kspace(wider)


def _has_partitions(frame: Frame) -> bool:
    assert frame.trajectory is not None
    return partition_steps(frame.trajectory, frame.mask, frame.shape[0]) is not None


def _widest_central_gap(frame: Frame) -> float:
    """In steps of 1 / FOV, within the centre of k-space from which the coil maps are estimated."""
    checkpoint()
    axes, radius = len(frame.shape), _CENTRE[len(frame.shape)]
    steps = acquired_points(frame) * np.array(frame.shape[::-1], np.float32)
    # On a grid of quarter steps, which reaches as far beyond the centre as a gap that matters.
    half = round(4 * (radius + _WIDEST_GAP))
    cells, empty = np.rint(4 * steps[distances(steps) < half / 4]).astype(int), np.ones((2 * half + 1,) * axes, bool)
    empty[tuple(cells.T + half)] = False
    if empty.all():
        return np.inf
    reach = np.minimum(radius, np.array(frame.shape[::-1]) / 2)  # a thin slab has few partitions
    probes = np.moveaxis(np.indices([4 * radius + 1] * axes), 0, -1) / 2 - radius
    probes = probes[distances(probes / reach) <= 1]
    return scipy.ndimage.distance_transform_edt(empty)[tuple((4 * probes).astype(int).T + half)].max() / 2
