"""Cutting an assembled frame into the 2D frames that algorithms take."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from protocol.errors import InputError
from protocol.header import Encoding
from protocol.messages import Notice
from protocol.records import FRAME_COUNTERS, TICK_S
from recon_server.assembly.assembled import AssembledFrame, EarlyReference, Kspace
from recon_server.frames.frame import Frame, Learned, SliceGeometry
from recon_server.frames.ghosts import remove_residual_ghost
from recon_server.frames.gradient_delay import estimate_delay, without_delay
from recon_server.frames.inspection import Content, inspect
from recon_server.frames.multiband import SliceSeparator
from recon_server.frames.volumes import SLICES, PlaneLayout, Planes, lacks_partitions, model_planes, reference_planes
from recon_server.numerics.sampling import has_gaps, whole_lines
from recon_server.parameters import CommonParameters
from recon_server.spaces import Y, Z, zero_filled_size

_ESTIMATED = "the gradient delay was estimated from the data; the parameter gradient_delay_s overrides that"
_GHOST = "the image may have a ghost: this EPI scan has no phase-correction lines, and its data show no clear delay"
_MOVED = "the echo lies far from the stated centre of k-space, and was moved there"


@dataclass(frozen=True, eq=False)
class Slab:
    """What becomes one image: a slice, or a volume as its planes."""

    planes: Sequence[Frame] | Planes
    header: np.ndarray  # a readout's, with the image's counters and geometry


@dataclass(frozen=True, eq=False)
class CutFrame:
    slabs: list[Slab]  # those with the same header are averages of one image
    layout: PlaneLayout
    content: Content
    notices: list[Notice]
    meta: dict[str, list[str]]


class Cutter:
    """Corrects and splits the frames of one slice or multiband group, in the way that their first frame decides."""

    def __init__(self, first: AssembledFrame, parameters: CommonParameters) -> None:
        self._delay_s, self._delay = parameters.gradient_delay_s, None
        self._notices: list[Notice] = []
        kspace = first.kspace
        if self._delay_s is not None and not first.header["sample_time_us"] > 0:
            raise InputError("gradient_delay_s needs the readouts' dwell time, and they have none", "gradient_delay_s")
        if self._delay_s is None and (kspace.sweep is not None or kspace.trajectory is not None):
            self._delay = estimate_delay(kspace)
            if self._delay is not None:
                self._notices.append(Notice(_ESTIMATED, "info"))
            elif first.alternating and inspect(kspace).content is Content.ECHO:
                self._notices.append(Notice(_GHOST))
        self.layout = image_layout(first.encoding, kspace).fitted_to(kspace.mask)
        self._bands, self._separate = [band.header for band in first.bands], None
        if first.bands and (stated := first.encoding.multiband):
            delay = self._delay_in_samples(first)
            bands = tuple(replace(band, reference=_corrected_reference(band.reference, delay)) for band in first.bands)
            self._separate = SliceSeparator(without_delay(kspace, delay) if delay else kspace, bands, stated)
            self._notices += [Notice(note, "info") for note in self._separate.notes]

    def __call__(self, frame: AssembledFrame, learned: Learned | None = None) -> CutFrame:
        found, delay = inspect(frame.kspace, max(1, len(self._bands))), self._delay_in_samples(frame)
        slabs: list[Slab] = []
        for kspace in frame.kspace, *frame.further_averages:
            slabs += self._slabs(
                frame, found.centred(without_delay(kspace, delay) if delay else kspace), delay, learned
            )
        notices = [*self._notices, *map(Notice, found.warnings), *[Notice(_MOVED, "info")] * bool(found.shift)]
        delay_us = delay * float(frame.header["sample_time_us"])
        return CutFrame(
            slabs, self.layout, found.content, notices, {"GradientDelay_us": [f"{delay_us:.3g}"]} if delay_us else {}
        )

    def _delay_in_samples(self, frame: AssembledFrame) -> float:
        dwell_s = float(frame.header["sample_time_us"]) * 1e-6
        return (self._delay or 0.0) if self._delay_s is None else self._delay_s / (dwell_s or math.inf)

    def _slabs(self, frame: AssembledFrame, kspace: Kspace, delay: float, learned: Learned | None) -> Iterator[Slab]:
        if self._separate is None:
            yield self._slab(frame, kspace, frame.reference and _corrected_reference(frame.reference, delay), learned)
            return
        for index, (own, band) in enumerate(zip(self._separate(kspace), self._bands, strict=True)):
            header = np.array(frame.header).copy()
            header["position"], header["idx"]["slice"] = band["position"], band["idx"]["slice"]
            reference = None
            if frame.bands:
                reference = self._separate.reference(index, _corrected_reference(frame.bands[index].reference, delay))
            yield self._slab(replace(frame, header=header), own, reference)

    def _slab(
        self, frame: AssembledFrame, kspace: Kspace, reference: Kspace | None, learned: Learned | None = None
    ) -> Slab:
        first = _described(frame, kspace.data[0], kspace.mask[0])
        planes: Sequence[Frame] | Planes = [replace(first, reference=None if reference is None else reference.data[0])]
        if len(kspace.data) > 1:
            planes = Planes(replace(first, _learned=learned or {}), kspace, reference, self.layout)
        if frame.alternating and self.layout.axes == SLICES and not has_gaps(planes[0].mask):
            planes = [replace(plane, kspace=remove_residual_ghost(plane.kspace) * plane.mask) for plane in planes]
        return Slab(planes, frame.header)


def image_layout(encoding: Encoding, kspace: Kspace) -> PlaneLayout:
    """The layout of the image as a stack of slices."""
    width, height, depth = encoding.recon.matrix
    rows = zero_filled_size(encoding, Y) if kspace.trajectory is None else height
    if len(kspace.mask) == 1:
        return PlaneLayout((1, rows, width), (1, height, width))
    return PlaneLayout((zero_filled_size(encoding, Z), rows, width), (depth, height, width))


def early_planes(early: EarlyReference, learned: Learned) -> list[Frame]:
    """Planes across the readout that have their reference and the mask so far, but no samples yet."""
    layout = image_layout(early.encoding, Kspace(early.reference.data, early.mask))
    lines = np.any(early.mask, axis=2)
    if not lacks_partitions(lines) or whole_lines(lines) or whole_lines(lines.T):
        return []
    references = reference_planes(early.reference, replace(layout, axes=(2, 1, 0)))
    shape = references.shape[1], *lines.T.shape
    empty = np.broadcast_to(np.complex64(0), shape)
    return [
        Frame(empty, lines.T, shape[1:], reference=references[index], _learned=learned)
        for index in sorted(set(model_planes(references, shared=True)))
    ]


def _corrected_reference(reference: Kspace, delay: float) -> Kspace:
    return without_delay(reference, delay) if delay and reference.sweep is not None else reference


def _described(frame: AssembledFrame, kspace: np.ndarray, mask: np.ndarray) -> Frame:
    header, recon = frame.header, frame.encoding.recon
    read, phase, normal = (header[name] for name in ("read_dir", "phase_dir", "slice_dir"))
    counters = {name: int(header["idx"][name]) for name in FRAME_COUNTERS}
    return Frame(
        kspace,
        mask,
        mask.shape if frame.kspace.trajectory is None else recon.matrix[1::-1],
        trajectory=frame.kspace.trajectory,
        density=frame.kspace.density,
        counters=counters,
        echo_time_s=next(iter(frame.scan.te_s[counters["contrast"] :]), None),
        acquisition_time_s=int(header["acquisition_time_stamp"]) * TICK_S,
        geometry=SliceGeometry(header["position"] / 1e3, read, phase, normal, recon.fov_m),
        header=frame.scan,
    )
