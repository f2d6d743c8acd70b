"""When a tunnel tries for a new LSP.

A round is a few LSPs tried in quick succession, each by what the last has shown. A tunnel that must
move goes on with more rounds, and backs off. A move that is only worth a try gets one round.
"""

from functools import partial

from msgspec.structs import replace

from rsvpd.signaling.headend.crankback import crank_back
from rsvpd.signaling.headend.reconcile import TunnelReconciler
from rsvpd.signaling.headend.states import State, Trigger
from rsvpd.signaling.headend.tunnel import (
    ChangeRefused,
    ReviewDue,
    Round,
    SetupFailed,
    Trouble,
    Tunnel,
    TunnelLsp,
)
from rsvpd.signaling.headend.wording import (
    and_then,
    describe_black_hole,
    describe_violations,
    path_name,
    tell,
)
from rsvpd.signaling.state import Fault, Node
from rsvpd.signaling.timers import NEVER
from rsvpd.units import SECOND
from rsvpd.wire.rsvp.errors import BLOCKED_BY_EXCLUSION, NO_ROUTE

SETUP_TIMEOUT = 30 * SECOND
FIRST_RETRY, LAST_RETRY = SECOND, 32 * SECOND


def retry_interval(failures: int) -> int:
    return min(FIRST_RETRY << min(failures, 16), LAST_RETRY)


