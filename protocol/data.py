"""The scan's data, as it is held in memory and sent: readouts, gradients, waveforms and images."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any, Self

import numpy as np

from protocol import limits
from protocol.errors import InputError
from protocol.records import IMAGE_HEADER, PIXEL_TYPES, READOUT_HEADER, WAVEFORM_HEADER, ImageType, frame_keys

GAMMA_HZ_PER_T = 42.577478e6
# Meta attributes: HISTORY lists all processing of an image, with OUR_NAME for this server; STEPS only the image steps.
HISTORY, OUR_NAME, STEPS = "ImageProcessingHistory", "SPINWIRE", "ImageSteps"
# The first tells a Siemens scanner that the pixels lie as the directions say. The second marks another server's image
# that says so while it has the directions of Siemens' readouts: it is turned by 180° against an inverse FFT.
KEEP_GEOMETRY, TURNED = "Keep_image_geometry", "TurnedAsBySiemens"

_PIXEL_CODES = {dtype: code for code, dtype in PIXEL_TYPES.items()}
# The MRD pixel type to use for each NumPy type that MRD lacks.
_WIDER_TYPES = {"bool": "uint16", "uint8": "uint16", "int8": "int16", "float16": "float32"}


def require_array(name: str, array: np.ndarray, dtype: np.dtype | type, shape: tuple[int | str, ...]) -> None:
    """Check an array's type and shape; a word in `shape` stands for any length but zero."""
    fits = array.ndim == len(shape)
    for got, want in zip(array.shape, shape, strict=False):
        fits &= got > 0 if type(want) is str else got == want
    if not fits:
        raise InputError(f"{name} has shape {array.shape}; expected ({', '.join(map(str, shape))})")
    if array.dtype != dtype:
        wanted = "MRD headers" if np.dtype(dtype).names else np.dtype(dtype).name
        raise InputError(f"{name} holds {array.dtype.name}; expected {wanted}")


@dataclass(frozen=True, eq=False)
class Gradients:
    """What the gradient coils played for each readout of a batch, from the centre of its excitation."""

    amplitudes_t_per_m: np.ndarray  # (readout, axis, point) float32: read, phase and, in 3D, slice; linear between
    raster_s: float
    adc_start_s: float  # the time of the first sample; the rest follow at the readout's dwell time
    first: int = 0

    def __post_init__(self) -> None:
        axes = 3 if self.amplitudes_t_per_m.shape[1:2] == (3,) else 2
        require_array("the gradient waveform", self.amplitudes_t_per_m, np.float32, ("readout", axes, "point"))
        if not (0 < self.raster_s < 1 and 0 <= self.adc_start_s < 1e3):
            raise InputError(f"gradient raster {self.raster_s} s, ADC start {self.adc_start_s} s: out of range")


class _Batch:
    """Items that are numbered from `first`, so that a resume can name them."""

    first: int

    def __len__(self) -> int:
        raise NotImplementedError

    def __getitem__(self, part: slice) -> Self:
        raise NotImplementedError

    @property
    def stop(self) -> int:
        """The number after the last item's."""
        return self.first + len(self)

    def split(self, starts: Iterable[int]) -> Iterator[Self]:
        """The batch cut before each of the ascending indices in `starts`."""
        inner = [int(start) for start in starts if 0 < start < len(self)]
        if not inner:
            yield self
            return
        for start, stop in pairwise([0, *inner, len(self)]):
            yield self[start:stop]


