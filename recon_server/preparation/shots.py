"""Non-Cartesian readouts to shots with a trajectory in cycles per pixel."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from protocol.data import Readouts
from protocol.errors import InputError
from protocol.header import Encoding
from recon_server.algorithms.interface import Frame
from recon_server.preparation.lines import kept_samples
from recon_server.preparation.parameters import CommonParameters
from recon_server.preparation.whitening import Whitener

_ROUNDING = 1e-4


@dataclass(frozen=True, eq=False)
class Shots:
    data: np.ndarray  # (readout, coil, sample)
    trajectory: np.ndarray  # (readout, sample, column), in the sender's units

    def __getitem__(self, part: slice | np.ndarray) -> Self:
        return type(self)(self.data[part], self.trajectory[part])


def is_noncartesian(encoding: Encoding, readouts: Readouts) -> bool:
    """Whether the readouts are placed by their trajectory, and not by their line counters."""
    placed = readouts.trajectory is not None and readouts.trajectory.shape[-1] > 1
    if encoding.trajectory in ("cartesian", "epi", "other"):
        return placed and encoding.trajectory != "cartesian"
    if not placed:
        raise InputError(
            f"the scan is {encoding.trajectory[:20]}, but its readouts come with no trajectory or gradients"
        )
    return True


def check_trajectory(trajectory: np.ndarray, samples: tuple[int, ...]) -> None:
    """Refuse what is not (shot, sample, 2) in cycles per pixel."""
    if trajectory.shape != (*samples, 2):
        raise InputError(f"the trajectory has shape {trajectory.shape}; these samples need {(*samples, 2)}")
    if not np.isfinite(trajectory).all():
        raise InputError("the trajectory holds NaN or infinite values")
    if (reach := np.abs(trajectory).max()) > 0.5 + _ROUNDING:
        raise InputError(f"the trajectory reaches {reach:.4g}, beyond ±0.5 cycles per pixel")


class ShotPreparer:
    """Prepares the non-Cartesian readouts of one encoding as they arrive, and joins them into frames."""

    def __init__(
        self, encoding: Encoding, parameters: CommonParameters, whiten: Whitener, inform: Callable[[str], None]
    ) -> None:
        self._encoding = encoding
        self._whiten = whiten

    def __call__(self, readouts: Readouts) -> Shots:
        if readouts.trajectory is None:
            raise InputError("the readouts come with no trajectory")
        kept = kept_samples(readouts)
        data = self._whiten(readouts.data[..., kept], float(readouts.headers["sample_time_us"][0]))
        return Shots(data, readouts.trajectory[:, kept])

    def frame(self, parts: Sequence[Shots], headers: np.ndarray) -> Frame:
        """One frame from its shots in the order of arrival; `headers` are theirs."""
        kspace = np.concatenate([part.data.transpose(1, 0, 2) for part in parts], axis=1)
        trajectory = np.concatenate([part.trajectory for part in parts])[..., :2]
        check_trajectory(trajectory, kspace.shape[1:])
        x, y, _ = self._encoding.recon.matrix
        return Frame(kspace, np.ones(kspace.shape[1:], bool), (y, x), trajectory=trajectory)
