"""The MRD stream, as Gadgetron and python-ismrmrd-server speak it: bytes to items and back."""

import enum
import math
import struct
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from protocol import limits
from protocol.data import Image, Images, Readouts, Waveform
from protocol.errors import InputError
from protocol.header import ScanHeader
from protocol.mrd import xml
from protocol.records import IMAGE_HEADER, PIXEL_TYPES, READOUT_HEADER, WAVEFORM_HEADER, Flag

ERROR_PREFIX = "ERROR: "
INVALID_PREFIX = "ERROR (invalid input): "

_CONFIG_NAME_BYTES = 1024
_MOST_DIMENSIONS = 64
SHAPE_FIELDS = ("active_channels", "number_of_samples", "trajectory_dimensions")


class Id(enum.IntEnum):
    CONFIG_NAME = 1
    CONFIG_TEXT = 2
    HEADER = 3
    CLOSE = 4
    TEXT = 5
    QUERY = 6
    RESPONSE = 7
    ACQUISITION = 1008
    IMAGE = 1022
    WAVEFORM = 1026
    FEEDBACK = 1028
    NDARRAY = 1030


@dataclass(frozen=True)
class ConfigName:
    name: str


@dataclass(frozen=True)
class ConfigText:
    text: str


@dataclass(frozen=True)
class HeaderText:
    """A header that is left to the receiver to parse."""

    text: str


@dataclass(frozen=True)
class Text:
    text: str


@dataclass(frozen=True)
class Query:
    number: int
    text: str


@dataclass(frozen=True)
class Response:
    number: int
    text: str


@dataclass(frozen=True)
class FireFeedback:
    name: str
    data: bytes


@dataclass(frozen=True)
class Close:
    pass


Item = (
    ConfigName
    | ConfigText
    | ScanHeader
    | HeaderText
    | Text
    | Query
    | Response
    | FireFeedback
    | Close
    | Readouts
    | Image
    | Waveform
)


def _acquisition_record(coils: int, samples: int, columns: int) -> np.dtype:
    """One whole acquisition message, so that a run of them is a single array."""
    return np.dtype(
        [
            ("id", "<u2"),
            ("header", READOUT_HEADER),
            ("trajectory", "<f4", (samples, columns)),
            ("data", "<c8", (coils, samples)),
        ]
    )


def encode(item: Item | Images) -> bytes | memoryview:
    match item:
        case Images():
            return b"".join(map(encode, item.images))
        case Readouts():
            return _encode_readouts(item)
        case Image():
            header, meta = item.sized_header(), xml.format_meta(item.meta).encode()
            header["attribute_string_len"] = len(meta)
            start = struct.pack("<H", Id.IMAGE) + header.tobytes() + struct.pack("<Q", len(meta))
            return start + meta + item.data.tobytes()
        case Waveform():
            return struct.pack("<H", Id.WAVEFORM) + item.header.tobytes() + item.data.tobytes()
        case ConfigName():
            name = item.name.encode()
            limits.require_at_most("the config name's length", len(name), _CONFIG_NAME_BYTES - 1)
            return struct.pack("<H", Id.CONFIG_NAME) + name.ljust(_CONFIG_NAME_BYTES, b"\0")
        case ConfigText():
            return _with_text("<HI", item.text, Id.CONFIG_TEXT)
        case ScanHeader():
            return _with_text("<HI", xml.format_header(item), Id.HEADER)
        case HeaderText():
            return _with_text("<HI", item.text, Id.HEADER)
        case Text():
            return _with_text("<HI", item.text, Id.TEXT)
        case Query():
            return _with_text("<HQQQ", item.text, Id.QUERY, 0, item.number)
        case Response():
            return _with_text("<HQQ", item.text, Id.RESPONSE, item.number)
        case FireFeedback():
            return _with_text("<HI", item.name + "\0", Id.FEEDBACK) + struct.pack("<I", len(item.data)) + item.data
        case Close():
            return struct.pack("<H", Id.CLOSE)


def _with_text(layout: str, text: str, *fields: int) -> bytes:
    raw = text.encode(errors="backslashreplace")
    return struct.pack(layout, *fields, len(raw)) + raw


def _encode_readouts(readouts: Readouts) -> memoryview:
    count, coils, samples = readouts.data.shape
    columns = 0 if readouts.trajectory is None else readouts.trajectory.shape[-1]
    records = np.empty(count, _acquisition_record(coils, samples, columns))
    records["id"], records["header"] = Id.ACQUISITION, readouts.sized_headers()
    # As bytes: NumPy copies unaligned complex values one at a time.
    raw = records.view(np.uint8).reshape(count, -1)
    raw[:, -coils * samples * 8 :] = np.ascontiguousarray(readouts.data).reshape(count, -1).view(np.uint8)
    if readouts.trajectory is not None:
        records["trajectory"] = readouts.trajectory
    return raw.reshape(-1).data


def refuse_compressed(headers: np.ndarray) -> None:
    if (headers["flags"] & Flag.COMPRESSED).any():
        raise InputError("the readouts are compressed (MRD flags 53 to 56), which is not read; send them uncompressed")


def _pixel_type(code: int) -> np.dtype:
    if code not in PIXEL_TYPES:
        raise InputError(f"an MRD image or array has the unknown data type {code}")
    return PIXEL_TYPES[code]


class _IncompleteError(Exception):
    """The buffer ends inside a message."""


