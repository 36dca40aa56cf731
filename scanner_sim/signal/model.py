"""The signal: s(t) = ∫ coil(r) m(r, t) exp(−2πi k(t)·r) dr, summed on a grid twice as fine as the image."""

import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from protocol import limits
from protocol.header import Space
from scanner_sim.signal.coils import Coils, UniformCoils
from scanner_sim.signal.phantoms.interface import Living, Phantom
from scanner_sim.signal.phantoms.square import Square
from scanner_sim.signal.physics import Physics, phasor
from scanner_sim.signal.sampling import Grid, Plane, Sampling
from scanner_sim.signal.segmentation import Segmentation
from scanner_sim.signal.tissues import Tissue
from scanner_sim.signal.transforms import FreeTransform, LineTransform

_FINENESS = 2
_CACHE_BYTES = 512 * limits.MIB
_PLANS_KEPT = 4
_CYCLES_PER_STRETCH = 1.5
_THREADS = 2  # enough to stay ahead of an echo train


class _Stretch(NamedTuple):
    """Readouts that are computed together."""

    readouts: slice | np.ndarray
    transform: LineTransform | FreeTransform
    segmentation: Segmentation | None


class SignalModel:
    """Samples are scaled so that an orthonormal transform on the image's matrix gives the object's values."""

    def __init__(self, phantom: Phantom, coils: Coils, image: Space, physics: Physics) -> None:
        self._phantom, self._coils, self._physics = phantom, coils, physics
        self._pixel_m = image.fov_m[0] / image.matrix[0], image.fov_m[1] / image.matrix[1]
        self._scale_per_m2 = 1 / (math.prod(self._pixel_m) * math.sqrt(image.matrix[0] * image.matrix[1]))
        frame_bytes = 16 * coils.count * image.matrix[0] * image.matrix[1]
        self.samples = lru_cache(max(1, _CACHE_BYTES // frame_bytes))(self.samples_at)
        self._plan = lru_cache(_PLANS_KEPT)(self._make_plan)
        self._slice = lru_cache(1)(self._make_slice)

    def samples_at(self, plane: Plane, sampling: Sampling, time_s: float = 0.0) -> np.ndarray:
        """(readout, coil, sample), free of noise, with a living phantom held as it is at `time_s`.

        `samples` is the same with a cache, so its result must not be changed.
        """
        phantom = self._phantom.at(time_s) if isinstance(self._phantom, Living) else self._phantom
        if isinstance(phantom, Square) and isinstance(self._coils, UniformCoils) and not self._physics.shim_error_hz:
            samples = self._analytic(phantom, sampling)
        else:
            samples = self._summed(phantom, plane, sampling)
        if sampling.phase_rad is not None:
            samples *= phasor(sampling.phase_rad / (-2 * np.pi))[:, None]
        return samples

    def _analytic(self, square: Square, sampling: Sampling) -> np.ndarray:
        physics, coils = self._physics, self._coils.count
        level = physics.level(square.tissue, sampling.contrast) * self._scale_per_m2 / math.sqrt(coils)
        spectrum = level * square.spectrum_m2(physics.played_k_per_m(sampling))
        spectrum = spectrum * physics.evolution(square.tissue, *_times_s(sampling))
        return np.repeat(spectrum.astype(np.complex64)[:, None], coils, axis=1)

    def _summed(self, phantom: Phantom, plane: Plane, sampling: Sampling) -> np.ndarray:
        grid, sensitivities = self._slice(plane)
        readouts, length, _ = sampling.k_per_m.shape
        samples = np.zeros((readouts, self._coils.count, length), np.complex64)
        compartments = phantom.compartments(grid)
        if not compartments:
            return samples
        tissues, amounts = tuple(compartments), np.stack(list(compartments.values()))
        cell = self._scale_per_m2 * math.prod(grid.step_m)
        levels = np.array([cell * self._physics.level(tissue, sampling.contrast) for tissue in tissues], np.complex64)
        shim_hz = self._physics.shim_map_hz(grid.points_m()) if self._physics.shim_error_hz else None

        def compute(stretch: _Stretch) -> None:
            members, transform, segmentation = stretch
            if segmentation is None:
                samples[members] = transform(sensitivities, np.tensordot(levels[None], amounts, 1))[0]
                return
            states = np.tensordot(levels * segmentation.evolution, amounts, 1)
            if shim_hz is not None:
                for state, dephasing_s in zip(states, segmentation.dephasing_s.tolist(), strict=True):
                    state *= phasor(shim_hz * dephasing_s)
            samples[members] = (transform(sensitivities, states) * segmentation.weights[:, :, None]).sum(axis=0)

        # A plan does not depend on where the slice lies, so slices share it.
        stretches = self._plan(replace(grid, plane=Plane()), sampling, tissues)
        with ThreadPoolExecutor(_THREADS) as pool:
            list((pool.map if len(stretches) > 1 else map)(compute, stretches))
        return samples

    def _make_plan(self, grid: Grid, sampling: Sampling, tissues: tuple[Tissue, ...]) -> list[_Stretch]:
        physics, k_per_m = self._physics, self._physics.played_k_per_m(sampling)
        lines = LineTransform.plan(grid, k_per_m)
        if not physics.evolves:
            return [_Stretch(slice(None), lines or FreeTransform(grid, k_per_m), None)]
        since_s, dephasing_s = _times_s(sampling)
        # A long train of echoes needs many states, but a short stretch of it only a few.
        middle_s = dephasing_s[:, dephasing_s.shape[1] // 2]
        stretch = np.floor((middle_s - middle_s.min()) * 2 * physics.shim_error_hz / _CYCLES_PER_STRETCH)
        plan = []
        for members in (np.flatnonzero(stretch == index) for index in np.unique(stretch)):
            segmentation = Segmentation.fit(physics, tissues, since_s[members], dephasing_s[members])
            if lines:
                mixing, segmentation = segmentation.mixed()
                plan.append(_Stretch(members, lines.part(members, mixing), segmentation))
            else:
                plan.append(_Stretch(members, FreeTransform(grid, k_per_m[members], precise=False), segmentation))
        return plan

    def _make_slice(self, plane: Plane) -> tuple[Grid, np.ndarray]:
        """The grid and the coils on it. It spans the whole object, so that what lies outside the FOV folds in."""
        steps = self._pixel_m[0] / _FINENESS, self._pixel_m[1] / _FINENESS
        x, y = (
            2 * math.ceil(reach / step) + 4 for reach, step in zip(self._phantom.reach_m(plane), steps, strict=True)
        )
        limits.require_at_most(
            "the object's grid in bytes (a larger FOV or a smaller matrix shrinks it)",
            8 * x * y * self._coils.count,
            limits.SCAN_MEMORY_BYTES // 2,
        )
        grid = Grid(plane, (x, y), steps)
        return grid, self._coils.sensitivities(grid)


def _times_s(sampling: Sampling) -> tuple[np.ndarray, np.ndarray]:
    """Since the excitation, and of dephasing."""
    since_s = sampling.since_excitation_s
    return since_s, since_s if sampling.dephasing_s is None else sampling.dephasing_s
