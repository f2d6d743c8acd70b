"""Finding the best path across areas, which no one router can see.

A trial LSP asks for just less than the best total known. Each border that is offered it tries its
own next borders, so when all have refused, nothing better exists. The tunnel then makes before it
breaks, and the borders steer it by what they have learned.

A trial has the weakest setup priority and shares its tunnel's bandwidth. It carries nothing, and is
torn down once it has answered. One tunnel surveys for all that have the same goal.
"""

import math

from msgspec import Struct, field
from msgspec.structs import fields, replace

from rsvpd.config.tunnel import UNSIGNALLED, TunnelConfig
from rsvpd.metrics import Bound, Metric
from rsvpd.signaling.headend.crankback import crank_back_across
from rsvpd.signaling.headend.reconcile import TunnelReconciler
from rsvpd.signaling.headend.rounds import SETUP_TIMEOUT, Rounds
from rsvpd.signaling.headend.states import State
from rsvpd.signaling.headend.tunnel import Tunnel, TunnelChanged, TunnelLsp
from rsvpd.signaling.lsr.recording import recorded_as
from rsvpd.signaling.state.lsp import Fault
from rsvpd.signaling.state.node import Node
from rsvpd.units import SECOND
from rsvpd.wire.rsvp.errors import NO_ROUTE
from rsvpd.wire.rsvp.objects import LOWEST_PRIORITY

_SHARED_FOR = 15 * SECOND
_FIRST_PAUSE = 15 * SECOND
_MOST_TRIALS = 256
_NOT_FOR_TRIALS = {
    it.name: it.default
    for it in fields(TunnelConfig)
    if it.name
    in (
        *UNSIGNALLED,
        "protect",
        "standby",
        "min_bandwidth",
        "server",
        "delegate",
        "protect_bandwidth",
    )
}


class _Due(Struct, frozen=True):
    since: int  # a survey that began before then may have missed something
    margin: float = 0  # percent: the least gain worth looking for
    ordered: bool = False  # by the operator, who waits for the outcome


class _Watch(Struct, eq=False):
    """One tunnel, as it was when last looked at."""

    config: TunnelConfig
    lsp: TunnelLsp | None = None
    total: float = math.inf
    least: float = math.inf  # that it has ever had
    promised: float = -math.inf  # by the last survey
    pause: int = _FIRST_PAUSE
    due: _Due | None = None


class _Survey(Struct, eq=False):
    goal: TunnelConfig
    leader: Tunnel
    began: int
    floor: float  # it looks for less than this
    found: bool = False  # a trial recorded just that
    trials: int = 0
    findings: set[object] = field(default_factory=set)
    waiting: dict[Tunnel, None] = {}


