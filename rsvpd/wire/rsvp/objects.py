"""RSVP objects as values. Each type registers itself under its class and C-Type."""

import re
import struct
from enum import IntEnum
from typing import Any, ClassVar, Self

from msgspec import Struct
from msgspec.structs import astuple

from rsvpd.address import (
    Address,
    interface_id,
    ip_of,
    is_ipv6,
    pack_address,
    unnumbered,
    unpack_address,
)
from rsvpd.metrics import NO_AFFINITIES, Affinities
from rsvpd.wire.malformed import Malformed

EXPLICIT_NULL, IPV6_EXPLICIT_NULL = 0, 2
IMPLICIT_NULL = 3
NULL_LABELS = (EXPLICIT_NULL, IPV6_EXPLICIT_NULL, IMPLICIT_NULL)
UNRESERVED_LABELS = range(16, 2**20)
LOWEST_PRIORITY = 7
IPV4_L3PID, IPV6_L3PID = 0x0800, 0x86DD
L3PIDS = {IPV4_L3PID: "ipv4", IPV6_L3PID: "ipv6", 0x8847: "mpls"}


class Class(IntEnum):
    """The classes that rsvpd understands. Any other falls under RFC 2205 3.10."""

    NULL = 0
    SESSION = 1
    RSVP_HOP = 3
    INTEGRITY = 4
    TIME_VALUES = 5
    ERROR_SPEC = 6
    SCOPE = 7
    STYLE = 8
    FLOWSPEC = 9
    FILTER_SPEC = 10
    SENDER_TEMPLATE = 11
    SENDER_TSPEC = 12
    ADSPEC = 13
    POLICY_DATA = 14
    RESV_CONFIRM = 15
    LABEL = 16
    LABEL_REQUEST = 19
    EXPLICIT_ROUTE = 20
    RECORD_ROUTE = 21
    HELLO = 22
    MESSAGE_ID = 23
    MESSAGE_ID_ACK = 24
    MESSAGE_ID_LIST = 25
    RECOVERY_LABEL = 34
    UPSTREAM_LABEL = 35
    CHALLENGE = 64
    LSP_REQUIRED_ATTRIBUTES = 67
    RESTART_CAP = 131
    CAPABILITY = 134
    LSP_TUNNEL_INTERFACE_ID = 193
    ADMIN_STATUS = 196
    LSP_ATTRIBUTES = 197
    FAST_REROUTE = 205
    SESSION_ATTRIBUTE = 207
    EXCLUDE_ROUTE = 232


_FRAME = struct.Struct("!HBB").pack
REGISTRY: dict[tuple[int, int], type["Object"]] = {}


def frame(object_class: int, c_type: int, body: bytes) -> bytes:
    return _FRAME(4 + len(body), object_class, c_type) + body


def bad_object(raw: bytes, problem: str) -> Malformed:
    return Malformed("bad-object", f"{Class(raw[2]).name} {problem}")


class Object(Struct, frozen=True, gc=False):
    """An object whose fields are its LAYOUT, unless the type has a codec of its own."""

    CLASS: ClassVar[Class]
    C_TYPES: ClassVar[tuple[int, ...]] = (1,)
    LAYOUT: ClassVar[struct.Struct]
    WIDE: ClassVar[struct.Struct | None] = None  # of the second C-Type, whose addresses are IPv6
    HEADER: ClassVar[bytes]  # of the first

    def __init_subclass__(cls) -> None:
        for c_type in cls.C_TYPES:
            REGISTRY[cls.CLASS, c_type] = cls
        if hasattr(cls, "LAYOUT"):
            cls.HEADER = _FRAME(4 + cls.LAYOUT.size, cls.CLASS, cls.C_TYPES[0])

    @classmethod
    def decode(cls, raw: bytes) -> Self:
        try:
            if cls.WIDE and raw[3] != cls.HEADER[3]:
                fields = (layout := cls.WIDE).unpack(raw[4:])
                return cls(*(unpack_address(it) if isinstance(it, bytes) else it for it in fields))
            return cls(*(layout := cls.LAYOUT).unpack(raw[4:]))
        except struct.error:
            raise bad_object(raw, f"has length {len(raw)}, not {4 + layout.size}") from None

    def encode(self) -> bytes:
        fields = astuple(self)
        if self.WIDE and fields[0] >> 128:
            packed = (pack_address(it) if is_ipv6(it) else it for it in fields)
            return frame(self.CLASS, self.C_TYPES[1], self.WIDE.pack(*packed))
        return self.HEADER + self.LAYOUT.pack(*fields)


