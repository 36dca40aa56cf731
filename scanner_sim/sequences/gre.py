"""The gradient echoes, with one Cartesian line for each excitation: spoiled GRE, bSSFP and MPRAGE."""

import math
from dataclasses import replace
from typing import Annotated, Literal, NamedTuple

import numpy as np
from pydantic import Field

from protocol import limits
from protocol.errors import InputError
from scanner_sim.sequences.blocks import Played, SequenceBlock
from scanner_sim.sequences.cartesian import (
    SLAB_SHARE,
    CartesianSequence,
    CartesianSettings,
    Schedule,
    Wait,
    shot_starts_s,
)
from scanner_sim.sequences.contrast_series import OneOrMore, in_turn
from scanner_sim.sequences.excitation import FAST, SLAB, Excitation, inversion
from scanner_sim.sequences.geometry import Geometry, Matrix
from scanner_sim.sequences.interface import Sequence
from scanner_sim.sequences.timing import SPOILING_CYCLES_PER_SLICE, USUAL_TR_S, delay_steps, stretched_s, whole_trs
from scanner_sim.sequences.waveforms import integrate, place, ramp_steps, shortest_lobes, trapezoid, unit_encoder

_SPOILING_INCREMENT_RAD = np.radians(117)
_CINE_WINDOW = 0.9  # of the mean beat; the rest is a margin, so that a short beat's successor is not missed
_RAMP_SHOTS = 20  # bSSFP ramps its flip angle over this many shots, to damp the oscillations of off-resonant spins


EchoTimes = Annotated[tuple[float, ...], OneOrMore(1)]
FlipAngles = Annotated[tuple[float, ...], OneOrMore(90)]


class EchoSettings(CartesianSettings):
    partial_fourier_readout: float = Field(
        1.0, gt=0.5, le=1, description="Fraction of the readout kept (asymmetric echo); its start is left out"
    )
    echoes: int = Field(1, ge=1, le=32, description="Echoes per excitation")
    te_s: EchoTimes | None = Field(None, description="Time of the first echo, or of each; by default the shortest")
    tr_s: float | None = Field(None, gt=0, le=20, description="Repetition time; by default 5 ms, or the shortest")
    flip_angle_deg: float = Field(12.0, gt=0, le=90, description="Flip angle")


class CineSettings(EchoSettings):
    phases: int = Field(1, ge=1, le=128, description="Cardiac phases; more than 1 makes a triggered, segmented cine")

    @property
    def triggered(self) -> bool:
        return self.phases > 1 or super().triggered


class GreSettings(CineSettings):
    flip_angle_deg: FlipAngles = Field(12.0, description="Flip angle; several make a series")  # type: ignore[arg-type, assignment]
    bipolar: bool = Field(False, description="Read every other echo backwards, with no flyback between them")
    spoiling: Literal["ideal", "rf", "gradient"] = Field(
        "ideal", description="Ideal spoiling, simulated RF and gradient spoiling, or gradient spoiling alone"
    )
    dummy_shots: int = Field(0, ge=0, le=10_000, description="Dummy TRs at the start; unused with ideal spoiling")


class BssfpSettings(CineSettings):
    matrix: Matrix = Field((128, 128), description=Geometry.model_fields["matrix"].description)
    te_s: EchoTimes | None = Field(None, description="Time of the first echo, or of each; by default TR/2")
    flip_angle_deg: float = Field(50.0, gt=0, le=90, description="Flip angle")
    phase_cycle_deg: float = Field(180, ge=-360, le=360, description="RF phase increment; it moves the dark bands")
    dummy_shots: int = Field(
        100, ge=0, le=10_000, description="Dummy TRs at the start; the first 20 ramp the flip angle"
    )


class MprageSettings(EchoSettings):
    matrix: Matrix = Field((128, 128), description=Geometry.model_fields["matrix"].description)
    partitions: int = Field(64, ge=1, le=512, description=CartesianSettings.model_fields["partitions"].description)
    slice_thickness_m: float = Field(0.002, gt=0, le=0.1, description="Thickness of one partition")
    flip_angle_deg: float = Field(9.0, gt=0, le=90, description="Flip angle")
    ti_s: float = Field(0.9, gt=0, le=10, description="Inversion time, to the centre of k-space")
    shot_interval_s: float = Field(
        2.3, gt=0, le=20, description="Time from one inversion to the next; the default stretches to hold the shot"
    )


class _Shots(NamedTuple):
    """The TRs that acquire a line. All others are dummies, which keep the steady state."""

    numbers: np.ndarray  # ascending, from the frame's first TR
    lines: np.ndarray
    phases: np.ndarray

    @property
    def total(self) -> int:
        return int(self.numbers[-1]) + 1


