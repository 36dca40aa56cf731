"""`temporal`: the series that fits the samples of every frame, and is sparse in the DCT of blocks in space and time.

It minimises Σ |Aₜ xₜ − yₜ|² + P(x) over a window of the latest frames, with the few before them held fixed. A new
frame starts as a copy of the last. It is revised for as long as it stays in the window, also after its image has left.
"""

import itertools
import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from pydantic import Field

from protocol.errors import InputError
from recon_server.algorithms.across_time.sliding_window import shared_lines
from recon_server.algorithms.interface import Algorithm, Estimate, self_calibrating
from recon_server.calibration.maps import MapParameters
from recon_server.calibration.running import RunningMaps, can_calibrate
from recon_server.frame import Frame
from recon_server.numerics.coils import rms
from recon_server.operators import nufft
from recon_server.operators.density import Weighting
from recon_server.operators.encoding import fourier_transform
from recon_server.operators.linear import Operator
from recon_server.runtime.threads import parallel_map
from recon_server.solvers.priors import BLOCK, BlockSparsity, compiled_shrinkage
from recon_server.solvers.proximal_gradients import proximal_gradients, stable_step

_SHORTEST_WINDOW, _LONGEST_LAG = 3, 5  # frames
_THRESHOLD = 0.45  # in standard deviations of the noise
_LEAST_NOISE = 0.02  # of the image's RMS: aliasing acts like noise, however clean the scan
_FIRST_THRESHOLD = 0.6  # of the RMS change that a new frame's samples ask for
_MOMENTUM = 0.8
_FIRST_STEPS = 3  # times the usual number, for a frame with no past
_LATE_STEPS = 2
_LONGEST_START = 16  # frames
_NO_CENTRE = "the image is aliased: temporal has no coil maps, since the frames leave gaps at the centre of k-space"
_SUDDEN, _LEAST_SUDDEN = 2.5, 0.25  # a new scene asks for so many times the usual change, and that share of the image
_HABIT = 0.8  # of the usual change, that a new frame leaves


class TemporalParameters(MapParameters):
    lag: int = Field(0, ge=0, le=1000, description=f"Later frames that an image waits for; up to {_LONGEST_LAG} count")
    strength: float = Field(1, gt=0, le=100, description="Scales the threshold, which follows the measured noise")
    iterations: int = Field(8, ge=1, le=1000, description="Iterations for each frame")
    together: bool = Field(False, description="Wait for the whole series, and use it for all images; on with gating")


def temporal(frames: Iterator[Frame], parameters: TemporalParameters) -> Iterator[Estimate]:
    if not parameters.together:
        return _streaming(frames, parameters)
    return _together(frames, parameters.model_copy(update={"lag": _LONGEST_LAG}))


def _together(frames: Iterator[Frame], parameters: TemporalParameters) -> Iterator[Estimate]:
    """The series is mirrored at both ends, as the DCT assumes, so that every frame has a past and a future."""
    series = list(frames)
    mirrored = np.pad(range(len(series)), (_LONGEST_START, _LONGEST_LAG), "reflect").tolist() if series else []
    estimates = _streaming((series[index] for index in mirrored), parameters)
    yield from itertools.islice(estimates, _LONGEST_START, _LONGEST_START + len(series))


def _streaming(frames: Iterator[Frame], parameters: TemporalParameters) -> Iterator[Estimate]:
    scene, lag, before = None, min(parameters.lag, _LONGEST_LAG), deque[Frame](maxlen=_LONGEST_START)
    for frame in frames:
        if len(frame.kspace) < 2:
            raise InputError("temporal needs at least 2 coils, and this scan has 1; use sliding-window", "algorithm")
        if scene and not scene.add(frame):
            yield from scene.estimates(keep=0)
            scene = None
        if scene is None:
            # Interleaved lines give coil maps only once they have met. Until then, their views are shared.
            before.append(frame)
            shared = frame if frame.trajectory is not None else shared_lines([*_time_average(frame), *before])
            if parameters.maps is None and not can_calibrate(frame, shared):
                yield _uncalibrated(shared, gave_up=len(before) == before.maxlen)
                continue
            scene = _Scene(frame, shared, parameters, max(lag + 1, _SHORTEST_WINDOW))
            before.clear()
        yield from scene.estimates(keep=lag)
    yield from scene.estimates(keep=0) if scene else ()


def _time_average(frame: Frame) -> list[Frame]:
    """The reference, if that is all of k-space, as it is when it was joined from interleaved frames."""
    if frame.reference is None or frame.reference.shape != frame.kspace.shape:
        return []
    return [Frame(frame.reference, np.ones_like(frame.mask), frame.shape)]


def _uncalibrated(shared: Frame, gave_up: bool) -> Estimate:
    if shared.trajectory is not None:  # it holds only zeros
        return Estimate(images=np.zeros((1, *shared.shape), np.complex64))
    return Estimate(kspace=shared.kspace, warnings=(_NO_CENTRE,) * bool(gave_up and shared.kspace.any()))


@dataclass(eq=False)
class _Moment:
    """A frame in the window."""

    frame: Frame
    fourier: Operator
    gridded: np.ndarray  # Fᴴ y, (coil, y, x)
    image: np.ndarray  # (set, y, x), after its last step towards the data
    denoised: np.ndarray  # before that step
    residual: np.ndarray | None = None  # Fᴴ (y − F S x) of that step


