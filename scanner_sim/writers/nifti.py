"""NIfTI: (x, y, z), and a fourth axis for repetitions, contrasts and the like."""

from collections import Counter
from pathlib import Path

import nibabel
import numpy as np

from protocol.header import ScanHeader
from protocol.records import FRAME_COUNTERS, TICK_S
from scanner_sim.series import colours
from scanner_sim.writers.stack import Stack, trigger_ms, voxel_to_lps

Place = tuple[int, int]

_LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])
_RGB = np.dtype([(name, "u1") for name in "RGB"])
_SAME_POSITION_MM = 0.01
_ROUNDING_MM = 0.1  # headers keep positions to a tenth of a millimetre at worst
_SAME_AXIS = 1e-3  # of a voxel's side
_TICKS_A_DAY = round(86400 / TICK_S)


class _Slabs:
    """Where in space each image of a stack lies; images of one place follow each other in time."""

    def __init__(self, stack: Stack) -> None:
        self.places: list[Place] = []
        self._affines: dict[Place, np.ndarray] = {}
        positions: dict[tuple[int, ...], list[list[float]]] = {}
        for image in stack:
            # Some servers send a volume as slices that differ only in their position.
            affine, seen = voxel_to_lps(image), positions.setdefault(image.key, [])
            if (position := affine[:, 3].tolist()) not in seen:
                seen.append(position)
            self.places.append((int(image.header["slice"]), seen.index(position)))
            self._affines.setdefault(self.places[-1], affine)
            self.depth, self.rows, self.columns = image.data.shape[1:]

    def volumes(self) -> list[list[Place]]:
        """The places that share a regular grid, each time in their order along z."""
        parallel: list[list[Place]] = []
        for place in sorted(self._affines):
            if alike := next((own for own in parallel if self._parallel(own[0], place)), None):
                alike.append(place)
            else:
                parallel.append([place])
        return [run for counted in parallel for run in self._evenly_spaced(counted)]

    def affine(self, order: list[Place]) -> np.ndarray | None:
        """Of the volume that parallel slabs make in this order; None if they are not evenly spaced."""
        affine, corners = self._affines[order[0]].copy(), np.array([self._affines[each][:3, 3] for each in order])
        if np.allclose(corners, corners[0], rtol=0, atol=_SAME_POSITION_MM):  # one slab, or a source without positions
            return affine
        z, normal = np.arange(len(order)) * self.depth, affine[:3, 2] / np.linalg.norm(affine[:3, 2])
        fitted = np.polyfit(z, corners, 1)[0]
        # Slices may have gaps, and only a stack that is sheared beyond rounding gets a sheared affine.
        for step in (fitted @ normal * normal, fitted) if self.depth == 1 and fitted @ normal else (affine[:3, 2],):
            starts = corners - np.outer(z, step)
            if np.abs(starts - starts.mean(axis=0)).max() <= min(_ROUNDING_MM, np.linalg.norm(step) / 4):
                affine[:3, 2], affine[:3, 3] = step, starts.mean(axis=0)
                return affine
        return None

    def _parallel(self, one: Place, other: Place) -> bool:
        axes, others = self._affines[one][:3, :3], self._affines[other][:3, :3]
        return bool((np.abs(axes - others) <= _SAME_AXIS * np.linalg.norm(axes, axis=0)).all())

    def _evenly_spaced(self, counted: list[Place]) -> list[list[Place]]:
        normal = self._affines[counted[0]][:, 2]
        by_height = sorted(counted, key=lambda place: self._affines[place][:, 3] @ normal)
        for order in counted, by_height:
            if self.affine(order) is not None:
                return [order]
        return min(self._runs(counted), self._runs(by_height), key=len)

    def _runs(self, order: list[Place]) -> list[list[Place]]:
        """Any two slices are evenly spaced, so it takes three to show a stack among others."""
        runs = []
        while order:
            count = 2
            while count < len(order) and self.affine(order[: count + 1]) is not None:
                count += 1
            count = count if count > 2 else 1
            runs.append(order[:count])
            order = order[count:]
        return runs


def regular_stacks(stack: Stack) -> list[Stack]:
    """One affine places only slices that are parallel and evenly spaced, so each such set gets a file."""
    stacks = []
    for alike in stack.split(lambda image: (image.data.shape[1:], colours(image) is None)):
        slabs = _Slabs(alike)
        numbers = {place: number for number, places in enumerate(slabs.volumes()) for place in places}
        stacks += alike.grouped(numbers[place] for place in slabs.places)
    return stacks


def write_nifti(path: Path, stack: Stack, header: ScanHeader) -> None:
    slabs = _Slabs(stack)
    (order,) = slabs.volumes()
    affine = slabs.affine(order)
    assert affine is not None
    shape = max(Counter(slabs.places).values()), len(order), slabs.depth, slabs.rows, slabs.columns
    scale = stack.shared_rescaling()
    integers = stack.kept_integer_type() if scale else None
    dtype: np.dtype = np.dtype(np.float32)
    volumes = stack.volumes()
    if stack.is_colour:
        dtype, volumes, integers = _RGB, (volume.view(_RGB)[..., 0] for volume in stack.colour_volumes()), None
    elif integers is not None:
        dtype, volumes = integers, (image.data[0] for image in stack)
    values, times = np.zeros(shape, dtype), Counter[Place]()
    for place, volume in zip(slabs.places, volumes, strict=True):
        values[times[place], order.index(place)] = volume
        times[place] += 1
    voxels = values.reshape(len(values), -1, slabs.rows, slabs.columns).T
    version = nibabel.Nifti1Image if max(voxels.shape) <= 0x7FFF else nibabel.Nifti2Image
    image = version(voxels if voxels.shape[-1] > 1 else voxels[..., 0], None)
    if scale and integers is not None:
        image.header.set_slope_inter(*scale)
    image.set_qform(_LPS_TO_RAS @ affine, "scanner")
    image.set_sform(_LPS_TO_RAS @ affine, "scanner")
    step_s = _time_step_s(stack.grouped(slabs.places)[0], header)
    image.header.set_xyzt_units("mm", "sec" if step_s else None)
    image.header["pixdim"][4] = step_s or 1
    image.header.set_dim_info(freq=0, phase=1, slice=2)
    if units := "".join((first := next(iter(stack))).meta.get("Units", [])):  # NIfTI has no field for the values' unit
        image.header["descrip"] = f"{first.description[:60]} [{units[:16]}]".strip().encode("ascii", "replace")
    image.to_filename(path)


def _time_step_s(one_place: Stack, header: ScanHeader) -> float | None:
    """Between repetitions or between cardiac phases; None if the fourth axis counts anything else."""
    facts = [(image.key, int(image.header["acquisition_time_stamp"]), trigger_ms(image)) for image in one_place]
    keys, stamps, triggers_ms = zip(*facts, strict=True)
    counted = [name for name, spread in zip(FRAME_COUNTERS, np.ptp(keys, axis=0), strict=True) if spread]
    if counted == ["phase"]:
        return max(float(np.mean(np.diff(triggers_ms))), 0) / 1e3
    if counted != ["repetition"]:
        return None
    ticks = np.diff(stamps) % _TICKS_A_DAY  # stamps start again at midnight
    # The mean is finer than a tick, once pauses and lost frames are left out.
    typical = np.sort(ticks)[(len(ticks) - 1) // 2]
    step_s = float(ticks[np.abs(ticks - typical) <= 1].mean()) * TICK_S
    return header.tr_s if header.tr_s and (not step_s or abs(step_s - header.tr_s) < TICK_S) else step_s
