"""RSVP written out from the diagrams of the RFCs and drafts. Nothing here uses rsvpd's codec."""

import socket
import struct

PATH, RESV, PATH_ERR, RESV_ERR, PATH_TEAR, RESV_TEAR, RESV_CONF = range(1, 8)
BUNDLE, ACK, SREFRESH, HELLO = 12, 13, 15, 20
SESSION, HOP, TIME, ERROR, STYLE, FLOWSPEC, FILTER, SENDER, TSPEC, ADSPEC = (
    1,
    3,
    5,
    6,
    *range(8, 14),
)
CONFIRM, LABEL, LABEL_REQUEST, ERO, RRO = 15, 16, 19, 20, 21
REQUIRED_ATTRIBUTES, ATTRIBUTES, SESSION_ATTRIBUTE = 67, 197, 207
FF, SE = 0b01010, 0b10010
COST, LATENCY, JITTER = 249, 250, 251

ip = socket.inet_aton


def checksum(data):
    total = sum(struct.unpack(f"!{len(data) // 2}H", data))
    while total >> 16:
        total = (total & 0xFFFF) + (total >> 16)
    return ~total & 0xFFFF


def obj(number, c_type, body):
    return struct.pack("!HBB", len(body) + 4, number, c_type) + body


def message(kind, *objects, ttl=255, flags=0):
    body = b"".join(filter(None, objects))
    data = struct.pack("!BBHBxH", 0x10 | flags, kind, 0, ttl, 8 + len(body)) + body
    return data[:2] + struct.pack("!H", checksum(data)) + data[4:]


def session(to, tunnel_id, extended):
    return obj(SESSION, 7, ip(to) + struct.pack("!xxH", tunnel_id) + ip(extended))


def rsvp_hop(address, handle=0):
    return obj(HOP, 1, ip(address) + struct.pack("!I", handle))


def time_values(ms=30_000):
    return obj(TIME, 1, struct.pack("!I", ms))


def error_spec(node, code, value, flags=0):
    return obj(ERROR, 1, ip(node) + struct.pack("!BBH", flags, code, value))


def sender(address, lsp_id, number=SENDER):
    return obj(number, 7, ip(address) + struct.pack("!xxH", lsp_id))


def token_bucket(bps=0, number=TSPEC, service=1, largest=1500):
    headers = bytes([0, 0, 0, 7, service, 0, 0, 6, 127, 0, 0, 5])
    return obj(number, 2, headers + struct.pack("!fffII", bps / 8, 1000, float("inf"), 0, largest))


def flowspec(bps=0):
    return token_bucket(bps, FLOWSPEC, 5)


