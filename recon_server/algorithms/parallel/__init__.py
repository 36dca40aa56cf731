"""Parallel imaging: the methods that unfold an accelerated Cartesian scan."""

from recon_server.algorithms.interface import Frame
from recon_server.algorithms.parallel.grappa import GRAPPA
from recon_server.algorithms.parallel.pruno import PRUNO

ALGORITHMS = (GRAPPA, PRUNO)


def choose(frame: Frame) -> str:
    """The method that `auto` runs on a frame with gaps. It fills k-space, so that it can lead a chain."""
    return GRAPPA.name
