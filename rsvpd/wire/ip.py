"""The IP envelope of an RSVP message, and of the packets that test an LSP."""

import struct

from msgspec import Struct

from rsvpd.address import IPV6, Address, is_ipv6, pack_address, unpack_address
from rsvpd.wire.malformed import Malformed

RSVP_PROTOCOL, ICMP, UDP, ICMP6 = 46, 1, 17, 58

_HEADER = struct.Struct("!BBHHHBBHII")
_READ, _LENGTH = struct.Struct("!2xH4xBB2xII"), _HEADER.size
_ROUTER_ALERT = bytes((0x94, 4, 0, 0))  # RFC 2113; it is copied into every fragment
_ALERT_SUM = int.from_bytes(_ROUTER_ALERT) % 0xFFFF
NETWORK_CONTROL = 0xC0
_MORE_FRAGMENTS = 0x2000

_HEADER6 = struct.Struct("!IHBB16s16s")
_HOP_BY_HOP, _FRAGMENT = 0, 44
# A Hop-by-Hop header after its first octet: for RSVP (RFC 2711), and for MPLS OAM (RFC 7506).
_RSVP_ALERT6, _OAM_ALERT6 = (bytes((0, 5, 2, 0, value, 1, 0)) for value in (1, 69))


def checksum(data: bytes) -> int:
    """The Internet checksum of an even number of octets. It is never 0, which RSVP reserves."""
    return 0xFFFF - int.from_bytes(data) % 0xFFFF


def transport_checksum(source: Address, destination: Address, protocol: int, data: bytes) -> int:
    """With the pseudo-header, whose sum is the same in both versions of IP."""
    total = (source & IPV6 - 1) + (destination & IPV6 - 1) + protocol + len(data)
    return 0xFFFF - (total + (int.from_bytes(data) << 8 * (len(data) % 2))) % 0xFFFF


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
    protocol: int = RSVP_PROTOCOL
    tos: int = NETWORK_CONTROL  # only for sending

    @classmethod
    def decode(cls, packet: bytes) -> "Datagram":
        """Read a whole datagram, as a raw socket delivers it."""
        first = packet[0] if packet else 0
        if first >= 0x60:
            return cls._decode6(packet)
        start = first % 16 * 4
        if not _LENGTH <= start <= len(packet):
            raise Malformed("truncated", "the IP header is cut short")
        length, ttl, protocol, source, destination = _READ.unpack_from(packet)
        alert = start > _LENGTH and packet.find(_ROUTER_ALERT, _LENGTH, start) > 0
        return cls(source, destination, packet[start:length], ttl, alert, protocol)

    @classmethod
    def _decode6(cls, packet: bytes) -> "Datagram":
        if len(packet) < _HEADER6.size + 8:
            raise Malformed("truncated", "the IP header is cut short")
        _, length, protocol, ttl, source, destination = _HEADER6.unpack_from(packet)
        payload, alert = packet[_HEADER6.size :][:length], protocol == _HOP_BY_HOP
        if alert and payload:
            protocol, payload = payload[0], payload[8 + 8 * int.from_bytes(payload[1:2]) :]
        return cls(
            unpack_address(source), unpack_address(destination), payload, ttl, alert, protocol
        )

    def packet(self) -> bytes:
        """In one piece."""
        return (self._wrap6 if self.destination >= IPV6 else self._wrap)(self.payload, 0, 0, False)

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
        total += self.tos + self.protocol + _ALERT_SUM * self.router_alert
        sums = ttl, self.protocol, 0xFFFF - total % 0xFFFF, source, destination
        return _HEADER.pack(first, self.tos, length, identification, place, *sums) + rest

    def _wrap6(self, piece: bytes, identification: int, offset: int, more: bool) -> bytes:
        protocol = self.protocol
        alert = _RSVP_ALERT6 if protocol == RSVP_PROTOCOL else _OAM_ALERT6
        if offset or more:
            protocol, piece = (
                _FRAGMENT,
                struct.pack("!BxHI", protocol, offset | more, identification) + piece,
            )
        if self.router_alert:
            protocol, piece = _HOP_BY_HOP, bytes((protocol,)) + alert + piece
        ends = pack_address(self.source), pack_address(self.destination)
        return (
            _HEADER6.pack(6 << 28 | self.tos << 20, len(piece), protocol, self.ttl, *ends) + piece
        )
