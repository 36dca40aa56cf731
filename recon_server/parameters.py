"""The parameters that every algorithm accepts beside its own."""

from typing import Literal

from pydantic import Field

from protocol import limits
from protocol.header import TrajectoryUnits
from protocol.support.options import Options


class CommonParameters(Options):
    whiten: bool = Field(True, description="Decorrelate the coils where the scan has a noise scan")
    virtual_coils: int | None = Field(
        None,
        ge=0,
        le=limits.COILS,
        description="Compress to this many coils; 0 turns it off; by default only for parallel imaging",
    )
    ghost_correction: bool = Field(True, description="Correct EPI's Nyquist ghost")
    b0_correction: bool = Field(
        False, description="Correct off-resonance, by a field map from two echoes, a prescan or opposite EPI blips"
    )
    gradient_delay_s: float | None = Field(
        None,
        ge=-1e-4,
        le=1e-4,
        description="The gradient delay, for trajectories and for EPI without phase-correction lines; "
        "by default estimated for those EPI scans and for radial ones",
    )
    trajectory_units: TrajectoryUnits | None = Field(
        None, description="The units of the trajectory; by default the header's, or worked out from it"
    )
    shots_per_frame: int | None = Field(
        None, ge=1, le=0xFFFF, description="Cut a continuous scan into frames of this many readouts"
    )
    gating: Literal["cardiac", "respiratory"] | None = Field(
        None, description="Sort a continuous scan into the phases of the heartbeat, or by the depth of breath"
    )
    phases: int | None = Field(
        None, ge=2, le=256, description="The number of gated phases; by default 20 cardiac or 4 respiratory ones"
    )
    skip_late_frames: bool = Field(False, description="Leave images out when the server falls behind the scan")
    output: Literal["magnitude", "complex"] = Field("magnitude", description="The images that are sent back")
    bits: Literal[0, 12, 16] | None = Field(
        None, description="Send integer pixels, with one scale for a series; 0 for floats; by default serve's --bits"
    )
