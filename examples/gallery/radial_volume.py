"""A 3D radial scan

Three planes through one volume, from spokes in all directions of space.
"""

import matplotlib.pyplot as plt

import scanner_sim

volume = scanner_sim.scan("radial-3d", matrix=64, coils=1, coil_type="uniform").images  # (z, y, x)

planes = {"axial": volume[32], "coronal": volume[::-1, 32], "sagittal": volume[::-1, :, 29]}
figure, panels = plt.subplots(1, 3, figsize=(8, 2.9), layout="constrained")
for panel, (title, plane) in zip(panels, planes.items(), strict=True):
    panel.imshow(plane, cmap="gray", vmin=0, vmax=0.7 * volume.max(), interpolation="bicubic")
    panel.set_title(title)
    panel.set_axis_off()
figure.savefig("radial_volume.png")
