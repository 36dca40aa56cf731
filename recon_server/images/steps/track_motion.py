"""`track-motion`: prospective motion correction (Thesen et al., MRM 44:457, 2000).

Each volume is registered to the first, and the scanner is told to move its slices by the pose that was found. Slices
are placed by their own headers, so the pose is the subject's, whether or not the scanner has obeyed.
"""

from collections.abc import Iterator
from dataclasses import replace
from importlib import import_module

import numpy as np
import scipy

from protocol.data import Image
from protocol.errors import InputError
from protocol.feedback import Feedback
from protocol.support.options import Options
from recon_server.images.steps.interface import WARNING, ImageStep
from recon_server.numerics.registration import Placed, Registration

SHIFT, ROTATION = "MotionShift_mm", "MotionRotation_deg"

_LEAST_EXPLAINED = 0.7
_TOLERANCE_MM = 0.1
_LOST = "track-motion could not match some images to the first; they have no pose, and the slices stayed in place"


def _track(volumes: Iterator[list[Image]], parameters: Options) -> Iterator[list[Image] | Feedback]:
    register, pose = None, np.eye(4)
    for images in volumes:
        parts = [_placed(image) for image in images]
        if register is None:
            register = Registration(_as_one_volume(parts))
        else:
            found, explained = register(parts, pose)
            if not explained >= _LEAST_EXPLAINED:
                yield [_with(image, **{WARNING: [_LOST]}) for image in images]
                continue
            pose = found
        shift_mm = pose[:3, 3]
        rotation_deg = scipy.spatial.transform.Rotation.from_matrix(pose[:3, :3]).as_euler("xyz", degrees=True)
        attributes = {name: [f"{v:.4f}" for v in each] for name, each in ((SHIFT, shift_mm), (ROTATION, rotation_deg))}
        # Further echoes would only say the same again.
        if not images[0].header["contrast"]:
            yield Feedback(shift_m=tuple(shift_mm / 1e3), rotation_deg=rotation_deg)
        yield [_with(image, **attributes) for image in images]


def _with(image: Image, **meta: list[str]) -> Image:
    return replace(image, meta=image.meta | meta)


def _placed(image: Image) -> Placed:
    header, shape = image.header, np.array(image.data.shape[1:])
    axes = np.array([header[name] for name in ("slice_dir", "phase_dir", "read_dir")], float)
    if not axes[0].any():
        axes[0] = np.cross(axes[2], axes[1])
    steps = axes * (np.where(header["field_of_view"][::-1] > 0, header["field_of_view"][::-1] / shape, 1))[:, None]
    if not (np.isfinite(steps).all() and abs(np.linalg.det(steps)) > 0):
        raise InputError("track-motion needs the images' directions, and their headers have none")
    to_patient = np.eye(4)
    to_patient[:3, :3], to_patient[:3, 3] = steps.T, header["position"] - shape // 2 @ steps
    magnitudes = np.linalg.norm(np.nan_to_num(np.abs(image.data).astype(np.float32), posinf=0), axis=0)
    return Placed(magnitudes, to_patient)


def _as_one_volume(parts: list[Placed]) -> Placed:
    if len(parts) == 1:
        return parts[0]
    first, *_, last = parts = sorted(parts, key=lambda part: part.to_patient[:, 3] @ parts[0].to_patient[:, 0])
    to_patient, depth = first.to_patient.copy(), len(first.values)
    to_patient[:, 0] = (last.to_patient - first.to_patient)[:, 3] / (len(parts) - 1) / depth
    regular = abs(np.linalg.det(to_patient)) > 0 and all(
        part.values.shape == first.values.shape
        and np.allclose(part.to_patient[:, 1:3], to_patient[:, 1:3], atol=_TOLERANCE_MM / max(part.values.shape))
        and np.allclose(part.to_patient[:, 3], to_patient @ [index * depth, 0, 0, 1], atol=_TOLERANCE_MM)
        for index, part in enumerate(parts)
    )
    if not regular:
        raise InputError("track-motion needs one slice, a volume, or a stack of parallel and evenly spaced slices")
    return Placed(np.concatenate([part.values for part in parts]), to_patient)


def _warm_up() -> None:
    for library in ("scipy.ndimage", "scipy.spatial.transform"):
        import_module(library)


TRACK_MOTION = ImageStep(
    "track-motion",
    "Registers each volume or single slice to the first, and moves the slices after the subject",
    _track,
    group="slices",
    across_time=True,
    steers=True,
    warm_up=_warm_up,
)