class Rounds:
    def __init__(
        self, node: Node, tunnels: dict[str, Tunnel], reconciler: TunnelReconciler
    ) -> None:
        self.node, self.tunnels, self._reconciler = node, tunnels, reconciler

    def start(self, tunnel: Tunnel, last: int | None = None) -> None:
        """A round tries the primary path first, and then the secondaries up to `last`."""
        if self.tunnels.get(tunnel.name) is not tunnel or tunnel.pending:
            return
        if not tunnel.config.enabled:
            self._shut(tunnel)
            return
        active, first = tunnel.active, tunnel.round.option if tunnel.stored else 0
        if last is None:
            tentative = tunnel.on_trial or (tunnel.directed and not tunnel.is_failing)
            anywhere = tunnel.must_move and not tentative
            last = active.option if active and not anywhere else len(tunnel.options) - 1
        tunnel.round = Round(self.node.now, first, last)
        if active:
            tunnel.move(active, Trigger.RETRIED)
        if not self.fail_over(tunnel):
            self.attempt(tunnel)

    def _shut(self, tunnel: Tunnel) -> None:
        node, text = self.node, "it is shut, by `enabled: false`"
        self.take_down(tunnel)
        node.timers.cancel(tunnel)
        tunnel.trouble, tunnel.retry_at = Trouble(Fault(None, node.router_id), text), NEVER
        tunnel.note(node, "down", f"is down: {text}")

    def fall_back(self, tunnel: Tunnel, trouble: Trouble) -> None:
        """One path has failed for good in this round: try the next, or give up."""
        was, troubles = tunnel.round, tunnel.path_troubles
        troubles[was.option] = trouble
        distinct = tunnel.distinct_options
        if later := [it for it in distinct if was.option < it <= was.last]:
            if tunnel.must_move and not tunnel.failures:
                text = f"cannot have its {path_name(was.option)}: {trouble.text}"
                tunnel.note(self.node, "retry", text)
            tunnel.round = Round(
                self.node.now, later[0], was.last, overtaken=was.overtaken, links=was.links
            )
            self.attempt(tunnel)
            return
        tried = {n: troubles[n] for n in distinct if n <= was.option and n in troubles}
        if len(tried) > 1 or (tunnel.active and tunnel.active.option):
            text = "; ".join(f"on its {path_name(n)}, {it.text}" for n, it in tried.items())
            trouble = Trouble(next(iter(tried.values()), trouble).fault, text or trouble.text)
        self._give_up(tunnel, trouble)

    def succeed(self, lsp: TunnelLsp) -> None:
        """Find an LSP a successor: at once, unless they keep failing as soon as they are up."""
        tunnel = lsp.tunnel
        if not tunnel.pending:
            brief = self.node.now - (lsp.up_since or 0) < FIRST_RETRY
            tunnel.brief_lives = tunnel.brief_lives + 1 if brief else 0
            if tunnel.brief_lives > 1:
                tunnel.failures = tunnel.brief_lives - 2
                self.rest(tunnel)
            else:
                self.start(tunnel)

    def fail_over(self, tunnel: Tunnel) -> bool:
        """To the standby, if the tunnel must move and that is fit to carry it."""
        standby = tunnel.ready_standby
        if not (standby and tunnel.is_failing):
            return False
        self._reconciler.tear_down(tunnel.pending)
        self.node.timers.cancel(tunnel)
        tunnel.retry_at = NEVER
        self._reconciler.move(standby, Trigger.CHOSEN)
        return True

    def attempt(self, tunnel: Tunnel) -> None:
        node, lsp, tunnel.retry_at = self.node, self._reconciler.launch(tunnel), NEVER
        patience = node.recovering_until if lsp.stored else 0
        node.timers.set(tunnel, max(node.now + SETUP_TIMEOUT, patience), self._timed_out)

    def abandon(self, tunnel: Tunnel) -> None:
        """The LSP that is on its way."""
        if tunnel.pending:
            self.node.timers.cancel(tunnel)
            self._reconciler.tear_down(tunnel.pending)
            if tunnel.active and tunnel.active.state is State.BROKEN:
                self.take_down(tunnel)

    def take_down(self, tunnel: Tunnel) -> None:
        """The LSP that is in use, and its standbys."""
        self.node.remember("heads", tunnel.name, None)
        tunnel.routers = tunnel.active.routers if tunnel.active else tunnel.routers
        for standby in list(tunnel.standbys.values()):
            self._reconciler.tear_down(standby)
        self._reconciler.tear_down(tunnel.active)

    def _give_up(self, tunnel: Tunnel, trouble: Trouble) -> None:
        """End a round that found nothing."""
        node, active = self.node, tunnel.active
        if tunnel.on_trial:
            node.announce(ChangeRefused(tunnel, trouble.text))
            return
        if active and (request := active.reroute_request) and not active.is_black_hole:
            plain = trouble.fault.error in (NO_ROUTE, BLOCKED_BY_EXCLUSION, request.error)
            why = "it has no other path" if plain else trouble.text
            trouble = Trouble(request, f"{tell(node, active, request).text}, and {why}")
        if active and active.is_black_hole:
            trouble = Trouble(
                trouble.fault, and_then(describe_black_hole(node, active), trouble.text)
            )
        elif active and active.violations and tunnel.config.on_violation == "down":
            text = and_then(describe_violations(node, active.violations), trouble.text)
            trouble = Trouble(replace(trouble.fault, error=node.codes.out_of_bounds), text)
            self.take_down(tunnel)
        if tunnel.state == "up":
            text = f"stays on its path: {trouble.text}"
            tunnel.note(node, "stay", text, warning=tunnel.must_move)
        else:
            tunnel.note(node, "down", f"is down: {trouble.text}", warning=True)
        tunnel.trouble = trouble
        self.rest(tunnel)

    def rest(self, tunnel: Tunnel) -> None:
        """No LSP is on its way: set the time of the next try, or of the next review."""
        node, active, policy = self.node, tunnel.active, self.node.config.reoptimize
        if active is None or tunnel.must_move:
            wait = int(retry_interval(tunnel.failures) * node.random.uniform(0.9, 1.0))
            tunnel.retry_at, tunnel.failures = node.now + wait, tunnel.failures + 1
            node.timers.set(tunnel, tunnel.retry_at, self.start)
        else:
            tunnel.trouble, tunnel.retry_at, tunnel.failures = None, NEVER, 0
            tunnel.round.links = {}
            if active.state is State.IMPROVABLE:  # one that has just moved holds still for a while
                settled = (active.up_since or 0) + policy.hold * bool(tunnel.moves)
                node.timers.set(tunnel, max(node.now, settled), self.start)
            elif active.option:
                wait = int(LAST_RETRY * node.random.uniform(0.9, 1.0))
                node.timers.set(
                    tunnel, node.now + wait, partial(self.start, last=active.option - 1)
                )
            else:
                wait = int(policy.interval * node.random.uniform(0.9, 1.1)) or NEVER
                node.timers.set(tunnel, node.now + wait, self._review)
        if tunnel.round.overtaken:
            tunnel.round.overtaken = False
            node.announce(ReviewDue(tunnel))

    def seek_better(self, tunnel: Tunnel) -> None:
        """A better path is known than that of the LSP in use."""
        if tunnel.active and not tunnel.pending:
            tunnel.move(tunnel.active, Trigger.BETTER_PATH)
            if tunnel.must_move:
                self.node.timers.set(tunnel, self.node.now, self.start)
            else:
                self.rest(tunnel)

    def _review(self, tunnel: Tunnel) -> None:
        self.rest(tunnel)
        self.node.announce(ReviewDue(tunnel, periodic=True))

    def _timed_out(self, tunnel: Tunnel) -> None:
        node, pending = self.node, tunnel.pending
        assert pending
        route = pending.lsp and pending.lsp.route
        by = f" by {node.ted.directory.introduce(route.link.remote)}" if route else ""
        reason = f"no Resv came in {SETUP_TIMEOUT // SECOND} s for the Path sent{by}"
        reason = node.ted.silence_of(route.peer, reason) if route else reason
        crank_back(node, pending, Fault(NO_ROUTE, node.router_id))
        node.announce(SetupFailed(pending, Fault(None, node.router_id, reason)))
