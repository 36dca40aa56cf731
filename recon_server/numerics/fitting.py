"""Weighted linear fits along x, to values and to phases."""

import numpy as np

from recon_server.numerics.fourier import positions


def fit_line(x: np.ndarray, values: np.ndarray, weights: np.ndarray, pull: np.ndarray) -> np.ndarray:
    """(coil, 2): each coil's offset and slope through (coil, x), drawn towards zero with the weights `pull`."""
    terms = np.stack([np.ones(len(x)), x], axis=1)
    normal = np.einsum("cx,xi,xj->cij", weights + pull, terms, terms)
    return (np.linalg.pinv(normal) @ ((weights * values) @ terms)[..., None])[..., 0]


def linear_phase(values: np.ndarray, slope: float | None = None) -> np.ndarray:
    """The phase of complex (x,) at the centre and its change across the FOV, weighted by the magnitude.

    `slope` is a first guess at that change, within half a turn.
    """
    x = positions(len(values))
    # Neighbours give the slope without unwrapping (Ahn and Cho, 1987); a least-squares fit then refines it.
    slope = float(np.angle(np.vdot(values[:-1], values[1:]))) * len(values) if slope is None else slope
    offset = np.angle(np.vdot(np.exp(1j * slope * x), values))
    residual = np.angle(values * np.exp(-1j * (offset + slope * x)))
    return np.array([offset, slope]) + fit_line(x, residual, np.abs(values)[None], np.zeros(len(x)))[0]
