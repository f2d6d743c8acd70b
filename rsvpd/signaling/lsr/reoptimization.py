"""Looking again at the segments that we expanded, when the topology changes (RFC 4736).

A router never moves a segment while it works, which would lose packets. It tells the head end that
a better one exists, and the head end makes before it breaks.
"""

from collections.abc import Iterable, Iterator, Mapping
from functools import partial

from msgspec import Struct
from msgspec.structs import replace

from rsvpd.paths.request import FoundPath, PathRequest
from rsvpd.paths.topology import Link, LinkId
from rsvpd.signaling.lsr.crankback import EXCLUDE_FOR, excluded_links
from rsvpd.signaling.lsr.errors import Errors
from rsvpd.signaling.lsr.requests import held_by
from rsvpd.signaling.lsr.routes import present_state, recognized
from rsvpd.signaling.lsr.routing import Routing
from rsvpd.signaling.state import Lsp, LspTable, Node, Route
from rsvpd.signaling.state.notices import LspReserved, TedChanged
from rsvpd.units import MILLISECOND, SECOND
from rsvpd.wire.rsvp.errors import PREFERABLE_PATH

_SETTLE = 100 * MILLISECOND  # changes come in bursts
_COSTS = (
    *("te_metric", "igp_metric", "latency", "jitter"),
    *("loss", "utilization", "reserved_utilization"),
)


class TedSettled(Struct, frozen=True):
    """A notice, after a burst of changes."""

    changed: set[LinkId]
    returned: set[LinkId]  # a failure is no longer held against these
    cheaper: bool  # some link is new, or better in itself
    freed: bool  # some link has more bandwidth left
    before: Mapping[LinkId, Link] = {}
    after: Mapping[LinkId, Link] = {}

    def pardon(self, excluded: dict[LinkId, int]) -> None:
        for link_id in self.returned.intersection(excluded):
            del excluded[link_id]

    def is_only_booking(self, then: Mapping[LinkId, Link]) -> bool:
        """Whether it is only of bandwidth, and leaves no link with more than it had then."""
        pairs = ((then.get(it), self.after.get(it)) for it in self.changed)
        return bool(self.changed and not self.cheaper) and all(
            was
            and now
            and replace(was, unreserved=now.unreserved) == now
            and not _is_freer(was, now)
            for was, now in pairs
        )

    def affects(self, route: Route | None) -> bool:
        """What has only grown worse can affect only those that use it."""
        return (
            self.cheaper
            or self.freed
            or not (route and self.changed.isdisjoint(route.segment.link_ids))
        )


def asked_again(
    node: Node, lsps: LspTable, lsp: Lsp, route: Route, excluded: Mapping[LinkId, int]
) -> PathRequest:
    avoided, held = excluded_links(node, excluded), held_by(node, lsps, lsp.path)
    return replace(route.request, avoid_links=avoided, held=held)


class SegmentReview:
    def __init__(self, node: Node, lsps: LspTable, routing: Routing, errors: Errors) -> None:
        self.node, self._lsps, self._routing, self._errors = node, lsps, routing, errors
        self._settled: dict[LinkId, Link] = {}

    def ted_changed(self, _: TedChanged) -> None:
        if self not in self.node.timers:
            self.node.timers.set(self, self.node.now + _SETTLE, self._compare)

    def ted_settled(self, settled: TedSettled) -> None:
        def review(lsp: Lsp) -> None:
            lsp.route = recognized(self.node, lsp.route)
            if lsp.expansion:
                settled.pardon(lsp.expansion.excluded)
            if settled.affects(lsp.route):
                self._review(lsp)

        self.node.each(list(self._lsps.expanded), review)

    def lsp_reserved(self, notice: LspReserved) -> None:
        if notice.lsp.options.reevaluate and not notice.lsp.ingress:
            self._review(notice.lsp)

    def _compare(self, _: object) -> None:
        node = self.node
        old, new = self._settled, node.ted.topology().links
        self._settled = new
        for link_id in old.keys() - new.keys():
            node.timers.set(link_id, node.now + EXCLUDE_FOR + SECOND, self._reconsider)
        changed = {it for it in old.keys() | new.keys() if old.get(it) != new.get(it)}
        undrained = node.ted.end_maintenance(_reopened(changed, old, new), node.now)
        for link_id in excluded_links(node, {}):
            node.timers.set(link_id, node.ted.under_maintenance[link_id] + SECOND, self._reconsider)
        pairs = [(old.get(it), new[it]) for it in changed if it in new]
        cheaper = bool(undrained) or any(not was or _is_cheaper(was, now) for was, now in pairs)
        freed = any(was and _is_freer(was, now) for was, now in pairs)
        returned = (new.keys() - old.keys()) | undrained
        node.announce(TedSettled(changed, returned, cheaper, freed, old, new))

    def _reconsider(self, link_id: LinkId) -> None:
        """A link that was held against LSPs all this while is news only now."""
        if link_id in self._settled:
            self._settled = {key: it for key, it in self._settled.items() if key != link_id}
            self.node.topology_changed()

    def _review(self, lsp: Lsp) -> None:
        route = lsp.route
        if route and route.expanded and (lsp.options.reevaluate or not route.segment.server):
            excluded = lsp.expansion.excluded if lsp.expansion else {}
            request = asked_again(self.node, self._lsps, lsp, route, excluded)
            self._routing.look_for_better(route, request, partial(self._reviewed, lsp, route))

    def _reviewed(self, lsp: Lsp, route: Route, better: FoundPath | None) -> None:
        present = None if route.segment.server else present_state(self.node, route)
        if lsp.route is not route or not (better or lsp.expansion or (present and present.unmet)):
            return
        told = lsp.recall()
        if better and better.link_ids != told.suggested:
            self._errors.tell(lsp, PREFERABLE_PATH)
        told.suggested = better.link_ids if better else ()
        if present and present.unmet != told.unmet:
            told.unmet = present.unmet
            if told.unmet and not (better and not better.unmet):
                self._errors.tell_unmet(lsp, route, told.unmet)


def _reopened(
    changed: Iterable[LinkId], old: Mapping[LinkId, Link], new: Mapping[LinkId, Link]
) -> Iterator[LinkId]:
    """A drained link floods no unreserved bandwidth, but only from one end (RFC 5817 4.1)."""
    for there in changed:
        both = there, there[::-1]
        if _is_closed(old.get(there)) and not any(_is_closed(new.get(it)) for it in both):
            yield from both


def _is_closed(link: Link | None) -> bool:
    return bool(link and link.unreserved and not any(link.unreserved))


def _is_freer(old: Link, new: Link) -> bool:
    whole = (new.capacity or 0,) * 8
    return any(map(int.__gt__, new.unreserved or whole, old.unreserved or whole))


def _is_cheaper(old: Link, new: Link) -> bool:
    costs = {name: getattr(new, name) for name in _COSTS}
    fallen = (
        it is not None and (getattr(old, name) is None or it < getattr(old, name))
        for name, it in costs.items()
    )
    return any(fallen) or replace(old, unreserved=new.unreserved, **costs) != new
