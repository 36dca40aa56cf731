"""Time segmentation: the magnetisation at any sample, as a weighted sum of its states at a few of them.

The weights are a least-squares fit over every tissue and frequency, so a readout costs a few transforms
instead of one for each sample.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy.linalg

from scanner_sim.signal.physics import Physics, phasor
from scanner_sim.signal.tissues import Tissue

_TOLERANCE = 3e-3  # for the worst tissue and frequency; an object as a whole is several times nearer
_FEWEST_CANDIDATES = 96


@dataclass(frozen=True, eq=False)
class Segmentation:
    dephasing_s: np.ndarray  # (state,)
    evolution: np.ndarray  # (state, tissue)
    weights: np.ndarray  # (state, readout, sample)

    @classmethod
    def fit(
        cls, physics: Physics, tissues: Sequence[Tissue], since_excitation_s: np.ndarray, dephasing_s: np.ndarray
    ) -> Self:
        """The times are (readout, sample)."""
        times, inverse = np.unique(since_excitation_s + 1j * dephasing_s, return_inverse=True)
        since_s, dephased_s = times.real, times.imag
        cycles = 2 * physics.shim_error_hz * float(np.ptp(dephased_s))
        # Chebyshev nodes, so that the fit holds up to the ends of the range.
        nodes = 5 + math.ceil(2 * cycles) if physics.shim_error_hz else 1
        shim = phasor(physics.shim_error_hz * np.cos(np.linspace(0, np.pi, nodes))[:, None] * dephased_s)
        evolution = np.stack([physics.evolution(tissue, since_s, dephased_s) for tissue in tissues])
        histories = (evolution[:, None] * shim).reshape(-1, len(times))

        candidates = np.unique(np.linspace(0, len(times) - 1, max(_FEWEST_CANDIDATES, 6 * nodes)).astype(int))
        basis, triangle, order = scipy.linalg.qr(
            histories[:, candidates].astype(complex), mode="economic", pivoting=True
        )
        sizes = np.abs(np.diagonal(triangle))
        rank = np.count_nonzero(sizes > _TOLERANCE * sizes[0])
        states = candidates[order[:rank]]
        fit = np.linalg.solve(triangle[:rank, :rank], basis[:, :rank].conj().T)
        weights = (fit @ histories).astype(np.complex64)[:, inverse.reshape(since_excitation_s.shape)]
        return cls(dephased_s[states], evolution[:, states].T, weights)

    def mixed(self) -> tuple[np.ndarray, Self]:
        """Within a short readout, fewer terms serve: (readout, term, state) mixtures, and the weights of those."""
        left, sizes, right = np.linalg.svd(self.weights.swapaxes(0, 1), full_matrices=False)
        terms = int(np.count_nonzero(sizes > _TOLERANCE * sizes[:, :1], axis=1).max(initial=1))
        mixing = (left * sizes[:, None])[..., :terms].swapaxes(1, 2)
        return np.ascontiguousarray(mixing), replace(self, weights=right[:, :terms].swapaxes(0, 1))
