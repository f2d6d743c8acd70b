"""The ICMP of a label-switching router, for IPv4 and IPv6: errors, and a plain ping."""

import struct

from rsvpd.address import Address, is_ipv6
from rsvpd.wire.ip import ICMP, ICMP6, Datagram, checksum, transport_checksum
from rsvpd.wire.mpls import LabelStack

# Of each pair, the first is IPv4's and the second IPv6's.
ECHO_REQUEST, ECHO_REPLY = (8, 128), (0, 129)
_TIME_EXCEEDED, _TOO_BIG = ((11, 0), (3, 0)), ((3, 4), (2, 0))
_ERRORS = (3, 4, 5, 11, 12), range(128)
PING_ID = 0x4646
_PING = struct.Struct("!H2xQ")
_QUOTED = 128  # octets, as readers from before RFC 4884 expect
_EXTENSION_VERSION, _INCOMING_STACK = 2 << 12, (1, 1)
_DONT_FRAGMENT, _OFFSET = 0x4000, 0x1FFF


def may_draw_an_error(packet: bytes, datagram: Datagram) -> bool:
    """An error does not, nor a later fragment (RFC 1812 4.3.2.7, RFC 4443 2.4)."""
    ipv6 = is_ipv6(datagram.source)
    is_icmp, kind = datagram.protocol == (ICMP, ICMP6)[ipv6], datagram.payload[:1]
    if is_icmp and (not kind or kind[0] in _ERRORS[ipv6]):
        return False
    return ipv6 or not int.from_bytes(packet[6:8]) & _OFFSET


def may_be_fragmented(packet: bytes) -> bool:
    return packet[0] >> 4 == 4 and not int.from_bytes(packet[6:8]) & _DONT_FRAGMENT


def time_exceeded(source: Address, to: Address, packet: bytes, stack: LabelStack) -> Datagram:
    length = (
        struct.pack("!B3x", _QUOTED // 8) if is_ipv6(to) else struct.pack("!xB2x", _QUOTED // 4)
    )
    return _message(source, to, *_TIME_EXCEEDED[is_ipv6(to)], length + _quote(packet, stack))


def too_big(source: Address, to: Address, packet: bytes, stack: LabelStack, mtu: int) -> Datagram:
    """IPv6's has no room to say that a label stack follows (RFC 4884 4.6)."""
    if is_ipv6(to):
        body = struct.pack("!I", mtu) + packet[:_QUOTED]
    else:
        body = struct.pack("!xBH", _QUOTED // 4, mtu) + _quote(packet, stack)
    return _message(source, to, *_TOO_BIG[is_ipv6(to)], body)


def ping(source: Address, to: Address, token: int) -> Datagram:
    return _message(source, to, ECHO_REQUEST[is_ipv6(to)], 0, _PING.pack(PING_ID, token))


def ping_reply(request: Datagram) -> Datagram:
    kind = ECHO_REPLY[is_ipv6(request.source)]
    return _message(request.destination, request.source, kind, 0, request.payload[4:])


def token_in(reply: Datagram) -> int | None:
    """If it answers a `ping`."""
    data = reply.payload
    if len(data) != 4 + _PING.size or data[0] != ECHO_REPLY[is_ipv6(reply.source)]:
        return None
    identifier, token = _PING.unpack_from(data, 4)
    return int(token) if identifier == PING_ID else None


def _quote(packet: bytes, stack: LabelStack) -> bytes:
    """RFC 4884 7, RFC 4950 5."""
    labels = struct.pack("!HBB", 4 + len(stack.data), *_INCOMING_STACK) + stack.data
    check = checksum(_EXTENSION_VERSION.to_bytes(2) + labels)
    extension = struct.pack("!HH", _EXTENSION_VERSION, check) + labels
    return packet[:_QUOTED].ljust(_QUOTED, b"\0") + extension


def _message(source: Address, to: Address, kind: int, code: int, body: bytes) -> Datagram:
    bare, ipv6 = bytes((kind, code, 0, 0)) + body, is_ipv6(to)
    check = transport_checksum(source, to, ICMP6, bare) if ipv6 else checksum(bare)
    return Datagram(source, to, bare[:2] + check.to_bytes(2) + body, protocol=(ICMP, ICMP6)[ipv6])
