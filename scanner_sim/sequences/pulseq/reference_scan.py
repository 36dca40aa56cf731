"""Files that hold two scans: an image, and Cartesian lines for its coil maps or shots that navigate it."""

from collections import defaultdict

import numpy as np

from protocol.records import Flag
from scanner_sim.sequences.pulseq.echoes import Echo, EchoTrain
from scanner_sim.sequences.pulseq.layout import SAME_PER_M, encodes_a_plane
from scanner_sim.sequences.pulseq.paths import Paths

_FEWEST_LINES = 8
_SHORTEST_TRAIN = 4
_ASIDE_PER_M = 1.0  # less than the spacing of any lines


def roles(echoes: list[Echo], paths: Paths, slices: np.ndarray, normal: np.ndarray) -> np.ndarray:
    """For readouts that no label keeps out of the image: the flag CALIBRATION, NAVIGATOR, or none."""
    across, found = np.eye(3) - np.outer(normal, normal), np.zeros(len(echoes), np.uint64)
    starts, spans = paths.ends_per_m[:, 0] @ across, paths.spans_per_m @ across
    lengths = np.linalg.norm(spans, axis=1)
    encoded = (lengths > _ASIDE_PER_M) & (np.linalg.norm(np.cross(starts, spans), axis=1) > _ASIDE_PER_M * lengths)
    encoded &= paths.each_sweep(lambda path: _is_straight(path, across))
    if len(paths[encoded].different) < _FEWEST_LINES:
        return found
    phase = np.cross(normal, spans[encoded.argmax()] / lengths[encoded.argmax()])
    lines = (lengths > _ASIDE_PER_M) & (paths.each_sweep(lambda path: np.ptp(path @ phase)) < SAME_PER_M)
    if not lines[encoded].all():  # the blades of PROPELLER
        return found
    steps = np.rint(starts @ phase / _ASIDE_PER_M)
    if lines.all():
        found[_lines_beside_trains(echoes, steps)] = Flag.CALIBRATION
        return found

    lines = encoded | _central_lines(lines & ~encoded, encoded, steps, slices)
    reach, others = paths.each(lambda path: np.linalg.norm(path @ across, axis=1).max()), paths[~lines]
    # Navigators are a few projections, or coarse, or orbit the centre. The lines' reach is that of their corners.
    few = len(others.different) < _SHORTEST_TRAIN and all(_is_straight(path, across) for path in others)
    orbits = 4 * others.nearest(across)[0].min() > reach[~lines].max()
    if few or orbits or not encodes_a_plane(others, normal) or 2 * reach[~lines].max() < reach[lines].max():
        found[~lines] = Flag.NAVIGATOR
    else:
        found[lines] = Flag.CALIBRATION
    return found


def _is_straight(path: np.ndarray, across: np.ndarray) -> bool:
    points = (path[:: max(1, len(path) // 16)] - path[0]) @ across
    return len(points) < 2 or bool(np.linalg.svd(points, compute_uv=False)[1] < SAME_PER_M)


def _central_lines(central: np.ndarray, encoded: np.ndarray, lines: np.ndarray, slices: np.ndarray) -> np.ndarray:
    """A spoke may equal the line through k = 0. The line is played as often as the others, and amid them."""
    found = np.zeros_like(central)
    for index in np.unique(slices[encoded]):
        own, others = (np.flatnonzero(kind & (slices == index)) for kind in (central, encoded))
        visits = round(len(others) / len(np.unique(lines[others])))
        found[own[np.argsort(np.abs(own - np.median(others)))[:visits]]] = True
    return found


def _lines_beside_trains(echoes: list[Echo], lines: np.ndarray) -> np.ndarray:
    """Lines that are excited one by one, with an ADC of their own, where the others come in trains as in EPI."""
    by_shot: defaultdict[EchoTrain | None, set[float]] = defaultdict(set)
    for echo, line in zip(echoes, lines.tolist(), strict=True):
        by_shot[echo.shot].add(line)
    shapes = [(echo.adc.samples, echo.adc.dwell_s) for echo in echoes]
    in_trains = {own for own, echo in zip(shapes, echoes, strict=True) if len(by_shot[echo.shot]) >= _SHORTEST_TRAIN}
    beside = np.array(
        [own not in in_trains and len(by_shot[e.shot]) == 1 for own, e in zip(shapes, echoes, strict=True)]
    )
    return beside & bool(in_trains and len(np.unique(lines[beside])) >= _FEWEST_LINES)
