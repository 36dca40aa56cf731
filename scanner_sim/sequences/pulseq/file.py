"""The text of a Pulseq file, versions 1.2 to 1.5, as tables with the columns of 1.5.

pypulseq is not used: it fails on valid files of each of those versions, and fills in what is cut off.
"""

import codecs
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from protocol import limits
from protocol.errors import InputError, printable
from scanner_sim.progress import steps

_MOST_BYTES = 1024 * limits.MIB
_MOST_SHAPE_SAMPLES = 1 << 24  # of all shapes together
# A few bytes can announce any number of samples, so counts are limited by the file's size. Spectroscopy needs the most.
_FREE_POINTS, _POINTS_PER_BYTE = 1 << 19, 256
_PLAYED_PER_BYTE = 4096  # what is played and then forgotten takes time, but no memory
LONG_PULSE_POINTS = 1 << 21  # the magnitude and the phase of the longest RF pulse, which pack into a few lines
_LARGEST = 1e20  # so that products of a few values stay finite
_UNPLAYABLE = f"it holds NaN or infinite values, or ones beyond {_LARGEST:g}"
_VERSION = re.compile(r"\[VERSION\]\s+major\s+(\d+)\s+minor\s+(\d+)\s+revision\s+(\w+)")
# section -> the minor version from which they hold -> the columns after the id
_COLUMNS = {
    "BLOCKS": {
        2: "delay rf gx gy gz adc",
        3: "delay rf gx gy gz adc extension",
        4: "duration rf gx gy gz adc extension",
    },
    "RF": {
        2: "amplitude magnitude_shape phase_shape delay frequency phase",
        4: "amplitude magnitude_shape phase_shape time_shape delay frequency phase",
        5: "amplitude magnitude_shape phase_shape time_shape centre delay frequency_ppm phase_ppm frequency phase use",
    },
    "GRADIENTS": {
        2: "amplitude shape delay",
        4: "amplitude shape time_shape delay",
        5: "amplitude first last shape time_shape delay",
    },
    "TRAP": {2: "amplitude rise flat fall delay"},
    "ADC": {
        2: "samples dwell delay frequency phase",
        5: "samples dwell delay frequency_ppm phase_ppm frequency phase phase_shape",
    },
    "DELAYS": {2: "delay"},
    "EXTENSIONS": {2: "kind reference next"},
    "extension LABELSET": {2: "value label"},
    "extension LABELINC": {2: "value label"},
    "extension ROTATIONS": {2: "w x y z"},
    "extension TRIGGERS": {2: "kind channel delay duration"},
    "extension DELAYS": {2: "number offset factor name"},
}
_SHIM_COLUMNS = ["shim_magnitude_shape", "shim_phase_shape"]  # which a dialect for parallel transmission adds to RF
_TEXT_COLUMNS = ("use", "label", "name")
PLAYABLE_EXTENSIONS = {section.split()[1] for section in _COLUMNS if section.startswith("extension")}

Row = dict[str, Any]


@dataclass(frozen=True)
class Budget:
    """Refuses counts of samples or corners that are too large for the file's size."""

    size_bytes: int

    def require_affordable(self, what: str, points: int, most: int, free: int = _FREE_POINTS) -> None:
        """For what is held in memory. Call it before allocating."""
        limits.require_at_most(what, points, most)
        self._require(what, points, free + _POINTS_PER_BYTE * self.size_bytes)

    def require_playable(self, what: str, points: int) -> None:
        self._require(what, points, _FREE_POINTS + _PLAYED_PER_BYTE * self.size_bytes)

    def _require(self, what: str, points: int, most: int) -> None:
        if points > most:
            limits.require_at_most(f"for a file of {self.size_bytes:,} bytes, {what}", points, most)


@dataclass
class SeqFile:
    minor: int
    budget: Budget
    definitions: dict[str, Any] = field(default_factory=dict)
    tables: dict[str, dict[int, Row]] = field(default_factory=dict)
    extension_names: dict[int, str] = field(default_factory=dict)
    shapes: dict[int, np.ndarray] = field(default_factory=dict)

    def row(self, number: float, *sections: str) -> Row:
        for section in sections:
            if (found := self.tables.get(section, {}).get(int(number))) is not None:
                return found
        raise InputError(f"it is cut off or damaged: {' and '.join(sections)} has no entry {number:g}")

    def shape(self, number: float) -> np.ndarray:
        if number not in self.shapes:
            raise InputError(f"it is cut off or damaged: there is no shape {number:g}")
        return self.shapes[int(number)]

    def raster_s(self, name: str, usual_s: float) -> float:
        value = self.definitions.get(name, usual_s)
        if not (isinstance(value, float) and 1e-9 <= value <= 1e-3):
            raise InputError(f"its {name} is no usable time")
        return value