@dataclass(frozen=True, eq=False)
class Readouts(_Batch):
    """A batch of readouts of one shape, numbered from `first`."""

    headers: np.ndarray  # (readout,) READOUT_HEADER; the arrays' shapes overrule its size fields
    data: np.ndarray  # (readout, coil, sample) complex64
    trajectory: np.ndarray | None = None  # (readout, sample, column) float32
    gradients: Gradients | None = None
    first: int = 0

    def __post_init__(self) -> None:
        require_array("the readout header array", self.headers, READOUT_HEADER, ("readout",))
        require_array("the readout data", self.data, np.complex64, (len(self), "coil", "sample"))
        _, coils, samples = self.data.shape
        limits.require_at_most("the number of coils", coils, limits.COILS)
        limits.require_at_most("the number of samples in a readout", samples, 0xFFFF)
        if self.trajectory is not None:
            require_array("the trajectory", self.trajectory, np.float32, (len(self), samples, "column"))
        if self.gradients is not None and len(self.gradients.amplitudes_t_per_m) != len(self):
            played = len(self.gradients.amplitudes_t_per_m)
            raise InputError(f"{played} gradient waveforms came for {len(self)} readouts")
        if not 0 <= self.first < 1 << 62:
            raise InputError(f"the readout number {self.first} is out of range")

    def __len__(self) -> int:
        return len(self.headers)

    def __getitem__(self, part: slice | np.ndarray) -> Self:
        """Some of the readouts. Only a contiguous slice keeps their numbers."""
        if isinstance(part, slice) and part.indices(count := len(self)) == (0, count, 1):
            return self
        first = self.first + (part.indices(len(self))[0] if isinstance(part, slice) else 0)
        played = self.gradients
        return replace(
            self,
            headers=self.headers[part],
            data=self.data[part],
            trajectory=None if self.trajectory is None else self.trajectory[part],
            gradients=played and replace(played, amplitudes_t_per_m=played.amplitudes_t_per_m[part]),
            first=first,
        )

    @property
    def nbytes(self) -> int:
        """What the batch costs in credit."""
        trajectory = 0 if self.trajectory is None else self.trajectory.nbytes
        gradients = 0 if self.gradients is None else self.gradients.amplitudes_t_per_m.nbytes
        return self.headers.nbytes + self.data.nbytes + trajectory + gradients

    def sized_headers(self) -> np.ndarray:
        """The headers with their size fields set from the arrays, as MRD needs them."""
        headers = self.headers.copy()
        _, coils, headers["number_of_samples"] = self.data.shape
        headers["active_channels"] = coils
        headers["available_channels"] = np.maximum(headers["available_channels"], coils)
        headers["trajectory_dimensions"] = 0 if self.trajectory is None else self.trajectory.shape[-1]
        return headers


@dataclass(frozen=True, eq=False)
class Waveform:
    """A physiological or user signal, such as an ECG."""

    header: np.ndarray  # () WAVEFORM_HEADER
    data: np.ndarray  # (channel, sample) uint32
    before: int | None = None  # the number of the readout that follows it, by which a resume finds its place

    def __post_init__(self) -> None:
        require_array("the waveform header", self.header, WAVEFORM_HEADER, ())
        shape = (int(self.header["channels"]), int(self.header["number_of_samples"]))
        require_array("the waveform", self.data, np.uint32, shape)

    @property
    def nbytes(self) -> int:
        return self.header.nbytes + self.data.nbytes


