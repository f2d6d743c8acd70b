"""The frame of an RSVP message (RFC 2205 3.1).

A message holds its objects as bytes, headers included, so that whatever a router need not
read passes on unchanged. `objects` turns one into a value when it is needed.
"""

import re
import struct
from collections.abc import Iterator
from enum import IntEnum

from msgspec import Struct

from rsvpd.wire.ip import checksum
from rsvpd.wire.malformed import Malformed

_HEADER = struct.Struct("!BBHBBH")
_VERSION = 1
# A length that is a multiple of 4, and that many octets in all. A regular expression finds
# these several times faster than a loop does.
_SHORT_OBJECT = re.compile(
    b"|".join(
        rb"\x%02x(?:%b)" % (high, b"|".join(rb"\x%02x.{%d}" % (it % 256, it - 2) for it in lengths))
        for high, lengths in enumerate((range(4, 256, 4), range(256, 512, 4)))
    ),
    re.DOTALL,
)

HEADER_LENGTH = _HEADER.size
MAX_LENGTH = 0xFFFF - 128  # leaves room for IP's header and the envelope
MOST_OBJECTS = 2000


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
    IntegrityChallenge = 25
    IntegrityResponse = 26
    RecoveryPath = 30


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
        message_type, flags, ttl = read_header(data)
        objects = () if message_type == MessageType.Bundle else split(data[HEADER_LENGTH:])
        return cls(message_type, objects, ttl, flags, data[5], int.from_bytes(data[2:4]))

    def encode(self, *, keep_checksum: bool = False) -> bytes:
        data = framed(self.type, self.flags, self.ttl, b"".join(self.objects), self.reserved)
        return data[:2] + self.checksum.to_bytes(2) + data[4:] if keep_checksum else data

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


def read_header(data: bytes) -> tuple[int, int, int]:
    """The type, the flags and the TTL. Raises `Malformed`."""
    try:
        first, message_type, _, ttl, _, length = _HEADER.unpack_from(data)
    except struct.error:
        raise Malformed("truncated", f"{len(data)} octets are too few for an RSVP header") from None
    if first >> 4 != _VERSION:
        raise Malformed("bad-version", f"RSVP version {first >> 4} is not 1")
    if length != len(data) or length % 4:
        raise Malformed("bad-length", f"the header says {length} octets; {len(data)} came")
    return message_type, first & 0x0F, ttl


def split(body: bytes) -> tuple[bytes, ...]:
    objects: list[bytes] = _SHORT_OBJECT.findall(body)
    if sum(map(len, objects)) < len(body):  # one is long, or unsound
        objects = list(_walk(body))
    return tuple(objects)


def _walk(body: bytes) -> Iterator[bytes]:
    offset = 0
    while offset < len(body):
        end = offset + int.from_bytes(body[offset : offset + 2])
        if end % 4 or not offset < end <= len(body):
            detail = f"an object of class {body[offset + 2]} has length {end - offset}"
            raise Malformed("bad-object", detail)
        yield body[offset:end]
        offset = end


def bounded(objects: tuple[bytes, ...]) -> tuple[bytes, ...]:
    if len(objects) > MOST_OBJECTS:
        raise Malformed("too-long", f"a message has over {MOST_OBJECTS} objects")
    return objects


def framed(message_type: int, flags: int, ttl: int, body: bytes, reserved: int = 0) -> bytes:
    first, length = _VERSION * 16 + flags, HEADER_LENGTH + len(body)
    total = (first + ttl) * 256 + message_type + reserved + length + int.from_bytes(body) % 0xFFFF
    return _HEADER.pack(first, message_type, 0xFFFF - total % 0xFFFF, ttl, reserved, length) + body


def verify_checksum(data: bytes) -> None:
    """Check a message that `Message.decode` accepts. Zero means that none was sent."""
    if int.from_bytes(data) % 0xFFFF and (sent := int.from_bytes(data[2:4])):
        right = checksum(data[:2] + data[4:])
        raise Malformed("bad-checksum", f"wrong checksum 0x{sent:04x}, should be 0x{right:04x}")
