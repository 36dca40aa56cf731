"""The base of spirals and radials: one readout gradient, rotated from shot to shot.

Before that rotation, gradients and positions are complex here: read + i phase. A stack plays each rotation in all
partitions before it goes on to the next.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Literal

import numpy as np
from pydantic import Field

from protocol import limits
from protocol.data import GAMMA_HZ_PER_T, Gradients
from protocol.header import Encoding, Limit, ScanHeader
from protocol.records import LINE, PARTITION, new_readout_headers
from scanner_sim.sequences.blocks import Played, SequenceBlock, make_timeline
from scanner_sim.sequences.cartesian import SLAB_SHARE
from scanner_sim.sequences.excitation import FAST, SLAB, Excitation
from scanner_sim.sequences.field_prescan import FieldPrescan, FieldPrescanSettings
from scanner_sim.sequences.geometry import SlabGeometry
from scanner_sim.sequences.gre import BssfpSettings, GradientEcho, GreSettings, flip_ramp
from scanner_sim.sequences.interface import Diagram, ReadoutGroup, frame_headers
from scanner_sim.sequences.settings import EmulatorSettings, PresetSettings, copy_field
from scanner_sim.sequences.timing import SPOILING_CYCLES_PER_SLICE, USUAL_TR_S, delay_steps, stretched_s, whole_trs
from scanner_sim.sequences.waveforms import integrate, place, ramp_steps, shortest_lobes, total_area_per_m, unit_encoder
from scanner_sim.signal.sampling import Sampling
from scanner_sim.signal.timeline import History, Slab

GOLDEN_SECTION = (math.sqrt(5) - 1) / 2

_USUAL_CALIBRATION_LINES = 24
_LONGEST_READOUT = 0xFFFF  # samples, as MRD counts them in 16 bits; a longer shot is read in segments
_PRESCAN_DWELL_S = 10e-6


class RotatedSettings(FieldPrescanSettings, PresetSettings, SlabGeometry):
    acceleration: int = Field(1, ge=1, le=64, description="Acquire one in R of the interleaves or spokes")
    calibration: Literal["embedded", "separate"] = Field(
        "embedded", description="Calibrate on the scan's own centre of k-space, or add a Cartesian prescan"
    )
    calibration_lines: int = Field(
        0, ge=0, le=1024, description="Adds a Cartesian prescan of this many lines; 24 with calibration=separate"
    )
    send: Literal["trajectory", "gradients"] = Field(
        "trajectory", description="Stream the trajectory, or the waveforms for the server to integrate"
    )
    te_s: float | None = Field(None, gt=0, le=1, description="Time to the centre of k-space; by default the shortest")
    tr_s: float | None = Field(None, gt=0, le=20, description="Repetition time; by default 5 ms, or the shortest")
    flip_angle_deg: float = Field(12.0, gt=0, le=90, description="Flip angle")

    @property
    def pixel_m(self) -> np.ndarray:
        return np.divide(self.fov_m, self.matrix)

    @property
    def voxel_m(self) -> np.ndarray:
        return np.append(self.pixel_m, self.slice_thickness_m)

    @property
    def excited_m(self) -> float:
        return self.depth_m * (SLAB_SHARE if self.partitions > 1 else 1)

    @property
    def k_max_per_m(self) -> float:
        """Trajectories are designed for the axis with the smaller pixels, and scaled down along the other."""
        return 0.5 / float(self.pixel_m.min())

    @property
    def k_step_per_m(self) -> float:
        """The sample spacing at the Nyquist limit."""
        return 2 * self.k_max_per_m / max(self.matrix)


class BalancedSettings(RotatedSettings):
    te_s: float | None = Field(None, gt=0, le=1, description="Time to the centre of k-space; by default TR/2")
    flip_angle_deg: float = copy_field(BssfpSettings, "flip_angle_deg")
    phase_cycle_deg: float = copy_field(BssfpSettings, "phase_cycle_deg")
    dummy_shots: int = copy_field(BssfpSettings, "dummy_shots")


@dataclass(frozen=True, eq=False)
class KspacePath:
    """The gradient during one readout, with no ramps. Its magnitude must be within the limits at any rotation."""

    amplitudes_t_per_m: np.ndarray  # (point,)
    start_per_m: complex  # where in k-space its first point is
    dwell_s: float
    samples: int  # the first is taken at the first point
    centre_sample: int = 0


class _Timing:
    """The waveforms of one repetition time, before rotation."""

    def __init__(self, path: KspacePath, settings: RotatedSettings, tilted: bool) -> None:
        """`tilted` leaves room for the readout on the slice axis, in place of a partition's encoding."""
        raster_s, readout = settings.raster_s, path.amplitudes_t_per_m
        rise, fall = (np.linspace(0, end, ramp_steps(abs(end), settings) + 1) for end in readout[[0, -1]])
        lead = np.concatenate([_move(path.start_per_m - _area(rise, raster_s), settings)[:-1], rise[:-1]])
        played = np.concatenate([lead, readout, fall[-2::-1]])
        played = np.concatenate([played, _move(-_area(played, raster_s), settings)[1:]])

        excitation = Excitation.design(settings.excited_m, settings, SLAB if settings.partitions > 1 else FAST)
        stack = settings.partitions > 1 and not tilted
        encoder = unit_encoder(0.5 / settings.slice_thickness_m, settings) if stack else np.zeros(1)
        # The raster steps for which the slice axis is busy before the readout, and after it.
        before, after = (len(lead), len(played) - len(lead) - len(readout)) if tilted else (len(encoder) - 1,) * 2
        # After the readout comes a spoiler or, if balanced, the next pulse's slice prephaser.
        balanced = isinstance(settings, BalancedSettings)
        spoiler = shortest_lobes(SPOILING_CYCLES_PER_SLICE / settings.slice_thickness_m, settings)
        last = excitation.waveform[excitation.end :] if balanced else spoiler
        from_start = max(len(played) - len(lead), len(readout) - 1 + after + len(last))
        start = max(excitation.end + len(lead), len(excitation.waveform) - 1 + before)
        to_echo_s = path.centre_sample * path.dwell_s
        shortest_te_s = (start - excitation.centre) * raster_s + to_echo_s
        usual_te_s = shortest_te_s
        if balanced:
            wanted_tr_s = settings.tr_s or USUAL_TR_S
            slack_s = wanted_tr_s - (start + from_start) * raster_s
            usual_te_s += max(0.0, min(wanted_tr_s / 2 - shortest_te_s, slack_s))
        start += delay_steps(settings, "te_s", settings.te_s or usual_te_s, shortest_te_s)
        self.adc_start_s = (start - excitation.centre) * raster_s
        self.te_s = self.adc_start_s + to_echo_s
        readout_end, points = start + len(readout) - 1, start + from_start
        shortest_tr_s = (points - 1) * raster_s
        self.tr_s = stretched_s(settings, "tr_s", settings.tr_s or max(USUAL_TR_S, shortest_tr_s), shortest_tr_s)

        self.in_plane, self.select = np.zeros(points, complex), np.zeros(points)
        place(self.in_plane, start - len(lead), played)
        place(self.select, 0, excitation.waveform)
        place(self.select, readout_end + after, last)
        self.encoder = np.zeros(points)  # for a kz of 1/m
        place(self.encoder, start + 1 - len(encoder), encoder)
        place(self.encoder, readout_end, -encoder)
        settings.check(self.select, "the slice gradient")
        self.encoding = slice(excitation.centre, readout_end + 1)
        self.excited_s, self.pulse = excitation.centre * raster_s, excitation.pulse(settings.flip_angle_deg)