def decoded(raw: bytes) -> Any:
    """Of a registered class and C-Type."""
    return REGISTRY[raw[2], raw[3]].decode(raw)


class Session(Object, frozen=True, cache_hash=True):
    CLASS, C_TYPES = Class.SESSION, (7, 8)
    LAYOUT, WIDE = struct.Struct("!IHHI"), struct.Struct("!16sHH16s")
    destination: Address
    call_id: int  # zero, but for RFC 4974
    tunnel_id: int
    extended_tunnel_id: Address


class SenderTemplate(Object, frozen=True):
    CLASS, C_TYPES = Class.SENDER_TEMPLATE, (7, 8)
    LAYOUT, WIDE = struct.Struct("!I2xH"), struct.Struct("!16s2xH")
    address: Address
    lsp_id: int


class FilterSpec(SenderTemplate, frozen=True):
    CLASS = Class.FILTER_SPEC


def _located(raw: bytes) -> tuple[Address, bytes, bytes]:
    """The address, the next word and the TLVs of an object with IF_ID forms (RFC 3473 8)."""
    end = 8 if raw[3] % 2 else 20
    if len(raw) < end + 4 or (raw[3] < 3 and len(raw) > end + 4):
        raise bad_object(raw, f"has length {len(raw)}, not {end + 4}")
    return unpack_address(raw[4:end]), raw[end : end + 4], raw[end + 4 :]


class RsvpHop(Object, frozen=True):
    CLASS, C_TYPES = Class.RSVP_HOP, (1, 2, 3, 4)
    IF_INDEX: ClassVar[bytes] = bytes((0, 3, 0, 12))
    address: Address
    handle: int  # the logical interface handle, opaque to all but the upstream router
    tlvs: bytes = b""

    @classmethod
    def of(cls, local: Address, handle: int) -> Self:
        if (number := interface_id(local)) is None:
            return cls(local, handle)
        return cls(ip_of(local), handle, cls.IF_INDEX + struct.pack("!II", ip_of(local), number))

    @property
    def interface(self) -> Address | None:
        """The unnumbered interface that the Path left by."""
        named = self.tlvs.startswith(self.IF_INDEX) and len(self.tlvs) >= 12
        return unnumbered(*struct.unpack_from("!II", self.tlvs, 4)) if named else None

    @classmethod
    def decode(cls, raw: bytes) -> Self:
        address, word, tlvs = _located(raw)
        return cls(address, int.from_bytes(word), tlvs)

    def encode(self) -> bytes:
        body = pack_address(self.address) + self.handle.to_bytes(4) + self.tlvs
        return frame(self.CLASS, 1 + is_ipv6(self.address) + 2 * bool(self.tlvs), body)


class TimeValues(Object, frozen=True):
    CLASS, LAYOUT = Class.TIME_VALUES, struct.Struct("!I")
    refresh_ms: int


