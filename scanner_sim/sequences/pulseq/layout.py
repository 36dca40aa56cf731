"""How a sequence samples k-space: the image's axes, FOV and matrix, and whether the readouts are lines of a grid."""

import math
from dataclasses import dataclass, replace

import numpy as np

from protocol.errors import InputError
from scanner_sim.sequences.pulseq.coherences import misses_centre
from scanner_sim.sequences.pulseq.paths import Paths

USUAL_FOV_M = 0.256
USUAL_THICKNESS_M = 0.005
SAME_PER_M = 0.05

_ON_GRID = 0.1  # of a step


class NoImageError(InputError):
    """The sequence is valid, but its readouts encode no image."""


@dataclass(frozen=True)
class Axis:
    """The encoded and the wanted image along one axis."""

    encoded: int
    encoded_fov_m: float
    recon: int
    recon_fov_m: float


@dataclass(frozen=True, eq=False)
class KspaceLayout:
    axes: np.ndarray  # (2, 3): the read and phase directions; a volume of shots has the slice direction too
    x: Axis
    y: Axis
    lines: np.ndarray | None = None  # (readout,) in steps from ky = 0, if the readouts are lines
    columns: np.ndarray | None = None  # (readout, 2): each line's first and last step along kx, if it is on the grid
    z: Axis | None = None  # of a volume
    partitions: np.ndarray | None = None  # (readout,) in steps from kz = 0

    @property
    def sides(self) -> list[Axis]:
        """Along each of `axes`."""
        return [side for side in (self.x, self.y, self.z)[: len(self.axes)] if side]


def slice_normal(gradients_hz_per_m: np.ndarray, paths: Paths) -> np.ndarray:
    """From the (shot, 3) gradients that select slices, or else the axis along which the paths move least."""
    sweep = paths.spans_per_m[np.linalg.norm(paths.spans_per_m, axis=1).argmax()]
    # A gradient along the readout selects within the plane, as in a scan of a pulse's profile.
    first = gradients_hz_per_m[0] if len(gradients_hz_per_m) else None
    if first is None or abs(first @ sweep) > 0.9 * np.linalg.norm(first) * np.linalg.norm(sweep):
        lowest, highest = paths.bounds_per_m(np.eye(3))
        # A volume's readouts may span less of k-space than its partitions do.
        spread = highest.max(axis=0) - lowest.min(axis=0) + (highest - lowest).max(axis=0) * 1e3
        return np.eye(3)[2 if 2 * spread.min() >= spread[2] else 2 - int(spread[::-1].argmin())]
    directions = gradients_hz_per_m / np.linalg.norm(gradients_hz_per_m, axis=1, keepdims=True)
    if np.abs(directions @ directions[0]).min() < 0.999:
        raise InputError("its slices are not parallel; play each orientation from a file of its own")
    return _positive(directions[0])


def along_file_axes(fov_m: np.ndarray, paths: Paths, normal: np.ndarray, depths_m: list[float]) -> np.ndarray:
    """Many files state their FOV as read, phase and slice, whichever axes play those. The order that fits is taken.

    `depths_m` are what the FOV along the normal may be expected to equal.
    """
    line_axes = _line_axes(paths, normal)
    axes = _usual_axes(normal) if line_axes is None else line_axes
    read, phase = _main_axes(axes)
    depth, reordered_m = 3 - read - phase, np.empty(3)
    reordered_m[[read, phase, depth]] = fov_m
    if np.array_equal(reordered_m, fov_m):
        return fov_m
    lines = None if line_axes is None else _as_lines(paths, axes, None)

    def misfit(own_m: np.ndarray) -> float:
        # Lines may be skipped, and a readout oversampled.
        factors = [own_m[phase] / lines.y.encoded_fov_m] if lines else []
        factors += [lines.x.encoded_fov_m / own_m[read]] if lines and lines.columns is not None else []
        across = min((abs(math.log(own_m[depth] / expected_m)) for expected_m in depths_m), default=0)
        return across + sum(np.abs(factor / np.arange(1, 9) - 1).min() > 0.01 for factor in factors)

    return reordered_m if misfit(reordered_m) < misfit(fov_m) - 0.05 else fov_m


