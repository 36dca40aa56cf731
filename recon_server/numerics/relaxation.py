"""Fitting relaxation curves to magnitudes: M = √((B(T) a)² + floor²), with one time constant T in each pixel.

Noise keeps a magnitude above a floor, which a fit without it takes for slow relaxation. The amplitudes a are linear,
so a search over T alone gives the start for a few Levenberg-Marquardt steps.
"""

from collections.abc import Callable

import numpy as np
import scipy

from recon_server.runtime.threads import chunks, parallel_map

Curves = Callable[[np.ndarray], np.ndarray]  # B: from time constants (pixel, 1) to (pixel, image, amplitude)

_TRIED, _STEPS = 64, 6
_NUDGE = 1e-4  # of log T, for the slope
_PIXELS_AT_ONCE = 2048
_DARK = 3.0  # times the level of the darkest tenth of an image: the background is looked for below it
_LEAST_CHANGE = 0.1  # of the signal's power: images that differ by less cannot show what follows the signal
_FLOOR_PER_STEP = 17  # at most, per median step between neighbours: that of a root sum of squares over 64 coils


def noise_floor(magnitudes: np.ndarray) -> float:
    """The mean that noise alone would have in (image, z, y, x).

    The background also holds ringing, ghosts or faint tissue. Those follow the object's signal from image to
    image, and the floor is what would be left without that.
    """
    signals = np.square(magnitudes).mean(axis=(1, 2, 3))
    brightest = magnitudes[signals.argmax()]
    level = scipy.ndimage.uniform_filter(brightest, (1, 5, 5))
    measured = scipy.ndimage.minimum_filter(brightest, (1, 5, 5)) > 0  # zeros have been masked
    if not measured.any():
        return 0.0
    # The commonest of the dark levels, since a receiver's filter makes the image's sides darker still.
    levels = np.sort(level[measured])
    levels = levels[levels <= _DARK * levels[len(levels) // 10]]
    width = len(levels) // 4
    start = int((levels[width:] / np.maximum(levels[: len(levels) - width], 1e-300)).argmin())
    dark = measured & (level >= levels[start]) & (level <= levels[start + width])
    powers = magnitudes[:, dark].mean(axis=1) ** 2
    spread = signals - signals.mean()
    slope = max(0.0, np.mean(spread * powers) / (signals.var() + (_LEAST_CHANGE * signals.mean()) ** 2))
    # Noise is rough, which tells it from smooth tissue where the object fills the image.
    faintest = magnitudes[powers.argmin()]
    roughness = np.median(np.abs(faintest - np.roll(faintest, 1, axis=-1))[dark])
    floor = np.sqrt(np.clip(np.mean(powers - slope * signals), 0, powers.min()))
    return float(min(floor, _FLOOR_PER_STEP * roughness))


def fit_curves(
    magnitudes: np.ndarray, curves: Curves, bounds_s: tuple[float, float], floor: float, crosses_zero: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """T (pixel,) and a (pixel, amplitude), for (pixel, image). With `crosses_zero`, the curve may change sign once."""
    tried, count = np.log(np.geomspace(*bounds_s, _TRIED)), magnitudes.shape[1]
    bases = curves(np.exp(tried)[:, None])
    projections, inverses = np.linalg.qr(bases)[0].transpose(1, 2, 0).reshape(count, -1), np.linalg.pinv(bases)
    signs = np.where(np.tri(count if crosses_zero else 1, count, -1), -1.0, 1.0)

    def fit(part: slice) -> np.ndarray:
        scale = np.maximum(magnitudes[part].max(axis=1, keepdims=True), np.finfo(float).tiny)
        measured, floors = magnitudes[part] / scale, floor / scale
        signed = np.sqrt(np.maximum(measured**2 - floors**2, 0))[:, None] * signs
        explained = np.square(signed @ projections).reshape(*signed.shape[:2], bases.shape[2], _TRIED).sum(axis=2)
        sign, index = np.divmod(explained.reshape(-1, len(signs) * _TRIED).argmax(axis=1), _TRIED)
        amplitudes = np.einsum("pai,pi->pa", inverses[index], signed[np.arange(len(sign)), sign])
        found = _refined(np.column_stack([tried[index], amplitudes]), measured, floors, curves, tried[[0, -1]])
        return np.column_stack([np.exp(found[:, 0]), found[:, 1:] * scale])

    found = np.concatenate(parallel_map(fit, chunks(len(magnitudes), -(-len(magnitudes) // _PIXELS_AT_ONCE))))
    return found[:, 0], found[:, 1:]


def _refined(
    unknowns: np.ndarray, measured: np.ndarray, floors: np.ndarray, curves: Curves, bounds: np.ndarray
) -> np.ndarray:
    """`unknowns` is (pixel, log T and the amplitudes)."""

    def linearised(at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        bases, nudged = (curves(np.exp(at[:, :1] + nudge)) for nudge in (0, _NUDGE))
        signal, moved = (np.einsum("pia,pa->pi", each, at[:, 1:]) for each in (bases, nudged))
        magnitude = np.hypot(signal, floors) + 1e-30
        slopes = np.concatenate([(moved - signal)[..., None] / _NUDGE, bases], axis=2)
        return measured - magnitude, slopes * (signal / magnitude)[..., None]

    (residual, slopes), damping = linearised(unknowns), np.full((len(unknowns), 1, 1), 1e-4)
    identity = np.eye(unknowns.shape[1])
    for _ in range(_STEPS):
        normal = slopes.mT @ slopes
        step = np.linalg.solve(normal + (damping * normal + 1e-12) * identity, slopes.mT @ residual[..., None])
        trial = unknowns + step[..., 0]
        trial[:, 0] = np.clip(trial[:, 0], *bounds)
        left, own = linearised(trial)
        better = np.square(left).sum(axis=1) < np.square(residual).sum(axis=1)
        unknowns[better], residual[better], slopes[better] = trial[better], left[better], own[better]
        damping *= np.where(better, 0.1, 30)[:, None, None]
    return unknowns
