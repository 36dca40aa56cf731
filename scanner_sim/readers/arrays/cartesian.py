"""Cartesian k-space from an array, in which the lines that were not acquired are zero."""

from collections.abc import Iterator

import numpy as np

from protocol.data import Readouts
from protocol.errors import InputError
from protocol.header import CalibrationMode, Encoding, ScanHeader
from protocol.mrd import xml
from protocol.records import LINE, PARTITION, Flag
from scanner_sim.readers.arrays.axes import (
    CARTESIAN,
    NEEDS_TRAJECTORY,
    Axes,
    NamedArray,
    ambiguous,
    as_complex,
    bart_axes,
    long_axes,
    stated_axes,
    unit_space,
)
from scanner_sim.readers.arrays.containers import Container, Convention, StoredArray
from scanner_sim.readers.arrays.domains import as_kspace, domain_warnings
from scanner_sim.readers.clock import clocked
from scanner_sim.readers.lattice import find_lattice, line_limit
from scanner_sim.readers.settings import ReplaySettings
from scanner_sim.source import Source

_EXAMPLES = (
    CARTESIAN,
    ("kx", "ky", "coil"),
    ("slice", *CARTESIAN),
    ("coil", "kz", "ky", "kx"),
    ("repetition", "slice", *CARTESIAN),
)


def cartesian_source(container: Container, stored: StoredArray, settings: ReplaySettings) -> Source:
    stored = as_complex(stored, may_be_real=settings.domain == "image")
    stated = xml.parse_header(xml.decode_text(container.mrd_xml)) if container.mrd_xml else None
    names = stated_axes(settings.axes, CARTESIAN) if settings.axes else _likely_axes(container, stored, stated)
    every_name = NamedArray(stored, names, CARTESIAN).names
    array = NamedArray(as_kspace(stored, every_name, settings), every_name, CARTESIAN)
    unit_space((array.size("kx"), array.size("ky"), array.size("kz")))  # refuses an oversized matrix before it is read
    pattern = _Pattern(array)
    header = _header(array, pattern, stated, settings.fov_m)
    guessed = not settings.axes and names not in (CARTESIAN, CARTESIAN[1:])
    return Source(
        header,
        lambda: clocked(_readouts(array, pattern, oriented=not stated), header),
        pattern.readouts,
        warnings=tuple(_warnings(array, pattern, settings)),
        notes=(array.note,) if guessed else (),
    )


def _likely_axes(container: Container, array: StoredArray, stated: ScanHeader | None) -> Axes:
    sizes = long_axes(array)
    if len(sizes) < 2:
        raise InputError(f"{array} has fewer than the two axes of a Cartesian k-space; {NEEDS_TRAJECTORY}")
    # BART keeps a slice that was cut from a volume in its second and third dimensions.
    names = bart_axes(array, ("kx", "ky", "kz") if array.shape[0] > 1 else ("kz", "kx", "ky"))
    if names and {"kx", "ky"} <= set(names):
        return names
    if _is_fastmri(container, array):
        outer = ("slice", "coil")[: len(array.shape) - 2]
        x, y, _ = stated.encoding.encoded.matrix if stated else (0, 0, 0)
        if stated and (x == y or array.shape[-2:] != (y, x)):
            return *outer, "kx", "ky"
        names = *outer, "ky", "kx"
    elif len(sizes) == 2:
        names = "ky", "kx"
    elif len(sizes) == 3 and sizes[0] < min(sizes[1:]):
        names = CARTESIAN
    elif len(sizes) == 3 and 2 * sizes[2] <= min(sizes[:2]):
        names = "ky", "kx", "coil"
    else:
        raise InputError(f"{ambiguous(array, *_EXAMPLES)}; {NEEDS_TRAJECTORY}", "axes")
    return _by_missing_lines(array, names)


def _is_fastmri(container: Container, array: StoredArray) -> bool:
    """A single-coil fastMRI file has three axes, so only its other datasets distinguish it from (coil, ky, kx)."""
    if array.convention is not Convention.HDF5 or array.name != "kspace":
        return False
    return len(array.shape) == 4 or (len(array.shape) == 3 and container.fastmri)


def _by_missing_lines(array: StoredArray, names: Axes) -> Axes:
    """Whole lines go missing along ky only, so gaps along the other axis mean that the two are swapped."""
    named = NamedArray(array, names, CARTESIAN)
    plane = named.plane(next(named.frames()))
    row_gaps, column_gaps = (_has_gaps(plane.any(axis=others)) for others in ((1, 2), (0, 1)))
    swap = {"kx": "ky", "ky": "kx"} if column_gaps and not row_gaps else {}
    return tuple(swap.get(name, name) for name in names)


