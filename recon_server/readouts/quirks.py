"""Corrects the quirks of scanners and converters as the data come in. Each correction gives its reason."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from protocol.data import Readouts
from protocol.header import Encoding, Limit, ScanHeader, Space
from protocol.messages import Notice
from protocol.records import DIRECTIONS, LINE, PARTITION, READOUT_HEADER, Flag, flagged
from recon_server.readouts.counters import ExtraCounters
from recon_server.spaces import STALE, X, Y, Z, centre_that_fits, largest_grid, steps_spanned

_STEP_FIELDS = {Y: (LINE, "kspace_encoding_step_1"), Z: (PARTITION, "kspace_encoding_step_2")}
_UNKNOWN_VENDOR = (
    "the header names no systemVendor, so its direction vectors are taken as they are; "
    "if this is Siemens data, left and right are swapped in NIfTI and DICOM"
)


def consistent_header(header: ScanHeader, notify: Callable[[Notice], None]) -> ScanHeader:
    """The header, with those contradictions resolved that need no readouts to decide."""

    def inform(text: str) -> None:
        notify(Notice(text, "info"))

    for remark in header.remarks:
        inform(remark)
    encodings = list(header.encodings)
    for index, encoding in enumerate(encodings):
        if encoding.has_lines:
            encodings[index] = _fit_limits(_fit_limits(_without_stale_depth(encoding, inform), Y, inform), Z, inform)
        if encoding.multiband:  # single-band references are separate scans, whatever the calibration mode says
            encodings[index] = encodings[index].model_copy(update={"calibration": "separate"})
    return header.model_copy(update={"encodings": tuple(encodings)})


def _without_stale_depth(encoding: Encoding, inform: Callable[[str], None]) -> Encoding:
    """siemens_to_ismrmrd copies the encoded z from a protocol entry that 2D scans do not keep up to date."""
    limit, depth = encoding.limits.get(PARTITION), encoding.encoded.matrix[Z]
    if depth == 1 or encoding.recon.matrix[Z] > 1 or limit is None or limit.maximum:
        return encoding
    inform(f"the encoded matrix has z = {depth}, but the limits announce one partition, so the scan is taken as 2D")
    return encoding.model_copy(update={"encoded": _with_size(encoding.encoded, Z, 1)})


def _fit_limits(encoding: Encoding, axis: int, inform: Callable[[str], None]) -> Encoding:
    """Limits that lie far outside the matrix show that either their centre or the matrix is wrong."""
    limit, (counter, name), room = encoding.stated_steps(axis), _STEP_FIELDS[axis], largest_grid(encoding, axis)
    if limit is None or steps_spanned(limit.center - limit.minimum, limit.size) <= STALE * room:
        return encoding
    old, spaces = encoding.encoded.matrix[axis], {}
    if limit.size <= STALE * room:
        if limit.size > room and limit.maximum - limit.center == (room - 1) // 2:
            return encoding  # the last line and the centre fit the matrix, so the lines start late
        before = centre_that_fits(limit.center - limit.minimum, limit.size, max(room, limit.size))
        inform(f"the centre {limit.center} of {name} does not fit the matrix, so {limit.minimum + before} is used")
    else:
        before = limit.size // 2 if limit.center in (0, old // 2) else limit.center - limit.minimum
        size = steps_spanned(before, limit.size)
        spaces = _rescaled(encoding, axis, size / old)
        inform(f"the matrix has {'xyz'[axis]} = {old}, but {name} spans {size}, so the matrix is enlarged")
    steps = Limit(minimum=limit.minimum, maximum=limit.maximum, center=limit.minimum + before)
    return encoding.model_copy(update={"limits": encoding.limits | {counter: steps}} | spaces)


def _rescaled(encoding: Encoding, axis: int, factor: float) -> dict[str, Space]:
    """Square pixels stay square, since an outdated base resolution affects x as well as y."""
    width_m, height_m, _ = np.divide(encoding.recon.fov_m, encoding.recon.matrix)
    spaces = {"encoded": encoding.encoded, "recon": encoding.recon}
    for each in (X, Y) if axis == Y and np.isclose(width_m, height_m, rtol=0.02) else (axis,):
        spaces = {name: _with_size(space, each, round(space.matrix[each] * factor)) for name, space in spaces.items()}
    return spaces


def _with_size(space: Space, axis: int, size: int) -> Space:
    return Space.checked([size if index == axis else old for index, old in enumerate(space.matrix)], space.fov_m)


class ReadoutQuirks:
    """Corrects the headers of a scan's readouts, which must be given in order."""

    def __init__(self, header: ScanHeader, notify: Callable[[Notice], None]) -> None:
        self._header, self._notify = header, notify
        self._extra_counters = ExtraCounters(header, lambda text: notify(Notice(text, "info")))
        self._forward_centre = -1
        self._vendor_unknown = header.mrd_xml is not None and not header.vendor

    def __call__(self, readouts: Readouts) -> Readouts:
        headers = np.frombuffer(bytearray(readouts.headers.tobytes()), READOUT_HEADER)  # faster than a copy by fields
        headers["number_of_samples"] = readouts.data.shape[-1]
        self._correct_flags(headers, readouts.data.shape[1])
        self._extra_counters.fold_into_set(headers)
        self._mirror_reversed_centres(headers, readouts.data.shape[-1])
        self._correct_directions(headers)
        return replace(readouts, headers=headers)

    def _correct_flags(self, headers: np.ndarray, coils: int) -> None:
        # From Siemens, flag 29 is RAWDATACORRECTION, which any data may have. Its prescans also use the body coil.
        if not (self._header.is_siemens and self._header.coils in (None, coils)):
            headers["flags"][flagged(headers, Flag.SURFACE_COIL) & ~flagged(headers, Flag.NOISE)] |= Flag.DUMMY
        # Siemens' phase-correction lines double as feedback, for which the converter sets flags 23 and 28.
        headers["flags"][flagged(headers, Flag.PHASE_CORRECTION)] &= ~Flag.FEEDBACK
        # With interleaved calibration every line is imaging data, however it is flagged.
        for index, encoding in enumerate(self._header.encodings):
            if encoding.calibration == "interleaved":
                headers["flags"][headers["encoding_space_ref"] == index] &= ~Flag.ANY_CALIBRATION
            # Single-band references that have an encoding of their own need no flag.
            if encoding.multiband and encoding.multiband.reference_encoding != index:
                own = headers["encoding_space_ref"] == encoding.multiband.reference_encoding
                headers["flags"][own] = headers["flags"][own] & ~Flag.ANY_CALIBRATION | Flag.CALIBRATION

    def _mirror_reversed_centres(self, headers: np.ndarray, samples: int) -> None:
        """`center_sample` indexes the samples as they are stored, so it must be mirrored when a readout is reversed.

        Some writers, Siemens among them, give both polarities the same value, which is then mirrored already.
        """
        backwards, stated = flagged(headers, Flag.REVERSE), headers["center_sample"].astype(int)
        forwards = ~flagged(headers, Flag.REVERSE | Flag.NOISE | Flag.AUXILIARY)
        if forwards.all():  # the usual case
            self._forward_centre = int(stated[-1]) - int(headers["discard_pre"][-1])
            return
        centres = np.append(stated - headers["discard_pre"], self._forward_centre)
        last_forward = centres[np.maximum.accumulate(np.where(forwards, np.arange(len(headers)), -1))]
        self._forward_centre = int(last_forward[-1])
        if backwards.any():
            alike = np.where(last_forward < 0, stated == samples // 2, centres[:-1] == last_forward)
            mirrored = samples - headers["discard_post"].astype(int) - 1 - centres[:-1]
            wanted = backwards & ~alike & (stated > 0) & (mirrored > 0)
            headers["center_sample"][wanted] = mirrored[wanted]

    def _correct_directions(self, headers: np.ndarray) -> None:
        """After an inverse FFT, a Siemens image's axes point opposite to the directions that the converter copies."""
        if self._header.is_siemens:
            for name in DIRECTIONS:
                headers[name] = 0 - headers[name]
        elif self._vendor_unknown:
            axes = np.stack([headers[name] for name in DIRECTIONS], axis=1)
            if ((axes != 0) & (axes != np.eye(3))).any():  # simulators write zeros or the identity
                self._vendor_unknown = False
                self._notify(Notice(_UNKNOWN_VENDOR))
