"""The two jobs that an executor runs: calibrating a slice, and reconstructing a frame."""

import math
import time
from dataclasses import dataclass

import numpy as np

from protocol import limits
from protocol.data import Image
from protocol.errors import InputError
from recon_server.algorithms import auto
from recon_server.algorithms.interface import Frame
from recon_server.assembly.frames import AssembledFrame
from recon_server.numerics.threads import parallel_map, running_job
from recon_server.pipeline.calibrated import CalibratedRecipe
from recon_server.pipeline.images import make_image
from recon_server.pipeline.recipe import Recipe
from recon_server.pipeline.reconstruction import Reconstruction, Shape
from recon_server.preparation.grid import Y, zero_filled_size


@dataclass(frozen=True, eq=False)
class Outcome:
    images: tuple[Image, ...]
    algorithm: str
    seconds: float
    warnings: tuple[str, ...]


class SliceCalibration:
    def __init__(self, recipe: Recipe, first: AssembledFrame) -> None:
        if first.folded_along_z and recipe.needs_calibration and not first.missing:
            raise InputError("the volume is accelerated along kz; only acceleration along ky can be unfolded")
        self._recipe = recipe
        # A few gaps in a scan that announces no acceleration are lost lines.
        lost = first.encoding.acceleration == (1, 1) and 0 < first.missing < len(first.numbers) / 4
        self._context = auto.Context(first.encoding.count("slice") * len(first.planes), unfold=not lost)
        self.complex_output = recipe.common.output == "complex"
        # A volume's slices are calibrated as they are needed: all of their plans at once may not fit in memory.
        self._planes = first.planes if len(first.planes) > 1 else ()
        self._only = None if self._planes else self._calibrate(first.planes[0])

    def _calibrate(self, plane: Frame) -> CalibratedRecipe:
        return CalibratedRecipe(self._recipe, plane, self._context)

    def plane(self, index: int) -> CalibratedRecipe:
        return self._only or self._calibrate(self._planes[index])


def _zero_filled_shape(frame: AssembledFrame) -> Shape:
    width, height, _ = frame.encoding.recon.matrix
    return zero_filled_size(frame.encoding, Y) if frame.planes[0].trajectory is None else height, width


def require_affordable(recipe: Recipe, frame: AssembledFrame) -> None:
    """A few readouts can ask for a huge image."""
    plane, (width, height, _) = frame.planes[0], frame.encoding.recon.matrix
    # The non-uniform transforms work on a grid of twice the size.
    pixels = max(
        math.prod(_zero_filled_shape(frame)),
        height * width,
        plane.mask.size if plane.trajectory is None else 4 * height * width,
    )
    limits.require_at_most("the coil images' size in bytes", 8 * len(plane.kspace) * pixels, limits.COIL_IMAGES_BYTES)
    image_bytes = (8 if recipe.common.output == "complex" else 4) * len(frame.planes) * height * width
    limits.require_at_most("an image's size in bytes", image_bytes, limits.MESSAGE_BYTES - limits.HEADER_BYTES)


def calibrate_slice(recipe: Recipe, first: AssembledFrame) -> SliceCalibration:
    with running_job():
        return SliceCalibration(recipe, first)


def reconstruct_frame(calibration: SliceCalibration, frame: AssembledFrame) -> Outcome:
    started = time.perf_counter()
    width, height, _ = frame.encoding.recon.matrix
    zero_filled = _zero_filled_shape(frame)

    def reconstruct(index: int) -> tuple[np.ndarray, dict[str, np.ndarray], str, list[str]]:
        result: Reconstruction = calibration.plane(index)(frame.planes[index], zero_filled, (height, width))
        pixels = result.complex_image if calibration.complex_output else result.image
        return pixels, result.maps, result.algorithm, result.warnings

    with running_job():
        pixels, maps, names, remarks = zip(*parallel_map(reconstruct, range(len(frame.planes))), strict=True)
    seconds = time.perf_counter() - started

    algorithm = names[len(names) // 2]
    meta = {"Algorithm": [algorithm]}
    warnings = [warning for plane in remarks for warning in plane]
    if frame.folded_along_z:
        warnings.append("the volume is aliased along z: partitions were skipped")
    if frame.missing:
        counters = frame.header["idx"]
        meta |= {"MissingReadouts": [str(frame.missing)], "ImageComment": ["INCOMPLETE"]}
        warnings.append(
            f"slice {counters['slice']}, repetition {counters['repetition']} is incomplete: "
            f"{frame.missing} of the readouts that the header announces never came"
        )
    images = [make_image(frame, np.stack(pixels), 0, meta)]
    for series, name in enumerate(maps[0], 1):
        values = np.stack([plane[name] for plane in maps])
        images.append(make_image(frame, values, series, meta | {"SeriesDescription": [name]}))
    return Outcome(tuple(images), algorithm, seconds, tuple(dict.fromkeys(warnings)))
