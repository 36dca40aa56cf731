"""Outputs of images that our own server never sends, and what may be overwritten."""

import shutil
import subprocess
import sys

import ismrmrd
import nibabel
import numpy as np
import pydicom
import pytest
from PIL import Image as Picture

from protocol.data import Image
from protocol.errors import InputError, ScanError
from protocol.records import IMAGE_HEADER, PIXEL_TYPES, ImageType
from scanner_sim.readers import open_file
from scanner_sim.series import ImageSeries
from scanner_sim.writers import check_outputs, write_images
from scanner_sim.writers.atomic import replacing
from tests import scans

RAMP = np.arange(1, 2 * 3 * 5 * 6 + 1).reshape(2, 3, 5, 6)
PLANE = RAMP[:1, :1].astype(np.float32)
ENDINGS = [".npy", ".png", ".gif", ".nii.gz", ".h5", ".dcm"]


def image(data=PLANE, meta=None, **fields):
    header = np.zeros((), IMAGE_HEADER)
    for name, value in fields.items():
        header[name] = value
    return Image(header, data, meta or {})


def write(path, *images, force=False, **facts):
    series = ImageSeries()
    for each in images:
        series.add(each)
    return [each.name for each in write_images(path, series, scans.header((5, 6)).model_copy(update=facts), force)]


def dicom_pixels(folder):
    return [pydicom.dcmread(path).pixel_array for path in sorted(folder.iterdir())]


@pytest.mark.parametrize("data", [RAMP.astype(np.uint16), -RAMP.astype(np.int32), RAMP * (0.6 + 0.8j)])
def test_a_volume_of_any_type_with_channels_and_no_geometry(data, tmp_path):
    for ending in ENDINGS:
        write(tmp_path / f"a{ending}", image(data, {"Comment": ["größer"]}))
    combined = np.hypot(*RAMP)
    np.testing.assert_allclose(np.load(tmp_path / "a.npy"), combined, rtol=1e-6)
    np.testing.assert_allclose(nibabel.load(tmp_path / "a.nii.gz").get_fdata().T, combined, rtol=1e-6)
    stored = np.array(dicom_pixels(tmp_path / "a.dcm"))
    np.testing.assert_allclose(stored / stored.max(), combined / combined.max(), atol=0.005)
    kept = ismrmrd.Dataset(str(tmp_path / "a.h5"), create_if_needed=False).read_image("image_0", 0)
    np.testing.assert_array_equal(kept.data, data)
    assert PIXEL_TYPES[kept.data_type] == data.dtype
    (again,) = open_file(tmp_path / "a.h5", {}).blocks()
    np.testing.assert_array_equal(again.images[0].data, data)
    assert kept.meta["Comment"] == "größer"


def test_an_incomplete_image_stays_marked_in_dicom(tmp_path):
    write(tmp_path / "a.dcm", image(), image(meta={"MissingReadouts": ["2"]}, slice=1))
    comments = [pydicom.dcmread(path).ImageComments for path in sorted((tmp_path / "a.dcm").iterdir())]
    assert ["INCOMPLETE" in comment for comment in comments] == [False, True]


def test_further_series_and_sizes_are_not_lost(tmp_path):
    images = image(), image(2 * PLANE, image_series_index=7), image(PLANE[..., :4], repetition=1)
    for ending in ENDINGS[:4]:
        assert write(tmp_path / f"a{ending}", *images) == [f"a{ending}", f"a.part2{ending}", f"a.series7{ending}"]
    np.testing.assert_array_equal(np.load(tmp_path / "a.series7.npy"), 2 * PLANE[0])
    write(tmp_path / "a.h5", *images)
    write(tmp_path / "a.dcm", *images)
    assert set(ismrmrd.Dataset(str(tmp_path / "a.h5")).list()) == {"xml", "image_0", "image_0_2", "image_7"}
    assert [pydicom.dcmread(path).SeriesNumber for path in sorted((tmp_path / "a.dcm").iterdir())] == [1, 1, 2]


