"""Draws what the emulator's imperfections do to an image.

python -m benchmarks.artefact_figure [PICTURE.png]
"""

import sys

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

import scanner_sim
from scanner_sim.links.embedded import embedded_server

CASES = (
    ("epi", {}, {}),
    ("epi", {}, {"ghost_correction": False}),
    ("epi", {"shim_error_hz": 120}, {}),
    ("epi", {"chemical_shift": True}, {}),
    ("spiral", {"shim_error_hz": 300}, {}),
    ("radial", {"gradient_delay_s": 5e-6}, {}),
    ("gre", {"motion_m": 0.004}, {}),
    ("gre", {"phantom": "breathing"}, {}),
)


def main(path: str = "docs/figures/artefacts.png") -> None:
    figure = Figure(figsize=(10, 5.4), layout="constrained")
    with embedded_server() as address:
        for axes, (preset, settings, parameters) in zip(figure.subplots(2, 4).flat, CASES, strict=True):
            image = scanner_sim.scan(preset, server=address, matrix=128, parameters=parameters, **settings).images[0]
            axes.imshow(image, cmap="gray", vmin=0, vmax=np.percentile(image, 99.5))
            words = [f"{name}={value}".lower() for name, value in (settings | parameters).items()]
            axes.set_title(" ".join([preset, *words]), fontsize=10)
            axes.set_axis_off()
    figure.savefig(path, dpi=90)
    Image.open(path).convert("L").save(path, optimize=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
