"""Latency, counts and truth when someone is slow, or the server makes frames of its own. The clock is simulated."""

import time
from collections import defaultdict, deque
from dataclasses import dataclass, replace

import numpy as np
import pytest

from protocol.data import Image, Waveform
from protocol.records import FRAME_COUNTERS, IMAGE_HEADER, Flag, flagged
from recon_server import ImageStep
from scanner_sim import acquire, scan
from scanner_sim.emulator.emulation import emulate_preset
from scanner_sim.readers import open_file
from scanner_sim.run import pacing, recorder, runner
from scanner_sim.run.faults import Faults

FRAME_S = 0.04
SPOKES = {"matrix": 16, "coils": 2, "spokes": 8, "angles": "golden", "repetitions": 40, "noise_scan": False}


@dataclass
class World:
    """The clock, and a link to a server that works on one frame at a time."""

    steers = False

    frame_s: float = 0.01  # the server's time for a frame
    first_frame_s: float = 0.0  # and more for the first
    lag: int = 0
    room: int = 1000  # unfinished frames, beyond which the sender must wait
    shots: int = 8
    skips: bool = False
    source_s: float = 0.0  # for each block

    def __post_init__(self):
        self.now = self.busy_until = 100.0
        self.finished = False
        self.results, self.held, self.counts, self.firsts = deque(), deque(), defaultdict(int), {}

    def perf_counter(self):
        return self.now

    def sleep(self, seconds):
        self.now += seconds

    def prefetched(self, items, *_, **__):
        ready_at = self.now
        for item in items:
            ready_at += self.source_s
            while self.now < ready_at:
                self.wait(ready_at - self.now)
            yield item

    def connect(self, address, header, options, listener):
        self.listener = listener
        return self

    def send(self, readouts):
        if isinstance(readouts, Waveform):
            return
        while len(self.results) > self.room:
            self.wait(0.05)
            self.listener.waiting()
        for readout in readouts.headers[~flagged(readouts.headers, Flag.NOISE | Flag.CALIBRATION)]:
            index = int(readout["idx"]["slice"])
            frame, shot = divmod(self.counts[index], self.shots)
            self.counts[index] += 1
            if shot == 0:
                self.firsts[index] = header = np.zeros((), IMAGE_HEADER)
                header["repetition"], header["slice"] = frame, index
                header["acquisition_time_stamp"] = readout["acquisition_time_stamp"]
            if shot == self.shots - 1:
                self.reconstruct(Image(self.firsts[index], np.ones((1, 1, 16, 16), np.float32), {}))

    def reconstruct(self, image):
        if self.skips and self.busy_until > self.now:
            self.results.append((self.busy_until, ()))
            return
        self.busy_until = max(self.busy_until, self.now) + self.frame_s + self.first_frame_s
        self.first_frame_s = 0
        self.held.append(image)
        if len(self.held) > self.lag:
            self.results.append((self.busy_until, (self.held.popleft(),)))

    def wait(self, seconds):
        self.now = max(self.now, min(self.now + seconds + 1e-9, self.results[0][0] if self.results else np.inf))
        while self.results and self.results[0][0] <= self.now:
            self.listener.images(self.results.popleft()[1], "mock", None)

    def finish(self):
        self.finished = True
        self.results.extend((self.busy_until, (image,)) for image in self.held)

    @property
    def done(self):
        return self.finished and not self.results

    def open(self): ...

    def close(self): ...


@pytest.fixture
def run(monkeypatch):
    def run(world, source=None, pace="real", **options):
        for module in pacing, recorder, runner:
            monkeypatch.setattr(module, "time", world)
        monkeypatch.setattr(runner, "connect", world.connect)
        monkeypatch.setattr(runner, "prefetched", world.prefetched)
        return runner.run_scan(source or spokes(), runner.RunOptions(server="mock", pace=pace, **options))

    return run


def spokes(preset="radial", **settings):
    return emulate_preset(preset, SPOKES | settings).source


def culprits(result):
    return [text.partition(" fell behind")[0] for text in result.warnings]


@pytest.mark.parametrize(
    ("world", "behind"),
    [
        ({}, []),
        ({"frame_s": 0.039, "source_s": 0.039}, []),
        ({"lag": 3}, []),
        ({"lag": 8, "frame_s": 0.03}, []),
        ({"first_frame_s": 0.8}, []),
        ({"first_frame_s": 3.0}, []),  # still catching up when the scan ends
        ({"first_frame_s": 0.8, "room": 2}, []),
        ({"source_s": 0.05}, ["the emulator"]),
        ({"source_s": 0.18, "lag": 3}, ["the emulator"]),
        ({"frame_s": 0.05}, ["the server"]),
        ({"frame_s": 0.06, "lag": 3}, ["the server"]),
        ({"frame_s": 0.06, "first_frame_s": 1.0}, ["the server"]),
        ({"frame_s": 0.1, "room": 2}, ["the server"]),
        ({"frame_s": 0.1, "room": 2, "source_s": 0.03}, ["the server"]),
        ({"frame_s": 0.15, "source_s": 0.08}, ["the emulator", "the server"]),
    ],
)
def test_whoever_falls_behind_is_named(run, world, behind):
    assert culprits(run(World(**world))) == behind


