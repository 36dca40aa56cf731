"""`field-map`: the off-resonance in Hz, from how the phase advances between echoes."""

import numpy as np

from protocol.data import Image
from protocol.support.options import Options
from recon_server.calibration.field import field_of_echoes
from recon_server.images.steps.contrasts import by_echo_time, complex_series, threshold_field, tissue
from recon_server.images.steps.interface import ImageStep

_NAME = "field-map"


class FieldMapParameters(Options):
    threshold: float = threshold_field(0.1)


def _add_field_map(images: list[Image], parameters: FieldMapParameters) -> list[Image]:
    ordered, times_s = by_echo_time(_NAME, images, fewest=2)
    echoes = complex_series(_NAME, ordered)
    inside = tissue(echoes, parameters.threshold)
    field_hz = field_of_echoes(echoes, times_s, inside)
    # Integer pixels and DICOM have no NaN, so a series of its own tells a masked pixel from 0 Hz.
    return [
        *images,
        ordered[0].with_pixels(field_hz.astype(np.float32), series=_NAME, Units="Hz"),
        ordered[0].with_pixels(inside.astype(np.uint16), series=f"{_NAME}-mask"),
    ]


FIELD_MAP = ImageStep(
    _NAME,
    "Adds a series with the off-resonance in Hz and one with its mask, from two or more echoes",
    _add_field_map,
    FieldMapParameters,
    group="echoes",
    needs_phase=True,
)
