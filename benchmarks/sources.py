"""Scans that come from memory, so that the emulator's own time is not measured."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from scanner_sim.emulator.emulation import emulate_preset
from scanner_sim.source import Block, Source


def from_memory(frames: int, **settings: Any) -> Source:
    """One `gre` frame again and again, with neither a noise scan nor oversampling unless they are asked for."""
    settings = {"readout_oversampling": 1, "noise_scan": False, "repetitions": frames} | settings
    source = emulate_preset("gre", settings).source
    blocks = source.blocks()
    noise = [next(blocks)] if settings["noise_scan"] else []
    frame = next(blocks)
    duration_s = len(frame.readouts) * source.header.tr_s

    def repeated() -> Iterator[Block]:
        yield from noise
        for repetition in range(frames):
            headers = frame.readouts.headers.copy()
            headers["idx"]["repetition"] = repetition
            yield Block(replace(frame.readouts, headers=headers), frame.end_s + repetition * duration_s)

    return replace(source, blocks=repeated)
