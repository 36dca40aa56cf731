"""What a panel's Save gives: one file, or a zip archive where the format needs several."""

import shutil
from pathlib import Path

from protocol.errors import InputError
from scanner_sim.console.offers import DOWNLOADS
from scanner_sim.console.pictures import Selection
from scanner_sim.console.run import Run
from scanner_sim.writers import check_outputs, write_images


def write_download(run: Run, ending: str, selection: Selection, folder: Path) -> Path:
    """Of the selected series, as the selected view. MRD holds all series of a scan in one file."""
    if ending not in DOWNLOADS:
        raise InputError(f"images can be downloaded as {', '.join(DOWNLOADS)}")
    series, derived = run.finished_series(), selection.view in ("phase", "error", "truth")
    if derived or ending != "h5":
        series = run.pictures.as_series(selection)
    stem = f"spinwire-{run.number}" + f"-{selection.view}" * derived
    (inner := folder / "images").mkdir()
    check_outputs([inner / f"{stem}.{ending}"], force=False)
    first, *others = write_images(inner / f"{stem}.{ending}", series, run.source.header, force=False)
    if not (others or first.is_dir()):
        return first
    return Path(shutil.make_archive(str(folder / stem), "zip", inner))
