"""How long Ctrl-C takes, at many moments of scans whose start-up, simulation and truth each take long."""

import signal
import subprocess
import time
from collections.abc import Iterator

from benchmarks.harness import Row, ms
from tests.support import command, environment

_SCANS = {
    "mprage": ["-s", "matrix=192", "-s", "partitions=128"],
    "radial-3d": ["-s", "matrix=128"],
    "tse": ["-s", "matrix=384", "-s", "coils=32", "-s", "decay=true", "-s", "shim_error_hz=80", "-s", "slices=20"],
}
_MOMENTS_S = 0.2, 0.35, 0.5, 0.8, 1.3, 2, 3, 5, 8


def stopping_s(arguments: list[str], after_s: float) -> float:
    """Until the scanner and its server have both let go of stderr."""
    own = command("scanner_sim", *arguments)
    with subprocess.Popen(own, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True, env=environment()) as scan:
        time.sleep(after_s)
        scan.send_signal(signal.SIGINT)
        started, said = time.perf_counter(), scan.communicate()[1]
    assert scan.returncode in (0, 130) and "Traceback" not in said, said
    return time.perf_counter() - started


def rows() -> Iterator[Row]:
    times_s = [stopping_s(["scan", name, *own], at_s) for name, own in _SCANS.items() for at_s in _MOMENTS_S]
    yield Row(
        f"Ctrl-C, the slowest of {len(times_s)} moments", ms(max(times_s)), "", max(times_s), at_most=1, meaning="s"
    )
