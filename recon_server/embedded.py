"""The server that a scan starts for itself: `python -m recon_server.embedded PORT tcp|mrd [PLUGIN...]`.

Its one line on stdout is its address, or why it cannot start. It exits once its parent closes PORT.
"""

import os
import socket
import sys
import threading
from contextlib import suppress
from pathlib import Path

from protocol.errors import InputError, printable
from protocol.support.process import speed_up_imports
from recon_server.runtime.logs import log_to_stderr


def main(port: str, scheme: str, *plugins: str) -> None:
    threading.Thread(target=_exit_with_parent, args=[int(port)], daemon=True).start()
    # The parent reads no further, so what plug-ins print must go elsewhere.
    to_parent = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    sys.stdout = sys.stderr
    log_to_stderr()
    speed_up_imports()
    from recon_server.server import ServerConfig, serve

    def announce(address: str) -> None:
        if address.startswith(scheme):
            print(address, file=to_parent, flush=True)

    mrd = "127.0.0.1:0" if scheme == "mrd" else None
    try:
        files = tuple(map(Path, plugins))
        serve(ServerConfig(bind="tcp://127.0.0.1:0", mrd=mrd, plugins=files, keeps_worker_warm=False), announce)
    except InputError as error:
        print(printable(str(error)), file=to_parent, flush=True)


def exit_with_stdin() -> None:
    """For `serve --embedded`, whose parent holds a pipe. The libraries load first: see `_exit_with_parent`."""
    from recon_server.plugins.registry import BUILT_IN
    from recon_server.recipe import warm_up

    def wait() -> None:
        while os.read(0, 1024):
            pass
        os._exit(0)

    warm_up(BUILT_IN)
    threading.Thread(target=wait, daemon=True).start()


def _exit_with_parent(port: int) -> None:
    """The port closes however the parent ends. Blocking on stdin instead hangs the loading of DLLs on Windows."""
    with suppress(OSError), socket.create_connection(("127.0.0.1", port)) as line:
        line.recv(1)
    os._exit(0)


if __name__ == "__main__":
    main(*sys.argv[1:])
