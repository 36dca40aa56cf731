"""3D trajectories, and a volume whose spectrum is known at every point of them. Positions are (..., 3), kx first."""

import numpy as np

from tests.support import to_images
from tests.trajectories import columns

# value, centre (x, y, z) and semi-axes (x, y, z), in fractions of the FOV
ELLIPSOIDS = [
    (1, (0.02, -0.03, 0.02), (0.3, 0.38, 0.34)),
    (0.8, (0.1, -0.15, 0.12), (0.12, 0.08, 0.1)),
    (-0.6, (-0.12, 0.14, -0.08), (0.07, 0.11, 0.13)),
]


def spectrum(k, shape, ellipsoids=ELLIPSOIDS):
    """Scaled so that an orthonormal transform gives the ellipsoids' values."""
    steps, total = k * np.array(shape[::-1], float), 0
    for value, centre, axes in ellipsoids:
        q = 2 * np.pi * np.linalg.norm(steps * axes, axis=-1) + 1e-4
        ball = 4 * np.pi * np.prod(axes) * (np.sin(q) - q * np.cos(q)) / q**3
        total = total + value * ball * np.exp(-2j * np.pi * steps @ centre)
    return total * np.sqrt(np.prod(shape))


def coil_spectra(k, shape, coils, ellipsoids=ELLIPSOIDS):
    """(coil, ...): each coil is three plane waves, and so shifts the spectrum three ways."""
    angles = 2 * np.pi * (np.arange(coils) + 0.3) / coils
    towards = np.stack([np.cos(angles), np.sin(angles), 0.7 * (-1) ** np.arange(coils)], axis=-1)
    shifts, waves = 0.45 * towards / shape[::-1], ((0, 1), (1, -0.45j), (-1, 0.45j))
    return np.array(
        [
            sum(size * spectrum(k - way * shift - np.roll(shift, 1) / 2, shape, ellipsoids) for way, size in waves)
            * np.exp(1j * angle)
            for angle, shift in zip(angles, shifts, strict=True)
        ],
        np.complex64,
    )


def cartesian(shape):
    return np.stack(np.meshgrid(*((np.arange(n) - n // 2) / n for n in shape), indexing="ij")[::-1], axis=-1)


def truth(shape, coils, stack=False, ellipsoids=ELLIPSOIDS):
    """The magnitude of the object, band-limited to the ball, or to a stack's cylinder."""
    wide = (shape[0] * (2 - stack), 2 * shape[1], 2 * shape[2])
    k = cartesian(wide)
    inside = np.linalg.norm(k[..., : 3 - stack], axis=-1) <= 0.5
    images = to_images(coil_spectra(k, shape, coils, ellipsoids) * inside, (1, 2, 3))
    crop = tuple(slice(n // 2 - size // 2, n // 2 - size // 2 + size) for size, n in zip(shape, wide, strict=True))
    return np.linalg.norm(images, axis=0)[crop] * np.sqrt(np.prod(shape) / np.prod(wide))


def directions(count):
    """(count, 3), spread evenly over the upper half of the sphere."""
    z, angles = (np.arange(count) + 0.5) / count, np.arange(count) * np.pi * (3 - np.sqrt(5))
    return np.stack([np.sqrt(1 - z**2) * np.cos(angles), np.sqrt(1 - z**2) * np.sin(angles), z], axis=-1)


def radial(size, spokes):
    along = np.arange(2 * size) / (2 * size) - 0.5
    return (along[:, None] * directions(spokes)[:, None]).astype(np.float32)


def cones(size, shots):
    """From the centre outwards, each winding twice about the z axis."""
    ends, along = np.vstack([directions(shots // 2), -directions(shots // 2)]), np.linspace(0, 1, 5 * size)
    in_plane = (ends[:, :1] + 1j * ends[:, 1:2]) * along * np.exp(4j * np.pi * along)
    return (np.stack([in_plane.real, in_plane.imag, ends[:, 2:] * along], axis=-1) / 2).astype(np.float32)


def stack(in_plane, partitions, turn=0.0):
    """(shot, partition, sample, 3) from (shot, sample) as kx + i ky. Each partition is rotated by a further `turn`."""
    k = columns(in_plane[:, None] * np.exp(1j * turn * np.arange(partitions))[:, None])
    kz = np.broadcast_to((np.arange(partitions)[:, None, None] - partitions // 2) / partitions, (*k.shape[:3], 1))
    return np.concatenate([k, kz], axis=-1).astype(np.float32)
