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
        if path.suffix not in (".npy", ".png", ".gif"):
            raise InputError(f"{path}: unknown ending")
        check_target(path, force)


def write_images(path: Path, series: ImageSeries, header: ScanHeader, force: bool) -> None:
    from scanner_sim.exports.pictures import write_gif, write_png

    with replacing(path) as temporary:
        if path.suffix == ".npy":
            np.save(temporary, series.magnitudes())
        else:
            (write_png if path.suffix == ".png" else write_gif)(temporary, series, series.series_indices[0], header)
