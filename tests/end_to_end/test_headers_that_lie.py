"""MRD as converters write it. Each scan is streamed to the server as it stands, or replayed from a file."""

import re

import nibabel
import numpy as np
import pytest

import scanner_sim
from protocol.errors import InputError, ScanError
from protocol.header import Limit
from protocol.mrd import xml
from tests.scans import STEP_1, STEP_2, ending, flag, header, joined, lines, send
from tests.support import coil_images, error, rss, to_images, to_kspace, with_noise

SHAPE = (40, 48)
IMAGES = coil_images(SHAPE, coils=6)
KSPACE, TRUTH = to_kspace(IMAGES), rss(IMAGES)
WIDE = to_kspace(np.pad(IMAGES, [(0, 0), (0, 0), (24, 24)]))
ROWS = np.arange(SHAPE[0])


def edited(scan_header, pattern, replacement, count=1):
    text, found = re.subn(pattern, replacement, xml.format_header(scan_header), count=count)
    assert found
    return xml.parse_header(text)


@pytest.fixture
def streamed(server):
    """The images and the notes of a scan that must draw no warning."""

    def scan(scan_header, *batches, algorithm="auto", **parameters):
        recorder = send(server.mrd, scan_header, batches, algorithm, **parameters)
        assert not recorder.warnings
        return recorder.series.magnitudes(), " ".join(recorder.notes)

    return scan


def same(images, expected):
    assert error(images, np.reshape(expected, (-1, *np.shape(expected)[-2:]))) < 1e-4


@pytest.mark.parametrize("value", ["NaN", "0", "-240", "", "Infinity"])
@pytest.mark.parametrize("space", ["encodedSpace", "reconSpace"])
@pytest.mark.parametrize("field", ["fieldOfView_mm", "matrixSize"])
@pytest.mark.parametrize("axis", "xy")
def test_a_size_that_one_space_lacks_is_given_by_the_rest(space, field, axis, value):
    right = header((40, 96), SHAPE, fov_ratio=(2, 1, 1))
    read = edited(right, rf"(<{space}>.*?<{field}>.*?<{axis}>)[^<]*", rf"\g<1>{value}")
    assert (read.encoding.encoded, read.encoding.recon) == (right.encoding.encoded, right.encoding.recon)
    assert f"{field} lacks a value along {axis}" in read.remarks[0]


@pytest.mark.parametrize(
    "limits",
    [
        "<minimum>9</minimum><maximum>2</maximum>",
        "<maximum>NaN</maximum>",
        "<maximum>39</maximum><center>NaN</center>",
        "<maximum>39</maximum><center>0</center>",
        "<maximum>39</maximum><center>40</center>",
    ],
)
def test_limits_of_the_lines_that_cannot_be_true(streamed, limits):
    scan = edited(header(SHAPE), r"(?<=<kspace_encoding_step_1>).*?(?=</kspace_encoding_step_1>)", limits)
    same(streamed(scan, lines(KSPACE))[0], TRUTH)


@pytest.mark.parametrize(
    ("scan", "batch", "said"),
    [
        (header(SHAPE), lines(KSPACE, center_sample=48), "center_sample 48"),
        (header((40, 96), SHAPE, fov_ratio=(2, 1, 1)), lines(KSPACE, center_sample=48), "no oversampling left"),
        (header((40, 96), SHAPE, fov_ratio=(2, 1, 1)), lines(KSPACE), "no oversampling left"),
        (header(SHAPE), lines(KSPACE, center_sample=10), "center_sample 10"),
        (header(SHAPE), lines(WIDE), "taken as oversampled"),
        (header((2, *SHAPE), (1, *SHAPE), limits={STEP_2: Limit()}), lines(KSPACE), "taken as 2D"),
        (header((5, *SHAPE), limits={}), lines(KSPACE), ""),
    ],
)
def test_the_readouts_are_followed(streamed, scan, batch, said):
    images, notes = streamed(scan, batch)
    same(images, TRUTH)
    assert said in notes


@pytest.mark.parametrize("centre", [24, 0], ids=["stale", "unknown"])
def test_an_asymmetric_echo_with_a_wrong_centre(streamed, centre):
    right, _ = streamed(header(SHAPE), lines(KSPACE[..., 12:], center_sample=12))
    images, notes = streamed(header(SHAPE), lines(KSPACE[..., 12:], center_sample=centre))
    assert error(images, right) < 0.01
    assert "moved there" in notes


def test_a_stale_matrix(streamed):
    square = coil_images((48, 48), 2)
    images, notes = streamed(header((12, 12), lines=(0, 47, 24)), lines(to_kspace(square)))
    same(images, rss(square))
    assert "spans 48" in notes


