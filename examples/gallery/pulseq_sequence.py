"""Your own Pulseq sequence

A spoiled gradient echo, written with PyPulseq (the extra `pulseq`), and played with and without its RF spoiling.
"""

import matplotlib.pyplot as plt
import numpy as np
import pypulseq as pp

import scanner_sim

SIZE, FOV_M, SLICE_M = 96, 0.256, 0.005
system = pp.Opts(max_grad=30, grad_unit="mT/m", max_slew=150, slew_unit="T/m/s")


def write_sequence(path, phase_step_deg):
    sequence = pp.Sequence(system)
    pulse, select, rephase = pp.make_sinc_pulse(
        np.radians(30), duration=1e-3, slice_thickness=SLICE_M, system=system, return_gz=True, use="excitation"
    )
    read = pp.make_trapezoid("x", flat_area=SIZE / FOV_M, flat_time=1.92e-3, system=system)
    adc = pp.make_adc(SIZE, duration=read.flat_time, delay=read.rise_time, system=system)
    prephase = pp.make_trapezoid("x", area=-read.area / 2, duration=1e-3, system=system)
    spoil = pp.make_trapezoid("z", area=4 / SLICE_M, system=system)
    for shot in range(-150, SIZE):  # the first 150 reach the steady state, and are not sampled
        pulse.phase_offset = adc.phase_offset = np.radians(phase_step_deg * shot * (shot + 1) / 2 % 360)
        encode = pp.make_trapezoid("y", area=(max(shot, 0) - SIZE // 2) / FOV_M, duration=1e-3, system=system)
        sequence.add_block(pulse, select)
        sequence.add_block(prephase, encode, rephase)
        sequence.add_block(read, *([adc] if shot >= 0 else []))
        sequence.add_block(spoil, pp.scale_grad(encode, -1), pp.make_delay(0.016))
    sequence.set_definition("FOV", [FOV_M, FOV_M, SLICE_M])
    sequence.write(path)


figure, panels = plt.subplots(1, 2, figsize=(5.4, 2.9), layout="constrained")
for panel, (title, phase_step_deg) in zip(panels, {"RF spoiling, 117°": 117, "none": 0}.items(), strict=True):
    write_sequence("gre.seq", phase_step_deg)
    panel.imshow(scanner_sim.scan("gre.seq").images[0], cmap="gray")
    panel.set_title(title)
    panel.set_axis_off()
figure.savefig("pulseq_sequence.png")
