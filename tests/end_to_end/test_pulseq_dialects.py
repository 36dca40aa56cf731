"""Pulseq files that hold more than an image, or that say things in their own way."""

import tracemalloc

import numpy as np
import pypulseq as pp
import pytest

import scanner_sim
from protocol.errors import InputError
from protocol.records import Flag, flagged
from scanner_sim.requests import scan_request
from scanner_sim.sequences.pulseq import gradients
from scanner_sim.sequences.pulseq.events import read_events
from tests.end_to_end.test_pulseq import OLD_EPI, headers_of, load
from tests.pulseq_files import FOV_M, SYSTEM, Writer, gradient_echo, label, one_long_adc, repeated, spiral_shot, spokes
from tests.support import error


@pytest.fixture
def scan(server, tmp_path):
    def play(given, **keywords):
        settings = {"coils": 4, "contrast": False, "noise": 1e-3} | keywords
        path = given.write(tmp_path) if isinstance(given, Writer) else given
        result = scanner_sim.scan(path, server=server.address, **settings)
        assert not result.warnings
        return result

    return play


def with_label_off(writer, folder):
    """pypulseq does not know the label yet, so SMS stands in for it."""
    path = writer.write(folder)
    path.write_text(path.read_text().replace(" SMS\n", " OFF\n"))
    return path


def test_offline_readouts_stay_out_of_the_image(scan, tmp_path):
    writer = gradient_echo(range(-8, 8))
    for line in (0, 30):
        writer.line(line, labels=label(SMS=1), position_m=0.02 * bool(line), flip_deg=60)
    result = scan(path := with_label_off(writer, tmp_path))
    assert result.images.shape == (1, 16, 32)
    assert result.nrmse < 0.02
    assert np.flatnonzero(flagged(headers_of(load(path)), Flag.DUMMY)).tolist() == [16, 17]


def test_a_file_that_is_all_offline_is_imaged(scan, tmp_path):
    assert scan(with_label_off(spiral_shot(Writer(), labels=label(SMS=1)), tmp_path)).nrmse < 0.04


@pytest.mark.parametrize("name", ["off_label", "tse_low_flips"])
def test_the_reported_files(scan, public_data, name):
    path = public_data / "cases/reported" / f"{name}.seq"
    settings = {"coils": 1, "coil_type": "uniform", "noise": 0, "contrast": True}
    (image,) = scan(path, phantom=path.with_suffix(".phantom.npy"), **settings).images
    assert error(image, np.load(path.with_suffix(".expected.npy"))[0]) < (0.02 if name == "off_label" else 0.06)


@pytest.mark.parametrize(("axes", "labelled", "echoes"), [("xyz", False, 1), ("xyz", True, 2), ("yxz", False, 1)])
def test_lines_before_spirals_are_their_reference_scan(scan, axes, labelled, echoes):
    writer = gradient_echo(range(-10, 10), axes, samples=24, echoes=echoes, labels=label(REF=labelled), flip_deg=5)
    for arm in range(2):
        spiral_shot(writer, points=800, angle=np.pi * arm, turns=5, labels=label(REF=0))
    result = scan(writer, coils=8, marker_m=(0.032, -0.04, 0))
    assert result.images.shape == (1, 32, 32)
    assert f"{20 * echoes} Cartesian lines are sent as a reference scan" in result.notes[0]
    assert result.nrmse < 0.05  # gridding leaves 0.12


def test_a_spoke_along_the_reference_lines_stays_a_spoke(tmp_path):
    writer = spokes(np.arange(26) * np.pi / 26)
    for line in range(-8, 8):
        writer.line(line, samples=16, oversampling=2)
    sequence = load(writer.write(tmp_path))
    assert [each.trajectory for each in sequence.header.encodings] == ["radial", "cartesian"]
    assert headers_of(sequence)["encoding_space_ref"].tolist() == [0] * 26 + [1] * 16


def test_the_blades_of_propeller_are_no_reference_scan(tmp_path):
    writer, read = Writer(), pp.make_trapezoid("x", flat_area=32 / FOV_M, flat_time=1.28e-3, system=SYSTEM)
    for blade, line in np.ndindex(6, 10):
        writer.excite()
        lobes = writer.lobe("x", -read.area / 2), writer.lobe("y", (line - 5) / FOV_M)
        writer.add(*pp.rotate(*lobes, angle=blade * np.pi / 6, axis="z"))
        adc = pp.make_adc(32, duration=read.flat_time, delay=read.rise_time)
        writer.add(*pp.rotate(read, angle=blade * np.pi / 6, axis="z"), adc)
    assert not flagged(headers_of(load(writer.write(tmp_path))), Flag.NOT_IMAGING | Flag.ANY_CALIBRATION).any()


def test_a_gradient_echo_before_epi_is_its_reference_scan(scan):
    writer = gradient_echo(range(-8, 8), samples=24, flip_deg=5)
    writer.train(navigators=3, on_ramps=True)
    result = scan(writer, gradient_delay_s=4e-6)
    assert result.images.shape == (1, 32, 32)
    assert result.nrmse < 0.04


