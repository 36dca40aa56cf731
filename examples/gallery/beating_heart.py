"""A beating heart in real time

Each frame has 13 golden-angle spokes and takes 40 ms. From the left: `gridding`, `temporal` and the truth.
"""

import numpy as np
from PIL import Image

import scanner_sim

raw = scanner_sim.acquire(
    "radial", phantom="heart", matrix=128, angles="golden", spokes=13, tr_s=0.00308, repetitions=30
)
films = [scanner_sim.replay(raw, algorithm=name).images for name in ("gridding", "temporal")] + [raw.truth]

# One beat, without the first frames, which have no past to draw on.
beat = np.concatenate([film[5:] / np.percentile(film, 99.5) for film in films], axis=2)
first, *others = (Image.fromarray((255 * frame.clip(0, 1)).astype(np.uint8) & 0xFC) for frame in beat)
first.save("beating_heart.gif", save_all=True, append_images=others, duration=40, loop=0)
