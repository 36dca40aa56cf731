"""The plug-in and the example, in pytest runs of their own."""

import re
import shutil
import subprocess
import tomllib
from pathlib import Path

import numpy as np
from PIL import Image

from tests.support import ROOT, command, environment


def run_pytest(folder, *arguments):
    # Without autoloading, the plug-in is loaded exactly once whether or not Spinwire is installed.
    return subprocess.run(
        command("pytest", "-q", "-p", "scanner_sim.pytest_plugin", f"--basetemp={folder / 'temp'}", *arguments),
        cwd=folder,
        env=environment(folder) | {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"},
        capture_output=True,
        text=True,
        timeout=150,
    )


def test_the_example_algorithm_passes_its_own_test(tmp_path):
    folder = shutil.copytree(ROOT / "examples/spinwire-hann", tmp_path / "example")
    # What installing it would write, in a folder that only this run has on its path.
    project = tomllib.loads((folder / "pyproject.toml").read_text())["project"]
    record = folder / f"{project['name'].replace('-', '_')}-{project['version']}.dist-info"
    record.mkdir()
    (record / "METADATA").write_text(f"Name: {project['name']}\nVersion: {project['version']}\n")
    ((group, entries),) = project["entry-points"].items()
    (record / "entry_points.txt").write_text("\n".join([f"[{group}]", *map(" = ".join, entries.items())]))
    done = run_pytest(folder)
    assert done.returncode == 0, done.stdout
    assert "1 passed" in done.stdout


def test_a_run_that_uses_no_fixture_imports_nothing_heavy(tmp_path):
    (tmp_path / "test_theirs.py").write_text("""
import sys

def test_imports():
    assert "scanner_sim.pytest_plugin" in sys.modules
    assert not {"numpy", "scipy", "zmq", "pydantic", "msgpack", "typer", "rich", "PIL"} & sys.modules.keys()
""")
    done = run_pytest(tmp_path)
    assert done.returncode == 0, done.stdout


def test_a_failed_assertion_names_the_cause_and_leaves_a_picture(tmp_path, server):
    (tmp_path / "test_theirs.py").write_text(f"""
def test_given_server(spinwire_server, spinwire_scan, spinwire_assert_image):
    assert spinwire_server == {server.mrd!r}
    result = spinwire_scan(matrix=48, slices=2)
    spinwire_assert_image(1e6j * result.images, result.truth)
    result.images[1] = result.images[1, ::-1]
    spinwire_assert_image(result.images, result.truth)

def test_own_mrd_server(spinwire_mrd_server, spinwire_scan, spinwire_assert_image):
    assert spinwire_mrd_server.startswith("mrd://")
    result = spinwire_scan(matrix=48, server=spinwire_mrd_server)
    spinwire_assert_image(result.images[0], result.truth)
""")
    done = run_pytest(tmp_path, "--spinwire-server", server.mrd, "--spinwire-pictures", "pictures")
    assert "1 failed, 1 passed" in done.stdout, done.stdout
    assert "flipped: it is mirrored in y" in done.stdout
    assert "image 1 of 2" in done.stdout
    picture = Path(re.search(r"difference picture: (.+)", done.stdout)[1])
    assert list((tmp_path / "pictures").iterdir()) == [picture]
    truth, image, difference = np.array_split(np.asarray(Image.open(picture))[20:], 3, axis=1)
    assert min(truth.max(), image.max(), difference.max()) > 200
