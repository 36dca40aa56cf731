"""Choosing one of a few values for each pixel, so that they fit its data and its neighbours.

It minimises Σ cost(pixel's choice) + Σ weight × (difference between neighbours)², by tree-reweighted message passing
(Kolmogorov, IEEE TPAMI 28:1568, 2006). Unlike a graph cut, that takes any number of choices, and values on a circle.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from recon_server.runtime.compiling import compile_loop
from recon_server.runtime.threads import checkpoint

_SWEEPS = 40


def smoothest_choice(values: np.ndarray, costs: np.ndarray, weights: np.ndarray, period: float) -> np.ndarray:
    """The index of each pixel's choice, from `values` and `costs` as (..., choice). Differences wrap at `period`.

    `weights` is (axis, ...): that between each pixel and the next one along the axis, and 0 for the last.
    """
    shape, choices = values.shape[:-1], values.shape[-1]
    axes = [axis for axis, size in enumerate(shape) if size > 1]
    strides = np.array([math.prod(shape[axis + 1 :]) for axis in axes], np.int64)
    turns, costs = (np.ascontiguousarray(each.reshape(-1, choices), np.float32) for each in (values / period, costs))
    links = np.ascontiguousarray(weights.reshape(len(shape), -1)[axes].T * period**2, np.float32)
    messages, chosen = np.zeros((*links.shape, 2, choices), np.float32), np.zeros(len(turns), np.int64)
    for sweep in range(2 * _SWEEPS + 1):
        checkpoint()
        compiled_sweep()(turns, costs, links, strides, sweep % 2, messages, chosen)
    return chosen.reshape(shape)


@cache
def compiled_sweep() -> Callable[..., None]:
    signature = "void(f4[:, ::1], f4[:, ::1], f4[:, ::1], i8[::1], i8, f4[:, :, :, ::1], i8[::1])"
    return compile_loop(signature, _sweep, fast=True)


def _sweep(
    turns: np.ndarray,
    costs: np.ndarray,
    links: np.ndarray,
    strides: np.ndarray,
    back: int,
    messages: np.ndarray,
    chosen: np.ndarray,
) -> None:
    """One pass over the pixels. `messages` is (pixel, axis, from the neighbour before or after it, choice)."""
    count, choices = turns.shape
    belief, sign = np.empty(choices, np.float32), 1 - 2 * back
    for step in range(count):
        pixel, least = count - 1 - step if back else step, np.inf
        for own in range(choices):
            # The choice counts the neighbours that have already chosen, and the messages of the others.
            belief[own] = decided = costs[pixel, own]
            for axis in range(len(strides)):
                belief[own] += messages[pixel, axis, 0, own] + messages[pixel, axis, 1, own]
                decided += messages[pixel, axis, 1, own]
                before = pixel - strides[axis]
                if back == 0 and before >= 0:
                    gap = turns[pixel, own] - turns[before, chosen[before]]
                    decided += links[before, axis] * (gap - np.rint(gap)) ** 2
            if decided < least:
                chosen[pixel], least = own, decided
        for axis in range(len(strides)):
            other = pixel + sign * strides[axis]
            if not 0 <= other < count:
                continue
            link, lowest = links[min(pixel, other), axis], np.float32(1e30)
            for theirs in range(choices):
                best = np.float32(1e30)
                for own in range(choices):
                    gap = turns[pixel, own] - turns[other, theirs]
                    share = belief[own] / np.float32(len(strides)) - messages[pixel, axis, 1 - back, own]
                    best = min(best, share + link * (gap - np.rint(gap)) ** 2)
                messages[other, axis, back, theirs], lowest = best, min(lowest, best)
            for theirs in range(choices):
                messages[other, axis, back, theirs] -= lowest
