"""A tunnel as an interface. Kernel MPLS has no tunnel device, so its packets are routed twice.

    trading ─► rsvpd0 ══ rsvpd-in ─► rsvpd-N ─► a rule ─► a table whose one route pushes the labels

rsvpd-N is the interface's twin on the far end of the veth, with the same MAC. This costs one TTL.
"""

import socket
import struct
from contextlib import suppress

from rsvpd.plugin import ROUTE_PROTOCOL, Prefix, TunnelRoute
from rsvpd_linux import links, routes, rtnetlink
from rsvpd_linux.routes import Way
from rsvpd_linux.rtnetlink import Rtnetlink, attribute, text, word
from rsvpd_linux.tunnels import FAR_END, TAKE_ALL, TunnelDevices, mac_of

_RULE = struct.Struct("=B6xB4x")
_FROM_INTERFACE, _PRIORITY, _TABLE, _TO_TABLE = 3, 6, 15, 1
_FIRST_TABLE = ROUTE_PROTOCOL * 1_000_000
_ANYWHERE: dict[int, Prefix] = {
    socket.AF_INET: Prefix.parse("0.0.0.0/0"),
    socket.AF_INET6: Prefix.parse("::/0"),
}


class Hairpins:
    def __init__(self, netlink: Rtnetlink, devices: TunnelDevices) -> None:
        self._netlink, self._devices = netlink, devices
        self._twins: dict[str, tuple[str, int]] = {}  # by tunnel, with the table
        self._routed: dict[str, int] = {}  # the tunnels that are up, with the family

    async def place(self, tunnel: TunnelRoute, way: Way | None) -> None:
        if self._devices.interfaces.get(tunnel.name) != tunnel.interface:
            await self.remove(tunnel.name)
        await self._devices.place(tunnel)
        self._routed.pop(tunnel.name, None)
        if not (tunnel.interface and way):
            return
        twin, table = names = self._names(tunnel.interface)
        if self._twins.get(tunnel.name, names) != names:  # its interface was deleted and made anew
            await self._remove_twin(tunnel.name)
        self._twins[tunnel.name] = names
        if not links.get(self._netlink, twin):
            self._devices.add_macvlan(twin, FAR_END, attribute(links.ADDRESS, mac_of(tunnel.name)))
            self._devices.set_up(twin, TAKE_ALL)
        family = routes.family_of(way.gateway)
        route = routes.route_by(_ANYWHERE[family], [way]) + word(routes.TABLE, table)
        self._netlink.request(rtnetlink.NEW_ROUTE, rtnetlink.CREATE | rtnetlink.REPLACE, route)
        with suppress(FileExistsError):
            flags = rtnetlink.CREATE | rtnetlink.EXCLUSIVE
            self._netlink.request(rtnetlink.NEW_RULE, flags, _rule(family, twin, table))
        self._routed[tunnel.name] = family

    def lost(self) -> list[str]:
        """The tunnels whose rule, or whose table's route, is gone."""
        whole = set()
        for family in set(self._routed.values()):
            rules = self._netlink.request(rtnetlink.GET_RULE, rtnetlink.DUMP, _RULE.pack(family, 0))
            ruled = {rtnetlink.attributes(it[_RULE.size :]).get(_TABLE) for it in rules}
            found = routes.dump(self._netlink, family, ROUTE_PROTOCOL, routes.HIGH_TABLES)
            whole |= ruled & {it.attributes[routes.TABLE] for it in found}
        return [it for it in self._routed if struct.pack("=I", self._twins[it][1]) not in whole]

    async def remove(self, tunnel: str) -> None:
        await self._remove_twin(tunnel)
        await self._devices.remove(tunnel)

    def unroute(self, tunnel: str) -> str | None:
        """Returns its twin's name, if it has an interface."""
        self._routed.pop(tunnel, None)
        names, interface = self._twins.pop(tunnel, None), self._devices.interfaces.get(tunnel)
        if not names and interface and links.get(self._netlink, interface):
            names = self._names(interface)  # of an earlier daemon's making
        if not names:
            return None
        twin, table = names
        for family, anywhere in _ANYWHERE.items():
            with suppress(OSError):
                self._netlink.request(rtnetlink.DELETE_RULE, 0, _rule(family, twin, table))
            with suppress(OSError):
                route = routes.any_route_to(anywhere) + word(routes.TABLE, table)
                routes.delete(self._netlink, route)
        return twin

    async def _remove_twin(self, tunnel: str) -> None:
        if twin := self.unroute(tunnel):
            await self._devices.delete(twin)

    def _names(self, interface: str) -> tuple[str, int]:
        number = self._devices.find(interface).number
        return f"rsvpd-{number}", _FIRST_TABLE + number


def _rule(family: int, interface: str, table: int) -> bytes:
    selector = text(_FROM_INTERFACE, interface) + word(_PRIORITY, ROUTE_PROTOCOL)
    return _RULE.pack(family, _TO_TABLE) + selector + word(_TABLE, table)
