"""The default: pick an algorithm, or a chain, from how the first frame of a slice was sampled."""

from dataclasses import dataclass

import numpy as np

from protocol.header import Encoding
from protocol.records import FRAME_COUNTERS
from recon_server.algorithms import noncartesian, parallel, partial_fourier
from recon_server.algorithms.across_time.temporal import TEMPORAL
from recon_server.algorithms.fft import FFT
from recon_server.algorithms.interface import Algorithm
from recon_server.algorithms.partial_fourier.completion import needs_unfolding
from recon_server.algorithms.partial_fourier.symmetry import LEAST_OVERSCAN, sides
from recon_server.algorithms.sparse import SPARSE
from recon_server.assembly.assembled import AssembledFrame, Kspace
from recon_server.frame import Frame
from recon_server.frames.cutter import image_layout
from recon_server.numerics.sampling import has_gaps

NAME = "auto"
FOR_SERIES = TEMPORAL.name
CHOSE_FOR_SERIES = f"{NAME} picked {FOR_SERIES}, since the frames are undersampled and their sampling changes"
WAY_OUT = "; the algorithm fft (-a fft) shows the aliased image"
SUMMARY = "Picks an algorithm or a chain from the sampling, and says which"

_SAME, _DECIMALS = 0.8, 4  # frames have the same sampling if they share that many of their lines or shots
_VOLUME_TOLERANCE = 0.3  # halves `sparse`'s iterations for a few percent more error, to cut a volume's latency


@dataclass(frozen=True)
class Context:
    """What `auto` must know of a scan, and cannot see in a frame."""

    volume: bool = False  # it is one of a volume's planes
    unfold: bool = True  # off where the gaps are lost lines, not acceleration


def parameters(chain: str, scan: Context) -> dict[str, float]:
    """The parameters that `auto` sets differently from the chosen chain's defaults."""
    return {"tolerance": _VOLUME_TOLERANCE} if scan.volume and chain.startswith(SPARSE.name) else {}


def choose(frame: Frame, unfold: bool = True) -> str:
    if frame.trajectory is not None:
        return noncartesian.choose(frame)
    if not unfold and needs_unfolding(frame.mask):
        return FFT.name
    steps = [
        parallel.choose(frame) if unfold and has_gaps(frame.mask) else None,
        partial_fourier.choose(frame),
    ]
    return "+".join(filter(None, steps)) or FFT.name


def warnings(frame: Frame, scan: Context) -> tuple[str, ...]:
    """What the choice for a Cartesian frame leaves undone."""
    names = ("one axis",) * 2 if scan.volume else ("the phase axis", "the readout")
    return tuple(
        f"the image is blurred: half of k-space is missing along {name}, and was zero-filled, "
        f"since partial Fourier needs {LEAST_OVERSCAN} samples beyond k = 0"
        for name, side in zip(names, sides(frame.mask), strict=True)
        if side.overscan < LEAST_OVERSCAN < side.lacking
    )


def candidates(encoding: Encoding) -> tuple[Algorithm, ...]:
    """What `choose` may pick, as far as a header tells, so that it can be warmed up."""
    if not encoding.has_lines:
        return *noncartesian.ALGORITHMS, SPARSE
    return (*parallel.ALGORITHMS, SPARSE, *partial_fourier.ALGORITHMS) if encoding.acceleration != (1, 1) else ()


def may_be_real_time(first: AssembledFrame) -> bool:
    """Whether the scan is an undersampled series of related frames, whose sampling may change.

    Regular lines with a calibration of their own are not: waiting for a second frame would delay the usual scan.
    """
    encoding, kspace = first.encoding, first.kspace
    repeats = encoding.count("repetition") * encoding.count("phase") > 1 or (
        "repetition" not in encoding.limits and max(map(encoding.count, FRAME_COUNTERS)) == 1
    )
    if not repeats or first.scan.diffusion_counter or encoding.multiband or encoding.trajectory == "epi":
        return False
    if (len(kspace.data) > 1 and kspace.trajectory is None) or kspace.data.shape[1] < 2 or kspace.density is not None:
        return False
    frame = _central_plane(first)
    if kspace.trajectory is not None:
        return noncartesian.choose(frame) == SPARSE.name
    if first.has_lost_lines or not needs_unfolding(frame.mask):
        return False
    calibrated = first.reference is not None or frame.calibration_data().shape[1] > 2
    from_other_frames = first.reference is not None and encoding.calibration in ("interleaved", None)
    return not calibrated or from_other_frames or parallel.choose(frame) == SPARSE.name


def needs_other_frames(phase: AssembledFrame) -> bool:
    """Whether a gated phase is undersampled, and has the coils for a reconstruction across time."""
    if phase.kspace.data.shape[1] < 2:
        return False
    if phase.kspace.trajectory is None:
        return has_gaps(phase.kspace.phase_plane)
    return noncartesian.choose(_central_plane(phase)) == SPARSE.name


def _central_plane(frame: AssembledFrame) -> Frame:
    kspace, centre = frame.kspace, len(frame.kspace.data) // 2
    shape = image_layout(frame.encoding, kspace).zero_filled if kspace.has_kz else frame.encoding.recon.matrix[1::-1]
    return Frame(kspace.data[centre], np.any(kspace.mask, axis=0), shape, trajectory=kspace.trajectory)


def sampling_changes(first: Kspace, second: Kspace) -> bool:
    """A few lost readouts are no change."""
    if first.trajectory is None or second.trajectory is None:
        return first.mask.shape == second.mask.shape and (first.mask & second.mask).sum() < _SAME * second.mask.sum()
    seen = {shot.tobytes() for shot in first.trajectory.round(_DECIMALS) + 0}
    return bool(np.mean([shot.tobytes() in seen for shot in second.trajectory.round(_DECIMALS) + 0]) < _SAME)
