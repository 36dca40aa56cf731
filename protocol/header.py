"""What a scan says about itself before any data flows."""

import math
from collections.abc import Sequence
from typing import Annotated, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from protocol import limits
from protocol.records import LINE, PARTITION

Size = Annotated[int, Field(ge=1, le=limits.MATRIX)]
Length = Annotated[float, Field(gt=0, lt=1e6)]
Count = Annotated[int, Field(ge=0, le=0xFFFF)]
Factor = Annotated[int, Field(ge=1, le=256)]
CalibrationMode = Literal["embedded", "separate", "interleaved"]
TrajectoryUnits = Literal["cycles_per_pixel", "matrix", "per_m", "rad_per_m", "rad_per_pixel"]


class _Model(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class Space(_Model):
    """A matrix and the field of view that it spans, both as (x, y, z)."""

    matrix: tuple[Size, Size, Size]
    fov_m: tuple[Length, Length, Length]

    @classmethod
    def checked(cls, matrix: Sequence[int], fov_m: Sequence[float]) -> Self:
        """For sizes that come from data: one beyond the limits is an InputError."""
        limits.require_at_most("the matrix size", max(matrix), limits.MATRIX)
        limits.require_at_most("the matrix's size in voxels", math.prod(matrix), limits.IMAGE_VOXELS)
        return cls.model_validate({"matrix": matrix, "fov_m": fov_m})

    @model_validator(mode="after")
    def _fits(self) -> Self:
        limits.require_at_most("the matrix's size in voxels", math.prod(self.matrix), limits.IMAGE_VOXELS)
        return self


class Limit(_Model):
    """The range of a readout counter; for an encoding step, `center` is where k = 0."""

    minimum: Count = 0
    maximum: Count = 0
    center: Count = 0

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.minimum > self.maximum:
            raise ValueError(f"the minimum {self.minimum} is above the maximum {self.maximum}")
        return self

    @property
    def size(self) -> int:
        return self.maximum - self.minimum + 1


class Multiband(_Model):
    """Slices that are excited together, and separated with a single-band reference of each."""

    factor: Annotated[int, Field(ge=2, le=16)]
    spacing_m: float = 0.0  # from one of them to the next; 0 where unknown
    kz_step_per_m: float = 0.0  # of the CAIPI blips
    reference_encoding: Count = 0

    @property
    def cycles_per_line(self) -> float:
        return self.spacing_m * self.kz_step_per_m


class Encoding(_Model):
    """How one group of readouts samples k-space, and the image that is wanted from it."""

    encoded: Space
    recon: Space
    limits: dict[str, Limit] = {}  # by the counter's name in the readout header
    trajectory: str = "cartesian"  # MRD's names: cartesian, epi, radial, goldenangle, spiral, other
    trajectory_units: TrajectoryUnits | None = None  # None: the server works them out
    trajectory_parameters: dict[str, float] = {}  # MRD's trajectory description, such as EPI ramp times
    acceleration: tuple[Factor, Factor] = (1, 1)  # along ky and kz
    calibration: CalibrationMode | None = None
    multiband: Multiband | None = None

    @property
    def has_lines(self) -> bool:
        """Whether its readouts are lines of a Cartesian grid, as EPI's also are."""
        return self.trajectory in ("cartesian", "epi")

    def count(self, counter: str) -> int:
        """How many values a counter takes; 1 where the header is silent."""
        return self.limits[counter].size if counter in self.limits else 1

    def stated_steps(self, axis: int) -> Limit | None:
        """The range of the encoding steps along y (1) or z (2), unless it was left out or left at zero."""
        limit = self.limits.get(LINE if axis == 1 else PARTITION)
        return limit if limit and limit.maximum else None

    def steps(self, axis: int) -> Limit:
        """`stated_steps`, or else the whole matrix."""
        size = self.encoded.matrix[axis]
        return self.stated_steps(axis) or Limit(maximum=size - 1, center=size // 2)


class ScanHeader(_Model):
    """The fields that reconstruction uses. The rest of an MRD header is carried in `mrd_xml`."""

    encodings: Annotated[tuple[Encoding, ...], Field(min_length=1, max_length=64)]
    coils: Annotated[int, Field(ge=1, le=limits.COILS)] | None = None
    field_t: float | None = None
    tr_s: float | None = None
    te_s: tuple[float, ...] = ()
    ti_s: tuple[float, ...] = ()  # one for all contrasts, or one for each
    flip_angle_deg: float | None = None
    flip_angles_deg: tuple[float, ...] = ()  # of each contrast, where there are several
    vendor: str | None = None  # of the scanner, where the readouts' headers keep its conventions
    patient_position: str | None = None  # such as HFS
    diffusion_counter: str | None = None  # in a diffusion scan, the counter of its b-values and directions
    remarks: Annotated[tuple[str, ...], Field(max_length=16)] = ()  # assumptions made in parsing it
    mrd_xml: str | None = Field(default=None, repr=False)  # holds subject fields: never log it

    @classmethod
    def of_image(cls, matrix: Sequence[int], fov_mm: Sequence[float]) -> Self:
        """For a scan of images that has no header of its own. Both sizes are (x, y, z)."""
        fov_m = [(length if 0 < length < 1e6 else size) / 1e3 for size, length in zip(matrix, fov_mm, strict=True)]
        space = Space.checked(matrix, fov_m)
        return cls(encodings=(Encoding(encoded=space, recon=space),))

    def contrast_meta(self, contrast: int) -> dict[str, list[str]]:
        """What decides a contrast, as an image's meta attributes. They have DICOM's names and units."""
        times_s = {
            "EchoTime": self.te_s[contrast:],
            "InversionTime": self.ti_s[contrast:] if len(self.ti_s) > 1 else self.ti_s,
            "RepetitionTime": (self.tr_s,),
        }
        values = {name: own[0] * 1e3 for name, own in times_s.items() if own and own[0] is not None} | {
            "FlipAngle": next(iter(self.flip_angles_deg[contrast:]), self.flip_angle_deg),
            "MagneticFieldStrength": self.field_t,
        }
        return {name: [f"{value:.9g}"] for name, value in values.items() if value is not None}

    @property
    def known_position(self) -> str | None:
        """The patient's position, if it is one of the eight that MRD and DICOM share."""
        position = (self.patient_position or "").upper()
        return position if position[:2] in ("HF", "FF") and position[2:] in ("S", "P", "DR", "DL") else None

    @property
    def encoding(self) -> Encoding:
        """The first encoding, which describes the images of nearly every scan."""
        return self.encodings[0]

    @property
    def is_siemens(self) -> bool:
        return "siemens" in (self.vendor or "").lower()
