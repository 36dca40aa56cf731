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

    The times of samples are shaped like `mask`, and hold only where that is true. A bare array has no counters, times,
    geometry or header.

    Attributes:
        kspace: complex64 (coil, ky, kx), with k = 0 at n // 2 and zeros where nothing was acquired; or (coil, shot,
            sample).
        mask: bool (ky, kx) or (shot, sample): what was acquired.
        shape: (y, x) or (z, y, x) of the image.
        trajectory: (shot, sample, axis) as kx, ky and any kz, in cycles per pixel; None for Cartesian lines.
        density: (shot, sample): the density weights that came with the scan, or None.
        reference: (coil, ky, kx): a separate, fully sampled centre of k-space at the same FOV, or None.
        compression: (virtual coil, physical coil): the compression matrix, or None.
        field_hz: with b0_correction and a trajectory, the off-resonance that the algorithm is to allow for, shaped
            like the image.
        counters: MRD's repetition, set, phase, contrast and slice, by name.
        echo_time_s: the header's TE for its contrast.
        acquisition_time_s: of the first readout, on the scanner's clock.
        readout_times_s: the time stamp of each sample's readout, on that clock.
        physiology_times_s: that readout's three physiology stamps along a first axis; the first is since the R wave.
        sample_times_s: the time after the excitation, so `kspace * np.exp(2j * np.pi * f * sample_times_s)` undoes an
            off-resonance f. They put k = 0 at the header's TE, or at zero without one, and follow EPI's echo train.
            They do not know of refocusing pulses, and are None without a dwell time. A volume's plane has the times
            at k = 0 of the axis across it.
        noise_variance: of a sample, where the scan has a noise scan; else None.
        waveforms: MRD's, such as an ECG, each with `header` and `data`: those that came during the frame, or just
            before it.
        late: with skip_late_frames, its image will be left out, so a method across time may hurry.
        geometry: `position_m`, `read_dir`, `phase_dir` and `slice_dir` as left, posterior and superior, and `fov_m`.
        header: the scan's, as the protocol has it.
    """

    kspace: np.ndarray
    mask: np.ndarray
    shape: tuple[int, ...]
    _: KW_ONLY
    trajectory: np.ndarray | None = None
    density: np.ndarray | None = None
    reference: np.ndarray | None = None
    compression: np.ndarray | None = None
    field_hz: np.ndarray | None = None
    counters: Mapping[str, int] = field(default_factory=dict)
    echo_time_s: float | None = None
    acquisition_time_s: float | None = None
    readout_times_s: np.ndarray | None = None
    physiology_times_s: np.ndarray | None = None
    sample_times_s: np.ndarray | None = None
    noise_variance: float | None = None
    waveforms: tuple[Waveform, ...] = ()
    late: bool = False
    geometry: SliceGeometry | None = None
    header: ScanHeader | None = field(default=None, repr=False)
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
