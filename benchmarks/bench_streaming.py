"""Throughput through the real client and server: 256 x 256, 8 coils.

RELEASE_CHECKOUT names a checkout of an earlier release, whose own client and server are then timed in turn with ours.
"""

import os
import statistics
import subprocess
import sys
from collections.abc import Iterator

from benchmarks import bare_loop
from benchmarks.harness import Row, emulated_kspace
from benchmarks.sources import from_memory
from scanner_sim.links.embedded import embedded_server
from scanner_sim.run.runner import RunOptions, record_scan

_FRAMES = 100
_ROUNDS = 9
_IN_CHECKOUT = f"""
from benchmarks.sources import from_memory
from protocol.support.process import tune_for_streaming
from scanner_sim.links.embedded import embedded_server
from scanner_sim.run.runner import RunOptions, record_scan

tune_for_streaming()
with embedded_server() as address:
    source, options = from_memory({_FRAMES}), RunOptions(algorithm="fft", server=address)
    print({_FRAMES} / sorted(record_scan(source, options).seconds for _ in range(3))[1])
"""


def rows() -> Iterator[Row]:
    source, kspace = from_memory(_FRAMES), emulated_kspace()
    with embedded_server() as zeromq, embedded_server(mrd=True) as mrd:

        def rate(address: str) -> float:
            return _FRAMES / record_scan(source, RunOptions(algorithm="fft", server=address)).seconds

        rounds = [(rate(zeromq), rate(mrd), bare_loop.frame_rate(kspace, _FRAMES)) for _ in range(_ROUNDS)]
        ours, over_mrd, bare = map(statistics.median, zip(*rounds, strict=True))
        yield Row("Streaming `fft` frames", f"{ours:.0f}/s", f"a bare pyzmq loop, {bare:.0f}/s", ours / bare, 0.85)
        yield Row("The same over MRD", f"{over_mrd:.0f}/s", f"our ZeroMQ endpoint, {ours:.0f}/s", over_mrd / ours, 0.8)
    if release := os.environ.get("RELEASE_CHECKOUT"):
        now, then = map(statistics.median, zip(*((_rate_in("."), _rate_in(release)) for _ in range(5)), strict=True))
        yield Row("Streaming, beside the release", f"{now:.0f}/s", f"the release, {then:.0f}/s", now / then, 1)


def _rate_in(checkout: str) -> float:
    return float(subprocess.check_output([sys.executable, "-c", _IN_CHECKOUT], cwd=checkout))
