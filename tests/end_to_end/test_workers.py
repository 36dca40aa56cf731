"""Users' code runs in a worker process: whatever it does there fails its own scan alone, and names the cause."""

import os
import pty
import select
import signal
import subprocess
import threading
import urllib.error
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import numpy as np
import psutil
import pytest

from protocol import limits
from recon_server import Estimate, reconstruct
from recon_server.plugins import registry
from recon_server.plugins.functions import as_plugin
from recon_server.plugins.isolation import UsersCode
from recon_server.scans.memory import Account, MemoryBudget
from scanner_sim import ScanError
from scanner_sim.links import zeromq_connection
from scanner_sim.run.runner import RunOptions, record_scan
from tests.cluster import dask_cluster
from tests.end_to_end.wire import When, raw_client
from tests.scans import header, lines, send, source
from tests.support import (
    PLUGINS,
    Server,
    coil_images,
    command,
    environment,
    fetch,
    rss,
    to_kspace,
    wait_until,
    workers_of,
)

COILS = coil_images((30, 36), coils=2)
SCAN = header((30, 36)), [lines(to_kspace(COILS))]
FAULTY = f"--plugin={PLUGINS / 'files/faulty.py'}"
LINE = r", at line \d+( of faulty\.py|, in <lambda>)$"  # a copy on a cluster has lost its file's name
CAUSES = {
    "segfault": r"was killed by SIGSEGV \(Segmentation fault\)" + LINE,
    "orphan": "was killed by SIGABRT",
    "exit": "failed with SystemExit: 3" + LINE,
    "hard-exit": "exited with status 4",
    "interrupt": "failed with KeyboardInterrupt" + LINE,
    "cancel": "failed with CancelledError" + LINE,
    "leak": r"took [\d,]+ MiB of memory, too much for the server's budget of 200 MiB",
}


@pytest.fixture(scope="module")
def server():
    module = f"--plugin={PLUGINS / 'files/faulty_module.py'}"
    with Server("--mrd", "127.0.0.1:0", "--http", "127.0.0.1:0", "--memory", "200M", FAULTY, module) as running:
        yield running


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plugin")
    (folder / "only_here.py").write_text("GAIN = 2")
    (folder / "needy.py").write_text("import only_here\ndef needy(frame):\n    return only_here.GAIN")
    with (
        dask_cluster(1, threads=2) as dask,
        Server("--cluster", dask.address, FAULTY, f"--plugin={folder / 'needy.py'}") as running,
    ):
        running.dask_worker = dask.workers[0]
        yield running


def serves(server, algorithm="faulty"):
    return np.allclose(send(server.address, *SCAN, algorithm).series.magnitudes(), rss(COILS), atol=1e-4)


def gone(process):
    try:
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def process_at(gate):
    wait_until(lambda: gate.exists() and gate.read_text())
    return psutil.Process(int(gate.read_text().split()[0]))


@contextmanager
def beside_another_scan(server, gate):
    """The other scan is inside the same plug-in throughout, and must then end well, with no resume."""
    with ThreadPoolExecutor(1) as pool:
        other = pool.submit(send, server.address, *SCAN, "faulty", gate=str(gate))
        try:
            process_at(gate)
            yield
        finally:
            gate.with_suffix(".open").touch()
        np.testing.assert_allclose(other.result().series.magnitudes()[0], rss(COILS), atol=1e-4)
    assert len(gate.read_text().split()) == 1


def open_gate(folder):
    (folder / "own.open").touch()
    return folder / "own"


@contextmanager
def hung_scan(server, gate, algorithm="faulty", fault="hang"):
    """Gives the client and its worker."""
    with raw_client(server.address) as client:
        client.open((30, 36), algorithm=algorithm, parameters={"fault": fault, "gate": str(gate)})
        client.expect("accept")
        client.send_readouts(SCAN[1][0], first=0)
        yield client, process_at(gate)


@pytest.mark.parametrize(
    ("endpoint", "algorithm", "fault"),
    [
        *(("address", "faulty", fault) for fault in CAUSES),
        *(("address", name, "segfault") for name in ("faulty-series", "faulty-step", "faulty-steps", "faulty-start")),
        ("address", "faulty-series", "interrupt"),
        ("address", "faulty_module", "exit"),
        ("mrd", "faulty_module", "segfault"),
        ("mrd", "faulty", "cancel"),
    ],
)
def test_a_fault_fails_its_scan_alone_with_its_cause_and_is_not_retried(server, tmp_path, endpoint, algorithm, fault):
    gate = open_gate(tmp_path)
    with (
        beside_another_scan(server, tmp_path / "other"),
        pytest.raises(ScanError, match=f"{algorithm} {CAUSES[fault]}"),
    ):
        send(getattr(server, endpoint), *SCAN, algorithm, fault=fault, gate=str(gate))
    assert len(gate.read_text().split()) == 1
    wait_until(lambda: "\nspinwire_scans_active 0.0" in fetch(f"{server.http}/metrics"))
    wait_until(lambda: len(workers_of(server.process.pid)) == 1)  # the spare


