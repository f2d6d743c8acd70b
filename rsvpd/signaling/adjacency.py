"""An LSP as a link (RFC 4206): an interface whose packets ride under that LSP's label.

A TE link joins this router's topology. A bypass is the same thing, but only local repair uses it.
Either way the messages of the LSPs on it go straight to the far end, by IP routing.
"""

from collections.abc import Hashable

from rsvpd.address import Address, Prefix, ip_of, unnumbered
from rsvpd.config.router import InterfaceConfig
from rsvpd.metrics import Recorded
from rsvpd.paths.topology import DEFAULT_METRIC, Link
from rsvpd.signaling.actions import NextHop
from rsvpd.signaling.events import HostInterface
from rsvpd.signaling.interface import Interface
from rsvpd.signaling.links import Links
from rsvpd.signaling.lsp import Lsp
from rsvpd.signaling.node import Node
from rsvpd.signaling.recording import Trace, downstream_trace
from rsvpd.signaling.tunnel import BYPASS, Tunnel, payload_mtu
from rsvpd.wire.rsvp.grammar import link_end_in


class Adjacencies:
    def __init__(self, node: Node, links: Links) -> None:
        self.node = node
        self._links = links
        node.tunnel_watchers.append(self._tunnel_changed)

    def carry(
        self,
        key: Hashable,
        name: str,
        lsp: Lsp,
        ends: tuple[Address, Address],
        trace: Trace,
        carrier: NextHop | None,
        *,
        offered: bool,
    ) -> None:
        """Make an adjacency, or bring it up to date. With no carrier it only receives."""
        node, (local, remote) = self.node, ends
        if (old := node.adjacencies.get(key)) and old.peer != remote:
            self.withdraw(key)
        interface = node.adjacencies.setdefault(key, Interface(name, InterfaceConfig()))
        cost, latency, jitter = (
            None if it.partial else it.value for it in map(trace.total, Recorded)
        )
        metric = (
            DEFAULT_METRIC * max(len(trace.hops) - 1, 1)
            if cost is None
            else min(int(cost), 2**32 - 1)
        )
        interface.advertised = Link(
            node.router_id,
            node.ted.directory.router(remote),
            local,
            remote,
            metric,
            metric,
            latency=None if latency is None else int(latency),
            jitter=None if jitter is None else int(jitter),
            bandwidth=lsp.path.tspec.bandwidth if offered else None,
            adjacency=True,
        )
        mtu = payload_mtu(lsp)
        resized = interface.mtu not in (0, mtu)
        interface.attach(HostInterface(name, 0, True, mtu, (Prefix.host(local),)), remote)
        moved, interface.carrier = interface.carrier != carrier, carrier
        if interface.offered != offered:
            interface.offered = offered
            self._links.topology_changed()
        node.peer(ip_of(remote))
        node.addresses.add(local)
        self._links.resolve(interface)
        for nested in [*interface.leaving, *interface.arriving] if moved or resized else ():
            self._links.paths.reexamine(nested)

    def withdraw(self, key: Hashable) -> None:
        if interface := self.node.adjacencies.pop(key, None):
            self._links.remove(interface, "is down")

    def _tunnel_changed(self, tunnel: Tunnel) -> None:
        node, lsp = self.node, tunnel.active and tunnel.active.lsp
        if not (lsp and (lsp.path.link_end or tunnel.origin == BYPASS)):
            self.withdraw(tunnel)
        elif lsp.reservation:
            near, far = lsp.key.sender, lsp.key.session.destination
            if lsp.path.link_end:
                near, far = (
                    lsp.path.link_end,
                    link_end_in(lsp.reservation.passengers) or unnumbered(far, 0),
                )
            trace = downstream_trace(node, lsp)
            self.carry(
                tunnel,
                tunnel.name,
                lsp,
                (near, far),
                trace,
                lsp.next_hop,
                offered=tunnel.origin != BYPASS,
            )
