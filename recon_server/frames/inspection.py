"""Checks of a frame's data for faults that no header shows: RF spikes, no echo, no encoding, an off-centre echo."""

import enum
from dataclasses import dataclass, replace

import numpy as np

from protocol.records import Flag, flagged
from recon_server.assembly.assembled import Kspace
from recon_server.numerics.coils import coil_power
from recon_server.numerics.sampling import span

_ECHO = 2  # an echo's peak power exceeds this × ln(samples) × the mean power; pure noise stays below that
_SPREAD_ECHO = 3
_FAR = 0.1  # of the matrix. Real echoes peak a sample or two off the centre.
_NEAR_SAMPLES = 4
_FLAT = 0.25  # of the peak's power: if most lines reach it, they are not phase-encoded
_FEWEST_LINES = 16
_VISIBLE = 1e-4  # of the frame's energy: the stripes of such a spike have 1 % of the image's RMS
_SPIKE = 30  # a spike has this many times the power of its strongest neighbour
_ALIKE = 4  # a ratio of powers
_MOST_CANDIDATES = 256
_CENTRE_OF_TRAJECTORY = 0.05  # cycles per pixel
_WEAKER = 0.5  # of the power of the next line outwards

SPIKES = "k-space has RF spikes, which show as stripes"
NOT_ENCODED = "every line peaks alike: the scan has no phase encoding, or is radial or spiral and lacks its trajectory"
WEAKER_LINES = (
    "the contrast is wrong: the lines with flag 29 were read at a lower gain, and MRD does not hold the factors; "
    "replay the twix file, which does"
)
NO_ECHO = "the data hold no echo: they look like noise or like images, and not like k-space"


class Content(enum.IntEnum):
    ZEROS = 0
    NOISE = 1
    ECHO = 2


@dataclass(frozen=True)
class Inspection:
    content: Content
    warnings: tuple[str, ...] = ()
    shift: tuple[int, ...] = ()  # along (kz, ky, kx): the shift that centres the echo, if the matrix has room for it

    def centred(self, kspace: Kspace) -> Kspace:
        if not self.shift:
            return kspace
        backwards, readouts = (
            None if lines is None else np.roll(lines, self.shift[:2], (0, 1))
            for lines in (kspace.backwards, kspace.readouts)
        )
        data, mask = np.roll(kspace.data, self.shift, (0, 2, 3)), np.roll(kspace.mask, self.shift, (0, 1, 2))
        return replace(kspace, data=data, mask=mask, readouts=readouts, backwards=backwards)


class Inspector:
    """Inspects the frames of one slice. Most resemble its first, which takes far less time to see."""

    def __init__(self, first: Kspace, bands: int, echo_train: bool) -> None:
        self._bands, self._echo_train, self._power = bands, echo_train, _power(first)
        self._peak = int(self._power.argmax())
        self.first = _inspected(first, self._power, bands, echo_train)

    def __call__(self, kspace: Kspace) -> Inspection:
        power = _power(kspace)
        if self.first == Inspection(Content.ECHO) and self._resembles_first(power):
            return self.first
        return _inspected(kspace, power, self._bands, self._echo_train)

    def _resembles_first(self, power: np.ndarray) -> bool:
        """Whether its echo is still there, and no sample that could show as stripes has grown much."""
        if power.shape != self._power.shape:
            return False
        now, before = power.ravel(), self._power.ravel()
        (strong,) = (now > (visible := _VISIBLE * now.sum())).nonzero()
        has_echo = now[self._peak] > max(visible, before[self._peak] / _ALIKE)
        return bool(has_echo and (now[strong] < _ALIKE * before[strong]).all())


def inspect(kspace: Kspace) -> Inspection:
    return _inspected(kspace, _power(kspace), 1, False)


