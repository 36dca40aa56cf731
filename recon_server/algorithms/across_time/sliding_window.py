"""View sharing: each image is made of the samples of the last few frames (Riederer et al., MRM 8:1, 1988)."""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from pydantic import Field

from protocol.support.options import Options
from recon_server.algorithms.interface import Algorithm, Estimate, self_calibrating
from recon_server.algorithms.noncartesian.gridding import Gridding
from recon_server.frame import Frame
from recon_server.numerics.sampling import extent, has_gaps
from recon_server.operators.density import computed_density
from recon_server.operators.nufft import warm_up

_LONGEST = 32  # frames
_OF_LINES, _OF_SHOTS = 2.0, 1.3  # the default window, in times the acceleration; random lines repeat more often
_UNCHANGING = "the image is aliased: the frames all have the same sampling, so there are no views to share"


class WindowParameters(Options):
    window: int | None = Field(
        None, ge=1, le=_LONGEST, description="The frames that share their samples; by default enough to fill k-space"
    )


def sliding_window(frames: Iterator[Frame], parameters: WindowParameters) -> Iterator[Estimate]:
    recent: deque[Frame] = deque()
    steady = None
    for frame in frames:
        if not recent:
            recent = deque(maxlen=parameters.window or _enough_frames(frame))
        recent.append(frame)
        full = len(recent) == recent.maxlen
        if frame.trajectory is None:
            shared = shared_lines(recent)
            unchanging = full and has_gaps(frame.mask) and np.array_equal(shared.mask, frame.mask)
            yield Estimate(kspace=shared.kspace, mask=shared.mask, warnings=(_UNCHANGING,) * unchanging)
            continue
        # Once the window is full, a golden-angle series only turns one pattern, whose weights are then kept.
        joined = _joined_shots(recent)
        gridding = steady or Gridding(joined, Options())
        steady, estimate = gridding if full else None, gridding(joined)
        yield estimate if full else replace(estimate, warnings=())


def _enough_frames(first: Frame) -> int:
    lines = first.trajectory is None
    filled = first.mask[extent(first.mask)].mean() if lines else computed_density(first).filled
    undersampled = has_gaps(first.mask) if lines else computed_density(first).undersampled
    return min(math.ceil((_OF_LINES if lines else _OF_SHOTS) / filled), _LONGEST) if undersampled else 1


def shared_lines(recent: Sequence[Frame]) -> Frame:
    """The last of the Cartesian frames, with the latest value of every sample that any of them has."""
    kspace, mask = recent[-1].kspace.copy(), recent[-1].mask.copy()
    for older in reversed(recent):
        if (wanted := older.mask & ~mask).any():
            kspace[:, wanted] = older.kspace[:, wanted]
            mask |= wanted
    return replace(recent[-1], kspace=kspace, mask=mask)


def _joined_shots(recent: deque[Frame]) -> Frame:
    kspace = np.concatenate([each.kspace[:, each.mask] for each in recent], axis=1)[:, None]
    trajectory = np.concatenate([each.trajectory[each.mask] for each in recent if each.trajectory is not None])[None]
    joined = Frame(kspace, np.ones(kspace.shape[1:], bool), recent[-1].shape, trajectory=trajectory)
    if (field_hz := recent[-1].field_hz) is None:
        return joined
    times_s = np.concatenate([each.times_from_echo_s()[each.mask] for each in recent])[None]
    return replace(joined, field_hz=field_hz, sample_times_s=times_s)


SLIDING_WINDOW = Algorithm(
    "sliding-window",
    "Shares the samples of the last few frames; fast, and blurs what moves",
    partial(self_calibrating, sliding_window),
    WindowParameters,
    cartesian=None,
    fills_kspace=True,
    across_time=True,
    warm_up=warm_up,
)
