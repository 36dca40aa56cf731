"""One DEALER socket to a server, which notices when its connection is gone."""

import sys
import time
from collections.abc import Iterator
from contextlib import closing, suppress
from typing import Any

import zmq

from protocol import addresses, codec, limits
from protocol.errors import InputError, ProtocolError, ScanError
from protocol.keys import read_key_pair, read_public_key
from protocol.messages import Algorithms, ListAlgorithms, Message
from protocol.session import Sender, Session, State
from scanner_sim.links.interface import CONNECT_TIMEOUT_S, LinkOptions, sleep_if_below_1_ms

_EVENTS = (
    zmq.EVENT_HANDSHAKE_SUCCEEDED
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_DISCONNECTED
)
_MORE = int(zmq.SNDMORE | zmq.NOBLOCK)
_SILENCE_S = 10.0
_MRD_PORT = 9002


class ConnectionLostError(ScanError):
    """A new connection may succeed."""


class Connection:
    def __init__(self, address: str, options: LinkOptions) -> None:
        host, port = addresses.host_and_port(address, "tcp")
        if (options.key is None) != (options.server_key is None):
            raise InputError(
                "--key and --server-key go together: this client's secret key, and the server's public one"
            )
        keys = options.key and options.server_key and (read_key_pair(options.key), read_public_key(options.server_key))
        self.session = Session()
        self.established = False
        self._secured, self._as_mrd = bool(keys), addresses.join(host, port, "mrd")
        # A long timeout also waits longer before it resumes, which would start a frozen server's frame again.
        self._patience_s = max(min(_SILENCE_S, options.timeout_s), options.timeout_s / 3, 2 * limits.HEARTBEAT_S)
        self._heard_at = self.sent_at = time.monotonic()
        context: zmq.Context[zmq.Socket[bytes]] = zmq.Context.instance()
        self._socket = context.socket(zmq.DEALER)
        self._socket.linger = self._socket.sndhwm = 0  # credit bounds the queue
        self._socket.maxmsgsize = limits.MESSAGE_BYTES
        self._socket.ipv6 = ":" in host
        self._monitor = self._socket.get_monitor_socket(_EVENTS)
        self._poller = zmq.Poller()
        self._poller.register(self._socket, zmq.POLLIN)
        self._poller.register(self._monitor, zmq.POLLIN)
        try:
            if keys:
                pair, self._socket.curve_serverkey = keys
                self._socket.curve_publickey, self._socket.curve_secretkey = pair.public, pair.secret
            self._socket.connect(addresses.join(host, port, "tcp"))
        except zmq.ZMQError as error:
            self.close()
            raise InputError(f"cannot connect to {address} as given: {error.strerror}") from None

    def send(self, message: Message) -> None:
        frames = codec.encode(message)
        self.session.advance(Sender.CLIENT, message)
        with suppress(zmq.Again):  # the handshake has failed, which `receive` reports
            for frame in frames[:-1]:
                self._socket.send(frame, _MORE, copy=False)
            self._socket.send(frames[-1], zmq.NOBLOCK, copy=False)
        self.sent_at = time.monotonic()

    def receive(self, seconds: float) -> Iterator[Message]:
        """The messages that have come, after waiting up to `seconds` for the first."""
        ready = dict(self._poller.poll(int(seconds * 1e3)))
        if not ready:
            sleep_if_below_1_ms(seconds)
        while ready and self._open and zmq.zmq_poll([(self._socket, zmq.POLLIN)], 0):
            frames = [self._socket.recv(copy=False)]
            while frames[-1].more:
                frames.append(self._socket.recv(copy=False))
            message = self._decode([frame.buffer for frame in frames])
            self._heard_at = time.monotonic()
            self.session.advance(Sender.SERVER, message)
            yield message
        if self._monitor in ready and self._open:
            # pyzmq's own reader of these would load asyncio.
            self._handle_monitor_event(int.from_bytes(self._monitor.recv_multipart()[0][:2], sys.byteorder))
        elif not ready and time.monotonic() - self._heard_at > (
            self._patience_s if self.established else CONNECT_TIMEOUT_S
        ):
            usual_port = not self.established and self._as_mrd.endswith(f":{_MRD_PORT}")
            raise ConnectionLostError("nothing answers there" + f"; for an MRD server, use {self._as_mrd}" * usual_port)

    def _decode(self, frames: list[memoryview]) -> Message:
        try:
            return codec.decode(frames)
        except ProtocolError as error:
            if self.session.state not in (State.IDLE, State.OPENING):
                raise
            # ZeroMQ takes an MRD server's error text for a message in its own oldest format.
            raise ConnectionLostError(f"it answers with a {error}; for an MRD server, use {self._as_mrd}") from None

    @property
    def _open(self) -> bool:
        return self.session.state is not State.CLOSED

    def _handle_monitor_event(self, event: int) -> None:
        if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
            self.established = True
        elif self.established:
            raise ConnectionLostError("the connection dropped")
        elif event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
            raise ConnectionLostError("the server refused this client's key: it is not on its list")
        elif self._secured:
            raise ConnectionLostError("the handshake failed: --server-key is not this server's key, or it uses no keys")
        else:
            raise ConnectionLostError(
                f"the handshake failed: the server needs --key and --server-key, or speaks MRD: use {self._as_mrd}"
            )

    def close(self, linger_ms: int = 0) -> None:
        self.session.state = State.CLOSED
        if not self._socket.closed:
            self._socket.disable_monitor()
            self._monitor.close(0)
            self._socket.close(linger_ms)


def list_algorithms(address: str, options: LinkOptions) -> dict[str, dict[str, Any]]:
    """What the ZeroMQ server at `address` can run."""
    with closing(Connection(address, options)) as connection:
        connection.send(ListAlgorithms())
        try:
            while connection.session.state is not State.CLOSED:
                for message in connection.receive(0.1):
                    if isinstance(message, Algorithms):
                        return message.algorithms
        except ConnectionLostError as error:
            raise ScanError(f"cannot reach a reconstruction server at {address}: {error}") from None
    raise ScanError(f"the server at {address} does not list its algorithms")
