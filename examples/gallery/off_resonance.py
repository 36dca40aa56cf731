"""Deblurring a spiral

A poor shim blurs a spiral scan. `b0_correction` measures the field in a short prescan, and allows for it.
"""

import matplotlib.pyplot as plt

import scanner_sim

raw = scanner_sim.acquire("spiral", matrix=128, interleaves=4, coils=4, shim_error_hz=120, b0_prescan=True)

pictures = {
    "as acquired": scanner_sim.replay(raw).images[0],
    "corrected": scanner_sim.replay(raw, parameters={"b0_correction": True}).images[0],
    "truth": raw.truth[0],
}
figure, panels = plt.subplots(1, 3, figsize=(8, 2.9), layout="constrained")
for panel, (title, picture) in zip(panels, pictures.items(), strict=True):
    panel.imshow(picture, cmap="gray", vmin=0, vmax=6 * picture.mean())
    panel.set_title(title)
    panel.set_axis_off()
figure.savefig("off_resonance.png")
