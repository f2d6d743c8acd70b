"""The traffic-engineering database: the topology as this router best knows it.

It has three layers. The topology source is at the bottom. What RROs have lately recorded about
remote links lies over it. Our own links, as they are this instant, lie on top.
"""

from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import Any

from msgspec import Struct
from msgspec.structs import replace

from rsvpd.address import Address, Prefix, ip_of, is_ipv6
from rsvpd.paths.igp import Igp, IgpRoutes
from rsvpd.paths.topology import Link, LinkId, Topology
from rsvpd.signaling.state.beyond import Beyond
from rsvpd.signaling.state.interface import Interface, Neighbor
from rsvpd.signaling.timers import NEVER
from rsvpd.units import SECOND


class Learned(Struct):
    values: dict[str, Any]
    heard: int
    expires: int


class TeDatabase:
    def __init__(
        self,
        router_id: Address,
        interfaces: Mapping[str, Interface],
        adjacencies: Mapping[Hashable, Interface],
    ) -> None:
        self._router_id = router_id
        self._interfaces, self._adjacencies = interfaces, adjacencies
        self.source = Topology()
        self.directory = self.source.directory
        self.learned: dict[LinkId, Learned] = {}
        self.beyond = Beyond()
        self.under_maintenance: dict[LinkId, int] = {}  # and until when
        self.plans: dict[Hashable, Any] = {}  # answers that hold until something changes
        self._built: tuple[object, Topology] | None = None
        self._igp_routes: tuple[Igp, set[Address], IgpRoutes] | None = None

    def load(self, topology: Topology) -> None:
        """Where the source has news of a link, that beats what we had learned."""
        old, self.source, self.directory = self.source.links, topology, topology.directory
        self.learned = {
            link_id: learned
            for link_id, learned in self.learned.items()
            if (new := topology.links.get(link_id))
            and replace(old[link_id], unreserved=new.unreserved) == new
        }
        self.changed()

    def changed(self) -> None:
        self.plans, self._built = {}, None

    def set_drained(self, links: set[LinkId], now: int) -> None:
        """Our own, which are under maintenance until we say otherwise."""
        ended = [it for it, until in self.under_maintenance.items() if until == NEVER]
        self.under_maintenance |= dict.fromkeys(ended, now + SECOND) | dict.fromkeys(links, NEVER)

    def end_maintenance(self, links: Iterable[LinkId], now: int) -> set[LinkId]:
        """Forget what other routers have said of these, and return those that it was said of."""
        ended = {it for it in links if now < self.under_maintenance.get(it, 0) < NEVER}
        self.under_maintenance |= dict.fromkeys(ended, now)
        return ended

    def interface_at(self, local: Address) -> Interface | None:
        for interface in *self._interfaces.values(), *self._adjacencies.values():
            for own in interface.addresses:
                if own.address == local and interface.up:
                    return interface
        return None

    def own_links(self) -> Iterator[tuple[Link, Interface | None]]:
        """The source's links from this router, each with the interface that has its address."""
        holders = {own.address: i for i in self._interfaces.values() for own in i.addresses}
        for link in self.source.leaving(self._router_id):
            yield link, holders.get(link.local)

    def own_links_down(self) -> set[LinkId]:
        """Whether or not the source still has them."""
        known = {link.id for link, it in self.own_links() if not (it and it.reaches(link.remote))}
        down = [it for it in self._interfaces.values() if it.addresses and not it.up]
        return known | {(it.address_toward(far), far) for it in down for far in it.far_ends}

    def links_to(self, neighbor: Prefix) -> list[Link]:
        """Our links that are up to a neighbour: by its address on one, or by another of its own."""
        address = neighbor.address
        offered = [it for it in self._adjacencies.values() if it.offered]
        near = [
            self.link_to(it, address)
            for it in (*self._interfaces.values(), *offered)
            if it.reaches(address) and it.subnet_of(address)
        ]
        if exact := [link for link in near if link.remote == address]:
            return exact
        routers = self.source.routers_at(neighbor)
        known = (
            interface.toward(link.source, link.target, link.local, link.remote)
            for link, interface in self.own_links()
            if interface and interface.reaches(link.remote) and link.target in routers
        )
        return list({link.id: link for link in (*near, *known)}.values())

    def why_no_link_to(self, address: Address) -> str:
        who, router = self.directory.introduce(address), self.directory.router(address)
        described = {it: link.remote for link, it in self.own_links() if link.target == router}
        for interface in self._interfaces.values():
            met = (it.address for it in interface.neighbors.values() if it.router == router)
            far = address if interface.subnet_of(address) else next(met, described.get(interface))
            if far and not interface.up:
                return f"{interface.name}, the link to {who}, is down"
            if far and (neighbor := interface.neighbors.get(ip_of(far))) and neighbor.dead:
                return self.silence_of(neighbor, f"{who} does not answer Hello on {interface.name}")
        here = self.directory.name(self._router_id)
        advice = "make the hop loose, or name the routers before it"
        return f"the strict hop {who} is not a neighbour of {here}; {advice}"

    def silence_of(self, neighbor: Neighbor, otherwise: str) -> str:
        """A neighbour that seems silent may only have another key."""
        who = self.directory.introduce(neighbor.address)
        return (
            f"the messages of {who} are refused: {neighbor.key_error}"
            if neighbor.key_error
            else otherwise
        )

    def key_errors(self) -> list[str]:
        """Of the neighbours whose links they have taken out of the topology."""
        near = (it for link in self._interfaces.values() for it in link.neighbors.values())
        return [self.silence_of(it, "") for it in near if it.dead and it.key_error]

    def link_to(self, interface: Interface, neighbor: Address) -> Link:
        if interface.peer and neighbor == ip_of(interface.peer):
            neighbor = interface.peer
        router, local = self.directory.router(neighbor), interface.address_toward(neighbor)
        return interface.toward(self._router_id, router, local, neighbor)

    def topology(self) -> Topology:
        """The same object for as long as nothing changes, so that searches share their set-up."""
        reserved = [
            it.pool.unreserved for it in (*self._interfaces.values(), *self._adjacencies.values())
        ]
        if self._built is None or self._built[0] != reserved:
            self._built = reserved, self._build()
        return self._built[1]

    def _build(self) -> Topology:
        links = self.source.links
        changed = [replace(links[link_id], **it.values) for link_id, it in self.learned.items()]
        down = set(self.source.down)
        for link, interface in self.own_links():
            if interface and interface.reaches(link.remote):
                changed.append(interface.toward(link.source, link.target, link.local, link.remote))
                down.discard(link.id)
            else:
                down.add(link.id)
        changed += [
            self.link_to(it, it.peer) for it in self._adjacencies.values() if it.offered and it.peer
        ]
        return self.source.revised(changed, down)

    def igp_routes(self) -> IgpRoutes:
        """Without our own links that are down, which the source may not have noticed."""
        igp, root = self.source.igp, self._router_id
        down = {
            own.address for it in self._interfaces.values() if not it.up for own in it.addresses
        }
        kept = self._igp_routes
        if not (kept and kept[0] is igp and kept[1] == down):
            links = (it for it in igp.links if it.local not in down and it.remote not in down)
            kept = self._igp_routes = igp, down, IgpRoutes(root, links, igp.reaches)
        return kept[2]

    def igp_next_hop(self, address: Address) -> tuple[Interface, Address] | None:
        """Where the IGP would send a packet, whatever the kernel's routes say."""
        link = self.igp_routes().first_link(address)
        interface = self.interface_at(link.local) if link and link.local else None
        return (interface, ip_of(link.remote)) if interface and link and link.remote else None

    def link_between(self, near: Address, far: Address) -> Link | None:
        """The link that two recorded addresses stand for, unless that is ambiguous."""
        target = self.directory.router(far)
        links = [
            k
            for k in self.source.leaving(self.directory.router(near))
            if k.target == target and is_ipv6(k.local) == is_ipv6(far)
        ]
        if len(links) > 1:
            links = [link for link in links if far == link.remote or near == link.local]
        return links[0] if len(links) == 1 else None

    def learn(self, link: Link, values: dict[str, Any], now: int, expires: int) -> bool:
        """Take recorded values for a remote link, and say whether any was news."""
        known = self.learned.get(link.id)
        before = known.values if known else {}
        news = any(before.get(name, getattr(link, name)) != value for name, value in values.items())
        if known or news:
            self.learned[link.id] = Learned(before | values, now, expires)
        return news

    def age(self, now: int) -> bool:
        """Forget what no RRO has repeated, and say whether there was any."""
        count = len(self.learned)
        self.learned = {link_id: it for link_id, it in self.learned.items() if it.expires > now}
        return len(self.learned) < count

    def doubt(self, before: int) -> None:
        """Forget now what was last heard before then."""
        if any(it.heard < before for it in self.learned.values()):
            self.learned = {
                link_id: it for link_id, it in self.learned.items() if it.heard >= before
            }
            self.changed()

    @property
    def deadline(self) -> int:
        return min((learned.expires for learned in self.learned.values()), default=NEVER)
