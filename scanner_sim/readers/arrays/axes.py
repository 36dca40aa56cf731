"""An array whose axes have names, read one (coil, line, sample) plane at a time."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from protocol import limits
from protocol.data import Readouts
from protocol.errors import InputError, unknown_name
from protocol.header import Limit, Space
from protocol.records import FRAME_COUNTERS, LINE, Flag, new_readout_headers
from scanner_sim.readers.arrays.containers import Convention, Index, StoredArray

Axes = tuple[str, ...]
Counters = dict[str, int]

CARTESIAN = ("coil", "ky", "kx")
NONCARTESIAN = ("coil", "shot", "sample")
UNUSED = "-"  # an axis of length 1
NEEDS_TRAJECTORY = "if it holds spokes or spirals, name their trajectory with the setting trajectory"

SERIES = (*FRAME_COUNTERS, "average")  # slowest first
_PIXEL_M = 1e-3  # assumed, since an array has no geometry
_ALIASES = {"x": "kx", "y": "ky", "z": "kz", "channel": "coil", "time": "repetition", "echo": "contrast"}
_ALIASES["frame"] = "slice"  # slices are calibrated separately, which is safe for frames of any kind
_BART_OUTER = {3: "coil", 5: "contrast", 10: "repetition", 11: "phase", 13: "slice", 14: "average", 15: "set"}


def unit_space(matrix: tuple[int, int, int], pixel_m: np.ndarray | float = _PIXEL_M) -> Space:
    return Space.checked(matrix, np.multiply(matrix, pixel_m).tolist())


def as_complex(array: StoredArray, may_be_real: bool = False) -> StoredArray:
    """The array as complex numbers. A real array's last axis, if of length 2, is taken as (real, imaginary)."""
    if not array.size:
        raise InputError(f"{array} is empty")
    if array.dtype.kind == "c" or (may_be_real and array.shape[-1:] != (2,)):
        return array
    if array.shape[-1:] != (2,):
        raise InputError(f"{array} is real, and k-space is complex; for images, set domain=image")

    def read(index: Index) -> np.ndarray:
        parts = array.read((*index, slice(None)))
        with np.errstate(invalid="ignore"):  # NaNs are reported later, with their place
            return parts[..., 0] + 1j * parts[..., 1]

    return replace(array, shape=array.shape[:-1], dtype=np.dtype(np.complex64), read=read)


def long_axes(array: StoredArray) -> tuple[int, ...]:
    return tuple(size for size in array.shape if size > 1)


def stated_axes(text: str, plane: Axes) -> Axes:
    """The names in the setting `axes`."""
    valid = (*plane, *SERIES, "kz")
    words = [word if word in valid else word.removesuffix("s") for word in re.findall(r"\w+", text.lower())]
    names = tuple(_ALIASES.get(word, word) for word in words)
    for name in names:
        if name not in valid:
            raise unknown_name("axis", name, valid, "axes")
        if names.count(name) > 1:
            raise InputError(f"the setting axes names {name} twice", "axes")
    return names


def bart_axes(array: StoredArray, spatial: Axes) -> Axes | None:
    """The axes of a .cfl file by BART's fixed dimensions, or None. `spatial` names the first three."""
    known = dict(enumerate(spatial)) | _BART_OUTER
    names = tuple(known.get(axis, UNUSED) for axis, size in enumerate(array.shape) if size > 1)
    return names if array.convention is Convention.BART and UNUSED not in names else None


def ambiguous(array: StoredArray, *examples: Axes) -> InputError:
    fitting = [f"axes={','.join(names)}" for names in examples if len(names) == len(long_axes(array))]
    such_as = f", such as {' or '.join(fitting)}" if fitting else ""
    return InputError(
        f"the order of the axes of {array} is ambiguous; name them with the setting axes{such_as}", "axes"
    )


