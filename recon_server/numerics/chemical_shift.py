"""Separating water and fat: s(t) = (W + F Σ aₚ exp(−2πi fₚ t)) exp(−(2πi f + R2*) t).

For a given f and R2* the fit is linear. Each pixel has several values of f that fit, one of which swaps water and
fat. Those are found on a grid, one is chosen for each block of pixels so that the field is smooth (Berglund and
Kullberg, MRM 67:1684, 2012), and each pixel's fit starts from there.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy

from recon_server.numerics.fourier import fft, positions
from recon_server.numerics.labelling import smoothest_choice
from recon_server.numerics.unwrapping import unwrapped
from recon_server.runtime.threads import checkpoint, chunks, parallel_map

_FAT_PPM = np.array([-3.80, -3.40, -2.60, -1.94, -0.39, 0.60])
_FAT_SHARES = np.array([0.087, 0.693, 0.128, 0.004, 0.039, 0.048])
_MAIN_PEAK_PPM = 3.4

_RATES_PER_S = 0.0, 40.0, 100.0, 250.0  # of R2*, while the field is searched
_FASTEST_DECAY = 3.0  # R2* times the first echo spacing; beyond that the second echo is noise
_REACH_PPM, _LEAST_REACH_HZ = 8.0, 300.0  # of the search, where the fit does not recur sooner
_EVEN = 0.02  # of the echo spacing: times that are so near its multiples make the fit periodic in f
_BLOCKS = 128  # along the longer side
_SMOOTHNESS = 1.0  # a step by the main peak's shift costs as much as this share of a block's signal left unexplained
_PULL_TO_ZERO = 1e-3  # the same, for a field at the end of a search that is not periodic
_PULL_TO_REGION = 0.2  # the same, at most, for a field that is far from the mean of its region
_REGION = 0.06  # of the FOV: that Gaussian's SD
_STEPS = 5
_SPREAD = 2.0  # radians over the echo train: how far a pixel's f and R2* are expected from its block's
_RINGING = 0.25  # of a pixel's stronger amplitude
_SURVEYED = 600  # pixels
_VALUES_AT_ONCE = 1 << 16


class Species(NamedTuple):
    """Each is (z, y, x). Water and fat are amplitudes at t = 0."""

    water: np.ndarray
    fat: np.ndarray
    field_hz: np.ndarray
    r2_star_per_s: np.ndarray


class EchoModel:
    """The signals of water and fat at ascending echo times, on a grid of fields."""

    def __init__(self, times_s: np.ndarray, hz_per_ppm: float) -> None:
        self.times_s, self.shift_hz = times_s, _MAIN_PEAK_PPM * hz_per_ppm
        self.fat = np.exp(-2j * np.pi * np.outer(times_s, _FAT_PPM * hz_per_ppm)) @ _FAT_SHARES
        self.span_s, spacing_s = times_s[-1] - times_s[0], float(np.diff(times_s).min())
        multiples = np.rint((times_s - times_s[0]) / spacing_s)
        spacing_s, reach_hz = self.span_s / multiples[-1], max(_REACH_PPM * hz_per_ppm, _LEAST_REACH_HZ)
        even = np.abs((times_s - times_s[0]) / spacing_s - multiples).max() < _EVEN
        self.periodic = bool(even and spacing_s > 0.25 / reach_hz)
        self.width_hz = 1 / spacing_s if self.periodic else 2 * reach_hz
        count = int(np.clip(8 * self.span_s * self.width_hz, 48, 512))
        self.fields_hz = positions(count) * self.width_hz
        unwound, bases = np.exp(2j * np.pi * np.outer(times_s, self.fields_hz)), []
        directions = []
        for rate in _RATES_PER_S:
            both = np.column_stack([np.ones(len(times_s)), self.fat]) * np.exp(-rate * (times_s - times_s[0]))[:, None]
            gram = (both.conj().T @ both).real + 1e-9 * np.eye(2)
            factor = np.linalg.cholesky(gram)
            bases.append(np.linalg.solve(factor, both.conj().T)[..., None] * unwound)
            directions.append(complex(*factor[1]) ** 2 / gram[1, 1])
        self._bases = np.array(bases, np.complex64)  # (rate, 2, echo, field): water, and the rest of fat
        # In that basis, as a unit vector at twice its angle from water.
        self._pure_fat = np.array(directions, np.complex64)[:, None, None]

    @property
    def contrast(self) -> float:
        """The share of fat's signal that water at the same field cannot mimic."""
        return float(1 - abs(self.fat.mean()) ** 2 / np.mean(np.abs(self.fat) ** 2))

    def explained(self, signals: np.ndarray) -> np.ndarray:
        """(rate, pixel, field): the power of (pixel, echo) that the best W and F account for.

        They share one phase, as they do at the excitation (Bydder et al., MRI 29:216, 2011), and neither is negative.
        Without that, three echoes would fit a swap exactly.
        """
        first, second = (signals @ self._bases[:, index] for index in (0, 1))
        of_first, of_second = (np.square(each.real) + np.square(each.imag) for each in (first, second))
        # A mixture at the angle ψ from water explains (total + along cos 2ψ + across sin 2ψ) / 2.
        along, across = of_first - of_second, 2 * (first.real * second.real + first.imag * second.imag)
        best, fat = np.sqrt(along * along + across * across), self._pure_fat
        past_water, before_fat = across >= 0, along * fat.imag >= across * fat.real
        between = np.where(fat.imag >= 0, past_water & before_fat, past_water | before_fat)
        pure = np.maximum(along, along * fat.real + across * fat.imag)
        return (of_first + of_second + np.where(between, best, pure)) / 2

    def misfit(self, signals: np.ndarray) -> float:
        """The share of the power of (pixel, echo) that is left when each pixel takes the field that suits it."""
        explained = self.explained(signals).max(axis=0)
        best = _peaks(explained, 1, self.periodic)[1]
        return max(1e-6, 1 - float(best.sum()) / float(np.square(np.abs(signals)).sum()))


