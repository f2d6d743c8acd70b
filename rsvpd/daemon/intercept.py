"""What Linux needs before it hands a passing Path to a Router Alert socket.

It does so only for a packet that it would forward. So the interface must forward, no filter may
drop a packet whose source is a distant head end (or ourselves, in a loop), and a route to the
destination must exist. A rule after `main` gives RSVP a route of last resort.
"""

import asyncio
import errno
import logging
import os
import socket
from collections.abc import Iterable
from contextlib import closing, suppress
from functools import partial
from typing import Any

from pyroute2 import NetlinkError

from rsvpd.address import is_ipv6
from rsvpd.daemon.netlink import Changes
from rsvpd.daemon.sysctl import ProcSysctls, dotted
from rsvpd.plugin import ROUTE_PROTOCOL, Unavailable
from rsvpd.signaling.events import HostInterface
from rsvpd.text import abridged
from rsvpd.wire.ip import RSVP_PROTOCOL

log = logging.getLogger("rsvpd")

TABLE = 46
RULE_PRIORITY = 40000

_LOOPBACK = 1
_WATCH_SECONDS = 0.4
_CONF = "net/ipv4/conf"
_FORWARD6 = "net/ipv6/conf/all/forwarding"
_ROUTE = {"dst": "0.0.0.0/0", "oif": _LOOPBACK, "table": TABLE, "proto": ROUTE_PROTOCOL}


