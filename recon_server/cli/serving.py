"""`recon-server serve`, `algorithms` and `keygen`."""

import logging
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from protocol.limits import PLUGIN_CALL_S
from protocol.support.commands import Plugins

_HOST_PORT = "HOST:PORT"


def serve(
    bind: Annotated[str, Option(metavar="ADDRESS", help="For ZeroMQ clients; port 0 takes a free one.")] = (
        "tcp://127.0.0.1:5555"
    ),
    mrd: Annotated[str | None, Option(metavar=_HOST_PORT, help="Also serve MRD clients, usually on port 9002.")] = None,
    http: Annotated[str | None, Option(metavar=_HOST_PORT, help="Serve /healthz and /metrics.")] = None,
    cluster: Annotated[str | None, Option(metavar="ADDRESS", help="Run frames on this Dask scheduler.")] = None,
    save_raw: Annotated[Path | None, Option(metavar="DIR", help="Store each scan's readouts as MRD.")] = None,
    weights: Annotated[
        Path | None,
        Option(metavar="DIR", envvar="SPINWIRE_WEIGHTS", help="pf-cnn weights that clients may name."),
    ] = None,
    key: Annotated[Path | None, Option(metavar="FILE", help="The server's .key_secret: turns CURVE on.")] = None,
    clients: Annotated[Path | None, Option(metavar="DIR", help="The .key files of the allowed clients.")] = None,
    insecure: Annotated[bool, Option("--insecure", help="Allow unauthenticated ports beyond loopback.")] = False,
    plugins: Plugins = None,
    plugin_timeout: Annotated[
        float, Option(metavar="SECONDS", min=0, help="How long one call of a plug-in may take; 0 for no limit.")
    ] = PLUGIN_CALL_S,
    memory: Annotated[
        str | None, Option(metavar="SIZE", show_default="75%", help="What all scans together may use, such as 8G.")
    ] = None,
    bits: Annotated[int, Option(metavar="12|16", show_default=False, help="Send integer pixels by default.")] = 0,
    embedded: Annotated[bool, Option("--embedded", hidden=True)] = False,
) -> None:
    """Reconstruct the scans that clients send, until Ctrl-C or SIGTERM."""
    from recon_server import server
    from recon_server.runtime.logs import log_to_stderr

    log_to_stderr()
    logging.getLogger("recon_server").setLevel(logging.WARNING if embedded else logging.INFO)
    if embedded:
        from recon_server.embedded import exit_with_stdin

        exit_with_stdin()
    config = server.ServerConfig(
        bind=bind,
        mrd=mrd,
        http=http,
        cluster=cluster,
        raw_folder=save_raw,
        weights_folder=weights,
        key=key,
        clients=clients,
        insecure=insecure,
        plugins=tuple(plugins or ()),
        plugin_timeout_s=plugin_timeout,
        memory=memory,
        bits=bits,
    )
    server.serve(config, lambda address: print(f"listening on {address}", flush=True))


def algorithms(plugins: Plugins = None) -> None:
    """List the algorithms and image steps with their parameters and defaults."""
    from rich.console import Console
    from rich.text import Text

    from protocol.support.tables import options_table
    from recon_server.plugins.files import load_plugin
    from recon_server.recipe import catalogue

    for path in plugins or ():
        load_plugin(path)
    console, entries = Console(highlight=False), catalogue()
    for name, entry in entries.items():
        kind = " (image step)" if entry["takes"] == "images" else ""
        console.print(Text.assemble((name, "bold"), f"{kind}: {entry['summary']}"))
        if own := {key: schema for key, schema in entry["parameters"].items() if not schema.get("common")}:
            console.print(options_table(own))
    console.print("\n[bold]Parameters of every algorithm[/]", options_table(entries["auto"]["parameters"]))


def keygen(
    name: Annotated[Path, Argument(metavar="NAME", help="Where to write NAME.key and NAME.key_secret.")],
) -> None:
    """Make a CURVE key pair for a server or a client."""
    from recon_server.endpoints.curve import make_keys

    public, secret = make_keys(name)
    print(f"public key, for the other side: {public}\nsecret key, to stay here:       {secret}")