def find_layout(
    paths: Paths, normal: np.ndarray, fov_m: np.ndarray | None, volume: bool, axes: np.ndarray | None = None
) -> KspaceLayout:
    """`paths` are the imaging readouts', and `fov_m` is along the file's x, y and z. Lines bring their own `axes`."""
    if not encodes_a_plane(paths, normal):
        raise NoImageError("it encodes fewer than two directions")
    depth_m = None if fov_m is None else float(fov_m[np.abs(normal).argmax()])
    partitions = _partitions(paths, normal, depth_m) if volume else None
    own = _line_axes(paths, normal) if partitions or not volume else None
    if own is not None and (layout := _as_lines(paths, own, _along(fov_m, own))):
        return replace(layout, partitions=partitions[0], z=partitions[1]) if partitions else layout
    axes = _usual_axes(normal) if axes is None else axes
    widths_m: tuple[float, ...] = _along(fov_m, axes) or (USUAL_FOV_M, USUAL_FOV_M)
    if volume:
        axes, widths_m = np.vstack([axes, normal]), (*widths_m, depth_m or widths_m[0])
    reach = np.abs(paths.bounds_per_m(axes)).max(axis=(0, 1))
    # The arms of a spiral, or a few spokes, do not end on every axis.
    reach = np.where(reach > 0.8 * (furthest := reach[: 2 if partitions else 3].max()), furthest, reach)
    sizes = [2 * max(1, math.ceil(k * width - 1e-3)) for k, width in zip(reach, widths_m, strict=True)]
    x, y, *z = (Axis(size, width, size, width) for size, width in zip(sizes, widths_m, strict=True))
    if partitions:
        return KspaceLayout(axes, x, y, z=partitions[1], partitions=partitions[0])
    return KspaceLayout(axes, x, y, z=next(iter(z), None))


def encodes_a_plane(paths: Paths, normal: np.ndarray) -> bool:
    across = np.eye(3) - np.outer(normal, normal)
    scatter = across @ sum((path.T @ path for path in paths), np.zeros((3, 3))) @ across
    return bool(np.linalg.eigvalsh(scatter)[1] > SAME_PER_M**2 * len(paths.different))


def _positive(direction: np.ndarray) -> np.ndarray:
    """A unit vector that points along its main axis, so that the image is the right way up."""
    unit = direction / np.linalg.norm(direction)
    unit = np.where(np.abs(unit) < 1e-4, 0, unit) * np.sign(unit[np.abs(unit).argmax()]) + 0.0
    return unit / np.linalg.norm(unit)


def _axes(read: np.ndarray, normal: np.ndarray) -> np.ndarray:
    read = _positive(read - (read @ normal) * normal)
    return np.stack([read, _positive(np.cross(normal, read))])


def _usual_axes(normal: np.ndarray) -> np.ndarray:
    return _axes(np.eye(3)[int(abs(normal[0]) > 0.9)], normal)


def _line_axes(paths: Paths, normal: np.ndarray) -> np.ndarray | None:
    """The image's axes, if the readouts are lines."""
    longest = max(paths.different, key=lambda path: path.stop - path.first).k_per_m
    if np.linalg.norm(np.cross(longest[-1] - longest[0], normal)) <= SAME_PER_M:
        return None
    axes = _axes(longest[-1] - longest[0], normal)
    return None if any(len(path) < 2 or np.ptp(path @ axes[1]) > SAME_PER_M for path in paths) else axes


def _main_axes(axes: np.ndarray) -> tuple[int, int]:
    """Which of the file's axes the read and phase directions lie along."""
    read = int(np.abs(axes[0]).argmax())
    return read, int((np.abs(axes[1]) * (np.arange(3) != read)).argmax())


def _along(fov_m: np.ndarray | None, axes: np.ndarray) -> tuple[float, float] | None:
    read, phase = _main_axes(axes)
    return None if fov_m is None else (float(fov_m[read]), float(fov_m[phase]))


def _partitions(paths: Paths, normal: np.ndarray, depth_m: float | None) -> tuple[np.ndarray, Axis] | None:
    """None unless each readout stays at one kz, and those lie on a grid."""
    lowest, highest = paths.bounds_per_m(normal[None])
    if (highest - lowest).max() > SAME_PER_M:
        return None
    return _phase_encoding(paths.ends_per_m[:, 0] @ normal, depth_m)


