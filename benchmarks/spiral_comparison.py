"""Redraws the comparison of Ahn et al. through the real client and server, and prints its table of errors.

python -m benchmarks.spiral_comparison [PICTURE.png]
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

import scanner_sim

GREY_LEVEL = 128
SIZE = 128
DISC_RADIUS = 62  # pixels: the errors count within what the projections span
ERROR_RANGE = 20

METHODS = {
    "spiral-interp": ("spiral-interp", {}),
    "dc_offset=none": ("spiral-polar", {"dc_offset": "none"}),
    "dc_offset=area": ("spiral-polar", {"dc_offset": "area"}),
    "gridding": ("gridding", {}),
    "dc_offset=fit": ("spiral-polar", {"dc_offset": "fit"}),
}


def scan_all() -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The truth and each method's image in grey levels. One factor, taken from the truth, scales them all."""
    results = {
        label: scanner_sim.scan("spiral-square", algorithm=algorithm, parameters=parameters)
        for label, (algorithm, parameters) in METHODS.items()
    }
    truth = results["gridding"].truth[0]
    scale = GREY_LEVEL / truth[truth > truth.max() / 2].mean()
    return scale * truth, {label: scale * result.images[0] for label, result in results.items()}


def rms_error(image: np.ndarray, truth: np.ndarray) -> float:
    disc = np.hypot(*(np.indices(truth.shape) - SIZE // 2)) < DISC_RADIUS
    return float(np.sqrt(np.mean((image - truth)[disc] ** 2)))


def draw(truth: np.ndarray, images: dict[str, np.ndarray]) -> Figure:
    figure = Figure(figsize=(12, 9), layout="constrained")
    rows = figure.subplots(4, len(images), sharey="row")
    for (picture, errors, horizontal, diagonal), (label, image) in zip(rows.T, images.items(), strict=True):
        picture.set(title=f"{label}\nRMS error {rms_error(image, truth):.2f}", xticks=[], yticks=[])
        levels = picture.imshow(image, cmap="gray", vmin=0, vmax=160)
        errors.set(xticks=[], yticks=[])
        differences = errors.imshow(image - truth, cmap="RdBu_r", vmin=-ERROR_RANGE, vmax=ERROR_RANGE)
        for axes, profile in (horizontal, lambda values: values[SIZE // 2]), (diagonal, np.diagonal):
            axes.plot(profile(truth), color="0.7", linewidth=2.5, label="truth")
            axes.plot(profile(image), color="C0", linewidth=1, label="image")
        diagonal.set_xlabel("pixel")
    for axes, name in zip(rows[:, 0], ("Image", "Error", "Horizontal profile", "Diagonal profile"), strict=True):
        axes.set_ylabel(name)
    figure.colorbar(levels, ax=rows[0], label="grey level")
    figure.colorbar(differences, ax=rows[1], label="grey level")
    rows[2, -1].legend(loc="lower center", fontsize="small")
    return figure


def main(picture: str = "spiral-comparison.png") -> None:
    truth, images = scan_all()
    print("| Method | RMS error, grey levels |\n| --- | --- |")
    for label, image in images.items():
        print(f"| `{label}` | {rms_error(image, truth):.2f} |")
    Path(picture).parent.mkdir(parents=True, exist_ok=True)
    draw(truth, images).savefig(picture, dpi=90)
    Image.open(picture).convert("RGB").quantize().save(picture)  # a palette makes the file a third of the size


if __name__ == "__main__":
    main(*sys.argv[1:])
