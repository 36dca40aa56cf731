"""Handing images to a step, and checking what it returns."""

import time
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from protocol import limits
from protocol.data import HISTORY, STEPS, Image
from protocol.errors import ScanError
from protocol.feedback import Feedback
from protocol.messages import Notice
from protocol.records import FRAME_COUNTERS
from recon_server.images import feedback
from recon_server.images.headers import series_of, window
from recon_server.images.outcome import Outcome
from recon_server.images.steps.interface import WARNING, ImageStep
from recon_server.runtime.feeding import Feeder
from recon_server.runtime.threads import checkpoint, running_job


@dataclass(frozen=True)
class ConfiguredStep:
    step: ImageStep
    parameters: Any
    drops_phase: bool = False  # it is the last step that needs the phase, and the client asked for magnitudes


def run_step(configured: ConfiguredStep, outcomes: Sequence[Outcome]) -> Outcome:
    """`outcomes` hold whole groups. A frame of simultaneous slices is part of several."""
    step, started, whole, returned = configured.step, time.perf_counter(), Outcome.joined(outcomes), _Returned()
    for given in _groups(step, whole.images):
        checkpoint()
        returned.add(step, step.apply(given if step.group else given[0], configured.parameters), given)
    outcome = _outcome(configured, whole, returned.images, time.perf_counter() - started)
    heard = feedback.of_images(step.name, whole.origin, returned.feedback)
    rejected = not returned.images and any(each.repeat for each in heard)
    return replace(outcome, feedback=heard, comes_again=whole.comes_again or rejected)


class _Returned:
    def __init__(self) -> None:
        self.images: list[Image] = []
        self.feedback: list[Feedback] = []

    def add(self, step: ImageStep, returned: object, given: list[Image]) -> None:
        several = isinstance(returned, Iterable) and not isinstance(returned, np.ndarray | str | dict)
        for each in returned if several and isinstance(returned, Iterable) else [returned]:
            if isinstance(each, Feedback):
                self.feedback.append(each)
            else:
                self.images.append(_checked(step, each, given))


_Generator = tuple[Feeder[Image | list[Image], Any], list[Image]]  # with its first image or group


class StepSeries:
    """The outcomes of one series, in order, through a step across time. It stays in one process."""

    def __init__(self, configured: ConfiguredStep) -> None:
        self._configured = configured
        self._generators: dict[tuple[Any, ...], _Generator] = {}
        self._waiting: deque[Outcome] = deque()
        self._last = self._newest = Outcome.left_out()

    def push(self, outcome: Outcome | None) -> list[Feedback | Outcome]:
        """Any feedback, then the oldest outcomes that the step is now done with.

        None ends the series, and may give one more outcome.
        An image belongs to the outcome whose counters it has kept, which also ends all older ones.
        """
        step, started, returned = self._configured.step, time.perf_counter(), _Returned()
        with running_job():
            for (generator, first), item in self._turns(outcome):
                for result in generator.feed(item):
                    returned.add(step, result, first)
        self._newest, images = outcome or self._newest, returned.images
        heard = feedback.of_images(step.name, self._newest.origin, returned.feedback)
        self._waiting += [outcome] if outcome else []
        keys, places = [{image.key for image in each.images} for each in self._waiting], [0]
        for image in images:
            places.append(next((n for n in range(places[-1], len(keys)) if image.key in keys[n]), places[-1]))
        if outcome and not images and any(each.repeat for each in heard):  # its counters will come again
            self._waiting[-1], keys[-1] = replace(outcome, images=(), maps=(), comes_again=True), set()
        # A frame that has no images waits only for those before it.
        count = max(len(keys) if outcome is None else 0, places[-1] + bool(images))
        count = next((n for n in range(count, len(keys)) if keys[n]), max(count, len(keys)))
        done = []
        for index in range(count):
            self._last = self._waiting.popleft() if self._waiting else replace(self._last, maps=())
            own = [image for image, place in zip(images, places[1:], strict=True) if place == index]
            done.append(_outcome(self._configured, self._last, own, (time.perf_counter() - started) / count))
        return [*heard, *done]

    def _turns(self, outcome: Outcome | None) -> Iterator[tuple[_Generator, Image | list[Image] | None]]:
        step, parameters = self._configured.step, self._configured.parameters
        if outcome is None:
            yield from ((each, None) for each in self._generators.values())
        for given in _groups(step, outcome.images) if outcome else ():
            key = series_of(given[0]), step.counter != "slice" and int(given[0].header["slice"])
            if key not in self._generators:
                self._generators[key] = Feeder(partial(_yielded, step, parameters)), given
            yield self._generators[key], given if step.group else given[0]


