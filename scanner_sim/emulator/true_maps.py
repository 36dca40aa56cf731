"""What each pixel is made of, against which a fitted map can be checked."""

import numpy as np

from scanner_sim.emulator.subject import Subject
from scanner_sim.signal.sampling import Grid, Plane
from scanner_sim.signal.tissues import BuiltIn

_LEAST_FILLING = 0.1  # of a pixel; with less tissue it is background
_FIRST_OWN_LABEL = 101


def true_maps(subject: Subject, centre: Plane, time_s: float) -> dict[str, np.ndarray]:
    """(z, y, x) for the image that is centred on a plane. All maps are 0 in the background."""
    planes = [_of_plane(subject, plane, time_s) for plane in centre.partitions(subject.model.image)]
    return {name: np.stack([each[name] for each in planes]) for name in planes[0]}


def _of_plane(subject: Subject, plane: Plane, time_s: float) -> dict[str, np.ndarray]:
    tissues, physics = subject.model.phantom.tissues, subject.model.physics
    grid, pose = Grid.of_pixels(plane, subject.model.image), subject.pose(time_s)
    found = subject.model.compartments(grid, pose)
    amounts = np.abs([found.get(tissue, np.zeros(grid.shape)) for tissue in tissues])
    protons = amounts * np.reshape([tissue.proton_density for tissue in tissues], (-1, 1, 1))
    inside = (amounts.sum(axis=0) > _LEAST_FILLING) & protons.any(axis=0)
    shares = protons[:, inside] / protons[:, inside].sum(axis=0)
    labels = [each.label if isinstance(each, BuiltIn) else own for own, each in enumerate(tissues, _FIRST_OWN_LABEL)]

    def filled(values: np.ndarray, dtype: type = np.float32) -> np.ndarray:
        image: np.ndarray = np.zeros(grid.shape, dtype)
        image[inside] = values
        return image

    # Where tissues share a pixel, its signal starts to relax at the mean of their rates.
    rates = {name: [1 / getattr(tissue, name) for tissue in tissues] for name in ("t1_s", "t2_s", "t2_star_s")}
    return {
        "labels": filled(np.take(labels, amounts[:, inside].argmax(axis=0)), np.int32),
        **{name: filled(1 / np.maximum(np.dot(own, shares), np.finfo(np.float32).tiny)) for name, own in rates.items()},
        "fat_fraction": filled(np.dot([tissue.chemical_shift_ppm != 0 for tissue in tissues], shares)),
        "field_hz": filled(physics.off_resonance_hz + subject.model.field_hz(grid, pose)[inside]),
    }
