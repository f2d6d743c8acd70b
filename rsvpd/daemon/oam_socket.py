"""The sockets for LSP ping, probes and an LSR's ICMP.

Linux gives no UDP socket a packet for 127/8, nor a labelled one. So packet sockets take them, each
with a filter that lets only our few packets out of the kernel. Sending is not queued, since a
probe that waits is a wrong measurement.
"""

import asyncio
import logging
import socket
import struct
import time
from collections.abc import Callable, Iterable
from contextlib import suppress

from rsvpd.address import Address, is_ipv6
from rsvpd.daemon import sieve
from rsvpd.daemon.raw import open_raw, way_to
from rsvpd.daemon.sieve import BYTE, DROP, HALF, IF_ABOVE, IF_EQUAL, PASS, WORD, Line
from rsvpd.plugin import PUNT_MARK, NextHop
from rsvpd.signaling.actions import Send
from rsvpd.signaling.events import HostInterface
from rsvpd.wire import icmp
from rsvpd.wire.echo import PORT, SELF_PING_PORT
from rsvpd.wire.ip import ICMP, ICMP6, UDP
from rsvpd.wire.mpls import ROUTER_ALERT, LabelStack

log = logging.getLogger("rsvpd")

_MPLS, _IPV4, _IPV6 = 0x8847, 0x0800, 0x86DD
_SO_TIMESTAMPNS, _TIMESPEC = 35, struct.Struct("ll")
_BUFFER = 2**22
_LONGEST = 2**16
_BATCH = 64
_PAUSE_SECONDS = 0.01  # after a full batch of labelled packets, which any customer can cause
_MOST_ADDRESSES = 1000  # that a filter has room for

# The interface's name, whether the packet is labelled, the packet, and its age in microseconds.
Batch = list[tuple[str, bool, bytes, int]]


class OamSocket:
    def __init__(
        self, received: Callable[[Batch], None], send_labelled: Callable[[NextHop, bytes], bool]
    ) -> None:
        self._received, self._send_labelled = received, send_labelled
        self._loop = asyncio.get_running_loop()
        self._taps = {it: _tap(it) for it in (_MPLS, _IPV4, _IPV6)}
        sieve.attach(self._taps[_MPLS], sieve.assemble(_labelled()))
        self._senders = {False: open_raw(socket.AF_INET, socket.IPPROTO_RAW)}
        with suppress(OSError):  # a kernel without IPv6
            self._senders[True] = open_raw(socket.AF_INET6, socket.IPPROTO_RAW)
        self._ports = [it for port in (PORT, SELF_PING_PORT) for it in _hold(port)]
        self._pause: asyncio.TimerHandle | None = None

    def start(self) -> None:
        for ethertype in self._taps:
            self._watch(ethertype)

    def listen(self, hosts: Iterable[HostInterface]) -> None:
        """`hosts` are all the interfaces, since an answer may come to any of our addresses."""
        own = [it.address for host in hosts for it in host.addresses][:_MOST_ADDRESSES]
        ipv4, ipv6 = ([it for it in own if is_ipv6(it) == kind] for kind in (False, True))
        sieve.attach(self._taps[_IPV4], sieve.assemble(_ipv4(ipv4)))
        sieve.attach(self._taps[_IPV6], sieve.assemble(_ipv6(ipv6)))

    def send(self, interface: HostInterface, send: Send) -> bool:
        packet, to = send.datagram.packet(), send.next_hop
        if send.labels:
            frame = LabelStack.of(send.labels, send.label_ttl).data + packet
            return self._send_labelled(NextHop(interface.name, to, send.labels), frame)
        with suppress(OSError, KeyError):
            return bool(self._senders[is_ipv6(to)].sendmsg([packet], *way_to(interface.index, to)))
        return False

    def close(self) -> None:
        if self._pause:
            self._pause.cancel()
        for it in *self._taps.values(), *self._senders.values(), *self._ports:
            self._loop.remove_reader(it)
            it.close()

    def _watch(self, ethertype: int) -> None:
        self._loop.add_reader(self._taps[ethertype], self._read, ethertype)

    def _read(self, ethertype: int) -> None:
        tap, labelled, packets = self._taps[ethertype], ethertype == _MPLS, []
        with suppress(OSError):
            for _ in range(_BATCH):
                packets.append(tap.recvmsg(_LONGEST, 64))
        if labelled and len(packets) == _BATCH:
            self._loop.remove_reader(tap)
            self._pause = self._loop.call_later(_PAUSE_SECONDS, self._watch, ethertype)
        now, batch = time.time_ns(), []
        for packet, stamps, _, (name, *_) in packets:
            seconds, nanoseconds = _TIMESPEC.unpack(stamps[0][2])
            age = max(now - seconds * 10**9 - nanoseconds, 0) // 1000
            batch.append((name, labelled, packet, age))
        self._received(batch)


def _tap(ethertype: int) -> socket.socket:
    kind = socket.SOCK_DGRAM | socket.SOCK_NONBLOCK
    tap = socket.socket(socket.AF_PACKET, kind, socket.htons(ethertype))
    sieve.attach(tap, [DROP])
    with suppress(BlockingIOError):
        while tap.recv(1):  # what came before the filter
            pass
    tap.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
    tap.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER)
    return tap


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


def _ipv4(own: list[Address]) -> list[Line]:
    return [
        *_FOR_THIS_HOST,
        *((HALF, 0, 0, 6), (sieve.IF_ANY_BIT, "drop", 0, 0x3FFF)),  # a fragment
        *((sieve.X_IS_IPV4_HEADER, 0, 0, 0), (BYTE, 0, 0, 9)),
        *_transport(ICMP, icmp.ECHO_REPLY[0]),
        *((BYTE, 0, 0, 16), (IF_EQUAL, 0, 1, 127), PASS),
        *_addressed_to(16, own),
    ]


def _ipv6(own: list[Address]) -> list[Line]:
    """Only a Hop-by-Hop header of the least size is looked past, as Router Alert has."""
    return [
        *_FOR_THIS_HOST,
        *((sieve.X_IS, 0, 0, 40), (BYTE, 0, 0, 6), (IF_EQUAL, 0, 2, 0)),
        *((sieve.X_IS, 0, 0, 48), (BYTE, 0, 0, 40)),
        *_transport(ICMP6, icmp.ECHO_REPLY[1]),
        *((WORD, 0, 0, 33), (IF_EQUAL, 0, 1, 0x00FFFF7F), PASS),
        *_addressed_to(36, own),
    ]


def _transport(icmp_protocol: int, echo_reply: int) -> list[Line]:
    """It starts with the protocol read and X at its header, and goes on if the packet is ours."""
    return [
        (IF_EQUAL, "udp", 0, UDP),
        (IF_EQUAL, 0, "drop", icmp_protocol),
        *((sieve.BYTE_AT_X, 0, 0, 0), (IF_EQUAL, 0, "drop", echo_reply)),
        *((sieve.HALF_AT_X, 0, 0, 4), (IF_EQUAL, "ours", "drop", icmp.PING_ID)),
        *("udp", (sieve.HALF_AT_X, 0, 0, 2)),
        *((IF_EQUAL, "ours", 0, PORT), (IF_EQUAL, "ours", 0, SELF_PING_PORT)),
        *("drop", DROP, "ours"),
    ]


def _addressed_to(offset: int, own: list[Address]) -> list[Line]:
    """By the last 32 bits, so that the answers that we only forward stay in the kernel."""
    tests = (step for it in own for step in ((IF_EQUAL, 0, 1, it & 0xFFFFFFFF), PASS))
    return [(WORD, 0, 0, offset), *tests, DROP]