def _peaks(values: np.ndarray, count: int, periodic: bool) -> tuple[np.ndarray, np.ndarray]:
    """The places and heights of each row's highest maxima, by parabolas. A row with too few repeats its highest."""
    padded = np.pad(values, [(0, 0), (1, 1)], "wrap" if periodic else "reflect")
    before, after = padded[:, :-2], padded[:, 2:]
    heights = np.where((values >= before) & (values >= after), values, -np.inf)
    places = np.argsort(-heights, axis=1)[:, :count] if count > 1 else values.argmax(axis=1)[:, None]
    places = np.where(np.isfinite(np.take_along_axis(heights, places, 1)), places, places[:, :1])
    before, at, after = (np.take_along_axis(each, places, 1) for each in (before, values, after))
    offsets = np.clip((after - before) / np.maximum(2 * (2 * at - before - after), 1e-30), -0.5, 0.5)
    return places + offsets, at + offsets * (after - before) / 4


def surveyed(echoes: np.ndarray) -> np.ndarray:
    """(z, y, x): a mask of a few strong pixels from all over (echo, z, y, x).

    They lie away from edges along the readout, where the chemical shift displaces fat.
    """
    power = np.square(np.abs(echoes)).sum(axis=0)
    strong = np.flatnonzero(power > 0.05 * np.percentile(power, 99))
    edges = np.abs(np.diff(np.abs(echoes), append=0)).sum(axis=0)
    edges = scipy.ndimage.maximum_filter1d(edges, 4).ravel()[strong] / np.sqrt(power.ravel()[strong])
    strong = strong[edges <= np.percentile(edges, 60)]
    chosen = np.zeros(power.shape, bool)
    chosen.flat[strong[:: len(strong) // _SURVEYED | 1]] = True
    return chosen


def polarity_phase(echoes: np.ndarray, backwards: np.ndarray, model: EchoModel) -> np.ndarray:
    """(y, x): the plane of phase that delays and eddy currents add to the echoes that were read backwards.

    In a pixel of water, the phase of any three echoes in a row gives it but for a half turn. That is the start for
    the plane with which all pixels fit best.
    """
    middle = int(np.flatnonzero(backwards[1:-1] != backwards[:-2])[:1].sum()) + 1
    bend = (echoes[middle] ** 2 * echoes[middle - 1].conj() * echoes[middle + 1].conj()).sum(axis=0)
    bend = (bend if backwards[middle] else bend.conj()) / np.maximum(np.abs(bend), 1e-30) ** 0.75
    shape, pixels = bend.shape, surveyed(echoes)
    spectrum = fft(bend, sizes=[4 * size for size in shape])
    peak = np.unravel_index(np.abs(spectrum).argmax(), spectrum.shape)
    slopes = [np.pi * size * np.fft.fftfreq(4 * size)[index] for size, index in zip(shape, peak, strict=True)]
    terms = np.array(np.broadcast_arrays(1.0, *np.ix_(*map(positions, shape))))
    signals, own_terms = echoes[:, pixels].T, terms[:, np.nonzero(pixels)[1], np.nonzero(pixels)[2]]

    def misfit(plane: np.ndarray) -> float:
        checkpoint()
        return model.misfit(signals * np.exp(-1j * np.outer(plane @ own_terms, backwards)).astype(np.complex64))

    # Uneven echo times bend the phase as well, so the start is the best of several.
    offsets = np.linspace(-np.pi / 2, np.pi / 2, 12, endpoint=False)
    start = min((np.array([offset, *own]) for offset in offsets for own in (slopes, [0, 0])), key=misfit)
    options = {"initial_simplex": start + np.vstack([np.zeros(3), 0.2 * np.eye(3)]), "xatol": 5e-3, "maxfev": 80}
    plane = scipy.optimize.minimize(misfit, start, method="Nelder-Mead", options=options).x
    return np.tensordot(plane, terms, 1)


def separate(echoes: np.ndarray, model: EchoModel, voxel_mm: np.ndarray) -> Species:
    """`echoes` is (echo, z, y, x) complex64 of about unit scale, and `voxel_mm` the spacing along (z, y, x)."""
    shape = echoes.shape[1:]
    side = math.ceil(max(shape[1:]) / _BLOCKS)
    field_hz, _ = _smooth_field(echoes, model, side, voxel_mm * (1, side, side))
    start = field_hz.repeat(side, 1).repeat(side, 2)[:, : shape[1], : shape[2]].ravel()
    signals = echoes.reshape(len(echoes), -1)
    # What the model leaves is noise or its own error. Either way it says how far a pixel can be trusted.
    typical = echoes[:, surveyed(echoes)].T
    variance = model.misfit(typical) * float(np.mean(np.square(np.abs(typical)))) * len(echoes) / (len(echoes) - 2.5)
    parts = chunks(len(start), -(-signals.size // _VALUES_AT_ONCE))
    fits = parallel_map(lambda part: _fit(signals[:, part], start[part], model, variance), parts)
    water, fat, rates = (np.concatenate(each).reshape(shape) for each in zip(*fits, strict=True))
    # Magnitudes would turn noise and ringing into fat. Only a large amplitude of the other sign is taken for signal.
    stronger = np.where(np.abs(water) > np.abs(fat), water, fat)
    water, fat = (each * np.sign(stronger) for each in (water, fat))
    water, fat = (np.maximum(np.maximum(each, -each - _RINGING * np.abs(stronger)), 0) for each in (water, fat))
    return Species(water, fat, rates.imag / (2 * np.pi), rates.real)


def disagreement(echoes: np.ndarray, model: EchoModel) -> float:
    """How badly the model and a smooth field fit a coarse copy of the middle slice. It is for comparing models."""
    step = math.ceil(max(echoes.shape[2:]) / _BLOCKS * 2)
    return _smooth_field(echoes[:, [echoes.shape[1] // 2], ::step, ::step], model, 1, np.ones(3))[1]


def _smooth_field(echoes: np.ndarray, model: EchoModel, side: int, block_mm: np.ndarray) -> tuple[np.ndarray, float]:
    """(z, y, x) of the blocks, which have `side` pixels along y and x, and the mean misfit that it leaves."""
    count, depth, height, width = echoes.shape
    padded = np.pad(echoes, [(0, 0), (0, 0), (0, -height % side), (0, -width % side)])
    shape = depth, padded.shape[2] // side, padded.shape[3] // side
    blocks = padded.reshape(count, depth, shape[1], side, shape[2], side).transpose(1, 2, 4, 3, 5, 0)
    blocks = blocks.reshape(-1, side**2, count)
    parts = chunks(len(blocks), -(-len(blocks) * side**2 * len(model.fields_hz) // _VALUES_AT_ONCE))
    found = parallel_map(partial(_candidates, model), [blocks[part] for part in parts])
    fields_hz, misfits = (np.concatenate(each).reshape(*shape, -1) for each in zip(*found, strict=True))
    # Weighted by amplitude and not by power, so that tissue far from the coils still has a say.
    amplitude = np.linalg.norm(blocks, axis=(1, 2)).reshape(shape)
    weights = np.zeros((3, *shape))
    for axis, spacing_mm in enumerate(block_mm):
        own, along = np.moveaxis(weights[axis], axis, 0), np.moveaxis(amplitude, axis, 0)
        own[:-1] = np.minimum(along[1:], along[:-1]) * min(1, block_mm[1:].min() / spacing_mm)
    if not model.periodic:
        misfits += _PULL_TO_ZERO * (2 * fields_hz / model.width_hz) ** 2
    period_hz = model.width_hz if model.periodic else 4 * model.width_hz
    weights *= _SMOOTHNESS / model.shift_hz**2
    pull = np.zeros(misfits.shape)
    for _ in range(2):
        chosen = smoothest_choice(fields_hz, (misfits + pull) * amplitude[..., None], weights, period_hz)[..., None]
        field_hz, misfit = (np.take_along_axis(each, chosen, -1)[..., 0] for each in (fields_hz, misfits))
        # Neighbours say nothing across a dark gap, so the second choice also leans to the region's mean field.
        turns = amplitude * np.exp(2j * np.pi * field_hz / period_hz)
        regional = scipy.ndimage.gaussian_filter(turns, (0, *[_REGION * max(shape[1:])] * 2))
        apart = np.angle(np.exp(2j * np.pi * fields_hz / period_hz) * regional.conj()[..., None])
        pull = _PULL_TO_REGION * np.minimum((apart * period_hz / (2 * np.pi * model.shift_hz)) ** 2, 1)
    if model.periodic:
        field_hz = unwrapped(2 * np.pi * field_hz / period_hz, amplitude) * period_hz / (2 * np.pi)
    bright = np.minimum(amplitude, np.percentile(amplitude, 99) / 3)
    return field_hz, float(np.average(misfit, weights=bright**2 + 1e-30))


def _candidates(model: EchoModel, blocks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(block, candidate): the fields that fit (block, pixel, echo) best, and the share of power that each leaves."""
    explained = model.explained(blocks.reshape(-1, blocks.shape[2]))
    explained = explained.reshape(len(explained), *blocks.shape[:2], -1).sum(axis=2).max(axis=0)
    places, heights = _peaks(explained, 3 if model.periodic else 8, model.periodic)
    power = np.maximum(np.square(np.abs(blocks)).sum(axis=(1, 2)), 1e-30)
    fields_hz = model.fields_hz[0] + places * model.width_hz / len(model.fields_hz)
    return fields_hz, np.maximum(1 - heights / power[:, None], 0)


def _fit(
    signals: np.ndarray, start_hz: np.ndarray, model: EchoModel, variance: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """W, F and R2* + 2πi f of (echo, pixel), by Gauss-Newton steps on that rate with the rest projected out."""
    times, fat = model.times_s.astype(np.float32)[:, None], model.fat.astype(np.complex64)[:, None]
    start = (_RATES_PER_S[1] + 2j * np.pi * start_hz).astype(np.complex64)
    rates, fastest = start, _FASTEST_DECAY / (model.times_s[1] - model.times_s[0])
    prior = variance * (model.span_s / _SPREAD) ** 2 + 1e-20
    for step in range(_STEPS + 1):
        decay, turns = np.exp(-rates.real * times), rates.imag * times
        unwound = signals * (np.cos(turns) + 1j * np.sin(turns))
        water, lipid = _orthonormal([decay.astype(np.complex64), decay * fat])
        first, second = ((each.conj() * unwound).sum(axis=0) for each in (water, lipid))
        phase = np.exp(-0.5j * np.angle(first**2 + second**2))
        unwound *= phase
        signal = (first * phase).real * water + (second * phase).real * lipid
        if step == _STEPS:
            break
        known = _orthonormal([1j * signal], [water, lipid])
        by_decay, by_field = (_without(slope * times * signal, known) for slope in (-1, -1j))
        left, pull = unwound - signal, prior * (start - rates)
        a, b, c = _dot(by_decay, by_decay) + prior, _dot(by_decay, by_field), _dot(by_field, by_field) + prior
        x, y = _dot(by_decay, left) + pull.real, _dot(by_field, left) + pull.imag
        b, c, x, y = b / a, c / a, x / a, y / a
        field_step = (y - b * x) / np.maximum(c - b * b, 1e-6)
        rate = np.clip(rates.real + x - b * field_step, 0, fastest)
        rates = (rate + 1j * (rates.imag + y / c - b / c * (rate - rates.real))).astype(np.complex64)
    fat_amount = _dot(lipid, signal) / (_dot(lipid, decay * fat) + 1e-30)
    return _dot(decay, signal - fat_amount * decay * fat) / (_dot(decay, decay) + 1e-30), fat_amount, rates


def _dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Over the echoes, of real and imaginary parts alike."""
    return (left.conj() * right).real.sum(axis=0)


def _without(values: np.ndarray, basis: Sequence[np.ndarray]) -> np.ndarray:
    for each in basis:
        values = values - _dot(each, values) * each
    return values


def _orthonormal(vectors: Sequence[np.ndarray], basis: Sequence[np.ndarray] = ()) -> Sequence[np.ndarray]:
    """`basis`, extended by `vectors`."""
    for each in vectors:
        rest = _without(each, basis)
        basis = [*basis, rest / np.sqrt(_dot(rest, rest) + 1e-30)]
    return basis
