"""What other programs find in our outputs: BART's arrays, and the facts of DICOM and NIfTI."""

import shutil
import subprocess
from dataclasses import replace

import nibabel
import numpy as np
import pydicom
import pytest
from PIL import Image as Picture

from protocol.errors import InputError, ScanError
from scanner_sim import acquire, replay, scan
from scanner_sim.run.runner import save_readouts
from tests import scans
from tests.scanner_sim.readers.test_images import dataset
from tests.support import coil_images, error, rss, to_images, to_kspace

KSPACE = to_kspace(coil_images((21, 26), coils=3))


def read_cfl(path):
    sizes = [int(size) for size in path.with_suffix(".hdr").read_text().splitlines()[1].split()]
    return np.fromfile(path, "<c8").reshape(sizes, order="F")


def test_images_and_k_space_have_bart_s_dimensions(server, tmp_path):
    settings = {"matrix": "40x32", "coils": 3, "slices": 2, "repetitions": 3, "readout_oversampling": 1, "noise": 0}
    files = {"out": tmp_path / "image.cfl", "save_raw": tmp_path / "k.cfl"}
    result = scan("gre", parameters={"output": "complex"}, server=server.address, **files, **settings)
    images, kspace = (read_cfl(path) for path in files.values())
    assert (images.shape, kspace.shape) == tuple((40, 32, 1, coils, *[1] * 6, 3, 1, 1, 2, 1, 1) for coils in (1, 3))
    np.testing.assert_array_equal(images.squeeze().transpose(2, 3, 1, 0).reshape(6, 32, 40), result.complex_images)
    assert error(rss(to_images(kspace.squeeze()[..., 2, 1].T)), result.images[-1]) < 0.02
    assert error(replay(files["save_raw"], server=server.address).images, result.images) < 0.02
    assert not list(tmp_path.glob("*.h5"))


def test_lines_find_their_place_and_reference_and_noise_their_files(tmp_path):
    header, rows = scans.header((21, 26), lines=(0, 17, 7), calibration="separate"), np.arange(3, 21)
    batches = [
        scans.lines(KSPACE[..., :5], [0, 1], flags=scans.flag(19)),
        scans.lines(2 * KSPACE, [9, 10], [6, 7], flags=scans.flag(20)),
        scans.lines(KSPACE[..., 4:], rows, rows - 3, center_sample=9),
        scans.lines(KSPACE[..., :3:-1], rows, rows - 3, scans.flag(22), center_sample=12, contrast=1),
        scans.lines(9 * KSPACE, [4], flags=scans.flag(23)),
    ]
    (tmp_path / "k_traj.cfl").touch()
    save_readouts(scans.source(header, batches), tmp_path / "k.cfl")
    expected = KSPACE * (np.arange(21) >= 3)[:, None] * (np.arange(26) >= 4)
    np.testing.assert_array_equal(read_cfl(tmp_path / "k.cfl").squeeze().T, [expected, expected])
    np.testing.assert_array_equal(read_cfl(tmp_path / "k_ref.cfl").squeeze().T[:, 9:11], 2 * KSPACE[:, 9:11])
    np.testing.assert_array_equal(read_cfl(tmp_path / "k_noise.cfl").squeeze().T, KSPACE[:, :2, :5].reshape(3, 10))
    assert not (tmp_path / "k_traj.cfl").exists()


@pytest.mark.skipif(not shutil.which("bart"), reason="needs BART")
def test_bart_reconstructs_saved_spokes(tmp_path):
    raw = acquire("radial", matrix=48, coils=1, noise=0, save_raw=tmp_path / "k.cfl")
    subprocess.run(
        ["bart", "nufft", "-i", "-d", "48:48:1", "k_traj", "k", "image"], cwd=tmp_path, check=True, capture_output=True
    )
    image = read_cfl(tmp_path / "image.cfl").squeeze().T
    assert error(image, raw.truth[0]) < min(0.15, error(image[::-1, ::-1], raw.truth[0]) / 2)


