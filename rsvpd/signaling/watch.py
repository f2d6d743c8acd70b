"""Keeping an eye on segments: learning from RROs, and looking again when the topology changes.

A router that expanded a segment never moves it while it works, which would lose packets. It
tells the head end that a better one exists (RFC 4736), and the head end makes before it breaks.
"""

from collections.abc import Callable
from functools import partial
from itertools import pairwise

from msgspec.structs import replace

from rsvpd.metrics import Metric, Recorded
from rsvpd.paths.request import FoundPath
from rsvpd.paths.topology import Link, LinkId
from rsvpd.signaling.blame import AVOID_FOR, avoided
from rsvpd.signaling.faults import notify, tell_unmet
from rsvpd.signaling.lsp import Fault, Lsp, Route, lifetime
from rsvpd.signaling.node import Node
from rsvpd.signaling.path import Paths
from rsvpd.signaling.recording import cost_metric, downstream_trace
from rsvpd.signaling.requests import held_by
from rsvpd.signaling.routing import Affected, Routing, present_state, recognized
from rsvpd.units import MILLISECOND, MINUTE, SECOND
from rsvpd.wire.rsvp import errors
from rsvpd.wire.rsvp.objects import SessionAttribute
from rsvpd.wire.rsvp.record_route import LABEL

LEARNED_FOR = 5 * MINUTE
_SETTLE = 100 * MILLISECOND  # changes come in bursts
_MOST_TAUGHT = 10_000


class Watch:
    def __init__(
        self, node: Node, routing: Routing, review_others: Callable[[Affected], None]
    ) -> None:
        self.node = node
        self.paths = Paths(node, routing, self._heard_from)
        self._routing = routing
        self._review_others = review_others
        self._reviewed_links: dict[LinkId, Link] = {}
        self._taught: dict[tuple[bytes, ...], int] = {}  # when each RRO, less its labels, was read

    def topology_changed(self) -> None:
        self.node.ted.changed()
        if self._review not in self.node.timers:
            self.node.timers.set(self._review, self.node.now + _SETTLE, lambda review: review())

    def _heard_from(self, lsp: Lsp) -> None:
        if lsp.offer.recording and lsp.reservation:
            self._learn(lsp)
        if lsp.path.attribute.flags & SessionAttribute.REEVALUATE and not lsp.owner:
            self._review_segment(lsp)

    def _learn(self, lsp: Lsp) -> None:
        node = self.node
        assert lsp.reservation
        lesson = tuple([it for it in lsp.reservation.record_route or () if it[0] != LABEL])
        if self._taught.get(lesson, -SECOND) + SECOND > node.now:
            return
        if len(self._taught) >= _MOST_TAUGHT:
            self._taught.clear()
        igp = cost_metric(node.config.policy) is Metric.IGP
        names = {Recorded.COST: "igp_metric" if igp else "te_metric"}
        expires = node.now + max(LEARNED_FOR, lifetime(node.config.refresh_interval))
        for near, far in pairwise(downstream_trace(node, lsp).hops[1:]):
            if (
                near.address
                and far.address
                and (link := node.ted.link_between(near.address, far.address))
            ):
                values = {
                    names.get(metric, str(metric)): sample.value
                    for metric, sample in near.metrics.items()
                    if sample.value or metric is not Recorded.JITTER
                }
                if node.ted.learn(link, values, node.now, expires):
                    self._taught.clear()
                    self.topology_changed()
        self._taught[lesson] = node.now
        if node.ted not in node.timers:
            node.timers.set(node.ted, node.ted.deadline, self._forget)

    def _forget(self, _: object) -> None:
        node = self.node
        if node.ted.age(node.now):
            self.topology_changed()
        node.timers.set(node.ted, node.ted.deadline, self._forget)

    def _review(self) -> None:
        """What has only grown worse can affect only those that use it."""
        old, new = self._reviewed_links, self.node.ted.topology().links
        self._reviewed_links = dict(new)
        for link_id in old.keys() - new.keys():
            self.node.timers.set(link_id, self.node.now + AVOID_FOR + SECOND, self._reconsider)
        changed = {
            link_id for link_id in old.keys() | new.keys() if old.get(link_id) != new.get(link_id)
        }
        better = any(_may_attract(old.get(link_id), new.get(link_id)) for link_id in changed)

        def affected(route: Route | None) -> bool:
            return better or route is None or not changed.isdisjoint(route.segment.link_ids)

        def review(lsp: Lsp) -> None:
            lsp.route = recognized(self.node, lsp.route)
            if affected(lsp.route):
                self._review_segment(lsp)

        self._review_others(affected)
        self.node.each(list(self.node.lsps.expanded), review)

    def _reconsider(self, link_id: LinkId) -> None:
        """A link that came back while its failure was held against it is news only now."""
        if self._reviewed_links.pop(link_id, None):
            self.topology_changed()

    def _review_segment(self, lsp: Lsp) -> None:
        node, route = self.node, lsp.route
        asked = lsp.path.attribute.flags & SessionAttribute.REEVALUATE
        if route and route.expanded and (asked or not route.segment.server):
            avoid = avoided(node, lsp.avoid)
            request = replace(route.request, avoid_links=avoid, held=held_by(node, lsp.path))
            margin = node.config.reoptimize.threshold
            self._routing.look_for_better(
                route, request, margin, partial(self._reviewed, lsp, route)
            )

    def _reviewed(self, lsp: Lsp, route: Route, better: FoundPath | None) -> None:
        if lsp.route is not route:
            return
        if better and better.link_ids != lsp.suggested:
            notify(self.node, lsp, Fault(errors.PREFERABLE_PATH, self.node.router_id))
        lsp.suggested = better.link_ids if better else ()
        present = None if route.segment.server else present_state(self.node, route)
        if present and present.unmet != lsp.unmet:
            lsp.unmet = present.unmet
            if lsp.unmet and not (better and not better.unmet):
                tell_unmet(self.node, lsp)


def _may_attract(old: Link | None, new: Link | None) -> bool:
    if old is None or new is None:
        return new is not None
    costs = {
        name: getattr(new, name)
        for name in (
            "te_metric",
            "igp_metric",
            "latency",
            "jitter",
            "loss",
            "utilization",
            "reserved_utilization",
        )
    }
    fallen = (
        it is not None and (getattr(old, name) is None or it < getattr(old, name))
        for name, it in costs.items()
    )
    freed = (
        now > was for now, was in zip(new.unreserved or (), old.unreserved or (), strict=False)
    )
    return any(fallen) or any(freed) or replace(old, unreserved=new.unreserved, **costs) != new
