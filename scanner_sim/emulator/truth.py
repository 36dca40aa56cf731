"""The image that a perfect scan would give: instant, fully sampled, free of noise and of artefacts.

Each tissue has the amplitude that the sequence gives it in the readouts through the centre of k-space. It is on
resonance but for its chemical shift, which dephases it and, in a Cartesian scan, displaces it along the readout.
"""

import threading
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

import numpy as np

from protocol.records import Flag, flagged, frame_keys
from protocol.support.blas import single_threaded_blas
from scanner_sim.emulator.subject import Course, Subject
from scanner_sim.fourier import coil_images, true_magnitude
from scanner_sim.progress import steps
from scanner_sim.sequences.interface import ReadoutGroup, Sequence
from scanner_sim.signal.motion import UNMOVED, Placement
from scanner_sim.signal.pathways import Pathways
from scanner_sim.signal.physics import phasor
from scanner_sim.signal.physiology import Pose
from scanner_sim.signal.sampling import CENTRAL_CELLS, Plane, Sampling
from scanner_sim.signal.timeline import Slab
from scanner_sim.signal.volume import layer_weights, plane_indices

_IMAGES_KEPT = 512
_SAMPLINGS_KEPT = 16
_AS_PLANNED = Course()


@dataclass(frozen=True)
class _View:
    """What decides a frame's true image."""

    slabs: tuple[Slab, ...]
    levels: bytes  # the pathways' amplitudes in hashable form
    time_s: float
    steady: bool
    shifting: tuple[float, float]  # the time for which a chemical shift has acted at k = 0, and its slope along kx
    pathways: tuple[Pathways, ...] = field(compare=False)
    pose: Pose | None = None  # in place of the one at that time
    slices: Placement = UNMOVED


class _Group(NamedTuple):
    """Imaging readouts as they were played."""

    readouts: ReadoutGroup
    first: int  # the `scan_counter` of the first
    pathways: list[Pathways]  # for each slab
    central: np.ndarray  # (readout,): which cross the centre of k-space
    receiver_rad: np.ndarray  # for each readout of the sampling


class _Crossing(NamedTuple):
    """One readout through the centre of k-space."""

    number: int
    excited_s: float
    amplitudes: np.ndarray  # (term, layer, site, tissue)


