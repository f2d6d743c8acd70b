"""What follows when an interface comes or goes, or one of its values changes."""

from collections.abc import Iterable

from rsvpd.config.router import Damping
from rsvpd.metrics import Metric, Recorded
from rsvpd.signaling.events import HostInterface, LinkMeasured, LinkOverridden
from rsvpd.signaling.gauge import Reading
from rsvpd.signaling.interface import Interface
from rsvpd.signaling.lsp import Fault
from rsvpd.signaling.node import Node
from rsvpd.signaling.timers import NEVER
from rsvpd.signaling.watch import Watch
from rsvpd.wire.rsvp import errors

_LOOPBACK_NETWORK = 127
_DEFAULT_DAMPING = Damping()


class Links:
    def __init__(self, node: Node, watch: Watch) -> None:
        self.node = node
        self._watch, self._paths = watch, watch.paths
        self._hosts: dict[str, HostInterface] = {}

    def host_changed(self, hosts: Iterable[HostInterface]) -> None:
        node = self.node
        self._hosts = {host.name: host for host in hosts}
        held = {own.address for host in self._hosts.values() for own in host.addresses}
        node.has_router_id = node.router_id in held
        node.addresses = {node.router_id, *(a for a in held if a >> 24 != _LOOPBACK_NETWORK)}
        self.update()

    def update(self) -> None:
        """Bring every interface into line with the configuration, the host and the topology."""
        node, configured = self.node, self.node.config.interfaces_among(self._hosts)
        for name in [name for name in node.interfaces if name not in configured]:
            interface = node.interfaces[name]
            why = "is no longer configured" if name in self._hosts else "is gone"
            self._cut(interface, why)  # while it can still send the tears
            node.timers.cancel(interface)
            del node.interfaces[name]
            self._watch.topology_changed()
        resized = []
        for name, config in configured.items():
            interface = node.interfaces.setdefault(name, Interface(name, config))
            interface.config = config
            if self._attach(interface, self._hosts.get(name)):
                resized.append(interface)
        advertised = {i.name: link for link, i in reversed(list(node.ted.own_links())) if i}
        for interface in node.interfaces.values():
            interface.advertised = advertised.get(interface.name)
            self._resolve(interface)
        for interface in resized:
            for lsp in [*interface.leaving, *interface.arriving]:
                self._paths.reexamine(lsp)

    def measured(self, event: LinkMeasured) -> None:
        node = self.node
        if interface := node.interfaces.get(event.interface):
            for metric, value in event.values.items():
                kind = Metric.UTILIZATION if metric is Metric.RESERVED_UTILIZATION else metric
                damping = node.config.damping.get(kind, _DEFAULT_DAMPING)
                interface.gauges[metric].sample(
                    value, event.source, node.now, event.lifetime, damping
                )
            self._resolve(interface)

    def overridden(self, event: LinkOverridden) -> None:
        now, interface = self.node.now, self.node.interfaces[event.interface]
        expires = now + event.lifetime if event.lifetime else NEVER
        for metric, value in event.values.items():
            reading = None if value is None else Reading(value, "command", now, now, expires)
            interface.gauges[metric].override = reading
        self._resolve(interface)

    def _attach(self, interface: Interface, host: HostInterface | None) -> bool:
        """Take the host's new view of an interface, and say whether only its MTU changed."""
        old, state = interface.host, interface.state
        if host == old:
            return False
        interface.host = host
        same_link = bool(old and host and old.index == host.index and interface.up)
        kept = same_link and set(old.addresses if old else ()) <= set(interface.addresses)
        if not kept:
            self._cut(interface, "lost an address" if interface.up else "is down")
        if interface.state != state:
            text = (
                f"{interface.name} is {interface.state.replace('no-address', 'without an address')}"
            )
            self.node.report("interface", interface.name, text, warning=state == "up")
        self._watch.topology_changed()
        return kept and bool(old and old.mtu != interface.mtu)

    def _cut(self, interface: Interface, why: str) -> None:
        fault = Fault(errors.NO_ROUTE, self.node.router_id, f"{interface.name} {why}")
        for lsp in list(interface.arriving):
            self._paths.disown(lsp)
        for lsp in list(interface.leaving):
            self._paths.fail(lsp, fault)

    def _age(self, interface: Interface) -> None:
        for gauge in interface.gauges.values():
            gauge.age(self.node.now)
        self._resolve(interface)

    def _resolve(self, interface: Interface) -> None:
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
        self._watch.topology_changed()
        if interface.link.capacity != old.capacity:
            self._paths.preempt(interface)
        for lsp in list(interface.leaving):
            if not changed.isdisjoint(lsp.offer.recording):
                self._paths.reexamine(lsp)
            elif changed or interface.link.bandwidth != old.bandwidth:
                lsp.outdated = True  # only its ADSPEC differs, which can wait for the refresh


def _recordable(interface: Interface) -> dict[Recorded, object]:
    link, gauges = interface.link, interface.gauges
    return {
        Recorded.COST: (link.te_metric, link.igp_metric),
        Recorded.LATENCY: (link.latency, gauges[Metric.LATENCY].anomalous),
        Recorded.JITTER: (link.jitter, gauges[Metric.JITTER].anomalous),
    }
