"""What is fuzzed. A target takes any bytes, and may refuse them only in the proper way."""

import json
import struct
from contextlib import suppress
from functools import cache
from itertools import product
from pathlib import Path

from rsvpd.config.convert import load
from rsvpd.config.document import ConfigError, Document
from rsvpd.config.network import NetworkFile
from rsvpd.config.router import RouterConfig
from rsvpd.daemon.commands import VIEWS
from rsvpd.signaling.events import PacketReceived, Punted, Received
from rsvpd.wire.codepoints import PROFILES
from rsvpd.wire.describe_echo import describe_echo
from rsvpd.wire.ip import Datagram
from rsvpd.wire.malformed import Malformed
from rsvpd.wire.pcep import describe as pcep_words
from rsvpd.wire.pcep.dialects import DIALECTS
from rsvpd.wire.rsvp.describe import describe, unbundled
from rsvpd_stamp import packet
from tests.support import spec
from tests.support.command import ROOT
from tests.support.networks import BY_BORDER, Network, ipv6, link

_LINKS = [
    link(ends, srlgs=[n]) for n, ends in enumerate(("a-b", "b-c", "c-d", "b-e", "e-c", "a-e"))
]
_GOAL = {"to": "d", "bandwidth": "1Mbps", "objective": "latency", "bounds": {"latency": "20ms"}}
_TUNNELS = {
    "bounded": {"path": BY_BORDER, "record": ["cost", "jitter"], "require-record": "latency"},
    "protected": {"protect": "node"},
    "both-ways": {"bidirectional": True, "te-link": True, "style": "ff"},
    "six": {"ipv6": True, "exclude": "e", "affinities": {"exclude-any": 3}},
    "delegated": {"server": "pce", "delegate": True},
    "legacy": {"server": "old", "standby": "link"},
    "hopeless": {"server": ["pce", "old"], "at-once": True, "bandwidth": "9Gbps"},
}
_WORDS = b"\0", b"\1", b"\x80", b"\xff", b"\xff" * 4, bytes(4), b"\x7f\x80\0\0", b"\x7f\xc0\0\0"


class Busy:
    """A network that has sent every kind of message, and remembers how each arrived."""

    def __init__(self):
        servers = {
            "pce": {"address": "c", "initiate": True},
            "old": {"address": "b", "protocol": "rsvp"},
        }
        links, routers = ipv6(
            _LINKS,
            dual=True,
            a={"servers": servers, "tunnels": {k: _GOAL | it for k, it in _TUNNELS.items()}},
            b={"serve": {"rsvp": {"allow": "0.0.0.0/0"}}},
            c={"serve": {"pcep": {"allow": "0.0.0.0/0"}}},
            d={"confirm-reservations": True},
        )
        self.net = net = Network(*links, **routers)
        self.written, self.fed = [], 0
        net.streams.tap = lambda sender, receiver, data: (
            not self.written.append((receiver.name, data))
        )
        net.run(2)
        for words in (
            {"count": 2, "diverse": "node"},
            {"to": ["d", "e"]},
            {"split": 2, "bandwidth": "1G"},
        ):
            net["a"].ask("path", **{"source": "a", "to": "d", "server": "pce"} | words)
        net["a"].ask("path", source="a", to="d", server="old", count=2, exclude="e")
        net["c"].stop(crash=True, keep_forwarding=True)
        net["c"].start()
        net.run(3)
        net.set_link("b", "c", up=False)
        net.run(1)
        net.set_link("b", "c", up=True)
        net.run(30)
        kinds = {
            (it.sender, it.receiver, data[1], len(data)): (it, data)
            for it in net.packets
            for data in (it.datagram.payload, *spec.unbundled(it.datagram.payload))
        }
        self.packets = list(kinds.values())
        self.messages = list(
            {(to, data[1], len(data)): (to, data) for to, data in self.written}.values()
        )
        net.tap, net.streams.tap = (lambda packet: True), (lambda *_: True)

    def go_on(self):
        self.fed += 1
        self.net.run(0.03 if self.fed % 50 else 5)
        for router in self.net.routers.values() if self.fed % 10 == 0 else ():
            json.dumps([router.show(view) for view in VIEWS], allow_nan=False)


@cache
def _busy():
    return Busy()


def busy():
    """A new one now and then, since tears and errors wear it down."""
    if _busy().fed >= 400:
        _busy.cache_clear()
    return _busy()


def framed_rsvp(data):
    data = data.ljust(8, b"\0")[: max(len(data), 8) & 0xFFFC]
    return spec.message(data[1], data[8:], ttl=data[4], flags=data[0] & 15)


def framed_pcep(data):
    data = data.ljust(4, b"\0")[: max(len(data), 4) & 0xFFFC]
    return struct.pack("!BBH", 0x20, data[1], len(data)) + data[4:]


def rsvp(data):
    for message in data, *unbundled(framed_rsvp(data)):
        with suppress(Malformed):
            json.dumps(describe(message, PROFILES["default"]), allow_nan=False)
    with suppress(Malformed):
        Datagram.decode(data)


