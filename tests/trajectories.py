"""Trajectories, and an object whose spectrum is known at every point of them. Positions are kx + i ky."""

import numpy as np
from scipy.special import j1

from tests.support import to_images

# value, centre (x, y) and semi-axes (x, y), in fractions of the FOV
ELLIPSES = [(1, 0.02, -0.03, 0.3, 0.38), (0.8, 0.1, -0.15, 0.1, 0.06), (-0.6, -0.12, 0.14, 0.05, 0.09)]


def spectrum(k, shape):
    """Scaled so that an orthonormal transform gives the ellipses' values."""
    kx, ky, total = k.real * shape[1], k.imag * shape[0], 0
    for value, x, y, a, b in ELLIPSES:
        q = 2 * np.pi * np.hypot(kx * a, ky * b) + 1e-9
        total = total + value * 2 * np.pi * a * b * j1(q) / q * np.exp(-2j * np.pi * (kx * x + ky * y))
    return total * np.sqrt(shape[0] * shape[1])


def coil_spectra(k, shape, coils):
    """(coil, ...): each coil is three plane waves, and so shifts the spectrum three ways."""
    angles = 2 * np.pi * (np.arange(coils) + 0.3) / coils
    shifts = 0.45 * (np.cos(angles) / shape[1] + 1j * np.sin(angles) / shape[0])
    waves = ((0, 1), (1, -0.45j), (-1, 0.45j))
    return np.array(
        [
            np.exp(1j * angle) * sum(size * spectrum(k - (way + 0.5j) * shift, shape) for way, size in waves)
            for angle, shift in zip(angles, shifts, strict=True)
        ]
    )


def cartesian(shape, finer=1):
    y, x = ((np.arange(finer * size) - finer * size // 2) / (finer * size) for size in shape)
    return x + 1j * y[:, None]


def truth(shape, coils=None):
    """The magnitude of the object, band-limited to the disc."""
    k = cartesian(shape, 3)
    spectra = spectrum(k, shape)[None] if coils is None else coil_spectra(k, shape, coils)
    wide = np.linalg.norm(to_images(spectra * (abs(k) <= 0.5)), axis=0) / 3
    top, left = (3 * size // 2 - size // 2 for size in shape)
    return wide[top : top + shape[0], left : left + shape[1]]


def spiral(size, arms=1, pitch=1, per_turn=None, start=0.0):
    """(arm, sample) at a constant angular velocity, with neighbouring turns `pitch` / FOV apart."""
    per_turn = per_turn or 4 * size
    turns = (np.arange(int(per_turn * size / (2 * pitch * arms))) + start) / per_turn
    return turns * arms * pitch / size * np.exp(2j * np.pi * (turns + np.arange(arms)[:, None] / arms))


def fast_spiral(size, arms):
    """(arm, sample), slowing its turning as a real one does."""
    radius = 0.5 * np.linspace(0, 1, int(1.2 * size**2 / arms)) ** 0.6
    return radius * np.exp(2j * np.pi * (radius * size + np.arange(arms)[:, None]) / arms)


def radial(size, spokes, golden=False, first=0):
    angles = np.pi * (first + np.arange(spokes)) * ((np.sqrt(5) - 1) / 2 if golden else 1 / spokes)
    return (np.arange(2 * size) / (2 * size) - 0.5) * np.exp(1j * angles)[:, None]


def columns(k):
    return np.stack([k.real, k.imag], axis=-1).astype(np.float32)
