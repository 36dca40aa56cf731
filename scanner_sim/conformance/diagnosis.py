"""Why an image differs from the truth: the simplest change that explains most of the difference."""

import itertools
from dataclasses import dataclass

import numpy as np
import scipy.ndimage

from scanner_sim.run.accuracy import background_error, inside_object, nrmse

GHOST = "ghost"  # what a copy of the object is called in scans with reversed readouts

_EXPLAINED = 0.5  # a change explains an error if it leaves at most this much of it
_FOLDS = (2, 3, 4)
_FAINTEST_COPY = 0.05
_AXIS_NAMES = ("y", "x")
_VAGUE_CAUSES = ("wrong image", "bright background")
_SHADING_DEGREE = 4
_SHADING_LEAVES = 0.45  # of the error; a wrong contrast leaves more
_STANDS_OUT = 4  # standard deviations; blur, noise and a wrong contrast stay below it


@dataclass(frozen=True)
class Orientation:
    """An image's flips and transposition relative to the truth."""

    transposed: bool = False
    flipped: tuple[int, ...] = ()  # axes of (y, x)
    about_centre: bool = False  # about n // 2, as from a wrong Fourier sign; else the array is reversed

    def undo(self, image: np.ndarray) -> np.ndarray:
        """`image` is (..., y, x)."""
        image = image.swapaxes(-1, -2) if self.transposed else image
        for axis in (axis - 2 for axis in self.flipped):
            image = np.roll(np.flip(image, axis), int(self.about_centre and image.shape[axis] % 2 == 0), axis)
        return image

    def __str__(self) -> str:
        flips = " and ".join(_AXIS_NAMES[axis] for axis in self.flipped)
        return ", and ".join(["x and y are swapped"] * self.transposed + [f"it is mirrored in {flips}"] * bool(flips))


UPRIGHT = Orientation()
_TURNED = [
    Orientation(transposed, flipped, about_centre)
    for transposed, flipped, about_centre in itertools.product((False, True), ((), (0,), (1,), (0, 1)), (False, True))
    if flipped or (transposed and not about_centre)
]


@dataclass(frozen=True)
class Finding:
    cause: str  # a word or two
    detail: str
    orientation: Orientation = UPRIGHT


def image_error(image: np.ndarray, truth: np.ndarray) -> float:
    """The NRMSE or the background error, whichever is larger; infinite for a wrong size or non-finite pixels."""
    if image.shape != truth.shape or not np.isfinite(image).all():
        return np.inf
    return max(nrmse(image, truth), background_error(image, truth))


def diagnose(
    image: np.ndarray, truth: np.ndarray, tolerance: float, usual_cause: str = "wrong image"
) -> Finding | None:
    """None if the magnitude `image` is `truth` within the tolerance, at any scale. Both are (y, x)."""
    error = image_error(image, truth)
    if error <= tolerance:
        return None
    if not np.isfinite(image).all():
        return Finding("not finite", "the image holds NaN or infinite values")
    if not image.any():
        return Finding("blank", "the image holds only zeros")
    if image.shape == truth.shape and nrmse(image, truth) <= tolerance:
        return Finding("bright background", f"outside the object the error is {error:.3f}; {tolerance:g} passes")
    if image_error(image.max() - image, truth) <= tolerance:
        return Finding("inverted", "the contrast is inverted")
    candidates = [(image_error(turn.undo(image), truth), _turned(turn)) for turn in _TURNED]
    if image.shape == truth.shape:
        candidates += [
            _as_shifted(image, truth),
            _as_aliased(image, truth, GHOST if usual_cause == GHOST else "aliased"),
        ]
    left, finding = min(candidates, key=lambda candidate: candidate[0])
    if left <= max(tolerance, _EXPLAINED * min(error, 1)):
        return finding
    if image.shape != truth.shape:
        (height, width), (rows, columns) = image.shape, truth.shape
        return Finding("wrong size", f"the image is {width} x {height} (x by y) in place of {columns} x {rows}")
    return Finding(usual_cause, f"the error is {error:.3f}, and at most {tolerance:g} passes")


