"""A right image draws no warning, and one fault draws one line."""

import numpy as np
import pytest

import scanner_sim
from recon_server.frames.inspection import SPIKES, inspect
from tests.scans import assembled, ending, header, lines
from tests.support import coil_images, run, to_kspace, with_noise


@pytest.mark.parametrize(
    ("preset", "settings"),
    [
        ("epi", {"matrix": 64, "coils": 2, "shim_error_hz": 200}),
        ("epi", {"matrix": 64, "coils": 2, "shim_error_hz": 400}),
        (
            "bssfp",
            {"matrix": 48, "phantom": "square", "partial_fourier": 0.75, "shim_error_hz": 60, "orientation": "coronal"},
        ),
    ],
)
def test_what_the_physics_does_to_kspace_is_no_fault(server, preset, settings):
    assert not scanner_sim.scan(preset, server=server.address, **settings).warnings


@pytest.mark.parametrize("spiked", [False, True])
@pytest.mark.parametrize("off_centre", [0, 1])
def test_the_ridge_of_a_slice_profile_is_no_spike(off_centre, spiked):
    bands = np.isin(np.arange(64), [10, 11, 20, 21, 30, 31, 40, 41]) * np.ones((2, 48, 1))
    kspace = with_noise(np.roll(to_kspace(bands), off_centre, 1), 1e-3)
    kspace[:, 9, 50] += 3 * spiked
    (frame,) = assembled(header((48, 64)), [lines(kspace)], print)
    assert inspect(frame.kspace).warnings == (SPIKES,) * spiked


KSPACE = to_kspace(coil_images((128, 16), coils=2))


def missing(rows, **encoding):
    scan = header((128, 16), **encoding)
    return sum(frame.missing for frame in assembled(scan, [ending(lines(KSPACE, rows), 8)], print))


@pytest.mark.parametrize(("share", "factor"), [(0.3, 1), (0.65, 1), (0.75, 1), (0.4, 2), (0.7, 2), (0.25, 3)])
def test_random_lines_are_not_incomplete(share, factor):
    for seed in range(10):
        chosen = (np.random.default_rng(seed).random(128) < share) | (np.abs(np.arange(128) - 64) < 14)
        assert not missing(np.flatnonzero(chosen), acceleration=(factor, 1))


@pytest.mark.parametrize(("share", "factor"), [(0.03, 1), (0.15, 1), (0.1, 2)])
def test_lost_lines_still_are(share, factor):
    for seed in range(10):
        rows = np.arange(0, 128, factor)
        lost = np.random.default_rng(seed).choice(rows, round(share * len(rows)), replace=False)
        assert missing(np.setdiff1d(rows, lost), acceleration=(factor, 1)) == len(lost)


def test_the_terminal_shows_repeats_of_a_warning_as_one_line(server):
    settings = "-s", "matrix=32", "-s", "coils=1", "-s", "repetitions=6", "--fault", "drop=0.15"
    done = run("scanner_sim", "scan", *settings, "--server", server.address)
    (line,) = (line for line in done.stderr.splitlines() if "incomplete" in line)
    assert line.endswith("more like it)")
