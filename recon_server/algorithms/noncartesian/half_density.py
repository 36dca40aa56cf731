"""A spiral with every other turn left out. The missing turns are its mirror image through k = 0.

Where the coil images are not real, they come from the real x that minimises |A x − y|², with the phase in A's maps.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy

from protocol.errors import InputError
from recon_server.algorithms.interface import Apply, Estimate
from recon_server.algorithms.noncartesian.spiral import SpiralArms
from recon_server.calibration.maps import MapParameters, maps_with_object_phase
from recon_server.frame import Frame
from recon_server.operators.density import Weighting, acquired_points, pattern
from recon_server.operators.encoding import encoding
from recon_server.runtime.cache import PlanCache
from recon_server.solvers.conjugate_gradients import conjugate_gradients

FULL_DENSITY_PITCH = 1.25  # in steps of 1 / FOV: up to it, a spiral counts as fully sampled

_TEST_RADIUS = 6  # steps of 1 / FOV
_TEST_POINTS = 150
_TEST_REGULARISATION = 1e-3
_MAX_MISFIT_IF_REAL = 0.007
_ITERATIONS = 15
_TOLERANCE = 1e-3
_NOT_REAL = (
    "the image is aliased: a half-density spiral needs a real image, but the coils or the object add a phase; "
    "add a prescan (calibration=separate) or a second interleave"
)


def find_spiral(frame: Frame) -> SpiralArms | None:
    assert frame.trajectory is not None
    return SpiralArms.find(frame.trajectory, frame.mask, max(frame.shape)) if len(frame.shape) == 2 else None


def lacks_half(spiral: SpiralArms, shape: tuple[int, ...]) -> bool:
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

    def mirrored(self, frame: Frame) -> np.ndarray:
        """The samples at −k. The sample nearest to k = 0 has the coil's phase."""
        return frame.kspace.conj() * np.exp(2j * np.angle(frame.kspace[:, frame.mask][:, self._central[0], None, None]))

    def fits(self, frame: Frame) -> bool:
        """Whether an object within the FOV could give the central samples and their mirror images."""
        central = frame.kspace[:, frame.mask][:, self._central].astype(np.complex128)
        both = np.hstack([central, central.conj() * np.exp(2j * np.angle(central[:, :1]))])
        return bool(np.linalg.norm(both @ self._unexplained) <= _MAX_MISFIT_IF_REAL * np.linalg.norm(both))


def is_real(frame: Frame) -> bool:
    return _RealObject(frame).fits(frame)


class _RealFit:
    def __init__(self, frame: Frame, maps: np.ndarray) -> None:
        assert frame.trajectory is not None
        self._weights = Weighting(frame)(frame).weights
        self._model = encoding(frame, maps, self._weights)
        self._opposite = encoding(replace(frame, trajectory=-frame.trajectory), maps, frame.mask)

    def mirrored(self, frame: Frame) -> np.ndarray:
        gridded = self._model.adjoint(np.sqrt(self._weights) * frame.kspace).real
        image = conjugate_gradients(
            lambda guess: self._model.normal(guess).real, gridded, iterations=_ITERATIONS, tolerance=_TOLERANCE
        )
        return self._opposite.forward(image)


class ConjugateSymmetryFill:
    """Wraps an algorithm, and first completes half-density spirals. Other frames pass as they are."""

    def __init__(self, calibrate: Callable[[Frame, Any], Apply], first: Frame, parameters: MapParameters) -> None:
        spiral, given = find_spiral(first), parameters.maps
        self._active = spiral is not None and lacks_half(spiral, first.shape)
        if self._active and first.field_hz is not None:
            raise InputError("off-resonance breaks the symmetry that a half-density spiral needs", "b0_correction")
        if given is not None and not self._active:
            raise InputError("this method uses maps only for a half-density spiral; use cg-sense or sparse", "maps")
        known = given is not None or (self._active and first.reference is not None and not is_real(first))
        self._maps = maps_with_object_phase(first, given) if known else None
        self._plans: PlanCache[_RealObject | _RealFit] = PlanCache()
        self._apply = calibrate(self._complete(first)[0], parameters)

    def __call__(self, frame: Frame) -> Estimate:
        whole, warnings = self._complete(frame)
        estimate = self._apply(whole)
        return replace(estimate, warnings=warnings + estimate.warnings)

    def _complete(self, frame: Frame) -> tuple[Frame, tuple[str, ...]]:
        if not self._active or frame.trajectory is None:
            return frame, ()
        maps = self._maps
        plan = self._plans.get(pattern(frame), lambda: _RealObject(frame) if maps is None else _RealFit(frame, maps))
        whole = replace(
            frame,
            kspace=np.concatenate([frame.kspace, plan.mirrored(frame)], axis=1),
            mask=np.vstack([frame.mask, frame.mask]),
            trajectory=np.vstack([frame.trajectory, -frame.trajectory]),
            density=None if frame.density is None else np.vstack([frame.density, frame.density]),
        )
        return whole, (_NOT_REAL,) if isinstance(plan, _RealObject) and not plan.fits(frame) else ()
