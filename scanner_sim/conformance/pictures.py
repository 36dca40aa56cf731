"""An image beside its truth and their difference, as one PNG."""

import io

import numpy as np
from PIL import Image, ImageDraw

from scanner_sim.run.accuracy import fit_scale

_PANEL = 256
_GAP = 4
_CAPTION = 16
_DIFFERENCE_GAIN = 4


def comparison_png(image: np.ndarray, truth: np.ndarray) -> bytes:
    """Both are (y, x). Images of different sizes have no difference, and are shown side by side."""
    image = np.nan_to_num(np.abs(image).astype(np.float64), posinf=0)
    white = float(truth.max())
    panels = {"truth": truth / white}
    if image.shape == truth.shape and (fitted := fit_scale(image, truth)).any():
        panels["image"] = fitted / white
        panels[f"difference x {_DIFFERENCE_GAIN}"] = _DIFFERENCE_GAIN * np.abs(fitted - truth) / white
    else:
        panels["image"] = image / (image.max() or 1)
    sheet = Image.new("L", (len(panels) * (_PANEL + _GAP) - _GAP, _CAPTION + _PANEL), 48)
    for index, (caption, values) in enumerate(panels.items()):
        left, zoom = index * (_PANEL + _GAP), _PANEL / max(values.shape)
        panel = Image.fromarray(np.round(255 * np.clip(values, 0, 1)).astype(np.uint8))
        size = max(1, round(panel.width * zoom)), max(1, round(panel.height * zoom))
        sheet.paste(panel.resize(size, Image.Resampling.BOX), (left, _CAPTION))
        ImageDraw.Draw(sheet).text((left + 3, 2), caption, fill=255)
    png = io.BytesIO()
    sheet.save(png, "PNG")
    return png.getvalue()
