"""The host's interfaces and IP routes."""

import asyncio
import errno
import socket
from collections import defaultdict
from collections.abc import Collection
from contextlib import closing, suppress
from typing import Any, NamedTuple

from pyroute2 import AsyncIPRoute, NetlinkError

from rsvpd.address import Address, Prefix, format_address, is_ipv6, is_loopback, parse_address
from rsvpd.daemon import sieve
from rsvpd.plugin import DEVICE_GROUP, ROUTE_PROTOCOL
from rsvpd.signaling.events import HostInterface

_RTMGRP_LINK, _RTMGRP_IFADDR, _RTMGRP_ROUTE, _RTMGRP_RULE = 0x01, 0x110, 0x440, 0x40080
_TABLE_OF_NEWS = 20  # its place, in a route's and in a rule's
_IFF_UP, _IFF_LOWER_UP = 0x1, 0x10000
_RTM_F_FIB_MATCH = 0x2000


async def read_interfaces(netlink: Any) -> tuple[HostInterface, ...]:
    addresses: dict[int, list[Prefix]] = defaultdict(list)
    async for entry in await netlink.addr("dump"):
        if entry["family"] == socket.AF_INET6 and entry["scope"]:
            continue  # a link-local address names no link in a route
        local = parse_address(entry.get("local") or entry.get("address"))
        addresses[entry["index"]].append(Prefix(local, entry["prefixlen"]))
    return tuple(
        [
            HostInterface(
                link.get("ifname"),
                link["index"],
                bool(link["flags"] & _IFF_UP and link["flags"] & _IFF_LOWER_UP),
                link.get("mtu"),
                tuple(addresses[link["index"]]),
            )
            async for link in await netlink.link("dump")
            if link.get("group") != DEVICE_GROUP
        ]
    )


class IpRoute(NamedTuple):
    interface: int
    gateway: Address | None
    length: int  # of its prefix
    metric: int
    protocol: int
    doubtful: bool = False  # the IGP may have a better one, which is not in the kernel


async def find_route(
    netlink: Any, address: Address, speaking: Collection[int], hosts: Collection[int]
) -> IpRoute | None:
    """The route for a Path: the kernel's choice, unless that is of two kinds.

    One leads into a tunnel, whose devices are not among the `hosts`. The other is a management
    network's default. Either gives way to a route by an interface that is `speaking` RSVP.
    """
    if address >> 129:  # no IP address
        return None
    best = await _route(netlink, address)
    if best is None:
        return None
    tunnelled = best.protocol == ROUTE_PROTOCOL or best.interface not in hosts
    if not tunnelled and (best.length or best.interface in speaking):
        return best
    found = [await _route(netlink, address, oif=index) for index in speaking]
    others = [it for it in found if it and it.protocol != ROUTE_PROTOCOL]
    other = min(others, key=lambda it: (-it.length, it.metric), default=best)
    return other._replace(doubtful=other is best or other.length < best.length)


async def _route(netlink: Any, address: Address, **limits: int) -> IpRoute | None:
    asked = {"dst": format_address(address), **limits}
    try:
        (entry,) = await netlink.route("get", flags=_RTM_F_FIB_MATCH, **asked)
        (way,) = await netlink.route("get", **asked)  # one next hop of the entry's
    except NetlinkError:
        return None
    gateway = parse_address(way.get("gateway")) if way.get("gateway") else None
    metric = entry.get("priority") or 0
    return IpRoute(way.get("oif"), gateway, entry["dst_len"], metric, entry["proto"])


class Changes:
    """Says that links or addresses have changed, and not how; or else a routing table or its rules.

    The daemon then reads them all again, so that a burst, an overrun or a rename needs no care.
    """

    def __init__(self, table: int | None = None) -> None:
        self._socket = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)
        if table:
            check = (sieve.BYTE, 0, 0, _TABLE_OF_NEWS), (sieve.IF_EQUAL, 0, 1, table)
            sieve.attach(self._socket, [*check, sieve.PASS, sieve.DROP])
        groups = _RTMGRP_ROUTE | _RTMGRP_RULE if table else _RTMGRP_LINK | _RTMGRP_IFADDR
        self._socket.bind((0, groups))
        self._socket.setblocking(False)

    async def wait(self) -> None:
        with suppress(OSError):  # an overrun is a change too
            await asyncio.get_running_loop().sock_recv(self._socket, 1)
        self.drain()

    def drain(self) -> bool:
        """Whether there was any."""
        news = 0
        while True:
            try:
                self._socket.recv(1)
            except BlockingIOError:
                return bool(news)
            except OSError as error:
                if error.errno != errno.ENOBUFS:
                    raise
            news += 1

    def close(self) -> None:
        self._socket.close()


async def await_router_id() -> Address:
    """The lowest IPv4 address on `lo`, outside 127/8. A container gets it after it has started."""
    with closing(Changes()) as changes:
        async with AsyncIPRoute() as netlink:
            while True:
                hosts = await read_interfaces(netlink)
                held = [it.address for host in hosts if host.name == "lo" for it in host.addresses]
                if usable := [it for it in held if not (is_loopback(it) or is_ipv6(it))]:
                    return min(usable)
                await changes.wait()
