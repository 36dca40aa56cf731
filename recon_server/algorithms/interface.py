"""What an algorithm returns, and how it is declared."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import KW_ONLY, dataclass, field
from functools import partial
from typing import Any

import numpy as np

from protocol.errors import ScanError
from protocol.feedback import Feedback
from protocol.support.options import Options
from recon_server.frame import Frame


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimate:
    """An algorithm's answer: Cartesian `kspace`, complex `images`, or both, in which case `images` is shown.

    Attributes:
        kspace: (coil, ky, kx).
        mask: (ky, kx): which samples of `kspace` are now known; None for all of them.
        images: (y, x), or (channel, y, x) to be combined like coils.
        maps: further real (y, x) outputs, by name.
        warnings: texts for the client.
    """

    kspace: np.ndarray | None = None
    mask: np.ndarray | None = None
    images: np.ndarray | None = None
    maps: Mapping[str, np.ndarray] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()


Answer = Estimate | Feedback | tuple[Estimate | Feedback, ...]
Apply = Callable[[Frame], Estimate]
ApplyInOrder = Callable[[Iterator[Frame]], Iterator[Answer]]
ReadWeights = Callable[[str], Mapping[str, np.ndarray]]


@dataclass(frozen=True)
class Algorithm:
    """`calibrate(first frame of a slice, parameters)` returns what is applied to every frame of that slice.

    What it returns is called from several threads at once, and is pickled to run on a cluster.
    Both steps refuse data that they cannot serve by raising InputError.

    Attributes:
        name, summary: what a client asks for, and what `recon-server algorithms` says of it.
        calibrate: returns a function from a Frame to an Estimate.
        parameters: a subclass of Options, against which a client's values are checked before any data flows.
        cartesian: it takes Cartesian frames (True), those with a trajectory (False), or both (None).
        fills_kspace: it returns `kspace`, so another algorithm can follow it in a chain.
        parallel: it needs calibration data, and gains from coil compression.
        across_time: `calibrate` returns a generator function, which gets the frames of a series in order.
        virtual_coils: from the first frame, how many a `parallel` algorithm gets by default; 16 without it.
        volumes: it takes a volume whole, with kz before each ky, if every algorithm of its chain does.
        calibrates_early: while a volume that is accelerated along two axes still comes, `calibrate` is first run on
            planes that have only their `reference`, so that it can fill a cache.
        steers: it may return Feedback, so a scanner at full pace waits for each of its answers.
        warm_up: runs before the first readout, to compile or import.
        load: turns the parameters, and a function that reads weights by name, into what `calibrate` gets.
    """

    name: str
    summary: str
    calibrate: Callable[[Frame, Any], Callable[[Frame], Answer] | ApplyInOrder]
    parameters: type[Options] = Options
    _: KW_ONLY
    cartesian: bool | None = True
    fills_kspace: bool = False
    parallel: bool = False
    across_time: bool = False
    virtual_coils: Callable[[Frame], int] | None = None
    volumes: bool = False
    calibrates_early: bool = False
    steers: bool = False
    warm_up: Callable[[], object] | None = None
    load: Callable[[Any, ReadWeights], Any] | None = None

    def calibrated(self, first: Frame, parameters: Any) -> Any:
        if not callable(apply := self.calibrate(first, parameters)):
            raise ScanError(
                f"the calibrate of {self.name} returned {type(apply).__name__}; "
                "expected a function from a Frame to an Estimate"
            )
        return apply


def require_series(name: str, results: object) -> Iterable[object]:
    if not isinstance(results, Iterable):
        raise ScanError(f"{name} returned {type(results).__name__}; expected it to yield an Estimate for each frame")
    return results


def self_calibrating(method: Callable[..., Iterator[Estimate]], first: Frame, parameters: Any) -> ApplyInOrder:
    """As `partial(self_calibrating, method)`, the `calibrate` of a generator that calibrates itself."""
    return partial(method, parameters=parameters)