@dataclass(frozen=True, eq=False)
class Image:
    """An image or a volume with its MRD header and meta attributes.

    Attributes:
        header: MRD's image header as a NumPy record, such as `header["slice"]`. Lengths are in millimetres.
        data: the pixels as (channel, z, y, x), of one of MRD's types. Signs and types come back as a step returns them.
        meta: the attributes, each a list of texts. `EchoTime`, `InversionTime` and `RepetitionTime` are in ms,
            `FlipAngle` in degrees and `MagneticFieldStrength` in T. A step's `Warning` reaches the user.
    """

    header: np.ndarray  # () IMAGE_HEADER
    data: np.ndarray
    meta: dict[str, list[str]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        require_array("the image header", self.header, IMAGE_HEADER, ())
        require_array("the image", self.data, self.data.dtype, ("channel", "z", "y", "x"))
        if self.data.dtype not in _PIXEL_CODES:
            raise InputError(f"MRD has no pixel type {self.data.dtype.name}")

    @property
    def key(self) -> tuple[int, ...]:
        """The image's frame counters; sorting by them puts a series in order."""
        return tuple(frame_keys(self.header).tolist())

    @property
    def description(self) -> str:
        """The name of its series; empty for the main series of a reconstruction."""
        return "".join(self.meta.get("SeriesDescription", []))

    def sized_header(self) -> np.ndarray:
        """The header with its size and type fields set from the pixels."""
        header = self.header.copy()
        header["channels"], header["matrix_size"] = self.data.shape[0], self.data.shape[:0:-1]
        header["data_type"] = _PIXEL_CODES[self.data.dtype]
        return header

    def with_pixels(self, pixels: Any, series: str | None = None, **meta: Any) -> "Image":
        """A copy with other pixels, as (y, x), (z, y, x) or (channel, z, y, x), and further meta attributes.

        With `series`, it belongs to a new series of that name, and does not inherit the scale of this one.
        """
        data, header = _as_pixels(np.asarray(pixels)), self.header.copy()
        if data.dtype.kind == "c":
            header["image_type"] = ImageType.COMPLEX
        elif series or header["image_type"] == ImageType.COMPLEX:
            header["image_type"] = ImageType.REAL if series else ImageType.MAGNITUDE
        outdated = ("Window", "Rescale", "Units") if series else ("Window",)
        attributes = {name: list(values) for name, values in self.meta.items() if not name.startswith(outdated)}
        for name, value in (meta | ({"SeriesDescription": series} if series else {})).items():
            attributes[name] = [str(each) for each in (value if isinstance(value, list | tuple) else [value])]
        return Image(Image(header, data).sized_header(), data, attributes)


def meta_numbers(image: Image, name: str, count: int) -> np.ndarray | None:
    """The values of a meta attribute, if they are `count` finite numbers."""
    if name not in image.meta:
        return None
    try:
        values = np.array(image.meta[name], float)
    except ValueError:
        return None
    return values if len(values) == count and np.isfinite(values).all() else None


def direction_attributes(header: np.ndarray) -> dict[str, list[str]]:
    """The meta attributes that say that an image lies as its header does."""
    rows, columns = ([f"{value:.8f}" for value in header[name].tolist()] for name in ("read_dir", "phase_dir"))
    return {"ImageRowDir": rows, "ImageColumnDir": columns, KEEP_GEOMETRY: ["1"]}


def rescaling(image: Image) -> tuple[float, float]:
    """The slope and the intercept that turn the stored pixels into their values."""
    slope, intercept = (meta_numbers(image, name, 1) for name in ("RescaleSlope", "RescaleIntercept"))
    return 1.0 if slope is None else float(slope[0]) or 1.0, 0.0 if intercept is None else float(intercept[0])


def _as_pixels(array: np.ndarray) -> np.ndarray:
    if not 2 <= array.ndim <= 4:
        raise InputError(f"the pixels have shape {array.shape}; expected (y, x), (z, y, x) or (channel, z, y, x)")
    dtype = _WIDER_TYPES.get(array.dtype.name, array.dtype.name)
    if dtype in ("int64", "uint64"):
        dtype = "int32" if np.array_equal(array.astype(np.int32), array) else "float64"
    return np.ascontiguousarray(array, dtype).reshape((1,) * (4 - array.ndim) + array.shape)


@dataclass(frozen=True, eq=False)
class Images(_Batch):
    """Images as a scan's input. They share the numbering of its readouts."""

    images: tuple[Image, ...]
    first: int = 0

    def __post_init__(self) -> None:
        if not (self.images and 0 <= self.first < 1 << 62):
            raise InputError(f"a batch of {len(self.images)} images from number {self.first} is out of range")

    def __len__(self) -> int:
        return len(self.images)

    def __getitem__(self, part: slice) -> Self:
        return replace(self, images=self.images[part], first=self.first + part.indices(len(self))[0])

    @property
    def nbytes(self) -> int:
        """What the batch costs in credit."""
        return sum(image.header.nbytes + image.data.nbytes for image in self.images)


Batch = Readouts | Images
Input = Readouts | Images | Waveform  # what a client streams
