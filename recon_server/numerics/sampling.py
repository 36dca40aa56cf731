"""Properties of a Cartesian sampling mask: its extent, gaps, acceleration and calibration region."""

import numpy as np

_ON_GRID = 0.05  # of a step

_NEARLY_ALL = 0.97


def acquired(kspace: np.ndarray, within: np.ndarray | None = None) -> np.ndarray:
    """The mask of zero-filled (coil, ky, kx), or `within` if nearly all of that is filled.

    In quantised data, a few acquired samples are exactly zero.
    """
    if within is not None and np.count_nonzero(kspace[0].real != 0) >= _NEARLY_ALL * np.count_nonzero(within):
        return within
    nonzero = (kspace != 0).any(axis=0)
    if within is not None and not nonzero.any():
        return within
    lines = nonzero.any(axis=1)[:, None] & nonzero.any(axis=0)
    return lines if nonzero.sum() >= _NEARLY_ALL * lines.sum() else nonzero


def runs(flags: np.ndarray) -> np.ndarray:
    """(run, 2): the start and stop of each stretch of True."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)


def span(flags: np.ndarray) -> slice:
    """From the first True to the last."""
    where = flags.ravel().nonzero()[0]
    return slice(int(where[0]), int(where[-1]) + 1) if len(where) else slice(0, 0)


def longest_run(flags: np.ndarray) -> slice:
    """The longest stretch of True; of equal ones, the nearest to the centre."""
    stretches = runs(flags)
    if not len(stretches):
        return slice(0, 0)
    off_centre = np.abs(stretches.mean(axis=1) - len(flags) / 2)
    start, stop = stretches[np.lexsort((off_centre, stretches[:, 0] - stretches[:, 1]))[0]]
    return slice(int(start), int(stop))


def extent(mask: np.ndarray) -> tuple[slice, slice]:
    """The smallest rectangle that holds every acquired sample."""
    return span(np.any(mask, axis=1)), span(np.any(mask, axis=0))


def whole_lines(mask: np.ndarray) -> bool:
    """Whether all acquired rows have the same unbroken stretch of samples."""
    return bool(mask[np.any(mask, axis=1), span(np.any(mask, axis=0))].all())


def has_gaps(mask: np.ndarray) -> bool:
    """Whether samples are missing between acquired ones, which causes aliasing. A missing edge does not count."""
    if mask.all() or mask[extent(mask)].all():  # the usual case, and much cheaper to see
        return False
    return bool(((enclosed(mask, 0) | enclosed(mask, 1)) & ~mask).any())


def enclosed(mask: np.ndarray, axis: int) -> np.ndarray:
    """True from the first acquired sample to the last, along that axis."""
    return np.logical_or.accumulate(mask, axis) & np.flip(np.logical_or.accumulate(np.flip(mask, axis), axis), axis)


def row_steps(mask: np.ndarray) -> np.ndarray:
    """The distance from each acquired row to the next."""
    return np.diff(np.flatnonzero(np.any(mask, axis=1)))


def acceleration(mask: np.ndarray) -> int:
    """The distance between acquired rows that most gaps have, or else the mean distance; 1 without gaps."""
    steps = row_steps(mask)
    if not len(counts := np.bincount(steps[steps > 1])):
        return 1
    return int(counts.argmax()) if 2 * counts.max() >= counts.sum() else max(2, round(steps.mean()))


def lattice(weights: np.ndarray, spacing: int) -> np.ndarray:
    """Flags for every `spacing`-th row, at the offset whose rows hold the most weight."""
    offsets = np.arange(len(weights)) % spacing
    return offsets == np.bincount(offsets, weights).argmax()


def covered(mask: np.ndarray) -> tuple[slice, slice]:
    """What parallel imaging fills: the extent, and the last few rows where the acceleration skipped them."""
    (rows, columns), factor = extent(mask), acceleration(mask)
    return slice(
        rows.start if rows.start >= factor else 0, rows.stop if len(mask) - rows.stop >= factor else len(mask)
    ), columns


def filled_mask(mask: np.ndarray) -> np.ndarray:
    """What is known once the gaps are filled."""
    known, (rows, columns) = np.zeros_like(mask), covered(mask)
    known[rows, columns if whole_lines(mask) else covered(mask.T)[0]] = True
    return known


def calibration_region(mask: np.ndarray) -> tuple[slice, slice]:
    """A large fully sampled rectangle near the centre."""
    if whole_lines(mask):
        return longest_run(np.any(mask, axis=1)), span(np.any(mask, axis=0))
    top, left = (size // 2 for size in mask.shape)
    box = [top, top, left, left + 1]  # top, bottom, left, right; one column of no rows
    growing = True
    while growing:
        growing = False
        for side, step in ((1, 1), (0, -1), (3, 1), (2, -1)):
            grown = [edge + step * (index == side) for index, edge in enumerate(box)]
            inside = 0 <= grown[side] <= mask.shape[side // 2]
            if inside and mask[grown[0] : grown[1], grown[2] : grown[3]].all():
                box, growing = grown, True
    return slice(*box[:2]), slice(*box[2:])


def partition_steps(trajectory: np.ndarray, mask: np.ndarray, depth: int) -> np.ndarray | None:
    """Each shot's step along kz, if all of (shot, sample, 3) lie on the grid of `depth` slices.

    The grid may be offset from kz = 0, which only adds a linear phase to the image.
    """
    kz = trajectory[..., 2] * np.float32(depth)
    steps = np.take_along_axis(kz, mask.argmax(axis=1)[:, None], 1)[:, 0]
    offset = (steps[mask.any(axis=1).argmax()] + 0.25) % 1 - 0.25
    steps = np.rint(steps - offset)
    return steps.astype(int) if np.abs(kz - offset - steps[:, None]).max(where=mask, initial=0) < _ON_GRID else None
