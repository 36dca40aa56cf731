"""Correcting off-resonance: each plane's field map from its source, and the removal of Cartesian distortion.

On a trajectory, the field is part of the encoding model. On lines it only displaces pixels, so any algorithm's
result is moved back afterwards.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from protocol.errors import InputError
from protocol.messages import Notice
from recon_server.algorithms.interface import Estimate
from recon_server.assembly.assembled import FieldSource
from recon_server.calibration.field import (
    at_low_resolution,
    field_of_pair,
    map_grid,
    matched,
    shift_between,
    smoothed,
    tissue_weights,
)
from recon_server.frame import Frame
from recon_server.frames.cutter import Cutter
from recon_server.frames.slabs import Slab
from recon_server.numerics.coils import root_sum_of_squares
from recon_server.numerics.fourier import last_axes, resampled, to_image, to_kspace
from recon_server.operators.off_resonance import Distortion
from recon_server.runtime.cache import PlanCache

Calibrate = Callable[[Frame], Callable[[Frame], Estimate | None]]  # on a first frame, with its field map if any
FieldMaps = Callable[[int], np.ndarray]  # from the index of a slab's plane to its field in Hz, on any grid of its FOV

_UNEVEN = 0.1  # of the samples' duration: the RMS by which their times may depart from a line
_LEAST_STRETCH = 0.1  # where the distortion folds over, signal has piled up and cannot be told apart
_PASSES_ON_SHOTS, _PASSES_ON_LINES = 2, 6
_POOR_SHIM_HZ = 100.0  # RMS
_NOTABLE_CYCLES = 0.12  # RMS over the object, at the sample that is furthest from the echo


class Undistortion:
    """Conjugate phase, times how much each pixel was stretched (Jezzard and Balaban, MRM 34:65, 1995)."""

    def __init__(self, field_hz: np.ndarray) -> None:
        self._field_hz = field_hz
        self._plans: PlanCache[tuple[Distortion, np.ndarray]] = PlanCache(4)

    def __call__(self, estimate: Estimate, frame: Frame) -> Estimate:
        kspace, line = _channel_kspace(estimate, frame), _time_line(frame)
        shape = kspace.shape[1:]
        distortion, gain = self._plans.get(np.array([*line, *shape]), lambda: self._plan(shape, *line))
        return replace(estimate, images=distortion.adjoint(kspace) * gain)

    def _plan(self, shape: Sequence[int], axis: int, step_s: float, centre_s: float) -> tuple[Distortion, np.ndarray]:
        field_hz = resampled(self._field_hz, shape)
        stretch = np.maximum(1 + np.gradient(field_hz, axis=axis) * step_s * shape[axis], _LEAST_STRETCH)
        gain = stretch * np.exp(2j * np.pi * field_hz * centre_s)
        return Distortion(field_hz, axis, step_s), gain.astype(np.complex64)


def _channel_kspace(estimate: Estimate, frame: Frame) -> np.ndarray:
    """(channel, ...) of what an estimate shows."""
    if estimate.images is None:
        assert estimate.kspace is not None
        return estimate.kspace
    return to_kspace(estimate.images.reshape(-1, *estimate.images.shape[-len(frame.shape) :]), last_axes(frame.shape))


def _time_line(frame: Frame) -> tuple[int, float, float]:
    """The axis along which a Cartesian frame takes longest, the time of a step, and that of k = 0 after the echo."""
    times_s, lines = frame.times_from_echo_s() * frame.mask, []
    for axis, size in enumerate(frame.mask.shape):
        others = tuple(each for each in range(frame.mask.ndim) if each != axis)
        counts = np.count_nonzero(frame.mask, axis=others)
        if len(steps := np.flatnonzero(counts)) > 1:
            means_s, steps = times_s.sum(axis=others, dtype=float)[steps] / counts[steps], steps - size // 2
            step_s, centre_s = np.polyfit(steps, means_s, 1).tolist()
            lines.append((np.ptp(means_s), np.std(means_s - step_s * steps), axis, step_s, centre_s))
    span_s, departure_s, axis, step_s, centre_s = max(lines, default=(0, 0, 0, 0.0, 0.0))
    if departure_s > _UNEVEN * span_s + 1e-9:
        raise InputError("off-resonance in Cartesian k-space needs sample times that run evenly along one axis")
    return axis, step_s, centre_s


def field_maps(
    source: FieldSource, cut: Cutter, slabs: Sequence[Slab], calibrate: Calibrate, refined: bool = True
) -> list[FieldMaps]:
    """For each of the simultaneous slices, whose `slabs` are those of any frame."""
    if source.prescans:
        pairs = [
            [replace(slab, reference=echo) for echo in own] for slab, own in zip(slabs, source.prescans, strict=False)
        ]
    else:
        first, second = (cut(replace(frame, further_averages=())) for frame in source.frames)
        pairs = [list(each) for each in zip(first, second, strict=True)]
    return [partial(_field, source, pair, calibrate, refined) for pair in pairs]


def _field(source: FieldSource, slabs: Sequence[Slab], calibrate: Calibrate, refined: bool, index: int) -> np.ndarray:
    pair = [slab[index] for slab in slabs]
    grid = map_grid(pair[0].shape)
    if source.prescans:
        if any(each.reference is None or each.reference.ndim != len(grid) + 1 for each in pair):
            raise InputError("the prescan does not cover this volume, and so gives no field map", "b0_correction")
        first, second = (at_low_resolution(each.calibration_data(), grid) for each in pair)
        return field_of_pair(first, second, source.delay_s or 0)
    # The scan's own images are blurred or distorted, and so is a map from them. Each pass corrects them anew.
    on_lines, field_hz = pair[0].trajectory is None, np.zeros(grid)
    estimates = _estimates(calibrate, pair, None)
    for done in range((_PASSES_ON_LINES if on_lines else _PASSES_ON_SHOTS) if refined else 1):
        shown = estimates
        if done:
            undistort = Undistortion(field_hz)
            shown = list(map(undistort, estimates, pair)) if on_lines else _estimates(calibrate, pair, field_hz)
        spectra = list(map(_channel_kspace, shown, pair))
        if source.delay_s:
            first, second = (at_low_resolution(each, grid) for each in spectra)
            field_hz = field_of_pair(first, second, source.delay_s)
        else:
            field_hz = _from_opposite_blips(field_hz, spectra, pair, coarse=not done)
    return field_hz


def _estimates(calibrate: Calibrate, pair: Sequence[Frame], field_hz: np.ndarray | None) -> list[Estimate]:
    if field_hz is not None:
        pair = [replace(each, field_hz=resampled(field_hz, each.shape)) for each in pair]
    return [estimate for estimate in map(calibrate(pair[0]), pair) if estimate]


def _from_opposite_blips(
    field_hz: np.ndarray, spectra: Sequence[np.ndarray], pair: Sequence[Frame], coarse: bool
) -> np.ndarray:
    """A better field, from how the images that were corrected with this one still differ. `coarse` has any reach."""
    (axis, first_s, _), (_, second_s, _) = map(_time_line, pair)
    grid, axes = field_hz.shape, last_axes(field_hz.shape)
    # The magnitude comes first, since a gradient echo's phase is too fast for the map's grid.
    magnitudes = np.array([root_sum_of_squares(to_image(each, axes)) for each in spectra])
    first, second = at_low_resolution(to_kspace(magnitudes, axes), grid).real
    pixels_per_hz = grid[axis] * (first_s - second_s) / 2
    shift = field_hz * pixels_per_hz
    if not coarse:
        return matched(shift, first, second, axis) / pixels_per_hz
    weights = tissue_weights(np.minimum(first, second))
    return smoothed(shift + shift_between(first, second, axis), weights) / pixels_per_hz


def advice(source: FieldSource, cut: Cutter, slabs: Sequence[Slab], calibrate: Calibrate) -> list[Notice]:
    """For a frame that is not corrected: a note, if its middle plane would gain much."""
    frame = slabs[0][index := len(slabs[0]) // 2]
    longest_s = float(np.abs(frame.times_from_echo_s()[frame.mask]).max())
    # A map from the scan's own frames takes two more reconstructions, which a short readout or a volume is not worth.
    if source.frames and (longest_s * _POOR_SHIM_HZ < _NOTABLE_CYCLES or len(frame.shape) > 2):
        return []
    field_hz = field_maps(source, cut, slabs, calibrate, refined=False)[0](index)
    middle = field_hz[tuple(slice(size // 5, size - size // 5) for size in field_hz.shape)]
    if (rms_hz := float(np.sqrt(np.mean(middle**2)))) * longest_s < _NOTABLE_CYCLES:
        return []
    harm = "distorts" if frame.trajectory is None else "blurs"
    text = f"the scan's field map shows {rms_hz:.0f} Hz RMS, which {harm} the image; b0_correction=true corrects that"
    return [Notice(text, "info")]
