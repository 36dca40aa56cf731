import numpy as np
import pytest

from protocol.records import IMAGE_HEADER
from scanner_sim.emulator.emulation import emulate_preset
from scanner_sim.signal.motion import tremor
from scanner_sim.signal.phantoms.chest import Chest
from scanner_sim.signal.physiology import Pose
from scanner_sim.signal.sampling import Grid, Plane
from scanner_sim.signal.tissues import BLOOD, LIVER, LUNG, MYOCARDIUM

QUIET = {"matrix": "40x33", "coils": 1, "coil_type": "uniform", "noise": 0}


def blocks(preset, **settings):
    return list(emulate_preset(preset, QUIET | settings).source.blocks())


@pytest.mark.parametrize("preset", ["gre", "epi"])
def test_each_shot_sees_the_object_where_it_is_when_excited(preset):
    settings = {"tr_s": 0.1, "repetitions": 2, "gradient_delay_s": 0}
    emulation = emulate_preset(preset, QUIET | settings | {"motion_m": 0.003})
    shots = list(emulation.sequence.readout_groups())[1]
    excitations = 33 + np.arange(33) if preset == "gre" else np.ones(36)
    assert shots.excited_s == pytest.approx(0.1 * excitations, abs=1e-3)
    # Moving the object one way is moving the slice the other.
    for row in (5, 20):
        shift_m = tremor(0.003, 0)(shots.excited_s[row : row + 1])[0]
        held = blocks(preset, **settings, centre_m=tuple(-shift_m[:3]))[1].readouts.data[row]
        moved, still = (
            each[1].readouts.data[row] for each in (list(emulation.source.blocks()), blocks(preset, **settings))
        )
        assert np.linalg.norm(moved - held) < 0.25 * np.linalg.norm(still - held)


def test_the_shift_has_the_stated_size():
    assert tremor(0.002, 4)(np.arange(0, 2000, 0.1)).std(axis=0)[:3] == pytest.approx([0.002] * 3, rel=0.05)


def test_the_ventricle_thickens_and_empties_as_a_healthy_one():
    # A short axis through the left ventricle's middle; the ray runs up through its wall.
    short_axis = Plane((0.0303, -0.0164, 0.003), (0.743, 0.669, 0), (0, 0, -1))
    ray, grid = np.s_[:60, 60], Grid(short_axis, (121, 121), (0.0005, 0.0005))
    full, empty = (Chest(breathing=False).at(Pose(beat)).compartments(grid) for beat in (0, 0.35))
    wall_mm, radius_mm = (
        [abs(maps[tissue][ray]).sum() / 2 for maps in (full, empty)] for tissue in (MYOCARDIUM, BLOOD)
    )
    assert 6 < wall_mm[0] < 11
    assert 1.4 < wall_mm[1] / wall_mm[0] < 1.9
    assert 0.55 < 1 - (radius_mm[1] / radius_mm[0]) ** 2 < 0.7


def test_a_breath_fills_the_lungs_and_lowers_the_liver():
    grid = Grid(Plane(read=(1, 0, 0), phase=(0, 0, -1)), (128, 128), (0.002, 0.002))
    out, deep = (Chest(breathing=True).at(Pose(breath=depth)).compartments(grid) for depth in (0, 1))
    assert abs(deep[LUNG]).sum() > 1.05 * abs(out[LUNG]).sum()
    assert 0.01 < np.diff([(abs(maps[LIVER]) * grid.y_m).sum() / abs(maps[LIVER]).sum() for maps in (out, deep)]) < 0.02


def test_a_heart_beats_between_the_lines_of_a_frame():
    regular = {"phantom": "heart", "heartbeat_variation": 0, "contrast": False}
    beating, gated = (blocks("gre", tr_s=1 / lines, **regular)[0].readouts.data for lines in (10, 1))
    same = np.linalg.norm(beating - gated, axis=(1, 2)) < 1e-4 * np.linalg.norm(gated, axis=(1, 2))
    assert same.tolist() == [line % 10 == 0 for line in range(33)]


def test_the_truth_of_a_long_series_comes_at_once_and_is_free_of_artefacts():
    header = np.zeros((), IMAGE_HEADER)
    header["repetition"] = 2
    artefacts = {"decay": True, "shim_error_hz": 80, "gradient_delay_s": 9e-6}
    plain, spoilt = (emulate_preset("epi", QUIET | {"repetitions": 65535} | s).source for s in ({}, artefacts))
    assert np.array_equal(plain.truth(header), spoilt.truth(header))
    header["slice"] = 1
    assert emulate_preset("epi", QUIET).source.truth(header) is None
