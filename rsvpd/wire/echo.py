"""MPLS echo requests and replies (RFC 8029 3)."""

import struct
from collections.abc import Iterator
from enum import IntEnum

from msgspec import Struct

from rsvpd.address import IPV6, Address, is_ipv6, pack_address, parse_address, unpack_address
from rsvpd.units import SECOND
from rsvpd.wire.malformed import Malformed
from rsvpd.wire.mpls import LabelStack
from rsvpd.wire.rsvp.grammar import LspKey
from rsvpd.wire.rsvp.objects import Session

PORT, SELF_PING_PORT = 3503, 8503
REQUEST, REPLY = 1, 2
VALIDATE_FEC, ONLY_IF_EXPIRED = 1, 2  # flags
NO_REPLY, BY_UDP, WITH_ROUTER_ALERT = 1, 2, 3  # reply modes
DROP_PAD, COPY_PAD = 1, 2
OPTIONAL = 0x8000  # and above: a TLV that may be ignored
NIL_FEC = 16
# Of each pair, the first is IPv4's and the second IPv6's.
LOOPBACK = parse_address("127.0.0.1"), parse_address("::ffff:127.0.0.1")
UNKNOWN_NEIGHBOR = parse_address("127.0.0.1"), parse_address("::1")
ALL_ROUTERS = parse_address("224.0.0.2"), parse_address("ff02::2")

HEADER = struct.Struct("!HHBBBBIIQQ")
_TLV = struct.Struct("!HH")
_VERSION = 1
_RSVP_FECS = {3: struct.Struct("!4s2xH4s4s2xH"), 4: struct.Struct("!16s2xH16s16s2xH")}
_ADDRESS_TYPES = {1: (4, 4), 2: (4, 4), 3: (16, 16), 4: (16, 4)}  # the sizes of its two addresses
_LABELS, _RSVP_TE, _WANTS_STACK = 2, 4, 2  # a sub-TLV, a protocol and a flag
_NTP_EPOCH = 2_208_988_800 * SECOND


class Tlv(IntEnum):
    TARGET_FEC_STACK = 1
    DOWNSTREAM_MAPPING = 2
    PAD = 3
    VENDOR_ENTERPRISE_NUMBER = 5
    INTERFACE_AND_LABEL_STACK = 7
    ERRORED_TLVS = 9
    REPLY_TOS = 10
    DOWNSTREAM_DETAILED_MAPPING = 20
    # Ours, from the experimental range of RFC 9041: how many probes have reached the egress.
    PROBE_COUNT = 64508


class Code(IntEnum):
    NONE = 0
    MALFORMED = 1
    NOT_UNDERSTOOD = 2
    EGRESS = 3
    NO_MAPPING = 4
    MAPPING_MISMATCH = 5
    UPSTREAM_UNKNOWN = 6
    SWITCHED = 8
    NO_MPLS = 9
    WRONG_LABEL = 10
    NO_LABEL = 11
    SEE_MAPPING = 14
    FEC_CHANGE = 15


_MEANINGS = {
    0: "no return code",
    1: "malformed request",
    2: "a TLV was not understood",
    3: "egress",
    4: "no mapping for the FEC",
    5: "downstream mapping mismatch",
    6: "upstream interface unknown",
    8: "label switched",
    9: "label switched, but not forwarded",
    10: "the FEC has another label",
    11: "no entry for the label",
    12: "RSVP does not run on the interface",
    13: "the label stack shrank",
    14: "see the downstream mapping",
    15: "label switched, with a change of FEC",
}


def meaning(code: int) -> str:
    return _MEANINGS.get(code, f"return code {code}")


def is_echo_address(address: Address) -> bool:
    """In 127/8, or in the same within IPv6 (2.1)."""
    return address >> 24 == LOOPBACK[address >= IPV6] >> 24