def pcep(data):
    for message, dialect in product((data, framed_pcep(data)), DIALECTS):
        with suppress(Malformed):
            words = pcep_words.describe(message, DIALECTS[dialect], PROFILES["default"])
            json.dumps(words, allow_nan=False)


def stamp(data):
    packet.read_reply(data)
    if packet.is_probe(data, 10**18):
        assert len(packet.reflection(data, 10**18, 255, 10**18)) == max(len(data), packet.SIZE)


def configuration(data):
    with suppress(ConfigError):
        document = Document(Path("fuzzed.yaml"), data.decode(errors="replace"))
        with document.located():
            NetworkFile(document.data) if "routers" in document.data else load(
                document.data, RouterConfig
            )


def rsvp_router(data):
    """The first two octets say how it arrives."""
    day = busy()
    sent, _ = day.packets[int.from_bytes(data[:2]) % len(day.packets)]
    port = next(it for it in day.net[sent.receiver].ports.values() if it.far.router == sent.sender)
    old, message = sent.datagram, framed_rsvp(data[2:])
    datagram = Datagram(old.source, old.destination, message, message[4], old.router_alert)
    day.net[sent.receiver].handle(PacketReceived(port.near.interface, datagram))
    day.go_on()


def pcep_router(data):
    day = busy()
    router = day.net["ac"[int.from_bytes(data[:2]) % 2]]
    for stream in list(router._router.node.streams):
        router.handle(Received(stream, framed_pcep(data[2:])))
    day.go_on()
    if not router._router.node.streams:
        day.net.run(2)


@cache
def _probed():
    """A network with probes, and what each router has been handed of them and of a traceroute."""
    links, routers = ipv6([link("a-b"), link("b-c")], dual=True)
    net, punted = Network(*links, **routers), []
    for name in "abc":
        handle = net[name].handle
        net[name].handle = lambda it, name=name, handle=handle: (
            isinstance(it, Punted) and len(punted) < 60 and punted.append((name, it)),
            handle(it),
        )
    for name, keys in {"four": {}, "six": {"ipv6": True}}.items():
        net["a"].add_tunnel(name, to="c", probe=True, **keys)
        net.run(0.1)
        net["a"].ask("traceroute", name=name, size=300)
    net.tap = lambda packet: True
    return net, punted


def echo(data):
    """The first octet says who gets it, and whether it is labelled."""
    net, which = _probed()[0], int.from_bytes(data[:1])
    for start in 1, 33, 37, 57, 61:  # where a message starts in a packet
        with suppress(Malformed):
            json.dumps(describe_echo(data[start:]), allow_nan=False)
    router = net["abc"[which % 3]]
    router.handle(Punted("eth1", which % 6 >= 3, data[1:], net.now))
    router.reports.clear()
    net.run(0.002)


def _unnumbered(data):
    """A message whose number has been seen would not be read."""
    return data[:8] + data[20:] if data[10:11] == b"\x17" else data


SEEDS = {
    rsvp: lambda: [data for _, data in busy().packets],
    pcep: lambda: [data for _, data in busy().messages],
    stamp: lambda: [packet.probe(1, 0), packet.reflection(packet.probe(1, 0), 1, 255, 2)],
    configuration: lambda: [it.read_bytes() for it in sorted(ROOT.glob("etc/*.yaml"))],
    echo: lambda: [
        bytes(["abc".index(to) + 3 * it.labelled]) + it.packet for to, it in _probed()[1]
    ],
    rsvp_router: lambda: [
        n.to_bytes(2) + _unnumbered(data) for n, (_, data) in enumerate(busy().packets)
    ],
    pcep_router: lambda: ["ac".index(to).to_bytes(2) + data for to, data in busy().messages],
}


def mutate(target, dice, data, other):
    """Change a field, or drop, repeat or borrow a part, so that the rest stays well formed."""
    parts, others = _parts(target, data), _parts(target, other)
    for _ in range(dice.choice((1, 1, 2, 4))):
        index = dice.randrange(len(parts))
        part, move = parts[index], dice.randrange(8 if index else 4)
        at = dice.randrange(len(part) + 1)
        if move < 2 and target is configuration:
            words = part.split(b" ")
            words[at % len(words)] = dice.choice(other.split() or [b""])
            parts[index] = b" ".join(words)
        elif move < 4:
            new = dice.choice(
                (*_WORDS, dice.randbytes(1), bytes([dice.randrange(40)]), other[at : at + 4])
            )
            at -= at % max(len(new), 1)
            parts[index] = (part[:at] + new + part[at + len(new) :])[: len(part)]
        else:
            parts[index : index + 1] = (
                [],
                [part] * 2,
                [dice.choice(others)],
                [dice.choice(others), part],
            )[move - 4]
    return b"".join(parts)


def _parts(target, data):
    """Its lines, or its header and its objects."""
    if target in (configuration, stamp, echo):
        return data.splitlines(keepends=True) or [b""]
    start, length_at = (8, 0) if target in (rsvp, rsvp_router) else (4, 2)
    start += 2 * (target in (rsvp_router, pcep_router))
    parts, rest = [data[:start]], data[start:]
    while rest:
        length = max(int.from_bytes(rest[length_at : length_at + 2]), 4)
        parts, rest = [*parts, rest[:length]], rest[length:]
    return parts
