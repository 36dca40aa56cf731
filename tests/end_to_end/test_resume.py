"""Faults, dropped links and killed servers: every image comes exactly once, as in an undisturbed run."""

import signal
from contextlib import ExitStack
from dataclasses import replace

import numpy as np
import pytest

import scanner_sim
from scanner_sim import InputError, ScanError
from scanner_sim.emulator.emulation import emulate_preset
from scanner_sim.run.runner import RunOptions, record_scan, run_scan
from scanner_sim.source import Block
from tests.end_to_end.wire import When
from tests.support import PLUGINS, Server, free_port, wait_until

SMALL = {"matrix": 48, "coils": 4, "slices": 2, "repetitions": 4}
ACCELERATED = SMALL | {"acceleration": 2, "calibration_lines": 16}


def line_by_line(settings):
    """A source whose batches end after every readout, so that a server can be stopped after any."""
    source = emulate_preset("gre", settings).source
    blocks = [Block(one, np.zeros(1)) for b in source.blocks() for one in b.readouts.split(range(len(b.readouts)))]
    return replace(source, blocks=lambda: iter(blocks))


@pytest.mark.parametrize("calibration", ["embedded", "separate", "interleaved"])
@pytest.mark.parametrize(
    "faults",
    [
        {"duplicate": 0.3},
        {"reorder": 0.3},
        {"disconnect": 5},
        {"disconnect": 150},
        {"stall": 0.2},
        {"duplicate": 1, "reorder": 1, "disconnect": 90},
    ],
)
def test_faults_of_the_link_change_nothing(server, faults, calibration):
    settings = ACCELERATED | {"calibration": calibration, "algorithm": "grappa", "server": server.address}
    disturbed = scanner_sim.scan(**settings, faults=faults)
    np.testing.assert_array_equal(disturbed.images, scanner_sim.scan(**settings).images)
    assert not disturbed.warnings


def test_reordering_cannot_starve_a_sender_of_credit(server):
    settings = {"matrix": 128, "repetitions": 12, "noise": 0, "server": server.address}
    assert len(scanner_sim.scan(**settings, faults={"reorder": 0.9}).images) == 12


@pytest.mark.parametrize("endpoint", ["address", "mrd"])
def test_dropped_lines_mark_their_frames_and_repeat_with_the_seed(server, endpoint):
    def scan(seed):
        options = RunOptions(server=getattr(server, endpoint))
        options = replace(options, faults=type(options.faults)(drop=0.02, seed=seed))
        return record_scan(source, options)

    source = emulate_preset("gre", SMALL).source
    first, again, other = scan(1), scan(1), scan(2)
    missing, *others = (
        [int(image.meta.get("MissingReadouts", [0])[0]) for image in each.series] for each in (first, again, other)
    )
    assert len(missing) == 8
    assert sum(missing) == source.readout_count - first.readouts > 0
    (incomplete,) = (warning for warning in first.warnings if "incomplete" in warning)
    assert incomplete.endswith(f"(and {np.count_nonzero(missing) - 1} more like it)")
    assert missing == others[0] != others[1]


def test_a_lost_line_does_not_cost_the_partial_fourier_reconstruction(server):
    result = scanner_sim.scan(matrix=96, partial_fourier=0.625, server=server.address, faults={"drop": 0.05})
    assert result.algorithm == "pf-cnn"
    assert "incomplete" in " ".join(result.warnings)


def test_a_truncated_scan_warns_of_its_last_frame_and_of_those_that_never_came(server):
    result = scanner_sim.scan(**SMALL, server=server.address, algorithm="fft", faults={"truncate": 16 + 2 * 48 + 40})
    assert len(result.images) == 3
    assert "8 of the readouts" in result.warnings[0]
    assert "announces 8 images, and only 3 came" in result.warnings[-1]


def test_a_spike_spoils_just_the_frame_that_it_hits(server):
    clean, spiked = (scanner_sim.scan(**SMALL, server=server.address, faults={"spike": count}) for count in (0, 1))
    assert (clean.images != spiked.images).any(axis=(1, 2)).sum() == 1
    assert "spikes" in spiked.warnings[0]


