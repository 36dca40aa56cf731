"""Iterations that alternate between the prior and data consistency, for whole missing lines and for any pattern."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy

from recon_server.algorithms.parallel.pruno.direct import DirectSolver, Strip
from recon_server.algorithms.parallel.pruno.nulling import Domain, NullingEquation
from recon_server.algorithms.parallel.sparse.prior import Denoiser, Sensitivities, draw
from recon_server.frames.frame import Frame
from recon_server.numerics.espirit import Espirit
from recon_server.numerics.threads import checkpoint, free_cores, parallel_map

_THRESHOLD_ON_LINES, _THRESHOLD = 2.2, 0.65  # in standard deviations of the noise
_MOMENTUM_ON_LINES, _MOMENTUM = 0.6, 0.75
_MARGIN = 8  # unknown samples around k-space, which keep the FFT's wrap-around away from the data
_FIRST_THRESHOLD = 0.05  # of the image's peak, from a zero-filled start
_FALL = 0.8  # of that threshold in each step
_LEAST_NOISE = 2e-3  # of the image's RMS: a floor on the noise level, without which the iterations would not converge
_SLACK = 0.005  # of `Band`: the factor's errors add up over the iterations, and larger ones show as stripes
_FEWEST_STEPS = 3


@dataclass(frozen=True)
class SolverSettings:
    noise: float  # a sample's standard deviation
    strength: float
    iterations: int
    tolerance: float  # the RMS change of the image in a step, over the noise, at which the steps stop


class _Steps:
    """Yields each step's denoised image. The caller then makes `image` agree with the acquired samples again."""

    def __init__(self, image: np.ndarray, support: np.ndarray, settings: SolverSettings) -> None:
        self.image, self._older, self._previous = image, image.copy(), image.copy()
        self._denoise, self._settings, self._peak = Denoiser(image, support), settings, float(np.abs(image).max())
        self._noise = max(settings.noise, _LEAST_NOISE * _rms(image, self._peak or 1))
        self._may_stop = False

    def run(self, threshold: float, momentum: float, from_zeros: bool) -> Iterator[np.ndarray]:
        threshold *= self._settings.strength * self._noise
        for step in range(self._settings.iterations):
            checkpoint()
            ahead = self.image + np.float32(momentum) * (self.image - self._previous)
            self._older, self._previous = self._previous, self.image.copy()
            falling = _FIRST_THRESHOLD * self._peak * _FALL**step if from_zeros else 0.0
            self._may_stop = falling <= threshold and step + 1 >= _FEWEST_STEPS
            yield self._denoise(ahead, max(threshold, falling), step)

    def settled(self, columns: slice = slice(None)) -> bool:
        """Judged over two steps, since the grids of blocks alternate."""
        change = self.image[..., columns] - self._older[..., columns]
        return self._may_stop and _rms(change, self._noise) < 2 * self._settings.tolerance * self._noise


def _rms(image: np.ndarray, unit: float) -> float:
    """`unit` keeps the squares within single precision."""
    return float(unit * np.linalg.norm(image * np.float32(1 / unit)) / np.sqrt(image[0].size))


class LineSolver:
    """Each step solves PRUNO's equation exactly, regularised towards the denoised lines."""

    def __init__(self, equation: NullingEquation, espirit: Espirit, domain: Domain, shape: tuple[int, ...]) -> None:
        self._solver, self._height = DirectSolver(equation, domain, _SLACK), scipy.fft.next_fast_len(len(domain.lines))
        centre = shape[0] // 2 - domain.lines[0], shape[1] // 2 - domain.columns.start
        maps, self._support = draw(espirit, (self._height, domain.width), centre)
        self._maps = [Sensitivities(np.stack(list(map(strip.compressed, maps)))) for strip in self._solver.strips]

    def fill(
        self, kspace: np.ndarray, start: np.ndarray | None, domain: Domain, settings: SolverSettings
    ) -> np.ndarray:
        """`start` is `kspace` with a first guess at its gaps, or None to start from zeros."""
        inside = (domain.lines >= 0) & (domain.lines < kspace.shape[1])
        hybrid = np.zeros((len(kspace), self._height, domain.width), np.complex64)
        first = kspace if start is None else start
        hybrid[:, np.flatnonzero(inside)] = self._solver.transformed(first, domain.lines[inside], domain)
        pairs = zip(self._solver.strips, self._maps, strict=True)
        strips = active = [_StripState(strip, maps, hybrid, domain) for strip, maps in pairs]
        steps = _Steps(np.concatenate(parallel_map(_StripState.image, strips), axis=-1), self._support, settings)
        for denoised in steps.run(_THRESHOLD_ON_LINES, _MOMENTUM_ON_LINES, from_zeros=start is None):
            # Only the change passes through the maps, whose errors would exceed the noise of a clean scan.
            parallel_map(partial(_StripState.step, change=denoised - steps.image, image=steps.image), active)
            if not (active := [strip for strip in active if not steps.settled(strip.columns)]):
                break
        return self._solver.filled(kspace, np.concatenate(parallel_map(_StripState.solved, strips), axis=-1), domain)


class _StripState:
    """One frame's lines in a strip, as (virtual coil, line, column)."""

    def __init__(self, strip: Strip, maps: Sensitivities, hybrid: np.ndarray, domain: Domain) -> None:
        self._strip, self._maps, self.columns, self._ridge = strip, maps, strip.columns, np.float32(domain.ridges[0])
        self._lines, self._unknown = strip.compressed(hybrid), np.flatnonzero(~domain.known)
        self._known = self._lines[:, np.flatnonzero(domain.known)]

    def image(self) -> np.ndarray:
        return self._maps.combined(scipy.fft.ifft(self._lines, axis=1, norm="ortho"))

    def step(self, change: np.ndarray, image: np.ndarray) -> None:
        wanted = scipy.fft.fft(
            self._maps.coil_images(change[..., self.columns]), axis=1, norm="ortho", overwrite_x=True
        )
        wanted += self._lines
        given = np.concatenate([self._known, wanted[:, self._unknown] * self._ridge], axis=1)
        self._lines[:, self._unknown] = self._strip.solve(given)
        image[..., self.columns] = self.image()

    def solved(self) -> np.ndarray:
        return self._strip.expanded(self._lines[:, self._unknown])


def fill_any_pattern(espirit: Espirit, frame: Frame, start: np.ndarray | None, settings: SolverSettings) -> np.ndarray:
    """Accelerated proximal gradient steps. The nulling kernels act through their null space, the sensitivities."""
    kspace, mask = frame.kspace, frame.mask
    height, width = mask.shape
    grid = scipy.fft.next_fast_len(height + _MARGIN), scipy.fft.next_fast_len(width + _MARGIN)
    maps, support = draw(espirit, grid, (height // 2, width // 2))
    places = np.flatnonzero(np.pad(mask, [(0, grid[0] - height), (0, grid[1] - width)]))
    acquired, coils = kspace[:, mask], Sensitivities(maps)

    def combined(samples: np.ndarray) -> np.ndarray:
        checkpoint()
        return coils.combined(scipy.fft.ifft2(samples, grid, norm="ortho", workers=free_cores()))

    steps = _Steps(combined(kspace if start is None else start), support, settings)
    for denoised in steps.run(_THRESHOLD, _MOMENTUM, from_zeros=start is None):
        filled = scipy.fft.fft2(coils.coil_images(denoised), norm="ortho", overwrite_x=True, workers=free_cores())
        filled.reshape(len(filled), -1)[:, places] = acquired
        steps.image = combined(filled)
        if steps.settled():
            break
    return filled[:, :height, :width]