def ntp_time(time_us: int) -> int:
    return -(-(time_us + _NTP_EPOCH << 32) // SECOND) % 2**64


def ntp_difference(later: int, earlier: int) -> int:
    """In microseconds."""
    return round(((later - earlier + 2**63) % 2**64 - 2**63) * SECOND / 2**32)


def tlv(kind: int, value: bytes) -> bytes:
    return _TLV.pack(kind, len(value)) + value + bytes(-len(value) % 4)


def tlvs_in(data: bytes) -> Iterator[tuple[int, bytes]]:
    at = 0
    while at < len(data):
        if len(data) - at < _TLV.size:
            raise Malformed("truncated", "a TLV's header is cut short")
        kind, length = _TLV.unpack_from(data, at)
        at += _TLV.size
        if at + length > len(data):
            raise Malformed("truncated", f"TLV {kind} is longer than its message")
        yield kind, data[at : at + length]
        at += length + -length % 4


class Echo(Struct, frozen=True, gc=False):
    flags: int
    type: int
    reply_mode: int
    code: int
    subcode: int
    handle: int
    sequence: int
    sent: int  # these two are in NTP's format
    received: int
    tlvs: bytes

    @classmethod
    def decode(cls, data: bytes) -> "Echo":
        if len(data) < HEADER.size:
            raise Malformed("truncated", "an MPLS echo message is cut short")
        version, *fields = HEADER.unpack_from(data)
        fields.append(data[HEADER.size :])
        if version != _VERSION:
            raise Malformed("bad-version", f"an MPLS echo message has version {version}")
        return cls(*fields)

    def encode(self) -> bytes:
        kind = self.flags, self.type, self.reply_mode, self.code, self.subcode
        which = self.handle, self.sequence, self.sent, self.received
        return HEADER.pack(_VERSION, *kind, *which) + self.tlvs


def fec_stack(key: LspKey) -> bytes:
    """The Target FEC Stack of one RSVP LSP (3.2.3, 3.2.4)."""
    session, kind = key.session, 3 + is_ipv6(key.sender)
    addresses = session.destination, session.extended_tunnel_id, key.sender
    end, extended, sender = map(pack_address, addresses)
    value = _RSVP_FECS[kind].pack(end, session.tunnel_id, extended, sender, key.lsp_id)
    return tlv(Tlv.TARGET_FEC_STACK, tlv(kind, value))


def read_fec(kind: int, value: bytes) -> LspKey | int:
    """An RSVP LSP, or else only the FEC's type."""
    if not (layout := _RSVP_FECS.get(kind)):
        return kind
    if len(value) != layout.size:
        raise Malformed("bad-object", f"an RSVP FEC has {len(value)} octets")
    end, tunnel_id, extended, sender, lsp_id = layout.unpack(value)
    session = Session(unpack_address(end), 0, tunnel_id, unpack_address(extended))
    return LspKey(session, unpack_address(sender), lsp_id)


class Mapping(Struct, frozen=True):
    """Where a router sends an LSP's packets, and with which labels (3.4, A.2)."""

    mtu: int
    router: Address
    interface: Address  # that router's; or, if unnumbered, the number of our own
    labels: tuple[int, ...] = ()  # the outermost first, implicit nulls too
    numbered: bool = True
    wants_stack: bool = False
    code: int = 0

    @classmethod
    def of_anyone(cls, ipv6: bool) -> "Mapping":
        """For a request whose sender does not know where it will arrive."""
        return cls(0, ALL_ROUTERS[ipv6], 0, numbered=False)

    @classmethod
    def decode(cls, kind: int, value: bytes) -> "Mapping":
        form = int.from_bytes(value[2:3])
        first, second = _ADDRESS_TYPES.get(form, (len(value), 0))
        rest = value[4 + first + second :]
        length, code = int.from_bytes(rest[2:4]), 0
        if len(rest) < 4 + length:
            raise Malformed("bad-object", "a downstream mapping is cut short, or is not for IP")
        if kind == Tlv.DOWNSTREAM_MAPPING:
            entries = rest[4 + length :]
        else:
            entries, code = dict(tlvs_in(rest[4 : 4 + length])).get(_LABELS, b""), rest[0]
        router, interface = value[4 : 4 + first], value[4 + first :][:second]
        addresses = unpack_address(router), unpack_address(interface)
        flags = bool(form % 2), bool(value[3] & _WANTS_STACK)
        return cls(int.from_bytes(value[:2]), *addresses, LabelStack(entries).labels, *flags, code)

    def encode(self, kind: int = Tlv.DOWNSTREAM_DETAILED_MAPPING) -> bytes:
        form = _address_type(self.router, self.numbered)
        value = struct.pack("!HBB", min(self.mtu, 0xFFFF), form, _WANTS_STACK * self.wants_stack)
        value += pack_address(self.router) + pack_address(self.interface)
        entries = LabelStack.of(self.labels, _RSVP_TE).data  # the protocol is in the TTL's place
        if kind == Tlv.DOWNSTREAM_MAPPING:
            return tlv(kind, value + bytes(4) + entries)
        labels = tlv(_LABELS, entries) if entries else b""
        return tlv(kind, value + struct.pack("!2xH", len(labels)) + labels)


def mapping_in(tlvs: dict[int, bytes]) -> tuple[int, Mapping | None]:
    """With the type of its TLV."""
    for kind in Tlv.DOWNSTREAM_DETAILED_MAPPING, Tlv.DOWNSTREAM_MAPPING:
        if kind in tlvs:
            return kind, Mapping.decode(kind, tlvs[kind])
    return 0, None


def interface_and_stack(router: Address, interface: Address, numbered: bool, stack: bytes) -> bytes:
    """How a request arrived (3.7)."""
    value = struct.pack("!B3x", _address_type(router, numbered)) + pack_address(router)
    return tlv(Tlv.INTERFACE_AND_LABEL_STACK, value + pack_address(interface) + stack)


def read_interface_and_stack(value: bytes) -> tuple[Address, LabelStack]:
    first, second = _ADDRESS_TYPES.get(int.from_bytes(value[:1]), (len(value), 0))
    if len(value) < 4 + first + second:
        raise Malformed("bad-object", "an Interface and Label Stack TLV is cut short")
    return unpack_address(value[4 : 4 + first]), LabelStack(value[4 + first + second :])


def _address_type(address: Address, numbered: bool) -> int:
    return 1 + 2 * is_ipv6(address) + (not numbered)
