"""Starting and stopping the console's web server."""

import secrets
import signal
import socket
from contextlib import ExitStack, closing

import uvicorn

from protocol import addresses
from protocol.errors import InputError, ScanError
from protocol.support.process import stop_signals, tune_for_streaming
from scanner_sim.console.app import make_app
from scanner_sim.console.desk import Desk
from scanner_sim.links.embedded import embedded_server
from scanner_sim.progress import stoppable
from scanner_sim.run.runner import RunOptions


def serve_console(http: str, connection: RunOptions) -> None:
    """`connection` names the reconstruction server and its keys; without a server, one is started."""
    host, port = addresses.host_and_port(http, "http")
    if not addresses.is_loopback(host):
        raise InputError(
            f"the console is not encrypted, so it stays on loopback; reach it through an SSH tunnel, not {host}"
        )
    try:
        listener = socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        raise ScanError(f"cannot listen on {http}: {(error.strerror or '').partition(' (')[0]}; try --http") from None
    with listener, ExitStack() as stack:
        reconstruction = connection.server or stack.enter_context(embedded_server(plugins=connection.plugins))
        desk = stack.enter_context(closing(Desk(connection, reconstruction)))
        token, address = secrets.token_urlsafe(24), addresses.join(host, listener.getsockname()[1], "http")
        config = uvicorn.Config(make_app(desk, token), log_level="warning", lifespan="off", timeout_graceful_shutdown=2)
        server = uvicorn.Server(config)
        for number in stop_signals():  # by default they would leave the uploads on disk
            signal.signal(number, lambda *_: setattr(server, "should_exit", True))
        tune_for_streaming()
        print(f"console on {address}\nopen {address}/?token={token}", flush=True)
        with stoppable(lambda: server.should_exit):  # which the requests' threads inherit
            server.run([listener])
