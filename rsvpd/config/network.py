"""The topology file, which is also a lab.

Router IDs and addresses that the file leaves out are taken in order from 198.18.0.0/15, the range
for test networks (RFC 2544), so everything that reads one file agrees on them.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence, Set
from contextlib import suppress
from functools import partial
from itertools import count
from typing import Annotated, Any, Literal

from msgspec import Struct
from msgspec.structs import replace

from rsvpd.address import (
    Address,
    Prefix,
    format_address,
    interface_id,
    ip_of,
    is_ipv6,
    parse_address,
    unnumbered,
)
from rsvpd.config.convert import FromData, FromText, convert, keyed, load, mapping_of, text_of
from rsvpd.config.document import Document, Invalid, under
from rsvpd.config.groups import GroupNames, names_in, with_bits
from rsvpd.config.router import LinkValues, Measure, RouterConfig, check_names, load_router
from rsvpd.config.values import (
    InterfaceName,
    Ipv6Address,
    Name,
    Network,
    RouterId,
    Word,
    is_pattern,
)
from rsvpd.paths.areas import borders_of
from rsvpd.paths.igp import Igp, Reach
from rsvpd.paths.topology import (
    Border,
    Coordinates,
    Directory,
    Link,
    Topology,
    family_area,
    igp_link,
)
from rsvpd.text import suggestion
from rsvpd.units import parse_integer, parse_length

_ROUTER_IDS = parse_address("198.18.0.1")
_SUBNETS = parse_address("198.19.0.0")
_EARTH_RADIUS, _MICROSECONDS_PER_KM = 6371, 5  # of light in fibre


def _area(text: str) -> str:
    """OSPF's area 0.0.0.1 is area 1."""
    if text.count(".") == 3:
        return str(parse_address(text))
    return str(int(text)) if text.isdecimal() else text


def _routers(data: Any) -> Any:
    names = dict.fromkeys(map(text_of, data)) if isinstance(data, list) else data
    return convert(names, dict[Name, Annotated[dict[str, Any], FromData(keyed)]])


def _coordinates(data: Any) -> Coordinates:
    with suppress(ValueError):
        north, east = map(float, convert(data, tuple[str, ...]))
        if abs(north) <= 90 and abs(east) <= 180:
            return north, east
    raise ValueError("expected a latitude and a longitude in degrees, such as [41.85, -87.65]")


def _kilometres(one: Coordinates, other: Coordinates) -> float:
    """By the great circle."""
    (a, b), (c, d) = (map(math.radians, it) for it in (one, other))
    haversine = math.sin((c - a) / 2) ** 2 + math.cos(a) * math.cos(c) * math.sin((d - b) / 2) ** 2
    return 2 * _EARTH_RADIUS * math.asin(min(math.sqrt(haversine), 1))


class LinkConfig(LinkValues, frozen=True, kw_only=True):
    ends: tuple[Name, ...]
    addresses: tuple[Annotated[Prefix, FromText(Prefix.parse)], ...] = ()
    area: Annotated[str, FromText(_area)] | None = None
    one_way: bool = False
    unnumbered: bool = False
    routed: bool = True  # by IP
    mtu: Annotated[int, FromText(lambda text: parse_integer(text, 128, 65535))] = 1500
    measure: Measure = {}
    interfaces: tuple[InterfaceName, ...] = ("auto", "auto")
    length: Annotated[float, FromText(parse_length, "120km")] | None = None

    def __post_init__(self) -> None:
        if len(self.interfaces) != 2 or any(map(is_pattern, self.interfaces)):
            raise Invalid("expected a name for each end, such as [eth1, e1-1]", "interfaces")
        if len(self.ends) != 2 or self.ends[0] == self.ends[1]:
            raise Invalid("expected two different routers, such as [chi, nyc]", "ends")
        pairs = list(zip(self.addresses[::2], self.addresses[1::2], strict=False))
        families = {is_ipv6(near.address) for near, far in pairs if near.network == far.network}
        if 2 * len(families) != len(self.addresses):
            raise Invalid(
                "expected an address for each end, both in one subnet (two pairs for dual stack)",
                "addresses",
            )
        if self.unnumbered and self.addresses:
            raise Invalid("goes with no addresses", "unnumbered")
        if self.reserved and self.reserved > (self.bandwidth or 0):
            raise Invalid("needs a bandwidth that is no smaller", "reserved")


Customers = tuple[Annotated[Prefix, FromText(Prefix.parse)], ...]


