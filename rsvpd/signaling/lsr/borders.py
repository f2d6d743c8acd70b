"""A loose hop in an area that we cannot see: choosing the border to hand it to (RFC 5152 4).

The segment ends at that border, and the loose hop goes on with what is left of its bounds. A border
that has refused as much is passed over, so asking again after a refusal is the crankback.
"""

import math
from collections.abc import Callable, Generator
from typing import NamedTuple, TypeAlias

from msgspec.structs import replace

from rsvpd.address import Address
from rsvpd.metrics import Bound, Metric
from rsvpd.paths.request import FoundPath, NoPath, PathAnswer, PathRequest
from rsvpd.paths.topology import Border
from rsvpd.route import Hop
from rsvpd.signaling.lsr.crankback import error_for
from rsvpd.signaling.lsr.plans import Plans
from rsvpd.signaling.state.beyond import Crossing
from rsvpd.signaling.state.node import Node
from rsvpd.text import listing
from rsvpd.wire.rsvp import errors
from rsvpd.wire.rsvp.errors import Error, Refusal
from rsvpd.wire.rsvp.explicit_route import BOUND_TYPES, OBJECTIVE_CODES

MOST_BORDERS = 64
_MOST_TRADES = 4  # ways to one border, each dearer and faster than the last


class Choice(NamedTuple):
    request: PathRequest  # that the segment answers
    segment: FoundPath
    crossing: Crossing


Searches: TypeAlias = Generator[PathRequest, PathAnswer, None]


def borders_for(node: Node, request: PathRequest, came_by: Address | None) -> list[Border]:
    """A router that we only guess to be a border must not guess in turn among the same."""
    ted = node.ted
    visited = {node.router_id, *map(ted.directory.router, request.avoid_routers)}
    borders = [it for it in ted.source.borders_to(request.to) if it.router not in visited]
    by_default = borders and not any(it.prefix.length or it.guessed_in for it in borders)
    if by_default and ted.igp_routes().has_own_route(request.to):
        return []  # it is in our own area, but has no TE links yet
    if came_by and any(it.guessed_in for it in borders):
        areas = {it.area for it in ted.source.igp.links if it.local == came_by}
        borders = [it for it in borders if it.guessed_in not in areas]
    return borders[:MOST_BORDERS]


class BorderChoice:
    """One choice. Refusals from before `since` do not count."""

    def __init__(
        self,
        node: Node,
        plans: Plans,
        request: PathRequest,
        since: int,
        done: Callable[[Choice | Refusal], None],
    ) -> None:
        self.node, self._plans, self._request, self._since = node, plans, request, since
        self._done, self._aim = done, request.objectives[0]
        hard = [it.metric for it in request.bounds if not it.best_effort]
        self._others = [it.metric for it in request.bounds if it.metric is not self._aim]
        # A refusal of the fastest way to a border holds for all the slower ones, so it goes first.
        self._first_by = self._others[0] if self._others and self._aim not in hard else self._aim
        self._open: list[tuple[tuple[float, ...], Choice]] = []
        self._closed: dict[Address, tuple[Error | None, str]] = {}

    def among(self, borders: list[Border]) -> None:
        node, request = self.node, self._request
        lost = [it.metric for it in request.bounds if it.metric not in BOUND_TYPES]
        if len(request.objectives) > 1 or self._aim not in OBJECTIVE_CODES:
            lost += request.objectives
        if lost:
            where = f"{node.ted.directory.name(request.to)} is in another area"
            reason = f"{where}, and an ERO cannot ask its routers for {' with '.join(lost)}"
            self._done(Refusal(errors.NO_ROUTE, reason))
        else:
            self._advance(self._look_at(borders), None)

    def _advance(self, searches: Searches, answer: PathAnswer | None) -> None:
        try:
            request = searches.send(answer) if answer else next(searches)
        except StopIteration:
            self._done(min(self._open, key=lambda it: it[0])[1] if self._open else self._refusal())
        else:
            self._plans.search(request, lambda found: self._advance(searches, found))

    def _look_at(self, borders: list[Border]) -> Searches:
        asks = self._aim is not Metric.TE or self._request.bounds
        doubts = [self.node.ted.beyond.doubt(it.router, self.node.now) for it in borders]
        for border, doubt in zip(borders, doubts, strict=True):
            if asks and doubt and not all(doubts):
                self._closed[border.router] = None, str(doubt.text)
            else:
                yield from self._ways_to(border)

    def _ways_to(self, border: Border) -> Searches:
        """The best by the objective, and those that give some of it up for a bounded metric."""
        request = replace(self._request, to=border.router, host_bits=0, in_place=None)
        best = yield request
        if isinstance(best, NoPath):
            self._closed[border.router] = error_for(self.node, best.cause), best.reason
            return
        self._weigh(border, request, best)
        for metric in self._others:
            least = yield replace(request, objectives=(metric,))
            found: PathAnswer = best
            for trades in range(1, _MOST_TRADES):
                if not (isinstance(least, FoundPath) and isinstance(found, FoundPath)):
                    break
                floor, last = (request.cost(it.links, metric) for it in (least, found))
                if not floor < last:
                    break
                limit = floor if trades == _MOST_TRADES - 1 else max(last - 1, floor)
                tighter = replace(request, bounds=(*request.bounds, Bound(metric, limit)))
                if isinstance(found := (yield tighter), FoundPath):
                    self._weigh(border, tighter, found)

    def _weigh(self, border: Border, request: PathRequest, segment: FoundPath) -> None:
        node, whole, aim = self.node, self._request, self._aim
        left = tuple(
            replace(it, limit=max(it.limit - (segment.total(request, it.metric) or 0), 0))
            for it in whole.bounds
        )
        hop = Hop(whole.to, True, None if aim is Metric.TE else aim, left, whole.host_bits)
        crossing = Crossing(border.router, whole, hop, node.now)
        if refused := node.ted.beyond.refusal(crossing, self._since):
            hard, name = [it for it in left if not it.best_effort], node.ted.directory.name
            text = refused.text or f"{name(border.router)} found no route within {listing(hard)}"
            self._closed[border.router] = refused.error, text
            return
        recorded = node.ted.beyond.recorded(crossing)
        rest = min((it.get(aim, math.inf) for it in recorded), default=math.inf)
        rank: tuple[float, ...]
        if rest < math.inf:
            rank = 0, request.cost(segment.links, aim) + rest
        else:
            by_igp = border.cost if self._first_by in (Metric.TE, Metric.IGP) else 0
            unproven = bool(border.guessed_in and not recorded)
            rank = 1 + unproven, request.cost(segment.links, self._first_by) + by_igp, border.cost
        self._open.append((rank, Choice(request, segment, crossing)))

    def _refusal(self) -> Refusal:
        """The error is one that the asker can do something about, if any is."""
        node, answers = self.node, self._closed.values()
        heard = {error for error, _ in answers}
        helpful = (it for it in (errors.NO_BANDWIDTH, node.codes.out_of_bounds) if it in heard)
        error = next(helpful, None) or (heard.pop() if len(heard) == 1 else None)
        target, told = node.ted.directory.name(self._request.to), (text for _, text in answers)
        return Refusal(error or errors.NO_ROUTE, f"no border leads to {target}: {'; '.join(told)}")
