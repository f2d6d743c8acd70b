"""The subobjects of an excluded route, in RSVP (RFC 4874 3.1) and in PCEP (RFC 5521 2.1.1)."""

import struct
from typing import Literal

from rsvpd.address import Prefix
from rsvpd.route import Exclusion, Hop
from rsvpd.wire.rsvp.explicit_route import AS_NUMBER, LOOSE, encode_node, node_of

_SRLG = 34
_ATTRIBUTES: tuple[Literal["link", "node", "srlg"], ...] = ("link", "node", "srlg")


def encode_exclusion(exclusion: Exclusion) -> bytes:
    """The bit that makes a hop loose makes an exclusion only desired."""
    what, desired = exclusion.what, LOOSE * exclusion.desired
    if isinstance(what, Prefix):
        node = encode_node(Hop(what.address, exclusion.desired, prefix_length=what.length))
        return node[:-1] + bytes((_ATTRIBUTES.index(exclusion.kind),))
    if exclusion.kind == "as":
        return struct.pack("!BBH", desired | AS_NUMBER, 4, what)
    return struct.pack("!BBIxB", desired | _SRLG, 8, what, _ATTRIBUTES.index("srlg"))


def read_exclusion(subobject: bytes) -> Exclusion | None:
    kind, desired = subobject[0] & ~LOOSE, bool(subobject[0] & LOOSE)
    if (kind, len(subobject)) == (AS_NUMBER, 4):
        return Exclusion("as", int.from_bytes(subobject[2:]), desired)
    if (kind, len(subobject)) == (_SRLG, 8):
        return Exclusion("srlg", int.from_bytes(subobject[2:6]), desired)
    if (node := node_of(subobject)) and subobject[-1] < len(_ATTRIBUTES):
        return Exclusion(_ATTRIBUTES[subobject[-1]], node, desired)
    return None
