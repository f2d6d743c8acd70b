"""The raw socket for IP protocol 46. Reading is batched and sending is paced."""

import asyncio
import logging
import socket
import struct
from collections import deque
from collections.abc import Callable

from rsvpd.address import Address, format_address
from rsvpd.plugin import Unavailable
from rsvpd.signaling.events import HostInterface
from rsvpd.wire.ip import RSVP_PROTOCOL, Datagram

log = logging.getLogger("rsvpd")

_IP_ROUTER_ALERT, _IP_PKTINFO = 5, 8
_SO_SNDBUFFORCE, _SO_RCVBUFFORCE = 32, 33
_PKTINFO = struct.Struct("i8x")
# The default buffers hold 256 packets, and one dead neighbour's ARP queue would fill the sender's.
_BUFFER = 32 * 2**20
_BATCH = 64
_PAUSE_SECONDS = 0.001  # after each full batch sent
_MOST_QUEUED = 500_000

# Stands for whichever interface IP routing picks. Its MTU is one that any path has.
ROUTED = HostInterface("", 0, True, 1280, ())


class RsvpSocket:
    def __init__(
        self, received: Callable[[int, Datagram], None], dropped: Callable[[str], None]
    ) -> None:
        """`received` gets the index of the arrival interface; `dropped` a reason."""
        try:
            self._socket = raw = socket.socket(socket.AF_INET, socket.SOCK_RAW, RSVP_PROTOCOL)
        except PermissionError:
            advice = "run it as root, or give it CAP_NET_RAW and CAP_NET_ADMIN"
            raise Unavailable(f"rsvpd may not open a raw socket: {advice}") from None
        for option in socket.IP_HDRINCL, _IP_ROUTER_ALERT, _IP_PKTINFO:
            raw.setsockopt(socket.IPPROTO_IP, option, 1)
        for forced, capped in (
            (_SO_SNDBUFFORCE, socket.SO_SNDBUF),
            (_SO_RCVBUFFORCE, socket.SO_RCVBUF),
        ):
            try:
                raw.setsockopt(socket.SOL_SOCKET, forced, _BUFFER)
            except PermissionError:  # in a user namespace
                raw.setsockopt(socket.SOL_SOCKET, capped, _BUFFER)
        raw.setblocking(False)
        self._received, self._dropped = received, dropped
        self._queue: deque[tuple[bytes, int, Address]] = deque()
        self._identification = 0
        self._loop = asyncio.get_running_loop()

    def start(self) -> None:
        self._loop.add_reader(self._socket, self._read)

    def send(self, interface: HostInterface, next_hop: Address, datagram: Datagram) -> None:
        """Send to a neighbour, whatever the routing table says of the destination."""
        if len(self._queue) >= _MOST_QUEUED:
            self._dropped("send-queue-full")
            return
        if not self._queue:
            self._loop.call_soon(self._flush)
        self._identification = self._identification % 0xFFFF + 1
        for packet in datagram.encode(interface.mtu, self._identification):
            self._queue.append((packet, interface.index, next_hop))

    async def close(self, seconds: float) -> None:
        """Stop reading, and give what is queued this long to leave."""
        self._loop.remove_reader(self._socket)
        deadline = self._loop.time() + seconds
        while self._queue and self._loop.time() < deadline:
            await asyncio.sleep(_PAUSE_SECONDS)
        self._queue.clear()
        self._socket.close()

    def _read(self) -> None:
        for _ in range(_BATCH):
            try:
                packet, ancillary, _, _ = self._socket.recvmsg(
                    0xFFFF, socket.CMSG_SPACE(_PKTINFO.size)
                )
            except OSError:
                return
            (index,) = _PKTINFO.unpack(ancillary[0][2])
            self._received(index, Datagram.decode(packet))

    def _flush(self) -> None:
        for _ in range(min(_BATCH, len(self._queue))):
            packet, index, next_hop = self._queue[0]
            by = [(socket.IPPROTO_IP, _IP_PKTINFO, _PKTINFO.pack(index))]
            try:
                self._socket.sendmsg([packet], by, 0, (format_address(next_hop), 0))
            except BlockingIOError:
                break
            except OSError as error:  # the link has just gone; soft state copes
                log.debug("cannot send to %s: %s", format_address(next_hop), error.strerror)
                self._dropped("send-failed")
            self._queue.popleft()
        if self._queue:
            self._loop.call_later(_PAUSE_SECONDS, self._flush)