@pytest.mark.parametrize("radius_per_m", [0, 50], ids=["FID", "orbit"])
def test_unlabelled_shots_between_lines_are_navigators(scan, radius_per_m):
    writer, free = Writer(), pp.Opts(max_grad=1e9, max_slew=1e15)
    circle = np.diff(radius_per_m * np.exp(2j * np.pi * np.sin(np.linspace(0, np.pi / 2, 301)) ** 2)) / 1e-5
    orbit = [pp.make_arbitrary_grad(a, g, 0, 0, system=free) for a, g in (("x", circle.real), ("y", circle.imag))]
    for line in range(-8, 8):
        writer.line(line)
        writer.excite()
        writer.add(writer.lobe("x", radius_per_m))
        writer.add(pp.make_adc(300, dwell=1e-5), *orbit[: 2 * bool(radius_per_m)])
    result = scan(writer)
    assert (result.algorithm, result.images.shape) == ("fft", (1, 16, 32))
    assert result.notes == ["readouts that are no lines of the image's grid are sent as navigators: 16"]


@pytest.mark.parametrize("axes", ["yzx", "xzy", "zyx", "yxz"])
@pytest.mark.parametrize("as_read_phase_slice", [False, True])
def test_the_fov_may_be_stated_in_either_order(tmp_path, axes, as_read_phase_slice):
    writer = Writer(axes)
    for line, index in np.ndindex(12, 3):
        writer.line((line - 6) / 0.75, position_m=0.03 * (index - 1))
    fov_m = dict(zip(axes, (FOV_M, 0.75 * FOV_M, 0.09), strict=True))
    writer.sequence.definitions["FOV"] = [fov_m[axis] for axis in (axes if as_read_phase_slice else "xyz")]
    image = load(writer.write(tmp_path)).header.encoding.recon
    assert (image.matrix, image.fov_m[:2]) == ((32, 12, 1), pytest.approx((FOV_M, 0.75 * FOV_M)))


def test_the_fov_of_a_sagittal_spiral(tmp_path):
    writer = spiral_shot(Writer("yzx"))
    writer.sequence.definitions["FOV"] = [FOV_M, FOV_M, 0.005]
    assert load(writer.write(tmp_path)).header.encoding.recon.matrix == (32, 32, 1)
    assert load(writer.write(tmp_path), fov_m=0.128).header.encoding.recon.matrix == (16, 16, 1)


def test_the_public_files_are_read_as_their_authors_meant(public_data):
    def read(name, **settings):
        sequence = load(public_data / "pulseq" / f"{name}.seq", **settings)
        assert not sequence.warnings
        return sequence

    assert read("epi_sagittal").header.encoding.recon.matrix == (80, 80, 1)
    assert "LIN labels" in read("mprage_3d").notes[0]
    navigated = read("epi_3d_navigators")
    assert navigated.header.te_s == pytest.approx([0.048], abs=1e-4)
    assert np.flatnonzero(flagged(headers_of(navigated), Flag.PHASE_CORRECTION)).tolist() == [0, 1, 2]
    spirals, lines = read("spiral_with_reference").header.encodings
    assert (spirals.trajectory, spirals.count("kspace_encode_step_1")) == ("spiral", 15)
    assert (lines.trajectory, lines.encoded.matrix) == ("cartesian", (220, 110, 1))
    shimmed = read("ptx_columns", max_gradient_t_per_m=0.05, max_slew_t_per_m_per_s=250)
    assert shimmed.header.encoding.recon.matrix == (64, 64, 1)


@pytest.mark.parametrize("echoes", [2, 3])
def test_navigators_with_an_excitation_of_their_own_correct_a_grid_that_is_one_step_off(scan, echoes):
    writer = Writer()
    writer.train(lines=[0] * echoes)
    writer.train(lines=range(16, -16, -1))
    result = scan(writer, gradient_delay_s=4e-6)
    assert len(result.images) == 1
    assert result.nrmse < 0.04


def test_the_truth_of_a_train_in_one_adc_has_the_contrast_of_its_centre(scan, public_data):
    assert scan(public_data / "pulseq/epi_one_adc.seq", contrast=True, coils=1).nrmse < 0.03


@pytest.mark.parametrize("delay_s", [0, 3e-6])
def test_no_sagittal_slice_has_a_ghost_though_the_head_fills_the_fov(scan, public_data, tmp_path, delay_s):
    text = (public_data / "pulseq/epi_sagittal.seq").read_text()
    cut = slice(text.index("\n 8502 "), text.index("\n\n", text.index("[BLOCKS]")))  # all but the first repetition
    (path := tmp_path / "epi.seq").write_text(text[: cut.start] + text[cut.stop :])
    result = scan(path, contrast=True, gradient_delay_s=delay_s)
    assert max(map(error, result.images, result.truth)) < 0.1


def old_file(folder, *replacements):
    text = OLD_EPI.format(3, zero=" 0")
    for old, new in zip(replacements[::2], replacements[1::2], strict=True):
        text = text.replace(old, new)
    (folder / "old.seq").write_text(text)
    return folder / "old.seq"


