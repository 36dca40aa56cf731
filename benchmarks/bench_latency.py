"""At real pace: from a frame's last readout to its image, beside the algorithm's own time in those frames."""

from collections.abc import Iterator

import numpy as np

from benchmarks.harness import Row, costs
from scanner_sim.emulator.emulation import emulate_preset
from scanner_sim.links.embedded import embedded_server
from scanner_sim.run.runner import RunOptions, record_scan

_SCANS = {"fft": (1, 13), "grappa": (4, 31), "pruno": (4, 31)}  # acceleration, frames


def rows() -> Iterator[Row]:
    with embedded_server() as address:
        for algorithm, (acceleration, frames) in _SCANS.items():
            source = emulate_preset("gre", {"acceleration": acceleration, "repetitions": frames}).source
            scan = record_scan(source, RunOptions(algorithm=algorithm, server=address, pace="real"))
            (median_s, own_median_s), (tail_s, own_tail_s) = np.percentile(
                [scan.latencies_s[1:], scan.compute_s[1:]], [50, 99], axis=1
            )
            what = f"`{algorithm}` at real pace"
            yield costs(f"{what}, p99 latency", tail_s, "its own median time", own_median_s, at_most=2)
            yield costs(f"{what}, p99 latency", tail_s, "its own p99 time", own_tail_s)
            yield costs(f"{what}, median latency", median_s, "its own median time", own_median_s)
