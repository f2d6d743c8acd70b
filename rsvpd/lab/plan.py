"""What both kinds of lab work out from a lab file: its IP routes, and changes to its links."""

from collections.abc import Iterable, Mapping, Set
from heapq import heappop, heappush
from typing import Any

from msgspec import Struct
from msgspec.structs import replace

from rsvpd.address import IPV6, Address, Prefix, is_ipv6
from rsvpd.config.convert import SYNONYMS, keyed, load
from rsvpd.config.document import Invalid
from rsvpd.config.groups import with_bits
from rsvpd.config.network import Cable, End, NetworkFile
from rsvpd.config.router import LinkValues
from rsvpd.paths.topology import DEFAULT_METRIC
from rsvpd.text import listing, suggestion
from rsvpd.units import SECOND

FLOOD_INTERVAL = SECOND // 2  # how often a lab with no IGP tells of reservations
_PHYSICAL = "latency", "jitter", "loss"


class LinkChange(LinkValues, frozen=True, kw_only=True):
    """What `set-link` can say."""

    black_hole: bool | None = None
    untold: bool = False  # the routers go on believing the old values


class Impairment(Struct, frozen=True):
    """What a link really does to packets, in each direction."""

    latency: int = 0
    jitter: int = 0
    loss: float = 0.0
    black_hole: bool = False  # it drops labelled packets, and passes the rest

    @classmethod
    def of(cls, values: LinkValues) -> "Impairment":
        return cls(values.latency or 0, values.jitter or 0, values.loss or 0.0)

    def changed(self, values: Mapping[str, Any]) -> "Impairment":
        """With those of a link's keys applied that have a physical effect."""
        change = load({k: it for k, it in values.items() if k != "groups"}, LinkChange)
        stated = {key: getattr(change, key) for key in self.__struct_fields__}
        return replace(self, **{key: it for key, it in stated.items() if it is not None})

    @property
    def spread(self) -> int:
        """Delays are uniform within this of the latency, so two differ by `jitter` on average."""
        return min(self.jitter * 3 // 2, self.latency)


def check_router(network: NetworkFile, name: str) -> None:
    if name not in network.configs:
        raise Invalid(f'the lab has no router "{name}"{suggestion(name, network.configs)}')


def find_cable(network: NetworkFile, router: str, other: str) -> int:
    """`other` is the router at the far end, or this one's interface."""
    check_router(network, router)
    found = {
        index: near.interface
        for index, cable in enumerate(network.cables)
        for near, far in (cable.ends, cable.ends[::-1])
        if near.router == router and other in (far.router, near.interface)
    }
    if not found:
        raise Invalid(f'{router} has no link to or called "{other}"')
    if len(found) > 1:
        raise Invalid(
            f"{router} has several links to {other}: name {listing(found.values(), 'or')}"
        )
    return next(iter(found))


def with_link_values(network: NetworkFile, index: int, values: Mapping[str, Any]) -> NetworkFile:
    """The same lab, with other values written on one link."""
    data = keyed(network.data)
    links = list(data["links"]) if isinstance(data["links"], list) else [data["links"]]
    links[index] = {SYNONYMS.get(k, k): it for k, it in keyed(links[index]).items()} | dict(values)
    return NetworkFile(data | {"links": links})


def is_measured(network: NetworkFile, cable: Cable) -> bool:
    """Whether the routers find out about a link by themselves. If not, the lab must tell them."""
    return any(
        "stamp" in network.configs[end.router].interfaces[end.interface].measure
        for end in cable.ends
    )


def to_be_told(network: NetworkFile, cable: Cable, values: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a link's new values that the lab tells the routers."""
    change = load(with_bits(dict(values), network.admin_groups), LinkChange)
    unsaid = {"black-hole", "untold", *(_PHYSICAL if is_measured(network, cable) else ())}
    told = {key: it for key, it in keyed(values).items() if key not in unsaid}
    if change.untold and told.keys() - _PHYSICAL:
        raise Invalid("is for what a link really does: its latency, jitter and loss", "untold")
    return {} if change.untold else told


def ip_routes(network: NetworkFile, router: str, down: Set[int]) -> dict[Prefix, tuple[End, End]]:
    """What an IGP would give a router: a first hop to every router ID and remote link."""
    live = [it for n, it in enumerate(network.cables) if it.config.routed and n not in down]
    return _routes(network, router, live, 0) | _routes(network, router, live, IPV6)


def _routes(
    network: NetworkFile, router: str, cables: list[Cable], family: Address
) -> dict[Prefix, tuple[End, End]]:
    def alike(prefixes: Iterable[Prefix]) -> list[Prefix]:
        return [it.network for it in prefixes if is_ipv6(it.address) == is_ipv6(family)]

    live = [cable for cable in cables if cable.ends[0].gateway(family)]
    leaving: dict[str, list[tuple[Cable, End, End]]] = {name: [] for name in network.configs}
    for cable in live:
        for near, far in cable.ends, cable.ends[::-1]:
            leaving[near.router].append((cable, near, far))
    routes: dict[Prefix, tuple[End, End]] = {}
    connected = {it for _, near, _ in leaving[router] for it in alike(near.numbered)}
    reached = set()
    queue: list[tuple[int, int, str, tuple[End, End] | None]] = [(0, 0, router, None)]
    serial = 0
    while queue:
        cost, _, name, first = heappop(queue)
        if name in reached:
            continue
        reached.add(name)
        if first:
            routes |= dict.fromkeys(alike(map(Prefix.host, network.loopbacks(name))), first)
        for cable, near, far in leaving[name]:
            for subnet in alike(near.numbered):
                if first and subnet not in connected:
                    routes.setdefault(subnet, first)
            metric = DEFAULT_METRIC if cable.config.igp_metric is None else cable.config.igp_metric
            serial += 1
            heappush(queue, (cost + metric, serial, far.router, first or (near, far)))
    return routes
