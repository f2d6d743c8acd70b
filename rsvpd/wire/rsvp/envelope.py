"""What a message has for one hop only: its header, INTEGRITY (RFC 2747) and RFC 2961's objects.

They lead the message. The rest is its body, which is the same from one refresh to the next.
"""

import hmac
import re
import struct
from collections.abc import Iterator

from msgspec import Struct

from rsvpd.wire.malformed import Malformed
from rsvpd.wire.rsvp.message import HEADER_LENGTH, MessageType, read_header, split, verify_checksum
from rsvpd.wire.rsvp.objects import Class, frame

REFRESH_REDUCTION = 0x1  # in the header's flags
ACK_DESIRED = 0x01
IDENTIFIER = struct.Struct("!HBBQ")  # a MESSAGE_ID or an ACK: then flags 8, epoch 24, number 32
ACK, NACK = 1, 2  # C-Types
_STAMP = 2**56 - 1

_INTEGRITY = struct.Struct("!4xBx6sQ")
_WILL_HANDSHAKE = 0x80
_LEADING = frozenset(map(int, (Class.INTEGRITY, Class.MESSAGE_ID, Class.MESSAGE_ID_ACK)))
_MESSAGE_ID, _MESSAGE_ID_ACK = int(Class.MESSAGE_ID), int(Class.MESSAGE_ID_ACK)
_INTEGRITY_CLASS, _BUNDLE = int(Class.INTEGRITY), int(MessageType.Bundle)
_find_identifier = re.compile(rb"\x00\x0c[\x17\x18][\x01\x02]").search


class Envelope(Struct, gc=False):
    type: int
    flags: int
    ttl: int
    body: bytes
    integrity: slice | None = None  # where that object lies
    stamp: int = 0  # the epoch and the number of its MESSAGE_ID, as one value; 0 for none
    wants_ack: bool = False
    answers: list[tuple[int, int]] = []  # ACK or NACK, and a stamp


def open_envelope(data: bytes) -> Envelope:
    """Raises `Malformed`."""
    kind, flags, ttl = read_header(data)
    verify_checksum(data)
    envelope = Envelope(kind, flags, ttl, data[HEADER_LENGTH:])
    if envelope.body and envelope.body[2] in _LEADING:
        _read_leading(envelope, data)
    if kind != _BUNDLE and _find_identifier(envelope.body):
        _read_stragglers(envelope)
    return envelope


def _read_leading(envelope: Envelope, data: bytes) -> None:
    offset, bundle = HEADER_LENGTH, envelope.type == _BUNDLE
    # A sub-message starts with its version where an object has the top of its length.
    while offset < len(data) and data[offset + 2] in _LEADING and not (bundle and data[offset]):
        size, kind = data[offset] << 8 | data[offset + 1], data[offset + 2]
        sound = size == IDENTIFIER.size if kind != _INTEGRITY_CLASS else size > _INTEGRITY.size
        if not sound or size % 4 or offset + size > len(data):
            raise Malformed("bad-object", f"{Class(kind).name} has length {size}")
        if kind == _INTEGRITY_CLASS:
            envelope.integrity = slice(offset, offset + size)
        else:
            _read_identifier(envelope, data[offset : offset + size])
        offset += size
    envelope.body = data[offset:]


def _read_stragglers(envelope: Envelope) -> None:
    """RFC 2961's objects must lead, but some routers put them anywhere."""
    others = []
    for raw in split(envelope.body):
        if _find_identifier(raw, 0, 4):
            _read_identifier(envelope, raw)
        else:
            others.append(raw)
    envelope.body = b"".join(others)


def _read_identifier(envelope: Envelope, raw: bytes) -> None:
    word = int.from_bytes(raw[4:])
    if raw[2] == _MESSAGE_ID:
        envelope.stamp, envelope.wants_ack = word & _STAMP, bool(word >> 56 & ACK_DESIRED)
    else:
        envelope.answers.append((raw[3], word & _STAMP))


def message_id(stamp: int) -> bytes:
    return IDENTIFIER.pack(IDENTIFIER.size, _MESSAGE_ID, 1, ACK_DESIRED << 56 | stamp)


def answer(kind: int, stamp: int) -> bytes:
    return IDENTIFIER.pack(IDENTIFIER.size, _MESSAGE_ID_ACK, kind, stamp)


def is_older(stamp: int, known: int) -> bool:
    """RFC 2961 4.5. Numbers wrap, and those of another epoch cannot be compared."""
    return bool(stamp and known) and stamp >> 32 == known >> 32 and (stamp - known) % 2**32 >= 2**31


def summary(stamps: list[int]) -> bytes:
    """A MESSAGE_ID_LIST, of one epoch."""
    numbers = struct.pack(f"!{len(stamps)}I", *[stamp & 0xFFFFFFFF for stamp in stamps])
    return frame(Class.MESSAGE_ID_LIST, 1, (stamps[0] >> 32).to_bytes(4) + numbers)


def summarized(raw: bytes) -> list[int]:
    epoch = int.from_bytes(raw[5:8]) << 32
    return [epoch | number for (number,) in struct.iter_unpack("!I", raw[8:])]


def sub_messages(body: bytes) -> Iterator[bytes]:
    offset = 0
    while offset < len(body):
        length = int.from_bytes(body[offset + 6 : offset + 8])
        if length < HEADER_LENGTH or length % 4 or body[offset + 1] == _BUNDLE:
            raise Malformed("bad-length", "a Bundle holds something that is no message")
        yield body[offset : offset + length]
        offset += length


def blank_integrity(key_id: int, sequence: int, algorithm: str) -> bytes:
    fields = _INTEGRITY.pack(_WILL_HANDSHAKE, key_id.to_bytes(6), sequence)[4:]
    return frame(Class.INTEGRITY, 1, fields + bytes(hmac.new(b"", b"", algorithm).digest_size))


def read_integrity(raw: bytes) -> tuple[int, int, bytes]:
    """The key's ID, the sequence number and the digest."""
    _, key_id, sequence = _INTEGRITY.unpack_from(raw)
    return int.from_bytes(key_id), sequence, raw[_INTEGRITY.size :]


def digest_of(data: bytes, integrity: slice, secret: bytes, algorithm: str) -> bytes:
    """With the checksum and the digest taken as zero (RFC 2747 4.1)."""
    start, stop = integrity.start + _INTEGRITY.size, integrity.stop
    blanked = b"".join((data[:2], bytes(2), data[4:start], bytes(stop - start), data[stop:]))
    return hmac.digest(secret, blanked, algorithm)
