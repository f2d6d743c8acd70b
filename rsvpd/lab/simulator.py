"""The same routers on an in-memory network with a virtual clock. A seed replays a run exactly."""

from collections.abc import Callable, Iterable, Sequence
from copy import deepcopy
from functools import partial
from heapq import heappop, heappush
from random import Random
from typing import Any

from msgspec import json
from msgspec.structs import asdict, replace

from rsvpd.address import Address, Prefix, ip_of
from rsvpd.config.convert import convert, keyed
from rsvpd.config.network import LinkStates, NetworkFile
from rsvpd.config.router import MEASURED, load_router
from rsvpd.daemon.commands import WAITING, run_command
from rsvpd.daemon.pacer import uncollected
from rsvpd.lab.packets import Packet, Port, SimulatedHost
from rsvpd.lab.plan import (
    FLOOD_INTERVAL,
    Impairment,
    find_cable,
    is_measured,
    to_be_told,
    with_link_values,
)
from rsvpd.lab.streams import SimulatedStreams
from rsvpd.paths.graph import finish
from rsvpd.router import status
from rsvpd.router.router import Router
from rsvpd.router.rows import Row
from rsvpd.signaling import actions, events
from rsvpd.units import SECOND

_PROBE_INTERVAL = SECOND // 2


class Simulation:
    def __init__(self, network: NetworkFile, seed: int = 0) -> None:
        self.network = network  # as the routers are told it
        self.now = 0
        self.random = Random(seed)
        self.down: set[int] = set()
        self.states = LinkStates()  # as last flooded
        self.impairments = [Impairment.of(cable.config) for cable in network.cables]
        # Sees each packet as it is sent, and says whether it arrives.
        self.tap: Callable[[Packet], bool] = lambda packet: True
        # How much later than its turn each copy of a packet arrives: for duplicates and reordering.
        self.copies: Callable[[], Iterable[int]] = lambda: (0,)
        self._due: dict[int, list[Callable[[], None]]] = {}
        self._times: list[int] = []  # a heap
        self.streams = SimulatedStreams(self.random, self._after, self._pce_at)
        self.routers = {name: SimulatedRouter(self, name) for name in network.configs}
        for index, cable in enumerate(network.cables):
            for near, far in cable.ends, cable.ends[::-1]:
                neighbors = {ip_of(it.address) for it in far.addresses}
                self.routers[near.router].ports[near.interface] = Port(index, near, far, neighbors)
        for router in self.routers.values():
            router.start()
        if any(is_measured(network, cable) for cable in network.cables):
            self.at(_PROBE_INTERVAL, self._probe)
        self._after(FLOOD_INTERVAL, self._flood_reservations)

    def __getitem__(self, name: str) -> "SimulatedRouter":
        return self.routers[name]

    def at(self, when: int, work: Callable[[], None]) -> None:
        if when not in self._due:
            self._due[when] = []
            heappush(self._times, when)
        self._due[when].append(work)

    def _after(self, delay: int, work: Callable[[], None]) -> None:
        self.at(self.now + delay, work)

    def _pce_at(self, address: Address) -> "SimulatedRouter | None":
        router = self.routers.get(self.network.directory.name(address))
        return router if router and router.running and router.config.serve.pcep else None

    def run(self, seconds: float) -> None:
        end = self.now + round(seconds * SECOND)
        with uncollected():  # routers leave hardly any cycles
            while self._times and self._times[0] <= end:
                when = heappop(self._times)
                self.now = max(self.now, when)
                for work in self._due.pop(when):
                    work()
        self.now = end

    def ask(self, router: str, command: str, **arguments: Any) -> list[Row]:
        return self.routers[router].ask(command, **arguments)

    def set_link(self, router: str, other: str, *, up: bool | None = None, **values: Any) -> None:
        """As `rsvpd lab set-link`: a change to a link that is not measured is told to everyone."""
        index = find_cable(self.network, router, other)
        cable = self.network.cables[index]
        if values:
            told = to_be_told(self.network, cable, values)
            self.network = with_link_values(self.network, index, told) if told else self.network
            self.impairments[index] = self.impairments[index].changed(values)
            if told:
                self.flood(self.states)
        if up is not None:
            self.set_cables([index], up=up)

    def set_cables(self, indexes: Sequence[int], *, up: bool) -> None:
        """All at the same moment."""
        (self.down.difference_update if up else self.down.update)(indexes)
        for end in (end for index in indexes for end in self.network.cables[index].ends):
            self.routers[end.router].read_host()
        self.flood(replace(self.states, down=frozenset(self.down)))

    def flood(self, states: LinkStates) -> None:
        self.states = states
        for simulated in self.routers.values():
            simulated.read_topology()

    def _flood_reservations(self) -> None:
        unreserved = {
            name: found for name, it in self.routers.items() if (found := it.unreserved())
        }
        if unreserved != self.states.unreserved:
            self.flood(replace(self.states, unreserved=unreserved))
        self._after(FLOOD_INTERVAL, self._flood_reservations)

    def _probe(self) -> None:
        """Stand in for STAMP, with a measurement that is always right."""
        for router in self.routers.values():
            for name, port in router.ports.items():
                interface = router.config.interfaces.get(name)
                if interface and "stamp" in interface.measure and port.cable not in self.down:
                    link = self.impairments[port.cable]
                    values = {it: getattr(link, it) for it in MEASURED[:3]}
                    router.handle(events.LinkMeasured(name, "stamp", values, 3 * SECOND))
        self.at(self.now + _PROBE_INTERVAL, self._probe)


