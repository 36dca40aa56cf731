"""Twelve subjects, in docs/reference/signal-model.md: `python -m benchmarks.subject_figure`."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import scanner_sim

FLAIR = {"te_s": 0.11, "ti_s": 2.35, "echo_train_length": 21, "lesions": 20}

if __name__ == "__main__":
    figure = Figure(figsize=(12, 5.3), dpi=90, layout="constrained")
    for number, axes in enumerate(figure.subplots(2, 6).flat, 1):
        preset, settings = ("gre", {"tr_s": 0.02, "flip_angle_deg": 30}) if number <= 6 else ("tse", FLAIR)
        (image,) = scanner_sim.scan(preset, phantom="brain", subject=number, matrix=256, noise=0.003, **settings).images
        white = 1.25 * np.percentile(image[64:-64, 85:-85], 99)
        axes.imshow(image[8:-8, 32:-32], cmap="gray", vmin=0, vmax=white)
        axes.set(title=f"subject={number}", xticks=[], yticks=[])
    figure.savefig(Path(__file__).parent.parent / "docs/figures/subjects.png")
