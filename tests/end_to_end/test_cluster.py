"""Frames on a real Dask scheduler with two worker processes."""

import urllib.error
from collections import Counter
from contextlib import ExitStack
from unittest.mock import Mock

import distributed
import numpy as np
import psutil
import pytest
from distributed.comm import CommClosedError

import scanner_sim
from protocol.errors import ScanInterruptedError
from recon_server.execution.cluster import ClusterJob
from scanner_sim.emulator.emulation import emulate_preset
from scanner_sim.run.recorder import Watcher
from scanner_sim.run.runner import RunOptions, run_scan
from tests.cluster import dask_cluster
from tests.end_to_end.wire import When
from tests.support import PLUGINS, Server, fetch, free_port, wait_until, workers_of


@pytest.fixture(scope="module")
def cluster():
    plugin = PLUGINS / "files/my_methods.py"  # which the workers cannot import
    with dask_cluster(2) as dask, Server("--cluster", dask.address, "--plugin", plugin, paths=[PLUGINS]) as running:
        running.workers = dask.workers
        yield running


@pytest.mark.parametrize(
    ("preset", "settings"),
    [("gre", {"acceleration": 2, "partial_fourier": 0.75}), ("radial", {})],
)
def test_a_cluster_gives_the_images_that_threads_give(cluster, server, preset, settings):
    there, here = (
        scanner_sim.scan(preset, matrix=64, coils=4, repetitions=3, **settings, server=each.address)
        for each in (cluster, server)
    )
    np.testing.assert_allclose(there.images, here.images, atol=1e-4 * here.images.max())


def test_a_plugin_file_and_image_steps_run_on_the_workers(cluster, plugin_server):
    settings = {"matrix": 32, "coils": 2, "echoes": 2, "slices": 3, "algorithm": "brighter+field-map+projection"}
    there, here = (
        scanner_sim.scan(**settings, parameters={"gain": 3}, server=each.address) for each in (cluster, plugin_server)
    )
    assert len(there.images) == 2
    np.testing.assert_allclose(there.images, here.images, atol=1e-4 * here.images.max())


def test_the_server_keeps_no_frame_that_it_has_sent_to_the_cluster(cluster):
    raw = scanner_sim.acquire(matrix=96, coils=4, repetitions=50)  # frames small enough for Dask's message log
    sizes = []
    for _ in range(5):
        scanner_sim.replay(raw, algorithm="fft", server=cluster.address)
        sizes.append(psutil.Process(cluster.process.pid).memory_info().rss)
    assert sizes[-1] - sizes[0] < 2 * raw.kspace.nbytes


def test_a_refusal_on_a_worker_reaches_the_client(cluster):
    with pytest.raises(scanner_sim.InputError, match="no calibration data"):
        scanner_sim.scan(matrix=32, acceleration=2, calibration_lines=0, server=cluster.address)


def test_a_timeout_inside_an_algorithm_ends_the_scan(cluster):
    with pytest.raises(scanner_sim.ScanError, match="TimeoutError: the model did not answer"):
        scanner_sim.scan(matrix=32, algorithm="slow", parameters={"times_out": True}, server=cluster.address)


def test_calibration_travels_once_and_a_killed_worker_loses_nothing(cluster, server, tmp_path):
    journal, order = tmp_path / "journal", []

    def events():
        return [tuple(line.split()) for line in journal.read_text().splitlines()]

    class KillTheCalibratingWorker(Watcher):
        def image_received(self, image, latency_s):
            order.append(int(image.header["repetition"]))
            if len(order) == 12:
                (holder,) = [int(pid) for event, pid in events() if event == "calibrate"]
                next(each for each in cluster.workers if psutil.Process(holder) in workers_of(each.pid)).kill()

    source = emulate_preset("gre", {"matrix": 32, "coils": 2, "repetitions": 24}).source
    options = RunOptions(
        algorithm="slow", parameters={"seconds": 0.15, "journal": str(journal)}, server=cluster.address
    )
    result = run_scan(source, options, KillTheCalibratingWorker())
    assert order == list(range(24))
    np.testing.assert_array_equal(result.images, run_scan(source, RunOptions(server=server.address)).images)
    counts = Counter(events())
    assert len({pid for event, pid in counts if event == "apply"}) == 2
    assert all(count == 1 for (event, _), count in counts.items() if event != "apply")


@pytest.mark.parametrize(("status", "expected"), [("finished", ScanInterruptedError), ("error", CommClosedError)])
def test_a_result_that_cannot_be_fetched_interrupts_the_scan_but_a_jobs_own_error_does_not(status, expected):
    future = Mock(status=status, **{"result.side_effect": CommClosedError})
    with pytest.raises(expected):
        ClusterJob(future, Mock(), Mock(distributed=distributed)).result()


def test_a_lost_scheduler_shows_in_the_health_and_a_scan_resumes_when_it_is_back(server):
    port, source = free_port(), emulate_preset("gre", {"matrix": 32, "coils": 2, "repetitions": 12}).source

    def health():
        try:
            fetch(f"{own.http}/healthz")
        except urllib.error.HTTPError as error:
            return error.code
        return 200

    def lose_the_scheduler():
        dask.close()
        wait_until(lambda: health() == 503)
        with pytest.raises(scanner_sim.ScanError, match="lost its Dask scheduler"):
            scanner_sim.scan(matrix=32, server=own.address)
        dask.enter_context(dask_cluster(1, port))
        wait_until(lambda: health() == 200)

    with ExitStack() as dask:
        address = dask.enter_context(dask_cluster(1, port)).address
        with Server("--cluster", address, "--http", "127.0.0.1:0", paths=[PLUGINS]) as own:
            options = RunOptions(algorithm="slow", parameters={"seconds": 0.1}, server=own.address, timeout_s=120)
            result = run_scan(source, options, When(images={2: lose_the_scheduler}))
    np.testing.assert_array_equal(result.images, run_scan(source, RunOptions(server=server.address)).images)
