"""An RF pulse's rotation, from its waveform and the gradients during it: the Bloch equations in the spinor domain.

A rotation is the pair (a, b) of Cayley and Klein (Pauly et al., IEEE Transactions on Medical Imaging 10:53, 1991).
Free precession before and after the pulse's centre is factored out, so the rotation acts at that one instant.
"""

import math
from collections.abc import Hashable, Iterator, Sequence

import numpy as np

from scanner_sim.progress import checkpoint
from scanner_sim.signal.timeline import Pulse, Waveforms

_FEWEST_STEPS = 64
_STEPS_PER_CYCLE = 32  # of the pulse's fastest modulation
_VALUES_AT_ONCE = 1 << 18


def rotation(
    pulse: Pulse, waveforms: Waveforms, points_m: np.ndarray, offsets_hz: np.ndarray, transmit: np.ndarray
) -> np.ndarray:
    """(2, spin): a and b at a carrier phase of zero, for spins at (spin, 3) with those offsets and transmit fields."""
    shape = pulse.shape
    fastest_hz = (np.abs(shape.bands_hz[:, 0]) + shape.bands_hz[:, 1] / 2).max(initial=0)
    steps = min(len(shape.samples), max(_FEWEST_STEPS, math.ceil(_STEPS_PER_CYCLE * fastest_hz * shape.duration_s)))
    edges = np.rint(np.linspace(0, len(shape.samples), steps + 1)).astype(int)
    # The conjugate, since the spins precess clockwise while the RF phase counts anticlockwise.
    tips = 2 * np.pi * pulse.amplitude_hz * shape.step_s * np.add.reduceat(shape.samples, edges[:-1]).conj()
    times_s = edges * shape.step_s - shape.centre_s
    k_per_m = waveforms.area_per_m(pulse.centre_s + times_s) - waveforms.area_per_m(pulse.centre_s)

    found = np.empty((2, len(points_m)), np.complex64)
    for start in range(0, len(points_m), count := _VALUES_AT_ONCE // steps + 1):
        checkpoint()
        spins = slice(start, start + count)
        phases = 2 * np.pi * (k_per_m @ points_m[spins].T + np.outer(times_s, offsets_hz[spins] - pulse.frequency_hz))
        turns, flips = np.diff(phases, axis=0), np.outer(tips, transmit[spins])
        angles = np.hypot(turns, np.abs(flips))
        scale = np.sinc(angles / (2 * np.pi)) / 2
        a, b = _compose(np.cos(angles / 2) + 1j * turns * scale, flips * scale)
        found[:, spins] = a * np.exp(0.5j * (phases[0] - phases[-1])), b * np.exp(0.5j * (phases[0] + phases[-1]))
    return found


def _compose(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The product of the rotations along the first axis, by pairwise multiplication."""
    while len(a) > 1:
        if len(a) % 2:
            a, b = np.concatenate([a, np.ones_like(a[:1])]), np.concatenate([b, np.zeros_like(b[:1])])
        a, b = a[1::2] * a[::2] - b[1::2].conj() * b[::2], b[1::2] * a[::2] + a[1::2].conj() * b[::2]
    return a[0], b[0]


def paths_under(pulses: Sequence[Pulse], waveforms: Waveforms) -> np.ndarray:
    """(pulse, time, 3): k at a few times from each pulse's start to its end, counted from its start."""
    spans_s = np.array([(pulse.start_s, pulse.shape.duration_s) for pulse in pulses]).reshape(-1, 2)
    k_per_m = waveforms.area_per_m(spans_s[:, :1] + spans_s[:, 1:] * np.array([0, 0.13, 0.37, 0.6, 0.83, 1]))
    return k_per_m - k_per_m[:, :1]


def kinds(pulses: Sequence[Pulse], paths: np.ndarray) -> Iterator[Hashable]:
    """A cache key for each pulse, which is equal for pulses with the same `rotation`."""
    for pulse, path in zip(pulses, paths.round(2) + 0.0, strict=True):
        yield pulse.shape, pulse.amplitude_hz, pulse.frequency_hz, path.tobytes()
