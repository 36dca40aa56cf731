"""An array's trajectory: its axes, its unit, and the matrix and FOV that it implies."""

import math
from dataclasses import dataclass

import numpy as np

from protocol.errors import InputError
from protocol.header import Space, TrajectoryUnits
from scanner_sim.readers.arrays.axes import long_axes, unit_space
from scanner_sim.readers.arrays.containers import Convention, StoredArray

_LARGEST_ESTIMATE = 1024
_NEARLY_FULL = 0.9, 1.1  # a trajectory that reaches such a fraction of a unit's k_max is taken to be in that unit
_MOST_NORMALISED = 0.5 * math.sqrt(2)  # cycles per pixel, in the corners of PROPELLER's blades
_NYQUIST_STEPS = 0.2, 1.5  # samples that lie this far apart count cycles per FOV; in 1/m, the FOV would be huge
_DENSER = 0.8  # a spiral whose inner turns are closer than this fraction of the mean has a variable density
_JUMP = 5  # times the usual step: from one shot's end to the next one's start
_LONGEST_READOUT = 0xFFFF


def fits_single_precision(values: np.ndarray) -> bool:
    return all((np.abs(part) <= np.finfo(np.float32).max).all() for part in (values.real, values.imag))


def trajectory_points(trajectory: StoredArray, kspace: StoredArray) -> tuple[np.ndarray, np.ndarray | None]:
    """kx + i ky, and a third column unless it is zero. They lack the axes of length 1."""
    values = np.squeeze(trajectory.whole())
    if not fits_single_precision(values):
        raise InputError("the trajectory holds NaN or infinite values")
    if values.dtype.kind == "c" and trajectory.convention is not Convention.BART:
        return values, None
    ends = (0, -1) if trajectory.convention is Convention.BART else (-1, 0)
    options = [np.moveaxis(values.real, axis, 0) for axis in ends if values.ndim > 1 and values.shape[axis] in (2, 3)]
    if not options:
        raise InputError(f"{trajectory} is no trajectory: that is (shot, sample, 2 or 3), or complex (shot, sample)")
    # An axis of 2 or 3 shots can be mistaken for (kx, ky, kz). Prefer the choice that fits k-space and has kz = 0.
    kx, ky, *kz = min(options, key=lambda parts: (not set(parts.shape[1:]) <= set(long_axes(kspace)), parts[2:].any()))
    return kx + 1j * ky, kz[0] if np.any(kz) else None


@dataclass(frozen=True)
class Scale:
    space: Space
    units: TrajectoryUnits
    estimated: bool  # nothing stated the image's size


def find_scale(k: np.ndarray, size: tuple[int, int] | None, fov_m: tuple[float, float] | None) -> Scale:
    """For (frame, shot, sample). Arrays do not name their unit, so it is inferred from the largest |k|."""
    reach = np.array([np.abs(k.real).max(), np.abs(k.imag).max()])
    units: TrajectoryUnits = "per_m"
    estimated = size is None
    if reach.max() <= _MOST_NORMALISED:
        units = "cycles_per_pixel"
    elif _nearly_full(reach.max() / math.pi):
        units = "rad_per_pixel"
    elif size and not fov_m and _nearly_full((2 * reach / size).max()):
        units = "matrix"
    elif not (size or fov_m) and _NYQUIST_STEPS[0] < _spacing(k[0]) < _NYQUIST_STEPS[1]:
        units, size = "matrix", (2 * math.ceil(reach.max() - 1e-3),) * 2
    if units == "per_m" and fov_m and not size:
        width, height = (2 * math.ceil(reach.max() * side - 1e-3) for side in fov_m)
        size, estimated = (width, height), False
    one_cycle = {"cycles_per_pixel": 1, "rad_per_pixel": 2 * math.pi}.get(units, 2 * reach.max())
    matrix = size or (int(np.clip(2 * round(0.5 * one_cycle / _spacing(k[0])), 8, _LARGEST_ESTIMATE)),) * 2
    pixel_m = np.divide(fov_m, matrix) if fov_m else np.full(2, 1 / one_cycle if units == "per_m" else 1e-3)
    return Scale(unit_space((matrix[0], matrix[1], 1), np.append(pixel_m, 1e-3)), units, estimated)


def _nearly_full(fraction: float) -> bool:
    return _NEARLY_FULL[0] < fraction <= _NEARLY_FULL[1]


def _spacing(k: np.ndarray) -> float:
    """1 / FOV, as the samples of (shot, sample) support it."""
    steps = np.abs(np.diff(k, axis=1))
    if not (length := steps.sum()):
        raise InputError("the trajectory does not move")
    # Spokes are sampled for the FOV along their length, and a spiral's turns lie 1 / FOV apart, at least near k = 0.
    if np.abs(k[:, -1] - k[:, 0]).sum() > 0.9 * length:
        return float(np.median(steps[steps > 0]))
    radii, reach = np.abs(k[:, 1:] + k[:, :-1]) / 2, np.abs(k).max()
    arcs = radii * np.abs(np.angle(k[:, 1:] * k[:, :-1].conj()))
    mean = length / (np.pi * reach**2)  # turns for each unit of radius
    inner, innermost = (arcs[radii < radius].sum() / (np.pi * radius**2) for radius in (reach / 12, reach / 20))
    # A density that keeps rising towards k = 0 only shows that the shots start slowly.
    return float(1 / (inner if _DENSER * inner > mean and _DENSER * innermost < inner else mean))


def has_ky_first(k: np.ndarray, size: tuple[int, int] | None, fov_m: tuple[float, float] | None) -> bool:
    """Whether the extents fit an image of `size`, (x, y), only with the columns swapped, as SigPy orders them."""
    if size is None:
        return False
    reach = np.array([np.abs(k.real).max(), np.abs(k.imag).max()])
    edges = [np.divide(size, 2)] + ([np.divide(size, fov_m) / 2] if fov_m else [])
    as_given, swapped = (min(np.abs(each / edge - 1).max() for edge in edges) for each in (reach, reach[::-1]))
    return bool(swapped < min(_NEARLY_FULL[1] - 1, as_given / 2))


def readout_starts(k: np.ndarray) -> np.ndarray:
    """Where each readout starts in the flattened (shot, sample).

    A flat list is cut where it jumps to the next shot, if it does so at even intervals. What is too long is cut too.
    """
    length = k.shape[1]
    if len(k) == 1 and length > 2:
        steps = np.abs(np.diff(k[0]))
        ends = np.flatnonzero(steps > _JUMP * np.quantile(steps, 0.7)) + 1
        if (period := int(np.gcd.reduce(np.append(ends, length)))) > _JUMP and 2 * len(ends) >= length // period:
            length = period
    parts = -(-length // _LONGEST_READOUT)
    return (np.arange(0, k.size, length)[:, None] + np.arange(parts) * length // parts).ravel()
