"""Bypass tunnels, and which of them backs up each protected LSP (RFC 4090 6.2).

An LSP has a list of bypasses that would serve, the best first: round the next router or only round
the link, clear of its risk groups or not. The first that is up is its backup, and a lesser one is
made only when those before it are down. Bypasses are ordinary tunnels, and shared.
"""

from collections.abc import Iterator
from itertools import count

from msgspec import Struct
from msgspec.structs import replace

from rsvpd.address import format_address
from rsvpd.config.tunnel import MOST_TUNNELS, TunnelConfig
from rsvpd.metrics import ADDITIVE, Affinities, Bound, Metric, Recorded
from rsvpd.signaling.headend.headend import HeadEnd
from rsvpd.signaling.headend.tunnel import Origin, Tunnel, TunnelChanged
from rsvpd.signaling.lsr.reconcile import Reconciler
from rsvpd.signaling.lsr.trace import routers_in
from rsvpd.signaling.state import Backup, Lsp, Node, Route, nested
from rsvpd.signaling.state.notices import LspChanged
from rsvpd.units import SECOND
from rsvpd.wire.rsvp.objects import SessionAttribute

MOST_BYPASSES = 1000
_LINGER = 10 * SECOND  # an LSP that moves is followed by one that wants the same bypass


class Bypass(Struct, eq=False):
    tunnel: Tunnel
    interface: str  # that it protects
    round_node: bool
    users: dict[Lsp, None] = {}  # that use it, or would if it were up
    told: object = None  # what they last heard of it


