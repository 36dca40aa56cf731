"""The settings of `replay`."""

from typing import Literal

from pydantic import Field

from protocol.errors import InputError
from scanner_sim.sequences.geometry import Fov, Matrix
from scanner_sim.sequences.volume_pattern import VolumePattern


class ReplaySettings(VolumePattern):
    group: str | None = Field(None, description="MRD file: the group to read, if several hold readouts or images")
    measurement: int | None = Field(None, ge=1, description="Twix file: which one, from 1; by default the last")
    sequence: str | None = Field(None, description="Twix file of a Pulseq scan: its .seq; by default found beside it")
    variable: str | None = Field(None, description="Arrays: the name of the one that is k-space")
    axes: str | None = Field(None, description="Arrays: what each axis is, such as slice,coil,ky,kx")
    trajectory: str | None = Field(None, description="Arrays: the trajectory's name, or a file that holds it")
    trajectory_axes: Literal["xy", "yx"] | None = Field(
        None,
        description="Arrays: the order of the trajectory's columns; by default xy(z), unless their extents say yx",
    )
    matrix: Matrix | None = Field(None, description="Non-Cartesian arrays: the image size, N or X x Y")
    fov_m: Fov | None = Field(
        None, description="Arrays, Philips and Pulseq scans: the field of view, one length or X x Y"
    )
    domain: Literal["kspace", "image"] | None = Field(None, description="Cartesian arrays: what the array holds")
    fftshift: Literal["none", "kspace", "image", "both"] | None = Field(
        None, description="Cartesian arrays: the domains whose centre is at index 0, and so lack an fftshift"
    )

    @property
    def thins(self) -> bool:
        return not self.model_fields_set.isdisjoint(VolumePattern.model_fields)

    def allow_for_images(self, *names: str) -> None:
        for name in sorted(self.model_fields_set - set(names)):
            if getattr(self, name) is not None:
                raise InputError(f"the setting {name} does not apply to images", name)

    def allow_only(self, *names: str, content: str) -> None:
        """Refuse a setting that means nothing for this kind of file, instead of ignoring it."""
        for name in type(self).model_fields:
            if name not in (*names, *VolumePattern.model_fields) and getattr(self, name) is not None:
                raise InputError(f"the setting {name} does not apply to {content}", name)