class GradientEcho(CartesianSequence):
    balanced = False

    def __init__(self, settings: EchoSettings) -> None:
        self._settings, self.flip_angle_deg = settings, float(np.ravel(settings.flip_angle_deg)[0])
        self.bipolar = isinstance(settings, GreSettings) and settings.bipolar
        raster_s, dwell_s, volume = settings.raster_s, settings.dwell_s, settings.partitions > 1
        self.phases = settings.phases if isinstance(settings, CineSettings) else 1
        if self.phases > 1:
            _check_cine(settings, self.phases)
        full = settings.matrix[0] * settings.readout_oversampling
        samples = max(round(full * settings.partial_fourier_readout), full - full // 2 + 1)
        self.centre_sample, amplitude = full // 2 - (full - samples), settings.readout_amplitude()

        excitation = Excitation.design(
            settings.depth_m * (SLAB_SHARE if volume else 1), settings, SLAB if volume else FAST
        )
        ramp = ramp_steps(amplitude, settings)
        readout = amplitude * trapezoid(ramp, settings.ticks(samples * dwell_s))
        to_echo_s = ramp * raster_s + (self.centre_sample + 0.5) * dwell_s
        before_per_m, whole_per_m = integrate(readout, raster_s, np.array([to_echo_s, np.inf]))
        prephaser, flyback = shortest_lobes(-before_per_m, settings), shortest_lobes(-whole_per_m, settings)
        along_y, along_z = (unit_encoder(k, settings) for k in settings.encoding_per_m(0, 0))
        along_z = along_z if volume else np.zeros(1)
        flyback = np.zeros(1) if self.bipolar else flyback
        spacing, lobe_s = len(readout) + len(flyback) - 2, (len(readout) - 1) * raster_s

        # After the last readout: the rewinders, and then a spoiler or, if balanced, the next pulse's slice prephaser.
        rewinder = shortest_lobes(before_per_m - whole_per_m, settings) if self.balanced else np.zeros(1)
        spoiler = shortest_lobes(SPOILING_CYCLES_PER_SLICE / settings.slice_thickness_m, settings)
        last = excitation.waveform[excitation.end :] if self.balanced else spoiler
        tail = max(ramp + len(rewinder), len(along_y), len(along_z) + len(last) - 1)
        offsets = _echo_offsets(settings, spacing)
        train = int(offsets[-1]) + len(readout) - 1 - ramp

        start = max(excitation.end + max(len(prephaser), len(along_y)), len(excitation.waveform) + len(along_z) - 1) - 1
        shortest_te_s = (start - excitation.centre) * raster_s + to_echo_s
        usual_te_s = shortest_te_s
        if self.balanced and len(offsets) == 1:
            slack_s = (settings.tr_s or USUAL_TR_S) - (start + train + tail - 1) * raster_s
            usual_te_s += max(0.0, min((settings.tr_s or USUAL_TR_S) / 2 - shortest_te_s, slack_s - raster_s))
        start += delay_steps(settings, "te_s", settings.te_s[0] if settings.te_s else usual_te_s, shortest_te_s)
        starts, flat_end = start + offsets, start + train
        shortest_tr_s = (flat_end + tail - 1) * raster_s
        self.tr_s = stretched_s(settings, "tr_s", settings.tr_s or max(USUAL_TR_S, shortest_tr_s), shortest_tr_s)
        # A backward readout is a forward one, mirrored in time.
        backwards = (np.arange(len(starts)) % 2 == 1) & self.bipolar
        echoes_s = starts * raster_s + np.where(backwards, lobe_s - to_echo_s, to_echo_s)
        self.te_s = tuple((echoes_s - excitation.centre * raster_s).tolist())

        gradients, encoders = np.zeros((3, flat_end + tail)), np.zeros((2, flat_end + tail))
        read, _, select = gradients
        place(read, start + 1 - len(prephaser), prephaser)
        for own, backward in zip(starts.tolist(), backwards, strict=True):
            place(read, own, -readout if backward else readout)
            place(read, own + len(readout) - 1, rewinder if own == starts[-1] else flyback)
        for axis, lobe in zip(encoders, (along_y, along_z), strict=True):
            place(axis, start + 1 - len(lobe), lobe)
            place(axis, flat_end, -lobe)
        place(select, 0, excitation.waveform)
        place(select, flat_end + len(along_z) - 1, last)
        self._block = SequenceBlock(gradients, raster_s, (excitation.pulse(self.flip_angle_deg),), encoders)
        settings.check(self._block.encoded(*settings.encoding_per_m(0, 0)), "the gradient echo")

        self._excited_s = excitation.centre * raster_s
        centres = np.where(backwards, samples - 1 - self.centre_sample, self.centre_sample)
        self._first_sample_s = echoes_s - centres * dwell_s
        self.kx_per_m = integrate(read, raster_s, self._first_sample_s[0] + np.arange(samples) * dwell_s)
        adc_s = self._first_sample_s[:, None] + np.array([-0.5, samples - 0.5]) * dwell_s
        self.diagram = self._block.diagram(adc_s, settings.encoding_per_m(0, 0)[0])
        super().__init__(settings)

    def schedule(self, k_per_m: np.ndarray, fresh: bool, wait: Wait) -> Schedule:
        settings = self._settings
        assert isinstance(settings, GreSettings)
        ideal = settings.spoiling == "ideal"
        shots = self._shots(len(k_per_m), settings.dummy_shots * (fresh and not ideal), wait)
        if ideal:
            schedule = self._lines(shots.numbers * self.tr_s, shots.total * self.tr_s, [], None, shots.lines)
            return replace(schedule, phases=shots.phases.repeat(len(self.te_s)))
        phases_rad = _spoiling_phases(np.arange(shots.total)) * (settings.spoiling == "rf")
        return self._consecutive_shots(k_per_m, shots, phases_rad, np.ones(shots.total))

    def _shots(self, lines: int, dummies: int, wait: Wait) -> _Shots:
        """A cine acquires a segment of its lines in each beat, once for every phase. Any other frame is one segment."""
        phases = self.phases if wait else 1
        room = round(_CINE_WINDOW * self._settings.heartbeat_s / self.tr_s, 6)
        per_phase = room / phases if phases > 1 else lines
        if per_phase < 1:
            raise InputError(
                f"phases={phases} do not fit in {_CINE_WINDOW:.0%} of heartbeat_s={self._settings.heartbeat_s:g}: "
                f"at a TR of {self.tr_s:.4g} s there is room for {int(room)}",
                "phases",
            )
        parts, ready = [], dummies
        for segment in np.array_split(np.arange(lines), -(-lines // int(per_phase))):
            phase, step = np.divmod(np.arange(phases * len(segment)), len(segment))
            first = whole_trs(wait(ready * self.tr_s), self.tr_s) if wait else ready
            parts.append([first + (phase * per_phase).astype(int) + step, segment[step], phase])
            ready = int(parts[-1][0][-1]) + 1
        return _Shots(*np.hstack(parts))

    def _consecutive_shots(
        self, k_per_m: np.ndarray, shots: _Shots, phases_rad: np.ndarray, scales: np.ndarray
    ) -> Schedule:
        """One shot per TR, for each of `phases_rad`."""
        starts_s, encoded = np.arange(len(phases_rad)) * self.tr_s, np.zeros((len(phases_rad), 2))
        encoded[shots.numbers] = k_per_m[shots.lines]
        blocks = [Played(self._block, *shot) for shot in zip(starts_s, *encoded.T, phases_rad, scales, strict=True)]
        schedule = self._lines(
            starts_s[shots.numbers], len(starts_s) * self.tr_s, blocks, phases_rad[shots.numbers], shots.lines
        )
        return replace(schedule, phases=shots.phases.repeat(len(self.te_s)))

    def _lines(
        self,
        starts_s: np.ndarray,
        duration_s: float,
        blocks: list[Played],
        phases_rad: np.ndarray | None,
        order: np.ndarray,
    ) -> Schedule:
        shot, echo = np.divmod(np.arange(len(starts_s) * len(self.te_s)), len(self.te_s))
        first_s, receiver_rad = self._first_sample_s[echo], None if phases_rad is None else phases_rad[shot]
        return Schedule(
            order[shot],
            starts_s[shot] + first_s,
            first_s - self._excited_s,
            duration_s,
            blocks,
            receiver_rad,
            contrasts=echo,
        )


def gradient_echoes(settings: GreSettings) -> Sequence:
    return in_turn(GradientEcho, settings, "flip_angle_deg")


class BalancedEcho(GradientEcho):
    balanced = True

    def schedule(self, k_per_m: np.ndarray, fresh: bool, wait: Wait) -> Schedule:
        settings = self._settings
        assert isinstance(settings, BssfpSettings)
        cycle_rad, dummies = np.radians(settings.phase_cycle_deg), settings.dummy_shots * fresh

        def spare(count: int) -> int:
            """Extra dummy shots make each later frame a whole number of phase cycles, which keeps the steady state."""
            return 0 if fresh else min(range(12), key=lambda n: round(abs(np.sin(cycle_rad * (count + n) / 2)), 6))

        shots = self._shots(len(k_per_m), dummies if wait else dummies + spare(len(k_per_m)), wait)
        total = shots.total + (spare(shots.total) if wait else 0)
        return self._consecutive_shots(k_per_m, shots, cycle_rad * np.arange(-total, 0), flip_ramp(total, dummies))


class Mprage(GradientEcho):
    """Each inversion is followed by all partitions of one line, or in 2D by all lines."""

    def __init__(self, settings: MprageSettings) -> None:
        self.ti_s, self._inversion = (settings.ti_s,), inversion(settings)
        super().__init__(settings)
        self.diagram = self.first_shot(self._inversion)

    def schedule(self, k_per_m: np.ndarray, fresh: bool, wait: Wait) -> Schedule:
        settings = self._settings
        assert isinstance(settings, MprageSettings)
        inner = int(settings.partitions > 1)
        order, prepare = np.lexsort((k_per_m[:, inner], k_per_m[:, 1 - inner])), self._inversion
        trains = np.split(order, np.flatnonzero(np.diff(k_per_m[order, 1 - inner])) + 1)
        centres = [int(np.abs(k_per_m[train, inner]).argmin()) for train in trains]
        inverted_s, after = prepare.pulses[0].centre_s, max(len(t) - c for t, c in zip(trains, centres, strict=True))
        shortest_ti_s = prepare.duration_s - inverted_s + max(centres) * self.tr_s + self._excited_s
        centre_s = inverted_s + stretched_s(settings, "ti_s", settings.ti_s, shortest_ti_s) - self._excited_s
        shortest_s, given = centre_s + after * self.tr_s, "shot_interval_s" in settings.model_fields_set
        wanted_s = settings.shot_interval_s if given else max(settings.shot_interval_s, shortest_s)
        interval_s = stretched_s(settings, "shot_interval_s", wanted_s, shortest_s)

        blocks, starts_s, phases_rad = [], [], []
        shots_s = shot_starts_s(len(trains) + fresh, interval_s, wait)
        # A dummy shot at the start brings the spins near their steady state.
        for shot, index in enumerate([len(trains) // 2] * fresh + list(range(len(trains)))):
            steps = np.arange(len(trains[index]))
            own_s = shots_s[shot] + centre_s + (steps - centres[index]) * self.tr_s
            lines = zip(own_s, *k_per_m[trains[index]].T, _spoiling_phases(steps), strict=True)
            blocks += [Played(prepare, shots_s[shot]), *(Played(self._block, *line) for line in lines)]
            starts_s.append(own_s)
            phases_rad.append(_spoiling_phases(steps))
        return self._lines(
            np.concatenate(starts_s[fresh:]), shots_s[-1], blocks, np.concatenate(phases_rad[fresh:]), order
        )


def _check_cine(settings: EchoSettings, phases: int) -> None:
    if settings.partitions > 1:
        raise InputError("phases needs a 2D scan: the emulator draws a volume in one pose", "phases")
    if settings.calibration == "interleaved":
        raise InputError("all phases acquire the same lines, so calibration cannot be interleaved", "calibration")
    samples = phases * math.prod(settings.matrix) * settings.readout_oversampling // settings.acceleration
    size = 8 * samples * max(settings.echoes, len(settings.te_s or ())) * settings.coils
    limits.require_at_most("the size of a slice's cine in bytes", size, limits.SCAN_MEMORY_BYTES // 2)


def _echo_offsets(settings: EchoSettings, spacing: int) -> np.ndarray:
    """(echo,): raster steps after the first. `spacing` is the shortest from one to the next."""
    if len(times_s := settings.te_s or ()) < 2:
        return spacing * np.arange(settings.echoes)
    if "echoes" in settings.model_fields_set and settings.echoes != len(times_s):
        raise InputError(f"echoes={settings.echoes}, but te_s lists {len(times_s)} times", "te_s")
    offsets = np.rint(np.subtract(times_s, times_s[0]) / settings.raster_s).astype(int)
    if np.diff(offsets).min() < spacing:
        raise InputError(
            f"the times of te_s must ascend in steps of at least {spacing * settings.raster_s:.4g} s; "
            "a smaller dwell_s or matrix shortens that",
            "te_s",
        )
    return offsets


def flip_ramp(shots: int, dummies: int) -> np.ndarray:
    """(shot,): the share of bSSFP's flip angle that each shot has. It rises during the first dummies."""
    rising = np.minimum((np.arange(shots) + 1) / (min(dummies, _RAMP_SHOTS) + 1), 1)
    return np.sin(np.pi / 2 * rising) ** 2


def _spoiling_phases(shots: np.ndarray) -> np.ndarray:
    return _SPOILING_INCREMENT_RAD * shots * (shots + 1) / 2 % (2 * np.pi)
