"""One scan as a process of its own, with faults at given points."""

import hashlib
import os
import socket
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import psutil

from protocol.errors import SpinwireError
from protocol.header import ScanHeader
from scanner_sim.emulator.emulation import emulate_preset
from scanner_sim.run.recorder import Watcher
from scanner_sim.run.runner import RunOptions, record_scan
from scanner_sim.source import Block, Source

LINK, CLIENT, SERVER, WORKER = "dropped links", "killed clients", "killed servers", "killed workers"
CRASH, HANG = "crashing plug-ins", "hanging plug-ins"

_BATCH = 16  # readouts; a fault can come between any two batches
_RESUME_S = 90


@dataclass(frozen=True)
class Scan:
    name: str
    algorithm: str
    header: ScanHeader
    blocks: list[Block]
    steered: tuple[str, dict] | None = None  # a preset and its settings, to be played anew as feedback comes
    parameters: dict = field(default_factory=dict)

    @classmethod
    def emulated(cls, name, preset, algorithm, settings):
        source = emulate_preset(preset, settings).source
        parts = [(b, slice(at, at + _BATCH)) for b in source.blocks() for at in range(0, len(b.end_s), _BATCH)]
        blocks = [replace(b, readouts=b.readouts[p], end_s=b.end_s[p]) for b, p in parts]
        return cls(name, algorithm, source.header, blocks, (preset, settings) if settings.get("feedback") else None)

    @property
    def readouts(self):
        return sum(len(block.end_s) for block in self.blocks)


class Fault(NamedTuple):
    kind: str
    after: str  # "readouts" or "images"
    count: int


class _Saboteur(Watcher):
    """Tells the parent of each fault, and waits until that has done its part."""

    def __init__(self, faults, parent):
        self.images, self._faults, self._parent = [], list(faults), parent
        self._counts = {"readouts": 0, "images": 0}

    def readouts_sent(self, readouts, end_s):
        if not self._counts["readouts"]:
            self._parent.send(("opened", None))
        self._advance("readouts", len(readouts))

    def image_received(self, image, latency_s):
        content = hashlib.sha256(image.data.tobytes() + repr((image.data.shape, image.meta)).encode()).hexdigest()
        self.images.append((int(image.header["image_series_index"]), image.key, content))
        self._advance("images", 1)

    def feedback_received(self, feedback):
        self.images.append((-1, (feedback.frame.number, feedback.index), repr(feedback)))

    def _advance(self, what, by):
        self._counts[what] += by
        fault = next((each for each in self._faults if self._counts[each.after] >= each.count), None)
        if fault and (fault.kind != LINK or _cut_link()):
            self._faults.remove(fault)
            self._parent.send(("fault", fault.kind))
            self._parent.recv()


def _cut_link():
    """Shuts this process's TCP connection under ZeroMQ, in the middle of whatever it carries. False if it has none."""
    for connection in psutil.Process().net_connections("tcp4"):
        if connection.status == psutil.CONN_ESTABLISHED:
            with suppress(OSError), socket.socket(fileno=os.dup(connection.fd)) as link:
                link.shutdown(socket.SHUT_RDWR)
                return True
    return False


def run(scan, address, pace, faults, parent):
    saboteur = _Saboteur(faults, parent)
    source = Source(scan.header, lambda: iter(scan.blocks))
    if scan.steered:  # only at full pace does feedback take effect at the same frame each time
        source, pace = emulate_preset(*scan.steered).steerable_source, "max"
    options = RunOptions(
        algorithm=scan.algorithm, parameters=scan.parameters, server=address, pace=pace, timeout_s=_RESUME_S
    )
    try:
        record_scan(source, options, saboteur)
    except SpinwireError as error:
        parent.send(("failed", str(error)))
    else:
        parent.send(("done", sorted(saboteur.images)))
