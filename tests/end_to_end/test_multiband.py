"""Simultaneous slices, with single-band references."""

from itertools import permutations

import numpy as np
import pytest

from protocol.errors import InputError
from protocol.header import Multiband
from protocol.mrd import xml
from tests import volumes
from tests.scans import flag, header, lines, send
from tests.support import error, to_kspace, with_noise

SHAPE = (61, 40)
IMAGES = volumes.coil_images((12, *SHAPE), coils=16)[:, 3:9].swapaxes(0, 1)  # slices 10 mm apart
KSPACE, TRUTH = np.stack([to_kspace(each) for each in IMAGES]), np.linalg.norm(IMAGES, axis=1)
BOUND = 0.015


def scan(factor, shift, step=1, stated=None, order=range(6), contrast=1, own_encoding=False, shifted=False, **fields):
    """`shift` is in cycles for each acquired line, and `order` has the counter of each position.

    Of a group's slices, `unshifted` has no shift, and a frame has the counter and the position of `named`.
    """
    unshifted, named, spaced = fields.pop("unshifted", 0), fields.pop("named", 0), fields.pop("spaced", True)
    groups, rows = 6 // factor, np.arange(30 % step, 61, step)
    turn = -2j * np.pi * shift * (np.arange(61)[:, None] - 30) / step
    spacing_m = 0.01 * groups
    bands = Multiband(
        factor=factor,
        spacing_m=spacing_m * spaced,
        kz_step_per_m=(shift if stated is None else stated) / spacing_m,
        reference_encoding=own_encoding,
    )
    made = header(SHAPE, counts={"slice": 6}, acceleration=(step, 1), multiband=bands)
    if own_encoding:
        made = made.model_copy(update={"encodings": (made.encoding, header(SHAPE).encoding)})

    def place(index):
        return {"slice": order[index], "position": (0, 0, 10 * index), "slice_dir": (0, 0, 1)} | fields

    batches = [
        lines(
            with_noise(
                to_kspace(IMAGES[index] * contrast) * np.exp(turn * shifted * (index // groups - unshifted)),
                1e-3,
                index,
            ),
            range(14, 46),
            flags=0 if own_encoding else flag(20),
            encoding_space_ref=own_encoding,
            **place(index),
        )
        for index in range(6)
    ]
    for repetition, group in np.ndindex(2, groups):
        collapsed = sum(KSPACE[group + band * groups] * np.exp(turn * (band - unshifted)) for band in range(factor))
        batches.append(
            lines(with_noise(collapsed, 1e-3, 9), rows, repetition=repetition, **place(group + named * groups))
        )
    return xml.parse_header(xml.format_header(made)), batches


def assert_every_slice_twice(result, order=range(6)):
    """Each image must show the slice that its counter names, and no other."""
    images = list(result.series)
    counters = [(int(image.header["repetition"]), int(image.header["slice"])) for image in images]
    assert sorted(counters) == list(np.ndindex(2, 6))
    for image in images:
        assert error(image.data[0, 0], TRUTH[order.index(image.header["slice"])]) < BOUND


def test_the_slices_differ_enough_to_show_a_mix_up():
    assert min(error(one, other) for one, other in permutations(TRUTH, 2)) > 3 * BOUND


@pytest.mark.parametrize(
    "traits",
    [
        {"factor": 2, "shift": 1 / 2},
        {"factor": 2, "shift": 0},
        {"factor": 3, "shift": 1 / 3},
        {"factor": 3, "shift": -1 / 3, "stated": 1 / 3},
        {"factor": 2, "shift": 1 / 2, "step": 2},
        {"factor": 2, "shift": 1 / 2, "step": 2, "stated": 1 / 4},
        {"factor": 2, "shift": 1 / 3, "stated": 0},
        {"factor": 2, "shift": 1 / 2, "shifted": True},
        {"factor": 3, "shift": 1 / 3, "order": [3, 0, 4, 1, 5, 2]},
        {"factor": 2, "shift": 1 / 2, "own_encoding": True},
        {"factor": 2, "shift": 1 / 2, "unshifted": 1, "named": 1, "order": [5, 4, 3, 2, 1, 0]},
        {"factor": 3, "shift": 1 / 3, "unshifted": 2, "named": 2, "order": [5, 4, 3, 2, 1, 0]},
        {"factor": 3, "shift": 1 / 3, "unshifted": 1},
        {"factor": 2, "shift": 1 / 3, "unshifted": 0.5, "named": 1},
        {"factor": 2, "shift": 1 / 2, "unshifted": 1, "named": 1, "shifted": True},
        {"factor": 2, "shift": 1 / 2, "spaced": False, "order": [3, 0, 4, 1, 5, 2]},
        {"factor": 2, "shift": 1 / 4, "stated": -1 / 4, "contrast": np.linspace(0.3, 2, 40) * np.exp(0.7j)},
    ],
    ids=lambda traits: " ".join(f"{name}={value!s:.5}" for name, value in traits.items()),
)
def test_each_slice_comes_back_in_its_place(server, traits):
    result = send(server.address, *scan(**traits))
    assert not result.warnings
    order = traits.get("order", range(6))
    assert_every_slice_twice(result, order)
    for image in result.series:
        assert image.header["slice"] == order[round(image.header["position"][2] / 10)]


def test_without_positions_the_counters_give_the_groups(server):
    assert_every_slice_twice(send(server.address, *scan(2, 1 / 2, position=(0, 0, 0)), algorithm="fft"))


def test_references_may_come_last(server):
    made, batches = scan(2, 1 / 2)
    assert_every_slice_twice(send(server.address, made, batches[6:] + batches[:6]))


def test_a_group_without_all_of_its_references_is_refused(server):
    made, batches = scan(2, 1 / 2)
    with pytest.raises(InputError, match="slices 1, 4 were excited together, and slice 4 has no single-band reference"):
        send(server.address, made, batches[:4] + batches[5:])


def test_too_few_coils_are_refused(server):
    made, batches = scan(3, 1 / 3, step=2)
    with pytest.raises(InputError, match="need at least 6 coils; this scan has 4"):
        send(server.address, made, [type(batch)(batch.headers, batch.data[:, :4].copy()) for batch in batches])
