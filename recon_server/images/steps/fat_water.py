"""`fat-water`: water, fat, the fat fraction, the field and R2*, from three or more gradient echoes."""

from importlib import import_module
from typing import Literal

import numpy as np
from pydantic import Field

from protocol.data import GAMMA_HZ_PER_T, Image
from protocol.errors import InputError
from protocol.support.options import Options
from recon_server.images.steps.contrasts import by_echo_time, complex_series, stated, threshold_field, tissue
from recon_server.images.steps.interface import WARNING, ImageStep
from recon_server.numerics.chemical_shift import EchoModel, disagreement, polarity_phase, separate, surveyed
from recon_server.numerics.labelling import compiled_sweep
from recon_server.numerics.relaxation import noise_floor

_NAME = "fat-water"
_LEAST_CONTRAST = 0.1  # below it, the separation more than triples the noise
_CLEARLY_BETTER, _LEAST_GAIN = 0.85, 1e-3  # a misfit's ratio to another, and their difference
_CLEARLY_BIPOLAR = 0.6  # the same ratio, where no flag says that echoes were read backwards


class FatWaterParameters(Options):
    threshold: float = threshold_field(0.05)
    phase_sign: Literal[-1, 1] = Field(
        -1, description="The scanner's sign of phase: an off-resonance f adds exp(sign × 2πi f t)"
    )
    bipolar: bool | None = Field(
        None, description="Every other echo was read backwards; by default from the readouts' flags, or from the fit"
    )
    field_t: float | None = Field(None, gt=0, le=30, description="The field strength; by default the header's")


def _add_maps(images: list[Image], parameters: FatWaterParameters) -> list[Image]:
    ordered, times_s = by_echo_time(_NAME, images, fewest=3)
    echoes, first = complex_series(_NAME, ordered), ordered[0]
    model = EchoModel(times_s, _field_t(first, parameters) * GAMMA_HZ_PER_T * 1e-6)
    inside, scale = tissue(echoes, parameters.threshold, noise_floor(np.abs(echoes))), np.abs(echoes).max()
    water = fat = field_hz = r2_star = np.zeros(inside.shape)
    warnings = []
    if scale:
        echoes = ((echoes if parameters.phase_sign < 0 else echoes.conj()) / scale).astype(np.complex64)
        echoes = _as_if_monopolar(echoes, model, ordered, parameters.bipolar)
        water, fat, field_hz, r2_star = separate(echoes, model, _voxel_mm(first))
        warnings = _doubts(echoes, model, parameters)

    def series(name: str, values: np.ndarray, **meta: object) -> Image:
        return first.with_pixels(values.astype(np.float32), series=name, **meta)

    fraction = fat / np.maximum(water + fat, 1e-30)
    return [
        *images,
        series("water", water * scale),
        series("fat", fat * scale),
        series("fat-fraction", fraction * inside, **{WARNING: warnings} if warnings else {}),
        series("field-map", np.where(inside, field_hz, 0), Units="Hz"),
        series("r2-star", r2_star * inside, Units="1/s"),
    ]


def _field_t(image: Image, parameters: FatWaterParameters) -> float:
    found = stated([image], "MagneticFieldStrength")
    if field_t := parameters.field_t or (found is not None and 0 < found[0] <= 30 and found[0]):
        return float(field_t)
    raise InputError(f"{_NAME} needs the field strength, which the header lacks; give it as field_t", "field_t")


def _voxel_mm(image: Image) -> np.ndarray:
    sizes = image.header["field_of_view"][::-1] / image.data.shape[1:]
    return sizes if ((sizes > 0) & np.isfinite(sizes)).all() else np.ones(3)


def _as_if_monopolar(echoes: np.ndarray, model: EchoModel, images: list[Image], bipolar: bool | None) -> np.ndarray:
    flags = np.array(["ReversedReadout" in image.meta for image in images])
    flagged = flags.any() and not flags.all()
    if bipolar is False:
        return echoes
    backwards = flags if flagged else np.arange(len(echoes)) % 2 == 1
    phase = polarity_phase(echoes, backwards, model) * backwards[:, None, None, None]
    corrected, pixels = (echoes * np.exp(-1j * phase)).astype(np.complex64), surveyed(echoes)
    before, after = (model.misfit(each[:, pixels].T) for each in (echoes, corrected))
    return corrected if bipolar or flagged or after < min(_CLEARLY_BIPOLAR * before, before - _LEAST_GAIN) else echoes


def _doubts(echoes: np.ndarray, model: EchoModel, parameters: FatWaterParameters) -> list[str]:
    if model.contrast < _LEAST_CONTRAST:
        return ["water and fat may be noisy or swapped: at these echo times, the phase between them hardly changes"]
    own, other = disagreement(echoes, model), disagreement(echoes.conj(), model)
    if other < min(_CLEARLY_BETTER * own, own - _LEAST_GAIN):
        return [f"water and fat may be swapped: the echoes fit clearly better with phase_sign={-parameters.phase_sign}"]
    return []


def _warm_up() -> None:
    for library in ("scipy.fft", "scipy.ndimage", "scipy.optimize", "scipy.sparse.csgraph"):
        import_module(library)
    compiled_sweep()


FAT_WATER = ImageStep(
    _NAME,
    "Adds water, fat, the fat fraction, the field and R2*, from three or more echoes",
    _add_maps,
    FatWaterParameters,
    group="echoes",
    needs_phase=True,
    warm_up=_warm_up,
)
