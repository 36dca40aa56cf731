"""Raw files as sources of readouts."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from protocol.data import Readouts, Waveform
from protocol.mrd.file import MrdReader
from protocol.options import Options
from protocol.records import TICK_S
from scanner_sim.source import Block, Source


class ReplaySettings(Options):
    pass


def open_file(path: Path, settings: Mapping[str, Any]) -> Source:
    reader = MrdReader(path)

    def blocks() -> Iterator[Block | Waveform]:
        for item in reader:
            if isinstance(item, Readouts):
                yield Block(item, np.arange(item.first, item.stop) * 2 * TICK_S)

    return Source(reader.header, blocks, reader.readout_count)
