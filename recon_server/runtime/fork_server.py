"""The process that workers are forked from, which makes starting one a matter of milliseconds.

It has one thread and runs no user's code, so forking it is safe. It reports how each worker ended, and kills those that
are let go, also when their owner was killed. multiprocessing's own cannot do that, may not be started by a Dask
worker, and imports the caller's script again.
"""

import gc
import importlib
import os
import selectors
import signal
import socket
import sys
from contextlib import suppress

from protocol.support.process import speed_up_imports, tune_for_streaming

REQUEST_BYTES = 256  # a module to import before the fork, padded with spaces


def main(requests: socket.socket) -> list[int]:
    """Returns only in a new worker, with its descriptors.

    A request brings a lifeline, which is told the worker's id and later its exit status, and then those descriptors.
    """
    woken, wake = socket.socketpair()
    wake.setblocking(False)
    signal.set_wakeup_fd(wake.fileno(), warn_on_full_buffer=False)
    signal.signal(signal.SIGCHLD, lambda *_: None)
    lifelines: dict[int, socket.socket] = {}
    with requests, woken, wake, selectors.PollSelector() as selector:
        selector.register(requests, selectors.EVENT_READ)
        selector.register(woken, selectors.EVENT_READ)
        while True:
            ready = selector.select()[0][0]
            if ready.fileobj is woken:
                woken.recv(4096)
                for pid in list(lifelines):
                    if (ended := os.waitpid(pid, os.WNOHANG))[0]:
                        kill_group(pid)  # what it has started
                        with suppress(KeyError):
                            selector.unregister(lifelines[pid])
                        with lifelines.pop(pid) as lifeline:
                            _report(lifeline, os.waitstatus_to_exitcode(ended[1]))
            elif ready.fileobj is not requests:
                selector.unregister(ready.fileobj)
                kill_group(ready.data)
            elif not (request := socket.recv_fds(requests, REQUEST_BYTES, 3))[0]:
                for pid in lifelines:
                    kill_group(pid)
                os._exit(0)
            else:
                lifeline, given = socket.socket(fileno=request[1][0]), request[1][1:]
                with suppress(Exception):  # the worker reports it, once it needs the module
                    importlib.import_module(request[0].decode().strip())
                gc.freeze()  # or a worker's collections would copy every page
                if not (pid := os.fork()):
                    signal.set_wakeup_fd(-1)
                    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
                    for line in (lifeline, *lifelines.values()):
                        line.close()
                    os.setpgid(0, 0)
                    return given
                with suppress(OSError):  # on both sides, so that it holds whichever runs first
                    os.setpgid(pid, pid)
                for descriptor in given:
                    os.close(descriptor)
                selector.register(lifelines.setdefault(pid, lifeline), selectors.EVENT_READ, pid)
                _report(lifeline, pid)


def kill_group(pid: int) -> None:
    with suppress(OSError):
        os.killpg(pid, signal.SIGKILL)


def _report(lifeline: socket.socket, number: int) -> None:
    with suppress(OSError):
        lifeline.send(number.to_bytes(4, signed=True))


if __name__ == "__main__":
    speed_up_imports()
    from recon_server.runtime.workers import serve_calls

    descriptors = main(socket.socket(fileno=int(sys.argv[1])))
    tune_for_streaming()
    serve_calls(*descriptors)
