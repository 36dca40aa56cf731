"""The memory that a Pulseq file takes, against its length: one spiral of 28,000 samples, again and again."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.harness import Row
from tests.pulseq_files import Writer, repeated, spiral_shot

_REPEATS = 200
# Nothing else is loaded in that process, which would hide the growth. Linux counts its peak in kilobytes.
_PLAY = """
import re, sys
from scanner_sim.requests import scan_request
source, _ = scan_request(sys.argv[1], {"coils": 1}, {})
assert sum(map(len, source.batches())) == source.readout_count
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


def _peak_megabytes(path: Path) -> float:
    """Of a process that plays the file to its end."""
    return float(subprocess.check_output([sys.executable, "-c", _PLAY, path])) * 1024 / 1e6


def rows() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        once = spiral_shot(Writer(), size=48, points=4200, dwell_s=1.5e-6).write(Path(folder))
        short, long = (_peak_megabytes(repeated(once, times)) for times in (_REPEATS, 10 * _REPEATS))
    what = f"Peak memory of playing a Pulseq file of {10 * _REPEATS:,} spirals"
    yield Row(what, f"{long:.0f} MB", f"{_REPEATS} spirals, {short:.0f} MB", long / short, at_most=2)
