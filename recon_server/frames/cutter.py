"""Correcting an assembled frame, and cutting it into a slab for each of its images."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from protocol.errors import InputError
from protocol.header import Encoding
from protocol.messages import Notice
from protocol.records import FRAME_COUNTERS, TICK_S
from recon_server.assembly.assembled import AssembledFrame, Kspace
from recon_server.assembly.stacks import unstacked
from recon_server.frame import Frame, Learned, SliceGeometry
from recon_server.frames.centre import Gap
from recon_server.frames.gradient_delay import estimate_axis_delays, estimate_delay, with_true_spokes, without_delay
from recon_server.frames.inspection import WEAKER_LINES, Content, Inspector, has_weaker_lines
from recon_server.frames.multiband import SliceSeparator
from recon_server.frames.slabs import PlaneLayout, Slab, calibration_planes, lacks_partitions, reference_planes
from recon_server.frames.timing import frame_times
from recon_server.numerics.sampling import partition_steps, whole_lines
from recon_server.parameters import CommonParameters
from recon_server.spaces import Y, Z, zero_filled_size

_ESTIMATED = "the gradient delay was estimated from the data; the parameter gradient_delay_s overrides that"
_GHOST = "the image may have a ghost: this EPI scan has no phase-correction lines, and its data show no clear delay"
_MOVED = "the echo lies far from the stated centre of k-space, and was moved there"


class Cutter:
    """Corrects and splits the frames of one slice or multiband group, in the way that their first frame decides."""

    def __init__(self, first: AssembledFrame, parameters: CommonParameters, whole: bool = False) -> None:
        """With `whole`, a volume is not cut into planes."""
        self._delay_s, self._delay = parameters.gradient_delay_s, None
        self._notices: list[Notice] = []
        self._axis_delays: np.ndarray | None = None  # beyond the delay that all axes share
        self._gap: Gap | None = None
        self._inspect = Inspector(first.kspace, max(1, len(first.bands)), first.is_echo_train)
        kspace, matrix = first.kspace, first.encoding.recon.matrix
        if self._delay_s is not None and not first.header["sample_time_us"] > 0:
            raise InputError("gradient_delay_s needs the readouts' dwell time, and they have none", "gradient_delay_s")
        if self._delay_s is None and (kspace.sweep is not None or kspace.trajectory is not None):
            self._delay = estimate_delay(kspace)
            if kspace.trajectory is not None:
                self._axis_delays = estimate_axis_delays(self._corrected(kspace, self._delay or 0), matrix)
            if self._delay is not None or self._axis_delays is not None:
                self._notices.append(Notice(_ESTIMATED, "info"))
            elif first.alternating and self._inspect.first.content is Content.ECHO:
                self._notices.append(Notice(_GHOST))
        self._gap = Gap.find(kspace, matrix)
        self._notices += self._gap.notices if self._gap else []
        if has_weaker_lines(kspace, first.headers):
            self._notices.append(Notice(WEAKER_LINES))
        layout = image_layout(first.encoding, kspace)
        self._whole, self._layout = (
            whole,
            layout if whole or kspace.trajectory is not None else layout.fitted_to(kspace.mask),
        )
        self._bands, self._separate = [band.header for band in first.bands], None
        if first.bands and (stated := first.encoding.multiband):
            delay = self._delay_in_samples(first)
            bands = [_corrected_reference(band.kspace, delay) for band in first.bands]
            own = int(np.argmax([band["idx"]["slice"] == first.header["idx"]["slice"] for band in self._bands]))
            self._separate = SliceSeparator(self._corrected(kspace, delay), bands, stated, own)
            self._notices += [Notice(note, "info") for note in self._separate.notes]

    def __call__(self, frame: AssembledFrame, learned: Learned | None = None) -> list[Slab]:
        """A slab for each simultaneous slice, and then as many for each further average."""
        found = self._inspect.first if frame.calibrates else self._inspect(frame.kspace)
        delay = self._delay_in_samples(frame)
        notices = [*self._notices, *map(Notice, found.warnings), *[Notice(_MOVED, "info")] * bool(found.shift)]
        delay_us = delay * float(frame.header["sample_time_us"])
        return [
            Slab(
                _described(frame, header, own, learned),
                own,
                reference,
                self._layout,
                whole=self._whole,
                alternating=frame.alternating,
                header=header,
                content=found.content,
                notices=notices,
                meta={"GradientDelay_us": [f"{delay_us:.3g}"]} if delay_us else {},
            )
            for kspace in (frame.kspace, *frame.further_averages)
            for header, own, reference in self._slices(frame, found.centred(self._corrected(kspace, delay)), delay)
        ]

    def _corrected(self, kspace: Kspace, delay: float) -> Kspace:
        kspace = without_delay(kspace, delay) if delay else kspace
        kspace = kspace if self._axis_delays is None else with_true_spokes(kspace, self._axis_delays)
        return self._gap.filled(kspace) if self._gap else kspace

    def _delay_in_samples(self, frame: AssembledFrame) -> float:
        dwell_s = float(frame.header["sample_time_us"]) * 1e-6
        return (self._delay or 0.0) if self._delay_s is None else self._delay_s / (dwell_s or math.inf)

    def _slices(
        self, frame: AssembledFrame, kspace: Kspace, delay: float
    ) -> Iterator[tuple[np.ndarray, Kspace, Kspace | None]]:
        """Each one's header, samples and reference."""
        if self._separate is None:
            kspace = unstacked(kspace, len(kspace.data)) if self._whole else kspace
            yield frame.header, kspace, frame.reference and _corrected_reference(frame.reference, delay)
            return
        for index, (own, band) in enumerate(zip(self._separate(kspace), self._bands, strict=True)):
            header, reference = np.array(frame.header).copy(), None
            header["position"], header["idx"]["slice"] = band["position"], band["idx"]["slice"]
            if frame.bands:
                reference = self._separate.reference(index, _corrected_reference(frame.bands[index].kspace, delay))
            yield header, replace(own, noise_variance=None), reference


