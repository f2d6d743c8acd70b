"""The states of one of a tunnel's LSPs, and the table of how it moves between them."""

from enum import Enum, auto


class State(Enum):
    COMPUTING = auto()  # its first segment is being sought
    SIGNALLING = auto()  # its Path is out
    VERIFYING = auto()  # it is up, and no probe has passed through it yet
    STANDBY = auto()  # it is up, and waits to take over
    INSTALLING = auto()  # what it recorded has passed, and the traffic is being moved to it
    ACTIVE = auto()
    IMPROVABLE = auto()  # in use, but a better path is known
    LEAVING = auto()  # in use, but a router has said that it will not last
    BROKEN = auto()  # gone, and counted as in use only until the standby's routes are in place
    RETIRING = auto()  # replaced, and kept for the packets that are still on it
    DOWN = auto()


class Trigger(Enum):
    ROUTED = auto()
    RESERVED = auto()
    HELD = auto()
    CHOSEN = auto()
    INSTALLED = auto()
    BETTER_PATH = auto()
    RETRIED = auto()
    MUST_LEAVE = auto()
    REPRIEVED = auto()
    FAILED = auto()
    REPLACED = auto()
    TORN_DOWN = auto()


ON_ITS_WAY = State.COMPUTING, State.SIGNALLING, State.VERIFYING, State.INSTALLING
IN_USE = State.ACTIVE, State.IMPROVABLE, State.LEAVING, State.BROKEN
PROBED = State.VERIFYING, State.STANDBY, State.INSTALLING, *IN_USE[:-1]

_ROWS = (
    ((State.COMPUTING,), Trigger.ROUTED, State.SIGNALLING),
    ((State.SIGNALLING,), Trigger.RESERVED, State.VERIFYING),
    ((State.SIGNALLING, State.VERIFYING), Trigger.HELD, State.STANDBY),
    ((State.SIGNALLING, State.VERIFYING, State.STANDBY), Trigger.CHOSEN, State.INSTALLING),
    ((State.INSTALLING,), Trigger.INSTALLED, State.ACTIVE),
    ((State.ACTIVE,), Trigger.BETTER_PATH, State.IMPROVABLE),
    ((State.IMPROVABLE,), Trigger.RETRIED, State.ACTIVE),
    ((State.ACTIVE, State.IMPROVABLE), Trigger.MUST_LEAVE, State.LEAVING),
    ((State.LEAVING,), Trigger.REPRIEVED, State.ACTIVE),
    (IN_USE, Trigger.FAILED, State.BROKEN),
    (IN_USE, Trigger.REPLACED, State.RETIRING),
    (tuple(State), Trigger.TORN_DOWN, State.DOWN),
)
# A trigger that has no row for a state leaves the LSP in it.
TRANSITIONS = {(state, trigger): to for states, trigger, to in _ROWS for state in states}
# These may come while an LSP is on its way. They then apply once it is in use.
POSTPONED = Trigger.BETTER_PATH, Trigger.MUST_LEAVE
