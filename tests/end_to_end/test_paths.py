"""A pathlib.Path is taken wherever a file is, and a NIfTI phantom is read as its header says."""

import nibabel
import numpy as np
import pytest

import recon_server
import scanner_sim
from protocol.header import Space
from scanner_sim.emulator.user_objects import tissue_maps
from scanner_sim.requests import scan_request
from scanner_sim.signal.sampling import Plane
from tests.pulseq_files import gradient_echo
from tests.pulseq_twix import acquire

IMAGE = Space(matrix=(8, 8, 1), fov_m=(0.2, 0.2, 0.005))


def test_the_sequence_of_a_twix_file(server, tmp_path):
    twix = acquire(gradient_echo(), tmp_path)
    assert len(scanner_sim.replay(twix, sequence=tmp_path / "a.seq", server=server.address).images) == 1


def test_phantom_field_map_and_trajectory(server, tmp_path):
    np.save(tmp_path / "ones.npy", np.ones((8, 8)))
    raw = scanner_sim.acquire("radial", matrix=16, phantom=tmp_path / "ones.npy", field_map_hz=tmp_path / "ones.npy")
    np.save(tmp_path / "k.npy", raw.kspace[0])
    np.save(tmp_path / "path.npy", raw.trajectory[0])
    result = scanner_sim.replay(
        tmp_path / "k.npy", trajectory=tmp_path / "path.npy", shape=(16, 16), server=server.address
    )
    assert result.images.shape == (1, 16, 16)


def test_a_config_text_and_parameters(tmp_path):
    (config := tmp_path / "chain.xml").write_text("<configuration/>")
    _, options = scan_request("gre", {}, {"algorithm": config, "parameters": {"weights": tmp_path / "own.npz"}})
    assert (options.algorithm, options.parameters) == ("<configuration/>\n", {"weights": str(tmp_path / "own.npz")})


def test_weights_for_reconstruct(tmp_path):
    with pytest.raises(recon_server.InputError, match=r"own\.npz.*(No such|no such|cannot be read|not exist)"):
        recon_server.reconstruct(np.ones((1, 8, 8), np.complex64), "pf-cnn", weights=tmp_path / "own.npz")


@pytest.mark.parametrize(("unit", "step"), [("meter", 0.002), ("mm", 2), ("micron", 2000), ("unknown", 2)])
def test_a_nifti_phantom_has_the_unit_of_its_header(tmp_path, unit, step):
    image = nibabel.Nifti1Image(np.ones((50, 30, 4), np.uint8), np.diag([step, step, step, 1]))
    image.header.set_xyzt_units(unit, "sec")
    image.to_filename(tmp_path / "labels.nii")
    assert tissue_maps(tmp_path / "labels.nii", IMAGE).reach_m(Plane()) == pytest.approx((0.051, 0.031))


def test_labels_of_41_megabytes_may_pack_very_well(tmp_path):
    labels = np.zeros((345, 345, 345), np.uint8, order="F")
    labels[100:200, 100:250, 150:200] = 3
    nibabel.Nifti1Image(labels, np.eye(4)).to_filename(path := tmp_path / "labels.nii.gz")
    assert path.stat().st_size < 4 * labels.size / 200
    (voxels,) = tissue_maps(path, IMAGE).maps.values()
    assert np.count_nonzero(voxels.values) == 100 * 150 * 50
