"""The maps that the daemon and the programs share.

    entries: a label or a tunnel ─► its way, and a backup ─► hops: an interface and two MACs

Many entries share a hop, so one write there sends them all by their backups.
"""

import os
import struct
from collections.abc import Sequence
from ctypes import Structure, c_uint8, c_uint16, c_uint32, c_uint64, sizeof
from enum import IntEnum
from typing import NamedTuple, Self

from rsvpd.plugin import Unavailable
from rsvpd_ebpf.syscall import ARRAY, HASH, Map

MOST_LABELS = 6
MOST_ENTRIES, MOST_HOPS = 2**18, 2**12
BOTTOM_OF_STACK = 0x100

_FORMAT = 1  # raise it with any change to these layouts, since a restart adopts the maps


class Drop(IntEnum):
    UNKNOWN_LABEL = 1
    NO_TUNNEL = 2
    TTL_EXPIRED = 3
    TOO_BIG = 4
    NO_NEIGHBOR = 5
    LINK_DOWN = 6
    MALFORMED = 7
    NO_MEMORY = 8


class Way(Structure):
    _fields_ = (
        ("hop", c_uint32),  # 0 for none
        ("octets", c_uint32),  # of the labels
        ("labels", c_uint32 * MOST_LABELS),  # as on the wire, with no class and no TTL
    )


class Entry(Structure):
    _fields_ = (("primary", Way), ("backup", Way))


class Hop(Structure):
    _fields_ = (
        ("macs", c_uint32 * 3),  # the destination, then the source
        ("interface", c_uint32),
        ("mtu", c_uint32),
        ("fault", c_uint16),  # a `Drop`, if no packet can go this way
        ("shunned", c_uint16),  # an entry that has a backup uses that
        ("address", c_uint8 * 16),  # this and the next are for the daemon's next life
        ("address_size", c_uint32),
    )


class Count(Structure):
    _fields_ = (("packets", c_uint64), ("octets", c_uint64))


_ENTRY = struct.Struct(f"=II{4 * MOST_LABELS}s")
COUNT = struct.Struct("=QQ")
index_key = struct.Struct("=I").pack
label_key = struct.Struct("=Q").pack
TUNNEL_KEY_END = b"\xff\xff"


def tunnel_key(mac: bytes) -> bytes:
    return mac + TUNNEL_KEY_END


def way(hop: int = 0, labels: Sequence[int] = ()) -> bytes:
    """A `Way`. It is packed by hand, since that is several times faster than by ctypes."""
    if len(labels) > MOST_LABELS:
        raise Unavailable(f"the ebpf data plane pushes at most {MOST_LABELS} labels")
    stack = 0
    for label in labels:
        stack = stack << 32 | label << 12
    packed = (stack | BOTTOM_OF_STACK).to_bytes(4 * len(labels)) if labels else b""
    return _ENTRY.pack(hop, len(packed), packed)


class Tables(NamedTuple):
    entries: Map
    counts: Map  # by the same keys, and apart so that they last while an entry is replaced
    hops: Map
    sent: Map  # to each hop
    drops: Map  # by reason

    @classmethod
    def create(cls, entries: int = MOST_ENTRIES, hops: int = MOST_HOPS) -> Self:
        shapes = (
            (HASH, 8, sizeof(Entry), entries),
            (HASH, 8, sizeof(Count), entries),
            (ARRAY, 4, sizeof(Hop), hops),
            (ARRAY, 4, sizeof(Count), hops),
            (ARRAY, 4, sizeof(Count), max(Drop) + 1),
        )
        return cls(*(Map.create(name, *it) for name, it in zip(_NAMES, shapes, strict=True)))

    @classmethod
    def among(cls, maps: Sequence[Map]) -> Self:
        named = {it.name: it for it in maps}
        if named.keys() != set(_NAMES):
            raise Unavailable("they are another release's")
        return cls(*(named[name] for name in _NAMES))

    def close(self) -> None:
        for it in self:
            os.close(it.descriptor)


_NAMES = [f"rsvpd{_FORMAT}_{name}" for name in Tables._fields]


def count_at(table: Map, key: bytes) -> tuple[int, int]:
    """Packets and octets."""
    return COUNT.unpack(table.get(key) or bytes(COUNT.size))
