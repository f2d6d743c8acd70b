"""Simulated networks for stories, and a way to play a foreign router in one."""

from itertools import dropwhile

from msgspec.structs import replace

from rsvpd.address import ip_of, parse_address
from rsvpd.config.network import LinkStates, NetworkFile
from rsvpd.lab.simulator import Simulation
from rsvpd.signaling.actions import LabelRoute
from rsvpd.signaling.events import PacketReceived
from rsvpd.wire.ip import RSVP_PROTOCOL, Datagram
from tests.support.spec import ACK, BUNDLE, HELLO, RRO, SREFRESH, Seen, message, unbundled


def lab(*links, **routers):
    """Each link is ("a-b", keys). Router a is 192.0.2.1, and the nth link is 198.51.n.0/30."""
    names = list(dict.fromkeys(name for ends, _ in links for name in ends.split("-")))
    return {
        "routers": {
            name: {"router-id": f"192.0.2.{number}"} | routers.get(name, {})
            for number, name in enumerate(sorted(names), 1)
        },
        "links": [
            {
                "ends": ends.split("-"),
                "addresses": [f"198.51.{n}.1/30", f"198.51.{n}.2/30"]
                * (not keys.get("unnumbered")),
            }
            | keys
            for n, (ends, keys) in enumerate(links, 1)
        ],
    }


def link(ends, latency="1ms", te=10, **keys):
    values = {"latency": latency, "te-metric": te, "jitter": "10us", "bandwidth": "1Gbps"}
    return ends, {key: value for key, value in (values | keys).items() if value is not None}


class Network(Simulation):
    def __init__(self, *links, seed=0, **routers):
        self.packets = []
        self.lose = lambda packet: False
        super().__init__(NetworkFile(lab(*links, **routers)), seed)
        self.tap = lambda packet: self.packets.append(packet) or not self.lose(packet)

    def settle(self):
        self.run(0.9)  # before any retry or refresh

    def sent(self, sender=None, receiver=None, kind=None):
        """Out of their Bundles. Hello, Ack and Srefresh must be asked for by their kind."""
        return [
            Seen(data)
            for packet in self.packets
            if sender in (None, packet.sender) and receiver in (None, packet.receiver)
            if packet.datagram.protocol == RSVP_PROTOCOL
            for data in (
                [packet.datagram.payload] if kind == BUNDLE else unbundled(packet.datagram.payload)
            )
            if data[1] == kind or (kind is None and data[1] not in (ACK, SREFRESH, HELLO))
        ]

    def play(self, *names):
        """Stop routers, so that the test can speak for them."""
        for name in names:
            self[name].stop(crash=True)
        return self

    def say(self, sender, receiver, *messages, ttl=None):
        port = next(port for port in self[sender].ports.values() if port.far.router == receiver)
        for data in messages:
            hops = ttl or (data[4] if len(data) > 4 else 255)
            datagram = Datagram(
                ip_of(port.near.address.address), ip_of(port.far.address.address), data, hops
            )
            self[receiver].handle(PacketReceived(port.far.interface, datagram))
        self.run(0.05)

    def bring(self, via, receiver, source, to, data, ttl=255, router_alert=False):
        """A packet from further away."""
        port = next(port for port in self[receiver].ports.values() if port.far.router == via)
        self.arrive(receiver, port.near.interface, source, to, data, ttl, router_alert)

    def arrive(self, receiver, interface, source, to, data, ttl=255, router_alert=False):
        datagram = Datagram(parse_address(source), parse_address(to), data, ttl, router_alert)
        self[receiver].handle(PacketReceived(interface, datagram))
        self.run(0.05)

    def route(self, head, name="t"):
        tunnel = self[head].tunnel(name)
        assert tunnel["state"] == "up", tunnel["error"]
        return [hop["router"] for hop in tunnel["hops"][1:]]

    def error(self, head, name="t"):
        error = self[head].tunnel(name)["error"]
        return error and (error["code"], error["value"])

    def story(self, head, name="t"):
        return [entry["kind"] for entry in self[head].tunnel(name)["history"]]

    def drops(self, router):
        return {row["reason"]: row["count"] for row in self[router].show("counters", "drops")}

    def reserved(self, router):
        return {row["name"]: row["reserved_bps"] for row in self[router].show("interfaces")}

    def follow(self, head, address):
        """The routers that a packet would pass, by the forwarding tables. None if it is dropped."""
        entries = self[head].forwarding.values()
        destination = parse_address(address)
        entry = next(
            (e for e in entries if not isinstance(e, LabelRoute) and destination in e.prefix), None
        )
        passed, stack = [head], []
        while entry and len(passed) < 50:
            port = self[passed[-1]].ports[entry.next_hop.interface]
            if port.cable in self.down:
                return None
            passed.append(port.far.router)
            stack = list(dropwhile((0, 2).__contains__, [*entry.next_hop.labels, *stack]))
            if not stack:
                return passed[1:]
            entry = self[port.far.router].forwarding.get(stack.pop(0))
        return None

    def outage(self, head, address, seconds):
        """Run, and count the seconds in which a packet would not arrive."""
        dark = 0
        for _ in range(seconds * 10):
            self.run(0.1)
            dark += not self.follow(head, address)
        return dark / 10

    def lose_one(self, sender, kind):
        def lose(packet):
            hit = (packet.sender, packet.datagram.payload[1]) == (sender, kind)
            self.lose = (lambda packet: False) if hit else lose
            return hit

        self.lose = lose

    def strip_rros(self, router):
        """From what a router of `plain` receives, as if freeRtr stood before it."""
        handle = self[router].handle

        def stripped(event):
            if isinstance(event, PacketReceived):
                seen = Seen(event.datagram.payload)
                data = message(
                    seen.kind, *(it for it in seen.objects if it[2] != RRO), ttl=seen.ttl
                )
                event = replace(event, datagram=replace(event.datagram, payload=data))
            return handle(event)

        self[router].handle = stripped
        return self

    def is_empty(self):
        return not any(
            router.show("sessions") or router.forwarding or any(self.reserved(name).values())
            for name, router in self.routers.items()
        )


