"""Frames that must take turns: those of a method across time, and those that are left out if they come too late."""

import threading
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Self

from protocol.errors import ScanInterruptedError
from protocol.feedback import Feedback
from protocol.messages import Notice
from recon_server.execution.interface import ABANDONED, Executor, Finished, Job
from recon_server.images.outcome import Outcome
from recon_server.images.steps.running import ConfiguredStep, StepSeries
from recon_server.scans.groups import StepQueue, Ticket

RESUME_TAIL = 32  # frames of a series whose images have left, and that a resume sends again to rebuild its state

Answers = list[Feedback | Outcome]

_MOST_LATE = 512  # frames that wait, where all but the newest of each series are soon dealt with
_POLL_S, _TICK_S = 0.002, 0.2
_AFTER_THE_LAST = 1 << 61  # beyond any readout's number


@dataclass(frozen=True, eq=False)
class Turn:
    series: Hashable
    start: Callable[[bool], Job[Any]]  # is told whether a newer turn of its series waits
    finish: Callable[[Any], None]  # gets the job's result
    alone: bool = False  # it waits for the earlier turns of its series to finish
    makes_late: bool = True


class Relay:
    """A thread that starts turns as cores become free, and finishes them in order. Leaving its context awaits them."""

    def __init__(
        self, executor: Executor, skips: bool, require_scan: Callable[[], None], fail: Callable[[BaseException], None]
    ) -> None:
        self._executor, self._require_scan, self._fail = executor, require_scan, fail
        # Otherwise few wait, so that a slow method holds the sender back.
        self._depth = _MOST_LATE if skips else executor.capacity
        self._waiting: deque[Turn] = deque()
        self._changed, self._closed = threading.Condition(), False
        self._thread = threading.Thread(target=self._run, name="relay", daemon=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._close()
        if self._thread.ident:
            self._thread.join()

    def add(self, turn: Turn) -> None:
        if not self._thread.ident:
            self._thread.start()
        with self._changed:
            self._changed.wait_for(lambda: self._closed or len(self._waiting) < self._depth)
            if self._closed:
                raise ScanInterruptedError(ABANDONED)
            self._waiting.append(turn)
            self._changed.notify_all()

    def awaited(self, job: Job[Any]) -> Any:
        while not job.done_within(_TICK_S):
            self._require_scan()
        return job.result()

    def _close(self) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify_all()

    def _run(self) -> None:
        running: deque[tuple[Turn, Job[Any]]] = deque()
        try:
            while running or self._await_turn():
                if started := self._start_next(running):
                    running.append(started)
                elif running[0][1].done_within(_POLL_S):
                    turn, job = running.popleft()
                    turn.finish(job.result())
                else:
                    self._require_scan()
        except BaseException as error:
            self._close()
            with suppress(ScanInterruptedError):
                self._fail(error)

    def _await_turn(self) -> bool:
        with self._changed:
            self._changed.wait_for(lambda: self._closed or self._waiting)
            return bool(self._waiting)

    def _start_next(self, running: deque[tuple[Turn, Job[Any]]]) -> tuple[Turn, Job[Any]] | None:
        busy = [turn.series for turn, job in running if not isinstance(job, Finished)]
        with self._changed:
            if not self._waiting or len(busy) >= self._executor.capacity - 1:
                return None
            if self._waiting[0].alone and self._waiting[0].series in busy:
                return None
            turn = self._waiting.popleft()
            late = any(other.series == turn.series and other.makes_late for other in self._waiting)
            self._changed.notify_all()
        return turn, turn.start(late)


class Lane:
    """One series through something that answers late: pairs its outcomes with their tickets, and delays the release."""

    def __init__(self, push: Callable[[Any], Job[Answers]], send: Callable[[Feedback], None]) -> None:
        self._push, self._send, self._waiting, self._tail = push, send, deque[Ticket](), deque[Ticket]()

    def push(self, ticket: Ticket, item: object) -> Job[Answers]:
        self._waiting.append(ticket)
        return self._push(item)

    def end(self) -> Job[Answers]:
        return self._push(None)

    def tickets(self, answers: Answers) -> Iterator[Ticket]:
        for outcome in answers:
            if isinstance(outcome, Feedback):
                self._send(outcome)
                continue
            if self._waiting:
                ticket = self._waiting.popleft()
            else:  # what a step yields after its last image
                ticket = replace(self._tail[-1], number=self._tail[-1].number + _AFTER_THE_LAST, frames=0, counters={})
            self._tail.append(ticket)
            old = self._tail.popleft() if len(self._tail) > RESUME_TAIL else replace(ticket, released=(), resent=False)
            yield replace(ticket.finished(outcome), released=old.released, resent=old.resent)

    def unanswered(self, name: str) -> Iterator[Notice]:
        if self._waiting:
            yield Notice(
                f"{name} yielded {len(self._waiting)} fewer Estimates than a series has frames; "
                "they were taken for those of its first frames"
            )


class StepInOrder:
    """Takes the place of a `StepQueue` for a step across time. It waits for each job, so it runs on the relay."""

    def __init__(
        self,
        configured: ConfiguredStep,
        executor: Executor,
        awaited: Callable[[Job[Any]], Any],
        post: Callable[[Feedback | Notice], None],
    ) -> None:
        self._configured, self._executor, self._awaited, self._post = configured, executor, awaited, post
        self._groups = StepQueue(configured.step, lambda *jobs: Finished(Outcome.joined([*map(awaited, jobs)])), post)
        self._lanes: dict[tuple[int, ...], Lane] = {}

    @property
    def nbytes(self) -> int:
        return self._groups.nbytes

    def add(self, tickets: Iterable[Ticket], final: bool = False) -> Iterator[Ticket]:
        for ticket in self._groups.add(tickets, final):
            key = tuple(value for name, value in ticket.counters.items() if name not in ("repetition", "phase"))
            if key not in self._lanes:
                self._lanes[key] = Lane(self._executor.resident(StepSeries, self._configured), self._post)
            lane = self._lanes[key]
            yield from lane.tickets(self._awaited(lane.push(ticket, ticket.job.result())))
        for lane in self._lanes.values() if final else ():
            yield from lane.tickets(self._awaited(lane.end()))
