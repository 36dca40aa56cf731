"""Write the manual's pages that come from the code: `python -m tools.reference`."""

import inspect
import re
import textwrap
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import typer
import typer.main

import recon_server
import recon_server.cli
import scanner_sim
import scanner_sim.cli
from protocol.support.tables import as_typed
from recon_server.parameters import CommonParameters
from recon_server.plugins import registry
from scanner_sim.live.readouts import StreamSettings
from scanner_sim.requests import settings_of
from scanner_sim.run.faults import Faults
from scanner_sim.sequences.presets import PRESETS
from tools import gallery

DOCS = Path(__file__).parent.parent / "docs"
NOTICE = "<!-- Written from the code by `make reference`. Edit the code, not this page. -->"

Schema = Mapping[str, Any]
Row = tuple[str, ...]

_AUTO = "A default of `auto` means unset, or worked out."
_EXCEPTIONS = 2  # a setting is listed once for all presets if no more than so many have their own form of it
_SECTION = re.compile(r"(Args|Attributes|Raises|Yields):")
_ENTRY = re.compile(r"^    (\w[\w, ]*): (.*(?:\n {5,}.*)*)", re.MULTILINE)
_ENTRY_KINDS = {"Attributes": "Attribute", "Raises": "Raises"}
# The other public methods serve Spinwire's own code.
_METHODS = {"Frame": ["calibration_data", "times_from_echo_s"], "Image": ["with_pixels"], "ScanResult": ["summary"]}


def pages() -> dict[Path, str]:
    parts = {"settings": settings(), "parameters": parameters(), "commands": commands(), "api": api()}
    paths = {DOCS / f"reference/{name}.md": each for name, each in parts.items()} | {
        DOCS / "gallery.md": gallery.page()
    }
    return {path: "\n\n".join([title, NOTICE, *filter(None, rest)]) + "\n" for path, (title, *rest) in paths.items()}


def settings() -> Iterator[str]:
    yield "# Settings"
    yield (
        "Give a setting as `-s NAME=VALUE`, or in Python as a keyword. Units are SI, and stand in the name. "
        f"{_AUTO} [Scanning](scanning.md) and [the signal model](signal-model.md) say more."
    )
    rows = {name: _option_rows(settings_of(name).describe()) for name in [*PRESETS, "pulseq"]}
    everywhere = [name for name in rows["gre"] if all(name in rows[preset] for preset in PRESETS)]
    usual = {name: Counter(rows[preset][name] for preset in PRESETS).most_common(1)[0] for name in everywhere}
    shared = {name: row for name, (row, count) in usual.items() if count >= len(PRESETS) - _EXCEPTIONS}
    for title, in_pulseq in ("Every preset and Pulseq file", True), ("Every preset", False):
        yield f"## {title}"
        yield _options_table("Setting", [row for name, row in shared.items() if (name in rows["pulseq"]) == in_pulseq])
    yield "Each table below adds to those two, or overrules them."
    for name, own in rows.items():
        yield f"## `{name}`" if name in PRESETS else "## Pulseq files"
        yield _options_table("Setting", [row for key, row in own.items() if row != shared.get(key)])
    others = [
        ("`replay`", "Which of these apply depends on [the file](files.md).", settings_of("replay")),
        ("`stream`", "They describe a scan that [your own code acquires](python.md).", StreamSettings),
        ("Faults", "Give one as `--fault NAME=VALUE`. [Scanning](scanning.md#faults) has the outcomes.", Faults),
    ]
    for title, remark, options in others:
        yield from (f"## {title}", remark)
        yield _options_table("Setting", _option_rows(options.describe()).values())


def parameters() -> Iterator[str]:
    yield "# Parameters"
    yield (
        "Give a parameter as `-p NAME=VALUE`, or in Python in the dictionary `parameters`. "
        f"{_AUTO} [Algorithms](../algorithms.md) says which to choose, and how to chain them."
    )
    yield "## Every algorithm"
    yield _options_table("Parameter", _option_rows(CommonParameters.describe()).values())
    for title, parts in ("Algorithms", registry.BUILT_IN), ("Image steps", registry.STEPS):
        yield f"## {title}"
        for part in parts:
            yield from (f"### `{part.name}`", f"{_prose(part.summary)}.")
            yield _options_table("Parameter", _option_rows(part.parameters.describe()).values())


def commands() -> Iterator[str]:
    yield "# Commands"
    yield "`--help` prints the same. Both programs also take `--version`."
    programs: dict[str, typer.Typer] = {"scanner-sim": scanner_sim.cli.main, "recon-server": recon_server.cli.main}
    for program, application in programs.items():
        for name, command in vars(typer.main.get_command(application))["commands"].items():
            yield from (f"## `{program} {name}`", _prose(command.help))
            yield _table(("Argument", "Default", "Meaning"), [_flag_row(f) for f in command.params if not f.hidden])


