"""The steps that fit maps: on the emulator against its true maps, and on images from formulas."""

from dataclasses import replace

import nibabel
import numpy as np
import pydicom
import pytest
import scipy.ndimage

import scanner_sim
from protocol.data import Image
from protocol.mrd.xml import format_header, parse_header
from protocol.records import IMAGE_HEADER
from recon_server import InputError
from recon_server.plugins import registry
from recon_server.recipe import Recipe
from recon_server.weights import WeightStore
from scanner_sim import Tissue
from scanner_sim.signal.tissues import FAT, FLUID, GREY_MATTER, LIVER, WHITE_MATTER

Y, X = np.ogrid[-1:1:45j, -1:1:54j]
BODY = np.hypot((Y - 0.05) / 0.8, (X + 0.04) / 0.85)
RIM, CORE = (BODY < 1) & (BODY > 0.75), np.hypot(Y - 0.2, X + 0.2) < 0.25
FRACTION = np.where(RIM, 0.95, np.where(CORE, 0.3, 0.0))
INSIDE = BODY < 1
FIELD_HZ = 520 * X + 260 * Y**2 - 60
PPM, SHARES = [-3.80, -3.40, -2.60, -1.94, -0.39, 0.60], [0.087, 0.693, 0.128, 0.004, 0.039, 0.048]
EVEN_MS = 1.2 + 1.1 * np.arange(6)


def applied(step, images, **parameters):
    """The new series by name, and the warnings."""
    step = registry.find(step)
    made = step.apply(images, step.parameters.parse(parameters, "parameter"))[len(images) :]
    warnings = [text for image in made for text in image.meta.get("Warning", [])]
    return {image.description: image.data[0].squeeze() for image in made}, warnings


def series(pixels, **values):
    """Images, with a list of values or one for all as each attribute."""
    blank = Image(np.zeros((), IMAGE_HEADER), np.zeros((1, 1, 1, 1), np.float32))
    listed = {name: np.broadcast_to(own, len(pixels)) for name, own in values.items()}
    return [blank.with_pixels(each, **{name: own[n] for name, own in listed.items()}) for n, each in enumerate(pixels)]


def noisy(signals, sd):
    random = np.random.default_rng(0)
    return signals + sd * (random.normal(size=signals.shape) + 1j * random.normal(size=signals.shape))


def dixon(times_ms, field_t=3.0, sd=0.005):
    times_s = np.reshape(times_ms, (-1, 1, 1)) / 1e3
    fat = np.exp(-2j * np.pi * times_s[..., None] * np.multiply(PPM, 42.577 * field_t)) @ SHARES
    shading = INSIDE * np.exp(-0.8 * Y + 1j * (2 * X + Y))
    return noisy(shading * (1 - FRACTION + FRACTION * fat) * np.exp(-(2j * np.pi * FIELD_HZ + 70) * times_s), sd)


def separated(echoes, times_ms, field_t=3.0, **parameters):
    return applied("fat-water", series(echoes, EchoTime=times_ms, MagneticFieldStrength=field_t), **parameters)


@pytest.mark.parametrize(
    ("times_ms", "field_t"), [(EVEN_MS, 3), ([1.6, 3.2, 4.8], 1.5), ([3.5, 1.1, 2.0, 4.3], 3), ([1, 1.8, 3.4], 3)]
)
def test_water_and_fat_in_a_field_that_wraps(times_ms, field_t):
    maps, warnings = separated(dixon(times_ms, field_t, sd=0.002) * 1e-7, times_ms, field_t)
    assert np.abs(maps["fat-fraction"] - FRACTION)[INSIDE].max() < 0.06
    assert np.abs(maps["field-map"] - FIELD_HZ)[INSIDE].max() < 10
    assert np.median(maps["r2-star"][INSIDE]) == pytest.approx(70, rel=0.03)
    assert np.median(((maps["water"] + maps["fat"]) * np.exp(0.8 * Y))[INSIDE]) == pytest.approx(1e-7, rel=0.01)
    assert not maps["fat-fraction"][BODY > 1.1].any()
    assert not warnings


