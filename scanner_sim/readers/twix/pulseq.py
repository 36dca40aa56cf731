"""A twix file of a Pulseq scan: the samples come from it, and their counters and trajectory from the .seq file."""

import re
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path

import numpy as np

from protocol import limits
from protocol.data import Readouts
from protocol.errors import InputError
from protocol.records import Flag, flagged
from scanner_sim.readers.twix.measurement import Measurement
from scanner_sim.sequences.pulseq.acquisition import Acquisition, interpreting, texts
from scanner_sim.sequences.pulseq.events import read_events

_HASH = re.compile(rb"^Hash\s+([0-9a-fA-F]{32,64})\s*$", re.MULTILINE)
_SIGNATURE_BYTES = 4096
_USUAL_FIELD_T = 3.0
_BATCH_SAMPLES = limits.MIB // 2
_FROM_THE_SCANNER = ("measurement_uid", "scan_counter", "acquisition_time_stamp", "physiology_time_stamp")


def signature(path: Path) -> str | None:
    """The hash with which a .seq file ends."""
    try:
        with path.open("rb") as file:
            file.seek(max(0, path.stat().st_size - _SIGNATURE_BYTES))
            found = _HASH.search(file.read())
    except OSError:
        return None
    return found[1].decode().lower() if found else None


def find_beside(path: Path, wanted: str | None) -> Path | None:
    """The .seq file in the same folder that has the hash which the scanner recorded."""
    candidates = sorted(other for other in path.parent.iterdir() if other.suffix.lower() == ".seq") if wanted else []
    return next((other for other in candidates if other.is_file() and signature(other) == wanted), None)


class PulseqScan:
    """The scanner stores the sequence's samples one to one and in order, but splits a long ADC into several records."""

    def __init__(self, measurement: Measurement, sequence: Path, fov_m: tuple[float, float] | None) -> None:
        protocol, own = measurement.protocol, signature(sequence)
        if own and protocol.sequence_hash not in (None, own):
            raise InputError(
                f"it was not acquired with {sequence}: its sequence has the hash {protocol.sequence_hash}, "
                f"and that file has {own}",
                "sequence",
            )
        events = read_events(sequence, protocol.field_t or _USUAL_FIELD_T)
        with interpreting(sequence):
            self._acquisition = acquisition = Acquisition(events, fov_m)
        self._measurement, self._run_samples = measurement, sum(adc.samples for adc in events.adcs)
        headers = np.concatenate(list(measurement.headers()))
        lengths, noise = headers["number_of_samples"].astype(int), flagged(headers, Flag.NOISE)
        # The scanner may add a noise scan of its own.
        self._extra_noise = bool(lengths.sum() % self._run_samples and noise.any())
        stored = int(lengths[~(noise & self._extra_noise)].sum())
        cut_short = own and protocol.sequence_hash and stored < self._run_samples
        if not stored or (stored % self._run_samples and not cut_short):
            raise InputError(
                f"it holds {stored:,} samples a coil, and {sequence} acquires {self._run_samples:,}", "sequence"
            )
        self._runs, self._stored = -(-stored // self._run_samples), stored
        self._positions_vary = len(np.unique(headers["position"][~noise], axis=0)) > 1

        encoding, *others = acquisition.header.encodings
        self._repetitions = encoding.limits["repetition"].maximum + 1
        repetitions = encoding.limits["repetition"].model_copy(update={"maximum": self._runs * self._repetitions - 1})
        encoding = encoding.model_copy(update={"limits": encoding.limits | {"repetition": repetitions}})
        known = {"field_t": protocol.field_t, "patient_position": protocol.patient_position}
        coils = int(headers["active_channels"][~noise | noise.all()][0])
        self.header = acquisition.header.model_copy(update=known | {"encodings": (encoding, *others), "coils": coils})
        self.warnings, self.notes = texts(acquisition.notices, "warning"), texts(acquisition.notices, "info")
        self.readout_count = (
            sum(part.stop - part.start for _, part in self._batches()) + int(noise.sum()) * self._extra_noise
        )

    def _batches(self) -> Iterator[tuple[int, slice]]:
        """(run of the sequence, adjacent readouts of one shape). Readouts that the file cuts off are left out."""
        echoes, headers = self._acquisition.echoes, self._acquisition.headers
        kinds = list(zip(flagged(headers, Flag.NOISE), headers["encoding_space_ref"], strict=True))
        most = max(1, _BATCH_SAMPLES // (self.header.coils or 1))
        for run in range(self._runs):
            left = self._stored - run * self._run_samples
            whole = [index for index, echo in enumerate(echoes) if echo.adc.first_sample + echo.adc.samples <= left]
            for _, group in groupby(
                whole, lambda i: (echoes[i].adc.samples, kinds[i], echoes[i].adc.first_sample // most)
            ):
                members = list(group)
                yield run, slice(members[0], members[-1] + 1)

    def readouts(self) -> Iterator[Readouts]:
        acquisition, records = self._acquisition, self._measurement.readouts()
        # What has been read and not yet sent: the samples from `start` on, and the records that they are from.
        samples, start = np.empty((self.header.coils or 0, 0), np.complex64), 0
        stored, ends = acquisition.headers[:0], np.zeros(0, int)
        for run, part in self._batches():
            firsts = np.array([echo.adc.first_sample for echo in acquisition.echoes[part]]) + run * self._run_samples
            length = acquisition.echoes[part.start].adc.samples
            while start + samples.shape[1] < firsts[-1] + length:
                batch = next(records)
                if self._extra_noise and (noise := flagged(batch.headers, Flag.NOISE)).any():
                    yield batch[noise]
                    if noise.all():
                        continue
                    batch = batch[~noise]
                if batch.data.shape[1] != len(samples):
                    raise InputError(f"its readouts have {len(samples)} channels and then {batch.data.shape[1]}")
                ends = np.append(ends, start + samples.shape[1] + np.arange(1, len(batch) + 1) * batch.data.shape[2])
                samples = np.hstack([samples, batch.data.swapaxes(0, 1).reshape(len(samples), -1)])
                stored = np.concatenate([stored, batch.headers])
            data = samples[:, firsts[:, None] - start + np.arange(length)].swapaxes(0, 1)
            headers = self._headers(run, part, stored[np.searchsorted(ends, firsts, side="right")])
            yield Readouts(headers, np.ascontiguousarray(data), acquisition.trajectory(part))
            samples, start = samples[:, firsts[-1] - start :], int(firsts[-1])
            stored, ends = stored[ends > start], ends[ends > start]

    def _headers(self, run: int, part: slice, stored: np.ndarray) -> np.ndarray:
        acquisition = self._acquisition
        headers = acquisition.headers[part].copy()
        for name in _FROM_THE_SCANNER:
            headers[name] = stored[name]
        headers["idx"]["repetition"] += run * self._repetitions
        if run < self._runs - 1:
            headers["flags"] &= ~Flag.LAST_IN_MEASUREMENT
        # The interpreter plays the file's x, y and z along the read, phase and slice axes of the scanner's slab.
        slab = np.stack([stored[name] for name in ("read_dir", "phase_dir", "slice_dir")], axis=1)
        headers["read_dir"], headers["phase_dir"], headers["slice_dir"] = (acquisition.axes @ slab).swapaxes(0, 1)
        offsets_m = np.array([echo.shot.centre_m if echo.shot else (0, 0, 0) for echo in acquisition.echoes[part]])
        headers["position"] = stored["position"] + (not self._positions_vary) * 1e3 * (offsets_m[:, None] @ slab)[:, 0]
        return headers
