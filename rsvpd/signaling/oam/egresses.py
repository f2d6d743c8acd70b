"""What is known of an egress, and of the way back from it. All its LSPs share that.

Silence blames an LSP only if the egress can be heard at the time. So beside the probes, a packet
goes to it by IP: an echo request, which its daemon answers, or an ICMP echo, which its data plane
does. Each vouches for the kind of probe that is answered by the same part, unless the way back
is losing packets.
"""

from collections import deque
from collections.abc import Callable

from msgspec import Struct

from rsvpd.signaling.oam.requests import Answer, Requests
from rsvpd.signaling.state import Node
from rsvpd.signaling.timers import NEVER
from rsvpd.wire import echo
from rsvpd.wire.echo import Echo, Tlv
from rsvpd.wire.rsvp.grammar import LspKey

COUNT_ME = echo.tlv(Tlv.PROBE_COUNT, bytes(4))
_SAMPLES = 3  # fewer than an LSP's, so that a slower way back shows here first
_AWAITED = 256
STEADY = 8  # answers in a row, by which a way back that has lost some is trusted again


def count_in(reply: Echo) -> int | None:
    """Another make may have copied ours, which says 0."""
    counted = reply.tlvs[:-4] == COUNT_ME[:4]
    return (counted and int.from_bytes(reply.tlvs[4:])) or None


class _Line(Struct):
    """One kind of packet that goes to the egress by IP."""

    sent: int = 0  # how many
    sent_at: int = -NEVER
    answered: int = 0  # the number of the last
    run: int = 0  # of answers with none missing between them


class Egress:
    def __init__(self, node: Node, requests: Requests) -> None:
        self.node, self._requests = node, requests
        self.handle = requests.open(self._hear)
        self.users = 0
        self.counts_probes = False  # so it is an rsvpd, and takes echo requests at any rate
        self.returns_self_pings = False
        self.waiting: dict[Callable[[], None], int] = {}  # for a packet that was sent since then
        self._round_trips: deque[int] = deque(maxlen=_SAMPLES)
        self._sent: dict[int, int] = {}
        self._lines = _Line(), _Line()  # of ICMP echoes, and of echo requests
        self._key: LspKey | None = None  # of the LSP that asked last

    @property
    def round_trip(self) -> int | None:
        return min(self._round_trips, default=None)

    def ask(self, key: LspKey, *, by_echo: bool, unless_since: int) -> None:
        line, self._key = self._lines[by_echo], key
        if line.sent_at >= unless_since:
            return
        line.sent, line.sent_at = line.sent + 1, self.node.now
        self._sent[number := 2 * line.sent + by_echo] = self.node.now
        self._sent.pop(number - 2 * _AWAITED, None)
        if by_echo:
            self._requests.routed_echo(key, self.handle, number, echo.fec_stack(key))
        else:
            self._requests.routed_ping(key, self.handle, number)

    def vouch(self, sent: int) -> None:
        """It has answered something that was sent then."""
        for wake in [it for it, since in self.waiting.items() if since <= sent]:
            if self.waiting.pop(wake, None) is not None:
                wake()

    def _hear(self, answer: Answer) -> None:
        if (sent := self._sent.pop(answer.number, None)) is None:
            return
        by_echo, number = bool(answer.number % 2), answer.number // 2
        line = self._lines[by_echo]
        line.run, line.answered = line.run + 1 if number == line.answered + 1 else 1, number
        # The round trip is that of the kind of answer that the probes get.
        if by_echo == self.counts_probes or not self._round_trips:
            self._round_trips.append(max(answer.time_us - sent, 0))
        if not (by_echo or self.returns_self_pings):
            return
        if line.run >= min(STEADY, number):
            self.vouch(sent)
        elif self.waiting and self._key and number == line.sent:
            for _ in range(STEADY - line.run):
                self.ask(self._key, by_echo=by_echo, unless_since=NEVER)
