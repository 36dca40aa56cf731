"""One ZeroMQ client's scan: the queues between the socket's thread and the scan's own."""

import queue
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator

from protocol import codec, limits
from protocol.data import Gradients, Input, Waveform
from protocol.errors import ProtocolError, ScanInterruptedError, SpinwireError
from protocol.messages import Abort, Ack, Finish, Message, Open, Sync
from protocol.numbering import Sequencer
from protocol.session import Sender, Session
from recon_server.scans.scan import Scan
from recon_server.scans.services import Services

_OUTBOX_MESSAGES = 4
_IDLE_ACK_S = 0.02
_QUEUED_OVERHEAD_BYTES = 256


class Peer:
    """`receive`, `stop` and `drop` are for the socket's thread, which also empties `outbox`."""

    def __init__(self, request: Open, services: Services, wake: Callable[[], None]) -> None:
        self.scan_id = request.scan
        self.session = Session()
        self.session.advance(Sender.CLIENT, request)
        self.outbox: deque[tuple[Message, list[codec.Buffer]]] = deque()  # each with its frames
        self.heard_at = self.sent_at = time.monotonic()
        self._wake = wake
        self._room = threading.Condition()
        self._dropped: str | None = None
        self._stopping = False
        self._sequencer = Sequencer(request.released)
        self._total: int | None = None
        self._sync: Sync | None = None  # it may overtake a late readout
        self._inbox: queue.SimpleQueue[Input | Sync | SpinwireError | None] = queue.SimpleQueue()
        self._queued_bytes = self._taken_bytes = 0  # each is written by one thread only, so they need no lock

        def run() -> None:
            Scan(request, services, self._send, self._require_client).run(self._items())

        self.thread = threading.Thread(target=run, name=f"scan-{self.scan_id}", daemon=True)
        self.thread.start()

    def receive(self, message: Message) -> None:
        self.heard_at = time.monotonic()
        self.session.advance(Sender.CLIENT, message)
        if isinstance(message, Abort):
            self.drop("the client gave the scan up")
        elif self._stopping:
            return
        elif isinstance(message, Finish):
            self._total = message.readouts
        elif isinstance(message, Sync):
            self._require_credit()
            self._sync = message
        elif isinstance(message, Input | Gradients):
            self._require_credit()
            for item in [message] if isinstance(message, Waveform) else self._sequencer.add(message):
                self._queue(item)
        if self._sync and self._sequencer.next >= self._sync.next:
            self._queue(self._sync)
            self._sync = None
        if self._total is not None and self._sequencer.next >= self._total:
            self._stopping = True
            self._inbox.put(None)

    def _require_credit(self) -> None:
        # Twice the credit leaves room for one batch that is larger than what remains of it.
        if self._queued_bytes - self._taken_bytes + self._sequencer.waiting_bytes > 2 * limits.CREDIT_BYTES:
            raise ProtocolError(f"the client sent more than its credit of {limits.CREDIT_BYTES} bytes")

    def _queue(self, item: Input | Sync) -> None:
        self._queued_bytes += _size(item)
        self._inbox.put(item)

    def stop(self, error: SpinwireError) -> None:
        """End the scan with `error`, after the frames in progress."""
        if not self._stopping:
            self._stopping = True
            self._inbox.put(error)

    def drop(self, reason: str) -> None:
        """Free the scan at once; nothing more is sent."""
        with self._room:
            self._dropped = self._dropped or reason
            self.outbox.clear()
            self._room.notify_all()
        self.stop(ScanInterruptedError(reason))

    @property
    def dropped(self) -> bool:
        return self._dropped is not None

    def sent(self) -> None:
        """The first message of the outbox has left."""
        self.sent_at = time.monotonic()
        with self._room:
            self.session.advance(Sender.SERVER, self.outbox.popleft()[0])
            self._room.notify_all()

    def _send(self, message: Message) -> None:
        frames = codec.encode(message)  # here, so that what cannot be encoded ends only this scan
        with self._room:
            self._room.wait_for(lambda: self._dropped or len(self.outbox) < _OUTBOX_MESSAGES)
            self._require_client()
            self.outbox.append((message, frames))
        self._wake()

    def _require_client(self) -> None:
        if self._dropped:
            raise ScanInterruptedError(self._dropped)

    def _items(self) -> Iterator[Input | Sync]:
        """What the client sent, acknowledged once the pipeline has taken it in."""
        unacknowledged, following = 0, 0
        while True:
            try:
                item = self._inbox.get(timeout=_IDLE_ACK_S if unacknowledged else None)
            except queue.Empty:
                self._send(Ack(following))
                unacknowledged = 0
                continue
            self._require_client()
            if isinstance(item, SpinwireError):
                raise item
            if item is None:
                return
            yield item
            self._taken_bytes += _size(item)
            if not isinstance(item, Waveform | Sync):
                unacknowledged, following = unacknowledged + item.nbytes, item.stop
            if unacknowledged >= limits.CREDIT_BYTES // 2:
                self._send(Ack(following))
                unacknowledged = 0


def _size(item: Input | Sync) -> int:
    if isinstance(item, Sync):
        return _QUEUED_OVERHEAD_BYTES
    return item.data.nbytes + _QUEUED_OVERHEAD_BYTES if isinstance(item, Waveform) else item.nbytes
