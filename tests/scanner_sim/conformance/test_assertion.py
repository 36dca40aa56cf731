import numpy as np
import pytest

from protocol.errors import InputError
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
