"""The user's plain readouts, and the header and MRD records that are made for them."""

from __future__ import annotations  # so that `help` shows ArrayLike by its name

import operator
import time
from collections import Counter
from dataclasses import KW_ONLY, dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from protocol.data import Readouts
from protocol.errors import InputError
from protocol.header import Encoding, Limit, ScanHeader
from protocol.records import LINE, PARTITION, TICK_S, Flag, frame_keys, new_readout_headers
from scanner_sim.sequences.geometry import Geometry, Matrix, SlabGeometry
from scanner_sim.sequences.line_pattern import LinePattern
from scanner_sim.source import Block

# A Readout's counters, and MRD's names for them.
_COUNTERS = {"line": LINE, "partition": PARTITION, "echo": "contrast"}
_COUNTERS |= {name: name for name in ("slice", "repetition", "average")}


@dataclass(frozen=True, eq=False)
class Readout:
    """One ADC window. `stream` copies its samples on receiving it, so their buffer may be reused.

    Attributes:
        samples: complex, as (coil, sample) or (sample,).
        line: from 0, with ky = 0 at half the matrix; or the number of a spoke or an interleaf.
        partition, slice, echo, repetition, average: its other counters, each from 0.
        trajectory: (sample, 2 or 3) as (kx, ky, kz) in cycles per pixel, in a scan with `shots`.
        noise: acquired without excitation. Noise readouts at the start of the scan are used for prewhitening.
        reference: it belongs to a separate calibration scan.
        centre_sample: where kx = 0, if not at half the samples.
        dwell_s: the time between samples; needed only if the noise readouts have a different one.
    """

    samples: ArrayLike
    line: int = 0
    _: KW_ONLY
    partition: int = 0
    slice: int = 0
    echo: int = 0
    repetition: int = 0
    average: int = 0
    trajectory: ArrayLike | None = None
    noise: bool = False
    reference: bool = False
    centre_sample: int | None = None
    dwell_s: float = 0.0


