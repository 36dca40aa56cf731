import numpy as np
import pytest
import scipy.ndimage

from protocol.errors import InputError
from scanner_sim import scan
from scanner_sim.conformance.assertion import mismatch
from tests.support import coil_images, rss

TRUTH = rss(coil_images())


def test_a_match_writes_nothing(tmp_path):
    assert mismatch((1000 * TRUTH).astype(np.int16), TRUTH, 0.01, tmp_path, "test") is None
    assert not list(tmp_path.iterdir())


def test_every_failure_keeps_a_picture_of_its_own(tmp_path):
    images = {"not finite": np.nan * TRUTH, "blank": 0 * TRUTH, "wrong size": TRUTH[:1]}
    for cause, image in images.items():
        assert mismatch(image, TRUTH, 0.05, tmp_path, "test").startswith(cause)
    assert len(list(tmp_path.glob("test-*.png"))) == len(images)


def test_a_missing_image_is_a_mismatch(tmp_path):
    assert mismatch(TRUTH, [TRUTH, TRUTH], 0.05, tmp_path, "test").startswith("wrong count")


@pytest.mark.parametrize("truth", [None, 0 * TRUTH, np.nan * TRUTH])
def test_a_truth_that_could_prove_nothing_is_refused(truth, tmp_path):
    with pytest.raises(InputError, match="tru"):
        mismatch(TRUTH, truth, 0.05, tmp_path, "test")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"parameters": {"whiten": False}}, ("shaded", "not whitened")),
        ({"acceleration": 2}, ("aliased", "1/2 of the field of view apart in y")),
        ({"acceleration": 3, "parameters": {"whiten": False}}, ("aliased", "1/3")),
        ({"partial_fourier": 0.55}, ("wrong image",)),
        ({"noise": 0.2}, ("wrong image",)),
    ],
)
def test_whitening_and_aliasing_are_named_where_they_are_the_cause(options, words, server, tmp_path):
    result = scan("gre", matrix=96, algorithm="fft", server=server.address, **options)
    message = mismatch(result.images, result.truth, 0.05, tmp_path, "test")
    assert message.startswith(words[0])
    assert words[-1] in message
    assert mismatch(scipy.ndimage.gaussian_filter(result.truth, 1.5), result.truth, 0.05, tmp_path, "test").startswith(
        "wrong image"
    )
