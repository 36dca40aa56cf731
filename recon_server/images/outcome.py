"""From the reconstructed planes of a frame to the images that are sent back."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from protocol.data import HISTORY, OUR_NAME, Image
from protocol.errors import ScanError
from protocol.feedback import Feedback, Origin
from protocol.messages import Notice
from protocol.numbering import RangeSet
from protocol.records import FRAME_COUNTERS, Flag, flagged
from recon_server.assembly.assembled import AssembledFrame
from recon_server.frames.inspection import Content
from recon_server.frames.slabs import Slab
from recon_server.images.feedback import origin_of
from recon_server.images.headers import make_image
from recon_server.images.reconstruction import Reconstruction, shared_warnings


@dataclass(frozen=True, eq=False)
class PlaneImage:
    """What is kept of a plane's reconstruction. Its k-space is dropped, to save memory in a volume."""

    pixels: np.ndarray
    maps: dict[str, np.ndarray]
    algorithm: str
    warnings: list[str]

    @classmethod
    def of(cls, result: Reconstruction, output: str) -> Self:
        pixels = result.complex_image if output == "complex" else result.image
        return cls(pixels, result.maps, result.algorithm, result.warnings)


@dataclass(frozen=True, eq=False)
class Outcome:
    images: tuple[Image, ...]  # what an image step takes
    maps: tuple[Image, ...] = ()  # further series, which later steps do not get
    algorithm: str = ""
    seconds: float = 0.0
    notices: tuple[Notice, ...] = ()
    content: Content = Content.ECHO
    reconstructed: bool = False  # False for images that the client sent
    feedback: tuple[Feedback, ...] = ()
    origin: Origin | None = None  # None for a frame that has no image
    comes_again: bool = False  # its frame was rejected, and has no image

    @classmethod
    def left_out(cls) -> Self:
        """Of a frame that gets no image. It is sent all the same, so that the client can release its readouts."""
        return cls((), content=Content.ZEROS)

    @classmethod
    def of_input(cls, image: Image, number: int = 0) -> Self:
        meta = image.meta | {HISTORY: [*image.meta.get(HISTORY, []), OUR_NAME]}
        own = Image(image.sized_header(), image.data.copy(), meta)  # a message's arrays are read-only
        return cls((own,), origin=Origin(number, {name: int(image.header[name]) for name in FRAME_COUNTERS}))

    @classmethod
    def joined(cls, group: Sequence["Outcome"]) -> "Outcome":
        """The frames of a group as one, without their notices and feedback, which have been sent."""
        origins, origin = [each.origin for each in group if each.origin], None
        if origins:
            shared = {
                n: v for n, v in origins[0].counters.items() if all(v == each.counters.get(n) for each in origins)
            }
            readouts = RangeSet(part for each in origins for part in each.readouts).ranges
            origin = Origin(min(each.number for each in origins), shared, readouts)
        return replace(
            next((each for each in group if each.images), group[0]),
            images=tuple(image for each in group for image in each.images),
            maps=tuple(image for each in group for image in each.maps),
            seconds=sum(each.seconds for each in group),
            notices=(),
            feedback=(),
            origin=origin,
        )


def make_outcome(
    frame: AssembledFrame, slabs: Sequence[Slab], results: Sequence[Sequence[PlaneImage]], seconds: float
) -> Outcome:
    """`results` has the planes of each slab."""
    algorithm, content = results[0][len(results[0]) // 2].algorithm, slabs[0].content
    meta = {"Algorithm": [algorithm], HISTORY: [OUR_NAME, *algorithm.upper().split("+")]} | slabs[0].meta
    meta |= frame.scan.contrast_meta(int(frame.header["idx"]["contrast"]))
    if frame.header["flags"] & Flag.REVERSE and flagged(frame.headers, Flag.REVERSE).all():
        meta["ReversedReadout"] = ["1"]
    name = "slice {slice}, repetition {repetition}".format_map(frame.header["idx"])
    warnings = [each for planes in results for each in shared_warnings([(p.pixels, p.warnings) for p in planes])]
    if frame.missing:
        meta |= {"MissingReadouts": [str(frame.missing)], "ImageComment": ["INCOMPLETE"]}
        warnings.append(f"{name} is incomplete: {frame.missing} of the readouts that the header announces never came")
    images, maps, fov_m = [], [], frame.encoding.recon.fov_m
    count = len(slabs) // (1 + len(frame.further_averages))
    for index, slab in enumerate(slabs[:count]):
        assert slab.header is not None
        pixels = _mean_magnitude(
            [slab.layout.stacked([plane.pixels for plane in planes]) for planes in results[index::count]]
        )
        if content is not Content.ZEROS and not pixels.any():
            raise ScanError(f"{algorithm} made an image of {name} that is all zeros")
        images.append(make_image(slab.header, fov_m, pixels, 0, meta))
        for series, title in enumerate(results[index][0].maps, 1):
            values = slab.layout.stacked([plane.maps[title] for plane in results[index]])
            maps.append(make_image(slab.header, fov_m, values, series, meta | {"SeriesDescription": [title]}))
    if content is Content.ZEROS:
        warnings.append(f"the readouts of {name} are all zeros")
    notices = dict.fromkeys([*slabs[0].notices, *map(Notice, warnings)])
    return Outcome(tuple(images), tuple(maps), algorithm, seconds, tuple(notices), content, True, (), origin_of(frame))


def _mean_magnitude(averages: list[np.ndarray]) -> np.ndarray:
    """Complex pixels keep the first average's phase."""
    first = averages[0]
    if len(averages) == 1:
        return first
    mean = np.mean(np.abs(averages), axis=0)
    return mean * np.exp(1j * np.angle(first)) if np.iscomplexobj(first) else mean
