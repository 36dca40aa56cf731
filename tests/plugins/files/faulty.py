"""Half-finished code: each of these once took the whole server down."""

import asyncio
import ctypes
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from recon_server import Algorithm, Estimate, Frame, Image, Options

_HOARD = []


def _hold_the_gil(seconds):
    ctypes.PyDLL(None).sleep(seconds)


def _leak():
    for _ in range(64):  # 1 GiB
        _HOARD.append(np.ones(2 << 20))
        time.sleep(0.01)


def _raise(error):
    raise error


def _orphan():
    """The child inherits the worker's connections, and so keeps them open."""
    if not os.fork():
        time.sleep(600)
    os.abort()


_FAULTS = {
    "none": lambda: None,
    "gil": lambda: _hold_the_gil(3),
    "hang": lambda: _hold_the_gil(600),
    "child": lambda: subprocess.run([sys.executable, "-c", "import time; time.sleep(600)"]),
    "segfault": lambda: ctypes.string_at(0),
    "orphan": _orphan,
    "exit": lambda: sys.exit(3),
    "hard-exit": lambda: os._exit(4),
    "interrupt": lambda: _raise(KeyboardInterrupt()),
    "cancel": lambda: _raise(asyncio.CancelledError()),
    "leak": _leak,
}


def commit(fault, gate, /):
    """With a `gate`, it notes its process there, and waits until the file `gate`.open appears."""
    if gate:
        with Path(gate).open("a") as file:
            print(os.getpid(), file=file)
        while not Path(f"{gate}.open").exists():
            time.sleep(0.01)
    _FAULTS.get(fault, lambda: _raise(ValueError(fault)))()


def faulty(frame: Frame, fault="none", gate=""):
    commit(fault, gate)
    return Estimate(kspace=frame.kspace)


def faulty_series(frames: Iterator[Frame], fault="none", gate=""):
    for frame in frames:
        commit(fault, gate)
        yield Estimate(kspace=frame.kspace)


def faulty_step(image: Image, fault="none", gate=""):
    commit(fault, gate)
    return image


def faulty_steps(images: Iterator[Image], fault="none", gate=""):
    for image in images:
        commit(fault, gate)
        yield image


class _Parameters(Options):
    fault: str = "none"
    gate: str = ""


def _load(parameters, read_weights):
    commit(parameters.fault, parameters.gate)


FAULTY_START = Algorithm("faulty-start", "Fails before any data", lambda first, _: faulty, _Parameters, load=_load)


def endless(frames: Iterator[Frame]):
    frame = next(frames)
    while True:
        yield Estimate(kspace=frame.kspace)


class _Tensor:
    """Like a GPU library's array: it converts to NumPy's, and cannot be pickled."""

    def __init__(self, array):
        self._get = lambda: array

    def __array__(self, dtype=None, copy=None):
        return self._get()


def own_types(image: Image):
    print("the plug-in says hello", file=sys.stderr)
    return replace(image, meta=image.meta | {"Folder": [Path("a")]})


def own_array(frame: Frame):
    return Estimate(kspace=_Tensor(frame.kspace))
