"""From what a user asks for, on the command line or in Python, to a source and the options to run it with."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

from protocol.errors import InputError
from protocol.header import ScanHeader
from protocol.support.options import Options, canonical_keys
from scanner_sim.run.faults import Faults
from scanner_sim.run.raw_file import check_raw_file
from scanner_sim.run.runner import RunOptions, save_readouts
from scanner_sim.source import Source

if TYPE_CHECKING:
    from scanner_sim.emulator.emulation import Emulation
    from scanner_sim.live.session import LiveScan
    from scanner_sim.raw.data import RawData

PathLike = str | os.PathLike[str]
Request = tuple[Source, RunOptions]

OPTIONS = {field.name for field in fields(RunOptions)} - {"own"}


def scan_request(sequence: PathLike, settings: Mapping[str, Any], options: Mapping[str, Any]) -> Request:
    """`options` are RunOptions' fields as plain values. They and `settings` overrule a scan file."""
    emulation, defaults = _emulate(sequence, settings)
    return emulation.steerable_source, _run_options(_with_defaults(defaults, options), emulation.settings.seed)


def replay_request(data: Any, settings: Mapping[str, Any], options: Mapping[str, Any]) -> Request:
    """`data` is a path, what `acquire` returned, or an array."""
    from scanner_sim import readers

    if isinstance(data, str | os.PathLike):
        return readers.open_file(Path(data).expanduser(), settings), _run_options(options, seed=0)
    from scanner_sim.raw.data import RawData

    if isinstance(data, RawData):
        run = _run_options(_with_defaults(data._replay_options, options), data._emulation.settings.seed)
        return readers.thinned(data._source, settings), run
    return readers.open_array(data, settings), _run_options(options, seed=0)


def acquire_raw(sequence: PathLike, settings: Mapping[str, Any], options: Mapping[str, Any]) -> "RawData":
    from scanner_sim.raw.data import RawData

    for name in sorted(OPTIONS & settings.keys()):
        raise InputError(f"acquire sends nothing to a server, so {name} belongs to replay", name)
    emulation, defaults = _emulate(sequence, settings)
    run = _run_options(options, emulation.settings.seed)
    for name in sorted(run.faults.model_fields_set - {"drop", "spike", "truncate", "seed"}):
        raise InputError(f"acquire sends nothing to a server, so the fault {name} belongs to replay", name)
    if run.save_raw:
        check_raw_file(run.save_raw, emulation.source, run.force)
    chosen = _with_defaults(defaults, options)
    raw = RawData(emulation, run.faults, {name: chosen[name] for name in ("algorithm", "parameters")})
    save_readouts(raw._source, run.save_raw)
    return raw


def live_scan(
    readouts: Iterable[object], header: object, settings: Mapping[str, Any], options: Mapping[str, Any]
) -> "LiveScan":
    from scanner_sim.live.readouts import Packer, StreamSettings
    from scanner_sim.live.session import LiveScan

    parsed = None
    if header is None:
        if "matrix" not in canonical_keys(settings, "setting"):
            raise InputError("stream needs the setting matrix, or a header", "matrix")
        parsed = StreamSettings.parse(settings, "setting")
        header = parsed.header()
    if not isinstance(header, ScanHeader) or (settings and not parsed):
        raise InputError("stream takes either settings, or a header such as that of acquired raw data", "header")
    return LiveScan(readouts, header, Packer(header, parsed), _run_options(options, seed=0))


def _emulate(sequence: PathLike, settings: Mapping[str, Any]) -> tuple["Emulation", dict[str, Any]]:
    """Also returns a scan file's algorithm and parameters."""
    from scanner_sim.emulator.emulation import Emulation, emulate_preset
    from scanner_sim.emulator.scan_file import read_scan_file

    if not isinstance(sequence, str | os.PathLike):
        raise InputError(f"the sequence must be a preset or a path, not {type(sequence).__name__}; replay takes data")
    path = Path(sequence).expanduser()
    if path.suffix.lower() == ".seq":
        from scanner_sim.sequences.pulseq import PulseqSequence, PulseqSettings

        parsed = PulseqSettings.parse(settings, "setting")
        return Emulation(PulseqSequence(path, parsed), parsed), {}
    if path.suffix.lower() == ".toml":
        file = read_scan_file(path)
        emulation = emulate_preset(file.preset, file.settings | canonical_keys(settings, "setting"))
        return emulation, {"algorithm": file.algorithm, "parameters": file.parameters}
    return emulate_preset(str(sequence), settings), {}


def _with_defaults(defaults: Mapping[str, Any], options: Mapping[str, Any]) -> dict[str, Any]:
    """`options` with a default algorithm. The default parameters apply only if that algorithm is used."""
    if not defaults:
        return dict(options)
    algorithm = options.get("algorithm") or defaults["algorithm"]
    inherited = defaults["parameters"] if defaults["algorithm"] in (None, algorithm) else None
    parameters = canonical_keys(inherited or {}, "parameter") | canonical_keys(
        options.get("parameters") or {}, "parameter"
    )
    return {**options, "algorithm": algorithm, "parameters": parameters}


def settings_of(name: str) -> type[Options]:
    """The settings of a preset, of a Pulseq file, of `replay`, or the faults."""
    match name.strip().lower():
        case "faults":
            return Faults
        case "replay":
            from scanner_sim.readers import ReplaySettings

            return ReplaySettings
        case "pulseq":
            from scanner_sim.sequences.pulseq import PulseqSettings

            return PulseqSettings
    from scanner_sim.sequences.presets import find_preset

    return find_preset(name).settings


def _run_options(options: Mapping[str, Any], seed: int) -> RunOptions:
    given = {name: value for name, value in options.items() if value is not None}
    given |= {name: _paths(given.get(name, ())) for name in ("out", "plugins")}
    given["algorithm"], given["own"] = _chain(given.get("algorithm", "auto"))
    given |= {name: Path(given[name]).expanduser() for name in ("save_raw", "key", "server_key") if name in given}
    given["parameters"] = {
        name: os.fspath(value) if isinstance(value, os.PathLike) else value
        for name, value in given.get("parameters", {}).items()
    }
    given["faults"] = Faults.parse({"seed": seed} | canonical_keys(given.get("faults", {}), "fault"), "fault")
    return RunOptions(**given)


def _paths(given: PathLike | Iterable[PathLike]) -> tuple[Path, ...]:
    return tuple(Path(path).expanduser() for path in ([given] if isinstance(given, str | os.PathLike) else given))


def _chain(algorithm: object) -> tuple[str, dict[str, object]]:
    """The name to ask for, and the caller's own functions by the names that stand for them in it."""
    algorithm = f"@{os.fspath(algorithm)}" if isinstance(algorithm, os.PathLike) else algorithm
    if isinstance(algorithm, str) and algorithm.startswith("@"):
        try:
            return Path(algorithm[1:]).expanduser().read_text("utf-8-sig", "replace").rstrip() + "\n", {}
        except OSError as error:
            raise InputError(f"the config text {algorithm[1:]} cannot be read: {error.strerror}") from None
    parts = algorithm if isinstance(algorithm, list | tuple) else [algorithm]
    names = [part if isinstance(part, str) else f"own-{index}" for index, part in enumerate(parts)]
    return "+".join(names), {name: part for name, part in zip(names, parts, strict=True) if name is not part}
