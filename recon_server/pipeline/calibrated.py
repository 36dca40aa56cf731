"""A recipe calibrated on one slice: coil compression, then each stage of the chain."""

from dataclasses import replace
from functools import partial

from protocol.errors import InputError
from recon_server.algorithms import auto, registry
from recon_server.algorithms.interface import Algorithm, Apply, Estimate, Frame
from recon_server.algorithms.parallel.requirements import coils_are_alike
from recon_server.numerics.sampling import has_gaps
from recon_server.pipeline.recipe import Recipe
from recon_server.pipeline.reconstruction import Reconstruction, Shape
from recon_server.preparation.compression import Compression

_ALIKE = "the image is aliased: the coils see the object alike, so they cannot unfold it"


class CalibratedRecipe:
    def __init__(self, recipe: Recipe, first: Frame, context: auto.Context | None = None) -> None:
        stages = recipe.stages_for(first, context or auto.Context())
        _require_matching_sampling(stages[0].algorithm, first)
        self._sampling = _sampling(first)
        self.name = "+".join(stage.algorithm.name for stage in stages)
        parallel = any(stage.algorithm.parallel for stage in stages)
        self._compression = Compression.fit(first, recipe.common.virtual_coils, parallel)
        frame = self._compression.compress(first) if self._compression else first
        self._steps: list[Apply] = []
        for stage in stages:
            if self._steps:
                frame = _filled(frame, self._steps[-1](frame))
            self._steps.append(stage.algorithm.calibrate(frame, stage.parameters))
        unfolds = parallel and first.trajectory is None and has_gaps(first.mask)
        self._warnings = (_ALIKE,) if unfolds and coils_are_alike(first) else ()

    def __call__(self, acquired: Frame, zero_filled: Shape, cropped: Shape) -> Reconstruction:
        if (sampling := _sampling(acquired)) != self._sampling:
            raise InputError(f"a slice that began with a frame {self._sampling} goes on with one {sampling}")
        frame = self._compression.compress(acquired) if self._compression else acquired
        estimate = self._steps[0](frame)
        for step in self._steps[1:]:
            frame = _filled(frame, estimate)
            following = step(frame)
            estimate = replace(following, warnings=estimate.warnings + following.warnings)
        restore = partial(self._compression.restore, acquired=acquired) if self._compression else None
        estimate = replace(estimate, warnings=self._warnings + estimate.warnings)
        return Reconstruction(estimate, self.name, zero_filled, cropped, restore)


def _sampling(frame: Frame) -> str:
    """What all frames of a slice must share for its calibration to hold."""
    return f"of k-space {frame.kspace.shape}" if frame.trajectory is None else "on a trajectory"


def _filled(frame: Frame, estimate: Estimate) -> Frame:
    """What the next stage of a chain is given."""
    assert estimate.kspace is not None, "only algorithms that fill k-space lead a chain"
    mask = frame.mask | True if estimate.mask is None else estimate.mask
    return replace(frame, kspace=estimate.kspace, mask=mask)


def _require_matching_sampling(algorithm: Algorithm, frame: Frame) -> None:
    cartesian = frame.trajectory is None
    if algorithm.cartesian != cartesian:
        fitting = ", ".join(name for name, other in registry.algorithms().items() if other.cartesian == cartesian)
        kind = "Cartesian" if cartesian else "non-Cartesian"
        raise InputError(f"{algorithm.name} cannot reconstruct a {kind} scan; use auto, {fitting}", "algorithm")
