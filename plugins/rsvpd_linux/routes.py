"""The IP routes that lead into tunnels.

Ours goes in front of any other route to the same prefix, and never replaces it, so when the
tunnel goes the other is back in force. IPv6 would share the load between equals, so there ours
has the lowest metric.
"""

import socket
import struct
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

from rsvpd.plugin import (
    ROUTE_PROTOCOL,
    Address,
    Context,
    Prefix,
    Unavailable,
    is_ipv6,
    pack_address,
    unpack_address,
)
from rsvpd_linux import rtnetlink
from rsvpd_linux.rtnetlink import Rtnetlink, attribute, attributes, word

DESTINATION, INTERFACE, GATEWAY, PRIORITY, METRICS, MULTIPATH, TABLE = 1, 4, 5, 6, 8, 9, 15

_HEADER = struct.Struct("=BBBBBBBBI")
_NEXT_HOP = struct.Struct("=HBBi")
HIGH_TABLES = 252  # stands for any whose number is above 255
_MAIN_TABLE, _UNICAST, _ANY_SCOPE = 254, 1, 255
_MTU, _ON_LINK, _FIB_MATCH = 2, 4, 0x2000
_HEAVIEST, _BY_PORTS_TOO = 256, 1
_FAMILIES = socket.AF_INET, socket.AF_INET6


class Way(NamedTuple):
    """A next hop of a route."""

    interface: int
    gateway: Address
    weight: int = 1
    encapsulation: bytes = b""  # attributes

    @property
    def flags(self) -> int:
        return 0 if is_ipv6(self.gateway) else _ON_LINK

    @property
    def attributes(self) -> bytes:
        return attribute(GATEWAY, pack_address(self.gateway)) + self.encapsulation


class Found(NamedTuple):
    protocol: int
    destination: bytes
    length: int
    attributes: dict[int, bytes]


def family_of(address: Address) -> int:
    return socket.AF_INET6 if is_ipv6(address) else socket.AF_INET


def route(family: int, length: int, destination: bytes, scope: int = 0, flags: int = 0) -> bytes:
    header = _HEADER.pack(family, length, 0, 0, _MAIN_TABLE, ROUTE_PROTOCOL, scope, _UNICAST, flags)
    return header + attribute(DESTINATION, destination)


def route_by(prefix: Prefix, ways: Sequence[Way]) -> bytes:
    if len(ways) == 1:
        (way,) = ways
        return _to(prefix, flags=way.flags) + word(INTERFACE, way.interface) + way.attributes
    scale = min(1, _HEAVIEST / max(it.weight for it in ways))
    hops = b""
    for it in ways:
        size, weight = _NEXT_HOP.size + len(it.attributes), max(round(it.weight * scale), 1)
        hops += _NEXT_HOP.pack(size, it.flags, weight - 1, it.interface) + it.attributes
    return _to(prefix) + attribute(MULTIPATH, hops)


def any_route_to(prefix: Prefix) -> bytes:
    """Of ours."""
    return _to(prefix, _ANY_SCOPE)


def _to(prefix: Prefix, scope: int = 0, flags: int = 0) -> bytes:
    address = prefix.address
    return route(family_of(address), prefix.length, pack_address(address), scope, flags)


def dump(
    netlink: Rtnetlink, family: int, protocol: int = 0, table: int = _MAIN_TABLE
) -> Iterator[Found]:
    """Protocol 0 stands for any."""
    header = _HEADER.pack(family, 0, 0, 0, 0, protocol, 0, 0, 0)
    for body in netlink.dump_matching(rtnetlink.GET_ROUTE, header):
        its_family, length, _, _, its_table, its_protocol, *_ = _HEADER.unpack_from(body)
        if (its_family, its_table) == (family, table):
            found = attributes(body[_HEADER.size :])
            anywhere = bytes(16 if family == socket.AF_INET6 else 4)
            yield Found(its_protocol, found.get(DESTINATION, anywhere), length, found)


