"""This router as a node of the network: its addresses, its interfaces and its neighbours."""

import re
from collections.abc import Hashable, Iterable
from random import Random

from rsvpd.address import IPV6, Address, Prefix, ip_of, is_ipv6, is_loopback, pack_address
from rsvpd.config.router import InterfaceConfig, RouterConfig
from rsvpd.signaling.runtime import Hearers, Runtime
from rsvpd.signaling.state.interface import Interface, Neighbor
from rsvpd.signaling.state.labels import StoredRepair
from rsvpd.signaling.state.notices import NeighborMet, TedChanged
from rsvpd.signaling.state.ted import TeDatabase
from rsvpd.wire.rsvp.grammar import LspKey
from rsvpd.wire.rsvp.objects import split_route
from rsvpd.wire.rsvp.record_route import recorded_addresses

MOST_NEIGHBORS = 1000  # on each interface, and as many distant ones


class Node(Runtime):
    def __init__(self, config: RouterConfig, now: int, random: Random, hearers: Hearers) -> None:
        super().__init__(now, random, hearers)
        self.config, self.router_id, self.codes = config, config.router_id, config.code_points
        self.set_addresses([config.router_id])
        self.has_router_id = False  # on one of the host's interfaces
        self.ipv6_address: Address | None = None
        self.interfaces: dict[str, Interface] = {}
        self.adjacencies: dict[Hashable, Interface] = {}  # LSPs that serve as links
        self.bypassed = Interface("a bypass", InterfaceConfig())  # where repaired LSPs arrive
        self.drained: set[str | None] = set()  # interfaces; None is the whole router
        self.peers: dict[Address, Neighbor] = {}  # the distant neighbours
        self.ted = TeDatabase(config.router_id, self.interfaces, self.adjacencies)
        self.refresh_interval = config.refresh_interval  # it follows the configuration's slowly
        self.recovering_until = 0  # after a restart: the end of the Recovery Period
        self.settling_until = 0  # and of the wait for the topology
        self.lost_forwarding = False  # in that restart
        self.repairs: dict[str, StoredRepair] = {}  # that were in force then, by `repair_token`

    def set_addresses(self, addresses: Iterable[Address]) -> None:
        self.addresses = set(addresses)
        octets = {pack_address(ip_of(it)) for it in self.addresses if not it >> 130}
        self._find_own = re.compile(b"|".join(map(re.escape, sorted(octets)))).search

    def is_in(self, abstract_node: Prefix) -> bool:
        if not abstract_node.host_bits:
            return abstract_node.address in self.addresses
        return any(address in abstract_node for address in self.addresses)

    def is_recorded_in(self, route: bytes) -> bool:
        """An RRO is taken apart only if it has the octets of one of our addresses."""
        return self._find_own(route) is not None and not self.addresses.isdisjoint(
            recorded_addresses(split_route(route))
        )

    def address_like(self, address: Address) -> Address:
        """Our ID, or our IPv6 address if that one is IPv6 and we have one."""
        return (is_ipv6(address) and self.ipv6_address) or self.router_id

    def source_toward(self, server: Address) -> Address | None:
        """Our ID, which is what servers allow, unless the host lacks it or the server is near."""
        near = is_loopback(server) or any(it.subnet_of(server) for it in self.interfaces.values())
        if is_ipv6(server):
            return None if near else self.ipv6_address
        return self.router_id if self.has_router_id and not near else None

    def local_toward(self, address: Address, interface: Interface | None = None) -> Address:
        """The same for a packet whose header we write. With 0 the host picks an IPv4 address."""
        if interface:
            return ip_of(interface.address_toward(address))
        subnets = filter(None, (it.subnet_of(address) for it in self.interfaces.values()))
        near = (ip_of(own.address) for own in subnets)
        return self.source_toward(address) or next(
            near, address if is_loopback(address) else address & IPV6
        )

    def neighbor(self, interface: Interface | None, address: Address) -> Neighbor:
        table = interface.neighbors if interface else self.peers
        if address not in table:
            if len(table) >= MOST_NEIGHBORS:
                self._forget_idle(table)
            table[address] = Neighbor(interface, address, self.local_toward(address, interface))
            table[address].router = self.ted.directory.router(address)
            if interface:
                self.announce(NeighborMet(table[address]))
        return table[address]

    def peer(self, address: Address) -> Neighbor:
        return self.neighbor(None, address)

    def neighbors(self) -> list[Neighbor]:
        near = [it for interface in self.interfaces.values() for it in interface.neighbors.values()]
        return [*near, *self.peers.values()]

    def knows(self, neighbor: Neighbor) -> bool:
        interface = neighbor.interface
        return bool(
            interface
            and self.interfaces.get(interface.name) is interface
            and interface.neighbors.get(neighbor.address) is neighbor
        )

    def _forget_idle(self, table: dict[Address, Neighbor]) -> None:
        for neighbor in [it for it in table.values() if not (it.lsps or it.states or it.capable)]:
            del table[neighbor.address]
        self.ted.changed()

    def advertised(self, interface: Interface) -> tuple[int, ...] | None:
        """What others are told is unreserved: none, if it is drained (RFC 5817 4.1).

        But a drained router stays an end of its own LSPs, and others may compute those: a server,
        or the head end of a bidirectional one.
        """
        unreserved, needed = interface.pool.unreserved, self.config.servers or self.config.incoming
        closed = interface.name in self.drained or (None in self.drained and not needed)
        return (0,) * 8 if unreserved and closed else unreserved

    def is_drained(self, interface: Interface) -> bool:
        return not self.drained.isdisjoint((interface.name, None))

    def topology_changed(self) -> None:
        self.ted.changed()
        self.announce(TedChanged())

    def lsp_name(self, key: LspKey) -> str:
        name = self.ted.directory.name
        ends = f"{name(key.sender)} → {name(key.session.destination)}"
        return f"LSP {ends} (tunnel {key.session.tunnel_id}, ID {key.lsp_id})"
