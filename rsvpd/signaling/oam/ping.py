"""One echo request of an operator's ping or traceroute, and the wait for its reply."""

from contextlib import suppress

from rsvpd.signaling.events import EchoAsked, EchoOutcome
from rsvpd.signaling.oam.requests import Answer, Requests
from rsvpd.signaling.state import Lsp, Node
from rsvpd.wire import echo, udp
from rsvpd.wire.echo import Code, Tlv
from rsvpd.wire.ip import header_length
from rsvpd.wire.malformed import Malformed

_LEAST_PAD = 8


def ask_echo(node: Node, requests: Requests, lsp: Lsp, asked: EchoAsked) -> None:
    """Raises ValueError for a size that cannot be sent."""
    tlvs = echo.fec_stack(lsp.key) + (asked.mapping.encode() if asked.mapping else b"")
    tlvs += _pad(node, lsp, len(tlvs), asked.size) if asked.size else b""
    sent = node.now

    def end(outcome: EchoOutcome | None) -> None:
        requests.close(handle)
        node.timers.cancel(end)
        asked.done(outcome)

    def hear(answer: Answer) -> None:
        if reply := answer.reply:
            mapping = None
            with suppress(Malformed):
                _, mapping = echo.mapping_in(dict(echo.tlvs_in(reply.tlvs)))
            code = mapping.code if mapping and reply.code == Code.SEE_MAPPING else reply.code
            round_trip = max(answer.time_us - sent, 0)
            end(EchoOutcome(answer.source, code, round_trip, mapping))

    handle = requests.open(hear)
    past_silence = asked.mapping and asked.mapping.router in echo.ALL_ROUTERS
    flags = 0 if past_silence else echo.VALIDATE_FEC  # RFC 8029 4.8
    requests.echo(lsp, handle, asked.sequence, tlvs, asked.ttl, flags)
    node.timers.set(end, node.now + asked.timeout, lambda _: end(None))


def _pad(node: Node, lsp: Lsp, tlvs: int, size: int) -> bytes:
    """To make an IP packet of that size. The last TLV needs no alignment."""
    way = lsp.next_hop
    assert way
    bare = header_length(lsp.key.sender, True) + udp.HEADER.size + echo.HEADER.size + tlvs
    most = node.interfaces[way.interface].mtu - 4 * len(way.labels)
    if not bare + _LEAST_PAD <= size <= most:
        fits = f"{bare + _LEAST_PAD} to {most}, which is what fits {way.interface}"
        raise ValueError(f"the size must be from {fits}")
    pad = echo.tlv(Tlv.PAD, bytes([echo.DROP_PAD]).ljust(size - bare - 4, b"\0"))
    return pad[: size - bare]
