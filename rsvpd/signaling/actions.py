"""Everything that a router can ask of its host. An action with a ticket is answered by an event."""

from collections.abc import Callable
from typing import Any, TypeAlias

from msgspec import Struct

from rsvpd.address import Address, Prefix
from rsvpd.paths.graph import Work
from rsvpd.paths.topology import Topology
from rsvpd.wire.ip import Datagram


class Send(Struct, frozen=True, gc=False):
    interface: str | None  # None: by IP routing
    next_hop: Address
    datagram: Datagram
    labels: tuple[int, ...] = ()
    label_ttl: int = 255


class Compute(Struct, frozen=True):
    """Run a search on the topology as it is then. Answered by `Computed`."""

    ticket: int
    search: Callable[[Topology], Work[Any]]
    background: bool = False  # it is another router's, and must not hold up our own


class FindRoute(Struct, frozen=True):
    """Ask IP routing. Answered by `RouteFound`."""

    ticket: int
    address: Address


class NextHop(Struct, frozen=True, gc=False):
    interface: str
    address: Address
    labels: tuple[int, ...]  # the outermost first; with none, the packet goes on without one


class LabelRoute(Struct, frozen=True, gc=False):
    """Swap or pop a label."""

    label: int
    next_hop: NextHop
    backup: NextHop | None = None  # by a bypass, for when the next hop fails

    @property
    def match(self) -> int:
        return self.label


class TunnelRoute(Struct, frozen=True, gc=False):
    """The way into a tunnel that starts here."""

    name: str
    next_hop: NextHop | None = None  # None while it is down
    mtu: int = 0  # of the IP packet
    backup: NextHop | None = None
    interface: str | None = None  # the Linux interface that it is to be

    @property
    def match(self) -> str:
        return self.name


class Share(Struct, frozen=True, gc=False):
    tunnel: TunnelRoute
    weight: int


class PrefixRoute(Struct, frozen=True, gc=False):
    """Push a label on IP packets."""

    prefix: Prefix
    next_hop: NextHop  # of the heaviest share, for a data plane that knows no tunnels
    mtu: int  # of the IP packet
    shares: tuple[Share, ...] = ()

    @property
    def match(self) -> Prefix:
        return self.prefix


ForwardingEntry: TypeAlias = LabelRoute | PrefixRoute
Match: TypeAlias = int | Prefix | str  # an incoming label, a prefix, or a tunnel's name


class Install(Struct, frozen=True):
    """Add entries, or replace those with the same match. Answered by `Installed`."""

    ticket: int
    entries: tuple[ForwardingEntry | TunnelRoute, ...]


class Uninstall(Struct, frozen=True):
    matches: tuple[Match, ...]


class Divert(Struct, frozen=True):
    """Have every entry by this next hop use its backup, or no longer."""

    interface: str
    address: Address
    diverted: bool


class ReadTraffic(Struct, frozen=True):
    """Ask what a tunnel has carried. Answered by `TrafficRead`."""

    ticket: int
    name: str


class Remember(Struct, frozen=True, gc=False):
    """Store JSON for the next start, before any later packet leaves. None forgets it."""

    table: str
    key: str
    value: Any


class Report(Struct, frozen=True):
    """Something for the log and for `rsvpd events`."""

    time_us: int
    kind: str
    subject: str
    text: str
    warning: bool = False


class Connect(Struct, frozen=True):
    """Open a TCP stream to a configured server. Answered by `Connected` or `Disconnected`."""

    stream: int
    server: str
    address: Address
    source: Address | None


class Write(Struct, frozen=True):
    stream: int
    data: bytes


class StartTls(Struct, frozen=True):
    """Answered by `Secured` or `Disconnected`."""

    stream: int
    received: bytes  # of the handshake, already


class HangUp(Struct, frozen=True):
    stream: int


StreamAction: TypeAlias = Connect | Write | StartTls | HangUp
Action: TypeAlias = (
    Send
    | Compute
    | FindRoute
    | Install
    | Uninstall
    | Divert
    | ReadTraffic
    | Remember
    | Report
    | StreamAction
)
