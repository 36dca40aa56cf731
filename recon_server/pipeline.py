"""The whole way from readouts to images, in the order in which it runs. Start reading here.

    Readouts ─► Prepared ─► AssembledFrame ─► Frame ─► Estimate ─► Image ─► Image
        1 readouts/  2 assembly/      3 frames/  4 algorithms/  5 images/  its steps/

`assemble` runs on a scan's own thread as its readouts arrive. The rest runs as jobs on an executor: a `Calibration`
once for each slice, `reconstruct_frame` for every frame, and `apply_step` for every image step and group of frames.
Where an algorithm works across time, a `Series` takes the place of the first two.
"""

import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import cycle, repeat
from typing import TypeVar

from protocol.data import Readouts, Waveform
from protocol.errors import InputError
from protocol.feedback import Feedback
from protocol.header import ScanHeader
from protocol.messages import Notice
from recon_server.algorithms import auto, off_resonance
from recon_server.algorithms.chain import Chain, Send, ignore
from recon_server.algorithms.interface import Estimate
from recon_server.assembly.assembled import AssembledFrame
from recon_server.assembly.assembler import Assembler
from recon_server.assembly.field_sources import FieldSources
from recon_server.frame import Frame, Learned
from recon_server.frames.cutter import Cutter, early_planes
from recon_server.frames.slabs import Slab
from recon_server.gating.sorter import Sorter
from recon_server.images import feedback
from recon_server.images.outcome import Outcome, PlaneImage, make_outcome
from recon_server.images.reconstruction import Reconstruction, reconstructions
from recon_server.images.steps.running import ConfiguredStep, run_step
from recon_server.numerics.coils import principal_coil
from recon_server.numerics.fourier import resampled
from recon_server.readouts.framing import in_frames_of, partitions_per_shot
from recon_server.readouts.look_ahead import with_true_trajectory
from recon_server.readouts.preparer import Preparer
from recon_server.readouts.quirks import consistent_header
from recon_server.recipe import Recipe
from recon_server.runtime.feeding import Feeder
from recon_server.runtime.threads import parallel_map, running_job

T = TypeVar("T")


def assemble(
    items: Iterable[Readouts | Waveform],
    header: ScanHeader,
    recipe: Recipe,
    notify: Callable[[Notice], None],
    announce: Callable[[AssembledFrame], None] | None = None,
    hold: Callable[[int], None] = lambda nbytes: None,
) -> Iterator[AssembledFrame]:
    """Stages 1 and 2. `hold` gets the unfinished frames' size in bytes, and may block or raise if memory is short."""
    header, items = with_true_trajectory(header, items, notify)
    header = consistent_header(header, notify)
    if readouts_per_frame := (recipe.common.shots_per_frame or 0) * partitions_per_shot(header.encoding):
        header = in_frames_of(readouts_per_frame, header)
        recipe = replace(recipe, common=recipe.common.model_copy(update={"shots_per_frame": readouts_per_frame}))
    prepare = Preparer(header, recipe.common, notify)
    sorter = Sorter(header, recipe.common, notify, hold) if recipe.common.gating else None
    header = sorter.header if sorter else header
    fields = FieldSources(header, recipe.common.b0_correction)
    assembler = Assembler(
        header, recipe.common, notify, recipe.needs_calibration, announce, lambda nbytes: hold(nbytes + fields.nbytes)
    )
    for item in items:
        if isinstance(item, Waveform):
            (sorter or assembler).add_waveform(item)
            continue
        for prepared in prepare(item):  # 1
            fields.add_prescan(prepared)
            if rest := sorter.take(prepared) if sorter else prepared:
                yield from fields.add(assembler.add(rest))  # 2
    for readouts in sorter.frames() if sorter else ():
        yield from fields.add(assembler.add_whole_frame(readouts))
    yield from fields.add(assembler.finish(), final=True)


def reconstruct_frame(calibration: "Calibration", frame: AssembledFrame) -> Outcome:
    started, keep = time.perf_counter(), partial(PlaneImage.of, output=calibration.recipe.output)
    heard: list[Feedback] = []
    with running_job():
        slabs = calibration.cut(frame)  # 3
        # The averages of an image share its calibration.
        planes = [
            reconstruct_slab(own, slab, keep, frame.calibrates, heard.append)
            for slab, own in zip(slabs, cycle(calibration.slabs))
        ]
    if all(planes):
        outcome = make_outcome(frame, slabs, planes, time.perf_counter() - started)  # 5
    else:
        outcome = _no_image(slabs, any(each.repeat for each in heard))
    return replace(outcome, feedback=feedback.of_frame(frame, heard)) if heard else outcome


