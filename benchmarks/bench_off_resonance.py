"""b0_correction on the brain with a shim error of 120 Hz: what it gains and what it costs, on the presets' defaults."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

from benchmarks.harness import Row, costs, timed
from recon_server.pipeline import Calibration, assemble, reconstruct_frame
from recon_server.recipe import Recipe
from recon_server.weights import WeightStore
from scanner_sim.emulator.emulation import emulate_preset
from scanner_sim.run.accuracy import nrmse
from scanner_sim.source import Source

CASES = [
    ("spiral", "gridding", {"b0_prescan": True}),
    ("spiral", "cg-sense", {"b0_prescan": True}),
    ("spiral", "sparse", {"b0_prescan": True, "acceleration": 2}),
    ("epi", "fft", {"b0_prescan": True}),
    ("epi", "fft", {"blips": "alternating", "repetitions": 2}),
]


def measured(source: Source, algorithm: str, corrected: bool) -> tuple[float, Callable[[], object]]:
    """The first image's NRMSE, and the work for one more such frame."""
    recipe = Recipe.parse(algorithm, {"b0_correction": corrected}, WeightStore())
    first = next(assemble(source.batches(), source.header, recipe, lambda notice: None))
    later = partial(reconstruct_frame, Calibration(recipe, first), replace(first, calibrates=False, field_source=None))
    (image,) = later().images
    assert source.truth
    return nrmse(image.data[0, 0], source.truth(image.header)), later


def rows() -> Iterator[Row]:
    for preset, algorithm, settings in CASES:
        source = emulate_preset(preset, {"phantom": "brain", "shim_error_hz": 120} | settings).source
        (before, plain), (after, corrected) = (measured(source, algorithm, wanted) for wanted in (False, True))
        what = f"{preset}, `{algorithm}`, {'prescan' if 'b0_prescan' in settings else 'opposite blips'}"
        yield Row(f"{what}: NRMSE", f"{after:.4f}", f"uncorrected, {before:.4f}", after / before, at_most=0.25)
        corrected_s, plain_s = timed(corrected, plain, rounds=3)
        yield costs(f"{what}: a frame", corrected_s, "uncorrected", plain_s, at_most=6)
