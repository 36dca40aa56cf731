"""Non-Cartesian k-space from an array, with its trajectory and perhaps its density weights."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from protocol import limits
from protocol.data import Readouts
from protocol.errors import InputError
from protocol.header import Encoding, Limit, ScanHeader
from protocol.records import LINE, PARTITION
from scanner_sim.readers.arrays.axes import (
    NONCARTESIAN,
    SERIES,
    UNUSED,
    Axes,
    NamedArray,
    ambiguous,
    as_complex,
    bart_axes,
    long_axes,
    stated_axes,
)
from scanner_sim.readers.arrays.containers import Container, Convention, StoredArray
from scanner_sim.readers.arrays.depth import Size, find_depth, has_kz_first, in_plane, is_constant, spanned
from scanner_sim.readers.arrays.trajectories import (
    find_scale,
    fits_single_precision,
    has_ky_first,
    readout_starts,
    trajectory_points,
)
from scanner_sim.readers.arrays.variables import SHAPE_NAMES, WEIGHT_NAMES, known_as
from scanner_sim.readers.clock import clocked
from scanner_sim.readers.settings import ReplaySettings
from scanner_sim.source import Source

_COLUMN_MAJOR = (Convention.MATLAB, Convention.BART)


def noncartesian_source(
    container: Container, stored: StoredArray, trajectory: StoredArray, settings: ReplaySettings
) -> Source:
    stored = as_complex(stored)
    (points, third), stated = trajectory_points(trajectory, stored), _stated_size(container)
    names = stated_axes(settings.axes, NONCARTESIAN) if settings.axes else _likely_axes(stored, points, third, stated)
    array, size = (
        NamedArray(stored, names, NONCARTESIAN),
        (*settings.matrix, *(stated or ())[2:]) if settings.matrix else stated,
    )
    k = _per_sample(points, trajectory, array)
    weights = [_per_sample(_weights(w), w, array) for w in known_as(container, WEIGHT_NAMES)[:1]]
    kz = None if third is None else _per_sample(third, trajectory, array)
    if kz is not None and not np.ptp(kz):  # of one plane
        kz = None
    elif kz is not None and kz.min() >= 0 and not is_constant(kz) and len(size or ()) < 3:
        weights, kz = weights or [kz], None
    if kz is None:
        plane = in_plane(size)
        swapped = (
            settings.trajectory_axes == "yx" if settings.trajectory_axes else has_ky_first(k, plane, settings.fov_m)
        )
        k = k.imag + 1j * k.real if swapped else k
    elif swapped := settings.trajectory_axes == "yx" if settings.trajectory_axes else has_kz_first(k, kz, size):
        k, kz = kz + 1j * k.imag, k.real
    if (partitions := array.size("kz")) > 1 and kz is None:
        kz = np.repeat(np.arange(partitions), array.size("shot"))[:, None] + 0 * k.real
    starts = readout_starts(k[0])
    lengths, shots = np.diff(starts, append=k[0].size), len(starts)
    limits.require_at_most("the number of shots", shots, 0xFFFF)
    cut = (len(k), shots, -1) if not np.ptp(lengths) else k.shape
    if bart := trajectory.convention is Convention.BART:  # it counts in cycles across the FOV
        size = size or (2 * math.ceil(np.abs([k.real, k.imag]).max() - 1e-3),) * 2
        k = k.real / size[0] + 1j * k.imag / size[1]
    if kz is None:
        scale, further = find_scale(k.reshape(cut), in_plane(size), settings.fov_m), weights
    else:
        if bart and size and kz.min() < 0:
            size = (*size, spanned(kz))[:3]
            kz = kz / size[2]
        scale, kz = find_depth(k.reshape(cut), kz.reshape(cut), size, settings.fov_m)
        further = [kz.reshape(k.shape), *weights]
    columns = np.stack(np.broadcast_arrays(k.real, k.imag, *further), axis=-1).astype(np.float32)
    steps = {LINE: Limit(maximum=shots - 1)} | ({} if kz is None else {PARTITION: Limit()})

    encoding = Encoding(
        encoded=scale.space,
        recon=scale.space,
        limits=steps | array.series_limits,
        trajectory="other",
        trajectory_units=scale.units,
    )
    header = ScanHeader(encodings=(encoding,), coils=array.size("coil"))

    def readouts() -> Iterator[Readouts]:
        for number, counters in enumerate(array.frames()):
            planes, path = [array.plane(counters, z) for z in range(partitions)], columns[number % len(columns)]
            data = np.concatenate(planes) if partitions > 1 else planes[0]
            if shots == len(data):
                yield replace(array.readouts(counters, np.arange(shots), data, (True, True)), trajectory=path)
                continue
            data, path = np.hstack(list(data)), np.concatenate(path)
            for own in np.split(np.arange(shots), np.flatnonzero(np.diff(lengths)) + 1):
                samples, ends = starts[own, None] + np.arange(lengths[own[0]]), (own[0] == 0, own[-1] == shots - 1)
                batch = array.readouts(counters, own, np.ascontiguousarray(data[:, samples].swapaxes(0, 1)), ends)
                yield replace(batch, trajectory=path[samples])

    count = shots * math.prod(limit.size for limit in array.series_limits.values())
    notes = [] if settings.axes or names == NONCARTESIAN[-len(names) :] else [array.note]
    if scale.units != "cycles_per_pixel":
        notes.append(f"the trajectory's unit is taken to be {scale.units}; the parameter trajectory_units overrides it")
    if swapped and not settings.trajectory_axes:
        order = "(ky, kx)" if kz is None or third is None else "(kz, ky, kx)"
        notes.append(f"the trajectory fits the image's shape as {order}; the setting trajectory_axes overrides that")
    elif not settings.trajectory_axes and scale.units == "matrix" and trajectory.name == "coord":
        notes.append("the trajectory is taken as (kx, ky); if it is SigPy's (ky, kx), set trajectory_axes=yx")
    guess = f"the image size of {scale.space.matrix[0]} was estimated from the trajectory; the setting matrix decides"
    return Source(header, lambda: clocked(readouts(), header), count, None, (guess,) * scale.estimated, tuple(notes))


def _weights(weights: StoredArray) -> np.ndarray:
    values = np.squeeze(weights.whole()).real
    if not (fits_single_precision(values) and values.min() >= 0 and values.any()):
        raise InputError(f"the density weights, {weights}, must be finite, not negative and not all zero")
    return values


def _likely_axes(array: StoredArray, points: np.ndarray, third: np.ndarray | None, size: Size | None) -> Axes:
    if names := bart_axes(array, (UNUSED, "sample", "shot")):
        return names
    sizes, count = long_axes(array), min(points.ndim, 2)
    rows_first, columns_first = NONCARTESIAN[-count:], NONCARTESIAN[::-1][:count]
    matlab = array.convention in _COLUMN_MAJOR
    if len(size or ()) == 3 and third is None and len(sizes) == 4 and sizes[2:] == points.shape:
        return "coil", "kz", *rows_first
    if third is not None and points.ndim == 3 and points.shape in (sizes[-3:], sizes[:3]):
        # A stack has a kz of its own for each index along one axis.
        axes = [axis for axis in range(3) if np.ptp(third, axis=axis).any()]
        if len(axes) == 1:
            rest = iter(columns_first if matlab else rows_first)
            own = tuple("kz" if axis in axes else next(rest) for axis in range(3))
            coil = ("coil",) * (len(sizes) - 3)
            return coil + own if sizes[-3:] == points.shape else own + coil
    if points.ndim == 3 and len(sizes) in (3, 4) and (sizes[0], *sizes[-2:]) == points.shape:
        return ("repetition", "coil")[: len(sizes) - 2] + rows_first
    if len(sizes) > count + 1:
        raise ambiguous(array, ("repetition", *NONCARTESIAN), NONCARTESIAN)
    if len(sizes) <= count:
        return (columns_first if matlab and sizes[0] > sizes[-1] else rows_first)[: len(sizes)]
    if sizes[:-1] == points.shape and (matlab or sizes[1:] != points.shape):
        return *columns_first, "coil"
    return "coil", *rows_first


def _per_sample(values: np.ndarray, stored: StoredArray, array: NamedArray) -> np.ndarray:
    """`values` as (frame, shot, sample), for one frame or all. They are stored in k-space's order, or transposed.

    The shots are those of one partition after the other.
    """
    _, shots, samples = array.plane_shape
    named = [name for name in array.names if name != "coil" and array.size(name) > 1]
    for kept in NONCARTESIAN, ("kz", *NONCARTESIAN), (*SERIES, *NONCARTESIAN), named:
        names = [name for name in named if name in kept]
        sizes = tuple(map(array.size, names))
        for candidate in values, values.T:
            if candidate.shape in (sizes, (math.prod(sizes),)):
                order = [names.index(name) for name in (*SERIES, "kz", "shot", "sample") if name in names]
                ordered, own = candidate.reshape(sizes).transpose(order), array.size("kz") if "kz" in names else 1
                return np.tile(ordered.reshape(-1, own * shots, samples), (array.size("kz") // own, 1))
    raise InputError(f"{stored} is of the wrong length for k-space of ({array})")


def _stated_size(container: Container) -> Size | None:
    """With x first, from a variable that holds the image's shape as (y, x), as (z, y, x) or as one number."""
    for shape in known_as(container, SHAPE_NAMES):
        sides = shape.whole().real.ravel()
        if len(sides) not in (1, 2, 3) or not (np.isfinite(sides).all() and (sides >= 1).all()):
            raise InputError(f"{shape} is not an image's (y, x); give the size with the setting matrix", "matrix")
        return tuple(map(int, np.resize(sides[::-1], max(len(sides), 2))))[: 2 if sides[0] == 1 else 3]
    return None