def test_mrd_can_neither_resume_nor_undo_reordering(server):
    with pytest.raises(ScanError, match="cannot be resumed"):
        scanner_sim.scan(**SMALL, server=server.mrd, faults={"disconnect": 100})
    with pytest.raises(InputError, match="tcp://"):
        scanner_sim.scan(**SMALL, server=server.mrd, faults={"reorder": 0.1})


@pytest.mark.parametrize("calibration", ["embedded", "separate"])
def test_a_server_killed_again_and_again(server, calibration):
    source = line_by_line(ACCELERATED | {"calibration": calibration})
    expected = run_scan(source, RunOptions(algorithm="grappa", server=server.address)).images
    address = f"tcp://127.0.0.1:{free_port()}"
    with ExitStack() as stack:
        servers = [stack.enter_context(Server(bind=address))]

        def restart():
            servers[-1].kill()
            servers.append(stack.enter_context(Server(bind=address)))

        # In the noise scan, in the first frame or its prescan, at the last readout, and between two images.
        points = {8: restart, 40: restart} if calibration == "embedded" else {source.readout_count: restart}
        result = run_scan(
            source, RunOptions(algorithm="grappa", server=address, timeout_s=90), When(points, {3: restart})
        )
    assert len(servers) == len(points) + 2
    np.testing.assert_array_equal(result.images, expected)


def test_a_resume_does_not_send_finished_frames_again(tmp_path):
    address, journal = f"tcp://127.0.0.1:{free_port()}", tmp_path / "journal"
    with ExitStack() as stack:
        first = stack.enter_context(Server(bind=address, paths=[PLUGINS]))

        def restart():
            first.kill()
            journal.write_text("")
            stack.enter_context(Server(bind=address, paths=[PLUGINS]))

        parameters = {"journal": str(journal), "seconds": 0.1}
        options = RunOptions(algorithm="slow", parameters=parameters, server=address, timeout_s=90)
        result = run_scan(line_by_line(SMALL | {"slices": 1, "repetitions": 10}), options, When(images={6: restart}))
    assert len(result.images) == 10
    assert journal.read_text().count("apply") <= 1 + 4  # the frame that calibrates, and those with no image yet


def test_the_client_gives_up_and_keeps_what_it_has(tmp_path):
    out, raw = tmp_path / "images.npy", tmp_path / "raw.h5"
    with Server(paths=[PLUGINS]) as running:
        options = RunOptions(
            algorithm="slow", parameters={"seconds": 0.2}, server=running.address, timeout_s=1, out=(out,), save_raw=raw
        )
        with pytest.raises(ScanError, match=r"could not resume within 1 s.*images so far"):
            run_scan(line_by_line(SMALL | {"repetitions": 40}), options, When(images={2: running.kill}))
    assert 2 <= len(np.load(out)) < 80
    assert raw.stat().st_size > 0


def test_a_frozen_server_is_noticed():
    with Server() as running:
        freeze = When({20: lambda: running.process.send_signal(signal.SIGSTOP)})
        with pytest.raises(ScanError, match="nothing answers"):
            run_scan(line_by_line(SMALL), RunOptions(server=running.address, timeout_s=1), freeze)


@pytest.mark.parametrize("endpoint", ["address", "mrd"])
def test_sigterm_finishes_the_frames_in_hand(tmp_path, endpoint):
    journal, out = tmp_path / "journal", tmp_path / "images.npy"
    with Server("--mrd", "127.0.0.1:0", paths=[PLUGINS]) as running:

        def terminate():
            wait_until(lambda: journal.exists() and "apply" in journal.read_text())
            running.process.terminate()

        parameters = {"seconds": 0.7, "journal": str(journal)}
        options = RunOptions(
            algorithm="slow",
            parameters=parameters,
            server=getattr(running, endpoint),
            pace="real",
            timeout_s=2,
            out=(out,),
        )
        source = line_by_line(SMALL | {"repetitions": 1})
        blocks = list(source.blocks())
        paused = [*blocks[:80], replace(blocks[80], end_s=np.array([60.0]))]
        with pytest.raises(ScanError, match="stopping"):
            run_scan(replace(source, blocks=lambda: iter(paused)), options, When({80: terminate}))
        assert running.process.wait(30) == 0
    assert len(np.load(out)) == 1
