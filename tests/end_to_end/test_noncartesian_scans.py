"""Spirals and radials through a real server: emulated, built by hand as other senders do, and from real files."""

from dataclasses import replace

import h5py
import numpy as np
import pytest

import scanner_sim
from protocol.data import Gradients
from protocol.errors import InputError, SpinwireError
from protocol.header import Encoding, Limit, ScanHeader, Space
from tests.scans import STEP_1, lines, send
from tests.support import error, error_inside_object, rss, to_images, with_noise
from tests.trajectories import cartesian, coil_spectra, columns, fast_spiral, spiral, truth

SHAPE, FOV_M = (40, 48), (0.24, 0.2)
K = fast_spiral(48, 6)
DATA, TRUTH = coil_spectra(K, SHAPE, 2), truth(SHAPE, 2)
PER_PIXEL = columns(K)
PER_M = PER_PIXEL / 0.005


def header(shots=6, fov_m=FOV_M, recon=SHAPE, encoded=None, counts=None, **fields):
    limits = {name: Limit(maximum=count - 1) for name, count in ({STEP_1: shots} | (counts or {})).items()}
    encoding = Encoding(
        encoded=encoded or Space(matrix=(48, 40, 1), fov_m=(*fov_m, 0.005)),
        recon=Space(matrix=(*recon[::-1], 1), fov_m=(*fov_m, 0.005)),
        limits=limits,
        trajectory="spiral",
        **fields,
    )
    return ScanHeader(encodings=(encoding,))


def shots(trajectory=PER_PIXEL, data=DATA, **fields):
    return replace(lines(data, **fields), trajectory=np.asarray(trajectory, np.float32))


def with_third(column):
    return shots(np.dstack([PER_PIXEL, np.broadcast_to(column, K.shape)]))


def assert_is_the_object(image):
    assert error_inside_object(image, TRUTH) < 0.015
    assert error(image, TRUTH) < 0.02  # gridding leaves the spiral's faint arcs in the corners


@pytest.fixture(params=["address", "mrd"])
def image(request, server):
    def only_image(scan_header, *batches, **options):
        recorder = send(getattr(server, request.param), scan_header, batches, **options)
        assert not recorder.warnings
        (pixels,) = recorder.series.magnitudes()
        return pixels

    return only_image


@pytest.mark.parametrize(
    ("preset", "given"),
    [
        ("spiral", {"matrix": "48x37", "fov_m": "0.25x0.26", "interleaves": 5, "coils": 2}),
        ("radial", {"matrix": 48, "angles": "golden", "repetitions": 2, "slices": 2, "coils": 2}),
        ("spiral-square", {"matrix": 64}),
    ],
)
def test_gradients_give_the_same_image_as_the_trajectory(server, preset, given):
    sent, integrated = (
        scanner_sim.scan(preset, server=server.address, send=what, **given) for what in ("trajectory", "gradients")
    )
    np.testing.assert_allclose(integrated.images, sent.images, atol=1e-4 * sent.images.max())
    assert integrated.nrmse < 0.03
    assert not integrated.warnings


@pytest.mark.parametrize("interleaves", [2, 3, 4])
def test_the_papers_spiral_may_be_interleaved(server, interleaves):
    result = scanner_sim.scan("spiral-square", server=server.address, algorithm="spiral-polar", interleaves=interleaves)
    assert result.nrmse < 0.003
    assert not result.warnings


def test_a_shot_too_long_for_one_readout_comes_in_segments(server):
    result = scanner_sim.scan("spiral-square", server=server.address, matrix=256)
    assert (result.readouts, result.algorithm) == (2, "spiral-polar")
    assert result.nrmse < 0.003


@pytest.mark.parametrize("calibration", ["embedded", "separate"])
@pytest.mark.parametrize(("asked", "run"), [("cg-sense", "cg-sense"), ("auto", "sparse")])
def test_dropping_half_of_the_interleaves_is_undone(server, calibration, asked, run):
    gridded, unfolded = (
        scanner_sim.scan(
            "spiral", server=server.mrd, algorithm=name, matrix=64, acceleration=2, calibration=calibration
        )
        for name in ("gridding", asked)
    )
    assert unfolded.algorithm == run
    assert unfolded.nrmse < 0.15 * gridded.nrmse