def _phase_encoding(k_per_m: np.ndarray, fov_m: float | None) -> tuple[np.ndarray, Axis] | None:
    """Each readout's step along a phase axis, and that axis; None unless they lie on a grid."""
    gaps = np.diff(np.sort(k_per_m))
    if not (gaps > 2 * SAME_PER_M).any():
        return None
    step = float(gaps[gaps > 2 * SAME_PER_M].min())
    # If the stated FOV is R times 1 / spacing, only every R-th line was acquired.
    skipped = step * fov_m if fov_m else 1
    step /= round(skipped) if skipped > 1.5 and abs(skipped - round(skipped)) < 0.01 else 1
    step = float(np.ptp(k_per_m)) / round(float(np.ptp(k_per_m)) / step)
    steps = _steps(k_per_m, step)
    return None if steps is None else (steps, _axis(int(steps.min()), int(steps.max()), 1 / step, fov_m or math.inf))


def _as_lines(paths: Paths, axes: np.ndarray, fov_m: tuple[float, float] | None) -> KspaceLayout | None:
    if (found := _phase_encoding(paths.ends_per_m[:, 0] @ axes[1], fov_m and fov_m[1])) is None:
        return None
    lines, y = found

    if len(set(map(misses_centre, paths))) > 1:
        return None  # readouts in segments along kx, which are placed by their trajectory

    # Most lines have the same kx.
    known: dict[bytes, tuple[int, np.ndarray]] = {}
    of_readout = paths.each(lambda path: known.setdefault((x := path @ axes[0]).round(3).tobytes(), (len(known), x))[0])
    kx = [line for _, line in known.values()]
    step = abs(float(kx[0][-1] - kx[0][0])) / (len(kx[0]) - 1)
    columns = _steps(np.concatenate(kx), step) if step else None
    if columns is not None:
        rows = np.split(columns, np.cumsum([len(line) for line in kx])[:-1])
        if all(np.array_equal(np.sort(row), row.min() + np.arange(len(row))) for row in rows):
            ends = np.array([row[[0, -1]] for row in rows])[of_readout]
            # With no FOV stated, a readout that spans twice the FOV of the lines is taken to be oversampled.
            wanted_m = fov_m[0] if fov_m else y.recon_fov_m if abs(step * y.recon_fov_m - 0.5) < 0.01 else math.inf
            widest = ends[np.abs(ends[:, 1] - ends[:, 0]).argmax()]
            return KspaceLayout(axes, _axis(int(widest.min()), int(widest.max()), 1 / step, wanted_m), y, lines, ends)
    return _as_ramps(kx, axes, fov_m[0] if fov_m else y.recon_fov_m, y, lines)


def _as_ramps(kx: list[np.ndarray], axes: np.ndarray, fov_m: float, y: Axis, lines: np.ndarray) -> KspaceLayout | None:
    """Lines that are off the grid along kx, as in EPI."""
    if any(len(np.unique(np.sign(np.diff(line)))) > 1 for line in kx):
        return None
    size = 2 * max(1, math.ceil(max(np.abs(line).max() for line in kx) * fov_m - 1e-3))
    return KspaceLayout(axes, Axis(size, fov_m, size, fov_m), y, lines)


def _steps(k_per_m: np.ndarray, step_per_m: float) -> np.ndarray | None:
    """Grid indices from k = 0, or None if off the grid. A common offset is allowed: it only adds a linear phase."""
    steps = k_per_m / step_per_m
    between = (steps[np.abs(steps).argmin()] + 0.25) % 1 - 0.25
    whole = np.rint(steps - between).astype(int)
    if np.abs(steps - between - whole).max() >= _ON_GRID:
        return None
    # A matrix of n holds the indices from −n/2 to n/2 − 1. A full set that is one step off is moved onto it.
    excess = int(whole.min() + whole.max() + 1)
    is_full = len(np.unique(whole)) > np.ptp(whole)
    return whole - excess // 2 if excess == 2 or (excess == -2 and is_full) else whole


def _axis(lowest: int, highest: int, fov_m: float, wanted_m: float) -> Axis:
    # The other polarity of a bipolar readout runs from −n/2 + 1 to n/2.
    size = highest - lowest + 1 if lowest + highest in (0, 1) else 2 * max(-lowest, highest + 1)
    fov_m = float(f"{fov_m:.5g}")  # files round their gradients to six digits
    recon = max(1, round(size * min(1, wanted_m / fov_m)))
    return Axis(size, fov_m, recon, fov_m * recon / size)
