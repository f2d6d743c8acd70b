"""Everything that can happen to a router."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

from msgspec import Struct

from rsvpd.address import Address, Prefix
from rsvpd.config.router import RouterConfig
from rsvpd.metrics import Metric
from rsvpd.paths.request import Question, Reply
from rsvpd.paths.topology import Topology
from rsvpd.wire import echo
from rsvpd.wire.ip import Datagram


class HostInterface(Struct, frozen=True):
    """An interface as the host has it, whether or not RSVP runs on it."""

    name: str
    index: int
    up: bool
    mtu: int
    addresses: tuple[Prefix, ...]


# Stands for the interface of a packet whose explicit null label the data plane has taken off.
UNLABELLED = "an LSP's end"


class PacketReceived(Struct, frozen=True, gc=False):
    interface: str
    datagram: Datagram


class Punted(Struct, frozen=True, gc=False):
    """An echo message, a probe that has come back, or a labelled packet that cannot go on."""

    interface: str
    labelled: bool
    packet: bytes
    time_us: int  # when it arrived


class InterfacesChanged(Struct, frozen=True):
    interfaces: tuple[HostInterface, ...]  # all of them


class TopologyChanged(Struct, frozen=True):
    topology: Topology


class LinkMeasured(Struct, frozen=True):
    interface: str
    source: str
    values: Mapping[Metric, float]
    lifetime: int  # without a new sample, the values go stale after this long


class LinkOverridden(Struct, frozen=True):
    """An operator's values, which beat all others. None takes one away."""

    interface: str
    values: Mapping[Metric, float | None]
    lifetime: int | None = None


class Reconfigured(Struct, frozen=True):
    config: RouterConfig


class TunnelAdded(Struct, frozen=True):
    name: str
    keys: Any  # as the operator gave them


class TunnelSet(Struct, frozen=True):
    name: str
    keys: Any
    unset: tuple[str, ...]
    done: Callable[[str | None], None]  # with why the tunnel stays as it was


class DrainSet(Struct, frozen=True):
    interface: str | None  # None: the whole router
    drained: bool
    lasting: bool = True  # over a restart


class TunnelDeleted(Struct, frozen=True):
    name: str


class ReoptimizeRequested(Struct, frozen=True):
    name: str


class NeighborCleared(Struct, frozen=True):
    """An operator says that a neighbour's sequence numbers have started again."""

    name: str
    done: Callable[[int], None]  # with the number of keys


class EchoOutcome(Struct, frozen=True):
    source: Address
    code: int
    round_trip: int
    mapping: echo.Mapping | None


class EchoAsked(Struct, frozen=True):
    """One request of an operator's ping or traceroute."""

    name: str
    standby: bool
    sequence: int
    ttl: int
    size: int | None
    mapping: echo.Mapping | None
    timeout: int
    done: Callable[[EchoOutcome | None], None]


class ServersAsked(Struct, frozen=True):
    """An operator's question."""

    servers: tuple[str, ...]
    at_once: bool
    question: Question
    done: Callable[[Reply], None]


class Accepted(Struct, frozen=True):
    stream: int  # negative, so that it is none of the router's own numbers
    peer: Address


class Connected(Struct, frozen=True):
    stream: int


class Secured(Connected, frozen=True):
    pass


class Received(Struct, frozen=True):
    stream: int
    data: bytes


class Disconnected(Struct, frozen=True):
    stream: int
    reason: str


class Computed(Struct, frozen=True):
    ticket: int
    result: Any


class RouteFound(Struct, frozen=True):
    ticket: int
    interface: str | None  # None: there is no route
    gateway: Address | None = None
    # A tunnel's route, or a management network's default, may have displaced the IGP's own.
    doubtful: bool = False


class Installed(Struct, frozen=True):
    ticket: int
    error: str | None = None
    label_taken: bool = False  # by another program


class TrafficRead(Struct, frozen=True):
    ticket: int
    octets: int | None  # None: they are not counted


class TimePassed(Struct, frozen=True):
    pass


class Started(Struct, frozen=True):
    """The host has told what it knows of interfaces and topology, so tunnels may start."""

    stored: Mapping[str, Mapping[str, Any]] = {}  # what the last life asked to have remembered
    inherited: frozenset[int | Prefix | str] = frozenset()  # what it left in the data plane


class ForwardingLost(Struct, frozen=True):
    """Another program has undone these things, and the data plane needs every entry again."""

    what: tuple[str, ...]


class Stopping(Struct, frozen=True):
    pass


StreamEvent: TypeAlias = Connected | Received | Disconnected
Answer: TypeAlias = Computed | RouteFound | Installed | TrafficRead
Event: TypeAlias = (
    PacketReceived
    | Punted
    | EchoAsked
    | InterfacesChanged
    | TopologyChanged
    | LinkMeasured
    | LinkOverridden
    | Reconfigured
    | TunnelAdded
    | TunnelSet
    | DrainSet
    | TunnelDeleted
    | ReoptimizeRequested
    | NeighborCleared
    | ServersAsked
    | Accepted
    | StreamEvent
    | Answer
    | TimePassed
    | ForwardingLost
    | Started
    | Stopping
)
