"""The scan header, readout headers and trajectory of a Pulseq file, for the emulator and the twix reader."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Literal

import numpy as np
from pydantic import ValidationError

from protocol.errors import InputError, first_problem
from protocol.header import Encoding, Limit, ScanHeader, Space
from protocol.messages import Notice
from protocol.records import FRAME_COUNTERS, Flag, flagged
from scanner_sim.sequences.pulseq.coherences import misses_centre
from scanner_sim.sequences.pulseq.counters import count_slices, flag_ends, labelled_headers
from scanner_sim.sequences.pulseq.echoes import Echo, EchoTrain, play, select_across
from scanner_sim.sequences.pulseq.encoding import encode_lines, encode_shots
from scanner_sim.sequences.pulseq.events import Events
from scanner_sim.sequences.pulseq.layout import (
    USUAL_FOV_M,
    USUAL_THICKNESS_M,
    Axis,
    KspaceLayout,
    NoImageError,
    along_file_axes,
    find_layout,
    slice_normal,
)
from scanner_sim.sequences.pulseq.long_adcs import as_readouts
from scanner_sim.sequences.pulseq.paths import Paths
from scanner_sim.sequences.pulseq.reference_scan import roles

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


def texts(notices: list[Notice], level: str) -> tuple[str, ...]:
    return tuple(notice.text for notice in notices if notice.level == level)


class Acquisition:
    """Each readout's header and path through k-space, in the order of the sequence.

    Attributes:
        echoes, paths: one for each readout.
        headers: the readouts' headers, with counters, flags, centre sample and dwell time.
        axes: (3, 3), the image's read, phase and slice directions along the file's x, y and z.
        notices: warnings and notes for the user.
    """

    def __init__(self, events: Events, fov_m: tuple[float, float] | None, with_noise: bool = True) -> None:
        self.notices: list[Notice] = []
        played = play(events)
        if not any(echo.shot for echo in played):
            raise NoImageError("no ADC follows an excitation")
        self.echoes = echoes = as_readouts(echo for echo in played if echo.shot or with_noise)
        self.paths, self.headers = Paths.of(echo.path for echo in echoes), labelled_headers(echoes)
        selecting = np.array([train.gradient_hz_per_m for train in self._trains() if train.thickness_m])
        normal = slice_normal(selecting, self.paths[self._in_image()])
        for train in {echo.shot for echo in echoes if echo.shot}:
            select_across(train, events, normal)
        count_slices(self.headers, [normal @ echo.shot.centre_m if echo.shot else 0 for echo in echoes])
        _average_half_pulses(self.headers, echoes, normal)
        self._find_other_scans(normal)

        paths, trains = self.paths[self._in_image()], self._trains()
        size_m = _fov_m(events, fov_m, paths, normal, trains)
        depth_m = None if size_m is None else float(size_m[np.abs(normal).argmax()])
        thickness_m, kz = _thickness_m(events, trains, depth_m), paths.bounds_per_m(normal[None])
        volume = np.ptp(kz) * max(thickness_m, depth_m or 0) > _ENCODED_CYCLES
        self._layouts = self._find_layouts(paths, normal, size_m, volume)
        self.layout = self._layouts[0]
        self.axes = np.vstack([self.layout.axes[:2], normal])
        if all(map(misses_centre, paths)):
            self._tell("no readout passes through the centre of k-space; check the prephasers and crushers")
        if self.layout.lines is None and size_m is None:
            self._tell(f"the file defines no FOV, so {USUAL_FOV_M} m is taken; the setting fov_m overrides that")
        encodings = tuple(self._encode(index, thickness_m) for index in range(len(self._layouts)))
        flag_ends(self.headers)
        self.header = self._scan_header(encodings)
        self._usual_kx: dict[tuple[bool, int], np.ndarray] = {}

    @property
    def imaging(self) -> list[Echo]:
        return [self.echoes[index] for index in np.flatnonzero(self._in_image())]

    def trajectory(self, readouts: slice) -> np.ndarray | None:
        """Of readouts of one shape, in cycles per pixel: none for lines on the grid, and kx alone for other lines."""
        layout = self._layouts[self.headers["encoding_space_ref"][readouts.start]]
        if layout.columns is not None or flagged(self.headers[readouts], Flag.NOISE).any():
            return None
        k_per_m = np.stack([echo.k_per_m for echo in self.echoes[readouts]]) @ layout.axes.T
        trajectory = (k_per_m * [axis.recon_fov_m / axis.recon for axis in layout.sides]).astype(np.float32)
        return trajectory if layout.lines is None else np.stack([self._kx(path[:, :1]) for path in trajectory])

    def _tell(self, text: str, level: Literal["info", "warning"] = "warning") -> None:
        self.notices.append(Notice(text, level))

    def _in_image(self) -> np.ndarray:
        return ~flagged(self.headers, Flag.NOT_IMAGING) & (self.headers["encoding_space_ref"] == 0)

    def _trains(self) -> list[EchoTrain]:
        """That of each imaging readout."""
        return [echo.shot for echo in self.imaging if echo.shot]

    def _find_other_scans(self, normal: np.ndarray) -> None:
        """Navigators that have no label are flagged, and a reference scan becomes the second encoding."""
        headers, own = self.headers, np.flatnonzero(self._in_image())
        found = roles(self.imaging, self.paths[own], headers["idx"]["slice"][own], normal)
        headers["encoding_space_ref"][own[found == Flag.CALIBRATION]] = 1
        headers["flags"][own[found == Flag.CALIBRATION]] = 0
        headers["flags"][own[found == Flag.NAVIGATOR]] = Flag.NAVIGATOR
        if count := np.count_nonzero(found == Flag.NAVIGATOR):
            self._tell(f"readouts that are no lines of the image's grid are sent as navigators: {count}", "info")

    def _find_layouts(
        self, paths: Paths, normal: np.ndarray, size_m: np.ndarray | None, volume: bool
    ) -> list[KspaceLayout]:
        """The image's, and the reference scan's if that is on a grid with the same axes."""
        own, reference = self.headers["encoding_space_ref"] == 1, None
        if not own.any():
            return [find_layout(paths, normal, size_m, volume)]
        with suppress(InputError):
            reference = find_layout(self.paths[own], normal, size_m, volume)
        image = find_layout(paths, normal, size_m, volume, reference.axes[:2] if reference else None)
        if reference and reference.lines is not None and np.allclose(reference.axes, image.axes[:2], atol=1e-3):
            self._tell(f"{own.sum()} Cartesian lines are sent as a reference scan, and make no image", "info")
            return [image, reference]
        self._tell(f"{own.sum()} lines fit neither the image nor a reference scan, and are sent as dummy scans")
        self.headers["encoding_space_ref"][own], self.headers["flags"][own] = 0, Flag.DUMMY
        return [image]

    def _encode(self, index: int, thickness_m: float) -> Encoding:
        """Fills in the headers of one encoding's readouts."""
        own, layout = np.flatnonzero(self.headers["encoding_space_ref"] == index), self._layouts[index]
        headers, echoes = self.headers[own], [self.echoes[each] for each in own]
        encode = encode_shots if layout.lines is None else encode_lines
        fields = encode(headers, echoes, self.paths[own], layout, [] if index else self.notices)
        wanted = ~flagged(headers, Flag.NOT_IMAGING)
        if index:
            headers["flags"][wanted] = headers["flags"][wanted] & ~Flag.ANY_CALIBRATION | Flag.CALIBRATION
        if len(self._layouts) > 1:
            fields["calibration"] = "separate"
        self.headers[own], counters = headers, headers["idx"][wanted]
        for name in (*FRAME_COUNTERS, "average"):
            fields["limits"][name] = Limit(minimum=int(counters[name].min()), maximum=int(counters[name].max()))
        axes = layout.x, layout.y, layout.z or Axis(1, thickness_m, 1, thickness_m)
        return Encoding(
            encoded=Space.checked([axis.encoded for axis in axes], [axis.encoded_fov_m for axis in axes]),
            recon=Space.checked([axis.recon for axis in axes], [axis.recon_fov_m for axis in axes]),
            trajectory_units="cycles_per_pixel" if layout.columns is None else None,
            **fields,
        )

    def _kx(self, path: np.ndarray) -> np.ndarray:
        """Lines that differ only by the file's rounding share one kx, so the server can reuse its regridding."""
        usual = self._usual_kx.setdefault((bool(path[-1, 0] > path[0, 0]), len(path)), path)
        return usual if np.abs(path - usual).max() < _SAME_CYCLES else path

    def _scan_header(self, encodings: tuple[Encoding, ...]) -> ScanHeader:
        imaging = self.imaging
        wanted, axes = self._in_image(), self.axes[: 3 if self.layout.z else 2]
        contrasts, (radii, samples) = self.headers["idx"]["contrast"][wanted], self.paths[wanted].nearest(axes)
        central = [np.where(contrasts == contrast, radii, np.inf).argmin() for contrast in np.unique(contrasts)]
        te_s = [round(float(imaging[index].since_excitation_s[samples[index]]), 9) for index in central]
        trains = self._trains()
        tr_s = round(float(np.median([train.tr_s for train in trains])), 9)
        return ScanHeader(
            encodings=encodings,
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


def _fov_m(
    events: Events, chosen_m: tuple[float, float] | None, paths: Paths, normal: np.ndarray, trains: list[EchoTrain]
) -> np.ndarray | None:
    """(3,) along the file's axes."""
    defined = events.definitions.get("FOV")
    fov_m = None
    if isinstance(defined, np.ndarray) and len(defined) in (2, 3) and (defined[:2] > 0).all():
        fov_m = np.append(defined, 0)[:3] / (1e3 if defined.max() > _LARGEST_FOV_M else 1)
        if chosen_m is None and not (fov_m[:2].min() > _SMALLEST_FOV_M and fov_m[:2].max() < 1e3 * _LARGEST_FOV_M):
            raise InputError(f"its FOV of {' x '.join(f'{side:g}' for side in defined)} is no usable size")
        fov_m[2] = fov_m[2] if _SMALLEST_FOV_M < fov_m[2] < 1e3 * _LARGEST_FOV_M else USUAL_THICKNESS_M
        if fov_m.min() > _SMALLEST_FOV_M:
            fov_m = along_file_axes(fov_m, paths, normal, _depths_m(trains, normal))
    if chosen_m:
        across = np.abs(normal).argmax()
        return np.insert(np.array(chosen_m, float), across, USUAL_THICKNESS_M if fov_m is None else fov_m[across])
    return fov_m


def _depths_m(trains: list[EchoTrain], normal: np.ndarray) -> list[float]:
    """What files give as the FOV across their slices: one's thickness, or the stack's without or with a last gap."""
    if (thickness_m := trains[0].thickness_m) is None:
        return []
    positions_m = np.array(list({centre_m for train in set(trains) for centre_m in train.bands_m})) @ normal
    span_m, count = float(np.ptp(positions_m)), len(positions_m)
    return [thickness_m, span_m + thickness_m, span_m + max(thickness_m, span_m / max(1, count - 1))]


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
