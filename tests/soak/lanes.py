"""A lane runs one client after the other against one server, until it has dealt out its faults."""

import multiprocessing
import random
import time
from collections import Counter
from contextlib import ExitStack, contextmanager
from dataclasses import replace

from tests.soak import client
from tests.soak.client import CLIENT, CRASH, HANG, LINK, SERVER, WORKER, Fault

_MOST_PER_SCAN = 4
_REAL_PACE = 0.25  # of the scans
_SILENCE_S = 150
_FAULTY = ("faulty", "faulty-series", "faulty-step", "faulty-steps", "faulty_module")
_CAUSES = {
    CRASH: {"segfault": "SIGSEGV", "orphan": "SIGABRT", "hard-exit": "status 4", "interrupt": "KeyboardInterrupt"},
    HANG: {"hang": "did not return", "child": "did not return"},
}
_LEAVES_S = 1.5  # after which most clients of a hung plug-in are killed; the others wait for the server's limit

_processes = multiprocessing.get_context("forkserver")
_processes.set_forkserver_preload([client.__name__, "scanner_sim.links.zeromq"])


class ViolationError(Exception):
    pass


class Lane:
    def __init__(self, target, scans, seed):
        self.target, self.counts = target, Counter()
        self._scans, self._random = scans, random.Random(seed)

    def undisturbed(self, scan):
        return self._run(scan, "max", [])

    def deal(self, kinds, expected, deadline):
        """A fault that did not come about, such as one after its client's death, goes to the next scan."""
        left = Counter(kinds)
        while left and time.monotonic() < deadline:
            if (kind := self._random.choice(sorted(left.elements()))) in _CAUSES:
                self._run_faulty_plugin(kind)
                left -= Counter([kind])
                continue
            scan, before = self._random.choice(self._scans), self.counts.copy()
            pace = "real" if self._random.random() < _REAL_PACE else "max"
            faults = self._draw(left, scan, len(expected[scan.name]))
            try:
                self._compare(self._run(scan, pace, faults), expected[scan.name])
            except ViolationError as error:
                raise ViolationError(f"{scan.name} at {pace} pace on {self.target.name}, {faults}: {error}") from None
            left -= self.counts - before

    def _draw(self, left, scan, images):
        kinds = sorted(kind for kind in left.elements() if kind not in _CAUSES)
        kinds = self._random.sample(kinds, min(len(kinds), self._random.randint(1, _MOST_PER_SCAN)))
        # Dask gives up on a task that has seen several workers die.
        kinds = [kind for place, kind in enumerate(kinds) if kind in (LINK, SERVER) or kind not in kinds[:place]]
        points = [self._random.choice([("readouts", scan.readouts), ("images", images)]) for _ in kinds]
        return [
            Fault(kind, after, self._random.randint(1, most)) for kind, (after, most) in zip(kinds, points, strict=True)
        ]

    def _compare(self, images, expected):
        if images is None:
            return
        if images != expected:
            extra, lacking = Counter(images) - Counter(expected), Counter(expected) - Counter(images)
            raise ViolationError(f"of {len(expected)} images, {lacking.total()} lack; {extra.total()} others came")
        self.counts.update({"scans": 1, "images": len(images)})

    def _run_faulty_plugin(self, kind):
        """Its scan must fail with the cause. Meanwhile other lanes use the same server."""
        name, (fault, cause) = self._random.choice(_FAULTY), self._random.choice(list(_CAUSES[kind].items()))
        leaves = kind == HANG and self._random.random() < 0.75
        self.counts[kind] += 1
        with self._client(replace(self._scans[0], algorithm=name, parameters={"fault": fault}), "max", []) as pipe:
            if leaves and not pipe.poll(_LEAVES_S):
                return
            try:
                _hear(pipe)
                ending = "it ended well"
            except ViolationError as error:
                ending = str(error)
        if cause not in ending:
            raise ViolationError(f"{name} with the fault {fault} on {self.target.name}: {ending}")

    @contextmanager
    def _client(self, scan, pace, faults):
        """The pipe to a client whose scan has been accepted. It is killed at the end."""
        here, there = _processes.Pipe()
        process = _processes.Process(target=client.run, args=(scan, self.target.address, pace, faults, there))
        with ExitStack() as stack, here:
            with self.target.turn:
                with there:
                    process.start()
                stack.callback(process.join)
                stack.callback(process.kill)
                _hear(here)
            yield here

    def _run(self, scan, pace, faults):
        """The digests of the images; None if the client was killed."""
        if any(fault.kind == WORKER for fault in faults):
            self.target.await_workers()
        with self._client(scan, pace, faults) as here:
            while (message := _hear(here))[0] == "fault":
                self.counts[kind := message[1]] += 1
                if kind == CLIENT:
                    return None
                if kind == WORKER:
                    self.target.replace_a_worker()
                if kind == SERVER:
                    self.target.restart(killed=lambda: here.send(None))
                else:
                    here.send(None)
            return message[1]


def _hear(pipe):
    if not pipe.poll(_SILENCE_S):
        raise ViolationError(f"the client hung for {_SILENCE_S} s")
    try:
        what, content = pipe.recv()
    except EOFError:
        raise ViolationError("the client crashed") from None
    if what == "failed":
        raise ViolationError(f"the client gave up: {content}")
    return what, content
