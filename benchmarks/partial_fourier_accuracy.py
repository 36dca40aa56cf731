"""The table and the figure of docs/reference/partial-fourier.md: `python -m benchmarks.partial_fourier_accuracy`."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import scipy.ndimage

from benchmarks.harness import emulated_kspace
from recon_server import reconstruct
from recon_server.numerics.coils import root_sum_of_squares
from recon_server.numerics.fourier import to_image
from scanner_sim.run.accuracy import inside_object, nrmse
from tests.support import truncate

FRACTION = 0.625
FIGURE = Path(__file__).parent.parent / "docs/figures/sharp-phase.png"
REAL_SCANS = ("brain4", "brain8", "head1", "brain16")


def sharp_phase_errors(**settings: Any) -> tuple[np.ndarray, dict[str, tuple[np.ndarray, np.ndarray]]]:
    """The pixels around the phase changes, and each method's maps of error.

    The magnitude's error is a fraction of the mean magnitude there, and the phase's is in radians.
    """
    full = emulated_kspace(phantom="sharp-phase", **settings)
    truth = to_image(full)
    change = root_sum_of_squares(truth - to_image(emulated_kspace(phantom="head", **settings)))
    around = scipy.ndimage.binary_dilation(change > 0.3 * change.max(), iterations=4)
    magnitude, maps = root_sum_of_squares(truth), {}
    for method in ("fft", "pocs", "pf-cnn"):
        result = reconstruct(truncate(full, FRACTION), method)
        phase = np.angle(np.sum(to_image(result.kspace) * truth.conj(), axis=0))
        maps[method] = (result.image - magnitude) / magnitude[around].mean(), phase * inside_object(magnitude)
    return around, maps


def draw_sharp_phase() -> None:
    from matplotlib.figure import Figure

    around, maps = sharp_phase_errors()
    image = reconstruct(emulated_kspace(phantom="sharp-phase")).complex_image
    truths = np.abs(image), np.angle(image) * inside_object(np.abs(image))
    figure = Figure(figsize=(10, 5.6), dpi=80, layout="constrained")
    for index, (row, kind) in enumerate(zip(figure.subplots(2, 4), ("magnitude", "phase"), strict=True)):
        row[0].imshow(truths[index], cmap="gray")
        row[0].set_title(f"fully sampled\n{kind}")
        for axes, (method, errors) in zip(row[1:], maps.items(), strict=True):
            shown = axes.imshow(np.abs(errors[index]), cmap="gray_r", vmin=0, vmax=0.3)
            axes.set_title(f"{method}\n{kind} error {np.sqrt(np.mean(errors[index][around] ** 2)):.3f}")
        figure.colorbar(shown, ax=row, shrink=0.8, label=("of the local magnitude", "radians")[index])
        for axes in row:
            axes.set(xlim=(25, 230), ylim=(245, 5), xticks=[], yticks=[])
    FIGURE.parent.mkdir(exist_ok=True)
    figure.savefig(FIGURE)


def print_table() -> None:
    scans = {"head": emulated_kspace(), "noisy head": emulated_kspace(noise=0.1)}
    if folder := os.environ.get("SPINWIRE_DATA"):
        scans |= {name: np.load(Path(folder) / f"cartesian/{name}.npy") for name in REAL_SCANS}
    runs: dict[str, dict[str, Any]] = {
        f"`{name}`": {"algorithm": name}
        for name in ("fft", "homodyne", "conjugate-synthesis", "cuppen", "pocs", "pf-cnn")
    }
    for name, value in ("network", "deep"), ("mode", "tuned"), ("mode", "offline"):
        runs[f"`pf-cnn`, `{name}={value}`"] = {"algorithm": "pf-cnn", name: value}
    print(f"| Method | {' | '.join(scans)} |\n|{' --- |' * (len(scans) + 1)}")
    for label, run in runs.items():
        errors = (
            nrmse(reconstruct(truncate(full, FRACTION), **run).image, reconstruct(full).image)
            for full in scans.values()
        )
        print(f"| {label} | {' | '.join(f'{100 * error:.2f}' for error in errors)} |", flush=True)


if __name__ == "__main__":
    draw_sharp_phase()
    print_table()
