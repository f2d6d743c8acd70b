"""A server keeps the LSPs that are delegated to it on good paths, and orders those that it plans.

One search runs at a time, and its result is booked before the next begins. So the server never
gives the same bandwidth away twice. LSPs with no path go before those that could have a better.
"""

from collections import OrderedDict
from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

from rsvpd.computation.pcep import updates
from rsvpd.computation.pcep.arranging import (
    Outcome,
    arrange,
    beside_others,
    held_back,
    members_of,
    overlap_of,
)
from rsvpd.computation.pcep.database import Database, Heard
from rsvpd.computation.pcep.entries import Entry, Failure, PendingPath
from rsvpd.computation.queue import ComputationQueue
from rsvpd.paths.graph import Work
from rsvpd.paths.request import Answer, Cause, FoundPath, Itinerary, NoPath, PathRequest
from rsvpd.paths.together import Path
from rsvpd.paths.topology import LinkId, Topology
from rsvpd.signaling.lsr.reoptimization import TedSettled
from rsvpd.signaling.state import Node
from rsvpd.text import listing
from rsvpd.units import SECOND
from rsvpd.wire.rsvp.errors import NO_BANDWIDTH

_ORDER_WAIT = 35 * SECOND  # a little longer than a head end waits for a Resv
_ANSWER_WAIT = 5 * SECOND
_FIRST_RETRY, _LAST_RETRY = SECOND, 60 * SECOND


class _Result(NamedTuple):
    outcome: Outcome
    basis: Mapping[Entry, object]  # what was known of each LSP
    overlaps: Mapping[Entry, str | None]
    held_back: set[Entry]