def with_coil_causes(finding: Finding, image: np.ndarray, truth: np.ndarray) -> Finding:
    """A finding that names no cause, or else one of the two faults that an array of coils brings."""
    if finding.cause not in _VAGUE_CAUSES:
        return finding
    y, x = np.meshgrid(*(np.linspace(-1, 1, size) for size in truth.shape), indexing="ij")
    basis = np.polynomial.legendre.legvander2d(y, x, (_SHADING_DEGREE,) * 2) * truth[..., None]
    inside = inside_object(truth)  # or a steep gain would explain bright air
    shaded = basis @ np.linalg.lstsq(basis[inside], image[inside])[0]
    if image_error(image, np.abs(shaded)) <= _SHADING_LEAVES * image_error(image, truth):
        return Finding(
            "shaded",
            "it is right but for a smooth shading, as when the coils are not whitened and the truth's are; "
            "whiten them with the noise scan, or scan with noise_correlation=0",
        )
    # Coils and calibration lines change a copy's brightness, but its edges stay where they are.
    strays, edges = (np.fft.fft2(_edges(each)) for each in (image - shaded, truth))
    match = np.fft.ifft2(strays * edges.conj()).real
    strength, axis, fold = max(
        (
            float(np.take(match.take(0, 1 - axis), np.rint(np.array([1, -1]) * size / fold).astype(int)).mean()),
            axis,
            fold,
        )
        for (axis, size), fold in itertools.product(enumerate(truth.shape), _FOLDS)
    )
    return Finding("aliased", _copies(axis, fold)) if strength > _STANDS_OUT * match.std() > 0 else finding


def _edges(image: np.ndarray) -> np.ndarray:
    detail = np.abs(image - scipy.ndimage.gaussian_filter(image, 1.5, mode="wrap"))
    return detail - scipy.ndimage.gaussian_filter(detail, 2, mode="wrap")


def _copies(axis: int, fold: int) -> str:
    return f"copies of the object lie 1/{fold} of the field of view apart in {_AXIS_NAMES[axis]}"


def _turned(turn: Orientation) -> Finding:
    return Finding("transposed" if turn.transposed else "flipped", str(turn), turn)


def _as_shifted(image: np.ndarray, truth: np.ndarray) -> tuple[float, Finding]:
    """The error that is left after the best circular shift, in steps of half a pixel."""
    spectrum, shape = np.fft.fft2(image.astype(np.float64)), np.array(image.shape)
    correlation = np.fft.fftshift(spectrum * np.fft.fft2(truth).conj())
    finer = np.abs(np.fft.ifft2(correlation, (2 * shape).tolist()))
    shift = ((np.unravel_index(finer.argmax(), finer.shape) + shape) % (2 * shape) - shape) / 2
    restored = np.fft.ifft2(scipy.ndimage.fourier_shift(spectrum, -shift))
    moves = " and ".join(f"{by:+g} in {name}" for name, by in zip(_AXIS_NAMES, shift, strict=True) if by)
    return image_error(restored, truth), Finding("shifted", f"it is moved by {moves}, in pixels")


def _as_aliased(image: np.ndarray, truth: np.ndarray, cause: str) -> tuple[float, Finding]:
    """The error that is left against the best mix of the truth and its copies at fractions of the FOV."""
    fits = []
    for axis, fold in itertools.product((0, 1), _FOLDS):
        copies = [np.roll(truth, round(truth.shape[axis] * step / fold), axis).ravel() for step in range(fold)]
        basis = np.stack(copies, axis=1).astype(np.float64)
        weights = np.linalg.lstsq(basis, image.ravel())[0]
        mix = basis @ weights
        if np.sort(weights)[-2] > _FAINTEST_COPY * weights.max():  # one copy alone is a shift
            left = float(np.linalg.norm(image.ravel() - mix) / np.linalg.norm(mix))
            detail = _copies(axis, fold)
            fits.append((fold * (left + _FAINTEST_COPY), left, detail))  # a penalty, since more copies fit better
    _, left, detail = min(fits, default=(np.inf, np.inf, ""))
    return left, Finding(cause, detail)
