"""What follows when an interface comes or goes, or one of its values changes."""

from collections.abc import Iterable

from msgspec.structs import replace

from rsvpd.address import Prefix, autonomous_system, is_ipv6, is_loopback, unnumbered
from rsvpd.config.router import Damping
from rsvpd.metrics import Metric, Recorded
from rsvpd.signaling.actions import Divert
from rsvpd.signaling.events import HostInterface, LinkMeasured, LinkOverridden
from rsvpd.signaling.gauge import Reading
from rsvpd.signaling.interface import Interface
from rsvpd.signaling.lsp import Fault, Lsp
from rsvpd.signaling.neighbor import Neighbor
from rsvpd.signaling.node import Node
from rsvpd.signaling.timers import NEVER
from rsvpd.signaling.watch import Watch
from rsvpd.wire.rsvp import errors

_DEFAULT_DAMPING = Damping()


class Links:
    def __init__(self, node: Node, watch: Watch) -> None:
        self.node = node
        self.paths, self.topology_changed = watch.paths, watch.topology_changed
        self.hosts: dict[str, HostInterface] = {}

    def host_changed(self, hosts: Iterable[HostInterface]) -> None:
        self.hosts = {host.name: host for host in hosts}
        self.update()

    def update(self) -> None:
        """Bring every interface into line with the configuration, the host and the topology."""
        node, configured = self.node, self.node.config.interfaces_among(self.hosts)
        for name in [name for name in node.interfaces if name not in configured]:
            self.remove(
                node.interfaces.pop(name),
                "is no longer configured" if name in self.hosts else "is gone",
            )
        resized = []
        for name, config in configured.items():
            interface = node.interfaces.setdefault(name, Interface(name, config))
            interface.config = config
            if self._attach(interface, self.hosts.get(name)):
                resized.append(interface)
        self._list_addresses()
        for neighbor in node.neighbors():
            neighbor.router = node.ted.directory.router(neighbor.address)
        advertised = {i.name: link for link, i in reversed(list(node.ted.own_links())) if i}
        for interface in node.interfaces.values():
            interface.advertised = advertised.get(interface.name)
            if interface.config.link_id and interface.advertised and not interface.peer:
                interface.attach(interface.host, interface.advertised.remote)
            self.resolve(interface)
        for interface in resized:
            node.each([*interface.leaving, *interface.arriving], self.paths.reexamine)

    def remove(self, interface: Interface, why: str) -> None:
        self.topology_changed()
        self._cut(interface, why)  # while it can still send the tears
        interface.attach(None, None)
        self.node.timers.cancel(interface)

    def set_dead(self, neighbor: Neighbor, dead: bool) -> None:
        if neighbor.dead != dead:
            neighbor.dead = dead
            self.topology_changed()

    def neighbor_silent(self, neighbor: Neighbor) -> None:
        """It may only be restarting, but a bypass costs nothing."""
        node, name = self.node, neighbor.interface.name if neighbor.interface else ""
        node.actions.append(Divert(name, neighbor.address, True))
        for lsp in node.lsps.shared_with(neighbor)[1]:
            self.paths.rescue(lsp)
        node.defer(lambda: node.actions.append(Divert(name, neighbor.address, False)))

    def neighbor_lost(self, neighbor: Neighbor, why: str) -> None:
        who = self.node.ted.directory.introduce(neighbor.address)
        self._fail(*self.node.lsps.shared_with(neighbor), f"{who} {why}")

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
        node.addresses = {*held, *links, *filter(None, names)}
        own = tuple(Prefix.host(it) for it in names[:2] if it)
        node.bypassed.attach(HostInterface(node.bypassed.name, 0, True, 0, own), None)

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

    def _attach(self, interface: Interface, host: HostInterface | None) -> bool:
        """Take the host's new view of an interface, and say whether only its MTU changed."""
        old, state = interface.host, interface.state
        config = interface.config
        if host and config.link_id:
            own = Prefix.host(unnumbered(self.node.router_id, config.link_id))
            host = replace(host, addresses=(own, *host.addresses))
        interface.attach(host, config.neighbor)
        if host == old:
            return False
        self.topology_changed()  # before any LSP looks for another way
        same_link = bool(old and host and old.index == host.index and interface.up)
        kept = same_link and set(old.addresses if old else ()) <= set(interface.addresses)
        if not kept:
            self._cut(interface, "lost an address" if interface.up else "is down")
        if interface.state != state:
            text = (
                f"{interface.name} is {interface.state.replace('no-address', 'without an address')}"
            )
            self.node.report("interface", interface.name, text, warning=state == "up")
        return kept and bool(old and old.mtu != interface.mtu)

    def _cut(self, interface: Interface, why: str) -> None:
        self._fail(list(interface.arriving), list(interface.leaving), f"{interface.name} {why}")

    def _fail(self, arriving: list[Lsp], leaving: list[Lsp], reason: str) -> None:
        lost = [lsp for lsp in leaving if not self.paths.rescue(lsp)]
        for lsp in arriving:
            self.paths.lose_upstream(lsp)
        for lsp in lost:
            self.paths.fail(lsp, Fault(errors.NO_ROUTE, self.node.router_id, reason))

    def _age(self, interface: Interface) -> None:
        for gauge in interface.gauges.values():
            gauge.age(self.node.now)
        self.resolve(interface)

    def resolve(self, interface: Interface) -> None:
        """Tell both ends of each LSP that recorded a changed value (recording draft 4.3)."""
        node = self.node
        old, old_values = interface.link, _recordable(interface)
        was_anomalous = {metric: gauge.anomalous for metric, gauge in interface.gauges.items()}
        interface.resolve()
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
        self.topology_changed()
        if interface.link.capacity != old.capacity:
            self.paths.preempt(interface)

        def tell(lsp: Lsp) -> None:
            if not changed.isdisjoint(lsp.offer.recording):
                self.paths.reexamine(lsp)
            elif lsp in node.lsps:
                self.paths.outdate(lsp)  # only its ADSPEC differs

        if changed or interface.link.bandwidth != old.bandwidth:
            node.each(
                [*interface.leaving, *(it for it in interface.arriving if it.path.bidirectional)],
                tell,
            )


def _recordable(interface: Interface) -> dict[Recorded, object]:
    link, gauges = interface.link, interface.gauges
    return {
        Recorded.COST: (link.te_metric, link.igp_metric),
        Recorded.LATENCY: (link.latency, gauges[Metric.LATENCY].anomalous),
        Recorded.JITTER: (link.jitter, gauges[Metric.JITTER].anomalous),
    }
