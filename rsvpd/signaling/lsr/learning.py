"""The TED learns from RROs: what the routers on our own segments have recorded of their links."""

from itertools import pairwise

from rsvpd.metrics import Recorded
from rsvpd.signaling.lsr.trace import routers_in
from rsvpd.signaling.state import Node, lifetime
from rsvpd.signaling.state.notices import LspNotice
from rsvpd.units import MINUTE, SECOND
from rsvpd.wire.rsvp.objects import split_route
from rsvpd.wire.rsvp.record_route import LABEL, PROTECTION_IN_USE

LEARNED_FOR = 5 * MINUTE
_MOST_RECORDS = 10_000


class Learning:
    def __init__(self, node: Node) -> None:
        self.node = node
        self._read_at: dict[bytes, int] = {}  # each RRO less its labels, since LSPs have the same

    def learn(self, notice: LspNotice) -> None:
        node, lsp = self.node, notice.lsp
        recorded = lsp.reservation.record_route if lsp.reservation else None
        if not (recorded and lsp.path_state.recording):
            return
        record = b"".join([it for it in split_route(recorded) if it[0] != LABEL])
        if self._read_at.get(record, -SECOND) + SECOND > node.now:
            return
        if self._take_values(recorded) or len(self._read_at) >= _MOST_RECORDS:
            self._read_at.clear()
        self._read_at[record] = node.now
        if self not in node.timers:
            node.timers.set(self, node.ted.deadline, self._forget)

    def _take_values(self, recorded: bytes) -> bool:
        node, news = self.node, False
        names = {Recorded.COST: "igp_metric" if node.config.policy.cost == "igp" else "te_metric"}
        expires = node.now + max(LEARNED_FOR, lifetime(node.config.refresh_interval))
        for near, far in pairwise(routers_in(node, recorded)):
            link = node.ted.link_between(near.address or 0, far.address or 0)
            if link and not near.flags & PROTECTION_IN_USE:  # or its values are its bypass's
                values = {
                    names.get(metric, str(metric)): sample.value
                    for metric, sample in near.metrics.items()
                    if sample.value or metric is not Recorded.JITTER
                }
                news |= node.ted.learn(link, values, node.now, expires)
        if news:
            node.topology_changed()
        return news

    def _forget(self, _: object) -> None:
        node = self.node
        if node.ted.age(node.now):
            node.topology_changed()
        node.timers.set(self, node.ted.deadline, self._forget)
