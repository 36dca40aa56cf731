"""What an array's kz implies: the order of its columns, and the slices of its volume."""

import math
from dataclasses import replace

import numpy as np

from protocol.header import Space
from scanner_sim.readers.arrays.trajectories import Scale, find_scale

Size = tuple[int, ...]  # (x, y) or (x, y, z)

_FLAT = 1e-3  # of the range of a column
_OFF_GRID = 0.05  # of a step
_LARGEST_ESTIMATE = 256


def in_plane(size: Size | None) -> tuple[int, int] | None:
    return None if size is None else (size[0], size[1])


def is_constant(column: np.ndarray) -> bool:
    """Whether (..., sample) stays the same along each shot."""
    return bool(np.ptp(column, axis=-1).max() <= _FLAT * np.ptp(column))


def has_kz_first(k: np.ndarray, kz: np.ndarray, size: Size | None) -> bool:
    """Whether the columns are reversed, as SigPy orders them: that shows in a stack, or in the extents of a slab."""
    if is_constant(k.real) != is_constant(kz):
        return is_constant(k.real)
    if size is None or len(size) < 3:
        return False
    reach = np.array([np.abs(each).max() for each in (k.real, k.imag, kz)])
    as_given, backwards = (np.abs(2 * each / size - 1).max() for each in (reach, reach[::-1]))
    return bool(backwards < min(0.1, as_given / 2))


def find_depth(
    k: np.ndarray, kz: np.ndarray, size: Size | None, fov_m: tuple[float, float] | None
) -> tuple[Scale, np.ndarray]:
    """`find_scale` for a volume, and its kz in that scale's unit. Unless it is a stack, its FOV is taken as a cube."""
    steps, depth = _partition_steps(kz), size[2] if size and len(size) == 3 else None
    shown = k
    if steps is None and size is None:
        # Spokes that are as long as its shots, with their samples as far apart.
        reach = float(max(np.abs(each).max() for each in (k.real, k.imag, kz)))
        step = np.median(np.hypot(np.abs(np.diff(k[0])), np.diff(kz[0])))
        count = int(np.clip(round(reach / max(step or reach, reach / _LARGEST_ESTIMATE)), 1, _LARGEST_ESTIMATE // 2))
        shown = np.linspace(-reach, reach, 2 * count + 1) * np.array([[[1], [1j]]])
    scale = find_scale(shown, in_plane(size), fov_m)
    (width, height, _), (*sides_m, _) = scale.space.matrix, scale.space.fov_m
    pixel_m, reach = sides_m[0] / width, np.abs(kz).max()
    cycle = {"cycles_per_pixel": 1, "rad_per_pixel": 2 * math.pi}.get(scale.units)  # for each pixel
    if steps is not None:
        # Writers may give a stack's kz as the partition's number, whatever the unit of the other two.
        numbers, gap = steps
        if cycle and reach <= cycle / 2 * (1 + _FLAT):
            depth = depth or round(cycle / gap)
            numbers = numbers * max(1, round(gap * depth / cycle))
        elif scale.units != "per_m":
            numbers = numbers * max(1, round(gap))
        depth = depth or spanned(numbers)
        pixel_m = 1 / (gap * depth) if scale.units == "per_m" and kz.min() < 0 else pixel_m
        kz = numbers / depth * (1 / pixel_m if scale.units == "per_m" else cycle or depth)
    elif scale.units == "per_m":
        depth, pixel_m = depth or spanned(kz * sides_m[0]), 0.5 / reach
    depth = depth or (width if cycle else spanned(kz))
    return replace(scale, space=Space.checked((width, height, depth), (*sides_m, depth * pixel_m))), kz


def _partition_steps(kz: np.ndarray) -> tuple[np.ndarray, float] | None:
    """For a stack: each sample's partition, counted from the central one, and the least gap between them."""
    gaps = np.diff(np.sort(kz[..., 0], axis=None))
    if not is_constant(kz) or not (gaps := gaps[gaps > _FLAT * np.ptp(kz)]).size:
        return None
    steps = (kz - kz.min()) / gaps.min()
    if np.abs(steps - np.rint(steps)).max() > _OFF_GRID:
        return None
    before = math.ceil(-kz.min() / gaps.min() - 0.25) if kz.min() < 0 else (round(steps.max()) + 1) // 2
    return np.rint(steps) - before, float(gaps.min())


def spanned(kz: np.ndarray) -> int:
    """The slices that a kz in cycles across the FOV needs."""
    if (steps := _partition_steps(kz)) is None:
        return 2 * math.ceil(np.abs(kz).max() - 1e-3)
    lowest, highest = (round(end * steps[1]) for end in (steps[0].min(), steps[0].max()))
    return highest - lowest + 1 if lowest + highest == 0 else 2 * max(-lowest, highest + 1)
