"""Association groups (RFC 8697), for path protection (RFC 8745) and disjointness (RFC 8800)."""

from collections.abc import Iterable, Mapping
from typing import TypeAlias

from msgspec import Struct
from msgspec.structs import replace

from rsvpd.address import Address, format_address, pack_address
from rsvpd.config.tunnel import MOST_GROUPS, DisjointConfig
from rsvpd.config.values import diversity_of
from rsvpd.paths.request import Diversity
from rsvpd.wire.pcep import errors
from rsvpd.wire.pcep.errors import Rejection
from rsvpd.wire.pcep.objects import Association, Open, Tlv, tlv

_TYPES = Association.PROTECTION, Association.DISJOINT
_INFORMATION = dict(zip(_TYPES, (Tlv.PATH_PROTECTION, Tlv.DISJOINTNESS), strict=True))
_SCOPES = Tlv.GLOBAL_ASSOCIATION_SOURCE, Tlv.EXTENDED_ASSOCIATION_ID
_PROTECTING, _SHORTEST, _STRICT = 0x01, 0x08, 0x10
_DIVERSE = (Diversity.LINK | Diversity.NODE | Diversity.SRLG).value
ONE_FOR_N = 0x04  # the protection type whose traffic takes one LSP at a time (RFC 4872 14.1)

# The range of the operator's IDs is left out: Wireshark 4.0 calls any Open malformed that has it.
CAPABILITIES = tlv(Tlv.ASSOCIATION_TYPES, b"".join(it.to_bytes(2) for it in _TYPES))


class Group(Struct, frozen=True):
    kind: int
    number: int
    source: Address
    scope: bytes = b""  # the TLVs that are part of its identity

    def __str__(self) -> str:
        kind = "protection" if self.kind == Association.PROTECTION else "disjoint"
        return f"{kind} group {self.number}" + f" of {format_address(self.source)}" * bool(
            self.source
        )


class Role(Struct, frozen=True):
    """What one LSP says of its part in a group: the flags of the type's own TLV."""

    flags: int

    @property
    def protecting(self) -> bool:
        return bool(self.flags & _PROTECTING)

    @property
    def protection_type(self) -> int:
        return self.flags >> 26

    @property
    def diversity(self) -> Diversity:
        """A link is a risk of its own, whatever groups it is in."""
        return Diversity(self.flags & _DIVERSE) | Diversity.LINK

    @property
    def strict(self) -> bool:
        return bool(self.flags & _STRICT)

    @property
    def shortest(self) -> bool:
        return bool(self.flags & _SHORTEST)


Groups: TypeAlias = Mapping[Group, Role]
NO_GROUPS: Groups = {}


def operator_group(config: DisjointConfig | None) -> Groups:
    if not config:
        return {}
    flags = diversity_of(config.by).value | _STRICT * config.strict | _SHORTEST * config.shortest
    return {Group(Association.DISJOINT, config.group, config.source): Role(flags)}


def standby_groups(
    source: Address, serial: int, kinds: tuple[str, ...], *, protecting: bool
) -> Groups:
    """Those of one standby and the LSP that it protects. Their IDs are above the operator's."""
    extended, number = divmod(serial, Association.EVERY - MOST_GROUPS - 1)
    scope = tlv(Tlv.EXTENDED_ASSOCIATION_ID, extended) if extended else b""
    roles = {Association.PROTECTION: Role(ONE_FOR_N << 26 | _PROTECTING * protecting)}
    if kinds:
        roles[Association.DISJOINT] = Role(diversity_of(kinds).value | _STRICT)
    return {Group(kind, MOST_GROUPS + 1 + number, source, scope): it for kind, it in roles.items()}


def protection_in(groups: Groups, *, protecting: bool) -> list[Group]:
    """The protection groups in which an LSP has that role."""
    return [
        group
        for group, role in groups.items()
        if group.kind == Association.PROTECTION and role.protecting == protecting
    ]


def offered_types(theirs: Open | None) -> set[int]:
    listed = (theirs and theirs.tlv(Tlv.ASSOCIATION_TYPES)) or b""
    return {int.from_bytes(listed[at : at + 2]) for at in range(0, len(listed), 2)}


def write_groups(groups: Groups, before: Groups = NO_GROUPS) -> list[bytes]:
    """Each that holds now, and the removal of each that held only before."""
    objects = []
    for group, role in {**before, **groups}.items():
        source, flags = pack_address(group.source), Association.REMOVE * (group not in groups)
        tail = source + group.scope + tlv(_INFORMATION[group.kind], role.flags)
        value = Association(flags, group.kind, group.number, tail=tail)
        objects.append(replace(value, object_type=1 + (len(source) > 4)).encode())
    return objects


def read_groups(objects: Iterable[bytes], before: Groups = NO_GROUPS) -> dict[Group, Role]:
    """A message names only what changes (RFC 8697 6.3.1). Raises `Rejection`."""
    groups = dict(before)
    for it in Association.all_in(objects):
        if it.association_type not in _TYPES:
            raise Rejection(errors.UNSUPPORTED_ASSOCIATION, f"type {it.association_type}")
        scope = b"".join(tlv(kind, value) for kind in _SCOPES if (value := it.tlv(kind)))
        group = Group(it.association_type, it.association_id, it.source, scope)
        if it.flags & Association.REMOVE and group.number == Association.EVERY:
            kind = group.kind, group.source
            groups = {k: role for k, role in groups.items() if (k.kind, k.source) != kind}
        elif it.flags & Association.REMOVE:
            groups.pop(group, None)
        elif group.kind == Association.DISJOINT and it.tlv(Tlv.DISJOINTNESS) is None:
            raise Rejection(errors.NO_DISJOINTNESS, str(group))
        else:
            groups[group] = Role(it.number(_INFORMATION[group.kind]))
    if len(groups) > 32:
        raise Rejection(errors.CANNOT_JOIN, "one LSP is in over 32 groups")
    return groups
