import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

import scanner_sim
from protocol.support.hdf5.mrd_writer import MrdWriter
from tests.support import PLUGINS, Server

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=100,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_auto_num_workers():
    """One more than the cores, since many tests wait for a socket or a timeout."""
    return (os.cpu_count() or 1) + 1


@pytest.fixture(scope="session")
def public_data():
    """The folder of public scans. Where it is required, as in CI, its absence fails a test instead of skipping it."""
    folder = os.environ.get("SPINWIRE_DATA")
    if folder and Path(folder).is_dir():
        return Path(folder).resolve()
    stop = pytest.fail if os.environ.get("SPINWIRE_REQUIRE_DATA") else pytest.skip
    return stop("needs the public scans: set SPINWIRE_DATA to their folder")


@pytest.fixture(scope="session")
def server():
    """One real server process for every test that does not stop it: `.address` for ZeroMQ, `.mrd` for MRD."""
    with Server("--mrd", "127.0.0.1:0") as running:
        yield running


@pytest.fixture(scope="session")
def plugin_server():
    """The same, with the files in tests/plugins/files."""
    files = [f"--plugin={path}" for path in sorted((PLUGINS / "files").glob("*.py"))]
    with Server("--mrd", "127.0.0.1:0", *files) as running:
        yield running


@pytest.fixture
def replayed(server, tmp_path):
    """Replays a header and batches of readouts from an MRD file."""

    def replay(scan_header, *batches, **keywords):
        writer = MrdWriter(tmp_path / "raw.h5", scan_header)
        for batch in batches:
            writer.write(batch)
        writer.close()
        return scanner_sim.replay(tmp_path / "raw.h5", server=server.address, **keywords)

    return replay
