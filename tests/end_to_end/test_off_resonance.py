"""b0_correction: on the emulator, and on samples that are summed over the pixels."""

import numpy as np
import pytest

import scanner_sim
from recon_server import InputError, reconstruct
from scanner_sim.requests import scan_request
from tests.end_to_end.test_image_steps import stack, streamed
from tests.scans import flag, header, joined, lines, send
from tests.support import coil_images, error, rss, to_kspace

SHAPE = 39, 32
COILS = coil_images(SHAPE, coils=3)
Y, X = np.meshgrid(*((np.arange(size) - size // 2) / size for size in SHAPE), indexing="ij")
FIELD_HZ = 30 + 150 * Y * X - 110 * Y + 90 * X**2
LINES = np.stack([X, Y], axis=-1)
PRESCAN = {"b0_prescan": True}


def summed(k, times_s, field_hz=FIELD_HZ):
    """(coil, *times) at k in cycles per pixel."""
    cycles = k[..., :1] * X.ravel() * SHAPE[1] + k[..., 1:] * Y.ravel() * SHAPE[0]
    terms = np.exp(-2j * np.pi * (cycles + times_s[..., None] * field_hz.ravel()))
    return np.moveaxis(terms @ COILS.reshape(3, -1).T, -1, 0) / np.sqrt(X.size)


def spiral():
    along = np.linspace(0, 1, 700)
    k = 0.5 * np.sqrt(along) * np.exp(2j * np.pi * (9.5 * np.sqrt(along) + np.arange(3)[:, None] / 3))
    return np.stack([k.real, k.imag], axis=-1), 0.016 * along


def errors(server, preset, algorithm="auto", **settings):
    """Over the whole of the last image, without and with the correction."""
    settings = {"matrix": 48, "coils": 4, "shim_error_hz": 120, "server": server.address} | settings
    plain, corrected = (
        scanner_sim.scan(preset, algorithm=algorithm, parameters={"b0_correction": wanted}, **settings)
        for wanted in (False, True)
    )
    assert sum("b0_correction=true" in note for note in plain.notes) == (preset != "gre")
    assert not any("b0_correction" in note for note in corrected.notes)
    assert corrected.warnings == plain.warnings
    return [error(each.images[-1], each.truth[-1]) for each in (plain, corrected)]


@pytest.mark.parametrize(
    ("preset", "algorithm", "settings"),
    [
        ("spiral", "gridding", PRESCAN | {"interleaves": 2, "slices": 2}),
        ("spiral", "cg-sense", PRESCAN | {"interleaves": 2}),
        ("spiral", "sparse", PRESCAN | {"interleaves": 4, "acceleration": 2, "dwell_s": 8e-6}),
        ("spiral", "auto", PRESCAN | {"interleaves": 1, "partitions": 4, "matrix": 32, "coils": 2}),
        ("spiral", "sliding-window", PRESCAN | {"interleaves": 3, "density": 1.5, "repetitions": 2}),
        ("radial", "auto", PRESCAN | {"dwell_s": 5e-5, "off_resonance_hz": 50}),
        ("epi", "auto", PRESCAN),
        ("epi", "auto", PRESCAN | {"shots": 2, "blips": "down", "partial_fourier": 0.8}),
        ("epi", "auto", PRESCAN | {"multiband": 2, "slices": 2, "coils": 8, "slice_thickness_m": 0.03}),
        ("epi", "auto", {"blips": "alternating", "repetitions": 2, "slices": 2}),
        ("gre", "grappa", {"echoes": 2, "dwell_s": 3e-5, "acceleration": 2, "shim_error_hz": 90, "coils": 8}),
    ],
)
def test_a_shim_error_is_corrected(server, preset, algorithm, settings):
    before, after = errors(server, preset, algorithm, **settings)
    assert after < 0.3 * before


@pytest.mark.parametrize("preset", ["epi", "spiral"])
def test_a_good_shim_gets_no_note_and_no_harm(server, preset):
    settings = PRESCAN | {"matrix": 48, "coils": 4, "server": server.address}
    plain = scanner_sim.scan(preset, **settings)
    assert not any("b0_correction" in note for note in plain.notes)
    assert error(scanner_sim.scan(preset, parameters={"b0_correction": True}, **settings).images, plain.images) < 0.01


def test_the_two_echoes_of_a_spiral_correct_each_other(server):
    (k, times_s), te_s = spiral(), (0.001, 0.0035)
    scan = header(SHAPE, lines=(0, 2, 0), counts={"contrast": 2}, trajectory="spiral")
    shots = [
        lines(summed(k, te + times_s * np.ones((3, 1))), contrast=n, sample_time_us=16e3 / 699)
        for n, te in enumerate(te_s)
    ]
    batches = [type(each)(each.headers, each.data, k.astype(np.float32)) for each in shots]
    plain, corrected = (
        send(
            server.address, scan.model_copy(update={"te_s": te_s}), batches, "gridding+field-map", b0_correction=wanted
        )
        for wanted in (False, True)
    )
    assert "blurs the image" in "".join(plain.notes)
    on_resonance = reconstruct(summed(k, np.zeros(k.shape[:2])), "gridding", trajectory=k, shape=SHAPE).image
    assert error(stack(corrected)[1], on_resonance) < 0.3 * error(stack(plain)[1], on_resonance)
    # The images keep the phase of their echo times, so a map from them is the field.
    assert np.abs(stack(corrected, 1)[0] - FIELD_HZ)[rss(COILS) > 0.3 * rss(COILS).max()].max() < 4


def test_the_two_echoes_of_an_echo_train_correct_each_other(server):
    te_s, spacing_s = (0.02, 0.022), 8e-4
    scan = header(SHAPE, counts={"contrast": 2}, trajectory="epi").model_copy(update={"te_s": te_s})
    batches = [
        lines(summed(LINES, te + Y * SHAPE[0] * spacing_s), contrast=n, sample_time_us=spacing_s / SHAPE[1] * 1e6)
        for n, te in enumerate(te_s)
    ]
    plain, corrected = (stack(send(server.address, scan, batches, b0_correction=wanted))[0] for wanted in (False, True))
    assert error(corrected, rss(COILS)) < 0.2 * error(plain, rss(COILS))


@pytest.mark.parametrize("drop_after", [4, 7])
@pytest.mark.parametrize("settings", [PRESCAN, {"blips": "alternating"}])
def test_a_resumed_scan_has_the_same_field_map(server, settings, drop_after):
    settings = settings | {"matrix": 24, "coils": 2, "shim_error_hz": 120, "repetitions": 4, "slices": 2}
    source, _ = scan_request("epi", settings, {})
    whole, resumed = (
        streamed(server.address, source.header, list(source.batches()), "auto", at, b0_correction=True)
        for at in (None, drop_after)
    )
    assert len(stack(whole)) == 8
    np.testing.assert_array_equal(stack(resumed), stack(whole))


@pytest.mark.parametrize(
    ("preset", "settings", "message"),
    [
        ("spiral", {}, "slice 0 has no source"),
        ("epi", {"repetitions": 3}, "slice 0 has no source"),
        ("gre", {"flip_angle_deg": [5, 10]}, "slice 0 has no source"),
        ("spiral", PRESCAN | {"algorithm": "spiral-interp"}, "spiral-interp cannot correct"),
        ("spiral-square", PRESCAN | {"algorithm": "gridding"}, "half-density"),
    ],
)
def test_what_cannot_be_corrected_is_refused(server, preset, settings, message):
    with pytest.raises(InputError, match=message):
        scanner_sim.scan(preset, matrix=24, server=server.address, parameters={"b0_correction": True}, **settings)


def test_a_prescan_from_another_sender(server):
    te_s, spacing_s = (0.02, 0.002, 0.004), 8e-4
    train = header(SHAPE, trajectory="epi")
    encodings = train.encoding, header(SHAPE, calibration="separate").encoding
    prescan = [
        lines(
            to_kspace(COILS * np.exp(-2j * np.pi * FIELD_HZ * te_s[n])),
            flags=flag(20),
            contrast=n,
            encoding_space_ref=1,
        )
        for n in (1, 2)
    ]
    image = lines(summed(LINES, te_s[0] + Y * SHAPE[0] * spacing_s), sample_time_us=spacing_s / SHAPE[1] * 1e6)
    scan = train.model_copy(update={"te_s": te_s, "encodings": encodings})
    corrected = send(server.address, scan, [joined(*prescan), image], b0_correction=True)
    assert error(stack(corrected)[0], rss(COILS)) < 0.05


@pytest.mark.parametrize("algorithm", ["gridding", "cg-sense"])
def test_an_array_on_a_spiral_takes_a_map(algorithm):
    k, times_s = spiral()
    kspace, given = summed(k, times_s * np.ones((3, 1))), {"trajectory": k, "shape": SHAPE}
    corrected = reconstruct(kspace, algorithm, field_hz=FIELD_HZ, sample_times_s=times_s, **given).image
    assert error(corrected, rss(COILS)) < 0.3 * error(reconstruct(kspace, algorithm, **given).image, rss(COILS))


@pytest.mark.parametrize("times_s", [0.03 * Y + 0.01, -0.03 * Y, 0.02 * X], ids=["up", "down", "readout"])
def test_cartesian_k_space_takes_a_map(times_s):
    kspace = summed(LINES, times_s)[:1]
    corrected = reconstruct(kspace, field_hz=FIELD_HZ, sample_times_s=times_s).complex_image
    assert np.linalg.norm(corrected - COILS[0]) < 0.03 * np.linalg.norm(COILS[0])


@pytest.mark.parametrize("kind", ["Cartesian", "stack"])
def test_each_slice_of_a_volume_gets_its_own_field(kind):
    fields_hz = np.multiply.outer([1, -1, 0.5], FIELD_HZ)
    k, times_s = (LINES, 0.03 * Y) if kind == "Cartesian" else spiral()
    slices = np.stack([summed(k, times_s * np.ones(k.shape[:2]), each) for each in fields_hz], axis=1)
    given = {} if kind == "Cartesian" else {"trajectory": k, "shape": (3, *SHAPE), "algorithm": "gridding"}
    volume = reconstruct(to_kspace(slices, [1]), field_hz=fields_hz, sample_times_s=times_s, **given).image
    assert max(error(each, rss(COILS)) for each in volume) < 0.09


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"b0_correction": True}, "give both field_hz and sample_times_s"),
        ({"field_hz": FIELD_HZ}, "give both"),
        ({"field_hz": FIELD_HZ[0], "sample_times_s": Y}, "expected the axes of the image"),
        ({"field_hz": FIELD_HZ * np.nan, "sample_times_s": Y}, "must be finite"),
        ({"field_hz": FIELD_HZ, "sample_times_s": Y.T}, "does not broadcast"),
        ({"field_hz": FIELD_HZ, "sample_times_s": np.abs(Y) / 30}, "run evenly along one axis"),
        (
            {"field_hz": FIELD_HZ, "sample_times_s": np.arange(32), "trajectory": LINES, "shape": SHAPE},
            "cycles; at most",
        ),
    ],
)
def test_a_wrong_map_or_wrong_times_are_refused(given, message):
    with pytest.raises(InputError, match=message):
        reconstruct(to_kspace(COILS), **given)
