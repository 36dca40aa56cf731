"""From the page's request, an `Order`, to a source of readouts. It can name uploads, but no paths."""

import shlex
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel

from protocol.errors import InputError, printable
from protocol.support.options import Options, canonical_keys
from scanner_sim.console.uploads import Uploads
from scanner_sim.emulator.atlas import has_brain
from scanner_sim.emulator.emulation import Emulation, emulate_preset
from scanner_sim.readers import ReplaySettings, open_file
from scanner_sim.readers.files import reading
from scanner_sim.readers.formats import detect, open_container
from scanner_sim.run.runner import RunOptions
from scanner_sim.sequences.interface import Diagram
from scanner_sim.sequences.presets import find_preset
from scanner_sim.sequences.pulseq import PulseqSequence, PulseqSettings
from scanner_sim.signal.phantoms import PHANTOMS
from scanner_sim.source import Source

# Any other setting of free text is taken for a file's name, so that a new setting is safe by default.
_NEVER_FILES = ("group", "variable", "axes", "soft_delays_s")


class Order(BaseModel):
    """Values are text, as after `-s` and `-p`."""

    preset: str = "gre"
    file: str | None = None  # an upload to play or replay, in place of `preset`
    settings: dict[str, str] = {}
    algorithm: str = "auto"
    parameters: dict[str, str] = {}
    pace: Literal["max", "real"] = "max"
    again: int | None = None  # the run whose raw data is sent once more, in place of the first three
    ticket: str | None = None  # a reloaded page asks again with the same one, and gets the scan that was being prepared

    @property
    def replays(self) -> bool:
        return self.file is not None and not self.file.lower().endswith(".seq")

    def command_line(self, connection: RunOptions) -> str:
        words = ["scanner-sim", "replay" if self.replays else "scan", self.file or self.preset]
        words += [word for pair in self.settings.items() for word in ("-s", "=".join(pair))]
        words += ["-a", self.algorithm]
        words += [word for pair in self.parameters.items() for word in ("-p", "=".join(pair))]
        words += [word for path in connection.plugins for word in ("--plugin", str(path))]
        flags = {"--server": connection.server, "--key": connection.key, "--server-key": connection.server_key}
        words += [word for flag, value in flags.items() if value for word in (flag, str(value))]
        return shlex.join(words + ["--pace", "real"] * (self.pace == "real") + ["--out", "images.png"])


@dataclass(frozen=True)
class ReadyScan:
    source: Source
    diagram: Diagram | None  # raw data has none, unless its Pulseq file is named or found
    uploads: Uploads | None  # if it reads any; then only the token's holder may see it
    emulation: Emulation | None = None


def prepare(order: Order, uploads: Uploads | None) -> ReadyScan:
    """`uploads` is None for a request without the token."""
    if order.file is None:
        files = _named_files(find_preset(order.preset).settings, order, uploads)
        emulation = emulate_preset(order.preset, canonical_keys(order.settings, "setting") | files)
        return ReadyScan(emulation.steerable_source, emulation.sequence.diagram, uploads if files else None, emulation)
    assert uploads is not None
    if order.replays:
        source = open_replay(order, uploads)
        played = read_sequence(source.sequence_file) if source.sequence_file else None
        return ReadyScan(source, played.diagram if played else None, uploads)
    settings = canonical_keys(order.settings, "setting") | _named_files(PulseqSettings, order, uploads)
    parsed = PulseqSettings.parse(settings, "setting")
    sequence = PulseqSequence(uploads.path(order.file, "preset"), parsed)
    emulation = Emulation(sequence, parsed)
    return ReadyScan(emulation.steerable_source, sequence.diagram, uploads, emulation)


def open_replay(order: Order, uploads: Uploads) -> Source:
    assert order.file is not None
    path = uploads.path(order.file, "preset")
    return open_file(path, canonical_keys(order.settings, "setting") | _named_files(ReplaySettings, order, uploads))


def read_sequence(path: Path) -> PulseqSequence | None:
    """Read for its header and diagram alone, so without gradient limits. None if it cannot be played."""
    try:
        return PulseqSequence(path, PulseqSettings(contrast=False, max_gradient_t_per_m=10, max_slew_t_per_m_per_s=1e5))
    except InputError:
        return None


def built_in_phantoms() -> list[str]:
    return ["brain"] * has_brain() + list(PHANTOMS)


def takes_file(name: str, schema: dict[str, Any]) -> bool:
    variants = [schema, *schema.get("anyOf", [])]
    return name not in _NEVER_FILES and any(each.get("type") == "string" and "enum" not in each for each in variants)


def array_names(path: Path) -> list[str]:
    with reading(path):
        return [array.name for array in open_container(path, detect(path)).arrays]


def _named_files(kind: type[Options], order: Order, uploads: Uploads | None) -> dict[str, str]:
    """By setting, the path of each upload that the order names. Any other file is refused, whether it exists or not."""
    parsed, files = kind.parse(order.settings, "setting"), {}
    for name, schema in kind.describe().items():
        if not takes_file(name, schema) or (value := getattr(parsed, name)) is None:
            continue
        if value.lower().replace("_", "-") in schema.get("examples", ()):
            continue
        if uploads and value in uploads.names:
            files[name] = str(uploads.path(value))
        elif not (name == "trajectory" and uploads and order.file and value in array_names(uploads.path(order.file))):
            others = {"phantom": f"one of {', '.join(built_in_phantoms())}, or ", "trajectory": "an array's name, or "}
            others["motion"] = "random, or "
            raise InputError(
                f"{name}={printable(value, 80)}: the console reads no paths; "
                f"give {others.get(name, '')}a file that the page has uploaded",
                name,
            )
    return files
