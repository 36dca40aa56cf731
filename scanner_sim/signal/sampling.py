"""Where and when the signal is sampled."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from protocol.header import Space

Vector = tuple[float, ...]  # patient coordinates: left, posterior, superior

CENTRAL_CELLS = 0.25  # a readout that comes this much less near to k = 0 than the nearest still crosses it

_SAME_KZ_PER_M = 0.05
_LAYER_M, _MOST_LAYERS = 0.002, 9


def rotated(vectors: np.ndarray, angles_deg: Sequence[float]) -> np.ndarray:
    """(vector, 3), turned about the L, P and S axes in that order. SciPy's rotations are slow to load."""
    vectors = np.array(vectors, float)
    for axis, angle in enumerate(np.radians(angles_deg)):
        pair, cosine, sine = [(axis + 1) % 3, (axis + 2) % 3], np.cos(angle), np.sin(angle)
        vectors[:, pair] = vectors[:, pair] @ [[cosine, sine], [-sine, cosine]]
    return vectors


@dataclass(frozen=True)
class Plane:
    """A slice: its centre, and the directions of the image's x and y axes."""

    centre_m: Vector = (0.0, 0.0, 0.0)
    read: Vector = (1.0, 0.0, 0.0)
    phase: Vector = (0.0, 1.0, 0.0)
    handedness: int = 1  # -1 if the partition index increases opposite to read × phase

    @property
    def normal(self) -> np.ndarray:
        return np.cross(self.read, self.phase) * self.handedness

    def partitions(self, image: Space) -> list[Self]:
        """The planes of the slice or the volume that is centred on this one."""
        depth = image.matrix[2]
        return [self.shifted((z - depth // 2) * image.fov_m[2] / depth) for z in range(depth)]

    def shifted(self, along_normal_m: float) -> Self:
        return replace(self, centre_m=tuple((self.centre_m + along_normal_m * self.normal).tolist()))


@dataclass(frozen=True)
class Grid:
    """Points on a plane, with its centre at index n // 2. Pairs are (x, y)."""

    plane: Plane
    size: tuple[int, int]
    step_m: tuple[float, float]
    thickness_m: float = 0.0  # of the slice that it stands for

    flat = True  # its points lie on its plane

    @classmethod
    def of_pixels(cls, plane: Plane, image: Space) -> Self:
        across_m, down_m, thickness_m = np.divide(image.fov_m, image.matrix).tolist()
        return cls(plane, image.matrix[:2], (across_m, down_m), thickness_m)

    @cached_property
    def x_m(self) -> np.ndarray:
        """(1, x)"""
        return ((np.arange(self.size[0]) - self.size[0] // 2) * self.step_m[0]).astype(np.float32)[None]

    @cached_property
    def y_m(self) -> np.ndarray:
        """(y, 1)"""
        return ((np.arange(self.size[1]) - self.size[1] // 2) * self.step_m[1]).astype(np.float32)[:, None]

    @property
    def shape(self) -> tuple[int, int]:
        return self.size[1], self.size[0]

    def shifted(self, along_normal_m: float) -> Self:
        return replace(self, plane=self.plane.shifted(along_normal_m)) if along_normal_m else self

    def layers_m(self) -> list[float]:
        """Offsets along the normal that sample the slice's thickness evenly."""
        count = min(max(1, math.ceil(self.thickness_m / _LAYER_M - 1e-6)), _MOST_LAYERS)
        return [(index - (count - 1) / 2) * self.thickness_m / count for index in range(count)]

    @cached_property
    def bounds_m(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For the rows and for the columns: the lowest and the highest coordinates of each, as (row, 3)."""
        points_m = self.points_m()
        return [(points_m.min(axis).T, points_m.max(axis).T) for axis in (2, 1)]

    def points_m(self) -> np.ndarray:
        """(3, y, x) in patient coordinates."""
        vectors = self.plane.centre_m, self.plane.read, self.plane.phase
        centre, read, phase = (np.array(v, np.float32)[:, None, None] for v in vectors)
        return centre + read * self.x_m + phase * self.y_m


@dataclass(frozen=True, eq=False)
class Sampling:
    """The samples of some readouts, and the sequence's timing that sets their contrast."""

    k_per_m: np.ndarray  # (readout, sample, 2): cycles per metre along the read and phase axes
    since_excitation_s: np.ndarray  # (readout, sample)
    te_s: float
    tr_s: float
    flip_angle_deg: float
    # (readout, sample), with refocusing pulses: the time for which off-resonance has acted, zero at a spin echo
    dephasing_s: np.ndarray | None = None
    phase_rad: np.ndarray | None = None  # (readout, sample): what the RF and receiver phases add
    kz_per_m: np.ndarray | None = None  # (readout,), in a volume or between simultaneous slices
    kz_sweep_per_m: np.ndarray | None = None  # (readout, sample): what a 3D trajectory adds to that; 0 at the echo
    echo_delay_s: np.ndarray | None = None  # (readout,): how much later than `te_s` a further echo comes
    echo_sample: int = -1  # the sample at which the phase graph is evaluated; by default the nearest to k = 0
    central: np.ndarray | None = None  # (readout,): which cross k = 0, where the frame has further samplings

    def __post_init__(self) -> None:
        if self.echo_sample < 0:
            nearest = int(np.einsum("rsk,rsk->rs", self.k_per_m, self.k_per_m).argmin())
            object.__setattr__(self, "echo_sample", nearest % self.k_per_m.shape[1])

    def __getitem__(self, readouts: slice | np.ndarray) -> Self:
        parts: dict[str, Any] = {name: v[readouts] for name, v in vars(self).items() if isinstance(v, np.ndarray)}
        return replace(self, **parts)

    def with_kz(self, kz_per_m: np.ndarray) -> Self:
        """In a volume, from each sample's kz."""
        at_echo = kz_per_m[:, self.echo_sample]
        sweep = kz_per_m - at_echo[:, None]
        return replace(self, kz_per_m=at_echo, kz_sweep_per_m=sweep if np.abs(sweep).max() > _SAME_KZ_PER_M else None)

    @property
    def delays_s(self) -> np.ndarray:
        """(sample,): the time since the echo sample, which is the same in every readout."""
        return self.since_excitation_s[0] - self.since_excitation_s[0, self.echo_sample]
