"""Debian's `bart` as a peer."""

import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from benchmarks.harness import Row, faster, ms, timed
from tests.raw_files import write_cfl


@contextmanager
def workspace(**arrays: np.ndarray) -> Iterator[Path]:
    """A folder with the arrays as .cfl files. Their axes are in BART's order."""
    with tempfile.TemporaryDirectory() as folder:
        for name, array in arrays.items():
            write_cfl(Path(folder, name), array)
        yield Path(folder)


def beside_bart(what: str, ours: Callable[[], object], folder: Path, commands: list[str], at_least: float) -> Row:
    """BART is not charged for starting its processes."""
    if not shutil.which("bart"):
        return Row(what, ms(timed(ours)[0]), "bart is not installed")

    def run(lines: list[str]) -> None:
        for line in lines:
            subprocess.run(["bart", *line.split()], check=True, capture_output=True, cwd=folder)

    ours_s, bart_s, start_s = timed(ours, lambda: run(commands), lambda: run(["version"] * len(commands)), rounds=5)
    peer = "bart " + " and ".join(f"`{line.split()[0]}`" for line in commands)
    return faster(what, ours_s, peer, bart_s - start_s, at_least)
