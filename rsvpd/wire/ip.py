"""The IP envelope of an RSVP message."""

import struct

from msgspec import Struct

from rsvpd.address import Address, is_ipv6, pack_address, unpack_address
from rsvpd.wire.malformed import Malformed

RSVP_PROTOCOL = 46

_HEADER = struct.Struct("!BBHHHBBHII")
_ROUTER_ALERT = bytes((0x94, 4, 0, 0))  # RFC 2113; it is copied into every fragment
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
        if packet[:1] >= b"\x60":
            return cls._decode6(packet)
        start = (packet[0] & 0x0F) * 4 if packet else 0
        if not _HEADER.size <= start <= len(packet):
            raise Malformed("truncated", "the IP header is cut short")
        _, _, length, _, _, ttl, _, _, source, destination = _HEADER.unpack_from(packet)
        alert = _ROUTER_ALERT in packet[_HEADER.size : start]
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
        wrap = self._wrap6 if is_ipv6(self.destination) else self._wrap
        room, payload = mtu - header_length(self.destination, self.router_alert), self.payload
        if len(payload) <= room:
            return [wrap(payload, identification, 0, False)]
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
        options = _ROUTER_ALERT if self.router_alert else b""
        start, place = _HEADER.size + len(options), _MORE_FRAGMENTS * more | offset // 8
        fields = identification, place, self.ttl, RSVP_PROTOCOL, 0, self.source, self.destination
        header = (
            _HEADER.pack(0x40 | start // 4, _NETWORK_CONTROL, start + len(piece), *fields) + options
        )
        return b"".join((header[:10], checksum(header).to_bytes(2), header[12:], piece))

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