def api() -> Iterator[str]:
    yield "# Python API"
    yield "`help` shows the same, with the types. [Python and notebooks](python.md) has examples."
    for package in scanner_sim, recon_server:
        yield from (f"## `{package.__name__}`", *_docstring(package))
        functions_first = sorted(package.__all__, key=lambda name: (name[0].isupper(), name.endswith("Error")))
        for name in functions_first:
            item = getattr(package, name)
            yield f"### `{package.__name__}.{name}`"
            if inspect.isfunction(item) or "__dataclass_fields__" in vars(item):
                yield f"```text\n{_signature(name, item)}\n```"
            yield from _docstring(item)
            for method in _METHODS.get(name, []):
                yield f"**`{_signature(method, getattr(item, method))}`**"
                yield from _docstring(getattr(item, method))


def _option_rows(schemas: Mapping[str, Schema]) -> dict[str, Row]:
    return {
        name: (
            f"`{name}`",
            f"`{as_typed(schema['default']) or 'none'}`" if "default" in schema else "required",
            "; ".join(dict.fromkeys(_allowed(schema))),
            _prose(schema.get("description", "")),
        )
        for name, schema in schemas.items()
    }


def _allowed(schema: Schema) -> Iterator[str]:
    """Its choices and ranges, and those of its items."""
    if choices := schema.get("enum", schema.get("examples")):
        yield ", ".join(f"`{choice}`" for choice in choices) + ("" if "enum" in schema else ", …")
    if "minimum" in schema and "maximum" in schema:
        yield f"{schema['minimum']:g} to {schema['maximum']:g}"
    else:
        signs = {"minimum": "≥", "exclusiveMinimum": ">", "maximum": "≤", "exclusiveMaximum": "<"}
        if bounds := [f"{sign} {schema[key]:g}" for key, sign in signs.items() if key in schema]:
            yield ", ".join(bounds)
    for inner in [*schema.get("anyOf", []), *schema.get("prefixItems", []), *filter(None, [schema.get("items")])]:
        yield from _allowed(inner)


def _flag_row(flag: Any) -> Row:
    spellings = [each for each in flag.opts if each.startswith("-")]
    value = "" if getattr(flag, "is_flag", False) else flag.metavar or flag.name.upper()
    default = flag.show_default if isinstance(flag.show_default, str) else flag.default
    variable = f" Also from `{flag.envvar}`." if flag.envvar else ""
    usage = f"{', '.join(spellings)} {value}".strip()
    return f"`{usage}`", f"`{as_typed(default)}`" if default else "", _prose(flag.help or "") + variable


def _signature(name: str, item: Any) -> str:
    """Without the types, which the descriptions give in words."""
    plain = [
        each.replace(annotation=each.empty)
        for each in inspect.signature(item).parameters.values()
        if each.name != "self" and not each.name.startswith("_")
    ]
    text = f"{name}{inspect.Signature(plain)}".replace("<factory>", "...")
    text = re.sub(r"<class '(?:\w+\.)*(\w+)'>", r"\1", text)
    return textwrap.fill(text, 100, subsequent_indent="    ", break_long_words=False)


def _docstring(item: Any) -> Iterator[str]:
    """Its paragraphs, with each indented list of `name: meaning` as a table."""
    for paragraph in inspect.cleandoc(item.__doc__).split("\n\n"):
        section = _SECTION.match(paragraph)
        title, body = (section[1], paragraph[section.end() :]) if section else ("", paragraph)
        if entries := _ENTRY.findall(body):
            rows = [(re.sub(r"\w+", r"`\g<0>`", names), _prose(text)) for names, text in entries]
            yield _table((_ENTRY_KINDS.get(title, "Argument"), "Meaning"), rows)
        else:
            yield _prose(f"{title}: {body}" if title else body)


def _options_table(kind: str, rows: Iterable[Row]) -> str:
    return _table((kind, "Default", "Allowed", "Meaning"), list(rows))


def _table(titles: Row, rows: Sequence[Row]) -> str:
    lines = [titles, ("---",) * len(titles), *rows] if rows else []
    return "\n".join("| " + " | ".join(cell.replace("|", " or ") for cell in line) + " |" for line in lines)


def _prose(text: str) -> str:
    """On one line, with the stars of T2* and *shape kept from starting an emphasis."""
    return re.sub(r"(`[^`]*`)|\*", lambda found: found[1] or r"\*", " ".join(text.split()))


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text)
