"""Bare arrays: which one is k-space, what its axes are, and how it was sampled."""

import h5py
import numpy as np
import pytest
import scipy.io

import scanner_sim
from protocol.errors import InputError
from protocol.records import Flag, flagged
from scanner_sim.readers import open_file
from tests import trajectories
from tests.raw_files import batches, headers_of, read_kspace, write_cfl, write_mat73
from tests.scans import STEP_1
from tests.support import accelerate, coil_images, error, rss, to_kspace, with_noise

KSPACE = to_kspace(coil_images((45, 38), coils=4))
SPOKES = np.exp(1j * np.pi * np.arange(7)[:, None] / 7) * np.linspace(-0.5, 0.5, 40, endpoint=False)
TRAJECTORY = np.stack([SPOKES.real, SPOKES.imag], -1).astype(np.float32)
SAMPLES = (np.arange(3 * 7 * 40).reshape(3, 7, 40) + 1j).astype(np.complex64)


def saved(folder, array=None, **arrays):
    path = folder / ("a.npz" if arrays else "a.npy")
    np.savez(path, **arrays) if arrays else np.save(path, array)
    return path


def test_a_plain_array_needs_no_words(tmp_path):
    for array in KSPACE, KSPACE[0], KSPACE[None, :1]:
        source = open_file(saved(tmp_path, array), {})
        assert (source.header.encoding.recon.matrix, source.notes, source.warnings) == ((38, 45, 1), (), ())


def test_missing_lines_tell_ky_from_kx_and_the_choice_is_said(tmp_path):
    thinned = accelerate(KSPACE, 2, 8)
    path = saved(tmp_path, thinned.T)
    np.testing.assert_array_equal(read_kspace(path), thinned)
    assert "kx 38, ky 45, coil 4" in open_file(path, {}).notes[0]


@pytest.mark.parametrize("array", [np.stack([KSPACE] * 2), KSPACE.swapaxes(0, 1), np.ones((9, 9, 9), complex)])
def test_an_ambiguous_order_names_the_shape_and_the_setting(array, tmp_path):
    with pytest.raises(InputError, match=rf"{array.shape}.*ambiguous.*axes=\w+,"):
        open_file(saved(tmp_path, array), {})


def test_the_setting_axes_decides(tmp_path):
    path = saved(tmp_path, KSPACE.transpose(2, 0, 1)[:, None])
    for axes in "kx,coil,ky", "(KX, Slices, Coils, KY)", "x channel y":
        np.testing.assert_array_equal(read_kspace(path, axes=axes), KSPACE)
    for axes, cause in ("kx,coyl,ky", "mean 'coil'"), ("kx,ky", "2 names"), ("kx,coil,slice", "named ky"):
        with pytest.raises(InputError, match=cause):
            open_file(path, {"axes": axes})


