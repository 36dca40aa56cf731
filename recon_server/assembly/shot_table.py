"""A frame's non-Cartesian readouts as one table of shots: segments joined, averages taken, short shots padded."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from protocol import limits
from protocol.records import LINE, PARTITION

_CONTINUOUS = 3.0  # a segment continues a shot if it starts within this many sample spacings of its end


@dataclass(frozen=True, eq=False)
class Shot:
    data: np.ndarray  # (coil, sample)
    trajectory: np.ndarray  # (sample, column)
    readout: int  # the place of its first readout among the frame's headers
    partition: int = 0  # its counter

    def __len__(self) -> int:
        return len(self.trajectory)

    def leads_to(self, other: Self) -> bool:
        steps = np.linalg.norm(np.diff([*self.trajectory[-2:, :2], other.trajectory[0, :2]], axis=0), axis=1)
        return len(self) > 1 and steps[1] <= _CONTINUOUS * steps[0]


def join_segments(readouts: list[Shot], counters: np.ndarray) -> list[Shot]:
    """Shots from their readouts, which have the MRD `counters`. Other uses of the segment counter are left alone."""
    if (counters["segment"] == counters["segment"][0]).all():
        return readouts
    keys = counters[[PARTITION, LINE, "average", "segment"]].tolist()
    chains: list[list[Shot]] = []
    follower = None
    for index in sorted(range(len(keys)), key=keys.__getitem__):
        if keys[index] == follower and chains[-1][-1].leads_to(readouts[index]):
            chains[-1].append(readouts[index])
        else:
            chains.append([readouts[index]])
        *shot, segment = keys[index]
        follower = *shot, segment + 1
    return [
        replace(
            chain[0],
            data=np.hstack([part.data for part in chain]),
            trajectory=np.vstack([part.trajectory for part in chain]),
        )
        for chain in chains
    ]


def average_repeats(shots: list[Shot]) -> list[Shot]:
    """Average the shots with the same trajectory and partition. Averages with different trajectories are all kept."""
    repeats: dict[tuple[int, bytes], list[Shot]] = {}
    for shot in shots:
        repeats.setdefault((shot.partition, shot.trajectory.tobytes()), []).append(shot)
    return [
        replace(same[0], data=np.mean([shot.data for shot in same], axis=0)) if len(same) > 1 else same[0]
        for same in repeats.values()
    ]


def tabulate(shots: list[Shot]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The k-space (coil, shot, sample), the trajectory (shot, sample, column), and the mask of what is not padding."""
    lengths = np.array([len(shot) for shot in shots])
    shape, coils = (len(shots), int(lengths.max())), len(shots[0].data)
    columns = min(shot.trajectory.shape[1] for shot in shots)
    limits.require_at_most("a frame's size in bytes", 8 * coils * shape[0] * shape[1], limits.SCAN_MEMORY_BYTES)
    kspace, trajectory = np.zeros((coils, *shape), np.complex64), np.zeros((*shape, columns), np.float32)
    for row, shot in enumerate(shots):
        kspace[:, row, : len(shot)], trajectory[row, : len(shot)] = shot.data, shot.trajectory[:, :columns]
    return kspace, trajectory, np.arange(shape[1]) < lengths[:, None]
