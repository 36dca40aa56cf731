"""Echo-planar imaging: a frame from one excitation or a few, in lines of alternating polarity."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import cycle, product

import numpy as np

from protocol.errors import InputError
from protocol.header import Encoding, Limit, Multiband, ScanHeader
from protocol.records import LINE, Flag
from scanner_sim.sequences.blocks import Played, make_timeline
from scanner_sim.sequences.diffusion import Refocusing
from scanner_sim.sequences.echo_train import NAVIGATORS, EpiSettings, Lobe, Train, design_lobe
from scanner_sim.sequences.field_prescan import FieldPrescan
from scanner_sim.sequences.interface import ReadoutGroup, frame_headers
from scanner_sim.sequences.timing import stretched_s
from scanner_sim.sequences.waveforms import shortest_lobes
from scanner_sim.signal.timeline import History, Slab

_USUAL_SHOT_S, _USUAL_DIFFUSION_TR_S = 0.1, 4.0


class EchoPlanar:
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    makes_images = True

    def __init__(self, settings: EpiSettings) -> None:
        self._settings, lines, bands = settings, settings.matrix[1], settings.multiband
        if settings.slices % bands or (bands > 1 and settings.calibration != "separate"):
            raise InputError(
                f"multiband={bands} needs a multiple of {bands} slices, and a separate reference", "multiband"
            )
        if bands > 1 and settings.shots > 1:
            raise InputError("multiband needs shots=1", "shots")
        directions = {"up": [1], "down": [-1], "alternating": [1, -1]}[settings.blips]
        turns = settings.acceleration if settings.calibration == "interleaved" else 1
        self._pattern_count = math.lcm(turns, len(directions))
        frames, shots = (
            [settings.frame_lines(lines, turn % turns) for turn in range(self._pattern_count)],
            settings.shots,
        )
        if min(len(pattern) for pattern, _ in frames) < 2 * shots:
            each = f" for each of shots={shots}" if shots > 1 else ""
            raise InputError(f"acceleration={settings.acceleration} keeps under 2 of the {lines} lines{each}", "matrix")
        patterns = [
            (own[::direction][n::shots], flags[::direction][n::shots], bands)
            for (own, flags), direction in zip(frames, cycle(directions))
            for n in range(shots)
        ]
        self._prescan = settings.calibration_mode == "separate"
        if self._prescan:
            if not len(reference := settings.reference_lines(lines)[:: directions[0]]):
                raise InputError(
                    "multiband needs calibration lines for its single-band references", "calibration_lines"
                )
            patterns.append((reference, np.full(len(reference), Flag.CALIBRATION), 1))
        largest_per_m = max(shots * settings.acceleration / settings.fov_m[1], (bands - 1) * settings.kz_step_per_m)
        lobe = design_lobe(settings, blip_steps=len(shortest_lobes(largest_per_m, settings)) // 2 * 2)
        self._refocusing = _refocusing(settings)
        self._trains = trains = [Train(settings, lobe, *pattern, self._refocusing) for pattern in patterns]
        if self._prescan:
            trains[-1].headers["flags"] |= Flag.CALIBRATION

        # All shots share one echo time, so that the calibration has the images' contrast.
        shortest_te_s = max(train.shortest_te_s for train in trains)
        te_s = stretched_s(settings, "te_s", settings.te_s or shortest_te_s, shortest_te_s)
        played, self._groups = [train.play(te_s) for train in trains], settings.slices // bands
        shortest_tr_s = self._groups * max(block.duration_s for block, _, _ in played)
        usual_s = _USUAL_DIFFUSION_TR_S if self._refocusing else _USUAL_SHOT_S * self._groups
        tr_s = stretched_s(settings, "tr_s", settings.tr_s or max(usual_s, shortest_tr_s), shortest_tr_s)

        self._shot_s, self.triggered = tr_s / self._groups, settings.triggered
        self._played = [(block, adc_s, replace(sampling, tr_s=tr_s)) for block, adc_s, sampling in played]
        self.diagram = played[0][0].diagram(played[0][1])
        self.header = ScanHeader(
            encodings=(_encoding(settings, lobe, len(patterns[0][0])),),
            tr_s=tr_s,
            te_s=(te_s,),
            flip_angle_deg=settings.flip_deg,
        )
        counts = [len(train.headers) for train in trains]
        imaging = sum(counts[self._kind(*each)] for each in product(range(settings.repetitions), range(shots)))
        self.readout_count = imaging * self._groups + self._prescan * counts[-1] * settings.slices
        self._field_prescan = FieldPrescan(settings) if settings.b0_prescan else None
        if self._field_prescan:
            self.header = self._field_prescan.added_to(self.header)
            self.readout_count += self._field_prescan.readout_count

    def readout_groups(self) -> Iterator[ReadoutGroup]:
        settings, ready_s = self._settings, 0.0
        for group in self._field_prescan.readout_groups() if self._field_prescan else ():
            ready_s = float(group.end_s[-1])
            yield group
        prescans = settings.acquired_slices() if self._prescan else []
        for shot, index in enumerate(prescans):
            headers = self._trains[-1].headers.copy()
            headers["idx"]["slice"] = index
            yield self._shot(-1, headers, ready_s + shot * self._shot_s)
        ready_s += len(prescans) * self._shot_s
        indices = [n for n in settings.acquired_slices() if n < self._groups]
        for repetition, shot, index in product(range(settings.repetitions), range(settings.shots), indices):
            kind, ends_frame = self._kind(repetition, shot), shot == settings.shots - 1
            ends_scan = ends_frame and (repetition, index) == (settings.repetitions - 1, indices[-1])
            headers = frame_headers(self._trains[kind].headers, repetition, index, ends_scan)
            headers["idx"]["segment"] = shot
            headers["flags"] &= ~(Flag.FIRST_IN_SLICE * (shot > 0) | Flag.LAST_IN_SLICE * (not ends_frame))
            start_s = settings.after_trigger_s(ready_s)
            yield self._shot(kind, headers, start_s)
            ready_s = start_s + self._shot_s

    def _kind(self, repetition: int, shot: int) -> int:
        """The index of a shot's train."""
        return repetition % self._pattern_count * self._settings.shots + shot

    def _shot(self, kind: int, headers: np.ndarray, start_s: float) -> ReadoutGroup:
        settings, (block, adc_s, sampling), history = self._settings, self._played[kind], None
        indices = range(int(headers["idx"]["slice"][0]), settings.slices, self._groups)
        bands = tuple(
            Slab(settings.plane(index), settings.slice_thickness_m, position_m, slice_index=index)
            for index, position_m in zip(indices, self._trains[kind].bands_m, strict=False)
        )
        if self._refocusing and settings.contrast:
            echoes_s = (
                start_s + adc_s[:, 0] + (sampling.echo_sample + 0.5) * np.diff(adc_s)[:, 0] / sampling.k_per_m.shape[1]
            )
            timeline = make_timeline([Played(block, start_s)], dict.fromkeys(bands, echoes_s))
            history, sampling = History(timeline, echoes_s), replace(sampling)
        return ReadoutGroup(headers, bands[0].plane, sampling, start_s + adc_s[:, 1], history=history, bands=bands)