class StreamParser:
    """Turns bytes into items as they come. Neighbouring acquisitions of one shape become one batch.

    Write into `space()`, then iterate over `parse(count)`. Bad bytes raise InputError.
    """

    def __init__(self, chunk_bytes: int = 4 * limits.MIB, parse_headers: bool = True) -> None:
        self._chunk_bytes, self._parse_headers = chunk_bytes, parse_headers
        self._buffer = np.empty(2 * chunk_bytes, np.uint8)
        self._start = self._cursor = self._end = 0
        self._readouts = 0

    @property
    def mid_message(self) -> bool:
        return self._start < self._end

    def space(self) -> memoryview:
        """Room for the next bytes. It grows with what has come, not with what a header promises."""
        held = self._buffer[self._start : self._end]
        if self._end + self._chunk_bytes > len(self._buffer):
            if len(held) + self._chunk_bytes > len(self._buffer):
                self._buffer = np.empty(2 * len(self._buffer), np.uint8)
            self._buffer[: len(held)] = held
            self._start, self._end = 0, len(held)
        return self._buffer[self._end : self._end + self._chunk_bytes].data

    def parse(self, count: int) -> Iterator[Item]:
        """The items completed by `count` bytes that were written into `space()`."""
        self._end += count
        while self.mid_message:
            self._cursor = self._start
            try:
                item = self._item()
            except _IncompleteError:
                return
            self._start = self._cursor
            if item is not None:
                yield item

    def _take(self, size: int) -> np.ndarray:
        limits.require_at_most("an MRD message's size in bytes", size, limits.MESSAGE_BYTES)
        if self._cursor + size > self._end:
            raise _IncompleteError
        self._cursor += size
        return self._buffer[self._cursor - size : self._cursor]

    def _unpack(self, layout: str) -> tuple[int, ...]:
        return struct.unpack(layout, self._take(struct.calcsize(layout)).data)

    def _array(self, dtype: np.dtype, *shape: int) -> np.ndarray:
        return self._take(math.prod(shape) * dtype.itemsize).copy().view(dtype).reshape(shape)

    def _text(self, size: int) -> str:
        limits.require_at_most("an MRD text's size in bytes", size, limits.HEADER_BYTES)
        return xml.decode_text(self._take(size).tobytes())

    def _item(self) -> Item | None:
        (message_id,) = self._unpack("<H")
        match message_id:
            case Id.ACQUISITION:
                return self._acquisitions()
            case Id.IMAGE:
                return self._image()
            case Id.WAVEFORM:
                header = self._array(WAVEFORM_HEADER)
                shape = int(header["channels"]), int(header["number_of_samples"])
                return Waveform(header, self._array(np.dtype("<u4"), *shape))
            case Id.CONFIG_NAME:
                return ConfigName(self._text(_CONFIG_NAME_BYTES).partition("\0")[0])
            case Id.CONFIG_TEXT:
                return ConfigText(self._text(*self._unpack("<I")))
            case Id.HEADER:
                text = self._text(*self._unpack("<I"))
                return xml.parse_header(text) if self._parse_headers else HeaderText(text)
            case Id.NDARRAY:  # it has no header that would say what it is, so it is passed over
                data_type, _, dimensions = self._unpack("<HHH")
                limits.require_at_most("the number of an MRD array's dimensions", dimensions, _MOST_DIMENSIONS)
                self._take(math.prod(self._unpack(f"<{dimensions}Q")) * _pixel_type(data_type).itemsize)
                return None
            case Id.TEXT:
                return Text(self._text(*self._unpack("<I")))
            case Id.QUERY:
                _, number, size = self._unpack("<QQQ")
                return Query(number, self._text(size))
            case Id.RESPONSE:
                number, size = self._unpack("<QQ")
                return Response(number, self._text(size))
            case Id.FEEDBACK:
                name = self._text(*self._unpack("<I")).partition("\0")[0]
                return FireFeedback(name, self._take(*self._unpack("<I")).tobytes())
            case Id.CLOSE:
                return Close()
        raise InputError(f"unknown MRD message id {message_id}; the stream cannot be followed past it")

    def _image(self) -> Image:
        header = self._array(IMAGE_HEADER)
        meta = self._text(*self._unpack("<Q"))
        dtype = _pixel_type(int(header["data_type"]))
        data = self._array(dtype, int(header["channels"]), *header["matrix_size"][::-1].tolist())
        return Image(header, data, xml.parse_meta(meta))

    def _acquisitions(self) -> Readouts | None:
        header = self._array(READOUT_HEADER)
        refuse_compressed(header)
        coils, samples, columns = (int(header[name]) for name in SHAPE_FIELDS)
        limits.require_at_most("the number of coils", coils, limits.COILS)
        self._take(samples * (4 * columns + 8 * coils))
        if not coils or not samples:
            return None
        size = self._cursor - self._start
        raw = self._buffer[self._start : self._end - (self._end - self._start) % size]
        records = raw.view(_acquisition_record(coils, samples, columns))
        alike = (records["id"] == Id.ACQUISITION) & (records["header"]["flags"] & Flag.COMPRESSED == 0)
        for name in SHAPE_FIELDS:
            alike &= records["header"][name] == header[name]
        count = len(records) if alike.all() else int(alike.argmin())
        self._cursor = self._start + count * size
        self._readouts += count
        data = raw.reshape(-1, size)[:count, -coils * samples * 8 :].copy().view("<c8")
        return Readouts(
            records["header"][:count].copy(),
            data.reshape(count, coils, samples),
            records["trajectory"][:count].copy() if columns else None,
            first=self._readouts - count,
        )
