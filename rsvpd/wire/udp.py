"""UDP (RFC 768), for the datagrams whose IP header is ours to write."""

import struct

from rsvpd.address import Address
from rsvpd.wire.ip import UDP, Datagram, transport_checksum
from rsvpd.wire.malformed import Malformed

HEADER = struct.Struct("!HHHH")


def wrap(source: Address, destination: Address, ports: tuple[int, int], data: bytes) -> bytes:
    length = HEADER.size + len(data)
    check = transport_checksum(source, destination, UDP, HEADER.pack(*ports, length, 0) + data)
    return HEADER.pack(*ports, length, check) + data


def unwrap(datagram: Datagram) -> tuple[int, int, bytes]:
    """The two ports and the data. The checksum is not read, since an offload leaves it undone."""
    if len(payload := datagram.payload) < HEADER.size:
        raise Malformed("truncated", "the UDP header is cut short")
    source, destination, length, _ = HEADER.unpack_from(payload)
    return source, destination, payload[HEADER.size : length]
