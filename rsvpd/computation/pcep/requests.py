"""A question as the objects of a PCReq, and back."""

from collections.abc import Callable, Sequence

from msgspec import Struct
from msgspec.structs import replace

from rsvpd.address import Address, pack_address, unpack_address
from rsvpd.computation.pcep.attributes import (
    Rules,
    check_known,
    read_course,
    read_goal,
    read_rate,
    write_course,
    write_function,
    write_goal,
    write_hops,
)
from rsvpd.computation.pcep.entries import Entry
from rsvpd.metrics import Bound, Metric
from rsvpd.paths.request import Diversity, InPlace, PathRequest, Question
from rsvpd.route import Hop
from rsvpd.wire.pcep import errors
from rsvpd.wire.pcep.dialects import Dialect
from rsvpd.wire.pcep.errors import Rejection
from rsvpd.wire.pcep.objects import (
    PROCESS,
    Bandwidth,
    Class,
    EndPoints,
    Leaves,
    LoadBalancing,
    Rp,
    Rro,
    Svec,
    Tlv,
    tlv,
)
from rsvpd.wire.rsvp.record_route import recorded_addresses

MOST_LEAVES = 1000
_URGENT, _ROUTINE = 5, 1
_NO_LIMIT = 2**24 - 1


class Asked(Struct, eq=False):
    """One request, as a server has read it."""

    rp: Rp
    objects: Sequence[bytes]
    question: Question
    trail: tuple[Address, ...] = ()
    entry: Entry | None = None  # the reported LSP that it is about

    @property
    def vspt(self) -> bool:
        return bool(self.rp.flags & Rp.VSPT)


def request_count(question: Question) -> int:
    return 1 if question.tree else len(question.requests)


def write_question(
    question: Question,
    ids: Sequence[int],
    dialect: Dialect,
    trail: Sequence[Address] = (),
    introduce: Callable[[tuple[str, int]], list[bytes]] = lambda subject: [],
) -> list[bytes]:
    """With a trail, it asks for a VSPT. Raises ValueError for what PCEP cannot say.

    `introduce` gives the LSP object of a request's subject, and then its associations.
    """
    if question.every or question.diversity == Diversity.DISTINCT:
        raise ValueError("PCEP has no way to ask for paths that merely differ")
    if dialect.narrow and (len(ids) > 1 or question.split):
        raise ValueError(f"{dialect.name} finds one path at a time")
    objects = []
    if len(ids) > 1:
        numbers = b"".join(number.to_bytes(4) for number in ids)
        objects.append(
            Svec((question.diversity & ~Diversity.DISTINCT).value, tail=numbers).encode(PROCESS)
        )
    for number, request in zip(ids, question.requests, strict=False):
        objects += _write_heading(question, request, number, dialect, trail)
        about = introduce(request.subject) if request.subject else []
        lsp, groups, in_place = about[:1], about[1:], _write_in_place(request.in_place)
        if dialect.narrow:
            objects += *in_place, *lsp, *write_goal(_bounded(request), dialect, tree=question.tree)
        else:
            objects += *lsp, *write_goal(request, dialect, tree=question.tree)
            objects += *write_function(request, dialect, tree=question.tree), *groups, *in_place
        objects += write_course(request)
        if question.split:
            most, least = question.split
            objects.append(LoadBalancing(0, most, least / 8).encode(PROCESS))
    return objects


def _write_heading(
    question: Question,
    request: PathRequest,
    number: int,
    dialect: Dialect,
    trail: Sequence[Address],
) -> list[bytes]:
    """RP and END-POINTS. OpenDaylight ends the session for the R flag beside a BANDWIDTH."""
    flags = (_ROUTINE | Rp.REOPTIMIZE * (not dialect.narrow)) if request.in_place else _URGENT
    flags |= Rp.BIDIRECTIONAL * request.bidirectional | Rp.P2MP * question.tree
    flags |= Rp.VSPT * bool(trail)
    tlvs = tlv(Tlv.TRAIL, b"".join(map(pack_address, trail))) if trail else b""
    ends = request.source, *(it.to for it in (question.requests if question.tree else [request]))
    points = Leaves.of(ends, Leaves.NEW) if question.tree else EndPoints.of(ends)
    return [Rp(flags, number, tail=tlvs).encode(PROCESS), points.encode(PROCESS)]


