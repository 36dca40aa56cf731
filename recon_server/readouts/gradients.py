"""Integrates a readout's gradient waveforms into its k-space trajectory."""

from dataclasses import replace

import numpy as np

from protocol.data import GAMMA_HZ_PER_T, Gradients, Readouts
from protocol.errors import InputError
from protocol.header import ScanHeader
from recon_server.readouts.trajectory_units import unit_per_m

_OVERSHOOT_STEPS = 0.01  # raster steps: dwell times are float32, so the last sample may fall just past the waveform


def with_trajectory(readouts: Readouts, header: ScanHeader) -> Readouts:
    """The readouts with the integral of their gradients as their trajectory, if they came without one.

    It is in the header's units, or in cycles per pixel where the header names none.
    """
    played, indices = readouts.gradients, readouts.headers["encoding_space_ref"]
    if played is None or readouts.trajectory is not None:
        return readouts
    if indices.max() >= len(header.encodings):
        raise InputError(f"a readout is of encoding {indices.max()}; the header has {len(header.encodings)}")
    units = np.array([unit_per_m(each, each.trajectory_units or "cycles_per_pixel") for each in header.encodings])
    trajectory = (
        _integrate(played, _sample_positions(readouts, played))
        / units[indices, None, : played.amplitudes_t_per_m.shape[1]]
    )
    return replace(readouts, trajectory=trajectory.astype(np.float32))


def _sample_positions(readouts: Readouts, played: Gradients) -> np.ndarray:
    """(readout, sample): when each sample was taken, in raster steps."""
    dwell_s = readouts.headers["sample_time_us"].astype(np.float64) * 1e-6
    if not (np.isfinite(dwell_s) & (dwell_s > 0)).all():
        raise InputError(f"readout {readouts.first} has no dwell time, so its gradients cannot be integrated")
    if not np.isfinite(played.amplitudes_t_per_m).all():
        raise InputError(f"the gradient waveform of readout {readouts.first} holds NaN or infinite values")
    positions = (played.adc_start_s + dwell_s[:, None] * np.arange(readouts.data.shape[-1])) / played.raster_s
    steps = played.amplitudes_t_per_m.shape[-1] - 1
    if steps == 0 or positions.max() > steps * (1 + 1e-6) + _OVERSHOOT_STEPS:
        raise InputError(
            f"the gradient waveform of readout {readouts.first} is too short: it lasts {steps * played.raster_s:.6g} s,"
            f" and the last sample is at {positions.max() * played.raster_s:.6g} s"
        )
    return positions


def _integrate(played: Gradients, positions: np.ndarray) -> np.ndarray:
    """(readout, sample, axis) in cycles per metre: the trapezoidal rule, with a partial step up to each sample."""
    waveform = played.amplitudes_t_per_m.astype(np.float64)
    trapezoids = (waveform[..., :-1] + waveform[..., 1:]) / 2
    areas = np.cumsum(trapezoids, axis=-1) - trapezoids
    step = np.minimum(positions.astype(int), trapezoids.shape[-1] - 1)[:, None]
    into = positions[:, None] - step
    area, left, middle = (np.take_along_axis(values, step, -1) for values in (areas, waveform, trapezoids))
    return GAMMA_HZ_PER_T * played.raster_s * (area + into * (left + into * (middle - left))).swapaxes(1, 2)
