"""PCEP objects as values. Each is its fixed fields and then a tail: TLVs, subobjects or a list."""

import struct
from collections.abc import Iterable, Iterator
from enum import IntEnum
from typing import ClassVar, Self, TypeVar

from msgspec import Struct
from msgspec.structs import astuple

from rsvpd.address import Address, pack_address, unpack_address
from rsvpd.wire.malformed import Malformed

T = TypeVar("T", bound="Object")

PROCESS = 0x02  # the P flag: the object must be taken into account


class Class(IntEnum):
    OPEN = 1
    RP = 2
    NO_PATH = 3
    END_POINTS = 4
    BANDWIDTH = 5
    METRIC = 6
    ERO = 7
    RRO = 8
    LSPA = 9
    IRO = 10
    SVEC = 11
    NOTIFICATION = 12
    PCEP_ERROR = 13
    LOAD_BALANCING = 14
    CLOSE = 15
    XRO = 17
    OF = 21
    UNREACH_DESTINATION = 28
    SERO = 29
    SRRO = 30
    LSP = 32
    SRP = 33
    BU = 35
    ASSOCIATION = 40


class Tlv(IntEnum):
    NO_PATH_VECTOR = 1
    OVERLOADED_DURATION = 2
    REQ_MISSING = 3
    OF_LIST = 4
    P2MP_CAPABLE = 6
    STATEFUL = 16
    SYMBOLIC_NAME = 17
    IPV4_LSP_IDENTIFIERS = 18
    IPV6_LSP_IDENTIFIERS = 19
    LSP_ERROR_CODE = 20
    RSVP_ERROR_SPEC = 21
    PATH_SETUP_TYPE = 28
    ASSOCIATION_RANGE = 29
    GLOBAL_ASSOCIATION_SOURCE = 30
    EXTENDED_ASSOCIATION_ID = 31
    ASSOCIATION_TYPES = 35
    PATH_PROTECTION = 38
    DISJOINTNESS = 46
    DISJOINTNESS_STATUS = 47
    TRAIL = 65504  # experimental (RFC 8356): the servers that have relayed a request


REGISTRY: dict[tuple[int, int], type["Object"]] = {}
CLASS_NAMES = {member.value: member.name.replace("_", "-") for member in Class}


def tlv(kind: int, value: bytes | int) -> bytes:
    value = value.to_bytes(4) if isinstance(value, int) else value
    return struct.pack("!HH", kind, len(value)) + value + bytes(-len(value) % 4)


class Object(Struct, frozen=True, gc=False, kw_only=True):
    CLASS: ClassVar[Class]
    TYPES: ClassVar[tuple[int, ...]] = (1,)
    LAYOUT: ClassVar[struct.Struct] = struct.Struct("")

    tail: bytes = b""
    object_type: int = 1
    header_flags: int = 0

    def __init_subclass__(cls) -> None:
        for object_type in cls.TYPES if hasattr(cls, "CLASS") else ():
            REGISTRY[cls.CLASS, object_type] = cls

    @classmethod
    def decode(cls, raw: bytes) -> Self:
        if len(raw) < 4 + cls.LAYOUT.size:
            raise cls.bad(f"has length {len(raw)}")
        fields, tail = cls.LAYOUT.unpack_from(raw, 4), raw[4 + cls.LAYOUT.size :]
        return cls(*fields, tail=tail, object_type=raw[1] >> 4, header_flags=raw[1] & 0x0F)

    def encode(self, flags: int = 0) -> bytes:
        body = self.LAYOUT.pack(*astuple(self)[:-3]) + self.tail
        kind = self.object_type << 4 | self.header_flags | flags
        return struct.pack("!BBH", self.CLASS, kind, 4 + len(body)) + body

    @classmethod
    def bad(cls, problem: str) -> Malformed:
        return Malformed("bad-object", f"{CLASS_NAMES[cls.CLASS]} {problem}")

    @classmethod
    def all_in(cls, objects: Iterable[bytes]) -> Iterator[Self]:
        return (
            cls.decode(raw) for raw in objects if raw[0] == cls.CLASS and raw[1] >> 4 in cls.TYPES
        )

    @classmethod
    def first_in(cls, objects: Iterable[bytes]) -> Self | None:
        return next(cls.all_in(objects), None)

    @property
    def mandatory(self) -> bool:
        return bool(self.header_flags & PROCESS)

    def tlvs(self, offset: int = 0) -> Iterator[tuple[int, bytes]]:
        while offset < len(self.tail):
            kind, length = struct.unpack_from("!HH", self.tail, offset)
            if offset + 4 + length > len(self.tail):
                raise self.bad(f"has a TLV of length {length}")
            yield kind, self.tail[offset + 4 : offset + 4 + length]
            offset += 4 + length + -length % 4

    def tlv(self, kind: Tlv) -> bytes | None:
        return next((value for found, value in self.tlvs() if found == kind), None)

    def number(self, kind: Tlv) -> int:
        return int.from_bytes((self.tlv(kind) or b"")[:4])


