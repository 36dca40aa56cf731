"""`scanner-sim scan`, `replay`, `settings` and `demo`."""

import sys
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from protocol.limits import RESUME_TIMEOUT_S
from protocol.support.commands import assignments
from protocol.support.process import speed_up_imports, tune_for_streaming
from scanner_sim.cli import options as o
from scanner_sim.cli.hints import hinting_at_flags, warn_of_ending
from scanner_sim.links.embedded import starting_server


def scan(
    sequence: Annotated[
        str,
        Argument(
            metavar="[PRESET|FILE.toml|FILE.seq]",
            help="Presets: gre, bssfp, tse, mprage, epi, radial, radial-bssfp, radial-3d, spiral, spiral-square.",
        ),
    ] = "gre",
    settings: o.Settings = None,
    algorithm: o.Algorithm = None,
    parameters: o.Parameters = None,
    server: o.Server = None,
    pace: o.Pace = "max",
    faults: o.Faults = None,
    out: o.Out = None,
    save_raw: o.SaveRaw = None,
    force: o.Force = False,
    as_json: o.Json = False,
    timeout: o.Timeout = RESUME_TIMEOUT_S,
    key: o.Key = None,
    server_key: o.ServerKey = None,
    plugins: o.Plugins = None,
) -> None:
    """Play a sequence on the emulated scanner, and have it reconstructed."""
    _run(**locals())


def replay(
    file: Annotated[
        Path, Argument(metavar="FILE", help="Raw data as MRD, twix or an array; or images as MRD, DICOM or NIfTI.")
    ],
    settings: o.Settings = None,
    algorithm: o.Algorithm = None,
    parameters: o.Parameters = None,
    server: o.Server = None,
    pace: o.Pace = "max",
    faults: o.Faults = None,
    out: o.Out = None,
    save_raw: o.SaveRaw = None,
    force: o.Force = False,
    as_json: o.Json = False,
    timeout: o.Timeout = RESUME_TIMEOUT_S,
    key: o.Key = None,
    server_key: o.ServerKey = None,
    plugins: o.Plugins = None,
) -> None:
    """Send a raw file as its scanner would, and have it reconstructed."""
    _run(**locals())


def _run(
    settings: list[str] | None,
    parameters: list[str] | None,
    faults: list[str] | None,
    as_json: bool,
    timeout: float,
    sequence: str = "",
    file: Path | None = None,
    **options: Any,
) -> None:
    options |= {"parameters": assignments(parameters, "-p"), "faults": assignments(faults, "--fault")}
    options["timeout_s"], given = timeout, assignments(settings, "-s")
    warn_of_ending(options["save_raw"])
    with (
        # The server starts first, so that the two processes load their libraries side by side.
        nullcontext() if options["server"] else starting_server(plugins=options["plugins"] or ()) as own_server,
        hinting_at_flags("replay" if file else sequence, given, options["parameters"]),
    ):
        speed_up_imports()
        from scanner_sim.cli.terminal import print_result, progress
        from scanner_sim.progress import awaited
        from scanner_sim.requests import replay_request, scan_request
        from scanner_sim.run.runner import run_scan

        tune_for_streaming()
        with progress() as watcher:
            # On threads of their own, since Ctrl-C would wait for a long call into NumPy on this one.
            request = partial(replay_request, file) if file else partial(scan_request, sequence)
            source, run = awaited(partial(request, given, options))
            if own_server:
                run = replace(run, server=own_server(), plugins=(), timeout_s=run.for_link().timeout_s)
            result = run_scan(source, run, watcher)
            summary = awaited(result.summary)  # which draws the truth
    print_result(result, summary, as_json)
    if sys.stdout.isatty() and not (as_json or run.out or run.save_raw):
        print("note: nothing was saved; add -o images.png, or .nii.gz, .dcm, .npy or .h5", file=sys.stderr)


def settings(
    name: Annotated[str, Argument(metavar="[PRESET|pulseq|replay|faults]", help="Whose settings to list.")] = "gre",
) -> None:
    """List the settings of a preset, with their defaults."""
    from rich.console import Console

    from protocol.support.tables import options_table
    from scanner_sim.requests import settings_of

    Console(highlight=False).print(options_table(settings_of(name).describe()))


def demo(
    out: Annotated[
        Path, Option("--out", "-o", metavar="DIR", help="Where the figure goes; an earlier one is replaced.")
    ] = Path("demo"),
) -> None:
    """Stream an accelerated scan between two processes, and draw it."""
    from scanner_sim.demo import run_demo

    run_demo(out)
