"""The two commands, as a user runs them."""

import json
import os
import pty
import signal
import subprocess
import sys

import numpy as np
import psutil
import pytest
from PIL import Image

from recon_server.plugins.registry import algorithms
from tests.support import command, environment, free_port, run, wait_until

SMALL = ("-s", "matrix=32", "-s", "coils=2")
ENDLESS = ("scan", *SMALL, "-s", "repetitions=9999", "--pace", "real")


def test_a_scan_with_a_server_of_its_own(tmp_path):
    (tmp_path / "protocol.py").write_text("raise SystemExit('a file of the user must not shadow ours')")
    arguments = ["scan", "gre", "-s", "matrix=48x40", "-s", "slices=2", "--json", "--out", "a.npy", "--out", "a.png"]
    done = subprocess.run(
        [sys.executable, "-P", *command("scanner_sim", *arguments)[1:]],
        capture_output=True,
        cwd=tmp_path,
        env=environment(),
    )
    summary, images = json.loads(done.stdout), np.load(tmp_path / "a.npy")
    assert (summary["algorithm"], summary["images"], summary["shape"], summary["warnings"]) == ("fft", 2, [40, 48], [])
    assert summary["readouts"] == 16 + 80
    assert summary["nrmse"] < 0.02
    assert 0 < summary["latency_ms"]["p50"] <= summary["latency_ms"]["p99"] <= summary["seconds"] * 1e3
    assert (images.shape, images.dtype) == ((2, 40, 48), np.float32)
    assert np.ptp(np.asarray(Image.open(tmp_path / "a.png"))) > 0


@pytest.mark.parametrize(
    ("arguments", "status", "cause"),
    [
        (["scan", "gree"], 2, "did you mean 'gre'"),
        (["scan", "-s", "acceleraton=2"], 2, "did you mean 'acceleration'"),
        (["scan", "-s", "matrix"], 2, "NAME=VALUE"),
        (["scan", *SMALL, "-a", "nothing"], 2, "valid: auto"),
        (["scan", *SMALL, "-s", "acceleration=2", "-s", "calibration_lines=0"], 2, "no calibration data"),
        (["scan", *SMALL, "--fault", "dorp=0.1"], 2, "did you mean 'drop'"),
        (["replay", "absent.h5"], 2, "absent.h5"),
        (["scan", *SMALL, "--server", "localhost:5555"], 2, "tcp://HOST:PORT"),
        (["scan", *SMALL, "--server", "tcp://127.0.0.1:{closed}"], 1, "cannot reach"),
        (["scan", *SMALL, "--server", "mrd://127.0.0.1:{closed}"], 1, "no reconstruction server"),
    ],
)
def test_bad_input_gets_one_message_and_writes_nothing(server, tmp_path, arguments, status, cause):
    arguments = [argument.format(closed=free_port()) for argument in arguments]
    own = [] if "--server" in arguments else ["--server", server.address]
    done = run("scanner_sim", *arguments, *own, "--out", "a.npy", cwd=tmp_path)
    assert (done.returncode, done.stdout, len(done.stderr.splitlines())) == (status, "", 1)
    assert cause in done.stderr
    assert not list(tmp_path.iterdir())


def test_a_port_in_use_is_named(server):
    done = run("recon_server", "serve", "--bind", server.address)
    assert done.returncode == 1
    assert f"cannot listen on {server.address}" in done.stderr


def test_the_listings_show_names_and_defaults():
    listing = run("recon_server", "algorithms").stdout
    assert all(f"{name}:" in listing for name in algorithms())
    assert "kernel_width=5" in listing
    assert "matrix=256,256" in run("scanner_sim", "settings", "gre").stdout


@pytest.mark.parametrize("package", ["scanner_sim", "recon_server"])
def test_help_loads_no_numerical_library(package):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", package, "--help"], capture_output=True, text=True, env=environment()
    )
    imported = {line.split("|")[-1].strip().partition(".")[0] for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"numpy", "scipy", "matplotlib", "h5py", "numba", "finufft", "zmq"}


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_terminal_shows_progress_and_no_child_outlives_the_scanner(tmp_path, number):
    terminal, screen = pty.openpty()
    arguments = command("scanner_sim", *ENDLESS, "--out", tmp_path / "a.npy")
    with subprocess.Popen(arguments, stderr=screen, env=environment() | {"TERM": "xterm", "COLUMNS": "200"}) as scanner:
        os.close(screen)
        shown = b""
        try:
            while b"images" not in shown[-300:] or b" 0 images" in shown[-300:]:
                shown += os.read(terminal, 65536)
            (child,) = psutil.Process(scanner.pid).children()
        finally:
            scanner.send_signal(number)
        try:
            while chunk := os.read(terminal, 65536):
                shown += chunk
        except OSError:
            os.close(terminal)
    wait_until(lambda: not child.is_running() or child.status() == psutil.STATUS_ZOMBIE)
    assert b"Traceback" not in shown
    if number != signal.SIGKILL:
        assert scanner.returncode == 130
        assert len(np.load(tmp_path / "a.npy")) >= 1


@pytest.mark.parametrize("out", [[], ["-o", "a.png"]])
def test_on_a_terminal_a_scan_without_an_output_says_how_to_get_one(server, tmp_path, out):
    terminal, screen = pty.openpty()
    scan = command("scanner_sim", "scan", "-s", "matrix=16", "--server", server.address, *out)
    with open(terminal), open(screen) as stdout:  # noqa: PTH123
        done = subprocess.run(scan, stdout=stdout, stderr=subprocess.PIPE, text=True, cwd=tmp_path, env=environment())
    assert (done.returncode, "add -o" in done.stderr) == (0, not out)
