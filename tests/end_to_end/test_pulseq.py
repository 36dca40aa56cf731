import h5py
import numpy as np
import pypulseq as pp
import pytest

import scanner_sim
from protocol.errors import InputError
from protocol.records import Flag, flagged
from scanner_sim.emulator.emulation import Emulation
from scanner_sim.sequences.pulseq import PulseqSequence, PulseqSettings
from scanner_sim.sequences.pulseq.events import read_events
from scanner_sim.signal.tissues import WHITE_MATTER
from tests.pulseq_files import FOV_M, Writer, gradient_echo, label, spin_echo, spokes
from tests.support import error, run


def load(path, **settings):
    return PulseqSequence(path, PulseqSettings(**settings))


def headers_of(sequence):
    return np.concatenate([shots.headers for shots in sequence.readout_groups()])


@pytest.fixture
def scan(server, tmp_path):
    def play(writer, **keywords):
        """Without contrast, since these few shots would still be far from a steady state."""
        settings = {"coils": 4, "contrast": False, "noise": 1e-3} | keywords
        result = scanner_sim.scan(writer.write(tmp_path), server=server.address, **settings)
        assert not result.warnings
        return result

    return play


def brightest(image):
    """(x, y) in pixels from the centre."""
    return tuple((np.array(np.unravel_index(image.argmax(), image.shape)) - np.array(image.shape) // 2)[::-1])


@pytest.mark.parametrize(
    ("name", "shape", "fov_m"),
    [
        ("epi_v14", (3, 64, 64), 0.22),
        ("gre_v14", (1, 256, 256), 0.256),
        ("gre_v15", (1, 128, 128), 0.256),
        ("radial_v15", (1, 64, 64), 0.26),
        ("spiral_v13", (1, 96, 96), 0.256),
        ("spiral_v14", (1, 96, 96), 0.256),
        ("spiral_v15", (4, 64, 64), 0.256),
        ("tse_v15", (1, 64, 64), 0.256),
    ],
)
def test_public_files_give_the_phantom_the_right_way_up(server, public_data, name, shape, fov_m):
    path = public_data / "pulseq" / f"{name}.seq"
    result = scanner_sim.scan(path, server=server.address, coils=2, marker_m=(0.03, -0.05, 0))
    assert result.images.shape == shape
    assert result.nrmse < (0.06 if name == "tse_v15" else 0.04)  # T2 blurs along its train
    assert not result.warnings
    where_m = np.array(brightest(result.images[len(result.images) // 2])) * fov_m / shape[-1]
    assert where_m == pytest.approx((0.03, -0.05), abs=0.005)


@pytest.mark.parametrize("name", ["epi_v14", "radial_v15", "spiral_v14", "tse_v15"])
def test_kspace_agrees_with_pypulseq(public_data, name):
    path, theirs = public_data / "pulseq" / f"{name}.seq", pp.Sequence()
    theirs.read(str(path))
    ours = np.concatenate([shots.sampling.k_per_m[shots.rows].reshape(-1, 2) for shots in load(path).readout_groups()])
    assert np.abs(ours - theirs.calculate_kspace()[0][:2].T).max() < 0.1  # they end a shape otherwise


@pytest.mark.parametrize(
    ("keywords", "shape"),
    [
        ({"sign": -1}, (32, 32)),
        ({"lines": range(16, -16, -1)}, (32, 32)),
        ({"lines": np.arange(-15.5, 16)}, (32, 32)),
        ({"lines": range(-17, 15)}, (32, 32)),
        ({"lines": range(-12, 13), "samples": 40, "oversampling": 2}, (25, 40)),
        ({"fov_m": None, "oversampling": 2}, (32, 32)),
        ({"fov_m": FOV_M * 1e3}, (32, 32)),
    ],
)
def test_cartesian_variants(scan, keywords, shape):
    result = scan(gradient_echo(**keywords), marker_m=(0.032, -0.041, 0))
    assert result.algorithm == "fft"
    assert result.images.shape == (1, *shape)
    assert result.nrmse < 0.04
    assert np.divide(brightest(result.images[0]), shape[::-1]) * FOV_M == pytest.approx((0.032, -0.041), abs=0.005)


@pytest.mark.parametrize(("axes", "pixel"), [("yxz", (-5, 4)), ("yzx", (-5, 2)), ("xzy", (4, 2))])
def test_other_axes_and_slice_positions(scan, axes, pixel):
    marker_m = (0.032, -0.04, 0.016)
    result = scan(gradient_echo(axes=axes, position_m=marker_m["xyz".index(axes[2])]), marker_m=marker_m)
    assert brightest(result.images[0]) == pixel


@pytest.mark.parametrize("lines", [range(-6, 16), range(-16, 6)])
def test_partial_fourier_on_either_side_keeps_the_matrix_and_every_line(scan, lines):
    result = scan(gradient_echo(lines))
    assert result.images.shape == (1, 32, 32)
    assert result.nrmse < 0.06


def test_slices_that_take_turns_with_echoes_and_repetitions(scan):
    writer = Writer()
    for line in [*range(-8, 8)] * 2:
        for position_m in (0.02, -0.02):
            writer.line(line, echoes=2, position_m=position_m)
    result = scan(writer, marker_m=(0.032, 0, 0.02))
    assert len(result.images) == 8
    assert result.nrmse < 0.03
    peaks = result.images.max(axis=(1, 2))
    assert peaks[1::2].min() > 1.5 * peaks[::2].max()


def test_labels_set_the_counters(scan, tmp_path):
    writer = Writer()
    writer.add(pp.make_adc(256, dwell=10e-6), *label(NOISE=1))
    writer.line(0, labels=label(NOISE=0, NAV=1))
    for average in range(2):
        for line in range(-8, 8):
            writer.line(line, labels=label(NAV=0, LIN=line + 10, AVG=average, SLC=3))
    assert len(scan(writer).images) == 1
    headers = headers_of(load(writer.write(tmp_path)))
    assert headers["flags"][:2].tolist() == [Flag.NOISE, Flag.NAVIGATOR]
    assert headers["idx"]["kspace_encode_step_1"][2:].tolist() == [*range(2, 18)] * 2
    assert set(headers["idx"]["slice"][2:]) == {3}


@pytest.mark.parametrize("labelled", [False, True])
def test_skipped_lines_are_unfolded(scan, labelled):
    writer = Writer()
    if labelled:
        for line in range(-10, 10):
            writer.line(line, labels=label(REF=1), samples=48)
    for line in range(-24, 24):
        if line % 2 == 0 or (abs(line) < 10 and not labelled):
            writer.line(line, labels=label(REF=0), samples=48)
    result = scan(writer, coils=8)
    assert result.algorithm != "fft"
    assert result.nrmse < 0.04


@pytest.mark.parametrize(("labelled", "on_ramps"), [(False, False), (True, True), (False, True)])
def test_epi_navigators_correct_the_ghost(scan, labelled, on_ramps):
    writer = Writer()
    for _ in range(2):
        writer.train(navigators=3, labelled=labelled, on_ramps=on_ramps)
    result = scan(writer, gradient_delay_s=4e-6)
    assert len(result.images) == 2
    assert result.nrmse < 0.04
    assert scan(writer, gradient_delay_s=4e-6, parameters={"ghost_correction": False}).nrmse > 2 * result.nrmse


@pytest.mark.parametrize("numbered", [False, True])
def test_spokes_with_two_echoes_and_two_repetitions(scan, numbered):
    result = scan(spokes([*np.arange(26) * np.pi / 26] * 2, (1, -1), numbered))
    assert result.images.shape == (4, 16, 16)
    assert result.nrmse < 0.05


def test_numbered_spokes_that_recur_unevenly_are_one_image(scan):
    result = scan(spokes(np.rint(np.arange(90) * 0.618034 % 1 * 26) % 26 * np.pi / 26, numbered=True))
    assert result.images.shape == (1, 16, 16)
    assert result.nrmse < 0.05


def test_the_receiver_frequency_moves_the_fov(scan):
    result = scan(gradient_echo(shift_m=0.016), marker_m=(0.04, 0, 0))
    assert brightest(result.images[0]) == (3, 0)


@pytest.mark.parametrize("use", ["refocusing", "undefined"])
def test_a_spin_echo_refocuses_off_resonance(tmp_path, use):
    def centre_sample(**physics):
        settings = PulseqSettings(coils=1, noise=0, **physics)
        sequence = PulseqSequence(spin_echo(use=use).write(tmp_path), settings)
        assert not sequence.warnings
        return next(Emulation(sequence, settings).source.blocks()).readouts.data[8, 0, 15:17].sum()

    assert centre_sample(shim_error_hz=30, decay=True) == pytest.approx(centre_sample(), rel=0.03)


def balanced():
    writer = Writer()
    read = pp.make_trapezoid("x", flat_area=16 / FOV_M, flat_time=0.64e-3)
    for line in range(-8, 8):
        writer.add(pp.make_block_pulse(0.2, duration=0.2e-3, phase_offset=np.pi * (line % 2), use="excitation"))
        writer.add(writer.lobe("x", -read.area / 2), writer.lobe("y", line / FOV_M))
        writer.add(read, pp.make_adc(16, duration=read.flat_time, delay=read.rise_time))
        writer.add(writer.lobe("x", -read.area / 2), writer.lobe("y", -line / FOV_M))
    return writer


def test_a_pulse_that_selects_no_slice_draws_a_warning(tmp_path):
    (warning,) = load(balanced().write(tmp_path)).warnings
    assert "selects no slice" in warning


def first_readouts(writer, folder, **settings):
    settings = PulseqSettings(coils=1, noise=0, **settings)
    return next(Emulation(PulseqSequence(writer.write(folder), settings), settings).source.batches()).data


def test_an_inversion_that_is_like_the_refocusing_pulse_inverts(tmp_path):
    plain, inverted = (first_readouts(spin_echo(170, "undefined", flag), tmp_path)[8] for flag in (False, True))
    assert np.vdot(plain, inverted).real < -0.3 * np.vdot(plain, plain).real


def test_both_bands_of_a_pulse_are_heard(server, tmp_path):
    times_s, writer = (np.arange(2000) - 999.5) * 1e-6, Writer()
    shape = 40 * np.sinc(2e3 * times_s) * np.cos(2 * np.pi * 5e3 * times_s) * np.hanning(2000)
    pulse = pp.make_arbitrary_rf(shape, 1, no_signal_scaling=True, delay=1e-4, use="excitation")
    select = pp.make_trapezoid("z", amplitude=2e5, rise_time=1e-4, flat_time=2e-3)
    writer.excite = lambda **_: [writer.add(pulse, select), writer.add(writer.lobe("z", -select.area / 2))]
    writer.train()
    for side in (-1, 1):
        image = scanner_sim.scan(
            writer.write(tmp_path), server=server.address, marker_m=(0.032, 0, side * 0.025)
        ).images
        assert brightest(image[0]) == (4, 0)


def test_a_reference_shot_without_phase_encoding_leaves_the_frames_whole(scan):
    writer = Writer()
    writer.train(size=32, lines=[0] * 32)
    for _ in range(2):
        writer.train(size=32)
    result = scan(writer, gradient_delay_s=4e-6)
    assert len(result.images) == 2
    assert result.nrmse < 0.04


def test_a_volume_has_the_marker_in_its_place(scan):
    writer = Writer()
    writer.sequence.definitions["FOV"] = [FOV_M, FOV_M, 0.08]
    for partition, line in np.ndindex(8, 16):
        writer.line(line - 8, kz=(partition - 4) / 0.08)
    images = scan(writer, marker_m=(0.032, -0.048, 0.02)).images
    assert np.unravel_index(images.argmax(), images.shape) == (6, 5, 20)


def test_the_public_files_that_need_real_physics(server, public_data):
    def play(name, **settings):
        return scanner_sim.scan(public_data / f"{name}.seq", server=server.address, noise=0, **{"coils": 1} | settings)

    fisp, flash, unrewound = (play(f"pulseq/{name}") for name in ("fisp", "flash_rf_spoiled", "gre_no_rewinder"))
    ventricle, white = (0, 116, 119), (0, 116, 95)
    assert fisp.images[ventricle] / fisp.images[white] > 1.15 * flash.images[ventricle] / flash.images[white]
    assert unrewound.nrmse > 4 * flash.nrmse
    assert play("pulseq/ute_half_pulse", coils=8).images.shape == (1, 64, 64)
    assert play("pulseq/mprage_3d").nrmse < 0.03
    column = play("twix_pulseq/epi_ramps", coil_type="uniform").images[0, 30:66, 36]
    assert column[18] < 0.2 * np.median(column)
    profile = play("pulseq/sms_slice_profile", phantom={WHITE_MATTER: np.ones((8, 8))}, coil_type="uniform").images[
        0, 32
    ]
    assert profile[[13, 51]].min() > 10 * profile[28:37].max()  # its bands lie at ±37 mm


def test_an_fid_yields_its_readouts(tmp_path):
    writer = Writer()
    writer.excite(flip_deg=90)
    writer.add(pp.make_adc(64, dwell=1e-4))
    settings = {"phantom": "square", "coils": 1, "noise": 0, "decay": True, "off_resonance_hz": 100}
    result = scanner_sim.scan(writer.write(tmp_path), save_raw=tmp_path / "fid.h5", **settings)
    assert (len(result.images), result.readouts) == (0, 1)
    assert "makes no image" in result.warnings[0]
    with h5py.File(tmp_path / "fid.h5") as file:
        samples = file["dataset/data"][0]["data"].view(np.complex64)
    assert samples[1:] / samples[:-1] == pytest.approx(np.exp(-1e-4 * (1 / 0.05 + 200j * np.pi)), abs=1e-4)


def test_rotations_turn_the_gradients(public_data):
    events = read_events(public_data / "pulseq/rotations_v15.seq", 3)
    gradients = events.waveforms.at(np.array([adc.times_s[3] for adc in events.adcs]))
    assert gradients @ [1, 1j, 0] == pytest.approx(1000 * np.exp(0.25j * np.pi * np.array([0, 1, 2, 1, 0])), abs=0.01)


OLD_EPI = """[VERSION]
major 1
minor {}
revision 0
[BLOCKS]
1 0 1 0 0 0 0{zero}
2 1 0 1 0 0 1{zero}
3 0 0 2 0 0 1{zero}
[RF]
1 2500 1 2 0 0 0
[TRAP]
1 100000 100 200 100 0
2 -100000 100 200 100 0
[ADC]
1 38 10000 10 0 0
[DELAYS]
1 500
[SHAPES]
shape_id 1
num_samples 100
1
0
0
97
shape_id 2
num_samples 100
0
0
98
"""


@pytest.mark.parametrize("minor", [2, 3])
def test_old_blocks_last_as_long_as_their_events(tmp_path, minor):
    (tmp_path / "old.seq").write_text(OLD_EPI.format(minor, zero=" 0" * (minor == 3)))
    events = read_events(tmp_path / "old.seq", 3)
    assert [adc.times_s[0] for adc in events.adcs] == pytest.approx([115e-6, 615e-6])
    assert events.pulses[0].flip_angle_deg == pytest.approx(90)
    assert events.waveforms.area_per_m(np.array([6e-4, 1e-3]))[:, 0] == pytest.approx([30, 0], abs=1e-6)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1 500\n", "1 5e12\n", "block 2 lasts 5e"),
        ("100\n0\n0\n98", "9000000000\n0\n0\n8999999998", "samples in its shapes"),
        ("minor 3", "minor 9", "versions 1.2 to 1.5"),
        ("[BLOCKS]", "[DEFINITIONS]\nRequiredExtensions RF_SHIMS\n[BLOCKS]", "extension RF_SHIMS"),
    ],
)
def test_absurd_files_are_refused(tmp_path, old, new, message):
    (tmp_path / "old.seq").write_text(OLD_EPI.format(3, zero=" 0").replace(old, new))
    with pytest.raises(InputError, match=message):
        load(tmp_path / "old.seq")


def test_surplus_readouts_are_dummies(tmp_path):
    headers = headers_of(load(gradient_echo([0, 0, *range(-8, 8)]).write(tmp_path)))
    assert np.flatnonzero(flagged(headers, Flag.DUMMY)).tolist() == [0, 1]


def test_a_spiral_without_a_fov_takes_the_setting(server, public_data, tmp_path):
    path = tmp_path / "spiral.seq"
    path.write_text((public_data / "pulseq/spiral_v14.seq").read_text().replace("FOV 0.256 0.256 0.003 \n", ""))
    assert any("defines no FOV" in warning for warning in load(path).warnings)
    result = scanner_sim.scan(path, server=server.address, coils=1, fov_m=0.24)
    assert not any("FOV" in warning for warning in result.warnings)
    assert result.images.shape == (1, 90, 90)
    assert error(result.images[0], result.truth[0]) < 0.03


def silent():
    writer = Writer()
    writer.excite()
    return writer


@pytest.mark.parametrize(
    ("make", "settings", "message"),
    [
        (silent, {}, "nothing to image"),
        (lambda: gradient_echo([0, 1]), {"max_gradient_t_per_m": 0.01}, "needs max_gradient_t_per_m=0.0"),
        (lambda: gradient_echo([0, 1]), {"max_slew_t_per_m_per_s": 100}, "needs max_slew_t_per_m_per_s=1"),
    ],
)
def test_refusals(tmp_path, make, settings, message):
    with pytest.raises(InputError, match=message):
        load(make().write(tmp_path), **settings)


def test_a_file_that_is_cut_off_anywhere_is_refused(tmp_path):
    path = gradient_echo(range(-2, 2)).write(tmp_path)
    text = path.read_text()
    for length in np.linspace(0, text.index("[SIGNATURE]") - 30, 40).astype(int):
        path.write_text(text[:length])
        with pytest.raises(InputError, match=r"written\.seq"):
            load(path)


def test_an_unreadable_file_is_named_with_its_version_and_the_cause(tmp_path):
    path = gradient_echo(range(-2, 2)).write(tmp_path)
    path.write_text(path.read_text().replace("[TRAP]", "[TRAP]\n1 2 3"))
    done = run("scanner_sim", "scan", path)
    assert done.returncode == 2
    assert "Pulseq 1.5" in done.stderr
    assert "in TRAP, is cut off or damaged" in done.stderr
