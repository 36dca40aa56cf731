"""A reconstruction server as a child process that ends with its parent."""

import os
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from protocol.errors import ScanError

_START_TIMEOUT_S = 120
_ANNOUNCEMENT = "listening on "


@contextmanager
def embedded_server(mrd: bool = False) -> Iterator[str]:
    """The address of a new server on a free loopback port: its ZeroMQ endpoint's, or its MRD one's."""
    # -P keeps the working folder off the path; PYTHONPATH then gives the child what the parent imports from.
    command = [sys.executable, "-P", "-m", "recon_server", "serve", "--embedded", "--bind", "tcp://127.0.0.1:0"]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(entry for entry in sys.path if entry)}
    with subprocess.Popen(
        command + ["--mrd", "127.0.0.1:0"] * mrd,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        env=environment,
        start_new_session=True,  # Ctrl-C is the parent's to handle
    ) as child:
        watchdog = threading.Timer(_START_TIMEOUT_S, child.kill)
        watchdog.daemon = True
        watchdog.start()
        try:
            assert child.stdout is not None
            wanted = _ANNOUNCEMENT + ("mrd://" if mrd else "tcp://")
            line = next((line for line in child.stdout if line.startswith(wanted)), None)
            watchdog.cancel()
            if line is None:
                raise ScanError(f"the reconstruction server did not start (exit status {child.wait()})")
            yield line.removeprefix(_ANNOUNCEMENT).strip()
        finally:
            watchdog.cancel()
            child.kill()
