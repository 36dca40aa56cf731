"""The user's own phantom and field map, from arrays or files."""

import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from protocol import limits
from protocol.errors import InputError, import_extra
from protocol.expansion import require_plausible
from protocol.header import Space
from scanner_sim.signal.phantoms.voxels import Picture, TissueMaps, Voxels
from scanner_sim.signal.tissues import BONE, FAT, FLUID, GREY_MATTER, MUSCLE, WHITE_MATTER, Tissue

ENDINGS = (".npy", ".nii", ".nii.gz")

_LABELS = (FLUID, GREY_MATTER, WHITE_MATTER, FAT, MUSCLE, BONE)  # from 1; the first three as FSL's FAST numbers them
_UNITS_M = {1: 1.0, 2: 1e-3, 3: 1e-6}  # by NIfTI's code; with none stated, millimetres


def tissue_maps(given: Any, image: Space) -> TissueMaps:
    """From amounts by tissue; from a NIfTI file of labels or of tissue maps; or from one image, as white matter."""
    if isinstance(given, Mapping):
        if not (given and all(isinstance(tissue, Tissue) for tissue in given)):
            raise InputError("the phantom's keys must be of the type scanner_sim.Tissue", "phantom")
        maps = {tissue: placed(amounts, image, "phantom") for tissue, amounts in given.items()}
    elif _is_nifti(given):
        values, to_patient_m = _read_nifti(Path(given), "phantom")
        layers = np.moveaxis(values, 3, 0) if values.ndim == 4 else _as_layers(values)
        if len(layers) > len(_LABELS):
            raise InputError(
                f"the phantom {given} has {len(layers)} tissues; at most {len(_LABELS)} are known", "phantom"
            )
        maps = {tissue: Voxels(own, to_patient_m) for tissue, own in zip(_LABELS, layers, strict=False) if own.any()}
    else:
        maps = {WHITE_MATTER: (whole := placed(given, image, "phantom"))}
        whole.values[...] /= np.abs(whole.values).max() or 1
    if not any(each.values.any() for each in maps.values()):
        raise InputError("the phantom must be finite and not all zero", "phantom")
    return TissueMaps(maps)


def placed(given: Any, image: Space, setting: str) -> Picture | Voxels:
    """A (y, x) array spans the FOV. A (z, y, x) one is axial: it spans a 3D scan's depth, or has cubic voxels."""
    if _is_nifti(given):
        values, to_patient_m = _read_nifti(Path(given), setting)
        return Voxels(_checked(values, (3,), given, setting), to_patient_m)
    values = _checked(
        _read_npy(Path(given), setting) if isinstance(given, str | os.PathLike) else given, (2, 3), given, setting
    )
    if values.ndim == 2:
        return Picture(values, image.fov_m[:2])
    steps_m = np.divide(image.fov_m, values.shape[::-1])
    steps_m[2] = steps_m[2] if image.matrix[2] > 1 else steps_m[0]
    return Voxels(values, np.column_stack([np.diag(steps_m)[:, ::-1], -steps_m * (np.array(values.shape[::-1]) // 2)]))


def _checked(given: Any, dimensions: tuple[int, ...], name: Any, setting: str) -> np.ndarray:
    values, what = (
        np.asarray(given),
        f"the {setting} {name}" if isinstance(name, str | os.PathLike) else f"the {setting}",
    )
    if values.ndim not in dimensions or values.dtype.kind not in "biufc" or not values.size:
        raise InputError(f"{what} is {values.dtype} {values.shape}; expected numbers as (y, x) or (z, y, x)", setting)
    if not np.isfinite(values).all():
        raise InputError(f"{what} must be finite", setting)
    return values.astype(np.complex64 if values.dtype.kind == "c" else np.float32)


def _is_nifti(given: Any) -> bool:
    return isinstance(given, str | os.PathLike) and os.fspath(given).lower().endswith(ENDINGS[1:])


def _read_npy(path: Path, setting: str) -> np.ndarray:
    try:
        with np.errstate(over="ignore"):  # mapping it checks its shape against the file's size
            return np.array(np.lib.format.open_memmap(path.expanduser(), "r"))
    except Exception as error:  # a damaged header raises many kinds
        raise InputError(f"the {setting} {path} cannot be read: {error}", setting) from None


def _read_nifti(path: Path, setting: str) -> tuple[np.ndarray, np.ndarray]:
    """The voxels and their affine to LPS metres. The volume keeps its orientation, and is centred on the isocentre."""
    nibabel = import_extra("nibabel", "nifti")
    try:
        image = nibabel.load(path.expanduser())
        limits.require_at_most(
            f"the size of {path} in voxels", int(np.prod(image.shape, dtype=float)), limits.IMAGE_VOXELS
        )
        require_plausible(
            f"the {setting} {path}", image.get_data_dtype().itemsize * math.prod(image.shape), path.expanduser()
        )
        with np.errstate(all="ignore"):
            # Labels stay as small as they are stored.
            plain = image.get_data_dtype() == np.uint8 and (image.dataobj.slope, image.dataobj.inter) == (1, 0)
            values = np.atleast_3d(
                np.array(image.dataobj.get_unscaled()) if plain else image.get_fdata(dtype=np.float32)
            )
        unit_m = _UNITS_M.get(int(image.header["xyzt_units"]) & 7, 1e-3)
    except InputError:
        raise
    except Exception as error:  # nibabel raises many kinds
        raise InputError(f"the {setting} {path} cannot be read: {error}", setting) from None
    axes_m = image.affine[:3, :3] * unit_m * np.array([[-1], [-1], [1]])
    finite = np.isfinite(values).all() and np.isfinite(axes_m).all()
    if values.ndim > 4 or not finite or not abs(np.linalg.det(axes_m)) > 0:
        raise InputError(f"the {setting} {path} must be finite, with at most 4 axes and a valid affine", setting)
    return values, np.column_stack([axes_m, -axes_m @ (np.array(values.shape[:3]) // 2)])


def _as_layers(values: np.ndarray) -> np.ndarray:
    """The amount of each tissue, from labels or from an ordinary image."""
    if np.isin(values, range(len(_LABELS) + 1)).all():
        return np.stack([values == label for label in range(1, len(_LABELS) + 1)]).view(np.uint8)
    layers = np.zeros((_LABELS.index(WHITE_MATTER) + 1, *values.shape), np.float32)
    layers[-1] = values / np.abs(values).max()
    return layers
