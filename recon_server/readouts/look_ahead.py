"""A header may say `cartesian` over spokes or spirals. The first readouts' trajectories show it."""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain

import numpy as np

from protocol import limits
from protocol.data import Readouts, Waveform
from protocol.header import ScanHeader
from protocol.messages import Notice
from protocol.records import Flag, flagged, frame_keys, reference_only
from recon_server.spaces import Y

_MOST_READOUTS = 64  # more than a PROPELLER blade has
_MOST_BYTES = 32 * limits.MIB
_SIDEWAYS = 0.05  # of a readout's length; EPI's blips move a line by less
_NOT_CARTESIAN = (
    "the header says cartesian, but the readouts are not parallel lines, so their trajectories are followed"
)


def with_true_trajectory(
    header: ScanHeader, items: Iterable[Readouts | Waveform], notify: Callable[[Notice], None]
) -> tuple[ScanHeader, Iterator[Readouts | Waveform]]:
    """The header, and all of the items. Only readouts with trajectories are held, and only within the first frame."""
    items, encoding = iter(items), header.encoding
    if encoding.trajectory != "cartesian":
        return header, items
    held: list[Readouts | Waveform] = []
    paths: list[np.ndarray] = []
    wanted = min(_MOST_READOUTS, max(2, encoding.steps(Y).size // encoding.acceleration[0]))
    for path in _first_paths(items, held):
        paths.append(path)
        if len(paths) == wanted:
            break
    if _leave_parallel_lines(paths):
        notify(Notice(_NOT_CARTESIAN, "info"))
        encodings = encoding.model_copy(update={"trajectory": "other"}), *header.encodings[1:]
        header = header.model_copy(update={"encodings": encodings})
    return header, chain(_emptying(held), items)


def _first_paths(items: Iterator[Readouts | Waveform], held: list[Readouts | Waveform]) -> Iterator[np.ndarray]:
    """kx + i ky of the first frame's imaging readouts. What it takes from `items` is added to `held`."""
    first, nbytes = None, 0
    while nbytes < _MOST_BYTES and (item := next(items, None)) is not None:
        held.append(item)
        nbytes += item.nbytes
        if isinstance(item, Waveform):
            continue
        headers = item.headers
        others = flagged(headers, Flag.NOT_IMAGING | Flag.SURFACE_COIL) | reference_only(headers)
        for index in np.flatnonzero(~others & (headers["encoding_space_ref"] == 0)):
            key = frame_keys(headers["idx"][index]).tolist()
            first = first or key
            if item.trajectory is None or item.trajectory.shape[-1] < 2 or key[0] != first[0]:
                return
            if key == first:
                yield item.trajectory[index, :, 0] + 1j * item.trajectory[index, :, 1].astype(float)
                if headers["flags"][index] & Flag.ENDS_FRAME:
                    return


def _emptying(held: list[Readouts | Waveform]) -> Iterator[Readouts | Waveform]:
    held.reverse()
    while held:
        yield held.pop()


def _leave_parallel_lines(paths: list[np.ndarray]) -> bool:
    if not (paths and all(np.isfinite(path).all() for path in paths)):
        return False
    chords = np.concatenate([path - path[0] for path in paths])
    longest = chords[np.abs(chords).argmax()]
    return bool(np.abs((chords * longest.conjugate()).imag).max() > _SIDEWAYS * abs(longest) ** 2)
