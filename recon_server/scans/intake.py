"""From a scan's data, as it comes, to jobs on its executor."""

import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from protocol import limits
from protocol.data import Image, Images, Input, Readouts, Waveform
from protocol.errors import InputError
from protocol.feedback import Feedback
from protocol.header import ScanHeader
from protocol.messages import Notice, Sync
from protocol.numbering import as_ranges
from protocol.records import FRAME_COUNTERS
from recon_server.algorithms import auto
from recon_server.assembly.assembled import AssembledFrame, SliceKey
from recon_server.execution.interface import Executor, Finished, Job
from recon_server.images.outcome import Outcome
from recon_server.pipeline import Series, apply_step, assemble, reconstruct_frame
from recon_server.readouts.framing import FRAMES_KEPT
from recon_server.recipe import Recipe
from recon_server.scans.calibration_cache import CalibrationCache
from recon_server.scans.costs import expected_bytes, frame_bytes, is_nearly_empty, require_room_for_volume
from recon_server.scans.groups import StepQueue, Ticket
from recon_server.scans.in_order import Answers, Lane, Relay, StepInOrder, Turn
from recon_server.scans.memory import Account

_NOTHING = Finished(Outcome.left_out())


class Intake:
    """`post` gets a Ticket for each frame, and one for each result of the last image step.

    Frames start as soon as they are complete, unless they must take turns. Then all that follows runs on the relay.
    """

    def __init__(
        self,
        header: ScanHeader,
        recipe: Recipe,
        executor: Executor,
        memory: Account,
        post: Callable[[Ticket | Notice | Feedback | Sync], None],
        require_scan: Callable[[], None],
    ) -> None:
        self._header, self._recipe, self._executor, self._memory, self._post = header, recipe, executor, memory, post
        self._calibrations, self._skips = (
            CalibrationCache(recipe, executor, memory.total),
            recipe.common.skip_late_frames,
        )
        self._relay = Relay(executor, self._skips, require_scan, lambda error: post(Ticket(Finished(error), 0, (), 0)))
        self._steps = [
            StepInOrder(each, executor, self._relay.awaited, post)
            if each.step.across_time
            else StepQueue(each.step, partial(executor.submit, apply_step, each), post)
            for each in recipe.steps
        ]
        if recipe.algorithms or not recipe.steps:  # or it may be a scan of images
            require_room_for_volume(recipe, header.encoding, header.coils or 1, memory.total)
        self._first_frames: dict[SliceKey, AssembledFrame] = {}
        self._lanes: dict[tuple[int, ...], Lane] = {}
        self._slice_groups: int | None = None
        self._frames = self._left_out = 0

    def run(self, items: Iterable[Input]) -> None:
        with self._relay:
            try:
                for frame in self._choosing_for_a_series(self._assembled(self._readouts(items))):
                    self._add_frame(frame)
            except InputError:  # the frames so far still get their images
                self._end_series()
                raise
            self._end_series()
        self._advance([], final=True)
        if self._left_out:
            text = f"left out the images of {self._left_out} of {self._frames} frames, to stay current"
            self._post(Notice(text, "info"))
        if not self._frames:
            raise InputError("the scan has no imaging readouts")

    def answer(self, sync: Sync) -> None:
        """Post it after all that the frames so far will give."""
        if self._takes_turns:
            self._relay.add(Turn(None, lambda late: _NOTHING, lambda nothing: self._post(sync), makes_late=False))
        else:
            self._post(sync)

    @property
    def _takes_turns(self) -> bool:
        """Also where a frame may be rejected, since its group must then wait for the next attempt."""
        recipe, steps = self._recipe, [each.step for each in self._recipe.steps]
        in_order = recipe.across_time or any(step.across_time or (step.group and recipe.steers) for step in steps)
        return self._skips or in_order

    def _readouts(self, items: Iterable[Input]) -> Iterator[Readouts | Waveform]:
        for item in items:
            if isinstance(item, Images):
                for number, image in enumerate(item.images, item.first):
                    self._add_image(image, number)
            else:
                yield item

    def _assembled(self, items: Iterator[Readouts | Waveform]) -> Iterator[AssembledFrame]:
        ahead: deque[Waveform] = deque(maxlen=limits.WAVEFORMS)
        while isinstance(first := next(items, None), Waveform):
            ahead.append(first)
        if first is not None:  # a scan of images alone needs no usable encoding
            require_room_for_volume(self._recipe, self._header.encoding, first.data.shape[1], self._memory.total)
            self._memory.reserve(expected_bytes(self._header.encoding, first.data.shape[1]))
            hold, items = partial(self._memory.hold, "unfinished frames"), chain(ahead, [first], items)
            yield from assemble(items, self._header, self._recipe, self._post, self._calibrations.learn, hold)

    def _choosing_for_a_series(self, frames: Iterator[AssembledFrame]) -> Iterator[AssembledFrame]:
        """Whether the sampling changes shows only with a series' second frame, for which `auto` may have to wait."""
        if self._recipe.algorithms or (first := next(frames, None)) is None:
            yield from frames
            return
        held = [first]
        try:
            if self._recipe.common.gating:
                held += frames
                if any(map(auto.needs_other_frames, held)):
                    self._choose_for_series()
            elif auto.may_be_real_time(first):
                for frame in frames:
                    held.append(frame)
                    if frame.series_key == first.series_key:
                        break
                if auto.sampling_changes(first.kspace, held[-1].kspace) and held[-1].series_key == first.series_key:
                    self._choose_for_series()
                held = list(map(_kept, held))  # a resume must come to the same choice
        except InputError:
            yield from held
            raise
        yield from chain(held, frames)

    def _choose_for_series(self) -> None:
        self._recipe = self._recipe.with_algorithms(auto.FOR_SERIES)
        self._post(Notice(auto.CHOSE_FOR_SERIES, "info"))

    def _add_frame(self, frame: AssembledFrame) -> None:
        if is_nearly_empty(frame):
            came = len(frame.numbers)
            problem = (
                f"the header announces at least {came + frame.missing:,} readouts for a frame, and only {came:,} came"
            )
            if frame.calibrates:
                raise InputError(problem)
            self._post(Notice(f"{problem}, so it was left out"))
            return
        if self._recipe.common.shots_per_frame and frame.header["idx"]["repetition"] < FRAMES_KEPT:
            frame = _kept(frame)
        working_bytes, image_bytes = frame_bytes(self._recipe, frame)
        counters = {name: int(frame.header["idx"][name]) for name in FRAME_COUNTERS}
        ticket = Ticket(
            _NOTHING,
            int(frame.numbers[0]),
            as_ranges(frame.released),
            time.perf_counter(),
            nbytes=image_bytes,
            resent=bool(self._steps) and not np.isin(frame.numbers, frame.released).all(),
            counters={"encoding": frame.slice_key[0]} | counters,
            sizes=self._sizes(frame),
        )
        self._frames += 1
        if self._recipe.across_time:
            self._add_to_series(frame, ticket, working_bytes)
            return
        self._memory.hold("calibrations", self._calibrations.bytes_with(frame))
        if not self._takes_turns:
            self._memory.claim(working_bytes)
            job = self._executor.submit(reconstruct_frame, self._calibrations.job_for(frame), frame)
            self._begin(replace(ticket, job=job, claimed_bytes=working_bytes))
            return
        self._memory.hold("frames in turn", working_bytes)
        calibration = self._calibrations.job_for(frame)

        def start(late: bool) -> Job[Outcome]:
            # A slice's first frame is the one that is checked.
            return (
                _NOTHING
                if self._leaves_out(late and not frame.calibrates)
                else self._executor.submit(reconstruct_frame, calibration, frame)
            )

        self._take_turn(frame, start, lambda outcome: [ticket.finished(outcome)])

    def _add_to_series(self, frame: AssembledFrame, ticket: Ticket, working_bytes: int) -> None:
        if not frame.has_lost_lines and frame.kspace.trajectory is None and len(frame.kspace.data) == 1:
            frame = replace(frame, missing=0)  # headers seldom announce such sampling, and other frames fill its gaps
        first = self._first_frames.setdefault(frame.slice_key, frame)
        if (lane := self._lanes.get(frame.series_key)) is None:
            self._memory.hold("series", (len(self._lanes) + 1) * working_bytes)
            lane = self._lanes[frame.series_key] = Lane(
                self._executor.resident(Series, self._recipe, first), self._post
            )
        self._take_turn(
            frame, lambda late: lane.push(ticket, replace(frame, late=self._leaves_out(late))), lane.tickets
        )

    def _take_turn(
        self, frame: AssembledFrame, start: Callable[[bool], Job[Any]], tickets: Callable[[Any], Iterable[Ticket]]
    ) -> None:
        def finish(result: Any) -> None:
            self._memory.release(frame.nbytes)
            for ticket in tickets(result):
                self._begin(ticket)

        self._memory.claim(frame.nbytes)
        self._relay.add(Turn(frame.series_key, start, finish, alone=self._recipe.across_time))

    def _leaves_out(self, late: bool) -> bool:
        self._left_out += late and self._skips
        return late and self._skips

    def _end_series(self) -> None:
        def finish(lane: Lane, answers: Answers) -> None:
            for ticket in lane.tickets(answers):
                self._begin(ticket)
            for notice in lane.unanswered("+".join(each.algorithm.name for each in self._recipe.algorithms)):
                self._post(notice)

        for key, lane in self._lanes.items():
            self._relay.add(Turn(key, partial(_end, lane), partial(finish, lane), alone=True, makes_late=False))

    def _sizes(self, frame: AssembledFrame) -> dict[str, int]:
        sizes = {name: frame.encoding.count(name) for name in FRAME_COUNTERS}
        if frame.bands and self._slice_groups is None:
            # The limits may count the groups of simultaneous slices, or the slices themselves.
            counts_groups = max(int(band.header["idx"]["slice"]) for band in frame.bands) >= sizes["slice"]
            self._slice_groups = sizes["slice"] if counts_groups else max(1, sizes["slice"] // len(frame.bands))
        sizes["slice"] = self._slice_groups or sizes["slice"]
        for each in self._recipe.steps:
            limit = frame.encoding.limits.get(counter := each.step.counter or "")
            if (
                counter
                and not frame.encoding.multiband
                and frame.header["idx"][counter] > (limit.maximum if limit else 0)
            ):
                self._post(
                    Notice(f"the header announces too few {each.step.group}, so {each.step.name} got them in parts")
                )
        return sizes

    def _add_image(self, image: Image, number: int) -> None:
        if self._recipe.algorithms:
            self._post(Notice(f"the scan holds images, which {self._recipe.algorithms[0].algorithm.name} passes by"))
        self._memory.claim(nbytes := image.data.nbytes)
        self._frames += 1
        image = replace(image, meta=self._header.contrast_meta(int(image.header["contrast"])) | image.meta)
        job = self._executor.submit(Outcome.of_input, image, number)
        counters = {name: int(image.header[name]) for name in ("image_series_index", *FRAME_COUNTERS)}
        released = ((number, number + 1),)
        ticket = Ticket(job, number, released, time.perf_counter(), 1, nbytes, claimed_bytes=nbytes, counters=counters)
        if self._takes_turns:
            self._relay.add(Turn(None, lambda late: job, lambda outcome: self._begin(ticket)))
        else:
            self._begin(ticket)

    def _begin(self, ticket: Ticket) -> None:
        self._post(replace(ticket, feeds_image_step=bool(self._steps)))
        if self._steps:
            self._advance([replace(ticket, claimed_bytes=0)])

    def _advance(self, tickets: Iterable[Ticket], final: bool = False) -> None:
        for index, step in enumerate(self._steps):
            tickets = step.add(map(self._between_steps, tickets) if index else tickets, final)
        for ticket in tickets:
            self._post(ticket)
        self._memory.hold("groups", sum(step.nbytes for step in self._steps))

    def _between_steps(self, ticket: Ticket) -> Ticket:
        """A step's feedback leaves at once, whatever the next step waits for."""
        self._post(replace(ticket, feeds_image_step=True))
        return ticket.finished(self._relay.awaited(ticket.job)) if self._recipe.steers and self._takes_turns else ticket


def _kept(frame: AssembledFrame) -> AssembledFrame:
    """Its readouts are never released, so a resume brings it again."""
    return replace(frame, released=frame.released[:0])


def _end(lane: Lane, late: bool) -> Job[Answers]:
    return lane.end()
