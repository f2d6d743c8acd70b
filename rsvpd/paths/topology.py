"""A traffic-engineering topology: directed links, any number of them between two routers."""

from collections.abc import Iterable, Mapping
from copy import copy
from typing import TypeAlias

from msgspec import Struct

from rsvpd.address import HOST_LENGTH, Address, Prefix, format_address, parse_address
from rsvpd.text import suggestion

LinkId: TypeAlias = tuple[Address, Address]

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
    unreserved: tuple[int, ...] | None = None  # by priority; None if nothing is reserved
    groups: int = 0  # administrative groups, as a mask
    srlgs: tuple[int, ...] = ()

    @property
    def id(self) -> LinkId:
        return self.local, self.remote


class Directory:
    """Who is who. Like a hosts file, it may name routers that the topology has no link to."""

    def __init__(self, names: Mapping[Address, str] = {}, links: Iterable[Link] = ()) -> None:
        self.names = dict(names)
        self._by_name = {name: router for router, name in names.items()}
        self.owners = {router: router for router in names}
        for link in links:
            self.owners.update({link.source: link.source, link.local: link.source})
            self.owners.update({link.target: link.target, link.remote: link.target})

    def router(self, address: Address) -> Address:
        """The ID of the router that has this address; failing that, the address itself."""
        return self.owners.get(address, address)

    def name(self, address: Address) -> str:
        return self.names.get(self.router(address)) or format_address(address)

    def introduce(self, address: Address) -> str:
        name, text = self.name(address), format_address(address)
        return text if name == text else f"{name} ({text})"

    def link_name(self, link: Link) -> str:
        return f"{self.name(link.source)} → {self.name(link.target)}"

    def resolve(self, place: str) -> Address:
        """Read a router's name or an address."""
        if place in self._by_name:
            return self._by_name[place]
        if ":" in place or ("." in place and place.replace(".", "").isdecimal()):
            return parse_address(place)
        hint = suggestion(place, self._by_name)
        raise ValueError(f'"{place}" is neither an address nor a router in the topology{hint}')


class Topology:
    """An unchanging set of links, in a fixed order so that the same inputs give the same path."""

    def __init__(self, links: Iterable[Link] = (), directory: Directory | None = None) -> None:
        self.links = {link.id: link for link in sorted(links, key=lambda link: link.id)}
        self.directory = directory or Directory({}, self.links.values())
        self.routers = {end for link in self.links.values() for end in (link.source, link.target)}

    def routers_at(self, node: Prefix) -> set[Address]:
        """The routers of an abstract node that this topology has links to."""
        if node.length == HOST_LENGTH:
            return {self.directory.router(node.address)} & self.routers
        owners = {router for address, router in self.directory.owners.items() if address in node}
        return {router for router in self.routers if router in owners or router in node}

    def revised(self, changed: Iterable[Link], down: Iterable[LinkId] = ()) -> "Topology":
        """A copy with new values for some of its links, and without some others."""
        revision = copy(self)
        revision.links = self.links | {link.id: link for link in changed}
        for link_id in down:
            del revision.links[link_id]
        return revision