class ErrorSpec(Object, frozen=True):
    CLASS, C_TYPES = Class.ERROR_SPEC, (1, 2, 3, 4)
    LAYOUT, WIDE = struct.Struct("!IBBH"), struct.Struct("!16sBBH")
    IN_PLACE: ClassVar[int] = 0x01
    PATH_STATE_REMOVED: ClassVar[int] = 0x04  # RFC 3473 4.4
    node: Address
    flags: int
    code: int
    value: int

    @classmethod
    def decode(cls, raw: bytes) -> Self:
        node, word, _ = _located(raw)
        return cls(node, *struct.unpack("!BBH", word))

    @classmethod
    def interface_in(cls, raw: bytes) -> Address | None:
        """The first that the TLVs of an IF_ID form name (RFC 3471 9.1.1)."""
        tlvs = _located(raw)[2]
        while len(tlvs) >= 4:
            kind, length = struct.unpack_from("!HH", tlvs)
            value, tlvs = tlvs[4:length], tlvs[max(length + -length % 4, 4) :]
            if (kind, len(value)) in ((1, 4), (2, 16)):
                return unpack_address(value)
            if (kind, len(value)) == (3, 8):
                return unnumbered(*struct.unpack("!II", value))
        return None

    def naming_interface(self, address: Address) -> bytes:
        """In the IF_ID form, for an unnumbered one (RFC 3477 3.2)."""
        which = struct.pack("!HHII", 3, 12, ip_of(address), interface_id(address))
        return frame(self.CLASS, 3, self.encode()[4:] + which)

    @classmethod
    def with_state_removed(cls, raw: bytes, removed: bool) -> bytes:
        """That flag is each hop's own. All else stays, with any TLVs."""
        at = 8 if raw[3] % 2 else 20
        flags = raw[at] & ~cls.PATH_STATE_REMOVED | cls.PATH_STATE_REMOVED * removed
        return raw[:at] + bytes((flags,)) + raw[at + 1 :]


class Style(Object, frozen=True):
    CLASS, LAYOUT = Class.STYLE, struct.Struct("!I")
    FF: ClassVar[int] = 0b01010
    SE: ClassVar[int] = 0b10010
    options: int


class ResvConfirm(Object, frozen=True):
    CLASS, C_TYPES = Class.RESV_CONFIRM, (1, 2)
    LAYOUT, WIDE = struct.Struct("!I"), struct.Struct("!16s")
    address: Address


class Label(Object, frozen=True):
    CLASS, C_TYPES, LAYOUT = Class.LABEL, (1, 2), struct.Struct("!I")
    label: int

    def encode(self, generalized: bool = False) -> bytes:
        return _FRAME(8, self.CLASS, 1 + generalized) + self.label.to_bytes(4)


class UpstreamLabel(Label, frozen=True):
    CLASS = Class.UPSTREAM_LABEL


class RecoveryLabel(Label, frozen=True):
    CLASS = Class.RECOVERY_LABEL


class LabelRequest(Object, frozen=True):
    """C-Type 4 is the generalized one (RFC 3473 2.1), with two types where 1 has nothing."""

    CLASS, C_TYPES = Class.LABEL_REQUEST, (1, 4)
    PACKET: ClassVar[int] = 1  # as an encoding, and as the first of four switching types
    l3pid: int = IPV4_L3PID
    generalized: tuple[int, int] | None = None

    @classmethod
    def decode(cls, raw: bytes) -> Self:
        if len(raw) != 8:
            raise bad_object(raw, f"has length {len(raw)}, not 8")
        return cls(int.from_bytes(raw[6:]), (raw[4], raw[5]) if raw[3] == 4 else None)

    def encode(self) -> bytes:
        body = bytes(self.generalized or (0, 0)) + self.l3pid.to_bytes(2)
        return frame(self.CLASS, 4 if self.generalized else 1, body)


class HelloRequest(Object, frozen=True):
    CLASS, LAYOUT = Class.HELLO, struct.Struct("!II")
    source_instance: int
    destination_instance: int


class HelloAck(HelloRequest, frozen=True):
    C_TYPES = (2,)


class RestartCap(Object, frozen=True):
    CLASS, LAYOUT = Class.RESTART_CAP, struct.Struct("!II")
    restart_ms: int
    recovery_ms: int


