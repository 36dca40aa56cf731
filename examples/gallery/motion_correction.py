"""Following a moving head

The head drifts by 8 mm and 6° during an EPI series. With feedback, `track-motion` moves the slice after it.
"""

import matplotlib.pyplot as plt
import numpy as np

import scanner_sim

drift = [[0, 0, 0, 0, 0, 0, 0], [1.6, 0.008, 0, 0, 0, 0, 6]]  # rows of a time, three shifts and three rotations
scan = {"matrix": 96, "coils": 4, "repetitions": 16, "motion": drift, "algorithm": "track-motion"}
ignored, obeyed = (scanner_sim.scan("epi", feedback=feedback, **scan).images for feedback in (False, True))

pictures = {
    "first image": obeyed[0],
    "last − first, no feedback": np.abs(ignored[-1] - ignored[0]),
    "last − first, with feedback": np.abs(obeyed[-1] - obeyed[0]),
}
figure, panels = plt.subplots(1, 3, figsize=(8, 2.9), layout="constrained")
for panel, (title, picture) in zip(panels, pictures.items(), strict=True):
    panel.imshow(picture, cmap="gray", vmin=0, vmax=0.8 * obeyed.max())
    panel.set_title(title)
    panel.set_axis_off()
figure.savefig("motion_correction.png")
