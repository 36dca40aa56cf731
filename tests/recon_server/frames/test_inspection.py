"""Later frames take a short cut if they resemble their slice's first. It must hide nothing."""

import numpy as np
import pytest

from recon_server.assembly.assembled import Kspace
from recon_server.frames import cutter, inspection
from recon_server.frames.inspection import Content, Inspection, Inspector, inspect
from recon_server.pipeline import Calibration, assemble, reconstruct_frame
from recon_server.recipe import Recipe
from tests.scans import header, lines
from tests.support import coil_images, to_kspace, with_noise

CLEAN = to_kspace(coil_images((63, 80), coils=4))
PEAK = np.abs(CLEAN).max()


def kspace(data):
    return Kspace(data[None].astype(np.complex64), np.ones((1, *data.shape[1:]), bool))


def spiked(height):
    data = CLEAN.copy()
    data[:, 10, 17] += height * PEAK
    return data


@pytest.mark.parametrize(
    "later",
    [
        spiked(0.1),
        spiked(50),
        0.01 * spiked(0.1),
        0 * CLEAN,
        with_noise(0 * CLEAN, PEAK),
        with_noise(0 * CLEAN, 0.001),
        np.roll(CLEAN, 20, axis=1),
        np.repeat(CLEAN[:, 31:32], 63, axis=1),
    ],
)
def test_a_fault_in_a_later_frame_is_found(later):
    assert Inspector(kspace(CLEAN), 1, False)(kspace(later)) == inspect(kspace(later)) != Inspection(Content.ECHO)


def test_a_series_is_inspected_in_full_once_and_each_frame_is_cut_once(monkeypatch):
    calls = []
    for module, name in (inspection, "_inspected"), (cutter, "Slab"):
        real = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *a, real=real, name=name, **k: calls.append(name) or real(*a, **k))
    recipe, scan = Recipe.parse("fft", {}, None), header((63, 80), counts={"repetition": 3})
    batches = [lines(with_noise(CLEAN, 0.001, seed), repetition=seed) for seed in range(3)]
    frames = list(assemble(batches, scan, recipe, print))
    calibration = Calibration(recipe, frames[0])
    assert all(reconstruct_frame(calibration, frame).images for frame in frames)
    assert calls == ["_inspected", "Slab", "Slab", "Slab"]
