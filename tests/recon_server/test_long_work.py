"""Long work can be stopped, and never keeps the GIL from the endpoints. No test here measures time."""

import ast
import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest

from protocol.errors import ScanError
from recon_server import reconstruct
from recon_server.algorithms.noncartesian import interpolation
from recon_server.algorithms.parallel.pruno.banded import compiled_steps
from recon_server.numerics import matrices, unwrapping
from recon_server.runtime.cache import PlanCache
from recon_server.runtime.threads import supervised
from recon_server.runtime.workers import in_child_process
from tests.support import ROOT, accelerate, coil_images, environment, to_kspace, wait_until, with_noise, workers_of

RANDOM = np.random.default_rng(0)
FULL = with_noise(to_kspace(coil_images((40, 40), 4)), 0.01)
LINES = accelerate(FULL, 2, 16)
SCATTERED = FULL * ((RANDOM.random((40, 40)) < 0.5) | np.pad(np.ones((16, 16), bool), 12))
PARTIAL = FULL[:1] * (np.arange(40) < 30)[:, None]

# What SciPy's functions were measured to release the GIL in, or to hold it only briefly. Before adding one, watch the
# longest gap of a ticking thread beside it: scipy.linalg holds it throughout.
MEASURED = {
    "scipy.fft",
    "scipy.interpolate.CubicSpline",
    "scipy.ndimage",
    "scipy.optimize.minimize",
    "scipy.sparse.csgraph",  # in a child process where it is large
    "scipy.sparse.csr_array",
    "scipy.spatial.Delaunay",  # in a child process where it is large
    "scipy.spatial.KDTree",
    "scipy.spatial.QhullError",
    "scipy.spatial.transform",
    "scipy.special.j1",
}


class StoppedError(Exception):
    pass


def complex_noise(*shape):
    return RANDOM.normal(size=shape) + 1j * RANDOM.normal(size=shape)


def scattered_points(count):
    return {"trajectory": RANDOM.uniform(-0.5, 0.5, (1, count, 2)).astype(np.float32), "shape": (32, 32)}


def test_only_measured_parts_of_scipy_are_used_and_compiled_loops_release_the_gil():
    used = set()
    for path in (ROOT / "recon_server").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                used |= {f"{node.module}.{each.name}" for each in node.names}
            elif isinstance(node, ast.Import):
                used |= {f"{each.name}.*" for each in node.names if each.asname}
            elif isinstance(node, ast.Attribute) and isinstance(node.value, ast.Attribute):
                used.add(ast.unparse(node))
    used = {name for name in used if name.startswith("scipy.")}
    assert "scipy.fft.fftn" in used
    assert {name for name in used if not name.startswith(tuple(MEASURED))} == set()
    assert compiled_steps().targetoptions["nogil"]


@pytest.mark.parametrize(
    ("algorithm", "kspace", "counter", "parameters"),
    [
        ("pruno", LINES, "iterations", {"solver": "cg", "tolerance": 0}),
        ("sense", SCATTERED, "iterations", {"tolerance": 0}),
        ("sparse", LINES, "iterations", {"tolerance": 0}),
        ("sparse", SCATTERED, "iterations", {"tolerance": 0}),
        ("pocs", PARTIAL, "iterations", {}),
        ("cuppen", PARTIAL, "iterations", {}),
        ("pf-cnn", PARTIAL, "steps", {"network": "deep"}),
        ("pf-cnn", PARTIAL, "steps", {"mode": "tuned"}),
        ("cg-sense", complex_noise(2, 1, 600), "iterations", scattered_points(600) | {"regularization": 0}),
    ],
)
def test_every_step_has_a_checkpoint(algorithm, kspace, counter, parameters):
    def checkpoints(steps):
        calls = []
        with supervised(lambda: calls.append(None)):
            reconstruct(kspace, algorithm, **parameters, **{counter: steps})
        return len(calls)

    checkpoints(2)  # some plans are kept from one call to the next
    assert checkpoints(12) >= checkpoints(2) + 10


