"""The subobjects of an excluded route, in RSVP (RFC 4874 3.1) and in PCEP (RFC 5521 2.1.1)."""

import struct
from typing import Literal

from rsvpd.address import Prefix, as_number, autonomous_system
from rsvpd.route import Exclusion
from rsvpd.wire.rsvp.nodes import LOOSE, UNNUMBERED, encode_node, node_of

_SRLG = 34
_ATTRIBUTES: tuple[Literal["link", "node", "srlg"], ...] = ("link", "node", "srlg")


def encode_exclusion(exclusion: Exclusion, *, pcep: bool = False) -> bytes:
    """The bit that makes a hop loose makes an exclusion only desired."""
    what, desired = exclusion.what, exclusion.desired
    if isinstance(what, Prefix):
        return encode_node(what, desired, attribute=_ATTRIBUTES.index(exclusion.kind))
    if exclusion.kind == "as":
        return encode_node(Prefix.host(autonomous_system(what)), desired)
    attribute = _ATTRIBUTES.index("srlg") * pcep  # in RSVP that octet is reserved
    return struct.pack("!BBIxB", LOOSE * desired | _SRLG, 8, what, attribute)


def read_exclusion(subobject: bytes) -> Exclusion | None:
    kind, desired = subobject[0] & ~LOOSE, bool(subobject[0] & LOOSE)
    if (kind, len(subobject)) == (_SRLG, 8):
        return Exclusion("srlg", int.from_bytes(subobject[2:6]), desired)
    node, attribute = node_of(subobject), subobject[3 if kind == UNNUMBERED else -1]
    if node and (number := as_number(node.address)) is not None:
        return Exclusion("as", number, desired)
    return Exclusion(_ATTRIBUTES[attribute], node, desired) if node and attribute < 3 else None
