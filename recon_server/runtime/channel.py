"""Objects between two processes: pickles over a socket, and their large arrays through shared memory."""

import io
import mmap
import os
import pickle
import select
import socket
import struct
import tempfile
import weakref
from collections.abc import Callable, Iterator
from functools import lru_cache
from itertools import accumulate
from typing import Any, Self

import numpy as np
from pydantic import BaseModel

_SLOTS, _SLOT_BYTES = 5, 32 << 20  # only the pages that are used take memory
_SHARED_BYTES = _SLOTS * _SLOT_BYTES + _SLOTS
_ALIGNMENT = 64
_SMALL_BYTES = 16 << 10  # an array of less stays in the pickle
_HEAD = struct.Struct("<QQQ")  # the pickle's size, the number of arrays, and their slot
_TICK_MS = 20


class Channel:
    """One end. The ends take turns to send. Both raise EOFError or OSError once the other is gone.

    The sender copies its arrays into a free slot, which is then the receiver's for as long as it keeps any of them.
    If none is free or large enough, they pass through slot 0, in as many turns as it takes, and are copied out.
    """

    def __init__(self, line: int, memory: int) -> None:
        """Takes over the two descriptors."""
        self.while_waiting: Callable[[], None] | None = None  # it may raise, which leaves the channel unusable
        self._socket = socket.socket(fileno=line)
        self._socket.setblocking(False)
        shared = memoryview(mmap.mmap(memory, _SHARED_BYTES))
        self._slots = [shared[index * _SLOT_BYTES :][:_SLOT_BYTES] for index in range(_SLOTS)]
        self._taken = shared[-_SLOTS:]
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
        self._slots, self._taken = [], memoryview(b"")

    def send(self, value: object) -> None:
        arrays: list[np.ndarray] = []

        def in_pickle(buffer: pickle.PickleBuffer) -> bool:
            if not (small := buffer.raw().nbytes < _SMALL_BYTES):
                arrays.append(np.frombuffer(buffer.raw(), np.uint8))
            return small

        _Pickler(pickled := io.BytesIO(), 5, buffer_callback=in_pickle).dump(value)
        sizes = list(map(len, arrays))
        slot = max(0, bytes(self._taken).find(0, 1)) if 0 < _starts(sizes)[-1] <= _SLOT_BYTES else 0
        message = _HEAD.pack(pickled.tell(), len(sizes), slot) + struct.pack(f"<{len(sizes)}Q", *sizes)
        message += pickled.getvalue()
        if slot:
            self._taken[slot] = True
        for shared, own in zip(self._in_slot(slot, sizes), arrays, strict=True) if slot else self._in_turns(arrays):
            if own is None:
                self._write(message)
                self._read(1)
                message = b"\0"
            else:
                shared[:] = own
        self._write(message)

    def receive(self) -> Any:
        self._wait(select.POLLIN)
        size, count, slot = _HEAD.unpack(self._read(_HEAD.size))
        body = memoryview(self._read(8 * count + size))
        sizes = list(struct.unpack_from(f"<{count}Q", body))
        if slot:
            arrays = self._in_slot(slot, sizes)
            weakref.finalize(arrays[0].base, _free, self._taken, slot, os.getpid())
        else:
            arrays = [np.empty(size, np.uint8) for size in sizes]
            for shared, own in self._in_turns(arrays):
                if own is None:
                    self._write(b"\0")
                    self._read(1)
                else:
                    own[:] = shared
        return pickle.loads(body[8 * count :], buffers=arrays)

    def _in_slot(self, slot: int, sizes: list[int]) -> list[np.ndarray]:
        """Views of one new array, which lives as long as any view of them does."""
        whole = np.frombuffer(self._slots[slot], np.uint8)
        return [whole[start : start + size] for start, size in zip(_starts(sizes), sizes, strict=False)]

    def _in_turns(self, arrays: list[np.ndarray]) -> Iterator[tuple[np.ndarray, np.ndarray | None]]:
        """Each piece of the arrays with its place in slot 0, and None where that has to be emptied."""
        free = whole = np.frombuffer(self._slots[0], np.uint8)
        for rest in arrays:
            while len(rest):
                if not len(free):
                    yield free, None
                    free = whole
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


def _free(taken: memoryview, slot: int, pid: int) -> None:
    if os.getpid() == pid:  # a fork shares the memory, and lets go of only its own views
        taken[slot] = False


def _starts(sizes: list[int]) -> list[int]:
    """Of arrays that follow each other, and of what would come next."""
    return list(accumulate((size + -size % _ALIGNMENT for size in sizes), initial=0))


class _Pickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if type(value) is np.dtypes.VoidDType or isinstance(value, BaseModel):
            return _unpickled_once, (_pickled_once(_Same(value)),)
        # NumPy would write out a broadcast array in full, and put any strided one into the pickle itself.
        if type(value) is not np.ndarray or value.flags.forc or value.nbytes < _SMALL_BYTES:
            return NotImplemented
        distinct = value[tuple(slice(None if stride else 1) for stride in value.strides)]
        if distinct.size < value.size:
            return _broadcast, (distinct.copy(), value.shape)
        return value.copy(order="K").__reduce_ex__(5)


def _broadcast(distinct: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """`np.broadcast_to` for a contiguous array, without the iterator that takes most of its time."""
    strides = [stride * (size > 1) for stride, size in zip(distinct.strides, distinct.shape, strict=True)]
    return np.ndarray(shape, distinct.dtype, distinct.data.toreadonly(), 0, strides)


class _Same:
    """A key for a cache, which compares by identity."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value


@lru_cache(16)
def _pickled_once(key: _Same) -> bytes:
    """A scan's header and the types of MRD's records never change, and would take longer than the rest of a frame."""
    return pickle.dumps(key.value)


@lru_cache(16)
def _unpickled_once(pickled: bytes) -> Any:
    return pickle.loads(pickled)