@pytest.mark.parametrize(
    ("units", "trajectory"),
    [
        ("cycles_per_pixel", PER_PIXEL),
        ("rad_per_pixel", 2 * np.pi * PER_PIXEL),
        ("matrix", PER_PIXEL * (48, 40)),
        ("per_m", PER_M),
        ("rad_per_m", 2 * np.pi * PER_M),
    ],
)
def test_units_are_worked_out_and_named(server, units, trajectory):
    recorder = send(server.address, header(), [shots(trajectory)])
    assert_is_the_object(recorder.series.magnitudes()[0])
    assert [f"unit {units}," in note for note in recorder.notes] == [True]


@pytest.mark.parametrize(
    ("matrix", "fov_m", "trajectory"),
    [
        ((96, 80), (0.48, 0.4), PER_PIXEL * (96, 80)),
        ((96, 80), (0.48, 0.4), PER_PIXEL * (48, 40)),
        ((96, 40), (0.48, 0.2), PER_PIXEL),
        ((460, 6), FOV_M, PER_PIXEL),
    ],
)
def test_the_encoded_space_may_be_oversampled_or_count_samples_and_shots(image, matrix, fov_m, trajectory):
    encoded = Space(matrix=(*matrix, 1), fov_m=(*fov_m, 0.005))
    assert_is_the_object(image(header(encoded=encoded), shots(trajectory)))


def test_another_recon_matrix_changes_the_resolution_and_not_the_fov(image):
    assert_is_the_object(image(header(recon=(80, 96)), shots())[::2, ::2])
    coarse = rss(to_images(coil_spectra(cartesian((20, 24)), (20, 24), 2)))
    assert error(image(header(recon=(20, 24)), shots()), coarse) < 0.03


def test_ambiguous_units_are_refused_until_the_parameter_decides(image):
    wide, batch = header(fov_m=(0.84, 0.7)), shots(PER_PIXEL * (48, 40))
    with pytest.raises(SpinwireError, match="trajectory_units to one of matrix, per_m"):
        image(wide, batch)
    assert_is_the_object(image(wide, batch, trajectory_units="matrix"))


def test_the_parameter_overrides_the_header(image):
    assert_is_the_object(image(header(trajectory_units="matrix"), shots(PER_M), trajectory_units="per_m"))


@pytest.mark.parametrize("column", [0, 3.5, np.linspace(-1e-7, 1e-7, K.shape[1])])
def test_a_third_column_may_be_the_kz_of_one_plane(image, column):
    assert_is_the_object(image(header(), with_third(column)))


