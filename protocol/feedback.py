"""What a reconstruction tells the running scan."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from protocol import limits
from protocol.errors import InputError

Vector = tuple[float, float, float]
CounterRanges = tuple[tuple[int, int], ...]  # half-open ranges of the readouts' `scan_counter`

_VALUE_BYTES = 64 * 1024


@dataclass(frozen=True)
class Origin:
    """The frame, or the group of frames, that a feedback was computed from."""

    number: int = 0  # as in its result
    counters: dict[str, int] = field(default_factory=dict)  # repetition, set, phase, contrast and slice
    readouts: CounterRanges = ()
    rejected: CounterRanges = ()  # those of them that are to be acquired again


@dataclass(frozen=True, kw_only=True)
class Feedback:
    """Steers the running scan. An algorithm or an image step returns it, alone or in a tuple with its result.

    Attributes:
        shift_m: moves all slices from where they were planned, along L, P and S. None keeps the last shift.
        rotation_deg: first turns them from there, about the L, P and S axes through the isocentre, in that order.
        repeat: True acquires the frame again, under the same counters; for a step with a group, the whole group. An
            algorithm may name some of its shots instead, as indices or flags along the first axis of `frame.mask`. The
            frame then comes again with those replaced, and `frame.readout_times_s` shows what is new.
        stop: ends the scan before its next frame.
        values: your own numbers, texts, bytes, or lists of numbers, by name; up to 64 KiB.
        frame: the `counters` and `readouts` that it was computed from; for a generator, the newest frame. The
            server fills it in.
        index: its place among that frame's feedback. The server fills it in.
    """

    shift_m: Vector | None = None
    rotation_deg: Vector | None = None
    repeat: bool | tuple[int, ...] = False
    stop: bool = False
    values: dict[str, Any] = field(default_factory=dict)
    frame: Origin = field(default_factory=Origin)
    index: int = 0

    def __post_init__(self) -> None:
        plain = {name: _vector(name, getattr(self, name)) for name in ("shift_m", "rotation_deg")}
        for name, value in {**plain, "repeat": _shots(self.repeat), "values": _values(self.values)}.items():
            object.__setattr__(self, name, value)
        object.__setattr__(self, "stop", bool(self.stop))

    @property
    def moves(self) -> bool:
        return self.shift_m is not None or self.rotation_deg is not None

    @property
    def steers(self) -> bool:
        """Whether it asks anything of the scanner, beyond taking note of its values."""
        return self.moves or self.stop or bool(self.repeat)


def _numbers(given: object, kinds: str) -> np.ndarray | None:
    try:
        array = np.asarray(given)
    except ValueError:  # a ragged list
        return None
    return array if array.dtype.kind in kinds else None


def _vector(name: str, given: object) -> tuple[float, ...] | None:
    if given is None:
        return None
    if (array := _numbers(given, "iuf")) is None or array.shape != (3,):
        raise InputError(f"a Feedback's {name} must be three numbers, for L, P and S")
    return tuple(array.astype(float).tolist())


def _shots(given: object) -> bool | tuple[int, ...]:
    array = _numbers(given, "biuf")
    if array is not None and (not array.size or (array.dtype == bool and not array.ndim)):
        return bool(array.any())
    if array is None or array.ndim != 1 or array.dtype.kind == "f":
        raise InputError("a Feedback's repeat must be True or False, a list of shots, or a flag for each shot")
    return tuple((np.flatnonzero(array) if array.dtype == bool else array).tolist()) or False


def _values(given: object) -> dict[str, Any]:
    if not isinstance(given, Mapping):
        raise InputError(f"a Feedback's values are of type {type(given).__name__}; expected a dictionary")
    values, size = {}, 0
    for name, value in given.items():
        if isinstance(value, str | bytes):
            values[str(name)], size = value, size + len(value)
        elif (array := _numbers(value, "biuf")) is not None and array.ndim <= 2:
            values[str(name)], size = array.tolist(), size + 8 * array.size
        else:
            raise InputError(f"the Feedback value {str(name)[:80]} must be a real number, a list of those, or a text")
        size += len(str(name))
    limits.require_at_most("the size of a Feedback's values in bytes", size, _VALUE_BYTES)
    return values
