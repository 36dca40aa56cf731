"""The base of the presets that read one Cartesian line per echo: their settings, header and series of frames."""

from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np
from pydantic import Field

from protocol.data import GAMMA_HZ_PER_T
from protocol.header import Encoding, Limit, ScanHeader
from protocol.records import LINE, PARTITION, Flag, frame_keys, new_readout_headers
from scanner_sim.sequences.blocks import Played, SequenceBlock, make_timeline, shot_diagram
from scanner_sim.sequences.geometry import SlabGeometry
from scanner_sim.sequences.interface import Diagram, ReadoutGroup, frame_headers
from scanner_sim.sequences.settings import PresetSettings
from scanner_sim.sequences.volume_pattern import VolumePattern
from scanner_sim.signal.sampling import Sampling
from scanner_sim.signal.timeline import History, Slab

SLAB_SHARE = 0.85  # the excited fraction of a volume's depth, so that the edges of the slab profile do not alias

_READOUTS_AT_ONCE = 1024
_PRESCAN = -1  # in place of a repetition

# From when a shot is ready to when it starts, both from the frame's start. None if it needs no trigger.
Wait = Callable[[float], float] | None


class CartesianSettings(PresetSettings, VolumePattern, SlabGeometry):
    readout_oversampling: int = Field(2, ge=1, le=4, description="Samples for each pixel along the readout")
    dwell_s: float = Field(5e-6, ge=1e-7, le=1e-3, description="Time between samples")

    def readout_amplitude(self) -> float:
        amplitude = 1 / (GAMMA_HZ_PER_T * self.fov_m[0] * self.readout_oversampling * self.dwell_s)
        self.require_amplitude(amplitude, "the readout", "dwell_s", self.dwell_s)
        return amplitude

    def encoding_per_m(self, partitions: np.ndarray | int, lines: np.ndarray | int) -> np.ndarray:
        """(..., 2): ky and kz."""
        ky, kz = (lines - self.matrix[1] // 2) / self.fov_m[1], (partitions - self.partitions // 2) / self.depth_m
        return np.stack(np.broadcast_arrays(ky, kz), axis=-1)


@dataclass(frozen=True, eq=False)
class Schedule:
    """How one frame's lines are played. Times count from its start, and arrays are along its readouts."""

    lines: np.ndarray  # for each readout, the index of its line in the `k_per_m` given to `schedule`
    first_sample_s: np.ndarray
    since_excitation_s: np.ndarray  # of the first sample
    duration_s: float
    blocks: list[Played] = field(default_factory=list)  # none for an ideally spoiled steady state
    receiver_rad: np.ndarray | None = None
    dephasing_s: np.ndarray | None = None  # of the first sample, in a spin echo
    contrasts: np.ndarray | int = 0
    phases: np.ndarray | int = 0


def shot_starts_s(count: int, interval_s: float, wait: Wait) -> np.ndarray:
    """(count + 1,): when shots start that are at least an interval apart, and when the last one's is over."""
    if not wait:
        return np.arange(count + 1) * interval_s
    starts_s = [wait(0.0)]
    for _ in range(count - 1):
        starts_s.append(wait(starts_s[-1] + interval_s))
    return np.array([*starts_s, starts_s[-1] + interval_s])


class CartesianSequence:
    """A subclass sets these attributes, defines `schedule`, and then calls this class's constructor."""

    diagram: Diagram
    kx_per_m: np.ndarray
    centre_sample: int
    te_s: tuple[float, ...]
    tr_s: float
    flip_angle_deg: float

    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    makes_images = True
    phases = 1
    ti_s: tuple[float, ...] = ()
    bipolar = False  # every other echo is read backwards

    def __init__(self, settings: CartesianSettings) -> None:
        settings.require_partitions(settings.partitions)
        self._series, size = settings, (settings.partitions, settings.matrix[1])
        limits = {LINE: settings.line_range(size[1]), **settings.series_limits}
        limits |= {PARTITION: settings.partition_range(size[0])} if size[0] > 1 else {}
        limits |= {"contrast": Limit(maximum=len(self.te_s) - 1)} if len(self.te_s) > 1 else {}
        limits |= {"phase": Limit(maximum=self.phases - 1)} if self.phases > 1 else {}
        self.triggered = settings.triggered
        encoding = Encoding(
            encoded=settings.encoded_space(settings.readout_oversampling),
            recon=settings.recon_space(),
            limits=limits,
            acceleration=(settings.acceleration, settings.partition_acceleration),
            calibration=settings.calibration_mode,
        )
        self.header = ScanHeader(
            encodings=(encoding,), tr_s=self.tr_s, te_s=self.te_s, ti_s=self.ti_s, flip_angle_deg=self.flip_angle_deg
        )
        self._reference = settings.reference_mask(*size) & (settings.calibration_mode == "separate")
        # Room for a cycle of interleaved frames, the first frame and the prescan. Random frames never recur.
        self._frame = lru_cache(settings.acceleration + 2)(self._plan_frame)
        turns = settings.acceleration if settings.calibration == "interleaved" else 1
        counts = [int(self._pattern(turn)[0].sum()) for turn in range(turns)]
        lines = sum(counts[n % turns] for n in range(settings.repetitions)) * self.phases
        self.prescan_count = int(self._reference.sum()) * len(self.te_s) * settings.slices
        self.readout_count = lines * len(self.te_s) * settings.slices + self.prescan_count
        self._frame(0, True, 0.0)  # so that timings which cannot be played are refused now

    def first_shot(self, opening: SequenceBlock) -> Diagram:
        """A frame's blocks, until the one that is `opening` comes for the second time."""
        schedule = self.schedule(self._series.encoding_per_m(*np.nonzero(self._pattern(0)[0])), False, None)
        end_s = [*(each.start_s for each in schedule.blocks if each.block is opening), np.inf][1]
        first_s = np.sort(schedule.first_sample_s[schedule.first_sample_s < end_s])
        adc_s = first_s[:, None] + np.array([-0.5, len(self.kx_per_m) - 0.5]) * self._series.dwell_s
        return shot_diagram((each for each in schedule.blocks if each.start_s < end_s), adc_s)

    def schedule(self, k_per_m: np.ndarray, fresh: bool, wait: Wait) -> Schedule:
        """Plan the lines at (ky, kz), sorted by kz and ky. A `fresh` frame does not continue a steady state."""
        raise NotImplementedError

    def readout_groups(self) -> Iterator[ReadoutGroup]:
        yield from self.frames_from((yield from self.opening()))

    def opening(self) -> Generator[ReadoutGroup, None, float]:
        """What comes before the first frame. It returns when that can start."""
        if not self._reference.any():
            return 0.0
        yield from self.prescan()
        return self._series.slices * self._frame(_PRESCAN, True, 0.0)[0].duration_s

    def frames_from(
        self, start_s: float, contrast: int = 0, ends_scan: bool = True
    ) -> Generator[ReadoutGroup, None, float]:
        """All slices and repetitions, with their contrasts counted from `contrast`. It returns when they end."""
        settings = self._series
        for count, (repetition, index) in enumerate(settings.frames(), 1):
            fresh = count == 1 or settings.slices > 1
            frame = self._frame(settings.first_alike(repetition), fresh, start_s if self.triggered else 0.0)
            last = ends_scan and count == settings.slices * settings.repetitions
            headers = frame_headers(frame[1], repetition, index, last)
            headers["idx"]["contrast"] += contrast
            if settings.sampling == "random":  # a server cannot count its way to the end of each frame
                ends_repetition = count % settings.slices == 0
                _, from_end = np.unique(frame_keys(headers["idx"])[::-1], return_index=True, axis=0)
                headers["flags"][-1 - from_end] |= Flag.LAST_IN_SLICE | Flag.LAST_IN_REPETITION * ends_repetition
            yield from self._groups(frame[0], headers, frame[2], start_s)
            start_s += frame[0].duration_s
        return start_s

    def prescan(self) -> Iterator[ReadoutGroup]:
        """The separate calibration lines of each slice."""
        schedule, template, sampling = self._frame(_PRESCAN, True, 0.0)
        for position, index in enumerate(self._series.acquired_slices()):
            headers = template.copy()
            headers["idx"]["slice"] = index
            yield from self._groups(schedule, headers, sampling, position * schedule.duration_s)

    def _groups(
        self, schedule: Schedule, headers: np.ndarray, sampling: Sampling, start_s: float
    ) -> Iterator[ReadoutGroup]:
        settings, history = self._series, None
        plane, dwell_s = settings.plane(int(headers["idx"]["slice"][0])), settings.dwell_s
        slab, first_s = Slab(plane, settings.depth_m), start_s + schedule.first_sample_s
        if schedule.blocks and settings.contrast:
            slab = Slab(plane, settings.depth_m * (SLAB_SHARE if settings.partitions > 1 else 1))
            echoes_s = first_s + sampling.echo_sample * dwell_s
            blocks = (played._replace(start_s=start_s + played.start_s) for played in schedule.blocks)
            history, sampling = History(make_timeline(blocks, {slab: echoes_s}), echoes_s), replace(sampling)
        end_s = first_s + (len(self.kx_per_m) - 0.5) * dwell_s
        for start in range(0, len(headers), _READOUTS_AT_ONCE):
            rows = slice(start, min(start + _READOUTS_AT_ONCE, len(headers)))
            yield ReadoutGroup(headers[rows], plane, sampling, end_s[rows], rows=rows, history=history, bands=(slab,))

    def _pattern(self, repetition: int) -> tuple[np.ndarray, np.ndarray]:
        """(kz, ky): the lines that are acquired, and their flags."""
        settings = self._series
        if repetition == _PRESCAN:
            return self._reference, np.full(self._reference.shape, Flag.CALIBRATION)
        return settings.frame_mask(settings.partitions, settings.matrix[1], repetition, settings.seed)

    def _plan_frame(self, repetition: int, fresh: bool, start_s: float) -> tuple[Schedule, np.ndarray, Sampling]:
        settings, (mask, flags) = self._series, self._pattern(repetition)

        def wait(ready_s: float) -> float:
            return settings.after_trigger_s(start_s + ready_s) - start_s

        waits = self.triggered and repetition != _PRESCAN
        schedule = self.schedule(settings.encoding_per_m(*np.nonzero(mask)), fresh, wait if waits else None)
        partitions, lines = (steps[schedule.lines] for steps in np.nonzero(mask))
        headers = new_readout_headers(len(lines))
        headers["idx"][LINE], headers["idx"][PARTITION], headers["flags"] = lines, partitions, flags[partitions, lines]
        headers["idx"]["contrast"], headers["idx"]["phase"] = schedule.contrasts, schedule.phases
        headers["center_sample"], headers["sample_time_us"] = self.centre_sample, settings.dwell_s * 1e6

        ky_per_m, kz_per_m = settings.encoding_per_m(partitions, lines).T
        k_per_m = np.stack(np.broadcast_arrays(self.kx_per_m, ky_per_m[:, None]), axis=-1)
        if self.bipolar:
            backwards = headers["idx"]["contrast"] % 2 == 1
            k_per_m[backwards] = k_per_m[backwards, ::-1]
            headers["flags"][backwards] |= Flag.REVERSE
            headers["center_sample"][backwards] = len(self.kx_per_m) - 1 - self.centre_sample
        ramp_s, receiver_rad = np.arange(len(self.kx_per_m)) * settings.dwell_s, schedule.receiver_rad
        sampling = Sampling(
            k_per_m,
            schedule.since_excitation_s[:, None] + ramp_s,
            self.te_s[0],
            self.tr_s,
            self.flip_angle_deg,
            dephasing_s=None if schedule.dephasing_s is None else schedule.dephasing_s[:, None] + ramp_s,
            phase_rad=None if receiver_rad is None or not settings.contrast else receiver_rad[:, None],
            kz_per_m=kz_per_m if settings.partitions > 1 else None,
            echo_delay_s=np.subtract(self.te_s, self.te_s[0])[headers["idx"]["contrast"]],
            echo_sample=self.centre_sample,
        )
        return schedule, headers, sampling