class Placement:
    def __init__(self, node: Node, computations: ComputationQueue, database: Database) -> None:
        self.node, self._computations, self._database = node, computations, database
        self._urgent: OrderedDict[Entry, None] = OrderedDict()
        self._routine: OrderedDict[Entry, None] = OrderedDict()
        self._busy = False

    # What calls for a review

    def review(self, entry: Entry) -> None:
        node, links = self.node, self.node.ted.topology().links
        if entry.gone or not (entry.is_ours or entry.groups):
            return
        whole = entry.links and all(it and it.id in links for it in entry.links)
        (self._routine if whole else self._urgent)[entry] = None
        if node.config.reoptimize.interval and self not in node.timers:
            node.timers.set(self, node.now + node.config.reoptimize.interval, self._review_all)
        self._next()

    def ted_settled(self, settled: TedSettled) -> None:
        def look(entry: Entry) -> None:
            touched = any(it is None or it.id in settled.changed for it in entry.links)
            if touched:
                self._database.locate(entry)
            if touched or settled.cheaper or settled.freed or not entry.links:
                entry.stale = True
                self.review(entry)

        self.node.each(list(self._database), look)

    def _review_all(self, _: object) -> None:
        """Bandwidth may have been freed, or a suspect link mended, of which no topology tells."""
        for entry in self._database:
            if entry.suspects and not entry.failures:
                entry.suspects = frozenset()
        self.ted_settled(TedSettled(set(), set(), cheaper=False, freed=True))

    def heard(self, heard: Heard) -> None:
        entry, report, pending = heard.entry, heard.entry.report, heard.entry.pending
        answers = pending and pending.srp_id == heard.srp_id
        renewed = (report.identifiers, True) != (heard.before.identifiers, heard.before.up)
        if entry.gone:
            self._release(entry)
        elif entry.delegated and (refusal := _objection(entry)):
            self._give_back(entry, refusal)
        elif pending and answers and (report.failure or report.state == "down"):
            self.refused(entry, report.failure or Failure("it is down"))
        elif pending and (answers or renewed) and self._is_kept(entry, pending):
            self._release(entry)
            entry.trouble = None
            if pending.srp_id:  # a path that it asked for says nothing of how our orders fare
                entry.failures, entry.shares, entry.suspects = 0, True, frozenset()
        elif pending and pending.srp_id and not entry.delegated:
            self._release(entry)
        elif report.up and not (entry.delegated or heard.before.up):
            entry.trouble = None
        pardoned = not {*heard.before.request.exclude} <= {*report.request.exclude}
        for it in entry, *heard.partners:
            it.stale |= it is not entry or pardoned
            self.review(it)

    @staticmethod
    def _is_kept(entry: Entry, pending: PendingPath) -> bool:
        same = [it and it.id for it in entry.links] == [it.id for it in pending.links]
        return same and entry.report.up and entry.report.held == pending.bandwidth

    def refused(self, entry: Entry, failure: Failure) -> None:
        """By its client. The order is tried again, less and less often."""
        entry.suspects = self._suspects(entry, failure)
        self._release(entry)
        entry.resting, entry.told = True, None
        entry.shares = not (entry.shares and entry.links)  # so every other try does without
        entry.stale = not entry.shares
        head = self.node.ted.directory.name(entry.reporter.session.peer)
        self._back_off(entry, f"{head} did not take its path: {failure.describe(self.node)}")

    def _suspects(self, entry: Entry, failure: Failure) -> frozenset[LinkId]:
        """The link after the router that refused. A head end may mean any, so each has its turn."""
        links, router = entry.pending.links if entry.pending else (), self.node.ted.directory.router
        if not (links and failure.error) or any(it.id in entry.suspects for it in links):
            return frozenset()  # there was no way round the last ones
        blamed = [it for it in links if it.source == router(failure.node)] or [links[-1]]
        if blamed[0] is links[0]:
            blamed = [links[entry.failures % len(links)]]
        # A link that carries the LSP is sound, though it may have no room for more.
        grows = failure.error == NO_BANDWIDTH and entry.report.held < entry.request.bandwidth
        sound = set() if grows else {it.id for it in entry.links if it}
        return entry.suspects | {it.id for it in blamed} - sound

    def _back_off(self, entry: Entry, trouble: str) -> None:
        node = self.node
        if trouble != entry.trouble:
            node.report_limited("update", entry.name, f"{entry.name} is not placed: {trouble}")
        wait = min(_FIRST_RETRY << min(entry.failures, 8), _LAST_RETRY)
        entry.trouble, entry.failures = trouble, entry.failures + 1
        when = node.now + int(wait * node.random.uniform(0.9, 1))
        node.timers.set((self, entry), when, lambda _: self._retry(entry))

    def _retry(self, entry: Entry) -> None:
        entry.resting = False
        self.review(entry)

    # Paths that are pending

    def _book(self, entry: Entry, pending: PendingPath) -> None:
        self._release(entry)
        entry.pending = pending
        self._database.ledger.book(entry)
        if pending.srp_id:
            entry.reporter.ordered[pending.srp_id] = entry
        wait = _ORDER_WAIT if pending.srp_id else _ANSWER_WAIT
        self.node.timers.set(entry, self.node.now + wait, self._lapse)

    def _release(self, entry: Entry) -> None:
        if entry.pending:
            entry.reporter.ordered.pop(entry.pending.srp_id or 0, None)
        entry.pending = None
        self._database.ledger.book(entry)
        self.node.timers.cancel(entry)

    def _lapse(self, entry: Entry) -> None:
        if entry.pending and entry.pending.srp_id and not entry.gone:
            self.refused(entry, Failure(f"it has not reported it in {_ORDER_WAIT // SECOND} s"))
        else:
            self._release(entry)
            self.review(entry)

    # A client's own question

    def answer(self, entry: Entry, topology: Topology, request: PathRequest) -> Work[Answer]:
        """A path for a reported LSP keeps off its group, and is booked as an order's is."""
        self._release(entry)
        topology = self._database.ledger.booked(topology)
        members = members_of(self._database, self._database.associated(entry), topology)
        member = next(it for it in members if it.entry is entry)
        member.request = request
        found = yield from beside_others(topology, member)
        entry.trouble = found.reason if isinstance(found, NoPath) and not entry.links else None
        if isinstance(found, NoPath):
            return found
        if not entry.gone:
            self._book(entry, PendingPath(found.links, request.bandwidth))
        return (found,)

    # The search

    def _next(self) -> None:
        while not self._busy and (queue := self._urgent or self._routine):
            entry, _ = queue.popitem(last=False)
            if not entry.gone and self.node.ted.source.links:
                self._busy = True
                urgency = 0 if queue is self._urgent else -1
                work = partial(self._arrange, entry)
                self._computations.submit(
                    work, self._carry_out, urgency=urgency, wanted=lambda: True
                )

    def _arrange(self, entry: Entry, topology: Topology) -> Work[_Result]:
        topology, entries = self._database.ledger.booked(topology), self._database.associated(entry)
        for it in entries:
            self._urgent.pop(it, None)
            self._routine.pop(it, None)
        basis = {it: (it.report, it.plan, it.pending) for it in entries}
        members = members_of(self._database, entries, topology)
        outcome = yield from arrange(topology, members, self.node.config.reoptimize.threshold)
        overlaps = {it.entry: overlap_of(topology, it) for it in members}
        return _Result(outcome, basis, overlaps, held_back(topology, members, outcome))

    def _carry_out(self, result: _Result) -> None:
        """Unless an LSP has changed meanwhile, in which case it is in the queue again."""
        self._busy = False
        current = all((it.report, it.plan, it.pending) == was for it, was in result.basis.items())
        moving = any(isinstance(it, tuple) for it in result.outcome.values())
        for entry, found in result.outcome.items() if current else ():
            if entry.gone or not entry.is_ours:
                continue
            entry.stale, by_event = False, entry.stale
            entry.shares |= not isinstance(found, tuple)
            if isinstance(found, NoPath):
                self._lacks_path(entry, found, by_event=by_event)
            elif found is None:
                entry.trouble, entry.failures = None if moving else result.overlaps[entry], 0
            elif entry not in result.held_back:
                self._order(entry, found)
        for entry in () if current else result.basis:
            self.review(entry)
        self._next()

    def _lacks_path(self, entry: Entry, verdict: NoPath, *, by_event: bool) -> None:
        if verdict.cause is Cause.UNKNOWN_ROUTER and not entry.report.created and entry.plsp_id:
            self._give_back(entry, verdict.reason)
            return
        tangled = any(it.constraint == "disjointness" for it in verdict.faults)
        if tangled and entry.plsp_id and entry.trouble != verdict.reason:
            updates.tell_not_disjoint(entry, by_event=by_event)
        self._back_off(entry, verdict.reason)

    def _order(self, entry: Entry, links: Path) -> None:
        request = entry.request
        srp_id = updates.give_path(entry, Itinerary.of(request, FoundPath(links)).hops)
        entry.told = entry.plan
        self._book(entry, PendingPath(links, request.bandwidth, srp_id))
        head = self.node.ted.directory.name(request.source)
        text = f"sent {head} a {'new ' * bool(entry.plsp_id)}path for {entry.name}"
        self.node.report_limited("update", entry.name, text, warning=False)

    def _give_back(self, entry: Entry, reason: str) -> None:
        entry.delegated, entry.trouble = False, f"its delegation was returned: {reason}"
        self._release(entry)
        updates.give_back(entry)


def _objection(entry: Entry) -> str | None:
    """Why the server will not choose its path."""
    report, rules = entry.report, entry.reporter.rules
    denied = [it for it in report.request.objectives if it in rules.deny_objectives]
    denied += [it.metric for it in report.request.bounds if it.metric in rules.deny_bounds]
    if report.created:  # it would go on being offered
        return None
    if entry.misfit:
        return entry.trouble
    if denied:
        return f"policy denies {listing(denied)}"
    return None if report.understood else "one of its constraints is not supported"
