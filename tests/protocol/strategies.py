"""Valid traffic, and ways to damage it. The seeded tests and the long fuzzing run share them."""

import msgpack
import numpy as np
from hypothesis import strategies as st

from protocol import codec
from protocol import messages as m
from protocol.data import Image, Images, Readouts, Waveform
from protocol.errors import InputError, ProtocolError
from protocol.feedback import Feedback, Origin
from protocol.mrd import feedback, stream
from protocol.records import IMAGE_HEADER, WAVEFORM_HEADER, new_readout_headers
from tests.protocol.examples import EXAMPLES
from tests.scans import header


def readouts(count=3, coils=2, samples=5, columns=0, first=0):
    random = np.random.default_rng([count, coils, samples])
    headers = new_readout_headers(count)
    headers["scan_counter"] = first + np.arange(count)
    data = random.standard_normal((count, coils, 2 * samples), np.float32).view(np.complex64)
    trajectory = random.random((count, samples, columns), np.float32) if columns else None
    return Readouts(headers, data, trajectory, first=first)


def _waveform():
    record = np.zeros((), WAVEFORM_HEADER)
    record["channels"], record["number_of_samples"] = 2, 3
    return Waveform(record, np.arange(6, dtype=np.uint32).reshape(2, 3))


WAVEFORM = _waveform()
IMAGE = Image(np.zeros((), IMAGE_HEADER), np.arange(6, dtype=np.float32).reshape(1, 1, 2, 3), {"Name": ["é", "<"]})
HEADER = header((6, 8), acceleration=(2, 1), calibration="embedded", coils=2)
FEEDBACK = Feedback(
    shift_m=(0, 0.5, 0), repeat=[2], values={"a": b"x", "b": [1.5]}, frame=Origin(3, {"slice": 1}, ((3, 9),))
)
MESSAGES = [
    *EXAMPLES,
    m.Open("b", HEADER, "grappa", {"kernel_width": 3}, ((1, 5), (9, 12))),
    readouts(columns=2, first=40),
    WAVEFORM,
    Images((IMAGE, IMAGE), first=7),
    m.Ack(3),
    FEEDBACK,
    m.Sync(7),
    m.Result(4, (IMAGE,), "fft", 0.5, ((0, 4),)),
    m.Notice("text", "info"),
    m.Abort(),
    m.End("invalid", "why", "where"),
    m.Heartbeat(),
    m.ListAlgorithms(),
    m.Algorithms({"fft": {"summary": "", "parameters": {}}}),
]
MRD_ITEMS = [
    stream.ConfigName("fft"),
    stream.ConfigText("{}"),
    HEADER,
    stream.Text("é"),
    stream.Query(1, "?"),
    stream.Response(1, "!"),
    *feedback.to_messages(FEEDBACK),
    readouts(),
    readouts(columns=3),
    WAVEFORM,
    IMAGE,
    stream.Close(),
]

_NUMBERS = st.integers(-(2**63), 2**64 - 1) | st.integers(-2, 9) | st.floats()
_VALUES = st.recursive(
    st.none() | st.booleans() | _NUMBERS | st.text(max_size=8) | st.binary(max_size=8),
    lambda inner: (
        st.lists(inner, max_size=4) | st.dictionaries(st.text(max_size=4) | st.just("$frame"), inner, max_size=3)
    ),
    max_leaves=6,
)


@st.composite
def damaged_bytes(draw, original):
    data = bytearray(original)
    for _ in range(draw(st.integers(1, 4))):
        start = draw(st.integers(0, len(data)))
        patch = draw(st.binary(max_size=8) | st.sampled_from([b"\xff" * 8, b"\0\0", b"9e99", b"-", b"nan"]))
        data[start : start + draw(st.sampled_from([len(patch), len(patch), 0, 3, 1 << 20]))] = patch
    return bytes(data)


@st.composite
def damaged_messages(draw):
    """A valid message with bytes overwritten, frames missing, or one field of its header replaced."""
    frames = [bytes(frame) for frame in codec.encode(draw(st.sampled_from(MESSAGES)))]
    if draw(st.booleans()):
        index = draw(st.integers(0, len(frames) - 1))
        frames[index] = draw(damaged_bytes(frames[index]))
        return frames[: len(frames) - draw(st.sampled_from([0, 0, 0, 1]))]
    container = root = msgpack.unpackb(frames[0])
    while True:
        key = draw(st.sampled_from(list(container) if isinstance(container, dict) else range(len(container))))
        if not (isinstance(container[key], dict | list) and container[key] and draw(st.integers(0, 4))):
            container[key] = draw(_VALUES)
            return [msgpack.packb(root), *frames[1:]]
        container = container[key]


def damaged_streams():
    encoded = st.sampled_from([bytes(stream.encode(item)) for item in MRD_ITEMS])
    return st.lists(encoded | encoded.flatmap(damaged_bytes), min_size=1, max_size=4).map(b"".join)


def decodes_or_refuses(frames):
    try:
        assert isinstance(codec.decode(frames), m.Message)
    except ProtocolError as error:
        assert str(error).startswith("bad ")


def fed(parser, data):
    """The items that the parser finds in bytes, given as a socket would give them."""
    while data:
        space = parser.space()
        chunk, data = data[: len(space)], data[len(space) :]
        space[: len(chunk)] = chunk
        yield from parser.parse(len(chunk))


def parses_or_refuses(data):
    try:
        assert all(isinstance(item, stream.Item) for item in fed(stream.StreamParser(512), data))
    except InputError as error:
        assert str(error)