class RouterEntry(RouterConfig, frozen=True, kw_only=True):
    """A router's configuration, and what only a topology says of it."""

    reaches: tuple[Network, ...] = ()
    customers: Customers = ()
    coordinates: Annotated[Coordinates, FromData(_coordinates, tuple[str, ...])] | None = None


class NetworkKeys(Struct, frozen=True):
    routers: Annotated[
        dict[str, dict[str, Any]], FromData(_routers, tuple[str, ...] | dict[str, RouterEntry])
    ]
    links: tuple[LinkConfig, ...] = ()
    admin_groups: GroupNames = {}
    igp: Literal["ospf", "isis"] | None = None
    defaults: Annotated[dict[str, Any], FromData(keyed, RouterConfig)] = {}


class End(Struct, frozen=True):
    router: str
    interface: str
    addresses: tuple[Prefix, ...]  # one of each family, or an unnumbered one

    @property
    def address(self) -> Prefix:
        return self.addresses[0]

    @property
    def numbered(self) -> tuple[Prefix, ...]:
        return tuple(it for it in self.addresses if interface_id(it.address) is None)

    def gateway(self, destination: Address) -> Address | None:
        """Its IP address of the destination's family."""
        return next(
            (
                ip_of(it.address)
                for it in self.addresses
                if is_ipv6(it.address) == is_ipv6(destination)
            ),
            None,
        )


class Cable(Struct, frozen=True):
    """A link of the file, with everything that the file may leave out filled in."""

    config: LinkConfig
    ends: tuple[End, End]
    estimated: bool = False  # its latency is from a distance

    def directions(self) -> tuple[tuple[End, End], ...]:
        near, far = self.ends
        return ((near, far),) if self.config.one_way else ((near, far), (far, near))


class LinkStates(Struct, frozen=True):
    """What a lab with no IGP tells its routers beside its file, as an IGP would."""

    down: frozenset[int] = frozenset()  # cables, by their place in the file
    unreserved: dict[str, dict[str, tuple[int, ...]]] = {}  # by router and interface


_UNTOLD = LinkStates()


