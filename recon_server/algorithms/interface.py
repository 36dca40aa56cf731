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
    """An algorithm's answer: Cartesian `kspace`, complex `images`, or both, in which case `images` is shown."""

    kspace: np.ndarray | None = None  # (coil, ky, kx)
    mask: np.ndarray | None = None  # (ky, kx): which samples of `kspace` are now known; None for all of it
    images: np.ndarray | None = None  # (y, x), or (channel, y, x) to be combined like coils
    maps: Mapping[str, np.ndarray] = field(default_factory=dict)  # further real (y, x) outputs, by name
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
    """

    name: str
    summary: str
    calibrate: Callable[[Frame, Any], Callable[[Frame], Answer] | ApplyInOrder]
    parameters: type[Options] = Options
    _: KW_ONLY
    cartesian: bool | None = True  # it takes Cartesian frames (True), non-Cartesian ones (False) or both (None)
    fills_kspace: bool = False  # it returns `kspace`, so it can be chained
    parallel: bool = False  # it needs calibration data, and gains from coil compression
    across_time: bool = False  # `calibrate` returns a generator function, which gets the frames of a series in order
    virtual_coils: Callable[[Frame], int] | None = None  # how many it gets by default, if it is `parallel`; else 16
    volumes: bool = False  # it takes a volume whole, and not plane by plane
    calibrates_early: bool = False  # a volume's `calibrate` is worth a first run on the reference alone, mid-scan
    steers: bool = False  # it may return Feedback, so a scanner at full pace waits for each of its answers
    warm_up: Callable[[], object] | None = None  # runs before the first readout, to compile or import
    load: Callable[[Any, ReadWeights], Any] | None = None  # turns the parameters into what `calibrate` gets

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
