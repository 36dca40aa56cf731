"""The operators against direct sums, and the solvers against dense algebra."""

import ast
import re

import numpy as np
import pytest

from recon_server import Frame
from recon_server.operators.encoding import CartesianFourier, NonUniformFourier, encoding
from recon_server.operators.linear import CoilMaps
from recon_server.operators.nufft import Nufft, RoughNufft
from recon_server.operators.off_resonance import Distortion, OffResonance
from recon_server.solvers.conjugate_gradients import conjugate_gradients
from recon_server.solvers.proximal_gradients import proximal_gradients, stable_step
from tests.support import ROOT, with_noise

RANDOM = np.random.default_rng(0)


def random(*shape, seed=0):
    return with_noise(np.zeros(shape), 1, seed)


def points(*shape):
    return RANDOM.uniform(-0.5, 0.5, shape).astype(np.float32)


def weights(*shape):
    return RANDOM.uniform(0, 2, shape).astype(np.float32) * (RANDOM.random(shape) < 0.7)


def direct_sum(k, shape):
    """(sample, pixel), for k with kx first."""
    pixels = np.stack([index.ravel() - size // 2 for index, size in zip(np.indices(shape), shape, strict=True)])
    return np.exp(-2j * np.pi * k.reshape(-1, len(shape))[:, ::-1] @ pixels)


def close(got, wanted):
    return np.linalg.norm(got.ravel() - wanted.ravel()) < 2e-3 * np.linalg.norm(wanted)


def in_a_field(samples, shape):
    return {"field_hz": 300 * points(*shape) + 900, "sample_times_s": 0.01 * points(*samples) + 0.03}


def model(trajectory, samples, grid, **fields):
    frame = Frame(random(3, *samples), np.ones(samples, bool), grid, trajectory=trajectory, **fields)
    return encoding(frame, random(2, 3, *grid), weights(*samples))


OPERATORS = {
    "coil maps": (CoilMaps(random(2, 3, 7, 10)), (2, 7, 10)),
    "Cartesian": (CartesianFourier(weights(7, 10), (7, 10)), (3, 7, 10)),
    "Cartesian, finer grid": (CartesianFourier(weights(7, 10), (12, 15)), (3, 12, 15)),
    "Cartesian, whole lines": (CartesianFourier(weights(7, 1) * np.ones(10), (7, 10)), (3, 7, 10)),
    "Cartesian, 3D": (CartesianFourier(weights(5, 7, 4), (6, 7, 4)), (2, 6, 7, 4)),
    "plain NUFFT": (Nufft(points(90, 2), (9, 14)), (2, 9, 14)),
    "rough NUFFT": (RoughNufft(points(90, 2), (9, 14)), (3, 9, 14)),
    "non-uniform": (NonUniformFourier(points(5, 30, 2), weights(5, 30), (9, 14)), (3, 9, 14)),
    "non-uniform, 3D": (NonUniformFourier(points(5, 30, 3), weights(5, 30), (5, 9, 8)), (2, 5, 9, 8)),
    "a Cartesian frame's A": (model(None, (7, 10), (9, 12)), (2, 9, 12)),
    "a trajectory's A": (model(points(4, 40, 2), (4, 40), (9, 12)), (2, 9, 12)),
    "the same in a field": (model(points(4, 40, 2), (4, 40), (9, 12), **in_a_field((4, 40), (7, 10))), (2, 9, 12)),
    "that in 3D": (model(points(4, 40, 3), (4, 40), (5, 6, 7), **in_a_field((4, 40), (5, 6, 7))), (2, 5, 6, 7)),
    "distortion": (Distortion(200 * points(9, 12), 0, 1e-3), (3, 9, 12)),
    "distortion, 3D": (Distortion(200 * points(4, 9, 6), 2, -1e-3), (2, 4, 9, 6)),
}


@pytest.mark.parametrize("name", OPERATORS)
def test_the_adjoint_and_the_normal_operator_are_those_of_the_forward_one(name):
    operator, shape = OPERATORS[name]
    image = random(*shape)
    mapped = operator.forward(image)
    data = random(*mapped.shape, seed=1)
    mismatch = np.vdot(mapped, data) - np.vdot(image, operator.adjoint(data))
    assert abs(mismatch) < 1e-4 * np.linalg.norm(mapped) * np.linalg.norm(data)
    assert close(operator.normal(image), operator.adjoint(mapped))
    np.testing.assert_array_equal(image, random(*shape))


@pytest.mark.parametrize("shape", [(15, 22), (16, 9), (1, 7), (2048, 2), (2, 8192), (5, 8, 7)])
def test_the_non_uniform_transform_is_the_direct_sum(shape):
    k, images = points(200, len(shape)), random(2, *shape)
    assert close(Nufft(k, shape).forward(images), images.reshape(2, -1) @ direct_sum(k, shape).T)


@pytest.mark.parametrize("shape", [(15, 22), (16, 9), (64, 64)])
def test_the_rough_transform_is_about_a_percent_from_it(shape):
    k, images = points(200, 2), random(3, *shape)
    wanted = images.reshape(3, -1) @ direct_sum(k, shape).T
    assert np.linalg.norm(RoughNufft(k, shape).forward(images) - wanted) < 0.015 * np.linalg.norm(wanted)


@pytest.mark.parametrize("duration_s", [0, 0.003, 0.05])
def test_off_resonance_is_the_direct_sum(duration_s):
    k, image, field_hz, times_s = (
        points(1, 300, 2),
        random(1, 9, 14),
        300 * points(9, 14) + 900,
        duration_s * points(1, 300),
    )
    terms = direct_sum(k, (9, 14)) * np.exp(-2j * np.pi * np.outer(times_s + 0.02, field_hz)) / np.sqrt(9 * 14)
    found = OffResonance(NonUniformFourier(k, np.ones((1, 300)), (9, 14)), field_hz, times_s + 0.02).forward(image)
    assert np.linalg.norm(found.ravel() - terms @ image.ravel()) < 0.03 * np.linalg.norm(found)


@pytest.mark.parametrize("axis", [0, 1])
def test_distortion_is_the_direct_sum(axis):
    steps, image, field_hz = np.indices((9, 14)) - [[[4]], [[7]]], random(1, 9, 14), 300 * points(9, 14)
    terms = direct_sum(np.stack([steps[1] / 14, steps[0] / 9], axis=-1), (9, 14)) / np.sqrt(9 * 14)
    terms *= np.exp(-2j * np.pi * np.outer(steps[axis] * 1e-3, field_hz))
    assert close(Distortion(field_hz, axis, 1e-3).forward(image), terms @ image.ravel())


@pytest.mark.parametrize("shape", [(7, 10), (5, 6, 9)])
def test_both_fourier_operators_are_the_weighted_orthonormal_sum(shape):
    k = np.stack(np.meshgrid(*((np.arange(n) - n // 2) / n for n in shape), indexing="ij")[::-1], axis=-1)
    image, weight = random(1, *shape), weights(*shape)
    wanted = np.sqrt(weight / image.size).ravel() * (direct_sum(k, shape) @ image.ravel())
    assert close(CartesianFourier(weight, shape).forward(image), wanted)
    assert close(NonUniformFourier(k.astype(np.float32), weight, shape).forward(image), wanted)


def test_conjugate_gradients_go_on_from_a_start():
    root, side = random(12, 20), random(12, seed=1)
    matrix = root @ root.conj().T
    exact = np.linalg.solve(matrix, side)
    warm, cold = (
        conjugate_gradients(matrix.__matmul__, side, iterations=2, tolerance=0, start=start)
        for start in (1.001 * exact, None)
    )
    assert close(warm, exact) and not close(cold, exact)


def test_proximal_gradients_solve_the_lasso():
    matrix, data, weight = 3 * random(30, 20), random(30, seed=1), 12.0
    normal = matrix.conj().T @ matrix
    step = stable_step(normal.__matmul__, (20,))
    found, _ = proximal_gradients(
        lambda x: x + step * matrix.conj().T @ (data - matrix @ x),
        lambda x, threshold, _: x * np.maximum(1 - threshold / np.maximum(abs(x), 1e-30), 0),
        np.zeros(20, np.complex64),
        [weight * step] * 400,
        momentum=0.7,
    )
    gradient, used = matrix.conj().T @ (data - matrix @ found), found != 0
    assert 0 < used.sum() < 20
    assert close(gradient[used], weight * found[used] / abs(found[used]))
    assert (abs(gradient[~used]) <= weight).all()


def test_one_module_makes_every_fft():
    def transforms(path):
        names = {ast.unparse(node) for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.Attribute)}
        return any(re.fullmatch(r"(scipy|np)\.fft\.i?r?fft[2n]?", name) for name in names)

    assert [path.name for path in (ROOT / "recon_server").rglob("*.py") if transforms(path)] == ["fourier.py"]