class Capability(Object, frozen=True):
    CLASS, LAYOUT = Class.CAPABILITY, struct.Struct("!I")
    SENDS_RECOVERY_PATH: ClassVar[int] = 0x4
    WANTS_RECOVERY_PATH: ClassVar[int] = 0x2
    flags: int


class TunnelInterfaceId(Object, frozen=True):
    """RFC 3477 3.1: an end's name for the link that the LSP is."""

    CLASS, LAYOUT = Class.LSP_TUNNEL_INTERFACE_ID, struct.Struct("!II")
    address: Address
    interface_id: int


class AdminStatus(Object, frozen=True):
    """RFC 3473 7.1."""

    CLASS, LAYOUT = Class.ADMIN_STATUS, struct.Struct("!I")
    REFLECT: ClassVar[int] = 0x8000_0000
    LOCKOUT: ClassVar[int] = 0x20  # it is not to carry traffic (RFC 4872 13)
    flags: int


class FastReroute(Object, frozen=True):
    """RFC 4090 4.1. The older C-Type 7 lacks the last mask."""

    CLASS, C_TYPES, LAYOUT = Class.FAST_REROUTE, (1, 7), struct.Struct("!4Bf3I")
    setup_priority: int
    hold_priority: int
    hop_limit: int
    flags: int
    rate: float
    include_any: int
    exclude_any: int
    include_all: int

    @classmethod
    def decode(cls, raw: bytes) -> Self:
        return super().decode(raw + bytes(4) if raw[3] == 7 else raw)


class MessageId(Object, frozen=True):
    CLASS, LAYOUT = Class.MESSAGE_ID, struct.Struct("!II")
    flags_and_epoch: int
    number: int


class MessageAck(MessageId, frozen=True):
    CLASS = Class.MESSAGE_ID_ACK


class MessageNack(MessageAck, frozen=True):
    C_TYPES = (2,)


class SessionAttribute(Object, frozen=True):
    """RFC 3209 4.7. C-Type 1 is C-Type 7 with the affinities in front."""

    CLASS, C_TYPES = Class.SESSION_ATTRIBUTE, (7, 1)
    LOCAL_PROTECTION: ClassVar[int] = 0x01
    LABEL_RECORDING: ClassVar[int] = 0x02
    SE_STYLE: ClassVar[int] = 0x04
    BANDWIDTH_PROTECTION: ClassVar[int] = 0x08
    NODE_PROTECTION: ClassVar[int] = 0x10
    REEVALUATE: ClassVar[int] = 0x20  # RFC 4736 5.1
    SOFT_PREEMPTION: ClassVar[int] = 0x40  # RFC 5712 4.1
    setup_priority: int = LOWEST_PRIORITY
    hold_priority: int = LOWEST_PRIORITY
    flags: int = 0
    name: bytes = b""
    masks: Affinities | None = None

    @property
    def affinities(self) -> Affinities:
        return self.masks or NO_AFFINITIES

    @staticmethod
    def nameless(raw: bytes) -> bytes:
        """What many LSPs have alike, in a form that `decode` reads."""
        at = 19 if raw[3] == 1 else 7
        if len(raw) <= at or len(raw) <= at + raw[at]:
            raise bad_object(raw, "is shorter than its name")
        return b"\0\0%b\0" % raw[2:at]

    @classmethod
    def decode(cls, raw: bytes) -> Self:
        start = len(cls.nameless(raw)) - 4
        setup, hold, flags, length = raw[start : start + 4]
        if max(setup, hold) > LOWEST_PRIORITY:
            raise bad_object(raw, f"has priority {max(setup, hold)}")
        masks = Affinities(*struct.unpack_from("!III", raw, 4)) if raw[3] == 1 else None
        return cls(setup, hold, flags, raw[start + 4 : start + 4 + length], masks)

    def encode(self) -> bytes:
        body = bytes((self.setup_priority, self.hold_priority, self.flags, len(self.name)))
        body += self.name + bytes(-len(self.name) % 4)
        if self.masks is None:
            return frame(self.CLASS, 7, body)
        return frame(self.CLASS, 1, struct.pack("!III", *astuple(self.masks)) + body)