def test_noise_adds_little_to_a_low_fat_fraction():
    maps, _ = separated(dixon(EVEN_MS, sd=0.06), EVEN_MS)
    assert maps["fat-fraction"][INSIDE & (FRACTION == 0)].mean() < 0.02


def test_a_volume_is_separated_as_one():
    volume = dixon(EVEN_MS)[:, None] * np.exp(-2j * np.pi * np.outer(EVEN_MS / 1e3, [-60, 0, 60]))[..., None, None]
    maps, _ = separated(volume, EVEN_MS)
    assert np.abs(maps["fat-fraction"] - FRACTION)[:, INSIDE].max() < 0.05
    np.testing.assert_allclose(np.median((maps["field-map"] - FIELD_HZ)[:, INSIDE], axis=1), [-60, 0, 60], atol=1)


@pytest.mark.parametrize("echoes", [3, 6])
def test_bipolar_echoes_are_recognised_without_flags(echoes):
    times_ms, turn = EVEN_MS[:echoes], np.exp(1j * (0.6 + 2.5 * X - 0.2 * Y))
    bipolar = dixon(times_ms, sd=0.002) * turn ** (np.arange(echoes) % 2)[:, None, None]
    errors = [
        np.abs(separated(bipolar, times_ms, bipolar=stated)[0]["fat-fraction"] - FRACTION)[INSIDE].mean()
        for stated in (None, False)
    ]
    assert errors[0] < 0.015 < 0.1 < errors[1]


def test_the_other_sign_of_phase_is_named_and_then_served():
    mirrored = dixon(EVEN_MS).conj()
    assert "phase_sign=1" in separated(mirrored, EVEN_MS)[1][0]
    maps, warnings = separated(mirrored, EVEN_MS, phase_sign=1)
    assert np.abs(maps["fat-fraction"] - FRACTION)[INSIDE].max() < 0.05
    assert not warnings


def test_the_field_is_unwrapped_in_space():
    times_s = np.array([0.002, 0.005, 0.011])[:, None, None]
    echoes = noisy(INSIDE * ~CORE * np.exp(1j * X - 2j * np.pi * FIELD_HZ * times_s), 0.02)
    maps, _ = applied("field-map", series(echoes, EchoTime=times_s.ravel() * 1e3))
    assert np.abs(maps["field-map"] - FIELD_HZ)[INSIDE & ~CORE].max() < 3
    np.testing.assert_array_equal(maps["field-map-mask"], INSIDE & ~CORE)


@pytest.mark.parametrize("coils", [1, 8])
def test_the_noise_floor_does_not_lengthen_t2(coils):
    times_ms = np.arange(1, 13) * 8.0
    signals = INSIDE * np.exp(-times_ms / 20)[:, None, None, None] * np.ones((coils, 1, 1)) / np.sqrt(coils)
    images = series(np.linalg.norm(noisy(signals, 0.06 / np.sqrt(coils)), axis=1), EchoTime=times_ms)
    with_floor, without = (applied("t2-map", images, unit="ms", noise_floor=floor)[0]["t2-map"] for floor in (None, 0))
    assert np.median(with_floor[INSIDE]) == pytest.approx(20, rel=0.03)
    assert np.median(without[INSIDE]) > 23


@pytest.mark.parametrize(("step", "name"), [("t2-map", "t2-map"), ("fat-water", "field-map")])
def test_noise_is_masked_though_the_receiver_darkens_the_sides(step, name):
    echoes = np.pad(INSIDE, 20) * np.exp(-EVEN_MS / 900)[:, None, None]
    filtered = noisy(echoes, 0.1) * np.minimum(1, 3.5 - 3.3 * np.abs(np.linspace(-1, 1, echoes.shape[2])))
    fitted = applied(step, series(filtered, EchoTime=EVEN_MS, MagneticFieldStrength=3))[0][name] != 0
    assert fitted[np.pad(INSIDE, 20)].mean() > 0.8
    assert fitted[:15].mean() < 0.1


