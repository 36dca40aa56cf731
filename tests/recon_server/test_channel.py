"""Arrays of every size and layout come back from a worker as they went."""

import mmap
from contextlib import closing

import numpy as np
import pytest

from protocol.records import READOUT_HEADER
from recon_server.runtime.workers import Worker

CUBE = np.random.default_rng(0).normal(size=(9, 70, 81)).astype(np.complex64)


@pytest.fixture(scope="module")
def worker():
    with closing(Worker()) as running:
        yield running


def test_every_layout_crosses(worker):
    records = np.frombuffer(np.random.default_rng(1).bytes(100 * READOUT_HEADER.itemsize), READOUT_HEADER)
    arrays = [CUBE, CUBE.T, CUBE[::2, ::-1], CUBE.swapaxes(0, 1), CUBE[0, 0], CUBE[:0], records, records[::2]]
    for sent, back in zip(arrays, worker.call(list, arrays), strict=True):
        assert (back.shape, back.dtype, back.tobytes()) == (sent.shape, sent.dtype, sent.tobytes())


def test_a_broadcast_array_stays_small(worker):
    (back,) = worker.call(list, [np.broadcast_to(CUBE[:, :1], (10**9, 9, 70, 81))])
    np.testing.assert_array_equal(back[-1, :, -1], CUBE[:, 0])


def test_more_than_the_shared_memory_holds_crosses_and_earlier_results_stay(worker):
    (earlier,) = worker.call(list, [CUBE])
    sent = [np.arange(5_000_001), bytes(3_000_000), np.arange(4_000_000)[::-1]]
    back = worker.call(list, sent)
    assert all(map(np.array_equal, back, sent))
    np.testing.assert_array_equal(earlier, CUBE)


def test_arrays_that_the_receiver_keeps_are_never_overwritten_and_others_free_their_memory(worker):
    kept = [worker.call(list, [CUBE + index])[0][1:, ::2] for index in range(12)]
    for index, part in enumerate(kept):
        np.testing.assert_array_equal(part, (CUBE + index)[1:, ::2])
    del kept, part
    owner = worker.call(list, [CUBE])[0]
    while isinstance(owner, np.ndarray | memoryview):
        owner = owner.base if isinstance(owner, np.ndarray) else owner.obj
    assert isinstance(owner, mmap.mmap)