class StreamSettings(SlabGeometry, LinePattern):
    matrix: Matrix = Field(description=Geometry.model_fields["matrix"].description)
    readout_oversampling: int = Field(1, ge=1, le=16, description="Samples for each pixel along the readout")
    averages: int = Field(1, ge=1, le=0xFFFF, description="Times that each line is acquired")
    te_s: tuple[float, ...] | float = Field((), description="The echo time, or one for each echo")
    shots: int | None = Field(None, ge=1, le=0xFFFF, description="Spokes or interleaves of a non-Cartesian frame")

    def header(self) -> ScanHeader:
        te_s = self.te_s if isinstance(self.te_s, tuple) else (self.te_s,)
        counts = {"average": self.averages, "contrast": len(te_s) or 1}
        limits = self.series_limits | {name: Limit(maximum=count - 1) for name, count in counts.items()}
        limits[PARTITION] = Limit(maximum=self.partitions - 1, center=self.partitions // 2)
        if self.shots:
            limits[LINE], space = Limit(maximum=self.shots - 1), self.recon_space()
            encoding = Encoding(
                encoded=space, recon=space, limits=limits, trajectory="other", trajectory_units="cycles_per_pixel"
            )
        else:
            encoding = Encoding(
                encoded=self.encoded_space(self.readout_oversampling),
                recon=self.recon_space(),
                limits=limits | {LINE: self.line_range(self.matrix[1])},
                acceleration=(self.acceleration, 1),
                calibration=self.calibration_mode,
            )
        return ScanHeader(encodings=(encoding,), te_s=te_s)


class Packer:
    """Turns each readout into a Block. `settings` is None if the user gave the header itself."""

    def __init__(self, header: ScanHeader, settings: StreamSettings | None) -> None:
        self._encoding, self._settings = header.encoding, settings
        self._cartesian = header.encoding.has_lines
        self._pattern, self._template = cache(self._lines_of), cache(self._placed_header)
        self._seen: Counter[tuple[int, ...]] = Counter()
        self._count, self._started_at = 0, time.monotonic()

    def __call__(self, given: object) -> Block:
        try:
            readouts = self._readouts(_as_readout(given))
        except InputError as error:
            raise InputError(f"readout {self._count}: {error}", error.field) from None
        self._count += 1
        now_s = time.monotonic() - self._started_at
        readouts.headers["acquisition_time_stamp"] = now_s / TICK_S
        return Block(readouts, np.array([now_s]))

    def _readouts(self, readout: Readout) -> Readouts:
        data = np.atleast_2d(_numbers(readout.samples, np.complex64, "samples"))
        if data.ndim != 2 or not data.size:
            raise InputError(f"its samples have shape {data.shape}; expected (coil, sample) or (sample,)")
        counters = {name: _counter(getattr(readout, own), own) for own, name in _COUNTERS.items()}
        headers = self._template(counters["slice"]).copy()
        for name, value in counters.items():
            headers["idx"][name] = value
        centre = data.shape[1] // 2 if readout.centre_sample is None else readout.centre_sample
        headers["center_sample"], headers["sample_time_us"] = _counter(centre, "centre_sample"), readout.dwell_s * 1e6
        headers["scan_counter"] = self._count
        if readout.noise:
            headers["flags"] = Flag.NOISE
            return Readouts(headers, data[None])
        if (readout.trajectory is None) != self._cartesian and self._encoding.trajectory != "epi":
            raise InputError(
                "a scan with the setting shots needs a trajectory for each readout, and no other takes one"
            )
        self._require_announced(counters, readout.reference)
        headers["flags"] = Flag.CALIBRATION if readout.reference else self._flags(headers, counters)
        path = None if readout.trajectory is None else _numbers(readout.trajectory, np.float32, "trajectory")[None]
        return Readouts(headers, data[None], path)

    def _require_announced(self, counters: dict[str, int], reference: bool) -> None:
        """Refuse a readout outside the header's limits: a server would drop it, or end its frame too early."""
        if reference and self._encoding.calibration != "separate":
            raise InputError('a reference needs the setting calibration="separate"')
        for own in ("line", "partition", "average"):
            limit = self._encoding.limits.get(name := _COUNTERS[own])
            if limit and not limit.minimum <= counters[name] <= limit.maximum and not reference:
                raise InputError(f"its {own} is {counters[name]}; the scan has {limit.minimum} to {limit.maximum}")

    def _flags(self, headers: np.ndarray, counters: dict[str, int]) -> np.uint64:
        """Flags calibration lines, and a frame's first and last readout: other MRD servers wait for the last."""
        encoding, key = self._encoding, tuple(frame_keys(headers["idx"])[0].tolist())
        pattern = self._pattern(counters["repetition"] % encoding.acceleration[0])
        self._seen[key] += 1
        flags = pattern.get(counters[LINE], np.uint64(0)) | Flag.FIRST_IN_SLICE * (self._seen[key] == 1)
        if self._seen[key] == len(pattern) * encoding.count(PARTITION) * encoding.count("average"):
            del self._seen[key]
            flags |= Flag.LAST_IN_SLICE
        return flags

    def _lines_of(self, turn: int) -> dict[int, np.uint64]:
        """The lines of a frame, with their calibration flags."""
        if self._settings and self._cartesian:
            lines, flags = self._settings.frame_lines(self._settings.matrix[1], turn)
            return dict(zip(lines.tolist(), flags, strict=True))
        steps = self._encoding.steps(axis=1)
        return dict.fromkeys(range(steps.minimum, steps.maximum + 1), np.uint64(0))

    def _placed_header(self, index: int) -> np.ndarray:
        headers, slices = new_readout_headers(1), self._encoding.count("slice")
        if self._settings:
            plane = self._settings.plane(index)
            headers["position"] = np.multiply(plane.centre_m, 1e3)
            headers["read_dir"], headers["phase_dir"], headers["slice_dir"] = plane.read, plane.phase, plane.normal
        else:
            headers["position"][:, 2] = (index - (slices - 1) / 2) * self._encoding.recon.fov_m[2] * 1e3
        return headers


def _as_readout(given: object) -> Readout:
    if isinstance(given, tuple) and len(given) == 2:
        return Readout(*given)
    if not isinstance(given, Readout):
        raise InputError(f"it is of the type {type(given).__name__}; expected a Readout, or a tuple (samples, line)")
    return given


def _counter(value: Any, name: str) -> int:
    if not (hasattr(value, "__index__") and np.ndim(value) == 0 and 0 <= value <= 0xFFFF):
        raise InputError(f"its {name} must be a whole number from 0 to 65535, and is {repr(value)[:40]}")
    return operator.index(value)


def _numbers(values: ArrayLike, dtype: type, name: str) -> np.ndarray:
    array = np.asarray(values)
    if not np.can_cast(array.dtype, dtype, "same_kind"):
        raise InputError(f"its {name} cannot be {array.dtype.name}; expected {np.dtype(dtype).name}")
    return np.array(array, dtype, order="C")
