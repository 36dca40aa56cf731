"""Stacks and 3D trajectories through a real server: as other senders write them, from files, and emulated."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.io

import scanner_sim
from protocol.errors import InputError
from protocol.header import Encoding, Limit, ScanHeader, Space
from scanner_sim.emulator.emulation import emulate_preset
from scanner_sim.run.runner import RunOptions, run_scan
from tests import pulseq_files, trajectories
from tests import trajectories_3d as space
from tests.raw_files import write_cfl
from tests.scans import STEP_1, STEP_2, assembled, ending, lines, send, source
from tests.support import Server, error

SHAPE, VOXEL_M = (9, 17, 20), np.array([0.005, 0.005, 0.008])
SPOKES = trajectories.radial(20, 33)
STARS, BALL = space.stack(SPOKES, SHAPE[0]), space.radial(20, 500)  # (spoke, partition, sample, 3), (spoke, sample, 3)
IN_STARS, IN_BALL = space.coil_spectra(STARS, SHAPE, 2), space.coil_spectra(BALL, SHAPE, 2)
OF_STARS, OF_BALL = space.truth(SHAPE, 2, stack=True), space.truth(SHAPE, 2)
SPOKE, PARTITION = np.indices(STARS.shape[:2]).reshape(2, -1)
STACK_LIMITS = {STEP_1: Limit(maximum=32), STEP_2: Limit(maximum=8, center=4)}


def header(limits=STACK_LIMITS, depth=SHAPE[0], coils=None, **fields):
    encoded, recon = (Space(matrix=(20, 17, z), fov_m=tuple(VOXEL_M * (20, 17, z))) for z in (SHAPE[0], depth))
    encoding = Encoding(encoded=encoded, recon=recon, limits=limits, trajectory="radial", **fields)
    return ScanHeader(encodings=(encoding,), coils=coils)


def shots(trajectory, data, rows=None, **fields):
    trajectory = np.asarray(trajectory, np.float32).reshape(-1, *trajectory.shape[-2:])
    batch = replace(lines(data.reshape(len(data), len(trajectory), -1), **fields), trajectory=trajectory)
    return batch if rows is None else batch[rows]


def stars(trajectory=STARS[..., :2], data=IN_STARS, rows=None, partitions=PARTITION, **fields):
    return shots(trajectory, data, rows, steps=SPOKE, **{STEP_2: partitions}, **fields)


def volume(address, scan_header, *batches, **options):
    recorder = send(address, scan_header, batches, **options)
    assert not recorder.warnings
    return recorder.series.magnitudes()


def with_kz(kz):
    return np.concatenate([STARS[..., :2], np.broadcast_to(kz, STARS.shape[:3])[..., None]], axis=-1)


STACKS = {
    "partitions within spokes": (header(), stars()),
    "spokes within partitions": (header(), stars(rows=np.argsort(PARTITION, kind="stable"))),
    "a kz too": (header(), stars(STARS)),
    "a kz in a unit of its own": (header(), stars(with_kz(np.arange(9)[:, None]))),
    "a kz against the counter": (header(), stars(STARS, partitions=8 - PARTITION)),
    "a kz and no counter": (header({STEP_1: Limit(maximum=296)}), shots(STARS / VOXEL_M, IN_STARS)),
    "a centre left at zero": (header(STACK_LIMITS | {STEP_2: Limit(maximum=8)}), stars()),
    "no limits for the partitions": (header({STEP_1: Limit(maximum=32)}), stars()),
    "no limits": (header({}), stars()),
    "spokes numbered on": (
        header(STACK_LIMITS | {STEP_1: Limit(maximum=296)}),
        shots(STARS, IN_STARS, **{STEP_2: PARTITION}),
    ),
}


@pytest.mark.parametrize("name", STACKS)
def test_a_stack_is_cut_into_its_slices(server, name):
    scan_header, batch = STACKS[name]
    assert error(volume(server.address, scan_header, batch), OF_STARS) < 0.025
    (frame,) = assembled(scan_header, [batch], lambda notice: None)
    assert frame.kspace.data.shape == (9, 2, 33, 40)


def test_a_stack_may_carry_density_weights_and_slice_oversampling(server):
    weighted = stars(with_kz(abs(SPOKES)[:, None] + 1 / 240))
    assert error(volume(server.mrd, header(depth=5), weighted), OF_STARS[2:7]) < 0.04


def test_a_stack_is_complete_with_its_last_readout_whatever_the_flags():
    by_partition = [ending(stars(rows=np.flatnonzero(index == PARTITION)), 8) for index in range(9)]
    remaining = iter([*by_partition, stars(repetition=1)])
    frame = next(assembled(header(), remaining, lambda notice: None))
    assert (frame.missing, len(frame.numbers), len(list(remaining))) == (0, 297, 1)


def test_lost_readouts_are_named_and_cost_a_stack_little(server):
    recorder = send(server.address, header(), [stars(rows=np.setdiff1d(range(297), [4 + 9 * 7, 100, 200]))])
    assert error(recorder.series.magnitudes(), OF_STARS) < 0.05
    assert ["3 " in warning for warning in recorder.warnings] == [True]


def test_a_stack_that_turns_from_partition_to_partition_is_solved_whole(server):
    k = space.stack(trajectories.radial(20, 8), 9, turn=1.94)
    batch = shots(k[..., :2], space.coil_spectra(k, SHAPE, 4), steps=SPOKE[:72], **{STEP_2: PARTITION[:72]})
    scan_header, truth = header(STACK_LIMITS | {STEP_1: Limit(maximum=7)}), space.truth(SHAPE, 4, stack=True)
    gridded = send(server.address, scan_header, [batch], "gridding")
    assert "aliased" in gridded.warnings[0]
    assert error(volume(server.address, scan_header, batch), truth) < 0.25 * error(gridded.series.magnitudes(), truth)


@pytest.mark.parametrize(
    ("limits", "batch"),
    [
        ({STEP_1: Limit(maximum=499)}, shots(BALL, IN_BALL)),
        ({}, shots(BALL / VOXEL_M, IN_BALL)),
        (STACK_LIMITS | {STEP_1: Limit(maximum=499)}, shots(BALL, IN_BALL)),
        (
            {STEP_1: Limit(maximum=19), STEP_2: Limit(maximum=24)},
            shots(BALL * (20, 17, 9), IN_BALL, steps=np.arange(500) % 20, **{STEP_2: np.arange(500) // 20}),
        ),
    ],
    ids=["cycles per pixel", "per metre", "partitions that never come", "interleaves in the partition counter"],
)
def test_a_3d_trajectory_gives_its_volume(server, limits, batch):
    assert error(volume(server.mrd, header(limits), batch), OF_BALL) < 0.05


@pytest.mark.parametrize("name", ["ball", "stack"])
def test_a_saved_volume_is_replayed_as_it_came(server, tmp_path, name):
    limits, batch = (
        (STACK_LIMITS | {STEP_1: Limit(maximum=499)}, shots(BALL, IN_BALL)) if name == "ball" else ({}, stars())
    )
    live = run_scan(source(header(limits), [batch]), RunOptions(server=server.address, save_raw=tmp_path / "raw.h5"))
    replayed = scanner_sim.replay(tmp_path / "raw.h5", server=server.mrd)
    np.testing.assert_allclose(replayed.images, live.images, atol=1e-5)
    assert not replayed.warnings


def test_a_fourth_column_holds_density_weights(server):
    weights = np.ones((*BALL.shape[:2], 1)) * (np.arange(40)[:, None] == 20)  # the centre alone gives a flat image
    image = volume(server.address, header({}), shots(np.dstack([BALL, weights]), IN_BALL))
    assert np.ptp(image) < 0.01 * image.mean()


@pytest.mark.parametrize("algorithm", ["spiral-polar", "spiral-interp"])
def test_a_method_for_planes_refuses_a_3d_trajectory(server, algorithm):
    with pytest.raises(InputError, match="use gridding"):
        send(server.address, header({}), [shots(BALL, IN_BALL)], algorithm)


def test_a_volume_beyond_the_budget_is_refused_before_its_first_readout():
    cube = Space(matrix=(192, 192, 192), fov_m=(0.2, 0.2, 0.2))
    large = ScanHeader(encodings=(Encoding(encoded=cube, recon=cube, trajectory="radial"),), coils=16)
    with Server("--memory", "1G") as small:
        with pytest.raises(InputError, match=r"192 x 192 x 192 with 16 coil.* needs about [\d,]+ MiB.* 1,024 MiB"):
            send(small.address, large, [])
        assert volume(small.address, header(coils=2), stars()).shape == SHAPE


FLAT, NUMBERED = STARS.reshape(-1, 40, 3), with_kz(np.arange(9)[:, None])
ARRAYS = {
    "ball": ({"kspace": IN_BALL, "trajectory": BALL, "shape": SHAPE}, OF_BALL),
    "SigPy's ball": ({"ksp": IN_BALL, "coord": BALL[..., ::-1] * SHAPE, "shape": SHAPE}, OF_BALL),
    "stack with a kz": ({"kspace": IN_STARS.reshape(2, -1, 40), "trajectory": FLAT, "shape": SHAPE[1:]}, OF_STARS),
    "stack with an axis": ({"kspace": IN_STARS.swapaxes(1, 2), "trajectory": SPOKES, "shape": SHAPE}, OF_STARS),
    "stack with both": (
        {"kspace": IN_STARS, "trajectory": NUMBERED, "shape": SHAPE[1:]},
        OF_STARS,
    ),
}


@pytest.mark.parametrize("name", ARRAYS)
def test_arrays_give_their_volume(server, tmp_path, name):
    arrays, truth = ARRAYS[name]
    np.savez(tmp_path / "scan.npz", **arrays)
    result = scanner_sim.replay(tmp_path / "scan.npz", server=server.address)
    assert error(result.images, truth) < (0.05 if truth is OF_BALL else 0.025)
    assert not result.warnings


def test_a_stack_from_python_and_from_matlab(server, tmp_path):
    given = scanner_sim.replay(
        IN_STARS.swapaxes(1, 2), trajectory=STARS[:, 0, :, :2], shape=SHAPE, server=server.address
    )
    scipy.io.savemat(tmp_path / "scan.mat", {"kdata": IN_STARS.transpose(3, 1, 2, 0), "traj": SPOKES.T})
    stored = scanner_sim.replay(
        tmp_path / "scan.mat", axes="sample,shot,kz,coil", matrix="20x17", server=server.address
    )
    assert max(error(each.images, OF_STARS) for each in (given, stored)) < 0.025


@pytest.mark.parametrize("stack", [False, True])
def test_the_size_of_a_volume_from_bart_follows_from_its_trajectory(server, tmp_path, stack):
    shape = (6 if stack else 16, 16, 16)
    k = space.stack(trajectories.radial(16, 26), 6).reshape(-1, 32, 3) if stack else space.radial(16, 400)
    write_cfl(tmp_path / "traj", (k * shape[::-1]).T)
    write_cfl(tmp_path / "ksp", space.coil_spectra(k, shape, 2).T[None])
    result = scanner_sim.replay(tmp_path / "ksp.cfl", trajectory=tmp_path / "traj.cfl", server=server.address)
    assert error(result.images, space.truth(shape, 2, stack)) < 0.04


@pytest.mark.parametrize("stack", [False, True])
def test_a_pulseq_file_may_encode_a_volume(server, tmp_path, stack):
    angles = np.pi * np.arange(20) / 20
    in_plane = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    own = (in_plane, range(-3, 3), 12, 0.24) if stack else (space.directions(190), [0], 12)
    pulseq_files.spokes_in_space(*own).sequence.write(str(tmp_path / "volume.seq"))
    result = scanner_sim.scan(tmp_path / "volume.seq", coils=2, contrast=False, server=server.address)
    assert (result.images.shape, result.warnings) == ((6 if stack else 12, 12, 12), [])
    assert result.nrmse < 0.04


@pytest.mark.parametrize(
    ("preset", "given"),
    [
        ("spiral", {"partitions": 5, "interleaves": 5}),
        ("radial", {"partitions": 4, "angles": "golden", "repetitions": 2, "slices": 2}),
        ("radial-3d", {"partitions": 17, "angles": "golden", "gradient_delay_s": 3e-6}),
    ],
)
def test_three_gradient_axes_give_the_same_volume_as_the_trajectory(server, preset, given):
    sent, integrated = (
        scanner_sim.scan(preset, matrix="24x21", coils=2, send=what, server=server.address, **given)
        for what in ("trajectory", "gradients")
    )
    np.testing.assert_allclose(integrated.images, sent.images, atol=1e-3 * sent.images.max())
    assert integrated.nrmse < 0.05
    assert not integrated.warnings


def test_a_prescan_calibrates_a_3d_trajectory(server):
    settings = {"matrix": 20, "coils": 4, "acceleration": 8, "calibration_lines": 12, "server": server.address}
    gridded, unfolded = (scanner_sim.scan("radial-3d", algorithm=name, **settings) for name in ("gridding", "auto"))
    assert (unfolded.algorithm, unfolded.warnings) == ("sparse", [])
    assert error(unfolded.images, unfolded.truth) < 0.4 * error(gridded.images, gridded.truth)


def test_a_golden_series_of_whole_volumes_gains_from_its_past(server):
    settings = {"matrix": 16, "coils": 4, "angles": "golden", "spokes": 30, "repetitions": 4, "server": server.address}
    result = scanner_sim.scan("radial-3d", **settings)
    first, *_, last = map(error, result.images.reshape(4, 16, 16, 16), result.truth.reshape(4, 16, 16, 16))
    assert result.algorithm == "temporal"
    assert last < 0.5 * first


def breathing_stack(tr_s=0.01, spokes=200):
    """Golden-angle stars of a body whose liver moves along z. Also returns each star's depth of breath."""

    def body(depth):
        return [(0.5, (0, 0, 0), (0.4, 0.35, 0.45)), (1, (0.08, -0.05, 0.12 - 0.24 * depth), (0.2, 0.16, 0.2))]

    k = space.stack(trajectories.radial(20, spokes, golden=True), 9)
    times_s = np.arange(spokes * 9) * tr_s
    depths = np.sin(np.pi * times_s[4::9] / 3.7) ** 4
    data = np.stack([space.coil_spectra(own, SHAPE, 4, body(depth)) for own, depth in zip(k, depths, strict=True)], 1)
    spoke, partition = np.divmod(np.arange(len(times_s)), 9)
    batch = shots(k[..., :2], data, steps=spoke, acquisition_time_stamp=times_s / 0.0025, **{STEP_2: partition})
    return header(STACK_LIMITS | {STEP_1: Limit(maximum=spokes - 1)}), batch, depths, body


