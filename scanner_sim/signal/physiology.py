"""When the heart beats and how deep the breath is. Both depend on the time and the seed alone."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from scanner_sim.signal.motion import UNMOVED, Placement

_POSE_S = 0.04  # a living phantom is redrawn this often,
_POSES_PER_BEAT = 25  # or more often if its heart is fast
_PREMATURITY = 0.55, 0.7  # when an ectopic beat comes, as a fraction of the beat that it cuts short
_BREATH_VARIATION = 0.1  # of a breath's length and depth, to either side
_HOLD_CHANCE = 0.25  # after each breath


class Pose(NamedTuple):
    beat: float = 0.0  # the fraction of the cardiac cycle, from the R wave
    breath: float = 0.0  # 0 at end-expiration, and 1 at the top of a usual breath
    body: Placement = UNMOVED
    slices: Placement = UNMOVED  # how feedback has moved them; a flat phantom stays where they were planned


AT_REST = Pose()


class Cycles(NamedTuple):
    """Heart beats or breaths."""

    start_s: np.ndarray
    length_s: np.ndarray  # of the motion: the next cycle may cut it short, or leave a pause
    kind: np.ndarray  # whether a beat is ectopic; how deep a breath is


class _Endless:
    """Cycles that are drawn as far as they are asked for. Drawing more must not change the earlier ones."""

    def __init__(self, draw: Callable[[int], Cycles]) -> None:
        self._draw, self._known = draw, draw(64)

    def at(self, times_s: np.ndarray, later: int = 0) -> Cycles:
        """The cycle in which each time lies, or the one so many later."""
        known = self._known
        while known.start_s[-2] <= times_s.max():
            known = self._known = self._draw(2 * len(known.start_s))
        index = np.maximum(np.searchsorted(known.start_s, times_s, "right") - 1 + later, 0)
        return Cycles(*(column[index] for column in known))


class Physiology:
    """Time zero is an R wave, at end-expiration. The arguments are the emulator's settings of the same names."""

    def __init__(
        self,
        heartbeat_s: float,
        heartbeat_variation: float,
        ectopic_beats: float,
        breath_s: float,
        breath_hold_s: float,
        seed: int,
    ) -> None:
        def beats(count: int) -> Cycles:
            chance, when = np.random.default_rng([seed, 5, 0]).random((count, 2)).T
            spread = np.random.default_rng([seed, 5, 1]).standard_normal(count).clip(-2.5, 2.5)
            length_s = heartbeat_s * (1 + heartbeat_variation * spread)
            start_s = np.cumsum(length_s) - length_s - length_s[0]
            # The sinus node keeps its rhythm, so a compensatory pause follows an ectopic beat.
            ectopic = (chance < ectopic_beats) & (np.arange(count) > 1)
            start_s -= ectopic * np.roll(length_s, 1) * (1 - np.interp(when, (0, 1), _PREMATURITY))
            return Cycles(start_s, length_s, ectopic)

        def breaths(count: int) -> Cycles:
            length, depth, chance = np.random.default_rng([seed, 5, 2]).random((count, 3)).T
            length_s = breath_s * (1 + _BREATH_VARIATION * (2 * length - 1))
            whole_s = length_s + breath_hold_s * (chance < _HOLD_CHANCE)
            return Cycles(np.cumsum(whole_s) - whole_s, length_s, 1 + _BREATH_VARIATION * (2 * depth - 1))

        self.beats, self._breaths = _Endless(beats), _Endless(breaths)
        self._pose_s = min(_POSE_S, heartbeat_s / _POSES_PER_BEAT)

    def next_r_wave_s(self, time_s: float) -> float:
        """The first at or after this time."""
        return float(self.beats.at(np.array([time_s - 1e-9]), later=1).start_s[0])

    def breath(self, times_s: np.ndarray) -> np.ndarray:
        """Its depth. The chest lingers at end-expiration, where it also holds its breath."""
        start_s, length_s, depth = self._breaths.at(times_s)
        return depth * np.sin(np.pi * np.clip((times_s - start_s) / length_s, 0, 1)) ** 4

    def poses(self, times_s: np.ndarray) -> list[Pose]:
        """In steps that count from the R wave, so that a triggered scan meets the same ones in every beat."""
        # The lines of one shot differ in their excitation time by rounding, which must not split them.
        start_s, length_s, _ = self.beats.at(times_s := times_s.round(7))
        since_s = np.rint((times_s - start_s) / self._pose_s + 1e-9) * self._pose_s
        return list(map(Pose, np.minimum(since_s / length_s, 1).tolist(), self.breath(start_s + since_s).tolist()))
