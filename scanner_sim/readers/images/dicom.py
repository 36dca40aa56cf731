"""DICOM files as 2D images. Only pixels, geometry, timing and the series' name are taken: nothing of the subject."""

import mmap
import re
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import pydicom
from pydicom.filereader import read_dataset, read_preamble
from pydicom.pixels.decoders.base import get_decoder
from pydicom.pixels.utils import iter_pixels

from protocol import limits
from protocol.data import Image
from protocol.errors import InputError
from protocol.expansion import require_plausible
from protocol.records import ImageType
from scanner_sim.readers.files import is_dicom, reading
from scanner_sim.readers.images.common import MOST_COUNTED, image_source, require_sendable, slice_image, time_stamp
from scanner_sim.source import Source

_MOST_FILES = 1 << 18
_DEFERRED_BYTES = 4096  # longer values stay on the disk
_META_GROUP, _PIXEL_DATA = 2, 0x7FE00010
_TYPES = {
    **dict.fromkeys(["P", "PHASE"], ImageType.PHASE),
    **dict.fromkeys(["R", "REAL"], ImageType.REAL),
    **dict.fromkeys(["I", "IMAGINARY"], ImageType.IMAGINARY),
}


@dataclass(eq=False)
class _Frame:
    """One 2D image of a file, before its pixels are read."""

    path: Path
    index: int  # in its file
    series: tuple[float, str, int]  # number, UID and image type: magnitudes and phases often share the first two
    to_lps_mm: np.ndarray
    echo: tuple[float, ...]  # what tells contrasts apart: the echo's time and number, TI and the flip angle
    trigger_ms: float
    order: tuple[float, ...]  # in time
    meta: dict[str, Any]
    since_midnight_s: float
    facts: dict[str, Any]  # for the scan's header
    counters: dict[str, int] = field(default_factory=dict)

    @property
    def place(self) -> tuple[float, ...]:
        """Sorts parallel slices along their normal."""
        directions = self.to_lps_mm[:, :3] / np.linalg.norm(self.to_lps_mm[:, :3], axis=0)
        return *directions[:, :2].round(3).ravel().tolist(), round(float(self.to_lps_mm[:, 3] @ directions[:, 2]), 2)


def dicom_source(path: Path) -> Source:
    frames: list[_Frame] = []
    oddities: Counter[str] = Counter()
    for file in _files(path):
        # pydicom's warnings quote the values that they are about, which may be the subject's.
        with reading(file), warnings.catch_warnings(action="ignore"), _mapped(file) as content:
            frames += _frames(file, content, oddities)
    if not frames:
        raise InputError("it holds no grey-scale DICOM image")
    frames = _counted(frames)

    def images() -> Iterator[Image]:
        for file, run in groupby(frames, lambda frame: frame.path):
            own = list(run)
            with reading(file):
                for frame, pixels in zip(own, _pixels(file, [each.index for each in own]), strict=True):
                    fields = frame.counters | {"acquisition_time_stamp": time_stamp(frame.since_midnight_s)}
                    yield slice_image(pixels, frame.to_lps_mm, fields, **frame.meta)

    problems = [f"{count} of the files {what}" for what, count in oddities.items()]
    return image_source(images, len(frames), None, problems, **frames[0].facts)


def _pixels(path: Path, indices: list[int]) -> Iterator[np.ndarray]:
    try:
        yield from iter_pixels(path, indices=indices)
    except RuntimeError:  # every decoder has failed, as Pillow's does on 12-bit JPEG
        raise InputError("its compressed pixels are damaged, or need a plug-in such as pylibjpeg") from None


def _files(path: Path) -> Iterator[Path]:
    """DICOM files go by their signature. Any .dcm or .ima file is included too, so that a damaged one is reported."""
    for count, file in enumerate(path.rglob("*") if path.is_dir() else [path], 1):
        limits.require_at_most("the number of files in the folder", count, _MOST_FILES)
        if file.is_file() and (file is path or not file.name.startswith(".")):
            with file.open("rb") as content:
                if is_dicom(content.read(132)) or file.suffix.lower() in (".dcm", ".ima"):
                    yield file


