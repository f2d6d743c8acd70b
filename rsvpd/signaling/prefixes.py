"""Which tunnel each prefix goes down, so that none removes a route that is now another's."""

from collections.abc import Set

from rsvpd.address import Prefix
from rsvpd.signaling.actions import PrefixRoute, Uninstall
from rsvpd.signaling.node import Node
from rsvpd.signaling.tunnel import Tunnel


class Prefixes:
    def __init__(self, node: Node) -> None:
        self.node = node
        self._carriers: dict[Prefix, Tunnel] = {}
        self._inherited: set[Prefix] = set()

    def restore(self, inherited: Set[int | Prefix]) -> None:
        self._inherited = {it for it in inherited if isinstance(it, Prefix)}
        self.node.defer(self._disinherit)

    def adopt(self, tunnel: Tunnel) -> None:
        """Give a new tunnel the routes that it had in the last life."""
        tunnel.prefixes = self._inherited.intersection(tunnel.config.prefixes)
        self._carriers |= dict.fromkeys(tunnel.prefixes, tunnel)

    def withdraw(self, tunnel: Tunnel, keep: tuple[PrefixRoute, ...] = ()) -> None:
        kept = dict.fromkeys((route.prefix for route in keep), tunnel)
        dropped = (prefix for prefix in sorted(tunnel.prefixes) if prefix not in kept)
        if gone := tuple(prefix for prefix in dropped if self._carriers.get(prefix) is tunnel):
            self.node.actions.append(Uninstall(gone))
        for prefix in gone:
            del self._carriers[prefix]
        self._carriers |= kept
        tunnel.routes, tunnel.prefixes = keep, set(kept)

    def _disinherit(self) -> None:
        """What no tunnel has claimed must not go on drawing traffic."""
        node = self.node
        incoming = {prefix for it in node.config.incoming.values() for prefix in it.prefixes}
        node.actions.append(Uninstall(tuple(self._inherited - incoming - self._carriers.keys())))
        self._inherited = set()
