import numpy as np
import pytest
import scipy.ndimage
import scipy.signal

from benchmarks.harness import emulated_kspace
from benchmarks.partial_fourier_accuracy import sharp_phase_errors
from recon_server import InputError, reconstruct
from recon_server.algorithms.partial_fourier.cnn import networks
from recon_server.algorithms.partial_fourier.cnn.convolution import convolve
from recon_server.algorithms.partial_fourier.cnn.pairs import Pairs
from tests.support import coil_images, error, rss, to_images, to_kspace, truncate, with_noise

both_networks = pytest.mark.parametrize("network", ["linear", "deep"])


def noise(*shape, seed=0):
    return with_noise(np.zeros(shape), 1, seed).astype(complex)


def relative_error(full, **parameters):
    """The error of pf-cnn over that of zero filling."""
    truth, acquired = rss(to_images(full)), truncate(full, 0.625)
    return error(reconstruct(acquired, "pf-cnn", **parameters).image, truth) / error(rss(to_images(acquired)), truth)


def test_a_layer_is_the_direct_sum():
    kernel, signal = noise(2, 3, 3, 5), noise(3, 8, 11, seed=1)
    direct = [scipy.signal.correlate(signal, taps.conj(), "valid", "direct")[0] for taps in kernel]
    np.testing.assert_allclose(convolve(kernel, signal), direct, atol=1e-12)


@both_networks
def test_the_gradients_match_finite_differences(network):
    kernels = [kernel.astype(complex) for kernel in networks.untrained(network)]
    pairs, step = Pairs(noise(7, 7, 5), noise(5, seed=1)), 1e-7
    for kernel, gradient in zip(kernels, networks.gradients(kernels, pairs), strict=True):
        measured = np.zeros_like(kernel)
        for index in np.ndindex(kernel.shape):
            for direction in 1, 1j, -1, -1j:
                kernel[index] += step * direction
                loss = np.mean(np.abs(networks.predict(kernels, pairs) - pairs.targets) ** 2)
                kernel[index] -= step * direction
                measured[index] += direction * loss / (2 * step)
        np.testing.assert_allclose(gradient, measured, atol=1e-6)


def test_gradient_descent_and_least_squares_both_find_a_known_kernel():
    kernel, patches = 0.1 * noise(7, 7), noise(7, 7, 500, seed=1)
    pairs = Pairs(patches, np.tensordot(kernel, patches))
    for (found,) in networks.least_squares(pairs), networks.descend(networks.untrained("linear"), pairs, 300, 0.02):
        np.testing.assert_allclose(found[0, 0], kernel, atol=1e-3)


def test_the_deep_network_is_not_linear():
    deep, one, other = networks.untrained("deep"), noise(9, 9), noise(9, 9, seed=1)
    together, apart = networks.run(deep, one + other), networks.run(deep, one) + networks.run(deep, other)
    assert np.linalg.norm(together - apart) > 0.1 * np.linalg.norm(together)


@both_networks
def test_each_mode_gains_on_the_one_that_knows_less_of_the_scan(network):
    full = emulated_kspace(matrix=96, coils=2)
    online, tuned, offline = (relative_error(full, network=network, mode=m) for m in ("online", "tuned", "offline"))
    assert online < 0.35
    assert online < tuned < offline < 1


@both_networks
@pytest.mark.parametrize("mode", ["online", "offline", "tuned"])
def test_every_combination_keeps_the_acquired_samples_at_any_scale(network, mode):
    acquired = truncate(with_noise(to_kspace(coil_images((48, 41), 1)), 1e-3), 0.625)
    weak, strong = (
        reconstruct(acquired * scale, "pf-cnn", network=network, mode=mode, steps=20).kspace / scale
        for scale in (2.0**-30, 2.0**30)
    )
    np.testing.assert_array_equal(weak[:, :30], acquired[:, :30])
    assert weak[:, 30:].any()
    np.testing.assert_allclose(weak, strong, atol=1e-6)


def test_the_high_pass_helps():
    full = emulated_kspace(phantom="random", seed=100, matrix=128, coils=4)
    assert relative_error(full) < 0.9 * relative_error(full, high_pass=False)


def test_where_symmetry_fails_it_falls_back_to_zero_filling():
    images = coil_images((96, 96), 4) * np.exp(1j * np.random.default_rng(0).normal(0, 1.5, (96, 96)))
    assert relative_error(to_kspace(images)) < 1.02


@pytest.mark.parametrize("settings", [{}, {"coils": 1, "matrix": 192}, {"noise": 0.05, "coils": 4}])
def test_it_is_ahead_of_pocs_around_sharp_phase_changes(settings):
    around, maps = sharp_phase_errors(**settings)
    for ours, theirs in zip(maps["pf-cnn"], maps["pocs"], strict=True):  # magnitude, then phase
        assert np.linalg.norm(ours[around]) < 0.7 * np.linalg.norm(theirs[around])


def test_weights_that_would_go_unused_are_refused():
    with pytest.raises(InputError, match="mode=offline or mode=tuned"):
        reconstruct(noise(8, 8), "pf-cnn", mode="online", weights="default")


@pytest.mark.parametrize("seed", range(4))
def test_noise_with_fast_phase_does_no_worse_than_zero_filling(seed):
    images = to_images(emulated_kspace(matrix=128, coils=4, noise=0))
    phase = scipy.ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(128, 128)), 20)
    full = with_noise(to_kspace(images * np.exp(6j * phase / phase.std())), 0.05, seed)
    kspace, truth = full * (np.arange(128) < 72)[:, None], reconstruct(full).image
    assert error(reconstruct(kspace, "pf-cnn").image, truth) < 1.02 * error(reconstruct(kspace, "fft").image, truth)
