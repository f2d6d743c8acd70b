"""Finding the link that loses probes or holds them up, by a traceroute to all hops at once."""

from collections import defaultdict
from itertools import pairwise

from rsvpd.address import Address
from rsvpd.metrics import Metric, Recorded
from rsvpd.signaling.headend.measurement import Suspect
from rsvpd.signaling.lsr.recording import expected_hops
from rsvpd.signaling.oam.requests import Answer, Requests
from rsvpd.signaling.state import Lsp, Node
from rsvpd.wire import echo

_SPARE_HOPS = 2  # a bypass or a forwarding adjacency has hops that the RRO lacks
_COPIES = {None: 2, Metric.LATENCY: 3, Metric.LOSS: 40}


class Locator:
    """`metric` is that of the bound which is exceeded, or None if nothing arrives."""

    def __init__(self, node: Node, requests: Requests, lsp: Lsp, metric: Metric | None) -> None:
        self.node, self._requests, self.metric = node, requests, metric
        self.began, self._handle = node.now, requests.open(self._hear)
        self._round_trips: defaultdict[Address, dict[int, int]] = defaultdict(dict)  # by router
        self._ttls: dict[Address, int] = {}  # the least at which each has answered
        self._egress = node.ted.directory.router(lsp.key.session.destination)
        hops = expected_hops(node, lsp)
        self._path = [(hop.address or 0, hop.metrics.get(Recorded.LATENCY)) for hop in hops]
        for copy in range(_COPIES[metric]):
            for ttl in range(1, len(self._path) + _SPARE_HOPS):
                requests.echo(lsp, self._handle, copy << 8 | ttl, echo.fec_stack(lsp.key), ttl)

    @property
    def reached_the_egress(self) -> bool:
        return self._egress in self._ttls

    def close(self) -> None:
        self._requests.close(self._handle)

    def conclude(self) -> Suspect | None:
        self.close()
        router = self.node.ted.directory.router
        heard = [self._answers_of(router(address)) for address, _ in self._path]
        heard[0] = [0] * _COPIES[self.metric]
        if len(heard) < 2:
            return None
        if self.metric is Metric.LATENCY:
            index = self._slowest(heard)
        elif self.metric is Metric.LOSS:  # no more can have passed a hop than answer beyond it
            passed = [max(map(len, heard[start:])) for start in range(len(heard))]
            index = max(range(len(heard) - 1), key=lambda it: passed[it] - passed[it + 1])
        else:
            index = max(place for place, answers in enumerate(heard[:-1]) if answers)
        return Suspect(self._path[index][0], self._path[index + 1][0])

    def _slowest(self, heard: list[list[int]]) -> int:
        """The link after which the round trip grows most, beyond what it has recorded."""

        def excess(span: tuple[int, int]) -> float:
            recorded = sum(it.value for _, it in self._path[slice(*span)] if it)
            return min(heard[span[1]]) - min(heard[span[0]]) - 2 * recorded

        answering = [place for place, answers in enumerate(heard) if answers]
        return max(pairwise(answering), key=excess, default=(0, 1))[0]

    def _answers_of(self, router: Address) -> list[int]:
        """The egress also answers what had TTL to spare."""
        answers = self._round_trips[router].items()
        return [it for number, it in answers if number & 0xFF == self._ttls[router]]

    def _hear(self, answer: Answer) -> None:
        router, ttl = self.node.ted.directory.router(answer.source), answer.number & 0xFF
        if router in self._ttls or len(self._ttls) < 0xFF:
            self._ttls[router] = min(self._ttls.get(router, ttl), ttl)
            self._round_trips[router][answer.number & 0xFFFF] = answer.time_us - self.began
