"""The physiological monitor: the ECG, the respiratory belt, and the readouts' time since the R wave."""

from dataclasses import replace

import numpy as np

from protocol.data import Waveform
from protocol.records import TICK_S, WaveformId
from scanner_sim.signal.physiology import Physiology
from scanner_sim.source import Block, make_waveform

_PACKET_TICKS = 40
_BELT_TICKS = 8  # from one sample to the next; the ECG has one for each tick
_MID_SCALE, _FULL_SCALE = 2048, 4095
_COUNTS_PER_MV, _COUNTS_PER_BREATH, _NOISE_COUNTS = 1000, 2000, 8
_LEAD_GAINS = np.array([[1.0], [0.7], [-0.5], [0.35]])
# Each wave's time after the R wave, its width and its height in mV. The P and T waves move with the heart rate.
_QRS = ((-0.028, 0.008, -0.12), (0.0, 0.010, 1.0), (0.028, 0.009, -0.22))
_P_AND_T = ((-0.16, 0.025, 0.12), (0.28, 0.05, 0.28))
_ECTOPIC = ((0.0, 0.028, 1.2), (0.075, 0.03, -0.45), (0.28, 0.06, -0.35))  # wide, with no P wave and an inverted T


class Monitor:
    """Records one run of a scan. The subject's clock starts `delay_s` after the scanner's."""

    def __init__(self, physiology: Physiology, breathing: bool, delay_s: float, seed: int) -> None:
        self._physiology, self._breathing, self._delay_s = physiology, breathing, delay_s
        self._random, self._next_tick = np.random.default_rng([seed, 5, 3]), 0

    def recorded(self, block: Block) -> Block:
        """The next block, with its physiology stamps and the waveforms that start before it ends."""
        headers = block.readouts.headers
        stamps = headers["acquisition_time_stamp"].astype(np.int64)
        headers["physiology_time_stamp"][:, 0] = self._since_r_wave(stamps)
        waveforms: list[Waveform] = []
        while self._next_tick <= stamps.max():
            following = int(headers["scan_counter"][np.argmax(stamps >= self._next_tick)])
            ticks = self._next_tick + np.arange(_PACKET_TICKS)
            for kind, step, channels in (
                (WaveformId.ECG, 1, self._ecg),
                (WaveformId.RESPIRATORY, _BELT_TICKS, self._belt),
            ):
                waveforms.append(make_waveform(kind, channels(ticks[::step]), step * TICK_S, ticks[0], following))
            self._next_tick += _PACKET_TICKS
        return replace(block, waveforms=tuple(waveforms))

    def _times_s(self, ticks: np.ndarray) -> np.ndarray:
        return ticks * TICK_S - self._delay_s

    def _since_r_wave(self, ticks: np.ndarray) -> np.ndarray:
        """In ticks. An R wave belongs to the nearest one."""
        edges_s = self._times_s(ticks + 0.5)
        return ((edges_s - self._physiology.beats.at(edges_s).start_s) // TICK_S).astype(np.int64)

    def _ecg(self, ticks: np.ndarray) -> np.ndarray:
        times_s, millivolts = self._times_s(ticks), np.zeros(len(ticks))
        for later in 0, 1:
            start_s, length_s, ectopic = self._physiology.beats.at(times_s, later)
            since_s = times_s - start_s
            slow_s = since_s / np.sqrt(length_s)
            sinus = _waves(_QRS, since_s) + _waves(_P_AND_T, slow_s)
            millivolts += np.where(ectopic, _waves(_ECTOPIC, slow_s), sinus)
        leads = self._digitised(_COUNTS_PER_MV * _LEAD_GAINS * millivolts)
        return np.vstack([leads, self._since_r_wave(ticks) == 0])

    def _belt(self, ticks: np.ndarray) -> np.ndarray:
        depth = self._physiology.breath(self._times_s(ticks)) * self._breathing
        return np.vstack([self._digitised(_COUNTS_PER_BREATH * (depth - 0.5)), np.zeros(len(ticks))])

    def _digitised(self, counts: np.ndarray) -> np.ndarray:
        return np.rint(self._random.normal(_MID_SCALE + counts, _NOISE_COUNTS)).clip(0, _FULL_SCALE)


def _waves(table: tuple[tuple[float, float, float], ...], times_s: np.ndarray) -> np.ndarray:
    centre_s, width_s, height = np.transpose(table)
    return np.exp(-0.5 * ((times_s[:, None] - centre_s) / width_s) ** 2) @ height
