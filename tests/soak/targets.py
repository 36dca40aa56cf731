"""The servers under test: each a real process on loopback, with the faults that can be done to it."""

import re
import subprocess
import threading
import time
from typing import NamedTuple

import distributed
import psutil

from tests.cluster import dask_cluster
from tests.support import PLUGINS, Server, environment, fetch, free_port, wait_until, workers_of

_WORKERS = 2
_PATIENCE_S = 90
_HUNG_S = 10


class Usage(NamedTuple):
    megabytes: float
    threads: int
    descriptors: int
    processes: int


class Target:
    def __init__(self, name, stack, *arguments):
        self.name, self.address = name, f"tcp://127.0.0.1:{free_port()}"
        self.turn = threading.Lock()  # a client cannot resume a scan that was never accepted, so no kill comes then
        plugins = [f"--plugin={PLUGINS}/files/{name}.py" for name in ("across_time", "faulty", "faulty_module")]
        self._arguments = ("--http", "127.0.0.1:0", "--plugin-timeout", _HUNG_S, *plugins, *arguments)
        self._logs = []
        self._server = Server(*self._arguments, bind=self.address)
        stack.callback(lambda: self._server.__exit__())

    def restart(self, killed):
        """`killed` is called while no server is there."""
        with self.turn:
            with self._server:
                self._logs.append(self._server.log)
            killed()
            self._server = Server(*self._arguments, bind=self.address)

    @property
    def tracebacks(self):
        """But those of plug-ins."""
        entry = r"(?:^Traceback|unexpected error).*\n(?: .*\n)*.*"
        return re.findall(entry, "\n".join([*self._logs, self._server.log]), re.MULTILINE)

    def usage_at_rest(self):
        """Once it has noticed that all clients are gone, and their threads have had a moment to end."""
        wait_until(self._idle, _PATIENCE_S)
        wait_until(lambda: workers_of(self._server.process.pid), _PATIENCE_S)  # the spare
        process, samples = psutil.Process(self._server.process.pid), []
        for _ in range(20):
            time.sleep(0.05)
            own = process.memory_info().rss / 1e6, process.num_threads(), process.num_fds()
            samples.append(Usage(*own, len(process.children(recursive=True))))
        return Usage(*map(min, zip(*samples, strict=True)))

    def _idle(self):
        return "\nspinwire_scans_active 0.0" in fetch(f"{self._server.http}/metrics")


class ClusterTarget(Target):
    def __init__(self, name, stack):
        dask = stack.enter_context(dask_cluster(_WORKERS))
        self._workers = list(dask.workers)
        self._scheduler = stack.enter_context(distributed.Client(dask.address, timeout=_PATIENCE_S))
        stack.callback(lambda: [(worker.kill(), worker.wait()) for worker in self._workers])
        super().__init__(name, stack, "--cluster", dask.address)

    def await_workers(self):
        self._scheduler.wait_for_workers(_WORKERS, _PATIENCE_S)

    def replace_a_worker(self):
        """The one that has lived longest, and so holds the most."""
        oldest = self._workers.pop(0)
        oldest.kill()
        oldest.wait()
        self._workers.append(subprocess.Popen(oldest.args, env=environment(PLUGINS), stderr=subprocess.DEVNULL))
