"""The host's interfaces and IP routes."""

import asyncio
import socket
from collections import defaultdict
from contextlib import closing, suppress
from typing import Any

from pyroute2 import AsyncIPRoute, NetlinkError

from rsvpd.address import Address, Prefix, format_address, is_ipv6, is_loopback, parse_address
from rsvpd.signaling.events import HostInterface

_RTMGRP_LINK, _RTMGRP_IFADDR = 0x01, 0x110
_IFF_UP, _IFF_LOWER_UP = 0x1, 0x10000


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
        ]
    )


async def find_route(netlink: Any, address: Address) -> tuple[int, Address | None] | None:
    """The interface index and the gateway that the kernel would use."""
    if address >> 129:  # no IP address
        return None
    try:
        (route,) = await netlink.route("get", dst=format_address(address))
    except NetlinkError:
        return None
    gateway = route.get("gateway")
    return route.get("oif"), parse_address(gateway) if gateway else None


class Changes:
    """Says that links or addresses have changed, and not how.

    The daemon then reads them all again, so that a burst, an overrun or a rename needs no care.
    """

    def __init__(self) -> None:
        self._socket = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)
        self._socket.bind((0, _RTMGRP_LINK | _RTMGRP_IFADDR))
        self._socket.setblocking(False)

    async def wait(self) -> None:
        with suppress(OSError):  # an overrun is a change too, and EAGAIN ends the draining
            await asyncio.get_running_loop().sock_recv(self._socket, 1)
            while self._socket.recv(1):
                pass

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
