"""Writing a scan's images, in the format that a path's ending names."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from protocol.errors import InputError
from protocol.header import ScanHeader
from scanner_sim.exports.atomic import check_target, replacing
from scanner_sim.run.series import ImageSeries


def check_outputs(paths: Sequence[Path], force: bool) -> None:
    """Refuse, before the scan, whatever could not be written after it."""
    for path in paths:
        if path.suffix != ".npy":
            raise InputError(f"{path}: unknown ending")
        check_target(path, force)


def write_images(path: Path, series: ImageSeries, header: ScanHeader, force: bool) -> None:
    with replacing(path) as temporary:
        np.save(temporary, series.magnitudes())