class IdealImages:
    """Maps an image's header to its true magnitude. A moving object is shown as it is when k = 0 is acquired."""

    def __init__(
        self,
        sequence: Sequence,
        subject: Subject,
        whitening: np.ndarray | None,
        noise_readouts: int,
        with_phase: bool = False,
    ) -> None:
        """`with_phase` gives complex images in place of magnitudes, and is for a subject with one coil."""
        self._with_phase = with_phase
        self._encoding, self._subject, self._whitening = sequence.header.encoding, subject, whitening
        self._from_the_start, self._ball = partial(self._play, sequence, noise_readouts), False
        self._views: dict[tuple[int, ...], _View] = {}
        self._rewind()
        self._lock = threading.Lock()
        self._image = lru_cache(max(1, _IMAGES_KEPT // self._encoding.recon.matrix[2]))(self._draw)
        self._timed = lru_cache(_SAMPLINGS_KEPT)(self._timed_sampling)
        self._central = lru_cache(_SAMPLINGS_KEPT)(self._central_readouts)

    def _rewind(self) -> None:
        # The sequence is played only as far as the image that is asked for, since a series may be very long.
        self._remaining_groups, self._groups_to_cut = self._from_the_start(), self._from_the_start()
        # By all counters but the repetition: the readouts so far, and the view of the first.
        self._crossings: defaultdict[tuple[int, ...], list[_Crossing]] = defaultdict(list)
        self._first_views: dict[tuple[int, ...], _View] = {}
        self._cut_until = 0

    @contextmanager
    def _playing(self) -> Iterator[None]:
        """A generator that was interrupted cannot go on, so the next caller starts anew."""
        with self._lock, single_threaded_blas:
            try:
                yield
            except BaseException:
                self._rewind()
                raise

    def __call__(
        self, image_header: np.ndarray, pose: Pose | None = None, course: Course = _AS_PLANNED
    ) -> np.ndarray | None:
        """With `pose`, the object is shown in that one."""
        view = self._view(image_header)
        with single_threaded_blas:
            return self._image(self._steered(replace(view, pose=pose), course)) if view else None

    def _steered(self, view: _View, course: Course) -> _View:
        return replace(view, time_s=view.time_s + course.delay_s * (not self._subject.still), slices=course.slices)

    def plane_and_time(self, image_header: np.ndarray) -> tuple[Plane, float] | None:
        """Where an image is centred, and when it shows the object."""
        return (view.slabs[0].plane, view.time_s) if (view := self._view(image_header)) else None

    def _view(self, image_header: np.ndarray) -> _View | None:
        key = tuple(frame_keys(image_header).tolist())
        with self._playing():
            while key not in self._views and (group := next(self._remaining_groups, None)):
                self._add_views(group)
            return self._views.get(key) or self._view_of_slice(key[-1])

    def of_readouts(
        self, image_header: np.ndarray, first: int, last: int, course: Course = _AS_PLANNED
    ) -> np.ndarray | None:
        """For a frame of the slice's readouts with `scan_counter` from `first` to `last`, if any crosses k = 0."""
        key, first, last = tuple(frame_keys(image_header).tolist())[1:], first - course.added, last - course.added
        with self._playing():
            while self._cut_until <= last and (group := next(self._groups_to_cut, None)):
                self._add_crossings(group)
            known = self._crossings[key]
            view, own = (
                self._first_views.get(key),
                known[bisect_left(known, (first,)) : bisect_left(known, (last + 1,))],
            )
        if not (view and own):
            return None
        mean = np.mean([each.amplitudes for each in own], axis=0)
        levels = replace(view.pathways[0], amplitudes=np.broadcast_to(mean, view.pathways[0].amplitudes.shape))
        time_s = 0.0 if self._subject.still else float(np.mean([each.excited_s for each in own]))
        with single_threaded_blas:
            own_view = replace(view, levels=mean.tobytes(), time_s=time_s, pathways=(levels,))
            return self._image(self._steered(own_view, course))

    def _view_of_slice(self, index: int) -> _View | None:
        """For servers that number their images differently. Among a moving object's frames, none is a safe guess."""
        views = [view for key, view in self._views.items() if key[-1] == index]
        return views[0] if len({view.time_s for view in views}) == 1 else None

    def _play(self, sequence: Sequence, played: int) -> Iterator[_Group]:
        spins, open_frames = self._subject.spins(), dict[Sampling, list[Pathways]]()
        for group in sequence.readout_groups():
            headers, sampling = group.headers, group.sampling
            first, played = played, played + len(headers)
            if not group.slabs:
                continue
            pathways = open_frames[sampling] = open_frames.get(sampling) or self._subject.pathways(group, spins)
            if group.ends_sampling:
                del open_frames[sampling]
            # A group of nothing but calibration lines is a prescan. Embedded ones are part of the image.
            if flagged(headers, Flag.NOT_IMAGING | Flag.CALIBRATION).all():
                continue
            self._ball |= sampling.kz_sweep_per_m is not None
            central = self._central(sampling)[group.rows] & ~flagged(headers, Flag.NOT_IMAGING)
            receiver_rad = np.zeros(len(sampling.k_per_m))
            if group.history and sampling.phase_rad is not None:
                receiver_rad = sampling.phase_rad[:, 0]
            yield _Group(group, first, pathways, central, receiver_rad)

    def _add_crossings(self, played: _Group) -> None:
        group, first, pathways, central, receiver_rad = played
        self._cut_until = first + len(group.headers)
        if len(group.slabs) > 1:  # simultaneous slices are not cut into frames
            return
        keys, readouts = frame_keys(group.headers["idx"]), np.arange(len(group.sampling.k_per_m))[group.rows]
        excited_s = group.excited_s
        for row in np.flatnonzero(central).tolist():
            levels = self._at_echo(pathways[0], readouts[[row]], receiver_rad)
            key, shifting = tuple(keys[row, 1:].tolist()), self._shifting(group.sampling, readouts[row], levels)
            self._crossings[key].append(_Crossing(first + row, float(excited_s[row]), levels.amplitudes[0]))
            self._first_views.setdefault(key, _View(group.slabs, b"", 0.0, group.history is None, shifting, (levels,)))

    def _add_views(self, played: _Group) -> None:
        group, _, pathways, central, receiver_rad = played
        headers, sampling = group.headers, group.sampling
        keys, readouts = frame_keys(headers["idx"]), np.arange(len(sampling.k_per_m))[group.rows]
        for key in set(map(tuple, keys[central].tolist())):
            own = central & (keys == key).all(axis=1)
            time_s = 0.0 if self._subject.still else float(group.excited_s[own].mean())
            # Spokes and spirals all cross k = 0, so use the whole frame's readouts, even if it spans several groups.
            split = group.history and len(readouts) < len(sampling.k_per_m) and (keys == key).all()
            chosen = np.flatnonzero(self._central(sampling)) if split else readouts[own]
            levels = [self._at_echo(each, chosen, receiver_rad) for each in pathways]
            images = {
                (*key[:-1], slab.slice_index): [index]
                for index, slab in enumerate(group.slabs)
                if slab.slice_index is not None
            }
            for found, bands in (images or {key: list(range(len(levels)))}).items():
                slabs, parts = tuple(group.slabs[band] for band in bands), tuple(levels[band] for band in bands)
                fingerprint = b"".join(part.amplitudes[0].tobytes() for part in parts)
                shifting = self._shifting(sampling, chosen[0], parts[0])
                self._views.setdefault(found, _View(slabs, fingerprint, time_s, group.history is None, shifting, parts))

    def _at_echo(self, pathways: Pathways, readouts: np.ndarray, receiver_rad: np.ndarray) -> Pathways:
        return pathways.at_echo(readouts, receiver_rad, len(self._full_sampling.k_per_m), self._subject.model.physics)

    def _shifting(self, sampling: Sampling, readout: int, levels: Pathways) -> tuple[float, float]:
        if not self._subject.model.physics.chemical_shift:
            return 0.0, 0.0
        times_s, kx_per_m = sampling.since_excitation_s[readout, [0, -1]], sampling.k_per_m[readout, [0, -1], 0]
        along_x = self._encoding.trajectory == "cartesian" and kx_per_m[0] != kx_per_m[1]
        return float(levels.dephasing_s[0, 0]), (np.diff(times_s) / np.diff(kx_per_m)).item() if along_x else 0.0

    def _timed_sampling(self, seconds_per_kx: float) -> Sampling:
        full = self._full_sampling
        return replace(full, since_excitation_s=seconds_per_kx * full.k_per_m[..., 0]) if seconds_per_kx else full

    def _central_readouts(self, sampling: Sampling) -> np.ndarray:
        if sampling.central is not None:
            return sampling.central
        (*fov_m, depth_m), volume = self._encoding.recon.fov_m, self._encoding.recon.matrix[2] > 1
        cells = np.array([np.abs(path * fov_m).max(axis=-1).min() for path in sampling.k_per_m])
        if volume and sampling.kz_per_m is not None:
            cells = np.maximum(cells, np.abs(sampling.kz_per_m) * depth_m)
        return cells < cells.min() + CENTRAL_CELLS

    @cached_property
    def _full_sampling(self) -> Sampling:
        """All of k-space. What lies outside the encoded FOV folds in, as in any scan."""
        encoded, recon, axes = self._encoding.encoded, self._encoding.recon, []
        for size, fov_m, encoded_m in zip(recon.matrix[:2], recon.fov_m, encoded.fov_m, strict=False):
            # A non-Cartesian scan has no fold-over at the FOV's edge, so its truth is cropped from a wider one.
            count = round(size * (encoded_m / fov_m if self._encoding.has_lines else 2))
            axes.append((np.arange(count) - count // 2) * size / (count * fov_m))
        k_per_m = np.stack(np.meshgrid(*axes), axis=-1)
        return Sampling(k_per_m, np.broadcast_to(0.0, k_per_m.shape[:2]), 0, 1, 0)

    def _draw(self, view: _View) -> np.ndarray:
        """(y, x), or (z, y, x) of a volume."""
        depth, slab = self._encoding.recon.matrix[2], view.slabs[0]
        if depth == 1:
            return self._plane_image(
                [(each.plane, own) for each, own in zip(view.slabs, view.pathways, strict=True)], view
            )
        step_m, (whole,) = self._encoding.recon.fov_m[2] / depth, view.pathways
        indices, encoded = plane_indices(self._subject.model, slab, view.steady), self._encoding.encoded.matrix[2]

        def section(offset_m: float) -> tuple[Plane, Pathways]:
            levels = np.tensordot(layer_weights(whole, offset_m), whole.amplitudes[0, 0], 1)
            amplitudes = np.broadcast_to(levels, (len(whole.readouts), 1, 1, *levels.shape))
            return slab.plane.shifted(offset_m), replace(whole, amplitudes=amplitudes)

        if self._ball:
            return self._within_ball([section(index * step_m) for index in indices], indices, view)
        folded = (indices[(indices - z + depth // 2) % encoded == 0] for z in range(depth))
        planes = steps(folded, "drawing the truth", depth)
        return np.stack([self._plane_image([section(index * step_m) for index in own], view) for own in planes])

    def _within_ball(self, sections: list[tuple[Plane, Pathways]], indices: np.ndarray, view: _View) -> np.ndarray:
        """The volume as a 3D trajectory sees it. Along z too, nothing folds over."""
        depth, radii = self._encoding.recon.matrix[2], self._radii
        kspace = np.stack([self._plane_kspace([each], view) for each in sections], axis=1)
        kz = np.fft.fftfreq(2 * max(depth, len(indices)))
        there, back = phasor(np.outer(kz, indices)), phasor(np.outer(depth // 2 - np.arange(depth), kz)) / len(kz)
        inside = np.hypot(kz[:, None, None], radii) <= 0.5
        coils = [np.tensordot(back, np.tensordot(there, coil, 1) * inside, 1) for coil in kspace]
        return np.stack([self._cropped_image(np.stack(plane)) for plane in zip(*coils, strict=True)])

    @cached_property
    def _radii(self) -> np.ndarray:
        """Of the full sampling, in cycles per pixel."""
        recon = self._encoding.recon
        return np.linalg.norm(self._full_sampling.k_per_m * recon.fov_m[:2] / recon.matrix[:2], axis=-1)

    def _plane_image(self, sections: list[tuple[Plane, Pathways]], view: _View) -> np.ndarray:
        if not sections:
            return np.zeros(self._encoding.recon.matrix[1::-1], np.float32)
        return self._cropped_image(self._plane_kspace(sections, view))

    def _plane_kspace(self, sections: list[tuple[Plane, Pathways]], view: _View) -> np.ndarray:
        """(coil, ky, kx)"""
        full = self._timed(view.shifting[1])
        pose = view.pose or self._subject.pose(view.time_s, view.slices)
        kspace = np.sum(
            [self._subject.model.samples(view.slices.moved(plane), full, own, pose) for plane, own in sections], axis=0
        )
        kspace = kspace.transpose(1, 0, 2)
        return kspace if self._encoding.has_lines else kspace * (self._radii <= 0.5)

    def _cropped_image(self, kspace: np.ndarray) -> np.ndarray:
        (width, height, _), (_, rows, columns) = self._encoding.recon.matrix, kspace.shape
        if self._whitening is not None:
            kspace = np.tensordot(self._whitening, kspace, 1)
        top, left = rows // 2 - height // 2, columns // 2 - width // 2
        image = coil_images(kspace)[0].astype(np.complex64) if self._with_phase else true_magnitude(kspace)
        return image[top : top + height, left : left + width] / np.float32(np.sqrt(rows * columns / (width * height)))