@pytest.mark.parametrize("value", [0, np.nan, np.inf, 1e-30, 1e30])
def test_odd_pixels_are_written_without_a_warning(value, tmp_path):
    with np.errstate(all="raise"):
        for ending in ENDINGS:
            assert write(tmp_path / f"a{ending}", image(np.full_like(PLANE, value))) == [f"a{ending}"]


def test_a_phase_image_keeps_its_sign_in_valid_dicom(tmp_path):
    phase = (RAMP[:1, :1] - 12).astype(np.int16)
    write(tmp_path / "a.dcm", image(phase, {"SeriesDescription": ["φ \\ map"]}, image_type=ImageType.PHASE))
    np.testing.assert_array_equal(dicom_pixels(tmp_path / "a.dcm"), phase[0])
    if shutil.which("dciodvfy"):
        assert b"Error" not in subprocess.run(["dciodvfy", *tmp_path.glob("a.dcm/*")], capture_output=True).stderr


def test_a_volumes_slices_lie_about_its_centre(tmp_path):
    axes = {"read_dir": (0, 1, 0), "phase_dir": (0, 0, -1), "slice_dir": (-1, 0, 0)}
    volume = image(RAMP[:1].astype(np.float32), field_of_view=(12, 15, 12), position=(10, 20, 30), **axes)
    write(tmp_path / "a.nii", volume)
    write(tmp_path / "a.dcm", volume)
    np.testing.assert_allclose(nibabel.load(tmp_path / "a.nii").affine @ (4, 3, 2, 1), (-6, -22, 27, 1))
    assert pydicom.dcmread(max((tmp_path / "a.dcm").iterdir())).ImagePositionPatient == [6, 14, 36]


@pytest.mark.parametrize("counted", [True, False])
def test_nifti_orders_slices_by_position_and_keeps_their_gap(counted, tmp_path):
    heights = [0, 14, 7]
    write(tmp_path / "a.nii", *(image(PLANE * z, position=(0, 0, z), slice=n * counted) for n, z in enumerate(heights)))
    nifti = nibabel.load(tmp_path / "a.nii")
    assert (nifti.get_fdata()[0, 0].tolist(), nifti.affine[2, 2]) == ([0, 7, 14], 7)


def test_slices_on_no_regular_grid_get_a_nifti_each(tmp_path):
    names = write(tmp_path / "a.nii", *(image(position=(0, 0, z), slice=n) for n, z in enumerate([0, 5, 30])))
    assert [nibabel.load(tmp_path / name).affine[2, 3] for name in names] == [0, 5, 30]


@pytest.mark.parametrize("ending", ENDINGS)
def test_only_force_overwrites(ending, tmp_path):
    path = tmp_path / f"a{ending}"
    write(path, image(), image(repetition=1))
    with pytest.raises(InputError, match="--force"):
        check_outputs([path], force=False)
    check_outputs([path], force=True)
    write(path, image(), force=True)
    assert list(tmp_path.iterdir()) == [path]
    assert ending != ".dcm" or len(list(path.iterdir())) == 1


def test_a_file_that_appeared_during_the_scan_is_kept_and_so_are_the_images(tmp_path):
    (tmp_path / "a.npy").write_text("someone else's")
    with pytest.raises(ScanError, match=r"a\.2\.npy"):
        write(tmp_path / "a.npy", image())
    assert (tmp_path / "a.npy").read_text() == "someone else's"
    np.testing.assert_array_equal(np.load(tmp_path / "a.2.npy"), PLANE[0])


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    (path := tmp_path / "a.npy").write_text("old")
    with pytest.raises(ScanError, match="No space"), replacing(path) as temporary:
        temporary.write_text("half")
        raise OSError(28, "No space left on device")
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "old")


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("a.nifti", "did you mean '.nii'"),
        ("none/a.npy", "does not exist"),
        ("folder.npy", "not a regular file"),
        ("mixed.dcm", "holds notes.txt"),
        ("a" * 300 + ".npy", "too long"),
        ("a.nii.gz", r"pip install 'spinwire\[nifti\]'"),
    ],
)
def test_what_cannot_be_written_is_refused_before_the_scan(name, cause, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "nibabel", None)
    (tmp_path / "folder.npy").mkdir()
    (tmp_path / "mixed.dcm").mkdir()
    (tmp_path / "mixed.dcm/notes.txt").touch()
    with pytest.raises(InputError, match=cause):
        check_outputs([tmp_path / name], force=True)