def test_a_function_may_hold_the_gil_for_longer_than_its_client_bears_silence(server, tmp_path):
    gate = open_gate(tmp_path)
    options = RunOptions(
        algorithm="faulty", parameters={"fault": "gil", "gate": str(gate)}, server=server.address, timeout_s=2
    )
    with ThreadPoolExecutor(1) as pool:
        slow = pool.submit(record_scan, source(*SCAN), options)
        process_at(gate)
        assert serves(server)
    np.testing.assert_allclose(slow.result().series.magnitudes()[0], rss(COILS), atol=1e-4)
    assert not slow.result().notes


def test_a_long_timeout_waits_for_a_frozen_server_and_does_not_start_again(server, monkeypatch):
    def freeze():
        server.process.send_signal(signal.SIGSTOP)
        threading.Timer(3, server.process.send_signal, [signal.SIGCONT]).start()

    monkeypatch.setattr(zeromq_connection, "_SILENCE_S", 1)
    recorder = record_scan(source(*SCAN), RunOptions(server=server.address, timeout_s=600), When(readouts={1: freeze}))
    assert (len(recorder.series), recorder.notes) == (1, {})


@pytest.mark.parametrize(
    ("algorithm", "fault"), [("faulty", "child"), ("faulty-steps", "hang"), ("faulty_module", "hang")]
)
def test_a_hung_worker_and_its_children_end_with_their_client(server, tmp_path, algorithm, fault):
    with hung_scan(server, open_gate(tmp_path), algorithm, fault) as (_, worker):
        wait_until(lambda: fault != "child" or worker.children())
        processes = [worker, *worker.children()]
        assert serves(server)
    wait_until(lambda: all(map(gone, processes)))


def test_a_hang_fails_its_scan_at_the_limit_and_says_where():
    with Server(FAULTY, "--plugin-timeout", "2") as own, ThreadPoolExecutor(1) as pool:
        wait_until(lambda: workers_of(own.process.pid))
        hung = pool.submit(send, own.address, *SCAN, "faulty", fault="hang")
        assert serves(own, "fft")
        with pytest.raises(ScanError, match=r"faulty did not return within 2 s \(.*--plugin-timeout\)" + LINE):
            hung.result()
        assert "in _hold_the_gil" in own.log


@pytest.mark.parametrize("ending", ["SIGTERM", "SIGKILL"])
def test_a_server_with_a_hung_plugin_stops_and_leaves_no_process(tmp_path, ending):
    with Server(FAULTY) as own, hung_scan(own, open_gate(tmp_path)) as (client, _):
        assert serves(own)
        assert ending == "SIGTERM" or "has not returned for 10 s" in client.expect("notice")["text"]
        processes = psutil.Process(own.process.pid).children(recursive=True)
        own.process.send_signal(getattr(signal, ending))
        if ending == "SIGTERM":
            assert client.expect("end")["status"] == "interrupted"
            assert own.process.wait(20) == 0
            assert "faulty was given up after" in own.log
        wait_until(lambda: all(map(gone, processes)))


def test_a_killed_spare_or_fork_server_is_replaced(server):
    wait_until(lambda: len(workers_of(server.process.pid)) == 1)
    (spare,) = workers_of(server.process.pid)
    spare.parent().kill()
    spare.kill()
    wait_until(lambda: gone(spare))
    assert serves(server)


def test_the_server_is_unhealthy_while_it_has_no_slot_for_a_scan(server):
    def healthy():
        try:
            return fetch(f"{server.http}/healthz") == "ok\n"
        except urllib.error.HTTPError as error:
            assert b"busy" in error.read()
            return False

    with ExitStack() as stack:
        for index in range(limits.CONCURRENT_SCANS):
            client = stack.enter_context(raw_client(server.address))
            client.open((24, 31), scan=f"scan-{index}")
            client.expect("accept")
        assert not healthy()
    wait_until(healthy)


def test_a_clients_text_in_a_traceback_forges_no_log_line(server):
    with pytest.raises(ScanError, match="failed with ValueError"):
        send(server.address, *SCAN, "faulty", fault="x\n2030-01-01 INFO forged\r2031 \x1b[2J\u20282032")
    assert "    | Traceback" in server.log
    assert "forged" in server.log
    assert not [line for line in server.log.splitlines() if line.startswith("203") or "\x1b" in line]


def test_print_shows_and_the_users_own_types_cross(server):
    recorder = send(server.address, *SCAN, "own-array+own-types")
    np.testing.assert_allclose(recorder.series.magnitudes()[0], rss(COILS), atol=1e-4)
    assert next(iter(recorder.series)).meta["Folder"] == ["a"]
    assert "the plug-in says hello" in server.log


