"""Partial Fourier: the methods that fill one side of k-space from the other."""

from recon_server.algorithms.interface import Algorithm, Frame

ALGORITHMS: tuple[Algorithm, ...] = ()


def choose(frame: Frame) -> str | None:
    """The method that `auto` runs, after any unfolding; None where zero filling is right."""
    return None
