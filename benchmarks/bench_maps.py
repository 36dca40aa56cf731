"""`fat-water` on real hearts of 256 x 192, beside pycsemri's `VARPRO_LUT`. It needs SPINWIRE_DATA."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
from pycsemri.VARPRO_LUT import VARPRO_LUT

from benchmarks.harness import Row, ms, timed
from protocol.data import Image
from protocol.records import IMAGE_HEADER
from recon_server.images.steps.fat_water import FAT_WATER, FatWaterParameters
from recon_server.runtime.threads import running_job

FIELD_T = 1.5
FAT = {"frequency": [-3.80, -3.40, -2.60, -1.94, -0.39, 0.60], "relAmps": [0.087, 0.693, 0.128, 0.004, 0.039, 0.048]}


def ours(echoes: np.ndarray, times_s: np.ndarray) -> np.ndarray:
    meta = [{"EchoTime": [str(time_s * 1e3)], "MagneticFieldStrength": [str(FIELD_T)]} for time_s in times_s]
    images = [Image(np.zeros((), IMAGE_HEADER), each[None, None], own) for each, own in zip(echoes, meta, strict=True)]
    with running_job():
        made = FAT_WATER.apply(images, FatWaterParameters())
    return next(image.data[0, 0] for image in made if image.description == "fat-fraction")


@contextmanager
def silenced() -> Iterator[None]:
    """The peer's C++ writes its progress to the standard output."""
    kept = os.dup(1)
    with Path(os.devnull).open("w") as nowhere:
        os.dup2(nowhere.fileno(), 1)
    try:
        yield
    finally:
        os.dup2(kept, 1)
        os.close(kept)


def theirs(echoes: np.ndarray, times_s: np.ndarray) -> np.ndarray:
    """With the settings of its own example: a finer grid, a wider range and the other sign all swap more."""
    data = {"images": np.moveaxis(echoes.conj(), 0, -1), "TE": times_s}
    settings = {"SUBSAMPLE": 4, "range_fm": [-200, 200], "NUM_FMS": 41, "range_r2star": [0, 100]}
    settings |= {"NUM_R2STARS": 11, "species": [{"frequency": [0.0], "relAmps": [1.0]}, FAT]}
    with silenced():
        found = VARPRO_LUT(data | {"FieldStrength": FIELD_T, "PrecessionIsClockwise": 1}, settings)
    water, fat = (np.abs(found[name]) for name in ("water_amp", "fat_amp"))
    return fat / np.maximum(water + fat, 1e-30)


def swapped(fraction: np.ndarray, expected: np.ndarray) -> float:
    return float(np.mean(np.abs(fraction - expected)[np.isfinite(expected)] > 0.5))


def rows() -> Iterator[Row]:
    for path in sorted(Path(os.environ["SPINWIRE_DATA"], "maps/fat_water").glob("*.npz")):
        scan = np.load(path)
        for count in 3, 8:
            given = scan["images"][:count], scan["te_s"][:count]
            ours_s, theirs_s = timed(partial(ours, *given), partial(theirs, *given), rounds=3)
            yield Row(
                f"`fat-water`, {path.stem.replace('_', ' ')}, {count} echoes",
                f"{ms(ours_s)}, {swapped(ours(*given), scan['expected']):.2%} swapped",
                f"pycsemri, {ms(theirs_s)}, {swapped(theirs(*given), scan['expected']):.2%} swapped",
                ours_s,
                at_most=1,
                meaning="s",
            )
