"""The turbo spin echo: a train of refocusing pulses with a line at each echo, with an optional inversion."""

import math
from typing import Annotated

import numpy as np
from pydantic import Field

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
from scanner_sim.sequences.excitation import SHARP, SLAB, Excitation, inversion
from scanner_sim.sequences.geometry import Geometry, Matrix
from scanner_sim.sequences.interface import Sequence
from scanner_sim.sequences.timing import CRUSHER_CYCLES_PER_SLICE, REFOCUSING_WIDTH, stretched_s
from scanner_sim.sequences.waveforms import place, ramp_steps, shortest_lobes, total_area_per_m, trapezoid, unit_encoder

_USUAL_SPACING_S = 10e-3
_USUAL_TR_S, _USUAL_INVERTED_TR_S = 4.0, 9.0

EchoTimes = Annotated[tuple[float, ...], OneOrMore(2)]
InversionTimes = Annotated[tuple[float, ...], OneOrMore(10)]


class TseSettings(CartesianSettings):
    matrix: Matrix = Field((128, 128), description=Geometry.model_fields["matrix"].description)
    echo_train_length: int = Field(16, ge=1, le=256, description="Echoes per excitation (turbo factor)")
    echo_spacing_s: float | None = Field(
        None, gt=0, le=1, description="Echo spacing; by default 10 ms, or the shortest"
    )
    te_s: EchoTimes = Field(
        0.09,  # type: ignore[arg-type]
        description="Effective TE, whose nearest echo reads k = 0; several make a series of contrasts",
    )
    tr_s: float | None = Field(None, gt=0, le=30, description="Repetition time; by default 4 s, or 9 s with ti_s")
    ti_s: InversionTimes | None = Field(
        None, description="Adds an inversion this long before each excitation; several make a series of contrasts"
    )
    refocusing_deg: float = Field(160.0, gt=0, le=180, description="Flip angle of the refocusing pulses")


