"""Traits of real scanners' and converters' files that public bug reports describe, each against its true image."""

import json
from dataclasses import replace

import numpy as np
import pytest

import recon_server
import scanner_sim
from protocol.errors import InputError
from protocol.header import Limit, Space
from tests import trajectories, trajectories_3d, volumes
from tests.raw_files import twix_lines, twix_protocol, write_twix
from tests.scans import STEP_1, STEP_2, flag, header, joined, lines, send
from tests.support import coil_images, error, rss, to_kspace, with_noise

SHAPE = (41, 48)
IMAGES = coil_images(SHAPE, coils=6)
KSPACE, TRUTH = to_kspace(IMAGES), rss(IMAGES)
ROWS = np.arange(SHAPE[0])
CENTRAL = np.abs(ROWS - 20) < 5
GAINS = np.array([1, 3, 0.5, 1, 2, 8])[:, None, None]


@pytest.fixture
def streamed(server):
    def scan(scan_header, *batches, **keywords):
        recorder = send(server.address, scan_header, batches, **keywords)
        recorder.images = recorder.series.magnitudes()
        return recorder

    return scan


@pytest.fixture(params=["replayed", "streamed"])
def either_way(request):
    return request.getfixturevalue(request.param)


def assert_right(result, *truths, bound=1e-4):
    assert not result.warnings
    assert error(result.images, np.stack(truths)) < bound


def made_by(vendor, scan_header=None, **more):
    return (scan_header or header(SHAPE, coils=6)).model_copy(update={"vendor": vendor} | more)


def noise(flags=0):
    return lines(GAINS * with_noise(np.zeros((6, 40, 256)), 1), steps=0, flags=flag(19) | flags)


def test_flag_29_from_siemens_marks_imaging_lines_and_noise(either_way):
    scan = noise(flag(29)), lines(GAINS * KSPACE, flags=flag(29) * CENTRAL)
    assert_right(either_way(made_by("SIEMENS"), *scan), TRUTH, bound=0.01)


def test_a_file_shows_whose_lines_flag_29_is_on_whatever_its_vendor(replayed):
    assert_right(replayed(made_by("Lab"), lines(KSPACE, flags=flag(29) * CENTRAL)), TRUTH)


@pytest.mark.parametrize("vendor", ["SIEMENS", "Lab"])
@pytest.mark.parametrize("prescan", [KSPACE[::-1, ::-1], KSPACE[:2], KSPACE[..., 8:40]], ids=["alike", "body", "short"])
def test_a_true_surface_coil_scan_stays_out(replayed, vendor, prescan):
    assert_right(replayed(made_by(vendor), lines(prescan, flags=flag(29)), lines(KSPACE)), TRUTH)


def test_converted_lines_at_a_lower_gain_draw_a_warning(streamed):
    weaker = lines(KSPACE / np.where(CENTRAL, 4, 1)[:, None], flags=flag(29) * CENTRAL)
    assert "lower gain" in "".join(streamed(made_by("SIEMENS"), weaker).warnings)


@pytest.mark.parametrize("after", [1, 20, 41])
def test_noise_whitens_wherever_it_is_in_a_file(replayed, streamed, after):
    data = lines(GAINS * KSPACE)
    scan = header(SHAPE), data[:after], noise(), *([data[after:]] if after < len(data) else [])
    assert_right(replayed(*scan), TRUTH, bound=0.01)
    assert "not whitened" in "".join(streamed(*scan).warnings)


ECHOES = [IMAGES * np.exp(-echo * np.linspace(0, 1, 48)) for echo in range(3)]


def unlabelled(rows=ROWS, **counters):
    return [lines(to_kspace(echo), [row], **counters) for row in rows for echo in ECHOES]


@pytest.mark.parametrize(
    ("scan", "batches", "copies"),
    [
        (header(SHAPE, counts={"contrast": 3}), unlabelled(), 1),
        (header(SHAPE, counts={"contrast": 3}), [lines(to_kspace(echo)) for echo in ECHOES], 1),
        (made_by("Lab", te_s=(0.003, 0.006, 0.009)), unlabelled(ROWS[::-1]), 1),
        (header(SHAPE, counts={"contrast": 3, "repetition": 2}), unlabelled() + unlabelled(), 2),
        (header(SHAPE, counts={"contrast": 3, "repetition": 2}), unlabelled() + unlabelled(repetition=1), 2),
        (header(SHAPE, counts={"set": 3}), unlabelled(), 1),
    ],
    ids=["interleaved", "in turn", "by echo times", "two loops", "counted repetitions", "sets"],
)
def test_repeats_take_the_counter_that_the_header_announces(replayed, scan, batches, copies):
    assert_right(replayed(scan, joined(*batches)), *[rss(echo) for echo in ECHOES] * copies)