class SimulatedRouter(SimulatedHost):
    """The host of one `Router`: what the daemon is, without the I/O."""

    def __init__(self, simulation: Simulation, name: str) -> None:
        super().__init__(simulation, name)
        self.simulation = simulation
        self.config = simulation.network.configs[name]
        self.tunnel_routes: dict[str, actions.TunnelRoute] = {}
        self.stored: dict[str, dict[str, Any]] = {}  # its state directory
        self.install_error: str | None = None  # if set, the data plane refuses everything
        self.reports: list[actions.Report] = []
        self._settings = simulation.network.settings[name]
        self._router: Router | None = None
        self._wake: int | None = None
        self._offered: dict[str, tuple[int, int, float]] = {}

    @property
    def running(self) -> bool:
        return self._router is not None

    def start(self) -> None:
        simulation = self.simulation
        self._router = Router(self.config, simulation.now, Random(simulation.random.random()))
        self._wake = None
        self.read_topology()
        self.read_host()
        interfaces = (name for name, it in self.tunnel_routes.items() if it.interface)
        inherited = frozenset((*self.forwarding, *interfaces))
        self.handle(events.Started(deepcopy(self.stored), inherited))

    def stop(self, *, crash: bool = False, keep_forwarding: bool = False) -> None:
        """With `keep_forwarding` a crash is the daemon's alone, as over a kernel that has MPLS."""
        if not crash:
            self.handle(events.Stopping())
        self._router = None
        if not keep_forwarding:
            self.forwarding.clear()
            self.tunnel_routes.clear()
        self.simulation.streams.reset(self)

    def reload(self, **keys: Any) -> None:
        """Replace keys of the configuration, as an edit and `rsvpd reload` would."""
        settings = self._settings | keyed(keys)
        config = load_router(settings)
        self.handle(events.Reconfigured(config))
        self._settings, self.config = settings, config

    def ask(self, command: str, **arguments: Any) -> list[Row]:
        """Any command of the control socket."""
        if command == "events":
            return [asdict(report) for report in self.reports]
        if self._router is None:
            raise ValueError(f"{self.name} is not running")
        rows = []
        for row in run_command(self._router, self.handle, {"command": command, **arguments}):
            if row is WAITING:
                self.simulation.run(0.01)
            elif row:
                rows.append(row)
        return rows

    def add_tunnel(self, name: str, **keys: Any) -> None:
        self.ask("tunnel-add", name=name, tunnel=keys)

    def tunnel(self, name: str) -> Row:
        return self.show("tunnels", name)[0]

    def show(self, view: str, name: str | None = None) -> list[Row]:
        return self.ask("show", view=view, name=name)

    def outlines(self) -> dict[str, status.Outline]:
        return status.outlines(self._router) if self._router else {}

    def unreserved(self) -> dict[str, tuple[int, ...]]:
        return status.reservations(self._router) if self._router else {}

    def read_topology(self) -> None:
        network, choice = self.simulation.network, self.config.topology
        areas = convert(choice.options.get("areas") if choice else None, tuple[str, ...])
        if network.has_topology(self.name):
            topology = network.topology(self.config.router_id, areas, self.simulation.states)
            self.handle(events.TopologyChanged(topology))

    def read_host(self) -> None:
        simulation = self.simulation
        hosts = [
            events.HostInterface(
                "lo",
                1,
                True,
                65536,
                tuple(map(Prefix.host, simulation.network.loopbacks(self.name))),
            )
        ]
        for name, port in self.ports.items():
            up, mtu = (
                port.cable not in simulation.down,
                simulation.network.cables[port.cable].config.mtu,
            )
            hosts.append(events.HostInterface(name, len(hosts) + 1, up, mtu, port.near.numbered))
        self.handle(events.InterfacesChanged(tuple(hosts)))

    def handle(self, event: events.Event) -> None:
        simulation, router = self.simulation, self._router
        if router is None:
            return
        for action in router.handle(event, simulation.now):
            if isinstance(action, actions.Send):
                self.send(action)
            elif answer := self._perform(router, action):
                simulation.at(simulation.now, partial(self._answer, router, answer))
        wake = router.next_wake
        if wake is not None and (self._wake is None or wake < self._wake):
            self._wake = wake
            simulation.at(wake, partial(self._tick, wake))

    def _answer(self, asker: Router, answer: events.Answer) -> None:
        if asker is self._router:
            self.handle(answer)

    def _tick(self, wake: int) -> None:
        if wake == self._wake:
            self._wake = None
            self.handle(events.TimePassed())

    def _perform(self, router: Router, action: actions.Action) -> events.Answer | None:
        match action:
            case actions.Compute():
                result = finish(action.search(router.node.ted.topology()))
                return events.Computed(action.ticket, result)
            case actions.FindRoute():
                return self._find_route(action.ticket, action.address)
            case actions.Install():
                error = self.install_error if action.entries else None
                for entry in () if error else action.entries:
                    if isinstance(entry, actions.TunnelRoute):
                        self.tunnel_routes[entry.name] = entry
                    else:
                        self.forwarding[entry.match] = entry
                return events.Installed(action.ticket, error)
            case actions.Uninstall():
                for match in action.matches:
                    if isinstance(match, str):
                        self.tunnel_routes.pop(match, None)
                    else:
                        self.forwarding.pop(match, None)
            case actions.ReadTraffic():
                return events.TrafficRead(action.ticket, self._carried(action.name))
            case actions.Divert():
                pass  # the entries that follow it are installed in no time
            case actions.Remember():
                table = self.stored.setdefault(action.table, {})
                table[action.key] = json.decode(json.encode(action.value))
                if action.value is None:
                    del table[action.key]
            case actions.Report():
                self.reports.append(action)
            case actions.Connect() | actions.Write() | actions.StartTls() | actions.HangUp():
                self.simulation.streams.perform(self, self.config.router_id, action)
        return None

    def offer(self, tunnel: str, bits_per_second: float) -> None:
        """From now on the tunnel's counters rise at this rate."""
        self._offered[tunnel] = self.simulation.now, self._carried(tunnel), bits_per_second

    def _carried(self, tunnel: str) -> int:
        since, octets, rate = self._offered.get(tunnel, (0, 0, 0))
        return octets + round((self.simulation.now - since) * rate / 8 / SECOND)

    def _find_route(self, ticket: int, address: Address) -> events.RouteFound:
        if not (way := self.way_to(address)):
            return events.RouteFound(ticket, None)
        return events.RouteFound(ticket, way[0].interface, way[1].gateway(address))