def adspec(hops, octets_per_second, latency, mtu, services=b"\x05\x00\x00\x00"):
    general = struct.pack("!BxHBxHIBxHf", 1, 8, 4, 1, hops, 6, 1, octets_per_second)
    general += struct.pack("!BxHIBxHI", 8, 1, latency, 10, 1, mtu)
    return obj(ADSPEC, 2, struct.pack("!xxH", len(general + services) // 4) + general + services)


def session_attribute(name=b"t", setup=7, hold=7, flags=0x06, masks=None):
    body = bytes([setup, hold, flags, len(name)]) + name + bytes(-len(name) % 4)
    if masks:
        return obj(SESSION_ATTRIBUTE, 1, struct.pack("!III", *masks) + body)
    return obj(SESSION_ATTRIBUTE, 7, body)


def attributes(*bits, number=ATTRIBUTES):
    return obj(number, 1, struct.pack("!HHI", 1, 8, sum(1 << 31 - bit for bit in bits)))


def word(number, value):
    return obj(number, 1, struct.pack("!I", value))


def strict(address, length=32):
    return bytes([1, 8]) + ip(address) + bytes([length, 0])


def loose(address, length=32):
    return bytes([0x81, 8]) + ip(address) + bytes([length, 0])


def objective(code, first=0x80 | 66):
    return bytes([first, 4, code, 0])


def bound(metric_type, limit, best_effort=False, first=0x80 | 67):
    return bytes([first, 8, metric_type, 0x80 * best_effort]) + struct.pack("!f", limit)


def recorded(address, flags=0):
    return bytes([1, 8]) + ip(address) + bytes([32, flags])


def metric(kind, *values):
    return bytes([kind, 4 + 4 * len(values), 0, 0]) + struct.pack(f"!{len(values)}I", *values)


def recorded_label(label):
    return bytes([3, 8, 1, 1]) + struct.pack("!I", label)


class Lsp:
    """The messages of one LSP, as a router of another make would send them."""

    def __init__(self, source, to, tunnel_id=1, lsp_id=1, bps=0):
        self.source, self.to, self.bps = source, to, bps
        self.session = session(to, tunnel_id, source)
        self.sender, self.filter = sender(source, lsp_id), sender(source, lsp_id, FILTER)

    @classmethod
    def of(cls, path):
        """The LSP that a Path is about."""
        ids = struct.unpack("!H", path.body(SESSION)[6:8]) + struct.unpack(
            "!H", path.body(SENDER)[6:]
        )
        return cls(*(socket.inet_ntoa(path.body(it)[:4]) for it in (SENDER, SESSION)), *ids)

    def path(self, hop, *ero, rro=None, extra=(), attribute=None, refresh=30_000, ttl=255, **more):
        return message(
            PATH,
            *(self.session, rsvp_hop(hop, more.get("handle", 0)), time_values(refresh)),
            obj(ERO, 1, b"".join(ero)) if ero else None,
            word(LABEL_REQUEST, more.get("l3pid", 0x0800)),
            session_attribute() if attribute is None else attribute,
            *extra,
            *(self.sender, token_bucket(self.bps), more.get("adspec")),
            None if rro is None else obj(RRO, 1, b"".join(rro)),
            ttl=ttl,
        )

    def resv(self, hop, label, rro=None, style=SE, extra=(), refresh=30_000):
        return message(
            RESV,
            *(self.session, rsvp_hop(hop), time_values(refresh), *extra),
            *(word(STYLE, style), flowspec(self.bps), self.filter, word(LABEL, label)),
            None if rro is None else obj(RRO, 1, b"".join(rro)),
        )

    def path_err(self, node, code, value, flags=0, extra=()):
        error = error_spec(node, code, value, flags)
        return message(PATH_ERR, self.session, error, *extra, self.sender, token_bucket(self.bps))

    def resv_err(self, hop, node, code, value):
        flow = word(STYLE, SE), flowspec(self.bps), self.filter
        return message(RESV_ERR, self.session, rsvp_hop(hop), error_spec(node, code, value), *flow)

    def path_tear(self, hop, extra=()):
        return message(PATH_TEAR, self.session, rsvp_hop(hop), *extra, self.sender)

    def resv_tear(self, hop):
        return message(RESV_TEAR, self.session, rsvp_hop(hop), word(STYLE, SE), self.filter)


def unbundled(data):
    if data[1] != BUNDLE:
        return [data]
    messages, rest = [], data[8:]
    while rest:
        length = int.from_bytes(rest[6:8])
        messages, rest = [*messages, rest[:length]], rest[length:]
    return messages


class Seen:
    """A message that rsvpd sent."""

    def __init__(self, data):
        assert checksum(data) == 0 and struct.unpack("!H", data[6:8])[0] == len(data)
        self.data, self.kind, self.ttl, self.objects = data, data[1], data[4], []
        offset = 8
        while offset < len(data) and self.kind != BUNDLE:
            (length,) = struct.unpack_from("!H", data, offset)
            self.objects.append(data[offset : offset + length])
            offset += length

    @property
    def classes(self):
        return [raw[2] for raw in self.objects]

    def body(self, number):
        return next((raw[4:] for raw in self.objects if raw[2] == number), None)

    @property
    def error(self):
        return struct.unpack("!BH", self.body(ERROR)[5:])

    @property
    def state_removed(self):
        return bool(self.body(ERROR)[4] & 0x04)

    @property
    def label(self):
        return int.from_bytes(self.body(LABEL))