def test_tissue_that_fills_the_image_is_no_noise_floor():
    times_ms, t2_ms = np.array([10.0, 20, 40, 80]), np.where(CORE, 900, 50)
    images = series(np.where(CORE, 0.3, 1) * np.exp(-times_ms[:, None, None] / t2_ms), EchoTime=times_ms)
    np.testing.assert_allclose(applied("t2-map", images)[0]["t2-map"], t2_ms / 1e3, rtol=0.01)


def test_look_locker_recovery():
    times_ms, t1_s = np.array([2100.0, 100, 180, 1100, 1180, 3100]), 0.3 + 0.9 * (X + 1) + 0 * Y
    recovery = INSIDE * np.abs(1 - 2.3 * np.exp(-times_ms[:, None, None] / 1e3 / (t1_s / 1.3)))
    maps, _ = applied("t1-map", series(recovery, InversionTime=times_ms), look_locker=True)
    np.testing.assert_allclose(maps["t1-map"][INSIDE], t1_s[INSIDE], rtol=0.01)


@pytest.mark.parametrize("step", ["field-map", "fat-water", "t2-map", "t1-map"])
@pytest.mark.parametrize("pixels", [np.zeros((3, 5, 4), complex), np.ones((3, 1, 1), complex)], ids=["empty", "dot"])
def test_an_empty_or_tiny_image_gives_finite_maps(step, pixels):
    images = series(pixels, EchoTime=[1, 2, 3], InversionTime=[100, 500, 900], MagneticFieldStrength=3)
    assert all(np.isfinite(each).all() for each in applied(step, images)[0].values())


@pytest.mark.parametrize(
    ("step", "values", "message"),
    [
        ("fat-water", {"EchoTime": [1, 2]}, "three or more echoes, and the scan has 2"),
        ("fat-water", {"EchoTime": [1, 2, 3]}, "needs the field strength"),
        ("t2-map", {"EchoTime": [5, 5, 5]}, "a different echo time"),
        ("t1-map", {"InversionTime": [100, 900, 900]}, "3 or more different inversion times"),
        ("t1-map", {"InversionTime": [100, 100], "FlipAngle": 9}, "differ in their inversion time or flip angle"),
        ("t1-map", {"FlipAngle": [3, 15]}, "needs the TR"),
    ],
)
def test_what_cannot_be_fitted_is_refused(step, values, message):
    with pytest.raises(InputError, match=message):
        applied(step, series(np.ones((len(next(iter(values.values()))), 4, 4), complex), **values))


def tubes(*tissues):
    """Four wide ones, so that each has pixels beyond its neighbours' ringing."""
    y, x = np.ogrid[-24:24, -24:24]
    centres = [(-10, -11), (-11, 10), (10, -10), (11, 11)]
    return {tissue: np.hypot(y - cy, x - cx) < 9 for tissue, (cy, cx) in zip(tissues, centres, strict=True)}


def fitted_and_true(server, preset, step, name, truth, **settings):
    """The mean of each inside each tissue."""
    settings = {"matrix": 48, "coils": 4, "phantom": tubes(FLUID, GREY_MATTER, WHITE_MATTER, FAT)} | settings
    result = scanner_sim.scan(preset, algorithm=step, server=server.address, **settings)
    true = scanner_sim.acquire(preset, **settings).true_maps
    regions = [
        scipy.ndimage.binary_erosion(true["labels"][0] == n, iterations=3) for n in np.unique(true["labels"])[1:]
    ]
    assert len(regions) == 4
    assert not result.warnings
    return np.transpose([[result.maps[name][0][each].mean(), true[truth][0][each].mean()] for each in regions])


@pytest.mark.parametrize(
    ("preset", "step", "truth", "settings"),
    [
        ("gre", "t2-map", "t2_star_s", {"te_s": "0.003,0.01,0.03,0.06,0.12", "tr_s": 0.3, "decay": True}),
        ("gre", "t1-map", "t1_s", {"flip_angle_deg": [3, 8, 20], "tr_s": 0.015, "slices": 2}),
        (
            "gre",
            "t1-map",
            "t1_s",
            {"flip_angle_deg": "3,15", "calibration": "separate", "coils": 8, "tr_s": 0.015},
        ),
        ("tse", "t1-map", "t1_s", {"ti_s": [0.05, 0.4, 1.2, 4], "te_s": 0.01, "echo_train_length": 4}),
    ],
)
def test_relaxation_times_on_the_emulator(server, preset, step, truth, settings):
    np.testing.assert_allclose(*fitted_and_true(server, preset, step, step, truth, **settings), rtol=0.03)


