"""Sequences whose ADCs sample something other than the FID of the last pulse."""

import numpy as np
import pypulseq as pp
import pytest

import scanner_sim
from tests.pulseq_files import FOV_M, SYSTEM, Writer

LINES = range(-16, 16)
CRUSHER_PER_M = 200


def readout(samples=32):
    read = pp.make_trapezoid("x", flat_area=samples / FOV_M, flat_time=samples * 40e-6, system=SYSTEM)
    return read, pp.make_adc(samples, duration=read.flat_time, delay=read.rise_time)


READ, ADC = readout()


def pulse(writer, flip_deg, phase=0.0, use="undefined"):
    """Balanced along the slice axis on both sides."""
    rf, gradient, rephaser = pp.make_sinc_pulse(
        np.radians(flip_deg), duration=1e-3, slice_thickness=0.005, phase_offset=phase, return_gz=True, use=use
    )
    for events in [rephaser], [rf, gradient], [rephaser]:
        writer.add(*events)


def encoded(writer, line, before, *events, after=0.0):
    writer.add(writer.lobe("x", before), writer.lobe("y", line / FOV_M))
    for each in events:
        writer.add(*each)
    writer.add(writer.lobe("x", after), writer.lobe("y", -line / FOV_M))


def steady_state(before, *events):
    writer = Writer()
    for shot, line in enumerate([0] * 80 + [*LINES]):
        pulse(writer, 40, use="excitation")
        encoded(writer, line, before, *(each[: 1 + (shot >= 80)] for each in events), after=-READ.area / 2)
    return writer


def psif():
    return steady_state(1.5 * READ.area, (READ, ADC))


def dess():
    return steady_state(-READ.area / 2, (READ, ADC), (Writer().lobe("x", 2 * READ.area),), (READ, ADC))


def steam():
    writer = Writer()
    for line in LINES:
        pulse(writer, 90)
        writer.add(writer.lobe("x", READ.area / 2 + CRUSHER_PER_M))
        pulse(writer, 90)
        writer.add(writer.lobe("z", 3000, 4e-3), pp.make_delay(0.03))
        pulse(writer, 90)
        encoded(writer, line, CRUSHER_PER_M, (READ, ADC))
        writer.add(pp.make_delay(20))
    return writer


def weak_refocusing():
    writer = Writer()
    for shot in range(8):
        pulse(writer, 90)
        writer.add(writer.lobe("x", READ.area / 2 + CRUSHER_PER_M, 1.5e-3))
        for line, flip_deg in zip(LINES[shot::8], (110, 80, 70, 70), strict=True):
            pulse(writer, flip_deg, np.pi / 2)
            encoded(writer, line, CRUSHER_PER_M, (READ, ADC), after=CRUSHER_PER_M)
        writer.add(writer.lobe("z", 900), pp.make_delay(20))
    return writer


def low_flips(unsampled=0, rewound=False):
    """Only the slice axis has crushers, so each pulse's FID passes the centre of the plane too."""
    writer, before = Writer(), -READ.area / 2 * rewound
    crusher = writer.lobe("z", 900)
    for shot in range(8):
        pulse(writer, 90)
        writer.add(writer.lobe("x", before + READ.area / 2, 0.74e-3))
        for index, flip_deg in enumerate((100, 70, 60, 60, 70, 70)[: 4 + unsampled]):
            writer.add(crusher)
            pulse(writer, flip_deg, np.pi / 2)
            writer.add(crusher)
            events = (READ, ADC) if index >= unsampled else (READ,)
            encoded(writer, LINES[shot::8][index - unsampled], before, events, after=before)
        writer.add(writer.lobe("z", 900), pp.make_delay(20))
    return writer


def segments(*offsets):
    writer, (read, adc) = Writer(), readout(11)
    for offset in offsets:
        for line in LINES:
            pulse(writer, 30)
            encoded(writer, line, offset / FOV_M - read.area / 2, (read, adc))
            writer.add(writer.lobe("z", 900), pp.make_delay(20))
    return writer


@pytest.mark.parametrize("contrast", [True, False])
@pytest.mark.parametrize(
    ("make", "count", "bound"),
    [
        (psif, 1, 0.08),
        (dess, 2, 0.08),
        (steam, 1, 0.03),
        (weak_refocusing, 1, 0.08),
        (low_flips, 1, 0.1),
        (lambda: low_flips(unsampled=2), 1, 0.1),
        (lambda: low_flips(rewound=True), 1, 0.1),
        (lambda: segments(-11, 0, 11), 1, 0.12),
    ],
    ids=[
        "PSIF",
        "DESS",
        "STEAM",
        "weak refocusing",
        "low flips",
        "first echoes unsampled",
        "rewound",
        "readout segments",
    ],
)
def test_the_image_is_of_the_echo_that_is_sampled(server, tmp_path, make, count, bound, contrast):
    settings = {"coils": 2, "noise": 0, "contrast": contrast, "marker_m": (0.032, -0.04, 0)}
    result = scanner_sim.scan(make().write(tmp_path), server=server.address, **settings)
    assert not result.warnings
    assert result.images.shape == (count, 32, 32)
    assert result.nrmse < bound
    assert np.unravel_index(result.images[0].argmax(), (32, 32)) == (11, 20)


def test_a_sequence_that_never_samples_an_echo_draws_a_warning(server, tmp_path):
    result = scanner_sim.scan(segments(11).write(tmp_path), server=server.address, algorithm="fft")
    assert "no readout passes through the centre of k-space" in result.warnings[0]
