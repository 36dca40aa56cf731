"""Reconstruction of arrays in the caller's process, by the same code that serves scans."""

from __future__ import annotations  # so that `help` shows ArrayLike by its name

import math
import operator
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from protocol import limits
from protocol.errors import InputError
from recon_server.algorithms.interface import Algorithm, Estimate
from recon_server.algorithms.off_resonance import FieldMaps
from recon_server.assembly.assembled import Kspace
from recon_server.assembly.shots import check_trajectory
from recon_server.assembly.stacks import stacked, unstacked
from recon_server.frame import Frame
from recon_server.frames.centre import Gap
from recon_server.frames.inspection import NO_ECHO, Content, inspect
from recon_server.frames.slabs import PlaneLayout, Slab
from recon_server.images.reconstruction import Reconstruction, VolumeReconstruction
from recon_server.numerics.fourier import resampled
from recon_server.numerics.sampling import acquired
from recon_server.pipeline import SlabCalibration, reconstruct_slab
from recon_server.readouts.trajectory_units import ROUNDING
from recon_server.recipe import Recipe
from recon_server.runtime.threads import running_job
from recon_server.weights import WeightStore


def reconstruct(
    kspace: ArrayLike,
    algorithm: str | Algorithm | Callable[[Frame], Estimate] = "auto",
    *,
    trajectory: ArrayLike | None = None,
    shape: tuple[int, ...] | None = None,
    reference: ArrayLike | None = None,
    density: ArrayLike | None = None,
    field_hz: ArrayLike | None = None,
    sample_times_s: ArrayLike | None = None,
    **parameters: Any,
) -> Reconstruction:
    """Reconstruct one frame.

    Args:
        kspace: (coil, ky, kx) or (coil, kz, ky, kx) with zeros where nothing was acquired, or
            (coil, shot, sample) with a trajectory, or (coil, kz, shot, sample) for a stack with the same trajectory in
            each partition. One coil of a 2D frame may come without its axis.
        algorithm: a name from `recon-server algorithms`, a chain such as "grappa+pocs", a function from a Frame to an
            Estimate, or an Algorithm.
        trajectory: (shot, sample, 2) as (kx, ky) or (shot, sample, 3) as (kx, ky, kz), in cycles per pixel
            within ±0.5.
        shape: (y, x) or (z, y, x) of the image. Cartesian k-space is zero-filled to it; a trajectory needs it.
        reference: a separate, fully sampled calibration scan of the same FOV, as (coil, ky, kx) or (coil, kz, ky, kx).
        density: (shot, sample) density weights, in place of computed ones.
        field_hz: (y, x) or (z, y, x), the off-resonance to correct, at any resolution over the image's FOV.
        sample_times_s: with `field_hz`, each sample's time from the echo. It broadcasts to one coil of `kspace`.
        parameters: the algorithm's.

    Raises:
        InputError: the data or the parameters cannot be used; the message says why.
    """
    recipe = Recipe.parse(algorithm, parameters, WeightStore(allow_paths=True))
    if recipe.steps:
        raise InputError(
            f"{recipe.steps[0].step.name} is an image step, which runs in a scan: use scanner_sim.replay", "algorithm"
        )
    if recipe.common.gating or recipe.common.shots_per_frame:
        raise InputError("gating and shots_per_frame sort the readouts of a scan: use scanner_sim.replay")
    samples = _coil_array(kspace, "kspace")
    path = None if trajectory is None else _numbers(trajectory, "trajectory", np.float32)
    volume = samples.ndim == 4 or (path is not None and path.shape[2:] == (3,))
    block = None if reference is None else _coil_array(reference, "reference", len(samples), 3 + volume)
    gap = None
    with running_job():
        if path is not None:
            # An array that the caller gives for the image, such as maps, would not fit the slices of a stack.
            whole = recipe.takes_volumes or any(getattr(value, "ndim", 0) > 2 for value in parameters.values())
            shots = _shots(samples, path, density, shape)
            # A named algorithm, or given weights, mean these very samples.
            if shape is not None and not recipe.algorithms and density is None:
                gap = Gap.find(shots, _image_shape(shape, "zyx" if volume else "yx")[::-1])
            slab = _noncartesian(gap.filled(shots) if gap else shots, block, shape, whole)
        elif volume:
            slab = _volume(samples, block, shape, recipe.takes_volumes)
        else:
            frame = Frame(samples, acquired(samples), samples.shape[1:], reference=block)
            slab = Slab.of(frame, frame.shape if shape is None else _image_shape(shape, "yx"))
        fields = None
        if field_hz is not None or sample_times_s is not None or recipe.common.b0_correction:
            slab, fields = _in_field(slab, field_hz, sample_times_s, samples.shape[1:])
        planes = reconstruct_slab(
            SlabCalibration(recipe, slab, field_maps=fields), slab, lambda plane: plane, first=True
        )
    if not planes:
        raise InputError("the algorithm returned Feedback and no Estimate, and there is no scan to steer", "algorithm")
    result = VolumeReconstruction(planes, slab.layout, slab.kspace) if volume else planes[0]
    found = inspect(slab.kspace)
    result.warnings += [*found.warnings, *[NO_ECHO] * (found.content is Content.NOISE)]
    result.warnings += [notice.text for notice in gap.notices] if gap and gap.doubtful else []
    return result


