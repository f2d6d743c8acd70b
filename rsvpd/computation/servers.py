"""Putting a question to path servers: in turn or all at once, whatever protocol each speaks."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import cycle, groupby
from typing import Protocol

from msgspec.structs import replace

from rsvpd.config.servers import ServerConfig
from rsvpd.metrics import Metric
from rsvpd.paths.request import Cause, Itinerary, NoPath, PathRequest, Question, Reply
from rsvpd.signaling.state import Node
from rsvpd.units import SECOND

_ROUNDING = 4e-6  # of the coarsest encoding of a percentage
_NOT_FINAL = (Cause.UNANSWERED, Cause.REFUSED, Cause.UNKNOWN_ROUTER)


class Client(Protocol):
    name: str
    config: ServerConfig

    def ask(self, question: Question, done: Callable[[Reply], None]) -> None:
        """Call `done` once, now or later. A reason reads on from the server's name."""

    def close(self) -> None: ...


class Servers:
    def __init__(self, node: Node) -> None:
        self.node = node
        self.clients: dict[str, Client] = {}

    def in_order(self, names: Sequence[str]) -> list[Client]:
        clients = (self.clients[name] for name in names if name in self.clients)
        return sorted(clients, key=lambda client: client.config.preference)

    def ask(
        self,
        names: Sequence[str],
        question: Question,
        done: Callable[[Reply], None],
        *,
        at_once: bool = False,
    ) -> None:
        # Both ends of a request are of one family.
        own = self.node.router_id
        requests = tuple(
            replace(it, source=self.node.address_like(it.to)) if it.source == own else it
            for it in question.requests
        )
        question = replace(question, requests=requests)
        ends = {end >> 128 for it in requests for end in (it.source, it.to)}
        if ends not in ({0}, {1}):
            reason = "a server can be asked only for a path between two IP addresses of one family"
            self.node.defer(partial(done, NoPath(Cause.REFUSED, reason)))
            return
        clients, replies = self.in_order(names), list[Reply]()

        def hear(client: Client, asked: int, reply: Reply) -> None:
            self.node.counters.computing["asked"].observe((self.node.now - asked) / SECOND)
            replies.append(reply := self._checked(client, question, reply))
            final = not isinstance(reply, NoPath) or reply.cause not in _NOT_FINAL
            if len(replies) == len(clients) or (final and not at_once):
                self.node.defer(partial(done, _best(question, replies)))
            elif not at_once:
                following = clients[len(replies)]
                following.ask(question, partial(hear, following, self.node.now))

        for client in clients if at_once else clients[:1]:
            client.ask(question, partial(hear, client, self.node.now))
        if not clients:
            self.node.defer(partial(done, NoPath(Cause.UNANSWERED, "its server is not configured")))

    def _checked(self, client: Client, question: Question, reply: Reply) -> Reply:
        if not isinstance(reply, NoPath):
            requests = question.requests
            many = question.every or question.split
            asked = requests * len(reply) if many else requests
            flaws = filter(None, map(self._flaw, asked, reply))
            flaw = next(flaws, None) if len(asked) == len(reply) else "is not one of each asked for"
            if flaw and all(map(_says_nothing, asked, reply)) and len(asked) == len(reply):
                reply = NoPath(Cause.UNANSWERED, "gave no route, only the end as a loose hop")
            elif flaw:
                reply = NoPath(Cause.REFUSED, f"gave a path that {flaw}")
        outcome = reply.cause if isinstance(reply, NoPath) else "found"
        self.node.counters.computations["asked", outcome] += 1
        if isinstance(reply, NoPath):
            return replace(reply, reason=f"{client.name} {reply.reason}")
        return tuple(
            replace(path, server=client.name, totals=_unrounded(request, path))
            for request, path in zip(cycle(question.requests), reply)
        )

    def _flaw(self, request: PathRequest, path: Itinerary) -> str | None:
        node, directory = self.node, self.node.ted.directory
        ours = request.source in node.addresses
        source = directory.router(request.source)
        routers = [
            source if ours and node.is_in(hop.prefix) else directory.router(hop.address)
            for hop in path.hops
        ]
        ahead = [hop for hop, router in zip(path.hops, routers, strict=True) if router != source]
        if not ahead:
            return "is empty"
        if ours and not node.ted.links_to(ahead[0].prefix):
            return f"starts at {directory.introduce(ahead[0].address)}, which is no neighbour"
        end, wanted = path.hops[-1].address, directory.router(request.to)
        elsewhere = end in directory.owners and request.to in directory.owners
        if elsewhere and directory.router(end) != wanted and end not in request.stops[-1].prefix:
            return f"ends at {directory.introduce(end)}"
        visits = [router for router, _ in groupby((source, *routers))]
        if len(set(visits)) < len(visits):
            return "loops"
        for bound in request.bounds:
            total = _unrounded(request, path).get(bound.metric, 0)
            if total > bound.limit and not bound.best_effort:
                return f"has {bound.metric} {bound.metric.show(total)}, against {bound}"
        return None


def _says_nothing(request: PathRequest, path: Itinerary) -> bool:
    """As freeRtr answers, though we ask for strict hops. It is as good as silence."""
    return [(hop.address, hop.loose) for hop in path.hops] == [(request.to, True)]


def _unrounded(request: PathRequest, path: Itinerary) -> dict[Metric, float]:
    """A path equal to its bound passes, whatever the wire made of the number."""
    return {**path.totals} | {
        it.metric: it.limit
        for it in request.bounds
        if it.limit < path.totals.get(it.metric, 0) <= it.limit * (1 + 1e-7) + _ROUNDING
    }


def _best(question: Question, replies: Sequence[Reply]) -> Reply:
    def worth(paths: tuple[Itinerary, ...]) -> list[float]:
        metrics = *question.requests[0].objectives, Metric.TE
        totals = [[path.totals.get(metric) for path in paths] for metric in metrics]
        signs = [-1 if metric is Metric.RESIDUAL_BANDWIDTH else 1 for metric in metrics]
        return [
            float("inf") if None in values else sign * sum(filter(None, values))
            for sign, values in zip(signs, totals, strict=True)
        ]

    if found := [reply for reply in replies if not isinstance(reply, NoPath)]:
        return min(found, key=worth)
    refusals = [reply for reply in replies if isinstance(reply, NoPath)]
    telling = min(refusals, key=lambda it: (it.cause in _NOT_FINAL, it.cause is Cause.UNANSWERED))
    return replace(telling, reason="; ".join(reply.reason for reply in refusals))
