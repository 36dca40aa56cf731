"""Estimates of a frame's memory, made before it runs: a few readouts can ask for a huge image."""

import math

from protocol import limits
from protocol.errors import InputError
from protocol.header import Encoding
from protocol.records import LINE, PARTITION
from recon_server.algorithms.chain import VIRTUAL_COILS
from recon_server.assembly.assembled import AssembledFrame
from recon_server.frames.cutter import image_layout
from recon_server.readouts.framing import partitions_per_shot
from recon_server.recipe import Recipe

_SAMPLE_BYTES = 8
_PLANE_COPIES = 8  # of a plane's coil images, that the algorithms work with at once
_VOLUME_COPIES = 2  # the k-space, and its planes
_IMAGE_COPIES = 4
# For a volume that is solved whole: the copies of it for each coil, and those beside them.
_GRIDDING_COPIES, _SOLVING_COPIES = (2, 14), (6, 60)
_MAX_MISSING_PER_RECEIVED = 200  # readouts
_SMALL_FRAME_BYTES = 64 * limits.MIB


def expected_bytes(encoding: Encoding, coils: int) -> int:
    """The memory for assembling and reconstructing one frame, estimated from the header alone."""
    width, (_, rows, depth) = encoding.recon.matrix[0], encoding.encoded.matrix
    plane = _SAMPLE_BYTES * coils * rows * width
    return (_VOLUME_COPIES * depth + _PLANE_COPIES) * plane + _IMAGE_COPIES * 4 * math.prod(encoding.recon.matrix)


def require_room_for_volume(recipe: Recipe, encoding: Encoding, coils: int, budget: int) -> None:
    """Refuses, from its header alone, a volume that the server could never hold."""
    partitions, depth = encoding.count(PARTITION), encoding.recon.matrix[2]
    # Some writers of 2D scans put their number of slices in z.
    if partitions == 1 and (encoding.has_lines or depth <= encoding.count("slice")):
        return
    need = expected_bytes(encoding, coils)
    if not encoding.has_lines:
        shots = recipe.common.shots_per_frame or encoding.count(LINE) // encoding.acceleration[0]
        # The limits of a 3D trajectory may announce partitions that never come, so count no more than Nyquist needs.
        shots = min(shots * partitions_per_shot(encoding), 2 * math.prod(encoding.recon.matrix[1:]))
        samples = _SAMPLE_BYTES * coils * shots * encoding.recon.matrix[0]
        whole = partitions == 1 or recipe.takes_volumes
        need = _VOLUME_COPIES * samples + _IMAGE_COPIES * 4 * math.prod(encoding.recon.matrix)
        need += _whole_bytes(recipe, coils, math.prod(encoding.recon.matrix)) if whole else 0
    if need > budget:
        size = " x ".join(map(str, encoding.recon.matrix))
        raise InputError(
            f"a volume of {size} with {coils} coil(s) needs about {need / limits.MIB:,.0f} MiB, and the server's "
            f"whole budget is {budget / limits.MIB:,.0f} MiB (recon-server serve --memory)"
        )


def _whole_bytes(recipe: Recipe, coils: int, voxels: int) -> int:
    """`auto` may have to unfold it."""
    solves = not recipe.algorithms or any(each.algorithm.parallel for each in recipe.algorithms)
    each, beside = _SOLVING_COPIES if solves else _GRIDDING_COPIES
    coils = min(coils, recipe.common.virtual_coils or (VIRTUAL_COILS if solves else coils))
    return _SAMPLE_BYTES * voxels * (each * coils + beside)


def is_nearly_empty(frame: AssembledFrame) -> bool:
    """Whether it is large and all but empty, so that its image would cost much and show nothing."""
    return frame.missing > _MAX_MISSING_PER_RECEIVED * len(frame.numbers) and frame.nbytes > _SMALL_FRAME_BYTES


def frame_bytes(recipe: Recipe, frame: AssembledFrame) -> tuple[int, int]:
    """The working memory of its reconstruction, and the size of its images. Refuses a frame beyond the limits."""
    (_, coils, rows, columns), layout = frame.kspace.data.shape, image_layout(frame.encoding, frame.kspace)
    zero_filled, cropped = layout.plane_shapes
    # The non-uniform transforms work on a grid of twice the size.
    grid = rows * columns if frame.kspace.trajectory is None else 4 * math.prod(cropped)
    coil_images = _SAMPLE_BYTES * coils * max(math.prod(zero_filled), math.prod(cropped), grid)
    limits.require_at_most("the coil images' size in bytes", coil_images, limits.COIL_IMAGES_BYTES)
    working = _PLANE_COPIES * coil_images
    if frame.kspace.has_kz or (recipe.takes_volumes and frame.kspace.trajectory is not None):
        working = max(working, _whole_bytes(recipe, coils, math.prod(layout.zero_filled)))
    elif recipe.across_time and frame.kspace.trajectory is not None:  # every slice of a stack has its own past
        working += (
            (layout.cropped[0] - 1) * _PLANE_COPIES * _SAMPLE_BYTES * min(coils, VIRTUAL_COILS) * math.prod(cropped)
        )
    depth = layout.cropped[0] * (frame.encoding.multiband.factor if frame.encoding.multiband else 1)
    image = (8 if recipe.output == "complex" else 4) * depth * math.prod(cropped)
    limits.require_at_most("an image's size in bytes", image, limits.MESSAGE_BYTES - limits.HEADER_BYTES)
    return _VOLUME_COPIES * frame.nbytes + working + _IMAGE_COPIES * image, image
