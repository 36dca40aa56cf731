"""EPI's Nyquist ghost: forward and backward lines disagree by a delay, a phase and the receivers' response."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np
import scipy.fft

from recon_server.numerics.fourier import to_image, to_kspace

_PULL_TO_COMMON = 0.05  # of the mean coil's weight: it keeps a coil that sees little near the others' fit
_MOST_GAIN = 0.2  # the receivers' slope, in nepers across the FOV
_DIM = 0.2  # of the pixel half a FOV away: what is dimmer may be its ghost
_FEWEST_DIM = 0.02  # of all pixels
_LEAST_GAIN = 0.1  # of the dim pixels' energy: what explains less of it is anatomy or noise
_PASSES = 2


def _line_fit(x: np.ndarray, values: np.ndarray, weights: np.ndarray, pull: np.ndarray) -> np.ndarray:
    """(coil, 2): each coil's offset and slope through (coil, x), drawn towards zero with the weights `pull`."""
    terms = np.stack([np.ones(len(x)), x], axis=1)
    normal = np.einsum("cx,xi,xj->cij", weights + pull, terms, terms)
    return (np.linalg.pinv(normal) @ ((weights * values) @ terms)[..., None])[..., 0]


@dataclass(frozen=True, eq=False)
class Mismatch:
    # (coil,): how late the echo comes, in either direction. The imaginary part is a gain that slopes with frequency.
    delay_samples: np.ndarray
    phase_rad: np.ndarray  # (coil,): of forward lines, and the opposite of backward ones

    @classmethod
    def fit(cls, forward: np.ndarray, backward: np.ndarray, columns_per_sample: float) -> Self:
        """From the line ky = 0 read each way, as (coil, kx) on the grid."""
        there, back = to_image(forward, axes=[-1]), to_image(backward, axes=[-1])
        cross = there * back.conj()
        width, common, weights = cross.shape[1], cross.sum(axis=0), np.abs(cross)
        x = (np.arange(width) - width // 2) / width
        # Neighbours give the common slope without unwrapping (Ahn and Cho, 1987); each coil's fit then refines it.
        slope = np.angle(np.vdot(common[:-1], common[1:])) * width
        offset = np.angle(np.vdot(np.exp(1j * slope * x), common))
        residual = np.angle(common * np.exp(-1j * (offset + slope * x)))
        phase = np.array([offset, slope]) + _line_fit(x, residual, np.abs(common)[None], np.zeros(width))
        pull = _PULL_TO_COMMON * weights.mean(axis=0)
        residual = np.angle(cross * np.exp(-1j * (phase[:, :1] + phase[:, 1:] * x)))
        phase = phase + _line_fit(x, residual, weights, pull)

        tiny = np.finfo(float).tiny
        ratio = np.log(np.abs(there) + tiny) - np.log(np.abs(back) + tiny)
        ratio -= (weights * ratio).sum(axis=1, keepdims=True) / (weights.sum(axis=1, keepdims=True) + tiny)
        gain = np.clip(_line_fit(x, ratio, weights, pull)[:, 1], -2 * _MOST_GAIN, 2 * _MOST_GAIN)
        return cls((phase[:, 1] - 1j * gain) / (4 * np.pi * columns_per_sample), phase[:, 0] / 2)

    def removed(self, data: np.ndarray, backwards: np.ndarray) -> np.ndarray:
        """(readout, coil, sample) as acquired. A shift in time holds on the ramps too, where one in kx does not."""
        samples = data.shape[-1]
        size = scipy.fft.next_fast_len(samples + min(samples, int(np.abs(self.delay_samples).max()) + 8))
        advance = 2 * np.pi * self.delay_samples[:, None] * scipy.fft.fftfreq(size)
        factors = np.exp(1j * (advance + np.multiply.outer([-1, 1], self.phase_rad)[..., None])).astype(np.complex64)
        spectrum = scipy.fft.fft(data, size)
        spectrum *= factors[backwards.astype(int)]
        return scipy.fft.ifft(spectrum, overwrite_x=True)[..., :samples]


def without_remaining_ghost(kspace: np.ndarray) -> np.ndarray:
    """(coil, ky, kx) whose adjacent lines run opposite ways, with the linear phase that best empties the background.

    Eddy currents have not settled when the reference lines are read, so those miss a part of the mismatch.
    A phase ±ε(x) on alternate lines adds iε times the image, shifted by half the FOV, which shows where it is dim.
    """
    _, rows, width = kspace.shape
    signs = np.where(np.arange(rows) % 2, -1, 1).astype(np.float32)[:, None]
    image, ghost = to_image(kspace), to_image(kspace * signs)
    x, changed = (np.arange(width) - width // 2) / width, False
    for _ in range(_PASSES):
        energy, source = ((values.real**2 + values.imag**2).sum(axis=0, dtype=float) for values in (image, ghost))
        dim = energy < _DIM**2 * source
        if dim.mean() < _FEWEST_DIM or not energy[dim].any():
            break
        # Bright outliers are anatomy rather than ghost.
        weights = dim / (energy + energy[dim].mean())
        evidence = (weights * source).sum(axis=0)
        overlap = (weights * (image * ghost.conj()).imag.sum(axis=0)).sum(axis=0)
        offset, slope = _line_fit(x, overlap / np.maximum(evidence, np.finfo(float).tiny), evidence[None], 0 * x)[0]
        error = offset + slope * x
        if not changed and error @ overlap < _LEAST_GAIN * (weights * energy).sum():
            break
        keep, swap = np.cos(error).astype(np.float32), (1j * np.sin(error)).astype(np.complex64)
        image, ghost, changed = keep * image - swap * ghost, keep * ghost - swap * image, True
    return to_kspace(image) if changed else kspace


@dataclass(eq=False)
class _Reference:
    repetition: int
    columns_per_sample: float
    sums: dict[bool, np.ndarray] = field(default_factory=dict)  # by whether the lines run backwards
    used: bool = False
    mismatch: Mismatch | None = None


class PhaseReferences:
    """Each slice's latest reference lines. A slice that has none borrows those that came last."""

    def __init__(self) -> None:
        self._slices: dict[int, _Reference] = {}
        self._latest: _Reference | None = None

    def __bool__(self) -> bool:
        return self._latest is not None

    def add(self, line: np.ndarray, counters: np.ndarray, backwards: bool, columns_per_sample: float) -> None:
        """Take one line, as (coil, kx) on the grid."""
        index, repetition = int(counters["slice"]), int(counters["repetition"])
        reference = self._slices.get(index)
        alike = reference and all(known.shape == line.shape for known in reference.sums.values())
        if not (reference and alike) or reference.used or reference.repetition != repetition:
            reference = self._slices[index] = _Reference(repetition, columns_per_sample)
        reference.sums[backwards] = reference.sums.get(backwards, 0) + line.astype(np.complex128)
        reference.mismatch = None
        self._latest = reference

    def mismatch(self, index: int) -> Mismatch | None:
        """For lines of this slice. Reference lines that come after them start afresh."""
        reference = self._slices.get(index, self._latest)
        if reference is None:
            return None
        reference.used |= index in self._slices
        if reference.mismatch is None and len(reference.sums) == 2:
            reference.mismatch = Mismatch.fit(reference.sums[False], reference.sums[True], reference.columns_per_sample)
        return reference.mismatch