@pytest.mark.parametrize(
    ("algorithm", "kspace", "parameters"),
    [
        ("pruno", accelerate(complex_noise(32, 32, 32), 2, 16), {"kernel_height": 7, "virtual_coils": 0}),
        ("sense", accelerate(complex_noise(32, 32, 64), 2, 20), {"virtual_coils": 0}),
        ("grappa", accelerate(complex_noise(48, 16, 16), 2, 6), {"kernel_width": 11, "virtual_coils": 0}),
        ("spiral-interp", complex_noise(1, 1, 120_000), scattered_points(120_000)),
    ],
)
def test_a_long_library_call_is_ended_with_its_job(algorithm, kspace, parameters):
    before, started = workers_of(), set()

    def stop_once_it_runs():
        started.update(workers_of() - before)
        if started:
            raise StoppedError

    with supervised(stop_once_it_runs), pytest.raises(StoppedError):
        reconstruct(kspace, algorithm, **parameters)
    wait_until(lambda: not workers_of() & started)


def test_a_child_process_gives_the_same_result(monkeypatch):
    samples, points = complex_noise(2, 1, 500), scattered_points(500)
    here = reconstruct(LINES, "pruno").image, reconstruct(samples, "spiral-interp", **points).image
    monkeypatch.setattr(matrices, "_LONGEST_CALL", 8 * 100**3)
    monkeypatch.setattr(interpolation, "_MOST_POINTS", 0)
    np.testing.assert_array_equal(reconstruct(LINES, "pruno").image, here[0])
    np.testing.assert_array_equal(reconstruct(samples, "spiral-interp", **points).image, here[1])


def test_a_childs_error_or_death_reaches_the_caller():
    with pytest.raises(ValueError, match="invalid literal"):
        in_child_process(int, "x")
    with pytest.raises(ScanError, match="exited with status 1"):
        in_child_process(os._exit, 1)


def test_a_child_ends_with_a_parent_that_is_killed():
    code = "import time; from recon_server.runtime.workers import *; in_child_process(time.sleep, 100)"
    with subprocess.Popen([sys.executable, "-c", code], env=environment()) as parent:
        try:
            wait_until(lambda: workers_of(parent.pid))
            (child,) = workers_of(parent.pid)
            time.sleep(0.2)
        finally:
            parent.kill()
    wait_until(lambda: not child.is_running() or child.status() == psutil.STATUS_ZOMBIE)


@pytest.mark.parametrize(("left", "right"), [((300, 9), (9, 7)), ((3, 300, 9), (9, 7)), ((3, 5, 9), (3, 9, 7))])
def test_a_product_in_pieces_is_the_product(left, right, monkeypatch):
    monkeypatch.setattr(matrices, "_PIECE", 100)
    left, right, calls = complex_noise(*left), complex_noise(*right), []
    with supervised(lambda: calls.append(None)):
        np.testing.assert_allclose(matrices.product(left, right), left @ right, atol=1e-12)
    assert len(calls) > 1


def test_a_stack_of_eigenproblems_in_pieces_is_numpys(monkeypatch):
    monkeypatch.setattr(matrices, "_PIECE", 100)
    stack = complex_noise(3, 4, 5, 5)
    for ours, theirs in zip(matrices.eigh(stack), np.linalg.eigh(stack), strict=True):
        np.testing.assert_array_equal(ours, theirs)


def test_a_plan_in_the_making_holds_up_no_other_and_is_taken_over_if_it_is_stopped():
    cache, making, stop = PlanCache(), threading.Event(), threading.Event()

    def slowly():
        making.set()
        stop.wait(60)
        raise StoppedError

    with ThreadPoolExecutor(2) as pool:
        stopped = pool.submit(cache.get, np.zeros(1), slowly)
        assert making.wait(60)
        waiting = pool.submit(cache.get, np.zeros(1), lambda: "taken over")
        assert cache.get(np.ones(1), lambda: "other") == "other"
        assert not (stopped.done() or waiting.done())
        stop.set()
    assert waiting.result() == cache.get(np.zeros(1), pytest.fail) == "taken over"


def test_a_large_phase_is_unwrapped_alike_in_a_child_process(monkeypatch):
    ramp = np.add.outer(np.linspace(-9, 9, 20), np.linspace(-4, 4, 15))
    monkeypatch.setattr(unwrapping, "_MOST_PIXELS", 10)
    assert unwrapping.unwrapped(unwrapping.wrapped(ramp), np.ones_like(ramp)) == pytest.approx(ramp)
