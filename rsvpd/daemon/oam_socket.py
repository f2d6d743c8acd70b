"""The sockets for LSP ping, probes and an LSR's ICMP.

Linux gives no UDP socket a packet for 127/8, nor a labelled one. So packet sockets take them, each
with a filter that lets only our few packets out of the kernel. Sending is not queued, since a
probe that waits is a wrong measurement.
"""

import asyncio
import logging
import math
import socket
import struct
import time
from collections.abc import Callable, Iterable
from contextlib import suppress

from rsvpd.address import Address, is_ipv6
from rsvpd.daemon import sieve
from rsvpd.daemon.raw import make_room, open_raw, way_to
from rsvpd.daemon.sieve import BYTE, DROP, HALF, IF_ABOVE, IF_EQUAL, PASS, WORD, Line
from rsvpd.plugin import PUNT_MARK, NextHop
from rsvpd.signaling.actions import Send
from rsvpd.signaling.events import HostInterface
from rsvpd.wire import icmp
from rsvpd.wire.echo import PORT, REPLY, SELF_PING_PORT
from rsvpd.wire.ip import ICMP, ICMP6, UDP
from rsvpd.wire.mpls import ROUTER_ALERT, LabelStack

log = logging.getLogger("rsvpd")

_MPLS, _IPV4, _IPV6 = 0x8847, 0x0800, 0x86DD
_SO_TIMESTAMPNS, _TIMESPEC = 35, struct.Struct("ll")
_BUFFER = 2**22
_LONGEST = 2**16
_BATCH = 64
_REST_SECONDS = 0.01
_MOST_ADDRESSES = 1000  # that a filter has room for

# The interface's name, whether the packet is labelled, the packet, and its age in microseconds.
Batch = list[tuple[str, bool, bytes, int]]


class OamSocket:
    def __init__(
        self, received: Callable[[Batch], None], send_labelled: Callable[[NextHop, bytes], bool]
    ) -> None:
        self._send_labelled = send_labelled
        self._labelled = _Tap(_MPLS, received, rests_after=_BATCH)
        self._labelled.let_through(_labelled())
        self._requests = [_Tap(it, received) for it in (_IPV4, _IPV6)]
        self._answers = [_Tap(it, received, rests_after=1) for it in (_IPV4, _IPV6)]
        self._taps = self._labelled, *self._requests, *self._answers
        self._senders = {False: open_raw(socket.AF_INET, socket.IPPROTO_RAW)}
        with suppress(OSError):  # a kernel without IPv6
            self._senders[True] = open_raw(socket.AF_INET6, socket.IPPROTO_RAW)
        self._ports = [it for port in (PORT, SELF_PING_PORT) for it in _hold(port)]

    def start(self) -> None:
        for tap in self._taps:
            tap.watch()

    def listen(self, hosts: Iterable[HostInterface]) -> None:
        """`hosts` are all the interfaces, since an answer may come to any of our addresses."""
        own = [it.address for host in hosts for it in host.addresses][:_MOST_ADDRESSES]
        for ipv6, lines in enumerate((_ipv4, _ipv6)):
            alike = [it for it in own if is_ipv6(it) == ipv6]
            self._requests[ipv6].let_through(lines(alike, _REQUESTS))
            self._answers[ipv6].let_through(lines(alike, _answers(bool(ipv6))))

    def send(self, interface: HostInterface, send: Send) -> bool:
        packet, to = send.datagram.packet(), send.next_hop
        if send.labels:
            frame = LabelStack.of(send.labels, send.label_ttl).data + packet
            return self._send_labelled(NextHop(interface.name, to, send.labels), frame)
        with suppress(OSError, KeyError):
            return bool(self._senders[is_ipv6(to)].sendmsg([packet], *way_to(interface.index, to)))
        return False

    def close(self) -> None:
        for tap in self._taps:
            tap.close()
        for it in *self._senders.values(), *self._ports:
            it.close()


class _Tap:
    """It rests after reading so many packets at once.

    Answers can wait to be read together, since the kernel has noted when they came. And any
    customer can cause a flood of labelled packets with no TTL left, which must not take the CPU.
    """

    def __init__(
        self, ethertype: int, received: Callable[[Batch], None], rests_after: float = math.inf
    ) -> None:
        self._labelled, self._received, self._rests_after = (
            ethertype == _MPLS,
            received,
            rests_after,
        )
        self._loop = asyncio.get_running_loop()
        self._rest: asyncio.TimerHandle | None = None
        kind = socket.SOCK_DGRAM | socket.SOCK_NONBLOCK
        self._socket = socket.socket(socket.AF_PACKET, kind, socket.htons(ethertype))
        self.let_through([DROP])
        with suppress(BlockingIOError):
            while self._socket.recv(1):  # what came before the filter
                pass
        self._socket.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
        make_room(self._socket, _BUFFER)

    def let_through(self, lines: list[Line]) -> None:
        sieve.attach(self._socket, sieve.assemble(lines))

    def watch(self) -> None:
        self._rest = None
        self._loop.add_reader(self._socket, self._read)

    def close(self) -> None:
        if self._rest:
            self._rest.cancel()
        self._loop.remove_reader(self._socket)
        self._socket.close()

    def _read(self) -> None:
        packets = []
        with suppress(OSError):
            for _ in range(_BATCH):
                packets.append(self._socket.recvmsg(_LONGEST, 64))
        if len(packets) >= self._rests_after and (self._labelled or len(packets) < _BATCH):
            if not self._rest:
                self._loop.remove_reader(self._socket)
            self._rest = self._loop.call_later(_REST_SECONDS, self._read)
        elif self._rest:
            self.watch()
        now, batch = time.time_ns(), []
        for packet, stamps, _, (name, *_) in packets:
            seconds, nanoseconds = _TIMESPEC.unpack(stamps[0][2])
            age = max(now - seconds * 10**9 - nanoseconds, 0) // 1000
            batch.append((name, self._labelled, packet, age))
        self._received(batch)


