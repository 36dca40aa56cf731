"""Off-resonance in the encoding: a sample at the time t has the phase exp(−2πi f t) from a pixel at f Hz."""

import math
from collections.abc import Sequence

import numpy as np
import scipy

from protocol.errors import InputError
from recon_server.numerics.fourier import fast_length, fft, ifft, to_image, to_kspace
from recon_server.operators.linear import Operator

_TOLERANCE = 0.02  # the RMS error of exp(−2πi f t), over pixels and samples
_KNOTS = 512  # the fields and the times at which that is tabulated
_MOST_CYCLES = 48  # between the fields' extremes, during a shot; each costs one more transform
_TAPS, _SHAPE = 4, 8.8  # of the kernel exp(shape × (√(1 − u²) − 1)), on a grid of twice the size


class OffResonance(Operator):
    """`fourier` in a field: Σₗ bₗ(t) F cₗ(f), a few plain transforms (Sutton et al., IEEE TMI 22:178, 2003).

    The terms are the singular vectors of exp(−2πi f t), weighted by how often each f and t occurs, which takes the
    fewest (Fessler et al., IEEE TSP 53:3393, 2005). `field_hz` is on the image's grid; `times_s` has the mask's shape.
    """

    def __init__(self, fourier: Operator, field_hz: np.ndarray, times_s: np.ndarray) -> None:
        if (cycles := float(np.ptp(field_hz)) * float(np.ptp(times_s))) > _MOST_CYCLES:
            raise InputError(
                f"the field spans {np.ptp(field_hz):.4g} Hz and the samples {np.ptp(times_s):.4g} s, which is "
                f"{cycles:.0f} cycles; at most {_MOST_CYCLES} can be corrected"
            )
        count = min(_KNOTS, 16 + math.ceil(16 * cycles))
        # Without their means the terms vary slowly, and can be interpolated.
        mean_hz, mean_s = float(field_hz.mean()), float(times_s.mean())
        (fields, of_fields), (times, of_times) = _knots(field_hz - mean_hz, count), _knots(times_s - mean_s, count)
        table = np.exp(-2j * np.pi * np.outer(times, fields))
        left, values, right = np.linalg.svd(of_times[:, None] * table * of_fields)
        terms = max(1, np.count_nonzero(np.cumsum(values[::-1] ** 2) > _TOLERANCE**2))
        by_time, by_field = left[:, :terms].T / of_times * values[:terms, None], right[:terms] / of_fields
        self._fourier = fourier
        self._by_time = _interpolated(by_time, times + mean_s, times_s, mean_hz * times_s)
        self._by_field = _interpolated(by_field, fields + mean_hz, field_hz, mean_s * (field_hz - mean_hz))

    def forward(self, values: np.ndarray) -> np.ndarray:
        terms = (b * self._fourier.forward(c * values) for b, c in zip(self._by_time, self._by_field, strict=True))
        return sum(terms, next(terms))

    def adjoint(self, values: np.ndarray) -> np.ndarray:
        pairs = zip(self._by_time, self._by_field, strict=True)
        terms = (c.conj() * self._fourier.adjoint(b.conj() * values) for b, c in pairs)
        return sum(terms, next(terms))


def _knots(values: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Even steps across the values, and the root of each one's share. None is 0, so that rare values fit too."""
    knots = np.linspace(float(values.min()), float(values.max()) + 1e-12, count)
    shares = np.bincount(np.searchsorted((knots[1:] + knots[:-1]) / 2, values.ravel()), minlength=count)
    return knots, np.sqrt(0.9 * shares / values.size + 0.1 / count)


def _interpolated(terms: np.ndarray, knots: np.ndarray, at: np.ndarray, cycles: np.ndarray) -> np.ndarray:
    turn = np.exp(-2j * np.pi * cycles)
    return np.array([np.interp(at, knots, term) * turn for term in terms], np.complex64)


class Distortion(Operator):
    """The same for Cartesian k-space whose time runs evenly along one axis, from (coil, *grid) to all of k-space.

    A pixel then appears displaced along that axis, so one transform of uneven positions does the work of the twenty
    terms that an echo train would need. `step_s` is the time from one step of k to the next, and 0 is at k = 0.
    """

    def __init__(self, field_hz: np.ndarray, axis: int, step_s: float) -> None:
        self._shape, self._axis = field_hz.shape, axis
        size = field_hz.shape[axis]
        fine = fast_length(2 * size)
        self._fine = (*self._shape[:axis], fine, *self._shape[axis + 1 :])
        indices = np.ix_(*map(np.arange, self._shape))
        places = ((indices[axis] - size // 2) / size + field_hz * step_s) * fine
        cells = np.ceil(places - _TAPS / 2)[..., None] + np.arange(_TAPS)
        columns = [cells.astype(int) % fine if each == axis else own[..., None] for each, own in enumerate(indices)]
        self._matrix = scipy.sparse.csr_array(
            (
                _kernel(cells - places[..., None]).astype(np.float32).ravel(),
                np.ravel(np.ravel_multi_index(columns, self._fine)).astype(np.int32),
                np.arange(field_hz.size + 1, dtype=np.int32) * _TAPS,
            ),
            (field_hz.size, math.prod(self._fine)),
        )
        steps, within = np.arange(size) - size // 2, (np.arange(8 * _TAPS) + 0.5) / 8 - _TAPS / 2
        taper = np.cos(2 * np.pi * np.outer(steps, within) / fine) @ _kernel(within) / 8
        self._steps, self._others = steps % fine, [each for each in range(field_hz.ndim) if each != axis]
        self._gain = np.expand_dims(math.sqrt(fine / size) / taper, (*self._others, -1)).astype(np.float32)

    def forward(self, values: np.ndarray) -> np.ndarray:
        spread = self._matrix.T @ _coils_last(values).reshape(-1, len(values)).view(np.float32)
        lines = fft(spread.view(np.complex64).reshape(*self._fine, -1), [self._axis], reuse=True)
        return np.moveaxis(to_kspace(lines.take(self._steps, self._axis) * self._gain, self._others), -1, 0)

    def adjoint(self, values: np.ndarray) -> np.ndarray:
        lines = np.zeros((*self._fine, len(values)), np.complex64)
        lines[(*[slice(None)] * self._axis, self._steps)] = to_image(_coils_last(values), self._others) * self._gain
        fine = np.ascontiguousarray(ifft(lines, [self._axis], reuse=True)).reshape(-1, len(values))
        return np.moveaxis((self._matrix @ fine.view(np.float32)).view(np.complex64).reshape(*self._shape, -1), -1, 0)


def _kernel(distances: np.ndarray) -> np.ndarray:
    return np.exp(_SHAPE * (np.sqrt(np.maximum(1 - (distances / (_TAPS / 2)) ** 2, 0)) - 1))


def _coils_last(values: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(np.moveaxis(values, 0, -1), np.complex64)


def padded(field_hz: np.ndarray, grid: Sequence[int]) -> np.ndarray:
    """On a wider grid of the same pixels, with the values at its edge carried on."""
    sides = zip(field_hz.shape, grid, strict=True)
    return field_hz[np.ix_(*(np.clip(np.arange(new) - new // 2 + old // 2, 0, old - 1) for old, new in sides))]
