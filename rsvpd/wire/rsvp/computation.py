"""The objects of draft-vasseur-mpls-computation-rsvp-02. The code points give their classes."""

import struct
from collections.abc import Iterable, Iterator, Mapping
from typing import ClassVar, Self

from msgspec import Struct
from msgspec.structs import astuple

from rsvpd.address import Prefix
from rsvpd.metrics import Metric
from rsvpd.route import Exclusion
from rsvpd.wire.codepoints import CodePoints
from rsvpd.wire.malformed import Malformed
from rsvpd.wire.rsvp.nodes import AS_NUMBER, encode_node, node_of
from rsvpd.wire.rsvp.objects import frame

METRIC_TYPES = {Metric.IGP: 0, Metric.TE: 1}
ALL_PATHS = 0xFFFF
_KINDS = ("link", "node", "as")
_TYPE_BITS = 0x3F


class Drafted(Struct, frozen=True):
    ENTRY: ClassVar[str]  # in the code points
    LAYOUT: ClassVar[struct.Struct]

    @classmethod
    def number(cls, codes: CodePoints) -> int:
        return int(getattr(codes, cls.ENTRY))

    @classmethod
    def all_in(cls, objects: Iterable[bytes], codes: CodePoints) -> Iterator[Self]:
        return (cls.read(raw[4:]) for raw in objects if raw[2] == cls.number(codes))

    @classmethod
    def first_in(cls, objects: Iterable[bytes], codes: CodePoints) -> Self | None:
        return next(cls.all_in(objects, codes), None)

    @classmethod
    def read(cls, body: bytes) -> Self:
        if len(body) != cls.LAYOUT.size:
            raise cls.bad(f"has length {4 + len(body)}")
        return cls(*cls.LAYOUT.unpack(body))

    @classmethod
    def bad(cls, problem: str) -> Malformed:
        return Malformed("bad-object", f"{cls.ENTRY.upper()} {problem}")

    @classmethod
    def split(cls, body: bytes) -> Iterator[bytes]:
        while body:
            if not 4 <= body[1] <= len(body) or body[1] % 4:
                raise cls.bad(f"has a subobject of length {body[1]}")
            yield body[: body[1]]
            body = body[body[1] :]

    def body(self, codes: CodePoints) -> bytes:
        return self.LAYOUT.pack(*astuple(self))

    def encode(self, codes: CodePoints) -> bytes:
        return frame(self.number(codes), codes.computation_c_type, self.body(codes))


class RequestId(Drafted, frozen=True):
    ENTRY, LAYOUT = "request_id", struct.Struct("!B3sI")
    BIDIRECTIONAL: ClassVar[int] = 0x20
    REOPTIMIZE: ClassVar[int] = 0x10
    COMPLETE: ClassVar[int] = 0x08
    COST: ClassVar[int] = 0x04
    HIGH: ClassVar[int] = 0x03
    flags: int
    epoch: bytes
    serial: int

    @property
    def key(self) -> tuple[bytes, int]:
        return self.epoch, self.serial


class MetricType(Drafted, frozen=True):
    ENTRY = "metric_type"
    values: Mapping[int, int | None]  # by metric type

    @classmethod
    def read(cls, body: bytes) -> Self:
        return cls({it[0]: int.from_bytes(it[4:8]) if it[4:] else None for it in cls.split(body)})

    def body(self, codes: CodePoints) -> bytes:
        return b"".join(
            bytes((kind, 4, 0, 0))
            if value is None
            else struct.pack("!BB2xI", kind, 8, min(value, 2**32 - 1))
            for kind, value in self.values.items()
        )


class PathCost(MetricType, frozen=True):
    ENTRY = "path_cost"


class NoPathAvailable(Drafted, frozen=True):
    ENTRY, LAYOUT = "no_path_available", struct.Struct("!BxH4s")
    NAMED: ClassVar[int] = 0
    SUGGESTED: ClassVar[int] = 1
    ONLY_UNCONSTRAINED: ClassVar[int] = 2
    form: int
    constraint: int = 0
    suggestion: bytes = bytes(4)


class NbPath(Drafted, frozen=True):
    ENTRY, LAYOUT = "nb_path", struct.Struct("!HH")
    ALIKE: ClassVar[int] = 0
    CORRELATED: ClassVar[int] = 1
    ITEMIZED: ClassVar[int] = 2
    form: int
    correlation: int
    count: int

    @classmethod
    def read(cls, body: bytes) -> Self:
        if len(body) != cls.LAYOUT.size:
            raise cls.bad(f"has length {4 + len(body)}")
        first, count = cls.LAYOUT.unpack(body)
        return cls(first >> 12, first & 0xFFF, count)

    def body(self, codes: CodePoints) -> bytes:
        return self.LAYOUT.pack(self.form << 12 | self.correlation, self.count)


class PathCorrelated(Drafted, frozen=True):
    ENTRY = "path_correlated"
    requests: tuple[RequestId, ...]

    @classmethod
    def read(cls, body: bytes) -> Self:
        return cls(tuple(RequestId.read(body[at + 4 : at + 12]) for at in range(0, len(body), 12)))

    def body(self, codes: CodePoints) -> bytes:
        return b"".join(request.encode(codes) for request in self.requests)


class ExcludeElement(Drafted, frozen=True):
    ENTRY = "exclude_element"
    exclusions: tuple[Exclusion | None, ...]  # None for one that cannot be read

    @classmethod
    def read(cls, body: bytes) -> Self:
        return cls(tuple(map(_read_element, cls.split(body))))

    def body(self, codes: CodePoints) -> bytes:
        return b"".join(_write_element(it) for it in self.exclusions if it)


def _read_element(subobject: bytes) -> Exclusion | None:
    kind, plain = subobject[0] >> 6, bytes((subobject[0] & _TYPE_BITS,)) + subobject[1:]
    if (plain[0], len(plain), kind) == (AS_NUMBER, 4, _KINDS.index("as")):
        return Exclusion("as", int.from_bytes(plain[2:]))
    node = node_of(plain)
    return Exclusion("node" if kind else "link", node) if node and kind < 2 else None


def _write_element(exclusion: Exclusion) -> bytes:
    what = exclusion.what
    if isinstance(what, Prefix):
        plain = encode_node(what)
    else:
        plain = struct.pack("!BBH", AS_NUMBER, 4, what)
    return bytes((_KINDS.index(exclusion.kind) << 6 | plain[0],)) + plain[1:]


class Opaque(Drafted, frozen=True):
    ENTRY = "opaque"
    tlvs: tuple[tuple[int, bytes], ...]

    @classmethod
    def read(cls, body: bytes) -> Self:
        tlvs = []
        while body:
            kind, length = struct.unpack_from("!HH", body)
            if 4 + length > len(body):
                raise cls.bad(f"has a TLV of length {length}")
            tlvs.append((kind, body[4 : 4 + length]))
            body = body[4 + length + -length % 4 :]
        return cls(tuple(tlvs))

    def body(self, codes: CodePoints) -> bytes:
        return b"".join(
            struct.pack("!HH", kind, len(value)) + value + bytes(-len(value) % 4)
            for kind, value in self.tlvs
        )


KINDS: tuple[type[Drafted], ...] = (
    RequestId,
    MetricType,
    PathCost,
    NoPathAvailable,
    NbPath,
    PathCorrelated,
    ExcludeElement,
    Opaque,
)
