"""An interface that RSVP runs on, with its values and its bandwidth, and the neighbours on it."""

from typing import Protocol

from msgspec.structs import replace

from rsvpd.address import Address, Prefix, ip_of, is_ipv6
from rsvpd.config.router import MEASURED, InterfaceConfig, Policy
from rsvpd.metrics import Metric, Recorded
from rsvpd.paths.topology import Link
from rsvpd.signaling.actions import NextHop
from rsvpd.signaling.allowance import Allowance
from rsvpd.signaling.events import HostInterface
from rsvpd.signaling.state.bandwidth import BandwidthPool
from rsvpd.signaling.state.gauge import Gauge
from rsvpd.wire.rsvp.objects import IMPLICIT_NULL
from rsvpd.wire.rsvp.record_route import Sample

_UNDESCRIBED = Link(0, 0, 0, 0)


def nested(outer: NextHop, label: int) -> NextHop:
    """The same way, with a label beneath its own."""
    if label == IMPLICIT_NULL:
        return outer
    return NextHop(outer.interface, outer.address, (*outer.labels, label))


class SoftState(Protocol):
    def refresh(self, now: int) -> None: ...


class Neighbor:
    def __init__(self, interface: "Interface | None", address: Address, local: Address) -> None:
        self.interface = interface  # None: it is distant, and reached by IP routing
        self.address, self.local = address, local
        self.router = address  # its ID, where the topology knows it
        self.way = NextHop(interface.name if interface else "", address, ())
        self.on_subnet = bool(interface and interface.subnet_of(address))
        self.capable = False  # of refresh reduction, as its last message said
        self.dead = False  # by Hello
        self.authenticated = False  # its last message was
        self.key_error: str | None = None  # why that was refused
        self.lsps = 0  # that arrive from it
        self.states = 0  # that we refresh toward it
        self.heard: dict[int, SoftState] = {}  # its state here, by stamp
        self.seen: dict[int, None] = {}  # the stamps of its latest errors and tears

    def is_heard_as(self, sender: "Neighbor") -> bool:
        """A distant neighbour may answer from any address of its own, and by any link."""
        return self is sender or (self.interface is None and self.router == sender.router)


class Interface:
    def __init__(self, name: str, config: InterfaceConfig) -> None:
        self.name = name
        self.config = config
        self.host: HostInterface | None = None
        self.up = False
        self.addresses: tuple[Prefix, ...] = ()
        self.mtu = self.handle = 0
        self._families: set[bool] = set()
        self.peer: Address | None = None  # the far end, if no subnet says it
        self.carrier: NextHop | None = None  # of the LSP that it is, if it is one
        self.offered = False  # as a TE link
        self.neighbors: dict[Address, Neighbor] = {}
        self.allowance = Allowance()
        self.advertised: Link | None = None  # what the topology says of it
        self.gauges = {metric: Gauge(metric) for metric in MEASURED}
        self.link = _UNDESCRIBED  # the values in force; `toward` fills in the ends
        self.pool = BandwidthPool(name)
        self.policy = Policy()  # its own, within the router's

    def attach(self, host: HostInterface | None, peer: Address | None) -> None:
        self.host, self.peer = host, peer
        self.addresses, self.mtu, self.handle = (
            (host.addresses, host.mtu, host.index) if host else ((), 0, 0)
        )
        self.up = bool(host and host.up and host.addresses)
        self._families = {is_ipv6(own.address) for own in self.addresses if self.up}
        for neighbor in self.neighbors.values() if self.up else ():
            neighbor.local = ip_of(self.address_toward(neighbor.address))
            neighbor.on_subnet = bool(self.subnet_of(neighbor.address))

    @property
    def state(self) -> str:
        if self.host is None:
            return "absent"
        return "down" if not self.host.up else "up" if self.up else "no-address"

    @property
    def far_ends(self) -> list[Address]:
        """The neighbours that a point-to-point link must have."""
        return [far for far in (self.peer, *(own.other_end for own in self.addresses)) if far]

    def speaks(self, address: Address) -> bool:
        """Whether it is up, with an address of that family."""
        return (address >> 128 == 1) in self._families

    def subnet_of(self, address: Address) -> Prefix | None:
        """Our address on the subnet that a neighbour's address is in."""
        if self.peer and address in (self.peer, ip_of(self.peer)):
            return self.addresses[0] if self.addresses else None
        for own in self.addresses:
            if address in own and address != own.address:
                return own
        return None

    def canonical(self, address: Address, router: Address) -> Address:
        """A neighbour's address on the link, from another of its own and its router's ID.

        With no third party on the link, any address is the one neighbour's.
        """
        if self.subnet_of(address):
            return address
        for other in self.neighbors.values():
            same = other.router == router and is_ipv6(other.address) == is_ipv6(address)
            if same and self.subnet_of(other.address):
                return other.address
        if address in self.neighbors:
            return address
        alike = [ip_of(far) for far in self.far_ends if is_ipv6(far) == is_ipv6(address)]
        return alike[0] if len(alike) == 1 else address

    def address_toward(self, neighbor: Address) -> Address:
        if len(self.addresses) == 1:
            return self.addresses[0].address
        alike = (own for own in self.addresses if is_ipv6(own.address) == is_ipv6(neighbor))
        return (self.subnet_of(neighbor) or next(alike, self.addresses[0])).address

    def reaches(self, address: Address) -> bool:
        neighbor = self.neighbors.get(ip_of(address))
        return self.up and not (neighbor and neighbor.dead)

    def way_to(self, neighbor: Neighbor) -> NextHop:
        return self.carrier or neighbor.way

    def toward(self, source: Address, target: Address, local: Address, remote: Address) -> Link:
        link = replace(self.link, source=source, target=target, local=local, remote=remote)
        return replace(link, unreserved=self.pool.unreserved)

    def resolve(self, policy: Policy) -> None:
        """Settle the values in force: a reading, else the configuration's, else the topology's."""
        self.policy = self.config.policy.within(policy)
        values = self.config.stated()
        if self.advertised is None and self.config.igp_metric is not None:
            values.setdefault("te_metric", self.config.igp_metric)
        for metric, gauge in self.gauges.items():
            if gauge.reading:
                values[metric.name.lower()] = gauge.reading.value
        self.link = replace(self.advertised or _UNDESCRIBED, **values)
        self.pool.capacity = self.link.capacity
        for metric, gauge in self.gauges.items():
            gauge.threshold = self.config.anomaly.get(metric)
            gauge.reuse = self.config.anomaly_reuse.get(metric)
            gauge.judge(getattr(self.link, metric.name.lower()))

    def sample(self, metric: Recorded, policy: Policy) -> Sample | None:
        """What is recorded of it in an RRO."""
        link = self.link
        if metric is Recorded.COST:
            return Sample(link.igp_metric if policy.cost == "igp" else link.te_metric)
        if metric is Recorded.LATENCY:
            value, gauge = link.latency, self.gauges[Metric.LATENCY]
        else:  # a variation of 0 would mean unmeasured
            value, gauge = 1 if link.jitter == 0 else link.jitter, self.gauges[Metric.JITTER]
        return None if value is None else Sample(value, gauge.anomalous)

    def source_of(self, value: str) -> str | None:
        """Where a value that no gauge gives comes from. `value` is a field of `LinkValues`."""
        if getattr(self.config, value) is not None:
            return "config"
        if self.advertised and getattr(self.advertised, value) is not None:
            return "topology"
        return None if getattr(_UNDESCRIBED, value) is None else "default"