def test_a_stream_of_uncounted_echoes_names_the_counter(streamed):
    assert "counter contrast" in "".join(streamed(header(SHAPE, counts={"contrast": 3}), *unlabelled()).warnings)


@pytest.mark.parametrize("late", [1, 3, 8])
def test_lines_may_start_after_their_limits(either_way, late):
    assert_right(either_way(header(SHAPE, lines=(0, 40 + late, 20 + late)), lines(KSPACE, steps=ROWS + late)), TRUTH)


def test_the_lines_of_a_file_may_start_very_late(replayed):
    assert_right(replayed(header(SHAPE, lines=(0, 140, 120)), lines(KSPACE, steps=ROWS + 100)), TRUTH)


def seen_at(fov_yx, shape, coils=8):
    """k-space of the analytic object, on a grid for a FOV of that many times the image's."""
    y, x = ((np.arange(n) - n // 2) / (size * fov) for n, size, fov in zip(shape, SHAPE, fov_yx, strict=True))
    return trajectories.coil_spectra(x + 1j * y[:, None], SHAPE, coils)


@pytest.mark.parametrize("algorithm", ["auto", "grappa", "sense"])
@pytest.mark.parametrize("fov_yx", [(1.5, 1.5), (2, 1), (1, 1.3), (0.9, 0.8)])
def test_a_reference_scan_of_another_fov(streamed, fov_yx, algorithm):
    space = Space(matrix=(32, 32, 1), fov_m=(0.2 * fov_yx[1], 0.2 * fov_yx[0], 0.2))
    prescan = header((32, 32)).encoding.model_copy(update={"encoded": space, "recon": space})
    scan, full = header(SHAPE, acceleration=(2, 1), calibration="separate"), seen_at((1, 1), SHAPE)
    scan = scan.model_copy(update={"encodings": (scan.encoding, prescan)})
    reference = lines(with_noise(seen_at(fov_yx, (32, 32)), 1e-3), flags=flag(20), encoding_space_ref=1)
    result = streamed(scan, reference, lines(with_noise(full, 1e-3), ROWS[::2]), algorithm=algorithm)
    assert_right(result, rss(np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(full, (1, 2))), (1, 2))), bound=0.03)


def test_a_volumes_reference_scan_of_another_fov(streamed):
    images = volumes.coil_images((16, 24, 20), coils=8)
    full, wide = (to_kspace(each, (1, 2, 3)) for each in (images, np.pad(images, [(0, 0), (4, 4), (6, 6), (0, 0)])))
    scan = header((16, 24, 20), acceleration=(1, 2), calibration="separate")
    prescan = header((24, 36, 20), fov_ratio=(1, 1.5, 1.5)).encoding
    reference = [
        lines(wide[:, z], range(6, 30), flags=flag(20), encoding_space_ref=1, **{STEP_2: z}) for z in range(3, 21)
    ]
    data = [lines(full[:, z], **{STEP_2: z}) for z in range(0, 16, 2)]
    result = streamed(scan.model_copy(update={"encodings": (scan.encoding, prescan)}), *reference, *data)
    assert_right(result, *rss(images), bound=0.03)


SQUARE = (40, 40)


def shots(k, true_k=None, coils=4, unit=1, level=1e-3):
    data = with_noise(trajectories.coil_spectra(k if true_k is None else true_k, SQUARE, coils), level)
    return replace(lines(data), trajectory=trajectories.columns(k * unit))


