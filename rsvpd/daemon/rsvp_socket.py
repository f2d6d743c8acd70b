"""The raw sockets for IP protocol 46. Reading is batched and sending is paced.

Each interface has its own, so that a flood on one fills no other's buffer. A last one takes what
comes by any other interface, which may be a computation message.
"""

import asyncio
import logging
import socket
import struct
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial

from rsvpd.address import Address, format_address, is_ipv6, unpack_address
from rsvpd.daemon import sieve
from rsvpd.daemon.raw import PKTINFO, PKTINFO6, open_raw, way_to
from rsvpd.plugin import Unavailable
from rsvpd.signaling.actions import NextHop, Send
from rsvpd.signaling.events import HostInterface
from rsvpd.signaling.neighbors.delivery import ANY_PATH_MTU
from rsvpd.wire.ip import RSVP_PROTOCOL, Datagram
from rsvpd.wire.malformed import Malformed
from rsvpd.wire.mpls import LabelStack
from rsvpd.wire.rsvp.message import MessageType
from rsvpd.wire.rsvp.objects import Class

log = logging.getLogger("rsvpd")

_IP_ROUTER_ALERT = 5
_IPV6_ROUTER_ALERT, _IPV6_ROUTER_ALERT_ISOLATE, _ALERT_FOR_RSVP = 22, 30, 1
_SO_BINDTOIFINDEX = 62
_HELLO, _INTEGRITY = int(MessageType.Hello), int(Class.INTEGRITY)
_BATCH = 32
_PAUSE_SECONDS = 0.001  # after each full batch sent
_MOST_QUEUED = 500_000

# Stands for whichever interface IP routing picks.
ROUTED = HostInterface("", 0, True, ANY_PATH_MTU, ())

Batch = list[tuple[int, Datagram]]  # with the index of the arrival interface


class RsvpSocket:
    def __init__(
        self,
        received: Callable[[Batch], None],
        dropped: Callable[[str], None],
        before_sending: Callable[[], None],
        send_labelled: Callable[[NextHop, bytes], bool],
    ) -> None:
        """`dropped` gets a reason."""
        try:
            self._ipv4 = open_raw(socket.AF_INET, RSVP_PROTOCOL)
        except PermissionError:
            advice = "run it as root, or give it CAP_NET_RAW and CAP_NET_ADMIN"
            raise Unavailable(f"rsvpd may not open a raw socket: {advice}") from None
        self._received, self._dropped, self._before_sending = received, dropped, before_sending
        self._send_labelled = send_labelled
        self._ipv6: socket.socket | None = None
        self._general = [self._ipv4]
        with suppress(OSError):  # a kernel without IPv6
            self._general.append(open_raw(socket.AF_INET6, RSVP_PROTOCOL))
            self._ipv6 = open_raw(socket.AF_INET6, socket.IPPROTO_RAW)
        self._bound: dict[tuple[int, bool], list[socket.socket]] = {}
        self._queue: deque[tuple[bytes, int, Address, NextHop | None]] = deque()
        self._identification = 0
        self._loop = asyncio.get_running_loop()
        self._started = False
        self._buffer = memoryview(bytearray(0xFFFF))

    def start(self) -> None:
        self._started = True
        for raw in self._general:
            self._watch(raw, 0)
        for (index, _), sockets in self._bound.items():
            for raw in sockets:
                self._watch(raw, index)

    def listen(self, interfaces: Iterable[HostInterface]) -> None:
        hosts = list(interfaces)
        wanted = {(it.index, False) for it in hosts}
        wanted |= {
            (it.index, True) for it in hosts if any(is_ipv6(own.address) for own in it.addresses)
        }
        if wanted == self._bound.keys():
            return
        for key in self._bound.keys() - wanted:
            self._close(self._bound.pop(key))
        for index, ipv6 in wanted - self._bound.keys():
            try:
                self._bound[index, ipv6] = sockets = _open_on(index, ipv6)
            except OSError as error:
                log.warning("cannot listen on interface %d: %s", index, error.strerror)
                continue
            for raw in sockets if self._started else ():
                self._watch(raw, index)
        for raw in self._general:
            _pass_over(
                raw, [index for index, ipv6 in self._bound if ipv6 == (raw is not self._ipv4)]
            )

    def send(self, interface: HostInterface, send: Send) -> None:
        """Send to a neighbour, whatever the routing table says of the destination."""
        if len(self._queue) >= _MOST_QUEUED:
            self._dropped("send-queue-full")
            return
        if not self._queue:
            self._loop.call_soon(self._flush)
        datagram, labels = send.datagram, send.labels
        tunnel = NextHop(interface.name, send.next_hop, labels) if labels else None
        way = (ROUTED.index, datagram.destination) if labels else (interface.index, send.next_hop)
        self._identification = self._identification % 0xFFFF + 1
        # A Hello must not wait behind a burst, but a signed one must keep its place.
        urgent = datagram.payload[1] == _HELLO and datagram.payload[10] != _INTEGRITY
        queue = (
            self._queue.appendleft if urgent and len(self._queue) > _BATCH else self._queue.append
        )
        for packet in datagram.encode(interface.mtu - 4 * len(labels), self._identification):
            queue((packet, *way, tunnel))

    async def close(self, seconds: float) -> None:
        """Stop reading, and give what is queued this long to leave."""
        for sockets in self._bound.values():
            self._close(sockets)
        for raw in self._general:
            self._loop.remove_reader(raw)
        deadline = self._loop.time() + seconds
        while self._queue and self._loop.time() < deadline:
            await asyncio.sleep(_PAUSE_SECONDS)
        self._queue.clear()
        self._close(filter(None, (*self._general, self._ipv6)))

    def _watch(self, raw: socket.socket, index: int) -> None:
        read = (
            partial(_read_ipv6, raw.proto == RSVP_PROTOCOL)
            if raw.family == socket.AF_INET6
            else partial(_read_ipv4, index, self._buffer)
        )
        self._loop.add_reader(raw, self._read, raw, read)

    def _close(self, sockets: Iterable[socket.socket]) -> None:
        for raw in sockets:
            self._loop.remove_reader(raw)
            raw.close()

    def _read(
        self, raw: socket.socket, read: Callable[[socket.socket], tuple[int, Datagram]]
    ) -> None:
        batch: Batch = []
        octets = 0
        while len(batch) < _BATCH and octets < _BATCH * 256:  # a Bundle counts as several
            try:
                batch.append(read(raw))
                octets += len(batch[-1][1].payload)
            except OSError:
                break
            except Malformed as malformed:
                self._dropped(malformed.reason)
        self._received(batch)

    def _flush(self) -> None:
        self._before_sending()
        for _ in range(min(4 * _BATCH, len(self._queue))):
            packet, index, next_hop, tunnel = self._queue[0]
            raw = self._ipv6 if self._ipv6 and is_ipv6(next_hop) else self._ipv4
            try:
                stack = LabelStack.of(tunnel.labels, 255).data if tunnel else b""
                if not (tunnel and self._send_labelled(tunnel, stack + packet)):
                    raw.sendmsg([packet], *way_to(index, next_hop))
            except BlockingIOError:
                break
            except OSError as error:  # the link has just gone; soft state copes
                log.debug("cannot send to %s: %s", format_address(next_hop), error.strerror)
                self._dropped("send-failed")
            self._queue.popleft()
        if self._queue:
            self._loop.call_later(_PAUSE_SECONDS, self._flush)


