"""Stand-ins for users' algorithms, steps and MRD modules, which run the real ones in their scan's worker process.

What the server has loaded itself, from a file or an entry point, runs there. A function that is handed to
`reconstruct`, or to `registry.register`, belongs to the caller's process and stays in it.
"""

import logging
import re
import threading
import time
import uuid
import weakref
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from protocol import limits
from protocol.data import Input
from protocol.errors import ScanError, ScanInterruptedError, SpinwireError
from protocol.feedback import Feedback
from protocol.messages import Notice, Open, Result
from protocol.support.options import Options
from recon_server.algorithms.interface import Algorithm, ReadWeights
from recon_server.frame import Frame
from recon_server.images.steps.interface import ImageStep
from recon_server.plugins import files, in_worker, registry
from recon_server.runtime.workers import AVAILABLE, Worker, WorkerDiedError

GetWorker = Callable[[], Worker]

_MEMORY_TICK_S = 0.02
_WORTH_LOGGING_S = 2.0  # of a call that is given up

_forgotten: "weakref.WeakKeyDictionary[Worker, deque[str]]" = weakref.WeakKeyDictionary()  # told with the next call

log = logging.getLogger(__name__)


def new_worker() -> Worker:
    return Worker(preload=in_worker.__name__)


class Workers:
    """Those of a server: one for each scan that runs users' code, and a spare that has run the plug-in files."""

    def __init__(self, timeout_s: float = limits.PLUGIN_CALL_S, keep_warm: bool = False) -> None:
        self.timeout_s, self._keep_warm = timeout_s, keep_warm
        self._lock = threading.Lock()
        self._spare: Worker | None = None
        self._taken: set[Worker] = set()
        self._closed: ScanInterruptedError | None = None

    def warm_up(self) -> None:
        def load(spare: Worker) -> None:
            with suppress(SpinwireError):  # the next scan starts another, and reports the cause
                spare.call(in_worker.load, files.LOADED)

        with self._lock:
            if AVAILABLE and not (self._spare or self._closed):
                self._spare = new_worker()
                threading.Thread(target=load, args=[self._spare], name="spare", daemon=True).start()

    def take(self) -> Worker:
        with self._lock:
            if self._closed:
                raise self._closed
            spare, self._spare = self._spare, None
            if spare and not spare.running:
                spare.close()
            self._taken.add(worker := spare if spare and spare.running else new_worker())
            return worker

    def end(self, worker: Worker) -> None:
        """The next spare starts only now, so that it takes no time from the scan."""
        worker.close()
        with self._lock:
            self._taken.discard(worker)
        if self._keep_warm:
            with suppress(OSError):
                self.warm_up()

    def close(self) -> None:
        with self._lock:
            self._closed = ScanInterruptedError("the server is stopping")
            for worker in filter(None, [self._spare, *self._taken]):
                worker.close(self._closed)


class Watch:
    """Holds a worker to its limits. `count` gets its memory in bytes, and returns the limit if that is passed."""

    def __init__(self, worker: Worker, timeout_s: float, count: Callable[[int], str | None]) -> None:
        self._grown_bytes, self._timeout_s, self._count = weakref.WeakMethod(worker.grown_bytes), timeout_s, count
        self._counted_at = 0.0

    def __call__(self, call_s: float) -> None:
        if 0 < self._timeout_s < call_s:
            raise WorkerDiedError(f"did not return within {self._timeout_s:g} s (recon-server serve --plugin-timeout)")
        if time.monotonic() - self._counted_at > _MEMORY_TICK_S and (grown_bytes := self._grown_bytes()):
            self._counted_at = time.monotonic()
            if limit := self._count(nbytes := grown_bytes()):
                raise WorkerDiedError(f"took {nbytes / limits.MIB:,.0f} MiB of memory, too much for {limit}")


@dataclass(frozen=True)
class _Kept:
    """An object in a worker. On a cluster it has a `copy`, from which any worker of the scan can restore it."""

    name: str  # of the plug-in
    worker: GetWorker
    key: str
    copy: bytes | None = None

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """`function(the object, *arguments)`."""
        call = partial(_call, self.worker(), self.name)
        with suppress(in_worker.NotKeptError):
            return call(in_worker.on_kept, self.key, function, *arguments)
        if self.copy is None:
            raise ScanError(f"{self.name} has lost its worker process")
        call(in_worker.restore, self.key, self.copy)
        return call(in_worker.on_kept, self.key, function, *arguments)

    def make(self, function: Callable[..., Any], *arguments: Any, stays: bool = False) -> "_Kept":
        """Like `call`, but the result is kept in the worker for as long as what is returned here lives."""
        key, copied = uuid.uuid4().hex, self.copy is not None and not stays
        copy = self.call(in_worker.keep, key, copied, function, *arguments)
        weakref.finalize(made := replace(self, key=key, copy=copy), _to_forget(self.worker()).append, key)
        return made

    def results(self, items: Iterable[Any]) -> Iterator[Any]:
        """Of a `Coroutine`, which is handed `items` as it asks for them."""
        item, items = None, iter(items)
        while (event := self.call(in_worker.Coroutine.advance, _portable(item)))[0] != "ends":
            if event[0] == "wants":
                item = next(items, None)
            else:
                item = None
                yield event[1]


