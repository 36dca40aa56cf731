"""How far an image is from the truth."""

import numpy as np

# The root sum of squares of N coils has a noise floor of √(2N) times the noise inside the object: 11 for 64 coils.
_HIGHEST_FLOOR = 12
_CLEARLY = 1.02


def inside_object(truth: np.ndarray) -> np.ndarray:
    return truth > 0.1 * np.percentile(truth, 99)


def fit_scale(image: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """The magnitude of `image` times the factor that brings it nearest to `truth` inside the object."""
    inside = inside_object(truth)
    values = np.abs(image).astype(np.float64)
    energy = np.sum(values[inside] ** 2)
    return values * (np.sum(values[inside] * truth[inside]) / energy if energy else 0.0)


def nrmse(image: np.ndarray, truth: np.ndarray) -> float:
    """The normalised RMS error of the magnitude inside the object, after fitting one scale factor."""
    inside = inside_object(truth)
    wanted = truth[inside].astype(np.float64)
    return float(np.sqrt(np.sum((fit_scale(image, truth)[inside] - wanted) ** 2) / np.sum(wanted**2)))


def turned(pixels: np.ndarray) -> np.ndarray:
    """(..., y, x), turned by 180° about n // 2."""
    return np.roll(pixels[..., ::-1, ::-1], [1 - size % 2 for size in pixels.shape[-2:]], (-2, -1))


def is_upright(image: np.ndarray, truth: np.ndarray) -> bool:
    """Whether the image is clearly more like the truth than like the turned truth, in any contrast."""
    values = np.nan_to_num(image - image.mean())
    return bool(_CLEARLY * abs(np.vdot(values, turned(truth))) < abs(np.vdot(values, truth)))


def background_error(image: np.ndarray, truth: np.ndarray) -> float:
    """The signal outside the object in excess of the truth and the noise floor, on the scale of `nrmse`.

    The floor is the background's median, but no more than the error inside the object could explain as noise.
    """
    inside, wanted, scaled = inside_object(truth), truth.astype(np.float64), fit_scale(image, truth)
    if inside.all():
        return 0.0
    surplus = np.median(np.maximum(scaled[~inside] ** 2 - wanted[~inside] ** 2, 0))
    floor = min(np.sqrt(surplus), _HIGHEST_FLOOR * np.sqrt(np.mean((scaled - wanted)[inside] ** 2)))
    excess = np.maximum(scaled - np.hypot(wanted, floor), 0)[~inside]
    return float(np.sqrt(np.sum(excess**2) / np.sum(wanted[inside] ** 2)))
