"""MRD's fixed-size headers as NumPy records, so that a batch of them is one array."""

import enum

import numpy as np

TICK_S = 2.5e-3  # the unit of time stamps: MRD leaves it open, and this is Siemens'

_COUNTERS = ("average", "slice", "contrast", "phase", "repetition", "set")
DIRECTIONS = ("read_dir", "phase_dir", "slice_dir")
GEOMETRY_FIELDS = ("position", *DIRECTIONS, "patient_table_position")
FRAME_COUNTERS = ("repetition", "set", "phase", "contrast", "slice")  # slowest first
_GEOMETRY = [(name, "<f4", (3,)) for name in GEOMETRY_FIELDS]
_TIME_STAMPS = [("acquisition_time_stamp", "<u4"), ("physiology_time_stamp", "<u4", (3,))]
_USER = [("user_int", "<i4", (8,)), ("user_float", "<f4", (8,))]
USER_COUNTERS = tuple(f"user_{index}" for index in range(8))  # `idx.user`, by its names in the XML header
LINE, PARTITION = "kspace_encode_step_1", "kspace_encode_step_2"

READOUT_HEADER = np.dtype(
    [
        ("version", "<u2"),
        ("flags", "<u8"),
        ("measurement_uid", "<u4"),
        ("scan_counter", "<u4"),
        *_TIME_STAMPS,
        ("number_of_samples", "<u2"),
        ("available_channels", "<u2"),
        ("active_channels", "<u2"),
        ("channel_mask", "<u8", (16,)),
        ("discard_pre", "<u2"),
        ("discard_post", "<u2"),
        ("center_sample", "<u2"),
        ("encoding_space_ref", "<u2"),
        ("trajectory_dimensions", "<u2"),
        ("sample_time_us", "<f4"),
        *_GEOMETRY,
        ("idx", [*((name, "<u2") for name in (LINE, PARTITION, *_COUNTERS, "segment")), ("user", "<u2", (8,))]),
        *_USER,
    ]
)

IMAGE_HEADER = np.dtype(
    [
        ("version", "<u2"),
        ("data_type", "<u2"),
        ("flags", "<u8"),
        ("measurement_uid", "<u4"),
        ("matrix_size", "<u2", (3,)),
        ("field_of_view", "<f4", (3,)),
        ("channels", "<u2"),
        *_GEOMETRY,
        *((name, "<u2") for name in _COUNTERS),
        *_TIME_STAMPS,
        ("image_type", "<u2"),
        ("image_index", "<u2"),
        ("image_series_index", "<u2"),
        *_USER,
        ("attribute_string_len", "<u4"),
    ]
)

WAVEFORM_HEADER = np.dtype(
    [
        ("version", "<u2"),
        ("flags", "<u8"),
        ("measurement_uid", "<u4"),
        ("scan_counter", "<u4"),
        ("time_stamp", "<u4"),
        ("number_of_samples", "<u2"),
        ("channels", "<u2"),
        ("sample_time_us", "<f4"),
        ("waveform_id", "<u2"),
    ],
    align=True,
)

# By the image header's `data_type`.
PIXEL_TYPES = dict(enumerate(map(np.dtype, ("<u2", "<i2", "<u4", "<i4", "<f4", "<f8", "<c8", "<c16")), 1))


class WaveformId(enum.IntEnum):
    """MRD's standard signals."""

    ECG = 0
    PULSE = 1
    RESPIRATORY = 2
    EXTERNAL_1 = 3
    EXTERNAL_2 = 4


class ImageType(enum.IntEnum):
    MAGNITUDE = 1
    PHASE = 2
    REAL = 3
    IMAGINARY = 4
    COMPLEX = 5
    RGB = 6  # three channels from 0 to 255


def _bits(*numbers: int) -> np.uint64:
    return np.uint64(sum(1 << (number - 1) for number in numbers))


class Flag:
    """Masks for a readout header's `flags`, by MRD's flag numbers."""

    FIRST_IN_SLICE = _bits(7)
    LAST_IN_SLICE = _bits(8)
    LAST_IN_REPETITION = _bits(14)
    NOISE = _bits(19)
    CALIBRATION = _bits(20)
    CALIBRATION_AND_IMAGING = _bits(21)
    REVERSE = _bits(22)
    NAVIGATOR = _bits(23)
    PHASE_CORRECTION = _bits(24)
    LAST_IN_MEASUREMENT = _bits(25)
    DUMMY = _bits(27)
    SURFACE_COIL = _bits(29)  # a prescan; but siemens_to_ismrmrd also sets it on any data taken at a lower gain

    ENDS_FRAME = _bits(8, 14, 25)
    ANY_CALIBRATION = CALIBRATION | CALIBRATION_AND_IMAGING
    FEEDBACK = _bits(23, 26, 28)
    AUXILIARY = _bits(23, 26, 27, 28, 30, 31)  # navigator, feedback, dummy, stabilisation
    NOT_IMAGING = NOISE | AUXILIARY | PHASE_CORRECTION
    COMPRESSED = _bits(53, 54, 55, 56)


def flagged(headers: np.ndarray, mask: np.uint64) -> np.ndarray:
    """Which of the readouts have any flag of `mask`."""
    return (headers["flags"] & mask) != 0


def reference_only(headers: np.ndarray) -> np.ndarray:
    """Which of the readouts are calibration data, and not imaging data as well."""
    return flagged(headers, Flag.CALIBRATION) & ~flagged(headers, Flag.CALIBRATION_AND_IMAGING)


def counter_values(counters: np.ndarray, name: str) -> np.ndarray:
    """A view of one counter of readouts' `idx`."""
    return counters["user"][..., USER_COUNTERS.index(name)] if name in USER_COUNTERS else counters[name]


def frame_keys(counters: np.ndarray) -> np.ndarray:
    """(record, counter): the values that tell frames apart, from readouts' `idx` or from image headers."""
    return np.array([counters[name].T for name in FRAME_COUNTERS]).T


def new_readout_headers(count: int) -> np.ndarray:
    """Headers for an axial slice at the isocentre, with every counter at zero."""
    headers = np.zeros(count, READOUT_HEADER)
    headers["version"] = 1
    headers["read_dir"], headers["phase_dir"], headers["slice_dir"] = np.eye(3)
    return headers
