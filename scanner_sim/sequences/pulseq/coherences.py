"""Which coherence an ADC is meant to sample: an FID, a spin echo or a stimulated echo.

Usually it is the one from the last excitation, refocused by every refocusing pulse since. Where that misses the centre
of k-space, as in PSIF, DESS and STEAM, or with refocusing pulses that were taken for excitations, others are tried.
"""

import math
from collections import deque
from typing import NamedTuple, Self

import numpy as np

_MARGIN = 0.1  # of a readout's length
_STORED_KEPT = 3
_TRAINS_KEPT = 8  # echoes at the start of a train that may pass without an ADC


class Coherence(NamedTuple):
    """Transverse magnetisation, as the gradients' area and the time at which it is in phase, and its phase then."""

    area_per_m: np.ndarray
    time_s: float
    phase_rad: float

    def recalled(self, storing: Self, recalling: Self, sign: int = -1) -> Self:
        """Its stimulated echo, given the FIDs of two pulses. If they are one pulse, that is its spin echo."""
        return type(self)(
            recalling.area_per_m + sign * (self.area_per_m - storing.area_per_m),
            recalling.time_s + sign * (self.time_s - storing.time_s),
            recalling.phase_rad + sign * (self.phase_rad - storing.phase_rad) + math.pi,
        )


class Coherences:
    """Follows the few coherences that a sequence is likely to sample.

    Attributes:
        intended: from the last excitation, through its refocusing pulses.
        continued: the spin echo that the last pulse makes of the coherence that was intended before it.
    """

    def __init__(self) -> None:
        self.intended = self.continued = self._fid = Coherence(np.zeros(3), 0.0, 0.0)
        self._others: list[Coherence] = []
        # Spin echoes, each with the number of pulses taken for excitations that would in fact have refocused it.
        self._trains: list[tuple[Coherence, int]] = []
        self._stored = deque[tuple[Coherence, Coherence]](maxlen=_STORED_KEPT)
        self._began = self._sampled = False

    def pulse(self, fid: Coherence, use: str, guessed: bool) -> None:
        if self._began:
            trains = [(self.intended, 0), *([] if self._sampled else self._trains)][: _TRAINS_KEPT * guessed]
            self._trains = [(own.recalled(fid, fid), count + (use == "excitation")) for own, count in trains]
            self.continued = self.intended.recalled(fid, fid)
            stimulated = [own.recalled(storing, fid, sign) for own, storing in self._stored for sign in (-1, 1)]
            self._others = [self.continued, self._fid.recalled(fid, fid), *stimulated]
            if not self._sampled:  # two pulses with no ADC between them may prepare a stimulated echo
                self._stored.appendleft((self._fid, fid))
        self.intended = {"excitation": fid, "refocusing": self.continued}.get(use, self.intended)
        self._fid, self._began, self._sampled = fid, True, False

    def weak_refocusing(self, areas_per_m: np.ndarray, sampled_s: tuple[float, float], per_slice_m: np.ndarray) -> int:
        """How many of the last excitations were refocusing pulses, as those of a TSE train with low flip angles are.

        Then their spin echo comes within `sampled_s`, about the span of this pulse's ADCs, and is nearer to the centre
        of k-space than the FID, which is crushed. It becomes the intended coherence.
        """
        (start_s, end_s), fid_per_m = sampled_s, areas_per_m - self.intended.area_per_m
        for echo, count in [] if self._sampled else self._trains:
            k_per_m = areas_per_m - echo.area_per_m
            if count and start_s < echo.time_s < end_s and not misses_centre(k_per_m):
                crushed_across = abs(fid_per_m[0] @ per_slice_m) > abs(k_per_m[0] @ per_slice_m) + 1
                if crushed_across or (_crosses_centre(k_per_m) and not _crosses_centre(fid_per_m)):
                    self.intended = echo
                    return count
        return 0

    def sampled(self, areas_per_m: np.ndarray, per_slice_m: np.ndarray) -> Coherence:
        """The coherence of an ADC with these (sample, 3) areas. `per_slice_m` turns k into cycles across the slice."""
        self._sampled = True
        if not misses_centre(areas_per_m - self.intended.area_per_m):
            return self.intended
        # A spoiled coherence is more dephased across the slice than the intended one.
        most = abs((areas_per_m[0] - self.intended.area_per_m) @ per_slice_m) + 1
        for other in self._others:
            k_per_m = areas_per_m - other.area_per_m
            if _crosses_centre(k_per_m) and abs(k_per_m[0] @ per_slice_m) < most:
                return other
        return self.intended


def misses_centre(k_per_m: np.ndarray) -> bool:
    """Whether (sample, axis) is a straight readout that ends well before its echo, or starts well after it."""
    return not -_MARGIN <= _nearest_approach(k_per_m) <= 1 + _MARGIN


def _crosses_centre(k_per_m: np.ndarray) -> bool:
    return _MARGIN < _nearest_approach(k_per_m) < 1 - _MARGIN


def _nearest_approach(k_per_m: np.ndarray) -> float:
    """Where a straight readout comes nearest to k = 0, as 0 at its first sample and 1 at its last. Else 0."""
    sweep, quarters = k_per_m[-1] - k_per_m[0], k_per_m[[len(k_per_m) * part // 4 for part in (1, 2, 3)]] - k_per_m[0]
    length = float(sweep @ sweep)
    if length < 1 or np.abs(quarters - np.outer(quarters @ sweep / length, sweep)).max() > 1e-3 * math.sqrt(length):
        return 0.0
    return float(-k_per_m[0] @ sweep / length)
