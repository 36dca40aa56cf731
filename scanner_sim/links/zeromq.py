"""The ZeroMQ client: credit, heartbeats, and resuming after a lost link or a restarted server."""

import time
from collections import deque
from dataclasses import replace

from protocol import limits
from protocol.data import Batch, Input, Readouts, Waveform
from protocol.errors import InputError, ScanError
from protocol.feedback import Feedback
from protocol.header import ScanHeader
from protocol.messages import (
    Abort,
    Accept,
    Ack,
    End,
    Finish,
    Heartbeat,
    Message,
    Notice,
    Open,
    Result,
    Sync,
    new_scan_id,
)
from protocol.numbering import RangeSet
from protocol.session import State
from scanner_sim.links.interface import LinkOptions, Listener
from scanner_sim.links.scrambler import Scrambler
from scanner_sim.links.zeromq_connection import Connection, ConnectionLostError

_STEP_S = 0.05
_RETRY_S = 0.1
_ABORT_LINGER_MS = 200


class ZeroMqLink:
    """A resume is a new session that is sent whatever the server has not released."""

    def __init__(self, address: str, header: ScanHeader, options: LinkOptions, listener: Listener) -> None:
        self._address, self._options, self._listener = address, options, listener
        self._scrambler = Scrambler(options.duplicate, options.reorder, options.seed)
        self._request = Open(new_scan_id(), header, options.algorithm, options.parameters, feedback=True)
        self._connection = Connection(address, options)
        self._kept: list[Input] = []
        self._released = RangeSet()
        self._unsent: deque[Input] = deque()
        self._in_flight: deque[tuple[int, int]] = deque()  # each batch's stop and size
        self._in_flight_bytes = self._credit_bytes = self._count = self._acknowledged = 0
        self._frames: set[int] = set()
        self._feedback: set[tuple[int, int]] = set()  # each one's frame and index
        self._sync_due = self._syncing = self._can_sync = False
        self._accepted = self._finished = self.done = self.steers = False
        self._lost: tuple[float, str] | None = None  # since when, and why

    def open(self) -> None:
        self._connection.send(self._request)
        while not self._accepted:
            self.wait(_STEP_S)
            self._listener.waiting()

    def send(self, item: Input) -> None:
        if isinstance(item, Waveform):
            item = replace(item, before=self._count)
        else:
            item = replace(item, first=self._count)
            self._count = item.stop
        self._kept.append(item)
        self._unsent.append(item)
        self._flush()
        while self._unsent:
            self.wait(_STEP_S)
            self._listener.waiting()

    def sync(self) -> None:
        self._sync_due = self._syncing = self._can_sync
        self._flush()
        while self._syncing:
            self.wait(_STEP_S)
            self._listener.waiting()

    def finish(self) -> None:
        self._finished = True
        self._flush()

    def wait(self, seconds: float) -> None:
        try:
            for message in self._connection.receive(seconds):
                self._handle(message)
            if not self.done and time.monotonic() - self._connection.sent_at > limits.HEARTBEAT_S:
                self._connection.send(Heartbeat())
            if not self._connection.established:
                self._give_up_if_overdue()
        except ConnectionLostError as error:
            self._resume(str(error))
        self._flush()

    def disconnect(self) -> None:
        self._resume("the link was dropped on purpose")

    def close(self) -> None:
        running = self._connection.established and self._connection.session.state not in (State.IDLE, State.CLOSED)
        if running:
            self._connection.send(Abort())
        self._connection.close(_ABORT_LINGER_MS if running else 0)

    def _flush(self) -> None:
        connection = self._connection
        while self._unsent and connection.session.state is State.STREAMING:
            item = self._unsent[0]
            if isinstance(item, Waveform):
                connection.send(item)
            elif self._in_flight and self._in_flight_bytes + item.nbytes > self._credit_bytes:
                self._transmit(self._scrambler.release())  # the server returns no credit while a readout is missing
                return
            else:
                self._in_flight.append((item.stop, item.nbytes))
                self._in_flight_bytes += item.nbytes
                self._transmit(self._scrambler.scramble(item))
            self._unsent.popleft()
        if self._sync_due and connection.session.state is State.STREAMING:
            self._sync_due = False
            self._transmit(self._scrambler.release())
            connection.send(Sync(self._count))
        if self._finished and connection.session.state is State.STREAMING:
            connection.send(Finish(self._count))
            self._transmit(self._scrambler.release())

    def _transmit(self, batches: list[Batch]) -> None:
        for readouts in batches:
            if isinstance(readouts, Readouts) and readouts.gradients is not None:
                self._connection.send(replace(readouts.gradients, first=readouts.first))
                readouts = replace(readouts, gradients=None, trajectory=None)
            self._connection.send(readouts)

    def _handle(self, message: Message) -> None:
        match message:
            case Accept():
                self._accepted, self._credit_bytes = True, message.credit_bytes
                self.steers, self._can_sync = bool(message.steers), message.steers is not None
                self._sync_due = self._syncing = self._syncing and self._can_sync
            case Ack():
                if message.next > self._acknowledged:
                    self._acknowledged, self._lost = message.next, None
                while self._in_flight and self._in_flight[0][0] <= message.next:
                    self._in_flight_bytes -= self._in_flight.popleft()[1]
            case Result():
                if message.frame not in self._frames:
                    self._frames.add(message.frame)
                    self._lost = None
                    self._listener.images(message.images, message.algorithm, message.seconds)
                # After the listener, since freeing the readouts would add to the image's latency.
                self._released.update(message.released)
                if message.released:
                    self._kept = [item for item in self._kept if self._is_needed(item, message.released[0][0])]
            case Feedback():
                if (name := (message.frame.number, message.index)) not in self._feedback and name[
                    0
                ] not in self._frames:
                    self._feedback.add(name)
                    self._listener.feedback(message)
            case Sync():
                self._syncing = False
            case Notice():
                self._listener.notice(message)
            case End(status="done") if self._finished:
                self.done = True
            case End(status="interrupted"):
                raise ConnectionLostError(message.message)
            case End(status="invalid"):
                raise InputError(message.message, message.field)
            case End():
                raise ScanError(message.message or "the server ended the scan early")

    def _is_needed(self, item: Input, frame_start: int) -> bool:
        """A waveform may also belong to a frame whose readouts alternate with those of the one just released."""
        if not isinstance(item, Waveform):
            return self._released.next_absent(item.first) < item.stop
        return (before := item.before or 0) >= frame_start or self._released.next_absent(before) == before

    def _resume(self, reason: str) -> None:
        self._connection.close()
        if not self._accepted:
            raise ScanError(f"cannot reach a reconstruction server at {self._address}: {reason}")
        if self._lost is None:
            self._lost = time.monotonic(), reason
            self._listener.notice(Notice(f"lost the server ({reason}); resuming", "info"))
        self._give_up_if_overdue()
        time.sleep(_RETRY_S)
        self._scrambler.release()
        self._in_flight.clear()
        self._in_flight_bytes = 0
        self._unsent = deque()
        for item in self._kept:
            if isinstance(item, Waveform):
                self._unsent.append(item)
            else:
                gaps = self._released.gaps(item.first, item.stop)
                self._unsent.extend(item[start - item.first : stop - item.first] for start, stop in gaps)
        self._connection = Connection(self._address, self._options)
        self._connection.send(replace(self._request, released=self._released.ranges))

    def _give_up_if_overdue(self) -> None:
        # Only progress resets the clock, so a server that dies on the same frame again and again is given up.
        if self._lost and time.monotonic() - self._lost[0] > self._options.timeout_s:
            raise ScanError(
                f"lost the server at {self._address} ({self._lost[1]}), "
                f"and could not resume within {self._options.timeout_s:g} s (--timeout)"
            )