class Open(Object, frozen=True):
    CLASS, LAYOUT = Class.OPEN, struct.Struct("!BBBB")
    UPDATE: ClassVar[int] = 0x1  # in the stateful TLV
    INSTANTIATE: ClassVar[int] = 0x4
    version_and_flags: int
    keepalive: int
    dead_timer: int
    session_id: int


class Rp(Object, frozen=True):
    CLASS, LAYOUT = Class.RP, struct.Struct("!II")
    PRIORITY: ClassVar[int] = 0x07
    REOPTIMIZE: ClassVar[int] = 0x08
    BIDIRECTIONAL: ClassVar[int] = 0x10
    VSPT: ClassVar[int] = 0x40
    SUPPLY_OF: ClassVar[int] = 0x80
    COMPRESSED: ClassVar[int] = 0x800
    P2MP: ClassVar[int] = 0x1000
    FRAGMENT: ClassVar[int] = 0x2000
    flags: int
    request_id: int


class NoPath(Object, frozen=True):
    CLASS, LAYOUT = Class.NO_PATH, struct.Struct("!BHx")
    CHAIN_BROKEN: ClassVar[int] = 1
    CONSTRAINTS: ClassVar[int] = 0x8000
    UNAVAILABLE: ClassVar[int] = 0x01  # these are in the vector TLV
    UNKNOWN_DESTINATION: ClassVar[int] = 0x02
    UNKNOWN_SOURCE: ClassVar[int] = 0x04
    UNREACHABLE_LEAVES: ClassVar[int] = 0x80
    NOT_DISJOINT: ClassVar[int] = 0x100000
    nature: int = 0
    flags: int = 0


class AddressList(Object, frozen=True):
    """Odd object types list IPv4 addresses, and even ones IPv6."""

    @classmethod
    def of(cls, addresses: Iterable[Address], *fields: int) -> Self:
        packed = list(map(pack_address, addresses))
        object_type = cls.TYPES[0] + (len(packed[0]) > 4)
        return cls(*fields, tail=b"".join(packed), object_type=object_type)

    @property
    def addresses(self) -> list[Address]:
        size, tail = 4 if self.object_type % 2 else 16, self.tail
        if len(tail) % size or len(tail) < (2 if self.CLASS == Class.END_POINTS else 1) * size:
            raise self.bad(f"has {len(tail)} octets of addresses")
        return [unpack_address(tail[at : at + size]) for at in range(0, len(tail), size)]


class EndPoints(AddressList, frozen=True):
    CLASS, TYPES = Class.END_POINTS, (1, 2)


class Leaves(AddressList, frozen=True):
    """The source and then the leaves (RFC 8306 3.3.2)."""

    CLASS, TYPES, LAYOUT = Class.END_POINTS, (3, 4), struct.Struct("!I")
    NEW: ClassVar[int] = 1
    REMOVED: ClassVar[int] = 2
    FIXED: ClassVar[int] = 4
    leaf_type: int


class Unreachable(AddressList, frozen=True):
    CLASS, TYPES = Class.UNREACH_DESTINATION, (1, 2)


class Bandwidth(Object, frozen=True):
    CLASS, TYPES, LAYOUT = Class.BANDWIDTH, (1, 2), struct.Struct("!f")
    EXISTING: ClassVar[int] = 2
    rate: float  # octets a second


class MetricValue(Object, frozen=True):
    CLASS, LAYOUT = Class.METRIC, struct.Struct("!2xBB4s")
    BOUND: ClassVar[int] = 0x1
    COMPUTED: ClassVar[int] = 0x2
    flags: int
    metric_type: int
    word: bytes  # the dialect says what it means


class Utilization(Object, frozen=True):
    CLASS, LAYOUT = Class.BU, struct.Struct("!3xB4s")
    utilization_type: int
    word: bytes


class Subobjects(Object, frozen=True):
    @property
    def subobjects(self) -> tuple[bytes, ...]:
        found, offset = [], 0
        while offset < len(self.tail):
            length = self.tail[offset + 1]
            if length < 4 or length % 4 or offset + length > len(self.tail):
                raise self.bad(f"has a subobject of length {length}")
            found.append(self.tail[offset : offset + length])
            offset += length
        return tuple(found)


class Ero(Subobjects, frozen=True):
    CLASS = Class.ERO


class Sero(Subobjects, frozen=True):
    CLASS = Class.SERO


class Rro(Subobjects, frozen=True):
    CLASS = Class.RRO


class Srro(Subobjects, frozen=True):
    CLASS = Class.SRRO


