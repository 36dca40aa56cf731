"""One scan on the server: its data go in on one thread, and its images leave in order on another."""

import logging
import queue
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing, suppress
from functools import partial

import numpy as np

from protocol import limits
from protocol.data import Input
from protocol.errors import InputError, ScanInterruptedError, SpinwireError, printable
from protocol.feedback import Feedback
from protocol.messages import Accept, End, Notice, Open, Sync
from recon_server.execution.interface import ABANDONED, Executor
from recon_server.plugins import registry
from recon_server.plugins.in_worker import UsersCodeError
from recon_server.plugins.isolation import UsersCode, Watch
from recon_server.recipe import Recipe
from recon_server.runtime.workers import Worker
from recon_server.scans.delivery import Delivery, Reply
from recon_server.scans.groups import Ticket
from recon_server.scans.intake import Intake
from recon_server.scans.memory import Account
from recon_server.scans.saving import saving
from recon_server.scans.services import Services

_Posted = Reply | Ticket

_PATIENCE_S = 10.0  # after which a client is told that it waits for a plug-in
_NO_MEMORY = "waiting for memory, which other scans on the server are using"

log = logging.getLogger(__name__)


class Scan:
    """`send` may block, which slows the scan. Once the client is gone, both it and `require_client` raise."""

    def __init__(
        self, request: Open, services: Services, send: Callable[[Reply], None], require_client: Callable[[], None]
    ) -> None:
        self._request, self._services, self._send, self._require_client = request, services, send, require_client
        self._over = threading.Event()
        self._worker: Worker | None = None
        self._may_report_delay = False

    def run(self, items: Iterable[Input | Sync]) -> None:
        """Returns once the last reply, which is always an End, has been sent."""
        self._services.observer.scan_opened()
        with ExitStack() as stack:
            try:
                executor = self._open(stack)
            except SpinwireError as error:
                self._end(self._end_for(error), 0)
                return
            # Bounded, so that a slow algorithm or a slow reader holds the sender back.
            self._posted: queue.Queue[_Posted] = queue.Queue(executor.capacity)
            memory = stack.enter_context(closing(Account(self._services.memory, self._wait_for_memory)))
            stack.callback(self._end_worker)
            delivery = Delivery(executor, self._send, self._require_client, bool(self._request.feedback))
            name = f"deliver-{self._request.scan}"
            thread = threading.Thread(target=self._deliver, args=[delivery, executor, memory], name=name, daemon=True)
            thread.start()
            try:
                self._receive(items, delivery, executor, memory)
                end = End("done")
            except BaseException as error:
                end = self._end_for(error)
            self._posted.put(end)
            thread.join()

    def _open(self, stack: ExitStack) -> Executor:
        stack.enter_context(self._services.scan_slots.one())
        return self._services.new_executor()

    def _receive(self, items: Iterable[Input | Sync], delivery: Delivery, executor: Executor, memory: Account) -> None:
        request, services = self._request, self._services
        for name, value in request.parameters.items():
            # Such as sensitivity maps, which would not match the data once the server has whitened it.
            if isinstance(value, np.ndarray):
                raise InputError(
                    f"the parameter {name[:80]} is an array, which only recon_server.reconstruct takes", name
                )
        run: Callable[[Iterable[Input]], None]
        answer: Callable[[Sync], None] = self._post
        steers = False
        on_cluster = executor.own_workers(services.workers.timeout_s)
        users_code = UsersCode(partial(self._own_worker, memory), on_cluster, services.weights)
        if isinstance(module := registry.lookup(request.algorithm), registry.MrdModule):
            run = users_code.module(module, request, self._post)
        else:
            recipe = Recipe.parse(request.algorithm, request.parameters, services.weights, users_code.stand_in)
            recipe.warm_up(request.header.encoding)
            delivery.configure(recipe, request.header.encoding, services.bits)
            intake = Intake(request.header, recipe, executor, memory, self._post, self._require_scan)
            run, answer, steers = intake.run, intake.answer, recipe.steers
        data = _answering(items, answer)
        with ExitStack() as stack:
            if services.raw_folder:
                data = stack.enter_context(closing(saving(data, request, services.raw_folder)))
            self._log("resumed" if request.released else "opened", request.algorithm)
            self._post(Accept(limits.CREDIT_BYTES, steers if request.feedback else None))
            self._may_report_delay = True
            run(data)

    def _own_worker(self, memory: Account) -> Worker:
        """The first call comes from the scan's own thread, before any job."""
        if self._worker is None:
            self._worker = self._services.workers.take()
            hold_to_limits = Watch(self._worker, self._services.workers.timeout_s, memory.count_worker)

            def watch(call_s: float) -> None:
                self._require_scan()
                hold_to_limits(call_s)
                if call_s > _PATIENCE_S and self._may_report_delay:
                    self._may_report_delay = False
                    self._send(Notice(f"a plug-in has not returned for {_PATIENCE_S:g} s, and may hang", "info"))

            self._worker.watch = watch
        return self._worker

    def _end_worker(self) -> None:
        if self._worker:
            self._services.workers.end(self._worker)

    def _post(self, entry: _Posted) -> None:
        if self._over.is_set():
            raise ScanInterruptedError(ABANDONED)
        if isinstance(entry, Ticket) and not entry.feeds_image_step:
            self._services.observer.frame_queued()
        self._posted.put(entry)

    def _require_scan(self) -> None:
        if self._over.is_set():
            raise ScanInterruptedError(ABANDONED)
        self._require_client()

    def _wait_for_memory(self, blocked_by_others: bool) -> None:
        if self._over.is_set():
            raise ScanInterruptedError(ABANDONED)
        if blocked_by_others:
            self._require_client()
            self._post(Notice(_NO_MEMORY, "info"))

    def _deliver(self, delivery: Delivery, executor: Executor, memory: Account) -> None:
        try:
            while not isinstance(entry := self._posted.get(), End):
                self._forward(entry, delivery, memory)
            end = entry
            if end.status == "done":
                delivery.finish()
        except BaseException as error:
            end = self._end_for(error)
        self._over.set()
        executor.close()
        # An interrupted scan sends its held images after the resume, scaled by the whole first repetition.
        if end.status in ("invalid", "failed"):
            with suppress(Exception):  # the scan has its own error to report
                delivery.flush()
        self._end(end, delivery.frames)
        while not isinstance(entry, End):
            if isinstance(entry := self._posted.get(), Ticket) and not entry.feeds_image_step:
                self._services.observer.frame_left(None)

    def _forward(self, entry: _Posted, delivery: Delivery, memory: Account) -> None:
        match entry:
            case Notice():
                delivery.notify(entry)
            case Feedback():
                delivery.steer(entry)
            case Ticket(feeds_image_step=True):
                delivery.wait_for(entry.job)
                memory.release(entry.claimed_bytes)
            case Ticket():
                latency_s = None
                try:
                    delivery.deliver(entry)
                    latency_s = time.perf_counter() - entry.queued_at
                    memory.release(entry.claimed_bytes)
                finally:
                    self._services.observer.frame_left(latency_s)
            case _:
                self._send(entry)

    def _end(self, end: End, frames: int) -> None:
        self._log(end.status, f"{frames} frames" + (f"; {end.message}" if end.message else ""))
        self._services.observer.scan_ended(end.status)
        if end.status != "done":
            self._services.failed.set()
        with suppress(ScanInterruptedError):
            self._send(end)

    def _end_for(self, error: BaseException) -> End:
        if isinstance(error, InputError):
            return End("invalid", str(error), error.field if isinstance(error.field, str) else None)
        if isinstance(error, UsersCodeError) and error.details and not self._over.is_set():
            log.error("scan %s: %s\n%s", self._request.scan, printable(str(error)), error.details)
        if isinstance(error, SpinwireError):
            return End("interrupted" if isinstance(error, ScanInterruptedError) else "failed", str(error))
        if isinstance(error, MemoryError):
            return End("failed", "the server ran out of memory")
        log.error("scan %s: unexpected error", self._request.scan, exc_info=error)
        return End("failed", f"the reconstruction failed with {type(error).__name__}: {error}")

    def _log(self, event: str, detail: str) -> None:
        log.info("scan %s %s: %s", self._request.scan, event, printable(detail))


def _answering(items: Iterable[Input | Sync], answer: Callable[[Sync], None]) -> Iterator[Input]:
    """When the pipeline asks for the item after a Sync, it has handed on every frame that came before."""
    for item in items:
        if isinstance(item, Sync):
            answer(item)
        else:
            yield item