@pytest.mark.parametrize(
    ("scan", "batch", "field"),
    [
        (header(SHAPE, lines=(0, 19, 10)), lines(KSPACE), "encodingLimits"),
        (header((16, 48), limits={}), lines(KSPACE), "matrixSize"),
        (header((40, 16)), lines(KSPACE), "matrixSize"),
        (header(SHAPE, fov_ratio=(1, 0.01, 1)), lines(KSPACE), "fieldOfView_mm"),
    ],
)
def test_what_a_stream_cannot_settle_is_refused_by_its_field(streamed, scan, batch, field):
    with pytest.raises(InputError, match=field):
        streamed(scan, batch)


@pytest.mark.parametrize("stated", [header(SHAPE, lines=(0, 19, 10)), header((10, 48), lines=(0, 9, 5))])
def test_a_file_is_read_ahead_for_its_true_lines(replayed, stated):
    result = replayed(stated, lines(KSPACE))
    same(result.images, TRUTH)
    assert not result.warnings
    assert "encodingLimits disagree" in result.summary()["notes"][0]


@pytest.mark.parametrize("stated", [1, 2, 5])
def test_a_file_s_averages_are_averaged_however_many_its_header_announces(replayed, stated):
    noise = with_noise(0 * KSPACE, 0.1)
    batches = lines(KSPACE + noise), lines(KSPACE - noise, average=1)
    result = replayed(header(SHAPE, counts={"average": stated}), *batches)
    same(result.images, TRUTH)
    assert not result.warnings


def test_uneven_averages_are_complete(streamed):
    batches = lines(KSPACE), lines(KSPACE, ROWS[15:25], average=1), lines(2 * KSPACE, contrast=1)
    same(streamed(header(SHAPE, counts={"average": 3, "contrast": 2}), *batches)[0], [TRUTH, 2 * TRUTH])


@pytest.mark.parametrize("announced", [True, False])
@pytest.mark.parametrize("inner", [True, False])
def test_a_user_counter_tells_images_apart_with_slices_fastest(streamed, announced, inner):
    user = np.eye(8, dtype=int)[2]
    frames = joined(*(lines(KSPACE * (1 + s + 2 * u), slice=s, user=u * user) for u in range(3) for s in range(2)))
    frames = frames[np.arange(240).reshape(6, 40).T.ravel()] if inner else frames
    scan = header(SHAPE, counts={"slice": 2} | ({"user_2": 3} if announced else {}))
    same(streamed(scan, frames)[0], [TRUTH * gain for gain in range(1, 7)])


def test_a_user_counter_that_runs_with_the_lines_is_no_image_counter(streamed):
    same(streamed(header(SHAPE), lines(KSPACE, user=np.outer(ROWS, np.ones(8))))[0], TRUTH)


@pytest.mark.parametrize("counter", ["average", "segment"])
def test_the_diffusion_dimension_is_never_averaged(streamed, counter):
    scan = header(SHAPE, counts={counter: 2}).model_copy(update={"diffusion_counter": counter})
    same(streamed(scan, lines(KSPACE), lines(-2 * KSPACE, **{counter: 1}))[0], [TRUTH, 2 * TRUTH])


@pytest.mark.parametrize("fields", [{"diffusion_counter": "contrast"}, {}], ids=["diffusion", "epi"])
def test_averages_whose_phases_differ_are_averaged_as_magnitudes(streamed, fields):
    scan = header(SHAPE, counts={"average": 2}, trajectory="cartesian" if fields else "epi").model_copy(update=fields)
    moved = to_kspace(3 * IMAGES * np.exp(4j * np.linspace(0, 1, 40))[:, None])
    images, _ = streamed(scan, lines(KSPACE), lines(moved, average=1))
    np.testing.assert_allclose(images[0], 2 * TRUTH, atol=1e-4)


def test_epi_averages_that_agree_in_phase_are_averaged_as_complex(streamed):
    noise = with_noise(0 * KSPACE, 0.01)
    scan = header(SHAPE, counts={"average": 2}, trajectory="epi")
    same(streamed(scan, lines(KSPACE + noise), lines(KSPACE - noise, average=1))[0], TRUTH)


@pytest.mark.parametrize("centre", [35 - 12, 12], ids=["counted as stored", "counted after reversal"])
def test_two_bipolar_echoes_have_the_same_phase(server, centre):
    forward = lines(KSPACE[..., 12:], center_sample=12)
    backward = lines(KSPACE[..., :11:-1], center_sample=centre, contrast=1, flags=flag(22))
    first, second = send(server.address, header(SHAPE), [forward, backward], "fft", output="complex").series
    np.testing.assert_allclose(second.data, first.data, atol=1e-5)


@pytest.mark.parametrize("noise_scan", [True, False])
@pytest.mark.parametrize("extra", [0, 1], ids=["silent", "duplicate"])
def test_a_useless_channel_costs_nothing(streamed, extra, noise_scan):
    gains = np.array([1, 5, 1, 0.3, 2, 1])[:, None, None] if noise_scan else 1
    noise, noisy = (gains * with_noise(clean, 0.01) for clean in (np.zeros((6, 8, 256)), KSPACE))
    rows = np.union1d(ROWS[::3], ROWS[12:28])

    def image(channels):
        batches = [lines(channels(noise), flags=flag(19))] * noise_scan + [lines(channels(noisy), rows)]
        return streamed(header(SHAPE, acceleration=(3, 1)), *batches)[0][0]

    def widened(data):
        return np.concatenate([data, extra * data[:1]])

    truth = TRUTH if noise_scan else rss(widened(IMAGES))
    assert error(image(widened), truth) < 1.1 * error(image(lambda data: data), TRUTH)