def image_layout(encoding: Encoding, kspace: Kspace) -> PlaneLayout:
    """The layout of the image as a stack of slices."""
    width, height, depth = encoding.recon.matrix
    rows = zero_filled_size(encoding, Y) if kspace.trajectory is None else height
    if len(kspace.mask) == 1 and not kspace.has_kz:
        return PlaneLayout((1, rows, width), (1, height, width))
    slices = zero_filled_size(encoding, Z)
    if kspace.has_kz and partition_steps(kspace.trajectory, kspace.mask[0], slices) is None:  # type: ignore[arg-type]
        slices = depth  # nothing folds over along z
    return PlaneLayout((slices, rows, width), (depth, height, width))


def early_planes(early: AssembledFrame, learned: Learned) -> list[Frame]:
    """Planes across the readout that have their reference and the mask so far, but no samples yet."""
    layout, lines = image_layout(early.encoding, early.kspace), np.any(early.kspace.mask, axis=2)
    if not early.reference or not lacks_partitions(lines) or whole_lines(lines) or whole_lines(lines.T):
        return []
    references = reference_planes(early.reference, replace(layout, axes=(2, 1, 0)))
    shape = references.shape[1], *lines.T.shape
    empty = np.broadcast_to(np.complex64(0), shape)
    return [
        Frame(empty, lines.T, shape[1:], reference=references[index], _learned=learned)
        for index in sorted(set(calibration_planes(references, shared=True)))
    ]


def _corrected_reference(reference: Kspace, delay: float) -> Kspace:
    return without_delay(reference, delay) if delay and reference.sweep is not None else reference


def _described(frame: AssembledFrame, header: np.ndarray, kspace: Kspace, learned: Learned | None) -> Frame:
    recon, (read, phase, normal) = frame.encoding.recon, (header[f"{axis}_dir"] for axis in ("read", "phase", "slice"))
    return Frame(
        kspace.data[0],
        kspace.mask[0],
        recon.matrix[1::-1],
        trajectory=kspace.trajectory,
        density=kspace.density,
        counters={name: int(header["idx"][name]) for name in FRAME_COUNTERS},
        echo_time_s=frame.echo_time_s,
        acquisition_time_s=int(header["acquisition_time_stamp"]) * TICK_S,
        **frame_times(frame, kspace),
        noise_variance=frame.kspace.noise_variance and kspace.noise_variance,
        waveforms=frame.waveforms,
        geometry=SliceGeometry(header["position"] / 1e3, read, phase, normal, recon.fov_m),
        header=frame.scan,
        _learned=learned or {},
    )
