"""A frame's non-Cartesian readouts, joined into shots with a trajectory in cycles per pixel."""

from collections.abc import Callable, Sequence

import numpy as np

from protocol.errors import InputError
from protocol.header import Encoding
from protocol.records import PARTITION
from recon_server.assembly.assembled import Kspace
from recon_server.assembly.shot_table import Shot, average_repeats, join_segments, tabulate
from recon_server.assembly.stacks import stacked, with_kz
from recon_server.parameters import CommonParameters
from recon_server.readouts.prepared import Shots
from recon_server.readouts.trajectory_units import ROUNDING, UnitReader
from recon_server.spaces import STALE, Z, centre_that_fits, largest_grid, zero_filled_size

_NEGLIGIBLE = 1e-3
_FURTHEST = 0.55  # cycles per pixel: a measured trajectory may pass the edge of k-space a little


def check_trajectory(trajectory: np.ndarray, shape: tuple[int, ...]) -> None:
    """Refuse what is not of that shape and in cycles per pixel."""
    if trajectory.shape != shape:
        raise InputError(f"the trajectory has shape {trajectory.shape}; these samples and this image need {shape}")
    _require_usable(trajectory)
    if (reach := np.abs(trajectory).max()) > _FURTHEST:
        raise InputError(f"the trajectory reaches {reach:.4g}, beyond ±0.5 cycles per pixel")


def _require_usable(trajectory: np.ndarray) -> None:
    if not np.isfinite(trajectory).all():
        raise InputError("the trajectory holds NaN or infinite values")
    if not trajectory.any():
        raise InputError("the trajectory is zero throughout")