class NamedArray:
    def __init__(self, array: StoredArray, names: Sequence[str], plane: Axes) -> None:
        """`names` are for all axes, or for those longer than 1."""
        if len(names) == len(long_axes(array)):
            remaining = iter(names)
            names = [next(remaining) if size > 1 else UNUSED for size in array.shape]
        if len(names) != len(array.shape):
            raise InputError(f"the setting axes has {len(names)} names for {array}", "axes")
        for needed in plane[1:] if plane == CARTESIAN else plane[2:]:
            if needed not in names:
                raise InputError(f"no axis of {array} is named {needed}", "axes")
        self._array, self.names, self._plane = array, tuple(names), plane
        self.plane_shape = coils, lines, samples = tuple(self.size(name) for name in plane)
        limits.require_at_most("the number of coils", coils, limits.COILS)
        for name in (*plane[1 : 3 if plane == CARTESIAN else 2], *SERIES):  # long shots are sent in parts
            limits.require_at_most(f"the length of the {name} axis", self.size(name), 0xFFFF)
        frame_bytes = 8 * coils * lines * samples * self.size("kz")
        limits.require_at_most("a frame's size in bytes", frame_bytes, limits.SCAN_MEMORY_BYTES)

    def __str__(self) -> str:
        return ", ".join(f"{name} {self.size(name)}" for name in self.names if name != UNUSED)

    @property
    def note(self) -> str:
        return f"the array was read as ({self}); the setting axes overrules that"

    def size(self, name: str) -> int:
        return self._array.shape[self.names.index(name)] if name in self.names else 1

    @property
    def series_limits(self) -> dict[str, Limit]:
        return {name: Limit(maximum=self.size(name) - 1) for name in SERIES if self.size(name) > 1}

    def frames(self) -> Iterator[Counters]:
        """Each frame's counters, in the order of sending. Every average is a frame here."""
        for values in np.ndindex(*map(self.size, SERIES)):
            yield dict(zip(SERIES, values, strict=True))

    def plane(self, counters: Counters, partition: int = 0) -> np.ndarray:
        """(line, coil, sample) complex64."""
        position = counters | {"kz": partition, UNUSED: 0}
        values = self._array.read(tuple(position.get(name, slice(None)) for name in self.names))
        present = [name for name in self.names if name in self._plane]
        coils, lines, samples = self.plane_shape
        order = [present.index(self._plane[axis]) for axis in (1, 0, 2) if self._plane[axis] in present]
        with np.errstate(over="ignore", invalid="ignore"):
            values = np.ascontiguousarray(values.transpose(order), np.complex64).reshape(lines, coils, samples)
        if not np.isfinite(values.view(np.float32)).all():
            line, coil, sample = np.argwhere(~np.isfinite(values))[0]
            place = {name: at for name, at in position.items() if name != UNUSED and self.size(name) > 1}
            place |= dict(zip(self._plane, (coil, line, sample), strict=True))
            where = ", ".join(f"{name} {at}" for name, at in place.items())
            raise InputError(f"the k-space holds NaN or infinite samples, the first at {where}")
        return values

    def readouts(self, counters: Counters, lines: np.ndarray, data: np.ndarray, ends: tuple[bool, bool]) -> Readouts:
        """`ends` says whether these are the first and the last of their frame."""
        headers = new_readout_headers(len(lines))
        headers["idx"][LINE] = lines
        for name, value in counters.items():
            headers["idx"][name] = value
        headers["position"][:, 2] = (
            (counters["slice"] - (self.size("slice") - 1) / 2) * self.size("kz") * _PIXEL_M * 1e3
        )
        last = [name for name in SERIES if counters[name] == self.size(name) - 1]
        if ends[0] and counters["average"] == 0:
            headers["flags"][0] |= Flag.FIRST_IN_SLICE
        if ends[1] and "average" in last:
            headers["flags"][-1] |= Flag.LAST_IN_SLICE
            headers["flags"][-1] |= Flag.LAST_IN_REPETITION * (set(last) >= set(SERIES[1:]))
            headers["flags"][-1] |= Flag.LAST_IN_MEASUREMENT * (len(last) == len(SERIES))
        return Readouts(headers, data)
