"""A Pulseq file as a sequence that the emulator can play."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field, WithJsonSchema

from protocol.data import GAMMA_HZ_PER_T
from protocol.records import Flag, flagged, frame_keys, reference_only
from scanner_sim.sequences.geometry import Fov
from scanner_sim.sequences.hardware import Hardware
from scanner_sim.sequences.interface import Diagram, ReadoutGroup
from scanner_sim.sequences.pulseq.acquisition import Acquisition, interpreting, texts
from scanner_sim.sequences.pulseq.echoes import Echo, EchoTrain
from scanner_sim.sequences.pulseq.events import MOST_SAMPLES_HELD, Events, read_events
from scanner_sim.sequences.pulseq.layout import NoImageError
from scanner_sim.sequences.pulseq.unencoded import Unencoded
from scanner_sim.sequences.settings import EmulatorSettings
from scanner_sim.signal.sampling import CENTRAL_CELLS, Plane, Sampling
from scanner_sim.signal.timeline import History, Slab, Timeline, Waveforms

_DIAGRAM_LEAD_S = 0.3e-3  # shows the slice gradient's ramp
_FILE_ROUNDING = 1 + 1e-3
_READOUTS_AT_ONCE = 1024
_NOT_SELECTIVE = "an excitation selects no slice, but only the plane through the isocentre is imaged"


def _named_values(given: object) -> object:
    """From text such as `TE=0.03,TR=2`."""
    if not isinstance(given, str):
        return given
    pairs = [re.split(r"[=:]", pair) for pair in re.split(r"[,;\s]+", re.sub(r"\s*([=:])\s*", r"\1", given)) if pair]
    if any(len(pair) != 2 for pair in pairs):
        raise ValueError("it should be names with values, such as TE=0.03,TR=2")
    return dict(pairs)


_NamedTimes = Annotated[
    dict[str, Annotated[float, Field(ge=-3600, le=3600)]],
    BeforeValidator(_named_values),
    WithJsonSchema({"type": "string"}),
]


class PulseqSettings(EmulatorSettings):
    fov_m: Fov | None = Field(
        None, description="Field of view in the plane, x before y before z; by default the file's"
    )
    soft_delays_s: _NamedTimes | None = Field(
        None, description="Values of the file's soft delays, such as TE=0.03,TR=2"
    )


@dataclass(frozen=True, eq=False)
class _Frame:
    """A frame's readouts of one shape, which share a Sampling even where frames are interleaved."""

    slabs: tuple[Slab, ...]
    members: np.ndarray  # the indices of its readouts
    echo_sample: int
    echoes_s: np.ndarray  # (readout,): the time of that sample