def test_the_setting_variable_decides(tmp_path):
    path = saved(tmp_path, data=KSPACE, Maps=2 * KSPACE)
    with pytest.raises(InputError, match=r"data \(4, 45, 38\) complex64, Maps .* setting variable"):
        open_file(path, {})
    np.testing.assert_array_equal(read_kspace(path, variable="maps"), 2 * KSPACE)
    with pytest.raises(InputError, match="did you mean 'data'"):
        open_file(path, {"variable": "dta"})


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (abs(KSPACE), "is real"),
        (0 * KSPACE, "all zero"),
        (KSPACE[:0], "empty"),
        (KSPACE[0, 0], "fewer than the two axes"),
        (np.where(np.arange(45)[:, None] == 7, np.nan, KSPACE), "NaN .* coil 0, ky 7, kx 0"),
        (np.array([{}]), "pickled"),
    ],
)
def test_what_is_no_kspace_is_refused(array, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        open_file(saved(tmp_path, array), {})


@pytest.mark.parametrize("shape", [(1, 300, 64, 64), (1, 2, 9000, 64), (1, 256, 8000, 8000), (70_000, 2, 8, 8)])
def test_limits_are_checked_before_anything_is_read(shape, tmp_path):
    with h5py.File(tmp_path / "huge.h5", "w") as file:
        file.create_dataset("kspace", shape, np.complex64, chunks=(1, 1, 8, 8))
    with pytest.raises(InputError, match="the limit is"):
        open_file(tmp_path / "huge.h5", {})


@pytest.mark.parametrize(("factor", "offset", "stop"), [(2, 0, 45), (3, 1, 45), (4, 3, 33), (1, 0, 30)])
def test_an_undersampled_array_says_so_in_its_header(factor, offset, stop, tmp_path):
    thinned = accelerate(KSPACE, factor, 10, offset) * (np.arange(45) < stop)[:, None]
    rows = np.flatnonzero(thinned.any(axis=(0, 2)))
    source = open_file(saved(tmp_path, thinned), {})
    headers, encoding = headers_of(source), source.header.encoding
    assert headers["idx"][STEP_1].tolist() == rows.tolist()
    assert source.readout_count == len(rows)
    assert encoding.acceleration == (factor, 1)
    assert encoding.limits[STEP_1].model_dump() == {"minimum": rows[0], "maximum": rows[-1], "center": 22}
    assert flagged(headers, Flag.CALIBRATION).tolist() == ((rows - 22) % factor != offset).tolist()


def test_kspace_that_is_not_centred_gets_a_warning(tmp_path):
    (warning,) = open_file(saved(tmp_path, np.fft.fft2(coil_images())), {}).warnings
    assert "fftshift" in warning


def test_lost_lines_are_no_acceleration(tmp_path):
    holed = KSPACE * ~np.isin(np.arange(45), [3, 9, 30])[:, None]
    assert open_file(saved(tmp_path, holed), {}).header.encoding.acceleration == (1, 1)


def _numpy(folder):
    return saved(folder, kspace=SAMPLES, trajectory=TRAJECTORY, shape=[40, 40]), {}


def _matlab(folder):
    scipy.io.savemat(folder / "a.mat", {"rawdata": SAMPLES.T, "k": SPOKES.T})
    return folder / "a.mat", {"trajectory": "k"}


def _matlab_hdf5(folder):
    write_mat73(folder / "a.mat", kdata=SAMPLES.T, traj=TRAJECTORY.T)
    return folder / "a.mat", {}


def _bart(folder):
    write_cfl(folder / "k", SAMPLES.T[None])
    write_cfl(folder / "t", 40 * np.stack([SPOKES.T.real, SPOKES.T.imag, np.zeros((40, 7))]))
    return folder / "k.cfl", {"trajectory": "t"}


def _two_files(folder):
    np.save(folder / "path.npy", TRAJECTORY)
    return saved(folder, SAMPLES), {"trajectory": str(folder / "path.npy")}


@pytest.mark.parametrize("write", [_numpy, _matlab, _matlab_hdf5, _bart, _two_files])
def test_shots_come_with_their_trajectory(write, tmp_path):
    source = open_file(*write(tmp_path))
    (shots,), encoding = batches(source), source.header.encoding
    np.testing.assert_array_equal(shots.data, SAMPLES.swapaxes(0, 1))
    np.testing.assert_allclose(shots.trajectory, TRAJECTORY, atol=1e-6)
    assert (encoding.recon.matrix, encoding.trajectory_units) == ((40, 40, 1), "cycles_per_pixel")
    assert any("estimated" in warning for warning in source.warnings) == (write not in (_numpy, _bart))


def test_weights_are_a_third_column_and_the_setting_overrules_the_shape(tmp_path):
    path = saved(tmp_path, kspace=SAMPLES, trajectory=TRAJECTORY, weights=abs(SPOKES), shape=[30, 36])
    assert open_file(path, {}).header.encoding.recon.matrix == (36, 30, 1)
    source = open_file(path, {"matrix": "20x24"})
    assert source.header.encoding.recon.matrix == (20, 24, 1)
    np.testing.assert_allclose(batches(source)[0].trajectory[..., 2], abs(SPOKES), rtol=1e-6)


def test_a_spirals_size_follows_from_its_pitch(tmp_path):
    progress = np.linspace(0, 1, 2000)
    spiral = 0.5 * progress * np.exp(2j * np.pi * (8 * progress + np.arange(4)[:, None] / 4))
    source = open_file(saved(tmp_path, kspace=np.ones((2, 4, 2000), complex), trajectory=spiral), {})
    assert source.header.encoding.recon.matrix == (64, 64, 1)


@pytest.mark.parametrize(
    ("trajectory", "cause"),
    [(TRAJECTORY[:, :-1], "wrong length"), (TRAJECTORY * np.nan, "NaN"), (np.ones((7, 40, 4)), "no trajectory")],
)
def test_a_bad_trajectory_is_refused(trajectory, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        open_file(saved(tmp_path, kspace=SAMPLES, trajectory=trajectory), {})


PICTURES = coil_images((45, 52), coils=3)
CENTRED = to_kspace(PICTURES)


@pytest.mark.parametrize(
    ("array", "settings", "hint"),
    [
        (PICTURES, {"domain": "image"}, "domain=image"),
        (np.fft.ifftshift(PICTURES, (1, 2)), {"domain": "image", "fftshift": "image"}, "image and fftshift=image"),
        (np.fft.ifftshift(CENTRED, (1, 2)), {"fftshift": "kspace"}, "fftshift=kspace"),
        (np.fft.fft2(np.fft.ifftshift(PICTURES, (1, 2))), {"fftshift": "kspace"}, "fftshift=kspace"),
        (np.fft.fftshift(np.fft.fft2(PICTURES), (1, 2)), {"fftshift": "image"}, "fftshift=image"),
        (np.fft.fft2(PICTURES), {"fftshift": "both"}, "fftshift=both"),
    ],
)
def test_a_warning_names_the_setting_that_makes_it_centred_kspace(array, settings, hint, tmp_path, server):
    path = saved(tmp_path, array)
    assert hint in open_file(path, {}).warnings[0]
    result = scanner_sim.replay(path, server=server.address, **settings)
    assert error(result.images[0], rss(PICTURES)) < 1e-4
    assert not result.warnings


def test_a_real_volume_of_images_and_its_fov(tmp_path, server):
    volume = rss(PICTURES) * np.array([0.5, 1, 0.8, 0.2])[:, None, None]
    path, settings = saved(tmp_path, volume), {"domain": "image", "axes": "kz,ky,kx", "fov_m": "0.26x0.18"}
    assert error(scanner_sim.replay(path, server=server.address, **settings).images, volume) < 1e-4
    assert open_file(path, settings).header.encoding.recon.fov_m[:2] == pytest.approx((0.26, 0.18))


def sampled(k):
    """(coil, ...) of PICTURES' central 40 x 40 at kx + i ky in cycles per pixel."""
    along_x, along_y = (np.exp(-2j * np.pi * np.outer(np.arange(-20, 20), part)) for part in (k.real, k.imag))
    return np.einsum("cys,ys->cs", PICTURES[:, 2:42, 6:46] @ along_x, along_y).reshape(3, *k.shape)


RADIAL = np.outer(np.exp(1j * np.pi * np.arange(64) / 64), np.arange(-40, 40) / 80)


@pytest.mark.parametrize("array", [sampled(RADIAL), RADIAL, with_noise(0 * CENTRED, 1)], ids=["spokes", "k", "noise"])
def test_what_is_no_cartesian_kspace_draws_a_warning(array, tmp_path, server):
    assert scanner_sim.replay(saved(tmp_path, array), server=server.address).warnings


@pytest.mark.parametrize(
    ("unit", "settings"),
    [(200, {"fov_m": 0.2}), (200, {"matrix": 40}), (200, {}), (40, {"matrix": 40}), (2 * np.pi, {"matrix": 40})],
)
def test_a_trajectory_in_other_units(unit, settings, tmp_path, server):
    spiral = (
        0.5 * np.linspace(0, 1, 900) * np.exp(2j * np.pi * (5 * np.linspace(0, 1, 900) + np.arange(4)[:, None] / 4))
    )
    path = saved(tmp_path, kspace=sampled(spiral), trajectory=unit * spiral)
    assert (
        error(scanner_sim.replay(path, server=server.address, **settings).images[0], rss(PICTURES)[2:42, 6:46]) < 0.06
    )


def test_each_frame_may_have_a_trajectory_of_its_own(tmp_path):
    paths = SPOKES * np.exp(1j * np.arange(3))[:, None, None]
    source = open_file(saved(tmp_path, kspace=np.stack([SAMPLES] * 3), trajectory=paths, shape=[40, 40]), {})
    np.testing.assert_allclose([batch.trajectory @ (1, 1j) for batch in batches(source)], paths, atol=1e-6)


def test_three_shots_are_no_third_column(tmp_path):
    source = open_file(saved(tmp_path, kspace=SAMPLES[:, :3], trajectory=TRAJECTORY[:3].T, shape=[40, 40]), {})
    np.testing.assert_allclose(batches(source)[0].trajectory, TRAJECTORY[:3], atol=1e-6)


@pytest.mark.parametrize("stated", ["none", "kspace", "image", "both"])
@pytest.mark.parametrize("right", ["none", "kspace", "image", "both"])
def test_the_advice_is_the_right_fftshift_whatever_was_set(stated, right, tmp_path):
    """Of an object that nearly fills the FOV, and so leaves little of the middle empty."""
    images = coil_images((60, 70), coils=3)[:, 7:55, 9:59]
    kspace = to_kspace(np.fft.fftshift(images, (1, 2)) if right in ("image", "both") else images)
    path = saved(tmp_path, np.fft.ifftshift(kspace, (1, 2)) if right in ("kspace", "both") else kspace)
    advice = [warning.rpartition("fftshift=")[2] for warning in open_file(path, {"fftshift": stated}).warnings]
    assert advice == [right] * (stated != right)


@pytest.mark.parametrize("shots", [sampled(RADIAL)[0].T, sampled(RADIAL), sampled(RADIAL)[0, :, 40:].T])
def test_shots_without_a_trajectory_are_told_to_name_it(shots, tmp_path):
    (warning,) = open_file(saved(tmp_path, shots), {}).warnings
    assert "setting trajectory" in warning


@pytest.mark.parametrize("k", [SPOKES.T, TRAJECTORY.T])
def test_a_trajectory_may_be_named_k(k, tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"data": SAMPLES.T, "k": k})
    np.testing.assert_allclose(batches(open_file(tmp_path / "a.mat", {}))[0].trajectory, TRAJECTORY, atol=1e-6)


def test_kspace_may_be_named_k_too(tmp_path):
    path = saved(tmp_path, k=CENTRED, maps=PICTURES)
    np.testing.assert_array_equal(read_kspace(path, variable="k"), CENTRED)
    with pytest.raises(InputError, match="which is k-space"):
        open_file(path, {})


@pytest.mark.parametrize(
    ("k", "readouts"),
    [(trajectories.radial(64, 512, golden=True), 512), (trajectories.spiral(40, per_turn=3277)[:, :65537], 2)],
    ids=["spokes", "one spiral"],
)
def test_a_flat_list_of_any_length(k, readouts, tmp_path, server):
    path = saved(tmp_path, kspace=trajectories.spectrum(k, (40, 40)).ravel(), trajectory=k.ravel(), shape=[40, 40])
    result = scanner_sim.replay(path, server=server.address)
    assert (result.readouts, result.warnings) == (readouts, [])
    assert error(result.images[0], trajectories.truth((40, 40))) < 0.06


@pytest.mark.parametrize("order", ["xy", "yx"])
@pytest.mark.parametrize("shape", [(31, 40), (44, 36), (36, 36)])
def test_the_extents_or_a_setting_give_the_order_of_the_columns(shape, order, tmp_path, server):
    k = 1.01 * trajectories.radial(max(shape), 70)
    coord = (trajectories.columns(k) * shape[::-1])[..., :: 1 if order == "xy" else -1]
    path = saved(tmp_path, ksp=trajectories.coil_spectra(k, shape, 2), coord=coord, shape=shape)
    result = scanner_sim.replay(path, server=server.address, trajectory_axes=order if shape[0] == shape[1] else None)
    assert not result.warnings
    assert error(result.images[0], trajectories.truth(shape, 2)) < 0.06


@pytest.mark.parametrize(("unit", "size"), [(1, 64), (64, 64), (300, 64)])
def test_a_variable_density_spirals_size_follows_from_its_centre(unit, size, tmp_path):
    turns = np.linspace(0, 1, 3000)[:, None] ** 0.7 * 40
    radius = 4 * (turns + np.maximum(turns - 2, 0) * 2) / 64
    spiral = (radius * np.exp(2j * np.pi * (turns + np.arange(4) / 4)))[radius[:, 0] <= 0.5].T
    source = open_file(saved(tmp_path, kspace=np.ones((2, *spiral.shape), complex), trajectory=unit * spiral), {})
    assert source.header.encoding.recon.matrix[0] == pytest.approx(size, abs=2)


@pytest.mark.parametrize(("axis", "name"), [(1, "phase axis"), (2, "readout")])
def test_half_of_kspace_is_not_zero_filled_in_silence(axis, name, tmp_path, server):
    half = CENTRED * (np.indices(CENTRED.shape)[axis] >= CENTRED.shape[axis] // 2)
    (warning,) = scanner_sim.replay(saved(tmp_path, half), server=server.address).warnings
    assert f"half of k-space is missing along the {name}" in warning


def test_auto_says_what_shows_an_image_that_it_cannot_unfold(tmp_path, server):
    path = saved(tmp_path, CENTRED * (np.arange(45) % 2 == 0)[:, None])
    with pytest.raises(InputError, match=r"calibration.*-a fft\) shows the aliased image"):
        scanner_sim.replay(path, server=server.address)
    assert "aliased" in scanner_sim.replay(path, server=server.address, algorithm="fft").warnings[0]


def test_the_public_spiral_without_a_shape_is_not_cropped(public_data):
    assert open_file(public_data / "arrays/spiral_no_shape.mat", {}).header.encoding.recon.matrix == (320, 320, 1)
