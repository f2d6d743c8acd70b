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
from rsvpd.signaling.lsp import Fault, Lsp, Route, lifetime
from rsvpd.signaling.node import Node
from rsvpd.signaling.path import Paths
from rsvpd.signaling.recording import cost_metric, downstream_trace
from rsvpd.signaling.routing import Routing, avoided, held_by, present_state
from rsvpd.units import MILLISECOND, MINUTE
from rsvpd.wire.rsvp import errors
from rsvpd.wire.rsvp.objects import SessionAttribute

LEARNED_FOR = 5 * MINUTE
_SETTLE = 100 * MILLISECOND  # changes come in bursts
_BATCH = 50


class Watch:
    def __init__(self, node: Node, routing: Routing, review_others: Callable[[], None]) -> None:
        self.node = node
        self.paths = Paths(node, routing, self._heard_from)
        self._routing = routing
        self._review_others = review_others
        self._unreviewed: list[Lsp] = []

    def topology_changed(self) -> None:
        if self._review not in self.node.timers:
            self.node.timers.set(self._review, self.node.now + _SETTLE, lambda review: review())

    def _heard_from(self, lsp: Lsp) -> None:
        if lsp.offer.recording and lsp.reservation:
            self._learn(lsp)
        if lsp.path.attribute.flags & SessionAttribute.REEVALUATE and not lsp.owner:
            self._review_segment(lsp)

    def _learn(self, lsp: Lsp) -> None:
        node = self.node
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
                    self.topology_changed()
        if node.ted not in node.timers:
            node.timers.set(node.ted, node.ted.deadline, self._forget)

    def _forget(self, _: object) -> None:
        node = self.node
        if node.ted.age(node.now):
            self.topology_changed()
        node.timers.set(node.ted, node.ted.deadline, self._forget)

    def _review(self) -> None:
        self._review_others()
        self._unreviewed = list(self.node.lsps.expanded)
        self._review_some(self)

    def _review_some(self, _: object) -> None:
        batch, self._unreviewed = self._unreviewed[:_BATCH], self._unreviewed[_BATCH:]
        for lsp in batch:
            self._review_segment(lsp)
        if self._unreviewed:
            self.node.timers.set(self, self.node.now + 1, self._review_some)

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
            self.paths.notify(lsp, Fault(errors.PREFERABLE_PATH, self.node.router_id))
        lsp.suggested = better.link_ids if better else ()
        present = None if route.segment.server else present_state(self.node, route)
        if present and present.unmet != lsp.unmet:
            lsp.unmet = present.unmet
            if lsp.unmet and not (better and not better.unmet):
                self.paths.tell_unmet(lsp)
