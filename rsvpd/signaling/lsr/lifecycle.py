"""An LSP's life at one router: admitted, changed, routed again, and removed.

An LSP exists here only once it has a route and its bandwidth, so a refused Path leaves nothing
behind, and a refused change leaves the LSP as it was. The ingress is a transit router whose Path
comes from its own head end. Each step here sets inputs, and leaves the rest to `reconcile`.
"""

from collections.abc import Iterable
from functools import partial

from msgspec.structs import replace

from rsvpd.signaling.lsr.admission import check_room
from rsvpd.signaling.lsr.bidirectional import check_room_back
from rsvpd.signaling.lsr.branches import Branches
from rsvpd.signaling.lsr.crankback import exclude_until, failed_link, naming
from rsvpd.signaling.lsr.crossings import blame_border
from rsvpd.signaling.lsr.errors import Errors
from rsvpd.signaling.lsr.examine import examine, loops
from rsvpd.signaling.lsr.maintenance import objection
from rsvpd.signaling.lsr.messages import path_tear, resv_tear
from rsvpd.signaling.lsr.placement import Placement, demands
from rsvpd.signaling.lsr.reconcile import Reconciler
from rsvpd.signaling.neighbors.delivery import Delivery
from rsvpd.signaling.state import (
    Arrival,
    Fault,
    LabelSpace,
    Lsp,
    LspTable,
    Neighbor,
    Node,
    PathState,
    Route,
    notices,
    token_of,
)
from rsvpd.signaling.state.beyond import FRESH
from rsvpd.signaling.timers import NEVER
from rsvpd.units import SECOND
from rsvpd.wire.rsvp import errors
from rsvpd.wire.rsvp.errors import Refusal
from rsvpd.wire.rsvp.objects import Class
from rsvpd.wire.rsvp.path import Path

_ANSWER_TIME, _ANSWER_STEP = 20 * SECOND, SECOND // 2
_MOST_REPAIRS = 8  # at a time


