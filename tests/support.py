"""What several test modules share: real processes, and truth that owes nothing to the code under test."""

import os
import socket
import subprocess
import sys
import tempfile
import time
import urllib.request
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

ROOT = Path(__file__).parent.parent
PLUGINS = ROOT / "tests/plugins"


def environment(*extra_paths, tree=ROOT):
    """In which Spinwire is imported from `tree`, wherever a process starts."""
    return os.environ | {"PYTHONPATH": os.pathsep.join(map(str, [tree, *extra_paths])), "PYTHONSAFEPATH": "1"}


def command(package, *arguments):
    return [sys.executable, "-m", package, *map(str, arguments)]


def run(package, *arguments, cwd=None):
    """Run `scanner_sim` or `recon_server` to its end. No run may end in a traceback."""
    done = subprocess.run(
        command(package, *arguments), capture_output=True, text=True, timeout=150, cwd=cwd, env=environment()
    )
    assert "Traceback" not in done.stderr, done.stderr
    return done


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def fetch(url):
    """A page of our own server, whatever proxy the environment names."""
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=10) as response:
        return response.read().decode()


def wait_until(condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)


def workers_of(pid=None):
    """The worker processes of a server, which are the children of its fork server."""
    found = set()
    for child in psutil.Process(pid).children():
        with suppress(psutil.NoSuchProcess):
            if "recon_server.runtime.fork_server" in child.cmdline():
                found.update(child.children())
    return found


class Server:
    """`recon-server serve` as a process, with its endpoints in `address`, `mrd` and `http`."""

    def __init__(self, *arguments, bind="tcp://127.0.0.1:0", paths=(), tree=ROOT):
        self._log = tempfile.NamedTemporaryFile("a")  # noqa: SIM115
        self.process = subprocess.Popen(
            command("recon_server", "serve", "--bind", bind, *arguments),
            stdout=subprocess.PIPE,
            stderr=self._log,
            text=True,
            env=environment(*paths, tree=tree),
        )
        found = {}
        for _ in range(1 + ("--mrd" in arguments) + ("--http" in arguments)):
            line = self.process.stdout.readline()
            assert line, self.log
            found[line.split()[-1].partition(":")[0]] = line.split()[-1]
        self.address, self.mrd, self.http = found["tcp"], found.get("mrd"), found.get("http")

    @property
    def log(self):
        return Path(self._log.name).read_text()

    def kill(self):
        self.process.kill()
        self.process.wait()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()
        self.process.stdout.close()
        self._log.close()


def to_kspace(images, axes=(-2, -1)):
    shifted = np.fft.ifftshift(images, axes)
    return np.fft.fftshift(np.fft.fftn(shifted, axes=axes, norm="ortho"), axes).astype(np.complex64)


def to_images(kspace, axes=(-2, -1)):
    return np.fft.fftshift(np.fft.ifftn(np.fft.ifftshift(kspace, axes), axes=axes, norm="ortho"), axes)


def rss(coil_images):
    return np.sqrt((np.abs(coil_images) ** 2).sum(axis=0))


def error(image, truth):
    """The magnitude's NRMSE over the whole image, background included, after fitting one scale factor."""
    assert image.shape == truth.shape
    got, want = np.abs(image).astype(float).ravel(), truth.astype(float).ravel()
    return np.linalg.norm(got * (got @ want) / (got @ got) - want) / np.linalg.norm(want)


def error_inside_object(image, truth):
    """The same, blind to the background. A scan's `nrmse` and the peers' recorded figures use this measure."""
    assert image.shape == truth.shape
    inside = truth > 0.1 * np.percentile(truth, 99)
    return error(image[inside], truth[inside])


def coil_images(shape=(63, 80), coils=8):
    """(coil, y, x): an off-centre object with no symmetry and a smooth phase, seen by smooth coils."""
    y, x = np.meshgrid(*((np.arange(size) - size // 2) / size for size in shape), indexing="ij")

    def blob(cy, cx, ry, rx):
        return 0.5 - 0.5 * np.tanh((np.hypot((y - cy) / ry, (x - cx) / rx) - 1) * min(ry, rx) * min(shape) * 1.5)

    magnitude = blob(0.03, -0.02, 0.38, 0.33) + 0.8 * blob(-0.15, 0.08, 0.07, 0.12) - 0.6 * blob(0.17, -0.13, 0.1, 0.05)
    picture = magnitude * np.exp(1j * (0.5 + 1.5 * x - 2 * y * y))
    angles = 2 * np.pi * (np.arange(coils)[:, None, None] + 0.3) / coils
    distance = np.hypot(y - 0.55 * np.sin(angles), x - 0.55 * np.cos(angles))
    return picture * np.exp(-3 * distance**2 + 1j * (angles + 2.5 * distance))


def with_noise(kspace, level, seed=0):
    random = np.random.default_rng(seed)
    noise = random.normal(size=kspace.shape) + 1j * random.normal(size=kspace.shape)
    return (kspace + level / np.sqrt(2) * noise).astype(np.complex64)


def accelerate(kspace, factor, calibration_lines=24, offset=0):
    """Keep every `factor`-th line and the central ones."""
    line = np.arange(kspace.shape[-2]) - kspace.shape[-2] // 2
    central = (-(calibration_lines // 2) <= line) & (line < calibration_lines - calibration_lines // 2)
    return kspace * ((line % factor == offset) | central)[:, None]


def truncate(kspace, ky=1.0, kx=1.0):
    """Keep that fraction of each axis: its start, or its end if the fraction is negative."""
    rows, columns = (
        (np.arange(size) < round(abs(fraction) * size))[:: 1 if fraction > 0 else -1]
        for size, fraction in zip(kspace.shape[-2:], (ky, kx), strict=True)
    )
    return kspace * (rows[:, None] & columns)
