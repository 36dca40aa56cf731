"""Throughput and latency through the real client and server: 256 x 256, 8 coils."""

import statistics
from collections.abc import Iterator

from benchmarks import bare_loop
from benchmarks.harness import Row, emulated_kspace
from benchmarks.sources import from_memory
from scanner_sim.links.embedded import embedded_server
from scanner_sim.run.runner import RunOptions, record_scan

_FRAMES = 100
_ROUNDS = 9


def rows() -> Iterator[Row]:
    source, kspace = from_memory(_FRAMES), emulated_kspace()
    with embedded_server() as zeromq, embedded_server(mrd=True) as mrd:

        def rate(address: str) -> float:
            return _FRAMES / record_scan(source, RunOptions(algorithm="fft", server=address)).seconds

        rounds = [(rate(zeromq), rate(mrd), bare_loop.frame_rate(kspace, _FRAMES)) for _ in range(_ROUNDS)]
        ours, over_mrd, bare = map(statistics.median, zip(*rounds, strict=True))
        yield Row("Streaming `fft` frames", f"{ours:.0f}/s", f"a bare pyzmq loop, {bare:.0f}/s", ours / bare, 0.85)
        yield Row("The same over MRD", f"{over_mrd:.0f}/s", f"our ZeroMQ endpoint, {ours:.0f}/s", over_mrd / ours, 0.8)
