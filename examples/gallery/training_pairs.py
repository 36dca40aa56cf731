"""Training data

An undersampled FLAIR scan, its target and its labels, for one of many subjects. The brain needs the extra `anatomy`.
"""

import matplotlib.pyplot as plt
import numpy as np

import recon_server
import scanner_sim

subject = {"phantom": "brain", "subject": 7, "lesions": 12, "centre_m": (0, 0, 0.018)}
raw = scanner_sim.acquire("tse", matrix=160, ti_s=2.35, acceleration=3, noise=0.002, **subject)

pictures = {
    "k-space, one coil": (np.log1p(np.abs(raw.kspace[0, 0])), "gray"),
    "zero-filled": (recon_server.reconstruct(raw.kspace[0], "fft").image, "gray"),
    "truth": (raw.truth[0], "gray"),
    "labels": (raw.true_maps["labels"][0], "nipy_spectral"),
}
figure, panels = plt.subplots(1, 4, figsize=(8, 2.3), layout="constrained")
for panel, (title, (picture, colours)) in zip(panels, pictures.items(), strict=True):
    panel.imshow(picture, cmap=colours, interpolation="nearest")
    panel.set_title(title)
    panel.set_axis_off()
figure.savefig("training_pairs.png")
