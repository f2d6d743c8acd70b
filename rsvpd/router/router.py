"""One RSVP-TE router, as a value: `handle` takes an event and the time, and returns actions."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from random import Random
from typing import Any

from rsvpd.address import format_address
from rsvpd.config.convert import keyed
from rsvpd.config.document import under
from rsvpd.config.router import RouterConfig
from rsvpd.router.procedures import Procedures
from rsvpd.router.reception import Reception
from rsvpd.signaling import events
from rsvpd.signaling.actions import Action, Send
from rsvpd.signaling.headend.tunnel import Tunnel
from rsvpd.signaling.oam.ping import ask_echo
from rsvpd.signaling.state import Lsp
from rsvpd.signaling.timers import NEVER
from rsvpd.text import abridged, check_known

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
            events.TunnelSet: self._set_tunnel,
            events.TunnelDeleted: self._delete_tunnel,
            events.DrainSet: self._set_drain,
            events.TrafficRead: node.answered,
            events.ReoptimizeRequested: lambda it: self.head_end.reoptimize(self.tunnel(it.name)),
            events.NeighborCleared: self._clear_neighbor,
            events.ForwardingLost: self._reinstall,
            events.Started: self._start,
            events.Stopping: self._stop,
        }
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
        return self.sources.named(name)

    def provisions(self, name: str) -> bool:
        """Whether that is the name of a tunnel that this router keeps on another."""
        own = self.head_end.tunnels.get(name)  # a server may be a client of its own
        return name in self.provisioned.tunnels and not (own and not own.creator)

    def _add_tunnel(self, event: events.TunnelAdded) -> None:
        with under():
            elsewhere = "from" in keyed(event.keys)
        if event.name in self.provisioned.tunnels or (
            elsewhere and event.name in self.head_end.tunnels
        ):
            raise ValueError(f'there is already a tunnel "{event.name}"')
        if elsewhere:
            self.provisioned.add(event.name, event.keys)
        else:
            self.sources.add(event)

    def _set_tunnel(self, event: events.TunnelSet) -> None:
        if self.provisions(event.name):
            self.provisioned.set(event.name, event.keys, event.unset)
            event.done(None)
        else:
            self.sources.set(event)

    def _delete_tunnel(self, event: events.TunnelDeleted) -> None:
        if self.provisions(event.name):
            self.provisioned.delete(event.name)
        else:
            self.sources.delete(event)

    def lsp_to_test(self, name: str, standby: bool) -> Lsp:
        tunnel = self.tunnel(name)
        chosen = tunnel.ready_standby if standby else tunnel.active
        if not (chosen and chosen.lsp and chosen.lsp.next_hop):
            troubles = filter(None, map(tunnel.path_troubles.get, tunnel.standby_slots))
            why = next(troubles, None) if standby else tunnel.trouble
            lacking = f"{name} has no {'standby' if standby else 'LSP'} that is up"
            raise ValueError(f"{lacking}: {why.text}" if why else lacking)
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
        check_known(event.interface, "interface", list(self.node.interfaces))
        self.links.overridden(event)

    def _clear_neighbor(self, event: events.NeighborCleared) -> None:
        name, senders = self.node.ted.directory.name, defaultdict(set)
        for it in self.node.neighbors():
            interface = it.interface.name if it.interface else None
            addresses = map(format_address, filter(None, (it.address, it.router)))
            for word in filter(None, (name(it.address), *addresses, interface)):
                senders[word].add((interface, it.address))
        check_known(event.name, "neighbour", list(senders))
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

    def _set_drain(self, event: events.DrainSet) -> None:
        node, name = self.node, event.interface
        if name is not None and name not in node.drained:
            check_known(name, "interface", list(node.interfaces))
        self.drain.set(name, drained=event.drained, lasting=event.lasting)

    def _start(self, event: events.Started) -> None:
        node, stored = self.node, event.stored
        self.integrity.restore(stored.get("integrity", {}))
        self.restart.restore(stored.get("labels", {}), event.inherited, stored.get("life", {}))
        self.repairs.restore(stored.get("repairs", {}))
        self.steering.restore(event.inherited)
        self.tail_end.restore()
        self.identities.restore(stored.get("heads", {}))
        self._configure(node.config)
        self.drain.restore(stored.get("drains", {}))
        self.sources.restore(stored)
        self.services.lsp_requests.restore(stored.get("directed", {}))
        self.provisioned.restore(stored)

    def check(self, config: RouterConfig) -> None:
        """Raise ValueError if a running router cannot take this configuration."""
        for key in _FIXED_KEYS:
            if getattr(config, key) != getattr(self.node.config, key):
                with under(key.replace("_", "-")):
                    raise ValueError("can be changed only by a restart")
        self.sources.check(config)

    def _reconfigure(self, event: events.Reconfigured) -> None:
        """Apply what differs, and touch nothing else. Tunnels added by command stay."""
        self._configure(event.config)
        self.sources.reconfigured()
        self.provisioned.reconfigured()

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
