import ctypes
import io
import struct

import ismrmrd
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from ismrmrd.serialization import ProtocolDeserializer, ProtocolSerializer

from protocol.data import Readouts
from protocol.errors import InputError
from protocol.mrd import stream
from protocol.records import IMAGE_HEADER, READOUT_HEADER, WAVEFORM_HEADER, new_readout_headers
from tests.protocol.strategies import (
    HEADER,
    IMAGE,
    MRD_ITEMS,
    WAVEFORM,
    damaged_streams,
    fed,
    parses_or_refuses,
    readouts,
)


def parse(data):
    return list(fed(stream.StreamParser(), data))


def encoded(items):
    return b"".join(stream.encode(item) for item in items)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (READOUT_HEADER, ismrmrd.AcquisitionHeader),
        (IMAGE_HEADER, ismrmrd.ImageHeader),
        (WAVEFORM_HEADER, ismrmrd.WaveformHeader),
    ],
)
def test_the_records_are_laid_out_as_in_the_ismrmrd_package(ours, theirs):
    assert ours.itemsize == ctypes.sizeof(theirs)
    assert {name: ours.fields[name][1] for name in ours.names} == {
        name: getattr(theirs, name).offset for name, _ in theirs._fields_
    }


def test_the_ismrmrd_package_reads_what_we_write():
    batch = readouts(columns=2)
    data = encoded([HEADER, batch, WAVEFORM, IMAGE, stream.Close()])
    header, *acquisitions, waveform, image = ProtocolDeserializer(io.BytesIO(data)).deserialize()
    assert header.encoding[0].parallelImaging.accelerationFactor.kspace_encoding_step_1 == 2
    np.testing.assert_array_equal([each.data for each in acquisitions], batch.data)
    np.testing.assert_array_equal([each.traj for each in acquisitions], batch.trajectory)
    np.testing.assert_array_equal(waveform.data, WAVEFORM.data)
    np.testing.assert_array_equal(image.data, IMAGE.data)
    assert image.meta["Name"] == ["é", "<"]


def test_we_read_what_the_ismrmrd_package_writes():
    batch, buffer = readouts(columns=3), io.BytesIO()
    with ProtocolSerializer(buffer) as writer:
        for data, trajectory in zip(batch.data, batch.trajectory, strict=True):
            writer.serialize(ismrmrd.Acquisition.from_array(data, trajectory))
        writer.serialize(ismrmrd.Image.from_array(np.arange(24, dtype=np.int16).reshape(2, 1, 3, 4)))
        ours, image = parse(buffer.getvalue())
    np.testing.assert_array_equal(ours.data, batch.data)
    np.testing.assert_array_equal(ours.trajectory, batch.trajectory)
    np.testing.assert_array_equal(image.data, np.arange(24).reshape(2, 1, 3, 4))


@given(st.lists(st.sampled_from(MRD_ITEMS), max_size=8), st.integers(7, 3000))
def test_it_makes_no_difference_where_the_bytes_are_cut(items, chunk_bytes):
    data, parser = encoded(items), stream.StreamParser(chunk_bytes)
    parsed = list(fed(parser, data))
    assert encoded(parsed) == data
    assert not parser.mid_message
    batches = [item for item in parsed if isinstance(item, Readouts)]
    assert [batch.first for batch in batches] == np.cumsum([0, *map(len, batches)])[:-1].tolist()


def test_trailing_nuls_are_stripped():
    assert parse(struct.pack("<HI", 5, 4) + b"hi\0\0") == [stream.Text("hi")]


def acquisition_start(**fields):
    header = new_readout_headers(1)
    for name, value in fields.items():
        header[name] = value
    return struct.pack("<H", 1008) + header.tobytes()


def header_message(text):
    return struct.pack("<HI", 3, len(text)) + text


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"GET / HTTP/1.1", "unknown MRD message id"),
        (struct.pack("<HI", 3, 2**32 - 1), "limit"),
        (acquisition_start(active_channels=9999, number_of_samples=9), "coils"),
        (acquisition_start(active_channels=1, number_of_samples=65535, trajectory_dimensions=65535), "limit"),
        (header_message(b'<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>'), "entities"),
        (header_message(b"<a>" * 99 + b"</a>" * 99), "nesting"),
    ],
)
def test_limits_are_checked_before_the_bytes_have_come(data, cause):
    with pytest.raises(InputError, match=cause):
        parse(data)


@given(damaged_streams())
def test_damage_gives_items_or_a_clean_refusal(data):
    parses_or_refuses(data)
