"""A server's orders, as PCUpd (RFC 8231 6.2) and PCInitiate (RFC 8281 5.1)."""

import math
from collections.abc import Sequence

from msgspec.structs import replace

from rsvpd.computation.pcep.associations import write_groups
from rsvpd.computation.pcep.attributes import write_attributes, write_course, write_hops
from rsvpd.computation.pcep.entries import Entry, Plan
from rsvpd.metrics import Bound
from rsvpd.route import Hop
from rsvpd.wire.pcep import errors
from rsvpd.wire.pcep.errors import Rejection
from rsvpd.wire.pcep.message import MessageType
from rsvpd.wire.pcep.objects import Bandwidth, Class, EndPoints, Ero, Lsp, NoPath, Srp, Tlv, tlv


def give_path(entry: Entry, hops: Sequence[Hop]) -> int:
    """It creates an LSP that its client has not reported. Returns the SRP-ID."""
    route, plan, flags = Ero(tail=write_hops(hops)).encode(), entry.plan, Lsp.DELEGATE
    if not plan:
        return _send(entry, MessageType.PCUpd, flags, route, *entry.report.stated)
    known = entry.reporter.session.associations
    groups = write_groups(
        {it: role for it, role in plan.groups.items() if it.kind in known}, entry.report.groups
    )
    attributes = _write_plan(entry, plan)
    if entry.plsp_id:
        return _send(entry, MessageType.PCUpd, flags, *groups, route, *attributes)
    ends = EndPoints.of((plan.request.source, plan.request.to)).encode()
    return _send(entry, MessageType.PCInitiate, flags, ends, route, *groups, *attributes)


def give_back(entry: Entry) -> None:
    """RFC 8231 5.7.1."""
    _send(entry, MessageType.PCUpd, 0, Ero().encode())


def tell_not_disjoint(entry: Entry, *, by_event: bool) -> None:
    """RFC 8800 5.6."""
    if by_event:
        vector = tlv(Tlv.NO_PATH_VECTOR, NoPath.NOT_DISJOINT)
        _send(entry, MessageType.PCUpd, Lsp.DELEGATE, Ero().encode(), tlvs=vector)
    else:
        about = Lsp.of(entry.plsp_id, 0).encode()
        entry.reporter.session.reject(Rejection(errors.CANNOT_JOIN, entry.name, (about,)))


def claim(entry: Entry) -> None:
    """An orphan (RFC 8281 6)."""
    _send(entry, MessageType.PCInitiate, Lsp.DELEGATE)


def remove(entry: Entry) -> None:
    _send(entry, MessageType.PCInitiate, Lsp.DELEGATE, srp_flags=Srp.REMOVE)


def _write_plan(entry: Entry, plan: Plan) -> list[bytes]:
    """What an order leaves out stays, so a bound or a bandwidth that is gone must be lifted."""
    dialect, request, had = entry.reporter.rules.dialect, plan.request, entry.report.request
    lifted = {it.metric for it in had.bounds} - {it.metric for it in request.bounds}
    bounds = *request.bounds, *(Bound(it, math.inf) for it in sorted(lifted))
    objects = write_attributes(replace(request, bounds=bounds), dialect, plan.hold_priority)
    if had.bandwidth and not request.bandwidth:
        objects.insert([raw[0] for raw in objects].index(Class.LSPA) + 1, Bandwidth(0).encode())
    return objects + write_course(replace(request, via=()))


def _send(
    entry: Entry,
    kind: MessageType,
    flags: int,
    *objects: bytes,
    tlvs: bytes = b"",
    srp_flags: int = 0,
) -> int:
    reporter = entry.reporter
    reporter.last_srp_id = reporter.last_srp_id % 0xFFFFFFFE + 1
    name = tlv(Tlv.SYMBOLIC_NAME, entry.name.encode()) * (not entry.plsp_id)
    lsp = Lsp.of(entry.plsp_id, flags | Lsp.ADMINISTRATIVE, tail=name + tlvs)
    reporter.session.send(
        kind, Srp(srp_flags, reporter.last_srp_id).encode(), lsp.encode(), *objects
    )
    return reporter.last_srp_id
