"""Carrying lines of k-space on beyond their ends, by linear prediction.

An FFT along the readout joins a line's two ends. The seam fits no coil model, and on a clean scan,
unfolding would amplify it into the largest error of the image. Extended lines move it out of the data.
"""

import numpy as np
import scipy.fft
import scipy.linalg
from numpy.lib.stride_tricks import sliding_window_view

_EXTRA = 7  # samples at each end
_ORDER = 4
_EXAMPLES_PER_WEIGHT = 4
_RIDGE = 1e-6  # of the mean eigenvalue


def extended_length(samples: int) -> int:
    return scipy.fft.next_fast_len(samples + 2 * _EXTRA)


class ReadoutEnds:
    def __init__(self, lines: np.ndarray) -> None:
        """Learns from the outer quarters of (coil, line, sample)."""
        self._after, self._before = _predictor(lines), _predictor(lines[..., ::-1])

    def extend(self, lines: np.ndarray) -> np.ndarray:
        """(coil, line, `extended_length`): the lines, what follows them, and at the very end what precedes them."""
        samples = lines.shape[2]
        extended = np.zeros((*lines.shape[:2], extended_length(samples)), np.complex64)
        extended[..., :samples] = lines
        extended[..., samples : samples + _EXTRA] = _predict(self._after, lines)
        extended[..., : -_EXTRA - 1 : -1] = _predict(self._before, lines[..., ::-1])
        return extended


def _predictor(lines: np.ndarray) -> np.ndarray:
    """(coil, last sample, coil, extra sample). It is of a lower order, or empty, where there are few lines."""
    coils, count, samples = lines.shape
    outer = samples // 4
    order = max(0, min(_ORDER, outer - 1, count * (outer - _ORDER) // (_EXAMPLES_PER_WEIGHT * coils)))
    size = order * coils
    if order == 0 or not lines[..., -outer:].any():
        return np.zeros((coils, 0, coils, _EXTRA), np.complex64)
    windows = sliding_window_view(lines[..., -outer:].astype(np.complex128), order + 1, axis=2)
    examples = windows.transpose(1, 2, 3, 0).reshape(-1, size + coils)
    gram = examples[:, :size].conj().T @ examples
    gram[range(size), range(size)] += _RIDGE * np.trace(gram).real / size + np.finfo(float).tiny
    one_step = scipy.linalg.lstsq(gram[:, :size], gram[:, size:])[0]
    responses = np.eye(size)
    for _ in range(_EXTRA):
        responses = np.hstack([responses, responses[:, -size:] @ one_step])
    return responses[:, size:].reshape(order, coils, _EXTRA, coils).transpose(1, 0, 3, 2).astype(np.complex64)


def _predict(predictor: np.ndarray, lines: np.ndarray) -> np.ndarray:
    order = min(predictor.shape[1], lines.shape[2])
    last, weights = lines[..., lines.shape[2] - order :], predictor[:, predictor.shape[1] - order :]
    return np.tensordot(last, weights, ((0, 2), (0, 1))).swapaxes(0, 1)
