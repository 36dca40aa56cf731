"""Scan files: a preset with its settings, and perhaps an algorithm, as TOML."""

import json
import os
import re
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from protocol import limits
from protocol.errors import InputError, unknown_name
from protocol.support.options import canonical_keys, unquoted
from scanner_sim.sequences.presets import find_preset

_KEYS = {"preset": str, "algorithm": str, "settings": dict, "parameters": dict}
_KEY = re.compile(r"[\w\s-]+")
_VALUE = re.compile(r"""(["'“‘].*?["'”’]|.*?)(?:\s*+(?<!\S)#.*)?""")  # noqa: RUF001
# tomllib's time and memory grow with the square of the number of a key's parts.
_DEEP_KEY = re.compile(r"""(?:\.\s*+(?:[\w-]++|"(?:[^"\\]|\\.)*+"|'[^']*+')\s*+){16}""")
_MOST_BYTES = limits.MIB
_MOST_PARSED_BYTES = 2 * _MOST_BYTES  # in all: the file is parsed again after each value that is put in quotes
_MOST_REPAIRS = 200


@dataclass(frozen=True)
class ScanFile:
    preset: str
    settings: dict[str, Any]
    algorithm: str | None
    parameters: dict[str, Any]


def read_scan_file(path: Path) -> ScanFile:
    try:
        with path.open("rb") as file:
            raw = file.read(_MOST_BYTES + 1)
        limits.require_at_most("its size in bytes", len(raw), _MOST_BYTES)
        return _interpret(_parse(_lines(raw)), path.parent)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}", error.field) from None


def _lines(raw: bytes) -> list[str]:
    """Decodes UTF-8, -16 or -32. A legacy code page cannot be identified, so it is tolerated only in comments."""
    text = raw.decode(json.detect_encoding(raw), errors="replace")
    lines = re.split(r"(?<!\r)\r*\n|\r", text.replace("\ufeff", "").replace("\xa0", " ").rstrip("\x1a\0"))
    for number, line in enumerate(lines, 1):
        if "\ufffd" in line.partition("#")[0]:
            raise InputError(f"line {number} is not UTF-8 text; save the file as UTF-8")
        if not line.lstrip().startswith("#") and _DEEP_KEY.search(line):
            raise InputError(f"line {number} has a key that is nested too deeply")
    return lines


def _parse(lines: list[str]) -> dict[str, Any]:
    """As TOML, except that a value may also be typed as after -s: `6/8`, `128x96`, `True`, a name without quotes."""
    problems: dict[int, str] = {}
    most_repairs = min(_MOST_REPAIRS, _MOST_PARSED_BYTES // (sum(map(len, lines)) + len(lines)))
    while True:
        try:
            return tomllib.loads("\n".join(lines) + "\n")
        except RecursionError:
            raise InputError("it is nested too deeply") from None
        except ValueError as error:
            found = re.search(r"at line (\d+)", str(error))
            index = int(found[1]) - 1 if found else -1
            typed = _assignment(lines[index][:4096]) if 0 <= index < len(lines) else None
            if not typed or index in problems or len(problems) == most_repairs:
                problem = problems.get(index, str(error)).replace("Cannot overwrite a value", "a key is given twice")
                raise InputError(f"it is not valid TOML: {problem}") from None
            problems[index] = str(error)
            lines[index] = " = ".join(json.dumps(part, ensure_ascii=False) for part in typed)


def _assignment(line: str) -> tuple[str, str] | None:
    """The key and the value as they were typed, without a comment."""
    key, equals, rest = line.partition("=")
    value = _VALUE.fullmatch(rest.rstrip(), len(rest) - len(rest.lstrip()) if rest.strip() else 0)
    return (key.strip(), value[1]) if equals and value and _KEY.fullmatch(key.strip()) else None


def _interpret(document: dict[str, Any], folder: Path) -> ScanFile:
    if not (values := canonical_keys(document, "key")):
        raise InputError('it is empty; the shortest scan file is: preset = "gre"')
    for key, kind in _KEYS.items():
        if not isinstance(values.get(key, kind()), kind):
            raise InputError(f"{key} must be a {'name' if kind is str else f'table, begun with [{key}]'}", key)
    preset, algorithm = unquoted(values.pop("preset", "gre")), unquoted(values.pop("algorithm", "")) or None
    parameters, table = values.pop("parameters", {}), canonical_keys(values.pop("settings", {}), "setting")
    known = find_preset(preset).settings.model_fields
    for key in values:
        if key not in known:
            raise unknown_name("key", key, [*known, *_KEYS], key)
        if key in table:
            raise InputError(f"the setting {key!r} is given twice", key)
    for key in table.keys() & _KEYS:
        raise InputError(f"{key} belongs at the top of the file, above [settings]", key)
    settings = values | table
    # Arrays are looked for beside the scan file first, so that they can be moved together.
    for key in "phantom", "field_map_hz", "motion":
        if isinstance(name := settings.get(key), str) and Path(unquoted(name)).suffix:
            beside = folder / unquoted(name)
            settings[key] = str(beside) if os.path.isfile(beside) else name  # noqa: PTH113  any text may be here
    return ScanFile(preset, settings, algorithm, parameters)
