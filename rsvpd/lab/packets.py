"""What becomes of a simulated router's packets: its kernel, its data plane and its wires.

All this works whether or not the router's daemon runs.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from functools import partial
from itertools import dropwhile
from random import Random
from typing import Protocol

from msgspec import Struct
from msgspec.structs import replace

from rsvpd.address import Address, Prefix, covering, is_ipv6
from rsvpd.config.network import End, NetworkFile
from rsvpd.lab.plan import Impairment, ip_routes
from rsvpd.signaling import events
from rsvpd.signaling.actions import ForwardingEntry, NextHop, Send
from rsvpd.wire import echo, icmp
from rsvpd.wire.ip import RSVP_PROTOCOL, UDP, Datagram
from rsvpd.wire.mpls import LabelStack
from rsvpd.wire.rsvp.objects import NULL_LABELS

_LEAST_DELAY = 10


class Packet(Struct, frozen=True):
    time_us: int
    sender: str
    receiver: str
    datagram: Datagram


class Port(Struct):
    cable: int
    near: End
    far: End
    neighbors: set[Address]  # the far end's addresses
    busy_until: int = 0  # a link never reorders


class Wires(Protocol):
    network: NetworkFile
    now: int
    random: Random
    down: set[int]
    impairments: list[Impairment]
    tap: Callable[[Packet], bool]
    copies: Callable[[], Iterable[int]]

    def at(self, when: int, work: Callable[[], None]) -> None: ...
    def __getitem__(self, name: str) -> "SimulatedHost": ...


class _Frame(Struct, frozen=True):
    datagram: Datagram
    routed: bool = True  # False: it is for the neighbour, whatever its destination
    labels: tuple[int, ...] = ()
    ttl: int = 255  # of the labels


class SimulatedHost(ABC):
    def __init__(self, wires: Wires, name: str) -> None:
        self._wires, self.name, self._id = wires, name, wires.network.router_ids[name]
        self.ports: dict[str, Port] = {}
        self.forwarding: dict[int | Prefix, ForwardingEntry] = {}
        self._ways: dict[Address, tuple[End, End] | None] = {}
        self._ways_without: set[int] = set()

    @abstractmethod
    def handle(self, event: events.Event) -> None:
        """Give the daemon an event, if it runs."""

    def send(self, send: Send) -> None:
        datagram = send.datagram
        if send.interface is None:
            self._route(replace(datagram, source=datagram.source or self._id))
        elif send.next_hop in (port := self.ports[send.interface]).neighbors:
            onward = not datagram.router_alert and datagram.destination != send.next_hop
            self._transmit(port, _Frame(datagram, onward, send.labels, send.label_ttl))

    def way_to(self, address: Address) -> tuple[End, End] | None:
        """By the routes that stand for the IGP's."""
        wires = self._wires
        if self._ways_without != wires.down:
            self._ways, self._ways_without = {}, set(wires.down)
        if address not in self._ways:
            routes = ip_routes(wires.network, self.name, wires.down)
            matches = (routes[it] for it in covering(address) if it in routes)
            self._ways[address] = next(matches, None)
        return self._ways[address]

    def _route(self, datagram: Datagram) -> None:
        """RSVP's own messages are kept out of tunnels."""
        to, ends = datagram.destination, (it.near for it in self.ports.values())
        if not datagram.ttl:
            return
        near = next((it for it in ends if any(to in own for own in it.numbered)), None)
        tunnels = () if near or datagram.protocol == RSVP_PROTOCOL else covering(to)
        if entry := next(filter(None, map(self.forwarding.get, tunnels)), None):
            self._forward(entry.next_hop, _Frame(datagram, ttl=datagram.ttl))
        elif near := near or (self.way_to(to) or (None,))[0]:
            self._transmit(self.ports[near.interface], _Frame(datagram))

    def _forward(self, hop: NextHop, frame: _Frame) -> None:
        self._transmit(self.ports[hop.interface], replace(frame, labels=hop.labels + frame.labels))

    def _transmit(self, port: Port, frame: _Frame) -> None:
        wires = self._wires
        link, random = wires.impairments[port.cable], wires.random
        arrives = wires.tap(Packet(wires.now, self.name, port.far.router, frame.datagram))
        if (
            arrives
            and random.random() * 100 >= link.loss
            and not (frame.labels and link.black_hole)
        ):
            wobble = round(link.spread * (2 * random.random() - 1))
            delay = max(link.latency + wobble, _LEAST_DELAY)
            port.busy_until = max(port.busy_until, wires.now + delay)
            for late in wires.copies():
                wires.at(port.busy_until + late, partial(self._deliver, port, frame))

    def _deliver(self, port: Port, frame: _Frame) -> None:
        if port.cable not in self._wires.down:
            self._wires[port.far.router]._receive(port.far.interface, frame)

    def _receive(self, interface: str, frame: _Frame) -> None:
        if labels := tuple(dropwhile(NULL_LABELS.__contains__, frame.labels)):
            self._switch(interface, replace(frame, labels=labels))
            return
        datagram = frame.datagram
        if frame.ttl < datagram.ttl:
            datagram = replace(datagram, ttl=frame.ttl)
        to = datagram.destination
        ours = self._wires.network.directory.router(to) == self._id or echo.is_echo_address(to)
        if frame.routed and not ours:
            self._route(replace(datagram, ttl=datagram.ttl - 1))
        elif datagram.protocol == RSVP_PROTOCOL:
            self.handle(events.PacketReceived(interface, datagram))
        elif datagram.protocol != UDP and datagram.payload[0] == icmp.ECHO_REQUEST[is_ipv6(to)]:
            self._route(icmp.ping_reply(datagram))
        else:
            self.handle(events.Punted(interface, False, datagram.packet(), self._wires.now))

    def _switch(self, interface: str, frame: _Frame) -> None:
        if frame.ttl <= 1:
            packet = LabelStack.of(frame.labels, frame.ttl).data + frame.datagram.packet()
            self.handle(events.Punted(interface, True, packet, self._wires.now))
        elif entry := self.forwarding.get(frame.labels[0]):
            self._forward(
                entry.next_hop, _Frame(frame.datagram, True, frame.labels[1:], frame.ttl - 1)
            )
