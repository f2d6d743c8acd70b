"""The IGP's own choice of paths, worked out from the topology's IGP metrics."""

from collections import defaultdict
from heapq import heappop, heappush

from rsvpd.address import Address, is_ipv6
from rsvpd.paths.topology import Link, Topology


def first_link(topology: Topology, root: Address, address: Address) -> Link | None:
    """The link by which the IGP would leave `root`, for an address that some router reaches."""
    leaving: dict[Address, list[Link]] = defaultdict(list)
    for link in topology.links.values():
        if is_ipv6(link.local) == is_ipv6(address) and not link.adjacency:
            leaving[link.source].append(link)
    queue = sorted((link.igp_metric, link.id, link.target) for link in leaving[root])
    settled: dict[Address, tuple[int, Link | None]] = {root: (0, None)}
    while queue:
        cost, first, router = heappop(queue)
        if router not in settled:
            settled[router] = cost, topology.links[first]
            for link in leaving[router]:
                heappush(queue, (cost + link.igp_metric, first, link.target))
    ways = [
        (-it.prefix.length, settled[it.router][0] + it.cost, it.router)
        for it in topology.reaches
        if address in it.prefix and it.router in settled
    ]
    return settled[min(ways)[-1]][1] if ways else None
