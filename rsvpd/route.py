"""What can be said of a route without knowing the topology: where it goes, and where it may not."""

from typing import Literal

from msgspec import Struct

from rsvpd.address import Address, Prefix
from rsvpd.metrics import Bound, Metric


class Hop(Struct, frozen=True, gc=False):
    """An abstract node, and what is asked of the route to it."""

    address: Address
    loose: bool = False
    objective: Metric | None = None
    bounds: tuple[Bound, ...] = ()
    host_bits: int = 0
    exclude: tuple["Exclusion", ...] = ()  # on the way to it

    @property
    def prefix(self) -> Prefix:
        return Prefix.host(self.address, self.host_bits)


class Exclusion(Struct, frozen=True):
    """Routers or links by prefix, an AS by number, or a risk group by either (RFC 5521 2.1.1)."""

    kind: Literal["node", "link", "srlg", "as"]
    what: Prefix | int
    desired: bool = False  # it gives way if there is no other path

    def __str__(self) -> str:
        return f"{self.kind} {self.what}{' if possible' * self.desired}"