def _power(kspace: Kspace) -> np.ndarray:
    """(kz, ky, kx). Two coils are enough for these checks, and keep them cheap."""
    return np.array([coil_power(partition[:: -(-len(partition) // 2)]) for partition in kspace.data])


def _inspected(kspace: Kspace, power: np.ndarray, bands: int, echo_train: bool) -> Inspection:
    """`bands` slices were excited together. In EPI's long `echo_train`, a poor shim moves the echo and spreads it."""
    if not power.any():
        return Inspection(Content.ECHO if kspace.data.any() else Content.ZEROS)
    spikes = _spikes(power, kspace, bands)
    warnings = (SPIKES,) * bool(len(spikes))
    power.reshape(-1, power.shape[-1])[spikes] = 0
    peak = np.unravel_index(power.argmax(), power.shape)
    # Non-Cartesian scans oversample the centre, which would inflate the mean.
    samples = np.count_nonzero(kspace.mask)
    typical = power.sum() / samples if kspace.trajectory is None else np.quantile(power[kspace.mask][::7], 0.7)
    if power[peak] < _ECHO * np.log(samples) * typical and not (echo_train and _has_spread_echo(power)):
        return Inspection(Content.NOISE, warnings)
    if kspace.trajectory is not None:
        return Inspection(Content.ECHO, warnings)
    peaks = power[peak[0], :, peak[2]][kspace.mask[peak[0], :, peak[2]]]
    if len(peaks) >= _FEWEST_LINES and 2 * np.count_nonzero(peaks > _FLAT * power[peak]) > len(peaks):
        return Inspection(Content.ECHO, (*warnings, NOT_ENCODED))
    found = _with_echo_shift(Inspection(Content.ECHO, warnings), [int(index) for index in peak], kspace.mask)
    return replace(found, warnings=warnings) if echo_train else found


def _has_spread_echo(power: np.ndarray) -> bool:
    """Summed over the lines, noise is flat along kx."""
    profile = power.sum(axis=(0, 1))
    return bool(profile.max() > _SPREAD_ECHO * np.median(profile[profile > 0]))


def has_weaker_lines(kspace: Kspace, headers: np.ndarray) -> bool:
    """Whether the lines with flag 29 are much weaker than their neighbours, as when Siemens lowers the gain."""
    if kspace.trajectory is not None or kspace.readouts is None or not flagged(headers, Flag.SURFACE_COIL).any():
        return False
    partition = len(kspace.data) // 2
    (rows,) = np.nonzero(kspace.readouts[partition] >= 0)
    marked = flagged(headers, Flag.SURFACE_COIL)[kspace.readouts[partition, rows]]
    power, (edges,) = coil_power(kspace.data[partition]).sum(axis=1)[rows], np.nonzero(np.diff(marked))
    inside, outside = edges + marked[edges + 1], edges + marked[edges]
    return bool(len(edges) and power[inside].sum() < _WEAKER * power[outside].sum())


def _with_echo_shift(found: Inspection, peak: list[int], mask: np.ndarray) -> Inspection:
    """For an echo far off centre: a shift if the acquired samples then still fit the matrix, else a warning."""
    shift = [size // 2 - index for index, size in zip(peak, mask.shape, strict=True)]
    shift = [by if abs(by) > max(_NEAR_SAMPLES, _FAR * size) else 0 for by, size in zip(shift, mask.shape, strict=True)]
    for axis, field in enumerate(("kspace_encoding_step_2", "kspace_encoding_step_1", "center_sample")):
        if shift[axis]:
            acquired = span(np.any(mask, axis=tuple({0, 1, 2} - {axis})))
            fitting = min(max(shift[axis], -acquired.start), mask.shape[axis] - acquired.stop)
            if abs(fitting - shift[axis]) > _NEAR_SAMPLES:
                far = f"the energy of k-space lies far from its stated centre along k{'zyx'[axis]}; check {field}"
                found, fitting = replace(found, warnings=(*found.warnings, far)), 0
            shift[axis] = fitting
    return replace(found, shift=tuple(shift) if any(shift) else ())


def _spikes(power: np.ndarray, kspace: Kspace, bands: int) -> np.ndarray:
    """The rows of (kz and ky, kx) that hold a sample far above its surroundings."""
    width, flat = power.shape[-1], power.reshape(-1, power.shape[-1])
    strong = np.flatnonzero(flat > _VISIBLE * flat.sum())
    row, column = np.divmod(strong[np.argsort(flat.flat[strong])[-_MOST_CANDIDATES:]], width)
    acquired = np.any(kspace.mask, axis=2)

    def strongest(rows: np.ndarray, columns: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        return flat.take(rows[..., None, :] * width + (columns + offsets[:, None]).clip(0, width - 1)).max(axis=-2)

    # Removing the oversampling spreads a spike along its own line, but never to the next.
    # A box's spectrum may vanish on every other line, and that of simultaneous slices on all but every few.
    adjacent = _adjacent_rows(acquired, row, bands + 1)
    around = (strongest(adjacent, column, np.arange(-2, 3)) * (adjacent != row)).max(axis=0)
    if not (flat[row, column] / _SPIKE > around).any():  # the usual case
        return row[:0]
    if kspace.trajectory is not None:
        central = np.linalg.norm(kspace.trajectory[row % power.shape[1], column], axis=-1) < _CENTRE_OF_TRAJECTORY
        along = strongest(row, np.clip(column, 8, width - 9), np.r_[-8:-2, 3:9])
        around = np.maximum(around, along)
    else:
        offsets = np.stack([*np.divmod(row, power.shape[1]), column]) - np.array(power.shape)[:, None] // 2
        central = np.abs(offsets).max(axis=0, initial=0) <= _NEAR_SAMPLES
        # A periodic object, such as a grid phantom, has sharp peaks too, but in pairs that the echo mirrors.
        for centre in 0, _echo_offset(power)[:, None]:
            z, y, x = (np.array(power.shape)[:, None] // 2 + 2 * centre - offsets) % np.array(power.shape)[:, None]
            around = np.maximum(around, strongest(z * power.shape[1] + y, x, np.arange(-2, 3)))
        # An object that fills the FOV along y has a ridge of one line.
        before, after = (strongest(row, column, side * np.arange(5, 9)) for side in (-1, 1))
        around = np.max([around, before * (column >= 8), after * (column < width - 8)], axis=0)
    can_tell = np.count_nonzero(acquired) > 1 or kspace.trajectory is not None
    return row[can_tell & ~central & (flat[row, column] / _SPIKE > around)]


def _echo_offset(power: np.ndarray) -> np.ndarray:
    """(z, y, x): from the centre to the strongest sample near it."""
    reach = np.minimum(_NEAR_SAMPLES, middle := np.array(power.shape) // 2)
    near = power[tuple(map(slice, middle - reach, middle + reach + 1))]
    return np.unravel_index(near.argmax(), near.shape) - reach


def _adjacent_rows(acquired: np.ndarray, rows: np.ndarray, reach: int) -> np.ndarray:
    """(neighbour, row): the `reach` acquired rows on either side of `rows`, along ky and, in a volume, along kz."""
    numbers = np.arange(acquired.size).reshape(acquired.shape)
    orders = [numbers[acquired], numbers.T[acquired.T]] if len(acquired) > 1 else [numbers[acquired]]
    places, steps = np.zeros(acquired.size, int), np.r_[-reach:0, 1 : reach + 1]
    found = []
    for order in orders:
        places[order] = np.arange(len(order))
        found.append(order.take(places[rows] + steps[:, None], mode="clip"))
    return np.concatenate(found)