class Untold(Network):
    """Its routers each have a file, and nothing tells them of failures or reservations."""

    def flood(self, states):
        super().flood(LinkStates())


def ipv6(links, dual=False, **routers):
    """The links and routers of a network with IPv6: a is 2001:db8::1, the nth link 2001:db8:n::/64."""
    names = sorted({name for ends, _ in links for name in ends.split("-")})
    forms = ("198.51.{}.{}/30",) * dual + ("2001:db8:{}::{}/64",)
    return (
        [
            (ends, keys | {"addresses": [it.format(n, end) for it in forms for end in (1, 2)]})
            for n, (ends, keys) in enumerate(links, 1)
        ],
        {
            name: {"ipv6-address": f"2001:db8::{n}"} | routers.get(name, {})
            for n, name in enumerate(names, 1)
        },
    )


def plain(names="abcd", **routers):
    """Routers with nothing but soft state."""
    keys = {"refresh-reduction": False, "hello": {"interval": "0s"}}
    return {name: keys | routers.get(name, {}) for name in names}


def chain(**routers):
    """a - b - c - d."""
    return Network(
        link("a-b", "1ms", 10), link("b-c", "2ms", 20), link("c-d", "4ms", 40), **routers
    )


TWO_AREAS = (
    link("a-b", "5ms", area=1),
    link("b-c", "10ms", 50, area=0),  # b c f: dear and fast
    link("c-f", "10ms", 50, area=0),
    link("b-d", "20ms", 10, area=0),  # b d f: cheap and slow
    link("d-f", "20ms", 10, area=0),
    link("b-e", "14ms", 30, area=0),  # b e f: in between
    link("e-f", "14ms", 30, area=0),
)
BY_BORDER = [{"hop": "b", "loose": True}]


def two_areas(**routers):
    return Network(*TWO_AREAS, **routers)
