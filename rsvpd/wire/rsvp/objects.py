"""RSVP objects as values. Each type registers itself under its class and C-Type."""

import struct
from enum import IntEnum
from typing import ClassVar, Self

from msgspec import Struct
from msgspec.structs import astuple

from rsvpd.address import Address
from rsvpd.metrics import NO_AFFINITIES, Affinities
from rsvpd.wire.malformed import Malformed

EXPLICIT_NULL = 0
IMPLICIT_NULL = 3
UNRESERVED_LABELS = range(16, 2**20)
LOWEST_PRIORITY = 7
IPV4_L3PID = 0x0800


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
    MESSAGE_ID = 23
    MESSAGE_ID_ACK = 24
    LSP_REQUIRED_ATTRIBUTES = 67
    LSP_ATTRIBUTES = 197
    SESSION_ATTRIBUTE = 207


REGISTRY: dict[tuple[int, int], type["Object"]] = {}


def frame(object_class: int, c_type: int, body: bytes) -> bytes:
    return struct.pack("!HBB", 4 + len(body), object_class, c_type) + body


def bad_object(raw: bytes, problem: str) -> Malformed:
    return Malformed("bad-object", f"{Class(raw[2]).name} {problem}")


class Object(Struct, frozen=True, gc=False):
    """An object whose fields are its LAYOUT, unless the type has a codec of its own."""

    CLASS: ClassVar[Class]
    C_TYPES: ClassVar[tuple[int, ...]] = (1,)
    LAYOUT: ClassVar[struct.Struct]

    def __init_subclass__(cls) -> None:
        for c_type in cls.C_TYPES:
            REGISTRY[cls.CLASS, c_type] = cls

    @classmethod
    def decode(cls, raw: bytes) -> Self:
        if len(raw) != 4 + cls.LAYOUT.size:
            raise bad_object(raw, f"has length {len(raw)}, not {4 + cls.LAYOUT.size}")
        return cls(*cls.LAYOUT.unpack_from(raw, 4))

    def encode(self) -> bytes:
        return frame(self.CLASS, self.C_TYPES[0], self.LAYOUT.pack(*astuple(self)))


class Session(Object, frozen=True):
    CLASS, C_TYPES, LAYOUT = Class.SESSION, (7,), struct.Struct("!IHHI")
    destination: Address
    call_id: int  # zero, but for RFC 4974
    tunnel_id: int
    extended_tunnel_id: Address


class SenderTemplate(Object, frozen=True):
    CLASS, C_TYPES, LAYOUT = Class.SENDER_TEMPLATE, (7,), struct.Struct("!I2xH")
    address: Address
    lsp_id: int


class FilterSpec(Object, frozen=True):
    CLASS, C_TYPES, LAYOUT = Class.FILTER_SPEC, (7,), SenderTemplate.LAYOUT
    address: Address
    lsp_id: int


class RsvpHop(Object, frozen=True):
    CLASS, LAYOUT = Class.RSVP_HOP, struct.Struct("!II")
    address: Address
    handle: int  # the logical interface handle, opaque to all but the upstream router


class TimeValues(Object, frozen=True):
    CLASS, LAYOUT = Class.TIME_VALUES, struct.Struct("!I")
    refresh_ms: int


class ErrorSpec(Object, frozen=True):
    CLASS, LAYOUT = Class.ERROR_SPEC, struct.Struct("!IBBH")
    IN_PLACE: ClassVar[int] = 0x01
    PATH_STATE_REMOVED: ClassVar[int] = 0x04  # RFC 3473 4.4
    node: Address
    flags: int
    code: int
    value: int


class Style(Object, frozen=True):
    CLASS, LAYOUT = Class.STYLE, struct.Struct("!I")
    FF: ClassVar[int] = 0b01010
    SE: ClassVar[int] = 0b10010
    options: int


class ResvConfirm(Object, frozen=True):
    CLASS, LAYOUT = Class.RESV_CONFIRM, struct.Struct("!I")
    address: Address


class Label(Object, frozen=True):
    CLASS, LAYOUT = Class.LABEL, struct.Struct("!I")
    label: int


class LabelRequest(Object, frozen=True):
    CLASS, LAYOUT = Class.LABEL_REQUEST, struct.Struct("!2xH")
    l3pid: int = IPV4_L3PID


class MessageId(Object, frozen=True):
    CLASS, LAYOUT = Class.MESSAGE_ID, struct.Struct("!II")
    ACK_DESIRED: ClassVar[int] = 0x01
    flags_and_epoch: int
    number: int

    @property
    def epoch(self) -> int:
        return self.flags_and_epoch & 0xFFFFFF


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
    REEVALUATE: ClassVar[int] = 0x20  # RFC 4736 5.1
    setup_priority: int = LOWEST_PRIORITY
    hold_priority: int = LOWEST_PRIORITY
    flags: int = 0
    name: bytes = b""
    masks: Affinities | None = None

    @property
    def affinities(self) -> Affinities:
        return self.masks or NO_AFFINITIES

    @classmethod
    def decode(cls, raw: bytes) -> Self:
        start = 16 if raw[3] == 1 else 4
        if len(raw) < start + 4 or len(raw) < start + 4 + raw[start + 3]:
            raise bad_object(raw, "is shorter than its name")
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
        return cls(_split_subobjects(raw))

    def encode(self) -> bytes:
        return frame(self.CLASS, 1, b"".join(self.subobjects))


class RecordRoute(ExplicitRoute, frozen=True):
    """The same as a stack, the newest first. `record_route` reads them."""

    CLASS = Class.RECORD_ROUTE


def _split_subobjects(raw: bytes) -> tuple[bytes, ...]:
    subobjects = []
    offset = 4
    while offset < len(raw):
        length = raw[offset + 1]
        if length < 4 or length % 4 or offset + length > len(raw):
            raise bad_object(raw, f"has a subobject of length {length}")
        subobjects.append(raw[offset : offset + length])
        offset += length
    return tuple(subobjects)
