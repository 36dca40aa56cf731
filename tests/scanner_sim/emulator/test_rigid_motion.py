import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import scanner_sim
from scanner_sim import InputError
from scanner_sim.signal.motion import drifts_and_jerks
from tests.support import error, rss, to_images

QUIET = {"matrix": "40x33", "noise": 0, "contrast": False, "tr_s": 0.01}
POSE = [0.012, -0.007, 0.015, 8, -5, 12]
ROWS = [[0, 0, 0, 0, 0, 0, 0], [1.5, 0.002, -0.001, 0.0005, 1, -2, 0.25]]


def image(raw):
    return rss(to_images(raw.kspace[0] if raw.kspace.ndim == 4 else raw.kspace))


@pytest.mark.parametrize("settings", [{}, {"phantom": "heart"}, {"subject": 2}, {"partitions": 4}], ids=str)
def test_a_slice_with_the_subject_s_pose_sees_it_at_rest(settings):
    given = QUIET | {"coil_type": "uniform", "coils": 1} | settings
    rest = scanner_sim.acquire(**given)
    moved = scanner_sim.acquire(motion=[0, *POSE], **given)
    followed = scanner_sim.acquire(motion=[0, *POSE], centre_m=POSE[:3], rotation_deg=POSE[3:], **given)
    assert np.linalg.norm(followed.kspace - rest.kspace) < 2e-3 * np.linalg.norm(rest.kspace)
    assert error(followed.truth, rest.truth) < 2e-3 < 0.2 < error(moved.truth, rest.truth)
    assert np.mean(followed.true_maps["labels"] == rest.true_maps["labels"]) > 0.995


def test_a_marker_goes_where_the_pose_takes_it():
    start = np.array([0.03, -0.04, 0.01])
    end = Rotation.from_euler("xyz", POSE[3:], degrees=True).apply(start) + POSE[:3]
    given = QUIET | {
        "matrix": 128,
        "coils": 1,
        "coil_type": "uniform",
        "motion": [0, *POSE],
        "centre_m": (0, 0, end[2]),
    }
    ball = np.abs(scanner_sim.acquire(marker_m=tuple(start), **given).truth - scanner_sim.acquire(**given).truth)[0]
    rows, columns = np.nonzero(ball > ball.max() / 4)
    assert (np.array([columns.mean(), rows.mean()]) - 64) * 0.002 == pytest.approx(end[:2], abs=1e-3)


def test_the_coils_and_the_shim_stay_with_the_scanner():
    given = QUIET | {"matrix": 32, "shim_error_hz": 60, "centre_m": (0, 0, 0)}
    rest, moved = (scanner_sim.acquire(motion=motion, **given) for motion in (None, [0, 0.016, 0, 0, 0, 0, 0]))
    both = (rest.truth[0] > 0.3 * rest.truth.max()) & (moved.truth[0] > 0.3 * rest.truth.max())
    assert moved.true_maps["field_hz"][0][both] == pytest.approx(rest.true_maps["field_hz"][0][both], abs=1e-3)
    shares = [np.abs(to_images(raw.kspace[0])) / image(raw) for raw in (rest, moved)]
    assert (
        np.abs(shares[1] - shares[0])[:, both].mean()
        < 0.2 * np.abs(np.roll(shares[0], 2, 2) - shares[0])[:, both].mean()
    )


def test_lines_after_a_turn_see_the_turned_subject():
    given = QUIET | {"coils": 2}
    before, after = (scanner_sim.acquire(motion=motion, **given).kspace[0] for motion in (None, [0, *POSE]))
    turned = scanner_sim.acquire(motion=[[0.155, *[0] * 6], [0.156, *POSE]], **given).kspace[0]
    expected = np.concatenate([before[:, :16], after[:, 16:]], axis=1)
    assert np.linalg.norm(turned - expected) < 2e-3 * np.linalg.norm(expected)


def test_random_motion_starts_at_rest_and_has_drifts_and_jerks_of_the_stated_size():
    times_s = np.arange(0, 400, 0.1)
    traces = np.array([drifts_and_jerks(0.002, seed)(times_s) for seed in range(8)])
    assert not traces[:, 0].any()
    assert np.sqrt((traces**2).mean(axis=(0, 1))) == pytest.approx([0.002] * 3 + [2] * 3, rel=0.3)
    speeds = np.abs(np.diff(traces[0, :, 0]))
    assert np.percentile(speeds, 99) > 30 * np.median(speeds) > 0
    assert np.array_equal(drifts_and_jerks(0.002, 0)(times_s[700:900]), traces[0, 700:900])


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.txt", "# drift\n0 0 0 0 0 0 0\n\n1.5  2e-3 -.001 0.0005 1 -2 0.25  # the end\n"),
        ("a.csv", "\ufefftime,l,p,s,rl,rp,rs\r\n0,0,0,0,0,0,0\r\n1.5, 0.002, -0.001, 0.0005, 1, -2, 0.25\r\n"),
        ("b.csv", '"t";"l";"p";"s";"a";"b";"c"\n0;0;0;0;0;0;0\n1,5;0,002;-0,001;0,0005;1;-2;0,25\n;;;;;;\n'),
        ("a.npy", None),
    ],
)
def test_motion_from_a_file_beside_a_scan_file(tmp_path, name, text):
    if text:
        (tmp_path / name).write_text(text)
    else:
        np.save(tmp_path / name, ROWS)
    (tmp_path / "scan.toml").write_text(f'motion = "{name}"')
    small = QUIET | {"matrix": 16, "coils": 1}
    from_file, from_rows = (
        scanner_sim.acquire(tmp_path / "scan.toml", **small),
        scanner_sim.acquire(motion=ROWS, **small),
    )
    assert np.array_equal(from_file.kspace, from_rows.kspace)


@pytest.mark.parametrize(
    ("motion", "cause"),
    [
        ("none.txt", "cannot be read"),
        ([[0] * 6], r"shape \(1, 6\)"),
        ([[0] * 7, [0] * 6], "rows of 7 numbers"),
        ([[1, *[0] * 6], [0] * 7], "goes back after row 1"),
        ([0, 8, 0, 0, 0, 0, 0], "not millimetres"),
        ([0, np.nan, 0, 0, 0, 0, 0], "finite"),
    ],
)
def test_bad_motion_names_its_fault(motion, cause):
    with pytest.raises(InputError, match=cause):
        scanner_sim.acquire(motion=motion, **QUIET)


def test_a_first_row_with_a_bad_time_is_not_taken_for_titles(tmp_path):
    (tmp_path / "a.csv").write_text("n/a,0,0,0,0,0,0\n1,0,0,0,0,0,5\n")
    with pytest.raises(InputError, match="rows of 7 numbers"):
        scanner_sim.acquire(motion=tmp_path / "a.csv", **QUIET)