RF_ROW = "1 2500 1 2 0 0 0"
EXTENDED = "1 0 1 0 0 0 0 0", "1 0 1 0 0 0 0 1", "[SHAPES]"


@pytest.mark.parametrize(
    ("replacements", "ignored"),
    [
        ((RF_ROW, f"{RF_ROW} 0 0"), None),
        ((RF_ROW, f"{RF_ROW} 1 2"), "RF shims"),
        ((*EXTENDED, "[EXTENSIONS]\n1 7 1 0\nextension RF_SHIMS 7\n1 2 1 0 1 1.57\n[SHAPES]"), "extension RF_SHIMS"),
        ((*EXTENDED, "[EXTENSIONS]\n1 7 1 0\nextension WOBBLE 7\n1 a b\n[SHAPES]"), "extension WOBBLE"),
    ],
)
def test_what_cannot_be_played_is_named(tmp_path, replacements, ignored):
    warnings = [text for text in load(old_file(tmp_path, *replacements)).warnings if "played without" in text]
    assert warnings == [f"the file is played without its {ignored}, which the emulator lacks"] * bool(ignored)


def test_unknown_columns_are_named(tmp_path):
    with pytest.raises(InputError, match=r"a row of its RF has 8 columns, and version 1\.3 defines 7"):
        load(old_file(tmp_path, RF_ROW, f"{RF_ROW} 1"))


def test_a_pulse_for_several_channels_is_refused(tmp_path):
    shapes = "".join(f"shape_id {n}\nnum_samples 4\n{v}\n" for n, v in enumerate(["1 1 1 1", "0 0 0 0", "0 9 0 9"], 1))
    (path := tmp_path / "a.seq").write_text(
        f"[VERSION]\nmajor 1\nminor 4\nrevision 0\n[BLOCKS]\n1 9 1 0 0 0 0 0\n[RF]\n1 9 1 2 3 0 0 0\n[SHAPES]\n{shapes}"
    )
    with pytest.raises(InputError, match="several transmit channels"):
        load(path)


@pytest.fixture
def with_soft_delays(tmp_path):
    writer = Writer()
    excite = writer.excite

    def excite_and_wait(**keywords):
        writer.add(pp.make_soft_delay("TR", default_duration=0.04, offset=-0.01))
        writer.add(pp.make_soft_delay("TE", default_duration=0.018, offset=0.023, factor=-1))
        excite(**keywords)
        writer.add(pp.make_soft_delay("TE", default_duration=0.002, offset=-0.003))

    writer.excite = excite_and_wait
    for line in range(-4, 4):
        writer.line(line)
    return writer.write(tmp_path)


@pytest.mark.parametrize("given", [{"TE": 0.012, "TR": 0.1}, "te=0.012, TR = 0.1"])
def test_soft_delays_can_be_set(with_soft_delays, given):
    usual, changed = (scan_request(with_soft_delays, {"soft_delays_s": own}, {})[0] for own in (None, given))
    assert usual.notes == ("the file is played with soft_delays_s=TR=0.05,TE=0.005",)
    assert changed.header.te_s[0] - usual.header.te_s[0] == pytest.approx(0.007)
    assert changed.header.tr_s - usual.header.tr_s == pytest.approx(0.05)


@pytest.mark.parametrize(
    ("given", "cause"),
    [("TE=0.001", "at least 0.003 s"), ("TE=30", "at most 0.023 s"), ("TI=1", "soft delay 'TI'"), ("1", "TE=0.03")],
)
def test_soft_delays_that_do_not_fit(with_soft_delays, given, cause):
    with pytest.raises(InputError, match=cause):
        scan_request(with_soft_delays, {"soft_delays_s": given}, {})


def test_gradients_in_stretches_equal_those_in_one_piece(tmp_path, monkeypatch):
    writer = one_long_adc()
    spiral_shot(writer).line(3)
    path = repeated(writer.write(tmp_path), 2)
    whole = read_events(path, 3)
    monkeypatch.setattr(gradients, "_STRETCH_CORNERS", 5)
    cut, times_s = read_events(path, 3).waveforms, np.linspace(0, whole.duration_s, 5001)
    assert all(len(each.seams_s) > 3 for each in cut.gradients)
    np.testing.assert_allclose(cut.at(times_s), whole.waveforms.at(times_s), atol=1e-3)
    for ours, theirs in zip(cut.moments(times_s[::500]), whole.waveforms.moments(times_s[::500]), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-6)
    assert [g.steepest for g in cut.gradients] == pytest.approx([g.steepest for g in whole.waveforms.gradients])


def test_repeats_are_not_held_sample_by_sample(tmp_path):
    path = repeated(spiral_shot(Writer(), dwell_s=1e-6).write(tmp_path), 200)
    tracemalloc.start()
    try:
        samples = sum(group.sampling.since_excitation_s.size for group in load(path).readout_groups())
        assert tracemalloc.get_traced_memory()[1] < 8 * samples
    finally:
        tracemalloc.stop()
