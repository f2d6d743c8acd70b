"""Answering from this domain's topology, and beyond it by BRPC (RFC 5441).

For a destination outside, the neighbouring domains' servers are asked for their paths to it. Each
becomes one link from a border to the destination, and the usual search does the rest.
"""

from collections.abc import Callable, Sequence
from functools import partial

from msgspec.structs import replace

from rsvpd.address import Address
from rsvpd.computation.pcep.attributes import loosened
from rsvpd.computation.pcep.client import PcepClient
from rsvpd.computation.pcep.ledger import Ledger
from rsvpd.computation.pcep.placement import Placement
from rsvpd.computation.pcep.requests import Asked
from rsvpd.computation.queue import ComputationQueue
from rsvpd.computation.servers import Servers
from rsvpd.config.servers import PcepService
from rsvpd.metrics import Metric
from rsvpd.paths.frontier import frontier
from rsvpd.paths.graph import Budget, Work
from rsvpd.paths.questions import answer, tell_tree
from rsvpd.paths.request import (
    Cause,
    Fault,
    FoundPath,
    Itinerary,
    NoPath,
    PathRequest,
    Question,
    Reply,
)
from rsvpd.paths.search import DEFAULT_BUDGET
from rsvpd.paths.together import peak_loads
from rsvpd.paths.topology import Link, Topology
from rsvpd.route import Hop
from rsvpd.signaling.state import Node
from rsvpd.wire.pcep.objects import Rp

_MOST_DOMAINS = 16
_STAND_IN = 1 << 136  # above every address


class Domains:
    def __init__(
        self,
        node: Node,
        computations: ComputationQueue,
        servers: Servers,
        ledger: Ledger,
        placement: Placement,
    ) -> None:
        self.node = node
        self._computations, self._servers, self._ledger, self._placement = (
            computations,
            servers,
            ledger,
            placement,
        )

    def solve(
        self,
        asked: Asked,
        config: PcepService,
        asker: Address,
        done: Callable[[Reply], None],
        wanted: Callable[[], bool],
    ) -> None:
        node, question = self.node, asked.question
        request, replies = question.requests[0], list[Reply]()
        looped = node.router_id in asked.trail or len(asked.trail) >= _MOST_DOMAINS
        simple = len(question.requests) == 1 and not (
            question.tree or question.split or request.via
        )
        beyond = simple and not looped and not node.ted.source.routers_at(request.stops[-1].prefix)
        peers = [
            client
            for client in self._servers.in_order(config.peers if beyond else ())
            if isinstance(client, PcepClient) and not (asked.vspt and client.address == asker)
        ]

        def hear(reply: Reply | None = None) -> None:
            replies.extend([] if reply is None else [reply])
            if len(replies) == len(peers):
                search = partial(self._search, asked, config, replies)
                self._computations.submit(
                    search, done, urgency=asked.rp.flags & Rp.PRIORITY, wanted=wanted
                )

        if looped:
            done(NoPath(Cause.UNKNOWN_ROUTER, "the request has been here before"))
        elif not peers:
            hear()
        for peer in peers:
            peer.relay(question, (*asked.trail, node.router_id), hear)

    def _search(
        self, asked: Asked, config: PcepService, replies: Sequence[Reply], topology: Topology
    ) -> Work[Reply]:
        placed = (loosened(topology, it).placed_in(topology) for it in asked.question.requests)
        question = replace(asked.question, requests=tuple(placed))
        request, unbooked, topology = question.requests[0], topology, self._ledger.booked(topology)
        offers = [path for reply in replies if not isinstance(reply, NoPath) for path in reply]
        tails = {
            link: path
            for i, path in enumerate(offers)
            if (link := _stand_in(topology, request, path, i))
        }
        if replies and not tails:
            refusals = [it for it in replies if isinstance(it, NoPath)]
            refusals.sort(key=lambda it: it.cause is Cause.UNKNOWN_ROUTER)
            faults = [Fault(it.constraint) for it in refusals[0].faults] if refusals else []
            return (
                replace(refusals[0], faults=tuple(faults))
                if refusals
                else NoPath(Cause.NO_ROUTE, "")
            )
        if tails:
            topology = Topology((*topology.links.values(), *tails), topology.directory)
        if asked.vspt:
            return (yield from _branches(topology, request, config, tails))
        if asked.entry and question == Question((request,)) and not tails:
            found = yield from self._placement.answer(asked.entry, unbooked, request)
        else:
            found = yield from answer(topology, question)
        if isinstance(found, NoPath):
            # Paths over a bound were left out further on, so no value here is known to be nearest.
            return (
                replace(found, faults=tuple(Fault(it.constraint) for it in found.faults))
                if tails
                else found
            )
        if question.tree:
            return tell_tree(question, found)
        requests = question.requests * len(found) if question.split else question.requests
        told = [_joined(it, path, tails) for it, path in zip(requests, found, strict=True)]
        peaks = peak_loads(requests, [path.links for path in found])
        return tuple(
            replace(path, totals={**path.totals, Metric.PEAK_LOAD: peak})
            if len(question.requests) > 1
            else path
            for path, peak in zip(told, peaks, strict=True)
        )


def _stand_in(topology: Topology, request: PathRequest, path: Itinerary, index: int) -> Link | None:
    border = topology.directory.router(path.hops[0].address) if path.hops else None
    if border is None or border not in topology.routers or Metric.TE not in path.totals:
        return None
    target, number = topology.directory.router(request.to), _STAND_IN + index
    summary = tuple(path.totals.items())
    return Link(border, target, number, number, int(path.totals[Metric.TE]), summary=summary)


def _joined(request: PathRequest, path: FoundPath, tails: dict[Link, Itinerary]) -> Itinerary:
    told = Itinerary.of(request, path)
    if path.links and (tail := tails.get(path.links[-1])):
        return replace(told, hops=told.hops[: len(path.links) - 1] + tail.hops[1:])
    return told


def _branches(
    topology: Topology, request: PathRequest, config: PcepService, tails: dict[Link, Itinerary]
) -> Work[Reply]:
    """The VSPT: each path starts with the border that it leaves from."""
    if not topology.routers_at(request.target):
        return NoPath(Cause.UNKNOWN_ROUTER, "the destination is outside the topology")
    directory = topology.directory
    borders = {router for router in topology.routers if not config.borders}
    borders |= {
        directory.router(address) for name in config.borders if (address := directory.find(name))
    }
    paths = yield from frontier(topology, request, borders, Budget(DEFAULT_BUDGET))
    if not paths and request.unfussy != request:
        return (yield from _branches(topology, request.unfussy, config, tails))
    branches = []
    for path in paths:
        told = _joined(request, path, tails)
        branches.append(replace(told, hops=(Hop(path.links[0].source), *told.hops)))
    for border in (
        [] if branches else sorted(borders - topology.routers_at(request.stops[-1].prefix))[:1]
    ):
        verdict = yield from answer(topology, Question((replace(request, source=border),)))
        if isinstance(verdict, NoPath):
            return verdict
    return tuple(branches) or NoPath(Cause.NO_ROUTE, "no border has a path")
