"""What scanners do to a scan beyond the `gre` preset's settings. No edit changes the true image."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from protocol.data import Readouts
from protocol.header import Limit
from protocol.records import LINE, TICK_S, Flag, flagged, reference_only
from scanner_sim.source import Block, Source

Edit = Callable[[Source], Source]

_LINES_PER_STRAY = 8
_STRAY_GAIN = 3j  # another magnitude and phase than the real line's, so that a sum or a mean shows it too
_NUMBERING_OFFSET = 28
_STRIPES, _STRIPE_DEPTH = 8, 0.5
OBLIQUE = {
    "position": (31.0, -47.0, 22.0),
    "read_dir": (6 / 7, 3 / 7, 2 / 7),
    "phase_dir": (-2 / 7, 6 / 7, -3 / 7),
    "slice_dir": (-3 / 7, 2 / 7, 6 / 7),
}


def centre_out(source: Source) -> Source:
    readouts = _joined(list(source.batches()))
    distance = np.abs(_lines(readouts) - _centre(source))
    ordered = readouts[np.argsort(distance, kind="stable")]
    ordered.headers["flags"] = readouts.headers["flags"]  # "first" and "last" mean in time
    return _with_readouts(source, [ordered])


def line_by_line(source: Source) -> Source:
    """Each line of every slice before the next line of any."""
    readouts = _joined(list(source.batches()))
    return _with_readouts(source, [readouts[np.argsort(_lines(readouts), kind="stable")]])


def renumbered(source: Source) -> Source:
    """Line numbers that run past the matrix. A smaller move would change only the image's phase."""
    readouts = _joined(list(source.batches()))
    readouts.headers["idx"][LINE] += _NUMBERING_OFFSET
    moved = Limit(**{name: value + _NUMBERING_OFFSET for name, value in source.header.encoding.limits[LINE]})
    return _with_readouts(_with_limit(source, LINE, moved), [readouts])


def oblique(source: Source) -> Source:
    """The same readouts, said to come from a tilted slice far from the isocentre."""
    readouts = _joined(list(source.batches()))
    for name, value in OBLIQUE.items():
        readouts.headers[name] = value
    return _with_readouts(source, [readouts])


def alternating(source: Source) -> Source:
    """Every second line is read backwards."""
    readouts = _joined(list(source.batches()))
    readouts.data[1::2] = readouts.data[1::2, :, ::-1]
    readouts.headers["flags"][1::2] |= Flag.REVERSE
    return _with_readouts(source, [readouts])


def with_scaled_reference(source: Source) -> Source:
    """Reference lines of another gain and phase, as from a separate sequence: good for calibration only."""
    readouts = _joined(list(source.batches()))
    readouts.data[reference_only(readouts.headers)] *= _STRAY_GAIN
    return _with_readouts(source, [readouts])


def in_two_averages(source: Source) -> Source:
    """Each has stripes that the other cancels, in a mean of k-space and of magnitudes alike."""
    lines = _joined(list(source.batches()))
    stripes = (np.roll(lines.data, _STRIPES, -1) + np.roll(lines.data, -_STRIPES, -1)) * (_STRIPE_DEPTH / 2)
    first, second = (Readouts(lines.headers.copy(), lines.data + sign * stripes) for sign in (1, -1))
    first.headers["flags"][-1], second.headers["flags"][0], second.headers["idx"]["average"] = 0, 0, 1
    return _with_readouts(_with_limit(source, "average", Limit(maximum=1)), [first, second])


def with_strays(flag: np.uint64) -> Edit:
    """Adds readouts with `flag` that are no part of the image."""

    def edit(source: Source) -> Source:
        lines = _joined(list(source.batches()))
        stray = lines[np.flatnonzero(_lines(lines) == _centre(source))]
        return _interleaved(source, lines, replace(stray, data=stray.data * _STRAY_GAIN), flag)

    return edit


def with_stray_noise(source: Source) -> Source:
    """The scan's noise readouts come first, as usual, and one of them again between the lines."""
    batches = list(source.batches())
    noise = _joined([batch for batch in batches if flagged(batch.headers, Flag.NOISE).all()])
    lines = _joined([batch for batch in batches if not flagged(batch.headers, Flag.NOISE).any()])
    return _interleaved(source, lines, noise, Flag.NOISE)


def _interleaved(source: Source, lines: Readouts, strays: Readouts, flag: np.uint64) -> Source:
    """Strays carry the centre line's number and come before and after it, so a server that stores any fails."""
    strays.headers["flags"], strays.headers["idx"][LINE] = flag, _centre(source)
    runs = lines.split(range(0, len(lines), _LINES_PER_STRAY))
    return _with_readouts(source, [strays, *[batch for run in runs for batch in (strays[:1], run)][1:]])


def _with_limit(source: Source, counter: str, limit: Limit) -> Source:
    encoding = source.header.encoding
    encodings = (encoding.model_copy(update={"limits": encoding.limits | {counter: limit}}),)
    return replace(source, header=source.header.model_copy(update={"encodings": encodings}))


def _joined(batches: list[Readouts]) -> Readouts:
    return Readouts(np.concatenate([b.headers for b in batches]), np.concatenate([b.data for b in batches]))


def _lines(readouts: Readouts) -> np.ndarray:
    return readouts.headers["idx"][LINE].astype(int)


def _centre(source: Source) -> int:
    return source.header.encoding.limits[LINE].center


def _with_readouts(source: Source, batches: list[Readouts]) -> Source:
    """`source` with these readouts in place of its own, counted and timed anew."""
    blocks, played, tr_s = [], 0, source.header.tr_s or 0.0
    for batch in batches:
        headers = batch.headers.copy()
        headers["scan_counter"] = numbers = played + np.arange(len(batch))
        end_s = (numbers + 1) * tr_s
        headers["acquisition_time_stamp"] = np.round(end_s / TICK_S)
        blocks.append(Block(replace(batch, headers=headers), end_s))
        played += len(batch)
    return replace(source, blocks=lambda: iter(blocks), readout_count=played)
