"""`--save-raw`: a scan's readouts as an MRD file, or as BART's arrays."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import chain, count
from pathlib import Path
from typing import TYPE_CHECKING

from protocol.data import Input
from protocol.errors import InputError, ScanError, SpinwireError
from protocol.header import ScanHeader
from scanner_sim.source import Source
from scanner_sim.writers.atomic import check_target, replacing

if TYPE_CHECKING:
    from protocol.support.hdf5.mrd_writer import MrdWriter

Save = Callable[[Input], None]


def is_bart(path: Path) -> bool:
    return path.suffix.lower() == ".cfl"


def check_raw_file(path: Path, source: Source, force: bool) -> None:
    """Refuse, before the scan, what could not be written."""
    check_target(path, force)
    if is_bart(path):
        from scanner_sim.writers.bart_kspace import kspace_files, require_arrays

        if source.image_count:
            raise InputError(f"{path}: the input holds images and no readouts; --out writes images as .cfl")
        require_arrays(source.header)
        for file in kspace_files(path):
            check_target(file, force)


@contextmanager
def raw_file(path: Path | None, header: ScanHeader) -> Iterator[Save]:
    """What was acquired is kept however the scan ends, since it cannot be acquired again.

    A full disk does not stop the scan, whose images may have room elsewhere; it is reported at the end.
    """
    if path is None:
        yield lambda item: None
        return
    from protocol.support.hdf5.mrd_writer import MrdWriter, create_first

    target = path.resolve()  # write to a symlink's target, and keep the link
    # An older file stays until the scan is over. It may be the very file that is being replayed.
    # BART's arrays have their sizes only once the scan is over, so they are made from MRD then.
    like = target.with_suffix(".h5") if is_bart(path) else target
    beside = (like.with_stem(f"{like.stem}.partial{number if number > 1 else ''}") for number in count(1))
    try:
        growing = create_first(beside if is_bart(path) else chain([target], beside))
    except OSError as error:
        raise ScanError(f"{path} cannot be written: {error.strerror}") from None
    writer = MrdWriter(growing, header)
    try:
        yield writer.write
    except BaseException as error:
        if (problem := _finish(writer, growing, path)) and isinstance(error, SpinwireError | KeyboardInterrupt):
            error.args = (f"{error}; {problem}" if str(error) else problem,)
        raise
    if problem := _finish(writer, growing, path):
        raise ScanError(problem)


def _finish(writer: "MrdWriter", growing: Path, path: Path) -> str | None:
    """Close the file and move it into place. Returns a message if that failed."""
    try:
        writer.close()
        if not writer.empty and is_bart(path):
            _convert(growing, path)
        elif not writer.empty:
            growing.replace(path.resolve())
    except SpinwireError as error:
        return f"{path} was not written: {error}; {growing} holds the readouts"
    except OSError as error:
        place = "it" if growing == path.resolve() else growing
        kept = "" if writer.empty else f"; {place} holds the first {writer.saved}"
        return f"{path} cannot be written: {error.strerror or error}{kept}"
    finally:
        if writer.empty:
            growing.unlink(missing_ok=True)
    return None


def _convert(mrd: Path, path: Path) -> None:
    from protocol.support.hdf5.mrd_reader import MrdReader
    from scanner_sim.writers.bart_kspace import kspace_files, write_kspace

    with replacing(path) as temporary:
        write_kspace(temporary, MrdReader(mrd))
        for stale in kspace_files(path)[2:]:  # an older scan's trajectory or noise would pass for this one's
            stale.unlink(missing_ok=True)
    mrd.unlink()
