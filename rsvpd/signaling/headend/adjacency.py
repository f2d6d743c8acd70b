"""An LSP as a link (RFC 4206): an interface whose packets ride under that LSP's label.

A TE link joins this router's topology. A bypass is the same thing, but only local repair uses it.
Either way the messages of the LSPs on it go straight to the far end, by IP routing.
"""

from collections.abc import Hashable
from itertools import pairwise

from msgspec import Struct

from rsvpd.address import Address, Prefix, ip_of, unnumbered
from rsvpd.config.router import InterfaceConfig
from rsvpd.metrics import Recorded
from rsvpd.paths.topology import DEFAULT_METRIC, Link
from rsvpd.signaling.actions import NextHop
from rsvpd.signaling.events import HostInterface
from rsvpd.signaling.headend.tunnel import Origin, TunnelChanged
from rsvpd.signaling.lsr.flowspec import payload_mtu
from rsvpd.signaling.lsr.links import Links
from rsvpd.signaling.lsr.recording import downstream_trace
from rsvpd.signaling.lsr.trace import Trace
from rsvpd.signaling.state import Interface, Lsp, Node
from rsvpd.wire.rsvp.grammar import link_end_in
from rsvpd.wire.rsvp.record_route import PROTECTION_IN_USE


class Adjacency(Struct, frozen=True):
    name: str
    lsp: Lsp
    local: Address
    remote: Address
    trace: Trace
    carrier: NextHop | None  # with none it only receives
    offered: bool  # as a TE link


class Adjacencies:
    def __init__(self, node: Node, links: Links) -> None:
        self.node, self._links = node, links

    def tunnel_changed(self, notice: TunnelChanged) -> None:
        tunnel = notice.tunnel
        lsp, offered = tunnel.active and tunnel.active.lsp, tunnel.origin is not Origin.BYPASS
        if not lsp or tunnel.state != "up" or (offered and not lsp.options.link_end):
            self.reconcile(tunnel, None)
        elif lsp.reservation:
            ends = lsp.key.sender, lsp.key.session.destination
            if near := lsp.options.link_end:
                ends = near, link_end_in(lsp.reservation.passengers) or unnumbered(ends[1], 0)
            trace = downstream_trace(self.node, lsp)
            self.reconcile(tunnel, Adjacency(tunnel.name, lsp, *ends, trace, lsp.next_hop, offered))

    def reconcile(self, key: Hashable, wanted: Adjacency | None) -> None:
        node = self.node
        if (old := node.adjacencies.get(key)) and not (wanted and old.peer == wanted.remote):
            self._links.remove(node.adjacencies.pop(key), "is down")
        if wanted is None:
            return
        interface = node.adjacencies.setdefault(key, Interface(wanted.name, InterfaceConfig()))
        mtu = payload_mtu(wanted.lsp, wanted.carrier)
        if interface.up and (interface.mtu, interface.carrier) != (mtu, wanted.carrier):
            self._links.reexamine(interface)
        host = HostInterface(wanted.name, 0, True, mtu, (Prefix.host(wanted.local),))
        interface.attach(host, wanted.remote)
        interface.advertised, interface.carrier = self._link(wanted), wanted.carrier
        if interface.offered != wanted.offered:
            interface.offered = wanted.offered
            node.topology_changed()
        node.peer(ip_of(wanted.remote))
        node.addresses.add(wanted.local)
        self._links.resolve(interface)

    def _link(self, adjacency: Adjacency) -> Link:
        node, trace = self.node, adjacency.trace
        totals = (None if it.partial else it.value for it in map(trace.total, Recorded))
        cost, latency, jitter = (None if it is None else int(it) for it in totals)
        hops = max(len(trace.hops) - 1, 1)
        metric = DEFAULT_METRIC * hops if cost is None else min(cost, 2**32 - 1)
        beneath = self._beneath(trace)
        return Link(
            *(node.router_id, node.ted.directory.router(adjacency.remote)),
            *(adjacency.local, adjacency.remote, metric, metric),
            latency=latency,
            jitter=jitter,
            bandwidth=adjacency.lsp.path.bandwidth if adjacency.offered else None,
            srlgs=tuple(sorted({group for link in beneath for group in link.srlgs})),  # 3.1.8
            adjacency=True,
            beneath=beneath,
        )

    def _beneath(self, trace: Trace) -> tuple[Link, ...]:
        """None of them, unless the topology has every one. An RRO does not show a bypass."""
        between = self.node.ted.link_between
        links = [between(a.address or 0, b.address or 0) for a, b in pairwise(trace.hops)]
        known = all(links) and not any(hop.flags & PROTECTION_IN_USE for hop in trace.hops)
        return tuple(filter(None, links)) if known else ()
