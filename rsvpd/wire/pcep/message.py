"""The frame of a PCEP message (RFC 5440 6.1, 7.2). As in RSVP, its objects stay bytes."""

import struct
from collections.abc import Iterable
from enum import IntEnum

from msgspec import Struct

from rsvpd.wire.malformed import Malformed

PORT = 4189
MAX_LENGTH = 0xFFFC
_HEADER = struct.Struct("!BBH")
_VERSION = 1


class MessageType(IntEnum):
    Open = 1
    Keepalive = 2
    PCReq = 3
    PCRep = 4
    PCNtf = 5
    PCErr = 6
    Close = 7
    PCRpt = 10
    PCUpd = 11
    PCInitiate = 12
    StartTLS = 13


TYPE_NAMES = {member.value: member.name for member in MessageType}


def first_length(stream: bytes | bytearray) -> int | None:
    """The length of the message that a stream starts with, once all of it has come."""
    if len(stream) < _HEADER.size:
        return None
    first, _, length = _HEADER.unpack_from(stream)
    if first >> 5 != _VERSION:
        raise Malformed("bad-version", f"PCEP version {first >> 5} is not 1")
    if length < _HEADER.size or length % 4:
        raise Malformed("bad-length", f"a PCEP message has length {length}")
    return int(length) if length <= len(stream) else None


class Message(Struct, frozen=True, gc=False):
    type: int
    objects: tuple[bytes, ...] = ()
    flags: int = 0

    @classmethod
    def decode(cls, data: bytes) -> "Message":
        if first_length(data) != len(data):
            raise Malformed("bad-length", f"{len(data)} octets are not one whole PCEP message")
        objects = []
        offset = _HEADER.size
        while offset < len(data):
            size = int.from_bytes(data[offset + 2 : offset + 4])
            if size < 4 or size % 4 or offset + size > len(data):
                detail = f"an object of class {data[offset]} has length {size}"
                raise Malformed("bad-object", detail)
            objects.append(data[offset : offset + size])
            offset += size
        return cls(data[1], tuple(objects), data[0] & 0x1F)

    @property
    def length(self) -> int:
        return _HEADER.size + sum(map(len, self.objects))

    def encode(self) -> bytes:
        header = _HEADER.pack(_VERSION << 5 | self.flags, self.type, self.length)
        return header + b"".join(self.objects)


def runs(objects: Iterable[bytes], *leaders: int, joined: bool = True) -> list[list[bytes]]:
    """Cut before each object of these classes, unless `joined` to one named before it.

    The first run is whatever comes before any of them, and may be empty.
    """
    found: list[list[bytes]] = [[]]
    for raw in objects:
        last = found[-1][-1][0] if found[-1] else None
        if raw[0] in leaders and not (joined and last in leaders[: leaders.index(raw[0])]):
            found.append([])
        found[-1].append(raw)
    return found