def _in_field(
    slab: Slab, field_hz: ArrayLike | None, sample_times_s: ArrayLike | None, samples: tuple[int, ...]
) -> tuple[Slab, FieldMaps]:
    """The slab with its samples' times, and each plane's part of the field."""
    if field_hz is None or sample_times_s is None:
        raise InputError("to correct off-resonance in an array, give both field_hz and sample_times_s")
    field, times = _numbers(field_hz, "field_hz", np.float32), _numbers(sample_times_s, "sample_times_s", np.float32)
    size, mask, axes = slab.layout.cropped, slab.kspace.mask, slab.layout.axes
    if field.ndim != 2 + (size[0] > 1) or not field.size:
        raise InputError(
            f"field_hz has shape {field.shape}; expected the axes of the image, which is {size[size[0] == 1 :]}"
        )
    if not (np.isfinite(field).all() and np.isfinite(times).all()):
        raise InputError("field_hz and sample_times_s must be finite; give masked pixels the value of their neighbours")
    try:
        times = np.broadcast_to(times, samples)
    except ValueError:
        raise InputError(f"sample_times_s has shape {times.shape}, which does not broadcast to {samples}") from None
    if slab.kspace.trajectory is not None and times.shape[-2:] != mask.shape[1:]:  # the shots have been regrouped
        if np.ptp(times.reshape(-1, samples[-1]), axis=0).any():
            raise InputError("the shots of a stack must share their sample_times_s")
        times = times.reshape(-1, samples[-1])[0]
    slab = replace(slab, described=replace(slab.described, sample_times_s=np.broadcast_to(times, mask.shape)))
    if field.ndim == len(slab[0].shape):
        return slab, lambda index: field
    planes = field.transpose(axes)
    return slab, resampled(planes, (len(slab), *planes.shape[1:])).__getitem__


def _volume(samples: np.ndarray, block: np.ndarray | None, shape: tuple[int, ...] | None, whole: bool) -> Slab:
    nonzero = np.logical_or.reduce([coil != 0 for coil in samples])
    kspace = Kspace(samples.swapaxes(0, 1), nonzero.any(axis=2, keepdims=True) & nonzero.any(axis=(0, 1)))
    size = samples.shape[1:] if shape is None else _image_shape(shape, "zyx")
    layout = PlaneLayout(size, size) if whole else PlaneLayout(size, size).fitted_to(kspace.mask)
    reference = None if block is None else Kspace(block.swapaxes(0, 1), np.ones(block.shape[1:], bool))
    return Slab(Frame(samples[:, 0], kspace.mask[0], samples.shape[2:]), kspace, reference, layout, whole=whole)