@pytest.mark.parametrize(("mode", "number"), [("interleaved", 21), ("interleaved", 20), (None, 21)])
@pytest.mark.parametrize("counter", ["repetition", "phase"])
def test_interleaved_calibration_with_flagged_lines(streamed, mode, number, counter):
    batches = [lines(KSPACE, ROWS[turn % 2 :: 2], flags=flag(number), **{counter: turn}) for turn in range(3)]
    images, _ = streamed(header(SHAPE, acceleration=(2, 1), calibration=mode), *batches)
    assert error(images, np.array([TRUTH] * 3)) < 0.01


def test_a_file_converted_from_twix_lies_where_the_twix_file_does(public_data, server, replayed, tmp_path):
    import twixtools

    from scanner_sim.readers import open_file

    path = public_data / "twix/gre.dat"
    scanner_sim.replay(path, server=server.address, out=tmp_path / "twix.nii")
    source = open_file(path, {})
    batch, quaternion = joined(*source.batches()), twixtools.read_twix(str(path), verbose=False)[0]["mdb"][0]
    # siemens_to_ismrmrd takes the columns of the quaternion's rotation as they are.
    rotation = twixtools.geometry.quat_to_rotmat(*quaternion.mdh.SliceData.Quaternion)
    batch.headers["phase_dir"], batch.headers["read_dir"], batch.headers["slice_dir"] = rotation.T
    result = replayed(source.header.model_copy(update={"vendor": "SIEMENS"}), batch, out=tmp_path / "converted.nii")
    affines = [nibabel.load(tmp_path / f"{name}.nii").affine for name in ("twix", "converted")]
    np.testing.assert_allclose(*affines, atol=1e-3)
    assert not result.warnings


def test_directions_of_unknown_origin_draw_a_warning(server):
    anonymous = edited(header(SHAPE), "<systemVendor>.*</systemVendor>", "")
    assert not send(server.mrd, anonymous, [lines(KSPACE)]).warnings
    (warning,) = send(server.mrd, anonymous, [lines(KSPACE, read_dir=(-1, 0, 0))]).warnings
    assert "left and right" in warning


def spiked(kspace):
    kspace = kspace.copy()
    kspace[:, 31, 9] += 0.1 * abs(kspace).max()
    return kspace


@pytest.mark.parametrize(
    ("kspace", "warning"),
    [
        (spiked(KSPACE), "RF spikes"),
        (np.roll(KSPACE, 12, 1), "far from its stated centre along ky"),
        (np.roll(KSPACE, -20, 2), "far from its stated centre along kx"),
        (with_noise(0 * KSPACE, 1), "no echo"),
        (IMAGES, "no echo"),
        (KSPACE[:, [20] * 40], "no phase encoding"),
    ],
)
def test_the_last_guard(server, kspace, warning):
    (only,) = send(server.address, header(SHAPE), [ending(lines(kspace), 8)]).warnings
    assert warning in only


def test_neither_a_grid_phantom_nor_an_empty_slice_draws_a_warning(streamed):
    grid = to_kspace(np.ones((2, *SHAPE)) * (1 + np.cos(np.pi / 2 * np.arange(40)))[:, None] / 2)
    images, _ = streamed(header(SHAPE), lines(grid), lines(with_noise(0 * grid, 1e-3), slice=1))
    assert rss(to_images(grid)).max() == pytest.approx(images.max())


def test_an_image_of_zeros_fails_the_scan(server, replayed, tmp_path):
    with pytest.raises(ScanError, match="all zeros"):
        send(server.mrd, header(SHAPE), [lines(0 * KSPACE)])
    with pytest.raises(ScanError, match="slice 1, repetition 0 is all zeros"):
        replayed(header(SHAPE), lines(KSPACE), lines(0 * KSPACE, slice=1), out=tmp_path / "a.npy")
    same(np.load(tmp_path / "a.npy")[:1], TRUTH)


def test_our_own_headers_have_what_other_servers_look_for():
    timing = {"dwellTime": 5.0, "rampUpTime": 100.0}
    text = xml.format_header(header(SHAPE, trajectory="epi", trajectory_parameters=timing))
    assert "<userParameterDouble><name>dwellTime" in text
    assert "<userParameterLong><name>rampUpTime" in text
    assert "<measurementInformation><patientPosition>HFS" in text
    assert xml.parse_header(text.replace(">epi<", ">cartesian<")).encoding.trajectory == "epi"
    assert STEP_1 in xml.parse_header(text).encoding.limits
