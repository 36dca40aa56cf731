"""Yardl's binary encoding, in which MRD version 2 is stored, decoded by the schema that starts each file.

The package mrd-python reads only files whose schema is that of its own release, and scanners' files seldom are.
Records become dictionaries, and a union is the value of its case.
"""

import datetime
import json
import math
import struct
from collections.abc import Callable, Iterator, Mapping
from functools import cache
from typing import IO, Any

import numpy as np

from protocol import limits
from protocol.errors import InputError

MAGIC = b"yardl"
Decode = Callable[[], Any]

_PACKED = {"bool": "?", "int8": "i1", "uint8": "u1", "float32": "<f4", "float64": "<f8"}
_PACKED |= {"complexfloat32": "<c8", "complexfloat64": "<c16"}
_VARIABLE = {f"{sign}int{bits}": f"{sign}int{bits}" for sign in ("", "u") for bits in (16, 32, 64)} | {"size": "uint64"}
_LONGEST_NUMBER = 10  # bytes, of 7 bits each


class Member(int):
    """A value of an enumeration, or a set of flags."""

    symbol: str | None


class Decoder:
    """Reads a file from its start: first `step()` for the header, then `stream()`."""

    def __init__(self, file: IO[bytes], size: int) -> None:
        self._file, self._size = file, size
        if (version := struct.unpack("<5si", self._take(9))[1]) != 1:
            raise InputError(f"its binary encoding has version {version}, and only version 1 is read")
        schema = json.loads(self._text())
        self.protocol = str(schema["protocol"]["name"])
        self._types = {definition["name"]: definition for definition in schema["types"]}
        self._steps = iter(schema["protocol"]["sequence"])
        self._named: dict[tuple[Any, ...], Decode] = {}
        self._primitives: dict[str, Decode] = {name: self._packed(np.dtype(code)) for name, code in _PACKED.items()}
        self._primitives |= {name: self._signed if name[0] == "i" else self._unsigned for name in _VARIABLE}
        self._primitives |= {"string": self._text, "date": self._date, "time": self._time, "datetime": self._signed}

    def step(self) -> Any:
        return self._decoder(next(self._steps)["type"], {})()

    def stream(self) -> Iterator[Any]:
        """It is stored in blocks, of which an empty one is the last."""
        item = self._decoder(next(self._steps)["type"]["stream"]["items"], {})
        while count := self._unsigned():
            for _ in range(count):
                yield item()

    def _require(self, count: int) -> int:
        """Every value takes a byte at least, so no count may exceed the rest of the file."""
        if count > self._size - self._file.tell():
            raise InputError(f"the file is cut off: it ends after {self._size:,} bytes, before its stream does")
        limits.require_at_most("the size of a value", count, limits.MESSAGE_BYTES)
        return count

    def _take(self, count: int) -> bytes:
        return self._file.read(self._require(count))

    def _unsigned(self) -> int:
        value = 0
        for shift in range(0, 7 * _LONGEST_NUMBER, 7):
            byte = (self._file.read(1) or self._take(1))[0]
            value |= (byte & 0x7F) << shift
            if byte < 0x80:
                return value
        raise InputError("the file is damaged: a number in it does not end")

    def _signed(self) -> int:
        value = self._unsigned()
        return value >> 1 ^ -(value & 1)

    def _text(self) -> str:
        return self._take(self._unsigned()).decode(errors="replace")

    def _date(self) -> str:
        return (datetime.date(1970, 1, 1) + datetime.timedelta(days=self._signed())).isoformat()

    def _time(self) -> str:
        return (datetime.datetime.min + datetime.timedelta(microseconds=self._signed() // 1000)).time().isoformat()

    def _packed(self, dtype: np.dtype) -> Decode:
        return lambda: np.frombuffer(self._take(dtype.itemsize), dtype).item()

    def _integers(self, count: int, dtype: np.dtype) -> np.ndarray:
        """As `count` calls of `_unsigned` or `_signed`, which would take a second for an image."""
        start = self._file.tell()
        stored = np.frombuffer(self._file.read(self._require(count) * (8 * dtype.itemsize // 7 + 1)), np.uint8)
        stops = np.flatnonzero(stored < 0x80)[:count] + 1
        if len(stops) < count:
            raise InputError("the file is cut off or damaged in an array of integers")
        lengths = np.diff(stops, prepend=0)
        self._file.seek(start + int(lengths.sum()))
        values = np.zeros(count, np.uint64)
        for place in range(min(lengths.max(initial=0), _LONGEST_NUMBER)):
            digits = np.where(lengths > place, stored[np.minimum(stops - lengths + place, stops - 1)] & 0x7F, 0)
            values |= digits.astype(np.uint64) << 7 * place
        return (values >> 1 ^ -(values & 1) if dtype.kind == "i" else values).astype(dtype)

    def _decoder(self, kind: Any, arguments: Mapping[str, Any]) -> Decode:
        """`arguments` are the types of the enclosing definition's parameters: a primitive's name, or a decoder."""
        match kind:
            case None:
                return lambda: None
            case str() if kind in arguments:
                return arguments[kind] if callable(arguments[kind]) else self._primitives[arguments[kind]]
            case str():
                return self._primitives.get(kind) or self._by_name(kind, ())
            case list():
                cases = [self._decoder(case, arguments) for case in kind]
                return lambda: cases[self._unsigned()]()
            case {"typeArguments": given}:
                own = (self._primitive_name(each, arguments) or self._decoder(each, arguments) for each in given)
                return self._by_name(kind["name"], tuple(own))
            case {"fields": [_, *_] as fields}:
                parts = [(field["name"], self._decoder(field["type"], arguments)) for field in fields]
                return lambda: {name: part() for name, part in parts}
            case {"values": list() as values}:
                return self._enumeration(self._decoder(kind.get("base", "int32"), {}), values)
            case {"vector": vector}:
                item, length = self._decoder(vector["items"], arguments), vector.get("length")
                return lambda: [item() for _ in range(self._require(length or self._unsigned()))]
            case {"map": {"keys": keys, "values": values}}:
                key, value = self._decoder(keys, arguments), self._decoder(values, arguments)
                return lambda: {key(): value() for _ in range(self._require(self._unsigned()))}
            case {"array": array}:
                return self._array(array["items"], array.get("dimensions"), arguments)
            case {"type": inner}:  # an alias, or a union's case
                return self._decoder(inner, arguments)
        raise InputError("its schema has a kind of type that is not read")

    def _primitive_name(self, kind: Any, arguments: Mapping[str, Any]) -> str | None:
        name = arguments.get(kind, kind) if isinstance(kind, str) else None
        return name if name in self._primitives else None

    def _by_name(self, name: str, given: tuple[Any, ...]) -> Decode:
        """A definition is worked out when it is first used. Most never are."""
        definition = self._types[name.rpartition(".")[2]]
        arguments = dict(zip(definition.get("typeParameters", ()), given, strict=True))
        decoder = cache(lambda: self._decoder(definition, arguments))
        return self._named.setdefault((name, *given), lambda: decoder()())

    @staticmethod
    def _enumeration(number: Decode, values: list[dict[str, Any]]) -> Decode:
        symbols = {each["value"]: each["symbol"] for each in values}

        def decode() -> Member:
            member = Member(number())
            member.symbol = symbols.get(member)
            return member

        return decode

    def _array(self, items: Any, dimensions: Any, arguments: Mapping[str, Any]) -> Decode:
        """`dimensions` is their number, a list that may fix their lengths, or None if each array states them."""
        name, item = self._primitive_name(items, arguments), self._decoder(items, arguments)
        fixed = [each.get("length", 0) for each in dimensions] if isinstance(dimensions, list) else None
        rank = len(fixed) if fixed else dimensions

        def decode() -> Any:
            stored = range(rank if isinstance(rank, int) else self._require(self._unsigned()))
            shape = fixed if fixed and all(fixed) else [self._unsigned() for _ in stored]
            count = math.prod(shape)
            if name in _PACKED:
                return np.frombuffer(self._take(count * np.dtype(_PACKED[name]).itemsize), _PACKED[name]).reshape(shape)
            if name in _VARIABLE:
                return self._integers(count, np.dtype(_VARIABLE[name])).reshape(shape)
            return [item() for _ in range(self._require(count))]

        return decode
