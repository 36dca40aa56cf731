import re

import numpy as np
import pytest

import scanner_sim
from recon_server import InputError
from tests.support import Server, run


@pytest.mark.parametrize(
    ("settings", "plain"),
    [
        ({"acceleration": 2, "partial_fourier": 0.625}, "grappa"),
        ({"matrix": 127, "partial_fourier": 0.625, "slices": 2, "repetitions": 2}, "fft"),
        ({"matrix": 128, "partial_fourier_readout": 0.625}, "fft"),
        ({"matrix": 128, "partial_fourier": 0.75, "partial_fourier_readout": 0.75}, "fft"),
        ({"matrix": 128, "partial_fourier": 0.625, "phase_resolution": 0.75}, "fft"),
    ],
)
def test_auto_completes_a_streamed_scan(server, settings, plain):
    auto, other = (scanner_sim.scan(server=server.address, algorithm=name, **settings) for name in ("auto", plain))
    assert auto.algorithm.endswith("pf-cnn")
    assert auto.nrmse < 0.8 * other.nrmse
    assert not auto.warnings


def test_weights_trained_on_saved_scans_are_served_by_name(server, tmp_path):
    for seed in range(3):
        raw = tmp_path / f"{seed}.h5"
        scanner_sim.scan(server=server.address, phantom="random", seed=seed, matrix=64, coils=2, save_raw=raw)
    done = run("recon_server", "train", tmp_path, "--out", tmp_path / "mine.npz", "--steps", 500)
    assert done.returncode == 0
    assert "100%" in done.stderr
    assert [float(score) < 1 for score in re.findall(r"held-out (\S+)", done.stdout)] == [True, True]

    with Server("--weights", tmp_path) as serving:

        def images(weights):
            options = {"algorithm": "pf-cnn", "parameters": {"mode": "offline", "weights": weights}}
            return scanner_sim.scan(server=serving.address, matrix=64, partial_fourier=0.625, **options).images

        assert not np.allclose(images("mine"), images("default"))
        with pytest.raises(InputError, match="valid: default, mine"):
            images(str(tmp_path / "mine.npz"))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["absent.h5"], "no such file"),
        (["cut.h5"], "cannot be read as HDF5"),
        (["cut.h5", "--out", "kept.npz"], "--force overwrites it"),
        (["cut.h5", "--out", "absent/new.npz"], "not a folder"),
    ],
)
def test_train_refuses_bad_input_and_writes_nothing(tmp_path, arguments, cause):
    for name in "cut.h5", "kept.npz":
        (tmp_path / name).write_text("kept")
    done = run("recon_server", "train", *arguments, cwd=tmp_path)
    assert (done.returncode, cause in done.stderr) == (2, True)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["kept", "kept"]
