"""Parallel imaging

One noisy scan with every fourth line, reconstructed from its array in four ways.
"""

import matplotlib.pyplot as plt

import recon_server
import scanner_sim

raw = scanner_sim.acquire("gre", matrix=192, acceleration=4, noise=0.04)

figure, panels = plt.subplots(1, 4, figsize=(8, 2.3), layout="constrained")
for panel, algorithm in zip(panels, ["fft", "grappa", "pruno", "sparse"], strict=True):
    image = recon_server.reconstruct(raw.kspace[0], algorithm).image
    panel.imshow(image, cmap="gray", vmin=0, vmax=0.7 * image.max())
    panel.set_title(algorithm)
    panel.set_axis_off()
figure.savefig("parallel_imaging.png")
