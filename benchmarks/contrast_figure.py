"""The brain's contrasts in docs/reference/signal-model.md: `python -m benchmarks.contrast_figure`."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import scanner_sim

SCANS = {
    "T1-weighted": ("mprage", {"matrix": 192, "partitions": 48, "slice_thickness_m": 0.001}),
    "T2-weighted": ("tse", {"matrix": 256, "te_s": 0.09}),
    "FLAIR": ("tse", {"matrix": 256, "te_s": 0.11, "ti_s": 2.35, "echo_train_length": 21}),
    "bSSFP with bands": ("bssfp", {"matrix": 256, "shim_error_hz": 130, "tr_s": 0.006, "dummy_shots": 400}),
    "Diffusion, b = 1000 s/mm²": ("epi", {"b_value_s_per_mm2": 1000, "acceleration": 2}),
}

if __name__ == "__main__":
    figure = Figure(figsize=(12, 3.1), dpi=90, layout="constrained")
    for axes, (title, (preset, settings)) in zip(figure.subplots(1, len(SCANS)), SCANS.items(), strict=True):
        images = scanner_sim.scan(preset, phantom="brain", coils=4, **settings).images
        size, image = images.shape[-1], images[len(images) // 2]
        brain = image[size // 4 : -size // 4, size // 3 : -size // 3]
        white = 1.25 * np.percentile(brain, 99)
        axes.imshow(image[size // 20 : -size // 20, size // 8 : -size // 8], cmap="gray", vmin=0, vmax=white)
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(Path(__file__).parent.parent / "docs/figures/contrasts.png")
