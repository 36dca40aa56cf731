"""The presets with real spin physics, volumes and simultaneous slices; the brain, and the user's own objects."""

import nibabel
import numpy as np
import pytest

import scanner_sim
from scanner_sim import InputError, Tissue
from scanner_sim.emulator.emulation import emulate_preset
from scanner_sim.signal.tissues import FLUID, GREY_MATTER, WHITE_MATTER
from tests.support import error

STRIPES = {
    tissue: np.tile(np.arange(48) // 12 == n, (48, 1)) for n, tissue in enumerate([FLUID, GREY_MATTER, WHITE_MATTER])
}


@pytest.fixture
def scan(server):
    def play(preset, **settings):
        result = scanner_sim.scan(preset, server=server.address, **{"matrix": 48, "noise": 0} | settings)
        assert not result.warnings
        return result

    return play


@pytest.mark.parametrize(
    ("preset", "settings", "darkest_first"),
    [
        ("mprage", {"partitions": 8, "matrix": (48, 8)}, [0, 1, 2]),
        ("tse", {"te_s": 0.01, "tr_s": 0.5, "echo_train_length": 3}, [0, 1, 2]),
        ("tse", {}, [2, 1, 0]),
        ("tse", {"ti_s": 2.35}, [0, 2, 1]),
        ("bssfp", {}, [2, 1, 0]),
        ("epi", {"b_value_s_per_mm2": 1000}, [0, 2, 1]),
    ],
    ids=["mprage", "T1", "T2", "FLAIR", "bssfp", "diffusion"],
)
def test_fluid_grey_and_white_matter_have_their_usual_order(scan, preset, settings, darkest_first):
    images = scan(preset, phantom=STRIPES, coils=1, coil_type="uniform", **settings).images
    image = images[len(images) // 2]
    assert np.argsort(image[len(image) // 2, [6, 18, 30]]).tolist() == darkest_first


def test_bssfp_has_its_band_at_half_the_inverse_of_tr(scan):
    field_hz = np.tile(np.linspace(-20, 168, 48), (48, 1))
    phantom, settings = {WHITE_MATTER: np.ones((8, 8))}, {"coils": 1, "coil_type": "uniform", "tr_s": 0.005}
    profile = scan("bssfp", phantom=phantom, field_map_hz=field_hz, **settings).images[0, 24, 4:-4]
    assert field_hz[0, 4 + profile.argmin()] == pytest.approx(100, abs=4)
    assert profile.min() < 0.3 * profile.max()


@pytest.mark.parametrize(
    ("preset", "settings", "images"),
    [
        ("gre", {"echoes": 3, "decay": True}, 3),
        ("gre", {"partitions": 12, "repetitions": 2, "rotation_deg": (20, 0, 10)}, 24),
        ("gre", {"partitions": 24, "acceleration": "2x2", "caipi_shift": 1, "calibration_lines": 16}, 24),
        ("gre", {"partitions": 24, "acceleration": 3, "sampling": "poisson-disc", "calibration_lines": 16}, 24),
        ("gre", {"spoiling": "gradient", "dummy_shots": 200, "slices": 2}, 2),
        ("bssfp", {"acceleration": 2, "repetitions": 3}, 3),
        ("bssfp", {"partitions": 6, "matrix": 16, "coils": 2}, 6),
        ("tse", {"acceleration": 2, "calibration": "separate", "echo_train_length": 5, "te_s": 0.03}, 1),
        ("tse", {"phantom": "heart", "echo_train_length": 3, "te_s": 0.02, "tr_s": 1}, 1),
        ("epi", {"multiband": 2, "slices": 8}, 8),
        ("epi", {"multiband": 2, "slices": 8, "acceleration": 2, "coils": 24, "slice_thickness_m": 0.01}, 8),
        ("epi", {"multiband": 3, "slices": 12, "coils": 24, "b_value_s_per_mm2": 500}, 12),
    ],
)
def test_the_images_are_their_truth(scan, preset, settings, images):
    result = scan(preset, **settings)
    assert len(result.images) == images
    assert result.nrmse < 0.05


@pytest.mark.parametrize(("multiband", "slices"), [(2, 8), (3, 12)])
def test_each_simultaneous_slice_is_its_own_truth_and_not_its_partner_s(scan, multiband, slices):
    result = scan("epi", multiband=multiband, slices=slices, coils=24)
    errors = np.array([[error(image, truth) for truth in result.truth] for image in result.images])
    assert errors.argmin(axis=1).tolist() == list(range(slices))
    assert errors.diagonal().max() < 0.03


def test_a_volume_has_the_slices_of_a_2d_scan(scan):
    marked = {"marker_m": (0.03, -0.02, 0.01), "coils": 2}
    volume, slices = scan("gre", partitions=7, **marked).images, scan("gre", slices=7, **marked).images
    np.testing.assert_allclose(volume, slices, atol=0.01 * slices.max())
    assert np.unravel_index(volume.argmax(), volume.shape)[0] == 5


@pytest.mark.parametrize(
    ("preset", "settings", "message"),
    [
        ("tse", {"echo_spacing_s": 0.002}, "nearest feasible value is echo_spacing_s="),
        ("tse", {"tr_s": 0.1}, "nearest feasible value is tr_s="),
        ("mprage", {"ti_s": 0.05}, "nearest feasible value is ti_s="),
        ("epi", {"multiband": 2, "slices": 3}, "multiple of 2 slices"),
        ("epi", {"b_value_s_per_mm2": 1000, "te_s": 0.03}, "nearest feasible value is te_s="),
        ("gre", {"acceleration": "2x2"}, "needs a 3D scan"),
        ("gre", {"phantom": {"water": np.ones((4, 4))}}, "scanner_sim.Tissue"),
        ("gre", {"phantom": {FLUID: np.ones(4)}}, r"expected numbers as \(y, x\)"),
        ("gre", {"field_map_hz": np.full((4, 4), 1j)}, "must be real"),
    ],
)
def test_what_cannot_be_played_is_refused(preset, settings, message):
    with pytest.raises(InputError, match=message):
        emulate_preset(preset, settings)


def test_a_tissue_that_cannot_be_is_refused():
    with pytest.raises(InputError, match=r"T2\* at most T2"):
        Tissue(proton_density=1, t1_s=1, t2_s=0.05, t2_star_s=0.1)


def test_the_brain_has_fluid_in_its_ventricles_and_a_scalp_around_it(scan):
    image = scan("tse", phantom="brain", matrix=64, coils=1, coil_type="uniform").images[0]
    ventricles, white = image[23:28, 29:36].max(), image[22, 26]
    assert ventricles > 2 * white > 10 * image[:, :8].mean()
    assert 34 < np.count_nonzero(image[32] > 0.3 * white) < 46


@pytest.mark.parametrize("kind", ["array", "labels", "maps"])
def test_the_users_volume_lies_where_it_should(scan, tmp_path, kind):
    block = np.zeros((16, 16, 16))
    block[9:12, 3:6, 11:14] = 1  # superior, anterior and left
    phantom = {FLUID: block}
    if kind != "array":
        values = block.T if kind == "labels" else np.stack([0 * block.T, block.T], axis=-1)
        nibabel.save(nibabel.Nifti1Image(values, np.diag([-16, -16, 16, 1])), phantom := tmp_path / "object.nii.gz")
    images = scan("gre", phantom=phantom, matrix=16, partitions=16, slice_thickness_m=0.016, coil_type="uniform").images
    assert np.argwhere(images > images.max() / 2).mean(axis=0) == pytest.approx((10, 4, 12), abs=0.1)


@pytest.mark.parametrize(("preset", "settings"), [("gre", {"echoes": 4}), ("bssfp", {"states": 50})])
def test_the_truth_holds_the_fats_dephasing(server, preset, settings):
    shifted, plain = (
        scanner_sim.scan(preset, server=server.address, matrix=64, chemical_shift=on, **settings)
        for on in (True, False)
    )
    assert shifted.nrmse < 0.02
    assert np.linalg.norm(shifted.truth - plain.truth) > 0.1 * np.linalg.norm(plain.truth)


def test_a_complex_image_keeps_its_phase_from_scan_to_scan(server):
    scan = {"server": server.address, "parameters": {"output": "complex"}, "matrix": 32, "coils": 8}
    first, *others = (
        scanner_sim.scan("gre", **scan, **changed).images
        for changed in ({}, {"seed": 1}, {"seed": 2}, {"flip_angle_deg": 60})
    )
    assert max(abs(np.angle(np.vdot(first, other))) for other in others) < 0.3


@pytest.mark.parametrize(
    ("te_s", "warning", "note"),
    [
        (0.001, "te_s=0.01, the train's first echo", ""),
        (0.3, "te_s=0.16, the train's last", ""),
        (0.033, "", "0.03"),
        (0.03, "", ""),
    ],
)
def test_tse_says_when_it_plays_another_echo_time(te_s, warning, note):
    source = emulate_preset("tse", {"matrix": 32, "te_s": te_s}).source
    for said, wanted in (source.warnings, warning), (source.notes, note):
        assert [wanted in text for text in said] == [True] * bool(wanted)
