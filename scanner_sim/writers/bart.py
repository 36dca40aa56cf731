"""BART's pair of files: complex samples in .cfl, with the first dimension fastest, and their sizes in .hdr."""

import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from protocol.header import ScanHeader
from scanner_sim.series import channel_values
from scanner_sim.writers.stack import Stack

# Those before them are x, y, z and coil. BART has none for MRD's sets, so they are a batch.
COUNTER_DIMENSIONS = {"contrast": 5, "repetition": 10, "phase": 11, "slice": 13, "average": 14, "set": 15}
_DIMENSIONS = 16


def write_sizes(path: Path, leading: tuple[int, ...], counts: Mapping[str, int]) -> None:
    """The .hdr file of `path`, from its first dimensions and the sizes of its counters."""
    sizes = [*leading, *[1] * (_DIMENSIONS - len(leading))]
    for name, count in counts.items():
        sizes[COUNTER_DIMENSIONS[name]] = count
    path.with_suffix(".hdr").write_text(f"# Dimensions\n{' '.join(map(str, sizes))}\n")


def frame_places(counters: np.ndarray) -> tuple[np.ndarray, dict[str, int]]:
    """Each record's place among the frames of a file, and the counters' sizes. Values that never occur get no place."""
    ranks = {name: np.unique(counters[name], return_inverse=True)[1] for name in COUNTER_DIMENSIONS}
    counts = {name: int(own.max()) + 1 for name, own in ranks.items()}
    return np.ravel_multi_index(tuple(ranks.values()), tuple(counts.values()), order="F"), counts


def write_cfl(path: Path, stack: Stack, header: ScanHeader) -> None:
    """Complex images and their channels stay as they are."""
    headers, shape = np.array([image.header for image in stack]), next(iter(stack)).data.shape
    places, counts = frame_places(headers)
    if len(set(places.tolist())) < len(places):  # the counters do not tell the images apart
        places, counts = np.arange(len(places)), {"slice": len(places)}
    size = 8 * math.prod(shape)
    with path.open("wb") as file:
        file.truncate(size * math.prod(counts.values()))
        for place, image in zip(places.tolist(), stack, strict=True):
            file.seek(place * size)
            file.write(channel_values(image).astype("<c8").tobytes())
    write_sizes(path, shape[::-1], counts)
