"""A real Dask scheduler and its workers, as processes on loopback."""

import subprocess
import tempfile
from contextlib import ExitStack, contextmanager
from types import SimpleNamespace

import distributed

from tests.support import PLUGINS, command, environment, free_port

_LOOPBACK = ("--no-dashboard", "--dashboard-address", "127.0.0.1:0", "--host", "127.0.0.1")


@contextmanager
def dask_cluster(workers, port=None, threads=1):
    address = f"tcp://127.0.0.1:{(port := port or free_port())}"
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:

        def start(*arguments):
            words = command("dask", *arguments, *_LOOPBACK)
            process = subprocess.Popen(words, env=environment(PLUGINS), stderr=subprocess.DEVNULL, cwd=folder)
            stack.enter_context(process)
            stack.callback(process.kill)
            return process

        scheduler = start("scheduler", "--port", port)
        started = [start("worker", address, "--no-nanny", "--nthreads", threads) for _ in range(workers)]
        with distributed.Client(address, timeout=90) as client:
            client.wait_for_workers(workers, timeout=90)
        yield SimpleNamespace(address=address, scheduler=scheduler, workers=started)
