"""The whole way from readouts to images, in the order in which it runs. Start reading here.

    Readouts ─► Prepared ─► AssembledFrame ─► Frame ─► Estimate ─► Image ─► Image
        1 readouts/  2 assembly/      3 frames/  4 algorithms/  5 images/  its steps/

`assemble` runs on a scan's own thread as its readouts arrive. The rest runs as jobs on an executor: a `Calibration`
once for each slice, `reconstruct_frame` for every frame, and `apply_step` for every image step and group of frames.
"""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import cycle
from typing import TypeVar

import numpy as np

from protocol.data import Readouts
from protocol.errors import InputError
from protocol.header import ScanHeader
from protocol.messages import Notice
from recon_server.algorithms import auto
from recon_server.algorithms.chain import Chain
from recon_server.algorithms.parallel.sparse.algorithm import SPARSE
from recon_server.assembly.assembled import AssembledFrame, EarlyReference
from recon_server.assembly.assembler import Assembler
from recon_server.frames.compression import Compression
from recon_server.frames.frame import Frame, Learned
from recon_server.frames.planes import Cutter, early_planes
from recon_server.frames.volumes import PlaneLayout, Planes
from recon_server.images.outcome import Outcome, PlaneImage, make_outcome
from recon_server.images.reconstruction import Reconstruction, Shape
from recon_server.images.steps.running import ConfiguredStep, run_step
from recon_server.numerics.coils import principal_coil
from recon_server.numerics.threads import parallel_map, running_job
from recon_server.readouts.preparer import Preparer
from recon_server.readouts.quirks import consistent_header
from recon_server.recipe import Recipe

T = TypeVar("T")


def assemble(
    batches: Iterable[Readouts],
    header: ScanHeader,
    recipe: Recipe,
    notify: Callable[[Notice], None],
    announce: Callable[[EarlyReference], None] | None = None,
    hold: Callable[[int], None] = lambda nbytes: None,
) -> Iterator[AssembledFrame]:
    """Stages 1 and 2. `hold` gets the unfinished frames' size in bytes, and may block or raise if memory is short."""
    header = consistent_header(header, notify)
    prepare = Preparer(header, recipe.common, notify)
    assembler = Assembler(header, recipe.common, notify, recipe.needs_calibration, announce, hold)
    for batch in batches:
        for prepared in prepare(batch):  # 1
            yield from assembler.add(prepared)  # 2
    yield from assembler.finish()


def reconstruct_frame(calibration: "Calibration", frame: AssembledFrame) -> Outcome:
    started = time.perf_counter()

    with running_job():
        cut = calibration.cut(frame)  # 3
        keep = partial(PlaneImage.of, output=calibration.recipe.output)
        # The averages of an image share its calibration.
        results = [own(slab.planes, keep) for slab, own in zip(cut.slabs, cycle(calibration.slabs))]
    return make_outcome(frame, cut, results, time.perf_counter() - started)  # 5


def apply_step(step: ConfiguredStep, *group: Outcome) -> Outcome:
    with running_job():
        return run_step(step, group)


class PlaneCalibration:
    """Stages 3 to 5 for one 2D plane. `recon_server.reconstruct` enters here."""

    def __init__(self, recipe: Recipe, first: Frame, context: auto.Context | None = None) -> None:
        links = recipe.algorithms_for(first, context or auto.Context())
        self._sampling = _sampling(first)
        self._coils = Compression.fit(first, recipe.common.virtual_coils, any(a.algorithm.parallel for a in links))
        self._chain = Chain(links, self._coils.compress(first))

    def __call__(
        self, plane: Frame, zero_filled: Shape, cropped: Shape, principal: np.ndarray | None = None
    ) -> Reconstruction:
        if (sampling := _sampling(plane)) != self._sampling:
            raise InputError(f"a slice that began with a frame {self._sampling} goes on with one {sampling}")
        compressed = self._coils.compress(plane)  # 3
        estimate = self._chain(compressed)  # 4
        restore_coils = partial(self._coils.restore, plane)
        if principal is not None and compressed.compression is not None:
            principal = compressed.compression @ principal
        return Reconstruction(estimate, self._chain.name, zero_filled, cropped, restore_coils, principal)  # 5


class SlabCalibration:
    """The calibration of one slice, or those of all planes of a volume."""

    def __init__(
        self, recipe: Recipe, first: Sequence[Frame] | Planes, layout: PlaneLayout, unfold: bool = True
    ) -> None:
        context, models = (
            auto.Context(len(first) > 1, unfold),
            first.models if isinstance(first, Planes) else range(len(first)),
        )
        distinct = sorted(set(models))
        found = parallel_map(lambda index: PlaneCalibration(recipe, first[index], context), distinct)
        self._planes, self._shapes = [found[distinct.index(model)] for model in models], layout.plane_shapes
        # One virtual coil for all planes and frames, or the phase of a complex image would jump between them.
        phased = len(first) > 1 or recipe.output == "complex"
        self._principal = principal_coil(first[len(first) // 2].kspace) if phased else None

    def __call__(self, planes: Sequence[Frame] | Planes, keep: Callable[[Reconstruction], T]) -> list[T]:
        if len(planes) != len(self._planes):
            raise InputError(f"a scan that began with frames of {len(self._planes)} planes goes on with {len(planes)}")
        return parallel_map(
            lambda index: keep(self._planes[index](planes[index], *self._shapes, self._principal)), range(len(planes))
        )


class Calibration:
    """Computed from the first frame of a slice, and used for all of its frames."""

    def __init__(self, recipe: Recipe, first: AssembledFrame, learned: Learned | None = None) -> None:
        self.recipe = recipe
        # A few gaps in a scan that announces no acceleration are lost lines.
        lost = first.encoding.acceleration == (1, 1) and 0 < first.missing < len(first.numbers) / 4
        with running_job():
            self.cut = Cutter(first, recipe.common)
            cut = self.cut(replace(first, further_averages=()), learned)
            self.slabs = [SlabCalibration(recipe, slab.planes, cut.layout, not lost) for slab in cut.slabs]


def learn_early(recipe: Recipe, early: EarlyReference) -> Learned:
    """The costly part of a volume's `Calibration`, done while its readouts still come. It changes no result."""
    learned: Learned = {}
    # Only `sparse` has a part that is worth it. It is also what `auto` chooses for most accelerated volumes.
    first = recipe.algorithms[:1] or Recipe.parse(SPARSE.name, {}, recipe.read_weights).algorithms
    if first[0].algorithm.name == SPARSE.name:
        unfolding = replace(recipe, algorithms=first)
        with running_job(), suppress(InputError):  # the frame itself will say what is wrong
            parallel_map(partial(PlaneCalibration, unfolding), early_planes(early, learned))
    return learned


def _sampling(plane: Frame) -> str:
    """What all frames of a slice must share for its calibration to hold."""
    return f"of k-space {plane.kspace.shape}" if plane.trajectory is None else "on a trajectory"
