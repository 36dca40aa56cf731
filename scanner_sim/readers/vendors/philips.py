"""Philips' exported raw data: a .list file that indexes the complex vectors of a .data file.

The comments in every .list file say how its images are made, and this follows them.
"""

import re
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np

from protocol import limits
from protocol.data import Readouts
from protocol.errors import InputError
from protocol.header import Space
from protocol.records import Flag, new_readout_headers
from scanner_sim.readers.settings import ReplaySettings
from scanner_sim.readers.vendors.lines import LineTable, line_source, strict_arithmetic
from scanner_sim.source import Source

Vectors = dict[str, np.ndarray]  # by column

_FACT = re.compile(r"\.\s+(\d+)\s+(\d+)\s+(\d+)\s+(.+?)\s*:(.*)")
_COUNTERS = {"dyn": "repetition", "card": "phase", "echo": "contrast", "loca": "slice", "aver": "average"}
_SETS = ("mix", "extr1", "extr2")  # such as the directions of a flow or diffusion scan
_PIXEL_M = 1e-3
_NO_GEOMETRY = (
    "a .list file has no geometry, so pixels count as 1 mm and the slices as axial; the setting fov_m scales them"
)


def is_philips(path: Path, start: bytes) -> bool:
    return b"=== DATA DESCRIPTION FILE" in start[:256] or (
        path.suffix.lower() == ".data" and _partner(path, ".list").is_file()
    )


def _partner(path: Path, ending: str) -> Path:
    return path.with_suffix(ending.upper() if path.suffix.isupper() else ending)


class _Index:
    """A .list file: facts by their name and their (mix, echo, location), and the vectors by their type."""

    def __init__(self, path: Path) -> None:
        self.facts: defaultdict[str, dict[tuple[int, ...], list[str]]] = defaultdict(dict)
        rows, columns, complete = defaultdict(list), [], False
        with path.open(encoding="latin-1") as file:
            for line in map(str.strip, file):
                if fact := _FACT.match(line):
                    self.facts[fact[4]][tuple(map(int, fact.groups()[:3]))] = fact[5].split()
                elif line.startswith("# typ "):
                    columns = line.split()[2:]
                elif line[:3].isalpha():
                    rows[line[:3]].append(line[3:])
                complete |= "END OF DATA VECTOR INDEX" in line
        if not complete:
            raise InputError(f"{path.name} is cut off: its index of data vectors does not end")
        tables = {kind: np.loadtxt(lines, ndmin=2).astype(np.int64) for kind, lines in rows.items()}
        self.vectors = {kind: dict(zip(columns, table.T, strict=True)) for kind, table in tables.items()}

    def fact(
        self, name: str, default: tuple[float, ...] | None = None, key: tuple[int, ...] = (0, 0, 0)
    ) -> list[float]:
        """What is not stated for each location or echo holds for all of them."""
        stated = self.facts[name]
        values = next((stated[own] for own in (key, (*key[:2], 0), (key[0], 0, 0)) if own in stated), None)
        if not (found := values or next(iter(stated.values()), default)):
            raise InputError(f"the .list file does not state {name}")
        return [float(value) for value in found]

    def of_axes(self, name: str, upper: bool = True) -> np.ndarray:
        """A number for each of x, y and z, which is 1 where it is not stated."""
        return np.array([self.fact(name.format(axis), (1,))[0] for axis in ("XYZ" if upper else "xyz")])


@strict_arithmetic()
def open_philips(path: Path, settings: ReplaySettings) -> Source:
    listed, data = (
        (_partner(path, ".list"), path) if path.suffix.lower() == ".data" else (path, _partner(path, ".data"))
    )
    if not data.is_file():
        raise InputError(f"Philips' raw data are a pair of files, and {data.name} is missing")
    index = _Index(listed)
    _require_images(index, data)
    vectors = index.vectors["STD"]
    members = _channels_together(vectors)
    lines = {name: column[members[:, 0]] for name, column in vectors.items()}
    matrix, oversampling = index.of_axes("{}-resolution"), index.of_axes("k{}_oversample_factor", upper=False)
    sense = index.of_axes("{}-direction SENSE factor")
    if not (min(*matrix, *oversampling, *sense) > 0):
        raise InputError("the .list file is damaged: a size or a factor is not positive")
    lengths = np.maximum(np.rint(matrix * oversampling / sense), 1)  # of the Fourier transforms
    kept = np.minimum(matrix, lengths)
    pixel_m = np.append(np.divide(settings.fov_m, matrix[:2]), _PIXEL_M) if settings.fov_m else _PIXEL_M
    recon = Space.checked(kept.astype(int).tolist(), (kept * pixel_m).tolist())
    table = _table(index, lines, vectors["offset"][members], data, lengths)
    noise = _noise(index.vectors.get("NOI"), vectors["chan"][members[0]], data)
    source = line_source(table, recon, lengths / kept, noise, vendor="Philips")
    warnings = []
    if (lengths < matrix).any():
        warnings.append(
            f"the images are folded: the scan used SENSE by {sense.prod():g}, and its coil survey is not in the file"
        )
    if lines["ky"].min() >= 0:
        warnings.append("no line lies below ky = 0; if the scan is radial or spiral, these images are wrong")
    notes = [] if settings.fov_m else [_NO_GEOMETRY]
    notes += ["the receiver's frequency response (FRX) is not corrected"] * ("FRX" in index.vectors)
    return replace(source, warnings=tuple(warnings), notes=tuple(notes))


