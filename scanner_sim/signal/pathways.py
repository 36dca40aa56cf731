"""The coherence pathways that contribute to each readout: their k-space offsets, and each tissue's amplitude."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from scanner_sim.progress import steps
from scanner_sim.signal.phase_graph import SAME_STATE, States
from scanner_sim.signal.physics import Physics, phasor
from scanner_sim.signal.sampling import Sampling
from scanner_sim.signal.sites import Sites
from scanner_sim.signal.tissues import UNIT_SIGNAL, Tissue

_OBJECT_M = 0.1  # about half the object's size, which sets how fast its spectrum falls
_MIN_SHARE_OF_READOUT = 2e-3  # pathways weaker than this, relative to a readout's strongest, are dropped
_MIN_SHARE_OF_FRAME = 1e-4  # the same, relative to the frame's strongest
_MOST_PATHS = 32
_PROBE_SAMPLES = 17  # samples of a readout, at which a pathway's distance from k = 0 is evaluated


@dataclass(frozen=True, eq=False)
class Pathways:
    """Each row is one pathway of one readout: the phase graph's states that have the same k.

    Those states are the row's terms. They differ in τ, the time for which off-resonance has dephased them.
    """

    readouts: np.ndarray  # (row,), ascending
    offsets_per_m: np.ndarray  # (row, 3): from the nominal trajectory
    dephasing_s: np.ndarray  # (row, term): τ at the echo sample, the strongest term first
    amplitudes: np.ndarray  # (row, term, layer, site, tissue) at the echo sample; the first axis may be 1 for all
    tissues: tuple[Tissue, ...]
    sites: Sites
    layers_m: np.ndarray  # from the slab's centre. There are several only in a volume.

    @classmethod
    def steady(cls, sampling: Sampling, tissues: tuple[Tissue, ...], physics: Physics, sites: Sites) -> Self:
        """The special case that needs no phase graph: the steady state of an ideally spoiled sequence."""
        count, echo = len(sampling.k_per_m), sampling.echo_sample
        since_s = sampling.since_excitation_s[:, echo, None]
        dephasing_s = since_s if sampling.dephasing_s is None else sampling.dephasing_s[:, echo, None]
        levels = np.array([[physics.level(tissue, sampling, b1) for tissue in tissues] for b1 in sites.strengths])
        remaining = np.transpose([_remaining_at_echo(tissue, sampling, physics) for tissue in tissues])
        amplitudes = (remaining[:, None] * levels).astype(np.complex64)[:, None, None]
        return cls(np.arange(count), np.zeros((count, 3)), dephasing_s, amplitudes, tissues, sites, np.zeros(1))

    @classmethod
    def from_states(
        cls,
        echoes: Sequence[States],
        sampling: Sampling,
        tissues: tuple[Tissue, ...],
        physics: Physics,
        sites: Sites,
        layers_m: np.ndarray,
    ) -> Self:
        """From the states at each readout's echo sample."""
        probes = np.linspace(0, sampling.k_per_m.shape[1] - 1, _PROBE_SAMPLES).astype(int)
        centres = sampling.k_per_m[:, sampling.echo_sample]
        own = np.column_stack([centres, np.zeros(len(centres)) if sampling.kz_per_m is None else sampling.kz_per_m])
        sweeps = sampling.k_per_m[:, probes] - centres[:, None]
        what, total = "sorting the echoes", 2 * len(echoes)
        strengths = [_expected_signal(*each) for each in steps(zip(echoes, sweeps, strict=True), what, total)]
        floor = _MIN_SHARE_OF_FRAME * max(each.max(initial=0) for each in strengths)
        rows = [
            (readout, path)
            for readout, states in steps(enumerate(echoes), what, total, len(echoes))
            for path in _group_by_k(states, strengths[readout], floor)
        ]
        terms = max((len(path.places) for _, path in rows), default=1)
        dephasing_s = np.zeros((len(rows), terms))
        amplitudes = np.zeros((len(rows), terms, len(layers_m), len(sites), len(tissues)), np.complex64)
        for row, (_, (places, values)) in enumerate(rows):
            dephasing_s[row] = places[0, 3]
            dephasing_s[row, : len(places)], amplitudes[row, : len(places)] = places[:, 3], values
        amplitudes *= np.array([tissue.proton_density / UNIT_SIGNAL for tissue in tissues], np.float32)
        if not physics.decay:
            amplitudes *= np.stack([each.remaining(0, dephasing_s) for each in tissues], axis=-1)[:, :, None, None]
        readouts = np.array([readout for readout, _ in rows], int)
        offsets = np.array([path.places[0, :3] for _, path in rows]).reshape(-1, 3) - own[readouts]
        offsets[np.abs(offsets) < SAME_STATE[:3]] = 0
        return cls(readouts, offsets, dephasing_s, amplitudes, tissues, sites, layers_m)

    def __getitem__(self, rows: np.ndarray) -> Self:
        return replace(
            self,
            readouts=self.readouts[rows],
            offsets_per_m=self.offsets_per_m[rows],
            dephasing_s=self.dephasing_s[rows],
            amplitudes=self.amplitudes[rows],
        )

    def of_readouts(self, readouts: np.ndarray) -> Self:
        """The rows of the given readouts, which must be ascending, renumbered from 0."""
        part = self[np.flatnonzero(np.isin(self.readouts, readouts))]
        return replace(part, readouts=np.searchsorted(readouts, part.readouts))

    def at_echo(self, readouts: np.ndarray, receiver_rad: np.ndarray, count: int, physics: Physics) -> Self:
        """`count` rows with the mean amplitude at the echo of those readouts' nominal pathways, for the truth."""
        own = np.isin(self.readouts, readouts) & (np.abs(self.offsets_per_m[:, :2]).max(axis=1) < 1 / _OBJECT_M / 4)
        turned = phasor(receiver_rad[self.readouts[own]] / (-2 * np.pi))
        # The terms become one, with the dephasing time of the strongest. Only a chemical shift tells them apart.
        dephasing_s = self.dephasing_s[own]
        common_s = dephasing_s[0, :1] if own.any() else np.zeros(1)
        ratios = [physics.precession(each, dephasing_s) / physics.precession(each, common_s) for each in self.tissues]
        summed = (self.amplitudes[own] * np.stack(ratios, axis=-1)[:, :, None, None]).sum(axis=1)
        mean = np.tensordot(turned, summed, 1) / np.float32(len(readouts))
        amplitudes = np.broadcast_to(mean, (count, 1, *mean.shape))
        return replace(
            self,
            readouts=np.arange(count),
            offsets_per_m=np.zeros((count, 3)),
            dephasing_s=np.full((count, 1), common_s),
            amplitudes=amplitudes,
        )