@pytest.mark.parametrize("settings", [{"echoes": 3}, {"echoes": 6, "bipolar": True, "gradient_delay_s": 4e-6}])
def test_the_fat_fraction_on_the_emulator(server, settings):
    phantom = tubes(GREY_MATTER, LIVER, WHITE_MATTER, FAT)
    phantom[replace(FAT, t1_s=LIVER.t1_s, t2_star_s=LIVER.t2_star_s, label=LIVER.label)] = 0.3 * phantom[LIVER]
    settings |= {"phantom": phantom, "chemical_shift": True, "shim_error_hz": 150}
    fitted, true = fitted_and_true(server, "gre", "fat-water", "fat-fraction", "fat_fraction", **settings)
    assert np.count_nonzero((true > 0.1) & (true < 0.9)) == 1
    np.testing.assert_allclose(fitted, true, atol=0.03)


def test_a_warning_of_a_step_reaches_the_user(server):
    settings = {"matrix": 24, "coils": 1, "te_s": [0.0023, 0.0046, 0.0069], "chemical_shift": True}
    (warning,) = scanner_sim.scan(algorithm="fat-water+invertcontrast", server=server.address, **settings).warnings
    assert "hardly changes" in warning


def test_a_series_keeps_its_times_and_a_map_its_unit_in_files(server, tmp_path):
    gel = {Tissue(1, 0.5, 0.08, 0.05): np.pad(np.ones((12, 12)), 6)}
    settings = {"matrix": 24, "coils": 1, "phantom": gel, "ti_s": [0.1, 0.3, 0.9, 2], "te_s": 0.01}
    header = parse_header(format_header(scanner_sim.acquire("tse", **settings).header))
    assert (header.ti_s, len(header.te_s)) == (pytest.approx(settings["ti_s"]), 4)
    scanner_sim.scan("tse", out=tmp_path / "images.dcm", server=server.address, **settings)
    out = [tmp_path / "map.nii", tmp_path / "map.dcm"]
    scanner_sim.replay(tmp_path / "images.dcm", algorithm="t1-map", out=out, server=server.address)
    (volume,) = [each for each in map(nibabel.load, tmp_path.glob("*.nii")) if each.ndim == 3]
    assert volume.header["descrip"] == b"t1-map [s]"
    assert volume.get_fdata()[12, 12, 0] == pytest.approx(0.5, rel=0.03)
    (stored,) = [each for each in map(pydicom.dcmread, out[1].iterdir()) if each.SeriesDescription == "t1-map"]
    assert (stored.pixel_array[12, 12] * stored.RescaleSlope, stored.RescaleType) == (pytest.approx(0.5, rel=0.03), "s")


@pytest.mark.parametrize(
    ("preset", "settings", "message"),
    [
        ("gre", {"flip_angle_deg": [3, 9], "echoes": 2}, "need one echo"),
        ("tse", {"ti_s": "1,2", "te_s": [0.01, 0.02]}, "only one"),
    ],
)
def test_two_kinds_of_contrast_at_once_are_refused(preset, settings, message):
    with pytest.raises(InputError, match=message):
        scanner_sim.acquire(preset, **settings)


def test_real_hearts_are_not_swapped(public_data):
    for path in sorted((public_data / "maps/fat_water").glob("*.npz")):
        scan = np.load(path)
        maps, warnings = separated(scan["images"][:3], scan["te_s"][:3] * 1e3, 1.5)
        assert np.mean(np.abs(maps["fat-fraction"] - scan["expected"])[np.isfinite(scan["expected"])] > 0.5) < 0.01
        assert not warnings


def test_gating_leaves_a_plugins_parameter_named_together_alone():
    def mine(frame, together=False): ...

    parsed = [Recipe.parse(each, {"gating": "cardiac"}, WeightStore()).algorithms[0] for each in (mine, "temporal")]
    assert [each.parameters.together for each in parsed] == [False, True]
