"""The options that several commands have."""

from pathlib import Path
from typing import Annotated

from typer import Option

from protocol.support.commands import Plugins as Plugins

Settings = Annotated[
    list[str] | None, Option("--setting", "-s", metavar="NAME=VALUE", help="See `scanner-sim settings`.")
]
Algorithm = Annotated[
    str | None,
    Option(
        "--algorithm",
        "-a",
        metavar="NAME",
        show_default="auto",
        help="An algorithm or a chain such as grappa+pocs; for an MRD server, its config name, or @FILE for text.",
    ),
]
Parameters = Annotated[
    list[str] | None, Option("--parameter", "-p", metavar="NAME=VALUE", help="See `recon-server algorithms`.")
]
Server = Annotated[
    str | None,
    Option(metavar="ADDRESS", help="tcp://HOST:PORT or mrd://HOST:PORT; by default one is started."),
]
Pace = Annotated[str, Option(metavar="max|real", help="As fast as the server takes it, or by the scanner's clock.")]
Faults = Annotated[
    list[str] | None,
    Option(
        "--fault",
        metavar="KIND=VALUE",
        help="drop, duplicate, reorder, disconnect, stall, spike or truncate.",
    ),
]
Out = Annotated[
    list[Path] | None,
    Option(
        "--out", "-o", metavar="PATH", help="Images as .npy, .png, .gif, .nii.gz, .h5, .cfl or DIR.dcm; repeatable."
    ),
]
SaveRaw = Annotated[Path | None, Option(metavar="FILE.h5", help="Store the readouts as MRD, or as BART's .cfl.")]
Force = Annotated[bool, Option("--force", help="Overwrite outputs that exist.")]
Json = Annotated[bool, Option("--json", help="Print the result as one JSON object.")]
Timeout = Annotated[float, Option(metavar="SECONDS", help="How long a lost or silent server is waited for.")]
Key = Annotated[Path | None, Option(metavar="FILE", help="This client's .key_secret, for a server with CURVE.")]
ServerKey = Annotated[Path | None, Option(metavar="FILE", help="That server's public .key.")]
