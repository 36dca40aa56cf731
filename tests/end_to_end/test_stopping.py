"""Ctrl-C and Stop act anywhere. How soon is measured in benchmarks/bench_stopping.py."""

import os
import pty
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from protocol.records import IMAGE_HEADER
from scanner_sim.emulator.emulation import emulate_preset
from scanner_sim.progress import Activity, ScanCancelledError, stoppable
from scanner_sim.requests import scan_request
from scanner_sim.run.pacing import prefetched
from tests.end_to_end.console import Console
from tests.pulseq_files import gradient_echo, repeated
from tests.support import command, environment, wait_until

DURING_AN_IMPORT = """
import runpy, signal, sys

class Finder:
    def find_spec(self, name, *_):
        if name == {module!r}:
            try:
                signal.raise_signal(signal.SIGINT)
            except KeyboardInterrupt:
                {handling}

signal.signal(signal.SIGINT, signal.default_int_handler)
sys.meta_path.insert(0, Finder())
sys.argv[1:] = ["scan", "gre", "-s", "matrix=16"]
runpy.run_module("scanner_sim", run_name="__main__")
"""


@pytest.mark.parametrize(
    ("module", "handling"),
    [("typer", "raise"), ("numpy", "raise ImportError('as a C extension reports it')"), ("zmq", "pass")],
)
def test_ctrl_c_while_the_libraries_load(module, handling):
    script = DURING_AN_IMPORT.format(module=module, handling=handling)
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, env=environment(), timeout=60)
    assert (done.returncode, done.stdout, done.stderr) == (130, "", "interrupted\n")


def test_a_terminal_shows_what_is_prepared_and_ctrl_c_ends_it(server):
    terminal, screen = pty.openpty()
    arguments = "scan", "mprage", "-s", "matrix=192", "-s", "partitions=128", "--server", server.address
    with subprocess.Popen(
        command("scanner_sim", *arguments), stderr=screen, env=environment() | {"TERM": "xterm", "COLUMNS": "200"}
    ) as scanner:
        os.close(screen)
        shown = b""
        try:
            while b"following the magnetisation, " not in shown:
                shown += os.read(terminal, 65536)
        finally:
            scanner.send_signal(signal.SIGTERM)
        try:
            while chunk := os.read(terminal, 65536):
                shown += chunk
        except OSError:
            os.close(terminal)
    assert scanner.returncode == 130
    assert b"Traceback" not in shown


def test_the_console_shows_and_stops_a_preparation_and_a_simulation(server, tmp_path):
    long = repeated(gradient_echo(range(-4, 4)).write(tmp_path), 10_000)
    with Console("--server", server.address) as console, ThreadPoolExecutor(1) as pool:
        console.upload("long.seq", long.read_bytes())
        order = {"file": "long.seq", "settings": {"soft_delays_s": "none"}}
        answer = pool.submit(console.ask, "/api/runs", order, **console.token)
        wait_until(lambda: "%" in console.ask("/api/preparation")[1]["activity"], 60)
        console.request("POST", "/api/preparation/stop")
        assert answer.result()[1]["message"] == "the scan was stopped"

        _, run = console.ask("/api/runs", {"preset": "mprage", "settings": {"matrix": "192", "partitions": "128"}})
        path = f"/api/runs/{run['number']}"
        wait_until(lambda: "%" in console.ask(path)[1]["activity"], 60)
        console.request("POST", f"{path}/stop")
        wait_until(lambda: console.ask(path)[1]["status"] == "stopped", 60)
        assert console.ask(path)[1]["images"] == 0


def stop_at(what, work):
    """Presses Stop as soon as that activity begins, and returns how far it came."""
    fractions, activity = [], Activity()
    activity.report = lambda own, fraction: fractions.extend([fraction] * (own == what))
    with pytest.raises(ScanCancelledError), stoppable(lambda: bool(fractions), activity):
        work()
    return max(fractions)


@pytest.mark.parametrize(
    ("preset", "what"),
    [
        ("mprage", "following the magnetisation"),
        ("mprage", "sorting the echoes"),
        ("mprage", "simulating the volume"),
        ("radial-3d", "simulating the volume"),
    ],
)
def test_a_volume_is_stopped_within_each_stage(preset, what):
    source = emulate_preset(preset, {"matrix": 16, "partitions": 16, "coils": 2}).source
    assert stop_at(what, lambda: list(source.blocks())) < 0.2


@pytest.mark.parametrize(
    "what", ["reading the sequence", "timing the blocks", "finding the echoes", "measuring the trajectory"]
)
def test_a_pulseq_file_is_stopped_within_each_stage(tmp_path, what):
    path = gradient_echo(range(-4, 4)).write(tmp_path)
    assert stop_at(what, lambda: scan_request(path, {}, {})) < 0.2


def test_a_truth_that_was_stopped_can_be_asked_for_again():
    stopped, fresh = (emulate_preset("tse", {"matrix": 16, "coils": 1}).source.truth for _ in range(2))
    header = np.zeros((), IMAGE_HEADER)
    stop_at("following the magnetisation", lambda: stopped(header))
    np.testing.assert_array_equal(stopped(header), fresh(header))


def test_a_source_that_is_deep_in_a_library_is_not_waited_for():
    release, ended = threading.Event(), threading.Event()

    def source():
        yield 1
        release.wait(60)
        ended.set()

    items = prefetched(source(), lambda seconds: None, lambda item: 0)
    assert next(items) == 1
    items.close()
    assert not ended.is_set()
    release.set()
