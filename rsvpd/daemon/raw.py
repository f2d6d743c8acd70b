"""Raw IP sockets, for packets whose header is ours and whose next hop is ours to choose."""

import socket
import struct
from functools import lru_cache

from rsvpd.address import Address, format_address, is_ipv6

_IP_PKTINFO = 8
_SO_SNDBUFFORCE, _SO_RCVBUFFORCE = 32, 33
PKTINFO, PKTINFO6 = struct.Struct("i8x"), struct.Struct("16si")
# The default buffers hold 256 packets, and one dead neighbour's ARP queue would fill the sender's.
_BUFFER = 32 * 2**20


@lru_cache(maxsize=4096)
def way_to(
    index: int, next_hop: Address
) -> tuple[list[tuple[int, int, bytes]], int, tuple[str, int]]:
    by = socket.IPPROTO_IP, _IP_PKTINFO, PKTINFO.pack(index)
    by6 = socket.IPPROTO_IPV6, socket.IPV6_PKTINFO, PKTINFO6.pack(b"", index)
    return [by6 if is_ipv6(next_hop) else by], 0, (format_address(next_hop), 0)


def open_raw(family: int, protocol: int) -> socket.socket:
    raw = socket.socket(family, socket.SOCK_RAW, protocol)
    level, options = (
        (socket.IPPROTO_IP, (socket.IP_HDRINCL, _IP_PKTINFO))
        if family == socket.AF_INET
        else (socket.IPPROTO_IPV6, (socket.IPV6_RECVPKTINFO, socket.IPV6_RECVHOPLIMIT))
    )
    for option in options:
        raw.setsockopt(level, option, 1)
    make_room(raw, _BUFFER)
    raw.setblocking(False)
    return raw


def make_room(buffered: socket.socket, octets: int) -> None:
    for forced, capped in (_SO_SNDBUFFORCE, socket.SO_SNDBUF), (_SO_RCVBUFFORCE, socket.SO_RCVBUF):
        try:
            buffered.setsockopt(socket.SOL_SOCKET, forced, octets)
        except PermissionError:  # in a user namespace
            buffered.setsockopt(socket.SOL_SOCKET, capped, octets)