def _numbers(values: ArrayLike, name: str, dtype: type) -> np.ndarray:
    array = np.asarray(values)
    if not np.can_cast(array.dtype, dtype, "same_kind"):
        raise InputError(f"{name} holds {array.dtype.name}; expected {np.dtype(dtype).name}")
    return np.ascontiguousarray(array, dtype)


def _coil_array(values: ArrayLike, name: str, coils: int | None = None, axes: int | None = None) -> np.ndarray:
    array = _numbers(values, name, np.complex64)
    if array.ndim not in (2, 3, 4) or not array.size:
        raise InputError(
            f"{name} has shape {array.shape}; expected (coil, ky, kx), (coil, kz, ky, kx) or (coil, shot, sample)"
        )
    array = array[None] if array.ndim == 2 else array
    limits.require_at_most(f"the number of coils (the first axis of {name})", len(array), limits.COILS)
    if axes and array.ndim != axes:
        raise InputError(f"{name} has shape {array.shape}, and must have the {axes} axes of the coils' images")
    if coils and len(array) != coils:
        raise InputError(f"{name} has {len(array)} coils and kspace has {coils}")
    if not np.isfinite(array.view(np.float32)).all():
        raise InputError(f"{name} holds NaN or infinite samples")
    if not np.isfinite(np.vdot(array, array)):
        raise InputError(f"the samples of {name} are too large to square in single precision; scale them down")
    if not array.any():
        raise InputError(f"{name} holds only zeros")
    return array


def _image_shape(shape: tuple[int, ...], axes: str) -> tuple[int, ...]:
    try:
        sizes = tuple(operator.index(size) for size, _ in zip(shape, axes, strict=True))
    except (TypeError, ValueError):
        raise InputError(f"shape is {shape!r}; expected ({', '.join(axes)}) in whole pixels") from None
    if not all(0 < size <= limits.MATRIX for size in sizes):
        raise InputError(f"shape is {sizes}; each side must be from 1 to {limits.MATRIX}")
    limits.require_at_most("the image's size in voxels", math.prod(sizes), limits.IMAGE_VOXELS)
    return sizes


def _shots(samples: np.ndarray, path: np.ndarray, density: ArrayLike | None, shape: tuple[int, ...] | None) -> Kspace:
    if shape is None:
        raise InputError("a trajectory needs shape=(y, x) or (z, y, x), since its unit is cycles per pixel")
    axes = 3 if samples.ndim == 3 and np.size(shape) == 3 else 2
    check_trajectory(path, (*samples.shape[-2:], axes))
    weights = None if density is None else _numbers(density, "density", np.float32)
    if weights is not None and (weights.shape != path.shape[:2] or not np.isfinite(weights).all()):
        raise InputError(f"density must be finite and of shape {path.shape[:2]}; it has shape {weights.shape}")
    data = samples.swapaxes(0, 1) if samples.ndim == 4 else samples[None]
    acquired_shots = np.asarray(data.any(axis=(1, 3))) if samples.ndim == 4 else np.ones((1, len(path)), bool)
    inside = (np.abs(path) <= 0.5 + ROUNDING).all(axis=-1)
    if not inside.all():
        data, path = data * inside, path * inside[..., None]
    return Kspace(data, acquired_shots[..., None] & inside, path, weights)


def _noncartesian(kspace: Kspace, block: np.ndarray | None, shape: Any, whole: bool) -> Slab:
    volume = kspace.has_kz or len(kspace.data) > 1
    size = _image_shape(shape, "zyx") if volume else (1, *_image_shape(shape, "yx"))
    if len(kspace.data) > size[0]:
        raise InputError(f"kspace has {len(kspace.data)} partitions, and shape has only {size[0]} slices")
    kspace = unstacked(kspace, size[0])
    if volume and not whole:
        kspace = stacked(kspace, size[0]) or kspace
    blocks = None if block is None else block.swapaxes(0, 1) if volume else block[None]
    reference = None if blocks is None else Kspace(blocks, np.ones_like(blocks[:, 0], bool))
    frame = Frame(kspace.data[0], kspace.mask[0], size[1:], trajectory=kspace.trajectory, density=kspace.density)
    return Slab(frame, kspace, reference, PlaneLayout(size, size))
