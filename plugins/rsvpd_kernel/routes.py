"""The IPv4 routes that lead into tunnels. The userspace data plane uses them too.

Ours goes in front of any other route to the same prefix, and never replaces it, so when the
tunnel goes the other is back in force.
"""

import socket
import struct
from collections.abc import Iterator
from contextlib import suppress

from rsvpd.plugin import ROUTE_PROTOCOL, Prefix
from rsvpd_kernel import rtnetlink
from rsvpd_kernel.rtnetlink import Rtnetlink, attribute, attributes

DESTINATION, INTERFACE, GATEWAY, METRICS = 1, 4, 5, 8

_HEADER = struct.Struct("=BBBBBBBBI")
_MAIN_TABLE, _UNICAST, _ANY_SCOPE = 254, 1, 255
_MTU = 2


def route(family: int, length: int, destination: bytes, scope: int = 0) -> bytes:
    header = _HEADER.pack(family, length, 0, 0, _MAIN_TABLE, ROUTE_PROTOCOL, scope, _UNICAST, 0)
    return header + attribute(DESTINATION, destination)


def dump(netlink: Rtnetlink, family: int) -> Iterator[tuple[int, bytes]]:
    """For each route of the main table: its protocol, and a request that deletes one of ours."""
    for body in netlink.request(
        rtnetlink.GET_ROUTE, rtnetlink.DUMP, _HEADER.pack(family, *[0] * 8)
    ):
        found, length, _, _, table, protocol, *_ = _HEADER.unpack_from(body)
        if (found, table) == (family, _MAIN_TABLE):
            destination = attributes(body[_HEADER.size :]).get(DESTINATION, bytes(4))
            scope = _ANY_SCOPE if family == socket.AF_INET else 0
            yield protocol, route(family, length, destination, scope)


def delete(netlink: Rtnetlink, request: bytes) -> None:
    with suppress(ProcessLookupError):  # it went with its interface
        netlink.request(rtnetlink.DELETE_ROUTE, 0, request)


def flush(netlink: Rtnetlink, family: int) -> None:
    """Delete every route of ours, also those that a killed daemon left."""
    for protocol, request in list(dump(netlink, family)):
        if protocol == ROUTE_PROTOCOL:
            delete(netlink, request)


class PrefixRoutes:
    def __init__(self, netlink: Rtnetlink) -> None:
        self._netlink = netlink
        self._routes: dict[Prefix, bytes] = {}

    def install(self, prefix: Prefix, interface: int, mtu: int, way: bytes = b"") -> None:
        """`way` is more attributes, such as a gateway. The new route is in before the old goes."""
        new = route(socket.AF_INET, prefix.length, prefix.address.to_bytes(4))
        new += attribute(INTERFACE, struct.pack("=I", interface)) + way
        new += attribute(METRICS, attribute(_MTU, struct.pack("=I", mtu)))
        with suppress(FileExistsError):
            self._netlink.request(rtnetlink.NEW_ROUTE, rtnetlink.CREATE, new)
        if self._routes.get(prefix) != new:
            self.uninstall(prefix)
        self._routes[prefix] = new

    def uninstall(self, prefix: Prefix) -> None:
        if old := self._routes.pop(prefix, None):
            delete(self._netlink, old)
