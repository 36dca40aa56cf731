"""Coil maps that follow a series, from a running mean of its own samples."""

import numpy as np

from recon_server.calibration.espirit import Espirit, support
from recon_server.calibration.joint_estimation import CENTRE
from recon_server.calibration.maps import patch_subspace, sensitivities
from recon_server.frame import Frame
from recon_server.numerics.fourier import last_axes, resize, to_kspace, unit_phase
from recon_server.operators.linear import CoilMaps, Operator

_RENEWAL = 8  # frames
_MEMORY = 0.75  # of the mean, that a new frame leaves
_VIEW_SHARING = 4  # frames, at the start


def can_calibrate(frame: Frame, shared: Frame) -> bool:
    """From a frame alone, or else from `shared`, which has the lines of the frames before it too."""
    if frame.trajectory is not None or frame.reference is not None or not shared.kspace.any():
        return bool(shared.kspace.any())
    alone, together = (
        resize(np.any(each.mask, axis=1), [size]) for each, size in ((frame, 4), (shared, CENTRE[2] // 2))
    )
    return bool((alone[1:] & alone[:-1]).any() or together.all())


class RunningMaps:
    def __init__(self, first: Frame, given: np.ndarray | None) -> None:
        self.first = sensitivities(first, given, sets=None if given is not None else 1, jointly=True)
        maps, eigenvalues = self.first.maps(first.shape if first.trajectory is None else None)
        self.operator, self.support, self._frames = CoilMaps(maps), support(eigenvalues), 0
        self._may_fold = first.trajectory is None  # a trajectory is solved on a wider FOV instead
        self.mean = np.zeros(maps.shape[1:], np.complex64)  # of the coils' images

    def add(self, fourier: Operator, gridded: np.ndarray, coil_images: np.ndarray) -> bool:
        """Takes in a frame's Fᴴ y, and the images that were made of it. Returns whether the maps have changed."""
        if self.first.gain is not None:
            return False
        self._frames += 1
        # The first maps may be wrong, so the mean starts from the samples. With motion, that would soon give ghosts.
        if 1 < self._frames <= _VIEW_SHARING:
            self.mean += gridded - fourier.normal(self.mean)
        else:
            self.mean += (coil_images - self.mean) * np.float32(1 - _MEMORY * (self._frames > 1))
        # Often at first, while the centre of k-space fills up.
        if self._frames % _RENEWAL and self._frames not in (1, 2, 4):
            return False
        grid = self.mean.shape[1:]
        centre = resize(to_kspace(self.mean, last_axes(grid)), np.minimum(grid, CENTRE[len(grid)]).tolist())
        espirit = Espirit(patch_subspace(centre), grid, None if self._may_fold and self._frames >= _RENEWAL else 1)
        maps, eigenvalues = espirit.interpolate_maps(grid)
        # The maps' phase is arbitrary, and would make the images' phase jump.
        overlap = unit_phase((maps[0].conj() * self.operator.maps[0]).sum(axis=0))
        maps[0] *= overlap + (overlap == 0)
        self.operator, self.support = CoilMaps(maps), support(eigenvalues)
        return True
