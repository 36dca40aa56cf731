"""Readouts as the arrays that BART's tools take: k-space, and beside it the trajectory, reference lines and noise."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from protocol.data import Readouts, Waveform
from protocol.errors import InputError
from protocol.header import Encoding, ScanHeader
from protocol.records import LINE, PARTITION, Flag, flagged, reference_only
from protocol.support.hdf5.mrd_reader import MrdReader
from scanner_sim.writers.bart import frame_places, write_sizes

_TRAJECTORY, _REFERENCE, _NOISE = "_traj", "_ref", "_noise"
_SIDEWAYS = 0.05  # of a readout's length


def kspace_files(path: Path) -> list[Path]:
    """Every file that the readouts may go to."""
    names = (path.with_stem(path.stem + label) for label in ("", _TRAJECTORY, _REFERENCE, _NOISE))
    return [file for name in names for file in (name, name.with_suffix(".hdr"))]


def require_arrays(header: ScanHeader) -> None:
    if header.encoding.trajectory == "epi":
        raise InputError("a .cfl file cannot hold EPI's ramps and phase-correction lines; save the readouts as .h5")


def write_kspace(path: Path, reader: MrdReader) -> None:
    """Readouts that serve none of these ends, such as navigators, are left out."""
    headers, encodings = np.concatenate(list(reader.headers())), reader.header.encodings
    signal, spaces = ~flagged(headers, Flag.NOT_IMAGING), headers["encoding_space_ref"]
    separate = np.isin(spaces, [n for n, each in enumerate(encodings) if each.calibration == "separate"])
    reference = signal & np.where(separate, flagged(headers, Flag.ANY_CALIBRATION), spaces > 0)
    imaging = signal & ~(reference & (reference_only(headers) | (spaces > 0)))
    if not imaging.any():
        raise InputError("there are no imaging readouts")
    if encodings[0].has_lines and headers["trajectory_dimensions"][imaging].all() and _leaves_the_grid(reader):
        encodings = tuple(each.model_copy(update={"trajectory": "other"}) for each in encodings)
    layouts = {"": _layout(headers, imaging, encodings)}
    if reference.any():
        layouts[_REFERENCE] = _layout(headers, reference, encodings)
    if (noise := flagged(headers, Flag.NOISE)).any():
        layouts[_NOISE] = _noise_layout(headers, noise)
    for label, layout in layouts.items():
        _write(path.with_stem(path.stem + label), layout, _lines(reader, layout))
    if not encodings[0].has_lines:
        _write_trajectory(path.with_stem(path.stem + _TRAJECTORY), layouts[""], reader)


def _leaves_the_grid(reader: MrdReader) -> bool:
    """Headers may call spokes and spirals Cartesian. Lines move along one axis alone."""
    paths = (item.trajectory for item in reader if isinstance(item, Readouts) and item.trajectory is not None)
    spans = np.max([np.ptp(path[..., :2], axis=1).max(axis=0) for path in paths], axis=0)
    return bool(len(spans) > 1 and spans.min() > _SIDEWAYS * spans.max())


@dataclass(frozen=True)
class _Layout:
    """Where the chosen readouts go in an array of (frame, coil, row, column)."""

    chosen: np.ndarray  # a mask over all readouts; the next three have an entry for each that is chosen
    frames: np.ndarray
    rows: np.ndarray
    starts: np.ndarray  # the column of the first sample
    shape: tuple[int, int, int]  # coils, rows, columns
    sizes: tuple[int, ...]  # BART's first four dimensions
    counts: dict[str, int]
    has_lines: bool = False


def _kept(headers: np.ndarray) -> np.ndarray:
    return headers["number_of_samples"].astype(int) - headers["discard_pre"] - headers["discard_post"]


def _coils(headers: np.ndarray) -> int:
    if np.ptp(headers["active_channels"]) or np.ptp(headers["encoding_space_ref"]):
        raise InputError("the readouts differ in their channels or their encoding, and make no array")
    return int(headers["active_channels"][0])


def _layout(headers: np.ndarray, chosen: np.ndarray, encodings: tuple[Encoding, ...]) -> _Layout:
    own = headers[chosen]
    coils, encoding = _coils(own), encodings[min(int(own["encoding_space_ref"][0]), len(encodings) - 1)]
    (frames, counts), counters, kept = frame_places(own["idx"]), own["idx"], _kept(own)
    if not encoding.has_lines:
        if np.ptp(kept) or not own["trajectory_dimensions"].all():
            raise InputError("the shots differ in length or lack a trajectory, and make no array")
        rows = np.zeros(len(own), int)  # in the order of acquisition, since shots need not be numbered
        for frame in np.unique(frames):
            rows[frames == frame] = np.arange(np.count_nonzero(frames == frame))
        shots, samples = int(rows.max()) + 1, int(kept[0])
        return _Layout(chosen, frames, rows, 0 * rows, (coils, shots, samples), (1, samples, shots, coils), counts)
    centres = np.where(own["center_sample"] > 0, own["center_sample"].astype(int) - own["discard_pre"], kept // 2)
    backwards = flagged(own, Flag.REVERSE)
    # Siemens gives reversed readouts the centre of the forward ones; others count the samples as they are stored.
    centres = np.where(backwards & ~np.isin(centres, centres[~backwards]), kept - 1 - centres, centres)
    ky, kz = (counters[name].astype(int) - encoding.steps(axis).center for axis, name in ((1, LINE), (2, PARTITION)))
    x, y, z = encoding.encoded.matrix
    x, y = _spanning(np.append(-centres, kept - 1 - centres), x), _spanning(ky, y)
    z, kz = (_spanning(kz, z), kz) if counters[PARTITION].any() else (1, 0 * kz)
    rows = (kz + z // 2) * y + ky + y // 2
    return _Layout(chosen, frames, rows, x // 2 - centres, (coils, z * y, x), (x, y, z, coils), counts, has_lines=True)


def _spanning(steps: np.ndarray, size: int) -> int:
    """The size of a grid that holds the steps with k = 0 at n // 2."""
    low, high = int(steps.min()), int(steps.max())
    return size if -(size // 2) <= low and high < size - size // 2 else max(size, -2 * low, 2 * high + 2)


def _noise_layout(headers: np.ndarray, chosen: np.ndarray) -> _Layout:
    """All samples in one row, as `bart whiten` takes them."""
    coils, kept = _coils(headers[chosen]), _kept(headers[chosen])
    total = int(kept.sum())
    return _Layout(chosen, 0 * kept, 0 * kept, kept.cumsum() - kept, (coils, 1, total), (total, 1, 1, coils), {})


def _chosen(items: Iterable[Readouts | Waveform], layout: _Layout) -> Iterator[tuple[Readouts, int, slice]]:
    """Each chosen readout as its batch, its index there, and the samples that are not discarded."""
    wanted = iter(layout.chosen.tolist())
    for batch in (item for item in items if isinstance(item, Readouts)):
        for index, header in enumerate(batch.headers):
            if next(wanted):
                yield batch, index, slice(int(header["discard_pre"]), -int(header["discard_post"]) or None)


def _lines(reader: MrdReader, layout: _Layout) -> Iterator[np.ndarray]:
    for batch, index, kept in _chosen(reader, layout):
        backwards = layout.has_lines and flagged(batch.headers[index], Flag.REVERSE)
        yield batch.data[index, :, kept][:, :: -1 if backwards else 1]


def _write(path: Path, layout: _Layout, lines: Iterable[np.ndarray]) -> None:
    """Readouts that share a place are averaged. A memory map would crash on a full disk, so the file is sought."""
    coils, rows, columns = layout.shape
    places = np.column_stack([layout.frames, layout.rows, layout.starts])
    _, which, visits = np.unique(places, axis=0, return_inverse=True, return_counts=True)
    with path.open("w+b") as file:
        file.truncate(8 * coils * rows * columns * math.prod(layout.counts.values()))
        for (frame, row, start), count, line in zip(places.tolist(), visits[which.ravel()], lines, strict=True):
            for coil, samples in enumerate(line):
                file.seek(offset := 8 * (((frame * coils + coil) * rows + row) * columns + start))
                if count > 1:
                    samples = samples / count + np.frombuffer(file.read(8 * len(samples)), "<c8")
                    file.seek(offset)
                file.write(samples.astype("<c8").tobytes())
    write_sizes(path, layout.sizes, layout.counts)


def _write_trajectory(path: Path, layout: _Layout, reader: MrdReader) -> None:
    """(3, sample, shot) in cycles across the recon FOV."""
    encoding, (_, shots, samples) = reader.header.encoding, layout.shape
    points = np.zeros((math.prod(layout.counts.values()), shots, samples, 3), np.float32)
    partitions = np.zeros(points.shape[:2])
    for frame, row, (batch, index, kept) in zip(layout.frames, layout.rows, _chosen(reader, layout), strict=True):
        assert batch.trajectory is not None
        columns = batch.trajectory[index, kept, :3]
        points[frame, row, :, : columns.shape[1]] = columns
        partitions[frame, row] = batch.headers["idx"][PARTITION][index]
    points *= _cycles_per_unit(encoding, float(np.abs(points[..., :2]).max()))
    if encoding.encoded.matrix[2] == 1:  # a third column is a density weight
        points[..., 2] = 0
    elif partitions.any():
        points[..., 2] = partitions[..., None] - encoding.steps(2).center
    path.write_bytes(points.astype("<c8").tobytes())
    write_sizes(path, (3, samples, shots), layout.counts)


def _cycles_per_unit(encoding: Encoding, peak: float) -> np.ndarray:
    """Where the header names no unit, it is the one in which the trajectory just reaches the edge of k-space."""
    matrix, fov_m = np.array(encoding.recon.matrix), np.array(encoding.recon.fov_m)
    acquired = fov_m * np.divide(encoding.encoded.matrix, encoding.encoded.fov_m)
    if math.isclose(*(acquired / matrix)[:2], rel_tol=0.02):  # else the encoded matrix just counts samples and shots
        matrix = acquired
    scales = {"cycles_per_pixel": matrix, "matrix": np.ones(3), "per_m": fov_m}
    scales |= {"rad_per_pixel": matrix / math.tau, "rad_per_m": fov_m / math.tau}
    if encoding.trajectory_units:
        return scales[encoding.trajectory_units]
    return min(scales.values(), key=lambda scale: abs(math.log(2 * (peak or 1) * scale[0] / matrix[0])))