def _mapped(path: Path) -> mmap.mmap:
    """A file's `read` allocates whatever a damaged length asks for. A memory map's stops at the end of the file."""
    with path.open("rb") as file:
        return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)


def _frames(path: Path, content: Any, oddities: Counter[str]) -> list[_Frame]:
    read_preamble(content, force=False)
    meta = read_dataset(content, False, True, stop_when=lambda tag, *_: tag.group != _META_GROUP)
    if meta.TransferSyntaxUID.is_deflated:  # it would be unpacked whole, whatever its size
        raise InputError("deflated DICOM is not read; unpack it first, as with dcmconv")
    content.seek(0)
    dataset = pydicom.dcmread(content, defer_size=_DEFERRED_BYTES)
    if _PIXEL_DATA not in dataset:
        if "Image Storage" in meta.MediaStorageSOPClassUID.name:
            raise InputError("it has no integer pixel data, and may be cut off")
        return []  # such as a directory or a report
    if dataset.get("SamplesPerPixel", 1) != 1:
        oddities["are in colour, and were left out"] += 1
        return []
    if "MOSAIC" in dataset.get("ImageType", ()):
        oddities["are mosaics, which are sent whole and not as their slices"] += 1
    count = int(dataset.get("NumberOfFrames") or 1)
    _require_pixels(path, dataset, count)
    own = dataset.get("PerFrameFunctionalGroupsSequence") or [pydicom.Dataset()] * count
    shared = dataset.get("SharedFunctionalGroupsSequence") or []
    return [_frame(path, index, [*_macros([own[index], *shared]), dataset]) for index in range(count)]


def _require_pixels(path: Path, dataset: pydicom.Dataset, count: int) -> None:
    syntax, size = dataset.file_meta.TransferSyntaxUID, (dataset.BitsAllocated + 7) // 8
    require_sendable((dataset.Rows, dataset.Columns), size)
    limits.require_at_most("the number of frames", count, MOST_COUNTED)
    needed = count * dataset.Rows * dataset.Columns * dataset.BitsAllocated // 8
    if syntax.is_compressed:
        require_plausible("its pixels", needed, path)
        if not get_decoder(syntax).is_available:
            raise InputError(f"pydicom needs a plug-in for {syntax.name}, such as pylibjpeg or python-gdcm")
    else:
        element: Any = dataset.get_item(_PIXEL_DATA, keep_deferred=True)
        if (held := min(element.length, path.stat().st_size - element.value_tell)) < needed:
            raise InputError(f"the file is cut off: it has {held:,} bytes of pixels, and announces {needed:,}")


def _macros(groups: list[pydicom.Dataset]) -> list[pydicom.Dataset]:
    """A multi-frame file keeps each frame's attributes in sequences of one item."""
    return [
        each.value[0] for group in groups for each in group if each.VR == "SQ" and each.value and not each.is_private
    ]


