"""Objects between two processes: pickles over a socket, and their large arrays through shared memory."""

import io
import mmap
import os
import pickle
import select
import socket
import struct
import tempfile
from collections.abc import Callable, Iterator
from typing import Any, Self

import numpy as np

_SHARED_BYTES = 32 << 20  # more goes in several turns. Only the pages that are used take memory.
_SMALL_BYTES = 16 << 10  # an array of less stays in the pickle
_HEAD = struct.Struct("<QQ")  # the pickle's size, and the number of arrays
_TICK_MS = 20


class Channel:
    """One end. The ends take turns to send. Both raise EOFError or OSError once the other is gone.

    The receiver copies the arrays out, so it may keep them, and the sender cannot change them later.
    """

    def __init__(self, line: int, memory: int) -> None:
        """Takes over the two descriptors."""
        self.while_waiting: Callable[[], None] | None = None  # it may raise, which leaves the channel unusable
        self._socket = socket.socket(fileno=line)
        self._socket.setblocking(False)
        self._shared = np.frombuffer(mmap.mmap(memory, _SHARED_BYTES), np.uint8)
        os.close(memory)

    @classmethod
    def offered_on(cls, control: socket.socket) -> Self:
        """A new channel, whose other end's descriptors are sent over `control`."""
        here, there = socket.socketpair()
        with here, there, anonymous_file() as memory:
            memory.truncate(_SHARED_BYTES)
            socket.send_fds(control, [b"\0"], [there.fileno(), memory.fileno()])
            return cls(here.detach(), os.dup(memory.fileno()))

    def close(self) -> None:
        self._socket.close()
        self._shared = np.empty(0, np.uint8)

    def send(self, value: object) -> None:
        arrays: list[np.ndarray] = []

        def in_pickle(buffer: pickle.PickleBuffer) -> bool:
            if not (small := buffer.raw().nbytes < _SMALL_BYTES):
                arrays.append(np.frombuffer(buffer.raw(), np.uint8))
            return small

        _Pickler(pickled := io.BytesIO(), 5, buffer_callback=in_pickle).dump(value)
        sizes = np.array([len(array) for array in arrays], np.uint64).tobytes()
        message = _HEAD.pack(pickled.tell(), len(arrays)) + sizes + pickled.getvalue()
        for shared, own in self._places(arrays):
            if own is None:  # the memory is full
                self._write(message)
                self._read(1)
                message = b"\0"
            else:
                shared[:] = own
        self._write(message)

    def receive(self) -> Any:
        size, count = _HEAD.unpack(self._read(_HEAD.size))
        body = memoryview(self._read(8 * count + size))
        arrays = [np.empty(size, np.uint8) for size in np.frombuffer(body[: 8 * count], np.uint64)]
        for shared, own in self._places(arrays):
            if own is None:
                self._write(b"\0")
                self._read(1)
            else:
                own[:] = shared
        return pickle.loads(body[8 * count :], buffers=arrays)

    def _places(self, arrays: list[np.ndarray]) -> Iterator[tuple[np.ndarray, np.ndarray | None]]:
        """Each piece of the arrays with its place in the shared memory, and None where that has to be emptied."""
        free = self._shared
        for rest in arrays:
            while len(rest):
                if not len(free):
                    yield free, None
                    free = self._shared
                size = min(len(rest), len(free))
                yield free[:size], rest[:size]
                free, rest = free[size:], rest[size:]

    def _write(self, data: bytes) -> None:
        rest = memoryview(data)
        while rest:
            try:
                rest = rest[self._socket.send(rest) :]
            except BlockingIOError:
                self._wait(select.POLLOUT)

    def _read(self, size: int) -> bytearray:
        rest = memoryview(data := bytearray(size))
        while rest:
            try:
                if not (count := self._socket.recv_into(rest)):
                    raise EOFError
                rest = rest[count:]
            except BlockingIOError:
                self._wait(select.POLLIN)
        return data

    def _wait(self, event: int) -> None:
        (poller := select.poll()).register(self._socket, event)
        while not poller.poll(self.while_waiting and _TICK_MS) and self.while_waiting:
            self.while_waiting()


def anonymous_file() -> Any:
    """Not in /dev/shm, which is small in a container, and keeps what a killed process leaves."""
    if hasattr(os, "memfd_create"):
        return os.fdopen(os.memfd_create("spinwire"), "r+b", buffering=0)
    return tempfile.TemporaryFile(buffering=0)


class _Pickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        """NumPy would write out a broadcast array in full, and put any strided one into the pickle itself."""
        if type(value) is not np.ndarray or value.flags.forc or value.nbytes < _SMALL_BYTES:
            return NotImplemented
        distinct = value[tuple(slice(None if stride else 1) for stride in value.strides)]
        if distinct.size < value.size:
            return np.broadcast_to, (distinct, value.shape)
        return value.copy(order="K").__reduce_ex__(5)
