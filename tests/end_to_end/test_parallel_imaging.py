import numpy as np
import pytest

import scanner_sim
from protocol.errors import InputError

METHODS = ["grappa", "sense", "pruno"]
SMALL = {"matrix": "64x71", "acceleration": 3, "calibration_lines": 16}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("calibration", ["embedded", "separate", "interleaved"])
def test_every_method_with_every_kind_of_calibration(server, method, calibration):
    settings = SMALL | {"calibration": calibration, "repetitions": 4, "slices": 2}
    result = scanner_sim.scan("gre", **settings, algorithm=method, server=server.address)
    assert (result.algorithm, len(result.images), result.warnings) == (method, 8, [])
    assert result.nrmse < 0.025


@pytest.mark.parametrize(
    "settings",
    [{"noise": 0}, {"noise": 0.1}, {"coils": 4}, {"coils": 32, "acceleration": 5}, {"fov_m": "0.256x0.16"}],
    ids=str,
)
def test_the_defaults_beat_grappa_on_very_different_scans(server, settings):
    grappa, sense, pruno = (
        scanner_sim.scan("gre", **SMALL | settings, algorithm=method, server=server.address).nrmse for method in METHODS
    )
    assert max(sense, pruno) < grappa, (grappa, sense, pruno)


@pytest.mark.parametrize("method", ["sense", "pruno"])
def test_partial_fourier_can_follow(server, method):
    settings = SMALL | {"partial_fourier": 0.65, "server": server.address}
    alone, chained = (scanner_sim.scan("gre", **settings, algorithm=name).nrmse for name in (method, f"{method}+pocs"))
    assert chained < 0.5 * alone


def test_auto_says_what_it_picked(server):
    assert scanner_sim.scan("gre", **SMALL, server=server.address).algorithm == "pruno"


@pytest.mark.parametrize("method", METHODS)
def test_a_refusal_says_how_many_lines_are_needed(server, method):
    with pytest.raises(InputError, match="at least 5 adjacent calibration lines"):
        scanner_sim.scan("gre", **SMALL | {"calibration_lines": 2}, algorithm=method, server=server.address)


def test_the_g_factor_map_is_saved_beside_the_image(server, tmp_path):
    options = {"algorithm": "sense", "parameters": {"g_factor": True}, "out": tmp_path / "head.npy"}
    result = scanner_sim.scan("gre", **SMALL, **options, server=server.address)
    (other,) = set(tmp_path.iterdir()) - {tmp_path / "head.npy"}
    g_factor = np.load(other)[result.truth > 0.3 * result.truth.max()]
    assert 0.999 < g_factor.min() < g_factor.max() < 3
