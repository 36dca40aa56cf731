"""Which of a file's arrays is k-space, which its trajectory, and so on."""

from pathlib import Path

import numpy as np

from protocol.errors import InputError, unknown_name
from scanner_sim.readers.arrays.containers import Container, StoredArray
from scanner_sim.readers.files import cfl_pair, reading
from scanner_sim.readers.formats import detect, open_container
from scanner_sim.readers.settings import ReplaySettings

_KSPACE_NAMES = ("kspace", "ksp", "kdata", "rawdata", "raw")
_TRAJECTORY_NAMES = ("trajectory", "traj", "ktraj", "ktrajectory", "ktrajadc", "coords", "coord")
_EITHER_NAMES = ("k", "kk")  # of k-space in some files, and of its trajectory in others
_PATH_PEAK = 5  # over the RMS: no trajectory exceeds that, and every echo does
WEIGHT_NAMES = ("weights", "dcf", "w")
SHAPE_NAMES = ("shape",)


def known_as(container: Container, names: tuple[str, ...]) -> list[StoredArray]:
    """The arrays that have one of these names, in whatever group or struct, case and underscores aside."""
    return [array for array in container.arrays if array.name.rpartition("/")[2].lower().replace("_", "") in names]


def _named(container: Container, name: str, setting: str) -> StoredArray:
    arrays = {array.name: array for array in container.arrays}
    for spelling in (name, name.replace(".", "/").strip("/")):
        if spelling in arrays:
            return arrays[spelling]
    alike = [array for array in container.arrays if array.name.lower() == name.lower()]
    if len(alike) != 1:
        raise unknown_name("variable", name, arrays, setting)
    return alike[0]


def _only(candidates: list[StoredArray], container: Container, what: str, setting: str) -> StoredArray:
    if len(candidates) != 1:
        raise InputError(f"it holds {container}; say which is {what} with the setting {setting}", setting)
    return candidates[0]


def find_kspace(container: Container, settings: ReplaySettings, trajectory: StoredArray | None) -> StoredArray:
    if settings.variable is not None:
        return _named(container, settings.variable, "variable")
    others = [array for array in container.arrays if array is not trajectory]
    if not others:
        raise InputError("it holds neither MRD readouts nor an array of k-space")
    complex_arrays = [array for array in others if array.dtype.kind == "c" and sum(n > 1 for n in array.shape) > 1]
    return _only(known_as(container, _KSPACE_NAMES) or complex_arrays or others, container, "k-space", "variable")


def _is_trajectory(array: StoredArray, container: Container) -> bool:
    """Whether it has a point for each sample of another array, and no echo."""
    points = array.size if array.dtype.kind == "c" else array.size // (2 if 2 in array.shape else 3)
    others = (other for other in container.arrays if other is not array and other.dtype.kind == "c")
    if points < 2 or not any(other.size >= points and not other.size % points for other in others):
        return False
    if array.dtype.kind != "c" and not {2, 3} & {array.shape[0], array.shape[-1]}:
        return False
    values = np.abs(array.whole()).astype(float)
    return bool(0 < values.max() < _PATH_PEAK * np.sqrt(np.mean(values**2) * array.size / points))


def find_trajectory(container: Container, settings: ReplaySettings) -> StoredArray | None:
    if settings.trajectory is None:
        candidates = known_as(container, _TRAJECTORY_NAMES)
        if not candidates:
            either = (each for each in known_as(container, _EITHER_NAMES) if each.name != settings.variable)
            candidates = [each for each in either if _is_trajectory(each, container)]
        return _only(candidates, container, "the trajectory", "trajectory") if candidates else None
    given = Path(settings.trajectory).expanduser()
    files = [path for path in (given, container.path.parent / given) if path.is_file() or cfl_pair(path)[0].is_file()]
    if not files and len(container.arrays) == 1:
        raise InputError(f"the trajectory {given}: no such file", "trajectory")
    if not files or any(array.name == settings.trajectory for array in container.arrays):
        return _named(container, settings.trajectory, "trajectory")
    with reading(files[0]):
        other = open_container(files[0], detect(files[0]))
        candidates = known_as(other, _TRAJECTORY_NAMES) or other.arrays
        if len(candidates) != 1:
            raise InputError(f"it holds {other}, and none is named trajectory", "trajectory")
    return candidates[0]
