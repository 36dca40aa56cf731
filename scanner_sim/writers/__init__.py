"""Writing a scan's images, in the format that a path's ending names."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import count
from pathlib import Path

from protocol.errors import InputError, ScanError, import_extra, unknown_name
from protocol.header import ScanHeader
from scanner_sim.series import ImageSeries, colours
from scanner_sim.writers.atomic import check_target, replacing
from scanner_sim.writers.stack import Stack

Write = Callable[[Path], None]

_ENDINGS = (".npy", ".png", ".gif", ".nii.gz", ".nii", ".h5", ".mrd", ".dcm", ".cfl")
_EXTRAS = {".nii.gz": ("nibabel", "nifti"), ".nii": ("nibabel", "nifti"), ".dcm": ("pydicom", "dicom")}


def check_outputs(paths: Sequence[Path], force: bool) -> None:
    """Refuse, before the scan, whatever could not be written after it."""
    for index, path in enumerate(paths):
        ending = _ending(path)
        if ending in _EXTRAS:
            import_extra(*_EXTRAS[ending])
        if path.resolve() in [other.resolve() for other in paths[:index]]:
            raise InputError(f"{path} is named twice as an output")
        check_target(path, force, folder_of=ending if ending == ".dcm" else None)
        if ending == ".cfl":
            check_target(path.with_suffix(".hdr"), force)


def write_images(path: Path, series: ImageSeries, header: ScanHeader, force: bool) -> list[Path]:
    """Returns the files written. What a format cannot hold in one, such as a second series, goes beside `path`."""
    written, diverted, ending = [], [], _ending(path)
    for label, write in _files(ending, [Stack(series, index) for index in series.series_indices], header):
        target = wanted = _beside(path, label)
        # The file appeared during the scan, or its name, such as a second series', could not be checked before it.
        if not force and wanted.exists() and not (wanted.is_dir() and not any(wanted.iterdir())):
            target = next(free for n in count(2) if not (free := _beside(wanted, f".{n}")).exists())
            diverted.append(f"{wanted} exists, so its images are in {target}")
        with replacing(target) as temporary:
            write(temporary)
        written.append(target)
    if diverted:
        raise ScanError(f"{'; '.join(diverted)}; --force overwrites")
    return written


def _ending(path: Path) -> str:
    for ending in _ENDINGS:
        if path.name.lower().endswith(ending):
            return ending
    raise InputError(f"{path}: {unknown_name('ending', ''.join(path.suffixes[-2:]), _ENDINGS)}", "out")


def _beside(path: Path, label: str) -> Path:
    cut = -len(_ending(path))
    return path.with_name(path.name[:cut] + label + path.name[cut:])


def _files(ending: str, stacks: list[Stack], header: ScanHeader) -> Iterator[tuple[str, Write]]:
    """What goes between each file's stem and ending, and how it is written. Each format's library loads here."""
    if ending == ".dcm":
        from scanner_sim.writers.dicom import write_dicom

        yield "", partial(write_dicom, stacks=stacks, header=header)
    elif ending in (".h5", ".mrd"):
        from scanner_sim.writers.mrd import write_mrd

        yield "", partial(write_mrd, stacks=stacks, header=header)
    else:
        write, split = _one_array_format(ending)
        for stack in stacks:
            series = "" if stack is stacks[0] else f".series{stack.index}"
            for number, part in enumerate(split(stack), 1):
                yield series + (f".part{number}" if number > 1 else ""), partial(write, stack=part, header=header)


def _one_array_format(ending: str) -> tuple[Callable[..., None], Callable[[Stack], list[Stack]]]:
    """The writer, and what divides a series into parts that fit one file each."""
    by_size = partial(Stack.split, key=lambda image: (image.data.shape[2:], colours(image) is None))
    if ending == ".cfl":
        from scanner_sim.writers.bart import write_cfl

        return write_cfl, partial(Stack.split, key=lambda image: image.data.shape)
    if ending == ".npy":
        from scanner_sim.writers.npy import write_npy

        return write_npy, by_size
    if ending in (".png", ".gif"):
        from scanner_sim.writers.pictures import write_gif, write_png

        return write_png if ending == ".png" else write_gif, by_size
    from scanner_sim.writers.nifti import regular_stacks, write_nifti

    return write_nifti, regular_stacks
