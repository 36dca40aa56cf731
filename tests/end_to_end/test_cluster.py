"""Frames on a real Dask scheduler with two worker processes."""

from collections import Counter

import numpy as np
import pytest

import scanner_sim
from scanner_sim.emulator.emulation import emulate_preset
from scanner_sim.run.recorder import Watcher
from scanner_sim.run.runner import RunOptions, run_scan
from tests.cluster import dask_cluster
from tests.support import PLUGINS, Server


@pytest.fixture(scope="module")
def cluster():
    with dask_cluster(workers=2) as dask, Server("--cluster", dask.address, paths=[PLUGINS]) as running:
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


def test_a_refusal_on_a_worker_reaches_the_client(cluster):
    with pytest.raises(scanner_sim.InputError, match="no calibration data"):
        scanner_sim.scan(matrix=32, acceleration=2, calibration_lines=0, server=cluster.address)


def test_calibration_travels_once_and_a_killed_worker_loses_nothing(cluster, server, tmp_path):
    journal, order = tmp_path / "journal", []

    def events():
        return [tuple(line.split()) for line in journal.read_text().splitlines()]

    class KillTheCalibratingWorker(Watcher):
        def image_received(self, image, latency_s):
            order.append(int(image.header["repetition"]))
            if len(order) == 12:
                (holder,) = [int(pid) for event, pid in events() if event == "calibrate"]
                next(worker for worker in cluster.workers if worker.pid == holder).kill()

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