def _to_forget(worker: Worker) -> deque[str]:
    return _forgotten.setdefault(worker, deque())


def _call(worker: Worker, name: str, function: Callable[..., Any], *arguments: Any) -> Any:
    started, waiting, forgotten = time.monotonic(), _to_forget(worker), []
    with suppress(IndexError):
        while True:
            forgotten.append(waiting.popleft())
    try:
        return worker.call(in_worker.guarded, name, forgotten, function, *arguments)
    except WorkerDiedError as death:
        failure = in_worker.UsersCodeError(f"{name} {death}{_place(worker.stack)}")
        failure.details = worker.stack
        raise failure from None
    except ScanInterruptedError:
        if (seconds := time.monotonic() - started) > _WORTH_LOGGING_S:
            log.warning("%s was given up after %.0f s%s\n%s", name, seconds, _place(worker.stack), worker.stack)
        raise


def _place(stack: str) -> str:
    """From what faulthandler wrote, in which the thread that crashed may come last."""
    others, _, current = stack.partition("Current thread")
    return in_worker.place(re.findall(r'File "(.*)", line (\d+) in (.*)', current + others))


def _portable(item: Any) -> Any:
    """Without what our own algorithms have cached."""
    return replace(item, _learned={}) if isinstance(item, Frame) and item._learned else item


class UsersCode:
    """That of one scan. `here` gives the scan's worker, and `on_cluster` its worker on whichever machine asks."""

    def __init__(self, here: GetWorker, on_cluster: GetWorker | None, read_weights: ReadWeights) -> None:
        self._here, self._on_cluster, self._read_weights = here, on_cluster, read_weights

    def stand_in(self, part: Algorithm | ImageStep, values: Mapping[str, Any]) -> Algorithm | ImageStep | None:
        """What takes its place, with its parameters already set to `values`. None if it runs in this process."""
        if not (AVAILABLE and (name := registry.loaded_as(part))):
            return None
        kept = self._keep(part.name, self._on_cluster, in_worker.configure, name, values, self._read_weights)
        if isinstance(part, ImageStep):
            apply = partial(_step_series if part.across_time else _step, kept)
            return replace(part, apply=apply, parameters=Options, warm_up=None)
        return replace(
            part,
            calibrate=partial(_calibrate, kept, part.across_time),
            virtual_coils=part.virtual_coils and partial(_on_frame, kept, in_worker.virtual_coils),
            parameters=Options,
            warm_up=None,
            load=None,
        )

    def module(
        self, module: registry.MrdModule, request: Open, post: Callable[[Result | Notice | Feedback], None]
    ) -> Callable[[Iterable[Input]], None]:
        """What runs it on a scan's data."""
        name = registry.loaded_as(module) if AVAILABLE else None
        kept = self._keep(module.name, None, in_worker.start_module, name, request) if name else None

        def run(items: Iterable[Input]) -> None:
            items = iter(items)
            if kept:
                for reply in kept.results(items):
                    post(reply)
            else:
                from recon_server.plugins.mrd_module import run_module

                run_module(module, request, items, post)
            deque(items, maxlen=0)  # the client goes on sending what the module did not want

        return run

    def _keep(self, name: str, elsewhere: GetWorker | None, make: Callable[..., Any], *arguments: Any) -> _Kept:
        key = uuid.uuid4().hex
        copy = _call(self._here(), name, in_worker.keep, files.LOADED, key, bool(elsewhere), make, *arguments)
        return _Kept(name, elsewhere or self._here, key, copy)


def _calibrate(configured: _Kept, across_time: bool, first: Frame, _: Options) -> Callable[[Any], Any]:
    function = configured.make(in_worker.calibrate, _portable(first))
    return partial(_series, function) if across_time else partial(_on_frame, function, in_worker.apply)


def _on_frame(kept: _Kept, function: Callable[..., Any], frame: Frame) -> Any:
    return kept.call(function, _portable(frame))


def _series(function: _Kept, frames: Iterator[Frame]) -> Iterator[Any]:
    return function.make(in_worker.start_series, function.name, stays=True).results(frames)


def _step(configured: _Kept, given: Any, _: Options) -> Any:
    return configured.call(in_worker.apply_step, given)


def _step_series(configured: _Kept, images: Iterator[Any], _: Options) -> Iterator[Any]:
    return configured.make(in_worker.start_step_series, stays=True).results(images)
