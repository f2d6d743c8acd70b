"""What a head end does about the news of its LSPs: it holds them to their bounds, and moves.

Every change of path or bandwidth makes before it breaks (RFC 3209 2.5): a second LSP is
signalled, judged by what it records, and takes the traffic before the first is torn down.
"""

from msgspec.structs import replace

from rsvpd.signaling.headend.crankback import crank_back, exclude_probed, exclude_suspect
from rsvpd.signaling.headend.identities import Identities
from rsvpd.signaling.headend.measurement import Forwarding
from rsvpd.signaling.headend.preference import is_same_path, is_worth_moving_to
from rsvpd.signaling.headend.reconcile import TunnelReconciler
from rsvpd.signaling.headend.rounds import Rounds
from rsvpd.signaling.headend.standby import Standbys
from rsvpd.signaling.headend.states import PROBED, State, Trigger
from rsvpd.signaling.headend.survey import Surveys
from rsvpd.signaling.headend.tunnel import (
    Probed,
    RoutesInstalled,
    SetupFailed,
    Trouble,
    Tunnel,
    TunnelChanged,
    TunnelLsp,
)
from rsvpd.signaling.headend.wording import (
    describe_black_hole,
    describe_route,
    describe_suspect,
    describe_violations,
    tell,
    why_no_other,
)
from rsvpd.signaling.lsr.crankback import EXCLUDE_FOR
from rsvpd.signaling.state import Fault, Node, notices
from rsvpd.signaling.timers import NEVER
from rsvpd.units import MILLISECOND
from rsvpd.wire.rsvp import errors
from rsvpd.wire.rsvp.errors import Code, Error
from rsvpd.wire.rsvp.record_route import PROTECTION_IN_USE

_DRAIN = 500 * MILLISECOND  # for the packets still on the old LSP


