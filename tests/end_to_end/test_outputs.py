"""Every output puts a marker where the emulator placed it, in an oblique, off-centre scan."""

import shutil
import subprocess

import ismrmrd
import nibabel
import numpy as np
import pydicom
import pytest
from PIL import Image

import scanner_sim

MARKER_MM = np.array([32, -28, 21])
SETTINGS = {
    "matrix": "96x75",
    "fov_m": "0.24x0.225",
    "slices": 13,
    "slice_thickness_m": 0.003,
    "slice_order": "interleaved",
    "repetitions": 2,
    "centre_m": (0.011, -0.007, 0.016),
    "rotation_deg": (-14, 9, 25),
    "marker_m": tuple(MARKER_MM / 1e3),
    "coils": 1,
    "coil_type": "uniform",
    "noise": 0,
}


@pytest.fixture(scope="module")
def scanned(server, tmp_path_factory):
    folder = tmp_path_factory.mktemp("outputs") / "Größe und Lage"
    folder.mkdir()
    out = [folder / f"a.{ending}" for ending in ("npy", "PNG", "gif", "nii.gz", "nii", "h5", "dcm")]
    return folder, scanner_sim.scan("gre", server=server.address, out=out, **SETTINGS).images


def marker_in(volume):
    """The indices of the centre of what is brightest."""
    weights = np.maximum(volume - 0.7 * volume.max(), 0)
    return np.array([np.average(index, weights=weights) for index in np.indices(volume.shape)])


def assert_at_marker(lps_mm):
    assert np.linalg.norm(lps_mm - MARKER_MM) < 0.5


def test_npy(scanned):
    folder, images = scanned
    np.testing.assert_array_equal(np.load(folder / "a.npy"), images, strict=True)


def test_pictures(scanned):
    folder, images = scanned
    with Image.open(folder / "a.PNG") as sheet, Image.open(folder / "a.gif") as film:
        assert (sheet.size, film.size, film.n_frames) == ((6 * 96, 5 * 75), (96, 75), 26)
        film.seek(8)
        tile, frame = np.array(sheet)[75:150, 192:288], np.array(film.convert("L"))
    np.testing.assert_array_equal(frame, tile)
    assert np.corrcoef(tile[tile < 255], images[8][tile < 255])[0, 1] > 0.999


@pytest.mark.parametrize("name", ["a.nii.gz", "a.nii"])
def test_nifti(name, scanned):
    folder, images = scanned
    nifti = nibabel.load(folder / name)
    np.testing.assert_array_equal(nifti.get_fdata().T, images.reshape(2, 13, 75, 96))
    np.testing.assert_allclose(nifti.get_qform(), nifti.get_sform(), atol=1e-3)
    assert_at_marker((nifti.affine @ (*marker_in(nifti.get_fdata()[..., 0]), 1))[:3] * (-1, -1, 1))


def test_dicom(scanned):
    folder, images = scanned
    files = [pydicom.dcmread(path) for path in sorted((folder / "a.dcm").iterdir())]
    stored = np.stack([file.pixel_array for file in files])
    np.testing.assert_allclose(stored / stored.max(), images / images.max(), atol=1e-4)
    z, row, column = marker_in(stored[:13])
    first, second = (np.array(file.ImagePositionPatient) for file in files[:2])
    (along_row, down_column), spacing = np.reshape(files[0].ImageOrientationPatient, (2, 3)), files[0].PixelSpacing
    assert_at_marker(first + z * (second - first) + row * spacing[0] * down_column + column * spacing[1] * along_row)
    assert len({file.SOPInstanceUID for file in files}) == 26
    assert len({file.SeriesInstanceUID for file in files}) == 1


@pytest.mark.skipif(not shutil.which("dciodvfy"), reason="needs dciodvfy, from Debian's dicom3tools")
def test_dciodvfy_finds_no_error(scanned):
    for path in sorted((scanned[0] / "a.dcm").iterdir())[::12]:
        report = subprocess.run(["dciodvfy", path], capture_output=True, text=True).stderr
        assert "MRImage" in report
        assert "Error" not in report


def test_mrd(scanned):
    folder, images = scanned
    dataset = ismrmrd.Dataset(str(folder / "a.h5"), create_if_needed=False)
    stored = [dataset.read_image("image_0", index) for index in range(dataset.number_of_images("image_0"))]
    assert ismrmrd.xsd.CreateFromDocument(dataset.read_xml_header()).encoding[0].reconSpace.matrixSize.y == 75
    dataset.close()
    np.testing.assert_array_equal([image.data[0, 0] for image in stored], images)
    first = stored[0]
    steps = np.array([first.slice_dir, first.phase_dir, first.read_dir]) * np.array([[3], [225 / 75], [240 / 96]])
    assert tuple(first.field_of_view) == pytest.approx((240, 225, 3))
    assert_at_marker(np.array(first.position) + (marker_in(images[:13]) - (0, 37, 48)) @ steps)
    assert first.meta["DataRole"] == "Image"
