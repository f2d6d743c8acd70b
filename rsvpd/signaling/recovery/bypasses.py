"""Bypass tunnels, and which of them backs up each protected LSP (RFC 4090 6.2).

An LSP has a list of bypasses that would serve, the best first: round the next router or only round
the link, clear of its risk groups or not. The first that is up is its backup, and a lesser one is
made only when those before it are down. Bypasses are ordinary tunnels, and shared.

LSPs that ask for bandwidth protection share a bypass of their own, which reserves their sum.
"""

import math
from collections.abc import Hashable, Iterator
from itertools import count

from msgspec import Struct
from msgspec.structs import replace

from rsvpd.address import format_address
from rsvpd.config.tunnel import MOST_TUNNELS, TunnelConfig
from rsvpd.metrics import ADDITIVE, Affinities, Bound, Metric, Recorded
from rsvpd.signaling.headend.headend import HeadEnd
from rsvpd.signaling.headend.tunnel import Origin, Tunnel, TunnelChanged
from rsvpd.signaling.lsr.admission import share_of
from rsvpd.signaling.lsr.reconcile import Reconciler
from rsvpd.signaling.lsr.trace import routers_in
from rsvpd.signaling.state import Backup, Lsp, Node, Route, nested
from rsvpd.signaling.state.notices import LspChanged
from rsvpd.units import MILLISECOND, SECOND
from rsvpd.wire.rsvp.intserv import bits_per_second
from rsvpd.wire.rsvp.objects import SessionAttribute

MOST_BYPASSES = 1000
_ROUNDING = 1.000001  # a bandwidth has 24 bits on the wire
_LINGER = 10 * SECOND  # an LSP that moves is followed by one that wants the same bypass
_LINGER_RESERVING = SECOND  # the LSPs that move may need its bandwidth
_SETTLE = 50 * MILLISECOND  # before a bypass is resized, since LSPs come in bursts


class Bypass(Struct, eq=False):
    key: TunnelConfig  # with a token bandwidth if it reserves
    tunnel: Tunnel
    interface: str  # that it protects
    next_router: str
    round_node: bool
    users: dict[Lsp, None] = {}  # that use it, or would if it were up
    covered: set[Lsp] = set()  # those whose bandwidth it holds
    told: object = None  # what they last heard of it


