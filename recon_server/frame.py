"""What an algorithm is given."""

import hashlib
from collections.abc import Callable, Hashable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, TypeVar

import numpy as np

from protocol.data import Waveform
from protocol.errors import InputError
from protocol.header import ScanHeader
from recon_server.numerics.sampling import calibration_region

T = TypeVar("T")
Learned = dict[Hashable, Any]


@dataclass(frozen=True, eq=False)
class SliceGeometry:
    """Where the slice or volume lies in the patient, as left, posterior and superior."""

    position_m: np.ndarray  # of its centre
    read_dir: np.ndarray
    phase_dir: np.ndarray
    slice_dir: np.ndarray
    fov_m: tuple[float, float, float]  # along those three

    def is_apart_from(self, other: "SliceGeometry") -> bool:
        """Whether it shows other tissue: it has moved by half its thickness, or has turned by a few degrees."""
        turn = np.linalg.norm([self.read_dir - other.read_dir, self.phase_dir - other.phase_dir])
        return bool(np.linalg.norm(self.position_m - other.position_m) > self.fov_m[2] / 2 or turn > 0.1)


@dataclass(frozen=True, eq=False)
class Frame:
    """The data of one image: whitened where a noise scan came, and free of readout oversampling.

    A volume comes as its slices or, where kz is undersampled, as its planes across the readout, whose two axes are
    then ky and kz. An algorithm with `volumes=True` gets it whole, with kz before each ky. So does any algorithm for
    a 3D trajectory that is no stack. Treat arrays as read-only.
    """

    kspace: np.ndarray  # complex64 (coil, ky, kx), zero where not acquired; or (coil, shot, sample)
    mask: np.ndarray  # bool (ky, kx) or (shot, sample): what was acquired
    shape: tuple[int, ...]  # (y, x) or (z, y, x) of the image
    _: KW_ONLY
    trajectory: np.ndarray | None = None  # (shot, sample, axis): kx, ky, any kz, in cycles per pixel; or None
    density: np.ndarray | None = None  # (shot, sample): the density weights that came with the scan
    reference: np.ndarray | None = None  # (coil, ky, kx): a fully sampled centre of k-space at the same FOV
    compression: np.ndarray | None = None  # (virtual coil, physical coil): the compression matrix, if any
    # (y, x): with b0_correction and a trajectory, the off-resonance that the algorithm is to allow for
    field_hz: np.ndarray | None = None
    # A bare array has none of the following.
    counters: Mapping[str, int] = field(default_factory=dict)  # repetition, set, phase, contrast and slice
    echo_time_s: float | None = None
    acquisition_time_s: float | None = None  # of the first readout, on the scanner's clock
    # These three are shaped like the mask, and hold only where that is true.
    readout_times_s: np.ndarray | None = None  # the time stamp of each sample's readout, on the scanner's clock
    physiology_times_s: np.ndarray | None = None  # (3, ...): its physiology stamps, the first since the R wave
    sample_times_s: np.ndarray | None = None  # after the excitation, with k = 0 at the echo time
    noise_variance: float | None = None  # of a sample, where a noise scan gives it
    waveforms: tuple[Waveform, ...] = ()  # those that came during the frame, or just before it
    late: bool = False  # with skip_late_frames: a newer frame waits, so this one's image will be left out
    geometry: SliceGeometry | None = None
    header: ScanHeader | None = field(default=None, repr=False)  # the scan's
    # Calibration results for a volume, computed early while its readouts were still arriving.
    _learned: Learned = field(default_factory=dict, repr=False)

    def times_from_echo_s(self) -> np.ndarray:
        """Shaped like the mask. An image that is corrected with these keeps the phase that it has at the echo."""
        if self.sample_times_s is None:
            raise InputError("off-resonance needs the samples' times, and the readouts state no dwell time")
        return self.sample_times_s - np.float32(self.echo_time_s or 0)

    def calibration_data(self) -> np.ndarray:
        """(coil, ky, kx), fully sampled: the reference scan, or else a Cartesian frame's own centre."""
        if self.reference is not None:
            return self.reference
        first, second = calibration_region(self.mask if self.mask.ndim == 2 else np.any(self.mask, axis=2))
        return self.kspace[:, first, second]


def learn_once(frame: Frame, name: Hashable, calibration: np.ndarray, learn: Callable[[], T]) -> T:
    """The cached result of `learn`, which must depend on `calibration` alone."""
    key = name, calibration.shape, hashlib.sha1(calibration.tobytes(), usedforsecurity=False).digest()
    if key not in frame._learned:
        frame._learned[key] = learn()
    return frame._learned[key]
