"""Sorts readouts by role and prepares each on arrival, so that this work does not add to a frame's latency."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from protocol.data import Readouts
from protocol.errors import InputError
from protocol.header import Encoding, ScanHeader
from protocol.messages import Notice
from protocol.mrd.stream import refuse_compressed
from protocol.records import Flag, flagged, reference_only
from recon_server.parameters import CommonParameters
from recon_server.readouts.framing import Framer
from recon_server.readouts.gradients import with_trajectory
from recon_server.readouts.line_preparer import LinePreparer
from recon_server.readouts.lines import kept_samples
from recon_server.readouts.prepared import Prepared, Role, Shots
from recon_server.readouts.quirks import ReadoutQuirks
from recon_server.readouts.whitening import Whitener
from recon_server.spaces import Y

_LATE_NOISE = "the coils were not whitened: the noise scan must come before the other readouts"
_RUN_SAMPLES = 1 << 21
_LAYOUT_FIELDS = ("encoding_space_ref", "center_sample", "discard_pre", "discard_post", "sample_time_us")


class Preparer:
    """Takes a scan's readouts in order. How they are batched never changes the result."""

    def __init__(self, header: ScanHeader, parameters: CommonParameters, notify: Callable[[Notice], None]) -> None:
        self._header, self._whiten, self._notify = header, parameters.whiten, notify
        self._quirks, self._whitener = ReadoutQuirks(header, notify), Whitener(notify)
        self._lines = [LinePreparer(encoding, parameters, notify) for encoding in header.encodings]
        self._framer = parameters.shots_per_frame and Framer(parameters.shots_per_frame, header)
        self._coils: int | None = None
        self._accepted = 0
        self._widest = max(space.matrix[0] for each in header.encodings for space in (each.encoded, each.recon))

    def __call__(self, readouts: Readouts) -> Iterator[Prepared]:
        """Noise readouts used for whitening are not yielded. They are never released, so a resume resends them."""
        refuse_compressed(readouts.headers)
        readouts = self._quirks(with_trajectory(readouts, self._header))
        if self._framer:
            self._framer.renumber(readouts)
        # Short readouts are zero-filled to the matrix, so a large batch is split to bound the memory.
        most = max(1, _RUN_SAMPLES // (readouts.data.shape[1] * self._widest))
        starts = _run_starts(readouts.headers, separate=self._header.encoding.calibration == "separate")
        for run in readouts.split(sorted({*starts.tolist(), *range(0, len(readouts), most)})):
            flags, numbers = run.headers["flags"][0], np.arange(run.first, run.stop)
            noise = flags & Flag.NOISE and not flags & Flag.AUXILIARY and self._whiten
            if noise and self._whitener.accepts_noise:
                _require_finite(run)
                self._whitener.add_noise(run)
            elif flags & (Flag.NOISE | Flag.AUXILIARY) or not self._accept_coils(run):
                if noise and not self._whitener.is_active:
                    self._notify(Notice(_LATE_NOISE))
                yield Prepared(Role.UNUSED, run.headers, numbers)
            else:
                yield self._prepare(run, numbers)

    def _accept_coils(self, run: Readouts) -> bool:
        """The first readout sets the number of coils, unless a later one in the first frame has the header's number."""
        coils, encoding = run.data.shape[1], self._header.encoding
        if self._coils not in (None, coils):
            stray = coils
            if coils == self._header.coils and self._accepted < encoding.steps(Y).size // encoding.acceleration[0]:
                stray, self._coils = self._coils or 0, coils
            self._notify(Notice(f"readouts with {stray} channels were left out of a scan with {self._coils}"))
            if stray == coils:
                return False
        self._coils, self._accepted = coils, self._accepted + len(run)
        return True

    def _prepare(self, run: Readouts, numbers: np.ndarray) -> Prepared:
        _require_finite(run)
        first = run.headers[0]
        if (index := int(first["encoding_space_ref"])) >= len(self._lines):
            raise InputError(f"readout {run.first} is of encoding {index}; the header has {len(self._lines)}")
        line_preparer, dwell_us = self._lines[index], float(first["sample_time_us"])
        if first["flags"] & Flag.PHASE_CORRECTION:
            line_preparer.observe_phase_reference(run)
            return Prepared(Role.PHASE_CORRECTION, run.headers, numbers)
        if (trajectory := _noncartesian_trajectory(self._header.encodings[index], run)) is not None:
            kept = kept_samples(run)
            shots = Shots(self._whitener(run.data[..., kept], dwell_us), trajectory[:, kept, :4])
            return Prepared(Role.IMAGING, run.headers, numbers, shots, whitened=self._whitener.is_active)
        lines = line_preparer(run)
        whitened = replace(lines, data=self._whitener(lines.data, dwell_us))
        return Prepared(
            Role.IMAGING, run.headers, numbers, whitened, line_preparer.may_have_ghosts, self._whitener.is_active
        )


def _noncartesian_trajectory(encoding: Encoding, readouts: Readouts) -> np.ndarray | None:
    """The trajectory, if the readouts are placed by it and not by their line counters."""
    trajectory = readouts.trajectory
    if trajectory is not None and trajectory.shape[-1] > 1:
        return None if encoding.trajectory == "cartesian" else trajectory
    # A Cartesian prescan may share the encoding of a non-Cartesian scan.
    if encoding.trajectory in ("cartesian", "epi", "other") or reference_only(readouts.headers).all():
        return None
    raise InputError(f"the scan is {encoding.trajectory[:20]}, but its readouts come with no trajectory or gradients")


def _run_starts(headers: np.ndarray, separate: bool) -> np.ndarray:
    """Where to split a batch so that each run has one role and layout, and an end-of-frame flag only at its end."""
    kinds = headers["flags"] & (Flag.NOT_IMAGING | Flag.CALIBRATION * separate)
    changes = (kinds[1:] != kinds[:-1]) | flagged(headers[:-1], Flag.ENDS_FRAME)
    for name in _LAYOUT_FIELDS:
        changes |= headers[name][1:] != headers[name][:-1]
    return np.flatnonzero(changes) + 1


def _require_finite(readouts: Readouts) -> None:
    # One dot product clears a finite batch. It can also overflow, so the samples are checked before raising.
    if not np.isfinite(np.vdot(readouts.data, readouts.data)):
        bad = np.flatnonzero(~np.isfinite(readouts.data).all(axis=(1, 2)))
        if len(bad):
            raise InputError(f"readout {readouts.first + bad[0]} holds NaN or infinite samples")
