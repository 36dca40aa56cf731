"""Coil compression and the algorithms after it, calibrated on a slice's first frame.

What they return is checked, so that a plug-in's slip becomes a message and not a wrong image.
"""

import itertools
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from protocol.errors import InputError, ScanError
from protocol.feedback import Feedback
from recon_server.algorithms.interface import Algorithm, Estimate, require_series
from recon_server.algorithms.off_resonance import Undistortion
from recon_server.calibration.quality import is_poorly_unfolded
from recon_server.frame import Frame
from recon_server.frames.compression import Compression

VIRTUAL_COILS = 16
_POOR = (
    "the image is aliased or very noisy: the coils and the calibration lines are not enough for this acceleration "
    "along this axis"
)


@dataclass(frozen=True)
class ConfiguredAlgorithm:
    algorithm: Algorithm
    parameters: Any


Send = Callable[[Feedback], None]


@dataclass
class _Step:
    frame: Frame  # what an algorithm is given
    estimate: Estimate | None = None  # what it made of that, or what the one before it did
    dropped: bool = False  # Feedback took the place of its image


def ignore(feedback: Feedback) -> None:
    """Where there is no scanner to hear it."""


class Chain:
    def __init__(
        self,
        links: Sequence[ConfiguredAlgorithm],
        first: Frame,
        virtual_coils: int | None,
        warnings: tuple[str, ...] = (),
    ) -> None:
        """Every estimate gets the `warnings`. The field map of `first` serves all frames."""
        self._field_hz = None if first.trajectory is None else first.field_hz
        self._undistort = None if first.field_hz is self._field_hz else Undistortion(first.field_hz)  # type: ignore[arg-type]
        self._warnings = warnings
        self._links, self._names = links, [link.algorithm.name for link in links]
        self.name, self._sampling = "+".join(self._names), _sampling(first)
        parallel = [link.algorithm for link in links if link.algorithm.parallel]
        wanted = [each.virtual_coils(first) if each.virtual_coils else VIRTUAL_COILS for each in parallel]
        coils = max(wanted, default=0) if virtual_coils is None else virtual_coils
        self.compression = Compression.fit(first, coils, bool(wanted))
        self._unfolds = links[0].algorithm.parallel and first.trajectory is None and first.mask.ndim == 2
        # What follows a method across time can only be calibrated once that has yielded.
        frame = self._prepared(first)
        self._applied: list[Any] = [self._calibrate(0, frame)]
        for index, before in enumerate(links[:-1], 1):
            if before.algorithm.across_time or not (kept := _split(self._applied[-1](frame))[0]):
                break
            frame = self._filled(index, frame, kept[0])
            self._applied.append(self._calibrate(index, frame))

    def __call__(self, frame: Frame, judge: bool = False, send: Send = ignore) -> Estimate | None:
        """A frame alone, which is also a series of one."""
        estimates = list(self.in_order(iter([frame]), judge, send))
        if not estimates:
            raise ScanError(f"{self.name} yielded no Estimate for the frame")
        return estimates[0]

    def in_order(self, frames: Iterator[Frame], judge: bool = True, send: Send = ignore) -> Iterator[Estimate | None]:
        """None stands for a frame that got Feedback in place of an image. `send` gets all Feedback at once.

        With `judge`, which is for a slice's first frame, it warns if the unfolding of that has failed.
        """
        steps = (_Step(self._prepared(frame), Estimate(warnings=self._warnings)) for frame in frames)
        for index in range(len(self._links)):
            steps = self._through(index, steps, judge and self._unfolds and not index, send)
        return (None if step.dropped else self._finished(step) for step in steps)

    def _finished(self, step: _Step) -> Estimate | None:
        return self._undistort(step.estimate, step.frame) if self._undistort and step.estimate else step.estimate

    def _through(self, index: int, steps: Iterator[_Step], judge: bool, send: Send) -> Generator[_Step, None, None]:
        name, across_time, waiting = self._names[index], self._links[index].algorithm.across_time, deque[_Step]()

        def given() -> Iterator[Frame]:
            for step in steps:
                waiting.append(step)
                if not step.dropped:
                    step.frame = self._filled(index, step.frame, step.estimate) if index else step.frame
                    yield step.frame

        def leading_dropped(but_last: int = 0) -> Iterator[_Step]:
            while len(waiting) > but_last and waiting[0].dropped:
                yield waiting.popleft()

        results: Iterable[object] = ()
        if first := next(frames := given(), None):
            apply = self._applied[index] if index < len(self._applied) else self._calibrate(index, first)
            frames = itertools.chain([first], frames)
            results = apply(frames) if across_time else map(apply, frames)
        for returned in require_series(name, results):
            kept, feedback = _split(returned)
            for each in feedback:
                send(each)
            # A generator may yet yield the frame's Estimate, or lag. It owes none for a frame that is to come again.
            if waiting and feedback and (not across_time or any(each.repeat for each in feedback)):
                waiting[-1].dropped = not kept or len(waiting) > 1
            for estimate in kept:
                yield from leading_dropped(but_last=1)
                if not waiting:
                    raise ScanError(f"{name} yielded more Estimates than it has taken frames; expected one for each")
                step = waiting.popleft()
                estimate = checked_estimate(name, estimate, step.frame)
                if judge and not estimate.warnings and _is_poor(estimate, step.frame):
                    estimate = replace(estimate, warnings=(_POOR,))
                judge, earlier = False, step.estimate.warnings if step.estimate else ()
                yield _Step(
                    step.frame, replace(estimate, warnings=earlier + estimate.warnings) if earlier else estimate
                )
        yield from leading_dropped()

    def _prepared(self, frame: Frame) -> Frame:
        if (sampling := _sampling(frame)) != self._sampling:
            raise InputError(f"a slice that began with a frame {self._sampling} goes on with one {sampling}")
        if frame.field_hz is not self._field_hz:
            frame = replace(frame, field_hz=self._field_hz)
        return self.compression.compress(frame)

    def _calibrate(self, index: int, frame: Frame) -> Any:
        link = self._links[index]
        return link.algorithm.calibrated(frame, link.parameters)

    def _filled(self, index: int, frame: Frame, returned: object) -> Frame:
        """What the algorithm at `index` is given, after the one before it has `returned` that."""
        estimate = checked_estimate(self._names[index - 1], returned, frame)
        if estimate.kspace is None:
            raise ScanError(f"{self._names[index - 1]} returned no kspace, so {self._names[index]} cannot follow it")
        mask = frame.mask | True if estimate.mask is None else estimate.mask
        return replace(frame, kspace=estimate.kspace, mask=mask)


