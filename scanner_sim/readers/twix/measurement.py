"""The measurements of a twix file, as MRD readouts.

twixtools gives the layouts. Its `read_twix` keeps an object for every readout,
and can loop for ever on a damaged file, so the readouts are walked here, in chunks.
"""

import struct
from collections.abc import Iterable, Iterator
from functools import cache, cached_property
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from protocol import limits
from protocol.data import Readouts, Waveform
from protocol.errors import InputError, import_extra
from protocol.records import LINE, PARTITION, Flag, flagged, new_readout_headers, reference_only
from scanner_sim.readers.files import require_bytes
from scanner_sim.readers.twix.physiology import monitor_waveforms
from scanner_sim.readers.twix.protocol import SiemensProtocol

_CHUNK_BYTES = 4 * limits.MIB
_LENGTH_MASK = (1 << 25) - 1
_PROTOCOL_BYTES = 64 * limits.MIB
_FLAGS = {
    "FIRSTSCANINSLICE": Flag.FIRST_IN_SLICE,
    "LASTSCANINSLICE": Flag.LAST_IN_SLICE,
    "NOISEADJSCAN": Flag.NOISE,
    "PATREFSCAN": Flag.CALIBRATION,
    "PATREFANDIMASCAN": Flag.CALIBRATION_AND_IMAGING,
    "SLICE_ACCEL_REFSCAN": Flag.CALIBRATION,
    "REFLECT": Flag.REVERSE,
    "PHASCOR": Flag.PHASE_CORRECTION,
    "RETRO_DUMMYSCAN": Flag.DUMMY,
    # These only need to stay out of the image, so they are all sent as navigators.
    **dict.fromkeys(("RTFEEDBACK", "HPFEEDBACK", "PHASESTABSCAN", "REFPHASESTABSCAN", "noname60"), Flag.NAVIGATOR),
    "SLICE_ACCEL_PHASCOR": Flag.NAVIGATOR,
}
_COUNTERS = {
    "Lin": LINE,
    "Par": PARTITION,
    "Ave": "average",
    "Sli": "slice",
    "Eco": "contrast",
    "Phs": "phase",
    "Rep": "repetition",
    "Set": "set",
    "Seg": "segment",
}
_FIELDS = {
    "MeasUID": "measurement_uid",
    "ScanCounter": "scan_counter",
    "TimeStamp": "acquisition_time_stamp",
    "SamplesInScan": "number_of_samples",
    "UsedChannels": "active_channels",
    "CenterCol": "center_sample",
}
CENTRE_LINE, CENTRE_PARTITION = 5, 6  # their places in `idx.user`, as in Siemens' own converter
_NO_FACTORS = (
    "some lines are flagged RAWDATACORRECTION, as taken at another gain, and the protocol has no factors for them; "
    "the image's contrast may be wrong"
)


class _Traits(NamedTuple):
    """What a first pass over the readouts' headers shows."""

    flags: np.ndarray  # MRD's, of each readout
    weaker: set[int]  # the numbers of channels with which lines were taken at two gains
    single_band_scans: bool
    unused_reference: str | None  # a slice takes one reference, so this flag's lines are left out


def _twixtools() -> Any:
    return import_extra("twixtools", "twix")


def find_measurements(path: Path) -> list["Measurement"]:
    layout, size = _twixtools().hdr_def.MultiRaidFileHeader, path.stat().st_size
    with path.open("rb") as file:
        if file.read(4) != bytes(4):
            return [Measurement(path, 0, size, multi_raid=False)]
        require_bytes(path, np.dtype(layout).itemsize)
        file.seek(0)
        table = np.fromfile(file, layout, 1)[0]
    entries = [(int(entry["off_"]), int(entry["len_"])) for entry in table["entry"][: table["hdr"]["count_"]]]
    return [Measurement(path, start, start + length if length else size, True) for start, length in entries]