def test_a_third_column_may_hold_density_weights(image):
    weights = abs(K) ** 2
    along_y, along_x = (np.outer(np.arange(n) - n // 2, k) for n, k in zip(SHAPE, (K.imag, K.real), strict=True))
    weighted = (DATA * weights).reshape(2, 1, -1)
    direct = np.exp(2j * np.pi * along_y) * weighted @ np.exp(2j * np.pi * along_x).T
    assert error(image(header(), with_third(weights), algorithm="gridding", corners="keep"), rss(direct)) < 0.002


def test_averages_are_averaged(image):
    noise = with_noise(np.zeros_like(DATA), 5)
    batches = shots(data=DATA + noise), shots(data=DATA - noise, average=1)
    averaged, clean = image(header(counts={"average": 2}), *batches), image(header(), shots())
    np.testing.assert_allclose(averaged, clean, atol=1e-4)


def test_segments_of_unequal_length_are_joined_into_their_shots(image):
    k = spiral(48, 2)
    data, parts = coil_spectra(k, SHAPE, 2), (slice(900), slice(900, None))
    batches = [shots(columns(k)[:, part], data[..., part], segment=index) for index, part in enumerate(parts)]
    assert error(image(header(2, counts={"segment": 2}), *batches, algorithm="spiral-polar"), TRUTH) < 0.01


def test_shots_of_unequal_length_discards_and_a_stray_readout(image):
    junk = with_noise(np.zeros((2, 6, 3)), 100)
    stray = shots(np.zeros((1, 1, 2)), junk[:, :1, :1], steps=[99])
    padded = shots(np.pad(PER_PIXEL, ((0, 0), (3, 0), (0, 0))), np.dstack([junk, DATA]), discard_pre=3)
    shorter = shots(PER_PIXEL[:, :-9], DATA[..., :-9])
    assert_is_the_object(image(header(), stray, shorter[:2], padded[2:], stray))


def played(points, **fields):
    return replace(shots(**fields), gradients=Gradients(np.full((6, 2, points), 1e-3, np.float32), 1e-5, 0))


@pytest.mark.parametrize(
    ("scan_header", "batch", "message"),
    [
        (header(), shots(1.5 * PER_PIXEL), "beyond ±0.5"),
        (header(trajectory_units="cycles_per_pixel"), shots(1.6 * PER_PIXEL), "beyond ±0.5"),
        (header(), shots(0.01 * PER_PIXEL), "far short"),
        (header(), shots(0 * PER_PIXEL), "zero throughout"),
        (header(), shots(np.nan * PER_PIXEL), "NaN"),
        (header(), lines(DATA), "no trajectory"),
        (header(), with_third(np.arange(6)[:, None] / 10), "is 3D, since its kz runs from 0 to 0.5, .* z = 1"),
        (header(), with_third(K.real), "is 3D, since its kz"),
        (header(counts={"kspace_encode_step_2": 6}), shots(kspace_encode_step_2=range(6)), "is 3D, since its part"),
        (header(), played(100), "too short"),
        (header(), played(999, sample_time_us=0), "no dwell time"),
    ],
)
def test_what_cannot_be_used_is_named(server, scan_header, batch, message):
    with pytest.raises(InputError, match=message):
        send(server.address, scan_header, [batch])


def test_the_simulated_epi_file_gives_the_direct_transform(server, public_data):
    with h5py.File(public_data / "mrd/koma_epi.mrd") as file:
        rows = next(iter(file.values()))["data"][:]
    k, samples = np.concatenate(rows["traj"]).reshape(-1, 2), np.concatenate(rows["data"]).view(np.complex64)
    along_x, along_y = (np.exp(2j * np.pi * np.outer(np.arange(-51, 51) * 101 / 102, each)) for each in k.T)
    result = scanner_sim.replay(public_data / "mrd/koma_epi.mrd", server=server.address)
    assert error(result.images[0], abs(along_y * samples @ along_x.T)) < 0.03


def test_the_simulated_spiral_file_gives_the_direct_transform(server, public_data):
    with h5py.File(public_data / "mrd/jemris_spiral.h5") as file:
        rows = next(iter(file.values()))["data"][1:]
    k = np.stack(rows["traj"]).reshape(len(rows), -1, 3)[..., :2] / 220
    areas = abs((k * np.gradient(k, axis=1)).sum(axis=-1)).ravel()  # of an Archimedean spiral
    along_x, along_y = (np.exp(2j * np.pi * np.outer(np.arange(-110, 110, 5), each)) for each in k.reshape(-1, 2).T)
    direct = abs(along_y * (areas * np.concatenate(rows["data"]).view(np.complex64)) @ along_x.T)
    result = scanner_sim.replay(public_data / "mrd/jemris_spiral.h5", server=server.address)
    disc = np.hypot(*np.meshgrid(*[np.arange(-110, 110, 5)] * 2)) <= 110  # beyond it the transform has aliasing
    assert error(result.images[0, ::5, ::5] * disc, direct * disc) < 0.05
    assert not result.warnings


@pytest.mark.parametrize(("name", "algorithm", "size"), [("spiral20", "gridding", 192), ("radial12", "sparse", 128)])
def test_the_real_scans_stream_through_the_server(server, public_data, name, algorithm, size):
    result = scanner_sim.replay(public_data / f"noncartesian/{name}.npz", server=server.address)
    assert (result.algorithm, result.images.shape, result.warnings) == (algorithm, (1, size, size), [])
