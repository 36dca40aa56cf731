"""The scan header, readout headers and trajectory of a Pulseq file, for the emulator and the twix reader."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from pydantic import ValidationError

from protocol.errors import InputError, first_problem
from protocol.header import Encoding, Limit, ScanHeader, Space
from protocol.records import FRAME_COUNTERS, Flag, flagged
from scanner_sim.sequences.pulseq.coherences import misses_centre
from scanner_sim.sequences.pulseq.counters import flag_ends, labelled_headers
from scanner_sim.sequences.pulseq.echoes import Echo, EchoTrain, play, select_across
from scanner_sim.sequences.pulseq.encoding import encode_lines, encode_shots
from scanner_sim.sequences.pulseq.events import Events
from scanner_sim.sequences.pulseq.layout import (
    USUAL_FOV_M,
    USUAL_THICKNESS_M,
    Axis,
    NoImageError,
    find_layout,
    slice_normal,
)
from scanner_sim.sequences.pulseq.long_adcs import as_readouts
from scanner_sim.sequences.pulseq.paths import Paths

_SMALLEST_FOV_M = 1e-6
_LARGEST_FOV_M = 2.0  # a larger figure is in millimetres, as early files have it
_ENCODED_CYCLES = 0.75  # a wider kz range, in cycles across the slab, is partition encoding and not poor rephasing
_HALF_PULSE = 0.85  # of its duration: a pulse whose centre comes later is a half pulse
_SAME_CYCLES = 1e-3  # per pixel: trajectories that differ by less are the same


@contextmanager
def interpreting(path: Path) -> Iterator[None]:
    """Adds the file's name to errors from interpreting it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}", error.field) from None
    except ValidationError as error:
        raise InputError(f"{path} asks for an image that cannot be made: {first_problem(error)}") from None


class Acquisition:
    """Each readout's header and path through k-space, in the order of the sequence.

    Attributes:
        echoes, paths: one for each readout.
        headers: the readouts' headers, with counters, flags, centre sample and dwell time.
        axes: (3, 3), the image's read, phase and slice directions along the file's x, y and z.
    """

    def __init__(self, events: Events, fov_m: tuple[float, float] | None, with_noise: bool = True) -> None:
        self.warnings: list[str] = []
        self.trains, echoes = play(events)
        if not any(echo.shot for echo in echoes):
            raise NoImageError("no ADC follows an excitation")
        self.echoes = echoes = as_readouts(echo for echo in echoes if echo.shot or with_noise)
        self.paths = Paths.of(echo.path for echo in echoes)
        acquired = [echo.shot for echo in echoes if echo.shot and not echo.adc.labels.get("NAV")] or self.trains
        selecting = np.array([train.gradient_hz_per_m for train in acquired if train.thickness_m])
        normal = slice_normal(selecting, self.paths[np.array([bool(echo.shot) for echo in echoes])])
        for train in {echo.shot for echo in echoes if echo.shot}:
            select_across(train, events, normal)
        self.headers = labelled_headers(echoes, [normal @ echo.shot.centre_m if echo.shot else 0 for echo in echoes])
        _average_half_pulses(self.headers, echoes, normal)

        paths, size_m = self.paths[~flagged(self.headers, Flag.NOT_IMAGING)], _fov_m(events, fov_m)
        depth_m = None if size_m is None else float(size_m[np.abs(normal).argmax()])
        thickness_m, kz = _thickness_m(events, acquired, depth_m), paths.bounds_per_m(normal[None])
        volume = np.ptp(kz) * max(thickness_m, depth_m or 0) > _ENCODED_CYCLES
        self.layout = layout = find_layout(paths, normal, size_m, volume)
        self.axes = np.vstack([layout.axes, normal])
        if all(map(misses_centre, paths)):
            self.warnings.append("no readout passes through the centre of k-space; check the prephasers and crushers")
        if layout.lines is None and size_m is None:
            self.warnings.append(
                f"the file defines no FOV, so {USUAL_FOV_M} m is taken; the setting fov_m overrides that"
            )
        encode = encode_shots if layout.lines is None else encode_lines
        fields = encode(self.headers, echoes, self.paths, layout, self.warnings.append)
        flag_ends(self.headers)

        counters = self.headers["idx"][~flagged(self.headers, Flag.NOT_IMAGING)]
        for name in (*FRAME_COUNTERS, "average"):
            fields["limits"][name] = Limit(minimum=int(counters[name].min()), maximum=int(counters[name].max()))
        axes = layout.x, layout.y, layout.z or Axis(1, thickness_m, 1, thickness_m)
        encoding = Encoding(
            encoded=Space.checked([axis.encoded for axis in axes], [axis.encoded_fov_m for axis in axes]),
            recon=Space.checked([axis.recon for axis in axes], [axis.recon_fov_m for axis in axes]),
            trajectory_units="cycles_per_pixel" if layout.columns is None else None,
            **fields,
        )
        self.header = self._scan_header(encoding)
        self._usual_kx: dict[tuple[bool, int], np.ndarray] = {}

    @property
    def imaging(self) -> list[Echo]:
        return [self.echoes[index] for index in np.flatnonzero(~flagged(self.headers, Flag.NOT_IMAGING))]

    def trajectory(self, readouts: slice) -> np.ndarray | None:
        """Of readouts of one length, in cycles per pixel: none for lines on the grid, and kx alone for other lines."""
        layout = self.layout
        if layout.columns is not None or flagged(self.headers[readouts], Flag.NOISE).any():
            return None
        k_per_m = np.stack([echo.k_per_m for echo in self.echoes[readouts]]) @ layout.axes.T
        trajectory = (k_per_m * [axis.recon_fov_m / axis.recon for axis in (layout.x, layout.y)]).astype(np.float32)
        return trajectory if layout.lines is None else np.stack([self._kx(path[:, :1]) for path in trajectory])

    def _kx(self, path: np.ndarray) -> np.ndarray:
        """Lines that differ only by the file's rounding share one kx, so the server can reuse its regridding."""
        usual = self._usual_kx.setdefault((bool(path[-1, 0] > path[0, 0]), len(path)), path)
        return usual if np.abs(path - usual).max() < _SAME_CYCLES else path

    def _scan_header(self, encoding: Encoding) -> ScanHeader:
        imaging = self.imaging
        wanted, axes = ~flagged(self.headers, Flag.NOT_IMAGING), self.axes[: 3 if self.layout.z else 2]
        contrasts, (radii, samples) = self.headers["idx"]["contrast"][wanted], self.paths[wanted].nearest(axes)
        central = [np.where(contrasts == contrast, radii, np.inf).argmin() for contrast in np.unique(contrasts)]
        te_s = [round(float(imaging[index].since_excitation_s[samples[index]]), 9) for index in central]
        trains = [echo.shot for echo in imaging if echo.shot]
        tr_s = round(float(np.median([train.tr_s for train in trains])), 9)
        return ScanHeader(
            encodings=(encoding,),
            tr_s=tr_s if math.isfinite(tr_s) else None,
            te_s=tuple(te_s),
            flip_angle_deg=round(float(np.median([train.pulse.flip_angle_deg for train in trains])), 2),
        )


