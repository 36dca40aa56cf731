import numpy as np
import pytest

from recon_server import InputError, reconstruct
from tests.support import accelerate, coil_images, error, rss, to_kspace

IMAGES = coil_images((33, 48))
KSPACE = to_kspace(IMAGES)


@pytest.mark.parametrize("shape", [(7, 10), (8, 9)])
def test_the_sign_centre_and_scale_of_the_transform(shape):
    ky, kx = np.meshgrid(*((np.arange(size) - size // 2) / size for size in shape), indexing="ij")
    point = np.zeros(shape, complex)
    point[shape[0] // 2 + 2, shape[1] // 2 - 3] = 1j * np.sqrt(point.size)
    result = reconstruct(1j * np.exp(-2j * np.pi * (2 * ky - 3 * kx)))
    np.testing.assert_allclose(result.complex_image, point, atol=1e-5)
    np.testing.assert_allclose(result.image, np.abs(point), atol=1e-5)


def test_zero_filling_keeps_the_centre():
    doubled = reconstruct(KSPACE, shape=(66, 96))
    np.testing.assert_allclose(2 * doubled.image[1::2, ::2], rss(IMAGES), atol=1e-5)


def test_the_coil_combination_keeps_a_local_phase():
    images, patch = coil_images((96, 96)), (slice(50, 54), slice(40, 44))
    marked = images.copy()
    marked[(slice(None), *patch)] *= np.exp(0.8j)
    plain, changed = (reconstruct(to_kspace(each)).complex_image for each in (images, marked))
    np.testing.assert_allclose(np.angle(changed / plain)[patch], 0.8, atol=0.02)
    inside = rss(images) > 0.3 * rss(images).max()
    assert np.abs(np.angle(plain[:, 1:] / plain[:, :-1]))[inside[:, 1:]].max() < 0.3


def test_auto_says_what_it_picked():
    assert reconstruct(KSPACE).algorithm == "fft"
    assert reconstruct(accelerate(KSPACE, 2, 16)).algorithm == "pruno"


def test_a_separate_reference_calibrates():
    result = reconstruct(accelerate(KSPACE, 2, 0), "grappa", reference=5 * KSPACE[:, 8:24, 10:40])
    assert error(result.image, rss(IMAGES)) < 0.02


def test_a_parameter_may_name_its_stage():
    acquired = accelerate(KSPACE, 2, 16)
    plain, qualified, default = (
        reconstruct(acquired, "GRAPPA + fft", **given).image
        for given in ({"kernel_width": 1}, {"grappa.kernel-width": "1"}, {})
    )
    np.testing.assert_array_equal(plain, qualified)
    assert not np.array_equal(plain, default)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"kspace": KSPACE[0, 0]}, r"shape \(48,\)"),
        ({"kspace": KSPACE * np.nan}, "NaN"),
        ({"kspace": 0 * KSPACE}, "only zeros"),
        ({"kspace": [["a"]]}, "expected complex64"),
        ({"kspace": accelerate(KSPACE, 2, 0)}, "no calibration data"),
        ({"algorithm": "grapa"}, "did you mean 'grappa'"),
        ({"algorithm": "auto+fft"}, "auto is not one"),
        ({"algorithm": "grappa", "kernel": 3}, "did you mean 'kernel_width'"),
        ({"shape": (0, 4)}, "from 1 to"),
        ({"reference": KSPACE[:2]}, "2 coils and kspace has 8"),
        ({"trajectory": np.zeros((33, 48, 2))}, "needs shape"),
    ],
)
def test_bad_input_is_refused_by_its_cause(arguments, cause):
    with pytest.raises(InputError, match=cause):
        reconstruct(**{"kspace": KSPACE} | arguments)


def test_coils_that_cannot_unfold_draw_a_warning():
    alike = KSPACE[:1] * np.arange(1, 5)[:, None, None]
    assert "aliased" in reconstruct(accelerate(alike, 2, 16)).warnings[0]
    assert not reconstruct(accelerate(KSPACE, 2, 16)).warnings


def test_a_result_says_what_it_holds():
    unfolded = reconstruct(accelerate(KSPACE, 2, 12), "sense", g_factor=True)
    assert repr(unfolded) == "<Reconstruction: image of (33, 48), algorithm sense, maps ['g_factor']>"
    assert "aliased" in repr(reconstruct(accelerate(KSPACE, 2, 12), "fft")).partition("; warning: ")[2]
    assert repr(reconstruct(np.stack([KSPACE] * 4, axis=1))).startswith("<Reconstruction: image of (4, 33, 48)")


def test_samples_whose_squares_overflow_are_refused():
    with pytest.raises(InputError, match="scale them down"):
        reconstruct(np.full((2, 8, 8), 1e20, np.complex64))