def _area(waveform: np.ndarray, raster_s: float) -> complex:
    return complex(total_area_per_m(waveform.real, raster_s), total_area_per_m(waveform.imag, raster_s))


def _move(step_per_m: complex, settings: RotatedSettings) -> np.ndarray:
    """The shortest lobe that moves k by `step_per_m`, in a straight line."""
    return shortest_lobes(abs(step_per_m), settings) * np.exp(1j * np.angle(step_per_m))


@dataclass(frozen=True, eq=False)
class _Piece:
    """Readouts of a frame that are sent together."""

    rows: slice  # of the frame's readouts
    sampling: Sampling
    trajectory: np.ndarray
    gradients: Gradients | None
    end_s: np.ndarray  # from the start of the frame


class RotatedSequence:
    """Plays `path` once for each of `angles`. Each repetition rotates them all by a further `advance`."""

    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    makes_images = True
    tilted = False  # a subclass turns its shots out of the plane, and so makes a volume that is no stack

    def __init__(
        self, settings: RotatedSettings, name: str, path: KspacePath, angles: np.ndarray, advance: float = 0.0
    ) -> None:
        self._settings, self._name, self._path, self._angles, self._advance = settings, name, path, angles, advance
        stack = 1 if self.tilted else settings.partitions
        self._rotations, partitions = np.divmod(np.arange(len(angles) * stack), stack)  # of each shot
        self._kz_per_m, self._axes = (partitions - stack // 2) / settings.depth_m, 2 + (settings.partitions > 1)
        frame_bytes = 8 * settings.coils * path.samples * len(partitions)
        limits.require_at_most("a frame's size in bytes", frame_bytes, limits.SCAN_MEMORY_BYTES // 8)
        self._timing = timing = _Timing(path, settings, self.tilted)
        self._balanced = settings if isinstance(settings, BalancedSettings) else None
        self._segments = np.array_split(np.arange(path.samples), math.ceil(path.samples / _LONGEST_READOUT))
        self._pieces = lru_cache(1)(self._plan_frame)
        self._field_prescan = FieldPrescan(settings) if settings.b0_prescan else None  # it calibrates the coils too
        self._prescan, self.triggered = None if self._field_prescan else _prescan(settings), settings.triggered

        self._headers = headers = new_readout_headers(len(partitions) * len(self._segments))
        shot, headers["idx"]["segment"] = np.divmod(np.arange(len(headers)), len(self._segments))
        headers["idx"][LINE], headers["idx"][PARTITION] = self._rotations[shot], partitions[shot]
        headers["center_sample"], headers["sample_time_us"] = path.centre_sample, path.dwell_s * 1e6
        counters = {LINE: Limit(maximum=len(angles) - 1), "segment": Limit(maximum=len(self._segments) - 1)}
        if settings.partitions > 1:
            counters[PARTITION] = Limit(maximum=stack - 1, center=stack // 2)
        encoding = Encoding(
            encoded=settings.recon_space(),
            recon=settings.recon_space(),
            limits=counters | settings.series_limits,
            trajectory=name,
            trajectory_units="cycles_per_pixel",
            calibration="separate" if self._prescan or self._field_prescan else None,
        )
        self.header = ScanHeader(
            encodings=(encoding, *(self._prescan.header.encodings if self._prescan else ())),
            tr_s=timing.tr_s,
            te_s=(timing.te_s,),
            flip_angle_deg=settings.flip_angle_deg,
        )
        if self._field_prescan:
            self.header = self._field_prescan.added_to(self.header)
        self.readout_count = len(headers) * settings.slices * settings.repetitions
        self.readout_count += sum(len(shots.headers) for shots in self._reference_shots())

        adc_s = timing.excited_s + timing.adc_start_s + np.array([[-0.5, path.samples - 0.5]]) * path.dwell_s
        first = self._played(self._turned(0.0), slice(1))[0]
        self.diagram = Diagram(np.arange(len(timing.select)) * settings.raster_s, first, adc_s, (timing.pulse,))

    def readout_groups(self) -> Iterator[ReadoutGroup]:
        settings, start_s, tr_s, played = self._settings, 0.0, self._timing.tr_s, 0
        for group in self._reference_shots():
            start_s = float(group.end_s[-1])
            yield group
        for count, (repetition, index) in enumerate(settings.frames(), 1):
            headers = frame_headers(self._headers, repetition, index, count == settings.slices * settings.repetitions)
            # A single slice stays in its steady state. Several take turns, and each must reach it anew.
            settling = self._balanced.dummy_shots if self._balanced and (count == 1 or settings.slices > 1) else 0
            dummies = whole_trs(settings.after_trigger_s(start_s + settling * tr_s) - start_s, tr_s)
            turn, plane, shots = repetition * self._advance, settings.plane(index), dummies + len(self._rotations)
            for piece in self._pieces(turn):
                end_s = start_s + dummies * tr_s + piece.end_s
                group = ReadoutGroup(
                    headers[piece.rows], plane, piece.sampling, end_s, piece.trajectory, piece.gradients
                )
                if settings.partitions > 1:
                    group = replace(group, bands=(Slab(plane, settings.depth_m),))
                if self._balanced and settings.contrast:
                    phases_rad = np.radians(self._balanced.phase_cycle_deg * (played + np.arange(shots)) % 360)
                    group = self._with_history(group, turn, phases_rad, flip_ramp(shots, settling), start_s)
                yield group
            start_s, played = start_s + shots * tr_s, played + shots

    def _with_history(
        self, frame: ReadoutGroup, turn: float, phases_rad: np.ndarray, scales: np.ndarray, start_s: float
    ) -> ReadoutGroup:
        """The frame on a timeline, with a shot for each RF phase. Those beyond its own come first, as dummies."""
        settings, timing, dummies = self._settings, self._timing, len(phases_rad) - len(self._rotations)
        blocks = [
            SequenceBlock(waveforms, settings.raster_s, (timing.pulse,))
            for waveforms in self._played(self._turned(turn, np.float64), slice(None))
        ]
        starts_s = start_s + np.arange(len(phases_rad)) * timing.tr_s
        shots = zip(blocks[:1] * dummies + blocks, starts_s, phases_rad, scales, strict=True)
        played = (Played(block, at_s, phase_rad=phase, scale=scale) for block, at_s, phase, scale in shots)
        sampling = replace(frame.sampling, phase_rad=phases_rad[dummies:, None])
        echoes_s = starts_s[dummies:] + timing.excited_s + sampling.since_excitation_s[:, sampling.echo_sample]
        slab = Slab(frame.plane, settings.excited_m)
        history = History(make_timeline(played, {slab: echoes_s}), echoes_s)
        return replace(frame, sampling=sampling, history=history, bands=(slab,))

    def _reference_shots(self) -> Iterator[ReadoutGroup]:
        if self._field_prescan:
            yield from self._field_prescan.readout_groups()
        for shots in self._prescan.prescan() if self._prescan else ():
            headers = shots.headers.copy()
            headers["encoding_space_ref"] = 1
            yield replace(shots, headers=headers)

    def rotate(self, waveform: np.ndarray, angles: np.ndarray) -> np.ndarray:
        """(angle, axis, point), along the read and phase axes, and along the slice axis too if `tilted`."""
        turned = np.exp(1j * angles)[:, None] * waveform
        return np.stack([turned.real, turned.imag], axis=1)

    def _turned(self, turn: float, dtype: type = np.float32) -> np.ndarray:
        """The readout gradient in each of a frame's rotations."""
        settings, waveforms = self._settings, self.rotate(self._timing.in_plane, self._angles + turn)
        waveforms *= (settings.pixel_m.min() / settings.voxel_m)[: waveforms.shape[1], None]
        settings.check(waveforms, f"the {self._name} readout")
        return waveforms.astype(dtype)

    def _played(self, turned: np.ndarray, shots: slice) -> np.ndarray:
        """(shot, 3, point): all that the hardware plays in these shots."""
        own, timing = turned[self._rotations[shots]], self._timing
        across = timing.select + np.outer(self._kz_per_m[shots], timing.encoder) + own[:, 2:].sum(axis=1)
        return np.concatenate([own[:, :2], across[:, None]], axis=1)

    def _plan_frame(self, turn: float) -> list[_Piece]:
        """The whole frame as one piece, or else each segment of each shot."""
        settings, timing = self._settings, self._timing
        turned, count = self._turned(turn), len(self._rotations)
        groups = [slice(0, count)] if len(self._segments) == 1 else [slice(shot, shot + 1) for shot in range(count)]
        # The dwell time as rounded in the readout's header, so that the server integrates to the same trajectory.
        dwell_s = float(self._headers["sample_time_us"][0]) * 1e-6
        pieces: list[_Piece] = []
        for group in groups:
            for samples in self._segments:
                times_s = timing.adc_start_s + samples * dwell_s
                k_per_m, played = self._k_per_m(turned, group, times_s), None
                since_s = np.broadcast_to(times_s, k_per_m.shape[:2])
                row = pieces[-1].rows.stop if pieces else 0
                if settings.send == "gradients":
                    waveforms = self._played(turned, group)[:, : self._axes, timing.encoding].astype(np.float32)
                    played = Gradients(waveforms, settings.raster_s, float(times_s[0]))
                sampling = Sampling(k_per_m[..., :2], since_s, timing.te_s, timing.tr_s, settings.flip_angle_deg)
                pieces.append(
                    _Piece(
                        slice(row, row + len(k_per_m)),
                        sampling.with_kz(k_per_m[..., 2]) if settings.partitions > 1 else sampling,
                        (k_per_m * settings.voxel_m[: self._axes]).astype(np.float32),
                        played,
                        np.arange(count)[group] * timing.tr_s + timing.excited_s + times_s[-1] + dwell_s / 2,
                    )
                )
        return pieces

    def _k_per_m(self, turned: np.ndarray, shots: slice, times_s: np.ndarray) -> np.ndarray:
        """(shot, sample, axis)"""
        rotations = self._rotations[shots]
        waveforms = turned[rotations[0] : rotations[-1] + 1, :, self._timing.encoding]
        k_per_m = np.zeros((len(rotations), len(times_s), self._axes))
        k_per_m[..., : turned.shape[1]] = integrate(waveforms, self._settings.raster_s, times_s).swapaxes(1, 2)[
            rotations - rotations[0]
        ]
        k_per_m[..., 2:] += self._kz_per_m[shots, None, None]
        return k_per_m


def _prescan(settings: RotatedSettings) -> GradientEcho | None:
    """A gradient echo of the same slices, of which only the calibration lines are played."""
    if settings.calibration != "separate" and not settings.calibration_lines:
        return None
    shared = {name: getattr(settings, name) for name in (*EmulatorSettings.model_fields, *SlabGeometry.model_fields)}
    shortest_dwell_s = 1 / (GAMMA_HZ_PER_T * settings.fov_m[0] * settings.max_gradient_t_per_m)
    return GradientEcho(
        GreSettings(
            **shared,
            calibration="separate",
            calibration_lines=settings.calibration_lines or _USUAL_CALIBRATION_LINES,
            dwell_s=min(max(_PRESCAN_DWELL_S, shortest_dwell_s), 1e-3),
            flip_angle_deg=settings.flip_angle_deg,
        )
    )