def test_spokes_under_a_cartesian_header_keep_their_trajectory(tmp_path):
    spokes = np.exp(1j * np.pi * np.arange(21) / 21)[:, None] * np.linspace(-0.5, 0.5, 26)
    path = np.stack([spokes.real, spokes.imag], -1).astype(np.float32)
    batch = replace(scans.lines(KSPACE), trajectory=path)
    save_readouts(scans.source(scans.header((26, 26)), [batch]), tmp_path / "k.cfl")
    np.testing.assert_allclose(read_cfl(tmp_path / "k_traj.cfl").squeeze().T[..., :2], 26 * path, atol=1e-5)
    np.testing.assert_array_equal(read_cfl(tmp_path / "k.cfl").squeeze().T, KSPACE)


def test_readouts_that_make_no_array_are_refused_first_or_kept_as_mrd(tmp_path):
    with pytest.raises(InputError, match=r"EPI.*\.h5"):
        acquire("epi", matrix=32, save_raw=tmp_path / "k.cfl")
    uneven = [scans.lines(KSPACE, [0]), scans.lines(KSPACE[:2], [1])]
    with pytest.raises(ScanError, match=r"differ in their channels.*k\.partial\.h5 holds"):
        save_readouts(scans.source(scans.header((21, 26)), uneven), tmp_path / "k.cfl")
    assert [path.name for path in tmp_path.iterdir()] == ["k.partial.h5"]


def test_dicom_from_dicom_is_derived_and_looks_as_its_source_did(server, tmp_path):
    pixels = np.arange(30, dtype=np.uint16).reshape(5, 6)
    facts = {"PhotometricInterpretation": "MONOCHROME1", "SeriesDescription": "Größe 心臓", "PatientPosition": "FFP"}
    facts |= {"AcquisitionTime": "134501.250000", "TriggerTime": 320}
    dataset(pixels, SpecificCharacterSet="GB18030", **facts).save_as(tmp_path / "in.dcm", enforce_file_format=True)
    replay(tmp_path / "in.dcm", server=server.address, out=[tmp_path / "out.dcm", tmp_path / "out.png"])
    (file,) = map(pydicom.dcmread, (tmp_path / "out.dcm").iterdir())
    assert {name: file[name].value for name in facts} == facts
    assert file.ImageType[0] == "DERIVED"
    np.testing.assert_array_equal(file.pixel_array, pixels)
    assert np.asarray(Picture.open(tmp_path / "out.png")).ravel()[[0, -1]].tolist() == [255, 0]


def test_nifti_from_nifti_keeps_its_time_step(server, tmp_path):
    given = nibabel.Nifti1Image(np.ones((4, 5, 2, 3), np.float32), np.eye(4))
    given.header.set_xyzt_units("mm", "msec")
    given.header["pixdim"][4] = 721
    given.to_filename(tmp_path / "in.nii")
    replay(tmp_path / "in.nii", server=server.address, out=tmp_path / "out.nii")
    assert nibabel.load(tmp_path / "out.nii").header.get_zooms()[3] == pytest.approx(0.721)


def test_the_reported_exports(public_data, server, tmp_path):
    def export(name, ending):
        replay(public_data / f"cases/reported/{name}.h5", server=server.address, out=tmp_path / f"{name}{ending}")
        if ending == ".dcm":
            return [pydicom.dcmread(path) for path in sorted(tmp_path.glob(f"{name}.dcm/*"))]
        return [nibabel.load(path) for path in sorted(tmp_path.glob(f"{name}*.nii"))]

    assert [each.header.get_zooms() for each in export("nifti_time_step", ".nii")] == [(3, 3, 6, 2)]
    assert [each.shape for each in export("nifti_two_stacks", ".nii")] == [(40, 32, 3)] * 2
    assert [each.shape for each in export("nifti_rounded_positions", ".nii")] == [(40, 32, 12)]
    assert [each.TriggerTime for each in export("dicom_trigger_time", ".dcm")][::2] == [5, 45, 85, 125]
    assert {each.PatientPosition for each in export("dicom_patient_position", ".dcm")} == {"HFDL"}