def _read_ipv4(index: int, buffer: memoryview, raw: socket.socket) -> tuple[int, Datagram]:
    if index:
        length = raw.recv_into(buffer)
    else:
        length, ancillary, _, _ = raw.recvmsg_into([buffer], 128)
        (index,) = PKTINFO.unpack(ancillary[0][2])
    return index, Datagram.decode(buffer[:length].tobytes())


def _read_ipv6(for_us: bool, raw: socket.socket) -> tuple[int, Datagram]:
    """Only a passing packet comes with its header."""
    packet, ancillary, _, (source, *_) = raw.recvmsg(0xFFFF, 128)
    told = {kind: data for _, kind, data in ancillary}
    destination, index = PKTINFO6.unpack(told[socket.IPV6_PKTINFO])
    if not for_us:
        if (datagram := Datagram.decode(packet)).protocol != RSVP_PROTOCOL:
            raise Malformed("fragment", "a passing IPv6 packet is a fragment, or is not RSVP")
        return index, datagram
    sender = unpack_address(socket.inet_pton(socket.AF_INET6, source.partition("%")[0]))
    return index, Datagram(
        sender, unpack_address(destination), packet, *struct.unpack("i", told[socket.IPV6_HOPLIMIT])
    )


def _open_on(index: int, ipv6: bool) -> list[socket.socket]:
    """IPv6 hands a passing packet only to a socket for no protocol, so it takes two."""
    sockets = (
        [open_raw(socket.AF_INET6, it) for it in (RSVP_PROTOCOL, socket.IPPROTO_RAW)]
        if ipv6
        else [open_raw(socket.AF_INET, RSVP_PROTOCOL)]
    )
    for raw in sockets:
        raw.setsockopt(socket.SOL_SOCKET, _SO_BINDTOIFINDEX, index)
    if ipv6:
        sockets[1].setsockopt(socket.IPPROTO_IPV6, _IPV6_ROUTER_ALERT_ISOLATE, 1)
        sockets[1].setsockopt(socket.IPPROTO_IPV6, _IPV6_ROUTER_ALERT, _ALERT_FOR_RSVP)
    else:
        sockets[0].setsockopt(socket.IPPROTO_IP, _IP_ROUTER_ALERT, 1)
    return sockets


def _pass_over(raw: socket.socket, indexes: list[int]) -> None:
    """Drop what arrives by these interfaces."""
    steps = [(sieve.WORD, 0, 0, sieve.ARRIVAL)]
    for index in indexes:
        steps += (sieve.IF_EQUAL, 0, 1, index), sieve.DROP
    sieve.attach(raw, [*steps, sieve.PASS])