class NetworkFile:
    def __init__(self, data: Any) -> None:
        """Raises `Invalid`. `load_network` adds the file and the line."""
        if "router-id" in keyed(data):
            raise Invalid("this is a router's file, not a topology", "router-id")
        with under():
            self.admin_groups = groups = names_in(data)
        file = load(
            keyed(data) | {"links": with_bits(keyed(data).get("links"), groups)}, NetworkKeys
        )
        self.data, self.igp = data, file.igp
        self.document: Document | None = None  # if it is from a file in our own format
        self.remark: str | None = None  # or else, what was assumed or ignored
        self._used: dict[Address, str] = {}
        self._views: dict[object, Topology] = {}  # routers that see the same share one
        self._states: LinkStates | None = None  # that those were made with
        self.router_ids = self._number(file)
        self._places = dict(self._take_coordinates(file))
        self.cables = list(self._cable(file))
        self._links = [(cable, link) for cable in self.cables for link in self._directions(cable)]
        names = {router_id: name for name, router_id in self.router_ids.items()}
        ases, ipv6 = self._stated(file, "as", Word), self._stated(file, "ipv6-address", Ipv6Address)
        for router_id, address in ipv6.items():
            with under("routers", names[router_id], "ipv6-address"):
                self._claim(address, names[router_id], "the IPv6 address")
        self.directory = Directory(names, (link for _, link in self._links), ases, ipv6, groups)
        self.directory.places = {self.router_ids[name]: it for name, it in self._places.items()}
        self.directory.estimates = {
            it.id: it.latency for cable, it in self._links if cable.estimated
        }

        with under("defaults"):
            load_router(file.defaults | {"router-id": "192.0.2.1"}, groups)
        self.settings = {name: file.defaults | entry for name, entry in file.routers.items()}
        self._stated_borders = list(self._take_reaches())
        self.customers = dict(self._take_customers())  # of the edge routers, which speak BGP
        self._borders: dict[object, tuple[Border, ...]] = {}  # by view
        self._complete_settings()
        self.configs = {name: self._config(name) for name in file.routers}

    def loopbacks(self, name: str) -> list[Address]:
        router_id = self.router_ids[name]
        return [it for it in (router_id, self.directory.ipv6.get(router_id)) if it]

    def has_topology(self, name: str) -> bool:
        return bool(self.settings[name].get("topology") != "none")

    def stand_in_igp(self, down: Set[int] = frozenset()) -> Igp:
        """IP routing by the IGP metrics, over all areas, without the cables that are `down`."""
        cables = [it for n, it in enumerate(self.cables) if it.config.routed and n not in down]
        owned = [(name, Prefix.host(it)) for name in self.configs for it in self.loopbacks(name)]
        owned += [(end.router, it) for cable in cables for end in cable.ends for it in end.numbered]
        routed = set(map(id, cables))
        return Igp(
            tuple(igp_link(link) for cable, link in self._links if id(cable) in routed),
            tuple(
                Reach(self.router_ids[name], it.network, area=family_area(it.address))
                for name, it in owned
            ),
        )

    def topology(
        self,
        seen_by: Address | None = None,
        also: Sequence[str] = (),
        states: LinkStates = _UNTOLD,
    ) -> Topology:
        """Every link, or those in the areas that one router has a link in, and in some more.

        Of another AS a router sees only the links that touch its own.
        """
        ases = self.directory.ases
        own = ases.get(seen_by or 0)
        name = None if seen_by is None else self.directory.names.get(seen_by)
        areas = {
            None,
            *map(_area, also),
            *(c.config.area for c in self.cables if name in c.config.ends),
        }
        view = None if seen_by is None or "all" in also else (own, frozenset(areas))
        if states != self._states:
            self._views, self._states = {}, states
        if view not in self._views:
            seen = [
                (cable, link)
                for cable, link in self._links
                if view is None
                or (
                    cable.config.area in areas
                    and (not own or own in (ases.get(link.source, own), ases.get(link.target, own)))
                )
            ]
            if view not in self._borders:
                hidden = {link.id: link for _, link in self._links}
                for _, link in seen:
                    del hidden[link.id]
                found = borders_of([link for _, link in seen], hidden.values(), self.directory)
                self._borders[view] = (*self._stated_borders, *found)
            self._views[view] = self._in_state(seen, states, self._borders[view])
        return self._views[view]

    def _in_state(
        self, seen: list[tuple[Cable, Link]], states: LinkStates, borders: Iterable[Border]
    ) -> Topology:
        down = {id(it) for index, it in enumerate(self.cables) if index in states.down}
        unreserved = {
            own.address: figures
            for cable in self.cables
            for end in cable.ends
            if (figures := states.unreserved.get(end.router, {}).get(end.interface))
            for own in end.addresses
        }
        return Topology(
            (replace(link, unreserved=unreserved.get(link.local)) for _, link in seen),
            self.directory,
            igp=self.stand_in_igp(states.down),
            down=(link.id for cable, link in seen if id(cable) in down),
            borders=borders,
        )

    @staticmethod
    def _take_coordinates(file: NetworkKeys) -> Iterator[tuple[str, Coordinates]]:
        for name, entry in file.routers.items():
            if "coordinates" in entry:
                with under("routers", name, "coordinates"):
                    yield name, _coordinates(entry.pop("coordinates"))

    def _take_customers(self) -> Iterator[tuple[str, tuple[Prefix, ...]]]:
        for name, settings in self.settings.items():
            with under("routers", name, "customers"):
                if addresses := convert(settings.pop("customers", None), Customers):
                    if not self.igp or any(is_ipv6(it.address) for it in addresses):
                        raise ValueError("are IPv4, and need a lab with an igp, for its BGP")
                    yield name, addresses

    def _take_reaches(self) -> Iterator[Border]:
        for name, settings in self.settings.items():
            with under("routers", name, "reaches"):
                prefixes = convert(settings.pop("reaches", None), tuple[Network, ...])
                if prefixes and self.igp:
                    raise ValueError("is for the IGP to say, and this file has one")
            yield from (Border(self.router_ids[name], it) for it in prefixes)

    def _stated(self, file: NetworkKeys, key: str, kind: Any) -> dict[Address, int]:
        values = {}
        for name, entry in file.routers.items():
            if data := (file.defaults | entry).get(key):
                with under("routers", name, key):
                    values[self.router_ids[name]] = convert(data, kind)
        return values

    def _claim(self, address: Address, router: str, what: str) -> None:
        if address in self._used:
            raise ValueError(f"{format_address(address)} is already {self._used[address]}")
        self._used[address] = f"{what} of {router}"

    def _number(self, file: NetworkKeys) -> dict[str, Address]:
        stated = {}
        for name, entry in file.routers.items():
            if entry.get("router-id", "auto") != "auto":
                with under("routers", name, "router-id"):
                    stated[name] = convert(entry["router-id"], RouterId)
                    self._claim(stated[name], name, "the router ID")
        for index, link in enumerate(file.links):
            for name, prefix in zip(link.ends * 2, link.addresses, strict=False):
                if stated.get(name) != prefix.address:
                    with under("links", index, "addresses"):
                        self._claim(prefix.address, name, "an address")
        free = (address for address in count(_ROUTER_IDS) if address not in self._used)
        return {name: stated.get(name) or next(free) for name in file.routers}

    def _cable(self, file: NetworkKeys) -> Iterator[Cable]:
        taken = {address & ~3 for address in self._used}
        free = (subnet for subnet in count(_SUBNETS, 4) if subnet not in taken)
        ports: Counter[str] = Counter()
        interfaces = _interface_names(file.links)
        for index, link in enumerate(file.links):
            for name in link.ends:
                if name not in file.routers:
                    problem = f'"{name}" is not under routers{suggestion(name, file.routers)}'
                    raise Invalid(problem, "links", index, "ends")
            addresses = link.addresses
            ports.update(link.ends)
            if link.unnumbered:
                addresses = tuple(
                    Prefix.host(unnumbered(self.router_ids[it], ports[it])) for it in link.ends
                )
            elif not addresses:
                subnet = next(free)
                addresses = Prefix(subnet + 1, 30), Prefix(subnet + 2, 30)
            near, far = (
                End(name, interfaces[index][side], tuple(sorted(addresses[side::2])))
                for side, name in enumerate(link.ends)
            )
            estimate = self._estimate(link) if link.latency is None else None
            link = link if estimate is None else replace(link, latency=estimate)
            yield Cable(link, (near, far), estimated=estimate is not None)

    def _estimate(self, link: LinkConfig) -> int | None:
        near, far = map(self._places.get, link.ends)
        length = _kilometres(near, far) if near and far and link.length is None else link.length
        return None if length is None else round(length * _MICROSECONDS_PER_KM)

    def _directions(self, cable: Cable) -> Iterator[Link]:
        config = cable.config
        values = config.stated()
        if config.igp_metric is not None:
            values.setdefault("te_metric", config.igp_metric)
        for near, far in cable.directions():
            routers = self.router_ids[near.router], self.router_ids[far.router]
            for local, remote in zip(near.addresses, far.addresses, strict=True):
                yield Link(*routers, local.address, remote.address, **values)

    def _complete_settings(self) -> None:
        """Make each router's keys a whole configuration: add its ID and its interfaces."""
        for name, settings in self.settings.items():
            settings["router-id"] = format_address(self.router_ids[name])
            if self.admin_groups:
                with under("routers", name):
                    settings["admin-groups"] = self.admin_groups | names_in(settings)
            with under("routers", name, "interfaces"):
                settings["interfaces"] = dict(mapping_of(settings.get("interfaces")))
        for cable in self.cables:
            for end, far in cable.ends, cable.ends[::-1]:
                interfaces = self.settings[end.router]["interfaces"]
                implied: dict[str, Any] = (
                    {"measure": cable.config.measure} if cable.config.measure else {}
                )
                if cable.config.unnumbered:
                    implied |= {
                        "link-id": interface_id(end.address.address),
                        "neighbor": str(far.address),
                    }
                with under("routers", end.router, "interfaces", end.interface):
                    interfaces[end.interface] = implied | keyed(interfaces.get(end.interface))

    def _config(self, name: str) -> RouterConfig:
        with under("routers", name):
            config = load_router(self.settings[name], self.admin_groups)
            check_names(config, self.directory if self.has_topology(name) else Directory())
        return config


def _interface_names(links: Sequence[LinkConfig]) -> list[list[str]]:
    """Those that are not named are eth1, eth2 and so on, in order."""
    taken = set()
    for index, link in enumerate(links):
        for end in zip(link.ends, link.interfaces, strict=True):
            if end in taken and end[1] != "auto":
                raise Invalid(f"{end[0]} has {end[1]} twice", "links", index, "interfaces")
            taken.add(end)
    numbers: dict[str, Iterator[int]] = defaultdict(partial(count, 1))

    def name(router: str, given: str) -> str:
        free = (f"eth{it}" for it in numbers[router] if (router, f"eth{it}") not in taken)
        return next(free) if given == "auto" else given

    return [list(map(name, link.ends, link.interfaces)) for link in links]
