"""A UDP socket on one link, with the kernel's timestamps."""

import asyncio
import socket
import struct
from collections.abc import Callable, Iterator
from typing import NamedTuple

from rsvpd.plugin import Address, parse_address

_SO_TIMESTAMPING = 37
_RX_SOFTWARE, _SOFTWARE, _TX_SCHEDULED, _ONLY_THE_STAMP = 1 << 3, 1 << 4, 1 << 8, 1 << 11
_IP_PKTINFO, _IP_RECVTTL = 8, 12
_TIMESPEC = struct.Struct("ll")
_BATCH = 64


class Arrival(NamedTuple):
    data: bytes
    source: Address
    port: int
    destination: Address
    ttl: int
    time: int | None  # ns


class LinkSocket:
    def __init__(
        self, interface: str, port: int, readable: Callable[[], None], *, departures: bool
    ) -> None:
        self._socket = udp = socket.socket(socket.AF_INET, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
        # A departure is stamped before the queue, so that queueing counts as the link's delay.
        stamps = _RX_SOFTWARE | _SOFTWARE | (_TX_SCHEDULED | _ONLY_THE_STAMP) * departures
        try:
            udp.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, interface.encode())
            udp.setsockopt(socket.SOL_SOCKET, socket.SO_DONTROUTE, 1)
            udp.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPING, stamps)
            for option, value in (socket.IP_TTL, 255), (_IP_RECVTTL, 1), (_IP_PKTINFO, 1):
                udp.setsockopt(socket.IPPROTO_IP, option, value)
            udp.bind(("", port))
        except OSError:
            udp.close()
            raise
        asyncio.get_running_loop().add_reader(udp, readable)

    def close(self) -> None:
        asyncio.get_running_loop().remove_reader(self._socket)
        self._socket.close()

    def send(self, build: Callable[[], bytes], to: Address, port: int, source: Address = 0) -> None:
        """The packet is built last of all, since it holds the time. A failure is a lost packet."""
        origin = [(socket.IPPROTO_IP, _IP_PKTINFO, struct.pack("!4xI4x", source))]
        destination = socket.inet_ntoa(to.to_bytes(4)), port
        try:
            self._socket.sendmsg([build()], origin, 0, destination)
        except OSError:
            return

    def arrivals(self) -> Iterator[Arrival]:
        for data, notes, (host, port) in self._read(0):
            destination = int.from_bytes(notes[socket.IPPROTO_IP, _IP_PKTINFO][8:12])
            (ttl,) = struct.unpack("i", notes[socket.IPPROTO_IP, socket.IP_TTL])
            yield Arrival(data, parse_address(host), port, destination, ttl, _stamp(notes))

    def departures(self) -> Iterator[int]:
        return filter(None, (_stamp(notes) for _, notes, _ in self._read(socket.MSG_ERRQUEUE)))

    def _read(
        self, flags: int
    ) -> Iterator[tuple[bytes, dict[tuple[int, int], bytes], tuple[str, int]]]:
        for _ in range(_BATCH):
            try:
                data, notes, _, source = self._socket.recvmsg(2**16, 512, flags)
            except OSError:
                return
            yield data, {(level, kind): note for level, kind, note in notes}, source


def _stamp(notes: dict[tuple[int, int], bytes]) -> int | None:
    note = notes.get((socket.SOL_SOCKET, _SO_TIMESTAMPING))
    seconds, nanoseconds = _TIMESPEC.unpack_from(note) if note else (0, 0)
    return seconds * 10**9 + nanoseconds or None
