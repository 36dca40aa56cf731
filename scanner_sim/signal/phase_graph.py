"""The spins of one slab as a phase graph (Weigel, JMRI 41:266, 2015; Endres et al., MRM 92:1189, 2024).

The magnetisation is a sum of states exp(−2πi (k·r + τ f(r))), where f is the off-resonance. Gradients and time move
k and τ, relaxation and diffusion damp the states, and a pulse mixes F(k, τ), F*(−k, −τ) and Z(k, τ). A state has an
amplitude for each layer across the slab, each site (see sites.py) and each tissue. It has none for each voxel: the
spatial encoding is applied later, by a Fourier transform.
"""

from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from scanner_sim.progress import checkpoint
from scanner_sim.signal.physics import Physics
from scanner_sim.signal.rotations import kinds, paths_under, rotation
from scanner_sim.signal.sites import Sites
from scanner_sim.signal.timeline import Pulse, Timeline, Waveforms
from scanner_sim.signal.tissues import Tissue

SAME_STATE = np.array([0.25, 0.25, 0.25, 2e-6])  # states this close are merged: kx, ky, kz in 1/m, and τ in s

_BALANCED_PER_M = 1.5  # a smaller gradient area between two pulses is rounding in a .seq file, and counts as zero
_MIXINGS_KEPT = 256
_INTERVALS_AT_ONCE = 128
_MIN_AMPLITUDE = 1e-5  # of the equilibrium magnetisation: weaker states are dropped
_HASH = np.array([0x2545F4914F6CDD1D, 0x1B03738712FAD5C9, 0x5851F42D4C957F2D, 0x14057B7EF767814F])


class States(NamedTuple):
    places: np.ndarray  # (state, 4): kx, ky, kz and τ
    amplitudes: np.ndarray  # (state, layer, site, tissue), as a share of the equilibrium


def _intervals(waveforms: Waveforms, edges_s: np.ndarray) -> Iterator[tuple[float, np.ndarray, np.ndarray, float]]:
    """The duration and the moments of each. They are found a few at a time, so that a long sequence starts at once."""
    for first in range(0, len(edges_s) - 1, _INTERVALS_AT_ONCE):
        own_s = edges_s[first : first + _INTERVALS_AT_ONCE + 1]
        yield from zip(np.diff(own_s), *waveforms.moments(own_s), strict=True)


