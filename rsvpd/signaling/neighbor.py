"""A router that we exchange messages with, and those messages on their way."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from msgspec import Struct

from rsvpd.address import Address
from rsvpd.signaling.timers import NEVER

if TYPE_CHECKING:
    from rsvpd.signaling.interface import Interface
    from rsvpd.signaling.lsp import HeardResv, Lsp


class Neighbor:
    def __init__(self, interface: "Interface | None", address: Address, local: Address) -> None:
        self.interface = interface  # None: it is distant, and reached by IP routing
        self.address, self.local = address, local
        self.router = address  # its ID, where the topology knows it
        self.capable = False  # of refresh reduction, as its last message said
        self.dead = False  # by Hello
        self.lsps = 0  # that arrive from it
        self.states = 0  # that we refresh toward it
        self.summary: dict[int, Outgoing] = {}  # those of them that it has acknowledged
        self.summary_at = NEVER
        self.heard: dict[int, Lsp | HeardResv] = {}  # its state here, by stamp
        self.seen: dict[int, None] = {}  # the stamps of its latest errors and tears
        self.answers: list[bytes] = []  # ACKs and NACKs to send

    def is_heard_as(self, sender: "Neighbor") -> bool:
        """A distant neighbour may answer from any address of its own, and by any link."""
        return self is sender or (self.interface is None and self.router == sender.router)


class Outgoing(Struct, eq=False, gc=False):
    neighbor: Neighbor
    type: int
    body: bytes
    source: Address
    destination: Address
    ttl: int = 255
    router_alert: bool = False
    flags: int = 0  # of a message that is no part of signalling
    kept: bool = False  # it is state, and is being refreshed
    stamp: int = 0  # of its MESSAGE_ID
    tries: int = 0
    acknowledged: Callable[[], None] | None = None


class Arrival(Struct, gc=False):
    """A message out of its envelope."""

    interface: "Interface"
    neighbor: Neighbor
    body: bytes
    stamp: int = 0
