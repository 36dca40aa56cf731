"""An ADC that is more than one readout: a whole EPI train, or more samples than MRD can count."""

from collections.abc import Iterable
from functools import cache
from itertools import pairwise

import numpy as np

from scanner_sim.sequences.pulseq.echoes import Echo
from scanner_sim.sequences.pulseq.paths import Sweep

_MOST_SAMPLES = 0xFFFF
_FEWEST_LINES = 4
_SHORTEST_LINE = 8
_AT_REST = 1e-3  # of the largest step
_ON_LINES = 0.6  # of the samples


def as_readouts(echoes: Iterable[Echo]) -> list[Echo]:
    parts = cache(_parts)
    return [each for echo in echoes for each in [echo[part] for part in parts(echo.path.sweep)] or [echo]]


def _parts(sweep: Sweep) -> list[slice]:
    """Empty if it is one readout."""
    samples = sweep.adc.samples
    count = -(-samples // _MOST_SAMPLES)
    edges = [samples * part // count for part in range(count + 1)] if count > 1 else []
    return _lines_of_a_train(sweep.area_per_m) or [slice(start, stop) for start, stop in pairwise(edges)]


def _lines_of_a_train(k_per_m: np.ndarray) -> list[slice]:
    """The straight stretches of a path that runs back and forth, without the samples taken during the blips."""
    if len(k_per_m) < _FEWEST_LINES * _SHORTEST_LINE:
        return []
    steps = np.diff(k_per_m, axis=0)
    sizes = np.linalg.norm(steps, axis=1)
    read = steps[sizes.argmax()] / (sizes.max() or 1)
    along, least = steps @ read, _AT_REST * sizes.max()
    straight = (np.linalg.norm(steps - along[:, None] * read, axis=1) < least) & (np.abs(along) > least)
    direction = np.sign(along) * straight
    edges = np.flatnonzero(np.diff(direction, prepend=np.nan, append=np.nan))
    runs = [(start, stop) for start, stop in pairwise(edges.tolist()) if direction[start]]
    longest = max((stop - start for start, stop in runs), default=0)
    lines = [slice(start, stop + 1) for start, stop in runs if 2 * (stop - start) > max(longest, 2 * _SHORTEST_LINE)]
    return lines if len(lines) >= _FEWEST_LINES and straight.mean() > _ON_LINES else []
