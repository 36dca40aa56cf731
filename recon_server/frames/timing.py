"""When a frame's readouts and samples were taken, from their headers."""

from typing import Any

import numpy as np

from protocol.header import Encoding
from protocol.records import TICK_S, Flag, flagged
from recon_server.assembly.assembled import AssembledFrame, Kspace

_LOBE = ("rampUpTime", "flatTopTime", "rampDownTime")


def frame_times(frame: AssembledFrame, kspace: Kspace) -> dict[str, Any]:
    """The times of a `Frame`, by their names. They are views in the shape of the mask, (kz, ky, kx)."""
    assert kspace.readouts is not None
    headers, lines, shape = frame.headers, kspace.readouts[..., None], kspace.mask.shape
    stamps = np.full((4, len(headers) + 1), np.nan)  # the last is for the lines that were not acquired
    stamps[0, :-1], stamps[1:, :-1] = headers["acquisition_time_stamp"], headers["physiology_time_stamp"].T
    stamps = np.broadcast_to((stamps * TICK_S).take(lines, axis=1), (4, *shape))
    times = {"readout_times_s": stamps[0], "physiology_times_s": stamps[1:]}
    if (dwell_s := float(headers["sample_time_us"][0]) * 1e-6) > 0:
        since_echo = _since_echo_s(frame, kspace, dwell_s) + (frame.echo_time_s or 0)
        times["sample_times_s"] = np.broadcast_to(since_echo.astype(np.float32), shape)
    return times


def _since_echo_s(frame: AssembledFrame, kspace: Kspace, dwell_s: float) -> np.ndarray:
    """From the moment at which each excitation comes nearest to k = 0. `center_sample` is too often left at zero."""
    assert kspace.readouts is not None
    first, (_, rows, columns) = frame.header, kspace.mask.shape
    samples = int(first["number_of_samples"]) - int(first["discard_pre"]) - int(first["discard_post"])
    if kspace.trajectory is not None:
        radii = np.where(kspace.mask.any(axis=0), np.linalg.norm(kspace.trajectory, axis=-1), np.inf)
        along, distances = (np.arange(columns) - radii.argmin(axis=1)[:, None]) * dwell_s, radii.min(axis=1)
        lines = kspace.trajectory[..., 1].mean(axis=1)
    else:
        acquired = np.count_nonzero(kspace.mask[len(kspace.mask) // 2].any(axis=0)) or columns
        along, lines = (np.arange(columns) - columns // 2) * (dwell_s * samples / acquired), np.arange(rows)
        distances = np.abs(lines - rows // 2)
        if (backwards := flagged(frame.headers, Flag.REVERSE)).any():
            along = along * np.where(backwards[kspace.readouts], -1, 1)[..., None]
    if frame.encoding.trajectory != "epi":
        return along
    echoes = np.stack([_echo_numbers(own, lines, distances) for own in kspace.readouts])
    return along + echoes[..., None] * _echo_spacing_s(frame.encoding, samples * dwell_s)


def _echo_numbers(readouts: np.ndarray, lines: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """Each row's place in its echo train, from the echo nearest to k = 0. A train ends where ky turns back."""
    rows, numbers = np.argsort(readouts)[np.count_nonzero(readouts < 0) :], np.zeros(len(readouts))
    steps = np.diff(lines[rows])
    for train in np.split(rows, np.flatnonzero(steps * steps[:1] < 0) + 1) if len(rows) else []:
        numbers[train] = np.arange(len(train)) - distances[train].argmin()
    return numbers


def _echo_spacing_s(encoding: Encoding, readout_s: float) -> float:
    return max(sum(encoding.trajectory_parameters.get(name, 0.0) for name in _LOBE) * 1e-6, readout_s)
