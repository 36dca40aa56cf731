"""The settings that every emulated scan has."""

from copy import copy
from functools import cached_property
from typing import Annotated, Any, Literal

from pydantic import Field, WithJsonSchema

from scanner_sim.sequences.geometry import Offset
from scanner_sim.sequences.hardware import Hardware
from scanner_sim.signal.phantoms import PHANTOMS
from scanner_sim.signal.physiology import Physiology

Given = Annotated[str | Any, WithJsonSchema({"type": "string"})]  # a name, a path or, from Python, arrays
GradientDelay = Annotated[float, Field(ge=-50e-6, le=50e-6, description="Delay of the gradients behind the ADC")]


def copy_field(settings: type[Hardware], name: str, **changes: object) -> Any:
    """Another preset's setting, with its bounds and description, and with changes such as a `default`."""
    field = copy(settings.model_fields[name])
    for attribute, value in changes.items():
        setattr(field, attribute, value)
    return field


class EmulatorSettings(Hardware):
    phantom: Given = Field(
        "head",
        description="A built-in object, or a .npy or NIfTI file; in Python also arrays",
        examples=[*PHANTOMS, "brain"],
    )
    subject: int | None = Field(
        None, ge=0, description="Each number is another person, of another build and pose, with their own tissues"
    )
    lesions: int = Field(0, ge=0, le=100, description="Lesions in the white matter of a brain or a head")
    marker_m: tuple[Offset, Offset, Offset] | None = Field(None, description="Adds a bright ball at L, P, S")
    coils: int = Field(8, ge=1, le=64, description="Number of receive coils")
    coil_type: Literal["loop", "uniform"] = Field("loop", description="Loops around the object, or ideal coils")
    noise: float = Field(0.01, ge=0, le=100, description="Noise SD at a 10 µs dwell time; brain in gre is about 1")
    noise_correlation: float = Field(0.2, ge=0, le=0.9, description="Noise correlation of neighbouring coils")
    noise_scan: bool = Field(True, description="Start with a noise scan")
    seed: int = Field(
        0, ge=0, description="Seeds the noise, the motion, heart and breath, the random phantom and random lines"
    )
    contrast: bool = Field(True, description="Simulate the sequence's tissue contrast; off gives proton density")
    decay: bool = Field(False, description="T2 and T2* decay during each readout")
    off_resonance_hz: float = Field(0, ge=-2000, le=2000, description="Frequency offset of the whole object")
    shim_error_hz: float = Field(0, ge=0, le=500, description="Peak of a smooth off-resonance that varies in space")
    field_map_hz: Given | None = Field(None, description="Further off-resonance, as a .npy or NIfTI file or an array")
    transmit_error: float = Field(
        0, ge=0, le=0.9, description="B1+ error: this fraction higher at the isocentre, and lower at the periphery"
    )
    chemical_shift: bool = Field(False, description="Fat precesses at its six peaks, the main one 3.4 ppm below water")
    gradient_delay_s: GradientDelay = 0
    motion: Given | None = Field(
        None,
        description="Rigid motion: random, or a file or an array of rows (time in s, 3 shifts in m, 3 rotations in °)",
        examples=["random"],
    )
    motion_m: float = Field(
        0, ge=0, le=0.05, description="RMS of quick random shifts along each axis; with motion=random, its size"
    )
    feedback: bool = Field(True, description="Obey the server's feedback; off only records it")
    heartbeat_s: float = Field(1.0, ge=0.1, le=3, description="Mean time from one R wave to the next")
    heartbeat_variation: float = Field(0.03, ge=0, le=0.3, description="SD of a beat's length, as a fraction of it")
    ectopic_beats: float = Field(0, ge=0, le=0.5, description="Fraction of the beats that come early, before a pause")
    breath_s: float = Field(4.0, ge=0.5, le=30, description="Mean length of a breath")
    breath_hold_s: float = Field(0, ge=0, le=120, description="The breath is held this long after one in four")
    states: int = Field(200, ge=1, le=20_000, description="Limit on the states that the phase graph keeps")

    @cached_property
    def physiology(self) -> Physiology:
        return Physiology(
            self.heartbeat_s, self.heartbeat_variation, self.ectopic_beats, self.breath_s, self.breath_hold_s, self.seed
        )


class PresetSettings(EmulatorSettings):
    trigger: Literal["none", "ecg"] = Field(
        "none", description="With ecg, each frame, or each shot of a frame that has several, waits for the R wave"
    )

    @property
    def triggered(self) -> bool:
        return self.trigger == "ecg"

    def after_trigger_s(self, ready_s: float) -> float:
        """When a shot starts that is ready at this time."""
        return self.physiology.next_r_wave_s(ready_s) if self.triggered else ready_s
