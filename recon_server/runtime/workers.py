"""A process that runs functions for this one, and can be ended at any moment.

A thread cannot be stopped inside a call, may hold the GIL, which freezes every endpoint, and takes the whole process
with it if it crashes. So users' code runs in a worker, and so do our own library calls that take seconds.
"""

import faulthandler
import os
import signal
import socket
import subprocess
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from copy import copy
from pathlib import Path
from typing import Any, NoReturn, TypeVar

from protocol.errors import ScanError, ScanInterruptedError
from protocol.support.blas import single_threaded_blas
from protocol.support.terminal import drop_unwritable_messages
from recon_server.runtime import fork_server
from recon_server.runtime.channel import Channel, anonymous_file
from recon_server.runtime.logs import log_to_stderr
from recon_server.runtime.threads import checkpoint

T = TypeVar("T")

AVAILABLE = hasattr(os, "fork")  # on Windows, everything stays on threads

_LAST_WORDS_S = 2.0
_TELL_AND_DIE = getattr(signal, "SIGUSR2", signal.SIGTERM)
_STACK_BYTES = 1 << 16


class WorkerDiedError(ScanError):
    """Its text goes after a name, as in "was killed by SIGSEGV"."""


class _ForkServer:
    """Started on first use, and anew if it has died. It ends with this process."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._process: subprocess.Popen[bytes] | None = None

    def request(self, module: str, descriptors: list[int]) -> None:
        with self._lock:
            if self._process is None or self._process.poll() is not None:
                self._start()
            socket.send_fds(self._requests, [module.encode().ljust(fork_server.REQUEST_BYTES)], descriptors)

    def _start(self) -> None:
        self._requests, theirs = socket.socketpair()
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-u", "-m", fork_server.__name__, str(theirs.fileno())],
                pass_fds=[theirs.fileno()],
                env=os.environ | {"OPENBLAS_NUM_THREADS": "1", "PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
                start_new_session=True,  # Ctrl-C is the parent's to handle. A debugger can still read the terminal.
            )


_forks = _ForkServer()
if AVAILABLE:
    os.register_at_fork(after_in_child=_forks.__init__)  # type: ignore[misc]


class Worker:
    """Several threads may call it at once, and each call then has a thread in the worker.

    The first call runs alone and on the main thread, which the import of some libraries needs.
    """

    def __init__(self, preload: str = __name__) -> None:
        """Does not wait for the process. The module `preload` is imported once for all workers."""
        (self._lifeline, lifeline), (self._control, control) = socket.socketpair(), socket.socketpair()
        self._stacks = anonymous_file()
        with lifeline, control:
            _forks.request(preload, [lifeline.fileno(), control.fileno(), self._stacks.fileno()])
        self.watch: Callable[[float], None] = lambda seconds: None  # is told how long a call has taken, and may raise
        self.stack = ""  # where its threads were, if it ended during a call
        self._lock = threading.Condition()
        self._idle: list[Channel] = []
        self._calls, self._has_answered = 0, False
        self._reports: list[int] = []  # the fork server's: its id, and later its exit status
        self._measured: tuple[Any, int] | None = None
        self._ended: BaseException | None = None

    def call(self, function: Callable[..., T], *arguments: Any) -> T:
        """`function(*arguments)`, with checkpoints meanwhile. If one of those raises, the worker is ended."""
        started = time.monotonic()

        def while_waiting() -> None:
            if not self.running:  # a child of its own may keep the channel open
                raise EOFError
            checkpoint()
            self.watch(time.monotonic() - started)

        with self._channel() as channel:
            channel.while_waiting = while_waiting
            channel.send((function, arguments))
            self.watch(0.0)  # while the worker is busy anyway
            result, error = channel.receive()
        if error:
            raise error
        return result

    @property
    def running(self) -> bool:
        with self._lock:
            return not self._ended and self._exit_status() is None

    def grown_bytes(self) -> int:
        """Its resident memory, beyond that of the libraries which it shares with all workers."""
        import psutil

        with self._lock, suppress(psutil.Error):
            if self.running and self._reports:
                if not self._measured:
                    process = psutil.Process(self._reports[0])
                    self._measured = process, (process.parent() or process).memory_info().rss
                process, bare_bytes = self._measured
                return max(0, process.memory_info().rss - bare_bytes)
        return 0

    def close(self, reason: BaseException | None = None) -> None:
        """Kills it. The calls under way, and all later ones, raise the first `reason`."""
        with self._lock:
            if self._ended:
                return
            if self._calls and self.running and self._reports:
                with suppress(OSError):
                    os.kill(self._reports[0], _TELL_AND_DIE)
                self._exit_status(_LAST_WORDS_S)
            stack = os.pread(self._stacks.fileno(), _STACK_BYTES, 0).decode(errors="replace")
            self.stack = stack.partition("Extension modules:")[0].strip()
            self._ended = reason or ScanInterruptedError("the worker process has been ended")
            for channel in self._idle:
                channel.close()
            for each in self._lifeline, self._control, self._stacks:
                each.close()

    @contextmanager
    def _channel(self) -> Iterator[Channel]:
        """A failure leaves a message half sent or a reply still to come, and so ends the worker."""
        with self._lock:
            self._lock.wait_for(lambda: self._has_answered or not self._calls)
            if self._ended:
                raise copy(self._ended)
            self._calls += 1
            channel = self._idle.pop() if self._idle else None
        try:
            yield (channel := channel or Channel.offered_on(self._control))
        except BaseException as problem:
            traceback.clear_frames(problem.__traceback__)  # they hold views of the shared memory
            with self._lock:
                self.close(self._death(problem) if isinstance(problem, EOFError | OSError) else problem)
                raise copy(self._ended or problem) from None
        finally:
            with self._lock:
                self._calls, self._has_answered = self._calls - 1, True
                self._lock.notify_all()
                if channel and self._ended:
                    channel.close()
                elif channel:
                    self._idle.append(channel)

    def _exit_status(self, within_s: float = 0.0) -> int | None:
        with suppress(OSError):
            self._lifeline.settimeout(within_s)
            while len(self._reports) < 2:
                if report := self._lifeline.recv(4):
                    self._reports.append(int.from_bytes(report, signed=True))
                else:  # the fork server itself is gone
                    for pid in self._reports:
                        fork_server.kill_group(pid)
                    self._reports = [0, -signal.SIGKILL]
        return self._reports[1] if len(self._reports) > 1 else None

    def _death(self, problem: BaseException) -> WorkerDiedError:
        if (status := self._exit_status(_LAST_WORDS_S)) is None:
            return WorkerDiedError(f"could not be reached ({str(problem) or 'it closed its connection'})")
        if status >= 0:
            return WorkerDiedError(f"exited with status {status}")
        name = next((each.name for each in signal.Signals if each == -status), f"signal {-status}")
        hint = "perhaps for lack of memory" if name == "SIGKILL" else signal.strsignal(-status)
        return WorkerDiedError(f"was killed by {name} ({hint})")


def in_child_process(function: Callable[..., T], *arguments: Any) -> T:
    """For a library call that takes seconds and has no checkpoints."""
    if not AVAILABLE:
        return function(*arguments)
    try:
        with closing(Worker(function.__module__)) as worker:
            return worker.call(function, *arguments)
    except WorkerDiedError as death:
        raise ScanError(f"the process for a long computation {death}") from None


def serve_calls(control: int, stacks: int) -> NoReturn:
    """The life of a worker. Its first channel has the main thread."""
    for descriptor in control, stacks:
        os.set_inheritable(descriptor, False)
    faulthandler.enable(stacks)
    faulthandler.register(_TELL_AND_DIE, stacks, chain=True)
    drop_unwritable_messages()
    log_to_stderr()
    with suppress(OSError):
        Path("/proc/self/oom_score_adj").write_text("1000")  # the kernel, short of memory, must not pick the server
    offers = socket.socket(fileno=control)

    def accept() -> Channel:
        if not (descriptors := socket.recv_fds(offers, 1, 2)[1]):
            os._exit(0)
        os.set_inheritable(descriptors[0], False)
        return Channel(*descriptors)

    def accept_further() -> None:
        while True:
            threading.Thread(target=_answer, args=[accept()], daemon=True).start()

    first = accept()
    threading.Thread(target=accept_further, daemon=True).start()
    with single_threaded_blas:
        _answer(first)


def _answer(channel: Channel) -> NoReturn:
    try:
        while True:
            function, arguments = channel.receive()
            try:
                reply: tuple[Any, Exception | None] = function(*arguments), None
            except Exception as error:
                reply = None, error
            channel.send(reply)
            del arguments, reply
    except (EOFError, OSError):
        os._exit(0)
    except BaseException:
        sys.excepthook(*sys.exc_info())
        os._exit(1)
