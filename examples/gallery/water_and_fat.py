"""Water, fat and the field

The step `fat-water` fits six echoes of the chest, scanned with a poor shim.
"""

import matplotlib.pyplot as plt

import scanner_sim

settings = {"phantom": "heart", "matrix": 128, "echoes": 6, "chemical_shift": True, "shim_error_hz": 100}
result = scanner_sim.scan("gre", algorithm="fat-water", parameters={"threshold": 0.2}, **settings)

styles = {
    "water": {"cmap": "gray"},
    "fat": {"cmap": "gray"},
    "fat-fraction": {"cmap": "magma", "vmin": 0, "vmax": 1},
    "field-map": {"cmap": "RdBu_r", "vmin": -100, "vmax": 100},
}
figure, panels = plt.subplots(1, 4, figsize=(8, 2.3), layout="constrained")
for panel, (name, style) in zip(panels, styles.items(), strict=True):
    shown = panel.imshow(result.maps[name][0], **style)
    panel.set_title(name)
    panel.set_axis_off()
figure.colorbar(shown, label="Hz", shrink=0.8)
figure.savefig("water_and_fat.png")
