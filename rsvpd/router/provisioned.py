"""Where the tunnels that a server keeps on other routers come from: its file, and commands."""

from collections.abc import Iterable, Mapping
from typing import Any

from rsvpd.computation.pcep.provisioning import Provisioning
from rsvpd.config.convert import load
from rsvpd.config.document import Invalid, under
from rsvpd.config.groups import with_bits
from rsvpd.config.initiated import ProvisionedConfig, check_groups
from rsvpd.config.router import check_provisioned
from rsvpd.config.tunnel import edited, merged_keys
from rsvpd.signaling.state import Node


class ProvisionedSources:
    def __init__(self, node: Node, provisioning: Provisioning) -> None:
        self.node, self._provisioning, self.tunnels = node, provisioning, provisioning.tunnels
        self.commanded: dict[str, Any] = {}  # their keys, as the operator gave them

    def restore(self, stored: Mapping[str, Mapping[str, Any]]) -> None:
        self._provisioning.restore(stored.get("created", {}))
        self.commanded = dict(stored.get("provisioned", {}))
        self.reconfigured()

    def add(self, name: str, keys: Any) -> None:
        service = self.node.config.serve.pcep
        if not (service and service.stateful):
            problem = "is for a server that creates tunnels, and this router has no serve.pcep"
            raise Invalid(f"{problem}{' that is stateful' * bool(service)}", "from")
        self._take(name, self._read(keys))
        self._store(name, keys)

    def set(self, name: str, keys: Any, unset: Iterable[str]) -> None:
        with under():
            named = with_bits(keys, self.node.config.admin_groups)
            self._take(name, edited(self.tunnels[name], named, unset))
        if name in self.commanded:
            self._store(name, merged_keys(self.commanded[name], keys, unset))

    def delete(self, name: str) -> None:
        self._provisioning.set(name, None)
        self._store(name, None)

    def reconfigured(self) -> None:
        """The file has the last word on a name."""
        node, service = self.node, self.node.config.serve.pcep
        wanted = dict(service.tunnels) if service else {}
        for name, keys in list(self.commanded.items()):
            try:
                if name in wanted:
                    self._store(name, None)
                elif service:
                    wanted[name] = self._read(keys)
            except ValueError as error:  # it stays in the store, for when the cause is mended
                text = f"the stored tunnel {name} is left out: {error}"
                node.report("restart", name, text, warning=True)
        for name in [*wanted, *self.tunnels.keys() - wanted.keys()]:
            self._provisioning.set(name, wanted.get(name))

    def _read(self, keys: Any) -> ProvisionedConfig:
        return load(with_bits(keys, self.node.config.admin_groups), ProvisionedConfig)

    def _take(self, name: str, config: ProvisionedConfig) -> None:
        check_provisioned(config, self.node.ted.directory)
        check_groups({**self.tunnels, name: config})
        self._provisioning.set(name, config)

    def _store(self, name: str, keys: Any) -> None:
        self.commanded.pop(name, None)
        self.commanded |= {} if keys is None else {name: keys}
        self.node.remember("provisioned", name, keys)