def _split(returned: object) -> tuple[list[Any], list[Feedback]]:
    """What stands for the Estimate, if anything does, and the Feedback beside it."""
    parts = list(returned) if isinstance(returned, tuple | list) else [returned]
    if not (feedback := [each for each in parts if isinstance(each, Feedback)]):
        return [returned], []
    return [each for each in parts if not isinstance(each, Feedback | None)], feedback


def _is_poor(estimate: Estimate, frame: Frame) -> bool:
    filled = estimate.kspace
    return filled is not None and filled.shape[1:] == frame.mask.shape and is_poorly_unfolded(filled, frame.mask)


def _sampling(frame: Frame) -> str:
    """What all frames of a slice must share for its calibration to hold."""
    return f"of k-space {frame.kspace.shape}" if frame.trajectory is None else "on a trajectory"


def checked_estimate(name: str, returned: object, frame: Frame) -> Estimate:
    """An array may differ from the frame in size, and is then resampled. Transposed axes are refused."""
    if not isinstance(returned, Estimate):
        raise ScanError(
            f"{name} returned {type(returned).__name__}; expected an Estimate, "
            "as in Estimate(kspace=kspace) or Estimate(images=image)"
        )
    if not isinstance(returned.maps, Mapping):
        raise ScanError(f"{name} returned maps of type {type(returned.maps).__name__}; expected arrays by name")
    plane = frame.kspace.shape[1:] if frame.trajectory is None else tuple(frame.shape)
    n, z = len(plane), "z, " * (len(plane) == 3)

    def checked(field: str, value: object, axes: str, dimensions: range) -> np.ndarray:
        array = np.asarray(value)
        if array.dtype.kind not in "biufc":
            raise ScanError(f"{name} returned {field} of type {type(value).__name__}; expected an array of numbers")
        shape = array.shape
        reordered = shape[-n:] != plane and (shape[-n:] == plane[::-1] or shape[-n - 1 : -1] in (plane, plane[::-1]))
        coils_moved = field == "kspace" and shape != frame.kspace.shape and sorted(shape) == sorted(frame.kspace.shape)
        if array.ndim not in dimensions or not array.size or reordered or coils_moved:
            raise ScanError(f"{name} returned {field} of shape {shape}; expected {axes}, ending in {plane}")
        return array

    kspace, images = returned.kspace, returned.images
    if kspace is not None:
        if frame.trajectory is not None and np.shape(kspace) == frame.kspace.shape != (len(frame.kspace), *plane):
            raise ScanError(f"{name} returned kspace as (coil, shot, sample); expected it on a grid, or images")
        kspace = checked("kspace", kspace, f"(coil, {z and 'kz, '}ky, kx)", range(n + 1, n + 2))
        kspace = kspace.astype(np.complex64, copy=False)
    if images is not None:
        images = checked("images", images, f"({z}y, x) or (channel, {z}y, x)", range(n, n + 3))
        images = images.astype(np.complex64, copy=False)
    if kspace is None and images is None:
        raise ScanError(f"{name} returned an Estimate with neither kspace nor images")
    maps = {
        str(title): checked(f"the map {title}", values, f"({z}y, x)", range(n, n + 1))
        for title, values in returned.maps.items()
    }
    warnings = (returned.warnings,) if isinstance(returned.warnings, str) else tuple(returned.warnings)
    return replace(returned, kspace=kspace, images=images, maps=maps, warnings=warnings)
