"""One RSVP-TE router, as a value: `handle` takes an event and the time, and returns actions."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from random import Random
from typing import Any

from rsvpd.address import format_address
from rsvpd.config.convert import load
from rsvpd.config.document import Invalid, under
from rsvpd.config.router import RouterConfig, check_count, check_places, check_traffic
from rsvpd.config.tunnel import TunnelConfig
from rsvpd.router.procedures import Procedures
from rsvpd.router.reception import Reception
from rsvpd.signaling import events
from rsvpd.signaling.actions import Action, Send
from rsvpd.signaling.headend.tunnel import Origin, Tunnel
from rsvpd.signaling.oam.ping import ask_echo
from rsvpd.signaling.state import Lsp
from rsvpd.signaling.timers import NEVER
from rsvpd.text import abridged, suggestion

_TIMERS_AT_ONCE = 256  # then the host gets its loop back
_SLEW = 0.3
_FIXED_KEYS = ("router_id", "code_points", "labels", "dataplane", "control_socket", "state_dir")


class Router(Procedures):
    def __init__(self, config: RouterConfig, now: int, random: Random) -> None:
        super().__init__(config, now, random)
        node = self.node
        self._handlers: dict[type, Callable[[Any], None]] = {
            events.PacketReceived: Reception(self).receive,
            events.Punted: self.punts.receive,
            events.EchoAsked: self._ask_echo,
            events.TimePassed: lambda _: node.timers.fire(node.now, _TIMERS_AT_ONCE),
            events.Computed: node.answered,
            events.RouteFound: node.answered,
            events.Installed: node.answered,
            events.Accepted: self.services.accept,
            events.Connected: self._stream,
            events.Secured: self._stream,
            events.Received: self._stream,
            events.Disconnected: self._stream,
            events.ServersAsked: self._ask_servers,
            events.InterfacesChanged: self._load_interfaces,
            events.TopologyChanged: self._load_topology,
            events.LinkMeasured: self.links.measured,
            events.LinkOverridden: self._override,
            events.Reconfigured: self._reconfigure,
            events.TunnelAdded: self._add_tunnel,
            events.TunnelDeleted: lambda event: self._delete_tunnel(self.tunnel(event.name)),
            events.ReoptimizeRequested: lambda it: self.head_end.reoptimize(self.tunnel(it.name)),
            events.NeighborCleared: self._clear_neighbor,
            events.ForwardingLost: self._reinstall,
            events.Started: self._start,
            events.Stopping: self._stop,
        }
        self.reconfiguring = 0  # reloads whose tunnels have not all had their turn
        self.links.update()

    @property
    def next_wake(self) -> int | None:
        """When the router needs a `TimePassed`."""
        when = self.node.timers.next
        return None if when >= NEVER else when

    def handle(self, event: events.Event, now: int) -> list[Action]:
        """An operator's event that cannot be obeyed raises ValueError, and changes nothing."""
        return self.handle_all((event,), now)

    def handle_all(self, happened: Iterable[events.Event], now: int) -> list[Action]:
        """The messages that several events cause can share Bundles."""
        node = self.node
        node.now = now
        for event in happened:
            self._handlers[type(event)](event)
            node.settle()
        self.delivery.flush()
        actions = node.finish()
        return list(map(self._outside_tunnels, actions)) if self.steering.carriers else actions

    def _outside_tunnels(self, action: Action) -> Action:
        """A message for a distant router goes the IGP's way, not down a tunnel that may be dead."""
        if isinstance(action, Send) and action.interface is None:
            hidden = self.steering.covers(action.next_hop)
            if way := hidden and self.node.ted.igp_next_hop(action.next_hop):
                return Send(way[0].name, way[1], action.datagram)
        return action

    def tunnel(self, name: str) -> Tunnel:
        if name not in self.head_end.tunnels:
            _check_known(name, "tunnel", list(self.head_end.tunnels))
        return self.head_end.tunnels[name]

    def lsp_to_test(self, name: str, standby: bool) -> Lsp:
        tunnel = self.tunnel(name)
        chosen = tunnel.standby if standby else tunnel.active
        if not (chosen and chosen.lsp and chosen.lsp.next_hop):
            why = tunnel.standby_trouble if standby else tunnel.trouble and tunnel.trouble.text
            lacking = f"{name} has no {'standby' if standby else 'LSP'} that is up"
            raise ValueError(f"{lacking}: {why}" if why else lacking)
        return chosen.lsp

    def _ask_echo(self, event: events.EchoAsked) -> None:
        ask_echo(self.node, self.requests, self.lsp_to_test(event.name, event.standby), event)

    def _stream(self, event: events.StreamEvent) -> None:
        stream = self.node.streams.get(event.stream)
        if stream is None:  # we have hung up
            return
        match event:
            case events.Received():
                stream.received(event.data)
            case events.Disconnected():
                stream.disconnected(event.reason)
            case events.Secured():
                stream.secured()
            case events.Connected():
                stream.connected()

    def _ask_servers(self, event: events.ServersAsked) -> None:
        self.node.config.check_servers(event.servers)
        self.services.servers.ask(event.servers, event.question, event.done, at_once=event.at_once)

    def _override(self, event: events.LinkOverridden) -> None:
        _check_known(event.interface, "interface", list(self.node.interfaces))
        self.links.overridden(event)

    def _clear_neighbor(self, event: events.NeighborCleared) -> None:
        name, senders = self.node.ted.directory.name, defaultdict(set)
        for it in self.node.neighbors():
            interface = it.interface.name if it.interface else None
            addresses = map(format_address, filter(None, (it.address, it.router)))
            for word in filter(None, (name(it.address), *addresses, interface)):
                senders[word].add((interface, it.address))
        _check_known(event.name, "neighbour", list(senders))
        event.done(sum(map(self.integrity.forget, senders[event.name])))

    def _reinstall(self, event: events.ForwardingLost) -> None:
        what = abridged(event.what)
        self.node.report_limited("host", "", f"another program undid {what}; putting it back")
        self.steering.reinstall()
        self.node.each(list(self.lsps), self.switching.reinstall)

    def _load_interfaces(self, event: events.InterfacesChanged) -> None:
        self.links.host_changed(event.interfaces)
        self.steering.igp_changed()
        self.hellos.look_around()

    def _load_topology(self, event: events.TopologyChanged) -> None:
        ted, topology = self.node.ted, event.topology
        old, new = (
            (it.links, it.down, it.directory.names, it.skipped, it.borders)
            for it in (ted.source, topology)
        )
        rerouted = topology.igp != ted.source.igp
        if new != old or rerouted:
            ted.load(topology)
            self.steering.igp_changed()
        if new != old:
            self.links.update()
            self.hellos.look_around()
            self.node.topology_changed()

    def _add_tunnel(self, event: events.TunnelAdded) -> None:
        self._check_new(event.name, event.config)
        self._check_free(event.name, event.config)
        check_places(event.config, self.node.ted.directory, self.node.router_id)
        self.head_end.add(event.name, event.config, Origin.COMMAND)
        self.node.remember("tunnels", event.name, event.written)

    def _delete_tunnel(self, tunnel: Tunnel) -> None:
        if tunnel.origin is Origin.BYPASS:
            raise ValueError(f"{tunnel.name} goes by itself, when no LSP needs it")
        self.head_end.delete(tunnel)
        self.node.remember("tunnels", tunnel.name, None)

    def _start(self, event: events.Started) -> None:
        node, stored = self.node, event.stored
        self.integrity.restore(stored.get("integrity", {}))
        self.restart.restore(stored.get("labels", {}), event.inherited, stored.get("life", {}))
        self.repairs.restore(stored.get("repairs", {}))
        self.steering.restore(event.inherited)
        self.tail_end.restore()
        self.identities.restore(stored.get("heads", {}))
        self._configure(node.config)
        for name in node.config.tunnels:
            self._follow_config(name)
        for name, written in stored.get("tunnels", {}).items():
            try:
                self._check_new(name, config := load(written, TunnelConfig))
                self.head_end.add(name, config, Origin.COMMAND)
            except ValueError as error:  # it stays in the store, for when the cause is mended
                node.report(
                    "restart", name, f"the stored tunnel {name} is left out: {error}", warning=True
                )

    def _check_new(self, name: str, config: TunnelConfig) -> None:
        tunnels = self.head_end.tunnels
        if name in tunnels:
            raise ValueError(f'there is already a tunnel "{name}"')
        self.node.config.check_servers_of(config)
        if config.interface:
            named = {key: it.config for key, it in tunnels.items() if it.config.interface}
            check_traffic(named | {name: config}, self.node.config)
        else:
            check_traffic({name: config}, self.node.config)

    def _check_free(self, name: str, config: TunnelConfig) -> None:
        """The interfaces of tunnels are not among the host's."""
        if (interface := config.interface_name(name)) in self.links.hosts:
            raise Invalid(f'this host already has an interface "{interface}"', "interface")

    def check(self, config: RouterConfig) -> None:
        """Raise ValueError if a running router cannot take this configuration."""
        for key in _FIXED_KEYS:
            if getattr(config, key) != getattr(self.node.config, key):
                with under(key.replace("_", "-")):
                    raise ValueError("can be changed only by a restart")
        tunnels = self.head_end.tunnels.items()
        commanded = {name: it.config for name, it in tunnels if it.origin is Origin.COMMAND}
        staying = {name for name, it in tunnels if it.origin is not Origin.CONFIG}
        with under("tunnels"):
            check_count(len(staying | config.tunnels.keys()))
            check_traffic(commanded | config.tunnels, config)
            for name, tunnel in config.tunnels.items():
                if tunnel != self.node.config.tunnels.get(name):
                    with under(name):
                        self._check_free(name, tunnel)

    def _reconfigure(self, event: events.Reconfigured) -> None:
        """Apply what differs, and touch nothing else. Tunnels added by command stay."""
        self._configure(event.config)
        # The present ones first, since those that go make room for the new.
        self.node.each(list(self.head_end.tunnels | event.config.tunnels), self._follow_config)
        self.reconfiguring += 1
        self.node.each([event], self._reconfigured)

    def _reconfigured(self, _: events.Reconfigured) -> None:
        self.reconfiguring -= 1

    def _configure(self, config: RouterConfig) -> None:
        self.check(config)
        node = self.node
        old, node.config = node.config, config
        self.links.update()
        self.hellos.look_around()
        self.services.configure(config)
        if old.refresh_reduction and not config.refresh_reduction:
            for neighbor in node.neighbors():
                self.delivery.learn(neighbor, False)
        if _signalled(old) != _signalled(config):
            self._reexamine()
        if old.refresh_interval != config.refresh_interval:
            self._follow_refresh_interval()

    def _follow_config(self, name: str) -> None:
        node, head_end = self.node, self.head_end
        tunnel, wanted = head_end.tunnels.get(name), node.config.tunnels.get(name)
        if tunnel and wanted:
            if tunnel.origin is Origin.COMMAND:
                node.remember("tunnels", name, None)
            tunnel.origin, tunnel.creator = Origin.CONFIG, None
            if tunnel.written != wanted:
                head_end.change(tunnel, wanted)
        elif wanted:
            try:
                head_end.add(name, wanted, Origin.CONFIG)
            except ValueError as error:  # the last tunnel ID went since the file was checked
                node.report("reload", name, f"{name} is left out: {error}", warning=True)
        elif tunnel and tunnel.origin is Origin.CONFIG:
            head_end.delete(tunnel)

    def _stop(self, _: events.Stopping) -> None:
        node = self.node
        self.shutdown.leave()
        for fact in "unfinished", "forwarding":
            node.remember("life", fact, None)
        node.defer(self.services.stop)  # once the servers have heard of it

    def _follow_refresh_interval(self, _: object = None) -> None:
        """A shorter period holds at once; a longer one comes in steps (RFC 2205 3.7, rule 5)."""
        node, old = self.node, self.node.refresh_interval
        node.refresh_interval = min(node.config.refresh_interval, int(old * (1 + _SLEW)))
        if node.refresh_interval < old:
            self.delivery.hasten()
        if node.refresh_interval != old:
            self._reexamine()
            node.timers.set(self, node.now + node.refresh_interval, self._follow_refresh_interval)

    def _reexamine(self) -> None:
        self.node.each([lsp for lsp in self.lsps if not lsp.ingress], self.lifecycle.reexamine)
        self.head_end.reexamine()


def _signalled(config: RouterConfig) -> object:
    """The settings that show in the messages of LSPs already there."""
    policies = {
        name: (interface.policy, interface.hide_hops)
        for name, interface in config.interfaces.items()
    }
    return config.policy, policies, config.egress_label, config.incoming


def _check_known(name: str, kind: str, known: list[str]) -> None:
    if name not in known:
        raise ValueError(f'there is no {kind} "{name}"{suggestion(name, known)}')