class TurboSpinEcho(CartesianSequence):
    flip_angle_deg = 90.0

    def __init__(self, settings: TseSettings) -> None:
        self._settings = settings
        raster_s, dwell_s, volume = settings.raster_s, settings.dwell_s, settings.partitions > 1
        thickness_m, kind = (settings.depth_m * SLAB_SHARE, SLAB) if volume else (settings.depth_m, SHARP)
        excite, refocus = (Excitation.design(thickness_m * width, settings, kind) for width in (1, REFOCUSING_WIDTH))
        samples, amplitude = settings.matrix[0] * settings.readout_oversampling, settings.readout_amplitude()
        self.centre_sample = samples // 2
        readout = amplitude * trapezoid(
            ramp_steps(amplitude, settings), 2 * settings.ticks((samples + 1) * dwell_s / 2)
        )
        prephaser = shortest_lobes(total_area_per_m(readout, raster_s) / 2, settings)
        crusher = shortest_lobes(CRUSHER_CYCLES_PER_SLICE / settings.slice_thickness_m, settings)
        along_y, along_z = (unit_encoder(k, settings) for k in settings.encoding_per_m(0, 0))
        along_z = along_z if volume else np.zeros(1)

        # In raster steps: from a refocusing pulse's centre to its echo, and the gradients before the first such pulse.
        to_echo = refocus.centre + max(len(crusher) + len(along_z) - 1, len(along_y)) - 1 + len(readout) // 2
        lead = max(len(excite.waveform) + len(crusher) - 1, excite.end + len(prephaser)) - 1
        shortest_s = 2 * raster_s * max(to_echo, lead - excite.centre + refocus.centre)
        wanted_s = settings.echo_spacing_s or max(_USUAL_SPACING_S, shortest_s)
        half = round(stretched_s(settings, "echo_spacing_s", wanted_s, shortest_s) / raster_s / 2)
        self._spacing_s = 2 * half * raster_s

        # Each block ends with the crusher that precedes the next refocusing pulse.
        first = np.zeros((3, excite.centre + half - refocus.centre + 1))
        place(first[2], 0, excite.waveform)
        place(first[0], excite.end, prephaser)
        period, encoders = np.zeros((3, 2 * half + 1)), np.zeros((2, 2 * half + 1))
        begins, ends = (refocus.centre + half + side * (len(readout) // 2) for side in (-1, 1))
        place(period[2], 0, refocus.selection)
        place(period[2], refocus.end, crusher)
        place(period[0], begins, readout)
        for axis, lobe in zip(encoders, (along_y, along_z), strict=True):
            place(axis, begins + 1 - len(lobe), lobe)
            place(axis, ends, -lobe)
        for select in first[2], period[2]:
            place(select, len(select) - len(crusher), crusher)
        self._first = SequenceBlock(first, raster_s, (excite.pulse(self.flip_angle_deg),))
        self._period = SequenceBlock(
            period, raster_s, (refocus.pulse(settings.refocusing_deg, phase_rad=np.pi / 2),), encoders
        )
        settings.check(np.hstack([first, self._period.encoded(*settings.encoding_per_m(0, 0))]), "the echo train")

        self._inversion, self._lead_s = inversion(settings) if settings.ti_s else None, 0.0
        if self._inversion and settings.ti_s:
            offset_s = self._first.pulses[0].centre_s - self._inversion.pulses[0].centre_s
            self.ti_s = (stretched_s(settings, "ti_s", settings.ti_s[0], self._inversion.duration_s + offset_s),)
            self._lead_s = self.ti_s[0] - offset_s
        shortest_tr_s = self._lead_s + self._first.duration_s + settings.echo_train_length * self._spacing_s
        usual_s = max(_USUAL_INVERTED_TR_S if settings.ti_s else _USUAL_TR_S, shortest_tr_s)
        self.tr_s = stretched_s(settings, "tr_s", settings.tr_s or usual_s, shortest_tr_s)
        wanted_echo = round(np.ravel(settings.te_s)[0] / self._spacing_s)
        self._central_echo = int(np.clip(wanted_echo, 1, settings.echo_train_length)) - 1
        self.te_s = ((self._central_echo + 1) * self._spacing_s,)
        if "te_s" in settings.model_fields_set:
            self._tell_of_echo_time(float(np.ravel(settings.te_s)[0]))

        steps = np.arange(samples) - self.centre_sample
        self.kx_per_m = steps / (settings.fov_m[0] * settings.readout_oversampling)
        super().__init__(settings)
        self.diagram = self.first_shot(self._inversion or self._first)

    def _tell_of_echo_time(self, wanted_s: float) -> None:
        (played_s,), spacing_s = self.te_s, self._spacing_s
        text = f"te_s={wanted_s:g} is played as te_s={played_s:.6g}"
        if abs(played_s - wanted_s) > spacing_s / 2 + 1e-9:
            end, remedy = ("first", "shorter echo_spacing_s") if wanted_s < played_s else ("last", "longer echo train")
            self.warnings = (f"{text}, the train's {end} echo; it needs a {remedy}",)
        elif abs(played_s - wanted_s) > self._settings.raster_s:
            self.notes = (f"{text}, the nearest echo",)

    def schedule(self, k_per_m: np.ndarray, fresh: bool, wait: Wait) -> Schedule:
        table = _line_table(k_per_m[:, 0], self._settings.echo_train_length, self._central_echo)
        blocks, shots_s = [], shot_starts_s(len(table) + fresh, self.tr_s, wait)
        # A dummy shot at the start brings the spins near their steady state.
        for shot, lines in enumerate([table[0]] * fresh + list(table)):
            start_s = shots_s[shot] + self._lead_s
            blocks += [Played(self._inversion, shots_s[shot])] if self._inversion else []
            blocks.append(Played(self._first, start_s))
            starts_s = start_s + self._first.duration_s + self._spacing_s * np.arange(len(lines))
            blocks += [Played(self._period, own_s, *k) for own_s, k in zip(starts_s, k_per_m[lines], strict=True)]
        shots, echoes = np.nonzero(table >= 0)
        before_s = np.full(len(shots), -self.centre_sample * self._settings.dwell_s)
        since_s = (echoes + 1) * self._spacing_s + before_s
        first_s = shots_s[shots + fresh] + self._lead_s + self._first.pulses[0].centre_s + since_s
        return Schedule(table[shots, echoes], first_s, since_s, shots_s[-1], blocks, dephasing_s=before_s)


def spin_echoes(settings: TseSettings) -> Sequence:
    if settings.ti_s and len(settings.ti_s) > 1 and not settings.tr_s:  # they share the TR that the longest one needs
        longest = TurboSpinEcho(settings.model_copy(update={"ti_s": (max(settings.ti_s),)}))
        settings = settings.model_copy(update={"tr_s": longest.tr_s})
    return in_turn(TurboSpinEcho, settings, "ti_s", "te_s")


def _line_table(ky_per_m: np.ndarray, length: int, central: int) -> np.ndarray:
    """(shot, echo): the line that each reads, or −1. The order is linear around ky = 0, to limit ringing."""
    shots, reach = math.ceil(len(ky_per_m) / length), min(central, length - 1 - central)
    outwards, inner = np.argsort(np.abs(ky_per_m), kind="stable"), (2 * reach + 1) * shots
    lines = np.concatenate([outwards[:inner][np.argsort(ky_per_m[outwards[:inner]], kind="stable")], outwards[inner:]])
    echoes = [
        *range(central - reach, central + reach + 1),
        *range(central + reach + 1, length),
        *range(central - reach)[::-1],
    ]
    table = np.full((shots, length), -1)
    table[:, echoes] = np.pad(lines, (0, table.size - len(lines)), constant_values=-1).reshape(length, shots).T
    return table
