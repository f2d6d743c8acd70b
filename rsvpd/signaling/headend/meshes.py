"""Meshes: a tunnel to each router that matches a pattern, as routers come and go."""

from collections.abc import Mapping
from fnmatch import fnmatchcase
from typing import Any

from msgspec.structs import replace

from rsvpd.address import Address, format_address
from rsvpd.config.router import check_traffic
from rsvpd.config.tunnel import TunnelConfig
from rsvpd.signaling.headend.headend import HeadEnd
from rsvpd.signaling.headend.tunnel import Origin
from rsvpd.signaling.state import Node
from rsvpd.units import SECOND

_LINGER = 10 * SECOND  # a tunnel that is up outlasts a hiccup of the IGP


class Meshes:
    def __init__(self, node: Node, head_end: HeadEnd) -> None:
        self.node, self._head_end = node, head_end
        self._members: dict[str, tuple[str, str]] = {}  # by tunnel: its mesh and its egress
        self._given: dict[str, TunnelConfig] = {}
        self._missed: dict[str, int] = {}  # since when
        self._seen: object = None

    def restore(self, stored: Mapping[str, Any]) -> None:
        """So that their LSPs resume before the topology has come."""
        for name, member in stored.items():
            match member:
                case [str(mesh), str(to)] if mesh in self.node.config.meshes:
                    self._join(name, mesh, to)
                case _:
                    self.node.remember("meshes", name, None)

    def ted_settled(self, _: object) -> None:
        source = self.node.ted.source
        seen = source.routers, source.directory.names, source.borders
        if self.node.config.meshes and seen != self._seen:
            self._seen = seen
            self.follow()

    def reconfigured(self) -> None:
        """A reload also undoes what `tunnel set` has done."""
        self._given.clear()
        self.follow()

    def follow(self, _: object = None) -> None:
        node, wanted = self.node, self._wanted()
        for name, member in wanted.items():
            self._missed.pop(name, None)
            self._join(name, *member)
        for name in [it for it in self._members if it not in wanted]:
            if self._may_return(name):
                node.timers.set(self, node.now + SECOND, self.follow)
            else:
                self._leave(name)

    def _wanted(self) -> dict[str, tuple[str, str]]:
        node, source, wanted = self.node, self.node.ted.source, {}
        directory = source.directory
        behind = (
            it for it in directory.names if it not in source.routers and source.borders_to(it)
        )
        routers = sorted({*source.routers, *behind} - node.addresses) if node.config.meshes else []
        for mesh, config in node.config.meshes.items():
            for router in routers:
                if self._matches(config, router):
                    wanted[f"{mesh}-{directory.name(router)}"] = mesh, directory.name(router)
        return wanted

    def _matches(self, config: TunnelConfig, router: Address) -> bool:
        directory = self.node.ted.directory
        words = directory.name(router), format_address(router)
        speaks = not config.ipv6 or router in directory.ipv6
        return speaks and any(fnmatchcase(it, config.to) for it in words)

    def _may_return(self, name: str) -> bool:
        node, tunnel = self.node, self._head_end.tunnels.get(name)
        mesh, to = self._members[name]
        if not (tunnel and mesh in node.config.meshes) or node.ted.directory.find(to) in (
            node.ted.source.routers
        ):
            return False
        until = max(self._missed.setdefault(name, node.now) + _LINGER, node.settling_until)
        return tunnel.state != "down" and node.now < until

    def _join(self, name: str, mesh: str, to: str) -> None:
        """A tunnel of that name from elsewhere takes the member's place."""
        node, tunnel = self.node, self._head_end.tunnels.get(name)
        config = replace(node.config.meshes[mesh], to=to)
        if tunnel and (tunnel.origin is not Origin.MESH or self._given.get(name) == config):
            return
        try:
            check_traffic({name: config}, node.config)
            if not tunnel:
                self._head_end.add(name, config, Origin.MESH)
            elif tunnel.config != config:
                self._head_end.change(tunnel, config)
        except ValueError as error:
            node.report_limited("mesh", name, f"{name} is left out of its mesh: {error}")
            return
        self._members[name], self._given[name] = (mesh, to), config
        node.remember("meshes", name, [mesh, to])

    def _leave(self, name: str) -> None:
        for table in self._members, self._given, self._missed:
            table.pop(name, None)
        self.node.remember("meshes", name, None)
        if (tunnel := self._head_end.tunnels.get(name)) and tunnel.origin is Origin.MESH:
            self._head_end.delete(tunnel)
