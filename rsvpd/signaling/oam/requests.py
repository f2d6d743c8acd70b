"""What a head end sends to test an LSP, and whom the answer is for.

Each packet has a token of 64 bits: its asker's handle, and a number of the asker's own.
"""

from collections.abc import Callable
from itertools import islice

from msgspec import Struct

from rsvpd.address import Address, is_ipv6
from rsvpd.signaling.actions import Send
from rsvpd.signaling.state import Lsp, Node
from rsvpd.wire import echo, icmp, udp
from rsvpd.wire.echo import Echo
from rsvpd.wire.ip import UDP, Datagram
from rsvpd.wire.rsvp.grammar import LspKey

_DYNAMIC_PORT = 0xC000 + 46
_AT_ONCE = 6


class Answer(Struct, frozen=True, gc=False):
    number: int
    source: Address
    time_us: int
    reply: Echo | None  # None: it is a self-ping, or the reply to an ICMP echo


class Requests:
    def __init__(self, node: Node) -> None:
        self.node = node
        self._askers: dict[int, Callable[[Answer], None]] = {}
        self.turns: dict[Callable[[], None], None] = {}

    def open(self, hear: Callable[[Answer], None]) -> int:
        """A new handle. It is random, so that a stranger cannot answer (RFC 7746 7)."""
        while (handle := self.node.random.getrandbits(32)) in self._askers:
            pass
        self._askers[handle] = hear
        return handle

    def close(self, handle: int) -> None:
        self._askers.pop(handle, None)

    def in_turn(self, send: Callable[[], None]) -> None:
        """A few at a time, so that each leaves soon after the time that it is stamped with."""
        self.turns[send] = None
        if self not in self.node.timers:
            self.node.timers.set(self, self.node.now, self._take_turns, exact=True)

    def _take_turns(self, _: object) -> None:
        for send in list(islice(self.turns, _AT_ONCE)):
            del self.turns[send]
            send()
        if self.turns:
            self.node.timers.set(self, self.node.now, self._take_turns, exact=True)

    def echo(
        self,
        lsp: Lsp,
        handle: int,
        number: int,
        tlvs: bytes,
        ttl: int = 255,
        flags: int = echo.VALIDATE_FEC,
    ) -> None:
        """RFC 8029 4.3."""
        sender = lsp.key.sender
        to = echo.LOOPBACK[is_ipv6(sender)]
        payload = self._request(sender, to, handle, number, tlvs, flags)
        self._send_down(lsp, Datagram(sender, to, payload, 1, True, UDP), ttl)

    def self_ping(self, lsp: Lsp, handle: int, number: int) -> None:
        """The egress needs only to forward it back (RFC 7746 3)."""
        ends, token = (lsp.key.session.destination, lsp.key.sender), handle << 32 | number
        payload = udp.wrap(*ends, (_DYNAMIC_PORT, echo.SELF_PING_PORT), token.to_bytes(8))
        self._send_down(lsp, Datagram(*ends, payload, protocol=UDP), 255)
        self.node.counters.oam["sent", "self-ping"] += 1

    def routed_echo(self, key: LspKey, handle: int, number: int, tlvs: bytes) -> None:
        """An echo request that goes to the egress by IP routing, and not down the LSP."""
        sender, to = key.sender, key.session.destination
        payload = self._request(sender, to, handle, number, tlvs, echo.VALIDATE_FEC)
        self.node.actions.append(Send(None, to, Datagram(sender, to, payload, protocol=UDP)))

    def routed_ping(self, key: LspKey, handle: int, number: int) -> None:
        to = key.session.destination
        self.node.actions.append(Send(None, to, icmp.ping(key.sender, to, handle << 32 | number)))

    def answered(self, reply: Echo, source: Address, time_us: int) -> None:
        self.node.counters.oam["received", "echo-reply"] += 1
        if hear := self._askers.get(reply.handle):
            hear(Answer(reply.sequence, source, time_us, reply))

    def returned(self, token: int | None, source: Address, time_us: int) -> None:
        if token is not None and (hear := self._askers.get(token >> 32)):
            hear(Answer(token & 0xFFFFFFFF, source, time_us, None))

    def _request(
        self, sender: Address, to: Address, handle: int, number: int, tlvs: bytes, flags: int
    ) -> bytes:
        which = handle, number, echo.ntp_time(self.node.now), 0
        request = Echo(flags, echo.REQUEST, echo.BY_UDP, 0, 0, *which, tlvs)
        self.node.counters.oam["sent", "echo-request"] += 1
        return udp.wrap(sender, to, (echo.PORT, echo.PORT), request.encode())

    def _send_down(self, lsp: Lsp, datagram: Datagram, ttl: int) -> None:
        if way := lsp.next_hop:
            self.node.actions.append(Send(way.interface, way.address, datagram, way.labels, ttl))
