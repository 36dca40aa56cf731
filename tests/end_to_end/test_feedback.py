"""The loop from a real server back to the emulator."""

import json
import socket
import struct
import threading
from contextlib import ExitStack

import nibabel
import numpy as np
import pytest

import scanner_sim
from protocol.mrd import stream
from protocol.support.hdf5.mrd_reader import MrdReader
from recon_server import Algorithm, Estimate, Feedback, InputError
from scanner_sim import ScanError, requests
from scanner_sim.emulator.emulation import emulate_preset
from scanner_sim.run.runner import run_scan
from tests.end_to_end.wire import When
from tests.support import PLUGINS, ROOT, Server, coil_images, error, free_port, to_kspace

PLUGIN = PLUGINS / "files/steering.py"
TINY = {"matrix": 16, "coils": 2, "tr_s": 0.004}


@pytest.fixture(scope="module")
def own():
    with Server("--plugin", PLUGIN, "--plugin", ROOT / "examples/navigator.py", "--mrd", "127.0.0.1:0") as server:
        yield server


class Kept(When):
    def __init__(self, **actions):
        super().__init__(**actions)
        self.headers, self.kept = [], []

    def readouts_sent(self, readouts, end_s):
        self.headers.append(readouts.headers)
        super().readouts_sent(readouts, end_s)

    def image_received(self, image, latency_s):
        self.kept.append(image)
        super().image_received(image, latency_s)


def watched(preset, settings, watcher=None, **options):
    watcher = watcher or Kept()
    return run_scan(*requests.scan_request(preset, settings, options), watcher), watcher


def poses(result):
    return np.array([[*each.feedback.shift_m, *each.feedback.rotation_deg] for each in result.feedback])


@pytest.mark.parametrize(
    ("slices", "end"), [(1, [0.0057, -0.0057, 0, 0, 0, 6]), (6, [0.0046, -0.0046, 0.0046, 3.5, -3.5, 3.5])]
)
def test_track_motion_follows_a_drift_of_8_mm_and_6_degrees(own, slices, end):
    frames = 16 if slices == 1 else 8
    settings = {"phantom": "brain", "matrix": 64, "coils": 4, "slices": slices, "repetitions": frames}
    settings |= {"motion": [[0] * 7, [frames * 0.1 * slices, *end]]}
    changes = []
    for feedback in True, False:
        result, seen = watched("epi", settings | {"feedback": feedback}, algorithm="track-motion", server=own.address)
        images = result.images.reshape(frames, -1)
        changes.append(np.linalg.norm(images[1:] - images[0]))
        missed = poses(result) - result.motion[::slices, 1:]
        assert np.linalg.norm(missed[:, :3], axis=1).max() < 0.3e-3
        assert np.linalg.norm(missed[:, 3:], axis=1).max() < 0.3
        reported = [*seen.kept[-1].meta["MotionShift_mm"], *seen.kept[-1].meta["MotionRotation_deg"]]
        assert np.array(reported, float) == pytest.approx(poses(result)[-1] * np.repeat([1e3, 1], 3), abs=1e-3)
        assert [each.effect_s is not None for each in result.feedback] == [feedback] * (frames - 1) + [False]
        assert not (result.warnings or result.notes)
    assert changes[0] < 0.35 * changes[1]


def test_track_motion_follows_a_jerk_in_an_oblique_volume(own):
    jerk = [0.009, -0.007, 0.008, -4, 3, 7]
    settings = {"matrix": 40, "partitions": 16, "slice_thickness_m": 0.006, "rotation_deg": (10, 0, 20), "coils": 2}
    settings |= {
        "phantom": "brain",
        "tr_s": 0.005,
        "contrast": False,
        "repetitions": 2,
        "motion": [[3.199, *[0] * 6], [3.2, *jerk]],
    }
    found = poses(scanner_sim.scan(algorithm="track-motion", server=own.address, **settings))[1]
    assert found[:3] == pytest.approx(jerk[:3], abs=0.5e-3)
    assert found[3:] == pytest.approx(jerk[3:], abs=0.5)


def test_track_motion_says_when_it_has_lost_the_subject(own):
    gone = [[0.15, *[0] * 6], [0.16, 0, 0, 0.2, 0, 0, 0]]
    settings = {"matrix": 32, "repetitions": 3, "motion": gone}
    result = scanner_sim.scan("epi", algorithm="track-motion", server=own.address, **settings)
    assert len(result.feedback) == 2
    assert any("could not match" in warning for warning in result.warnings)


