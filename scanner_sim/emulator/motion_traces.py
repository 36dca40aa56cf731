"""From the settings `motion` and `motion_m` to the subject's motion."""

import json
import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from protocol import limits
from protocol.errors import InputError
from scanner_sim.sequences.settings import EmulatorSettings
from scanner_sim.signal.motion import Motion, along_rows, drifts_and_jerks, together, tremor

RANDOM = "random"

_USUAL_RMS_M = 0.002
_FARTHEST_M = 0.25
_WIDEST_DEG = 36_000
_MOST_BYTES = 64 * limits.MIB
_LAYOUT = "rows of 7 numbers: the time in s, the shifts along L, P and S in m, and the rotations about them in degrees"


def make_motion(settings: EmulatorSettings) -> Motion | None:
    given = settings.motion
    if isinstance(given, str) and given.lower() == RANDOM:
        return drifts_and_jerks(settings.motion_m or _USUAL_RMS_M, settings.seed)
    parts = [] if given is None else [along_rows(_rows(given))]
    return together([*parts, tremor(settings.motion_m, settings.seed)] if settings.motion_m else parts)


def _rows(given: Any) -> np.ndarray:
    is_file = isinstance(given, str | os.PathLike)
    name = f"the motion {os.fspath(given)[:200]}" if is_file else "the motion"
    try:
        rows = np.atleast_2d(np.array(_read(Path(given).expanduser()) if is_file else given, float))
    except OSError as error:
        raise InputError(f"{name} cannot be read: {error.strerror}; give a file, or {RANDOM}", "motion") from None
    except Exception:  # a damaged .npy header raises many kinds
        raise InputError(f"{name} must be {_LAYOUT}", "motion") from None
    if rows.shape[1:] != (7,) or not len(rows):
        raise InputError(f"{name} has the shape {rows.shape}; expected {_LAYOUT}", "motion")
    if not np.isfinite(rows).all():
        raise InputError(f"{name} must be finite", "motion")
    if len(back := np.flatnonzero(np.diff(rows[:, 0]) < 0)):
        raise InputError(f"in {name}, the time goes back after row {back[0] + 1}; it is the first column", "motion")
    if (farthest := np.abs(rows[:, 1:4]).max()) > _FARTHEST_M:
        raise InputError(f"{name} shifts the subject by {farthest:g} m; the unit is metres, not millimetres", "motion")
    if (widest := np.abs(rows[:, 4:]).max()) > _WIDEST_DEG:
        raise InputError(f"{name} turns the subject by {widest:g}°, which is over a hundred turns", "motion")
    return rows


def _read(path: Path) -> Any:
    """A .npy file, or a table as text or a spreadsheet exports it, perhaps with comments and a line of titles."""
    if path.suffix.lower() == ".npy":
        return np.lib.format.open_memmap(path, "r")
    with path.open("rb") as file:
        raw = file.read(_MOST_BYTES + 1)
    limits.require_at_most("its size", len(raw), _MOST_BYTES)
    text = raw.decode(json.detect_encoding(raw), errors="replace").replace("\ufeff", "").replace("−", "-")
    lines = [cells for line in text.splitlines() if (cells := _cells(line.partition("#")[0]))]
    while lines and 2 * sum(bool(re.match(r"[-+]?\.?\d", cell)) for cell in lines[0]) <= len(lines[0]):
        del lines[0]
    return lines


def _cells(line: str) -> list[str]:
    """Where something else separates seven cells, a comma is a decimal one."""
    cells = re.findall(r"""[^\s;"'\x1a]+""", line)
    if len(cells) == 7 and not any(cell.endswith(",") for cell in cells):
        return [cell.replace(",", ".") for cell in cells]
    return [part for cell in cells for part in cell.split(",") if part]