def _has_gaps(acquired: np.ndarray | np.bool) -> bool:
    return int((np.ediff1d(np.flatnonzero(acquired)) > 1).sum()) > 1


class _Pattern:
    """The sampling pattern, from one pass over the array. That pass also finds NaNs before anything is sent."""

    def __init__(self, array: NamedArray) -> None:
        self.masks: dict[bytes, np.ndarray] = {}  # the different (kz, ky) masks
        self.of_frame: list[np.ndarray] = []
        for counters in array.frames():
            mask = np.stack([array.plane(counters, z).any(axis=(1, 2)) for z in range(array.size("kz"))])
            self.of_frame.append(self.masks.setdefault(mask.tobytes(), mask))
        self.readouts = sum(int(mask.sum()) for mask in self.of_frame)
        used = [mask for mask in self.masks.values() if mask.any()]
        if not used:
            raise InputError("the k-space is all zero")
        self.union = np.any(used, axis=0)
        rows = np.array([mask.any(axis=0) for mask in used])
        spacings, lattices = zip(*map(find_lattice, rows), strict=True)
        self.spacing = spacings[0] if len(set(spacings)) == 1 else 1
        self.calibration: CalibrationMode | None = None
        if self.spacing > 1 and (rows != lattices).any():
            self.calibration = "embedded"
        elif self.spacing > 1 and len({lattice.argmax() % self.spacing for lattice in lattices}) > 1:
            self.calibration = "interleaved"

    def flags(self, mask: np.ndarray) -> np.ndarray:
        """The calibration flags of every ky line, in a frame with this mask."""
        rows = np.asarray(mask.any(axis=0))
        flags = np.zeros(len(rows), np.uint64)
        if self.calibration == "embedded" and len(beside := np.flatnonzero(rows & ~find_lattice(rows)[1])):
            flags[max(beside[0] - 1, 0) : beside[-1] + 2] = Flag.CALIBRATION_AND_IMAGING
            flags[beside] = Flag.CALIBRATION
        return flags


def _warnings(array: NamedArray, pattern: _Pattern, settings: ReplaySettings) -> Iterator[str]:
    if empty := sum(not mask.any() for mask in pattern.of_frame):
        yield f"{empty} of the array's frames are all zero, and give no image"
    yield from domain_warnings(array, settings)


def _header(
    array: NamedArray, pattern: _Pattern, stated: ScanHeader | None, fov_m: tuple[float, float] | None
) -> ScanHeader:
    matrix = _, rows, depth = array.size("kx"), array.size("ky"), array.size("kz")
    encoded = recon = unit_space(matrix)
    if stated and depth == 1:
        # fastMRI pads k-space beyond its header's matrix, and crops its images to the recon matrix.
        wanted = stated.encoding.recon
        pixel_m = np.divide(wanted.fov_m, wanted.matrix)
        x, y = np.minimum(wanted.matrix[:2], matrix[:2]).tolist()
        encoded, recon = unit_space(matrix, pixel_m), unit_space((x, y, 1), pixel_m)
    if fov_m:
        pixel_m = np.append(np.divide(fov_m, recon.matrix[:2]), recon.fov_m[2] / depth)
        encoded, recon = unit_space(matrix, pixel_m), unit_space(recon.matrix, pixel_m)
    partitions = pattern.union.any(axis=1)
    steps = {LINE: line_limit(pattern.union.any(axis=0), rows // 2)}
    steps |= {PARTITION: line_limit(partitions, depth // 2)} if depth > 1 else {}
    encoding = Encoding(
        encoded=encoded,
        recon=recon,
        limits=steps | array.series_limits,
        acceleration=(pattern.spacing, find_lattice(partitions)[0]),
        calibration=pattern.calibration,
    )
    header = stated or ScanHeader(encodings=(encoding,))
    return xml.with_encodings(header, (encoding,)).model_copy(update={"coils": array.size("coil")})


def _readouts(array: NamedArray, pattern: _Pattern, oriented: bool) -> Iterator[Readouts]:
    for counters, mask in zip(array.frames(), pattern.of_frame, strict=True):
        if not mask.any():
            continue
        partitions, flags = np.flatnonzero(mask.any(axis=1)).tolist(), pattern.flags(mask)
        for z in partitions:
            lines, data = np.flatnonzero(mask[z]), array.plane(counters, z)
            ends = z == partitions[0], z == partitions[-1]
            readouts = array.readouts(counters, lines, data if mask[z].all() else data[lines], ends)
            readouts.headers["flags"] |= flags[lines]
            readouts.headers["idx"][PARTITION] = z
            readouts.headers["center_sample"] = array.size("kx") // 2
            # With a real scanner's header, our default directions would be mistaken for the scan's orientation.
            for name in () if oriented else ("read_dir", "phase_dir", "slice_dir"):
                readouts.headers[name] = 0
            yield readouts
