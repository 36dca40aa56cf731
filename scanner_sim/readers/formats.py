"""The table of file formats. A new format is a module that opens it, and a row of `FORMATS`."""

import enum
import struct
import zlib
from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path

from protocol.errors import InputError
from protocol.mrd.stream import Id
from protocol.support.hdf5.mrd_reader import raw_groups
from protocol.support.hdf5.reading import Group, open_hdf5
from scanner_sim.readers.arrays.containers import (
    Container,
    open_cfl,
    open_hdf5_arrays,
    open_mat,
    open_mat_hdf5,
    open_npy,
    open_npz,
)
from scanner_sim.readers.files import GZIP, cfl_pair, is_dicom
from scanner_sim.readers.images import open_dicom, open_nifti
from scanner_sim.readers.images.mrd import image_groups, open_image_file, open_image_stream, open_named_images
from scanner_sim.readers.mrd import open_mrd_file, open_mrd_stream
from scanner_sim.readers.mrd2 import open_mrd2, open_mrd2_images
from scanner_sim.readers.mrd2.yardl import MAGIC as YARDL
from scanner_sim.readers.settings import ReplaySettings
from scanner_sim.readers.twix import open_twix
from scanner_sim.readers.vendors.bruker import is_bruker, open_bruker
from scanner_sim.readers.vendors.philips import is_philips, open_philips
from scanner_sim.source import Source

_START_BYTES = 16384
_HDF5 = b"\x89HDF\r\n\x1a\n"
_HDF5_OFFSETS = (0, 512, 1024, 2048)  # a user block may come first
_STREAM_STARTS = (Id.CONFIG_NAME, Id.CONFIG_TEXT, Id.HEADER, Id.TEXT, Id.IMAGE)
_NIFTI_MAGIC_END = 348
_MOST_TWIX_MEASUREMENTS = 64
_ARRAY_SETTINGS = ("variable", "axes", "trajectory", "trajectory_axes", "matrix", "fov_m", "domain", "fftshift")
_GE_LOGOS = (b"GE_MED_NMR", b"INVALIDNMR")
_GE_LOGO_WITHIN = 256  # bytes: its place depends on the release
_ADVICE = {
    "a GE P-file": "convert it with ge_to_ismrmrd",
    "a GE ScanArchive": "convert it with ge_to_ismrmrd",
    "Philips' .raw, .lab, .sin or .cpx": "export it as .list and .data, or convert it with philips_to_ismrmrd",
    "Philips' .data without its .list": "put the two in one folder, under one name",
    "Bruker data other than a fid": "name a scan's fid, or convert it with bruker_to_ismrmrd",
    "MRD version 2 as HDF5 or NDJSON": "write it in the binary form",
}


@dataclass(frozen=True)
class Probe:
    """What a format is recognised by."""

    path: Path
    start: bytes  # empty unless the path is a regular file
    hdf5: Group | None  # the open file, if it is HDF5 and not MATLAB's


class Clue(enum.IntEnum):
    """How a format shows itself, from the surest way down. The surest format that fits is taken."""

    SIGNATURE = enum.auto()
    CONTAINER = enum.auto()  # a signature that other formats have too
    NAME = enum.auto()
    SMALL_NUMBERS = enum.auto()  # as other vendors' headerless samples may start with by chance


@dataclass(frozen=True)
class Format:
    """A format opens as `images`, `readouts` or `arrays`. Where `images` gives None, the next is tried."""

    name: str
    recognises: Callable[[Probe], bool]
    settings: tuple[str, ...] = ()  # besides those that undersample; the file's content may rule some out
    images: Callable[[Path, ReplaySettings], Source | None] | None = None
    readouts: Callable[[Path, ReplaySettings], Source] | None = None
    arrays: Callable[[Path], Container] | None = None
    clue: Clue = Clue.SIGNATURE
    called: str | None = None  # when a setting is refused, if not by its name


def _is_mrd(file: Probe) -> bool:
    return file.hdf5 is not None and bool(raw_groups(file.hdf5))


def _is_mrd_images(file: Probe) -> bool:
    return file.hdf5 is not None and bool(image_groups(file.hdf5))


def _is_mrd_stream(file: Probe) -> bool:
    return int.from_bytes(file.start[:2], "little") in _STREAM_STARTS and not _is_twix(file)


def _is_twix(file: Probe) -> bool:
    first, second, name = struct.unpack_from("<II6s", file.start.ljust(14, b"\0"))
    return name == b"Config" or (first == 0 and 0 < second <= _MOST_TWIX_MEASUREMENTS)


def _is_cfl(file: Probe) -> bool:
    if file.path.exists():
        return file.path.is_file() and file.path.suffix in (".cfl", ".hdr")
    return cfl_pair(file.path)[0].is_file()


def _is_mat_hdf5(file: Probe) -> bool:
    return file.start.startswith(b"MATLAB") and _has_hdf5_signature(file.start)


def _is_dicom(file: Probe) -> bool:
    return not is_bruker(file.path) if file.path.is_dir() else is_dicom(file.start) and not _is_cfl(file)


def _is_philips(file: Probe) -> bool:
    return bool(file.start) and is_philips(file.path, file.start)


def _is_nifti(file: Probe) -> bool:
    start = file.start
    if _is_gzip(file):
        with suppress(zlib.error):
            start = zlib.decompressobj(zlib.MAX_WBITS | 16).decompress(start, _NIFTI_MAGIC_END)
    elif _is_cfl(file):
        return False
    return start.startswith(b"n+1\0", _NIFTI_MAGIC_END - 4) or start.startswith(b"n+2\0", 4)


