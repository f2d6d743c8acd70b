"""The head end: it brings tunnels up, holds them to their bounds, and moves them.

Every change of path or bandwidth makes before it breaks (RFC 3209 2.5): a second LSP is
signalled, judged by what it records, and takes the traffic before the first is torn down.
A tunnel that must move retries with back-off. A move that is only worth a try gets one round.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any

from msgspec.structs import replace

from rsvpd.config.tunnel import TunnelConfig
from rsvpd.paths.request import FoundPath
from rsvpd.signaling.blame import avoided
from rsvpd.signaling.events import Installed
from rsvpd.signaling.faults import fault_of
from rsvpd.signaling.identities import Identities
from rsvpd.signaling.lessons import is_better, learn, suspect
from rsvpd.signaling.lsp import Fault, Lsp, Owner
from rsvpd.signaling.node import Node
from rsvpd.signaling.path import Paths
from rsvpd.signaling.requests import held_by, own_tunnels
from rsvpd.signaling.routing import Affected, Routing
from rsvpd.signaling.setup import NONE_BETTER, Setup
from rsvpd.signaling.standby import Standbys
from rsvpd.signaling.steering import Steering
from rsvpd.signaling.timers import NEVER
from rsvpd.signaling.tunnel import Attempt, Round, Trouble, Tunnel
from rsvpd.signaling.wording import and_then, describe_route, describe_violations, tell
from rsvpd.units import MILLISECOND, SECOND
from rsvpd.wire.rsvp import errors
from rsvpd.wire.rsvp.errors import Code, Error, Refusal
from rsvpd.wire.rsvp.objects import SessionAttribute
from rsvpd.wire.rsvp.record_route import PROTECTION_IN_USE

SETUP_TIMEOUT = 30 * SECOND
FIRST_RETRY, LAST_RETRY = SECOND, 32 * SECOND
_DRAIN = 500 * MILLISECOND  # for the packets still on the old LSP
_REASONS_TO_LEAVE = (errors.LOCALLY_REPAIRED, errors.LINK_MAINTENANCE, errors.NODE_MAINTENANCE)


class HeadEnd:
    def __init__(self, node: Node, routing: Routing, paths: Paths, steering: Steering) -> None:
        self.node = node
        self.tunnels: dict[str, Tunnel] = {}
        self._routing, self._paths = routing, paths
        self._setup = Setup(node, routing, paths)
        self._standbys = Standbys(node, self._launch, self._tear_down)
        self._steering, self._identities = steering, Identities(node)
        node.still_wanted = self._identities.still_wanted

    def restore(self, stored: Mapping[str, Any]) -> None:
        """Before any tunnel is added."""
        self._identities.restore(stored)

    def add(self, name: str, config: TunnelConfig, origin: str, *, written: bool = True) -> Tunnel:
        tunnel = self.tunnels[name] = self._identities.new_tunnel(name, config, origin)
        tunnel.written = config if written else None
        if carrier := tunnel.carrier():
            self._steering.announce(carrier)
        self.node.defer(partial(self.node.each, [tunnel], self._start))
        return tunnel

    def change(self, tunnel: Tunnel, config: TunnelConfig) -> None:
        tunnel.written = config
        self.steer(tunnel, config, "has a new configuration")

    def steer(self, tunnel: Tunnel, config: TunnelConfig, why: str) -> None:
        old, tunnel.config = tunnel.config, config
        if config.style != old.style:  # one session cannot have two styles
            self._identities.renumber(tunnel)
        tunnel.note(self.node, "change", why)
        tunnel.failures = 0
        self._abandon(tunnel)
        if tunnel.active:
            self._forward(tunnel.active)
            self._judge(tunnel.active)
        else:
            self._withdraw(tunnel)
        if tunnel.must_move:
            self._start(tunnel)
        else:
            self._rest(tunnel)

    def delete(self, tunnel: Tunnel) -> None:
        self._abandon(tunnel)
        self._take_down(tunnel)
        self._steering.carry(tunnel.name, None)
        self.node.timers.cancel(tunnel)
        self._identities.release(tunnel)
        del self.tunnels[tunnel.name]
        self.node.report("delete", tunnel.name, f"{tunnel.name} is deleted")
        self.node.tunnel_changed(tunnel)

    def reoptimize(self, tunnel: Tunnel) -> None:
        """Try now for any better path, however slight the gain."""
        tunnel.avoid.clear()
        if tunnel.steered and tunnel.written:
            self.steer(tunnel, tunnel.written, "takes its delegation back")
        self._abandon(tunnel)
        self._start(tunnel)

    def reexamine(self) -> None:
        """Apply a changed policy to every LSP that starts here."""
        for tunnel in self.tunnels.values():
            for attempt in filter(None, (tunnel.active, tunnel.pending, tunnel.standby)):
                self._resignal(attempt)

    def review_all(self, affected: Affected) -> None:
        def review(tunnel: Tunnel) -> None:
            active = tunnel.active
            if self.tunnels.get(tunnel.name) is not tunnel:
                return
            for attempt in filter(None, (active, tunnel.pending)):
                attempt.recognize(self.node)
            if not active or active.doomed or active.violations or affected(active.route):
                self._review(tunnel)
                if tunnel.active:
                    self._judge(tunnel.active)
            self._standbys.provide(tunnel)

        self.node.each(list(self.tunnels.values()), review)

    def retry_stranded(self) -> None:
        """A server is back, so those that lacked one need not wait for their timers."""
        for tunnel in self.tunnels.values():
            served = tunnel.config.server or self.node.config.expansion_server
            if served and (tunnel.must_move or (tunnel.active and tunnel.active.fell_back)):
                self._start(tunnel)

    # Starting and retrying

    def _start(self, tunnel: Tunnel) -> None:
        if self.tunnels.get(tunnel.name) is tunnel and not tunnel.pending:
            tunnel.round, tunnel.review_again = Round(), False
            if not self._fail_over(tunnel):
                self._attempt(tunnel)

    def _fail_over(self, tunnel: Tunnel) -> bool:
        standby = self._standbys.take(tunnel) if tunnel.must_move else None
        if standby:
            self._abandon(tunnel)
            tunnel.pending, tunnel.retry_at = standby, NEVER
            self._forward(standby)
            self._resignal(standby)  # no longer locked out
        return bool(standby)

    def _attempt(self, tunnel: Tunnel) -> None:
        tunnel.pending, tunnel.retry_at = self._launch(tunnel), NEVER
        patience = self.node.recovering_until if tunnel.pending.before else 0
        self.node.timers.set(tunnel, max(self.node.now + SETUP_TIMEOUT, patience), self._timed_out)

    def _launch(self, tunnel: Tunnel, shadows: Attempt | None = None) -> Attempt:
        lsp_id, bandwidth = (
            self._identities.new_lsp_id(tunnel),
            (shadows or tunnel.config).bandwidth,
        )
        attempt = Attempt(
            tunnel, tunnel.config, tunnel.tunnel_id, lsp_id, bandwidth, self.node.now, shadows
        )
        if before := tunnel.before:
            attempt.lsp_id, attempt.bandwidth = before.lsp_id, before.bandwidth
            attempt.before, tunnel.before = before, None
        owner = Owner(
            reserved=partial(self._reserved, attempt),
            rerouted=partial(self._rerouted, attempt),
            warned=partial(self._warned, attempt),
            failed=partial(self._failed, attempt),
        )
        self.node.tunnel_changed(tunnel)  # a delegation must be taken back before we ask
        self.node.defer(partial(self._setup.begin, attempt, owner))
        return attempt

    def _timed_out(self, tunnel: Tunnel) -> None:
        assert tunnel.pending
        lsp, node = tunnel.pending.lsp, self.node
        by = (
            f" by {node.ted.directory.introduce(lsp.route.link.remote)}"
            if lsp and lsp.route
            else ""
        )
        reason = f"no Resv came in {SETUP_TIMEOUT // SECOND} s for the Path sent{by}"
        learn(node, tunnel.pending, Fault(errors.NO_ROUTE, node.router_id))
        self._failed(tunnel.pending, Fault(None, node.router_id, reason))

    def _failed(self, attempt: Attempt, fault: Fault) -> None:
        node, tunnel = self.node, attempt.tunnel
        if attempt is tunnel.standby:
            self._standbys.failed(attempt, fault)
        if attempt is not tunnel.active and attempt is not tunnel.pending:
            return
        trouble = tell(node, attempt, fault)
        learned = learn(node, attempt, fault)
        if attempt is tunnel.active:
            attempt.doomed = attempt.failed = True
            if self._fail_over(tunnel):
                tunnel.note(node, "failover", f"takes its standby: {trouble.text}", warning=True)
                return
            lasted = node.now - (attempt.up_since or 0) >= FIRST_RETRY
            self._take_down(tunnel)
            tunnel.trouble = trouble
            tunnel.note(self.node, "down", f"is down: {trouble.text}", warning=True)
            if lasted:
                self._start(tunnel)
            elif not tunnel.pending:
                self._back_off(tunnel)
            return
        self._abandon(tunnel)
        if learned:
            tunnel.note(self.node, "retry", f"tries again: {trouble.text}")
            self._attempt(tunnel)
        else:
            self._give_up(tunnel, trouble)

    def _give_up(self, tunnel: Tunnel, trouble: Trouble) -> None:
        """End a round that found nothing."""
        active = tunnel.active
        if active and active.violations and tunnel.config.on_violation == "down":
            text = and_then(describe_violations(self.node, active.violations), trouble.text)
            trouble = Trouble(replace(trouble.fault, error=self.node.codes.out_of_bounds), text)
            self._take_down(tunnel)
        if tunnel.active:
            tunnel.note(
                self.node, "stay", f"stays on its path: {trouble.text}", warning=tunnel.must_move
            )
        else:
            tunnel.note(self.node, "down", f"is down: {trouble.text}", warning=True)
        if tunnel.must_move:
            tunnel.trouble = trouble
            self._back_off(tunnel)
        self._rest(tunnel)

    def _back_off(self, tunnel: Tunnel) -> None:
        wait = min(FIRST_RETRY << min(tunnel.failures, 16), LAST_RETRY)
        tunnel.failures += 1
        tunnel.retry_at = self.node.now + int(wait * self.node.random.uniform(0.9, 1.0))
        self.node.timers.set(tunnel, tunnel.retry_at, self._start)

    def _rest(self, tunnel: Tunnel) -> None:
        """No attempt is on its way: wait for the next reason to look."""
        interval = self.node.config.reoptimize.interval
        if not tunnel.must_move:
            tunnel.trouble, tunnel.retry_at, tunnel.failures = None, NEVER, 0
            wait = int(interval * self.node.random.uniform(0.9, 1.1)) if interval else NEVER
            self.node.timers.set(tunnel, self.node.now + wait, self._review_on_time)
        if tunnel.review_again:
            tunnel.review_again = False
            self._review(tunnel)

    # What the LSPs say

    def _reserved(self, attempt: Attempt) -> None:
        node, tunnel = self.node, attempt.tunnel
        if not (attempt.lsp and attempt.lsp.reservation):
            return
        node.tunnel_changed(tunnel)
        trace = attempt.audit(node).trace
        attempt.first_trace = attempt.first_trace or trace
        rerouted = attempt.follow(node, trace)
        if attempt is tunnel.active:
            if rerouted:
                tunnel.reroutes += 1
                tunnel.note(
                    node, "reroute", f"was rerouted on the way: {describe_route(node, attempt)}"
                )
            if not tunnel.switching:
                self._forward(attempt)
            self._judge(attempt)
            for hop in trace.hops[1:]:  # the PathErr may have been lost, or never sent
                if hop.flags & PROTECTION_IN_USE and hop.address:
                    self._warned(attempt, Fault(errors.LOCALLY_REPAIRED, hop.address))
        elif attempt is tunnel.standby:
            self._standbys.reserved(attempt)
        elif attempt is tunnel.pending:
            attempt.verdicts = attempt.audit(node).verdicts(attempt.config)
            if attempt.violations:
                reason = describe_violations(node, attempt.violations)
                self._failed(attempt, Fault(node.codes.out_of_bounds, node.router_id, reason))
            elif tunnel.must_move or is_better(node, attempt):
                self._forward(attempt)
            else:
                self._abandon(tunnel)
                self._give_up(tunnel, Trouble(Fault(None, node.router_id), NONE_BETTER))

    def _rerouted(self, attempt: Attempt) -> None:
        if attempt is attempt.tunnel.active and not attempt.tunnel.switching:
            self._forward(attempt)

    def _warned(self, attempt: Attempt, fault: Fault) -> None:
        node, tunnel, error = self.node, attempt.tunnel, fault.error
        if attempt is tunnel.standby and error and _dooms(error):
            self._standbys.failed(attempt, fault)
        if not (attempt.lsp and error) or attempt not in (tunnel.active, tunnel.pending):
            return
        if error == errors.LOCALLY_REPAIRED and attempt.doomed:  # the RRO says it too
            return
        trouble = tell(node, attempt, fault)
        if error.code != Code.NOTIFY and attempt is tunnel.pending:
            self._failed(attempt, fault)
            return
        tunnel.note(
            self.node,
            "notice",
            f"has a notice: {trouble.text}",
            warning=error != errors.PREFERABLE_PATH,
        )
        if error in (errors.RRO_TOO_LARGE, errors.RRO_NOTIFICATION):
            attempt.record_route = False
            self._resignal(attempt)
        elif error == errors.PREFERABLE_PATH:
            attempt.bettered = True
            self._move_when_settled(tunnel)
        elif error == node.codes.best_effort_only:
            attempt.notice = trouble
        elif _dooms(error):
            attempt.doomed = True
            repaired = error == errors.LOCALLY_REPAIRED
            learn(node, attempt, replace(fault, error=errors.NO_ROUTE) if repaired else fault)
            if tunnel.retry_at == NEVER:
                self._start(tunnel)

    def _judge(self, active: Attempt) -> None:
        """Hold the LSP in use to the bounds, and look for another at once if it breaks one."""
        node, tunnel = self.node, active.tunnel
        before, active.verdicts = active.verdicts, active.audit(node).verdicts(tunnel.config)
        if active.verdicts != before and all(it.status == "met" for it in active.verdicts):
            active.notice = None
        was_violating = any(verdict.violated for verdict in before)
        if active.violations and not was_violating:
            tunnel.violations += 1
            text = f"breaks its promise: {describe_violations(node, active.violations)}"
            tunnel.note(self.node, "violation", text, warning=True)
            suspect(node, active)
            self._start(tunnel)
        elif was_violating and not active.violations:
            tunnel.note(self.node, "recovery", "is within its bounds again")
            self._standbys.provide(tunnel)
            if not (tunnel.must_move or tunnel.switching):
                self._abandon(tunnel)  # it was asked under what no longer holds
            if not tunnel.pending:
                self._rest(tunnel)

    # Forwarding

    def _forward(self, attempt: Attempt) -> None:
        """Send the tunnel's traffic down this LSP. It is up once the data plane has done so."""
        tunnel = attempt.tunnel
        if attempt.lsp and attempt.lsp.reservation:
            carrier = tunnel.carrier(attempt.lsp)
            if carrier != self._steering.carriers.get(tunnel.name) or attempt is not tunnel.active:
                self._steering.carry(tunnel.name, carrier, partial(self._installed, attempt))

    def _withdraw(self, tunnel: Tunnel) -> None:
        self._steering.carry(tunnel.name, tunnel.carrier())

    def _installed(self, attempt: Attempt, done: Installed) -> None:
        node, tunnel = self.node, attempt.tunnel
        if done.error:
            reason = f"its routes could not be installed: {done.error}"
            self._failed(attempt, Fault(None, node.router_id, reason))
        elif attempt is tunnel.pending:
            old, tunnel.active, tunnel.pending = tunnel.active, attempt, None
            attempt.up_since = node.now
            self._identities.remember(attempt)
            tunnel.reroutes += bool(old) or tunnel.routers not in ([], attempt.routers)
            if old and old.lsp:
                tunnel.moves += 1
                node.timers.set(old, node.now + _DRAIN, self._tear_down)
            verb = "moved to" if old else "is up:"
            tunnel.note(
                self.node, "move" if old else "up", f"{verb} {describe_route(node, attempt)}"
            )
            if tunnel.must_move:  # news that came while it was being signalled
                self._back_off(tunnel)
            self._rest(tunnel)
            self._standbys.renew(tunnel)
            if attempt.bettered:
                self._move_when_settled(tunnel)

    def _abandon(self, tunnel: Tunnel) -> None:
        pending, tunnel.pending = tunnel.pending, None
        if pending:
            self.node.timers.cancel(tunnel)
            if not tunnel.active:
                self._withdraw(tunnel)
            elif tunnel.active.failed:
                self._take_down(tunnel)
            else:  # the routes may have been pointed at the other already
                self._forward(tunnel.active)
            self._tear_down(pending)

    def _take_down(self, tunnel: Tunnel) -> None:
        active, tunnel.active = tunnel.active, None
        self._standbys.drop(tunnel)
        if not tunnel.switching:
            self._withdraw(tunnel)
        self.node.remember("heads", tunnel.name, None)
        if active:
            tunnel.routers = active.routers
            self._tear_down(active)

    def _tear_down(self, attempt: Attempt) -> None:
        if attempt.lsp:
            self._paths.remove(attempt.lsp)

    # Looking for better

    def _review_on_time(self, tunnel: Tunnel) -> None:
        self._rest(tunnel)
        self._review(tunnel)
        active = tunnel.active
        served = active and active.route and active.route.segment.server and not tunnel.delegated_to
        if served or (active and active.bandwidth < tunnel.config.bandwidth):
            self._start(tunnel)
        if tunnel.active and any(hop.loose for hop in tunnel.active.hops):
            self._resignal(tunnel.active, SessionAttribute.REEVALUATE)  # RFC 4736 6.3.1
            self._resignal(tunnel.active)

    def _review(self, tunnel: Tunnel) -> None:
        node, lsp = self.node, tunnel.active and tunnel.active.lsp
        if tunnel.pending:
            tunnel.review_again = True
        elif tunnel.must_move:
            self._start(tunnel)
        elif (
            lsp
            and lsp.route
            and lsp.route.expanded
            and not (lsp.route.segment.server or tunnel.delegated_to)
        ):
            request = replace(
                lsp.route.request,
                avoid_links=avoided(node, tunnel.avoid.items()),
                held=held_by(node, lsp.path),
                exclude=lsp.route.request.exclude + own_tunnels(node, lsp.path),
            )
            reviewed = partial(self._reviewed, tunnel, lsp)
            self._routing.look_for_better(
                lsp.route, request, node.config.reoptimize.threshold, reviewed
            )

    def _reviewed(self, tunnel: Tunnel, lsp: Lsp, better: FoundPath | None) -> None:
        if better and tunnel.active and tunnel.active.lsp is lsp:
            self._move_when_settled(tunnel)

    def _move_when_settled(self, tunnel: Tunnel) -> None:
        """A tunnel that has just moved holds still for a while, unless it must move."""
        node, active = self.node, tunnel.active
        if tunnel.pending or not active:
            return
        hold = node.config.reoptimize.hold if tunnel.moves and not tunnel.must_move else 0
        node.timers.set(tunnel, max(node.now, (active.up_since or 0) + hold), self._start)

    def _resignal(self, attempt: Attempt, flags: int = 0) -> None:
        try:
            self._setup.resignal(attempt, flags)
        except Refusal as refusal:
            self._failed(attempt, fault_of(self.node, refusal))


def _dooms(error: Error) -> bool:
    return error.code != Code.NOTIFY or error in _REASONS_TO_LEAVE
