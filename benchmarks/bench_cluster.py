"""What a frame costs the two processes that every frame of a cluster passes through: 256 x 256, 8 coils."""

from collections.abc import Iterator

import psutil

from benchmarks.harness import Row, costs
from benchmarks.sources import from_memory
from scanner_sim.run.runner import RunOptions, record_scan
from tests.cluster import dask_cluster
from tests.support import Server

_FRAMES = 200


def rows() -> Iterator[Row]:
    source = from_memory(_FRAMES)
    with dask_cluster(workers=1) as cluster, Server("--cluster", cluster.address) as server:
        options = RunOptions(algorithm="fft", server=server.address)
        record_scan(from_memory(2), options)  # the worker imports Spinwire
        processes = [psutil.Process(each.pid) for each in (server.process, cluster.scheduler, *cluster.workers)]
        before = [sum(process.cpu_times()[:2]) for process in processes]
        record_scan(source, options)
        server_s, scheduler_s, worker_s = (
            (sum(process.cpu_times()[:2]) - start) / _FRAMES for process, start in zip(processes, before, strict=True)
        )
    for name, seconds in (("server", server_s), ("Dask scheduler", scheduler_s)):
        yield costs(f"CPU time of the {name} for a cluster's `fft` frame", seconds, "its worker", worker_s)
