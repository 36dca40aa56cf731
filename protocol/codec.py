"""Messages to and from frames: one msgpack header, then a raw frame for each array."""

import dataclasses
import math
import re
from collections.abc import Sequence
from functools import cache
from typing import Any, get_args

import msgpack
import numpy as np
from pydantic import BaseModel, ConfigDict, TypeAdapter, ValidationError

from protocol import limits
from protocol.errors import InputError, ProtocolError, first_problem
from protocol.messages import VERSION, Message
from protocol.records import IMAGE_HEADER, PIXEL_TYPES, READOUT_HEADER, WAVEFORM_HEADER

Buffer = bytes | memoryview

_TYPE_NAMES = {kind: re.sub(r"(?<!^)(?=[A-Z])", "_", kind.__name__).lower() for kind in get_args(Message)}
_TYPES = {name: kind for kind, name in _TYPE_NAMES.items()}
_DTYPES: dict[str, np.dtype] = {
    "readout_header": READOUT_HEADER,
    "image_header": IMAGE_HEADER,
    "waveform_header": WAVEFORM_HEADER,
    **{dtype.name: dtype for dtype in PIXEL_TYPES.values()},
}
_NESTED = (list, dict)
_DTYPE_NAMES = {dtype: name for name, dtype in _DTYPES.items()}


def type_name(message: Message) -> str:
    return _TYPE_NAMES[type(message)]


def encode(message: Message) -> list[Buffer]:
    """The message's frames. Array frames share the arrays' memory."""
    arrays: list[Buffer] = []

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            arrays.append(np.ascontiguousarray(value).reshape(-1).view(np.uint8).data)
            return {"$frame": len(arrays), "dtype": _DTYPE_NAMES[value.dtype], "shape": value.shape}
        if isinstance(value, np.generic):
            return value.item()
        if isinstance(value, BaseModel):
            return value.model_dump(exclude_defaults=True)
        if dataclasses.is_dataclass(value):
            return {name: item for name, item in vars(value).items() if item is not None}
        raise InputError(f"a value of type {type(value).__name__} cannot be sent")

    fields = {"version": VERSION, "type": type_name(message), **plain(message)}
    # A text may hold lone surrogates, as the name of a file does that is not UTF-8.
    header = msgpack.packb(fields, default=plain, unicode_errors="backslashreplace")
    return [header, *arrays]


def decode(frames: Sequence[Buffer]) -> Message:
    """The message in `frames`, whose memory its arrays share. Raises only ProtocolError."""
    try:
        limits.require_at_most("a message's size in bytes", sum(map(len, frames)), limits.MESSAGE_BYTES)
        header = _unpack(frames)
        if header.get("version") != VERSION:
            raise InputError(f"protocol version {str(header.get('version'))[:20]}; this end speaks {VERSION}")
        name = str(header.get("type"))
        if name not in _TYPES:
            raise InputError(f"unknown type {name[:40]!r}")
        return _adapter(name).validate_python([_attach_arrays(header, frames, 0)])[0]
    except ValidationError as error:
        raise ProtocolError(f"bad {name} message: {first_problem(error).lstrip('0.: ')}") from None
    except InputError as error:
        raise ProtocolError(f"bad message: {error}") from None


@cache
def _adapter(name: str) -> TypeAdapter[Any]:
    # Wrapped in a tuple, because pydantic takes no configuration for a bare dataclass.
    return TypeAdapter(tuple[_TYPES[name]], config=ConfigDict(arbitrary_types_allowed=True))  # type: ignore[valid-type]


def _unpack(frames: Sequence[Buffer]) -> dict[str, Any]:
    if not frames:
        raise InputError("it has no frames")
    limits.require_at_most("its header's size in bytes", len(frames[0]), limits.HEADER_BYTES)
    try:
        header = msgpack.unpackb(frames[0])
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException):
        raise InputError("its header is not valid msgpack") from None
    if not isinstance(header, dict):
        raise InputError("its header is not a map")
    return header


def _attach_arrays(value: list[Any] | dict[str, Any], frames: Sequence[Buffer], depth: int) -> Any:
    limits.require_at_most("its header's nesting", depth + 1, limits.HEADER_NESTING)
    if isinstance(value, list):
        return [_attach_arrays(item, frames, depth + 1) if type(item) in _NESTED else item for item in value]
    # A type from a later release stays a map, which matters only if a known field holds it.
    if "$frame" in value and str(value.get("dtype")) in _DTYPES:
        return _array(value, frames)
    nested = {key: _attach_arrays(item, frames, depth + 1) for key, item in value.items() if type(item) in _NESTED}
    return value | nested


def _array(description: dict[str, Any], frames: Sequence[Buffer]) -> np.ndarray:
    index, shape, dtype = description["$frame"], description.get("shape"), _DTYPES[description["dtype"]]
    if type(index) is not int or not 0 < index < len(frames):
        raise InputError(f"an array is in frame {str(index)[:20]}, but the message has {len(frames)} frames")
    if not isinstance(shape, list) or len(shape) > 4 or any(type(n) is not int or not 0 <= n < 1 << 28 for n in shape):
        raise InputError("an array's shape is not a list of up to four sizes")
    needed = math.prod(shape) * dtype.itemsize
    if needed != len(frames[index]):
        raise InputError(f"an array of shape {tuple(shape)} needs {needed} bytes; its frame has {len(frames[index])}")
    limits.require_at_most("an array's extent", math.prod(max(n, 1) for n in shape), limits.MESSAGE_BYTES)
    return np.frombuffer(frames[index], dtype).reshape(shape)
