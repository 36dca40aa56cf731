"""Interpreter settings for a process that streams scans. Only the commands use them, never the library.

It imports almost nothing, so that Ctrl-C is handled from the start.
"""

import gc
import os
import signal
import sys
from collections.abc import Callable
from contextlib import suppress

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_LARGEST_HEAP_BLOCK = 32 << 20  # glibc's own ceiling
_KEPT_FREE_BYTES = 128 << 20

INTERRUPTED = 130  # the exit status

_interrupted = False


def stop_signals() -> list[signal.Signals]:
    """The signals that end a command as Ctrl-C does: SIGTERM, and SIGHUP unless `nohup` has it ignored."""
    hangup = getattr(signal, "SIGHUP", None)
    return [signal.SIGTERM, hangup] if hangup and signal.getsignal(hangup) != signal.SIG_IGN else [signal.SIGTERM]


def ignore_further_hangups() -> None:
    """A closing terminal sends SIGHUP twice, from the shell and the kernel. The second must not force a stop."""
    if hasattr(signal, "SIGHUP"):
        signal.signal(signal.SIGHUP, signal.SIG_IGN)


def interrupted() -> bool:
    """Within an import, KeyboardInterrupt may be lost or become another error, so the signal is remembered too."""
    return _interrupted


def run_interruptibly(command: Callable[[], object]) -> None:
    """The stop signals act as Ctrl-C, which ends the process without a traceback, and without waiting for threads."""
    for number in stop_signals() + [signal.SIGINT] * (signal.getsignal(signal.SIGINT) != signal.SIG_IGN):
        signal.signal(number, _interrupt)
    sys.unraisablehook = lambda lost: None if _interrupted else sys.__unraisablehook__(lost)
    try:
        command()
    except BaseException as error:
        status = error.code if isinstance(error, SystemExit) else None
        if not _interrupted:
            raise
        with suppress(OSError, KeyboardInterrupt):
            if status is None:
                print("interrupted", file=sys.stderr)
            sys.stdout.flush()
        os._exit(status if isinstance(status, int) else INTERRUPTED)


def _interrupt(*_: object) -> None:
    global _interrupted
    _interrupted = True
    ignore_further_hangups()
    raise KeyboardInterrupt


def speed_up_imports() -> None:
    """Call it before importing NumPy, and `tune_for_streaming` after all imports. Imports dominate a small scan."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # both sides keep BLAS on one thread; the others only spin
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "1")  # looking for them reads every installed distribution
    gc.disable()


def tune_for_streaming() -> None:
    import ctypes
    import platform

    # By default a thread may wait 5 ms for the GIL, which is longer than a frame takes.
    sys.setswitchinterval(0.0005)
    # A full collection would walk every imported module in the middle of a frame.
    gc.freeze()
    gc.enable()
    if platform.libc_ver()[0] == "glibc":
        # Keep freed frame buffers, or the kernel maps and clears their pages anew for every frame.
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_MMAP_THRESHOLD, _LARGEST_HEAP_BLOCK)
        libc.mallopt(_M_TRIM_THRESHOLD, _KEPT_FREE_BYTES)
