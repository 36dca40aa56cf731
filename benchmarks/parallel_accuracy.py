"""The table and the figure of docs/parallel-imaging.md: `python -m benchmarks.parallel_accuracy`."""

import os
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from benchmarks.harness import emulated_kspace
from recon_server import reconstruct
from scanner_sim.run.accuracy import nrmse
from scanner_sim.sequences.line_pattern import LinePattern

METHODS = ("grappa", "sense", "pruno")
FACTORS = range(2, 7)
CALIBRATION_LINES = range(12, 33, 4)
FIGURE = Path(__file__).parent.parent / "docs/figures/parallel-sweep.png"
EMULATED: dict[str, tuple[int, dict[str, Any]]] = {
    "head": (4, {}),
    "clean head": (4, {"noise": 1e-4}),
    "noisy head": (3, {"noise": 0.1}),
    "head, 4 coils": (3, {"coils": 4}),
    "head, 32 coils": (6, {"coils": 32}),
    "head larger than the FOV": (3, {"fov_m": "0.256x0.16"}),
}
REAL = {"brain4": 3, "brain8": 4, "brain16": 4, "phantom16": 4}


def errors_percent(full: np.ndarray, truth: np.ndarray, factor: int, lines: int = 24) -> list[float]:
    kept = LinePattern(acceleration=factor, calibration_lines=lines).frame_lines(full.shape[1])[0]
    acquired = full * np.isin(np.arange(full.shape[1]), kept)[:, None]
    return [100 * nrmse(reconstruct(acquired, method).image, truth) for method in METHODS]


def draw_sweep() -> None:
    full, truth = emulated_kspace(), reconstruct(emulated_kspace(noise=0)).image
    figure = Figure(figsize=(11, 3), dpi=90, layout="constrained")
    panels = figure.subplots(1, len(FACTORS))
    for axes, factor in zip(panels, FACTORS, strict=True):
        errors = np.array([errors_percent(full, truth, factor, lines) for lines in CALIBRATION_LINES])
        for method, own, marker in zip(METHODS, errors.T, "s^o", strict=True):
            axes.plot(CALIBRATION_LINES, own, marker=marker, markersize=4, label=method)
        axes.set(title=f"R = {factor}", xlabel="calibration lines", xticks=CALIBRATION_LINES)
        axes.set_ylim(0, 1.1 * errors.max())
        axes.grid(alpha=0.3)
    panels[0].set_ylabel("NRMSE, %")
    panels[0].legend(loc="lower left")
    figure.savefig(FIGURE)


def print_table() -> None:
    def print_row(name: str, factor: int, full: np.ndarray, exact: np.ndarray) -> None:
        errors = errors_percent(full, reconstruct(exact).image, factor)
        print(f"| {name} | {factor} | {' | '.join(f'{error:.2f}' for error in errors)} |", flush=True)

    print(f"| Scan | R | {' | '.join(f'`{method}`' for method in METHODS)} |\n|{' --- |' * (len(METHODS) + 2)}")
    for name, (factor, settings) in EMULATED.items():
        print_row(name, factor, emulated_kspace(**settings), emulated_kspace(**settings | {"noise": 0}))
    if folder := os.environ.get("SPINWIRE_DATA"):
        for name, factor in REAL.items():
            full = np.load(Path(folder) / f"cartesian/{name}.npy")
            print_row(name, factor, full, full)


if __name__ == "__main__":
    draw_sweep()
    print_table()
