"""Scan files: a preset with its settings, and perhaps an algorithm, as TOML."""

import codecs
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from protocol import limits
from protocol.errors import InputError
from protocol.options import canonical_keys


@dataclass(frozen=True)
class ScanFile:
    preset: str
    settings: dict[str, Any]
    algorithm: str | None
    parameters: dict[str, Any]


def read_scan_file(path: Path) -> ScanFile:
    try:
        limits.require_at_most(f"the size of {path} in bytes", path.stat().st_size, limits.HEADER_BYTES)
        raw = path.read_bytes()
        utf16 = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        values = canonical_keys(tomllib.loads(raw.decode("utf-16" if utf16 else "utf-8-sig")), "key")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None
    preset, algorithm = values.pop("preset", "gre"), values.pop("algorithm", None)
    parameters, settings = values.pop("parameters", {}), values.pop("settings", {})
    return ScanFile(preset, values | canonical_keys(settings, "setting"), algorithm, parameters)
