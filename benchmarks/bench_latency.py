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
            tail_s, own_s = np.percentile(scan.latencies_s[1:], 99), np.median(scan.compute_s[1:])
            yield costs(f"`{algorithm}`, p99 latency at real pace", tail_s, "its median own time", own_s, at_most=2)
