"""A Pulseq file's blocks as events on one clock. Gradients are in Hz/m along the file's x, y and z."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any, Self

import numpy as np

from protocol import limits
from protocol.data import GAMMA_HZ_PER_T
from protocol.errors import InputError, printable, unknown_name
from scanner_sim.progress import steps
from scanner_sim.sequences.pulseq.file import PLAYABLE_EXTENSIONS, Budget, Row, SeqFile, parse, read_text
from scanner_sim.sequences.pulseq.gradients import SAME_TIME_S, BlockGradients, GradientPlayer
from scanner_sim.sequences.pulseq.rf_shapes import RfShapes
from scanner_sim.signal.timeline import Pulse, Waveforms

MOST_SAMPLES_HELD = 1 << 26

_MOST_EXTENSIONS = 128
_LONGEST_BLOCK_S, _LONGEST_SCAN_S = 3600.0, 86400.0
_INPUT_TRIGGER = 2  # the other kind is an output, for which nothing waits
_USES = {"e": "excitation", "r": "refocusing", "i": "inversion", "s": "saturation", "p": "preparation", "o": "other"}


@dataclass(frozen=True, eq=False)
class StatedPulse(Pulse):
    """A pulse with the `use` that its file states. That only labels the readouts, and never affects the physics."""

    use: str = "undefined"

    @property
    def flip_angle_deg(self) -> float:
        """At the centre of its strongest band, in the small-tip-angle approximation."""
        return 360 * abs(self.amplitude_hz) * self.shape.peak_area_s


@dataclass(frozen=True, eq=False, slots=True)
class Adc:
    first_s: float  # the time of its first sample
    samples: int
    dwell_s: float
    first_phase_rad: float
    frequency_hz: float
    modulation_rad: np.ndarray | None  # (sample,)
    labels: dict[str, int]  # those that have been set so far
    first_sample: int  # among those of all ADCs
    under: tuple[BlockGradients, float]  # its block's gradients, and its delay within that block

    @property
    def times_s(self) -> np.ndarray:
        return self.first_s + np.arange(self.samples) * self.dwell_s

    @property
    def end_s(self) -> float:
        return self.first_s + (self.samples - 0.5) * self.dwell_s

    @property
    def phase_rad(self) -> np.ndarray:
        carrier_rad = self.first_phase_rad + 2 * np.pi * self.frequency_hz * self.dwell_s * np.arange(self.samples)
        return carrier_rad if self.modulation_rad is None else carrier_rad + self.modulation_rad

    def __getitem__(self, part: slice) -> Self:
        later_s = part.start * self.dwell_s
        return replace(
            self,
            first_s=self.first_s + later_s,
            samples=part.stop - part.start,
            first_phase_rad=self.first_phase_rad + 2 * np.pi * self.frequency_hz * later_s,
            modulation_rad=None if self.modulation_rad is None else self.modulation_rad[part],
            first_sample=self.first_sample + part.start,
        )


@dataclass(frozen=True, eq=False)
class Events:
    waveforms: Waveforms
    pulses: list[StatedPulse]
    adcs: list[Adc]
    definitions: dict[str, Any]
    duration_s: float
    budget: Budget
    triggered: bool
    soft_delays_s: dict[str, float]  # as played
    ignored: list[str]  # what the file asks for in vain


def read_events(
    path: Path,
    field_t: float,
    next_trigger_s: Callable[[float], float] = float,
    soft_delays_s: Mapping[str, float] | None = None,
) -> Events:
    """`next_trigger_s` gives the first trigger at or after a time. By default nothing waits."""
    text, version = read_text(path)
    try:
        reader = _Reader(parse(text, version), 1e-6 * GAMMA_HZ_PER_T * field_t, soft_delays_s or {})
        return reader.events(next_trigger_s)
    except InputError as error:
        raise InputError(f"{path} (Pulseq {version}): {error}", error.field) from None


class _Reader:
    def __init__(self, file: SeqFile, hz_per_ppm: float, soft_delays_s: Mapping[str, float]) -> None:
        self._file, self._hz_per_ppm = file, hz_per_ppm
        self._raster_s = file.raster_s("GradientRasterTime", 10e-6)
        self._shape = cache(RfShapes(file).make)
        self._labels: dict[str, int] = {}
        self._ignored: dict[str, None] = {}
        self._soft_delays_s: dict[str, float] = {}
        self._chosen_s = {name.lower(): value_s for name, value_s in soft_delays_s.items()}
        names = {row["name"].lower(): row["name"] for row in file.tables.get("extension DELAYS", {}).values()}
        for name in (name for name in soft_delays_s if name.lower() not in names):
            if not names:
                raise InputError("it has no soft delays to set", "soft_delays_s")
            raise unknown_name("soft delay", name, names.values(), field="soft_delays_s")

    def events(self, next_trigger_s: Callable[[float], float]) -> Events:
        player = GradientPlayer(self._file, self._raster_s)
        pulses: list[StatedPulse] = []
        adcs: list[Adc] = []
        start_s, samples, triggered = 0.0, 0, False
        if not (blocks := self._file.tables.get("BLOCKS")):
            raise InputError("it is cut off: it has no blocks")
        for number, block in steps(blocks.items(), "timing the blocks", len(blocks)):
            extensions = self._extensions(block)
            for trigger in (
                self._file.row(row, "extension TRIGGERS") for name, row in extensions if name == "TRIGGERS"
            ):
                if trigger["kind"] == _INPUT_TRIGGER:
                    ready_s = start_s + float(np.clip(trigger["delay"] * 1e-6, 0, _LONGEST_BLOCK_S))
                    start_s += round((next_trigger_s(ready_s) - ready_s) / self._raster_s) * self._raster_s
                    triggered = True
            self._apply_labels(extensions)
            rotations = tuple(row for name, row in extensions if name == "ROTATIONS")
            gradients = BlockGradients(block["gx"], block["gy"], block["gz"], rotations)
            ends_s = [player.add(gradients, start_s)]
            if block["rf"]:
                pulses.append(self._pulse(self._file.row(block["rf"], "RF"), start_s))
                ends_s.append(pulses[-1].start_s + pulses[-1].shape.duration_s - start_s)
            if block["adc"]:
                adcs.append(adc := self._adc(self._file.row(block["adc"], "ADC"), start_s, samples, gradients))
                samples += adc.samples
                ends_s.append(adc.end_s - adc.dwell_s / 2 * (self._file.minor >= 4) - start_s)
            for name, reference in extensions:
                if name == "DELAYS":
                    block = self._with_soft_delay(block, self._file.row(reference, "extension DELAYS"), max(ends_s))
                elif name not in PLAYABLE_EXTENSIONS:
                    self._ignored[f"extension {printable(name, 40) or 'that has no table'}"] = None
            start_s += self._duration_s(number, block, max(ends_s), start_s)
        file, found = self._file, (triggered, self._soft_delays_s, list(self._ignored))
        return Events(player.waveforms(start_s), pulses, adcs, file.definitions, start_s, file.budget, *found)

    def _with_soft_delay(self, block: Row, delay: Row, events_s: float) -> Row:
        """Such a block lasts the delay's value over a factor, plus an offset."""
        name, factor, offset_s = printable(delay["name"], 40), delay["factor"], delay["offset"] * 1e-6
        raster_s = self._file.raster_s("BlockDurationRaster", 10e-6)
        if abs(factor) < 1e-9 or "duration" not in block:
            raise InputError(f"its soft delay {name} is damaged")
        if (value_s := self._chosen_s.get(delay["name"].lower())) is None:
            self._soft_delays_s.setdefault(name, (block["duration"] * raster_s - offset_s) * factor)
            return block
        self._soft_delays_s[name], duration = value_s, round((value_s / factor + offset_s) / raster_s)
        if duration * raster_s < events_s - SAME_TIME_S:
            bound = f"at {'least' if factor > 0 else 'most'} {(events_s - offset_s) * factor:.6g} s"
            raise InputError(f"the soft delay {name}={value_s:g} does not fit: it must be {bound}", "soft_delays_s")
        return block | {"duration": duration}

    def _duration_s(self, number: int, block: Row, events_s: float, start_s: float) -> float:
        if "duration" in block:
            duration_s = block["duration"] * self._file.raster_s("BlockDurationRaster", 10e-6)
        else:  # before version 1.4 a block lasts as long as its events, of which a delay is one
            delay_s = self._file.row(block["delay"], "DELAYS")["delay"] * 1e-6 if block["delay"] else 0
            duration_s = float(np.ceil(max(delay_s, events_s) / self._raster_s - 1e-4)) * self._raster_s
        if duration_s > _LONGEST_BLOCK_S or start_s + duration_s > _LONGEST_SCAN_S:
            raise InputError(f"block {number} lasts {duration_s:g} s, from {start_s:g} s on, which no scan does")
        if not events_s <= duration_s + SAME_TIME_S + 1e-12 * start_s:
            raise InputError(f"block {number} lasts {duration_s:g} s, but its events take {events_s:g} s")
        return float(duration_s)

    def _extensions(self, block: Row) -> list[tuple[str, float]]:
        """The name of each, and its row in the table of that name."""
        file, following, found = self._file, block.get("extension"), list[tuple[str, float]]()
        while following:
            entry = file.row(following, "EXTENSIONS")
            found.append((file.extension_names.get(entry["kind"], ""), entry["reference"]))
            following = entry["next"]
            if len(found) > len(file.tables["EXTENSIONS"]):
                raise InputError("its extensions refer to each other in a circle")
            limits.require_at_most("the number of a block's extensions", len(found), _MOST_EXTENSIONS)
        return found

    def _apply_labels(self, extensions: list[tuple[str, float]]) -> None:
        file = self._file
        # Labels persist. They are set before they are incremented.
        for name, reference in sorted(extensions, reverse=True):
            if name in ("LABELSET", "LABELINC"):
                row = file.row(reference, f"extension {name}")
                base = self._labels.get(row["label"], 0) * (name == "LABELINC")
                self._labels = self._labels | {row["label"]: base + int(row["value"])}
                limits.require_at_most("the number of different labels", len(self._labels), _MOST_EXTENSIONS)

    def _pulse(self, row: Row, start_s: float) -> StatedPulse:
        shape = self._shape(row["magnitude_shape"], row["phase_shape"], row.get("time_shape", 0), row.get("centre"))
        if row.get("shim_magnitude_shape") or row.get("shim_phase_shape"):
            self._ignored["RF shims"] = None
        frequency_hz, phase_rad = self._carrier(row)
        centre_s, use = start_s + row["delay"] * 1e-6 + shape.centre_s, _USES.get(row.get("use", "")[:1], "undefined")
        phase_rad += 2 * np.pi * frequency_hz * shape.centre_s
        return StatedPulse(shape, row["amplitude"], centre_s, phase_rad, frequency_hz, use)

    def _carrier(self, row: Row) -> tuple[float, float]:
        frequency_hz, phase_rad = (
            row[name] + row.get(f"{name}_ppm", 0) * self._hz_per_ppm for name in ("frequency", "phase")
        )
        return frequency_hz, phase_rad

    def _adc(self, row: Row, start_s: float, first_sample: int, gradients: BlockGradients) -> Adc:
        count, dwell_s, budget = int(row["samples"]), row["dwell"] * 1e-9, self._file.budget
        if not (count > 0 and dwell_s > 0):
            raise InputError(f"an ADC has {count} samples at {dwell_s:g} s")
        budget.require_affordable("an ADC's number of samples", count, MOST_SAMPLES_HELD)
        budget.require_playable("the number of samples", first_sample + count)
        modulation_rad = self._file.shape(row["phase_shape"]) if row.get("phase_shape") else None
        if modulation_rad is not None and len(modulation_rad) != count:
            raise InputError(f"an ADC has {count} samples, and {len(modulation_rad)} phases")
        (frequency_hz, phase_rad), first_s = self._carrier(row), start_s + row["delay"] * 1e-6 + dwell_s / 2
        carrier = phase_rad + np.pi * frequency_hz * dwell_s, frequency_hz, modulation_rad
        return Adc(first_s, count, dwell_s, *carrier, self._labels, first_sample, (gradients, row["delay"]))