def _no_image(slabs: list[Slab], repeated: bool) -> Outcome:
    """Of a frame that got Feedback in place of an Estimate."""
    return Outcome((), notices=tuple(slabs[0].notices), content=slabs[0].content, comes_again=repeated)


def reconstruct_slab(
    calibration: "SlabCalibration", slab: Slab, keep: Callable[[Reconstruction], T], first: bool, send: Send = ignore
) -> list[T]:
    """What `keep` takes of each plane; nothing if one got no Estimate. `recon_server.reconstruct` enters here."""
    if len(slab) != (planes := len(calibration.chains)):
        raise InputError(f"a scan that began with frames of {planes} planes goes on with {len(slab)}")

    def reconstruct_plane(index: int) -> list[T]:
        frame, run_algorithms = slab[index], calibration.chains[index]
        if (estimate := run_algorithms(frame, first, send)) is None:  # 4
            return []
        return list(map(keep, reconstructions(estimate, frame, run_algorithms, slab.layout, calibration.principal)))

    found = parallel_map(reconstruct_plane, range(planes))
    return [kept for each in found for kept in each] if all(found) else []


class Series:
    """The frames of one slice and contrast, in order, through algorithms across time. It stays in one process."""

    def __init__(self, recipe: Recipe, first_of_slice: AssembledFrame) -> None:
        self._recipe, self._first = recipe, first_of_slice
        self._planes: list[list[tuple[Feeder[Frame, Estimate | None], deque[Estimate | None]]]] = []  # by slab
        self._waiting: deque[tuple[AssembledFrame, list[Slab], list[list[Frame]], float]] = deque()
        self._heard: list[Feedback] = []
        self._newest = first_of_slice

    def push(self, frame: AssembledFrame | None) -> list[Feedback | Outcome]:
        """Any feedback, then the oldest frames that the algorithms are now done with. None ends the series."""
        started, self._newest = time.perf_counter(), frame or self._newest
        with running_job():
            slabs = self._cut(frame) if frame else []
            frames = [[replace(plane, late=frame.late) for plane in slab] for slab in slabs] if frame else []
            given = [plane for each in frames for plane in each] or repeat(None)
            parallel_map(_feed, zip((plane for each in self._planes for plane in each), given, strict=False))  # 4
            if frame:
                self._waiting.append((frame, slabs, frames, time.perf_counter() - started))
            ready = min((len(done) for each in self._planes for _, done in each), default=0)
            heard, self._heard[:] = feedback.of_frame(self._newest, self._heard), []
            return [*heard, *(self._outcome(*self._waiting.popleft()) for _ in range(ready))]

    def _cut(self, frame: AssembledFrame) -> list[Slab]:
        if not self._planes:
            self._calibration = Calibration(self._recipe, self._first)
            frame = replace(frame, reference=self._first.reference, bands=self._first.bands)
        slabs = self._calibration.cut(frame)  # 3
        chains = [own.chains for _, own in zip(slabs, cycle(self._calibration.slabs))]
        self._planes = self._planes or [
            [(Feeder(partial(chain.in_order, send=self._heard.append)), deque()) for chain in own] for own in chains
        ]
        if list(map(len, slabs)) != list(map(len, self._planes)):
            raise InputError("a series goes on with frames of another number of planes or averages than it began with")
        return slabs

    def _outcome(self, frame: AssembledFrame, slabs: list[Slab], frames: list[list[Frame]], seconds: float) -> Outcome:
        estimates = [[found for _, done in each if (found := done.popleft())] for each in self._planes]
        if frame.late:
            return Outcome.left_out()
        if list(map(len, estimates)) != list(map(len, self._planes)):
            return _no_image(slabs, repeated=True)
        planes = [
            [
                PlaneImage.of(result, self._recipe.output)
                for estimate, plane, chain in zip(found, given, own.chains, strict=True)
                for result in reconstructions(estimate, plane, chain, slab.layout, own.principal)
            ]
            for found, given, slab, own in zip(estimates, frames, slabs, cycle(self._calibration.slabs))
        ]
        return make_outcome(frame, slabs, planes, seconds)  # 5


