"""Which IP traffic goes down which tunnel.

A tunnel states what it would carry, and its way in if it is up. The routes follow from all those
statements and from the IGP, and only what differs goes to the data plane. A prefix that tunnels
list is theirs, by weight. Any other goes to the `autoroute` tunnels that end nearest to it.
"""

from collections.abc import Callable, Iterable, Set
from typing import Literal

from msgspec import Struct

from rsvpd.address import Address, Prefix, covering, is_ipv6
from rsvpd.paths.igp import IgpNode
from rsvpd.signaling.actions import Install, Match, PrefixRoute, Share, TunnelRoute, Uninstall
from rsvpd.signaling.events import Installed
from rsvpd.signaling.state import Node
from rsvpd.units import MILLISECOND

_SETTLE = 20 * MILLISECOND  # a mesh comes up all at once


class Carrier(Struct, frozen=True):
    """A tunnel, or the way back of one, as IP routing sees it."""

    route: TunnelRoute
    prefixes: tuple[Prefix, ...] = ()
    autoroute: Literal["egress", "all"] | None = None
    egress: Address | None = None  # while it is up
    weight: int | None = None
    bandwidth: int = 0


class Steering:
    def __init__(self, node: Node) -> None:
        self.node = node
        self.carriers: dict[str, Carrier] = {}
        self._listed: dict[Prefix, list[str]] = {}  # by the carriers that are up
        self._autorouted: dict[Prefix, list[str]] = {}
        self._autoroutes: dict[str, list[Prefix]] = {}  # the same, by carrier
        self._installed: dict[Prefix, PrefixRoute] = {}
        self._inherited: set[Match] = set()  # from the last life, and not yet spoken for
        self._kept: dict[str, set[Match]] = {}  # inherited, while their carriers may come back

    def autoroutes(self, name: str) -> list[Prefix]:
        return [it for it in self._autoroutes.get(name, ()) if it not in self._listed]

    def covers(self, address: Address) -> bool:
        return any(it in self._installed or it in self._inherited for it in covering(address))

    def restore(self, inherited: Set[Match]) -> None:
        """Before any carrier is announced."""
        self._inherited = {it for it in inherited if not isinstance(it, int)}
        self.node.defer(self._disinherit)

    def announce(self, carrier: Carrier) -> None:
        """A new carrier, which is down. What it had in the last life stays for now."""
        name = carrier.route.name
        kept = self._inherited & {name, *carrier.prefixes}
        if kept or (carrier.autoroute and self._inherited):
            self._kept[name], self.carriers[name] = kept, carrier
        elif carrier.route.interface:
            self.carry(name, carrier)

    def carry(
        self, name: str, carrier: Carrier | None, then: Callable[[Installed], None] | None = None
    ) -> None:
        """None is for one that is gone, or carries nothing. `then` hears from the data plane."""
        old, kept = self.carriers.pop(name, None), self._kept.pop(name, None)
        touched = dict.fromkeys(self._autoroutes.get(name, ()))
        for prefix in old.prefixes if old else ():
            touched[prefix] = None
            if others := [it for it in self._listed.pop(prefix, ()) if it != name]:
                self._listed[prefix] = others
        if carrier:
            self.carriers[name] = carrier
            for prefix in dict.fromkeys(carrier.prefixes) if carrier.route.next_hop else ():
                touched[prefix] = None
                self._listed.setdefault(prefix, []).append(name)
        news = carrier and (then or kept is not None or carrier != old)
        self._apply(touched, [carrier.route] if carrier and news else [], then)
        if old and not carrier:
            self._uninstall([name])
        if (old and old.autoroute) or (carrier and carrier.autoroute):
            self._follow_soon()
            if kept is not None and not (carrier and carrier.route.next_hop):
                self._release()  # or its autoroutes would lead nowhere

    def reinstall(self) -> None:
        self.node.each(list(self.carriers), self._reinstall)

    def _reinstall(self, name: str) -> None:
        if (carrier := self.carriers.get(name)) and name not in self._kept:
            prefixes = [*carrier.prefixes, *self._autoroutes.get(name, ())]
            self._apply(prefixes, [carrier.route], None)

    def igp_changed(self) -> None:
        if any(it.autoroute for it in self.carriers.values()):
            self._follow_soon()

    def _apply(
        self,
        prefixes: Iterable[Prefix],
        tunnels: list[TunnelRoute],
        then: Callable[[Installed], None] | None,
    ) -> None:
        """A tunnel's routes are all given again with it, since a link takes its routes along."""
        routes, gone = [], []
        for prefix in prefixes:
            if route := self._route(prefix):
                if tunnels or route != self._installed.get(prefix):
                    routes.append(route)
                self._installed[prefix] = route
                self._inherited.discard(prefix)
            elif self._installed.pop(prefix, None) or self._abandoned(prefix):
                self._inherited.discard(prefix)
                gone.append(prefix)
        if then or tunnels or routes:
            ticket = self.node.ticket(then or self._report)
            self.node.actions.append(Install(ticket, (*tunnels, *routes)))
        self._uninstall(gone)

    def _route(self, prefix: Prefix) -> PrefixRoute | None:
        names = self._listed.get(prefix) or self._autorouted.get(prefix) or []
        known = (self.carriers.get(name) for name in sorted(names))
        carriers = [it for it in known if it and it.route.next_hop]
        if not carriers:
            return None
        shares = tuple(map(Share, (it.route for it in carriers), _weights(carriers)))
        heaviest = max(shares, key=lambda it: it.weight).tunnel
        assert heaviest.next_hop
        return PrefixRoute(prefix, heaviest.next_hop, min(it.route.mtu for it in carriers), shares)

    def _uninstall(self, matches: Iterable[Match]) -> None:
        if matches := tuple(matches):
            self.node.actions.append(Uninstall(matches))

    def _report(self, done: Installed) -> None:
        if done.error:
            self.node.report_limited("routes", "", f"a route is not installed: {done.error}")

    # Autoroute

    def _follow_soon(self) -> None:
        if self not in self.node.timers:
            self.node.timers.set(self, self.node.now + _SETTLE, self._follow_igp)

    def _follow_igp(self, _: object) -> None:
        old, self._autorouted = self._autorouted, self._shortcuts()
        self._autoroutes = {}
        for prefix, names in self._autorouted.items():
            for name in names:
                self._autoroutes.setdefault(name, []).append(prefix)
        new = self._autorouted
        self._apply([it for it in new | old if new.get(it) != old.get(it)], [], None)

    def _shortcuts(self) -> dict[Prefix, list[str]]:
        node = self.node
        egresses: dict[Prefix, list[str]] = {}
        tails: dict[bool, dict[IgpNode, list[str]]] = {}
        for name, it in sorted(self.carriers.items()):
            if it.autoroute and it.egress:
                router, ipv6 = node.ted.directory.router(it.egress), is_ipv6(it.egress)
                address = node.ted.directory.ipv6.get(router, it.egress) if ipv6 else router
                egresses.setdefault(Prefix.host(address), []).append(name)
                if it.autoroute == "all":
                    tails.setdefault(ipv6, {}).setdefault(router, []).append(name)
        # A default route is left out: the one in force is often a management network's.
        found = {
            prefix: sorted(name for tail in nearest for name in ending[tail])
            for ipv6, ending in tails.items()
            for prefix, nearest in node.ted.igp_routes().shortcuts(ending.keys()).items()
            if prefix.length and is_ipv6(prefix.address) == ipv6
        }
        return {it: names for it, names in (found | egresses).items() if not self._is_near(it)}

    def _is_near(self, prefix: Prefix) -> bool:
        """A route into a tunnel must not hide a neighbour."""
        return any(
            prefix.address in own and prefix.length >= own.length
            for interface in self.node.interfaces.values()
            for own in interface.addresses
            if interface.up
        )

    # What the last life left

    def _abandoned(self, match: Match) -> bool:
        return match in self._inherited and not any(match in it for it in self._kept.values())

    def _disinherit(self) -> None:
        """What nobody has claimed must not go on drawing traffic, but autoroutes take a while."""
        node = self.node
        self._inherited -= self.carriers.keys()
        if any(it.autoroute for it in self.carriers.values()):
            node.timers.set(self._release, node.settling_until, lambda release: release())
        else:
            self._release()

    def _release(self) -> None:
        claimed: set[Match] = set().union(*self._kept.values())
        stale, self._inherited = self._inherited - claimed, self._inherited & claimed
        self._uninstall(sorted(stale, key=lambda it: (isinstance(it, str), it)))


def _weights(carriers: list[Carrier]) -> list[int]:
    """As stated, where 1 stands for none; else by bandwidth; else equal."""
    if all(it.bandwidth and not it.weight for it in carriers):
        return [it.bandwidth for it in carriers]
    return [it.weight or 1 for it in carriers]
