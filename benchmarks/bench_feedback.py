"""The loop's delay at real pace, and how well `track-motion` follows a drift of 8 mm and 6° over 16 frames of EPI."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import scanner_sim
from benchmarks.harness import Row, ms
from scanner_sim import requests
from scanner_sim.links.embedded import embedded_server
from scanner_sim.run.runner import record_scan

_BRAIN = {"phantom": "brain", "matrix": 64}
_FRAMES, _SHOT_S = 16, 0.1
_DRIFTS = {1: [0.00566, -0.00566, 0, 0, 0, 6], 8: [0.00462, -0.00462, 0.00462, 3.46, -3.46, 3.46]}


def rows() -> Iterator[Row]:
    with embedded_server() as address:
        options = {"algorithm": "track-motion", "server": address}
        for slices, end in _DRIFTS.items():
            yield from _accuracy(slices, end, options)
        settings = _BRAIN | {"repetitions": 100, "motion": "random"}
        scan = record_scan(*requests.scan_request("epi", settings, options | {"pace": "real"}))
    delays_s, own_s = np.array([each.delay_s for each in scan.received], float)[1:], np.array(scan.compute_s[1:])
    for name, percent, target in ("median", 50, 5), ("90th percentile", 90, None):
        whole_s, added_s = np.percentile(delays_s, percent), float(np.percentile(delays_s - own_s, percent))
        what, peer = f"Last readout to feedback in force, {name}", f"its algorithm, {ms(np.percentile(own_s, percent))}"
        yield Row(what, ms(whole_s), peer, added_s * 1e3, at_most=target, meaning="ms added")
    waits_s = [(each.effect_s or np.inf) - each.received_s + (each.delay_s or 0) for each in scan.received[1:-1]]
    yield Row("Frames played with the pose of the one before", f"{np.mean(np.less(waits_s, _SHOT_S)):.0%}", "")


def _accuracy(slices: int, end: list[float], options: dict[str, Any]) -> Iterator[Row]:
    settings: dict[str, Any] = _BRAIN | {"slices": slices, "repetitions": _FRAMES}
    settings["motion"] = [[0] * 7, [_FRAMES * slices * _SHOT_S, *end]]
    followed, free = (scanner_sim.scan("epi", feedback=obeys, **settings, **options) for obeys in (True, False))
    series = (each.images.reshape(_FRAMES, -1) for each in (followed, free))
    ours, without = (np.linalg.norm(each[1:] - each[0], axis=1).mean() / np.linalg.norm(each[0]) for each in series)
    name = "One slice" if slices == 1 else f"{slices} slices"
    yield Row(
        f"{name}, difference from the first image",
        f"{ours:.3f}",
        f"no feedback, {without:.3f}",
        ours / without,
        at_most=0.35,
    )
    assert followed.motion is not None
    found = [[*(each.feedback.shift_m or ()), *(each.feedback.rotation_deg or ())] for each in followed.feedback]
    missed = (np.array(found) - followed.motion[::slices, 1:]).reshape(-1, 2, 3)
    for worst, unit in zip(np.linalg.norm(missed, axis=2).max(axis=0) * [1e3, 1], ("mm", "degrees"), strict=True):
        yield Row(f"{name}, worst error of the pose", "", "the true one", worst, at_most=0.3, meaning=unit)