class Bypasses:
    def __init__(self, node: Node, reconciler: Reconciler, head_end: HeadEnd) -> None:
        self.node, self._reconciler, self._head_end = node, reconciler, head_end
        self.known: dict[TunnelConfig, Bypass] = {}
        self._uses: dict[Lsp, list[Bypass]] = {}

    def lsp_changed(self, notice: LspChanged) -> None:
        self._choose(notice.lsp)

    def tunnel_changed(self, notice: TunnelChanged) -> None:
        tunnel = notice.tunnel
        bypass = self.known.get(tunnel.config) if tunnel.origin is Origin.BYPASS else None
        if bypass and bypass.tunnel is tunnel:
            link = self.node.adjacencies.get(tunnel)
            if bypass.told != (now := (tunnel.state, link, link and (link.carrier, link.mtu))):
                bypass.told = now
                for lsp in list(bypass.users):
                    self._choose(lsp)

    def _choose(self, lsp: Lsp) -> None:
        if lsp.on_bypass:
            return
        options, backup, uses = list(self._options(lsp)), None, []
        for config, merge in options:
            assert lsp.route
            if bypass := self._bypass(config, lsp.route, merge.round_node):
                uses.append(bypass)
                backup = self._through(bypass, merge)
                if bypass.tunnel.state != "down":
                    break
        for config, merge in options if lsp.backup and not backup else ():
            bypass = self.known.get(config)  # the one that it has serves until a better one is up
            old = bypass and self._through(bypass, merge)
            if bypass and old and lsp.backup and old.bypass is lsp.backup.bypass:
                backup, uses = old, [*uses, bypass]
        self._use(lsp, uses)
        if backup != lsp.backup:
            lsp.backup = backup
            self._reconciler.reconcile_reservation(lsp)

    def _through(self, bypass: Bypass, merge: Backup) -> Backup | None:
        link = self.node.adjacencies.get(bypass.tunnel)
        if not (link and link.carrier):
            return None
        return replace(merge, bypass=link, next_hop=nested(link.carrier, merge.label), mtu=link.mtu)

    def _use(self, lsp: Lsp, uses: list[Bypass]) -> None:
        for bypass in self._uses.pop(lsp, ()):
            bypass.users.pop(lsp, None)
            if not bypass.users:
                self.node.timers.set(bypass, self.node.now + _LINGER, self._retire)
        for bypass in uses:
            bypass.users[lsp] = None
            self._uses[lsp] = uses

    def _options(self, lsp: Lsp) -> Iterator[tuple[TunnelConfig, Backup]]:
        route, options = lsp.route, lsp.options
        reservation = lsp.reservation or (route and route.granted)
        if not (route and reservation and options.protected) or options.bidirectional:
            return
        router, recorded = self.node.ted.directory.router, reservation.record_route
        merges = [Backup(router(route.link.remote), reservation.label, recorded, False)]
        if options.attribute.flags & SessionAttribute.NODE_PROTECTION and recorded:
            for hop in routers_in(self.node, recorded)[1:2]:
                if hop.address and hop.label is not None:
                    merges.insert(
                        0, Backup(router(hop.address), hop.label, recorded[hop.start :], True)
                    )
        for merge in merges:
            config = self._config(lsp, route, merge)
            if srlgs := route.interface.link.srlgs:
                yield replace(config, exclude_srlg=srlgs), merge
            yield config, merge

    def _config(self, lsp: Lsp, route: Route, merge: Backup) -> TunnelConfig:
        directory, link, asked = self.node.ted.directory, route.link, lsp.options.fast_reroute
        objective, bounds = _goal(lsp, route, 1 + merge.round_node)
        affinities, to = lsp.options.attribute.affinities, merge.merge_point
        if asked:
            bounds += (Bound(Metric.HOPS, asked.hop_limit + 1),) * (asked.hop_limit < 255)
            affinities = Affinities(asked.exclude_any, asked.include_any, asked.include_all)
        config = TunnelConfig(
            to=format_address(directory.ipv6.get(to, link.remote) if route.request.ipv6 else to),
            objective=objective,
            bounds=bounds,
            best_effort=True,
            record=tuple(Recorded) if lsp.path_state.recording else (),
            exclude=(format_address(directory.router(link.remote)),) * merge.round_node,
            exclude_link=(format_address(link.local),),
            affinities=affinities,
        )
        return config.excluding(lsp.options.exclusions, self.node.ted.source)

    def _bypass(self, config: TunnelConfig, route: Route, round_node: bool) -> Bypass | None:
        tunnels, directory = self._head_end.tunnels, self.node.ted.directory
        room = len(self.known) < MOST_BYPASSES and len(tunnels) < MOST_TUNNELS
        if config not in self.known and room:
            stem = f"bypass-{route.interface.name}-{directory.name(directory.resolve(config.to))}"
            names = (f"{stem}-{number}" if number > 1 else stem for number in count(1))
            name = next(name for name in names if name not in tunnels)
            tunnel = self._head_end.add(name, config, Origin.BYPASS)
            self.known[config] = Bypass(tunnel, route.interface.name, round_node)
        return self.known.get(config)

    def _retire(self, bypass: Bypass) -> None:
        if not bypass.users:
            del self.known[bypass.tunnel.config]
            if self._head_end.tunnels.get(bypass.tunnel.name) is bypass.tunnel:
                self._head_end.delete(bypass.tunnel)


def _goal(lsp: Lsp, route: Route, spanned: int) -> tuple[tuple[Metric, ...], tuple[Bound, ...]]:
    """The LSP's objective, and what its segment's bounds leave for a way round `spanned` links.

    Only the router that expanded a segment was told them. Another goes by what is recorded: if
    any bypass keeps a bound on latency, the fastest does.
    """
    request, others = route.request, route.segment.links[spanned:]
    if not route.expanded:
        timed = (Metric(it) for it in lsp.path_state.recording if it is not Recorded.COST)
        return (next(timed, Metric.TE),), ()
    left = []
    for bound in request.bounds:
        rest = request.total(others, bound.metric) if bound.metric in ADDITIVE else 0
        if (bound.metric,) != request.objectives and rest is not None:
            left.append(Bound(bound.metric, max(bound.limit - rest, 0)))
    return request.objectives, tuple(left)
