"""The settings `domain` and `fftshift`: converting an array to centred k-space, and warning if one seems needed."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from scanner_sim.readers.arrays.axes import NEEDS_TRAJECTORY, NamedArray
from scanner_sim.readers.arrays.containers import Index, StoredArray
from scanner_sim.readers.settings import ReplaySettings

_CENTRAL_SHARE = 0.05  # of the energy, in the central quarter of k-space: even pure noise has 0.25 there
_PEAK_RATIO = 3  # an array is taken for images if its transform's peak-to-mean ratio is this many times its own
_FLAT, _PEAKED = 2, 6  # peak over mean of the energy along an axis: from shot to shot, and along a shot
_LEAST_BORDER, _BRIGHT_BORDERS = 0.8, 2.5  # an image's borders over its middle: along each axis, and their product
_SMALLEST_MATRIX = 8
_UNCENTRED = {"none": set(), "kspace": {"kspace"}, "image": {"image"}, "both": {"kspace", "image"}}
_SYMPTOMS = {"kspace": "the signal is not at the centre of k-space", "image": "the object lies in the image's corners"}


def as_kspace(array: StoredArray, names: tuple[str, ...], settings: ReplaySettings) -> StoredArray:
    """The array as centred k-space. `names` has one for each of its axes."""
    uncentred = _uncentred(settings)
    spatial = [axis for axis, name in enumerate(names) if name in ("kz", "ky", "kx")]
    if settings.domain != "image" and not uncentred:
        return array
    last: list[tuple[Index, np.ndarray]] = []  # a volume is asked for one partition at a time

    def converted(index: Index) -> np.ndarray:
        values = array.read(index)
        axes = [sum(isinstance(part, slice) for part in index[:axis]) for axis in spatial]
        if settings.domain == "image":
            values = np.fft.fftn(
                values if "image" in uncentred else np.fft.ifftshift(values, axes), None, axes, "ortho"
            )
            return np.fft.fftshift(values, axes)
        values = np.fft.fftshift(values, axes) if "kspace" in uncentred else values
        for axis in axes if "image" in uncentred else ():
            size = values.shape[axis]
            # This phase moves the image by half its FOV, and leaves the lines that were not acquired at zero.
            ramp = np.exp(2j * np.pi * (np.arange(size) - size // 2) * (size // 2) / size)
            values = values * ramp.reshape(-1, *[1] * (values.ndim - 1 - axis))
        return values

    def read(index: Index) -> np.ndarray:
        whole = tuple(slice(None) if axis in spatial else part for axis, part in enumerate(index))
        if not last or last[0][0] != whole:
            last[:] = [(whole, converted(whole))]
        return last[0][1][tuple(part for part, wide in zip(index, whole, strict=True) if isinstance(wide, slice))]

    return replace(array, dtype=np.dtype(np.complex64), read=read)


def domain_warnings(array: NamedArray, settings: ReplaySettings) -> Iterator[str]:
    """A warning if the middle frame does not look like centred k-space, with the settings that would make it so."""
    frames = list(array.frames())
    kspace = array.plane(frames[len(frames) // 2], array.size("kz") // 2).swapaxes(0, 1).astype(np.complex128)
    if min(kspace.shape[1:]) < _SMALLEST_MATRIX or not kspace.any():
        return
    power, image = (np.square(np.abs(values)).sum(axis=0) for values in (kspace, np.fft.ifft2(kspace)))
    if settings.domain != "image" and _peaks_on_every_line(power):
        yield f"every line of the array peaks alike, so it has no phase encoding; {NEEDS_TRAJECTORY}"
    elif image.max() / image.mean() > _PEAK_RATIO * power.max() / power.mean():
        if settings.domain == "image":
            yield "the array looks like k-space, and not like images; if so, leave out domain=image"
        else:
            advice = "domain=image" + " and fftshift=image" * (settings.fftshift is None and _in_corners(power))
            yield f"the array looks like images or a trajectory, and not like k-space; for images, set {advice}"
    else:
        off_centre = settings.domain != "image" and _central_share(power) < _CENTRAL_SHARE
        faults = {"kspace": off_centre, "image": _in_corners(np.fft.fftshift(image))}
        if wrong := {name for name, found in faults.items() if found}:
            right = next(name for name, domains in _UNCENTRED.items() if domains == _uncentred(settings) ^ wrong)
            yield f"{' and '.join(_SYMPTOMS[name] for name in faults if name in wrong)}; set fftshift={right}"


def _uncentred(settings: ReplaySettings) -> set[str]:
    return _UNCENTRED[settings.fftshift or "none"]


def _peaks_on_every_line(power: np.ndarray) -> bool:
    flat, peaked = sorted(float(profile.max() / profile.mean()) for profile in (power.sum(axis=0), power.sum(axis=1)))
    return flat < _FLAT and peaked > _PEAKED


def _in_corners(power: np.ndarray) -> bool:
    """Whether an image is brighter along its borders than through its middle, and along neither axis much darker."""
    ratios = []
    for profile in np.sqrt(power).sum(axis=0), np.sqrt(power).sum(axis=1):
        band = np.arange(-(len(profile) // 16) - 1, len(profile) // 16 + 1)
        ratios.append(profile[band].sum() / max(profile[len(profile) // 2 + band].sum(), 1e-9 * profile.max()))
    return bool(min(ratios) > _LEAST_BORDER and ratios[0] * ratios[1] > _BRIGHT_BORDERS)


def _central_share(power: np.ndarray) -> float:
    rows, columns = power.shape
    return float(power[rows // 4 : rows - rows // 4, columns // 4 : columns - columns // 4].sum() / power.sum())
