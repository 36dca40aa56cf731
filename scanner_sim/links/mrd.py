"""The MRD client, for Gadgetron, python-ismrmrd-server and our own MRD endpoint."""

import json
import re
import selectors
import socket
import time
from collections import deque

from protocol import addresses
from protocol.data import STEPS, Image, Images, Input, Readouts
from protocol.errors import InputError, ProtocolError, ScanError
from protocol.header import ScanHeader
from protocol.messages import Notice
from protocol.mrd import feedback, stream
from protocol.mrd.siemens import AsSiemens
from scanner_sim.links.interface import CONNECT_TIMEOUT_S, LinkOptions, Listener, sleep_if_below_1_ms

_STEP_S = 0.05
_ANSWER_S = 1.0  # how long another server gets for a frame's answer, since it cannot say that it has none
_LEVEL = re.compile(r"\s*(INFO|DEBUG|WARN(?:ING)?)\b[:\s]*", re.IGNORECASE)


class MrdLink:
    """MRD has no numbering and no heartbeat, so there is no resume, and silence is the only sign of a hang."""

    def __init__(self, address: str, header: ScanHeader, options: LinkOptions, listener: Listener) -> None:
        self._address, self._options, self._listener = address, options, listener
        self._as_siemens = AsSiemens(header)
        if options.key or options.server_key:
            raise InputError("MRD has no encryption; keys need a tcp:// server")
        if options.duplicate or options.reorder:
            raise InputError("duplicate and reorder need a tcp:// server: MRD has no numbering that could undo them")
        try:
            self._socket = socket.create_connection(addresses.host_and_port(address, "mrd"), CONNECT_TIMEOUT_S)
        except OSError as error:
            raise ScanError(f"no reconstruction server at {address}: {error.strerror or error}") from None
        self._socket.setblocking(False)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._selector = selectors.DefaultSelector()
        self._selector.register(self._socket, selectors.EVENT_READ)
        config = options.algorithm
        is_text = config.lstrip().startswith(("<", "{")) or "\n" in config
        self._config = stream.ConfigText(config) if is_text else stream.ConfigName(config)
        self._name = "config text" if is_text else config
        self._parser = stream.StreamParser()
        self._unsent: deque[memoryview] = deque()
        self._finished = self.done = False
        self._progress_at = time.monotonic()
        self._parameters = options.parameters | ({feedback.ASK: True} if options.asks_feedback else {})
        self.steers = feedback.is_asked_for(self._parameters)
        self._can_sync = self._answered = self._synced = False

    def open(self) -> None:
        self._write(self._config)
        self._write(self._as_siemens.header)
        if self._parameters:
            self._write(stream.Text(json.dumps({"parameters": self._parameters}, default=str)))

    def send(self, item: Input) -> None:
        self._answered = False
        self._write(self._as_siemens.sent(item) if isinstance(item, Readouts) else item)

    def sync(self) -> None:
        self._progress_at, self._synced = time.monotonic(), False
        while not (self._can_sync or self._answered) and time.monotonic() - self._progress_at < _ANSWER_S:
            self.wait(_STEP_S)
            self._listener.waiting()
        if self._can_sync:
            self._write(stream.Query(0, feedback.SYNC))
        while self._can_sync and not self._synced:
            self.wait(_STEP_S)
            self._listener.waiting()
            self._require_progress()
        self.wait(0)

    def finish(self) -> None:
        self._finished = True
        self._write(stream.Close())

    def disconnect(self) -> None:
        self.close()
        raise ScanError("the link was dropped on purpose, and an MRD scan cannot be resumed")

    def wait(self, seconds: float) -> None:
        self._selector.modify(self._socket, selectors.EVENT_READ | selectors.EVENT_WRITE * bool(self._unsent))
        events = sum(mask for _, mask in self._selector.select(int(seconds * 1e3) / 1e3))
        if not events:
            sleep_if_below_1_ms(seconds)
        if events & selectors.EVENT_READ:
            self._read()
        self._push()
        if (self._unsent or self._finished) and not self.done:
            self._require_progress()

    def _require_progress(self) -> None:
        if time.monotonic() - self._progress_at > self._options.timeout_s:
            raise ScanError(f"the server at {self._address} did nothing for {self._options.timeout_s:g} s (--timeout)")

    def close(self) -> None:
        self._selector.close()
        self._socket.close()

    def _write(self, item: stream.Item | Images) -> None:
        self._unsent.append(memoryview(stream.encode(item)))
        self._progress_at = time.monotonic()
        self._push()
        while self._unsent and not self.done:
            self.wait(_STEP_S)
            self._listener.waiting()

    def _push(self) -> None:
        try:
            while self._unsent:
                sent = self._socket.send(self._unsent[0])
                self._progress_at = time.monotonic()
                if sent < len(whole := self._unsent.popleft()):
                    self._unsent.appendleft(whole[sent:])
        except OSError:
            pass  # the buffer is full or the link is broken; reading then finds the server's error text, or EOF

    def _read(self) -> None:
        try:
            count = self._socket.recv_into(self._parser.space())
        except BlockingIOError:
            return
        except OSError:
            count = 0
        if not count:
            raise ScanError(f"the server at {self._address} dropped the connection without closing the session")
        self._progress_at = time.monotonic()
        items: list[stream.Item] = []
        problem = None
        try:
            items.extend(self._parser.parse(count))
        except InputError as error:
            problem = ProtocolError(
                f"the server at {self._address} does not speak MRD ({error}); for ZeroMQ, use tcp://"
            )
        for item in items:
            self._handle(item)
        if problem and not self.done:
            raise problem

    def _handle(self, item: stream.Item) -> None:
        match item:
            case stream.FireFeedback(feedback.SYNC):
                self._can_sync = True
            case stream.FireFeedback():
                self._answered = True
                self._listener.feedback(feedback.from_message(item))
            case stream.Response():
                self._synced = True
            case Image():
                self._answered = True
                chain = [*item.meta.get("Algorithm", [])[:1], *item.meta.get(STEPS, [])]
                self._listener.images((self._as_siemens.received(item),), "+".join(chain) or self._name, None)
            case stream.Text():
                self._report(item.text)
            case stream.Close() if self._finished:
                self.done = True
            case stream.Close():
                raise ScanError("the server closed the session before all readouts were sent")

    def _report(self, text: str) -> None:
        if text.startswith(stream.INVALID_PREFIX):
            raise InputError(text.removeprefix(stream.INVALID_PREFIX).strip())
        level = _LEVEL.match(text)
        if not level and "ERROR" in text:
            raise ScanError(f"the server failed: {text.removeprefix(stream.ERROR_PREFIX).strip()}")
        warning = level is not None and level[1].upper().startswith("WARN")
        self._listener.notice(Notice(text[level.end() if level else 0 :].strip(), "warning" if warning else "info"))
