"""Estimating and correcting the gradient delay from the imaging data, for radials and for EPI without navigators.

Delays are in samples, and are positive where the gradients, and so the echo, come late.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy

from recon_server.assembly.assembled import Kspace
from recon_server.frames.centre import misfit
from recon_server.numerics.fitting import linear_phase
from recon_server.numerics.fourier import LAST, distances, filtered, positions, to_image, to_kspace
from recon_server.numerics.matrices import product, solve
from recon_server.numerics.sampling import longest_run

_MIN_POLARITY_CHANGES = 4  # pairs of adjacent lines with opposite polarity, in each of the two orders
_LEAST_COHERENCE = 0.7
_RIDGE = 1e-4
_FEWEST_SPOKES, _MOST_PAIRS = 8, 1024
_WIDEST_ANGLE = np.radians(15)  # by which two spokes may miss being opposite
_SMALLEST_DELAY = 0.05  # a smaller delay cannot be told from the object's own phase
_PADDING = 16
_FITTED_RADII = np.linspace(-2, 2, 9)  # cycles per FOV: where the fit by axis reads each spoke
_FITTED_SPOKES, _MOST_COILS = 32, 8
_EXPLAINED = 0.6  # of the centre's misfit: delays that explain less stand in for another fault
_MOST_STEPS = 12


def estimate_delay(kspace: Kspace) -> float | None:
    """The delay in samples, or None if the estimate is unreliable."""
    return _echo_train_delay(kspace) if kspace.trajectory is None else _radial_delay(kspace)


def without_delay(kspace: Kspace, delay: float) -> Kspace:
    if kspace.trajectory is not None:
        return replace(kspace, data=_advanced(kspace.data, delay) * kspace.mask[:, None])
    if kspace.sweep is None or kspace.backwards is None:
        return kspace
    width, data = kspace.data.shape[-1], np.empty_like(kspace.data)
    for sign, lines in (1, ~kspace.backwards), (-1, kspace.backwards):
        # On the ramps, a delay moves a sample less far than on the flat top.
        reached = np.arange(width) - width // 2 - sign * delay * kspace.sweep
        encode = np.exp(-2j * np.pi * np.outer(reached, positions(width))) / np.sqrt(width)
        decode = solve(product(encode.conj().T, encode) + _RIDGE * np.eye(width), encode.conj().T)
        data.swapaxes(1, 2)[lines] = product(
            kspace.data.swapaxes(1, 2)[lines], to_kspace(decode.T, [-1]).astype(np.complex64)
        )
    return replace(kspace, data=data * kspace.mask[:, None])


def _echo_train_delay(kspace: Kspace) -> float | None:
    """From the phase between adjacent lines that run opposite ways.

    The object adds a phase of its own from one line to the next, with one sign where the forward line comes first
    and the other where it comes second. In the product of the two cases it cancels, and the delay's remains.
    """
    if kspace.sweep is None or kspace.backwards is None:
        return None
    partition = int(np.abs(kspace.data[:, :, :, kspace.data.shape[-1] // 2]).max(axis=(1, 2)).argmax())
    rows = np.flatnonzero(kspace.mask[partition].any(axis=1))
    profiles = to_image(kspace.data[partition][:, rows].astype(np.complex128), axes=[-1])
    turns = np.diff(kspace.backwards[partition, rows].astype(int))
    if min(np.sum(turns > 0), np.sum(turns < 0)) < _MIN_POLARITY_CHANGES:
        return None
    cross = (profiles[:, :-1] * profiles[:, 1:].conj()).sum(axis=0)
    # Unweighted, the few central lines would dominate the sums, and the overlap of object and ghost would bias them.
    cross /= np.maximum(np.abs(cross).sum(axis=1, keepdims=True), np.finfo(float).tiny) ** 0.5
    cross_power = cross[turns > 0].sum(axis=0) * cross[turns < 0].sum(axis=0).conj()
    # Under an object that fills the FOV nearly all the weight lies at its two ends, where neighbouring pixels do not
    # tell how many turns lie between. Flatter weights over the whole width do.
    flatter = np.abs(cross_power) ** 0.25 * np.exp(1j * np.angle(cross_power))
    spectrum = np.abs(to_kspace(np.pad(flatter, (0, (_PADDING - 1) * len(flatter))), [-1]))
    slope = _coherent_slope(cross_power, 2 * np.pi * (int(spectrum.argmax()) - len(spectrum) // 2) / _PADDING)
    return None if slope is None else slope / (8 * np.pi * kspace.sweep.max())


@dataclass(frozen=True, eq=False)
class _Spokes:
    """The straight, evenly sampled shots through k = 0. Of a stack, those of its central partition."""

    data: np.ndarray  # (coil, spoke, sample)
    step: np.ndarray  # (spoke, axis): from one sample to the next
    crossing: np.ndarray  # (spoke,): where k = 0 is, in samples

    @classmethod
    def of(cls, kspace: Kspace) -> Self | None:
        central = len(kspace.data) // 2
        (shots,) = np.nonzero(kspace.mask[central].any(axis=1))
        kept = longest_run(kspace.mask[central, shots].all(axis=0))  # without what passed the edge of k-space
        if kspace.trajectory is None or min(len(shots), samples := kept.stop - kept.start) < _FEWEST_SPOKES:
            return None
        path = kspace.trajectory[shots, kept]
        start, step = path[:, 0], (path[:, -1] - path[:, 0].astype(float)) / (samples - 1)
        length, uneven = distances(step), distances(np.diff(path, axis=1) - step[:, None].astype(np.float32))
        if not length.all() or (uneven.max(axis=1) > 0.01 * length).any():
            return None
        crossing = -(start * step).sum(axis=1) / length**2
        (spokes,) = np.nonzero(distances(start + crossing[:, None] * step) <= 0.05 * length)
        if len(spokes) < _FEWEST_SPOKES or np.abs(crossing[spokes] / samples - 0.5).max() > 0.4:
            return None
        return cls(kspace.data[central][:, shots[spokes], kept], step[spokes], crossing[spokes])


def estimate_axis_delays(kspace: Kspace, matrix: tuple[int, ...]) -> np.ndarray | None:
    """The symmetric (axis, axis) delays with which the spokes agree best around k = 0; None unless that is clear.

    Each gradient coil has a delay of its own, and an oblique slice mixes them (Peters et al., MRM 50:1, 2003).
    """
    if (spokes := _Spokes.of(kspace)) is None or not spokes.data.any():
        return None
    steps = spokes.step * matrix[: spokes.step.shape[1]]
    steps = steps[:, :2] if not steps[:, 2:].any() else steps
    # At random, since a stride may meet a period of their order.
    chosen = np.random.default_rng(0).permutation(len(steps))[:_FITTED_SPOKES]
    steps, axes, lengths = steps[chosen], steps.shape[1], distances(steps[chosen])[:, None]
    stated, upper = (_FITTED_RADII / lengths)[..., None] * steps[:, None], np.triu_indices(axes)
    apart = (spokes.crossing[chosen, None] + _FITTED_RADII / lengths)[..., None] - np.arange(spokes.data.shape[-1])
    samples = np.einsum("srn,csn->src", np.sinc(apart), spokes.data[:: -(-len(spokes.data) // _MOST_COILS), chosen])
    samples = samples.reshape(-1, samples.shape[-1])

    def delays(values: np.ndarray) -> np.ndarray:
        found = np.zeros((axes, axes))
        found[upper] = found.T[upper] = values
        return found

    def residual(values: np.ndarray) -> np.ndarray:
        return misfit((stated - (steps @ delays(values))[:, None]).reshape(-1, axes), samples)

    values, least = np.zeros(len(upper[0])), np.inf
    left = first = residual(values)
    for _ in range(_MOST_STEPS):  # Gauss and Newton's method
        slopes = np.transpose([(residual(values + 1e-3 * each) - left) / 1e-3 for each in np.eye(len(values))])
        change = np.linalg.lstsq(slopes, -left, rcond=None)[0]
        values = values + change / max(1, np.abs(change).max())
        left = residual(values)
        if np.abs(change).max() < _SMALLEST_DELAY / 5 or left @ left > least:
            break
        least = left @ left
    clear = left @ left < (1 - _EXPLAINED) * (first @ first) and np.abs(values).max() > _SMALLEST_DELAY
    scale = np.array(matrix[:axes])
    return delays(values) * scale / scale[:, None] if clear else None


def with_true_spokes(kspace: Kspace, delays: np.ndarray) -> Kspace:
    """Delays that differ by axis also move a spoke sideways, so its trajectory is corrected, and not its samples."""
    if (path := kspace.trajectory) is None or path.shape[-1] < len(delays) or path.shape[1] < 2:
        return kspace
    middle, moved = path.shape[1] // 2, path.copy()
    steps = (path[:, middle] - path[:, middle - 1])[:, : len(delays)]
    moved[..., : len(delays)] -= (steps @ delays.T)[:, None].astype(np.float32)
    return replace(kspace, trajectory=moved)


def _radial_delay(kspace: Kspace) -> float | None:
    """Opposite spokes give the same projection, but for the delay's linear phase (Block and Uecker, ISMRM 2011).

    Their samples at k = 0 would not do: eddy currents and the approach to the steady state change those too.
    """
    if (spokes := _Spokes.of(kspace)) is None or spokes.data.shape[-1] < 2 * _PADDING:
        return None
    samples = spokes.data.shape[-1]
    opposite, mismatch = _opposites(spokes.step / distances(spokes.step)[:, None])
    if mismatch.min() > _WIDEST_ANGLE:
        return None
    (pairs,) = np.nonzero(mismatch <= max(2 * mismatch.min(), _WIDEST_ANGLE / 10))
    pairs = pairs[:: -(-len(pairs) // _MOST_PAIRS)]

    def projections(chosen: np.ndarray, sign: int) -> np.ndarray:
        centring = np.exp(-2j * np.pi * sign * np.outer(spokes.crossing[chosen] - samples // 2, positions(samples)))
        return (to_image if sign > 0 else to_kspace)(spokes.data[:, chosen].astype(np.complex128), [-1]) * centring

    cross_power = (projections(pairs, 1) * projections(opposite[pairs], -1).conj()).sum(axis=(0, 1))
    slope = _coherent_slope(cross_power)
    return slope / (4 * np.pi) if slope and abs(slope) > 4 * np.pi * _SMALLEST_DELAY else None


def _opposites(directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each unit vector, one that points nearly the other way, and the angle by which it misses."""
    if directions.shape[1] == 3:
        opposite = scipy.spatial.KDTree(directions).query(-directions)[1]
    else:
        angles, reverse = (np.arctan2(*each.T[::-1]) for each in (directions, -directions))
        order = np.argsort(angles)
        opposite = order[np.searchsorted(angles[order], reverse) % len(order)]
    return opposite, 2 * np.arcsin(np.minimum(distances(directions + directions[opposite]) / 2, 1))


def _coherent_slope(cross_power: np.ndarray, guess: float | None = None) -> float | None:
    """The change of its phase across the FOV, if that is linear."""
    offset, slope = linear_phase(cross_power, guess)
    agreement = np.vdot(np.exp(1j * (offset + slope * positions(len(cross_power)))), cross_power).real
    return float(slope) if agreement > _LEAST_COHERENCE * np.abs(cross_power).sum() else None


def _advanced(data: np.ndarray, delay: float) -> np.ndarray:
    """(..., sample) as it is `delay` samples later."""
    margin = _PADDING + int(abs(delay))
    padded = np.pad(data, [*[(0, 0)] * (data.ndim - 1), (margin, margin)], "edge")
    # Tapered, so that the jump between the two ends does not ring into the samples.
    taper = np.sin(np.linspace(0, np.pi / 2, _PADDING, dtype=np.float32)) ** 2
    padded[..., :_PADDING] *= taper
    padded[..., -_PADDING:] *= taper[::-1]
    turn = np.exp(2j * np.pi * delay * np.fft.fftfreq(padded.shape[-1])).astype(np.complex64)
    return filtered(padded, turn, LAST)[..., margin:-margin]