def test_the_meta_attributes_overrule_the_header_s_directions_and_rescale_the_pixels(tmp_path):
    meta = {"ImageRowDir": ["0", "-1", "0"], "ImageColumnDir": ["0", "0", "1"], "RescaleSlope": ["0.5"]}
    fields = {"read_dir": (1, 0, 0), "phase_dir": (0, 1, 0), "slice_dir": (-1, 0, 0), "field_of_view": (6, 5, 1)}
    for ending in (".nii", ".dcm"):
        write(tmp_path / f"a{ending}", image(PLANE.astype(np.uint16), meta | {"RescaleIntercept": ["-3"]}, **fields))
    nifti, (path,) = nibabel.load(tmp_path / "a.nii"), (tmp_path / "a.dcm").iterdir()
    np.testing.assert_allclose(nifti.get_fdata().T, PLANE[0] / 2 - 3)
    assert nibabel.aff2axcodes(nifti.affine) == ("A", "S", "R")
    assert list(pydicom.dcmread(path).ImageOrientationPatient) == [0, -1, 0, 0, 0, 1]


def valid_dicom(folder):
    for path in sorted(folder.iterdir()):
        if shutil.which("dciodvfy"):
            assert b"Error" not in subprocess.run(["dciodvfy", path], capture_output=True).stderr
        yield pydicom.dcmread(path)


@pytest.mark.parametrize(
    ("counter", "stamps", "tr_s", "step_s"),
    [
        ("repetition", [100, 900, 1700], 2.0, 2.0),
        ("repetition", [100, 900, 1700], 0.005, 2.0),  # a gradient echo's TR is not that of its frames
        ("repetition", [0, 333, 667], 0.8333, 0.8333),
        ("repetition", [34_559_900, 700, 1500, 9000], None, 2.0),  # midnight, and a pause
        ("repetition", [0, 0, 0], 1.5, 1.5),
        ("phase", [2, 18, 34], 0.004, 0.04),
        ("contrast", [0, 4, 8], 2.0, None),
    ],
)
def test_nifti_has_the_time_between_its_frames(counter, stamps, tr_s, step_s, tmp_path):
    field = "physiology_time_stamp" if counter == "phase" else "acquisition_time_stamp"
    write(tmp_path / "a.nii", *(image(**{counter: n, field: stamp}) for n, stamp in enumerate(stamps)), tr_s=tr_s)
    header = nibabel.load(tmp_path / "a.nii").header
    assert header.get_xyzt_units() == ("mm", "sec" if step_s else "unknown")
    assert header.get_zooms()[3] == pytest.approx(step_s or 1)


AXIAL = {"read_dir": (1, 0, 0), "phase_dir": (0, 1, 0), "slice_dir": (0, 0, 1)}
SAGITTAL = {"read_dir": (0, 1, 0), "phase_dir": (0, 0, -1), "slice_dir": (-1, 0, 0)}