class ShotJoiner:
    """One instance handles all frames of an encoding, so that they agree in their units and in being a stack."""

    def __init__(self, encoding: Encoding, parameters: CommonParameters, inform: Callable[[str], None]) -> None:
        self._encoding, self._inform = encoding, inform
        self._units = UnitReader(encoding, parameters.trajectory_units or encoding.trajectory_units, inform)
        self._deep = max(encoding.encoded.matrix[Z], encoding.recon.matrix[Z]) > 1
        self._is_stack: bool | None = None

    def __call__(self, parts: Sequence[Shots], headers: np.ndarray) -> Kspace:
        """One frame from its readouts in the order of arrival; `headers` are theirs."""
        encoding, counters = self._encoding, headers["idx"]
        counted = encoding.count(PARTITION) > 1 or (self._deep and np.ptp(counters[PARTITION]) > 0)
        counted &= bool(counters[PARTITION].any())
        arrays = (each for part in parts for each in zip(part.data, part.trajectory, strict=True))
        places = enumerate(zip(arrays, (counters[PARTITION] * counted).tolist(), strict=True))
        readouts = [Shot(data, path, place, partition) for place, ((data, path), partition) in places]
        acquired = self._without_strays(join_segments(readouts, counters))
        kspace, columns, mask = tabulate(shots := average_repeats(acquired))
        if mask.size == 1:  # a single stray sample between two frames: with an empty mask, it gives no image
            return Kspace(kspace[None], ~mask[None], columns[..., :2])
        _require_usable(columns)
        trajectory, density = self._trajectory(columns, mask, np.array([shot.partition for shot in shots]), counted)
        if np.abs(trajectory).max() > 0.5 + ROUNDING:
            # As in a Cartesian scan, what the image's resolution cannot use is left out.
            mask &= (np.abs(trajectory) <= 0.5 + ROUNDING).all(axis=-1)
            kspace[:, ~mask], trajectory[~mask] = 0, 0
        first_readouts = np.array([[shot.readout for shot in shots]])
        joined = Kspace(kspace[None], mask[None], trajectory, density, first_readouts, len(shots) / len(acquired))
        if not joined.has_kz or self._is_stack is False:
            return joined
        stack = stacked(joined, zero_filled_size(encoding, Z), like_before=bool(self._is_stack))
        self._is_stack = self._is_stack or stack is not None
        return stack or joined

    def _without_strays(self, shots: list[Shot]) -> list[Shot]:
        """Simulators and sequences add readouts that stay at one k: a single sample, or one with no gradients."""
        axes = slice(2 + self._deep)
        moving = [shot for shot in shots if (shot.trajectory[-1, axes] != shot.trajectory[:, axes]).any()]
        if 0 < len(moving) < len(shots):
            self._inform("readouts that stay at one point of k-space were left out")
        return moving or shots

    def _trajectory(
        self, columns: np.ndarray, mask: np.ndarray, partitions: np.ndarray, counted: bool
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """In cycles per pixel, with a kz for a volume, and the density weights if a column holds them."""
        reach = np.array([np.abs(column).max() for column in np.moveaxis(columns, -1, 0)], np.float64)
        kz, density = None, None
        if len(reach) > 2 and _holds_weights(columns[..., 2], mask) and (counted or not self._deep):
            density = self._weights(columns, 2)
        elif len(reach) > 2 and np.ptp(columns[..., 2][mask]) > _NEGLIGIBLE * reach[:3].max():
            kz = columns[..., 2]
        if len(reach) > 3 and (kz is not None or counted) and _holds_weights(columns[..., 3], mask):
            density = self._weights(columns, 3)
        if (kz is not None or counted) and not self._deep:
            what = "its partitions are counted" if kz is None else f"its kz runs from {kz.min():g} to {kz.max():g}"
            raise InputError(f"the scan is 3D, since {what}, but the header's matrixSize has z = 1")
        if kz is not None and not (counted and _follows(kz, mask, partitions)):
            return columns[..., :3] * self._units.scale_to_pixels(reach[:3]), density
        in_plane = columns[..., :2] * self._units.scale_to_pixels(reach[:2])
        if not counted:
            return in_plane, density
        # Writers give a stack's kz in units of its own, so the counters decide all but its direction.
        steps, depth = partitions - _central_partition(self._encoding), zero_filled_size(self._encoding, Z)
        if kz is not None and kz[partitions.argmax(), 0] < kz[partitions.argmin(), 0]:
            steps = steps.min() + steps.max() - steps
        return with_kz(in_plane, steps / depth), density

    def _weights(self, columns: np.ndarray, index: int) -> np.ndarray:
        self._inform(f"the trajectory's {'third' if index == 2 else 'fourth'} column is taken to hold density weights")
        return np.ascontiguousarray(columns[..., index])


def _changes_along_shots(column: np.ndarray, mask: np.ndarray) -> bool:
    return bool(np.abs(column - column[:, :1])[mask].max() > _NEGLIGIBLE * np.abs(column).max())


def _holds_weights(column: np.ndarray, mask: np.ndarray) -> bool:
    return column.min() >= 0 and _changes_along_shots(column, mask)


def _follows(kz: np.ndarray, mask: np.ndarray, partitions: np.ndarray) -> bool:
    """Whether kz takes equal steps with the counter. Some 3D trajectories use that to number their interleaves."""
    if not np.ptp(partitions) or _changes_along_shots(kz, mask):
        return False
    line = np.polyval(np.polyfit(partitions, kz[:, 0], 1), partitions)
    return bool(np.abs(kz[:, 0] - line).max() < _NEGLIGIBLE * np.ptp(kz[:, 0]))


def _central_partition(encoding: Encoding) -> int:
    """The stated one, if all partitions then lie on the grid. It is often left at zero."""
    limit, size = encoding.steps(Z), largest_grid(encoding, Z)
    if limit.size > STALE * size:
        raise InputError(f"the scan has {limit.size} partitions, but the header's matrixSize has z = {size}")
    if limit.center <= limit.minimum:
        return limit.minimum + limit.size // 2
    return limit.minimum + centre_that_fits(limit.center - limit.minimum, limit.size, max(size, limit.size))
