"""What the page can ask for: its form, and scans to run."""

import itertools
import shlex
import threading
from dataclasses import replace
from typing import Any, Literal

from pydantic import BaseModel

from protocol.errors import InputError
from scanner_sim.console.run import Run
from scanner_sim.emulator.emulation import emulate_preset
from scanner_sim.links.zeromq_connection import list_algorithms
from scanner_sim.run.runner import RunOptions
from scanner_sim.sequences.presets import PRESETS, find_preset

DOWNLOADS = ("png", "gif", "npy", "nii.gz", "h5")

_RUNS_KEPT = 6


class Order(BaseModel):
    """Values are text, as after `-s` and `-p`."""

    preset: str = "gre"
    settings: dict[str, str] = {}
    algorithm: str = "auto"
    parameters: dict[str, str] = {}
    pace: Literal["max", "real"] = "max"
    again: int | None = None  # the run whose raw data is sent once more, in place of `preset` and `settings`


class Desk:
    def __init__(self, connection: RunOptions, address: str) -> None:
        """`connection` is what the user gave, and `address` the server that is really used."""
        self._connection, self._address = connection, address
        self._runs: dict[int, tuple[Order, Run]] = {}
        self._numbers = itertools.count(1)
        self._lock = threading.Lock()

    def form(self) -> dict[str, Any]:
        """An MRD server cannot list its algorithms, so there are none, and the page asks for a config name."""
        listed = self._address.lower().startswith("tcp://")
        return {
            "server": self._connection.server or "built-in server",
            "presets": {name: find_preset(name).settings.describe() for name in PRESETS},
            "algorithms": list_algorithms(self._address, self._connection.for_link()) if listed else None,
            "downloads": DOWNLOADS,
        }

    def start(self, order: Order) -> Run:
        """One scanner plays one scan: whatever still runs, perhaps for a page that was closed, is stopped."""
        if order.again is None:
            emulation = emulate_preset(order.preset, order.settings)
        else:
            earlier, run = self._entry(order.again)
            emulation = run.emulation
            order = order.model_copy(update={"preset": earlier.preset, "settings": earlier.settings})
        options = replace(
            self._connection,
            server=self._address,
            algorithm=order.algorithm,
            parameters=order.parameters,
            pace=order.pace,
        )
        with self._lock:
            self.close()
            run = Run(next(self._numbers), emulation, options, self._command_line(order))
            self._runs[run.number] = order, run
            for number in [number for number in self._runs if number != order.again][:-_RUNS_KEPT]:
                del self._runs[number]
        return run

    def run(self, number: int) -> Run:
        return self._entry(number)[1]

    def close(self) -> None:
        for _, run in list(self._runs.values()):
            run.stop()
            run.join()

    def _entry(self, number: int) -> tuple[Order, Run]:
        if (entry := self._runs.get(number)) is None:
            raise InputError(f"scan {number} is no longer kept; start a new one")
        return entry

    def _command_line(self, order: Order) -> str:
        words = ["scanner-sim", "scan", order.preset]
        words += [word for pair in order.settings.items() for word in ("-s", "=".join(pair))]
        words += ["-a", order.algorithm]
        words += [word for pair in order.parameters.items() for word in ("-p", "=".join(pair))]
        given = self._connection
        flags = {"--server": given.server, "--key": given.key, "--server-key": given.server_key}
        words += [word for flag, value in flags.items() if value for word in (flag, str(value))]
        return shlex.join(words + ["--pace", "real"] * (order.pace == "real"))
