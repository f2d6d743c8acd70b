"""What an RRO says: the routers of an LSP, and what their metrics add up to."""

from itertools import pairwise

from msgspec import Struct

from rsvpd.metrics import Recorded
from rsvpd.signaling.state import Node
from rsvpd.wire.rsvp.objects import split_route
from rsvpd.wire.rsvp.record_route import MAX_DELAY, NODE_ID, RecordedHop, read_hops


class Total(Struct, frozen=True):
    value: float | None  # None if no hop gave one
    partial: bool  # some hop is missing
    at_least: bool = False  # some hop's value was at the most that can be recorded
    anomalous: bool = False


class Trace(Struct, frozen=True):
    """The routers of an LSP in its own direction, as far as they were recorded."""

    hops: list[RecordedHop]
    whole: bool  # False if the RRO was lost on the way

    def total(self, metric: Recorded, start: int = 0, end: int | None = None) -> Total:
        """The sum over the links that leave `hops[start:end]`."""
        hops = self.hops[start:end]
        samples = [hop.metrics[metric] for hop in hops if self._gives(hop, metric)]
        partial = len(samples) < len(hops) or any(metric in hop.damaged for hop in hops)
        if not self.whole or (hops and not samples):
            return Total(None, True)
        return Total(
            sum(sample.value for sample in samples),
            partial,
            metric is not Recorded.COST and any(s.value >= MAX_DELAY for s in samples),
            any(sample.anomalous for sample in samples),
        )

    def back(self) -> "Trace":
        """The other direction of a bidirectional LSP."""
        return Trace(
            [
                RecordedHop(hop.address, hop.upstream, damaged=hop.damaged)
                for hop in reversed(self.hops)
            ],
            self.whole,
        )

    def _gives(self, hop: RecordedHop, metric: Recorded) -> bool:
        """A variation of 0 means unmeasured, except from the egress, which has no link."""
        sample = hop.metrics.get(metric)
        if sample is None:
            return False
        return bool(sample.value) or metric is not Recorded.JITTER or hop is self.hops[-1]


def routers_in(node: Node, recorded: bytes) -> list[RecordedHop]:
    """Vendors push several addresses for one router, such as its node ID and then a link's."""
    hops, directory = read_hops(split_route(recorded), node.codes), node.ted.directory
    routers = hops[:1]
    for before, hop in pairwise(hops):
        same = None not in (before.address, hop.address) and (
            directory.router(before.address or 0) == directory.router(hop.address or 0)
        )
        paired = before.flags & ~hop.flags & NODE_ID and before.label in (None, hop.label)
        if same or (paired and not (before.metrics and hop.metrics)):
            router = routers[-1]
            router.metrics = hop.metrics | router.metrics
            router.upstream = hop.upstream | router.upstream
            router.flags |= hop.flags
            router.damaged += hop.damaged
            router.label = hop.label if router.label is None else router.label
        else:
            routers.append(hop)
    return routers