@pytest.mark.parametrize("endpoint", ["address", "mrd"])
@pytest.mark.parametrize("preset", ["gre", "radial"])
def test_each_frame_is_played_where_the_one_before_asked(own, endpoint, preset, tmp_path):
    settings = TINY | {"matrix": 32, "noise": 0, "feedback": True}
    algorithm, files = "walk" if preset == "gre" else "gridding+enough", {"save_raw": tmp_path / "raw.h5"}
    result, _ = watched(
        preset, settings | {"repetitions": 4}, algorithm=algorithm, server=getattr(own, endpoint), **files
    )
    assert not (result.warnings or result.notes)
    if preset == "radial":
        assert (len(result.images), result.feedback[-1].effect_s) == (3, pytest.approx(3 * 51 * 0.004, abs=0.05))
        return
    planned = [
        scanner_sim.acquire(centre_m=(0.004 * n, 0, 0), rotation_deg=(0, 0, 2 * n), **settings) for n in range(4)
    ]
    assert error(result.images, np.concatenate([each.truth for each in planned])) < 2e-3
    assert error(result.truth, np.concatenate([each.truth for each in planned])) < 2e-3
    saved = np.concatenate([each.headers for each in MrdReader(tmp_path / "raw.h5")])[::32]
    assert saved["position"][:, 0] == pytest.approx([0, 4, 8, 12])
    assert np.degrees(np.arcsin(saved["read_dir"][:, 1])) == pytest.approx([0, 2, 4, 6])
    for count, each in enumerate(result.feedback, 1):
        assert (each.feedback.values, each.feedback.frame.counters["repetition"]) == ({"n": count}, count - 1)
        assert each.effect_s == (pytest.approx(count * 32 * 0.004, abs=1e-3) if count < 4 else None)


def test_a_steered_series_is_one_nifti_file(own, tmp_path):
    settings = TINY | {"repetitions": 3, "slices": 2, "motion": [[0] * 7, [1, 0.02, 0, 0, 0, 0, 20]]}
    scanner_sim.scan(algorithm="track-motion", out=tmp_path / "a.nii", server=own.address, **settings)
    assert [nibabel.load(path).shape for path in tmp_path.iterdir()] == [(16, 16, 2, 3)]


def test_a_flat_phantom_stays_where_its_slice_was_planned(own):
    picture = np.zeros((32, 32))
    picture[8:14, 10:24] = 1
    settings = TINY | {"matrix": 32, "phantom": picture, "coil_type": "uniform", "noise": 0, "centre_m": (0.02, 0, 0)}
    moves = {"step_m": 0.016, "turn_deg": 0}
    first, second = scanner_sim.scan(
        algorithm="walk", parameters=moves, repetitions=2, server=own.address, **settings
    ).images
    assert error(second, np.roll(first, -2, axis=1)) < 0.01


@pytest.mark.parametrize("pace", ["max", "real"])
def test_a_rejected_frame_comes_again_later_and_joins_its_group(own, pace):
    settings = TINY | {"repetitions": 4, "slices": 2, "phantom": "breathing", "breath_s": 1, "noise": 0, "tr_s": 0.01}
    chain = "second-try+invertcontrast+invertcontrast"
    result, seen = watched("gre", settings, algorithm=chain, server=own.address, pace=pace)
    assert (len(result.images), result.readouts) == (8, 10 * 16)
    assert not [warning for warning in result.warnings if "fell behind" not in warning]
    headers = np.concatenate(seen.headers)
    assert headers["scan_counter"].tolist() == list(range(160))
    assert (np.diff(headers["acquisition_time_stamp"].astype(int)) >= 4).all()
    assert all(each.received_s <= each.effect_s and each.delay_s > 0 for each in result.feedback)
    if pace == "max":
        assert headers["idx"]["repetition"][::16].tolist() == [0, 0, 1, 1, 1, 2, 2, 3, 3, 3]
        assert result.maps["time"][:, 0, 0] == pytest.approx(0.16 * np.array([0, 1, 3, 4, 5, 6, 8, 9]), abs=0.01)


