"""The cases. Each differs from the plainest scan in one thing, so that a fault fails only its own."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from protocol.errors import InputError, unknown_name
from protocol.records import IMAGE_HEADER, Flag
from scanner_sim.conformance import edits
from scanner_sim.conformance.diagnosis import GHOST
from scanner_sim.emulator.emulation import emulate_preset
from scanner_sim.source import Source

# Uniform coils give the same image however they are whitened and combined. An off-centre head shows every flip.
_PLAIN_SETTINGS = {
    "matrix": 64,
    "readout_oversampling": 1,
    "coils": 2,
    "coil_type": "uniform",
    "noise": 0.002,
    "noise_scan": False,
    "centre_m": (0.018, -0.01, 0),
}
_ARRAY = {"coils": 8, "coil_type": "loop"}
_ACCELERATED = _ARRAY | {"matrix": 96, "acceleration": 2, "calibration_lines": 24}
_SLICES = {"slices": 3, "slice_thickness_m": 0.035}  # far enough apart to be told from each other
_ZERO_FILLING_TOLERANCE = 0.2


@dataclass(frozen=True, eq=False)
class Case:
    name: str
    summary: str  # what is sent
    hint: str  # what a server that fails it should do
    settings: Mapping[str, Any] = field(default_factory=dict)
    edit: edits.Edit | None = None
    _: KW_ONLY
    preset: str = "gre"
    tolerance: float = 0.05  # NRMSE
    usual_cause: str = "wrong image"  # where the image itself suggests none
    interrupted: bool = False
    timed: bool = False
    placed: bool = False  # the geometry in the image's header is judged too

    @cached_property
    def source(self) -> Source:
        source = emulate_preset(self.preset, {**_PLAIN_SETTINGS, **self.settings}).source
        return self.edit(source) if self.edit else source

    @cached_property
    def truth(self) -> np.ndarray:
        """(image, y, x), with slices fastest. A volume counts as its slices."""
        encoding, truth = self.source.header.encoding, self.source.truth
        assert truth is not None
        headers = np.zeros((encoding.count("repetition"), encoding.count("slice")), IMAGE_HEADER)
        headers["repetition"], headers["slice"] = np.indices(headers.shape)
        images = np.array([truth(headers[(*index, ...)]) for index in np.ndindex(headers.shape)])
        return images.reshape(-1, *images.shape[-2:])


PLAIN = Case(
    "orientation",
    "One fully sampled 64 x 64 slice",
    "Use the inverse transform with k = 0 and the image's centre at n // 2, and send x fastest.",
)

CASES = (
    PLAIN,
    Case(
        "non-square",
        "56 samples by 72 lines",
        "Take x and y from the header separately.",
        {"matrix": (56, 72), "fov_m": (0.224, 0.288)},
    ),
    Case(
        "odd-size",
        "A 63 x 63 matrix",
        "Use ifftshift before the transform and fftshift after it: for odd sizes they differ.",
        {"matrix": 63},
    ),
    Case(
        "geometry",
        "A tilted slice off the isocentre",
        "Copy the position and the directions from the readouts, and the field of view from the recon space.",
        {"fov_m": (0.24, 0.27)},
        edits.oblique,
        placed=True,
    ),
    Case(
        "oversampling",
        "Readouts with twice the field of view",
        "Crop the image to the recon space's field of view.",
        {"readout_oversampling": 2},
    ),
    Case("coils", "Eight loop coils", "Transform every coil, then combine them by root sum of squares.", _ARRAY),
    Case(
        "noise-scan",
        "Noise readouts of their own length and dwell time",
        "Keep readouts with flag 19 (noise) out of k-space.",
        {"noise_scan": True},
        edits.with_stray_noise,
        usual_cause="stray lines",
    ),
    Case(
        "dummy-lines",
        "Dummy readouts before and between the lines",
        "Keep readouts with flag 27 (dummy scan) out of k-space.",
        edit=edits.with_strays(Flag.DUMMY),
        usual_cause="stray lines",
    ),
    Case(
        "navigator-lines",
        "Navigator readouts before and between the lines",
        "Keep readouts with flag 23 (navigation) out of k-space.",
        edit=edits.with_strays(Flag.NAVIGATOR),
        usual_cause="stray lines",
    ),
    Case(
        "off-centre",
        "Lines numbered from 28 to 91, with k = 0 at 60",
        "A line's row is kspace_encode_step_1 - the limits' center + encoded y // 2.",
        edit=edits.renumbered,
        usual_cause="misplaced lines",
    ),
    Case(
        "asymmetric-echo",
        "Readouts that lack their first quarter",
        "Put center_sample at encoded x // 2. Zeros will do for the rest.",
        {"partial_fourier_readout": 0.75},
        tolerance=_ZERO_FILLING_TOLERANCE,
    ),
    Case(
        "line-order",
        "Lines from the centre outwards",
        "Place each line by its counter, not by when it came.",
        edit=edits.centre_out,
        usual_cause="misplaced lines",
    ),
    Case(
        "slice-order",
        "Three slices in the order 0, 2, 1",
        "Give each image the slice counter of its readouts.",
        _SLICES | {"slice_order": "interleaved"},
    ),
    Case(
        "interleaved-slices",
        "Three slices that take turns line by line",
        "Keep a k-space for each slice counter.",
        _SLICES,
        edits.line_by_line,
    ),
    Case(
        "acceleration",
        "Every second line and 24 calibration lines, from eight coils",
        "Unfold with a parallel method, calibrated on the lines with flags 20 and 21.",
        _ACCELERATED,
        usual_cause="aliased",
    ),
    Case(
        "partial-fourier",
        "The first 6/8 of the lines",
        "Size k-space by the encoded matrix. Zeros will do for the missing lines.",
        {"partial_fourier": 0.75},
        tolerance=_ZERO_FILLING_TOLERANCE,
    ),
    Case(
        "disconnect",
        "A connection that drops halfway, and then a new scan",
        "Free the scan of a client that is gone, and go on serving.",
        interrupted=True,
    ),
    Case(
        "latency",
        "Four repetitions in real time",
        "Reconstruct each repetition when its last line has come, and send its image at once.",
        {"repetitions": 4},
        timed=True,
    ),
)

# A server for plain 2D scans need not pass these.
ON_REQUEST = (
    Case(
        "reversed-readouts",
        "Every second line read backwards",
        "Reverse the samples of readouts with flag 22.",
        edit=edits.alternating,
        usual_cause=GHOST,
    ),
    Case(
        "epi",
        "Single-shot EPI with ramp sampling, a gradient delay and three phase-correction lines",
        "Reverse readouts with flag 22, regrid the ramps by the trajectory's description, and match the two "
        "directions with the lines that have flag 24.",
        {"readout_oversampling": 2},
        preset="epi",
        usual_cause=GHOST,
    ),
    Case(
        "separate-reference",
        "24 reference lines of another gain and phase, then every second line, from eight coils",
        "Calibrate on the lines with flag 20, and keep them out of k-space where calibrationMode is separate.",
        _ACCELERATED | {"calibration": "separate"},
        edits.with_scaled_reference,
        usual_cause="misused reference",
    ),
    Case(
        "volume",
        "A 3D scan of eight partitions",
        "Place each line by kspace_encode_step_2 too, and use the same centred inverse transform along kz.",
        {"partitions": 8, "slice_thickness_m": 0.012},
        usual_cause="misplaced partitions",
    ),
    Case(
        "averages",
        "Two averages, each with stripes that the other cancels",
        "Average the lines that differ only in their average counter, and send one image.",
        edit=edits.in_two_averages,
        usual_cause="lost average",
    ),
)


def select(wanted: Sequence[str], skipped: Sequence[str], everything: bool = False) -> list[Case]:
    """The wanted cases, or else the usual ones, or `everything`; without the skipped ones."""
    usual = {case.name for case in CASES + ON_REQUEST * everything}
    names = (_names(wanted) or usual) - _names(skipped)
    if not names:
        raise InputError("--skip leaves no case to run")
    return [case for case in CASES + ON_REQUEST if case.name in names]


def _names(given: Sequence[str]) -> set[str]:
    names = [name.strip().lower().replace("_", "-") for entry in given for name in entry.split(",")]
    known = [case.name for case in CASES + ON_REQUEST]
    for name in names:
        if name not in known:
            raise unknown_name("case", name, known, "case")
    return set(names)
