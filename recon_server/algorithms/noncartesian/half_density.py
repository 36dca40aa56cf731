"""A spiral with every other turn left out. The missing turns are its mirror image through k = 0."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy

from recon_server.algorithms.interface import Apply, Estimate
from recon_server.algorithms.noncartesian.density import hann_disc
from recon_server.algorithms.noncartesian.nufft import Nufft
from recon_server.algorithms.noncartesian.samples import Weighting, acquired_points, acquired_samples, pattern
from recon_server.algorithms.noncartesian.spiral import SpiralArms
from recon_server.algorithms.noncartesian.toeplitz import PointSpread
from recon_server.frames.frame import Frame
from recon_server.numerics.cache import PlanCache
from recon_server.numerics.coils import root_sum_of_squares
from recon_server.numerics.fourier import resize, to_image
from recon_server.numerics.solvers import conjugate_gradients

FULL_DENSITY_PITCH = 1.25  # in steps of 1 / FOV: up to it, a spiral counts as fully sampled

_TEST_RADIUS = 6  # steps of 1 / FOV
_TEST_POINTS = 150
_TEST_REGULARISATION = 1e-3
_MAX_MISFIT_IF_REAL = 0.007  # an object counts as real-valued if `misfit` is below this
_ITERATIONS = 15
_TOLERANCE = 1e-3
_NOT_REAL = (
    "the image is aliased: a half-density spiral needs a real image, but the coils or the object add a phase; "
    "add a prescan (calibration=separate) or a second interleave"
)


def find_spiral(frame: Frame) -> SpiralArms | None:
    assert frame.trajectory is not None
    return SpiralArms.find(frame.trajectory, frame.mask, max(frame.shape))


def lacks_half(spiral: SpiralArms, shape: tuple[int, int]) -> bool:
    """With an even number of arms, the mirror image falls on the spiral itself."""
    return spiral.arms % 2 == 1 and FULL_DENSITY_PITCH < spiral.pitch * max(shape) <= 2 * FULL_DENSITY_PITCH


class _RealObject:
    """The conjugate symmetry of coil images that are real but for one phase each."""

    def __init__(self, frame: Frame) -> None:
        steps = acquired_points(frame) * max(frame.shape)
        radius = np.hypot(*steps.T)
        central = np.argsort(radius)[: max(1, np.count_nonzero(radius <= _TEST_RADIUS))]
        self._central = central[:: -(-len(central) // _TEST_POINTS)]
        # Any object within the circular FOV has a spectrum that is a sum of shifted jinc functions.
        both = np.vstack([steps[self._central], -steps[self._central]]).astype(np.float64)
        distance = np.maximum(np.pi * np.linalg.norm(both[:, None] - both, axis=-1), 1e-9)
        gram = 2 * scipy.special.j1(distance) / distance
        self._unexplained = np.linalg.inv(gram / _TEST_REGULARISATION + np.eye(len(both)))

    def mirrored(self, samples: np.ndarray) -> np.ndarray:
        """(coil, sample) at −k. The sample nearest to k = 0 has the coil's phase."""
        return samples.conj() * np.exp(2j * np.angle(samples[:, self._central[0], None]))

    def misfit(self, samples: np.ndarray) -> float:
        """How much of the central samples and their mirror images no object within the FOV could give."""
        central = samples[:, self._central].astype(np.complex128)
        both = np.hstack([central, central.conj() * np.exp(2j * np.angle(central[:, :1]))])
        return float(np.linalg.norm(both @ self._unexplained) / (np.linalg.norm(both) or 1))


def is_real(frame: Frame) -> bool:
    return _RealObject(frame).misfit(acquired_samples(frame)) < _MAX_MISFIT_IF_REAL


class _KnownPhase:
    """The samples at −k of the real image that fits best, given the phase that each coil sees it with."""

    def __init__(self, frame: Frame, maps: np.ndarray) -> None:
        points = acquired_points(frame)
        self._maps, self._weights = maps, Weighting(frame)(frame).weights
        self._acquired, self._opposite = Nufft(points, frame.shape), Nufft(-points, frame.shape)
        self._spread = PointSpread(points, self._weights, frame.shape)

    def mirrored(self, samples: np.ndarray) -> np.ndarray:
        gridded = (self._maps.conj() * self._acquired.adjoint(samples * self._weights)).sum(axis=0).real
        image = conjugate_gradients(
            lambda guess: self._spread.through_coils(self._maps, guess).real,
            gridded,
            iterations=_ITERATIONS,
            tolerance=_TOLERANCE,
        )
        return self._opposite.forward(self._maps * image)


def _phase_maps(reference: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """(coil, y, x) of unit norm, with the phase of the object as well as the coils'."""
    side = min(*reference.shape[1:], *shape)
    centre = resize(reference, (side, side)) * hann_disc((side, side))
    images = to_image(resize(centre / (np.abs(centre).max() or 1), shape))
    return images / np.maximum(root_sum_of_squares(images), np.finfo(np.float32).tiny)


class Completed:
    """Wraps an algorithm, and first completes half-density spirals by conjugate symmetry. Other frames pass as is."""

    def __init__(self, calibrate: Callable[[Frame, Any], Apply], first: Frame, parameters: Any) -> None:
        spiral = find_spiral(first)
        self._active = spiral is not None and lacks_half(spiral, first.shape)
        known = self._active and first.reference is not None and not is_real(first)
        self._maps = _phase_maps(first.calibration_data(), first.shape) if known else None
        self._plans: PlanCache[_RealObject | _KnownPhase] = PlanCache()
        self._apply = calibrate(self._complete(first)[0], parameters)

    def __call__(self, frame: Frame) -> Estimate:
        whole, warnings = self._complete(frame)
        estimate = self._apply(whole)
        return replace(estimate, warnings=warnings + estimate.warnings)

    def _complete(self, frame: Frame) -> tuple[Frame, tuple[str, ...]]:
        if not self._active:
            return frame, ()
        assert frame.trajectory is not None
        maps, samples = self._maps, acquired_samples(frame)
        plan = self._plans.get(pattern(frame), lambda: _RealObject(frame) if maps is None else _KnownPhase(frame, maps))
        if frame.mask.all():
            opposite = plan.mirrored(samples).reshape(frame.kspace.shape)
        else:
            opposite = np.zeros_like(frame.kspace)
            opposite[:, frame.mask] = plan.mirrored(samples)
        whole = replace(
            frame,
            kspace=np.concatenate([frame.kspace, opposite], axis=1),
            mask=np.vstack([frame.mask, frame.mask]),
            trajectory=np.vstack([frame.trajectory, -frame.trajectory]),
            density=None if frame.density is None else np.vstack([frame.density, frame.density]),
        )
        has_phase = isinstance(plan, _RealObject) and plan.misfit(samples) >= _MAX_MISFIT_IF_REAL
        return whole, (_NOT_REAL,) if has_phase else ()
