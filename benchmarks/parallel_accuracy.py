"""The tables and the figures of docs/reference/parallel-imaging.md: `python -m benchmarks.parallel_accuracy`.

It needs `bart`, and the real scans in the folder that SPINWIRE_DATA names.
"""

import os
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from benchmarks import bart
from benchmarks.harness import emulated_kspace
from recon_server import reconstruct
from recon_server.numerics.fourier import to_image, to_kspace
from scanner_sim.run.accuracy import fit_scale, nrmse
from scanner_sim.sequences.line_pattern import LinePattern
from tests.fold_over import fold_over

METHODS = ("grappa", "sense", "pruno", "sparse")
FIGURES = Path(__file__).parent.parent / "docs/figures"
EMULATED: dict[str, tuple[int, dict[str, Any]]] = {
    "head": (4, {}),
    "clean head": (4, {"noise": 1e-4}),
    "noisy head": (3, {"noise": 0.1}),
    "head, 4 coils": (3, {"coils": 4}),
    "head, 32 coils": (6, {"coils": 32}),
    "Shepp-Logan, noisy, 4 coils": (2, {"phantom": "shepp-logan", "coils": 4, "noise": 0.15}),
    "head larger than the FOV": (3, {"fov_m": "0.256x0.16"}),
}
REAL = {"brain4": 3, "brain8": 4, "brain16": 4, "phantom16": 4}


def thinned(full: np.ndarray, factor: int) -> np.ndarray:
    kept = LinePattern(acceleration=factor).frame_lines(full.shape[1])[0]
    return full * np.isin(np.arange(full.shape[1]), kept)[:, None]


def real_scan(name: str) -> np.ndarray:
    return np.load(Path(os.environ["SPINWIRE_DATA"]) / f"cartesian/{name}.npy")


def print_table() -> None:
    print(f"| Scan | R | {' | '.join(f'`{method}`' for method in METHODS)} |\n|{' --- |' * (len(METHODS) + 2)}")
    for name, (factor, settings) in EMULATED.items():
        noisy, exact = thinned(emulated_kspace(**settings), factor), emulated_kspace(**settings | {"noise": 0})
        truth = reconstruct(exact).image
        cells = [
            f"{100 * nrmse(reconstruct(noisy, method).image, truth):.2f} / {100 * fold_over(method, noisy, exact):.1f}"
            for method in METHODS
        ]
        print(f"| {name} | {factor} | {' | '.join(cells)} |", flush=True)
    for name, factor in REAL.items():
        full = real_scan(name)
        errors = [nrmse(reconstruct(thinned(full, factor), each).image, reconstruct(full).image) for each in METHODS]
        print(f"| {name} | {factor} | {' | '.join(f'{100 * error:.2f}' for error in errors)} |", flush=True)


def _show(axes: Any, image: np.ndarray, white: float, title: str = "") -> None:
    axes.imshow(image, cmap="gray", vmin=0, vmax=white, interpolation="none")
    axes.set(title=title, xticks=[], yticks=[])


def draw_comparison() -> None:
    full = real_scan("brain8")
    kspace, truth = thinned(full, 4), reconstruct(full).image
    images = {method: reconstruct(kspace, method).image for method in ("grappa", "pruno", "sparse")}
    with bart.workspace(k=kspace.T[:, :, None]) as folder:
        bart.run(folder, bart.MAPS)
        images["BART l1, tuned"] = bart.l1_image(folder, truth)
    figure, white = Figure(figsize=(11, 4.6), dpi=90, layout="constrained"), np.percentile(truth, 99.5)
    for (above, below), (name, image) in zip(figure.subplots(2, 4).T, images.items(), strict=True):
        _show(above, fit_scale(image, truth), white, f"{name}: {100 * nrmse(image, truth):.1f} %")
        _show(below, np.abs(fit_scale(image, truth) - truth), white / 5)
    figure.savefig(FIGURES / "parallel-comparison.png")


def draw_faint_details() -> None:
    """Spots of 2 x 2 pixels, whose contrast is a multiple of the noise in the fully sampled image."""
    coils, contrasts = to_image(emulated_kspace(noise=0)), (1, 2, 4, 8, 16)
    noise = emulated_kspace(noise=0.03) - to_kspace(coils)
    plain, spots = np.linalg.norm(coils, axis=0), np.zeros((len(contrasts), 256, 256))
    for index, contrast in enumerate(contrasts):
        for row in range(150, 186, 7):
            spots[index, row : row + 2, 92 + 17 * index : 94 + 17 * index] = contrast * noise.real.std()
    marked = to_kspace(coils * (1 + spots.sum(axis=0) / np.maximum(plain, 1e-9))) + noise
    figure = Figure(figsize=(11, 2.5), dpi=90, layout="constrained")
    for axes, (method, factor) in zip(figure.subplots(1, 3), [("fft", 1), ("pruno", 4), ("sparse", 4)], strict=True):
        image, without = (
            reconstruct(thinned(each, factor), method).image for each in (marked, to_kspace(coils) + noise)
        )
        kept = [np.vdot(image - without, own) / np.vdot(own, own) for own in spots]
        print(f"{method} keeps of the spots' contrast: {', '.join(f'{share:.2f}' for share in kept)}")
        _show(axes, image[140:192, 80:176], 1.6 * np.median(plain[140:192, 80:176]), f"{method}, R = {factor}")
    figure.savefig(FIGURES / "faint-details.png")


if __name__ == "__main__":
    draw_comparison()
    draw_faint_details()
    print_table()
