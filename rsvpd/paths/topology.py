"""A traffic-engineering topology: directed links, any number of them between two routers."""

from collections.abc import Hashable, Iterable, Mapping
from contextlib import suppress
from copy import copy
from itertools import groupby, pairwise
from typing import Any, TypeAlias

from msgspec import Struct

from rsvpd.address import (
    Address,
    Prefix,
    as_number,
    covering,
    format_address,
    ip_of,
    is_ipv6,
    parse_node,
)
from rsvpd.metrics import Metric
from rsvpd.paths.igp import Igp, IgpLink, Reach
from rsvpd.text import suggestion

LinkId: TypeAlias = tuple[Address, Address]
Coordinates: TypeAlias = tuple[float, float]  # latitude and longitude

DEFAULT_METRIC = 10


class Link(Struct, frozen=True, gc=False):
    """One direction of a link. None is an unknown value; for bandwidth it means no limit."""

    source: Address  # router IDs
    target: Address
    local: Address  # interface addresses
    remote: Address
    te_metric: int = DEFAULT_METRIC
    igp_metric: int = DEFAULT_METRIC
    latency: int | None = None
    jitter: int | None = None
    loss: float | None = None  # percent, as are the next two
    utilization: float | None = None
    reserved_utilization: float | None = None
    bandwidth: int | None = None
    reserved: int = 0  # by something other than the LSPs that we know of
    unreserved: tuple[int, ...] | None = None  # by priority; None if no LSP is known to hold any
    groups: int = 0  # administrative groups, as a mask
    srlgs: tuple[int, ...] = ()
    adjacency: bool = False  # it is an LSP of a lower layer
    beneath: tuple["Link", ...] = ()  # the links that it rides on, if all of them are known
    summary: tuple[tuple[Metric, float], ...] = ()  # it stands for a path through other domains

    @property
    def id(self) -> LinkId:
        return self.local, self.remote

    @property
    def capacity(self) -> int | None:
        return None if self.bandwidth is None else max(self.bandwidth - self.reserved, 0)

    @property
    def cable(self) -> LinkId:
        """The same for both directions."""
        return min(self.local, self.remote), max(self.local, self.remote)


def igp_link(link: Link) -> IgpLink:
    """Each address family is routed apart."""
    area = family_area(link.local)
    return IgpLink(link.source, link.target, link.igp_metric, area, link.local, link.remote)


def family_area(address: Address) -> str:
    return "IPv6" if is_ipv6(address) else ""


class Directory:
    """Who is who. Like a hosts file, it may name routers that the topology has no link to."""

    def __init__(
        self,
        names: Mapping[Address, str] = {},
        links: Iterable[Link] = (),
        ases: Mapping[Address, int] = {},
        ipv6: Mapping[Address, Address] = {},
        groups: Mapping[str, int] = {},
    ) -> None:
        """`ases` and `ipv6` give a router's AS and its IPv6 loopback, and `groups` a name's bit."""
        self.groups = dict(groups)
        self.places: dict[Address, Coordinates] = {}
        self.estimates: dict[LinkId, int | None] = {}  # latencies that only follow from distance
        self.names, self.ases, self.ipv6 = dict(names), dict(ases), dict(ipv6)
        self._by_name = {name: router for router, name in names.items()}
        self.owners = {router: router for router in names} | {a: r for r, a in ipv6.items()}
        for link in links:
            self.owners.update({link.source: link.source, link.local: link.source})
            self.owners.update({link.target: link.target, link.remote: link.target})

    def router(self, address: Address) -> Address:
        """The ID of the router that has this address; failing that, the address itself."""
        return self.owners.get(address) or ip_of(address)

    def within(self, address: Address, node: Prefix) -> bool:
        """Whether an address, or its router, is part of an abstract node."""
        router, number = self.router(address), as_number(node.address)
        return (
            address in node
            or router in node
            or (number is not None and self.ases.get(router) == number)
        )

    def name(self, address: Address) -> str:
        return self.names.get(self.router(address)) or format_address(address)

    def introduce(self, address: Address) -> str:
        name, text = self.name(address), format_address(address)
        return text if name == text else f"{name} ({text})"

    def is_estimated(self, link: Link) -> bool:
        """Whether its latency is still the estimate, and nothing better is known."""
        return link.id in self.estimates and self.estimates[link.id] == link.latency

    def link_name(self, link: Link) -> str:
        return f"{self.name(link.source)} → {self.name(link.target)}"

    def find(self, place: str, ipv6: bool = False) -> Address | None:
        with suppress(ValueError):
            return self.resolve(place, ipv6)
        return None

    def resolve(self, place: str, ipv6: bool = False) -> Address:
        """Read an address, or a router's name as its ID or its IPv6 loopback."""
        if router := self._by_name.get(place):
            if ipv6 and router not in self.ipv6:
                raise ValueError(f"{place} has no ipv6-address in the topology")
            return self.ipv6[router] if ipv6 else router
        if (address := parse_node(place)) is not None:
            return address
        hint = suggestion(place, self._by_name)
        raise ValueError(f'"{place}" is neither an address nor a router in the topology{hint}')