class PhaseGraph:
    """The spins start in equilibrium. Timelines must be played in chronological order.

    Attributes:
        dropped: the largest amplitude that it has dropped to stay within its budget of states.
    """

    def __init__(self, tissues: Sequence[Tissue], physics: Physics, sites: Sites, layers_m: np.ndarray) -> None:
        self._physics, self._sites, self._layers_m = physics, sites, layers_m
        self._offsets_hz = np.array([physics.off_resonance_hz + physics.shift_hz(tissue) for tissue in tissues])
        self._r1, self._r2, self._diffusivity = np.array(
            [(1 / each.t1_s, 1 / each.t2_s, 4 * np.pi**2 * each.diffusivity_m2_per_s) for each in tissues]
        ).T
        self._shape = len(layers_m), len(sites), len(tissues)
        self._transverse = States(np.zeros((0, 4)), np.zeros((0, *self._shape), np.complex64))
        # Z(−k) is the conjugate of Z(k), so only one of each pair is kept. The first has k = 0 and τ = 0.
        self._longitudinal = States(np.zeros((1, 4)), np.ones((1, *self._shape), np.complex64))
        self._since_pulse_per_m, self._now_s = np.zeros(3), -np.inf
        self._mixings: dict[Hashable, np.ndarray | None] = {}
        self.dropped = 0.0

    def play(self, timeline: Timeline, echoes_s: np.ndarray) -> Iterator[States]:
        """Yields the transverse states at each of `echoes_s`. They are updated in place by the next step."""
        if len(self._mixings) > _MIXINGS_KEPT:
            self._mixings.clear()
        if np.isfinite(self._now_s):
            self._evolve(max(0.0, timeline.start_s - self._now_s), np.zeros(3), np.zeros(3), 0.0)
        paths = paths_under(timeline.pulses, timeline.waveforms)
        own = list(kinds(timeline.pulses, paths))
        for pulse, path, kind in zip(timeline.pulses, paths, own, strict=True):
            if kind not in self._mixings:
                self._mixings[kind] = self._mixing(pulse, path, timeline)
        acting = [
            (p, mixing)
            for p, kind in zip(timeline.pulses, own, strict=True)
            if (mixing := self._mixings[kind]) is not None
        ]
        times_s = np.concatenate([[pulse.centre_s for pulse, _ in acting], echoes_s, [timeline.end_s]])
        order = np.argsort(times_s, kind="stable")
        edges_s = np.concatenate([[timeline.start_s], times_s[order]])
        for event, interval in zip(order, _intervals(timeline.waveforms, edges_s), strict=True):
            checkpoint()
            self._evolve(*interval)
            if event < len(acting):
                self._pulse(*acting[event])
            elif event < len(times_s) - 1:
                yield self._transverse
        self._now_s = timeline.end_s

    def _mixing(self, pulse: Pulse, path: np.ndarray, timeline: Timeline) -> np.ndarray | None:
        """(3, 3, layer, site, tissue): the rotation of (M+, M−, Mz). None if the pulse selects another slice."""
        gradients = np.diff(path, axis=0) / (np.ptp(path, axis=0).max() or 1)
        if not np.abs(path[:, :2]).max() > SAME_STATE[0] and np.abs(gradients[:, 2]).min() > 0.05:
            off_hz = path[-1, 2] / pulse.shape.duration_s * self._layers_m[:, None] + self._offsets_hz
            if np.abs(off_hz - pulse.frequency_hz).min() > 2 * pulse.shape.reach_hz:
                return None
        offsets_hz, of_tissue = np.unique(self._offsets_hz, return_inverse=True)
        sizes = len(self._layers_m), len(self._sites.zones_m), len(self._sites.strengths), len(offsets_hz)
        layer, zone, strength, offset = np.indices(sizes).reshape(4, -1)
        points_m = np.column_stack([self._sites.zones_m[zone], self._layers_m[layer]])
        found = rotation(pulse, timeline.waveforms, points_m, offsets_hz[offset], self._sites.strengths[strength])
        a, b = found.reshape(2, *self._shape[:2], -1)[..., of_tissue]
        ac, bc = a.conj(), b.conj()
        return np.array(
            [[ac * ac, -b * b, 2 * ac * b], [-bc * bc, a * a, 2 * a * bc], [-ac * bc, -a * b, a * ac - b * bc]]
        )

    def _evolve(self, duration_s: float, area_per_m: np.ndarray, mean_per_m: np.ndarray, mean_square: float) -> None:
        (places, transverse), (stored, longitudinal) = self._transverse, self._longitudinal
        rates = self._r2[None], self._r1[None]
        if self._diffusivity.any():
            k, still = places[:, :3], stored[:, :3]
            squares = (k * (k + 2 * mean_per_m)).sum(axis=1) + mean_square, (still * still).sum(axis=1)
            rates = (
                self._r2 + np.outer(squares[0], self._diffusivity),
                self._r1 + np.outer(squares[1], self._diffusivity),
            )
        for amplitudes, rate in zip((transverse, longitudinal), rates, strict=True):
            amplitudes *= np.exp(-duration_s * rate).astype(np.float32)[:, None, None]
        longitudinal[0] -= np.expm1(-duration_s * self._r1).astype(np.float32)
        places += (*area_per_m, duration_s)
        self._since_pulse_per_m += area_per_m

    def _pulse(self, pulse: Pulse, mixing: np.ndarray) -> None:
        (moved, transverse), (stored, longitudinal) = self._transverse, self._longitudinal
        moved[:, :3] -= self._since_pulse_per_m * (np.abs(self._since_pulse_per_m) < _BALANCED_PER_M)
        self._since_pulse_per_m = np.zeros(3)

        # The hash is linear, so the states at k and −k have hashes of opposite sign.
        places = np.concatenate([stored, moved])
        hashes = np.rint(places / SAME_STATE).astype(np.int64) @ _HASH
        mirrored = hashes < 0
        _, first, slots = np.unique(np.abs(hashes), return_index=True, return_inverse=True)
        places = np.where(mirrored[first, None], -places[first], places[first])
        targets = np.concatenate([np.full(len(stored), 2), mirrored[len(stored) :]]) * len(places) + slots
        values = np.concatenate([longitudinal, transverse])
        np.conjugate(values, out=values, where=mirrored[:, None, None, None])
        count = len(targets)
        gather = scipy.sparse.csc_array(
            (np.ones(count, np.float32), targets, np.arange(count + 1)), (3 * len(places), count)
        )
        before = (gather @ values.reshape(count, -1).view(np.float32)).view(np.complex64).reshape(3, -1, *self._shape)
        before[1, 0] = before[0, 0].conj()

        turns = np.exp(1j * pulse.phase_rad * np.array([-1, 1, 0]))
        mixing = mixing * np.outer(turns, turns.conj()).astype(np.complex64)[..., None, None, None]
        plus, minus, along = (row[0] * before[0] + row[1] * before[1] + row[2] * before[2] for row in mixing)
        both = States(np.concatenate([places, -places[1:]]), np.concatenate([plus, minus[1:].conj()]))
        self._transverse = self._strongest(both, 2 * self._physics.states, keep_first=False)
        self._longitudinal = self._strongest(States(places, along), self._physics.states, keep_first=True)

    def _strongest(self, states: States, budget: int, keep_first: bool) -> States:
        parts = states.amplitudes.reshape(len(states.places), -1).view(np.float32)
        sizes = np.sqrt(2 * np.einsum("si,si->s", parts, parts) / parts.shape[1])
        sizes[0] += keep_first
        least = np.partition(sizes, -budget - 1)[-budget - 1] if len(sizes) > budget else 0.0
        self.dropped = max(self.dropped, float(least))
        kept = sizes > max(least, _MIN_AMPLITUDE)
        return states if kept.all() else States(states.places[kept], states.amplitudes[kept])
