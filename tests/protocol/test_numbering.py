import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from protocol.data import Gradients
from protocol.numbering import RangeSet, Sequencer, as_ranges
from tests.protocol.strategies import readouts

RANGES = st.lists(st.tuples(st.integers(0, 40), st.integers(0, 8)).map(lambda pair: (pair[0], sum(pair))), max_size=8)


def members(ranges):
    return {number for start, stop in ranges for number in range(start, stop)}


@given(RANGES)
def test_a_range_set_behaves_as_a_set(ranges):
    numbers = RangeSet()
    for each in ranges:
        numbers.update([each])
    assert numbers.ranges == as_ranges(np.array(list(members(ranges)), int))
    assert members(numbers.ranges) == members(ranges)
    assert members(numbers.gaps(3, 45)) == set(range(3, 45)) - members(ranges)


@given(RANGES, RANGES, st.randoms())
def test_each_readout_comes_out_once_and_in_order(released, repeated, random):
    whole = readouts(50)
    batches = [*whole.split(sorted(random.sample(range(50), 9))), *(whole[a:b] for a, b in repeated if a < b)]
    random.shuffle(batches)
    sequencer = Sequencer(tuple(released))
    ready = [batch for arrival in batches for batch in sequencer.add(arrival)]
    counters = [number for batch in ready for number in batch.headers["scan_counter"].tolist()]
    assert counters == sorted(set(range(50)) - members(released))
    assert all(batch.first == batch.headers["scan_counter"][0] for batch in ready)
    assert (sequencer.next, sequencer.waiting_bytes) == (50, 0)


def test_gradients_join_their_readouts():
    sequencer, played = Sequencer(), Gradients(np.ones((3, 2, 4), np.float32), 1e-5, 0.0)
    assert sequencer.add(played) == []
    assert sequencer.add(readouts(3))[0].gradients is played
