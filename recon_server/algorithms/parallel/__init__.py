"""Parallel imaging: the methods that unfold an accelerated Cartesian scan."""

from recon_server.algorithms.interface import Frame
from recon_server.algorithms.parallel.grappa import GRAPPA
from recon_server.algorithms.parallel.pruno import PRUNO
from recon_server.algorithms.parallel.sense import SENSE

ALGORITHMS = (GRAPPA, SENSE, PRUNO)


def choose(frame: Frame) -> str:
    """The method that `auto` runs on a frame with gaps. It fills k-space, so that it can lead a chain.

    PRUNO serves every pattern, and has the lowest error of the three on most scans: see docs/parallel-imaging.md.
    """
    return PRUNO.name