def test_rejected_shots_alone_are_acquired_again(own):
    jerk = [[0.163 + 0.03, *[0] * 6], [0.195, 0.03, *[0] * 5], [0.235, 0.03, *[0] * 5], [0.237, *[0] * 6]]
    settings = TINY | {"repetitions": 3, "tr_s": 0.01, "noise": 0, "motion": jerk, "server": own.address}
    spoilt = scanner_sim.scan(**settings).images
    result = scanner_sim.scan(algorithm="second-try", parameters={"shots": "4 5 6 7"}, **settings)
    assert error(result.images[1], result.images[0]) < 1e-4 < 0.1 < error(spoilt[1], spoilt[0])
    lines = np.rint(result.maps["time"][:, :, 0] / 0.01 - 0.3).astype(int)
    assert lines[1].tolist() == [16, 17, 18, 19, 32, 33, 34, 35, *range(24, 32)]
    assert lines[2].tolist() == list(range(36, 52))


@pytest.mark.parametrize(("preset", "settings", "shots"), [("radial", {"spokes": 12}, 3), ("gre", {}, 1)])
def test_frames_that_the_server_cuts_are_steered_one_by_one(own, preset, settings, shots):
    options = {"algorithm": "sliding-window+second-image-again", "parameters": {"shots_per_frame": shots}}
    _, seen = watched(preset, TINY | settings | {"noise_scan": False}, server=own.address, **options)
    headers = np.concatenate(seen.headers)[::shots]
    assert headers["idx"]["kspace_encode_step_1"][:5].tolist() == [shots * n for n in (0, 1, 1, 2, 3)]
    assert headers["position"][:5, 0] == pytest.approx([0, 0, 0, 2, 3])


def test_feedback_that_was_not_announced_is_obeyed_late_with_a_note():
    def stop(frame):
        return Estimate(kspace=frame.kspace), Feedback(stop=True)

    quiet = Algorithm("quiet", "It does not say that it steers", lambda first, parameters: stop)
    result = scanner_sim.scan(algorithm=quiet, repetitions=60_000, **TINY)
    assert len(result.images) < 60_000
    assert (["unannounced" in note for note in result.notes], result.warnings) == ([True], [])


def test_a_method_that_lags_may_reject_a_frame(own):
    settings = TINY | {"repetitions": 4, "server": own.address, "noise": 0, "phantom": "heart", "tr_s": 0.02}
    result = scanner_sim.scan(algorithm="lagging-second-try", **settings)
    assert (len(result.images), result.readouts, result.warnings) == (4, 80, [])


def test_a_triggered_frame_that_comes_again_waits_for_the_r_wave(own):
    settings = {"matrix": 16, "coils": 2, "repetitions": 4, "trigger": "ecg", "heartbeat_variation": 0.2}
    result, seen = watched("epi", settings | {"noise_scan": False}, algorithm="second-try", server=own.address)
    since_r_wave = [int(each["physiology_time_stamp"][0, 0]) for each in seen.headers]
    assert (len(since_r_wave), len(result.images)) == (6, 4)
    assert max(since_r_wave) - min(since_r_wave) <= 1


def test_the_navigator_example_freezes_the_breath(own):
    settings = {"phantom": "breathing", "orientation": "coronal", "matrix": 96, "coils": 2, "repetitions": 10}
    settings |= {"tr_s": 0.25, "breath_s": 2, "heartbeat_s": 0.25, "heartbeat_variation": 0, "server": own.address}
    gated, free = (scanner_sim.scan("epi", algorithm=name, **settings) for name in ("navigator", "auto"))
    assert (len(gated.images), gated.warnings) == (10, [])
    assert gated.images.std(axis=0).mean() < 0.4 * free.images.std(axis=0).mean()
    assert gated.nrmse < 2 * free.nrmse
    assert len((ROOT / "examples/navigator.py").read_text().splitlines()) <= 15


@pytest.mark.parametrize(
    ("algorithm", "parameters", "cause"),
    [
        ("astray", {"to": "nan"}, "not finite"),
        ("astray", {"to": "8"}, "out of the bore"),
        ("never-content", {}, "repeats without end"),
    ],
)
def test_bad_feedback_is_refused_and_the_scan_goes_on(own, algorithm, parameters, cause):
    result, seen = watched(
        "gre", TINY | {"repetitions": 3}, algorithm=algorithm, parameters=parameters, server=own.address
    )
    assert [cause in warning for warning in result.warnings] == [True]
    assert cause in result.feedback[-1].refused
    assert {int(image.header["repetition"]) for image in seen.kept} == {0, 1, 2}
    assert not np.concatenate(seen.headers)["position"].any()


