"""A third-party algorithm: a raised-cosine window on k-space, which trades resolution for less noise and ringing."""

from dataclasses import dataclass

import numpy as np
from pydantic import Field

from recon_server import Algorithm, Estimate, Frame, Options


class HannParameters(Options):
    strength: float = Field(0.5, ge=0, le=1, description="0 changes nothing; 1 is a full Hann window")


@dataclass(frozen=True)
class Window:
    """A class and not a closure, so that it can be pickled for a cluster."""

    weights: np.ndarray  # (ky, kx)

    def __call__(self, frame: Frame) -> Estimate:
        return Estimate(kspace=frame.kspace * self.weights, mask=frame.mask)


def calibrate(frame: Frame, parameters: HannParameters) -> Window:
    along_y, along_x = (
        1 - parameters.strength * np.sin(np.pi * (np.arange(size) - size // 2) / size) ** 2 for size in frame.mask.shape
    )
    return Window(np.outer(along_y, along_x).astype(np.float32))


HANN = Algorithm("hann", "Fourier transform with a raised-cosine window", calibrate, HannParameters, fills_kspace=True)