def _write_in_place(old: InPlace | None) -> list[bytes]:
    if not old:
        return []
    route = Rro(tail=write_hops(map(Hop, old.addresses)))
    held = Bandwidth(old.bandwidth / 8, object_type=Bandwidth.EXISTING)
    return [route.encode(PROCESS), held.encode(PROCESS)]


def _bounded(request: PathRequest) -> PathRequest:
    """OpenDaylight heeds a metric, and the bandwidth too, only under a bound: any will do."""
    free = {Metric.TE, *request.objectives} - {it.metric for it in request.bounds}
    return replace(
        request, bounds=(*request.bounds, *(Bound(it, _NO_LIMIT) for it in sorted(free)))
    )


def read_request(rp: Rp, objects: Sequence[bytes], rules: Rules) -> Asked:
    """`objects` follow the RP. Raises `Rejection`."""
    if not rp.mandatory:
        raise Rejection(errors.P_FLAG_CLEAR, "RP")
    if rp.number(Tlv.PATH_SETUP_TYPE) & 0xFF:
        raise Rejection(errors.UNSUPPORTED_SETUP_TYPE, "only RSVP-TE paths are computed")
    check_known(objects, rules)
    tree = bool(rp.flags & Rp.P2MP)
    source, *leaves = _read_ends(objects, tree)
    # Without an LSPA the priority is the strongest (RFC 5440 7.11).
    request = PathRequest(
        source, leaves[0], priority=0, bidirectional=bool(rp.flags & Rp.BIDIRECTIONAL)
    )
    request = read_course(objects, read_goal(objects, request, rules, tree=tree))
    if Metric.TE in request.objectives and Metric.TE in rules.deny_objectives:
        raise Rejection(errors.OBJECTIVE_DENIED, Metric.TE)

    rro = Rro.first_in(objects)
    if rro and not tree:
        old = [it.rate for it in Bandwidth.all_in(objects) if it.object_type == Bandwidth.EXISTING]
        held = read_rate(old[0]) if old else request.bandwidth
        request = replace(
            request, in_place=InPlace(tuple(recorded_addresses(rro.subobjects)), held)
        )
    elif rp.flags & Rp.REOPTIMIZE and request.bandwidth and not tree:
        raise Rejection(errors.NO_RRO)

    balancing = None if tree else LoadBalancing.first_in(objects)
    split = (balancing.most_lsps, read_rate(balancing.least_rate)) if balancing else None
    question = Question(tuple(replace(request, to=leaf) for leaf in leaves), tree=tree, split=split)
    trail = rp.tlv(Tlv.TRAIL) or b""
    return Asked(
        rp,
        objects,
        question,
        tuple(unpack_address(trail[i : i + 4]) for i in range(0, len(trail) - 3, 4)),
    )


def _read_ends(objects: Sequence[bytes], tree: bool) -> list[Address]:
    points = [raw for raw in objects if raw[0] == Class.END_POINTS]
    if not points:
        raise Rejection(errors.NO_END_POINTS)
    if not points[0][1] & PROCESS:
        raise Rejection(errors.P_FLAG_CLEAR, "END-POINTS")
    if not tree:
        if ends := EndPoints.first_in(points[:1]):
            return ends.addresses[:2]
        raise Rejection(errors.UNSUPPORTED_TYPE, "leaves without the P2MP flag")
    groups = list(Leaves.all_in(points))
    if any(group.leaf_type == Leaves.FIXED for group in groups):
        raise Rejection(errors.UNSUPPORTED_PARAMETER, "leaves whose path must not change")
    kept = [group.addresses[1:] for group in groups if group.leaf_type != Leaves.REMOVED]
    leaves = dict.fromkeys(leaf for group in kept for leaf in group)
    if not leaves:
        raise Rejection(errors.NO_END_POINTS)
    if len(leaves) > MOST_LEAVES:
        raise Rejection(errors.P2MP_TOO_LARGE, f"over {MOST_LEAVES} leaves")
    return [groups[0].addresses[0], *leaves]
