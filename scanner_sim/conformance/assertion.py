"""The work behind the pytest plug-in's image assertion."""

import itertools
from contextlib import suppress
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from protocol.errors import InputError
from scanner_sim.conformance.diagnosis import diagnose, image_error, with_coil_causes
from scanner_sim.conformance.pictures import comparison_png


def mismatch(image: ArrayLike, truth: ArrayLike, tolerance: float, folder: Path, name: str) -> str | None:
    """Why `image` is not `truth`, or None if it is. A picture of the worst image is written to `folder`."""
    images, truths = _magnitudes(image, "image"), _magnitudes(truth, "truth")
    if not (np.isfinite(truths).all() and truths.any(axis=(1, 2)).all()):
        raise InputError("every true image must be finite and not all zero")
    if len(images) != len(truths):
        return f"wrong count: the number of images is {len(images)} in place of {len(truths)}"
    errors = list(map(image_error, images, truths))
    worst = int(np.argmax(errors))
    finding = diagnose(images[worst], truths[worst], tolerance)
    if finding is None:
        return None
    finding = with_coil_causes(finding, images[worst], truths[worst])
    path = _write_new(folder, name, comparison_png(images[worst], truths[worst]))
    return (
        f"{finding.cause}: {finding.detail}\n"
        f"image {worst} of {len(images)} has an error of {errors[worst]:.3g}; the tolerance is {tolerance:g}\n"
        f"difference picture: {path}"
    )


def _magnitudes(values: ArrayLike, name: str) -> np.ndarray:
    array = np.asarray(values)
    if array.ndim < 2 or not array.size:
        raise InputError(f"the {name} has shape {array.shape}; expected (y, x) or (image, y, x)")
    return np.abs(array.astype(np.complex128)).reshape(-1, *array.shape[-2:])


def _write_new(folder: Path, name: str, png: bytes) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    numbers = itertools.count(1)
    while True:
        path = folder / f"{name}-{next(numbers)}.png"
        with suppress(FileExistsError), path.open("xb") as file:
            file.write(png)
            return path
