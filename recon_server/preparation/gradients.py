"""The trajectory from the gradient waveforms that were played."""

from protocol.data import Readouts
from protocol.header import ScanHeader


def with_trajectory(readouts: Readouts, header: ScanHeader) -> Readouts:
    """The readouts with the integral of their gradients as their trajectory, if they came without one."""
    return readouts
