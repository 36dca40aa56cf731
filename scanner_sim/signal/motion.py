"""Rigid motion in six degrees of freedom: of the subject over time, and of the slices that follow it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from scanner_sim.signal.sampling import Grid, Plane, Vector, rotated

Motion = Callable[[np.ndarray], np.ndarray]  # from times to (time, 6): the fields of a Placement

_WAVES = 16
_TREMOR_HZ, _DRIFT_HZ = (0.1, 2.0), (0.002, 0.03)
_JERK_EVERY_S, _JERK_S = 8.0, 0.3
_DEGREES_PER_M = 1000  # heads that shift by a millimetre also turn by about a degree


@dataclass(frozen=True)
class Placement:
    """A turn about the L, P and S axes through the isocentre, in that order, and then a shift."""

    shift_m: Vector = (0.0, 0.0, 0.0)
    rotation_deg: Vector = (0.0, 0.0, 0.0)

    @classmethod
    def of(cls, row: np.ndarray) -> Self:
        return cls(tuple(row[:3].tolist()), tuple(row[3:].tolist()))

    def __bool__(self) -> bool:
        return any(self.shift_m) or any(self.rotation_deg)

    @cached_property
    def _turn(self) -> np.ndarray:
        """Turns row vectors."""
        return rotated(np.eye(3), self.rotation_deg)

    def moved(self, plane: Plane) -> Plane:
        return _transformed(plane, self._turn, np.array(self.shift_m)) if self else plane

    def undone(self, plane: Plane) -> Plane:
        return _transformed(plane, self._turn.T, -self._turn @ self.shift_m) if self else plane

    def displacements_m(self, point_m: Vector, later: np.ndarray) -> np.ndarray:
        """(row, 3): how far the tissue that is now at a point has gone from it, in each of the `later` placements."""
        at_rest = np.tile(self._turn @ np.subtract(point_m, self.shift_m), (len(later), 1))
        for axis, angles in enumerate(np.radians(later[:, 3:]).T):
            first, second = (axis + 1) % 3, (axis + 2) % 3
            turned = (at_rest[:, first] + 1j * at_rest[:, second]) * np.exp(1j * angles)
            at_rest[:, first], at_rest[:, second] = turned.real, turned.imag
        return at_rest + later[:, :3] - point_m


UNMOVED = Placement()


def _transformed(plane: Plane, turn: np.ndarray, shift_m: np.ndarray) -> Plane:
    centre, read, phase = np.array([plane.centre_m, plane.read, plane.phase]) @ turn
    return replace(
        plane, centre_m=tuple((centre + shift_m).tolist()), read=tuple(read.tolist()), phase=tuple(phase.tolist())
    )


@dataclass(frozen=True)
class GridInSubject(Grid):
    """Where a grid's points lie in the subject at rest. A flat phantom belongs to the slice as it was `planned`."""

    planned: Plane = Plane()  # noqa: RUF009  it is frozen

    @cached_property
    def _own(self) -> Grid:
        return Grid(self.plane, self.size, self.step_m, self.thickness_m)

    @cached_property
    def x_m(self) -> np.ndarray:
        return self._along(self.planned.read)

    @cached_property
    def y_m(self) -> np.ndarray:
        return self._along(self.planned.phase)

    def points_m(self) -> np.ndarray:
        return self._own.points_m()

    def _along(self, direction: Vector) -> np.ndarray:
        return ((self.points_m().T - self.planned.centre_m) @ direction).T.astype(np.float32)


def along_rows(rows: np.ndarray) -> Motion:
    """Each row is a time and a placement. It is linear between them, and still before and after."""
    return lambda times_s: np.column_stack([np.interp(times_s, rows[:, 0], column) for column in rows.T[1:]])


def tremor(rms_m: float, seed: int) -> Motion:
    """Quick shifts about the rest position."""
    waves = _Waves(np.random.default_rng([seed, 3]), 3, _TREMOR_HZ)
    return lambda times_s: np.pad(rms_m * waves(times_s), [(0, 0), (0, 3)])


def drifts_and_jerks(rms_m: float, seed: int) -> Motion:
    """From the rest position, a slow drift, and a quick move to another place every few seconds."""
    drift, sizes = _Waves(np.random.default_rng([seed, 3, 6]), 6, _DRIFT_HZ), np.repeat([1, _DEGREES_PER_M], 3)

    def jerk(number: int) -> np.ndarray:
        """When it starts, as a fraction of its turn, and where it leads."""
        random = np.random.default_rng([seed, 3, 7, number + 1])
        return np.append(random.random(), random.standard_normal(6) * (number >= 0))

    def motion(times_s: np.ndarray) -> np.ndarray:
        numbers, own = np.unique(np.maximum(times_s // _JERK_EVERY_S, 0).astype(int), return_inverse=True)
        before, after = (np.array([jerk(number + step) for number in numbers.tolist()])[own] for step in (-1, 0))
        since_s = times_s - numbers[own] * _JERK_EVERY_S - after[:, 0] * (_JERK_EVERY_S - _JERK_S)
        done = np.sin(np.pi / 2 * np.clip(since_s / _JERK_S, 0, 1))[:, None] ** 2
        jerked = before[:, 1:] + done * (after - before)[:, 1:]
        # The drift counts twice in the variance, since its start is taken off.
        return rms_m * sizes * (jerked + drift(times_s) - drift(np.zeros(1))) / np.sqrt(3)

    return motion


def together(parts: Sequence[Motion]) -> Motion | None:
    return partial(_summed, parts) if parts else None


def _summed(parts: Sequence[Motion], times_s: np.ndarray) -> np.ndarray:
    return np.sum([part(times_s) for part in parts], axis=0)


class _Waves:
    """Smooth functions of time alone, so that every slice and the truth agree on them. Their RMS is 1."""

    def __init__(self, random: np.random.Generator, count: int, band_hz: tuple[float, float]) -> None:
        self._frequencies_hz = band_hz[0] * (band_hz[1] / band_hz[0]) ** random.random((count, _WAVES))
        self._phases = random.uniform(0, 2 * np.pi, (count, _WAVES))

    def __call__(self, times_s: np.ndarray) -> np.ndarray:
        waves = np.sin(2 * np.pi * self._frequencies_hz * times_s[:, None, None] + self._phases)
        return np.sqrt(2 / _WAVES) * waves.sum(axis=-1)
