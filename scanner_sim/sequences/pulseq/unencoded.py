"""The readouts of a Pulseq file that encodes no image, such as an FID or a projection."""

import math

import numpy as np

from protocol.errors import InputError
from protocol.header import Encoding, ScanHeader, Space
from protocol.messages import Notice
from protocol.records import LINE, Flag, new_readout_headers
from scanner_sim.sequences.pulseq.echoes import play
from scanner_sim.sequences.pulseq.events import Events
from scanner_sim.sequences.pulseq.layout import USUAL_FOV_M, USUAL_THICKNESS_M, slice_normal
from scanner_sim.sequences.pulseq.long_adcs import as_readouts
from scanner_sim.sequences.pulseq.paths import Paths

_MATRIX = (64, 512)  # the object is drawn as finely as the readouts resolve it, within these


class Unencoded:
    """Stands in for an `Acquisition`, with the attributes that the emulator uses."""

    def __init__(self, events: Events, reason: str) -> None:
        if not events.adcs:
            raise InputError("it has no ADC, so there is nothing to image")
        self.notices = [Notice(f"the sequence makes no image, since {reason}; --save-raw keeps its readouts")]
        self.echoes = as_readouts(play(events))
        self.imaging, self.paths = self.echoes, Paths.of(echo.path for echo in self.echoes)
        selecting = np.array(
            [echo.shot.gradient_hz_per_m for echo in self.echoes if echo.shot and echo.shot.thickness_m]
        )
        self.axes = np.roll(np.eye(3), 2 - int(np.abs(slice_normal(selecting[:1], self.paths)).argmax()), axis=0)
        self.headers = new_readout_headers(len(self.echoes))
        self.headers["idx"][LINE] = np.arange(len(self.echoes))
        self.headers["sample_time_us"] = [echo.adc.dwell_s * 1e6 for echo in self.echoes]
        self.headers["flags"] = [0 if echo.shot else Flag.NOISE for echo in self.echoes]
        size = int(np.clip(2 * math.ceil(max(np.abs(path).max() for path in self.paths) * USUAL_FOV_M), *_MATRIX))
        space = Space(matrix=(size, size, 1), fov_m=(USUAL_FOV_M, USUAL_FOV_M, USUAL_THICKNESS_M))
        self.header = ScanHeader(
            encodings=(Encoding(encoded=space, recon=space, trajectory="other", trajectory_units="per_m"),)
        )

    def trajectory(self, readouts: slice) -> np.ndarray:
        return (np.stack([echo.k_per_m for echo in self.echoes[readouts]]) @ self.axes[:2].T).astype(np.float32)
