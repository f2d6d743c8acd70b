"""Messages on their way to a neighbour, and from one."""

from collections.abc import Callable

from msgspec import Struct

from rsvpd.address import Address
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

    def stands_for(self, other: "Outgoing") -> bool:
        """Whether it is being refreshed, and says the same to the same neighbour."""
        return self.kept and self.body == other.body and self.neighbor is other.neighbor


def direct(neighbor: Neighbor, kind: int, body: bytes) -> Outgoing:
    return Outgoing(neighbor, kind, body, neighbor.local, neighbor.address)


class Arrival(Struct, gc=False):
    """A message out of its envelope."""

    interface: Interface
    neighbor: Neighbor
    body: bytes
    stamp: int
    ttl: int