def _feed(work: tuple[tuple[Feeder[Frame, Estimate | None], deque[Estimate | None]], Frame | None]) -> None:
    (algorithms, done), frame = work
    done += algorithms.feed(frame)


def apply_step(step: ConfiguredStep, *group: Outcome) -> Outcome:
    with running_job():
        return run_step(step, group)


class Calibration:
    """Computed from the first frame of a slice, and used for all of its frames."""

    def __init__(self, recipe: Recipe, first: AssembledFrame, learned: Learned | None = None) -> None:
        self.recipe = recipe
        with running_job():
            self._cutter = Cutter(first, recipe.common, recipe.takes_volumes)
            slabs = self._cutter(first, learned)
            first_average = slabs[: len(slabs) // (1 + len(first.further_averages))]
            fields: Iterable[off_resonance.FieldMaps | None] = repeat(None)
            if first.field_source and recipe.common.b0_correction:
                fields = off_resonance.field_maps(
                    first.field_source, self._cutter, first_average, self._automatic(slabs)
                )
            self.slabs = list(
                map(partial(SlabCalibration, recipe), first_average, repeat(not first.has_lost_lines), fields)
            )
        self._first_slabs = slabs

    def cut(self, frame: AssembledFrame) -> list[Slab]:
        first, self._first_slabs = self._first_slabs, []
        slabs = first if first and frame.calibrates else self._cutter(frame)
        if frame.field_source and not self.recipe.common.b0_correction:
            with suppress(InputError):  # a scan that did not ask for a field map must not fail by one
                notes = off_resonance.advice(frame.field_source, self._cutter, slabs, self._automatic(slabs))
                slabs[0].notices = [*slabs[0].notices, *notes]
        return slabs

    def __getstate__(self) -> dict[str, object]:
        """Cutting the first frame again takes less time than sending it across a cluster."""
        return vars(self) | {"_first_slabs": []}

    def _automatic(self, slabs: list[Slab]) -> off_resonance.Calibrate:
        """`auto` makes the images for a field map: the scan's own chain may drop their phase, or need a series."""
        return partial(_calibrated, replace(self.recipe, algorithms=()), auto.Context(len(slabs[0]) > 1))


class SlabCalibration:
    """The calibrated algorithms of each plane."""

    def __init__(
        self, recipe: Recipe, first: Slab, unfold: bool = True, field_maps: off_resonance.FieldMaps | None = None
    ) -> None:
        context, indices = auto.Context(len(first) > 1, unfold), first.calibration_plane_indices()
        distinct = sorted(set(indices))

        def calibrate(index: int) -> Chain:
            plane = first[index]
            if field_maps:
                plane = replace(plane, field_hz=resampled(field_maps(index), plane.shape).astype("f4"))
            return _calibrated(recipe, context, plane)

        chains = parallel_map(calibrate, distinct)
        self.chains = [chains[distinct.index(index)] for index in indices]
        # One virtual coil for all planes and frames, or the phase of a complex image would jump between them.
        phased = first.layout.cropped[0] > 1 or recipe.output == "complex"
        self.principal = principal_coil(first[len(first) // 2].kspace) if phased else None


def calibrate_early(recipe: Recipe, so_far: AssembledFrame) -> Learned:
    """The costly part of a volume's `Calibration`, done while its readouts still come. It changes no result."""
    learned: Learned = {}
    context = auto.Context(volume=True)
    with running_job(), suppress(InputError):  # the frame itself will say what is wrong
        planes = [] if recipe.takes_volumes else early_planes(so_far, learned)
        if planes and (leader := recipe.algorithms_for(planes[0], context)[0]).algorithm.calibrates_early:
            parallel_map(partial(_calibrated, replace(recipe, algorithms=(leader,)), context), planes)
    return learned


def _calibrated(recipe: Recipe, context: auto.Context, first: Frame) -> Chain:
    links, coils = recipe.algorithms_for(first, context), recipe.common.virtual_coils
    if recipe.algorithms or first.trajectory is not None:
        return Chain(links, first, coils)
    try:
        return Chain(links, first, coils, auto.warnings(first, context))
    except InputError as error:
        error.args = (f"{error}{auto.WAY_OUT * links[0].algorithm.parallel}",)
        raise