class PulseqSequence:
    """Samples are made frame by frame, as they are played, so that memory does not grow with the file's repeats."""

    def __init__(self, path: Path, settings: PulseqSettings) -> None:
        events = read_events(path, settings.field_t, settings.physiology.next_r_wave_s, settings.soft_delays_s)
        self.triggered = events.triggered
        _check_limits(events.waveforms, settings, str(path))
        self._acquisition: Acquisition | Unencoded
        with interpreting(path):
            try:
                self._acquisition = Acquisition(events, settings.fov_m, bool(settings.noise and settings.noise_scan))
            except NoImageError as reason:
                self._acquisition = Unencoded(events, str(reason))
        acquisition, self._contrast = self._acquisition, settings.contrast
        self.header, self.readout_count = acquisition.header, len(acquisition.headers)
        self.makes_images, self._volume = isinstance(acquisition, Acquisition), self.header.encoding.recon.matrix[2] > 1
        self._frames, self._central = self._gather(), self._central_readouts()
        self._timeline = self._make_timeline(events) if self._contrast else None
        with interpreting(path):
            events.budget.require_affordable("the number of samples in a frame", self._most_held(), MOST_SAMPLES_HELD)
        unselective = not self._volume and any(not slab.selected for frame in self._frames for slab in frame.slabs)
        self.warnings = (*[_NOT_SELECTIVE] * unselective, *texts(acquisition.notices, "warning"))
        self.notes = texts(acquisition.notices, "info")
        if events.ignored:
            self.warnings += (
                f"the file is played without its {', '.join(events.ignored[:4])}, which the emulator lacks",
            )
        if events.soft_delays_s:
            values = ",".join(f"{name}={value_s:.6g}" for name, value_s in list(events.soft_delays_s.items())[:16])
            self.notes += (f"the file is played with soft_delays_s={values}",)
        self.diagram = _diagram(events, acquisition.imaging, acquisition.axes)

    def readout_groups(self) -> Iterator[ReadoutGroup]:
        echoes, headers, axes = self._acquisition.echoes, self._acquisition.headers, self._acquisition.axes
        frame_of, row_of = np.empty((2, len(echoes)), int)
        for index, frame in enumerate(self._frames):
            frame_of[frame.members], row_of[frame.members] = index, np.arange(len(frame.members))
        samplings: dict[_Frame, Sampling] = {}
        for start, stop in pairwise(np.flatnonzero(np.diff(frame_of, prepend=-1, append=-1)).tolist()):
            frame = self._frames[frame_of[start]]
            sampling = samplings[frame] = samplings.get(frame) or self._sampling(frame)
            if stop > frame.members[-1]:
                del samplings[frame]
            slabs, history = frame.slabs, History(self._timeline, frame.echoes_s) if self._timeline else None
            plane = slabs[len(slabs) // 2].plane if slabs else Plane(read=tuple(axes[0]), phase=tuple(axes[1]))
            for first in range(start, stop, _READOUTS_AT_ONCE):
                own = slice(first, min(stop, first + _READOUTS_AT_ONCE))
                rows = slice(int(row_of[first]), int(row_of[own.stop - 1]) + 1)
                end_s, trajectory = np.array([e.adc.end_s for e in echoes[own]]), self._acquisition.trajectory(own)
                yield ReadoutGroup(headers[own], plane, sampling, end_s, trajectory, None, rows, history, slabs)

    def _gather(self) -> list[_Frame]:
        acquisition, slabs = self._acquisition, cache(self._slabs)
        echoes, headers = acquisition.echoes, acquisition.headers
        kinds = np.column_stack([frame_keys(headers["idx"]), headers["encoding_space_ref"]]).tolist()
        found: defaultdict[tuple[Any, ...], list[int]] = defaultdict(list)
        for index, (kind, echo, role) in enumerate(
            zip(kinds, echoes, headers["flags"] & Flag.NOT_IMAGING, strict=True)
        ):
            found[slabs(echo.shot), *kind, role, echo.adc.samples, echo.adc.dwell_s].append(index)
        frames, (radii, samples) = [], acquisition.paths.nearest(acquisition.axes[: 2 + self._volume])
        for key, members in found.items():
            sample = int(samples[members][radii[members].argmin()])
            echoes_s = np.array([echoes[index].adc.first_s for index in members]) + sample * key[-1]
            frames.append(_Frame(key[0], np.array(members), sample, echoes_s))
        return frames

    def _central_readouts(self) -> np.ndarray:
        """Which readouts cross the centre of their image's k-space. One image's readouts may have many shapes."""
        acquisition, headers, encoding = self._acquisition, self._acquisition.headers, self.header.encoding
        to_cells = (acquisition.axes.T * encoding.recon.fov_m)[:, : 3 if self._volume else 2]
        cells = acquisition.paths.each(lambda path: np.abs(path @ to_cells).max(axis=1).min())
        cells[flagged(headers, Flag.NOT_IMAGING) | reference_only(headers) & (encoding.calibration == "separate")] = (
            np.inf
        )
        image = np.unique(frame_keys(headers["idx"]), axis=0, return_inverse=True)[1].ravel()
        least = np.full(image.max() + 1, np.inf)
        np.minimum.at(least, image, cells)
        return cells < least[image] + CENTRAL_CELLS

    def _most_held(self) -> int:
        """The samples of the frames that are unfinished at one time."""
        changes = np.zeros(self.readout_count + 1, int)
        for frame in self._frames:
            samples = len(frame.members) * self._acquisition.echoes[frame.members[0]].adc.samples
            changes[[frame.members[0], frame.members[-1] + 1]] += samples, -samples
        return int(changes.cumsum().max())

    def _make_timeline(self, events: Events) -> Timeline:
        times_s: defaultdict[Slab, list[np.ndarray]] = defaultdict(list)
        for frame in self._frames:
            for slab in frame.slabs:
                times_s[slab].append(frame.echoes_s)
        by_slab = {slab: np.sort(np.concatenate(own_s)) for slab, own_s in times_s.items()}
        waveforms = Waveforms(events.waveforms.gradients, self._acquisition.axes)
        return Timeline(waveforms, events.pulses, by_slab, 0, events.duration_s)

    def _sampling(self, frame: _Frame) -> Sampling:
        echoes, axes = [self._acquisition.echoes[index] for index in frame.members], self._acquisition.axes
        k_per_m = np.stack([echo.k_per_m @ axes[:2].T for echo in echoes])
        since_s = np.stack([echo.since_excitation_s for echo in echoes])
        shots = [echo.shot for echo in echoes if echo.shot]
        centre = np.linalg.norm(k_per_m[:, frame.echo_sample], axis=-1).argmin()
        sampling = Sampling(
            k_per_m,
            since_s,
            te_s=round(float(since_s[centre, frame.echo_sample]), 9),
            tr_s=round(float(np.median([shot.tr_s for shot in shots] or [math.inf])), 9),
            flip_angle_deg=float(np.median([shot.pulse.flip_angle_deg for shot in shots] or [0])),
            dephasing_s=np.stack([echo.dephasing_s for echo in echoes]) if echoes[centre].refocused else None,
            # The phase graph applies the RF phases, so with one the sampling keeps only the receiver's phase.
            phase_rad=np.stack([echo.adc.phase_rad if self._contrast else echo.phase_rad for echo in echoes]),
            echo_sample=frame.echo_sample,
            central=self._central[frame.members],
        )
        return sampling.with_kz(np.stack([echo.k_per_m @ axes[2] for echo in echoes])) if self._volume else sampling

    def _slabs(self, shot: EchoTrain | None) -> tuple[Slab, ...]:
        """The slabs that the excitation before an ADC selects. Residual signal from other slices is not simulated."""
        if shot is None:
            return ()
        (read, phase, normal), selected = self._acquisition.axes.tolist(), bool(shot.thickness_m and self._contrast)
        thickness_m = round(shot.thickness_m or 0, 6) if selected else self.header.encoding.encoded.fov_m[2]
        handedness = round(np.linalg.det(self._acquisition.axes)) if self._volume else 1
        return tuple(
            Slab(
                Plane(centre_m, tuple(read), tuple(phase), handedness),
                thickness_m,
                float(np.dot(centre_m, normal)),
                selected or not self._contrast,
            )
            for centre_m in (shot.bands_m if not self._volume else [shot.centre_m])
        )


def _check_limits(waveforms: Waveforms, hardware: Hardware, name: str) -> None:
    peak, slew = max(each.peak for each in waveforms.gradients), max(each.steepest for each in waveforms.gradients)
    # Two waveforms of one raster step stand for the file: one at its peak amplitude, one at its peak slew rate.
    worst = np.array([[peak, peak], [-0.5, 0.5]])
    worst[1] *= slew * hardware.raster_s
    hardware.check(worst / (GAMMA_HZ_PER_T * _FILE_ROUNDING), name)


def _diagram(events: Events, imaging: list[Echo], axes: np.ndarray) -> Diagram:
    """From just before the first imaging shot's excitation to its last ADC."""
    shot, waveforms = imaging[0].shot, events.waveforms
    adcs = [echo.adc for echo in imaging if echo.shot is shot]
    adc_s = np.array([(adc.first_s - adc.dwell_s / 2, adc.end_s) for adc in adcs])
    start_s, end_s = max(0.0, (shot.pulse.start_s if shot else adc_s[0, 0]) - _DIAGRAM_LEAD_S), adc_s[-1, 1]
    times_s = waveforms.corners_s(start_s, end_s)
    pulses = tuple(replace(p, centre_s=p.centre_s - start_s) for p in events.pulses if start_s <= p.centre_s < end_s)
    return Diagram(times_s - start_s, axes @ waveforms.at(times_s).T / GAMMA_HZ_PER_T, adc_s - start_s, pulses)