def read_text(path: Path) -> tuple[str, str]:
    """The file's text and its version."""
    try:
        limits.require_at_most(f"the size of {path} in bytes", path.stat().st_size, _MOST_BYTES)
        text = path.read_bytes().removeprefix(codecs.BOM_UTF8).decode("latin-1")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    if not (found := _VERSION.search(text)):
        raise InputError(f"{path} is not a Pulseq file in text form: it has no [VERSION] section")
    return text, ".".join(found.groups())[:40]


def parse(text: str, version: str) -> SeqFile:
    major, minor, _ = [*version.split("."), "", ""][:3]
    if major != "1" or minor not in ("2", "3", "4", "5"):
        raise InputError("only the versions 1.2 to 1.5 can be read")
    file, section, shapes = SeqFile(int(minor), Budget(len(text))), "", list[str]()
    lines = text.splitlines()
    for number, line in enumerate(steps(lines, "reading the sequence", len(lines)), 1):
        if not (words := line.partition("#")[0].split()):
            continue
        try:
            if words[0].startswith("["):
                section = words[0].strip("[]")
            elif words[0] == "extension":
                section, file.extension_names[int(words[2])] = f"extension {words[1]}", words[1]
            elif section == "SHAPES":
                shapes += words
            elif section == "DEFINITIONS":
                file.definitions[words[0]] = _definition(words[1:])
            elif section in _COLUMNS:
                file.tables.setdefault(section, {})[int(words[0])] = _row(section, file.minor, words[1:])
        except InputError as error:
            raise InputError(f"line {number}: {error}") from None
        except (ValueError, IndexError):
            raise InputError(f"line {number}, in {printable(section, 40)}, is cut off or damaged") from None
    if unknown := set(str(file.definitions.get("RequiredExtensions", "")).split()) - PLAYABLE_EXTENSIONS:
        raise InputError(f"it requires the extension {printable(min(unknown), 40)}, which cannot be played")
    file.shapes = _shapes(shapes, file)
    return file


def _definition(words: list[str]) -> Any:
    try:
        values = np.array(words, float)
    except ValueError:
        return " ".join(words)
    return float(values[0]) if len(values) == 1 else values


def _row(section: str, minor: int, words: list[str]) -> Row:
    names = next(names for first, names in reversed(_COLUMNS[section].items()) if first <= minor).split()
    # Early writers of 1.2 leave out a delay of zero at the end of a gradient.
    words = words + ["0"] * (
        minor == 2 and names[-1] == "delay" and section != "DELAYS" and len(words) == len(names) - 1
    )
    if section == "RF" and minor < 5 and len(words) == len(names) + len(_SHIM_COLUMNS):
        names += _SHIM_COLUMNS
    elif section == "extension DELAYS" and words:  # a name may have spaces, or be left out
        words[3:] = ["_".join(words[3:]) or words[0]]
    elif len(words) > len(names):
        raise InputError(
            f"a row of its {section} has {len(words) + 1} columns, and version 1.{minor} defines {len(names) + 1}: "
            "it is of an unknown dialect, or damaged"
        )
    row = {name: word if name in _TEXT_COLUMNS else float(word) for name, word in zip(names, words, strict=True)}
    if not all(name in _TEXT_COLUMNS or abs(value) < _LARGEST for name, value in row.items()):  # type: ignore[arg-type]
        raise InputError(_UNPLAYABLE)
    return row


def _shapes(words: list[str], file: SeqFile) -> dict[int, np.ndarray]:
    shapes, total, always_packed = {}, 0, file.minor < 4
    starts = [index for index, word in enumerate(words) if word.lower() == "shape_id"]
    for start, stop in zip(starts, [*starts[1:], len(words)], strict=False):
        try:
            number, stated, values = (
                int(words[start + 1]),
                int(words[start + 3]),
                np.array(words[start + 4 : stop], float),
            )
        except (ValueError, IndexError):
            raise InputError("its shapes are cut off or damaged") from None
        total += abs(stated)
        file.budget.require_affordable(
            "the number of samples in its shapes", total, _MOST_SHAPE_SAMPLES, LONG_PULSE_POINTS
        )
        if not (np.abs(values) < _LARGEST).all():
            raise InputError(_UNPLAYABLE)
        shapes[number] = (
            values if len(values) == stated > 0 and not always_packed else _unpacked(values, stated, number)
        )
    return shapes


def _unpacked(packed: np.ndarray, stated: int, number: int) -> np.ndarray:
    """Shapes are run-length encoded derivatives: a value that comes twice is followed by its further repeats."""
    counts, values, index = np.zeros(len(packed)), packed.tolist(), 0
    while index < len(values):
        run = index + 2 < len(values) and values[index] == values[index + 1]
        counts[index], index = (2 + values[index + 2], index + 3) if run else (1, index + 1)
    if counts.sum() != stated or not stated or (counts < 0).any() or (counts % 1).any():
        raise InputError(f"it is cut off or damaged: shape {number} has {counts.sum():.0f} of its {stated} samples")
    return np.cumsum(np.repeat(packed, counts.astype(int)))
