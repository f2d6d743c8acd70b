"""What follows when an interface comes or goes, or one of its values changes."""

from collections.abc import Iterable
from functools import partial

from msgspec.structs import replace

from rsvpd.address import Prefix, autonomous_system, is_ipv6, is_loopback, unnumbered
from rsvpd.config.router import Damping
from rsvpd.metrics import Metric, Recorded
from rsvpd.paths.prune import barred_links
from rsvpd.signaling.events import HostInterface, LinkMeasured, LinkOverridden
from rsvpd.signaling.lsr.lifecycle import Lifecycle
from rsvpd.signaling.lsr.reconcile import Reconciler
from rsvpd.signaling.state import Fault, Interface, Lsp, LspTable, Node
from rsvpd.signaling.state.gauge import Reading
from rsvpd.signaling.state.notices import LinkLost, Overbooked
from rsvpd.signaling.timers import NEVER
from rsvpd.wire.rsvp.errors import BLOCKED_BY_EXCLUSION

_DEFAULT_DAMPING = Damping()


class Links:
    def __init__(
        self, node: Node, lsps: LspTable, lifecycle: Lifecycle, reconciler: Reconciler
    ) -> None:
        self.node, self._lsps, self._lifecycle, self._reconciler = node, lsps, lifecycle, reconciler
        self.hosts: dict[str, HostInterface] = {}

    def host_changed(self, hosts: Iterable[HostInterface]) -> None:
        self.hosts = {host.name: host for host in hosts}
        self.update()

    def update(self) -> None:
        """Bring every interface into line with the configuration, the host and the topology."""
        node, configured = self.node, self.node.config.interfaces_among(self.hosts)
        for name in [name for name in node.interfaces if name not in configured]:
            why = "is no longer configured" if name in self.hosts else "is gone"
            self.remove(node.interfaces.pop(name), why)
        for name, config in configured.items():
            interface = node.interfaces.setdefault(name, Interface(name, config))
            interface.config = config
            self._attach(interface, self.hosts.get(name))
        self._list_addresses()
        for neighbor in node.neighbors():
            neighbor.router = node.ted.directory.router(neighbor.address)
        advertised = {i.name: link for link, i in reversed(list(node.ted.own_links())) if i}
        for interface in node.interfaces.values():
            interface.advertised = advertised.get(interface.name)
            if interface.config.link_id and interface.advertised and not interface.peer:
                interface.attach(interface.host, interface.advertised.remote)
            self.resolve(interface)

    def remove(self, interface: Interface, why: str) -> None:
        node = self.node
        node.topology_changed()
        node.timers.cancel(interface)
        node.announce(LinkLost(interface, f"{interface.name} {why}"))
        node.defer(partial(interface.attach, None, None))  # until then it can send the tears

    def reexamine(self, interface: Interface) -> None:
        lsps = self._lsps.leaving(interface) + self._lsps.arriving(interface)
        self.node.each(lsps, self._lifecycle.reexamine)

    def _list_addresses(self) -> None:
        node, config = self.node, self.node.config
        hosts = sorted(self.hosts.values(), key=lambda host: host.name != "lo")
        held = [own.address for it in hosts for own in it.addresses if not is_loopback(own.address)]
        node.has_router_id = node.router_id in held
        stated = config.ipv6_address or node.ted.directory.ipv6.get(node.router_id)
        node.ipv6_address = stated or next(filter(is_ipv6, held), None)
        number = config.as_ or node.ted.directory.ases.get(node.router_id)
        links = (
            own.address
            for it in (*node.interfaces.values(), *node.adjacencies.values())
            for own in it.addresses
        )
        names = node.router_id, node.ipv6_address, number and autonomous_system(number)
        node.set_addresses((*held, *links, *filter(None, names)))
        own = tuple(Prefix.host(it) for it in names[:2] if it)
        node.bypassed.attach(HostInterface(node.bypassed.name, 0, True, 0, own), None)
        node.bypassed.resolve(config.policy)

    def measured(self, event: LinkMeasured) -> None:
        node = self.node
        if interface := node.interfaces.get(event.interface):
            for metric, value in event.values.items():
                kind = Metric.UTILIZATION if metric is Metric.RESERVED_UTILIZATION else metric
                damping = node.config.damping.get(kind, _DEFAULT_DAMPING)
                interface.gauges[metric].sample(
                    value, event.source, node.now, event.lifetime, damping
                )
            self.resolve(interface)

    def overridden(self, event: LinkOverridden) -> None:
        now, interface = self.node.now, self.node.interfaces[event.interface]
        expires = now + event.lifetime if event.lifetime else NEVER
        for metric, value in event.values.items():
            reading = None if value is None else Reading(value, "command", now, now, expires)
            interface.gauges[metric].override = reading
        self.resolve(interface)

    def _attach(self, interface: Interface, host: HostInterface | None) -> None:
        node, config = self.node, interface.config
        old, state = interface.host, interface.state
        if host and config.link_id:
            own = Prefix.host(unnumbered(node.router_id, config.link_id))
            host = replace(host, addresses=(own, *host.addresses))
        interface.attach(host, config.neighbor)
        if host == old:
            return
        node.topology_changed()
        same_link = old and host and old.index == host.index and interface.up
        if not (old and same_link and set(old.addresses) <= set(interface.addresses)):
            why = "lost an address" if interface.up else "is down"
            node.announce(LinkLost(interface, f"{interface.name} {why}"))
        elif old.mtu != interface.mtu:
            self.reexamine(interface)
        if interface.state != state:
            now = interface.state.replace("no-address", "without an address")
            text = f"{interface.name} is {now}"
            node.report("interface", interface.name, text, warning=state == "up")

    def _age(self, interface: Interface) -> None:
        for gauge in interface.gauges.values():
            gauge.age(self.node.now)
        self.resolve(interface)

    def resolve(self, interface: Interface) -> None:
        """Tell both ends of each LSP that recorded a changed value (recording draft 4.3)."""
        node = self.node
        old, old_values = interface.link, _recordable(interface)
        was_anomalous = {metric: gauge.anomalous for metric, gauge in interface.gauges.items()}
        interface.resolve(node.config.policy)
        deadline = min(gauge.deadline for gauge in interface.gauges.values())
        node.timers.set(interface, deadline, self._age)
        for metric, gauge in interface.gauges.items():
            if gauge.anomalous != was_anomalous[metric]:
                state = "anomalous" if gauge.anomalous else "normal again"
                text = f"the {metric} of {interface.name} is {state}"
                node.report("link", interface.name, text, warning=gauge.anomalous)
        changed = {m for m, value in _recordable(interface).items() if value != old_values[m]}
        if interface.link == old and not changed:
            return
        node.topology_changed()
        if interface.link.capacity != old.capacity:
            node.announce(Overbooked(interface.pool))
        if interface.link.beneath not in ((), old.beneath):
            node.each(self._lsps.leaving(interface), self._hold_to_exclusions)

        def tell(lsp: Lsp) -> None:
            if not changed.isdisjoint(lsp.path_state.recording):
                self._lifecycle.reexamine(lsp)
            else:
                self._reconciler.outdate(lsp)  # only its ADSPEC differs

        if changed or interface.link.bandwidth != old.bandwidth:
            back = [it for it in self._lsps.arriving(interface) if it.reverse]
            node.each(self._lsps.leaving(interface) + back, tell)

    def _hold_to_exclusions(self, lsp: Lsp) -> None:
        """The forwarding adjacency that it rides on has moved."""
        node, route = self.node, lsp.route
        if route and route.link.id in barred_links(node.ted.topology(), route.request.unfussy):
            reason = f"{route.interface.name} now crosses what it excludes"
            self._lifecycle.fail(lsp, Fault(BLOCKED_BY_EXCLUSION, node.router_id, reason))


def _recordable(interface: Interface) -> dict[Recorded, object]:
    link, gauges = interface.link, interface.gauges
    return {
        Recorded.COST: (link.te_metric, link.igp_metric),
        Recorded.LATENCY: (link.latency, gauges[Metric.LATENCY].anomalous),
        Recorded.JITTER: (link.jitter, gauges[Metric.JITTER].anomalous),
    }
