"""One MRD client's socket: items in, and a scan's replies out."""

import selectors
import socket
import threading
import time
from collections import deque
from contextlib import suppress

from protocol import limits
from protocol.errors import InputError, ScanError, ScanInterruptedError
from protocol.feedback import Feedback
from protocol.messages import End, Notice, Result, Sync
from protocol.mrd import feedback, stream
from recon_server.scans.delivery import Reply

_TICK_S = 0.25
_PROBE_S = 1.0
_DRAIN_S = 10.0


def _line(text: str) -> stream.Text:
    """Gadgetron's client prints a text just as it comes."""
    return stream.Text(text + "\n")


class MrdConnection:
    def __init__(self, client: socket.socket, stopping: threading.Event) -> None:
        self._socket, self._stopping = client, stopping
        client.settimeout(limits.SILENCE_S)  # for sending; reading waits on the selector
        client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        client.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        self._selector = selectors.DefaultSelector()
        self._selector.register(client, selectors.EVENT_READ)
        self._parser = stream.StreamParser(parse_headers=False)
        self._parsed: deque[stream.Item | InputError] = deque()
        self._sending = threading.Lock()
        self._active_at = time.monotonic()
        self._ended = False

    def next(self, patience_s: float) -> stream.Item:
        item = self.peek(patience_s)
        if item is None:
            raise ScanError(f"the client was silent for {patience_s:g} s")
        self._parsed.popleft()
        return item

    def peek(self, patience_s: float) -> stream.Item | None:
        deadline = time.monotonic() + patience_s
        while not self._parsed:
            if self._ended or self._stopping.is_set():
                raise ScanInterruptedError("the server is stopping")
            if self._selector.select(_TICK_S):
                self._read()
                deadline = time.monotonic() + patience_s
            elif time.monotonic() > deadline:
                return None
        if isinstance(self._parsed[0], InputError):
            raise self._parsed[0]
        return self._parsed[0]

    def reply(self, reply: Reply) -> None:
        match reply:
            case Result():
                self._write(*reply.images)
            case Feedback():
                self._write(*feedback.to_messages(reply))
            case Sync():
                self._write(stream.Response(reply.next, feedback.SYNC))
            case Notice():
                self._write(_line(f"{reply.level.upper()}: {reply.text}"))
            case End():
                self._ended = True
                prefix = stream.INVALID_PREFIX if reply.status == "invalid" else stream.ERROR_PREFIX
                error = [] if reply.status == "done" else [_line(prefix + reply.message)]
                self._write(*error, stream.Close())

    def offer_sync(self) -> None:
        self._write(stream.FireFeedback(feedback.SYNC, b""))

    def require_client(self) -> None:
        """Raise if the client is gone. Only a write can tell that from a half-closed or blocked connection."""
        if self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
            raise ScanInterruptedError("the client disconnected")
        if time.monotonic() - self._active_at > _PROBE_S and self._selector.select(0):
            self.reply(Notice("the server is still reconstructing", "info"))

    def close(self) -> None:
        """Closing with unread data would reset the connection, and the client might never see our error."""
        deadline = time.monotonic() + _DRAIN_S
        with self._socket, self._selector, suppress(OSError):
            self._socket.shutdown(socket.SHUT_WR)
            while time.monotonic() < deadline and self._selector.select(1.0) and self._socket.recv(limits.MIB):
                pass

    def _read(self) -> None:
        try:
            count = self._socket.recv_into(self._parser.space())
        except OSError:
            count = 0
        if not count:
            raise ScanInterruptedError("the client disconnected without closing the session")
        self._active_at = time.monotonic()
        try:
            for item in self._parser.parse(count):
                if isinstance(item, stream.Query) and item.text != feedback.SYNC:
                    self._write(stream.Response(item.number, "Spinwire answers no queries"))
                else:
                    self._parsed.append(item)
        except InputError as error:
            self._parsed.append(error)  # raised only after the good data before it has been read

    def _write(self, *items: stream.Item) -> None:
        with self._sending:
            try:
                for item in items:
                    self._socket.sendall(stream.encode(item))
            except OSError as error:
                with suppress(OSError):
                    self._socket.shutdown(socket.SHUT_RDWR)  # half a message may have gone: nothing can follow
                reason = "read nothing for too long" if isinstance(error, TimeoutError) else "disconnected"
                raise ScanInterruptedError(f"the client {reason}") from None
            self._active_at = time.monotonic()
