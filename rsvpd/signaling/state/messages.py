"""Messages on their way to a neighbour, and from one."""

from collections.abc import Callable

from msgspec import Struct

from rsvpd.address import Address
from rsvpd.signaling.actions import NextHop
from rsvpd.signaling.state.interface import Interface, Neighbor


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
    via: NextHop | None = None  # the LSP that it goes through

    def stands_for(self, other: "Outgoing") -> bool:
        """Whether it is being refreshed, and says the same to the same neighbour."""
        same_way = self.neighbor is other.neighbor and self.via == other.via
        return self.kept and self.body == other.body and same_way


def direct(neighbor: Neighbor, kind: int, body: bytes) -> Outgoing:
    return Outgoing(neighbor, kind, body, neighbor.local, neighbor.address)


class Arrival(Struct, gc=False):
    """A message out of its envelope."""

    interface: Interface
    neighbor: Neighbor
    body: bytes
    stamp: int
    ttl: int
