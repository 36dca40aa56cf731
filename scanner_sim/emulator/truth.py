"""The image that a perfect scan would give: fully sampled, free of noise and of artefacts."""

from dataclasses import replace

import numpy as np

from protocol.header import Encoding
from scanner_sim.cartesian import true_magnitude
from scanner_sim.signal.model import SignalModel
from scanner_sim.signal.sampling import Plane, Sampling


def true_image(
    model: SignalModel, plane: Plane, like: Sampling, encoding: Encoding, whitening: np.ndarray | None
) -> np.ndarray:
    """(y, x) with the contrast of `like`. What lies outside the encoded FOV folds in, as in any scan."""
    (width, height, _), (fov_x, fov_y, _) = encoding.recon.matrix, encoding.recon.fov_m
    cartesian = encoding.trajectory in ("cartesian", "epi")
    # A non-Cartesian scan has no fold-over at the FOV's edge, so its truth is cropped from a wider one.
    widen = [encoding.encoded.fov_m[axis] / encoding.recon.fov_m[axis] if cartesian else 2 for axis in (0, 1)]
    columns, rows = round(width * widen[0]), round(height * widen[1])
    kx = (np.arange(columns) - columns // 2) * width / (columns * fov_x)
    ky = (np.arange(rows) - rows // 2) * height / (rows * fov_y)
    k_per_m = np.stack(np.meshgrid(kx, ky), axis=-1)
    full = replace(like, k_per_m=k_per_m, since_excitation_s=np.full((rows, columns), like.te_s))
    kspace = model.samples.__wrapped__(plane, full).transpose(1, 0, 2)
    if not cartesian:
        kspace = kspace * (np.hypot(kx * fov_x / width, ky[:, None] * fov_y / height) <= 0.5)
    if whitening is not None:
        kspace = np.tensordot(whitening, kspace, 1)
    top, left = rows // 2 - height // 2, columns // 2 - width // 2
    return true_magnitude(kspace)[top : top + height, left : left + width] / np.float32(np.sqrt(np.prod(widen)))