def _refocusing(settings: EpiSettings) -> Refocusing | None:
    if settings.b_value_s_per_mm2 is None:
        return None
    if not (length := float(np.linalg.norm(settings.diffusion_direction))):
        raise InputError("diffusion_direction must not be zero", "diffusion_direction")
    direction = np.divide(settings.diffusion_direction, length)
    return Refocusing.design(settings.b_value_s_per_mm2 * 1e6, direction, settings.slice_thickness_m, settings)


def _encoding(settings: EpiSettings, lobe: Lobe, train_length: int) -> Encoding:
    lines = settings.matrix[1]
    segments = {"segment": Limit(maximum=settings.shots - 1)} if settings.shots > 1 else {}
    ramp_s = lobe.ramp * settings.raster_s
    times_s = {
        "rampUpTime": ramp_s,
        "flatTopTime": lobe.steps * settings.raster_s - 2 * ramp_s,
        "rampDownTime": ramp_s,
        "acqDelayTime": lobe.adc_start_s,
        "dwellTime": lobe.dwell_s,
    }
    counts = {"numSamples": lobe.samples, "etl": train_length, "numberOfNavigators": NAVIGATORS}
    bands = Multiband(
        factor=max(settings.multiband, 2), spacing_m=settings.band_spacing_m, kz_step_per_m=settings.kz_step_per_m
    )
    return Encoding(
        encoded=settings.encoded_space(settings.readout_oversampling),
        recon=settings.recon_space(),
        limits={LINE: settings.line_range(lines), **settings.series_limits, **segments},
        trajectory="epi",
        trajectory_parameters={name: round(value * 1e6, 6) for name, value in times_s.items()} | counts,
        acceleration=(settings.acceleration, 1),
        calibration=settings.calibration_mode,
        multiband=bands if settings.multiband > 1 else None,
    )
