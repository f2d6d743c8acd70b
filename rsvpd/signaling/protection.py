"""Fast reroute by facility backup, at the point of local repair (RFC 4090 6).

Each protected LSP has a list of bypasses that would serve, the best first: round the next router
or only round the link, clear of its risk groups or not. The first that is up is its backup, and a
lesser one is made only when those before it are down. Bypasses are ordinary tunnels, and shared.
"""

from collections.abc import Iterator
from itertools import count

from msgspec import Struct
from msgspec.structs import replace

from rsvpd.address import Address, format_address, ip_of, is_ipv6
from rsvpd.config.tunnel import TunnelConfig
from rsvpd.metrics import ADDITIVE, Affinities, Bound, Metric, Recorded
from rsvpd.signaling.actions import NextHop
from rsvpd.signaling.faults import notify
from rsvpd.signaling.headend import HeadEnd
from rsvpd.signaling.interface import nested
from rsvpd.signaling.lsp import Backup, Fault, Lsp, Route, claim_of
from rsvpd.signaling.neighbor import Neighbor
from rsvpd.signaling.node import Node
from rsvpd.signaling.path import Paths
from rsvpd.signaling.recording import downstream_trace
from rsvpd.signaling.tunnel import BYPASS, Tunnel
from rsvpd.units import SECOND
from rsvpd.wire.rsvp import errors
from rsvpd.wire.rsvp.objects import LOWEST_PRIORITY, SessionAttribute

MOST_BYPASSES = 1000
_LINGER = 10 * SECOND  # an LSP that moves is followed by one that wants the same bypass


class Bypass(Struct, eq=False):
    tunnel: Tunnel
    interface: str  # that it protects
    users: dict[Lsp, None] = {}  # that use it, or would if it were up
    state: str = "signaling"
    carrier: NextHop | None = None