def test_latency_counts_from_when_the_readout_was_due(run):
    result = run(World(source_s=0.141))
    late_s = np.arange(40) * (0.141 - FRAME_S) - 0.035  # the first readout starts the clock
    assert result.latency_ms["p50"] == pytest.approx(1e3 * (np.median(late_s) + 0.01), abs=1)
    assert f"its readouts left up to {late_s[-1]:.2f} s late" in result.warnings[0]
    assert run(World(lag=3)).latency_ms["p50"] == pytest.approx(1e3 * (3 * FRAME_S + 0.01), abs=1)


def test_nobody_is_behind_at_full_pace(run):
    assert not run(World(frame_s=0.2, source_s=0.1), pace="max").warnings


@pytest.mark.parametrize("stall_s", [0.3, 2.0])
def test_a_stall_is_nobodys_fault(run, stall_s):
    result = run(World(frame_s=0.03), faults=Faults(stall=stall_s))
    assert not result.warnings and result.latency_ms["p99"] > 1e3 * (stall_s - FRAME_S)


def test_a_slow_file_is_named_and_has_no_truth_for_cut_frames(run, tmp_path):
    acquire("gre", matrix=16, coils=2, repetitions=20, save_raw=tmp_path / "a.h5")
    source = open_file(tmp_path / "a.h5", {"acceleration": 2, "calibration_lines": 0})
    assert run(World(), source).truth is not None
    result = run(World(source_s=2.0, shots=16), source, parameters={"shots_per_frame": 16})
    assert culprits(result) == ["the file reader"] and result.truth is None and result.nrmse is None


@pytest.mark.parametrize("on", [True, "true", "1"])
def test_skipped_frames_are_not_missed_and_keep_their_truth(run, on):
    source = spokes(phantom="heart")
    result = run(World(frame_s=0.1, skips=True), source, parameters={"Skip-Late-Frames": on})
    assert not result.warnings and result.latency_ms["p99"] == pytest.approx(100, abs=1)
    np.testing.assert_array_equal(result.truth, run(World(), source).truth[::3])


def test_missing_images_are_still_counted_when_skipping_is_off(run):
    result = run(World(frame_s=0.1, skips=True), parameters={"skip_late_frames": "false"})
    assert result.warnings == ["the header announces 40 images, and only 14 came"]


def test_a_scan_that_is_cut_short_still_warns_when_the_server_cuts_the_frames(run):
    result = run(World(shots=4), parameters={"shots_per_frame": 4}, faults=Faults(truncate=0.5))
    assert result.warnings == ["the header announces 40 frames, and only 20 were acquired"]


@pytest.mark.parametrize("preset", ["radial", "radial-bssfp"])
@pytest.mark.parametrize(("count", "repetitions"), [(120, 1), (5, 24), (40, 3)])
def test_cut_frames_have_the_truth_and_latency_of_a_scan_with_such_frames(run, preset, count, repetitions):
    shared = {"phantom": "heart", "noise_scan": True, "calibration_lines": 8}
    shared |= {"dummy_shots": 0} if preset == "radial-bssfp" else {}
    cut = run(
        World(shots=12),
        spokes(preset, spokes=count, repetitions=repetitions, **shared),
        parameters={"shots_per_frame": "12"},
    )
    framed = run(World(shots=12), spokes(preset, spokes=12, repetitions=10, **shared))
    assert not cut.warnings and cut.latency_ms == pytest.approx({"p50": 10, "p99": 10}, abs=0.1)
    assert not np.allclose(framed.truth[0], framed.truth[5], atol=0.02 * framed.truth.max())
    np.testing.assert_allclose(cut.truth, framed.truth, atol=1e-4 * framed.truth.max())


def test_cut_frames_are_matched_slice_by_slice_and_without_time_stamps(run):
    source = spokes(phantom="heart", slices=2, slice_thickness_m=0.02, repetitions=6)

    def unstamped():
        for block in source.blocks():
            block.readouts.headers["acquisition_time_stamp"] = 0
            yield block

    framed = run(World(), source)
    for each in source, replace(source, blocks=unstamped):
        cut = run(World(), each, parameters={"shots_per_frame": 8})
        assert cut.latency_ms == pytest.approx(framed.latency_ms)
        np.testing.assert_allclose(cut.truth, framed.truth, atol=1e-4 * framed.truth.max())


def test_an_unknown_frame_of_a_moving_object_has_no_truth():
    header = np.zeros((), IMAGE_HEADER)
    header[FRAME_COUNTERS[0]] = 7
    assert spokes(phantom="heart", repetitions=3).truth(header) is None
    assert spokes(repetitions=3).truth(header) is not None


def test_a_real_server_that_is_slow_is_named():
    def sleepy(image, _):
        time.sleep(0.5)
        return image

    result = scan(matrix=8, coils=1, repetitions=12, pace="real", algorithm=ImageStep("sleepy", "", sleepy))
    assert "the server" in culprits(result) and result.latency_ms["p99"] > 500
    assert result.notes == result.summary()["notes"]
