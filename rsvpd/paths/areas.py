"""The borders of one router's view of a network, as an IGP with areas would tell of them."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from heapq import heappop, heappush

from rsvpd.address import Address, Prefix, interface_id
from rsvpd.paths.topology import Border, Directory, Link, Topology


def borders_of(
    seen: Sequence[Link], hidden: Iterable[Link], directory: Directory
) -> Iterator[Border]:
    """Each router in view that has hidden links, with the addresses that those lead to."""
    in_view = {end for link in seen for end in (link.source, link.target)}
    leaving: dict[Address, list[Link]] = defaultdict(list)
    for link in hidden:
        leaving[link.source].append(link)
    for border in sorted(in_view & leaving.keys()):
        for router, cost in _costs(border, leaving).items():
            if router not in in_view:
                own = [it.local for it in leaving[router] if interface_id(it.local) is None]
                addresses = filter(None, (router, directory.ipv6.get(router), *own))
                yield from (Border(border, Prefix.host(it), cost) for it in addresses)


def reaches_by_border(topology: Topology) -> dict[Address, list[str]]:
    """For the operator: a router's name stands for its addresses."""
    directory, reaches = topology.directory, defaultdict[Address, list[str]](list)
    for it in topology.borders:
        owner = None if it.prefix.host_bits else directory.owners.get(it.prefix.address)
        if it.guessed_in or owner not in topology.routers:
            name = directory.names.get(owner) if owner else None
            reaches[it.router].append("perhaps others" if it.guessed_in else name or str(it.prefix))
    return {border: list(dict.fromkeys(it)) for border, it in reaches.items()}


def _costs(root: Address, leaving: dict[Address, list[Link]]) -> dict[Address, int]:
    costs: dict[Address, int] = {}
    queue = [(0, root)]
    while queue:
        cost, router = heappop(queue)
        if router not in costs:
            costs[router] = cost
            for link in leaving.get(router, ()):
                heappush(queue, (cost + link.igp_metric, link.target))
    return costs