class LspAttributes(Object, frozen=True):
    """RFC 5420 3: TLVs, of which type 1 holds flags, numbered from the top bit."""

    CLASS = Class.LSP_ATTRIBUTES
    FLAGS_TLV: ClassVar[int] = 1
    END_TO_END: ClassVar[int] = 0  # only the head end is to route it again (RFC 4920 5.4)
    tlvs: tuple[tuple[int, bytes], ...]

    @classmethod
    def of_flags(cls, flags: list[int]) -> Self:
        bits = (max(flags) // 32 + 1) * 32
        value = sum(1 << bits - 1 - flag for flag in set(flags))
        return cls(((cls.FLAGS_TLV, value.to_bytes(bits // 8)),))

    @property
    def flags(self) -> list[int]:
        return [
            index * 8 + bit
            for kind, value in self.tlvs
            if kind == self.FLAGS_TLV
            for index, octet in enumerate(value)
            if octet
            for bit in range(8)
            if octet & 0x80 >> bit
        ]

    @classmethod
    def decode(cls, raw: bytes) -> Self:
        tlvs = []
        offset = 4
        while offset < len(raw):
            kind, length = struct.unpack_from("!HH", raw, offset)
            if length < 4 or offset + length > len(raw):
                raise bad_object(raw, f"has a TLV of length {length}")
            tlvs.append((kind, raw[offset + 4 : offset + length]))
            offset += length + -length % 4
        return cls(tuple(tlvs))

    def encode(self) -> bytes:
        body = b"".join(
            struct.pack("!HH", kind, 4 + len(value)) + value + bytes(-len(value) % 4)
            for kind, value in self.tlvs
        )
        return frame(self.CLASS, 1, body)


class LspRequiredAttributes(LspAttributes, frozen=True):
    CLASS = Class.LSP_REQUIRED_ATTRIBUTES


class ExplicitRoute(Object, frozen=True):
    """A list of subobjects, kept as bytes. `explicit_route` reads them."""

    CLASS = Class.EXPLICIT_ROUTE
    subobjects: tuple[bytes, ...]

    @classmethod
    def decode(cls, raw: bytes) -> Self:
        return cls(split_route(route_in(raw)))

    def encode(self) -> bytes:
        return frame(self.CLASS, 1, b"".join(self.subobjects))


class RecordRoute(ExplicitRoute, frozen=True):
    """The same as a stack, the newest first. `record_route` reads them."""

    CLASS = Class.RECORD_ROUTE


class ExcludeRoute(ExplicitRoute, frozen=True):
    CLASS = Class.EXCLUDE_ROUTE


# A type, a length that is a multiple of 4, and that many octets in all. A regular expression
# walks a long route many times faster than a loop does.
_ONE = rb"(?s:.(?:%b))" % b"|".join(rb"\x%02x.{%d}" % (it, it - 2) for it in range(4, 256, 4))
_SUBOBJECT, _SUBOBJECTS = re.compile(_ONE), re.compile(_ONE + b"*")


def route_in(raw: bytes) -> bytes:
    """The subobjects of an object, still joined, once their lengths are seen to be sound."""
    sound = _SUBOBJECTS.match(raw, 4)
    assert sound
    if sound.end() < len(raw):
        length = int.from_bytes(raw[sound.end() + 1 : sound.end() + 2])
        raise Malformed("bad-object", f"a route has a subobject of length {length}")
    return raw[4:]


def split_route(route: bytes) -> tuple[bytes, ...]:
    return tuple(_SUBOBJECT.findall(route))
