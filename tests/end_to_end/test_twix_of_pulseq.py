import shutil

import nibabel
import numpy as np
import pypulseq as pp
import pytest
import scipy.ndimage

import scanner_sim
from protocol.errors import InputError
from tests.pulseq_files import FOV_M, Writer, gradient_echo, one_long_adc, spokes
from tests.pulseq_twix import DEPTH, TRUTH, acquire
from tests.support import error


def echo_planar(**keywords):
    writer = Writer()
    writer.train(**keywords)
    return writer


def spiral():
    writer, progress = Writer(), np.linspace(0, 1, 3001) ** 1.2
    gradient = np.diff(16 / FOV_M * progress * np.exp(2j * np.pi * 24 * progress)) * 1e5
    gradient = np.concatenate([gradient, gradient[-1] * np.linspace(1, 0, 50)])
    writer.excite(flip_deg=90)
    axes = (pp.make_arbitrary_grad(a, g, first=0, last=0) for a, g in (("x", gradient.real), ("y", gradient.imag)))
    writer.add(*axes, pp.make_adc(6000, dwell=5e-6))
    return writer


def centre_out():
    return gradient_echo(sorted(range(-16, 16), key=abs), oversampling=2)


@pytest.mark.parametrize(
    ("make", "how", "count", "limit"),
    [
        (centre_out, {}, 1, 0.01),
        (centre_out, {"record": 20, "runs": 2}, 2, 0.01),
        (lambda: gradient_echo(echoes=3), {}, 3, 0.01),
        (echo_planar, {"delay_s": 3e-6}, 1, 0.02),
        (lambda: echo_planar(on_ramps=True), {"delay_s": -3e-6}, 1, 0.02),
        (lambda: echo_planar(on_ramps=True, navigators=3), {"delay_s": 3e-6}, 1, 0.02),
        (lambda: spokes(np.arange(52) * np.pi / 52, size=32), {"delay_s": 8e-6}, 1, 0.03),
        (spiral, {"record": 1000}, 1, 0.03),
    ],
)
def test_the_sequence_says_what_the_samples_mean(server, tmp_path, make, how, count, limit):
    result = scanner_sim.replay(acquire(make(), tmp_path, **how), sequence="a.seq", server=server.address)
    assert error(result.images, np.array([TRUTH] * count)) < limit
    assert not result.warnings


def test_an_epi_train_in_one_long_adc_loses_its_ghost(server, tmp_path):
    late, exact = (
        scanner_sim.replay(acquire(one_long_adc(), tmp_path, 1000, delay_s), server=server.address)
        for delay_s in (4e-6, 0)
    )
    assert error(late.images, exact.images) < 0.02
    assert "gradient delay was estimated" in late.summary()["notes"][-1]
    rows = exact.images[0].mean(axis=1)
    assert np.corrcoef(rows, TRUTH.mean(axis=1))[0, 1] > 0.999


def test_a_volume(server, tmp_path):
    writer = Writer()
    writer.sequence.definitions["FOV"] = [FOV_M, FOV_M, 0.04]
    for partition in range(-2, 2):
        for line in range(-16, 16):
            writer.line(line, kz=partition / 0.04)
    result = scanner_sim.replay(acquire(writer, tmp_path, volume=True), server=server.address)
    assert error(result.images, DEPTH[:, None, None] * TRUTH) < 0.01


def test_the_sequence_is_found_by_its_hash_and_another_is_refused(server, tmp_path):
    path = acquire(centre_out(), tmp_path)
    (tmp_path / "a.seq").rename(tmp_path / "z.seq")
    other = gradient_echo(oversampling=2).write(tmp_path)
    result = scanner_sim.replay(path, server=server.address)
    assert result.summary()["notes"] == ["the sequence is z.seq, found beside the file by its hash"]
    with pytest.raises(InputError, match="not acquired with"):
        scanner_sim.replay(path, sequence=str(other))
    other.write_text(
        gradient_echo().write(tmp_path).read_text().partition("[SIGNATURE]")[0].replace("\n1 32 ", "\n1 30 ")
    )
    with pytest.raises(InputError, match="2,048 samples a coil"):
        scanner_sim.replay(path, sequence=str(other))


def test_without_its_sequence_the_order_of_the_lines_is_a_guess(server, tmp_path):
    path = acquire(gradient_echo(oversampling=2), tmp_path)
    (tmp_path / "a.seq").unlink()
    result = scanner_sim.replay(path, server=server.address)
    assert error(result.images[0], TRUTH) < 0.01
    assert ["is a guess" in warning for warning in result.warnings] == [True]


def test_a_scan_that_encodes_no_image_is_refused(tmp_path):
    with pytest.raises(InputError, match="encodes fewer than two directions"):
        scanner_sim.replay(acquire(gradient_echo([0] * 8), tmp_path))


@pytest.mark.parametrize("with_sequence", [True, False])
def test_a_real_scan_lies_on_the_scanner_s_own_image(public_data, server, tmp_path, with_sequence):
    folder = public_data / "twix_pulseq"
    path = folder / "labelled.dat" if with_sequence else shutil.copy(folder / "labelled.dat", tmp_path)
    assert not scanner_sim.replay(path, server=server.address, out=tmp_path / "a.nii").warnings
    ours, theirs = nibabel.load(tmp_path / "a.nii"), nibabel.load(folder / "labelled.scanner.nii")
    voxels = np.linalg.inv(ours.affine) @ theirs.affine
    resampled = scipy.ndimage.affine_transform(ours.get_fdata(), voxels.round(3), output_shape=(256, 256, 1), order=1)
    assert error(resampled[..., 0], theirs.get_fdata()) < 0.035  # a shift by one pixel gives 0.066
