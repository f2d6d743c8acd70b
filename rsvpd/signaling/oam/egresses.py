"""What is known of an egress, and of the way back from it. All its LSPs share that.

Silence blames an LSP only if the egress can be heard at the time. So beside the probes, a packet
goes to it by IP: an echo request, which its daemon answers, or an ICMP echo, which its data plane
does. Each vouches for the kind of probe that is answered by the same part.
"""

from collections import deque
from collections.abc import Callable

from rsvpd.signaling.oam.requests import Answer, Requests
from rsvpd.signaling.state import Node
from rsvpd.wire import echo
from rsvpd.wire.echo import Echo, Tlv
from rsvpd.wire.rsvp.grammar import LspKey

COUNT_ME = echo.tlv(Tlv.PROBE_COUNT, bytes(4))
_SAMPLES = 3  # fewer than an LSP's, so that a slower way back shows here first
_AWAITED = 256


def count_in(reply: Echo) -> int | None:
    """Another make may have copied ours, which says 0."""
    counted = reply.tlvs[:-4] == COUNT_ME[:4]
    return (counted and int.from_bytes(reply.tlvs[4:])) or None


class Egress:
    def __init__(self, node: Node, requests: Requests) -> None:
        self.node, self._requests = node, requests
        self.handle = requests.open(self._hear)
        self.users = 0
        self.counts_probes = False  # so it is an rsvpd, and takes echo requests at any rate
        self.returns_self_pings = False
        self.heard = -1  # when the latest packet was sent that it has vouched for
        self.waiting: dict[Callable[[], None], int] = {}  # for a packet that was sent since then
        self._round_trips: deque[int] = deque(maxlen=_SAMPLES)
        self._sent: dict[int, int] = {}
        self._number = 0
        self._last = [-(2**62)] * 2  # the times of the last ICMP echo and echo request

    @property
    def round_trip(self) -> int | None:
        return min(self._round_trips, default=None)

    def ask(self, key: LspKey, *, by_echo: bool, unless_since: int) -> None:
        if self._last[by_echo] >= unless_since:
            return
        self._number += 1
        self._last[by_echo] = self._sent[self._number] = self.node.now
        self._sent.pop(self._number - _AWAITED, None)
        if by_echo:
            self._requests.routed_echo(key, self.handle, self._number, echo.fec_stack(key))
        else:
            self._requests.routed_ping(key, self.handle, self._number)

    def vouch(self, sent: int) -> None:
        """It has answered something that was sent then."""
        self.heard = max(self.heard, sent)
        for wake in [it for it, since in self.waiting.items() if since <= sent]:
            if self.waiting.pop(wake, None) is not None:
                wake()

    def _hear(self, answer: Answer) -> None:
        if (sent := self._sent.get(answer.number)) is not None:
            # The round trip is that of the kind of answer that the probes get.
            if bool(answer.reply) == self.counts_probes or not self._round_trips:
                self._round_trips.append(max(answer.time_us - sent, 0))
            if answer.reply or self.returns_self_pings:
                self.vouch(sent)