def of_shots(k, trajectory="other"):
    return header(SQUARE, lines=(0, len(k) - 1, len(k) // 2), trajectory=trajectory)


def propeller(width):
    blade = (np.arange(80) / 80 - 0.5) + 1j * (np.arange(width)[:, None] - width // 2) / 40
    blades = 80 // width + 1
    return np.concatenate([blade * np.exp(1j * np.pi * index / blades) for index in range(blades)])


SPOKES = trajectories.radial(40, 70)
DISC = trajectories.truth(SQUARE, 4)


@pytest.mark.parametrize(
    "k",
    [SPOKES, trajectories.radial(40, 400), trajectories.fast_spiral(40, 4), propeller(10)],
    ids=["radial", "fine", "spiral", "propeller"],
)
def test_trajectories_under_a_cartesian_header(streamed, k):
    batch = shots(k)
    result = streamed(of_shots(k, "cartesian"), batch[:1], batch[1:])
    assert_right(result, streamed(of_shots(k), batch).images[0])
    assert error(result.images[0], DISC) < 0.07


@pytest.mark.parametrize("turn", [1, 1j, np.exp(0.4j), 0, np.nan])
def test_cartesian_lines_may_come_with_any_parallel_trajectory(streamed, turn):
    batch = replace(lines(KSPACE), trajectory=trajectories.columns(trajectories.cartesian(SHAPE) * turn))
    assert_right(streamed(header(SHAPE), batch), TRUTH)


@pytest.mark.parametrize(
    ("k", "unit", "stated"),
    [
        (SPOKES * 1.01, 1, None),
        (SPOKES * 1.05, 1, "cycles_per_pixel"),
        (propeller(24), 1, None),
        (propeller(24), 40, None),
    ],
)
def test_a_trajectory_may_pass_the_edge(streamed, k, unit, stated):
    assert_right(streamed(of_shots(k), shots(k, unit=unit), trajectory_units=stated), DISC, bound=0.07)


def test_every_unit_that_a_refusal_offers_is_accepted(streamed):
    scan = of_shots(SPOKES), shots(SPOKES, unit=2)
    with pytest.raises(InputError, match="beyond") as refusal:
        streamed(*scan)
    for unit in str(refusal.value).rpartition("one of ")[2].split(", "):
        assert len(streamed(*scan, trajectory_units=unit, algorithm="gridding").images) == 1


CENTRE_OUT = np.exp(2j * np.pi * np.arange(130) / 130)[:, None] * np.arange(41) / 80


@pytest.mark.parametrize(
    "k",
    [CENTRE_OUT[:, 2:], CENTRE_OUT[:, 4:], trajectories.fast_spiral(40, 8)[:, :2:-1]],
    ids=["one step", "two steps", "spiral in"],
)
def test_a_gap_at_the_centre_is_filled(streamed, k):
    assert_right(streamed(of_shots(k), shots(k)), DISC, bound=0.025)


def test_a_gap_that_is_too_wide_draws_a_warning(streamed):
    k = CENTRE_OUT[:, 7:]
    assert "3.5 / FOV away from k = 0" in "".join(streamed(of_shots(k), shots(k)).warnings)


VOLUME = (12, 20, 20)


@pytest.mark.parametrize("stack", [False, True])
def test_a_gap_at_the_centre_of_a_volume_of_arrays(stack):
    if stack:
        k = trajectories_3d.stack(CENTRE_OUT[::2, 4::2], 12).swapaxes(0, 1)
    else:
        k = np.vstack([sign * trajectories_3d.radial(20, 600)[:, 22:] for sign in (1, -1)])
    data = with_noise(trajectories_3d.coil_spectra(k, VOLUME, 2), 1e-3)
    result = recon_server.reconstruct(data, trajectory=k[0, ..., :2] if stack else k, shape=VOLUME)
    assert not result.warnings
    assert error(result.image, trajectories_3d.truth(VOLUME, 2, stack)) < 0.06


@pytest.mark.parametrize(
    ("k", "xx", "yy", "xy"),
    [
        (SPOKES, 1.1, 0.4, 0),
        (1.02 * SPOKES, 0, -1, 0),
        (SPOKES[:, ::2], 0.2, 0.7, 0),
        (trajectories.radial(40, 70, golden=True), -0.6, 0.8, 0.4),
    ],
    ids=["half a turn", "y alone, past the edge", "not oversampled", "oblique"],
)
def test_delays_that_differ_by_axis(streamed, k, xx, yy, xy):
    step = k[:, 1:2] - k[:, :1]
    played = k - (xx * step.real + xy * step.imag) - 1j * (yy * step.imag + xy * step.real)
    late, measured = shots(k, played, level=0.01), shots(played, level=0.01)
    bound = 1.25 * error(streamed(of_shots(k), measured, gradient_delay_s=0).images[0], DISC)
    assert_right(streamed(of_shots(k), late), DISC, bound=bound)
    assert error(streamed(of_shots(k), late, gradient_delay_s=0).images[0], DISC) > 1.5 * bound


def test_delays_along_three_axes(streamed):
    k = trajectories_3d.radial(20, 600)
    data = with_noise(trajectories_3d.coil_spectra(k - (k[:, 1:2] - k[:, :1]) * [0.9, 0.2, -0.5], (20,) * 3, 2), 1e-3)
    scan = header((20,) * 3, trajectory="other", limits={STEP_1: Limit(maximum=599)})
    assert_right(streamed(scan, replace(lines(data), trajectory=k)), *trajectories_3d.truth((20,) * 3, 2), bound=0.05)


FACTORS = np.array([-5 + 5j, 2, 6 - 4j, 3j, 7 + 1j, -4])
WIDE = to_kspace(np.pad(IMAGES, [(0, 0), (0, 0), (24, 24)]))


def braces(*values):
    return "{ " + " ".join(f"{{ {value or ''} }}" for value in values) + " }"


@pytest.fixture
def twix(server, tmp_path):
    def replay(protocol, readouts, **keywords):
        write_twix(tmp_path / "meas.dat", (protocol, readouts), **keywords)
        return scanner_sim.replay(tmp_path / "meas.dat", server=server.address)

    return replay


@pytest.mark.parametrize("form", ["ascconv", "array", "elements", None])
def test_twix_lines_at_a_lower_gain_are_corrected(twix, form):
    pairs = [(float(factor.real), float(factor.imag)) for factor in FACTORS]
    keys = {
        f"axRawDataCorrectionFactor[0][{coil}].d{part}": value
        for coil, pair in enumerate(pairs)
        for part, value in zip(("Re", "Im"), pair, strict=True)
        if value and form == "ascconv"
    }
    config = {
        "array": '<ParamArray."axRawDataCorrectionFactor"> { <Default> <ParamArray.""> { <Default> <ParamMap.""> { '
        '<ParamDouble."dRe"> { } <ParamDouble."dIm"> { } } }\n{ '
        + " ".join(braces(*pair) for pair in pairs)
        + " { } }",
        "elements": '<ParamDouble."dRawDataCorrectionFactorIm"> { <Precision> 6 } } { } }\n{ <MinSize> 1 '
        + "\n".join(braces('"H1P"', 2.4, *pair) for pair in pairs),
    }.get(form, "")
    weaker = twix_lines(WIDE / FACTORS[:, None, None], ROWS[CENTRAL], ["RAWDATACORRECTION"])
    result = twix(twix_protocol(48, 41) | keys, weaker + twix_lines(WIDE, ROWS[~CENTRAL]), config=config)
    if form:
        assert_right(result, TRUTH)
    else:
        assert "RAWDATACORRECTION" in result.warnings[0]


def test_twix_noise_may_come_last(twix):
    late = twix_lines(noise().data.swapaxes(0, 1), flags=["NOISEADJSCAN"])
    assert_right(twix(twix_protocol(48, 41), twix_lines(GAINS * WIDE) + late), TRUTH, bound=0.01)


@pytest.mark.parametrize(
    ("factor", "order", "named", "stated", "step"),
    [
        (2, range(6), 0, True, 1),
        (2, [5, 4, 3, 2, 1, 0], 1, True, 1),
        (3, [3, 0, 4, 1, 5, 2], 0, False, 1),
        (2, range(6), 0, True, 2),
    ],
    ids=["ascending", "descending", "interleaved and unstated", "accelerated"],
)
def test_twix_multiband(twix, factor, order, named, stated, step):
    images = volumes.coil_images((12, 61, 40), coils=16)[:, 3:9].swapaxes(0, 1)
    kspace, groups = with_noise(to_kspace(np.pad(images, [(0, 0)] * 3 + [(20, 20)])), 1e-3), 6 // factor
    ramp, readouts = np.exp(2j * np.pi / factor * (np.arange(61) - 30) / step)[:, None], []
    for index in np.argsort(order):
        place = {"height_mm": 10 * index, "Sli": order[index]}
        readouts += twix_lines(kspace[index], range(14, 46, step), ["SLICE_ACCEL_REFSCAN"], **place)
        readouts += twix_lines(kspace[index], range(14, 46), ["PATREFSCAN"], **place) * (step > 1)
    for group in range(groups):
        collapsed, own = (
            sum(kspace[group::groups] * ramp ** (np.arange(factor) - named)[:, None, None, None]),
            group + named * groups,
        )
        readouts += twix_lines(collapsed, range(0, 61, step), height_mm=10 * own, Sli=order[own])
    keys = {"sSliceAcceleration.lMultiBandFactor": factor, "sSliceAcceleration.lFOVShiftFactor": factor}
    result = twix(twix_protocol(40, 61) | (keys if stated else {}), readouts)
    assert_right(result, *np.linalg.norm(images, axis=1), bound=0.015)


@pytest.mark.parametrize("reversed_lines", [False, True])
def test_a_labelled_pulseq_scan_that_sets_rev_warns_of_its_orientation(twix, reversed_lines):
    readouts = twix_lines(WIDE, flags=["REFLECT"] * reversed_lines)
    result = twix(twix_protocol(48, 41, tSequenceFileName='"%CustomerSeq%\\pulseq"'), readouts)
    assert ["turned by 180°" in warning for warning in result.warnings] == [True] * reversed_lines


PUBLIC = (
    "imaging_flag_29 noise_flag_29 noise_last multiband_descending twix_raw_correction twix_multiband propeller "
    "trajectory_past_edge centre_gap radial_called_cartesian radial_delay_by_axis reference_other_fov "
    "echoes_unlabelled sigpy_axis_order lines_start_late"
)


@pytest.mark.parametrize("name", PUBLIC.split())
def test_the_public_files_of_these_traits(server, public_data, name):
    case = json.loads((public_data / "cases.json").read_text())[name]
    path = public_data / case["file"]
    expected = np.load(path.with_suffix(".expected.npy"))
    assert_right(scanner_sim.replay(path, server=server.address), *expected, bound=case["limit"])