def _yielded(step: ImageStep, parameters: Any, images: Iterator[Any]) -> Iterable[Any]:
    returned = step.apply(images, parameters)
    return returned if isinstance(returned, Iterable) else [returned]


def _outcome(configured: ConfiguredStep, given: Outcome, returned: list[Image], seconds: float) -> Outcome:
    step, own = configured.step, {series_of(image) for image in given.images}
    main = [_finished(image, step) for image in returned if series_of(image) in own]
    further = [_finished(image, step) for image in returned if series_of(image) not in own]
    if configured.drops_phase and given.reconstructed:
        main = [_windowed(image.with_pixels(np.abs(image.data))) if _is_complex(image) else image for image in main]
    if not main:  # the step returned only new series, so the next step gets those
        main, further = further, []
    warnings = [text for image in (*main, *given.maps, *further) for text in image.meta.get(WARNING, [])]
    return replace(
        given,
        images=tuple(main),
        maps=(*given.maps, *further),
        algorithm="+".join(filter(None, [given.algorithm, step.name])),
        seconds=given.seconds + seconds,
        notices=(*given.notices, *map(Notice, warnings)),
    )


def _groups(step: ImageStep, images: Sequence[Image]) -> list[list[Image]]:
    if (counter := step.counter) is None:
        return [[image] for image in images]
    groups = defaultdict(list)
    for image in sorted(images, key=lambda image: int(image.header[counter])):
        groups[series_of(image), *(int(image.header[name]) for name in FRAME_COUNTERS if name != counter)].append(image)
    return list(groups.values())


def _checked(step: ImageStep, image: object, given: list[Image]) -> Image:
    if not isinstance(image, Image):
        raise ScanError(
            f"{step.name} returned {type(image).__name__}; expected an Image or a list of them, "
            "as image.with_pixels(pixels) makes"
        )
    shape, wanted = image.data.shape[2:], given[0].data.shape[2:]
    turned = not np.array_equal(image.header["read_dir"], given[0].header["read_dir"])
    if shape == wanted[::-1] and not turned and all(shape != each.data.shape[2:] for each in given):
        raise ScanError(f"{step.name} returned pixels of shape {shape}; expected (y, x) = {wanted}, not transposed")
    if image.data.nbytes > limits.MESSAGE_BYTES - limits.HEADER_BYTES:
        raise ScanError(f"{step.name} returned an image of {image.data.nbytes:,} bytes, more than a message holds")
    if not np.isfinite(image.data).all() and all(np.isfinite(each.data).all() for each in given):
        raise ScanError(f"{step.name} made an image with NaN or infinite values")
    return image


def _finished(image: Image, step: ImageStep) -> Image:
    meta = {
        name: [str(v) for v in (values if isinstance(values, list | tuple) else [values])]
        for name, values in image.meta.items()
    }
    meta |= {HISTORY: [*meta.get(HISTORY, []), step.name.upper()], STEPS: [*meta.get(STEPS, []), step.name]}
    return _windowed(Image(image.sized_header(), image.data, meta))


def _windowed(image: Image) -> Image:
    return image if "WindowWidth" in image.meta else replace(image, meta=image.meta | window(image))


def _is_complex(image: Image) -> bool:
    return image.data.dtype.kind == "c"
