"""PRUNO beside pygrappa and SENSE beside BART: 256 x 256, 8 coils, R = 4, 24 calibration lines; then larger scans."""

import multiprocessing
import re
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from benchmarks.harness import (
    Row,
    cartesian_frame,
    costs,
    emulated_kspace,
    faster,
    first_frame,
    later_frame,
    ms,
    timed,
)
from protocol.process import tune_for_streaming
from recon_server import reconstruct
from recon_server.algorithms.interface import Frame
from scanner_sim.run.accuracy import nrmse
from tests.raw_files import write_cfl

_LARGE = ((256, 32), (512, 8), (512, 32))  # matrix, coils
_EQUAL_ERROR = 1.01


def rows() -> Iterator[Row]:
    frame, full = cartesian_frame(emulated_kspace(acceleration=4)), cartesian_frame(emulated_kspace())
    yield _beside_pygrappa(frame)
    yield _beside_bart(frame)
    for algorithm, limit in (("pruno", 6), ("sense", 4)):
        later_s, fft_s = timed(later_frame(frame, algorithm), later_frame(full, "fft"), rounds=49)
        yield costs(f"`{algorithm}`, a later frame", later_s, "an `fft` frame", fft_s, at_most=limit)
    yield _beside_cg(frame)
    for matrix, coils in _LARGE:
        yield from _large(matrix, coils)


def _beside_pygrappa(frame: Frame) -> Row:
    from pygrappa import mdgrappa  # not in the processes whose memory is measured

    def peer() -> object:
        return mdgrappa(frame.kspace, frame.kspace[:, 116:140], kernel_size=(5, 5), coil_axis=0)

    ours_s, peer_s = timed(first_frame(frame, "pruno"), peer, rounds=3)
    return faster("`pruno`, calibration and first frame", ours_s, "pygrappa", peer_s, at_least=2.5)


def _beside_bart(frame: Frame) -> Row:
    what, ours = "`sense`, maps and first frame", first_frame(frame, "sense")
    if not shutil.which("bart"):
        return Row(what, ms(timed(ours, rounds=3)[0]), "bart is not installed")
    with tempfile.TemporaryDirectory() as folder:
        write_cfl(Path(folder, "k"), frame.kspace.T[:, :, None])

        def peer() -> None:
            for command in ("ecalib -m1 k maps", "pics -S -l2 -r0.01 k maps image"):
                subprocess.run(["bart", *command.split()], check=True, capture_output=True, cwd=folder)

        ours_s, peer_s = timed(ours, peer, rounds=3)
    return faster(what, ours_s, "bart ecalib -m1 and pics -l2", peer_s, at_least=5)


def _beside_cg(frame: Frame) -> Row:
    """With the fewest iterations that come within 1 % of the direct solver's error."""
    truth, direct = reconstruct(emulated_kspace(noise=0)).image, later_frame(frame, "pruno")
    enough = _EQUAL_ERROR * nrmse(direct().image, truth)
    for iterations in range(5, 300, 5):
        iterative = later_frame(frame, "pruno", solver="cg", iterations=iterations)
        if nrmse(iterative().image, truth) <= enough:
            break
    direct_s, cg_s = timed(direct, iterative, rounds=2)
    return faster("`pruno`, a later frame", direct_s, f"its `cg` solver at equal error ({iterations} steps)", cg_s)


def _large(matrix: int, coils: int) -> Iterator[Row]:
    kspace = emulated_kspace(matrix=matrix, coils=coils, acceleration=4)
    for algorithm in ("pruno", "sense"):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            first_s, later_s, fft_s, peak_gb = fresh.submit(_measure, kspace, algorithm).result()
        what = f"`{algorithm}`, {matrix} x {matrix}, {coils} coils"
        yield Row(f"{what}, calibration and first frame", ms(first_s), "")
        yield costs(f"{what}, a later frame", later_s, "an `fft` frame", fft_s)
        if peak_gb is not None:
            yield Row(f"{what}, peak memory of the process in GB", f"{peak_gb:.2f} GB", "", peak_gb, at_most=2)


def _measure(kspace: np.ndarray, algorithm: str) -> tuple[float, float, float, float | None]:
    tune_for_streaming()
    frame = cartesian_frame(kspace)
    (first_s,) = timed(first_frame(frame, algorithm), rounds=1)
    later_s, fft_s = timed(later_frame(frame, algorithm), later_frame(cartesian_frame(kspace + 1), "fft"), rounds=5)
    # Unlike getrusage, this does not inherit the parent's peak.
    status = Path("/proc/self/status")
    peak = re.search(r"VmHWM:\s*(\d+) kB", status.read_text()) if status.exists() else None
    return first_s, later_s, fft_s, peak and int(peak[1]) * 1024 / 1e9
