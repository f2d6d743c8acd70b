"""Where a router's tunnels come from: its file, its operator's commands, and its meshes."""

from collections.abc import Mapping
from typing import Any

from rsvpd.config.convert import load
from rsvpd.config.document import Invalid, under
from rsvpd.config.groups import with_bits
from rsvpd.config.router import RouterConfig, check_count, check_places, check_traffic
from rsvpd.config.tunnel import TunnelConfig, edited, merged_keys
from rsvpd.signaling import events
from rsvpd.signaling.headend.changes import Changes
from rsvpd.signaling.headend.headend import HeadEnd
from rsvpd.signaling.headend.meshes import Meshes
from rsvpd.signaling.headend.tunnel import Origin, Tunnel
from rsvpd.signaling.lsr.links import Links
from rsvpd.signaling.state import Node
from rsvpd.text import check_known


class TunnelSources:
    def __init__(
        self, node: Node, head_end: HeadEnd, changes: Changes, meshes: Meshes, links: Links
    ) -> None:
        self.node, self._head_end, self._changes = node, head_end, changes
        self._meshes, self._links, self._tunnels = meshes, links, head_end.tunnels
        self._commanded: dict[str, Any] = {}  # their keys, as the operator gave them
        self.reconfiguring = 0  # reloads whose tunnels have not all had their turn

    def named(self, name: str) -> Tunnel:
        if name not in self._tunnels:
            check_known(name, "tunnel", list(self._tunnels))
        return self._tunnels[name]

    def restore(self, stored: Mapping[str, Mapping[str, Any]]) -> None:
        node = self.node
        for name in node.config.tunnels:
            self._follow_config(name)
        for name, keys in stored.get("tunnels", {}).items():
            try:
                self._check_new(name, config := self._read(keys))
                self._head_end.add(name, config, Origin.COMMAND)
                self._commanded[name] = keys
            except ValueError as error:  # it stays in the store, for when the cause is mended
                text = f"the stored tunnel {name} is left out: {error}"
                node.report("restart", name, text, warning=True)
        self._meshes.restore(stored.get("meshes", {}))
        self._meshes.follow()

    # Commands

    def add(self, event: events.TunnelAdded) -> None:
        self._check_new(event.name, config := self._read(event.keys))
        check_places(config, self.node.ted.directory, self.node.router_id)
        self._head_end.add(event.name, config, Origin.COMMAND)
        self._store(event.name, event.keys)

    def set(self, event: events.TunnelSet) -> None:
        node, name, tunnel = self.node, event.name, self.named(event.name)
        if tunnel.origin in (Origin.SERVER, Origin.BYPASS):
            maker = tunnel.creator or "fast reroute"
            raise ValueError(f"{name} was made by {maker}, which alone can change it")
        with under():
            config = edited(
                tunnel.config, with_bits(event.keys, node.config.admin_groups), event.unset
            )
        if config.to != tunnel.config.to and tunnel.origin is Origin.MESH:
            raise Invalid("is its mesh's to say", "to")
        self.check_beside_others(name, config)
        check_places(config, node.ted.directory, node.router_id)

        def done(refusal: str | None) -> None:
            if not refusal and name in self._commanded:
                self._store(name, merged_keys(self._commanded[name], event.keys, event.unset))
            event.done(refusal)

        self._changes.set(tunnel, config, done)

    def delete(self, event: events.TunnelDeleted) -> None:
        tunnel = self.named(event.name)
        if tunnel.origin is Origin.BYPASS:
            raise ValueError(f"{tunnel.name} goes by itself, when no LSP needs it")
        if tunnel.origin is Origin.MESH:
            advice = f"`rsvpd tunnel set {tunnel.name} --enabled false` shuts it"
            raise ValueError(f"{tunnel.name} is part of a mesh; {advice}")
        self._head_end.delete(tunnel)
        self._store(tunnel.name, None)
        self._meshes.follow()

    def _read(self, keys: Any) -> TunnelConfig:
        return load(with_bits(keys, self.node.config.admin_groups), TunnelConfig)

    def _store(self, name: str, keys: Any) -> None:
        self._commanded.pop(name, None)
        self._commanded |= {} if keys is None else {name: keys}
        self.node.remember("tunnels", name, keys)

    def _check_new(self, name: str, config: TunnelConfig) -> None:
        if name in self._tunnels:
            raise ValueError(f'there is already a tunnel "{name}"')
        self.check_beside_others(name, config)

    def check_beside_others(self, name: str, config: TunnelConfig) -> None:
        self.node.config.check_servers_of(config)
        others = self._tunnels.items() if config.interface else ()
        named = {key: it.config for key, it in others if it.config.interface and key != name}
        check_traffic(named | {name: config}, self.node.config)
        self._check_free(name, config)

    def _check_free(self, name: str, config: TunnelConfig) -> None:
        """The interfaces of tunnels are not among the host's."""
        if (interface := config.interface_name(name)) in self._links.hosts:
            raise Invalid(f'this host already has an interface "{interface}"', "interface")

    # The file

    def check(self, config: RouterConfig) -> None:
        tunnels = self._tunnels.items()
        commanded = {name: it.config for name, it in tunnels if it.origin is Origin.COMMAND}
        staying = {name for name, it in tunnels if it.origin is not Origin.CONFIG}
        with under("tunnels"):
            check_count(len(staying | config.tunnels.keys()))
            check_traffic(commanded | config.tunnels, config)
            for name, tunnel in config.tunnels.items():
                if tunnel != self.node.config.tunnels.get(name):
                    with under(name):
                        self._check_free(name, tunnel)
        renamed = config.admin_groups != self.node.config.admin_groups
        for name, keys in self._commanded.items() if renamed else ():
            try:
                load(with_bits(keys, config.admin_groups), TunnelConfig)
            except Invalid as error:
                raise Invalid(f"the tunnel {name} needs it: {error}", "admin-groups") from None

    def reconfigured(self) -> None:
        """The present ones first, since those that go make room for the new."""
        self.node.each(list(self._tunnels | self.node.config.tunnels), self._follow_config)
        self.reconfiguring += 1
        self.node.each([self], self._end_reload)

    def _end_reload(self, _: object) -> None:
        self._meshes.reconfigured()
        self.reconfiguring -= 1

    def _follow_config(self, name: str) -> None:
        node, head_end = self.node, self._head_end
        tunnel, wanted = self._tunnels.get(name), node.config.tunnels.get(name)
        if tunnel and wanted:
            if tunnel.origin is Origin.COMMAND:
                self._store(name, None)
            taken, tunnel.origin, tunnel.creator = tunnel.creator, Origin.CONFIG, None
            if taken:
                head_end.steer(tunnel, wanted, {}, "is the configuration file's now")
            elif tunnel.config != wanted:
                head_end.change(tunnel, wanted)
        elif wanted:
            try:
                head_end.add(name, wanted, Origin.CONFIG)
            except ValueError as error:  # the last tunnel ID went since the file was checked
                node.report("reload", name, f"{name} is left out: {error}", warning=True)
        elif tunnel and tunnel.origin is Origin.CONFIG:
            head_end.delete(tunnel)
        elif tunnel and node.config.admin_groups and name in self._commanded:
            config = self._read(self._commanded[name])  # a group's name may have another bit now
            if config != tunnel.config and not tunnel.on_trial:
                head_end.change(tunnel, config)
