"""Spirals, radials and any other trajectory."""

from recon_server.algorithms.interface import Frame
from recon_server.algorithms.noncartesian.gridding import GRIDDING

ALGORITHMS = (GRIDDING,)


def choose(frame: Frame) -> str:
    """The method that `auto` runs."""
    return GRIDDING.name
