"""MRD version 2 in its binary form, as the records of version 1."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import groupby, islice
from pathlib import Path
from typing import Any

import numpy as np

from protocol import limits
from protocol.data import Image, Readouts, Waveform
from protocol.errors import InputError
from protocol.mrd import xml
from protocol.records import IMAGE_HEADER, READOUT_HEADER, TICK_S, WAVEFORM_HEADER
from scanner_sim.readers.images.common import image_source, require_sendable
from scanner_sim.readers.mrd import surveyed
from scanner_sim.readers.mrd2.yardl import Decoder, Member
from scanner_sim.readers.settings import ReplaySettings
from scanner_sim.source import Source

Record = dict[str, Any]

_CHUNK_BYTES = 4 * limits.MIB
# Version 1's names in the XML header, where they differ. Numbered ones follow a rule.
_TAGS = {
    name.replace("_", "").lower(): name
    for name in (
        *("TR", "TE", "TI", "flipAngle_deg", "sequence_type", "echo_spacing", "fieldOfView_mm", "multiband_factor"),
        *("H1resonanceFrequency_Hz", "systemFieldStrength_T", "patientWeight_kg", "patientHeight_m"),
        "calibration_encoding",
    )
}
_FIELDS = {"col_dir": "read_dir", "line_dir": "phase_dir"}


def open_mrd2_images(path: Path, settings: ReplaySettings) -> Source | None:
    """None for a file that has readouts."""
    count = 0
    for kind, _ in _items(path):
        if kind == "readout":
            return None
        count += kind == "image"
    if not count:
        raise InputError("it holds neither readouts nor images; sorted buffers and bare arrays are not read")
    header = _header(path)
    return image_source(
        lambda: (_image(item) for kind, item in _items(path) if kind == "image"),
        count,
        xml.parse_header(xml.header_document(header)) if header.get("encoding") else None,
    )


def open_mrd2(path: Path, settings: ReplaySettings) -> Source:
    kinds = Counter[str]()

    def counted() -> Iterator[tuple[str, Record]]:
        for kind, item in _items(path):
            kinds[kind] += 1
            yield kind, item

    header = xml.parse_header(xml.header_document(_header(path)))
    chunks = (item.sized_headers() for item in _signals(counted()) if isinstance(item, Readouts))
    source = surveyed(header, chunks, lambda: _signals(_items(path)))
    others = kinds["image"] + kinds["other"]
    unsent = (f"{others} items are no readouts or waveforms, and are not sent",) * bool(others)
    return replace(source, notes=source.notes + unsent)


def _decoder(file: Any, path: Path) -> Decoder:
    decoder = Decoder(file, path.stat().st_size)
    if decoder.protocol != "Mrd":
        raise InputError(f"it is a Yardl file of the protocol {decoder.protocol[:40]!r}, and not a scan in MRD")
    return decoder


def _header(path: Path) -> Record:
    with path.open("rb") as file:
        return _as_xml("", _decoder(file, path).step() or {})


def _as_xml(tag: str, value: Any) -> Any:
    if isinstance(value, dict):
        tags = {name: _TAGS.get(name.lower()) or _numbered(name) for name in value}
        return {tags[name]: _as_xml(tags[name], each) for name, each in value.items()}
    if isinstance(value, list):
        return [_as_xml(tag, each) for each in value]
    if not isinstance(value, Member):
        return value
    if value.symbol in (None, "noacceleration"):
        return None
    return str(value.symbol).upper() if tag.startswith("patient") else _numbered(str(value.symbol))


def _numbered(name: str) -> str:
    return _snake_case(name) if re.fullmatch(r"(kspaceEncodingStep|user)\d", name) else name


def _snake_case(name: str) -> str:
    return re.sub(r"(?=[A-Z\d])", "_", name).lower()


def _items(path: Path) -> Iterator[tuple[str, Record]]:
    """The stream's records by their kind. Releases differ in whether `head` holds the header's fields."""
    with path.open("rb") as file:
        decoder = _decoder(file, path)
        decoder.step()
        for item in decoder.stream():
            record = item if isinstance(item, dict) else {}
            record |= record.get("head", {})
            marks = {"idx": "readout", "waveformId": "waveform", "imageType": "image"}
            yield next((kind for mark, kind in marks.items() if mark in record), "other"), record


def _fill(header: np.ndarray, record: Record) -> np.ndarray:
    """Sets the fields that version 1 has too. Times in nanoseconds become its ticks and microseconds."""
    names = header.dtype.names or ()
    for name, value in record.items():
        if value is None:
            continue
        name = _FIELDS.get(name := _snake_case(name), name)
        if name == "sample_time_ns":
            name, value = "sample_time_us", value / 1e3
        elif name.endswith("time_stamp_ns"):
            name, value = name.removesuffix("_ns"), np.array(value, np.uint64) // round(TICK_S * 1e9) & 0xFFFFFFFF
        if name == "idx":
            _fill(header[name], value)
        elif name in names and header[name].ndim:
            count = min(len(value), len(header[name]))
            header[name][:count] = value[:count]
        elif name in names:
            header[name] = value
    return header


def _new_header(dtype: np.dtype, record: Record) -> np.ndarray:
    try:
        return _fill(np.zeros((), dtype), record | {"version": 1})
    except OverflowError:
        raise InputError("a counter in it is too large for MRD version 1") from None


def _signals(items: Iterable[tuple[str, Record]]) -> Iterator[Readouts | Waveform]:
    def shapes(item: tuple[str, Record]) -> Any:
        return (item[1]["data"].shape, item[1]["trajectory"].shape) if item[0] == "readout" else item[0]

    for key, run in groupby(items, shapes):
        records = (record for _, record in run)
        if key == "waveform":
            yield from map(_waveform, records)
        elif isinstance(key, tuple) and (size := 8 * key[0][0] * key[0][1]):
            while batch := list(islice(records, max(1, _CHUNK_BYTES // (size + limits.MIB // 256)))):
                yield _readouts(batch)


def _readouts(records: list[Record]) -> Readouts:
    headers = np.array([_new_header(READOUT_HEADER, record) for record in records])
    data, paths = (np.stack([record[name] for record in records]) for name in ("data", "trajectory"))
    readouts = Readouts(headers, data, np.ascontiguousarray(paths.swapaxes(1, 2)) if paths.size else None)
    return replace(readouts, headers=readouts.sized_headers())


def _waveform(record: Record) -> Waveform:
    channels, samples = record["data"].shape
    sizes = {"channels": channels, "numberOfSamples": samples}
    return Waveform(_new_header(WAVEFORM_HEADER, record | sizes), record["data"].astype(np.uint32))


def _image(record: Record) -> Image:
    require_sendable(record["data"].shape, record["data"].itemsize)
    meta = {name: [str(each) for each in values] for name, values in record["meta"].items()}
    image = Image(_new_header(IMAGE_HEADER, record), record["data"], meta)
    return replace(image, header=image.sized_header())
