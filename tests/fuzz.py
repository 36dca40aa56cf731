"""A long run of damaged input through every parser."""

import argparse
import logging
import math
import resource
import shutil
import signal
import struct
import sys
import tempfile
import traceback
from pathlib import Path

from hypothesis import HealthCheck, given, seed, settings

from protocol.mrd.stream import Id
from tests.damaged_files import TARGETS
from tests.protocol.strategies import (
    damaged_bytes,
    damaged_messages,
    damaged_streams,
    decodes_or_refuses,
    parses_or_refuses,
)

_NDARRAY = struct.pack("<HHHH2Q", Id.NDARRAY, 5, 1, 2, 3, 2) + bytes(24)  # which nothing here encodes
_WIRES = {
    "zeromq": (damaged_messages(), decodes_or_refuses),
    "mrd": (damaged_streams(), parses_or_refuses),
    "ndarray": (damaged_bytes(_NDARRAY), parses_or_refuses),
}
_MEMORY_BYTES, _CPU_S = 1536 << 20, 10
_FILE_COST = 30


class TooSlow(BaseException):
    """No parser catches it, whatever else it does."""


def _give_up(*_):
    raise TooSlow(f"over {_CPU_S} s of CPU time")


def fuzz_wire(name, cases, start):
    inputs, check = _WIRES[name]
    patiently = settings(max_examples=cases, deadline=None, database=None, suppress_health_check=list(HealthCheck))
    seed(start)(patiently(given(inputs)(check)))()
    print(f"{name}: {cases} cases, each parsed or cleanly refused", flush=True)


def fuzz_file(target, cases, start):
    """Prints each different fault, with a copy of the file that caused it. Returns how many there are."""
    faults, refused = set(), 0
    with tempfile.TemporaryDirectory() as folder:
        for number, path in target.cases(Path(folder), range(start, start + cases)):
            try:
                signal.setitimer(signal.ITIMER_PROF, _CPU_S)
                refused += target.refuses(path)
            except (Exception, TooSlow) as error:
                own = [
                    frame
                    for frame in traceback.extract_tb(error.__traceback__)
                    if "site-packages" not in frame.filename
                ]
                place, text = f"{own[-1].filename}:{own[-1].lineno}", repr(error)[:200]
                if (kind := text if isinstance(error, AssertionError) else place) not in faults:
                    faults.add(kind)
                    kept = shutil.copy(path, tempfile.mkdtemp(prefix="spinwire-fuzz-"))
                    print(f"  seed {number}, {kept}: {text} at {place}", flush=True)
            finally:
                signal.setitimer(signal.ITIMER_PROF, 0)
    print(f"{target.name}: {cases} cases, {refused} cleanly refused, {len(faults)} different faults", flush=True)
    return len(faults)


def _count(text):
    if not (text.isdecimal() and int(text)):
        raise argparse.ArgumentTypeError(f"{text!r} is no count of at least 1")
    return int(text)


def main(arguments=None):
    names = [*_WIRES, *TARGETS]
    command = argparse.ArgumentParser("python -m tests.fuzz", description=__doc__, epilog=f"Parsers: {' '.join(names)}")
    about = f"for each wire; a file costs far more, so each kind gets 1/{_FILE_COST} of them, and at least one"
    command.add_argument("cases", nargs="?", type=_count, default=30_000, help=about)
    command.add_argument("seed", nargs="?", type=int, default=0, help="of the first case")
    command.add_argument("parser", nargs="*", help="by default all")
    given = command.parse_args(arguments)
    for name in sorted(set(given.parser) - set(names)):
        command.error(f"unknown parser {name}; --help lists them")

    logging.disable()  # nibabel reports each field that it repairs
    signal.signal(signal.SIGPROF, _give_up)
    resource.setrlimit(resource.RLIMIT_DATA, (_MEMORY_BYTES, resource.getrlimit(resource.RLIMIT_DATA)[1]))
    faults = 0
    for name in given.parser or names:
        if name in _WIRES:
            fuzz_wire(name, given.cases, given.seed)
        else:
            faults += fuzz_file(TARGETS[name], math.ceil(given.cases / _FILE_COST), given.seed)
    return bool(faults)


if __name__ == "__main__":
    sys.exit(main())
