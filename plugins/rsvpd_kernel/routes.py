"""The IP routes that lead into tunnels. The userspace data plane uses them too.

Ours goes in front of any other route to the same prefix, and never replaces it, so when the
tunnel goes the other is back in force. IPv6 would share the load between equals, so there ours
has the lowest metric.
"""

import socket
import struct
from collections.abc import Iterator
from contextlib import suppress

from rsvpd.plugin import ROUTE_PROTOCOL, Address, Prefix, is_ipv6, pack_address, unpack_address
from rsvpd_kernel import rtnetlink
from rsvpd_kernel.rtnetlink import Rtnetlink, attribute, attributes

DESTINATION, INTERFACE, GATEWAY, PRIORITY, METRICS = 1, 4, 5, 6, 8

_HEADER = struct.Struct("=BBBBBBBBI")
_MAIN_TABLE, _UNICAST, _ANY_SCOPE = 254, 1, 255
_MTU, _ON_LINK, _FIB_MATCH = 2, 4, 0x2000


def family_of(address: Address) -> int:
    return socket.AF_INET6 if is_ipv6(address) else socket.AF_INET


def route(family: int, length: int, destination: bytes, scope: int = 0, flags: int = 0) -> bytes:
    header = _HEADER.pack(family, length, 0, 0, _MAIN_TABLE, ROUTE_PROTOCOL, scope, _UNICAST, flags)
    return header + attribute(DESTINATION, destination)


def dump(netlink: Rtnetlink, family: int) -> Iterator[tuple[int, bytes, int]]:
    """The protocol, the destination and its length, of each route of the main table."""
    for body in netlink.request(
        rtnetlink.GET_ROUTE, rtnetlink.DUMP, _HEADER.pack(family, *[0] * 8)
    ):
        found, length, _, _, table, protocol, *_ = _HEADER.unpack_from(body)
        if (found, table) == (family, _MAIN_TABLE):
            anywhere = bytes(16 if family == socket.AF_INET6 else 4)
            yield protocol, attributes(body[_HEADER.size :]).get(DESTINATION, anywhere), length


def delete(netlink: Rtnetlink, request: bytes) -> None:
    with suppress(ProcessLookupError, FileNotFoundError):  # it went with its interface
        netlink.request(rtnetlink.DELETE_ROUTE, 0, request)


class PrefixRoutes:
    def __init__(self, netlink: Rtnetlink) -> None:
        """It takes over those that a killed daemon left."""
        self._netlink = netlink
        self.routes: dict[Prefix, bytes | None] = {
            Prefix(unpack_address(destination), length): None
            for family in (socket.AF_INET, socket.AF_INET6)
            for protocol, destination, length in dump(netlink, family)
            if protocol == ROUTE_PROTOCOL
        }

    def install(self, prefix: Prefix, interface: int, mtu: int, way: bytes = b"") -> None:
        """`way` is more attributes, such as a gateway."""
        ipv6 = is_ipv6(prefix.address)
        new = route(
            family_of(prefix.address),
            prefix.length,
            pack_address(prefix.address),
            flags=_ON_LINK * bool(way and not ipv6),
        )
        new += attribute(INTERFACE, struct.pack("=I", interface)) + way
        new += attribute(METRICS, attribute(_MTU, struct.pack("=I", mtu)))
        new += attribute(PRIORITY, struct.pack("=I", ipv6))
        # zebra forgets both routes if one is added and its twin deleted, so ours is replaced.
        replacing = ipv6 or (prefix in self.routes and self._is_in_force(prefix))
        if prefix in self.routes and not replacing:
            self.uninstall(prefix)
        with suppress(FileExistsError):
            self._netlink.request(
                rtnetlink.NEW_ROUTE, rtnetlink.CREATE | rtnetlink.REPLACE * replacing, new
            )
        self.routes[prefix] = new

    def _is_in_force(self, prefix: Prefix) -> bool:
        """A replacement takes the place of the first route, which may no longer be ours."""
        middle = prefix.address | 1 << prefix.host_bits >> 1
        ask = route(socket.AF_INET, 32, pack_address(middle), flags=_FIB_MATCH)
        with suppress(OSError):  # an unreachable route is an error too
            (body,) = self._netlink.request(rtnetlink.GET_ROUTE, 0, ask)
            _, length, _, _, _, protocol, *_ = _HEADER.unpack_from(body)
            if length == prefix.length:
                return bool(protocol == ROUTE_PROTOCOL)
        wanted = pack_address(prefix.address), prefix.length  # a longer prefix hides it
        owners = [it[0] for it in dump(self._netlink, socket.AF_INET) if it[1:] == wanted]
        return owners[:1] == [ROUTE_PROTOCOL]

    def uninstall(self, prefix: Prefix) -> None:
        if prefix in self.routes:
            whichever = route(
                family_of(prefix.address), prefix.length, pack_address(prefix.address), _ANY_SCOPE
            )
            delete(self._netlink, self.routes.pop(prefix) or whichever)

    def flush(self) -> None:
        for prefix in list(self.routes):
            self.uninstall(prefix)
