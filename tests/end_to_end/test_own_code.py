"""A user's functions, Algorithms, plug-in files and python-ismrmrd-server modules."""

import json
import threading
from functools import partial

import numpy as np
import pytest

import recon_server
import scanner_sim
from recon_server import Algorithm, Estimate, Image, InputError, reconstruct
from recon_server.plugins.files import load_plugin
from scanner_sim import ScanError
from tests.scans import header, lines, send
from tests.support import PLUGINS, accelerate, coil_images, rss, run, to_images, to_kspace

COILS = coil_images((30, 36), coils=4)
KSPACE = to_kspace(COILS)
SMALL = {"matrix": "32x24", "coils": 2}


def first_coil(frame, gain=1, label="", flip=False):
    return Estimate(images=gain * to_images(frame.kspace)[0, :: -1 if flip else 1])


def test_reconstruct_takes_a_function_whose_keywords_are_parameters():
    result = reconstruct(KSPACE, first_coil, gain="0.5", flip=True)
    np.testing.assert_allclose(result.complex_image, 0.5 * COILS[0, ::-1], atol=1e-5)
    assert result.algorithm == "first-coil"
    np.testing.assert_allclose(reconstruct(KSPACE, partial(first_coil, gain=3)).image, 3 * abs(COILS[0]), atol=1e-5)
    with pytest.raises(InputError, match="did you mean 'gain'"):
        reconstruct(KSPACE, first_coil, gian=2)


def test_reconstruct_takes_an_algorithm():
    plain = Algorithm("plain", "", lambda first, parameters: lambda frame: Estimate(kspace=frame.kspace))
    np.testing.assert_allclose(reconstruct(KSPACE, plain).image, rss(COILS), atol=1e-5)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda frame: frame.kspace, r"returned ndarray; expected an Estimate"),
        (lambda frame: None, r"returned NoneType; expected an Estimate"),
        (lambda frame: Estimate(), "neither kspace nor images"),
        (
            lambda frame: Estimate(kspace=frame.kspace.T),
            r"\(36, 30, 4\); expected \(coil, ky, kx\), ending in \(30, 36\)",
        ),
        (lambda frame: Estimate(kspace=frame.kspace.swapaxes(1, 2)), r"\(4, 36, 30\); expected"),
        (lambda frame: Estimate(kspace=frame.kspace.swapaxes(0, 1)), r"\(30, 4, 36\); expected"),
        (lambda frame: Estimate(kspace=frame.kspace[0]), r"\(30, 36\); expected \(coil, ky, kx\)"),
        (lambda frame: Estimate(images=COILS[0].T), r"\(36, 30\); expected \(y, x\) or"),
        (lambda frame: Estimate(images=np.moveaxis(COILS, 0, -1)), r"\(30, 36, 4\); expected"),
        (lambda frame: Estimate(images="none"), "expected an array of numbers"),
        (lambda frame: Estimate(images=COILS, maps={"mine": rss(COILS).T}), "the map mine of shape"),
        (Algorithm("eager", "", lambda frame, parameters: Estimate(images=COILS)), "expected a function from a Frame"),
    ],
)
def test_a_wrong_answer_is_told_what_was_expected(function, message):
    with pytest.raises(ScanError, match=message):
        reconstruct(KSPACE, function)


@pytest.mark.parametrize(
    ("estimate", "warning"),
    [
        (Estimate(kspace=KSPACE[:, 8:23, 9:27]), "kspace of size (15, 18) for a frame of (30, 36)"),
        (Estimate(images=COILS[0, :20]), "images of size (20, 36) for a frame of (30, 36)"),
        (Estimate(images=COILS, maps={"mine": np.ones((5, 5))}), "the map mine of size (5, 5)"),
        (Estimate(images=COILS, maps={"mine": np.full((30, 36), np.nan)}), "the map mine with NaN"),
    ],
)
def test_another_size_is_resampled_and_a_doubtful_output_draws_a_warning(estimate, warning):
    result = reconstruct(KSPACE, lambda frame: estimate)
    assert result.image.shape == (30, 36)
    assert [warning in each for each in result.warnings] == [True]


def test_the_size_of_the_zero_filled_image_draws_no_warning():
    assert not reconstruct(KSPACE, lambda frame: Estimate(images=np.ones((60, 36))), shape=(60, 36)).warnings


@pytest.mark.parametrize(
    ("algorithm", "message"),
    [(7, "of type int"), (lambda a, b: None, "must take one argument"), ("fft+invertcontrast", "scanner_sim.replay")],
)
def test_what_cannot_be_an_algorithm_is_refused(algorithm, message):
    with pytest.raises(InputError, match=message):
        reconstruct(KSPACE, algorithm)


def test_dir_shows_the_public_names():
    assert set(recon_server.__all__) <= set(dir(recon_server))
    assert set(scanner_sim.__all__) <= set(dir(scanner_sim))


