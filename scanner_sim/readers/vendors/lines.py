"""What the vendors' readers share: from a table of lines to MRD's headers, and from samples to centred lines."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from protocol import limits
from protocol.data import Readouts
from protocol.errors import InputError
from protocol.header import Encoding, Limit, ScanHeader, Space
from protocol.records import FRAME_COUNTERS, LINE, PARTITION, Flag, frame_keys, new_readout_headers
from scanner_sim.readers.clock import clocked
from scanner_sim.readers.lattice import find_lattice, lines_spanning
from scanner_sim.source import Source

MOST_LINES = 1 << 22
_CHUNK_BYTES = 4 * limits.MIB


@dataclass(frozen=True, eq=False)
class LineTable:
    """A scan's lines in the order of acquisition. Each array has one row for each."""

    counters: Mapping[str, np.ndarray]  # by MRD's names, but for the encoding steps
    k: np.ndarray  # (line, 3): kx of the first stored sample, ky and kz, in steps from the centre
    samples: np.ndarray
    mirrored: np.ndarray  # (line, 3): along which axes the lines' transform runs against the image
    centres: np.ndarray  # (line, 3): where the image's centre lies in that transform, in encoded FOVs
    fields: Mapping[str, Any]  # of the readouts' headers, such as their geometry
    coils: int
    read: Callable[[slice], np.ndarray]  # (line, coil, sample) of lines that are equally long


def strict_arithmetic() -> np.errstate:
    """For a reader's parameters: one that is absurd makes the file count as damaged, where it would turn into NaN."""
    return np.errstate(divide="raise", over="raise", invalid="raise")


def line_source(
    table: LineTable, recon: Space, oversampling: np.ndarray, noise: Readouts | None = None, **facts: Any
) -> Source:
    """`oversampling` is the encoded FOV over the image's, and `facts` are further fields of the header."""
    ends = np.column_stack([table.k[:, 0], table.k[:, 0] + table.samples - 1])
    ky, kz = np.where(table.mirrored, -table.k, table.k)[:, 1:].T
    matrix = [lines_spanning(_limit(steps), 1) for steps in (ends, ky, kz)]
    encoded = Space.checked(matrix, (oversampling * recon.fov_m).tolist())
    headers = new_readout_headers(len(ky))
    for name, values in {LINE: ky - min(ky.min(), 0), PARTITION: kz - min(kz.min(), 0), **table.counters}.items():
        if not 0 <= values.min() <= values.max() < 0xFFFF:
            raise InputError(f"the file is damaged: its {name} counter is out of range")
        headers["idx"][name] = values
    for name, values in table.fields.items():
        headers[name] = values
    headers["scan_counter"] = np.arange(len(headers))
    _flag_frames(headers)
    counts = {name: Limit(maximum=int(values.max())) for name, values in table.counters.items()}
    encoding = Encoding(encoded=encoded, recon=recon, limits=counts | {LINE: _limit(ky), PARTITION: _limit(kz)})
    header = ScanHeader(encodings=(encoding.model_copy(update=_flag_calibration(headers)),), coils=table.coils, **facts)

    def readouts() -> Iterator[Readouts]:
        if noise:
            yield noise
        step = max(1, _CHUNK_BYTES // (8 * table.coils * int(table.samples.max())))
        starts = np.union1d(np.flatnonzero(np.diff(table.samples)) + 1, np.arange(0, len(headers), step)).tolist()
        for rows in map(slice, starts, [*starts[1:], len(headers)]):
            data, own = _centred(table, rows, matrix[0], headers[rows].copy())
            yield Readouts(own, data)

    return Source(header, lambda: clocked(readouts(), header), len(headers) + (len(noise) if noise else 0))


def _limit(steps: np.ndarray) -> Limit:
    """Steps from the centre, as counters that start at 0."""
    lowest, highest = int(steps.min()), int(steps.max())
    limits.require_at_most("the distance of a line from the centre of k-space", max(-lowest, highest), limits.MATRIX)
    return Limit(minimum=max(lowest, 0), maximum=highest - min(lowest, 0), center=max(-lowest, 0))


def _centred(table: LineTable, rows: slice, width: int, headers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lines with the image's centre in the middle of their transform, and all running one way."""
    data, k, centres = table.read(rows).astype(np.complex64), table.k[rows], table.centres[rows]
    count = data.shape[-1]
    if centres.any():
        cycles = (k * centres).sum(axis=1, keepdims=True) + np.arange(count) * centres[:, :1]
        with np.errstate(invalid="ignore", over="ignore"):  # samples that are not finite are reported later
            data *= np.exp(2j * np.pi * cycles)[:, None]
    backwards = table.mirrored[rows, 0]
    data[backwards] = data[backwards, :, ::-1]
    first = np.where(backwards, 1 - count - k[:, 0], k[:, 0])
    # An even grid has no place for the mirror image of its first column.
    beyond = backwards & (first + count > width - width // 2)
    data[beyond] = np.pad(data[beyond, :, :-1], ((0, 0), (0, 0), (1, 0)))
    headers["center_sample"] = np.maximum(beyond - first, 0)
    return data, headers


def _flag_frames(headers: np.ndarray) -> None:
    """Other servers go by these flags, and not by counting."""
    frames = np.ravel_multi_index(
        tuple(frame_keys(headers["idx"]).T), [headers["idx"][n].max() + 1 for n in FRAME_COUNTERS]
    )
    headers["flags"][np.unique(frames, return_index=True)[1]] |= Flag.FIRST_IN_SLICE
    headers["flags"][-1 - np.unique(frames[::-1], return_index=True)[1]] |= Flag.LAST_IN_SLICE
    headers["flags"][-1] |= Flag.LAST_IN_MEASUREMENT


def _flag_calibration(headers: np.ndarray) -> dict[str, Any]:
    """The acceleration that the lines show, as fields of the encoding. Lines between those of its lattice calibrate."""
    factors, on_lattice, in_block = [], np.ones(len(headers), bool), np.ones(len(headers), bool)
    for steps in headers["idx"][LINE], headers["idx"][PARTITION]:
        acquired = np.bincount(steps) > 0
        factor, lattice = find_lattice(acquired)
        factors.append(factor)
        on_lattice &= lattice[steps]
        if len(between := np.flatnonzero(acquired & ~lattice)):
            in_block &= (steps >= between[0] - 1) & (steps <= between[-1] + 1)
    if on_lattice.all():
        return {"acceleration": tuple(factors)}
    headers["flags"][in_block] |= np.where(on_lattice, Flag.CALIBRATION_AND_IMAGING, Flag.CALIBRATION)[in_block]
    return {"acceleration": tuple(factors), "calibration": "embedded"}
