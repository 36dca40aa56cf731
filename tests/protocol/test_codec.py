import dataclasses
import json
import re
from typing import get_args

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from protocol import codec, limits
from protocol.errors import ProtocolError
from protocol.messages import Ack, Message
from tests.protocol.examples import EXAMPLES
from tests.protocol.strategies import MESSAGES, damaged_messages, decodes_or_refuses, readouts
from tests.support import ROOT

SPECIFICATION = (ROOT / "docs/reference/protocol.md").read_text()


def comparable(value):
    if isinstance(value, np.ndarray):
        return value.dtype, value.shape, value.tobytes()
    if dataclasses.is_dataclass(value):
        return type(value), {name: comparable(item) for name, item in vars(value).items()}
    return [comparable(item) for item in value] if isinstance(value, tuple) else value


def test_every_kind_of_message_survives_the_wire():
    assert {type(message) for message in MESSAGES} == set(get_args(Message))
    for message in MESSAGES:
        assert comparable(codec.decode(codec.encode(message))) == comparable(message)


@given(st.integers(1, 5), st.integers(1, 4), st.integers(1, 9), st.integers(0, 3), st.integers(0, 2**60))
def test_readouts_of_any_shape_survive_the_wire(count, coils, samples, columns, first):
    batch = dataclasses.replace(readouts(2 * count, coils, samples, columns)[::2], first=first)
    assert comparable(codec.decode([bytes(frame) for frame in codec.encode(batch)])) == comparable(batch)


def test_the_specification_s_bytes_are_the_codec_s():
    blocks = re.findall(r"```wire\n(.*?)\n\n(.*?)```", SPECIFICATION, re.DOTALL)
    for message, (text, digits) in zip(EXAMPLES, blocks, strict=True):
        frames = [bytes.fromhex(frame) for frame in digits.split("|")]
        assert [bytes(frame) for frame in codec.encode(message)] == frames
        assert comparable(codec.decode(frames)) == comparable(message)
        assert msgpack.unpackb(frames[0]) == json.loads(text)


def test_the_specification_names_every_message_and_field():
    for message in MESSAGES:
        for name in (codec.type_name(message), *vars(message)):
            assert f"`{name}`" in SPECIFICATION


def test_unknown_fields_are_ignored():
    future = {"$frame": 1, "dtype": "float128", "shape": [1]}
    assert codec.decode([msgpack.packb({"version": 1, "type": "ack", "next": 4, "later": future}), b"x"]) == Ack(4)


def nested(depth):
    return [nested(depth - 1)] if depth else 0


@pytest.mark.parametrize(
    ("header", "cause"),
    [
        ({"version": 2, "type": "ack", "next": 1}, "version 2"),
        ({"version": 1, "type": "pickle"}, "unknown type 'pickle'"),
        ({"version": 1, "type": "ack"}, "next"),
        ({"version": 1, "type": "ack", "next": 1, "x": nested(100)}, "nesting"),
        ({"version": 1, "type": "ack", "next": 1, "x": bytes(limits.HEADER_BYTES)}, "header's size"),
        ({"version": 1, "type": "readouts", "data": {"$frame": 1, "dtype": "complex64", "shape": [9999] * 3}}, "needs"),
        ({"version": 1, "type": "open", "scan": "../up", "header": {}}, "scan"),
    ],
)
def test_a_bad_header_is_refused_by_its_cause(header, cause):
    with pytest.raises(ProtocolError, match=cause):
        codec.decode([msgpack.packb(header), b"12345678"])


@given(damaged_messages())
def test_damage_gives_a_message_or_a_clean_refusal(frames):
    decodes_or_refuses(frames)