class Protection:
    def __init__(self, node: Node, paths: Paths, head_end: HeadEnd) -> None:
        self.node = node
        self.bypasses: dict[TunnelConfig, Bypass] = {}
        self._paths, self._head_end = paths, head_end
        self._uses: dict[Lsp, list[Bypass]] = {}
        self._repaired: list[Lsp] = []  # and not yet signalled
        node.lsp_watchers.append(self._choose)
        node.tunnel_watchers.append(self._tunnel_changed)
        paths.rescue, paths.revert = self._repair, self._revert

    def _choose(self, lsp: Lsp) -> None:
        node, route = self.node, lsp.route
        alive = lsp in node.lsps and lsp.path.protected and not lsp.path.bidirectional
        if alive and route and route.sender:
            return  # it is on its bypass
        backup, uses = None, []
        for config, merge in (
            self._options(lsp, route) if alive and route and lsp.reservation else ()
        ):
            assert route
            if bypass := self._bypass(config, route):
                uses.append(bypass)
                if bypass.state == "up":
                    backup = self._through(bypass, merge)
                if bypass.state != "down":
                    break
        old = self._by_tunnel(lsp.backup.bypass) if lsp.backup and uses and not backup else None
        for config, merge in self._options(lsp, route) if old and old.state == "up" else ():
            if old and config == old.tunnel.config:  # it serves until a better one is up
                backup, uses = self._through(old, merge), [*uses, old]
        self._use(lsp, uses)
        if backup != lsp.backup:
            lsp.backup = backup
            self._paths.back_up(lsp)
            self._paths.resv.advertise(lsp)

    def _through(self, bypass: Bypass, merge: Backup) -> Backup:
        next_hop = nested(bypass.carrier, merge.label) if bypass.carrier else None
        return replace(merge, bypass=bypass.tunnel, next_hop=next_hop)

    def _use(self, lsp: Lsp, uses: list[Bypass]) -> None:
        for bypass in self._uses.pop(lsp, ()):
            bypass.users.pop(lsp, None)
            if not bypass.users:
                self.node.timers.set(bypass, self.node.now + _LINGER, self._retire)
        for bypass in uses:
            bypass.users[lsp] = None
            self._uses[lsp] = uses

    def _options(self, lsp: Lsp, route: Route | None) -> Iterator[tuple[TunnelConfig, Backup]]:
        assert route and lsp.reservation
        node, link, reservation = self.node, route.link, lsp.reservation
        router, recorded = node.ted.directory.router, reservation.record_route
        merges = [(Backup(None, router(link.remote), reservation.label, recorded, False), 1)]
        if lsp.path.attribute.flags & SessionAttribute.NODE_PROTECTION and recorded:
            for hop in downstream_trace(node, lsp).hops[2:3]:
                if hop.address and hop.label is not None:
                    merges.insert(
                        0,
                        (
                            Backup(
                                None, router(hop.address), hop.label, recorded[hop.start :], True
                            ),
                            2,
                        ),
                    )
        asked = lsp.path.fast_reroute
        for merge, spanned in merges:
            objective, bounds = _goal(lsp, route, spanned)
            if asked:
                bounds += (Bound(Metric.HOPS, asked.hop_limit + 1),) * (asked.hop_limit < 255)
            to = (
                node.ted.directory.ipv6.get(merge.address, link.remote)
                if route.request.ipv6
                else merge.address
            )
            config = TunnelConfig(
                to=format_address(to),
                objective=objective,
                bounds=bounds,
                best_effort=True,
                record=tuple(Recorded) if lsp.offer.recording else (),
                exclude=(format_address(router(link.remote)),) * merge.round_node,
                exclude_link=(format_address(link.local),),
                affinities=Affinities(asked.exclude_any, asked.include_any, asked.include_all)
                if asked
                else lsp.path.attribute.affinities,  # RFC 4090 6.2
            )
            if srlgs := route.interface.link.srlgs:
                yield replace(config, exclude_srlg=srlgs), merge
            yield config, merge

    def _bypass(self, config: TunnelConfig, route: Route) -> Bypass | None:
        if config not in self.bypasses and len(self.bypasses) < MOST_BYPASSES:
            directory = self.node.ted.directory
            stem = f"bypass-{route.interface.name}-{directory.name(directory.resolve(config.to))}"
            names = (f"{stem}-{number}" if number > 1 else stem for number in count(1))
            name = next(name for name in names if name not in self._head_end.tunnels)
            self.bypasses[config] = Bypass(
                self._head_end.add(name, config, BYPASS), route.interface.name
            )
        return self.bypasses.get(config)

    def _by_tunnel(self, tunnel: Tunnel | None) -> Bypass | None:
        return self.bypasses.get(tunnel.config) if tunnel and tunnel.origin == BYPASS else None

    def _tunnel_changed(self, tunnel: Tunnel) -> None:
        bypass = self._by_tunnel(tunnel)
        lsp = tunnel.active and tunnel.active.lsp
        now = tunnel.state, lsp.next_hop if lsp else None
        if bypass and bypass.tunnel is tunnel and (bypass.state, bypass.carrier) != now:
            bypass.state, bypass.carrier = now
            for lsp in list(bypass.users):
                self._choose(lsp)

    def _retire(self, bypass: Bypass) -> None:
        if not bypass.users:
            del self.bypasses[bypass.tunnel.config]
            if self._head_end.tunnels.get(bypass.tunnel.name) is bypass.tunnel:
                self._head_end.delete(bypass.tunnel)

    def _repair(self, lsp: Lsp) -> bool:
        """Move its packets now. The messages can wait until every LSP's packets have moved."""
        node, backup, old = self.node, lsp.backup, lsp.route
        tunnel = node.adjacencies.get(backup.bypass) if backup else None
        if not (backup and tunnel and tunnel.peer and old and lsp.reservation) or old.sender:
            return False
        route = Route(
            tunnel,
            node.peer(tunnel.peer),
            tunnel.link,
            old.request,
            old.segment,
            False,
            old.hops,
            self._another_address(lsp.key.sender, old),
        )
        reservation = replace(lsp.reservation, label=backup.label, record_route=backup.record_route)
        lsp.backup = replace(backup, left=(old, lsp.reservation))
        self._paths.detour(lsp, route, reservation)
        if not self._repaired:
            node.timers.set(self, node.now + SECOND // 20, self._signal)
        self._repaired.append(lsp)
        return True

    def _another_address(self, sender: Address, old: Route) -> Address:
        """A head end must not go by the same address on its bypass (RFC 4090 6.1.1)."""
        node = self.node
        if (own := node.address_like(sender)) != sender:
            return own
        held = (ip_of(own.address) for it in node.interfaces.values() for own in it.addresses)
        others = (it for it in (ip_of(old.link.local), *held) if is_ipv6(it) == is_ipv6(sender))
        return next((it for it in others if it != sender), sender)

    def _revert(self, neighbor: Neighbor) -> None:
        """A merge point that has restarted knows its LSPs only by the way they came before."""
        for bypass in self.bypasses.values():
            tunnel = self.node.adjacencies.get(bypass.tunnel)
            for lsp in list(tunnel.leaving) if tunnel else ():
                if not (lsp.backup and lsp.backup.left):
                    continue
                (route, reservation), claim = lsp.backup.left, claim_of(lsp.path)
                free = route.interface.pool.available(LOWEST_PRIORITY, claim.share)
                if route.peer is neighbor and not lsp.backup.round_node and claim.bandwidth <= free:
                    self._paths.detour(lsp, route, reservation)

    def _signal(self, _: object) -> None:
        repaired, self._repaired = self._repaired, []
        self.node.each(repaired, self._tell)

    def _tell(self, lsp: Lsp) -> None:
        if lsp in self.node.lsps and lsp.route and lsp.route.sender:
            self._paths.send(lsp)
            notify(self.node, lsp, Fault(errors.LOCALLY_REPAIRED, self.node.router_id))


def _goal(lsp: Lsp, route: Route, spanned: int) -> tuple[tuple[Metric, ...], tuple[Bound, ...]]:
    """The LSP's objective, and what its segment's bounds leave for a way round `spanned` links.

    Only the router that expanded a segment was told them. Another goes by what is recorded: if
    any bypass keeps a bound on latency, the fastest does.
    """
    request, segment = route.request, route.segment
    if not route.expanded:
        timed = (Metric(it) for it in lsp.offer.recording if it is not Recorded.COST)
        return (next(timed, Metric.TE),), ()
    left = []
    for bound in request.bounds:
        rest = (
            request.total(segment.links[spanned:], bound.metric) if bound.metric in ADDITIVE else 0
        )
        if (bound.metric,) != request.objectives and rest is not None:
            left.append(Bound(bound.metric, max(bound.limit - rest, 0)))
    return request.objectives, tuple(left)
