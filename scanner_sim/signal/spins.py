"""Plays a sequence's timelines on each slab's phase graph, and gives the coherence pathways of its readouts."""

from collections.abc import Iterator

import numpy as np

from protocol.header import Space
from scanner_sim.progress import report
from scanner_sim.signal.pathways import Pathways
from scanner_sim.signal.phase_graph import PhaseGraph, States
from scanner_sim.signal.physics import Physics, phasor
from scanner_sim.signal.sampling import Sampling
from scanner_sim.signal.sites import Sites
from scanner_sim.signal.timeline import History, Slab, Timeline
from scanner_sim.signal.tissues import Tissue

VOLUME_REACH = 0.75  # of a selected volume's thickness, to either side of its centre

_SLICE_REACH = 1.5  # the same for a slice
_LAYERS = 37
_WEAKEST_STATE = 3e-4  # of a readout's strongest


class Spins:
    """The magnetisation carries over between calls, so each run of a sequence needs a new instance."""

    def __init__(self, tissues: tuple[Tissue, ...], physics: Physics, image: Space) -> None:
        self._tissues, self._physics, self._image = tissues, physics, image
        self._slabs: dict[Slab, _SlabSpins] = {}

    @property
    def dropped(self) -> float:
        return max((each.graph.dropped for each in self._slabs.values()), default=0.0)

    def pathways(self, slab: Slab, sampling: Sampling, history: History | None) -> Pathways:
        """With a history, ask for each readout only once, and for a slab's timelines in chronological order."""
        if history is None:
            return Pathways.steady(sampling, self._tissues, self._physics, Sites.of(self._physics))
        if slab not in self._slabs:
            self._slabs[slab] = _SlabSpins(self._tissues, self._physics, self._image, slab, history.timeline)
        own = self._slabs[slab]
        states = own.states_at(history)
        return Pathways.from_states(states, sampling, self._tissues, self._physics, own.sites, own.output_layers_m)


class _SlabSpins:
    def __init__(
        self, tissues: tuple[Tissue, ...], physics: Physics, image: Space, slab: Slab, first: Timeline
    ) -> None:
        self._slab, self._volume = slab, image.matrix[2] > 1
        reach_m = slab.thickness_m * (VOLUME_REACH if self._volume else _SLICE_REACH)
        self._layers_m = np.linspace(-reach_m, reach_m, _LAYERS) if slab.selected else np.zeros(1)
        self.output_layers_m = self._layers_m if self._volume else np.zeros(1)
        self.sites = Sites.of(physics, first, slab)
        self.graph = PhaseGraph(tissues, physics, self.sites, self._layers_m + slab.position_m)
        # The object is drawn up to twice the image's highest frequency, and a readout may sweep in from beyond that.
        per_pixel = np.divide(image.matrix, image.fov_m)
        across = 0.501 * per_pixel[2] if self._volume else (_LAYERS - 2) / (4 * reach_m) if slab.selected else np.inf
        self._band_per_m = np.append(1.6 * per_pixel[:2], across)
        self._timeline: Timeline | None = None
        self._playing: Iterator[tuple[float, States]] = iter(())
        self._pending: dict[float, States] = {}

    def states_at(self, history: History) -> list[States]:
        if history.timeline is not self._timeline:
            for _ in self._playing:  # finish the previous timeline
                pass
            self._timeline, echoes_s = history.timeline, history.timeline.echoes_s[self._slab]
            self._playing = zip(echoes_s.tolist(), self.graph.play(history.timeline, echoes_s), strict=True)
        # Frames may be interleaved in time, so the states of other frames' readouts are kept until asked for.
        first_s, last_s = float(history.echoes_s.min()), float(history.echoes_s.max())
        while last_s not in self._pending:
            time_s, states = next(self._playing)
            report("following the magnetisation", max(0.0, time_s - first_s) / (last_s - first_s or 1))
            self._pending[time_s] = self._observable(states)
        return [self._pending.pop(time_s) for time_s in history.echoes_s.tolist()]

    def _observable(self, states: States) -> States:
        """The states whose k is low enough to give signal. In 2D they are integrated over the slice profile."""
        near = (np.abs(states.places[:, :3]) < self._band_per_m).all(axis=1)
        places, amplitudes, slab = states.places[near], states.amplitudes[near], self._slab
        across = phasor(places[:, 2:3] * (slab.position_m + self._layers_m * (not self._volume)))
        if self._volume:
            amplitudes = amplitudes * across[..., None, None]
        else:
            step = 2 * _SLICE_REACH / (_LAYERS - 1) if slab.selected else np.sinc(places[:, 2:3] * slab.thickness_m)
            amplitudes = np.einsum("sl,slzt->szt", (across * step).astype(np.complex64), amplitudes)[:, None]
            places[:, 2] = 0
        sizes = np.abs(amplitudes).max(axis=(1, 2, 3), initial=0)
        strong = sizes > _WEAKEST_STATE * sizes.max(initial=0)
        return States(places[strong], amplitudes[strong])