FORMATS = (
    Format("MRD HDF5", _is_mrd, ("group",), images=open_named_images, readouts=open_mrd_file, called="an MRD file"),
    Format(
        "an MRD stream", _is_mrd_stream, images=open_image_stream, readouts=open_mrd_stream, clue=Clue.SMALL_NUMBERS
    ),
    Format(
        "Siemens twix",
        _is_twix,
        ("measurement", "sequence", "fov_m"),
        readouts=open_twix,
        clue=Clue.SMALL_NUMBERS,
        called="this twix file",
    ),
    Format("MRD version 2", lambda file: file.start.startswith(YARDL), images=open_mrd2_images, readouts=open_mrd2),
    Format("Philips .list and .data", _is_philips, ("fov_m",), readouts=open_philips, clue=Clue.NAME),
    Format("Bruker fid", lambda file: is_bruker(file.path), readouts=open_bruker, clue=Clue.NAME),
    Format("BART .cfl", _is_cfl, _ARRAY_SETTINGS, arrays=open_cfl, clue=Clue.NAME),
    Format(".npy", lambda file: file.start.startswith(b"\x93NUMPY"), _ARRAY_SETTINGS, arrays=open_npy),
    Format(".npz", lambda file: file.start.startswith(b"PK\x03\x04"), _ARRAY_SETTINGS, arrays=open_npz),
    Format(
        ".mat v5", lambda file: file.start.startswith(b"MATLAB"), _ARRAY_SETTINGS, arrays=open_mat, clue=Clue.CONTAINER
    ),
    Format(".mat v7.3", _is_mat_hdf5, _ARRAY_SETTINGS, arrays=open_mat_hdf5),
    Format(
        "fastMRI-style HDF5",
        lambda file: file.hdf5 is not None,
        _ARRAY_SETTINGS,
        arrays=open_hdf5_arrays,
        clue=Clue.CONTAINER,
    ),
    Format("MRD images", _is_mrd_images, ("group",), images=open_image_file),
    Format("DICOM", _is_dicom, images=open_dicom),
    Format("NIfTI", _is_nifti, images=open_nifti),
)


def detect(path: Path) -> Format:
    start = _start(path)
    is_hdf5 = _has_hdf5_signature(start) and not start.startswith(b"MATLAB")
    with open_hdf5(path) if is_hdf5 else nullcontext() as hdf5:
        file = Probe(path, start, hdf5)
        if _is_gzip(file) and not _is_nifti(file):
            raise InputError("the file is compressed with gzip, and is no NIfTI file; unpack it first")
        found = next((kind for kind in sorted(FORMATS, key=lambda kind: kind.clue) if kind.recognises(file)), None)
        if not found and not start:
            raise InputError("it is not a regular file" if path.exists() else "no such file")
        if kind := _unsupported(file, found):
            raise InputError(f"this looks like {kind}, which is not read; {_ADVICE[kind]}")
    if not found:
        raise InputError(f"the content is in no format that is read: {', '.join(kind.name for kind in FORMATS)}")
    return found


def open_container(path: Path, kind: Format) -> Container:
    if not kind.arrays:
        raise InputError(f"this is {kind.name}, not a file of arrays")
    return kind.arrays(path)


def _start(path: Path) -> bytes:
    if not path.is_file():
        return b""
    with path.open("rb") as file:
        start = file.read(_START_BYTES)
    if not start:
        raise InputError("the file is empty")
    if start.startswith(b"version https://git-lfs"):
        raise InputError("this is a Git LFS pointer; fetch the data with: git lfs pull")
    return start


def _has_hdf5_signature(start: bytes) -> bool:
    return any(start.startswith(_HDF5, offset) for offset in _HDF5_OFFSETS)


def _is_gzip(file: Probe) -> bool:
    return file.start.startswith(GZIP) and not (
        file.path.suffix in (".cfl", ".data") or file.path.name == "fid"
    )  # bare samples may start with anything


def _unsupported(file: Probe, found: Format | None) -> str | None:
    """What a file is that is known and not read: by its signature if it has one, and else by its name."""
    path, start, clue = file.path, file.start, found.clue if found else Clue.SMALL_NUMBERS
    name, suffix = path.name.lower(), path.suffix.lower()
    if file.hdf5 is not None and clue is Clue.CONTAINER:
        names = {name.removesuffix(".xml") for name in file.hdf5.keys()}  # noqa: SIM118  a group is no dictionary
        if "DownloadData" in names or ("Header" in names and names & {"Data", "Acquisition"}) or "scanarchive" in name:
            return "a GE ScanArchive"
        return "MRD version 2 as HDF5 or NDJSON" if "Mrd" in names else None
    if path.is_dir():
        return "Bruker data other than a fid" if (path / "acqp").exists() and not is_bruker(path) else None
    if clue is not Clue.SMALL_NUMBERS or b"Config\0" in start or b"ismrmrdHeader" in start:
        return None
    if start.startswith(b'{"yardl"'):
        return "MRD version 2 as HDF5 or NDJSON"
    if suffix == ".7" or any(logo in start[:_GE_LOGO_WITHIN] for logo in _GE_LOGOS):
        return "a GE P-file"
    if "scanarchive" in name:
        return "a GE ScanArchive"
    if suffix in (".lab", ".sin", ".raw", ".cpx"):
        return "Philips' .raw, .lab, .sin or .cpx"
    if suffix == ".data":
        return "Philips' .data without its .list"
    bruker = name in ("ser", "2dseq") or name.startswith("rawdata.job") or start.startswith(b"##TITLE=")
    return "Bruker data other than a fid" if bruker else None
