"""How far an image is from the truth."""

import numpy as np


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
