"""The bandwidth that a server's LSPs hold or have been promised, link by link."""

from itertools import accumulate
from typing import TypeAlias

from msgspec.structs import replace

from rsvpd.computation.pcep.entries import Entry
from rsvpd.paths.topology import Link, LinkId, Topology

_Amounts: TypeAlias = dict[LinkId, list[int]]  # by hold priority
_NONE = [0] * 8


class Ledger:
    def __init__(self) -> None:
        self._held: _Amounts = {}
        self._promised: _Amounts = {}  # beyond what the same LSP holds there
        self._lines: dict[Entry, list[tuple[_Amounts, LinkId, int, int]]] = {}
        self._changed: set[LinkId] = set()
        self._base = self._view = Topology()

    def book(self, entry: Entry) -> None:
        """Anew, by what is now known of it."""
        for amounts, link_id, priority, amount in self._lines.pop(entry, ()):
            amounts[link_id][priority] -= amount
            self._changed.add(link_id)
        if entry.gone:
            return
        report, pending = entry.report, entry.pending
        held = {link.id: report.held for link in entry.links if link}
        lines = [(self._held, it, report.hold_priority, report.held) for it in held if report.held]
        for link in pending.links if pending else ():
            if pending and (more := pending.bandwidth - held.get(link.id, 0)) > 0:
                lines.append((self._promised, link.id, entry.hold_priority, more))
        for amounts, link_id, priority, amount in lines:
            amounts.setdefault(link_id, [*_NONE])[priority] += amount
            self._changed.add(link_id)
        self._lines[entry] = lines

    def booked(self, topology: Topology) -> Topology:
        """With what is left on each link. The IGP's figure lags, so the lesser counts."""
        if topology is not self._base:
            self._base = self._view = topology
            self._changed = {*self._held, *self._promised}
        links = (topology.links.get(it) for it in self._changed)
        if changed := [self._left_of(it) for it in links if it and it.capacity is not None]:
            self._view = self._view.revised(changed)
        self._changed = set()
        return self._view

    def _left_of(self, link: Link) -> Link:
        capacity = link.capacity or 0
        held, promised = (accumulate(it.get(link.id, _NONE)) for it in (self._held, self._promised))
        each = zip(link.unreserved or [capacity] * 8, held, promised, strict=True)
        left = (max(min(told, capacity - taken) - due, 0) for told, taken, due in each)
        return replace(link, unreserved=tuple(left))