class Interception:
    def __init__(self, netlink: Any, sysctls: ProcSysctls) -> None:
        self._netlink, self._sysctls = netlink, sysctls
        self._prepared: dict[str, tuple[int, bool]] = {}
        self._raised_loopback = False
        self._turn = asyncio.Lock()
        self.obstacles: dict[str, list[str]] = {}

    async def start(self) -> None:
        try:
            (loopback,) = await self._netlink.link("get", index=_LOOPBACK)
            if loopback["state"] != "up":
                await self._netlink.link("set", index=_LOOPBACK, state="up")
                self._raised_loopback = True
            await self._netlink.route("replace", **_ROUTE)
        except NetlinkError as error:
            log.warning("%s", _obstacle(f"ip route add default dev lo table {TABLE}", error))

    async def prepare(self, interfaces: Iterable[HostInterface]) -> None:
        async with self._turn:
            await self._prepare(interfaces)

    async def watch(self) -> None:
        """Put back what another program undoes. Not every sysctl's change is announced."""
        with closing(Changes(TABLE)) as changes:
            while True:
                await asyncio.sleep(_WATCH_SECONDS)
                undone = self._mend_sysctls()
                if changes.drain():
                    undone += await self._mend_routing()
                if undone:
                    log.warning("another program undid %s; putting it back", abridged(undone))

    def _mend_sysctls(self) -> list[str]:
        undone: list[str] = []
        for name, (_, ipv6) in self._prepared.items():
            wanted = needed_sysctls(name) | {f"{_CONF}/all/rp_filter": 0}
            wanted |= {_FORWARD6: 1} if ipv6 else {}
            wrong = [it for it in wanted if self._sysctls.get(it) not in (wanted[it], None)]
            if wrong and not self.obstacles.get(name, True):
                undone += map(dotted, wrong)
                self.obstacles[name] = self._set_sysctls(name)
                if _FORWARD6 in wrong:
                    self._sysctls.set(_FORWARD6, 1)
        return undone

    async def _mend_routing(self) -> list[str]:
        """Adding what is there already fails."""
        route, rule, undone = self._netlink.route, self._netlink.rule, []
        with suppress(NetlinkError):
            await route("add", **_ROUTE)
            undone.append(f"the route of table {TABLE}")
        for name in list(self._prepared):
            async with self._turn:
                index, ipv6 = self._prepared.get(name, (0, False))
                adds = [partial(rule, family=socket.AF_INET, **_rule(name))] * bool(index)
                adds += [partial(rule, family=socket.AF_INET6, **_rule(name))] * ipv6
                for add in adds + [partial(route, **_route6(index))] * ipv6:
                    with suppress(NetlinkError):
                        await add("add")
                        undone.append(f"the routing of Paths from {name}")
        return undone

    async def _prepare(self, interfaces: Iterable[HostInterface]) -> None:
        wanted = {
            it.name: (it.index, it.up and any(is_ipv6(own.address) for own in it.addresses))
            for it in interfaces
        }
        for name in [name for name, index in self._prepared.items() if wanted.get(name) != index]:
            await self._release(name)
        for name in wanted.keys() - self._prepared.keys():
            self._prepared[name] = wanted[name]
            self.obstacles[name] = self._set_sysctls(name) + await self._add_rule(name)
            if wanted[name][1]:
                self.obstacles[name] += await self._prepare_ipv6(name, wanted[name][0])
            for obstacle in self.obstacles[name]:
                log.warning("Paths may not get through %s: %s", name, obstacle)

    async def stop(self) -> None:
        for name in list(self._prepared):
            await self._release(name)
        with suppress(NetlinkError):
            await self._netlink.route("del", **_ROUTE)
        if self._raised_loopback:
            await self._netlink.link("set", index=_LOOPBACK, state="down")

    def _set_sysctls(self, name: str) -> list[str]:
        settings = {}
        # The stricter of `all` and an interface's own counts. Others keep the filter they had.
        if everywhere := self._sysctls.get(f"{_CONF}/all/rp_filter"):
            for other in set(self._sysctls.names(_CONF)) - {"all", name}:
                path = f"{_CONF}/{other}/rp_filter"
                settings[path] = max(everywhere, self._sysctls.get(path) or 0)
            settings[f"{_CONF}/all/rp_filter"] = 0
        settings |= needed_sysctls(name)
        obstacles = []
        for path, value in sorted(settings.items(), key=lambda it: "/default/" in it[0]):
            try:
                self._sysctls.set(path, value)
            except Unavailable as error:
                if path.split("/")[3] in ("all", name):
                    obstacles.append(str(error))
        return obstacles

    async def _prepare_ipv6(self, name: str, index: int) -> list[str]:
        """A route by `lo` would reject, so the last resort is the interface itself."""
        try:
            self._sysctls.set(_FORWARD6, 1)
            await self._netlink.route("replace", **_route6(index))
        except Unavailable as error:
            return [str(error)]
        except NetlinkError as error:
            return [_obstacle(f"ip -6 route add default dev {name} table {TABLE}", error)]
        return await self._add_rule(name, socket.AF_INET6)

    async def _add_rule(self, name: str, family: int = socket.AF_INET) -> list[str]:
        try:
            await self._netlink.rule("add", family=family, **_rule(name))
        except NetlinkError as error:
            if error.code != errno.EEXIST:  # left by a daemon that was killed
                rule = f"pref {RULE_PRIORITY} iif {name} ipproto {RSVP_PROTOCOL} lookup {TABLE}"
                return [_obstacle(f"ip rule add {rule}", error)]
        return []

    async def _release(self, name: str) -> None:
        index, ipv6 = self._prepared.pop(name)
        del self.obstacles[name]
        if ipv6:
            with suppress(NetlinkError):
                await self._netlink.rule("del", family=socket.AF_INET6, **_rule(name))
                await self._netlink.route("del", **_route6(index))
        self._sysctls.restore(f"{_CONF}/{name}/")
        with suppress(NetlinkError):
            await self._netlink.rule("del", **_rule(name))


def needed_sysctls(interface: str) -> dict[str, int]:
    own = {"forwarding": 1, "rp_filter": 0, "accept_local": 1}
    return {f"{_CONF}/{interface}/{setting}": value for setting, value in own.items()}


def _route6(index: int) -> dict[str, object]:
    return _ROUTE | {"dst": "::/0", "family": socket.AF_INET6, "oif": index, "priority": index}


def _rule(name: str) -> dict[str, object]:
    return {"priority": RULE_PRIORITY, "iifname": name, "ip_proto": RSVP_PROTOCOL, "table": TABLE}


def _obstacle(command: str, error: NetlinkError) -> str:
    failure = f"`{command}` failed ({os.strerror(error.code)})"
    return f"a Path needs an IP route to its destination, since {failure}"