def test_a_generator_that_never_stops_yielding_is_refused(server):
    with pytest.raises(ScanError, match="more Estimates than it has taken frames"):
        send(server.address, *SCAN, "endless")


def test_a_file_is_not_copied_so_it_may_hold_anything_and_its_functions_share_it(tmp_path):
    (path := tmp_path / "stateful.py").write_text(
        "import signal, threading\nfrom recon_server import Estimate, Frame, Image\n"
        "LOCK, SEEN = threading.Lock(), []\nsignal.signal(signal.SIGUSR1, print)\n"
        "def note(frame: Frame):\n    with LOCK:\n        SEEN.append(1)\n    return Estimate(kspace=frame.kspace)\n"
        "def scaled(image: Image):\n    return image.with_pixels(image.data * (1 + len(SEEN)))\n"
    )
    with Server(f"--plugin={path}") as own:
        path.write_text("half an edit (")
        for _ in range(2):  # each scan starts afresh
            images = send(own.address, *SCAN, "note+scaled").series.magnitudes()
            np.testing.assert_allclose(images[0], 2 * rss(COILS), atol=1e-4)


def test_a_breakpoint_takes_commands_from_the_servers_terminal(tmp_path):
    (path := tmp_path / "stops.py").write_text(
        "from recon_server import Estimate\n"
        "def stops(frame):\n    breakpoint()\n    return Estimate(kspace=frame.kspace)\n"
    )
    terminal, theirs = pty.openpty()
    shown = bytearray()

    def shows(text):
        if select.select([terminal], [], [], 0)[0]:
            shown.extend(os.read(terminal, 4096))
        return text in shown

    words = command("recon_server", "serve", "--bind", "tcp://127.0.0.1:0", "--plugin", path)
    with ExitStack() as stack:
        for descriptor in terminal, theirs:
            stack.callback(os.close, descriptor)
        pool = stack.enter_context(ThreadPoolExecutor(1))
        process = subprocess.Popen(words, env=environment(), preexec_fn=lambda: os.login_tty(theirs))
        stack.callback(stack.enter_context(process).kill)
        wait_until(lambda: shows(b"\n"))
        scan = pool.submit(send, shown.split()[2].decode(), *SCAN, "stops")
        wait_until(lambda: shows(b"(Pdb)"))
        os.write(terminal, b"p frame.kspace.shape\ncontinue\n")
        wait_until(lambda: shows(b"(2, 30, 36)"))
        assert len(scan.result().series) == 1


def test_what_a_caller_hands_over_in_its_own_process_stays_there(monkeypatch):
    seen = []

    def closure(frame):
        seen.append(os.getpid())
        return Estimate(kspace=frame.kspace)

    monkeypatch.setitem(registry.everything(), "closure", plugin := as_plugin(closure))
    for algorithm in closure, "closure":
        reconstruct(to_kspace(COILS), algorithm)
    assert seen == [os.getpid()] * 2
    assert UsersCode(pytest.fail, None, pytest.fail).stand_in(plugin, {}) is None


def test_a_workers_memory_holds_other_scans_back_and_only_the_largest_is_failed():
    budget = MemoryBudget(100)
    small, large, waiting = (Account(budget, lambda blocked_by_others: 1 / 0) for _ in range(3))
    assert not (small.count_worker(10) or large.count_worker(80))
    with pytest.raises(ZeroDivisionError):
        waiting.claim(20)
    assert large.count_worker(95)
    assert not small.count_worker(10)


@pytest.mark.parametrize(
    ("algorithm", "fault"), [("faulty", "exit"), ("faulty", "segfault"), ("faulty-series", "hard-exit")]
)
def test_on_a_cluster_a_fault_kills_no_dask_worker(cluster, tmp_path, algorithm, fault):
    gate = open_gate(tmp_path)
    with beside_another_scan(cluster, tmp_path / "other"), pytest.raises(ScanError, match=CAUSES[fault]):
        send(cluster.address, *SCAN, algorithm, fault=fault, gate=str(gate))
    assert len(gate.read_text().split()) == 1
    assert cluster.dask_worker.poll() is None


def test_on_a_cluster_a_missing_import_is_named(cluster, tmp_path):
    with (
        beside_another_scan(cluster, tmp_path / "other"),
        pytest.raises(ScanError, match="needy failed with ModuleNotFoundError: No module named 'only_here'"),
    ):
        send(cluster.address, *SCAN, "needy")


@pytest.mark.parametrize("algorithm", ["faulty", "faulty-series"])
def test_on_a_cluster_workers_end_with_their_scans_hung_or_not(cluster, tmp_path, algorithm):
    with hung_scan(cluster, open_gate(tmp_path), algorithm):
        assert serves(cluster)
    wait_until(lambda: not workers_of(cluster.dask_worker.pid))
