"""One RSVP-TE router, as a value: `handle` takes an event and the time, and returns actions."""

from random import Random

from rsvpd.computation.servers import Servers
from rsvpd.computation.services import Services
from rsvpd.config.document import under
from rsvpd.config.router import RouterConfig, check_places, check_prefixes
from rsvpd.signaling import events
from rsvpd.signaling.actions import Action
from rsvpd.signaling.headend import HeadEnd
from rsvpd.signaling.links import Links
from rsvpd.signaling.node import Node
from rsvpd.signaling.routing import Routing
from rsvpd.signaling.timers import NEVER
from rsvpd.signaling.tunnel import Tunnel
from rsvpd.signaling.watch import Watch
from rsvpd.text import suggestion
from rsvpd.wire.ip import Datagram
from rsvpd.wire.malformed import Malformed
from rsvpd.wire.rsvp.errors import Refusal
from rsvpd.wire.rsvp.message import Message, MessageType, type_name, verify_checksum

_TIMERS_AT_ONCE = 256  # then the host gets its loop back
_SLEW = 0.3
_FIXED_KEYS = ("router_id", "code_points", "labels", "dataplane", "control_socket", "state_dir")


class Router:
    def __init__(self, config: RouterConfig, now: int, random: Random) -> None:
        self.node = node = Node(config, now, random)
        servers = Servers(node)
        routing = Routing(node, servers)
        self._watch = Watch(node, routing, self._review)
        self._paths = self._watch.paths
        self._links = Links(node, self._watch)
        self.head_end: HeadEnd = HeadEnd(node, routing, self._paths)
        self.services = Services(node, servers, self.head_end)
        self._links.update()

    @property
    def next_wake(self) -> int | None:
        """When the router needs a `TimePassed`."""
        when = self.node.timers.next
        return None if when >= NEVER else when

    def handle(self, event: events.Event, now: int) -> list[Action]:
        """An operator's event that cannot be obeyed raises ValueError, and changes nothing."""
        node = self.node
        node.now = now
        match event:
            case events.PacketReceived():
                self._receive(event.interface, event.datagram)
            case events.Computed() | events.RouteFound() | events.Installed():
                node.answered(event)
            case events.Connected() | events.Received() | events.Disconnected():
                self._stream(event)
            case events.Accepted():
                self.services.accept(event.stream, event.peer)
            case events.ServersAsked():
                node.config.check_servers(event.servers)
                self.services.servers.ask(
                    event.servers, event.question, event.done, at_once=event.at_once
                )
            case events.TimePassed():
                node.timers.fire(now, _TIMERS_AT_ONCE)
            case events.InterfacesChanged():
                self._links.host_changed(event.interfaces)
            case events.TopologyChanged():
                self._load_topology(event)
            case events.LinkMeasured():
                self._links.measured(event)
            case events.LinkOverridden():
                _check_known(event.interface, "interface", list(node.interfaces))
                self._links.overridden(event)
            case events.Reconfigured():
                self._reconfigure(event.config)
            case events.TunnelAdded():
                self._add_tunnel(event)
            case events.TunnelDeleted():
                self.head_end.delete(self.tunnel(event.name))
            case events.ReoptimizeRequested():
                self.head_end.reoptimize(self.tunnel(event.name))
            case events.Started():
                self._reconfigure(node.config)
            case events.Stopping():
                self._stop()
        return node.finish()

    def tunnel(self, name: str) -> Tunnel:
        if name not in self.head_end.tunnels:
            _check_known(name, "tunnel", list(self.head_end.tunnels))
        return self.head_end.tunnels[name]

    def _receive(self, name: str, datagram: Datagram) -> None:
        node, paths, data = self.node, self._paths, datagram.payload
        kind = data[1] if len(data) > 1 else None
        if kind == node.codes.computation_message or (
            kind == MessageType.Ack and self.services.knows(datagram.source)
        ):
            self._receive_computation(name, datagram)
            return
        interface = node.interfaces.get(name)
        if interface is None or not interface.up:
            node.drop(name, "wrong-interface", "RSVP is not running on this interface")
            return
        if paths.refreshed(interface, data) or paths.resv.refreshed(interface, data):
            node.counters.messages["received", data[1]] += 1
            return
        try:
            message = Message.decode(data)
            verify_checksum(data)
            if not MessageType.Path <= message.type <= MessageType.ResvConf:
                raise Malformed("unknown-type", f"{type_name(message.type)} is not supported")
            node.counters.messages["received", message.type] += 1
            match message.type:
                case MessageType.Path:
                    paths.receive_path(interface, datagram, message)
                case MessageType.Resv:
                    paths.resv.receive_resv(interface, datagram.source, message, data)
                case MessageType.PathErr:
                    paths.receive_error(interface, datagram.source, message)
                case MessageType.ResvErr:
                    paths.resv.receive_error(interface, message)
                case MessageType.PathTear:
                    paths.receive_tear(interface, message)
                case MessageType.ResvTear:
                    paths.resv.receive_tear(interface, message)
                case MessageType.ResvConf:
                    paths.resv.receive_confirmation(interface, message)
        except Malformed as malformed:
            node.drop(name, malformed.reason, str(malformed))
        except Refusal as refusal:  # of a message that no error can answer
            node.drop(name, "unknown-object", str(refusal))

    def _receive_computation(self, name: str, datagram: Datagram) -> None:
        """These may come on any interface."""
        try:
            if not self.services.knows(datagram.source):
                who = self.node.ted.directory.introduce(datagram.source)
                raise Malformed(
                    "not-allowed", f"{who} is neither allowed to ask nor a server of ours"
                )
            message = Message.decode(datagram.payload)
            verify_checksum(datagram.payload)
            self.node.counters.messages["received", message.type] += 1
            self.services.receive(datagram, message)
        except Malformed as malformed:
            self.node.drop(name, malformed.reason, str(malformed))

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

    def _review(self) -> None:
        self.head_end.review_all()
        self.services.topology_changed()

    def _load_topology(self, event: events.TopologyChanged) -> None:
        ted, topology = self.node.ted, event.topology
        old, new = ((it.links, it.directory.names, it.skipped) for it in (ted.source, topology))
        if new != old:
            ted.load(topology)
            self._links.update()
            self._watch.topology_changed()

    def _add_tunnel(self, event: events.TunnelAdded) -> None:
        tunnels = self.head_end.tunnels
        if event.name in tunnels:
            raise ValueError(f'there is already a tunnel "{event.name}"')
        check_places(event.config, self.node.ted.directory, self.node.router_id)
        self.node.config.check_servers_of(event.config)
        if event.config.prefixes:
            check_prefixes(
                {name: it.config for name, it in tunnels.items()} | {event.name: event.config}
            )
        self.head_end.add(event.name, event.config, "command")

    def check(self, config: RouterConfig) -> None:
        """Raise ValueError if a running router cannot take this configuration."""
        for key in _FIXED_KEYS:
            if getattr(config, key) != getattr(self.node.config, key):
                with under(key.replace("_", "-")):
                    raise ValueError("can be changed only by a restart")
        tunnels = self.head_end.tunnels.items()
        commanded = {name: it.config for name, it in tunnels if it.origin == "command"}
        with under("tunnels"):
            check_prefixes(commanded | config.tunnels)

    def _reconfigure(self, config: RouterConfig) -> None:
        """Apply what differs, and touch nothing else. Tunnels added by command stay."""
        self.check(config)
        node, head_end = self.node, self.head_end
        old, node.config = node.config, config
        self._links.update()
        self.services.configure(config)
        if _signalled(old) != _signalled(config):
            self._reexamine()
        if old.refresh_interval != config.refresh_interval:
            self._follow_refresh_interval()
        for tunnel in list(head_end.tunnels.values()):
            if tunnel.name in config.tunnels:
                tunnel.origin = "config"
                if tunnel.written != config.tunnels[tunnel.name]:
                    head_end.change(tunnel, config.tunnels[tunnel.name])
            elif tunnel.origin == "config":
                head_end.delete(tunnel)
        for name, wanted in config.tunnels.items():
            if name not in head_end.tunnels:
                head_end.add(name, wanted, "config")

    def _stop(self) -> None:
        """Tear everything down in both directions, so that no neighbour waits for a timeout."""
        node = self.node
        for tunnel in list(self.head_end.tunnels.values()):
            self.head_end.delete(tunnel)
        for lsp in node.lsps:
            self._paths.disown(lsp)
        node.defer(self.services.stop)  # once the servers have heard of it

    def _follow_refresh_interval(self, _: object = None) -> None:
        """A shorter period holds at once; a longer one comes in steps (RFC 2205 3.7, rule 5)."""
        node, old = self.node, self.node.refresh_interval
        node.refresh_interval = min(node.config.refresh_interval, int(old * (1 + _SLEW)))
        if node.refresh_interval != old:
            self._reexamine()
            node.timers.set(self, node.now + node.refresh_interval, self._follow_refresh_interval)

    def _reexamine(self) -> None:
        for lsp in [lsp for lsp in self.node.lsps if not lsp.owner]:
            if lsp in self.node.lsps:
                self._paths.reexamine(lsp)
        self.head_end.reexamine()


def _signalled(config: RouterConfig) -> object:
    """The settings that show in the messages of LSPs already there."""
    policies = {name: interface.policy for name, interface in config.interfaces.items()}
    return config.policy, policies, config.egress_label


def _check_known(name: str, kind: str, known: list[str]) -> None:
    if name not in known:
        raise ValueError(f'there is no {kind} "{name}"{suggestion(name, known)}')
