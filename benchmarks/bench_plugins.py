"""What its worker process costs a plug-in: 256 x 256, 8 coils, one frame at a time."""

import statistics
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from benchmarks.harness import Row, ms
from benchmarks.sources import from_memory
from recon_server import Estimate, Frame, Image
from scanner_sim.links.embedded import embedded_server
from scanner_sim.run.runner import RunOptions, record_scan
from scanner_sim.source import Block

_FRAMES, _ROUNDS = 30, 7
_PERIOD_S = 0.03
_MOST_MS = 2.0


def function(frame: Frame) -> Estimate:
    return Estimate(kspace=frame.kspace, mask=frame.mask)


def generator(frames: Iterator[Frame]) -> Iterator[Estimate]:
    return map(function, frames)


def step(image: Image) -> Image:
    return image


def rows() -> Iterator[Row]:
    whole = from_memory(_FRAMES)

    def spaced() -> Iterator[Block]:
        for index, block in enumerate(whole.blocks()):
            yield replace(block, end_s=np.full(len(block.end_s), index * _PERIOD_S))

    source, own = replace(whole, blocks=spaced), {each.__name__: each for each in (function, generator, step)}
    latencies_s: dict[str, list[float]] = {name: [] for name in ("fft", "function", "generator", "fft+step")}
    with embedded_server(own=own) as address:
        for _ in range(_ROUNDS):
            for name, times in latencies_s.items():
                times += record_scan(source, RunOptions(algorithm=name, server=address, pace="real")).latencies_s[2:]
    plain_s = statistics.median(latencies_s.pop("fft"))
    for name, times in latencies_s.items():
        what, own_s = f"A frame's latency with a trivial {name.removeprefix('fft+')}", statistics.median(times)
        yield Row(what, ms(own_s), f"`fft`, {ms(plain_s)}", (own_s - plain_s) * 1e3, None, _MOST_MS, "ms more")
