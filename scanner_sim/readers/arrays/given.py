"""Arrays that Python hands to `replay`, under the names and with the axes that `reconstruct` has for them."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from protocol.errors import InputError
from scanner_sim.readers.arrays.axes import CARTESIAN, NONCARTESIAN, Axes, ambiguous
from scanner_sim.readers.arrays.containers import Container, Convention, StoredArray
from scanner_sim.readers.arrays.reference import with_reference
from scanner_sim.readers.settings import ReplaySettings
from scanner_sim.source import Source

# A keyword, and the name that it has as a file's variable.
_VARIABLES = {"trajectory": "trajectory", "density": "weights", "shape": "shape"}
_FRAMES, _VOLUME = ("slice", *CARTESIAN), ("coil", "kz", "ky", "kx")
# Peak over median energy along an axis: high along kz, where the centre dominates, and near 1 across coils.
_COIL_LIKE, _KZ_LIKE = 3, 10


@dataclass(frozen=True)
class GivenArrays:
    arrays: dict[str, np.ndarray]  # by keyword

    @classmethod
    def split_from(cls, settings: Mapping[str, Any]) -> tuple[Self, ReplaySettings]:
        """Splits the keywords into arrays and ordinary settings."""
        rest, arrays = dict(settings), {}
        if isinstance(rest.get("trajectory"), os.PathLike):
            rest["trajectory"] = os.fspath(rest["trajectory"])
        for name in (*_VARIABLES, "reference"):
            if not isinstance(rest.get(name), str) and (values := rest.pop(name, None)) is not None:
                arrays[name] = _numbers(values, name)
        return cls(arrays), ReplaySettings.parse(rest, "setting")

    def refuse(self, content: str) -> None:
        for name in self.arrays:
            raise InputError(f"{name} goes with an array of k-space, and does not apply to {content}", name)

    def added_to(self, container: Container) -> Container:
        """The container with these arrays added. They replace its variables of the same names."""
        own = [_stored(name, self.arrays[keyword]) for keyword, name in _VARIABLES.items() if keyword in self.arrays]
        kept = [array for array in container.arrays if array.name not in [each.name for each in own]]
        return replace(container, arrays=own + kept)

    def with_kspace(self, kspace: Any, settings: ReplaySettings) -> tuple[Container, ReplaySettings]:
        """A container of `kspace` and these arrays, and the settings with the k-space's axes filled in."""
        values = _numbers(kspace, "k-space")
        array, cartesian = _stored("kspace", values), "trajectory" not in self.arrays and not settings.trajectory
        if cartesian and "density" in self.arrays:
            raise InputError("density weights need a trajectory", "density")
        if cartesian and (shape := self.arrays.get("shape")) is not None:
            wanted = tuple(shape.ravel().tolist())
            if wanted != values.shape[-len(wanted) :]:
                raise InputError(f"shape is {wanted}, and Cartesian {array} gives images of its own size", "shape")
        if not (settings.axes or cartesian) and values.ndim == 4 and self.arrays.get("shape", values[:0]).size == 3:
            stack = self.arrays.get("trajectory", values).shape != (*values.shape[2:], 3)
            settings = settings.model_copy(update={"axes": "coil,kz,shot,sample" if stack else None})
        if not settings.axes and values.dtype.kind == "c" and (names := _axes(array, values, cartesian, settings)):
            settings = settings.model_copy(update={"axes": ",".join(names)})
        return self.added_to(Container(Path("kspace"), [array])), settings

    def referenced(self, source: Source) -> Source:
        return with_reference(source, self.arrays["reference"]) if "reference" in self.arrays else source


def _numbers(values: Any, name: str) -> np.ndarray:
    """A copy, since `complex_images` may send it again much later. A mapped file stays on its disk."""
    try:
        array = values if isinstance(values, np.memmap) else np.asarray(values).copy()
    except ValueError:
        raise InputError(f"the {name} is no array: its parts differ in size") from None
    if array.dtype.kind not in "iufc":
        raise InputError(f"the {name} must be an array of numbers, and is {type(values).__name__} of {array.dtype}")
    return array


def _stored(name: str, values: np.ndarray) -> StoredArray:
    return StoredArray(name, values.shape, values.dtype, lambda index: np.array(values[index]), Convention.NUMPY)


def _axes(array: StoredArray, values: np.ndarray, cartesian: bool, settings: ReplaySettings) -> Axes | None:
    """The axes by the conventions of `reconstruct`, or None to guess them as for a file."""
    if not cartesian:
        return ("slice", *NONCARTESIAN) if values.ndim == 4 else None
    if values.ndim == 3:
        coils_last = 2 * values.shape[2] <= min(values.shape[:2])
        return None if coils_last else CARTESIAN
    if values.ndim == 5:
        return "slice", *_VOLUME
    if values.ndim != 4 or settings.domain == "image" or not values.size:
        return None
    energy = np.sum([np.linalg.norm(part.astype(complex), axis=(1, 2)) ** 2 for part in values], axis=0)
    if (count := len(energy)) == 1:
        return _FRAMES
    central = abs(int(energy.argmax()) - count // 2) <= 1
    peak, usual = energy.max(), np.median(np.delete(energy, energy.argmax()))
    if not peak > (_COIL_LIKE if central else _KZ_LIKE) * usual:
        return _FRAMES
    if central and peak > _KZ_LIKE * usual:
        return _VOLUME
    raise ambiguous(array, _FRAMES, _VOLUME)