def test_a_free_breathing_stack_of_stars_gates_itself(server):
    scan_header, batch, depths, body = breathing_stack()
    phases = volume(server.address, scan_header, batch, gating="respiratory", phases=4).reshape(4, *SHAPE)
    (blurred,) = volume(server.address, scan_header, batch).reshape(1, *SHAPE)
    truths = [space.truth(SHAPE, 4, True, body(own.mean())) for own in np.split(np.sort(depths), 4)]
    for index in 0, 3:
        assert error(phases[index], truths[index]) < 0.35 * error(blurred, truths[index])


def test_a_continuous_stack_is_cut_into_frames_of_whole_spokes_for_temporal(server):
    scan_header, batch, depths, body = breathing_stack(tr_s=0.004, spokes=50)
    truths = np.array([space.truth(SHAPE, 4, True, body(own.mean())) for own in np.split(depths, 10)[5:]])
    gridded, chosen = (
        send(server.address, scan_header, [batch], name, shots_per_frame=5) for name in ("gridding", "auto")
    )
    assert any("picked temporal" in note for note in chosen.notes)
    found = [each.series.magnitudes().reshape(10, *SHAPE)[5:] for each in (gridded, chosen)]
    assert error(found[1], truths) < 0.3 * error(found[0], truths)


def test_partitions_that_are_played_in_turn_cannot_gate_themselves(server):
    scan_header, batch, *_ = breathing_stack()
    in_turn = batch[np.argsort(batch.headers["idx"][STEP_2], kind="stable")]
    in_turn.headers["acquisition_time_stamp"] = batch.headers["acquisition_time_stamp"]
    with pytest.raises(InputError, match="no two breaths"):
        send(server.address, scan_header, [in_turn], gating="respiratory")


def test_the_emulated_chest_breathes_during_a_stack(server):
    settings = {"matrix": 24, "coils": 4, "partitions": 4, "slice_thickness_m": 0.02, "orientation": "coronal"}
    settings |= {"phantom": "breathing", "breath_s": 2, "angles": "golden", "spokes": 60, "tr_s": 0.02, "fov_m": 0.4}
    emulation = emulate_preset("radial", settings)
    options = RunOptions(parameters={"gating": "respiratory", "phases": 3}, server=server.address)
    result = run_scan(emulation.source, options)
    truths = [emulation.true_image(0.6, depth).reshape(4, 24, 24) for depth in (0, 0.8)]
    errors = np.array([[error(image, truth) for truth in truths] for image in result.images.reshape(3, 4, 24, 24)])
    assert result.algorithm == "temporal"
    assert errors.argmin(axis=1)[[0, 2]].tolist() == [0, 1]