def _ours(netlink: Rtnetlink) -> Iterator[Found]:
    return (it for family in _FAMILIES for it in dump(netlink, family, ROUTE_PROTOCOL))


def _prefixes(netlink: Rtnetlink) -> set[Prefix]:
    return {Prefix(unpack_address(it.destination), it.length) for it in _ours(netlink)}


def gateways_in_use(netlink: Rtnetlink) -> set[Address]:
    """By our routes."""
    hops = []
    for it in _ours(netlink):
        hops.append(it.attributes)
        rest = it.attributes.get(MULTIPATH, b"")
        while rest:
            size = _NEXT_HOP.unpack_from(rest)[0]
            hops.append(attributes(rest[_NEXT_HOP.size : size]))
            rest = rest[size:]
    return {unpack_address(it[GATEWAY]) for it in hops if GATEWAY in it}


def delete(netlink: Rtnetlink, request: bytes) -> None:
    with suppress(ProcessLookupError, FileNotFoundError):  # it went with its interface
        netlink.request(rtnetlink.DELETE_ROUTE, 0, request)


class PrefixRoutes:
    def __init__(self, context: Context, netlink: Rtnetlink) -> None:
        """It takes over those that a killed daemon left."""
        self._context, self._netlink = context, netlink
        self.routes = _prefixes(netlink)
        self._balanced: set[bool] = set()

    def install(self, prefix: Prefix, ways: Sequence[Way], mtu: int) -> None:
        ipv6 = is_ipv6(prefix.address)
        if len(ways) > 1:
            self._balance_by_flow(ipv6)
        new = route_by(prefix, ways) + attribute(METRICS, word(_MTU, mtu)) + word(PRIORITY, ipv6)
        # zebra forgets both routes if one is added and its twin deleted, so ours is replaced.
        replacing = ipv6 or (prefix in self.routes and self._is_in_force(prefix))
        if not replacing:
            self.uninstall(prefix)
        flags = rtnetlink.CREATE | rtnetlink.REPLACE * replacing
        self._netlink.request(rtnetlink.NEW_ROUTE, flags, new)
        self.routes.add(prefix)

    def uninstall(self, prefix: Prefix) -> None:
        if prefix in self.routes:
            self.routes.remove(prefix)
            delete(self._netlink, any_route_to(prefix))

    def lost(self) -> list[Prefix]:
        """Those that have gone from the kernel. They are no longer counted as installed."""
        gone = self.routes and self.routes - _prefixes(self._netlink)
        self.routes = self.routes - gone
        return sorted(gone)

    def flush(self) -> None:
        for prefix in list(self.routes):
            self.uninstall(prefix)

    def _is_in_force(self, prefix: Prefix) -> bool:
        """A replacement takes the place of the first route, which may no longer be ours."""
        middle = prefix.address | 1 << prefix.host_bits >> 1
        ask = route(socket.AF_INET, 32, pack_address(middle), flags=_FIB_MATCH)
        with suppress(OSError):  # an unreachable route is an error too
            (body,) = self._netlink.request(rtnetlink.GET_ROUTE, 0, ask)
            _, length, _, _, _, protocol, *_ = _HEADER.unpack_from(body)
            if length == prefix.length and protocol == ROUTE_PROTOCOL:
                return True
        wanted = pack_address(prefix.address), prefix.length  # it may be hidden, or have no carrier
        owners = [it.protocol for it in dump(self._netlink, socket.AF_INET) if it[1:3] == wanted]
        return owners[:1] == [ROUTE_PROTOCOL]

    def _balance_by_flow(self, ipv6: bool) -> None:
        """By default Linux hashes only addresses. Any other choice of the operator's stays."""
        if ipv6 in self._balanced:
            return
        self._balanced.add(ipv6)
        sysctls, path = self._context.sysctls, f"net/ipv{4 + 2 * ipv6}/fib_multipath_hash_policy"
        try:
            if sysctls.get(path) == 0:
                sysctls.set(path, _BY_PORTS_TOO)
        except Unavailable as error:
            self._context.log.warning("flows between two hosts will share one tunnel: %s", error)