class _Scene:
    """The frames since the start, or since the last sudden change."""

    def __init__(self, first: Frame, shared: Frame, parameters: TemporalParameters, window: int) -> None:
        """`shared` is the first frame with the lines of those before it."""
        self._parameters, self._place = parameters, first.geometry
        self._window, self._waiting = deque[_Moment](maxlen=window), deque[_Moment]()
        self._past = deque[np.ndarray](maxlen=BLOCK - window)
        self._encoded: dict[Frame, tuple[Operator, np.ndarray]] = {}
        self._usual_change, self._shifts, self._turns = math.inf, itertools.count(), itertools.count()
        self._maps = maps = RunningMaps(shared, parameters.maps)
        self._weighting = None if first.trajectory is None else Weighting(self._on_grid(first))
        start = self._moment(shared, np.zeros(maps.support.shape, np.complex64))
        self._step = stable_step(start.fourier.normal, (1, *start.image.shape[1:]))  # holds for any later maps
        image = self._step * maps.operator.adjoint(start.gridded)
        self._prior = BlockSparsity(image, maps.support)
        self._noise = max(maps.first.noise_variance**0.5, _LEAST_NOISE * rms(image))
        moment = self._moment(first, image)
        moment.image = self._fitted(moment, image)
        self._solve(moment, rms(moment.image - image), _FIRST_STEPS * parameters.iterations)

    def add(self, frame: Frame) -> bool:
        """False if the frame shows another scene, of which the past says nothing."""
        moment, last = self._moment(frame, self._window[-1].image), self._window[-1].image
        moment.image = self._fitted(moment, last)
        change, usual = rms(moment.image - last), self._usual_change
        moved = bool(frame.geometry and self._place and frame.geometry.is_apart_from(self._place))
        if moved or change > max(_SUDDEN * usual, _LEAST_SUDDEN * rms(last)):
            return False
        self._usual_change = _HABIT * min(usual, 2 * change) + (1 - _HABIT) * change
        steps = self._parameters.iterations
        self._solve(moment, change, min(steps, _LATE_STEPS) if frame.late else steps)
        return True

    def estimates(self, keep: int) -> Iterator[Estimate]:
        """Of the frames that have none yet, but for the `keep` latest."""
        while len(self._waiting) > keep:
            moment = self._waiting.popleft()
            yield Estimate(images=self._maps.first.shown(moment.denoised, moment.frame))

    def _moment(self, frame: Frame, image: np.ndarray) -> _Moment:
        if not (encoded := self._encoded.get(frame)):
            weights = self._weighting(self._on_grid(frame)).capped if self._weighting else frame.mask
            fourier = fourier_transform(frame, weights, image.shape[1:], rough=True)
            encoded = fourier, fourier.adjoint(np.sqrt(weights, dtype=np.float32) * frame.kspace)
            if self._parameters.together:  # the mirrored series meets it again
                self._encoded[frame] = encoded
        return _Moment(frame, *encoded, image, image)

    def _on_grid(self, frame: Frame) -> Frame:
        return replace(frame, shape=self._maps.first.grid, density=None)

    def _solve(self, new: _Moment, change: float, steps: int) -> None:
        window, past = self._window, self._past
        if len(window) == window.maxlen:
            past.append(window[0].image)
        window.append(new)
        self._waiting.append(new)
        denoise = self._prior.across_time(past)
        last = _THRESHOLD * self._parameters.strength * self._noise
        denoised, images = proximal_gradients(
            self._descend,
            lambda images, threshold, _: denoise(images, threshold, next(self._shifts)),
            np.array([moment.image for moment in window]),
            np.geomspace(last, max(_FIRST_THRESHOLD * change, last), steps)[::-1].tolist(),
            _MOMENTUM,
        )
        for moment, before, after in zip(window, denoised, images, strict=True):
            moment.denoised, moment.image = before, after
        self._follow_coils(new)

    def _descend(self, denoised: np.ndarray) -> np.ndarray:
        """The newest frame takes every step towards its data. The others have nearly converged, and take turns."""
        images, newest = denoised.copy(), len(self._window) - 1
        chosen = [newest, *range(next(self._turns) % 2, newest, 2)]
        images[chosen] = parallel_map(lambda index: self._fitted(self._window[index], denoised[index]), chosen)
        return images

    def _fitted(self, moment: _Moment, image: np.ndarray) -> np.ndarray:
        coils = self._maps.operator
        spread = moment.fourier.normal(coils.forward(image))
        moment.residual = np.subtract(moment.gridded, spread, out=spread)
        return image + self._step * coils.adjoint(moment.residual)

    def _follow_coils(self, new: _Moment) -> None:
        assert new.residual is not None
        before = self._maps.operator
        if self._maps.add(new.fourier, new.gridded, before.forward(new.denoised) + new.residual):
            after = self._maps.operator
            for moment in self._window:
                moment.image = after.adjoint(before.forward(moment.image))
            self._past = deque([after.adjoint(before.forward(image)) for image in self._past], self._past.maxlen)
            self._prior = BlockSparsity(after.adjoint(self._maps.mean), self._maps.support)


def _virtual_coils(first: Frame) -> int:
    """Lines are cheap, and need the coils more."""
    return 12 if first.trajectory is None else 6


def _warm_up() -> None:
    nufft.warm_up()
    compiled_shrinkage()


TEMPORAL = Algorithm(
    "temporal",
    "Real-time imaging: a sparsity prior across time, for sampling that changes from frame to frame",
    partial(self_calibrating, temporal),
    TemporalParameters,
    cartesian=None,
    parallel=True,
    across_time=True,
    virtual_coils=_virtual_coils,
    warm_up=_warm_up,
)
