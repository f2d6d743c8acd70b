"""Searches that many LSPs share.

What sets one LSP's request apart from the next is mostly what it rules out: routers that it has
passed, links without its bandwidth, paths over what is left of its bounds. So the request is first
asked without those, and that answer is kept until the topology changes. If it happens to suit the
LSP, no path can be better. If not, the LSP gets a search of its own.
"""

from collections.abc import Callable, Hashable
from functools import partial
from typing import TypeAlias

from msgspec.structs import replace

from rsvpd.metrics import Metric
from rsvpd.paths.request import Cause, FoundPath, NoPath, PathAnswer, PathRequest
from rsvpd.paths.search import search
from rsvpd.paths.topology import Link
from rsvpd.signaling.state import Node

Done: TypeAlias = Callable[[PathAnswer], None]

MOST_PLANS = 20_000
_BY_RESERVATIONS = frozenset((Metric.LOAD, Metric.PEAK_LOAD, Metric.RESIDUAL_BANDWIDTH))


def relaxed(request: PathRequest, *, bounded: bool) -> PathRequest:
    bounds = request.bounds if bounded else ()
    return replace(
        request, bounds=bounds, bandwidth=0, avoid_routers=frozenset(), held={}, in_place=None
    )


def _kind_of(request: PathRequest, *, bounded: bool) -> Hashable:
    """The same for requests that relax to the same."""
    course = (
        request.exclude,
        request.avoid_links,
        request.affinities,
        request.bidirectional,
        request.is_link,
        request.ipv6,
    )
    return request.to, request.host_bits, request.objectives, bounded and request.bounds, course


class Plans:
    def __init__(self, node: Node) -> None:
        self.node = node
        self._asked: dict[Hashable, list[Done]] = {}

    def search(self, request: PathRequest, done: Done) -> None:
        """Call `done`, now or later."""
        if request.via or not _BY_RESERVATIONS.isdisjoint(request.objectives):
            self._compute(request, done)
        else:
            self._try(request, done, bounded=False)

    def _try(self, request: PathRequest, done: Done, *, bounded: bool) -> None:
        kept, kind = self.node.ted.plans, _kind_of(request, bounded=bounded)
        if kind in kept:
            self._judge(request, done, bounded, kept[kind])
            return
        waiting = self._asked.setdefault((id(kept), kind), [])
        waiting.append(partial(self._judge, request, done, bounded))

        def computed(answer: PathAnswer) -> None:
            if len(kept) >= MOST_PLANS:
                kept.clear()
            kept[kind] = answer  # if the topology has changed meanwhile, nobody reads these now
            self.node.each(self._asked.pop((id(kept), kind)), lambda hear: hear(answer))

        if len(waiting) == 1:
            self._compute(relaxed(request, bounded=bounded), computed)

    def _judge(self, request: PathRequest, done: Done, bounded: bool, answer: PathAnswer) -> None:
        if isinstance(answer, NoPath):
            if answer.cause is Cause.UNKNOWN_ROUTER:
                done(answer)
            else:
                self._compute(request, done)  # for the reason in its own terms
        elif not bounded and request.bounds and not _keeps(request, answer):
            self._try(request, done, bounded=True)
        elif self._suits(request, answer):
            done(answer)
        else:
            self._compute(request, done)

    def _suits(self, request: PathRequest, path: FoundPath) -> bool:
        ted, links = self.node.ted, path.links
        avoided = {ted.directory.router(it) for it in request.avoid_routers}
        if not links or any([link.target in avoided for link in links]):
            return False
        if not request.bandwidth:
            return True
        back: list[Link | None] = (
            [ted.source.links.get(it.id[::-1]) for it in links] if request.bidirectional else []
        )
        first = ted.interface_at(links[0].local)
        if (
            first is None
            or first.pool.available(request.priority) + request.held.get(links[0].id, 0)
            < request.bandwidth
        ):
            return False
        return all(
            [
                it and (it.bandwidth is None or request.available(it) >= request.bandwidth)
                for it in (*links[1:], *back)
            ]
        )

    def _compute(self, request: PathRequest, done: Done) -> None:
        def count(answer: PathAnswer) -> None:
            outcome = answer.cause if isinstance(answer, NoPath) else "found"
            self.node.counters.computations["local", outcome] += 1
            done(answer)

        self.node.compute(partial(search, request=request), count)


def _keeps(request: PathRequest, path: FoundPath) -> bool:
    """The way back has values of its own, which only a search looks at."""
    return not (request.bidirectional or request.unmet(path.links))
