import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from protocol.codec import type_name
from protocol.errors import ProtocolError
from protocol.session import Sender, Session, State
from tests.protocol.strategies import MESSAGES

# The specification's table, stated again as a grammar over "sender:type " words.
RUNNING = r"(client:(readouts|gradients|images|waveform|sync|heartbeat) "
RUNNING += r"|server:(ack|result|feedback|sync|notice|heartbeat) )*"
LEGAL = re.compile(
    r"(client:list_algorithms |server:algorithms )*"
    rf"(client:open (\w+:heartbeat )*(server:accept {RUNNING}(client:finish {RUNNING})?)?(client:abort |server:end )?"
    r"|server:end )?"
)
BY_NAME = {type_name(message): message for message in MESSAGES}
START = [(Sender.CLIENT, "open"), (Sender.SERVER, "accept"), (Sender.CLIENT, "finish")]


@given(st.integers(0, 3), st.lists(st.tuples(st.sampled_from(Sender), st.sampled_from(sorted(BY_NAME))), max_size=40))
def test_the_table_allows_just_what_the_grammar_does(depth, attempts):
    session, history = Session(), ""
    for sender, name in START[:depth] + attempts:
        word, before = f"{sender.value}:{name} ", session.state
        if LEGAL.fullmatch(history + word):
            session.advance(sender, BY_NAME[name])
            history += word
        else:
            with pytest.raises(ProtocolError, match=name):
                session.advance(sender, BY_NAME[name])
            assert session.state is before
    assert (session.state is State.CLOSED) == history.endswith(("end ", "abort "))
