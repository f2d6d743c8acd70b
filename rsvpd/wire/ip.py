"""The IP envelope of an RSVP message."""

import struct

from msgspec import Struct

from rsvpd.address import IPV6, Address, is_ipv6, pack_address, unpack_address
from rsvpd.wire.malformed import Malformed

RSVP_PROTOCOL = 46

_HEADER = struct.Struct("!BBHHHBBHII")
_READ, _LENGTH = struct.Struct("!2xH4xB3xII"), _HEADER.size
_ROUTER_ALERT = bytes((0x94, 4, 0, 0))  # RFC 2113; it is copied into every fragment
_ALERT_SUM = int.from_bytes(_ROUTER_ALERT) % 0xFFFF
_NETWORK_CONTROL = 0xC0
_MORE_FRAGMENTS = 0x2000

_HEADER6 = struct.Struct("!IHBB16s16s")
_HOP_BY_HOP, _FRAGMENT = 0, 44
_ROUTER_ALERT6 = bytes((0, 5, 2, 0, 1, 1, 0))  # RFC 2711, after the next header's number


def checksum(data: bytes) -> int:
    """The Internet checksum of an even number of octets. It is never 0, which RSVP reserves."""
    return 0xFFFF - int.from_bytes(data) % 0xFFFF


def header_length(address: Address, router_alert: bool) -> int:
    if is_ipv6(address):
        return _HEADER6.size + 8 * router_alert
    return _HEADER.size + len(_ROUTER_ALERT) * router_alert


class Datagram(Struct, frozen=True, gc=False):
    source: Address
    destination: Address
    payload: bytes
    ttl: int = 255
    router_alert: bool = False

    @classmethod
    def decode(cls, packet: bytes) -> "Datagram":
        """Read a whole datagram, as a raw socket delivers it."""
        first = packet[0] if packet else 0
        if first >= 0x60:
            return cls._decode6(packet)
        start = first % 16 * 4
        if not _LENGTH <= start <= len(packet):
            raise Malformed("truncated", "the IP header is cut short")
        length, ttl, source, destination = _READ.unpack_from(packet)
        alert = start > _LENGTH and packet.find(_ROUTER_ALERT, _LENGTH, start) > 0
        return cls(source, destination, packet[start:length], ttl, alert)

    @classmethod
    def _decode6(cls, packet: bytes) -> "Datagram":
        if len(packet) < _HEADER6.size + 8:
            raise Malformed("truncated", "the IP header is cut short")
        _, length, protocol, ttl, source, destination = _HEADER6.unpack_from(packet)
        payload, alert = packet[_HEADER6.size :][:length], protocol == _HOP_BY_HOP
        if alert and payload:
            protocol, payload = payload[0], payload[8 + 8 * int.from_bytes(payload[1:2]) :]
        if protocol != RSVP_PROTOCOL:
            raise Malformed("fragment", "a passing IPv6 packet is a fragment, or is not RSVP")
        return cls(unpack_address(source), unpack_address(destination), payload, ttl, alert)

    def encode(self, mtu: int, identification: int) -> list[bytes]:
        """One packet, or fragments: the kernel will not fragment a packet that has our header."""
        wrap, payload = self._wrap6 if self.destination >= IPV6 else self._wrap, self.payload
        if len(whole := wrap(payload, identification, 0, False)) <= mtu:
            return [whole]
        room = mtu - header_length(self.destination, self.router_alert)
        room = room - 8 * is_ipv6(self.destination) & ~7
        return [
            wrap(
                payload[offset : offset + room],
                identification,
                offset,
                offset + room < len(payload),
            )
            for offset in range(0, len(payload), room)
        ]

    def _wrap(self, piece: bytes, identification: int, offset: int, more: bool) -> bytes:
        first, rest = (0x46, _ROUTER_ALERT + piece) if self.router_alert else (0x45, piece)
        length, place = _LENGTH + len(rest), offset // 8 + _MORE_FRAGMENTS * more
        source, destination, ttl = self.source, self.destination, self.ttl
        total = (first + ttl) * 256 + length + identification + place + source + destination
        total += _NETWORK_CONTROL + RSVP_PROTOCOL + _ALERT_SUM * self.router_alert
        sums = ttl, RSVP_PROTOCOL, 0xFFFF - total % 0xFFFF, source, destination
        return _HEADER.pack(first, _NETWORK_CONTROL, length, identification, place, *sums) + rest

    def _wrap6(self, piece: bytes, identification: int, offset: int, more: bool) -> bytes:
        protocol = RSVP_PROTOCOL
        if offset or more:
            protocol, piece = (
                _FRAGMENT,
                struct.pack("!BxHI", protocol, offset | more, identification) + piece,
            )
        if self.router_alert:
            protocol, piece = _HOP_BY_HOP, bytes((protocol,)) + _ROUTER_ALERT6 + piece
        ends = pack_address(self.source), pack_address(self.destination)
        return (
            _HEADER6.pack(6 << 28 | _NETWORK_CONTROL << 20, len(piece), protocol, self.ttl, *ends)
            + piece
        )
