"""PCEP written out from the RFCs' diagrams, and a peer to speak it in the simulator."""

import socket
import struct
from ipaddress import IPv4Address

from rsvpd.signaling import events
from tests.support.spec import ip, strict

OPEN, KEEPALIVE, PCREQ, PCREP, PCNTF, PCERR, CLOSE = range(1, 8)
PCRPT, PCUPD, PCINITIATE, START_TLS = range(10, 14)
RP, NO_PATH, END_POINTS, BANDWIDTH, METRIC, ERO, RRO, LSPA, IRO, SVEC, NOTIFICATION, ERROR = range(
    2, 14
)
XRO, OF, LSP, SRP, BU = 17, 21, 32, 33, 35
DELEGATE, SYNC, REMOVE, CREATED = 0x01, 0x02, 0x04, 0x80


def obj(number, body, p=True, kind=1):
    return struct.pack("!BBH", number, kind << 4 | 2 * p, 4 + len(body)) + body


def message(kind, *objects):
    body = b"".join(objects)
    return struct.pack("!BBH", 0x20, kind, 4 + len(body)) + body


def tlv(kind, value):
    return struct.pack("!HH", kind, len(value)) + value + bytes(-len(value) % 4)


def word(value):
    return struct.pack("!f" if isinstance(value, float) else "!I", value)


def open_object(keepalive=30, dead=120, stateful=None, tlvs=b""):
    return obj(
        1,
        bytes([0x20, keepalive, dead, 1])
        + (b"" if stateful is None else tlv(16, word(stateful)))
        + tlvs,
        p=False,
    )


def rp(number=1, flags=0, tlvs=b"", p=True):
    return obj(RP, struct.pack("!II", flags, number) + tlvs, p)


def end_points(source, to, p=True):
    return obj(END_POINTS, ip(source) + ip(to), p)


def metric(kind, value=0, bound=False, computed=False, p=True):
    return obj(METRIC, bytes([0, 0, bound | computed << 1, kind]) + word(value), p)


def bu(kind, value, p=True):
    return obj(BU, word(kind) + word(value), p)


def of(code, p=True):
    return obj(OF, struct.pack("!Hxx", code), p)


def bandwidth(bps, kind=1):
    return obj(BANDWIDTH, word(bps / 8), kind=kind)


def route(*addresses, number=ERO):
    return obj(number, b"".join(map(strict, addresses)), p=False)


def svec(flags, *numbers):
    return obj(SVEC, b"".join(map(word, (flags, *numbers))))


def error(kind, value):
    return obj(ERROR, bytes([0, 0, kind, value]), p=False)


def srp(number, flags=0, tlvs=b""):
    return obj(SRP, struct.pack("!II", flags, number) + tlvs)


def lsp(plsp_id, flags=0, tlvs=b""):
    return obj(LSP, word(plsp_id << 12 | flags) + tlvs)


class Heard:
    """A message that rsvpd sent."""

    def __init__(self, data):
        self.data, self.kind, self.objects = data, data[1], []
        offset = 4
        while offset < len(data):
            (length,) = struct.unpack_from("!H", data, offset + 2)
            self.objects.append(data[offset : offset + length])
            offset += length

    def bodies(self, number):
        return [raw[4:] for raw in self.objects if raw[0] == number]

    def number(self, of_class):
        """The ID in its RP or SRP."""
        return next((int.from_bytes(body[4:8]) for body in self.bodies(of_class)), None)

    @property
    def error(self):
        return next((tuple(body[2:4]) for body in self.bodies(ERROR)), None)

    @property
    def routes(self):
        return [
            [socket.inet_ntoa(body[at + 2 : at + 6]) for at in range(0, len(body), 8)]
            for body in self.bodies(ERO)
        ]

    def metrics(self, layout="!f", bound=False):
        return {
            body[3]: struct.unpack(layout, body[4:])[0]
            for body in self.bodies(METRIC)
            if body[2] & 1 == bound
        }

    @property
    def lsp(self):
        """PLSP-ID, flags, operational state and TLVs."""
        (body,) = self.bodies(LSP)
        value, tlvs, at = int.from_bytes(body[:4]), {}, 4
        while at < len(body):
            kind, length = struct.unpack_from("!HH", body, at)
            tlvs[kind], at = body[at + 4 : at + 4 + length], at + 4 + length + -length % 4
        return value >> 12, value & 0x8F, value >> 4 & 7, tlvs


def cut(stream):
    """The whole messages at the start of a bytearray, which are taken out of it."""
    found = []
    while len(stream) >= 4 and len(stream) >= (length := int.from_bytes(stream[2:4])):
        found.append(Heard(bytes(stream[:length])))
        del stream[:length]
    return found


class Peer:
    """A PCEP speaker of another make, played by the test."""

    def __init__(self, net):
        self.net, self.stream, self.closed, self.connections = net, None, False, 0
        self.heard, self._buffer = [], bytearray()

    def connect(self, source, server):
        self.net.streams.connect((self, 1), int(IPv4Address(source)), int(IPv4Address(server)))
        self.net.run(0.01)
        return self

    def listen(self, address):
        self.net.streams.listeners[int(IPv4Address(address))] = self
        return self

    def handle(self, event):
        if isinstance(event, events.Received):
            self._buffer += event.data
            self.heard += cut(self._buffer)
        else:
            self.stream, self.closed = event.stream, isinstance(event, events.Disconnected)
            self.connections += not self.closed

    def say(self, kind, *objects):
        """What comes back."""
        return self.write(message(kind, *objects))

    def write(self, data):
        before = len(self.heard)
        self.net.streams.write((self, self.stream), data)
        self.net.run(0.3)
        return self.heard[before:]

    def shake_hands(self, **keys):
        while self.stream is None or self.closed:
            self.net.run(0.1)
        self.write(message(OPEN, open_object(**keys)) + message(KEEPALIVE))
        return self

    def hang_up(self):
        self.net.streams.reset(self)
        self.closed = True

    def of_kind(self, kind):
        return [it for it in self.heard if it.kind == kind]


ASSOCIATION = 40
EVERY_ASSOCIATION = tlv(35, struct.pack("!HH", 1, 2))


def association(kind, number, flags, source="0.0.0.0", remove=False):
    """`flags` are those of the type's own TLV."""
    own = tlv({1: 38, 2: 46}[kind], word(flags))
    return obj(ASSOCIATION, struct.pack("!2xHHH", remove, kind, number) + ip(source) + own, p=False)


def lspa(setup=7, hold=7, flags=0):
    return obj(LSPA, bytes(12) + bytes([setup, hold, flags, 0]))


def identifiers(source, to, lsp_id=1, tunnel_id=1):
    return tlv(18, ip(source) + struct.pack("!HH", lsp_id, tunnel_id) + ip(source) + ip(to))
