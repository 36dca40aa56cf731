"""The ZeroMQ endpoint: one thread moves messages for every client, and never waits for any of them."""

import logging
import socket
import threading
import time
from contextlib import suppress

import zmq

from protocol import codec, limits
from protocol.errors import ScanError, ScanInterruptedError, SpinwireError, printable
from protocol.messages import Abort, Algorithms, End, Heartbeat, ListAlgorithms, Message, Open
from protocol.session import State
from recon_server.endpoints.zeromq_peer import Peer
from recon_server.recipe import catalogue
from recon_server.scans.services import Services

_QUEUED_MESSAGES = 16  # for each client and direction, inside ZeroMQ
_RETRY_MS, _TICK_MS, _LINGER_MS = 2, 250, 2000
_MORE = int(zmq.SNDMORE | zmq.NOBLOCK)
_STOPPING = "the server is stopping"

log = logging.getLogger(__name__)


class ZeroMqEndpoint:
    def __init__(self, router: zmq.Socket[bytes], bind: str, services: Services) -> None:
        """`router` is a new ROUTER socket, with its security set. The endpoint closes it."""
        self._router, self._services = router, services
        router.router_mandatory = True
        router.maxmsgsize = limits.MESSAGE_BYTES
        router.sndhwm = router.rcvhwm = _QUEUED_MESSAGES
        router.ipv6 = "[" in bind
        try:
            router.bind(bind)
        except zmq.ZMQError as error:
            router.close(0)
            raise ScanError(f"cannot listen on {bind}: {zmq.strerror(error.errno or 0)}") from None
        self.address = router.getsockopt_string(zmq.LAST_ENDPOINT)
        self._peers: dict[bytes, Peer] = {}
        self._wake_reader, self._wake_writer = socket.socketpair()
        self._wake_writer.setblocking(False)
        self._stopping = False
        self.thread = threading.Thread(target=self._serve, name="zeromq", daemon=True)

    def stop(self) -> None:
        """Finish the frames in progress and tell the clients to resume; then `thread` ends."""
        self._stopping = True
        self._wake()

    def _wake(self) -> None:
        with suppress(OSError):  # a full buffer means that a wake-up is already pending
            self._wake_writer.send(b"\0")

    def _serve(self) -> None:
        poller = zmq.Poller()
        poller.register(self._router, zmq.POLLIN)
        poller.register(self._wake_reader.fileno(), zmq.POLLIN)
        while self._peers or not self._stopping:
            # A ROUTER cannot say when one particular client has room again.
            blocked = any(peer.outbox for peer in self._peers.values())
            ready = dict(poller.poll(_RETRY_MS if blocked else _TICK_MS))
            if self._wake_reader.fileno() in ready:
                self._wake_reader.recv(4096)
            if self._router in ready:
                identity, frames = self._router.recv(), [self._router.recv(copy=False)]
                while frames[-1].more:
                    frames.append(self._router.recv(copy=False))
                self._receive(identity, [frame.buffer for frame in frames])
            for identity_bytes, peer in list(self._peers.items()):
                self._serve_peer(identity_bytes, peer)
        self._router.close(_LINGER_MS)
        self._wake_reader.close()
        self._wake_writer.close()

    def _receive(self, identity: bytes, frames: list[memoryview]) -> None:
        peer = self._peers.get(identity)
        try:
            message = codec.decode(frames)
            if peer:
                peer.receive(message)
            else:
                self._answer_without_scan(identity, message)
        except SpinwireError as error:
            if peer:
                peer.stop(error)
            else:
                log.info("refused a message: %s", printable(str(error)))
                self._reply(identity, End("invalid", str(error)))
        except Exception:  # this thread serves every client, so a bug must end only the one scan
            log.exception("unexpected error in a client's message")
            if peer:
                peer.stop(ScanError("the server could not handle a message"))

    def _answer_without_scan(self, identity: bytes, message: Message) -> None:
        """Answer a client that has no scan open."""
        if isinstance(message, ListAlgorithms):
            self._reply(identity, Algorithms(catalogue()))
        elif isinstance(message, Abort):
            return
        elif self._stopping:
            self._reply(identity, End("interrupted", _STOPPING))
        elif isinstance(message, Open):
            for other in self._peers.values():
                if other.scan_id == message.scan:
                    other.drop("the client resumed it on another connection")
            self._peers[identity] = Peer(message, self._services, self._wake)
        else:
            self._reply(identity, End("interrupted", "no scan is open on this connection"))

    def _reply(self, identity: bytes, message: Message) -> None:
        with suppress(zmq.ZMQError):
            self._transmit(identity, codec.encode(message))

    def _transmit(self, identity: bytes, frames: list[codec.Buffer]) -> None:
        # The identity goes first and alone: if the client's queue is full, nothing has been sent.
        for frame in identity, *frames[:-1]:
            self._router.send(frame, _MORE, copy=False)
        self._router.send(frames[-1], zmq.NOBLOCK, copy=False)

    def _serve_peer(self, identity: bytes, peer: Peer) -> None:
        now = time.monotonic()
        if self._stopping:
            peer.stop(ScanInterruptedError(_STOPPING))
        try:
            while peer.outbox and peer.session.state is not State.CLOSED:
                self._transmit(identity, peer.outbox[0][1])
                peer.sent()
            if now - peer.sent_at > limits.HEARTBEAT_S and peer.session.state is not State.CLOSED:
                self._transmit(identity, codec.encode(Heartbeat()))
                peer.sent_at = now
        except zmq.Again:
            if now - peer.sent_at > limits.SILENCE_S:
                peer.drop(f"the client read nothing for {limits.SILENCE_S:g} s")
        except zmq.ZMQError:
            peer.drop("the client disconnected")
        if now - peer.heard_at > limits.SILENCE_S:
            peer.drop(f"the client was silent for {limits.SILENCE_S:g} s")
        if peer.dropped or peer.session.state is State.CLOSED:
            peer.drop("the scan has ended")
            del self._peers[identity]