class Iro(Subobjects, frozen=True):
    CLASS = Class.IRO


class Xro(Subobjects, frozen=True):
    CLASS, LAYOUT = Class.XRO, struct.Struct("!2xH")
    flags: int = 0


class Lspa(Object, frozen=True):
    CLASS, LAYOUT = Class.LSPA, struct.Struct("!IIIBBBx")
    LOCAL_PROTECTION: ClassVar[int] = 0x1
    exclude_any: int = 0
    include_any: int = 0
    include_all: int = 0
    setup_priority: int = 0
    hold_priority: int = 0
    flags: int = 0


class Svec(Object, frozen=True):
    CLASS, LAYOUT = Class.SVEC, struct.Struct("!I")
    flags: int  # link 1, node 2, SRLG 4

    @property
    def request_ids(self) -> list[int]:
        return [number for (number,) in struct.iter_unpack("!I", self.tail)]


class Notification(Object, frozen=True):
    CLASS, LAYOUT = Class.NOTIFICATION, struct.Struct("!xBBB")
    flags: int
    kind: int
    value: int


class PcepError(Object, frozen=True):
    CLASS, LAYOUT = Class.PCEP_ERROR, struct.Struct("!xBBB")
    flags: int
    kind: int
    value: int


class LoadBalancing(Object, frozen=True):
    CLASS, LAYOUT = Class.LOAD_BALANCING, struct.Struct("!2xBBf")
    flags: int
    most_lsps: int
    least_rate: float


class Close(Object, frozen=True):
    CLASS, LAYOUT = Class.CLOSE, struct.Struct("!2xBB")
    flags: int
    reason: int


class ObjectiveFunction(Object, frozen=True):
    CLASS, LAYOUT = Class.OF, struct.Struct("!H2x")
    code: int


class Lsp(Object, frozen=True):
    CLASS, LAYOUT = Class.LSP, struct.Struct("!I")
    DELEGATE: ClassVar[int] = 0x01
    SYNC: ClassVar[int] = 0x02
    REMOVE: ClassVar[int] = 0x04
    ADMINISTRATIVE: ClassVar[int] = 0x08
    CREATED: ClassVar[int] = 0x80
    STATES: ClassVar[tuple[str, ...]] = ("down", "up", "active", "going-down", "going-up")
    word: int

    @classmethod
    def of(cls, plsp_id: int, flags: int, state: str = "down", tail: bytes = b"") -> Self:
        return cls(plsp_id << 12 | cls.STATES.index(state) << 4 | flags, tail=tail)

    @property
    def plsp_id(self) -> int:
        return self.word >> 12

    @property
    def state(self) -> str:
        return (*self.STATES, *["down"] * 3)[self.word >> 4 & 7]

    @property
    def identifiers(self) -> "LspIdentifiers | None":
        for kind, size in (Tlv.IPV4_LSP_IDENTIFIERS, 4), (Tlv.IPV6_LSP_IDENTIFIERS, 16):
            if (value := self.tlv(kind)) and len(value) == 4 + 3 * size:
                sender, lsp_id, tunnel_id, _, to = struct.unpack(f"!{size}sHH{size}s{size}s", value)
                return LspIdentifiers(unpack_address(sender), lsp_id, tunnel_id, unpack_address(to))
        return None


class LspIdentifiers(Struct, frozen=True):
    sender: Address = 0
    lsp_id: int = 0
    tunnel_id: int = 0
    destination: Address = 0

    def encode(self) -> bytes:
        sender, numbers = pack_address(self.sender), struct.pack("!HH", self.lsp_id, self.tunnel_id)
        kind = Tlv.IPV4_LSP_IDENTIFIERS + (len(sender) > 4)
        return tlv(kind, sender + numbers + sender + pack_address(self.destination))


class Srp(Object, frozen=True):
    CLASS, LAYOUT = Class.SRP, struct.Struct("!II")
    REMOVE: ClassVar[int] = 0x1
    flags: int
    srp_id: int


class Association(Object, frozen=True):
    """Its tail is the source and then TLVs (RFC 8697 6.1)."""

    CLASS, TYPES, LAYOUT = Class.ASSOCIATION, (1, 2), struct.Struct("!2xHHH")
    REMOVE: ClassVar[int] = 0x1
    PROTECTION: ClassVar[int] = 1  # the types
    DISJOINT: ClassVar[int] = 2
    EVERY: ClassVar[int] = 0xFFFF

    flags: int
    association_type: int
    association_id: int

    @property
    def source(self) -> Address:
        size = 4 if self.object_type == 1 else 16
        if len(self.tail) < size:
            raise self.bad("has no source")
        return unpack_address(self.tail[:size])

    def tlvs(self, offset: int = 0) -> Iterator[tuple[int, bytes]]:
        return super().tlvs(4 if self.object_type == 1 else 16)