def _average_half_pulses(headers: np.ndarray, echoes: list[Echo], normal: np.ndarray) -> None:
    """Half pulses select a slice only when shots with opposite gradients are summed, so label those as averages."""
    shapes = {echo.shot.pulse.shape for echo in echoes if echo.shot}
    if all(shape.centre_s > _HALF_PULSE * shape.duration_s for shape in shapes) and not headers["idx"]["average"].any():
        negative = np.array([bool(echo.shot and echo.shot.gradient_hz_per_m @ normal < 0) for echo in echoes])
        headers["idx"]["average"] = negative * (not negative.all())


def _fov_m(events: Events, chosen_m: tuple[float, float] | None) -> np.ndarray | None:
    """(3,) along the file's axes."""
    defined = events.definitions.get("FOV")
    fov_m = None
    if isinstance(defined, np.ndarray) and len(defined) in (2, 3) and (defined[:2] > 0).all():
        fov_m = np.append(defined, 0)[:3] / (1e3 if defined.max() > _LARGEST_FOV_M else 1)
        if chosen_m is None and not (fov_m[:2].min() > _SMALLEST_FOV_M and fov_m[:2].max() < 1e3 * _LARGEST_FOV_M):
            raise InputError(f"its FOV of {' x '.join(f'{side:g}' for side in defined)} is no usable size")
        fov_m[2] = fov_m[2] if _SMALLEST_FOV_M < fov_m[2] < 1e3 * _LARGEST_FOV_M else USUAL_THICKNESS_M
    if chosen_m:
        return np.array([*chosen_m, USUAL_THICKNESS_M if fov_m is None else fov_m[2]])
    return fov_m


def _thickness_m(events: Events, trains: list[EchoTrain], depth_m: float | None) -> float:
    """The slice thickness. The FOV's depth may span all slices, so it is used only for a single slice."""
    defined = events.definitions.get("SliceThickness")
    if isinstance(defined, float) and 0 < defined < _LARGEST_FOV_M:
        return float(defined)
    selected_m = trains[0].thickness_m
    single = len({train.centre_m for train in trains}) == 1
    if depth_m and single and (selected_m is None or depth_m < 2 * selected_m):
        return depth_m
    return selected_m or USUAL_THICKNESS_M
