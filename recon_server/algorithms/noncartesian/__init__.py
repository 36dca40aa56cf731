"""Spirals, radials and any other trajectory."""

from protocol.errors import InputError
from recon_server.algorithms.interface import Algorithm, Frame

ALGORITHMS: tuple[Algorithm, ...] = ()


def choose(frame: Frame) -> str:
    """The method that `auto` runs."""
    raise InputError("no algorithm takes a non-Cartesian scan")
