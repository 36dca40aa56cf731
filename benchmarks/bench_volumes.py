"""3D radial: `sparse` beside BART, and the memory of `gridding`."""

import itertools
import math
import multiprocessing
import os
import shutil
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import scanner_sim
from benchmarks import bart
from benchmarks.harness import Row, faster, ms, peak_megabytes, timed
from recon_server import Frame, reconstruct
from recon_server.numerics.fourier import resize
from recon_server.operators.density import Density
from tests import trajectories_3d
from tests.support import error, to_images, to_kspace

_SIZE, _SPOKES, _LARGE, _COILS = 48, 600, 128, 8
_AXES = (0, 1, 2)


def rows() -> Iterator[Row]:
    yield from _sparse_beside_bart()
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
        seconds, peak, samples = fresh.submit(_grid_a_large_volume).result()
    what = f"`gridding`, {_LARGE}³ with {_COILS} coils at the Nyquist density, in {ms(seconds)}: peak memory"
    yield Row(what, f"{peak:,.0f} MB", f"its samples, {samples:,.0f} MB", peak / 1e3, at_most=2, meaning="GB")


def _sparse_beside_bart() -> Iterator[Row]:
    raw, scans = scanner_sim.acquire("radial-3d", matrix=_SIZE, spokes=_SPOKES, coils=_COILS), itertools.count()
    samples, k, truth = raw.kspace[0], raw.trajectory[0], raw.truth[0]

    def ours() -> np.ndarray:
        # A trajectory that differs by rounding, so that no run finds the last one's density weights.
        return reconstruct(samples, "sparse", trajectory=k * (1 - 1e-6 * next(scans)), shape=truth.shape).image

    what, own = f"`sparse`, {_SPOKES} spokes of the head at {_SIZE}³", error(ours(), truth)
    (ours_s,) = timed(ours, rounds=3)
    if not shutil.which("bart"):
        yield Row(f"{what}, maps included", ms(ours_s), "bart is not installed")
        return
    # BART gets what serves it best: our density weights, and maps from the centre of k-space at a low resolution.
    weights = Density.of(Frame(samples, np.ones(k.shape[:2], bool), truth.shape, trajectory=k)).capped
    centre, half = slice(_SIZE // 2, -_SIZE // 2), _SIZE // 2
    arrays = {"t": k.T * _SIZE, "samples": samples.T[None], "w": np.sqrt(weights).T[None]}
    with bart.workspace(**arrays, tc=arrays["t"][:, centre], central=arrays["samples"][:, centre]) as folder:
        maps_s = _bart_s(
            folder,
            f"nufft -i -t -d {half}:{half}:{half} tc central coils",
            "fft -u 7 coils small",
            f"resize -c 0 {_SIZE} 1 {_SIZE} 2 {_SIZE} small k",
            "ecalib -m1 -r16 -k4 k maps",
        )
        theirs, solve_s = min(_pics(folder, weight, truth) for weight in (2e-3, 3e-3, 5e-3))
    yield faster(f"{what}, maps included", ours_s, "bart `nufft`, `ecalib` and `pics`", maps_s + solve_s, at_least=8)
    yield Row(f"{what}, whole-image NRMSE", f"{own:.4f}", f"bart, tuned, {theirs:.4f}", own / theirs, at_most=1)


def _bart_s(folder: Path, *commands: str) -> float:
    """One run, which is long enough. BART is not charged for starting its processes."""
    started = time.perf_counter()
    bart.run(folder, *commands)
    return time.perf_counter() - started - timed(lambda: bart.run(folder, *["version"] * len(commands)), rounds=1)[0]


def _pics(folder: Path, weight: float, truth: np.ndarray) -> tuple[float, float]:
    """Its error and its time. Like the truth and our image, its own is limited to the spokes' ball of k-space."""
    seconds = _bart_s(folder, f"{bart.L1} -r{weight} -p w -t t samples maps image")
    image = np.pad(np.fromfile(folder / "image.cfl", np.complex64).reshape(truth.shape), _SIZE // 2)
    ball = np.linalg.norm(trajectories_3d.cartesian(image.shape), axis=-1) <= 0.5
    return error(resize(to_images(to_kspace(image, _AXES) * ball, _AXES), truth.shape), truth), seconds


def _grid_a_large_volume() -> tuple[float, float, float]:
    """The time, and in megabytes the whole process's peak and the samples."""
    k = trajectories_3d.radial(_LARGE, math.ceil(math.pi / 2 * _LARGE**2))
    samples = np.empty((_COILS, *k.shape[:2]), np.complex64)
    for spokes in np.array_split(np.arange(len(k)), 100):
        samples[:, spokes] = trajectories_3d.spectrum(k[spokes], (_LARGE,) * 3)
    started = time.perf_counter()
    reconstruct(samples, "gridding", trajectory=k, shape=(_LARGE,) * 3)
    return time.perf_counter() - started, peak_megabytes(os.getpid()), samples.nbytes / 1e6
