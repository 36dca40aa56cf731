"""What the two command lines share: one message and an exit status for every failure."""

import sys
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Annotated, ParamSpec

import typer

from protocol.errors import InputError, SpinwireError, printable
from protocol.support.process import INTERRUPTED, interrupted
from protocol.support.terminal import drop_unwritable_messages

P = ParamSpec("P")

Plugins = Annotated[
    list[Path] | None,
    typer.Option("--plugin", metavar="FILE.py", help="Load your own algorithms and image steps; repeatable."),
]


def application(summary: str, *commands: Callable[..., None]) -> typer.Typer:
    app = typer.Typer(
        help=summary,
        callback=_version_option,
        context_settings={"help_option_names": ["-h", "--help"]},
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    for command in commands:
        app.command()(_reporting_errors(command))
    return app


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import PackageNotFoundError, version

        try:
            print(f"spinwire {version('spinwire')}")
        except PackageNotFoundError:
            print("spinwire, from a checkout that is not installed")
        raise typer.Exit


def _version_option(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    """Typer takes the options that come before a subcommand from a function's signature."""


def _reporting_errors(command: Callable[P, None]) -> Callable[P, None]:
    @wraps(command)
    def run(*arguments: P.args, **options: P.kwargs) -> None:
        drop_unwritable_messages()
        try:
            try:
                command(*arguments, **options)
            except Exception:
                if interrupted():
                    raise KeyboardInterrupt from None
                raise
        except SpinwireError as error:
            print(f"error: {printable(str(error))}", file=sys.stderr)
            raise typer.Exit(error.exit_status) from None
        except MemoryError:
            print("error: out of memory", file=sys.stderr)
            raise typer.Exit(SpinwireError.exit_status) from None
        except KeyboardInterrupt as interrupt:
            print(f"interrupted; {interrupt}" if interrupt.args else "interrupted", file=sys.stderr)
            raise typer.Exit(INTERRUPTED) from None

    return run


def assignments(pairs: list[str] | None, flag: str) -> dict[str, str]:
    """The values of a repeated `NAME=VALUE` option; the last one for a name counts."""
    values = {}
    for pair in pairs or []:
        name, equals, value = pair.partition("=")
        if not (equals and name.strip()):
            raise InputError(f"{flag} takes NAME=VALUE, not {pair!r}")
        values[name.strip().lower().replace("-", "_")] = value.strip()
    return values
