"""What the IGP knows, and the IP routes that it makes of that.

This is not the TE topology: it has the links that carry no TE information too, and the prefixes.
Each area has its own shortest-path tree, as in OSPF and between the levels of IS-IS.
"""

from collections import defaultdict
from collections.abc import Iterable, Set
from heapq import heappop, heappush
from itertools import count
from typing import TypeAlias

from msgspec import Struct

from rsvpd.address import Address, Prefix, covering

IgpNode: TypeAlias = Address | str  # a router's ID, or the IGP's name for one that has none
_Vertex: TypeAlias = tuple[str, IgpNode]  # a router in one of its areas


class IgpLink(Struct, frozen=True, gc=False):
    """One direction of an adjacency."""

    source: IgpNode
    target: IgpNode
    cost: int
    area: str = ""
    local: Address | None = None
    remote: Address | None = None


class Reach(Struct, frozen=True, gc=False):
    """A prefix that a router announces."""

    router: IgpNode
    prefix: Prefix
    cost: int = 0  # from that router on
    area: str = ""
    rank: int = 0  # a lower one wins at any cost, as an intra-area route does


class Igp(Struct, frozen=True):
    links: tuple[IgpLink, ...] = ()
    reaches: tuple[Reach, ...] = ()


class IgpRoutes:
    """As one router works them out."""

    def __init__(self, root: Address, links: Iterable[IgpLink], reaches: Iterable[Reach]) -> None:
        self._root = root
        # In the order of their distance, each with the last links of its equal-cost paths.
        self._tree: dict[_Vertex, tuple[int, list[IgpLink]]] = {}
        self._grow(links)
        self._origins = self._nearest_origins(reaches)

    def first_link(self, address: Address) -> IgpLink | None:
        """The link by which the IGP sends to an address, if it is another router's to deliver."""
        origins = next((self._origins[it] for it in covering(address) if it in self._origins), None)
        link, vertex = None, origins[0] if origins else None
        while vertex and vertex[1] != self._root:
            link = self._tree[vertex][1][0]
            vertex = link.area, link.source
        return link

    def has_own_route(self, address: Address) -> bool:
        """One that is no default."""
        return any(it in self._origins for it in covering(address) if it.length)

    def shortcuts(self, tails: Set[IgpNode]) -> dict[Prefix, frozenset[IgpNode]]:
        """The prefixes at or behind tunnels' tail ends, each with the nearest ones (RFC 3906 2).

        A tail end is on a shortest path to its prefixes, so it does not send their packets back.
        Where a native path ties with a tunnel, only the tunnel is used (RFC 3906 3).
        """
        nearest: dict[_Vertex, frozenset[IgpNode]] = {}
        for vertex, (_, parents) in self._tree.items():
            inherited = (nearest[it.area, it.source] for it in parents)
            own = vertex[1] in tails and vertex[1] != self._root
            nearest[vertex] = frozenset([vertex[1]]) if own else frozenset().union(*inherited)
        return {
            prefix: found
            for prefix, origins in self._origins.items()
            if (found := frozenset().union(*(nearest[it] for it in origins)))
        }

    def _grow(self, links: Iterable[IgpLink]) -> None:
        leaving: dict[_Vertex, list[IgpLink]] = defaultdict(list)
        for link in links:
            leaving[link.area, link.source].append(link)
        serial = count()
        queue: list[tuple[int, int, _Vertex]] = []
        tentative: dict[_Vertex, tuple[int, list[IgpLink]]] = {}
        for vertex in (it for it in leaving if it[1] == self._root):
            tentative[vertex] = 0, []
            heappush(queue, (0, next(serial), vertex))
        while queue:
            cost, _, vertex = heappop(queue)
            if vertex in self._tree:
                continue
            self._tree[vertex] = tentative[vertex]
            for link in leaving.get(vertex, ()):
                far, total = (link.area, link.target), cost + link.cost
                if far not in tentative or total < tentative[far][0]:
                    tentative[far] = total, [link]
                    heappush(queue, (total, next(serial), far))
                elif total == tentative[far][0] and far not in self._tree:
                    tentative[far][1].append(link)

    def _nearest_origins(self, reaches: Iterable[Reach]) -> dict[Prefix, list[_Vertex]]:
        """What the root announces itself, it does not route to another."""
        best: dict[Prefix, tuple[tuple[int, int], list[_Vertex]]] = {}
        for it in reaches:
            vertex = it.area, it.router
            if it.router == self._root:
                merit, origins = (it.rank, -1), []
            elif vertex in self._tree:
                merit, origins = (it.rank, self._tree[vertex][0] + it.cost), [vertex]
            else:
                continue
            if it.prefix not in best or merit < best[it.prefix][0]:
                best[it.prefix] = merit, origins
            elif merit == best[it.prefix][0]:
                best[it.prefix][1].extend(origins)
        return {prefix: origins for prefix, (_, origins) in best.items()}