class Bypasses:
    def __init__(self, node: Node, reconciler: Reconciler, head_end: HeadEnd) -> None:
        self.node, self._reconciler, self._head_end = node, reconciler, head_end
        self.known: dict[TunnelConfig, Bypass] = {}
        self._by_tunnel: dict[Tunnel, Bypass] = {}
        self._uses: dict[Lsp, list[Bypass]] = {}

    def lsp_changed(self, notice: LspChanged) -> None:
        self._choose(notice.lsp)

    def tunnel_changed(self, notice: TunnelChanged) -> None:
        tunnel = notice.tunnel
        if bypass := self._by_tunnel.get(tunnel):
            self._resize_soon(bypass)
            link = self.node.adjacencies.get(tunnel)
            if bypass.told != (now := (tunnel.state, link, link and (link.carrier, link.mtu))):
                bypass.told = now
                for lsp in list(bypass.users):
                    self._choose(lsp)

    def _choose(self, lsp: Lsp) -> None:
        if lsp.on_bypass:  # it cannot change, so no other need hold bandwidth for it
            link, taken = self.node.adjacencies.get, lsp.backup and lsp.backup.bypass
            self._use(lsp, [it for it in self._uses.get(lsp, ()) if link(it.tunnel) is taken])
            return
        options, backup, uses = list(self._options(lsp)), None, []
        for config, merge in options:
            if bypass := self._bypass(config, lsp, merge.round_node):
                uses.append(bypass)
                backup = self._through(bypass, merge, lsp)
                if bypass.tunnel.state != "down":
                    break
        for config, merge in options if lsp.backup and not backup else ():
            bypass = self.known.get(config)  # the one that it has serves until a better one is up
            old = bypass and self._through(bypass, merge, lsp)
            if bypass and old and lsp.backup and old.bypass is lsp.backup.bypass:
                backup, uses = old, [*uses, bypass]
        self._use(lsp, uses)
        if backup != lsp.backup:
            lsp.backup = backup
            self._reconciler.reconcile_reservation(lsp)

    def _through(self, bypass: Bypass, merge: Backup, lsp: Lsp) -> Backup | None:
        link = self.node.adjacencies.get(bypass.tunnel)
        if not (link and link.carrier):
            return None
        way, covered = nested(link.carrier, merge.label), lsp in bypass.covered
        return replace(merge, bypass=link, next_hop=way, mtu=link.mtu, guaranteed=covered)

    def _use(self, lsp: Lsp, uses: list[Bypass]) -> None:
        for bypass in self._uses.pop(lsp, ()):
            if bypass not in uses:
                bypass.users.pop(lsp, None)
                self._resize_soon(bypass)
            if not bypass.users:
                linger = _LINGER_RESERVING if bypass.key.min_bandwidth else _LINGER
                self.node.timers.set(bypass, self.node.now + linger, self._retire)
        for bypass in uses:
            bypass.users[lsp] = None
            self._uses[lsp] = uses
            self._resize_soon(bypass)

    def _resize_soon(self, bypass: Bypass) -> None:
        if bypass.key.min_bandwidth and (self, bypass) not in self.node.timers:
            self.node.timers.set((self, bypass), self.node.now + _SETTLE, self._resize)

    def _resize(self, timer: tuple[object, Bypass]) -> None:
        """If it cannot have the whole sum, what it has goes to the LSPs that came first."""
        bypass, shares = timer[1], dict[Hashable, int]()
        tunnel, covered = bypass.tunnel, set()
        left = tunnel.active.bandwidth if tunnel.active else 0
        for lsp in bypass.users:
            share = share_of(lsp.path)
            shares[share] = max(shares.get(share, 0), _bandwidth_to_protect(lsp))
        for share, bandwidth in shares.items():
            if bandwidth <= left * _ROUNDING:
                covered.add(share)
                left -= bandwidth
        if shares and tunnel in self._by_tunnel:
            sizes = sum(shares.values()), min(shares.values()) or None
            if sizes != (tunnel.config.bandwidth, tunnel.config.min_bandwidth):
                config = replace(bypass.key, bandwidth=sizes[0], min_bandwidth=sizes[1])
                self._head_end.change(tunnel, config)
        was, bypass.covered = (
            bypass.covered,
            {it for it in bypass.users if share_of(it.path) in covered},
        )
        self.node.each(
            [it for it in bypass.users if (it in was) != (it in bypass.covered)], self._choose
        )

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
            srlgs = route.interface.link.srlgs
            configs = [replace(config, exclude_srlg=srlgs), config] if srlgs else [config]
            if _bandwidth_to_protect(lsp):
                hold = options.attribute.hold_priority
                yield from (
                    (replace(it, bandwidth=1, min_bandwidth=1, hold_priority=hold), merge)
                    for it in configs
                )
            yield from ((it, merge) for it in configs)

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

    def _bypass(self, config: TunnelConfig, lsp: Lsp, round_node: bool) -> Bypass | None:
        tunnels, directory, route = self._head_end.tunnels, self.node.ted.directory, lsp.route
        assert route
        room = len(self.known) < MOST_BYPASSES and len(tunnels) < MOST_TUNNELS
        if config not in self.known and room:
            stem = f"bypass-{route.interface.name}-{directory.name(directory.resolve(config.to))}"
            names = (f"{stem}-{number}" if number > 1 else stem for number in count(1))
            name = next(name for name in names if name not in tunnels)
            needed = _bandwidth_to_protect(lsp) if config.min_bandwidth else 0
            sized = replace(config, bandwidth=needed, min_bandwidth=needed or None)
            tunnel = self._head_end.add(name, sized, Origin.BYPASS)
            bypass = Bypass(
                config, tunnel, route.interface.name, directory.name(route.link.remote), round_node
            )
            self.known[config] = self._by_tunnel[tunnel] = bypass
        return self.known.get(config)

    def _retire(self, bypass: Bypass) -> None:
        if not bypass.users:
            del self.known[bypass.key], self._by_tunnel[bypass.tunnel]
            if self._head_end.tunnels.get(bypass.tunnel.name) is bypass.tunnel:
                self._head_end.delete(bypass.tunnel)


def _bandwidth_to_protect(lsp: Lsp) -> int:
    """RFC 4090 4.1, 4.3."""
    asked, flags = lsp.options.fast_reroute, lsp.options.attribute.flags
    if asked and 0 < asked.rate < math.inf:
        return bits_per_second(asked.rate)
    return lsp.path.bandwidth if flags & SessionAttribute.BANDWIDTH_PROTECTION else 0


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