@pytest.mark.parametrize(
    "slices",
    [
        [(AXIAL, 0), (SAGITTAL, 0), (AXIAL, 5), (SAGITTAL, 7), (AXIAL, 10), (SAGITTAL, 14)],
        [(AXIAL, z) for z in (0, 5, 10, 40, 47, 54)],
    ],
)
def test_each_stack_of_slices_is_one_nifti_volume(slices, tmp_path):
    images = (image(position=np.multiply(axes["slice_dir"], z), slice=n, **axes) for n, (axes, z) in enumerate(slices))
    volumes = [nibabel.load(tmp_path / name) for name in write(tmp_path / "a.nii", *images)]
    assert [(each.shape, each.header.get_zooms()[2]) for each in volumes] == [((6, 5, 3), 5), ((6, 5, 3), 7)]


def test_rounded_positions_make_one_unsheared_nifti_volume(tmp_path):
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    centres = (4.2, 0.3, -1.8) + 0.9 * np.outer(np.arange(12), axes[2])
    fields = dict(zip(AXIAL, axes.round(4), strict=True))
    assert write(
        tmp_path / "a.nii", *(image(position=at.round(1), slice=n, **fields) for n, at in enumerate(centres))
    ) == ["a.nii"]
    nifti = nibabel.load(tmp_path / "a.nii")
    placed = nibabel.affines.apply_affine(nifti.affine, [(3, 2, z) for z in range(12)]) * (-1, -1, 1)
    np.testing.assert_allclose(placed, centres, atol=0.04)
    np.testing.assert_allclose(nifti.get_qform(), nifti.get_sform(), atol=1e-3)


def test_dicom_has_times_the_patient_s_position_and_names_in_any_script(tmp_path):
    meta, stamps = {"SeriesDescription": ["Größe 心臓"]}, {"acquisition_time_stamp": 14_400_401}
    cine = (image(meta=meta, phase=n, physiology_time_stamp=(2 + 16 * n, 0, 0), **stamps) for n in range(2))
    write(tmp_path / "a.dcm", *cine, patient_position="HFDL")
    files = list(valid_dicom(tmp_path / "a.dcm"))
    assert [(each.TriggerTime, each.CardiacNumberOfImages) for each in files] == [(5, 2), (45, 2)]
    assert (files[0].PatientPosition, files[0].SeriesDescription) == ("HFDL", "Größe 心臓")
    assert (files[0].AcquisitionTime, files[0].ImageType[0]) == ("100001.002500", "ORIGINAL")


@pytest.mark.parametrize(
    "meta", [{"ImageSteps": ["smooth"]}, {"Algorithm": ["sense"], "SeriesDescription": ["g-factor"]}]
)
def test_dicom_of_a_step_or_a_map_is_derived_and_its_window_fits(meta, tmp_path):
    write(tmp_path / "a.dcm", image(PLANE / 100, meta | {"Units": ["s"]}))
    (file,) = valid_dicom(tmp_path / "a.dcm")
    assert file.ImageType[:2] == ["DERIVED", "SECONDARY"]
    assert file.WindowWidth == pytest.approx(0.3, rel=0.01)


def test_colour_stays_colour_or_a_warning_says_that_it_is_lost(tmp_path):
    rgb = np.random.default_rng(0).integers(0, 256, (5, 6, 3), np.uint8)
    coloured = image(np.moveaxis(rgb, -1, 0)[:, None].astype(np.uint16), image_type=6)
    for ending in ENDINGS:
        write(tmp_path / f"a{ending}", coloured)
    np.testing.assert_array_equal(np.load(tmp_path / "a.npy"), [rgb])
    for name in ("a.png", "a.gif"):
        np.testing.assert_array_equal(Picture.open(tmp_path / name).convert("RGB"), rgb)
    np.testing.assert_array_equal(np.asarray(nibabel.load(tmp_path / "a.nii.gz").dataobj)["G"].T, [rgb[..., 1]])
    np.testing.assert_array_equal([file.pixel_array for file in valid_dicom(tmp_path / "a.dcm")], [rgb])
    (series := ImageSeries()).add(coloured)
    with pytest.warns(UserWarning, match="in colour"):
        series.magnitudes()