class Skipped(Struct, frozen=True):
    """A link that a source has heard of and cannot use."""

    source: Address
    local: Address | None
    remote: Address | None
    reason: str


class Border(Struct, frozen=True, gc=False):
    """A router of the topology leads to a prefix outside it, as an ABR does."""

    router: Address
    prefix: Prefix
    cost: int = 0  # by the IGP, from that router on
    guessed_in: str | None = None  # an IGP area whose routers do not say what lies behind them


class Topology:
    """An unchanging set of links, in a fixed order so that the same inputs give the same path."""

    def __init__(
        self,
        links: Iterable[Link] = (),
        directory: Directory | None = None,
        skipped: Iterable[Skipped] = (),
        igp: Igp | None = None,
        down: Iterable[LinkId] = (),
        borders: Iterable[Border] = (),
    ) -> None:
        """`down` are those of the links that are known to be down. The TED leaves them out."""
        self.skipped, self._igp, self.down = tuple(skipped), igp, frozenset(down)
        self.borders = tuple(borders)
        self._announcing: dict[Prefix, list[Border]] | None = None
        self.links = {link.id: link for link in sorted(links, key=lambda link: link.id)}
        self.directory = directory or Directory({}, self.links.values())
        self.routers = {end for link in self.links.values() for end in (link.source, link.target)}
        self.prepared: dict[Hashable, Any] = {}  # for the search's own use
        self._leaving: dict[Address, list[Link]] | None = None
        self.has_ipv6 = any(is_ipv6(local) for local, _ in self.links)

    @property
    def igp(self) -> Igp:
        """If the source has not told of one, the IGP is taken to run on every link."""
        if self._igp is None:
            self._igp = Igp(
                tuple(map(igp_link, self.links.values())),
                tuple(Reach(router, Prefix.host(router)) for router in sorted(self.routers)),
            )
        return self._igp

    def leaving(self, router: Address) -> list[Link]:
        if self._leaving is None:
            self._leaving = {}
            for link in self.links.values():
                self._leaving.setdefault(link.source, []).append(link)
        return self._leaving.get(router, [])

    def borders_to(self, address: Address) -> list[Border]:
        """Those that announce it; or else those with a default route, or that may have it."""
        if self._announcing is None:
            self._announcing = {}
            for border in self.borders:
                self._announcing.setdefault(border.prefix, []).append(border)
        found: dict[Address, Border] = {}
        for prefix in covering(ip_of(address)) if as_number(address) is None else ():
            for border in self._announcing.get(prefix, ()) if prefix.length or not found else ():
                found.setdefault(border.router, border)
        return [it for _, it in sorted(found.items()) if it.router in self.routers]

    def routers_at(self, node: Prefix) -> set[Address]:
        """The routers of an abstract node that this topology has links to."""
        if not node.host_bits and as_number(node.address) is None:
            return {self.directory.router(node.address)} & self.routers
        owners = {router for address, router in self.directory.owners.items() if address in node}
        return {
            router
            for router in self.routers
            if router in owners or self.directory.within(router, node)
        }

    def layered(self) -> "Topology":
        """With the links beneath its forwarding adjacencies, which it need not have otherwise."""
        beneath = [it for link in self.links.values() for it in link.beneath]
        return self.revised(beneath) if beneath else self

    def with_riders(self, link_ids: set[LinkId]) -> set[LinkId]:
        """These links, and the forwarding adjacencies that ride on them or may."""
        return link_ids | {
            link.id
            for link in self.links.values()
            if link.adjacency
            and not (link.beneath and link_ids.isdisjoint(it.id for it in link.beneath))
        }

    def links_along(self, addresses: Iterable[Address]) -> list[Link | None]:
        """The links that a route's addresses stand for, with None for each that is not known."""
        named = list(addresses)
        routers = [router for router, _ in groupby(map(self.directory.router, named))]
        steps = dict.fromkeys(pairwise(routers))
        between: dict[tuple[Address, Address], list[Link]] = {step: [] for step in steps}
        for link in self.links.values():
            if (link.source, link.target) in between and is_ipv6(link.local) == is_ipv6(named[-1]):
                between[link.source, link.target].append(link)
        # Where an interface is named, a parallel link will not do.
        exact = {self.directory.router(a) for a in named if self.directory.router(a) != a}
        return [
            next((link for link in links if link.remote in named or link.local in named), None)
            or (links[0] if links and far not in exact else None)
            for (_, far), links in between.items()
        ]

    def revised(self, changed: Iterable[Link], down: Iterable[LinkId] = ()) -> "Topology":
        """A copy with new links or values, and without some others."""
        revision = copy(self)
        new = {link.id: link for link in changed}
        revision.prepared, revision._leaving, revision.links = {}, None, self.links | new
        if len(revision.links) > len(self.links):
            revision.routers = self.routers | {
                end for it in new.values() for end in (it.source, it.target)
            }
        for link_id in down:
            del revision.links[link_id]
        return revision
