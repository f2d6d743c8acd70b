"""A tunnel as an interface. Kernel MPLS has no tunnel device, so its packets are routed twice.

    trading ─► rsvpd0 ══ rsvpd-in ─► rsvpd-N ─► a rule ─► a table whose one route pushes the labels

rsvpd-N is the interface's twin on the far end of the veth, with the same MAC. This costs one TTL.
"""

import asyncio
import socket
import struct
from contextlib import suppress

from rsvpd.plugin import ROUTE_PROTOCOL, Prefix, TunnelRoute
from rsvpd_linux import links, routes, rtnetlink
from rsvpd_linux.routes import Way
from rsvpd_linux.rtnetlink import Rtnetlink, attribute, text, word
from rsvpd_linux.tunnels import FAR_END, TunnelDevices, mac_of

_RULE = struct.Struct("=B6xB4x")
_FROM_INTERFACE, _PRIORITY, _TABLE, _TO_TABLE = 3, 6, 15, 1
_FIRST_TABLE = ROUTE_PROTOCOL * 1_000_000
_ANYWHERE: dict[int, Prefix] = {
    socket.AF_INET: Prefix.parse("0.0.0.0/0"),
    socket.AF_INET6: Prefix.parse("::/0"),
}
_TAKE_ALL = {"forwarding": 1, "rp_filter": 0, "accept_local": 1}


class Hairpins:
    def __init__(self, netlink: Rtnetlink, devices: TunnelDevices) -> None:
        self._netlink, self._devices = netlink, devices

    async def place(self, tunnel: TunnelRoute, way: Way | None) -> None:
        if self._devices.interfaces.get(tunnel.name) != tunnel.interface:
            await self.remove(tunnel.name)
        await self._devices.place(tunnel)
        if not (tunnel.interface and way):
            return
        twin, table = self._names(tunnel.interface)
        if not links.get(self._netlink, twin):
            self._devices.add_macvlan(twin, FAR_END, attribute(links.ADDRESS, mac_of(tunnel.name)))
            settings = {f"ipv4/conf/{{}}/{key}": it for key, it in _TAKE_ALL.items()}
            self._devices.set_up(twin, settings)
        family = routes.family_of(way.gateway)
        route = routes.route_by(_ANYWHERE[family], [way]) + word(routes.TABLE, table)
        self._netlink.request(rtnetlink.NEW_ROUTE, rtnetlink.CREATE | rtnetlink.REPLACE, route)
        with suppress(FileExistsError):
            flags = rtnetlink.CREATE | rtnetlink.EXCLUSIVE
            self._netlink.request(rtnetlink.NEW_RULE, flags, _rule(family, twin, table))

    async def remove(self, tunnel: str) -> None:
        if twin := self.unroute(tunnel):
            await asyncio.to_thread(links.delete, twin)
        await self._devices.remove(tunnel)

    def unroute(self, tunnel: str) -> str | None:
        """Returns its twin's name, if it has an interface."""
        interface = self._devices.interfaces.get(tunnel)
        if not (interface and links.get(self._netlink, interface)):
            return None
        twin, table = self._names(interface)
        for family, anywhere in _ANYWHERE.items():
            with suppress(OSError):
                self._netlink.request(rtnetlink.DELETE_RULE, 0, _rule(family, twin, table))
                route = routes.any_route_to(anywhere) + word(routes.TABLE, table)
                routes.delete(self._netlink, route)
        return twin

    def _names(self, interface: str) -> tuple[str, int]:
        number = self._devices.find(interface).number
        return f"rsvpd-{number}", _FIRST_TABLE + number


def _rule(family: int, interface: str, table: int) -> bytes:
    selector = text(_FROM_INTERFACE, interface) + word(_PRIORITY, ROUTE_PROTOCOL)
    return _RULE.pack(family, _TO_TABLE) + selector + word(_TABLE, table)