class Lifecycle:
    def __init__(
        self,
        node: Node,
        lsps: LspTable,
        delivery: Delivery,
        errors: Errors,
        reconciler: Reconciler,
        placement: Placement,
        branches: Branches,
        labels: LabelSpace,
    ) -> None:
        self.node, self._lsps, self._delivery, self._errors = node, lsps, delivery, errors
        self._reconcile, self._placement = reconciler.reconcile, placement
        self._branches, self._labels = branches, labels

    # Coming, and changing

    def check_limits(self, neighbor: Neighbor) -> None:
        limits, held = self.node.config.limits, self._lsps.count + len(self._lsps.waiting)
        if held >= limits.lsps or neighbor.lsps >= limits.lsps_per_neighbor:
            raise Refusal(errors.TOO_MANY_LSPS, "there are as many LSPs as the limits allow")

    def consider(self, state: PathState, lsp: Lsp | None) -> None:
        """A neighbour's Path, new or changed."""
        self._lsps.waiting.pop(state.path.key, None)
        if state.next_hop is None:
            self.routed(state, None, None)
        elif lsp and lsp.route and demands(lsp.path_state) == demands(state):
            self.routed(state, None, lsp.route)  # an expansion stays put
        elif route := self._placement.at_hand(state):
            self.routed(state, None, route)
        else:
            self._placement.find(state, lsp, partial(self.routed, state, None))

    def routed(self, state: PathState, cause: Fault | None, route: Route | Refusal | None) -> None:
        """Admit a neighbour's Path, or refuse it. `cause` is what broke the route that it had."""
        assert state.neighbor
        if not isinstance(route, Refusal) and (fault := self.turned_away(state, route)):
            self.refuse(state.neighbor, state.path, fault)
            return
        try:
            if isinstance(route, Refusal):
                raise route
            self.admit(state, route)
        except Refusal as refusal:
            fault = naming(Fault.of(refusal, self.node.router_id), state.next_hop)
            # If a repair finds no way at all, what broke the segment is the better news.
            if cause and refusal.error != self.node.codes.out_of_bounds:
                fault = cause
            self.refuse(state.neighbor, state.path, fault)

    def turned_away(self, state: PathState, route: Route | None) -> Fault | None:
        """By a drain. An LSP that is here already, or was before a restart, is asked to leave."""
        node, fault = self.node, objection(self.node, state, route)
        if not fault or self._lsps.get(state.path.key):
            return None
        recovers = (
            state.path.message.first(Class.RECOVERY_LABEL)
            or token_of(state.path.key) in self._labels.recovered
        )
        return None if recovers and node.recovering_until > node.now else fault

    def admit(self, state: PathState, route: Route | None) -> Lsp:
        """Raises `Refusal`, and then nothing has changed."""
        node, path = self.node, state.path
        lsp = self._lsps.get(path.key)
        if route and route.takes_its_link:
            if (route.peer.address ^ path.key.sender) >> 128:
                raise Refusal(errors.BAD_ERO, "its next hop is not of its own address family")
            check_room(route.interface, path, lsp.forward if lsp else None)
        check_room_back(state, lsp)
        if lsp and lsp.egress != (route is None):  # its destination is ours now, or is no longer
            self.remove(lsp)
        if not (lsp and lsp.alive):
            lsp = self._lsps.add(state, node.now)
        else:
            self._change(lsp, state, route)
        if not lsp.ingress:
            lsp.refresh(node.now)
        if route and route is not lsp.route:
            self._take(lsp, route)
        self._reconcile(lsp)
        return lsp

    def _change(self, lsp: Lsp, state: PathState, route: Route | None) -> None:
        old, taken = lsp.path_state, lsp.route
        if taken and not (
            route and route.interface is taken.interface and route.peer is taken.peer
        ):
            self._leave(lsp, tear=True)
        if old.neighbor is state.neighbor and old.stamp >> 32 not in (0, state.stamp >> 32):
            self._delivery.drop(lsp.sent_resv)  # a new epoch: it has restarted (RFC 2961 4.5)
        if lsp.options != state.path.options:  # it may no longer ask for what it has
            self.node.announce(notices.LspChanged(lsp))
        if lsp.expansion and state.path.options.reevaluate:
            lsp.expansion.suggested = ()
        self._branches.follow(lsp, state)

    def _take(self, lsp: Lsp, route: Route) -> None:
        self._lsps.set_route(lsp, route)
        if not (lsp.ingress or lsp.reservation):
            lsp.resv_expires = min(lsp.resv_expires, self.node.now + _answer_time(lsp))
        if route.expanded:
            lsp.expansion = lsp.expansion and replace(
                lsp.expansion, unmet=(), suggested=(), beyond=None
            )
        if unmet := route.segment.unmet:
            lsp.recall().unmet = unmet
            self._errors.tell_unmet(lsp, route, unmet)

    def reexamine(self, lsp: Lsp) -> None:
        """Apply a changed policy or value to an LSP."""
        state = lsp.path_state
        if lsp.alive and state.interface and state.neighbor and not state.repairer:
            again = Arrival(state.interface, state.neighbor, state.body, state.stamp, lsp.path.ttl)
            try:
                state = examine(self.node, again, lsp.path)
                if lsp.egress != (state.next_hop is None):
                    raise Refusal(errors.NO_ROUTE, "its destination has moved")
                self._lsps.set_path_state(lsp, state)
            except Refusal as refusal:
                self.fail(lsp, Fault.of(refusal, self.node.router_id))
                return
        if lsp.alive:
            self._reconcile(lsp)

    def refuse(self, neighbor: Neighbor, path: Path, fault: Fault) -> None:
        """Answer a Path with an error. An LSP that has a route stays as it was."""
        lsp = self._lsps.get(path.key)
        if lsp and not (lsp.route or lsp.egress or loops(self.node, path)):
            self.remove(lsp)
        kept = lsp and lsp.alive and lsp.path_state.neighbor is neighbor
        name = self.node.lsp_name(path.key)
        self._errors.path_err(neighbor, path.message, name, fault, removed=not kept)

    # Losing a neighbour

    def fail(self, lsp: Lsp, fault: Fault, *, tear: bool = True) -> None:
        """The LSP cannot go on as it is: route its segment again, or end it and say why."""
        if lsp.alive and not self.repair(lsp, fault, tear=tear):
            self._errors.notify(lsp, fault, removed=True)
            self.remove(lsp, tear=tear)

    def repair(self, lsp: Lsp, fault: Fault, *, tear: bool = True) -> bool:
        """Route a segment of our own choosing again, round the link or border that failed it."""
        node, route, directory = self.node, lsp.route, self.node.ted.directory
        asked = lsp.options.attributes
        if not (route and lsp in self._lsps.expanded) or (
            asked and asked.END_TO_END in asked.flags
        ):
            return False
        if route.crossing and blame_border(node, route, fault, answered=bool(lsp.reservation)):
            lsp.recall().cranking_since = lsp.recall().cranking_since or node.now - FRESH
            self._leave(lsp, tear=tear)
            self._placement.find(lsp.path_state, lsp, partial(self.routed, lsp.path_state, None))
            return True
        if not (link := failed_link(node, route, fault)):
            return False
        excluded = {it: until for it, until in lsp.recall().excluded.items() if until > node.now}
        if len(excluded) >= _MOST_REPAIRS:
            return False
        lsp.recall().excluded = excluded | {link.id: exclude_until(node, link)}
        name, around = node.lsp_name(lsp.key), directory.link_name(link)
        text = f"{name}: routing its segment again, around {around}"
        node.report_limited("repair", name, text, warning=False)
        self._leave(lsp, tear=tear)
        self._placement.find(lsp.path_state, lsp, partial(self.routed, lsp.path_state, fault))
        return True

    def _leave(self, lsp: Lsp, *, tear: bool) -> None:
        """Part from the next hop. The previous hop keeps its label while we find another."""
        if tear:
            self._tear(lsp)
        self._lsps.set_route(lsp, None)
        lsp.patience, lsp.refresh_at = 0, NEVER
        lsp.resv_expires = self.node.now + _answer_time(lsp) if lsp.sent_resv else NEVER
        self._reconcile(lsp)

    def lose_reservation(self, lsp: Lsp, carried: Iterable[bytes] = ()) -> None:
        """The Path goes on being sent, in case the next hop thinks again."""
        if lsp.sent_resv:
            self._delivery.send(resv_tear(lsp, lsp.sent_resv, carried))
        self._lsps.forget_resv(lsp)
        lsp.reservation, lsp.recovering, lsp.resv_expires = None, False, NEVER
        self._reconcile(lsp)

    def lose_previous_hop(self, lsp: Lsp, carried: Iterable[bytes] = ()) -> None:
        """A branch takes its place, if one asks the same."""
        for branch in () if lsp.options.bidirectional else reversed(lsp.branches):
            state = branch.path_state
            heard = (
                state.interface
                and state.neighbor
                and state.interface.reaches(state.neighbor.address)
            )
            if heard and demands(state) == demands(lsp.path_state):
                self._branches.drop(lsp, branch)
                self._lsps.set_path_state(lsp, state)
                lsp.path_expires = branch.expires
                self.reexamine(lsp)
                return
        self.remove(lsp, carried)

    # Going

    def remove(self, lsp: Lsp, carried: Iterable[bytes] = (), *, tear: bool = True) -> None:
        if not lsp.alive:
            return
        if tear:
            self._tear(lsp, carried)
        for branch in lsp.branches:
            self._branches.drop(lsp, branch)
        self._lsps.remove(lsp)
        lsp.reservation, lsp.resv_expires = None, NEVER
        self._reconcile(lsp)

    def tear_down(self, lsp: Lsp, *, tear: bool = True) -> None:
        """End an LSP of our own accord, and tell both neighbours."""
        if not lsp.egress:
            self._errors.notify(lsp, Fault(errors.NO_ROUTE, self.node.router_id), removed=True)
        elif lsp.sent_resv:
            self._delivery.send(resv_tear(lsp, lsp.sent_resv))
        self.remove(lsp, tear=tear)

    def _tear(self, lsp: Lsp, carried: Iterable[bytes] = ()) -> None:
        if route := lsp.route:
            out = path_tear(lsp, route, carried)
            if out.via and route.interface not in self.node.adjacencies.values():
                out.via = None  # the bypass has failed
            self._delivery.send(out)

    # Notices

    def link_lost(self, lost: notices.LinkLost) -> None:
        for lsp in self._lsps.arriving(lost.interface, lost.neighbor):
            if lsp.may_come_by_bypass:
                lsp.refresh(self.node.now)
            else:
                self.tear_down(lsp)
        for lsp in self._lsps.leaving(lost.interface, lost.neighbor):
            self.fail(lsp, Fault(errors.NO_ROUTE, self.node.router_id, lost.reason))

    def label_failed(self, failed: notices.LabelFailed) -> None:
        self.fail(failed.lsp, failed.fault)

    def timed_out(self, notice: notices.LspTimedOut) -> None:
        node, lsp = self.node, notice.lsp
        if lsp.alive and lsp.path_expires <= node.now:
            node.counters.timeouts["path"] += 1
            name = node.lsp_name(lsp.key)
            node.report_limited("timeout", name, f"{name}: the previous hop stopped refreshing it")
            self.lose_previous_hop(lsp)
        if lsp.resv_expires > node.now:
            return
        node.counters.timeouts["reservation"] += lsp.reservation is not None
        silence = "stopped refreshing it" if lsp.reservation else "does not answer"
        silence = f"the next hop {silence}"
        reason = node.ted.silence_of(lsp.route.peer, silence) if lsp.route else silence
        fault = Fault(errors.NO_ROUTE, node.router_id, reason)
        if lsp.ingress:
            self.fail(lsp, fault)
        elif not self.repair(lsp, fault):
            self._errors.notify(lsp, fault)
            self.lose_reservation(lsp)


def _answer_time(lsp: Lsp) -> int:
    """It shrinks along the way, so that the router next to a dead one is the first to speak."""
    hops = 255 - lsp.path_state.path.ttl
    return max(_ANSWER_TIME - hops * _ANSWER_STEP, _ANSWER_TIME // 2)