def _remaining_at_echo(tissue: Tissue, sampling: Sampling, physics: Physics) -> np.ndarray:
    """(readout,): the share of a tissue's signal that is left at the echo sample."""
    since_s = sampling.since_excitation_s[:, sampling.echo_sample]
    if physics.decay:  # the reversible part of T2* is applied later, sample by sample
        return np.exp(-since_s / tissue.t2_s)
    if not physics.contrast:
        return np.ones_like(since_s)
    te_s = sampling.te_s + (np.zeros(len(since_s)) if sampling.echo_delay_s is None else sampling.echo_delay_s)
    is_spin_echo = sampling.dephasing_s is not None
    return tissue.remaining(te_s, np.zeros_like(te_s) if is_spin_echo else te_s)


def _expected_signal(states: States, sweep_per_m: np.ndarray) -> np.ndarray:
    """(state,): a rough size of each state's signal, which falls with its closest distance to k = 0."""
    places, amplitudes = states
    nearest = np.hypot(np.linalg.norm(places[:, None, :2] + sweep_per_m, axis=2).min(axis=1), places[:, 2])
    return np.abs(amplitudes).max(axis=(1, 2, 3), initial=0) / (1 + nearest * _OBJECT_M) ** 1.5


def _group_by_k(states: States, strengths: np.ndarray, floor: float) -> list[States]:
    """Group the states into pathways, and drop the weak ones. The strongest is always kept."""
    places, amplitudes = states
    if len(places) <= 1:
        return [states] * len(places)
    least = max(floor, _MIN_SHARE_OF_READOUT * strengths.max())
    order = np.argsort(-strengths)
    cells = np.rint(places[order, :3] / SAME_STATE[:3])
    if (cells == cells[0]).all():  # as in a balanced sequence, whose hundreds of states would make the loop slow
        return [States(places[order], amplitudes[order])]
    paths: dict[tuple[float, ...], list[int]] = {}
    for state, key in zip(order.tolist(), map(tuple, cells.tolist()), strict=True):
        if key in paths or not paths or (strengths[state] > least and len(paths) < _MOST_PATHS):
            paths.setdefault(key, []).append(state)
    return [States(places[members], amplitudes[members]) for members in paths.values()]
