"""What a router knows. It sends nothing."""

from rsvpd.signaling.state.interface import Interface, Neighbor, nested
from rsvpd.signaling.state.labels import LabelSpace, RecoveredState, token_of
from rsvpd.signaling.state.lsp import Backup, Direction, Fault, Lsp, PathState, Route, lifetime
from rsvpd.signaling.state.messages import Arrival, Outgoing, direct
from rsvpd.signaling.state.node import Node
from rsvpd.signaling.state.table import LspTable

__all__ = [
    "Arrival", "Backup", "Direction", "Fault", "Interface", "LabelSpace", "Lsp", "LspTable",
    "Neighbor", "Node", "Outgoing", "PathState", "RecoveredState", "Route",
    "direct", "lifetime", "nested", "token_of",
]  # fmt: skip
