"""The order in which messages may come: one state table that both ends follow."""

import enum

from protocol import messages as m
from protocol.codec import type_name
from protocol.data import Gradients, Images, Readouts, Waveform
from protocol.errors import ProtocolError
from protocol.feedback import Feedback


class Sender(enum.Enum):
    CLIENT = "client"
    SERVER = "server"


class State(enum.Enum):
    IDLE = "idle"
    OPENING = "opening"
    STREAMING = "streaming"
    FINISHING = "finishing"
    CLOSED = "closed"


def _stay(state: State, *kinds: type) -> dict[type, State]:
    return dict.fromkeys(kinds, state)


def _while_running(state: State) -> dict[Sender, dict[type, State]]:
    # Data stays legal after `finish`, which may overtake a late readout.
    return {
        Sender.CLIENT: _stay(state, Readouts, Gradients, Images, Waveform, m.Sync, m.Heartbeat)
        | {m.Abort: State.CLOSED},
        Sender.SERVER: _stay(state, m.Ack, m.Result, Feedback, m.Sync, m.Notice, m.Heartbeat) | {m.End: State.CLOSED},
    }


# state -> sender -> message type -> next state
TRANSITIONS: dict[State, dict[Sender, dict[type, State]]] = {
    State.IDLE: {
        Sender.CLIENT: _stay(State.IDLE, m.ListAlgorithms) | {m.Open: State.OPENING},
        Sender.SERVER: _stay(State.IDLE, m.Algorithms) | {m.End: State.CLOSED},
    },
    State.OPENING: {
        Sender.CLIENT: _stay(State.OPENING, m.Heartbeat) | {m.Abort: State.CLOSED},
        Sender.SERVER: _stay(State.OPENING, m.Heartbeat) | {m.Accept: State.STREAMING, m.End: State.CLOSED},
    },
    State.STREAMING: _while_running(State.STREAMING),
    State.FINISHING: _while_running(State.FINISHING),
    State.CLOSED: {Sender.CLIENT: {}, Sender.SERVER: {}},
}
TRANSITIONS[State.STREAMING][Sender.CLIENT][m.Finish] = State.FINISHING


class Session:
    """One end's view of a connection. Show it every message, sent or received."""

    def __init__(self) -> None:
        self.state = State.IDLE

    def advance(self, sender: Sender, message: m.Message) -> None:
        following = TRANSITIONS[self.state][sender].get(type(message))
        if following is None:
            raise ProtocolError(
                f"the {sender.value} may not send {type_name(message)} while the session is {self.state.value}"
            )
        self.state = following
