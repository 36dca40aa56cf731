"""What a result offers beside its magnitudes, and what becomes of signs and pixel types."""

import io

import nibabel
import numpy as np
import pydicom
import pytest
from PIL import Image as Picture

from recon_server import ImageStep, reconstruct
from scanner_sim import InputError, replay, scan
from tests.support import accelerate, coil_images, to_kspace


def test_complex_images_come_from_the_scan_or_from_running_it_again(server, tmp_path):
    (image,) = coil_images((21, 26), coils=1)
    asked = replay(to_kspace(image), parameters={"output": "complex"}, server=server.address)
    np.testing.assert_allclose(asked.complex_images[0], image, atol=1e-5)
    with pytest.raises(InputError, match='"output": "complex"'):
        _ = replay(to_kspace(image), server=server.address).complex_images

    result = replay(kspace := to_kspace(image), out=tmp_path / "a.npy", parameters={"bits": 12})
    kspace[:] = 0
    (tmp_path / "a.npy").unlink()
    np.testing.assert_array_equal(result.complex_images, asked.complex_images)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("bits", [0, 16])
def test_a_field_map_keeps_its_sign_in_every_output(bits, server, tmp_path):
    out = [tmp_path / f"a{ending}" for ending in (".npy", ".nii", ".dcm", ".h5", ".png")]
    settings = {"matrix": 32, "echoes": 2, "off_resonance_hz": -40, "parameters": {"bits": bits}}
    result = scan(algorithm="field-map", out=out, server=server.address, **settings)
    (field_hz,) = result.maps["field-map"]
    assert abs(field_hz[12:20, 12:20].mean() + 40) < 1 and result.nrmse < 0.02 and not result.warnings
    stored = pydicom.dcmread(tmp_path / "a.dcm/02-000001.dcm")
    for values in (
        np.load(tmp_path / "a.series1.npy")[0],
        nibabel.load(tmp_path / "a.series1.nii").get_fdata().T[0],
        stored.pixel_array * stored.RescaleSlope + stored.RescaleIntercept,
        replay(tmp_path / "a.h5", server=server.address).maps["field-map"][0],
    ):
        np.testing.assert_allclose(values, field_hz, atol=0.01)
    assert "RescaleSlope" not in pydicom.dcmread(tmp_path / "a.dcm/01-000001.dcm")
    grey = np.array(Picture.open(tmp_path / "a.series1.png"))
    assert abs(int(grey[0, 0]) - 128) <= 1 and grey[16, 16] < 100
    assert "2 images of (32, 32)" in repr(result) and "field-map" in repr(result)
    assert Picture.open(io.BytesIO(result._repr_png_())).size == (2 * 192, 3 * 192)


def test_a_step_that_merges_slices_gets_no_truth_and_no_false_warning():
    step = ImageStep(
        "mip", "", lambda own, _: own[0].with_pixels(np.max([i.data for i in own], axis=0)), group="slices"
    )
    result = scan(matrix=16, slices=3, repetitions=2, algorithm=step)
    assert (len(result.images), result.warnings, result.nrmse, result.truth) == (2, [], None, None)


def test_a_map_that_replaces_the_images_gets_no_truth_and_may_be_blank():
    def apply(image, _):
        return image.with_pixels(np.full((16, 16), -int(image.header["slice"]), np.int16), series="labels")

    result = scan(matrix=16, slices=2, algorithm=ImageStep("label", "", apply))
    assert result.nrmse is None
    assert result.images[:, 0, 0].tolist() == result.maps["labels"][:, 0, 0].tolist() == [0, -1]


def test_a_scan_that_is_cut_short_still_warns_after_a_step(server):
    faults = {"truncate": 32}
    result = scan(matrix=16, repetitions=3, algorithm="invertcontrast", faults=faults, server=server.address)
    assert "the header announces 3 images, and only 1 came" in result.warnings


def test_a_map_is_found_with_a_hyphen_or_an_underscore(server):
    kspace, options = accelerate(to_kspace(coil_images((32, 32))), 2, 12), {"g-factor": True}
    served = replay(kspace, algorithm="sense", parameters=options, server=server.address)
    for maps in served.maps, reconstruct(kspace, "sense", **options).maps:
        assert list(maps) == ["g_factor"]
        assert maps["g-factor"] is maps["g_factor"] is maps.get("g-factor")
        assert "g-factor" in maps
        assert "gfactor" not in maps
        assert maps.get("gfactor") is None
        with pytest.raises(KeyError, match="gfactor"):
            maps["gfactor"]