def test_a_scan_runs_the_callers_functions_in_a_chain(server):
    gain = 3

    def fft(frame):  # a closure, under a name of ours
        print("x" * 100_000)  # more than a pipe holds
        assert frame.calibration_data().shape[1] == 12  # the prescan, also in the second repetition
        return Estimate(kspace=gain * frame.kspace, mask=frame.mask)

    def squared(image: Image):
        return image.with_pixels(image.data**2)

    settings = SMALL | {"acceleration": 2, "calibration": "separate", "calibration_lines": 12, "repetitions": 2}
    result = scanner_sim.scan(**settings, algorithm=[fft, squared])
    plain = scanner_sim.scan(**settings, algorithm="fft", server=server.address)
    np.testing.assert_allclose(result.images, (gain * plain.images) ** 2, rtol=1e-3, atol=1e-3)
    assert result.algorithm == "fft+squared"


def test_a_client_cannot_send_code_to_a_server(server):
    for own in {"algorithm": first_coil}, {"plugins": PLUGINS / "files/my_methods.py"}:
        with pytest.raises(InputError, match="serve --plugin"):
            scanner_sim.scan(**SMALL, server=server.address, **own)
    with pytest.raises(InputError, match="unknown algorithm"):
        scanner_sim.scan(**SMALL, server=server.address, algorithm=str(PLUGINS / "files/my_methods.py"))


def test_a_function_that_cannot_be_copied_says_so():
    lock = threading.Lock()
    with pytest.raises(InputError, match="cannot be copied"):
        scanner_sim.scan(**SMALL, algorithm=lambda frame: lock)


def test_the_commands_load_a_file(server, tmp_path):
    (tmp_path / "beside.py").write_text("GAIN = 5")
    (tmp_path / "mine.py").write_text(
        "from beside import GAIN\nfrom recon_server import Estimate\n"
        "def my_method(frame):\n    return Estimate(kspace=GAIN * frame.kspace)\n"
    )
    arguments = ["-s", "matrix=32x24", "-s", "coils=2", "--out", "a.npy", "--json"]
    done = run("scanner_sim", "scan", "--plugin", "mine.py", "-a", "my_method", *arguments, cwd=tmp_path)
    assert json.loads(done.stdout)["algorithm"] == "my-method"
    plain = scanner_sim.scan(**SMALL, server=server.address)
    np.testing.assert_allclose(np.load(tmp_path / "a.npy"), 5 * plain.images, rtol=1e-4)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "does not exist"),
        ("x = 1\nimport nonesuch", "failed at line 2 with ModuleNotFoundError"),
        ("def f(:", "SyntaxError"),
        ("x = 1", "defines no function"),
        ("def grappa(frame): pass", "the name 'grappa' is taken"),
    ],
)
def test_a_bad_file_is_refused_by_its_cause(tmp_path, text, message):
    if text:
        (tmp_path / "bad.py").write_text(text)
    with pytest.raises(InputError, match=message):
        load_plugin(tmp_path / "bad.py")


def test_the_cause_reaches_the_caller_of_scan(tmp_path):
    with pytest.raises(InputError, match=r"absent\.py does not exist"):
        scanner_sim.scan(**SMALL, plugins=tmp_path / "absent.py")


def test_a_servers_function_takes_parameters_and_leads_a_chain(plugin_server):
    kspace = accelerate(KSPACE, 2, 16)

    rows = np.flatnonzero(kspace.any(axis=(0, 2)))
    scan = header((30, 36), acceleration=(2, 1), calibration="embedded")
    recorder = send(plugin_server.address, scan, [lines(kspace, rows)], "brighter+grappa", gain=4)
    np.testing.assert_allclose(recorder.series.magnitudes()[0], 4 * reconstruct(kspace, "grappa").image, atol=1e-3)


@pytest.mark.parametrize(("endpoint", "faults"), [("mrd", {}), ("address", {}), ("address", {"disconnect": 70})])
def test_a_module_of_the_python_server_runs_on_both_endpoints_and_resumes(plugin_server, endpoint, faults):
    settings = SMALL | {"repetitions": 3, "readout_oversampling": 1, "noise_scan": False}
    plain = scanner_sim.scan(**settings, server=plugin_server.address)
    address = getattr(plugin_server, endpoint)
    result = scanner_sim.scan(
        **settings, server=address, algorithm="their_module", parameters={"gain": 2}, faults=faults
    )
    np.testing.assert_allclose(result.images, 2 * plain.images, atol=1e-4)
    assert result.warnings == ["it is only a test"]


def test_a_modules_error_fails_the_scan(plugin_server):
    with pytest.raises(ScanError, match="their_module failed: ZeroDivisionError"):
        scanner_sim.scan(**SMALL, server=plugin_server.mrd, algorithm="their_module", parameters={"gain": 0})


def test_check_counts_a_refusal_of_the_data_as_a_failed_case(tmp_path):
    (tmp_path / "picky.py").write_text(
        "from recon_server import InputError\ndef picky(frame):\n    raise InputError('too few coils')\n"
    )
    done = run("scanner_sim", "check", "--plugin", "picky.py", "-a", "picky", "--case", "orientation", cwd=tmp_path)
    assert (done.returncode, "too few coils" in done.stdout) == (1, True)
