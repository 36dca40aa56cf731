"""Receiver noise: correlated between coils, with a variance that follows the bandwidth."""

import numpy as np

REFERENCE_DWELL_S = 10e-6


class Noise:
    def __init__(self, coils: int, level: float, correlation: float, seed: int) -> None:
        """`level` is the mean standard deviation of a complex sample at REFERENCE_DWELL_S."""
        random = np.random.default_rng([seed, 1])
        distance = np.abs(np.arange(coils)[:, None] - np.arange(coils))
        gains = np.exp(random.uniform(-correlation, correlation, coils) + 2j * np.pi * random.random(coils))
        gains /= np.sqrt(np.mean(np.abs(gains) ** 2))
        self.covariance = gains[:, None] * correlation**distance * gains.conj()
        self.level = level
        self._colouring = np.linalg.cholesky(self.covariance)

    def whitening(self) -> np.ndarray:
        """What a perfect noise scan would give, up to a factor."""
        return np.linalg.inv(self._colouring).astype(np.complex64)

    def samples(self, shape: tuple[int, ...], dwell_s: float, random: np.random.Generator) -> np.ndarray:
        """(readout, coil, sample) complex64."""
        white = random.standard_normal((*shape[:-1], 2 * shape[-1]), np.float32).view(np.complex64)
        deviation = self.level * np.sqrt(REFERENCE_DWELL_S / dwell_s / 2)
        return (deviation * self._colouring).astype(np.complex64) @ white
