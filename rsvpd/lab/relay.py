"""Delay, jitter and loss for a kernel without netem: a process that every frame passes through.

Each link is two veth pairs, whose inner ends are here. A frame is held until its arrival time, as
the kernel stamped it, plus the link's delay. The virtio header goes with it, so that offloaded
checksums and segmentation survive. Lines of JSON on standard input set the links, and each is
acknowledged by an empty line.
"""

import fcntl
import json
import os
import select
import socket
import struct
import sys
import time
from contextlib import suppress
from heapq import heappop, heappush
from itertools import count
from random import random, uniform

from rsvpd.lab.namespaces import wake_on_time

_ETH_P_ALL, _SOL_PACKET, _PACKET_VNET_HDR, _PACKET_IGNORE_OUTGOING = 3, 263, 15, 23
_SO_TIMESTAMPNS = 35
_SIOCSIFFLAGS, _IFF_UP, _IFF_LOWER_UP = 0x8914, 0x1, 0x10000
_RTMGRP_LINK, _RTM_NEWLINK = 1, 16
_TIMESPEC = struct.Struct("ll")
_LINK_NEWS = struct.Struct("=4xH10x4xiI")
_LONGEST_FRAME = 2**16 + 64
_MOST_OCTETS_IN_FLIGHT = 256 * 2**20
_ETHERTYPE, _MPLS = slice(22, 24), b"\x88\x47"  # after the virtio header and the MACs
_BATCH = 32
_HOME_STRETCH, _NAP = 2_000_000, 120_000  # ns
_EARLY = 50_000  # ns: about what waking up and sending take


class Port:
    peer: "Port"

    def __init__(self, name: str) -> None:
        self.name = name
        self.index = socket.if_nametoindex(name)
        self.socket = socket.socket(socket.AF_PACKET, socket.SOCK_RAW | socket.SOCK_NONBLOCK, 0)
        self.socket.setsockopt(_SOL_PACKET, _PACKET_VNET_HDR, 1)
        self.socket.setsockopt(_SOL_PACKET, _PACKET_IGNORE_OUTGOING, 1)
        self.socket.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2**23)
        self.socket.bind((name, _ETH_P_ALL))
        self.latency = self.spread = self.busy_until = 0  # ns
        self.loss = 0.0
        self.cut, self.black_hole = True, False

    def set_up(self, up: bool) -> None:
        """Down here is no carrier at the router's end."""
        with suppress(OSError):  # the router's end may have been deleted
            fcntl.ioctl(self.socket, _SIOCSIFFLAGS, struct.pack("16sH22x", self.name.encode(), up))


class Relay:
    def __init__(self) -> None:
        self._ports: dict[str, Port] = {}
        self._by_descriptor: dict[int, Port] = {}
        self._in_flight: list[tuple[int, int, Port, bytes]] = []
        self._octets = 0
        self._serial = count()
        self._orders = b""
        self._news = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)
        self._news.bind((0, _RTMGRP_LINK))
        self._poller = select.epoll()
        self._poller.register(sys.stdin, select.EPOLLIN)
        self._poller.register(self._news, select.EPOLLIN)

    def run(self) -> None:
        while True:
            select.select([self._poller], [], [], self._wait())  # epoll counts whole milliseconds
            for descriptor, _ in self._poller.poll(0):
                if descriptor in self._by_descriptor:
                    self._receive(self._by_descriptor[descriptor])
                elif descriptor == self._news.fileno():
                    self._pass_on_carrier()
                elif not self._read_orders():
                    return
            while self._in_flight and self._in_flight[0][0] <= time.time_ns():
                _, _, port, frame = heappop(self._in_flight)
                self._octets -= len(frame)
                with suppress(OSError):
                    port.socket.send(frame)

    def _wait(self) -> float | None:
        """A long sleep ends late, above all in a virtual machine, so the end of a wait is naps."""
        if not self._in_flight:
            return None
        left = max(self._in_flight[0][0] - time.time_ns(), 0)
        return max(left - _HOME_STRETCH, min(left, _NAP)) / 1e9

    def _receive(self, port: Port) -> None:
        for _ in range(_BATCH):
            try:
                frame, stamps, _, _ = port.socket.recvmsg(_LONGEST_FRAME, 64)
            except OSError:
                return
            if random() * 100 < port.loss or self._octets > _MOST_OCTETS_IN_FLIGHT:
                continue
            if port.black_hole and frame[_ETHERTYPE] == _MPLS:
                continue
            seconds, nanoseconds = _TIMESPEC.unpack(stamps[0][2])
            delay = port.latency + round(uniform(-port.spread, port.spread)) - _EARLY
            port.busy_until = max(port.busy_until, seconds * 10**9 + nanoseconds + delay)
            self._octets += len(frame)
            heappush(self._in_flight, (port.busy_until, next(self._serial), port.peer, frame))

    def _pass_on_carrier(self) -> None:
        """When a router takes its end down, the far router loses carrier, as on a real wire."""
        with suppress(OSError):
            kind, index, flags = _LINK_NEWS.unpack_from(self._news.recv(2**16))
            for port in self._ports.values():
                if (
                    kind == _RTM_NEWLINK
                    and port.index == index
                    and flags & _IFF_UP
                    and not port.cut
                ):
                    port.peer.set_up(bool(flags & _IFF_LOWER_UP))

    def _read_orders(self) -> bool:
        data = os.read(sys.stdin.fileno(), 2**16)
        *lines, self._orders = (self._orders + data).split(b"\n")
        for line in lines:
            self._obey(**json.loads(line))
            os.write(sys.stdout.fileno(), b"\n")
        return bool(data)

    def _obey(
        self, ports: list[str], latency: int, spread: int, loss: float, black_hole: bool, up: bool
    ) -> None:
        for name in ports:
            if name not in self._ports:
                port = self._ports[name] = Port(name)
                self._by_descriptor[port.socket.fileno()] = port
                self._poller.register(port.socket, select.EPOLLIN)
        near, far = (self._ports[name] for name in ports)
        near.peer, far.peer = far, near
        for port in near, far:
            port.latency, port.spread, port.loss = latency * 1000, spread * 1000, loss
            port.black_hole = black_hole
            if port.cut == up:
                port.cut = not up
                port.set_up(up)


if __name__ == "__main__":
    wake_on_time()
    with suppress(PermissionError):
        os.sched_setscheduler(0, os.SCHED_RR, os.sched_param(1))  # a wire waits for no daemon
    Relay().run()