class Surveys:
    def __init__(self, node: Node, reconciler: TunnelReconciler, rounds: Rounds) -> None:
        self.node, self._reconciler, self._rounds = node, reconciler, rounds
        self._watches: dict[Tunnel, _Watch] = {}
        self._led: dict[Tunnel, _Survey] = {}
        self._running: dict[TunnelConfig, _Survey] = {}
        self._finished: dict[TunnelConfig, _Survey] = {}

    def is_due(self, tunnel: Tunnel) -> bool:
        return bool((watch := self._watches.get(tunnel)) and watch.due)

    def review(self, tunnel: Tunnel, *, news: bool = False) -> None:
        """Look for a gain that is worth a move. With `news`, no earlier survey will do."""
        since = self.node.now - _SHARED_FOR * (not news)
        self._ask(tunnel, _Due(since, self.node.config.reoptimize.threshold))

    def order(self, tunnel: Tunnel) -> bool:
        """Look for any gain. False if that is not for a survey to do."""
        if tunnel.must_move or not self._aim(tunnel):
            return False
        self._ask(tunnel, _Due(self.node.now, ordered=True))
        return True

    def tunnel_changed(self, notice: TunnelChanged) -> None:
        tunnel = notice.tunnel
        if aim := self._aim(tunnel):
            self._follow(tunnel, aim)
        elif not tunnel.active and self._rounds.tunnels.get(tunnel.name) is tunnel:
            pass  # it is only down, and may come back worse than it was
        elif watch := self._watches.pop(tunnel, None):
            self.node.timers.cancel(watch)
        if (survey := self._led.get(tunnel)) and survey.goal != self._goal(tunnel):
            self._end(survey, finished=False)
        self._serve(tunnel)

    # Trials

    def reserved(self, trial: TunnelLsp) -> None:
        node, survey = self.node, self._led[trial.tunnel]
        assert trial.config.aim
        total = _total(node, trial, trial.config.aim)
        if total == math.inf or trial.violations:
            self.failed(trial, Fault(node.codes.out_of_bounds, node.router_id))
        else:
            survey.floor, survey.found = total, True
            self._try(survey)

    def failed(self, trial: TunnelLsp, fault: Fault) -> None:
        survey = self._led[trial.tunnel]
        if crank_back_across(self.node, trial, fault, survey.findings):
            self._try(survey)
        else:
            self._end(survey, finished=True)

    def _try(self, survey: _Survey) -> None:
        node, goal, tunnel = self.node, survey.goal, survey.leader
        assert goal.aim
        survey.trials += 1
        if survey.trials > _MOST_TRIALS or survey.floor < 1:
            self._end(survey, finished=True)
            return
        self._reconciler.tear_down(tunnel.trial)
        bounds = [it for it in goal.bounds if it.metric is not goal.aim or survey.floor > it.limit]
        if survey.floor < math.inf and all(it.metric is not goal.aim for it in bounds):
            bounds.append(Bound(goal.aim, math.ceil(survey.floor) - 1))
        trial = self._reconciler.launch_trial(
            tunnel, replace(goal, bounds=tuple(bounds)), survey.began
        )
        node.timers.set(trial, node.now + SETUP_TIMEOUT, self._timed_out)

    def _timed_out(self, trial: TunnelLsp) -> None:
        self.failed(trial, Fault(NO_ROUTE, self.node.router_id))

    def _end(self, survey: _Survey, *, finished: bool) -> None:
        node = self.node
        del self._led[survey.leader], self._running[survey.goal]
        self._reconciler.tear_down(survey.leader.trial)
        if finished:
            self._finished[survey.goal] = survey
            node.timers.set((self, survey.goal), node.now + _SHARED_FOR, self._forget)
        node.each(list(survey.waiting), self._serve)

    def _forget(self, key: tuple[object, TunnelConfig]) -> None:
        del self._finished[key[1]]

    # Tunnels

    def _aim(self, tunnel: Tunnel) -> Metric | None:
        """The metric to survey by, if we chose its border and its LSP records that metric."""
        active = tunnel.active
        if not (active and active.surveyable and active.lsp and active.lsp.reservation):
            return None
        aim = active.config.aim
        recorded = aim and recorded_as(aim, self.node.config.policy) in active.signalled.recorded
        return aim if recorded or aim is Metric.HOPS else None

    def _goal(self, tunnel: Tunnel) -> TunnelConfig | None:
        """What its trials ask, beside less than before. None while it is not at rest."""
        active = tunnel.active
        if not active or active.state is not State.ACTIVE or tunnel.pending or tunnel.must_move:
            return None
        if not self._aim(tunnel):
            return None
        config = active.wanted
        return replace(
            config,
            bounds=() if tunnel.misses_a_bound else config.bounds,
            best_effort=False,
            objective=(config.aim or Metric.TE,),
            bandwidth=active.bandwidth * (config.style == "se"),  # or it would be booked twice
            setup_priority=LOWEST_PRIORITY,
            hold_priority=config.hold,
            **_NOT_FOR_TRIALS,
        )

    def _follow(self, tunnel: Tunnel, aim: Metric) -> None:
        """A new LSP is due a survey, and so is one whose total has grown."""
        node, active, watch = self.node, tunnel.active, self._watches.get(tunnel)
        assert active
        if watch is None or watch.config is not tunnel.config:
            watch = self._watches[tunnel] = _Watch(tunnel.config)
        total, margin = _total(node, active, aim), node.config.reoptimize.threshold
        if watch.lsp is not active:
            news = watch.lsp is not None
            watch.due = (
                None if total <= watch.promised else _Due(node.now - _SHARED_FOR * (not news))
            )
            watch.promised = -math.inf
        elif total < watch.total * (1 + margin / 100) or total == watch.total:
            return
        else:
            watch.due = _Due(node.now, margin)
        watch.lsp, watch.total, watch.pause = active, total, _FIRST_PAUSE
        self._look_again_soon(tunnel, watch)

    def _look_again_soon(self, tunnel: Tunnel, watch: _Watch) -> None:
        """Nobody tells us when a far link mends, so one that has known better keeps looking."""
        node, policy = self.node, self.node.config.reoptimize

        def look(_: object) -> None:
            watch.pause *= 2
            self._look_again_soon(tunnel, watch)
            self.review(tunnel)

        watch.least = min(watch.least, watch.total)
        node.timers.cancel(watch)
        if (
            watch.total > watch.least * (1 + policy.threshold / 100)
            and watch.pause < policy.interval
        ):
            node.timers.set(watch, node.now + watch.pause, look)

    def _ask(self, tunnel: Tunnel, due: _Due) -> None:
        if watch := self._watches.get(tunnel):
            old = watch.due or due
            merged = max(old.since, due.since), min(old.margin, due.margin)
            watch.due = _Due(*merged, old.ordered or due.ordered)
            self._serve(tunnel)

    def _serve(self, tunnel: Tunnel) -> None:
        """By a survey that has ended, by waiting for one that runs, or by its own."""
        node, watch = self.node, self._watches.get(tunnel)
        goal = watch and watch.due and self._goal(tunnel)
        if not (watch and watch.due and goal and goal.aim and tunnel.active):
            return
        due, known, total = (
            watch.due,
            self._finished.get(goal),
            _total(node, tunnel.active, goal.aim),
        )
        floor = total * (1 - due.margin / 100) if total < math.inf else total
        if known and known.began >= due.since and (known.found or known.floor >= floor):
            watch.due = None
            self._conclude(tunnel, watch, known.floor if known.floor < floor else None, due)
        elif running := self._running.get(goal):
            running.waiting[tunnel] = None
        else:
            survey = _Survey(goal, tunnel, node.now, floor, waiting={tunnel: None})
            self._running[goal] = self._led[tunnel] = survey
            self._try(survey)

    def _conclude(self, tunnel: Tunnel, watch: _Watch, better: float | None, due: _Due) -> None:
        if better is not None:
            watch.promised = better
            (self._rounds.start if due.ordered else self._rounds.seek_better)(tunnel)
        elif due.ordered:
            tunnel.note(self.node, "stay", "stays on its path: no border has a better one")


def _total(node: Node, lsp: TunnelLsp, aim: Metric) -> float:
    """One that cannot be verified is worse than any that can."""
    total = lsp.audit(node).total(aim)
    return math.inf if total.value is None or total.partial else total.value
