"""The subobjects that name a node, which routes, records and exclusions share.

    IPv4        L|1    8  address, prefix length, X
    IPv6        L|2   20  address, prefix length, X
    unnumbered  L|4   12  X in an RRO, X in an XRO, router ID, interface ID  (RFC 3477)
    AS          L|32   4  number

X is 0 in an ERO, the flags in an RRO, and the attribute in an XRO.
"""

import struct
from functools import lru_cache

from rsvpd.address import (
    Prefix,
    as_number,
    autonomous_system,
    interface_id,
    ip_of,
    pack_address,
    unnumbered,
    unpack_address,
)

IPV4, IPV6, UNNUMBERED, AS_NUMBER = 1, 2, 4, 32
LOOSE = 0x80


def encode_node(node: Prefix, loose: bool = False, flags: int = 0, attribute: int = 0) -> bytes:
    address, first = node.address, LOOSE * loose
    if (number := as_number(address)) is not None:
        return struct.pack("!BBH", first | AS_NUMBER, 4, number)
    if (number := interface_id(address)) is not None:
        return struct.pack(
            "!4BII", first | UNNUMBERED, 12, flags, attribute, ip_of(address), number
        )
    octets = pack_address(address)
    kind = IPV4 if len(octets) == 4 else IPV6
    return bytes((first | kind, 4 + len(octets), *octets, node.length, flags | attribute))


@lru_cache(maxsize=8192)
def node_of(subobject: bytes) -> Prefix | None:
    """The abstract node that a subobject names, if it is sound."""
    form = subobject[0] & ~LOOSE, len(subobject)
    if form in ((IPV4, 8), (IPV6, 20)) and subobject[-2] <= 8 * (len(subobject) - 4):
        return Prefix(unpack_address(subobject[2:-2]), subobject[-2])
    if form == (UNNUMBERED, 12):
        return Prefix.host(unnumbered(*struct.unpack_from("!II", subobject, 4)))
    if form == (AS_NUMBER, 4):
        return Prefix.host(autonomous_system(int.from_bytes(subobject[2:])))
    return None
