"""The settings that every emulated scan has."""

from typing import Literal

from pydantic import Field

from scanner_sim.sequences.geometry import Offset
from scanner_sim.sequences.hardware import Hardware
from scanner_sim.signal.phantoms import PHANTOMS


class EmulatorSettings(Hardware):
    phantom: str = Field(
        "head", description="A built-in object, or a .npy file of a (y, x) array", examples=list(PHANTOMS)
    )
    marker_m: tuple[Offset, Offset, Offset] | None = Field(None, description="Adds a bright ball at L, P, S")
    coils: int = Field(8, ge=1, le=64, description="Number of receive coils")
    coil_type: Literal["loop", "uniform"] = Field("loop", description="Loops around the object, or ideal coils")
    noise: float = Field(0.01, ge=0, le=100, description="Noise of a sample at 10 µs; brain in a gre image is about 1")
    noise_correlation: float = Field(0.2, ge=0, le=0.9, description="Between neighbouring coils")
    noise_scan: bool = Field(True, description="Start with readouts of noise alone")
    seed: int = Field(0, ge=0, description="Seeds the noise and the random phantom")
