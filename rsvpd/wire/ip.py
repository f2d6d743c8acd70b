"""The IPv4 envelope of an RSVP message."""

import struct

from msgspec import Struct

from rsvpd.address import Address
from rsvpd.wire.malformed import Malformed

RSVP_PROTOCOL = 46

_HEADER = struct.Struct("!BBHHHBBHII")
_ROUTER_ALERT = bytes((0x94, 4, 0, 0))  # RFC 2113; it is copied into every fragment
_NETWORK_CONTROL = 0xC0
_MORE_FRAGMENTS = 0x2000


def checksum(data: bytes) -> int:
    """The Internet checksum of an even number of octets. It is never 0, which RSVP reserves."""
    return 0xFFFF - int.from_bytes(data) % 0xFFFF


def header_length(router_alert: bool) -> int:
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
        start = (packet[0] & 0x0F) * 4 if packet else 0
        if not _HEADER.size <= start <= len(packet):
            raise Malformed("truncated", "the IP header is cut short")
        _, _, length, _, _, ttl, _, _, source, destination = _HEADER.unpack_from(packet)
        alert = _ROUTER_ALERT in packet[_HEADER.size : start]
        return cls(source, destination, packet[start:length], ttl, alert)

    def encode(self, mtu: int, identification: int) -> list[bytes]:
        """One packet, or fragments: the kernel will not fragment a packet that has our header."""
        options = _ROUTER_ALERT if self.router_alert else b""
        start = _HEADER.size + len(options)
        room = mtu - start
        if len(self.payload) > room:
            room &= ~7
        packets = []
        for offset in range(0, len(self.payload), room):
            piece = self.payload[offset : offset + room]
            more = _MORE_FRAGMENTS if offset + room < len(self.payload) else 0
            header = _HEADER.pack(
                *(0x40 | start // 4, _NETWORK_CONTROL, start + len(piece)),
                *(identification, more | offset // 8),
                *(self.ttl, RSVP_PROTOCOL, 0),
                *(self.source, self.destination),
            )
            header += options
            packets.append(header[:10] + checksum(header).to_bytes(2) + header[12:] + piece)
        return packets
