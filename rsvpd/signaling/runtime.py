"""What every procedure runs on: the clock, the timers, and the ways to speak.

A procedure asks things of the host by actions, and tells other procedures by notices. A notice is
heard once the procedure in hand has ended, so no procedure ever sees another's work half done.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from itertools import count
from random import Random
from typing import Any, Protocol, TypeAlias, TypeVar

from rsvpd.paths.graph import Work
from rsvpd.paths.topology import Topology
from rsvpd.signaling.actions import Action, Compute, Remember, Report
from rsvpd.signaling.counters import Counters
from rsvpd.signaling.events import Answer
from rsvpd.signaling.timers import Timers
from rsvpd.units import SECOND

T = TypeVar("T")
Hearers: TypeAlias = Mapping[type, Sequence[Callable[[Any], object]]]

_BATCH = 32
_REPORTS_PER_WINDOW, _WINDOW = 20, 10 * SECOND


class Stream(Protocol):
    def connected(self) -> None: ...

    def secured(self) -> None: ...

    def received(self, data: bytes) -> None: ...

    def disconnected(self, reason: str) -> None: ...


class Runtime:
    def __init__(self, now: int, random: Random, hearers: Hearers) -> None:
        self.now, self.random, self._hearers = now, random, hearers
        self.timers, self.counters = Timers(), Counters()
        self.actions: list[Action] = []
        self.streams: dict[int, Stream] = {}
        self._deferred: deque[Callable[[], object]] = deque()
        self._jobs: deque[Iterator[object]] = deque()
        self._worked = 0  # since the host last had its loop
        self._tickets = count(1)
        self._waiting: dict[int, Callable[[Any], None]] = {}
        self._windows: dict[str, tuple[int, int]] = {}

    def announce(self, notice: object) -> None:
        for hear in self._hearers[type(notice)]:
            self._deferred.append(partial(hear, notice))

    def defer(self, work: Callable[[], object]) -> None:
        """Run something after the notices that have been announced so far."""
        self._deferred.append(work)

    def each(self, items: Iterable[T], work: Callable[[T], object]) -> None:
        """A long job, in turn with the others. The host gets its loop back between batches."""
        self._jobs.append(map(work, items))
        if len(self._jobs) == 1 and self._work not in self.timers:
            self.defer(self._work)

    def _work(self) -> None:
        self.timers.set(self._work, self.now, lambda work: work(), exact=True)
        while self._jobs and self._worked < _BATCH:
            if next(self._jobs[0], self) is self:
                self._jobs.popleft()
            else:
                self._worked += 1
        if not self._jobs:
            self.timers.cancel(self._work)

    def settle(self) -> None:
        while self._deferred:
            self._deferred.popleft()()

    def finish(self) -> list[Action]:
        actions, self.actions, self._worked = self.actions, [], 0
        return actions

    def ticket(self, then: Callable[[Any], None]) -> int:
        """A number for an action. `then` gets the event that answers it."""
        ticket = next(self._tickets)
        self._waiting[ticket] = then
        return ticket

    def new_number(self) -> int:
        return next(self._tickets)

    def answered(self, answer: Answer) -> None:
        self._waiting.pop(answer.ticket)(answer)

    def compute(
        self,
        search: Callable[[Topology], Work[T]],
        done: Callable[[T], None],
        *,
        background: bool = False,
    ) -> None:
        ticket = self.ticket(lambda event: done(event.result))
        self.actions.append(Compute(ticket, search, background))

    def remember(self, table: str, key: str, value: Any) -> None:
        self.actions.append(Remember(table, key, value))

    def report(self, kind: str, subject: str, text: str, *, warning: bool = False) -> None:
        self.actions.append(Report(self.now, kind, subject, text, warning))

    def report_limited(self, kind: str, subject: str, text: str, *, warning: bool = True) -> None:
        """For what a peer can cause at will. The counters miss nothing."""
        start, reports = self._windows.get(kind, (self.now, 0))
        if self.now - start >= _WINDOW:
            start, reports = self.now, 0
        self._windows[kind] = start, reports + 1
        if reports == _REPORTS_PER_WINDOW - 1:
            text += " (more of this kind are only counted for now)"
        if reports < _REPORTS_PER_WINDOW:
            self.report(kind, subject, text, warning=warning)

    def drop(self, interface: str, reason: str, detail: str) -> None:
        self.counters.drops[reason] += 1
        text = f"dropped a packet on {interface}: {detail} ({reason})"
        self.report_limited("drop", interface, text)
