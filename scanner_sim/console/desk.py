"""The console's state: its form, uploads and recent scans. `trusted` says that the request came with the token."""

import itertools
import secrets
import threading
from concurrent.futures import Future
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from typing import Any

from protocol.errors import InputError
from scanner_sim.console.guard import TokenError
from scanner_sim.console.offers import file_offer, preset_offers
from scanner_sim.console.orders import Order, prepare
from scanner_sim.console.run import Run
from scanner_sim.console.uploads import MOST_BYTES, Uploads
from scanner_sim.links.zeromq_connection import list_algorithms
from scanner_sim.progress import Activity, awaited, stoppable
from scanner_sim.run.runner import RunOptions

_RUNS_KEPT = 6


class Desk:
    def __init__(self, connection: RunOptions, address: str) -> None:
        """`connection` is what the user gave, and `address` the server that is really used."""
        self.uploads = Uploads()
        self._connection, self._address = connection, address
        self._runs: dict[int, Run] = {}
        self._numbers = itertools.count(1)
        self._instance = secrets.token_hex(8)  # a page remembers runs by their numbers, which a restart uses anew
        self._lock = threading.Lock()
        self.activity, self._stops = Activity(), 0
        self._latest_order: tuple[str | None, Future[int]] = None, Future()  # its ticket, and its run's number

    def form(self, trusted: bool) -> dict[str, Any]:
        """An MRD server cannot list its algorithms, so there are none, and the page asks for a config name."""
        listed = self._address.lower().startswith("tcp://")
        return preset_offers() | {
            "instance": self._instance,
            "server": self._connection.server or "built-in server",
            "algorithms": list_algorithms(self._address, self._connection.for_link()) if listed else None,
            "files": self.uploads.names if trusted else None,
            "most_bytes": MOST_BYTES,
        }

    def offer(self, order: Order) -> dict[str, Any]:
        with self._preparation():
            return file_offer(order, self.uploads)

    def start(self, order: Order, trusted: bool) -> Run:
        """Start a scan. Only one runs at a time, so any that is still running is stopped."""
        with self._lock:
            ticket, started = self._latest_order
            if is_new := not order.ticket or order.ticket != ticket:
                _, started = self._latest_order = order.ticket, Future()
        if is_new:
            try:
                started.set_result(self._start(order, trusted).number)
            except Exception as error:
                started.set_exception(error)
        return self.run(started.result(), trusted)

    def _start(self, order: Order, trusted: bool) -> Run:
        if order.again is not None:
            earlier = self.run(order.again, trusted)
            prepared = earlier.prepared
            order = order.model_copy(update=earlier.order.model_dump(include={"preset", "file", "settings"}))
        elif order.file is not None and not trusted:
            raise TokenError
        else:
            with self._preparation():
                prepared = awaited(partial(prepare, order, self.uploads.snapshot() if trusted else None))
        options = replace(
            self._connection,
            server=self._address,
            plugins=(),  # that server has loaded them
            algorithm=order.algorithm,
            parameters=order.parameters,
            pace=order.pace,
        )
        with self._lock:
            self._stop(list(self._runs.values()))
            run = Run(next(self._numbers), order, prepared, options, self.uploads.without_folder)
            self._runs[run.number] = run
            for number in [number for number in self._runs if number != order.again][:-_RUNS_KEPT]:
                del self._runs[number]
        return run

    def _preparation(self) -> AbstractContextManager[None]:
        stops = self._stops
        self.activity.clear()
        return stoppable(lambda: self._stops > stops, self.activity)

    def stop_preparing(self) -> None:
        self._stops += 1

    def run(self, number: int, trusted: bool) -> Run:
        if (run := self._runs.get(number)) is None:
            raise InputError(f"scan {number} is no longer kept; start a new one")
        if run.prepared.uploads and not trusted:
            raise TokenError
        return run

    def describe(self, run: Run) -> dict[str, Any]:
        return run.description() | {"command": run.order.command_line(self._connection)}

    def close(self) -> None:
        try:
            self._stop(list(self._runs.values()))
        finally:
            for uploads in filter(None, [self.uploads, *(run.prepared.uploads for run in self._runs.values())]):
                uploads.close()

    @staticmethod
    def _stop(runs: list[Run]) -> None:
        for run in runs:
            run.stop()
            run.join()
