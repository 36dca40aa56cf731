"""The off-resonance f in Hz, which adds the phase exp(−2πi f t)."""

import numpy as np

from recon_server.numerics.unwrapping import unwrapped


def field_of_echoes(echoes: np.ndarray, times_s: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """A line through each pixel's phase over the ascending echo times, weighted by magnitude². It is 0 outside.

    The closest two echoes wrap the least. Their slope is unwrapped in space, and then unwraps the others in time.
    """
    echoes = echoes.astype(np.complex128) / (np.abs(echoes).max() or 1)
    pair, advances = int(np.diff(times_s).argmin()), echoes[1:] * echoes[:-1].conj()
    slope = unwrapped(np.angle(advances[pair]), np.sqrt(np.abs(advances[pair])) * inside) / np.diff(times_s)[pair]
    times = times_s.reshape(-1, *[1] * slope.ndim)
    steps = np.angle(advances * np.exp(-1j * slope * np.diff(times, axis=0)))
    residual = np.concatenate([np.zeros_like(steps[:1]), np.cumsum(steps, axis=0)])
    weights = np.abs(echoes) ** 2 + 1e-30
    centred = times - np.sum(weights * times, axis=0) / np.sum(weights, axis=0)
    slope += np.sum(weights * centred * residual, axis=0) / np.sum(weights * centred**2, axis=0)
    return np.where(inside, -slope / (2 * np.pi), 0)
