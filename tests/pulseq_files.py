"""Small Pulseq files, written with pypulseq as a user would write them."""

import re

import numpy as np
import pypulseq as pp

FOV_M = 0.256
SYSTEM = pp.Opts(max_grad=32, grad_unit="mT/m", max_slew=150, slew_unit="T/m/s")


def label(**values):
    return [pp.make_label(name, "SET", int(value)) for name, value in values.items()]


class Writer:
    def __init__(self, axes="xyz", fov_m=FOV_M):
        self.sequence, self.shots = pp.Sequence(SYSTEM), 0
        self.read, self.phase, self.select = axes
        if fov_m:
            self.sequence.definitions["FOV"] = [0.005 if axis == self.select else fov_m for axis in "xyz"]

    def add(self, *events):
        self.sequence.add_block(*events)

    def lobe(self, axis, area, duration=1.2e-3):
        return pp.make_trapezoid(axis, area=area, duration=duration, system=SYSTEM)

    def excite(self, position_m=0.0, flip_deg=15, phase=0.0, use="excitation"):
        rf, gradient, rephaser = pp.make_sinc_pulse(
            np.radians(flip_deg), duration=1e-3, slice_thickness=0.005, return_gz=True, system=SYSTEM, use=use
        )
        gradient.channel = rephaser.channel = self.select
        rf.freq_offset = gradient.amplitude * position_m
        rf.phase_offset = phase - 2 * np.pi * rf.freq_offset * rf.center
        self.add(rf, gradient)
        if flip_deg <= 90:
            self.add(rephaser)

    def line(self, line, samples=32, oversampling=1, echoes=1, sign=1, labels=(), shift_m=0.0, kz=0.0, **pulse):
        """One repetition time of an RF-spoiled gradient echo, whose further echoes are bipolar."""
        phase = np.radians(117) * self.shots * (self.shots + 1) / 2 % (2 * np.pi)
        self.shots += 1
        self.excite(phase=phase, **pulse)
        read = pp.make_trapezoid(self.read, flat_area=sign * samples / FOV_M, flat_time=samples * 40e-6, system=SYSTEM)
        adc = pp.make_adc(samples * oversampling, duration=read.flat_time, delay=read.rise_time, phase_offset=phase)
        adc.freq_offset = read.amplitude * shift_m
        self.add(self.lobe(self.read, -read.area / 2), self.lobe(self.phase, line / FOV_M), self.lobe(self.select, kz))
        for echo in range(echoes):
            self.add(pp.scale_grad(read, (-1) ** echo), adc, *labels)
        self.add(self.lobe(self.select, 800), self.lobe(self.phase, -line / FOV_M))

    def train(self, size=32, navigators=0, labelled=False, on_ramps=False, lines=None, **pulse):
        """A single shot of EPI."""
        self.excite(flip_deg=90, **pulse)
        read = pp.make_trapezoid(self.read, amplitude=1, rise_time=120e-6, flat_time=320e-6, system=SYSTEM)
        read = pp.scale_grad(read, size / FOV_M / (read.area if on_ramps else read.flat_area))
        window_s, delay_s = (512e-6, 24e-6) if on_ramps else (320e-6, 120e-6)
        adc = pp.make_adc(2 * size, duration=window_s, delay=delay_s)
        self.add(self.lobe(self.read, -read.area / 2))
        steps = np.diff(range(-size // 2, size // 2) if lines is None else lines, prepend=0)
        for echo in range(navigators + len(steps)):
            if echo >= navigators:
                self.add(self.lobe(self.phase, steps[echo - navigators] / FOV_M, 0.4e-3))
            self.add(pp.scale_grad(read, (-1) ** echo), adc, *(label(NAV=echo < navigators) if labelled else ()))
        self.add(self.lobe(self.select, 800), pp.make_delay(0.5))

    def write(self, folder):
        path = folder / "written.seq"
        self.sequence.write(str(path), check_timing=False)
        return path


def gradient_echo(lines=range(-16, 16), axes="xyz", fov_m=FOV_M, **keywords):
    writer = Writer(axes, fov_m)
    for line in lines:
        writer.line(line, **keywords)
    return writer


def spin_echo(refocusing_deg=180, use="refocusing", inverted=False, diffusion_per_m=0.0):
    writer = Writer()
    read = pp.make_trapezoid("x", flat_area=32 / FOV_M, flat_time=1.28e-3, system=SYSTEM)
    for line in range(-8, 8):
        if inverted:
            writer.excite(flip_deg=170, use="undefined")
        writer.excite(flip_deg=90, use="excitation" if use == "refocusing" else use)
        writer.add(writer.lobe("x", read.area / 2 + diffusion_per_m, 20e-3), writer.lobe("y", -line / FOV_M))
        writer.excite(flip_deg=refocusing_deg, phase=np.pi / 2, use=use)
        # The echo comes as long after the second pulse as that came after the first.
        first_s = writer.sequence.block_durations[writer.sequence.next_free_block_ID - 3]
        writer.add(writer.lobe("x", diffusion_per_m, round(first_s + 20e-3 + 0.62e-3 - 0.64e-3 - read.rise_time, 5)))
        writer.add(read, pp.make_adc(32, duration=read.flat_time, delay=read.rise_time))
        writer.add(pp.make_delay(1.0))
    return writer


def spokes(angles, signs=(1,), numbered=False, size=16):
    writer = Writer()
    read = pp.make_trapezoid("x", flat_area=size / FOV_M, flat_time=size * 40e-6, system=SYSTEM)
    adc = pp.make_adc(2 * size, duration=read.flat_time, delay=read.rise_time)
    for number, angle in enumerate(angles):
        writer.excite()
        writer.add(*pp.rotate(writer.lobe("x", -read.area / 2), angle=angle, axis="z"))
        for sign in signs:
            writer.add(*pp.rotate(pp.scale_grad(read, sign), angle=angle, axis="z"), adc, *label(LIN=number * numbered))
        writer.add(writer.lobe("z", 800))
    return writer


def spiral_shot(writer, size=32, points=1500, dwell_s=5e-6, angle=0.0, turns=None, labels=(), **pulse):
    """An Archimedean spiral, whose gradients start and end at zero."""
    along = np.sin(np.linspace(0, np.pi / 2, points + 1)) ** 2
    k_per_m = size / 2 / FOV_M * along * np.exp(1j * (2 * np.pi * (turns or 0.6 * size) * along + angle))
    gradient, free = np.diff(k_per_m) / 1e-5, pp.Opts(max_grad=1e9, max_slew=1e15)
    writer.excite(**pulse)
    shapes = (
        pp.make_arbitrary_grad(axis, own, first=0, last=0, system=free)
        for axis, own in ((writer.read, gradient.real), (writer.phase, gradient.imag))
    )
    writer.add(*shapes, pp.make_adc(round(points * 1e-5 / dwell_s), dwell=dwell_s), *labels)
    writer.add(writer.lobe(writer.select, 800), pp.make_delay(0.1))
    return writer


def repeated(path, times):
    """The same file with all its blocks that many times, which pypulseq would take long to write."""
    before, blocks, after = re.split(r"(?<=\[BLOCKS\]\n)(.*?)\n\n", path.read_text(), maxsplit=1, flags=re.DOTALL)
    rows = [row.split(maxsplit=1)[1] for row in blocks.splitlines()] * times
    blocks = "".join(f"{number} {row}\n" for number, row in enumerate(rows, 1))
    (longer := path.with_stem(f"{path.stem}_{times}")).write_text(before + blocks + "\n" + after)
    return longer


def one_long_adc():
    """EPI whose ADC runs through the ramps and the blips."""
    writer = Writer()
    writer.excite(flip_deg=90)
    lobe = np.concatenate([np.arange(0.5, 10) / 10, np.ones(32), np.arange(9.5, 0, -1) / 10]) * 1e5 / FOV_M
    blip = (
        np.concatenate([np.zeros(47), np.arange(0.5, 5), np.arange(4.5, 0, -1), np.zeros(47)])[:57] / 25 * 1e5 / FOV_M
    )
    gy = np.zeros(32 * 52 + 5)
    for line in range(31):
        gy[52 * line : 52 * line + 57] += blip
    gx = np.concatenate([lobe * (-1) ** line for line in range(32)])
    writer.add(writer.lobe("x", -lobe.sum() * 0.5e-5), writer.lobe("y", -16 / FOV_M))
    gradients = (pp.make_arbitrary_grad(a, g, first=0, last=0, system=SYSTEM) for a, g in (("x", gx), ("y", gy[:-5])))
    writer.add(*gradients, pp.make_adc(3328, dwell=5e-6))
    return writer


def spokes_in_space(directions, steps, size=16, depth_m=FOV_M):
    """A hard pulse and a spoke along each of (spoke, 3), at each of the `steps` along kz."""
    writer = Writer()
    writer.sequence.definitions["FOV"] = [FOV_M, FOV_M, depth_m]
    pulse = pp.make_block_pulse(np.radians(3), duration=1e-4, system=SYSTEM, use="excitation")
    read = pp.make_trapezoid("x", flat_area=size / FOV_M, flat_time=size * 40e-6, system=SYSTEM)
    adc = pp.make_adc(2 * size, duration=read.flat_time, delay=read.rise_time)
    for direction in directions:
        parts = [pp.scale_grad(read, share) for share in direction]
        for part, axis in zip(parts, "xyz", strict=True):
            part.channel = axis
        for step in steps:
            writer.add(pulse)
            writer.add(*(writer.lobe(p.channel, step / depth_m * (p.channel == "z") - p.area / 2) for p in parts))
            writer.add(*parts, adc)
            writer.add(*(writer.lobe(p.channel, 700 - step / depth_m * (p.channel == "z") - p.area / 2) for p in parts))
    return writer