def test_shots_that_the_frame_lacks_are_an_error(own):
    with pytest.raises(ScanError, match="shots 16 to 16 again, of a frame of 16"):
        scanner_sim.scan(algorithm="wrong-shots", server=own.address, **TINY)


@pytest.mark.parametrize(
    "given", [{"shift_m": (1, 2)}, {"rotation_deg": "abc"}, {"repeat": 3}, {"values": {"a": object()}}, {"values": 1}]
)
def test_a_malformed_feedback_names_its_field(given):
    with pytest.raises(InputError, match=next(iter(given)).removesuffix("s")):
        Feedback(**given)


def test_a_replay_says_once_that_it_cannot_obey(own):
    raw = scanner_sim.acquire(repetitions=3, **TINY)
    result = scanner_sim.replay(raw, algorithm="walk", server=own.address)
    assert ["cannot obey" in note for note in result.notes] == [True]
    assert [each.effect_s for each in result.feedback] == [None] * 3
    assert error(result.images[2], result.images[0]) < 0.05


@pytest.mark.parametrize("endpoint", ["address", "mrd"])
def test_stream_hands_feedback_to_the_user_s_console(own, endpoint):
    kspace, heard, answered = to_kspace(coil_images((8, 8), 2)), [], threading.Semaphore(0)

    def console():
        for repetition in range(10):
            yield from (scanner_sim.Readout(kspace[:, line], line, repetition=repetition) for line in range(8))
            assert answered.acquire(timeout=30)
            if heard[-1].stop:
                return

    def obey(feedback):
        heard.append(feedback)
        answered.release()

    given = {"matrix": 8, "repetitions": 10, "algorithm": "fft+enough", "server": getattr(own, endpoint)}
    assert len(list(scanner_sim.stream(console(), on_feedback=obey, **given))) == len(heard) == 3


def test_a_function_of_the_caller_s_steers_without_declaring_it():
    def stop_at_once(frame):
        return Estimate(kspace=frame.kspace), Feedback(stop=True)

    result = scanner_sim.scan(algorithm=stop_at_once, repetitions=50, **TINY)
    assert (len(result.images), result.warnings, result.notes) == (1, [], [])


@pytest.mark.parametrize("algorithm", ["walk", "second-try", "fft+track-motion"])
def test_a_resume_neither_loses_nor_repeats_feedback(own, algorithm):
    settings, options = TINY | {"repetitions": 6, "motion": "random"}, {"algorithm": algorithm, "server": own.address}
    plain, _ = watched("gre", settings, **options)
    for faults in {"disconnect": 16 + 48}, {"disconnect": 16 + 70, "reorder": 0.3, "duplicate": 0.3}:
        resumed, _ = watched("gre", settings, faults=faults, **options)
        assert [(each.feedback, each.effect_s) for each in resumed.feedback] == [
            (each.feedback, each.effect_s) for each in plain.feedback
        ]
        assert np.array_equal(resumed.images, plain.images)


def test_the_scanner_waits_for_its_answer_across_a_killed_server(own):
    address, settings = f"tcp://127.0.0.1:{free_port()}", TINY | {"repetitions": 5}
    with ExitStack() as stack:
        first = stack.enter_context(Server("--plugin", PLUGIN, bind=address))

        def restart():
            first.kill()
            stack.enter_context(Server("--plugin", PLUGIN, bind=address))

        resumed, _ = watched("gre", settings, Kept(readouts={16 + 48: restart}), algorithm="walk", server=address)
    assert len(resumed.feedback) == 5
    assert np.array_equal(resumed.images, watched("gre", settings, algorithm="walk", server=own.address)[0].images)


@pytest.mark.parametrize("asks", [True, False])
def test_an_mrd_client_gets_fire_s_message_only_if_it_asks(own, asks):
    source = emulate_preset("gre", TINY).source
    request = [stream.ConfigName("for-a-sequence"), source.header, stream.Text(json.dumps({"feedback": asks}))]
    host, port = own.mrd.removeprefix("mrd://").split(":")
    with socket.create_connection((host, int(port))) as client:
        for item in [*request, *source.batches(), stream.Close()]:
            client.sendall(stream.encode(item))
        reply = b"".join(iter(lambda: client.recv(1 << 20), b""))
    assert (struct.pack("<HI11sI3s", 1028, 11, b"MyFeedback", 3, b"\1\0\2") in reply) == asks
    assert (b'"values": {"peak": ' in reply) == asks
    assert (b"did not ask" in reply) != asks
