"""Feedback in the message that Siemens' FIRE takes: a name, and bytes whose layout the sequence defines."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import asdict, replace
from typing import Any

from pydantic import TypeAdapter, ValidationError

from protocol.errors import ProtocolError, first_problem
from protocol.feedback import Feedback
from protocol.mrd.stream import FireFeedback

ASK = "feedback"  # the parameter with which a client asks for it; other clients cannot read past the message
SYNC = "SpinwireSync"  # as a feedback's name, the server offers the query of that text, which it answers as a Sync

_NAME = "SpinwireFeedback"
_ADAPTER = TypeAdapter(Feedback)


def is_asked_for(parameters: Mapping[str, Any]) -> bool:
    return str(parameters.get(ASK)).lower() in ("true", "1")


def to_messages(feedback: Feedback) -> Iterator[FireFeedback]:
    """Each value of bytes goes under its own name, as a real scanner's sequence expects it. The rest goes as JSON."""
    raw = {name: value for name, value in feedback.values.items() if isinstance(value, bytes)}
    yield from (FireFeedback(name, value) for name, value in raw.items())
    rest = replace(feedback, values={name: value for name, value in feedback.values.items() if name not in raw})
    if rest.steers or rest.values or not raw:
        yield FireFeedback(_NAME, json.dumps(asdict(rest)).encode())


def from_message(message: FireFeedback) -> Feedback:
    if message.name != _NAME:
        return Feedback(values={message.name: message.data})
    try:
        return _ADAPTER.validate_json(message.data.rstrip(b"\0"))
    except ValidationError as error:
        raise ProtocolError(f"bad {_NAME} message: {first_problem(error)}") from None
