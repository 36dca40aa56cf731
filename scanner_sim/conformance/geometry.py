"""Whether an image's header puts it where its readouts were acquired. Zeros state nothing."""

import numpy as np

from protocol.data import TURNED, Image
from protocol.header import Space
from protocol.records import DIRECTIONS
from scanner_sim.conformance.diagnosis import Finding
from scanner_sim.conformance.edits import OBLIQUE
from scanner_sim.writers.stack import voxel_to_lps

_TOLERANCE = 0.01  # of a direction cosine, and of a length
_PIXELS = 1.01  # servers differ in which pixel the position is that of


def unstated(image: Image) -> list[str]:
    directed = image.header["read_dir"].any() or "ImageRowDir" in image.meta
    stated = {"position": directed or image.header["position"].any(), "directions": directed}
    return [name for name, has in (stated | {"field of view": image.header["field_of_view"].any()}).items() if not has]


def misplacement(image: Image, space: Space, is_turned: bool) -> Finding | None:
    """For the case with the edit `oblique`. `is_turned` says whether the pixels are, by 180°."""
    if TURNED in image.meta and not is_turned:
        detail = (
            "it sets Keep_image_geometry, and is not turned by 180° to lie along the directions of Siemens' readouts"
        )
        return Finding("wrong geometry", detail)
    lacking, fov_mm, problems = unstated(image), np.multiply(space.fov_m, 1e3), []
    wanted = np.array([OBLIQUE[name] for name in DIRECTIONS])
    steps = voxel_to_lps(image)[:3, :3].T
    axes = steps / np.linalg.norm(steps, axis=1, keepdims=True) * (-1 if is_turned else 1)
    axes[2] *= np.sign(axes[2] @ wanted[2]) or 1  # a single slice is the same from either side
    offset_mm = wanted @ (image.header["position"] - OBLIQUE["position"])
    if "position" not in lacking and not (np.abs(offset_mm) <= fov_mm / space.matrix * (_PIXELS, _PIXELS, 0.25)).all():
        problems.append(
            f"the position is {_listed(image.header['position'])} mm in place of {_listed(OBLIQUE['position'])}"
        )
    if "directions" not in lacking and not np.allclose(axes, wanted, atol=_TOLERANCE):
        angles = np.degrees(np.arccos(np.clip((axes * wanted).sum(axis=1), -1, 1)))
        problems.append(f"the read, phase and slice directions are off by {_listed(angles.round())} degrees")
    if "field of view" not in lacking and not np.allclose(image.header["field_of_view"], fov_mm, rtol=_TOLERANCE):
        problems.append(
            f"the field of view is {_listed(image.header['field_of_view'])} mm in place of {_listed(fov_mm)}"
        )
    return Finding("wrong geometry", "; ".join(problems)) if problems else None


def _listed(values: np.ndarray | tuple[float, ...]) -> str:
    return f"({', '.join(f'{value + 0:.4g}' for value in values)})"