class Measurement:
    def __init__(self, path: Path, start: int, end: int, multi_raid: bool) -> None:
        require_bytes(path, end)
        self._path, self._start, self._end = path, start, end
        self._layouts = layouts = _twixtools().mdh_def
        self._mdh = np.dtype(layouts.Scan_header if multi_raid else layouts.VB17_header)
        # VB repeats the whole header before every channel; later versions have it once, then short ones.
        self._lead_bytes = self._mdh.itemsize if multi_raid else 0
        self._channel_bytes = np.dtype(layouts.Channel_header).itemsize if multi_raid else self._mdh.itemsize
        with path.open("rb") as file:
            file.seek(start)
            (protocol_bytes,) = struct.unpack("<I", file.read(4))
        limits.require_at_most("the size of the twix protocol in bytes", protocol_bytes, _PROTOCOL_BYTES)
        self._data_start = start + protocol_bytes
        require_bytes(path, self._data_start)

    @cached_property
    def protocol(self) -> SiemensProtocol:
        with self._path.open("rb") as file:
            file.seek(self._start)
            return SiemensProtocol(file.read(self._data_start - self._start))

    def headers(self) -> Iterator[np.ndarray]:
        return (self._as_mrd(mdh) for _, mdh in self._runs())

    @cached_property
    def _traits(self) -> _Traits:
        weaker, plain, lines = set(), set(), {name: set[int]() for name in ("SLICE_ACCEL_REFSCAN", "PATREFSCAN")}
        flags = [np.zeros(0, np.uint64)]
        for _, mdh in self._runs():
            flags.append(self._flags(mdh))
            used = mdh[~self._has(mdh, "NOISEADJSCAN") & ~self._has(mdh, "PHASCOR")]
            flagged_weaker = self._has(used, "RAWDATACORRECTION")
            weaker.update(used["UsedChannels"][flagged_weaker].tolist())
            plain.update(used["UsedChannels"][~flagged_weaker].tolist())
            for name, own in lines.items():
                own.update(used["Counter"]["Lin"][self._has(used, name)].tolist())
        bands, in_plane = lines.values()
        # With in-plane acceleration, the single-band scans skip lines, and each slice has a full reference as well.
        full = any(line + 1 in bands for line in bands)
        unused = None if not (bands and in_plane) else "PATREFSCAN" if full else "SLICE_ACCEL_REFSCAN"
        return _Traits(np.concatenate(flags), weaker & plain, bool(bands), unused)

    @property
    def is_multiband(self) -> bool:
        return self._traits.single_band_scans or self.protocol.multiband_factor > 1

    @property
    def flags(self) -> np.ndarray:
        return self._traits.flags

    @property
    def noise_readouts(self) -> int:
        return int(np.count_nonzero(self.flags & Flag.NOISE))

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        return (_NO_FACTORS,) * any(self.protocol.correction_factors(coils) is None for coils in self._traits.weaker)

    def readouts(self) -> Iterator[Readouts]:
        gains = cache(self.protocol.correction_factors)
        with self._path.open("rb") as file:
            for start, mdh in self._runs():
                coils, samples = int(mdh["UsedChannels"][0]), int(mdh["SamplesInScan"][0])
                file.seek(start)
                raw = np.fromfile(file, np.uint8, len(mdh) * self._size(coils, samples)).reshape(len(mdh), -1)
                channels = raw[:, self._lead_bytes :].reshape(len(mdh), coils, -1)
                headers = self._as_mrd(mdh)
                headers["sample_time_us"] = self.protocol.dwell_us
                data = channels[..., self._channel_bytes :].copy().view("<c8")
                if (weaker := self._has(mdh, "RAWDATACORRECTION")).any() and (factors := gains(coils)) is not None:
                    data[weaker] *= factors[:, None]
                yield Readouts(headers, data)

    def with_waveforms(self, batches: Iterable[Readouts]) -> Iterator[Readouts | Waveform]:
        """Batches of its readouts, with the physiological signals in their places among them."""
        waveforms = self._waveforms()
        upcoming = next(waveforms, None)
        for batch in batches:
            while upcoming and upcoming.header["scan_counter"] <= batch.headers["scan_counter"][0]:
                yield upcoming
                upcoming = next(waveforms, None)
            yield batch
        yield from chain([upcoming] if upcoming else [], waveforms)

    def _waveforms(self) -> Iterator[Waveform]:
        following = 0
        with self._path.open("rb") as file:
            for position, size, shape, mdh in self._walk():
                if shape:
                    following = (int(np.frombuffer(mdh, self._mdh)["ScanCounter"][0]) + 1) % (1 << 32)
                else:
                    file.seek(position + len(mdh))
                    yield from monitor_waveforms(file.read(size - len(mdh)), following)

    def _size(self, coils: int, samples: int) -> int:
        return self._lead_bytes + coils * (self._channel_bytes + 8 * samples)

    def _bit(self, name: str) -> int:
        return 1 << self._layouts.mask_dict[name]

    def _has(self, mdh: np.ndarray, flag: str) -> np.ndarray:
        return mdh["EvalInfoMask"] & self._bit(flag) != 0

    def _runs(self) -> Iterator[tuple[int, np.ndarray]]:
        """Where each run of adjacent readouts of one shape starts, and their Siemens headers."""
        run: list[bytes] = []
        start, following, shape = 0, 0, (0, 0)
        for position, size, own_shape, mdh in self._walk():
            if not own_shape:
                continue
            if run and (position != following or own_shape != shape or position - start > _CHUNK_BYTES):
                yield start, np.frombuffer(b"".join(run), self._mdh)
                run = []
            start, following, shape = start if run else position, position + size, own_shape
            run.append(mdh)
        if run:
            yield start, np.frombuffer(b"".join(run), self._mdh)

    def _walk(self) -> Iterator[tuple[int, int, tuple[int, int] | None, bytes]]:
        """Each entry's position, size, (coils, samples) if it is a readout, and header."""
        position, mask_at = self._data_start, (self._mdh.fields or {})["EvalInfoMask"][1]
        last, synchronous = self._bit("ACQEND"), self._bit("SYNCDATA")
        with self._path.open("rb", buffering=0) as file:
            while position + self._mdh.itemsize <= self._end:
                file.seek(position)
                mdh = file.read(self._mdh.itemsize)
                mask, samples, coils = struct.unpack_from("<QHH", mdh, mask_at)
                if mask & last:
                    return
                if mask & synchronous:  # physiological signals, and the like
                    size = int.from_bytes(mdh[:4], "little") & _LENGTH_MASK
                else:
                    size = self._size(coils, samples) if 0 < coils <= limits.COILS and samples else 0
                if size < self._mdh.itemsize:
                    raise InputError(f"the file is damaged: no readout starts at byte {position:,}")
                if position + size > self._end:
                    break
                yield position, size, None if mask & synchronous else (coils, samples), mdh
                position += size
        if position != self._end:
            raise InputError(f"the file is cut off in the readout at byte {position:,}")

    def _flags(self, mdh: np.ndarray) -> np.ndarray:
        flags = np.zeros(len(mdh), np.uint64)
        for name, flag in _FLAGS.items():
            flags[self._has(mdh, name)] |= flag
        # EPI's phase-correction lines may also be flagged as B0 drift feedback, and must still be used.
        flags[flags & Flag.PHASE_CORRECTION != 0] &= ~Flag.NAVIGATOR
        return flags

    def _as_mrd(self, mdh: np.ndarray) -> np.ndarray:
        headers = new_readout_headers(len(mdh))
        for theirs, ours in _FIELDS.items():
            headers[ours] = mdh[theirs]
        for theirs, ours in _COUNTERS.items():
            headers["idx"][ours] = mdh["Counter"][theirs]
        user = [*(mdh["Counter"][f"Id{letter}"] for letter in "abcde"), mdh["CenterLin"], mdh["CenterPar"]]
        headers["idx"]["user"][:, : len(user)] = np.transpose(user)
        headers["discard_pre"], headers["discard_post"] = mdh["CutOff"]["Pre"], mdh["CutOff"]["Post"]
        headers["physiology_time_stamp"][:, 0] = mdh["PMUTimeStamp"]
        headers["flags"] = self._flags(mdh)
        if flagged(headers, Flag.CALIBRATION).any() and (unused := self._traits.unused_reference):
            only = self._has(mdh, "PATREFSCAN") != self._has(mdh, "SLICE_ACCEL_REFSCAN")
            headers["flags"][self._has(mdh, unused) & only & reference_only(headers)] |= Flag.DUMMY
        centre = mdh["SliceData"]["SlicePos"]
        headers["position"] = np.transpose([centre["Sag"], centre["Cor"], centre["Tra"]])
        _set_directions(headers, mdh["SliceData"]["Quaternion"])
        return headers


def _set_directions(headers: np.ndarray, quaternions: np.ndarray) -> None:
    """The axes are negated, as in twixtools: the inverse FFT of Siemens data is mirrored along each of them."""
    distinct, which = np.unique(quaternions, axis=0, return_inverse=True)
    for index, quaternion in enumerate(distinct.astype(float)):
        if 0.5 < (norm := np.linalg.norm(quaternion)) < 2:  # noise readouts have none
            axes = -_twixtools().geometry.quat_to_rotmat(*quaternion / norm).T
            for name, axis in zip(("phase_dir", "read_dir", "slice_dir"), axes, strict=True):
                headers[name][which.ravel() == index] = axis