def _hold(port: int) -> list[socket.socket]:
    """Or the kernel would answer each packet with Port Unreachable."""
    try:
        ipv6 = socket.has_dualstack_ipv6()
        holder = socket.socket(socket.AF_INET6 if ipv6 else socket.AF_INET, socket.SOCK_DGRAM)
        if ipv6:
            holder.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
        sieve.attach(holder, [DROP])
        holder.bind(("", port))
    except OSError as error:
        log.warning(
            "another program may answer LSP pings too: UDP port %d: %s", port, error.strerror
        )
        return []
    return [holder]


_FOR_THIS_HOST: list[Line] = [(WORD, 0, 0, sieve.ADDRESSEE), (IF_EQUAL, 0, "drop", 0)]


def _labelled() -> list[Line]:
    """With no TTL left, with Router Alert, or handed to us by the data plane."""
    return [
        *_FOR_THIS_HOST,
        *((BYTE, 0, 0, 3), (IF_ABOVE, 0, "pass", 1)),
        *((WORD, 0, 0, sieve.MARK), (IF_EQUAL, "pass", 0, PUNT_MARK)),
        *((WORD, 0, 0, 0), (sieve.SHIFT_RIGHT, 0, 0, 12), (IF_EQUAL, "pass", 0, ROUTER_ALERT)),
        *("drop", DROP, "pass", PASS),
    ]


def _ipv4(own: list[Address], transport: list[Line]) -> list[Line]:
    return [
        *_FOR_THIS_HOST,
        *((HALF, 0, 0, 6), (sieve.IF_ANY_BIT, "drop", 0, 0x3FFF)),  # a fragment
        *((sieve.X_IS_IPV4_HEADER, 0, 0, 0), (BYTE, 0, 0, 9)),
        *transport,
        *((BYTE, 0, 0, 16), (IF_EQUAL, 0, 1, 127), PASS),
        *_addressed_to(16, own),
    ]


def _ipv6(own: list[Address], transport: list[Line]) -> list[Line]:
    """Only a Hop-by-Hop header of the least size is looked past, as Router Alert has."""
    return [
        *_FOR_THIS_HOST,
        *((sieve.X_IS, 0, 0, 40), (BYTE, 0, 0, 6), (IF_EQUAL, 0, 2, 0)),
        *((sieve.X_IS, 0, 0, 48), (BYTE, 0, 0, 40)),
        *transport,
        *((WORD, 0, 0, 33), (IF_EQUAL, 0, 1, 0x00FFFF7F), PASS),
        *_addressed_to(36, own),
    ]


# These start with the protocol read and X at its header, and go on only if the packet is wanted.
_ECHO_TYPE = sieve.BYTE_AT_X, 0, 0, 12
_REQUESTS: list[Line] = [
    (IF_EQUAL, 0, "drop", UDP),
    *((sieve.HALF_AT_X, 0, 0, 2), (IF_EQUAL, 0, "drop", PORT)),
    *(_ECHO_TYPE, (IF_EQUAL, "drop", "ours", REPLY)),
    *("drop", DROP, "ours"),
]


def _answers(ipv6: bool) -> list[Line]:
    return [
        (IF_EQUAL, "udp", 0, UDP),
        (IF_EQUAL, 0, "drop", (ICMP, ICMP6)[ipv6]),
        *((sieve.BYTE_AT_X, 0, 0, 0), (IF_EQUAL, 0, "drop", icmp.ECHO_REPLY[ipv6])),
        *((sieve.HALF_AT_X, 0, 0, 4), (IF_EQUAL, "ours", "drop", icmp.PING_ID)),
        *("udp", (sieve.HALF_AT_X, 0, 0, 2), (IF_EQUAL, "ours", 0, SELF_PING_PORT)),
        *((IF_EQUAL, 0, "drop", PORT), _ECHO_TYPE, (IF_EQUAL, "ours", 0, REPLY)),
        *("drop", DROP, "ours"),
    ]


def _addressed_to(offset: int, own: list[Address]) -> list[Line]:
    """By the last 32 bits, so that the answers that we only forward stay in the kernel."""
    tests = (step for it in own for step in ((IF_EQUAL, 0, 1, it & 0xFFFFFFFF), PASS))
    return [(WORD, 0, 0, offset), *tests, DROP]