def _require_images(index: _Index, data: Path) -> None:
    if "t_range" in index.facts:
        raise InputError("this Philips scan is spectroscopy, which is not read")
    if "STD" not in index.vectors:
        raise InputError("the .list file has no imaging data (STD)")
    if "PHX" in index.vectors or index.vectors["STD"].get("grad", np.zeros(1)).any():
        raise InputError("this Philips scan is EPI or GraSE, which is not read; convert it with philips_to_ismrmrd")
    for vectors in index.vectors.values():
        if (vectors["offset"] < 0).any() or (vectors["size"] < 8).any() or (vectors["size"] % 8).any():
            raise InputError("the .list file is damaged: a vector's size or offset is impossible")
        if (size := data.stat().st_size) < (needed := int((vectors["offset"] + vectors["size"]).max())):
            raise InputError(
                f"{data.name} is cut off: it has {size:,} bytes, and its index announces at least {needed:,}"
            )


def _channels_together(vectors: Vectors) -> np.ndarray:
    """(line, coil): the rows of the index, with the lines in the order of the file."""
    names = [name for name in (*_COUNTERS, *_SETS, "ky", "kz", "size") if name in vectors]
    line = np.unique(np.column_stack([vectors[name] for name in names]), axis=0, return_inverse=True)[1].ravel()
    order = np.lexsort((vectors["chan"], line))
    # A line that was acquired again under the same attributes is another line.
    starts = np.flatnonzero(np.diff(line[order], prepend=-1) | np.diff(vectors["chan"][order], prepend=-1))
    visit = np.empty(len(order), int)
    visit[order] = np.arange(len(order)) - np.repeat(starts, np.diff(starts, append=len(order)))
    counts = np.unique(line * (visit.max() + 1) + visit, return_counts=True)[1]
    if np.ptp(counts):
        raise InputError(f"its lines have from {counts.min()} to {counts.max()} channels, and must all have as many")
    members = np.lexsort((vectors["chan"], visit, line)).reshape(len(counts), -1)
    return members[np.argsort(vectors["offset"][members[:, 0]], kind="stable")]


def _table(index: _Index, lines: Vectors, offsets: np.ndarray, data: Path, lengths: np.ndarray) -> LineTable:
    keys, kind = np.unique(np.column_stack([lines["mix"], lines["echo"], lines["loca"]]), axis=0, return_inverse=True)
    own = [tuple(key) for key in keys.tolist()]
    first_kx = np.array([index.fact("kx_range", None, key)[0] for key in own], int)[kind.ravel()]
    # The part of the transform that is the image. One that runs backwards is an echo under the opposite gradient.
    ranges = np.array([[index.fact(f"{axis}_range", (0, 0), key) for axis in "XYZ"] for key in own])[kind.ravel()]
    starts, spans = ranges[..., 0], ranges[..., 1] - ranges[..., 0]
    centres = (starts + np.sign(spans) * ((np.abs(spans) + 1) // 2)) / lengths
    samples = lines["size"] // 8
    limits.require_at_most("the number of samples in a line", int(samples.max()), 0xFFFF)
    counters = {ours: lines[theirs] for theirs, ours in _COUNTERS.items()}
    counters["set"] = np.unique(np.column_stack([lines[name] for name in _SETS]), axis=0, return_inverse=True)[
        1
    ].ravel()
    position = np.outer(lines["loca"], (0, 0, 1e3 * _PIXEL_M * index.fact("Z-resolution", (1,))[0]))
    return LineTable(
        counters,
        np.column_stack([first_kx, lines["ky"], lines["kz"]]),
        samples,
        spans < 0,
        centres,
        {"position": position},
        offsets.shape[1],
        lambda rows: _read(data, offsets[rows], int(samples[rows.start])),
    )


def _read(data: Path, offsets: np.ndarray, samples: int) -> np.ndarray:
    vectors = np.empty((offsets.size, samples), "<c8")
    with data.open("rb") as file:
        for vector, offset in zip(vectors, offsets.ravel().tolist(), strict=True):
            file.seek(offset)
            if file.readinto(vector.data.cast("B")) < vector.nbytes:
                raise InputError(f"{data.name} is cut off")
    return vectors.reshape(*offsets.shape, samples)


def _noise(vectors: Vectors | None, channels: np.ndarray, data: Path) -> Readouts | None:
    """The first noise vector of each imaging channel."""
    if vectors is None or not np.isin(channels, vectors["chan"]).all():
        return None
    rows = (vectors["chan"] == channels[:, None]).argmax(axis=1)
    headers = new_readout_headers(1)
    headers["flags"] = Flag.NOISE
    return Readouts(
        headers, _read(data, vectors["offset"][None, rows], min(int(vectors["size"][rows].min()) // 8, 0xFFFF))
    )
