"""MRD's HDF5 files and recorded MRD streams."""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from protocol.data import Readouts, Waveform
from protocol.errors import InputError
from protocol.header import ScanHeader
from protocol.mrd.stream import Close, Item, StreamParser
from protocol.records import Flag, flagged
from protocol.support.hdf5.mrd_reader import MrdReader
from scanner_sim.readers.clock import clocked
from scanner_sim.readers.relabelling import LATE_NOISE, Relabelling, Signals, noise_first, noise_is_late
from scanner_sim.readers.settings import ReplaySettings
from scanner_sim.readers.survey import with_true_limits
from scanner_sim.source import Block, Source


def open_mrd_file(path: Path, settings: ReplaySettings) -> Source:
    reader = MrdReader(path, settings.group)
    return surveyed(reader.header, reader.headers(), lambda: reader, waveforms_apart=True)


def surveyed(
    stated: ScanHeader, chunks: Iterable[np.ndarray], signals: Signals, waveforms_apart: bool = False
) -> Source:
    """With the faults mended that the readouts' headers in `chunks` show."""
    relabelled = Relabelling(stated, chunks)
    header, late = with_true_limits(stated, [relabelled.labels]), noise_is_late(relabelled.labels["flags"])

    def blocks() -> Iterator[Block | Waveform]:
        items = clocked(noise_first(lambda: relabelled(signals())) if late else relabelled(signals()), header)
        return _interleaved(items) if waveforms_apart else items

    return Source(header, blocks, len(relabelled.labels), notes=(*relabelled.notes, *[LATE_NOISE] * late))


def _interleaved(items: Iterable[Block | Waveform]) -> Iterator[Block | Waveform]:
    """An HDF5 file keeps its waveforms apart, and they are read first. Their time stamps give them their places."""
    waiting: deque[Waveform] = deque()
    for item in items:
        if isinstance(item, Waveform):
            waiting.append(item)
            continue
        headers, due = item.readouts.headers, []
        latest = headers["acquisition_time_stamp"].max()
        if not (latest or flagged(headers, Flag.NOISE).any()):  # readouts without a clock
            yield from waiting
            waiting.clear()
        while waiting and waiting[0].header["time_stamp"] <= latest:
            due.append(waiting.popleft())
        yield from replace(item, waveforms=tuple(due)).in_order()
    yield from waiting


def open_mrd_stream(path: Path, settings: ReplaySettings) -> Source:
    items = (item for item in stream_items(path) if isinstance(item, ScanHeader | Readouts))
    header = next(items, None)
    if not isinstance(header, ScanHeader):
        raise InputError("the MRD stream has no XML header before its readouts")
    chunks = [item.sized_headers() for item in items if isinstance(item, Readouts)]
    if not chunks:
        raise InputError("the MRD stream holds no readouts")

    def signals() -> Iterator[Readouts | Waveform]:
        return (item for item in stream_items(path) if isinstance(item, Readouts | Waveform))

    return surveyed(header, chunks, signals)


def stream_items(path: Path, parse_headers: bool = True) -> Iterator[Item]:
    """The messages of a recorded stream. With `parse_headers`, a second header is refused."""
    parser, closed, headers = StreamParser(parse_headers=parse_headers), False, 0
    with path.open("rb") as file:
        while count := file.readinto(parser.space()):
            for item in parser.parse(count):
                headers += isinstance(item, ScanHeader)
                if headers > 1:
                    raise InputError("the MRD stream holds more than one scan; put each in a file of its own")
                closed = closed or isinstance(item, Close)
                yield item
    if parser.mid_message and not closed:
        raise InputError("the MRD stream is cut off in the middle of a message")