def _frame(path: Path, index: int, places: list[pydicom.Dataset]) -> _Frame:
    def find(*keywords: str, default: Any = None) -> Any:
        values = (place.get(keyword) for place in places for keyword in keywords)
        return next((value for value in values if value not in (None, "")), default)

    def number(*keywords: str) -> float:
        return float(np.ravel(find(*keywords, default=0))[0])

    read, phase = np.array(find("ImageOrientationPatient", default=(1, 0, 0, 0, 1, 0)), float).reshape(2, 3)
    row_mm, column_mm = map(float, find("PixelSpacing", default=(1, 1)))
    steps = [read * column_mm, phase * row_mm, np.cross(read, phase) * (abs(number("SliceThickness")) or 1)]
    to_lps_mm = np.column_stack([*steps, np.array(find("ImagePositionPatient", default=(0, 0, 0)), float)])
    if not (np.isfinite(to_lps_mm).all() and np.linalg.det(to_lps_mm[:, :3])):
        raise InputError("its orientation, position and pixel spacing do not place the image")
    words = [find("ComplexImageComponent"), *np.ravel(find("ImageType", default=()))[2:].tolist()]
    kind = next((_TYPES[word] for word in words if word in _TYPES), ImageType.MAGNITUDE)
    echo_ms = number("EffectiveEchoTime", "EchoTime")
    meta: dict[str, Any] = {"SeriesDescription": find("SeriesDescription"), "EchoTime": echo_ms or None}
    meta |= {name: number(name) or None for name in ("InversionTime", "FlipAngle", "MagneticFieldStrength")}
    if find("PhotometricInterpretation") == "MONOCHROME1":
        meta["PhotometricInterpretation"] = "MONOCHROME1"
    if find("NominalCardiacTriggerDelayTime", "TriggerTime") is not None:
        meta["TriggerTime"] = number("NominalCardiacTriggerDelayTime", "TriggerTime")
    if find("RescaleSlope") is not None:
        meta |= {"RescaleSlope": number("RescaleSlope"), "RescaleIntercept": number("RescaleIntercept")}
        meta["Units"] = None if (units := find("RescaleType")) == "US" else units
    moment = number("TemporalPositionIndex", "TemporalPositionIdentifier")
    return _Frame(
        path,
        index,
        (number("SeriesNumber"), str(find("SeriesInstanceUID", default="")), kind),
        to_lps_mm,
        (echo_ms, number("EchoNumbers"), number("InversionTime"), number("FlipAngle")),
        meta.get("TriggerTime") or 0,
        (moment, number("AcquisitionNumber"), number("InstanceNumber"), index),
        meta,
        _seconds(str(find("FrameAcquisitionDateTime", default=""))[8:] or str(find("AcquisitionTime", default=""))),
        {"patient_position": find("PatientPosition"), "tr_s": number("RepetitionTime") / 1e3 or None},
    )


def _seconds(time_of_day: str) -> float:
    parts = re.match(r"(\d\d):?(\d\d)?:?(\d\d(?:\.\d+)?)?", time_of_day)
    return (
        sum(float(part or 0) * unit for part, unit in zip(parts.groups(), (3600, 60, 1), strict=True)) if parts else 0
    )


def _counted(frames: list[_Frame]) -> list[_Frame]:
    """Gives the frames MRD's counters, and sorts them by those."""
    ordered: list[_Frame] = []
    frames.sort(key=lambda frame: (frame.series, frame.order, frame.path))
    for series, (key, run) in enumerate(groupby(frames, lambda frame: frame.series)):
        own = list(run)
        slices, echoes = _ranks([frame.place for frame in own]), _ranks([frame.echo for frame in own])
        alike: defaultdict[tuple[int, int], list[_Frame]] = defaultdict(list)
        for frame, place, echo in zip(own, slices, echoes, strict=True):
            alike[place, echo].append(frame)
        for (place, echo), members in alike.items():
            # Some scanners store a dynamic series' elapsed time as TriggerTime. Those are not cardiac phases.
            dynamic, seen = members[0].order[0] != members[-1].order[0], Counter[int]()
            for frame, phase in zip(members, _ranks([0 if dynamic else m.trigger_ms for m in members]), strict=True):
                frame.counters = {"repetition": seen[phase], "phase": phase, "contrast": echo, "slice": place}
                frame.counters |= {"image_series_index": series, "image_type": key[2]}
                frame.meta["TriggerTime"] = None if dynamic else frame.meta.get("TriggerTime")
                seen[phase] += 1
        limits.require_at_most("a counter", max(max(frame.counters.values()) for frame in own), MOST_COUNTED - 1)
        for number, frame in enumerate(sorted(own, key=lambda frame: tuple(frame.counters.values())), 1):
            frame.counters["image_index"] = number & 0xFFFF
            ordered.append(frame)
    return ordered


def _ranks(values: list[Any]) -> list[int]:
    """Each value's rank among the distinct values."""
    places = {value: place for place, value in enumerate(sorted(set(values)))}
    return [places[value] for value in values]
