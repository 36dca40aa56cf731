"""A frame as it leaves assembly."""

from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property

import numpy as np

from protocol.data import Waveform
from protocol.header import Encoding, ScanHeader
from protocol.records import Flag, flagged

SliceKey = tuple[int, int]  # encoding, slice


@dataclass(frozen=True, eq=False)
class Kspace:
    """A volume on the grid. A 2D frame has one partition, and a non-Cartesian one has shots in place of lines.

    A stack has the same shots in each partition. Any other non-Cartesian volume has one, and a trajectory with a kz.
    """

    data: np.ndarray  # (kz, coil, ky, kx), zero where not acquired
    mask: np.ndarray  # (kz, ky, kx): what was acquired
    trajectory: np.ndarray | None = None  # (shot, sample, 2 or 3) in cycles per pixel
    density: np.ndarray | None = None  # (shot, sample)
    readouts: np.ndarray | None = None  # (kz, ky): each line's place among its frame's headers; −1 if not acquired
    noise_variance: float | None = 1.0  # of a sample, if its readouts were whitened
    # Only for EPI without phase correction: which (kz, ky) lines ran backwards, and `Lines.sweep`.
    backwards: np.ndarray | None = None
    sweep: np.ndarray | None = None

    @property
    def has_kz(self) -> bool:
        """Whether it is a volume that cannot be cut into planes."""
        return self.trajectory is not None and self.trajectory.shape[-1] == 3

    @property
    def phase_plane(self) -> np.ndarray:
        """The mask over the axes that may be undersampled: (ky, kx), or (ky, kz) for a volume."""
        return self.mask[0] if len(self.mask) == 1 else np.any(self.mask, axis=2).T


@dataclass(frozen=True, eq=False)
class FieldSource:
    """What a slice's field map is made from: two of its frames, or two echoes of a prescan."""

    delay_s: float | None  # from the first echo to the second; None for two frames of opposite blips
    frames: tuple["AssembledFrame", ...] = ()
    prescans: tuple[tuple[Kspace, Kspace], ...] = ()  # for each simultaneous slice


@dataclass(frozen=True, eq=False)
class AssembledFrame:
    kspace: Kspace
    scan: ScanHeader
    headers: np.ndarray  # of its readouts, as they came
    numbers: np.ndarray  # of those and of its phase-correction lines, ascending
    _: KW_ONLY
    further_averages: tuple[Kspace, ...] = ()  # averages with inconsistent phase, to be averaged as magnitudes
    missing: int = 0  # readouts that never came
    alternating: bool = False  # it is EPI whose adjacent lines run opposite ways
    calibrates: bool = False  # it is the first frame of its slice
    late: bool = False  # a newer frame of its series waits, and the client wants only current images
    reference: Kspace | None = None  # calibration data from a separate scan or from other frames
    bands: tuple["AssembledFrame", ...] = ()  # of a multiband group's first frame: its single-band references
    field_source: FieldSource | None = None
    waveforms: tuple[Waveform, ...] = ()
    # The readouts that the client may forget once it has this frame's images, since no resume needs them.
    released: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))

    @cached_property
    def header(self) -> np.ndarray:
        """Of its first readout."""
        return self.headers[0]

    @property
    def echo_time_s(self) -> float | None:
        return next(iter(self.scan.te_s[self.header["idx"]["contrast"] :]), None)

    @property
    def encoding(self) -> Encoding:
        return self.scan.encodings[self.slice_key[0]]

    @cached_property
    def slice_key(self) -> SliceKey:
        """Frames with the same key share a calibration."""
        return slice_key(self.header)

    @property
    def series_key(self) -> tuple[int, ...]:
        """Frames with the same key show one thing at different times, by their repetition or their phase."""
        return *self.slice_key, int(self.header["idx"]["contrast"]), int(self.header["idx"]["set"])

    @property
    def is_echo_train(self) -> bool:
        """Whether it is EPI, which not every header says."""
        return self.encoding.trajectory == "epi" or 0 < flagged(self.headers, Flag.REVERSE).mean() < 1

    @property
    def has_lost_lines(self) -> bool:
        """Whether it has a few gaps, in a scan that announces no acceleration."""
        return self.encoding.acceleration == (1, 1) and 0 < self.missing < len(self.numbers) / 4

    @property
    def nbytes(self) -> int:
        return self.kspace.data.nbytes * (1 + len(self.further_averages))


def slice_key(header: np.ndarray) -> SliceKey:
    return int(header["encoding_space_ref"]), int(header["idx"]["slice"])