class Supervision:
    def __init__(
        self,
        node: Node,
        reconciler: TunnelReconciler,
        rounds: Rounds,
        standbys: Standbys,
        surveys: Surveys,
        identities: Identities,
    ) -> None:
        self.node, self._reconciler, self._rounds = node, reconciler, rounds
        self._standbys, self._surveys, self._identities = standbys, surveys, identities

    # Success

    def lsp_reserved(self, notice: notices.LspReserved) -> None:
        node, lsp = self.node, self._reconciler.owners.get(notice.lsp)
        if lsp is None or lsp.state is State.RETIRING or not notice.lsp.reservation:
            return
        tunnel, audit = lsp.tunnel, lsp.audit(node)
        node.announce(TunnelChanged(tunnel))
        if lsp.route and lsp.route.segment.server:
            lsp.first_trace = lsp.first_trace or audit.trace
        rerouted = lsp.follow(node, audit.trace)
        if lsp is tunnel.active:
            if rerouted:
                tunnel.reroutes += 1
                tunnel.note(
                    node, "reroute", f"was rerouted on the way: {describe_route(node, lsp)}"
                )
            if rerouted and lsp.crossing:  # it may have come onto its standby's way
                self._standbys.renew(tunnel)
            self._reconciler.reconcile(tunnel)
            self.judge(lsp)
        else:
            lsp.verdicts = audit.verdicts(lsp.config)
            self._verify(lsp)
        for hop in audit.trace.hops[1:]:  # the PathErr may have been lost, or never sent
            if hop.flags & PROTECTION_IN_USE and hop.address:
                self._warned(lsp, Fault(errors.LOCALLY_REPAIRED, hop.address))

    def _verify(self, lsp: TunnelLsp) -> None:
        """An LSP gets traffic only if what it recorded keeps the bounds, and is worth the move."""
        node, tunnel = self.node, lsp.tunnel
        kept = lsp.resumed and tunnel.config.on_violation == "keep"  # it has the traffic already
        if lsp.trial:
            self._surveys.reserved(lsp)
        elif lsp.violations and not kept:
            reason = describe_violations(node, lsp.violations) + describe_suspect(node, lsp)
            self._failed(lsp, Fault(node.codes.out_of_bounds, node.router_id, reason))
        elif lsp.state is State.INSTALLING:
            self._reconciler.reconcile(tunnel)
        elif not (lsp.is_standby or is_worth_moving_to(node, lsp)):
            self._failed(lsp, None)
        elif lsp.forwarding is Forwarding.UNKNOWN:
            self._reconciler.move(lsp, Trigger.RESERVED)
        elif doubt := self._unproven(lsp):
            self._failed(lsp, Fault(None, node.router_id, doubt))
        elif lsp.is_standby:
            self._standbys.reserved(lsp)
        else:
            self._reconciler.move(lsp, Trigger.CHOSEN)

    def _unproven(self, lsp: TunnelLsp) -> str | None:
        """A tunnel with no other LSP keeps a black hole, to probe it and to let it be traced."""
        active = lsp.tunnel.active
        if lsp.is_black_hole:
            return describe_black_hole(self.node, lsp) if active else None
        proven = active and active.measured and active.measured.has_passed
        if lsp.forwarding is Forwarding.UNVERIFIED and proven and not lsp.slot:
            return None if lsp.tunnel.must_move else "no probe has come back from the new LSP"
        return None

    def probed(self, notice: Probed) -> None:
        lsp, tunnel = notice.lsp, notice.lsp.tunnel
        if lsp.state not in PROBED or not (lsp.lsp and lsp.lsp.reservation):
            return
        if lsp.forwarding is Forwarding.VERIFIED and not (lsp.measured and lsp.measured.suspect):
            tunnel.disproved.pop(lsp.config.path, None)
        if lsp is not tunnel.active:
            lsp.verdicts = lsp.audit(self.node).verdicts(lsp.config)
            self._verify(lsp)
        elif lsp.is_black_hole:
            self._leave_black_hole(lsp)
        else:
            self._note_forwarding(lsp, notice.was)
            self.judge(lsp)

    def _leave_black_hole(self, lsp: TunnelLsp) -> None:
        """Its routes give way, unless the standby takes them. It stays, in case it mends."""
        node, tunnel, text = self.node, lsp.tunnel, describe_black_hole(self.node, lsp)
        tunnel.black_holes += 1
        exclude_probed(node, lsp)
        if self._rounds.fail_over(tunnel):
            tunnel.note(node, "failover", f"takes its standby: {text}", warning=True)
            return
        tunnel.trouble = Trouble(Fault(None, node.router_id), text)
        tunnel.note(node, "down", f"is down: {text}", warning=True)
        self._reconciler.reconcile(tunnel)
        self._rounds.start(tunnel)

    def _note_forwarding(self, active: TunnelLsp, was: Forwarding) -> None:
        node, tunnel = self.node, active.tunnel
        if was is Forwarding.BROKEN:
            tunnel.note(node, "up", f"is forwarding again: {describe_route(node, active)}")
            self._reconciler.reconcile(tunnel)
            self._settle(tunnel)
        elif active.forwarding is Forwarding.UNVERIFIED:
            text = "is unverified: its egress answers nothing, by the LSP or by IP"
            tunnel.note(node, "probe", text, warning=True)
        elif was is Forwarding.UNVERIFIED:
            tunnel.note(node, "probe", "is verified: its probes are answered")

    def _settle(self, tunnel: Tunnel) -> None:
        """The LSP in use has mended. One on its way was asked under what no longer holds."""
        self._standbys.provide(tunnel)
        if not tunnel.must_move and tunnel.carrying is tunnel.active:
            self._rounds.abandon(tunnel)
            self._rounds.rest(tunnel)

    def routes_installed(self, notice: RoutesInstalled) -> None:
        node, lsp = self.node, notice.lsp
        tunnel, old = lsp.tunnel, lsp.tunnel.active
        if lsp.state is not State.INSTALLING:
            return
        if old:
            tunnel.move(old, Trigger.REPLACED)
            tunnel.moves += 1
            node.timers.set(old, node.now + _DRAIN, self._reconciler.tear_down)
        self._reconciler.move(lsp, Trigger.INSTALLED)
        lsp.up_since = node.now
        tunnel.path_troubles.pop(lsp.option, None)
        self._identities.remember(lsp)
        stays = is_same_path(old, lsp) if old else tunnel.routers in ([], lsp.routers)
        tunnel.reroutes += not stays
        if lsp.is_black_hole:
            self._leave_black_hole(lsp)
            return
        moved = "has a new LSP on the same path:" if stays else "moved to"
        kind, verb = ("move", moved) if old else ("up", "is up:")
        tunnel.note(node, kind, f"{verb} {describe_route(node, lsp)}")
        self._rounds.rest(tunnel)
        self._standbys.renew(tunnel)
        if tunnel.outgrew(lsp):  # it is from before a restart
            self.judge(lsp)

    def lsp_rerouted(self, notice: notices.LspRerouted) -> None:
        if lsp := self._reconciler.owners.get(notice.lsp):
            self._reconciler.reconcile(lsp.tunnel)

    def judge(self, active: TunnelLsp) -> None:
        """Hold the LSP in use to the bounds, and look for another at once if it breaks one."""
        node, tunnel = self.node, active.tunnel
        if tunnel.on_trial and tunnel.outgrew(active):  # those bounds are not yet its own
            return
        before, active.verdicts = active.verdicts, active.audit(node).verdicts(active.wanted)
        if active.verdicts != before and all(it.status == "met" for it in active.verdicts):
            active.notice = None
        was_violating = any(verdict.violated for verdict in before)
        if active.violations and not was_violating:
            tunnel.violations += 1
            text = f"breaks its promise: {describe_violations(node, active.violations)}"
            tunnel.note(node, "violation", text, warning=True)
            if not exclude_probed(node, active):
                exclude_suspect(node, active)
            self._rounds.start(tunnel)
        elif was_violating and not active.violations:
            tunnel.note(node, "recovery", "is within its bounds again")
            self._settle(tunnel)

    # Trouble

    def setup_failed(self, notice: SetupFailed) -> None:
        self._failed(notice.lsp, notice.fault)

    def lsp_failed(self, notice: notices.LspFailed) -> None:
        if lsp := self._reconciler.owners.get(notice.lsp):
            self._failed(lsp, notice.fault)

    def lsp_warned(self, notice: notices.LspWarned) -> None:
        if lsp := self._reconciler.owners.get(notice.lsp):
            self._warned(lsp, notice.fault)

    def _failed(self, lsp: TunnelLsp, cause: Fault | None) -> None:
        node, tunnel = self.node, lsp.tunnel
        fault = cause or Fault(None, node.router_id, why_no_other(lsp))
        if lsp is tunnel.trial:
            self._surveys.failed(lsp, fault)
        elif lsp.is_standby:
            self._standbys.failed(lsp, fault)
        elif lsp is tunnel.active:
            self._lose_active(lsp, fault)
        elif lsp is tunnel.pending:
            trouble = tell(node, lsp, fault)
            worth_another = cause and crank_back(node, lsp, fault)
            self._rounds.abandon(tunnel)
            if worth_another:
                tunnel.note(node, "retry", f"tries again: {trouble.text}")
                self._rounds.attempt(tunnel)
            else:
                self._rounds.fall_back(tunnel, trouble)

    def _lose_active(self, lsp: TunnelLsp, fault: Fault) -> None:
        node, tunnel, trouble = self.node, lsp.tunnel, tell(self.node, lsp, fault)
        crank_back(node, lsp, fault)
        lsp.reroute_request = None
        tunnel.move(lsp, Trigger.FAILED)
        tunnel.path_troubles[lsp.option] = trouble
        if self._rounds.fail_over(tunnel):
            tunnel.note(node, "failover", f"takes its standby: {trouble.text}", warning=True)
            return
        self._rounds.take_down(tunnel)
        tunnel.trouble = trouble
        tunnel.note(node, "down", f"is down: {trouble.text}", warning=True)
        self._rounds.succeed(lsp)

    def _warned(self, lsp: TunnelLsp, fault: Fault) -> None:
        node, tunnel, error = self.node, lsp.tunnel, fault.error
        if error == errors.LOCALLY_REPAIRED:
            lsp.reroute_request = None  # any path will do now
        if error is None or (error == errors.LOCALLY_REPAIRED and lsp.must_leave):
            return
        if error.asks_to_reroute and lsp is tunnel.active:
            node.timers.set((self, lsp), node.now + EXCLUDE_FOR, lambda _: self._reprieve(lsp))
            if lsp.reroute_request == fault:  # a reminder
                return
        refusal = tunnel.may_stay if error.asks_to_reroute else error.code != Code.NOTIFY
        refused = lsp is tunnel.pending and refusal
        if refused or ((lsp.is_standby or lsp.trial) and _must_leave_for(error)):
            self._failed(lsp, fault)
        elif lsp in (tunnel.active, tunnel.pending):
            trouble, bad = tell(node, lsp, fault), error != errors.PREFERABLE_PATH
            tunnel.note(node, "notice", f"has a notice: {trouble.text}", warning=bad)
            self._heed(lsp, error, trouble)

    def _reprieve(self, lsp: TunnelLsp) -> None:
        """It could not move, and has not been asked again."""
        if lsp.reroute_request and lsp is lsp.tunnel.active:
            lsp.reroute_request = None
            lsp.tunnel.move(lsp, Trigger.REPRIEVED)
            lsp.tunnel.note(self.node, "recovery", "is no longer asked to move")
            self._settle(lsp.tunnel)

    def _heed(self, lsp: TunnelLsp, error: Error, trouble: Trouble) -> None:
        node, tunnel, fault = self.node, lsp.tunnel, trouble.fault
        if error in (errors.RRO_TOO_LARGE, errors.RRO_NOTIFICATION):
            lsp.record_route = False
            self._reconciler.resignal(lsp)
        elif error == errors.PREFERABLE_PATH and lsp is tunnel.pending:
            tunnel.move(lsp, Trigger.BETTER_PATH)
        elif error == errors.PREFERABLE_PATH:
            self._rounds.seek_better(tunnel)
        elif error == node.codes.best_effort_only:
            lsp.notice = trouble
        elif _must_leave_for(error):
            if error.asks_to_reroute and (lsp.reroute_request or not lsp.must_leave):
                lsp.reroute_request = fault
            tunnel.move(lsp, Trigger.MUST_LEAVE)
            repaired = error == errors.LOCALLY_REPAIRED
            crank_back(node, lsp, replace(fault, error=errors.NO_ROUTE) if repaired else fault)
            if tunnel.retry_at == NEVER:
                self._rounds.succeed(lsp)


def _must_leave_for(error: Error) -> bool:
    return error.code != Code.NOTIFY or error.asks_to_reroute or error == errors.LOCALLY_REPAIRED
