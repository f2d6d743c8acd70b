"""The frame of an RSVP message (RFC 2205 3.1).

A message holds its objects as bytes, headers included, so that whatever a router need not
read passes on unchanged. `objects` turns one into a value when it is needed.
"""

import struct
from enum import IntEnum

from msgspec import Struct

from rsvpd.wire.ip import checksum
from rsvpd.wire.malformed import Malformed

_HEADER = struct.Struct("!BBHBBH")
_VERSION = 1

HEADER_LENGTH = _HEADER.size
MAX_LENGTH = 0xFFFF - 24  # what fits in an IPv4 datagram with Router Alert


class MessageType(IntEnum):
    Path = 1
    Resv = 2
    PathErr = 3
    ResvErr = 4
    PathTear = 5
    ResvTear = 6
    ResvConf = 7
    Bundle = 12
    Ack = 13
    Srefresh = 15
    Hello = 20
    Notify = 21


_TYPE_NAMES = {member.value: member.name for member in MessageType}


def type_name(message_type: int) -> str:
    return _TYPE_NAMES.get(message_type) or f"Type{message_type}"


class Message(Struct, frozen=True, gc=False):
    type: int
    objects: tuple[bytes, ...]
    ttl: int = 255
    flags: int = 0
    reserved: int = 0
    checksum: int = 0  # as received

    @classmethod
    def decode(cls, data: bytes) -> "Message":
        """Split a message into its objects. `verify_checksum` is a step of its own."""
        if len(data) < HEADER_LENGTH:
            raise Malformed("truncated", f"{len(data)} octets are too few for an RSVP header")
        first, message_type, check, ttl, reserved, length = _HEADER.unpack_from(data)
        if first >> 4 != _VERSION:
            raise Malformed("bad-version", f"RSVP version {first >> 4} is not 1")
        if length != len(data) or length % 4:
            raise Malformed("bad-length", f"the header says {length} octets; {len(data)} came")
        objects = []
        offset = HEADER_LENGTH
        while offset < length:
            size = data[offset] << 8 | data[offset + 1]
            if size < 4 or size % 4 or offset + size > length:
                detail = f"an object of class {data[offset + 2]} has length {size}"
                raise Malformed("bad-object", detail)
            objects.append(data[offset : offset + size])
            offset += size
        return cls(message_type, tuple(objects), ttl, first & 0x0F, reserved, check)

    def encode(self, *, keep_checksum: bool = False) -> bytes:
        body = b"".join(self.objects)
        first, length = _VERSION << 4 | self.flags, HEADER_LENGTH + len(body)
        data = _HEADER.pack(first, self.type, 0, self.ttl, self.reserved, length) + body
        check = self.checksum if keep_checksum else checksum(data)
        return data[:2] + check.to_bytes(2) + data[4:]

    @property
    def length(self) -> int:
        return HEADER_LENGTH + sum(map(len, self.objects))

    def first(self, object_class: int) -> bytes | None:
        for raw in self.objects:
            if raw[2] == object_class:
                return raw
        return None

    def pick(self, *classes: int) -> tuple[bytes, ...]:
        """The first object of each of these classes that is present, in the order asked."""
        return tuple(filter(None, map(self.first, classes)))


def verify_checksum(data: bytes) -> None:
    """Check a message that `Message.decode` accepts. Zero means that none was sent."""
    sent = int.from_bytes(data[2:4])
    if sent and checksum(data) != 0xFFFF:
        right = checksum(data[:2] + data[4:])
        raise Malformed("bad-checksum", f"wrong checksum 0x{sent:04x}, should be 0x{right:04x}")
