"""Partial Fourier at 256 x 256, 8 coils and 5/8: pf-cnn against our POCS, and homodyne against BART's."""

import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.harness import Row, cartesian_frame, costs, emulated_kspace, faster, first_frame, ms, timed
from recon_server.algorithms.interface import Frame

FRACTION = 0.625


def rows() -> Iterator[Row]:
    frame = cartesian_frame(emulated_kspace(partial_fourier=FRACTION))
    yield _homodyne(frame)
    pocs, peer = first_frame(frame, "pocs", iterations=10), "our pocs at 10 iterations"
    ours_s, pocs_s = timed(first_frame(frame, "pf-cnn"), pocs, rounds=21)
    yield costs("pf-cnn, training included", ours_s, peer, pocs_s, at_most=2)
    for network, modes in (("linear", ("offline", "tuned")), ("deep", ("online", "offline", "tuned"))):
        for mode in modes:
            ours_s, pocs_s = timed(first_frame(frame, "pf-cnn", network=network, mode=mode), pocs, rounds=3)
            yield costs(f"pf-cnn, {network} network, {mode}", ours_s, peer, pocs_s)


def _homodyne(frame: Frame) -> Row:
    ours = first_frame(frame, "homodyne")
    if not shutil.which("bart"):
        return Row("homodyne", ms(timed(ours)[0]), "bart is not installed")
    with tempfile.TemporaryDirectory() as folder:
        kspace = Path(folder) / "kspace"
        coils, height, width = frame.kspace.shape
        kspace.with_suffix(".hdr").write_text(f"# Dimensions\n{width} {height} 1 {coils}\n")
        np.ascontiguousarray(frame.kspace).tofile(kspace.with_suffix(".cfl"))
        command = ["bart", "homodyne", "-r0", "1", str(FRACTION), str(kspace), f"{folder}/images"]
        ours_s, bart_s, start_s = timed(
            ours,
            lambda: subprocess.run(command, check=True),
            lambda: subprocess.run(["bart", "version"], check=True, capture_output=True),
        )
    return faster("homodyne", ours_s, "bart homodyne less its start-up", bart_s - start_s, at_least=3)
