"""A container's k-space as a source, Cartesian unless it has a trajectory."""

from scanner_sim.readers.arrays.cartesian import cartesian_source
from scanner_sim.readers.arrays.containers import Container
from scanner_sim.readers.arrays.noncartesian import noncartesian_source
from scanner_sim.readers.arrays.variables import find_kspace, find_trajectory
from scanner_sim.readers.settings import ReplaySettings
from scanner_sim.source import Source


def open_arrays(container: Container, settings: ReplaySettings) -> Source:
    trajectory = find_trajectory(container, settings)
    kspace = find_kspace(container, settings, trajectory)
    if trajectory is None:
        settings.allow_only("variable", "axes", "fov_m", "domain", "fftshift", content="a Cartesian array")
        return cartesian_source(container, kspace, settings)
    settings.allow_only(
        "variable", "axes", "trajectory", "trajectory_axes", "matrix", "fov_m", content="a non-Cartesian array"
    )
    return noncartesian_source(container, kspace, trajectory, settings)
