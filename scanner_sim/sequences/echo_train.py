"""One shot of EPI: its readout lobe, and the waveforms from the excitation to the last line."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from pydantic import Field

from protocol.header import CalibrationMode
from protocol.records import LINE, Flag, new_readout_headers
from scanner_sim.sequences.blocks import SequenceBlock
from scanner_sim.sequences.diffusion import Refocusing
from scanner_sim.sequences.excitation import FAST, SHARP, Excitation
from scanner_sim.sequences.field_prescan import FieldPrescanSettings
from scanner_sim.sequences.geometry import Geometry, Matrix
from scanner_sim.sequences.hardware import infeasible
from scanner_sim.sequences.line_pattern import LinePattern
from scanner_sim.sequences.settings import GradientDelay, PresetSettings
from scanner_sim.sequences.timing import SPOILING_CYCLES_PER_SLICE
from scanner_sim.sequences.waveforms import integrate, place, shortest_lobes, total_area_per_m, trapezoid
from scanner_sim.signal.sampling import Sampling

NAVIGATORS = 3  # backward, forward, backward: the mean of the outer two has the echo time of the middle one

_USUAL_DWELL_S = 2.5e-6
_DWELL_STEP = 1.02


class EpiSettings(FieldPrescanSettings, PresetSettings, LinePattern, Geometry):
    matrix: Matrix = Field((128, 128), description=Geometry.model_fields["matrix"].description)
    calibration: CalibrationMode = Field("separate", description=LinePattern.model_fields["calibration"].description)
    gradient_delay_s: GradientDelay = 1.5e-6
    readout_oversampling: int = Field(2, ge=1, le=4, description="Samples for each pixel along the readout")
    ramp_sampling: bool = Field(True, description="Sample on the readout's ramps too, if it is oversampled")
    dwell_s: float | None = Field(
        None, ge=1e-7, le=1e-3, description="Time between samples; by default 2.5 µs, or the shortest"
    )
    te_s: float | None = Field(None, gt=0, le=1, description="Echo time; by default the shortest")
    tr_s: float | None = Field(
        None,
        gt=0,
        le=600,
        description="Repetition time for all slices; by default 0.1 s per shot, 4 s with a b-value, or the shortest",
    )
    flip_angle_deg: float | None = Field(
        None, gt=0, le=90, description="Flip angle; by default 15, or 90 with a b-value"
    )
    blips: Literal["up", "down", "alternating"] = Field(
        "up", description="Whether ky rises, falls, or does each in turn over the repetitions; distortion follows it"
    )
    shots: int = Field(1, ge=1, le=32, description="Interleaved shots of each frame, one TR apart")
    multiband: int = Field(1, ge=1, le=8, description="Slices excited together, shifted by 1/multiband of the FOV each")
    b_value_s_per_mm2: float | None = Field(None, ge=0, le=1e5, description="b-value; gives a diffusion spin echo")
    diffusion_direction: tuple[float, float, float] = Field(
        (0, 1, 0), description="Diffusion direction: read, phase, slice"
    )

    @property
    def calibration_mode(self) -> CalibrationMode | None:
        return "separate" if self.multiband > 1 else super().calibration_mode if self.acceleration > 1 else None

    @property
    def flip_deg(self) -> float:
        return self.flip_angle_deg or (15.0 if self.b_value_s_per_mm2 is None else 90.0)

    @property
    def band_spacing_m(self) -> float:
        return self.slices // self.multiband * self.slice_thickness_m

    @property
    def kz_step_per_m(self) -> float:
        return 1 / (self.multiband * self.band_spacing_m)


@dataclass(frozen=True, eq=False)
class Lobe:
    """One forward readout. Its ADC window is centred, so a backward one visits the same kx."""

    waveform: np.ndarray
    ramp: int
    samples: int
    dwell_s: float
    adc_start_s: float

    @property
    def steps(self) -> int:
        return len(self.waveform) - 1


def design_lobe(settings: EpiSettings, blip_steps: int) -> Lobe:
    dwell_s = settings.dwell_s or _USUAL_DWELL_S
    while (lobe := _lobe_at(settings, dwell_s, blip_steps)) is None:
        dwell_s = math.ceil(dwell_s * _DWELL_STEP * 1e7) / 1e7
    if settings.dwell_s not in (None, dwell_s):
        reason = (
            f"the readout would exceed max_gradient_t_per_m={settings.max_gradient_t_per_m:g} "
            f"or max_slew_t_per_m_per_s={settings.max_slew_t_per_m_per_s:g}"
        )
        raise infeasible("dwell_s", settings.dwell_s or 0, reason, dwell_s)
    return lobe


def _lobe_at(settings: EpiSettings, dwell_s: float, blip_steps: int) -> Lobe | None:
    """The lobe with the shortest ramps that spans the matrix while sampling, and leaves room for a blip."""
    raster_s, samples = settings.raster_s, settings.matrix[0] * settings.readout_oversampling
    window = settings.ticks(samples * dwell_s)
    # Ramp sampling widens the sample spacing on the flat top, which would alias without oversampling.
    on_ramps = settings.ramp_sampling and settings.readout_oversampling > 1
    longest_ramp = settings.ticks(settings.max_gradient_t_per_m / settings.max_slew_t_per_m_per_s)
    for ramp in range(1, 1 + (min(longest_ramp, (window + blip_steps) // 2) if on_ramps else longest_ramp)):
        steps = window + (blip_steps if on_ramps else max(2 * ramp, blip_steps))
        shape, start_s = trapezoid(ramp, steps - 2 * ramp), (steps * raster_s - samples * dwell_s) / 2
        span_per_m = np.ptp(integrate(shape, raster_s, start_s + np.array([0, samples * dwell_s])))
        amplitude = settings.matrix[0] / settings.fov_m[0] / span_per_m
        if amplitude > settings.max_gradient_t_per_m:
            return None
        if amplitude <= settings.max_slew_t_per_m_per_s * ramp * raster_s:
            return Lobe(amplitude * shape, ramp, samples, dwell_s, start_s)
    return None


class Train:
    """The excitation, the phase-correction lines, any refocusing, and then `lines` with a blip between each two."""

    def __init__(
        self,
        settings: EpiSettings,
        lobe: Lobe,
        lines: np.ndarray,
        flags: np.ndarray,
        bands: int,
        refocusing: Refocusing | None,
    ) -> None:
        self._settings, self._lobe, self._refocusing = settings, lobe, refocusing
        self.bands_m = tuple(band * settings.band_spacing_m for band in range(bands))
        self._excitation = Excitation.design(settings.slice_thickness_m, settings, SHARP if refocusing else FAST)
        centre, central = settings.matrix[1] // 2, int(np.abs(lines - settings.matrix[1] // 2).argmin())
        self.kz_per_m = np.append([0] * NAVIGATORS, (np.arange(len(lines)) - central) % bands * settings.kz_step_per_m)
        self._k_per_m = np.column_stack([(lines - centre) / settings.fov_m[1], self.kz_per_m[NAVIGATORS:]])
        self._signs = (-1) ** (np.arange(NAVIGATORS + len(lines)) + NAVIGATORS)
        self.headers = new_readout_headers(len(self._signs))
        self.headers["idx"][LINE] = np.concatenate([[centre] * NAVIGATORS, lines])
        self.headers["flags"][:NAVIGATORS], self.headers["flags"][NAVIGATORS:] = Flag.PHASE_CORRECTION, flags
        self.headers["flags"][self._signs < 0] |= Flag.REVERSE
        self.headers["center_sample"], self.headers["sample_time_us"] = lobe.samples // 2, lobe.dwell_s * 1e6

        area_per_m = total_area_per_m(lobe.waveform, settings.raster_s)
        self._prephaser = shortest_lobes(-self._signs[0] * area_per_m / 2, settings)
        # A refocusing pulse mirrors kx, so that is rewound before it, and prephased again after it.
        self._encoders = shortest_lobes(np.append(-area_per_m / 2 * bool(refocusing), self._k_per_m[0]), settings)
        first = max(self._excitation.end + len(self._prephaser), len(self._excitation.waveform)) - 1
        self._starts = first + lobe.steps * np.arange(len(self._signs))
        self._navigators_end = int(self._starts[NAVIGATORS])
        self._starts[NAVIGATORS:] += self._encoders.shape[1] - 1
        # Each of several shots is delayed by a part of a line, so that the time runs evenly across their lines.
        past_centre = (lines[central] - centre) / (lines[1] - lines[0]) if settings.shots > 1 and len(lines) > 1 else 0
        self._to_echo = self._starts[NAVIGATORS + central] + lobe.steps * (0.5 - past_centre) - self._excitation.centre
        steps = self._to_echo
        if refocusing:
            before = self._navigators_end + len(self._prephaser) - self._excitation.centre
            steps = 2 * (
                refocusing.half + 1 + max(before, self._to_echo + self._excitation.centre - self._navigators_end)
            )
        self.shortest_te_s = float(steps) * settings.raster_s

    def play(self, te_s: float) -> tuple[SequenceBlock, np.ndarray, Sampling]:
        """The shot's block, the start and end of each ADC window, and its sampling, with the TR still unset."""
        settings, lobe, raster_s, excited = self._settings, self._lobe, self._settings.raster_s, self._excitation.centre
        starts = self._starts + round(te_s / raster_s - self._to_echo) * (np.arange(len(self._starts)) >= NAVIGATORS)
        spoiler = shortest_lobes(SPOILING_CYCLES_PER_SLICE / settings.slice_thickness_m, settings)
        waveforms = np.zeros((3, starts[-1] + lobe.steps + len(spoiler)))
        read, phase, select = waveforms
        place(read, starts[0] + 1 - len(self._prephaser), self._prephaser)
        for start, sign in zip(starts, self._signs, strict=True):
            place(read, start, sign * lobe.waveform)
        place(waveforms, starts[NAVIGATORS] + 1 - self._encoders.shape[1], self._encoders)
        for start, step_per_m in zip(starts[NAVIGATORS + 1 :], np.diff(self._k_per_m, axis=0), strict=True):
            blips = shortest_lobes(step_per_m, settings)
            place(waveforms[1:], start - blips.shape[1] // 2, blips)
        place(select, 0, self._excitation.waveform)
        place(select, starts[-1] + lobe.steps, spoiler)
        place(read, self._navigators_end, self._prephaser if self._refocusing else np.zeros(1))

        opens_s = starts[:, None] * raster_s + lobe.adc_start_s
        times_s = opens_s + (np.arange(lobe.samples) + 0.5) * lobe.dwell_s
        k_per_m = np.stack([integrate(axis, raster_s, times_s) for axis in (read, phase)], axis=-1)
        since_s, dephasing_s = times_s - excited * raster_s, None
        pulses = [self._excitation.pulse(settings.flip_deg, bands_m=self.bands_m)]
        if refocusing := self._refocusing:
            midway = excited + round(te_s / raster_s / 2)
            place(waveforms, midway - refocusing.half, refocusing.gradients)
            pulses.append(
                refocusing.selection.pulse(180, midway - refocusing.selection.centre, np.pi / 2, self.bands_m)
            )
            dephasing_s = since_s - te_s * (since_s > te_s / 2)
        settings.check(waveforms, "the echo train")
        kz_per_m = self.kz_per_m if len(self.bands_m) > 1 else None
        sampling = Sampling(k_per_m, since_s, te_s, math.inf, settings.flip_deg, dephasing_s, kz_per_m=kz_per_m)
        return (
            SequenceBlock(waveforms, raster_s, tuple(pulses)),
            opens_s + np.array([0, lobe.samples * lobe.dwell_s]),
            sampling,
        )
