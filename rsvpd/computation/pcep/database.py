"""A stateful PCE's LSP database (RFC 8231): what clients report, and the LSPs' groups."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from msgspec.structs import replace

from rsvpd.computation.pcep.associations import Group, Groups, Role
from rsvpd.computation.pcep.entries import Entry, Reporter, StateReport, read_report
from rsvpd.computation.pcep.ledger import Ledger
from rsvpd.computation.pcep.session import Session
from rsvpd.signaling.state import Node
from rsvpd.wire.pcep import errors
from rsvpd.wire.pcep.errors import Rejection
from rsvpd.wire.pcep.message import MessageType
from rsvpd.wire.pcep.objects import Association, Lsp, Notification, Open, Srp, Tlv

MOST_LSPS = 65_535  # from one client
_MOST_IN_GROUP = 16
_LONGEST_NAME = 255


class Heard(NamedTuple):
    entry: Entry
    srp_id: int  # of the order that it answers, or 0
    before: StateReport
    partners: Sequence[Entry]  # in its groups until now, if it may have left their way


class Database:
    def __init__(self, node: Node) -> None:
        self.node = node
        self.reporters: dict[Session, Reporter] = {}
        self.ledger = Ledger()
        self._members: dict[Group, dict[Entry, Role]] = {}

    def __iter__(self) -> Iterator[Entry]:
        for reporter in self.reporters.values():
            yield from reporter.by_id.values()
            yield from (it for it in reporter.by_name.values() if not it.plsp_id)

    def hear(self, reporter: Reporter, objects: Sequence[bytes]) -> Heard | None:
        """One report. Raises `Rejection`."""
        session, lsp, srp = reporter.session, Lsp.first_in(objects), Srp.first_in(objects)
        if lsp is None:
            raise Rejection(errors.NO_LSP)
        if not lsp.plsp_id:  # the end of synchronisation, which some send without an ERO
            reporter.synchronized = True
            return None
        if srp and srp.number(Tlv.PATH_SETUP_TYPE) & 0xFF:
            raise Rejection(errors.UNSUPPORTED_SETUP_TYPE, "only RSVP-TE LSPs are kept")
        identifiers, entry = lsp.identifiers, reporter.by_id.get(lsp.plsp_id)
        if identifiers is None:
            session.fail(errors.NO_IDENTIFIERS)
            return None
        if lsp.word & Lsp.REMOVE:
            if not entry or identifiers.lsp_id not in (0, entry.report.identifiers.lsp_id):
                return None
            partners = self.associated(entry)[1:]
            self.remove(entry)
            return Heard(entry, 0, entry.report, partners)
        if not entry and len(reporter.by_id) >= MOST_LSPS:
            session.send(MessageType.PCNtf, Notification(0, *errors.TOO_MANY_LSPS).encode())
            session.close(detail=f"it reported over {MOST_LSPS} LSPs")
            return None
        if lsp.word & Lsp.DELEGATE and not session.can(Open.UPDATE):
            raise Rejection(errors.NOT_DELEGATED, "updates were not agreed", (lsp.encode(),))
        report = read_report(
            lsp, identifiers, objects, reporter.rules, entry.report if entry else None
        )
        entry = entry or self._enter(reporter, lsp, report)
        before, entry.delegated = entry.report, bool(lsp.word & Lsp.DELEGATE)
        # While it makes before it breaks, the LSP that carries the traffic is the one to keep.
        if before.up and not report.up and identifiers.lsp_id not in (0, before.identifiers.lsp_id):
            report = replace(before, groups=report.groups, failure=report.failure)
        changed = (before.route, before.up, before.groups) != (
            report.route,
            report.up,
            report.groups,
        )
        entry.report, partners = report, self.associated(entry)[1:] * changed
        self.locate(entry)
        self._join_reported(entry, lsp)
        return Heard(entry, srp.srp_id if srp else 0, before, partners)

    def _enter(self, reporter: Reporter, lsp: Lsp, report: StateReport) -> Entry:
        given = (lsp.tlv(Tlv.SYMBOLIC_NAME) or b"")[:_LONGEST_NAME]
        name = given.decode(errors="replace") or f"#{lsp.plsp_id}"
        entry = reporter.by_name.get(name)
        if entry is None or entry.plsp_id:
            entry = reporter.by_name[name] = Entry(reporter, name, report)
        entry.plsp_id, reporter.by_id[lsp.plsp_id] = lsp.plsp_id, entry
        return entry

    def remove(self, entry: Entry) -> None:
        reporter, entry.gone = entry.reporter, True
        reporter.by_id.pop(entry.plsp_id, None)
        if reporter.by_name.get(entry.name) is entry:
            del reporter.by_name[entry.name]
        self.join(entry, {})
        self.ledger.book(entry)

    def locate(self, entry: Entry) -> None:
        """Find the links of its route, and book them. It is not on one that a bypass goes round."""
        report, along = entry.report, self.node.ted.source.links_along
        route = report.route if report.up or report.rising else ()
        repairers = {*map(self.node.ted.directory.router, report.repairers)}
        links = along((report.request.source, *route))
        entry.links = tuple(None if it and it.source in repairers else it for it in links)
        self.ledger.book(entry)

    # Groups

    def join(self, entry: Entry, groups: Groups) -> None:
        for group in entry.groups:
            del self._members[group][entry]
            if not self._members[group]:
                del self._members[group]
        entry.groups = groups
        for group, role in groups.items():
            self._members.setdefault(group, {})[entry] = role

    def _check(self, entry: Entry, group: Group, role: Role) -> None:
        """Raises `Rejection` if it does not fit the other members."""
        others = {it: own for it, own in self._members.get(group, {}).items() if it is not entry}
        if len(others) >= _MOST_IN_GROUP:
            raise Rejection(errors.GROUP_FULL, str(group))
        for other, theirs in others.items():
            where = f"{other.name} in {group}"
            if group.kind == Association.DISJOINT:
                if (role.diversity, role.strict) != (theirs.diversity, theirs.strict):
                    raise Rejection(errors.ASSOCIATION_MISMATCH, f"it is unlike {where}")
            elif role.protection_type != theirs.protection_type:
                raise Rejection(errors.ASSOCIATION_MISMATCH, f"it is unlike {where}")
            elif not _is_one_tunnel(entry, other):
                raise Rejection(errors.OTHER_TUNNEL, f"it is not of the tunnel of {where}")
            elif role.protecting and theirs.protecting:
                raise Rejection(errors.ROLE_TAKEN, where)

    def _join_reported(self, entry: Entry, lsp: Lsp) -> None:
        """One that does not fit is not for us to move. Its disjoint group still keeps off it."""
        wanted = entry.plan.groups if entry.plan else entry.report.groups
        if wanted == entry.groups and not entry.misfit:
            return
        joined, entry.misfit = dict(wanted), False
        for group, role in () if entry.plan else wanted.items():
            try:
                self._check(entry, group, role)
            except Rejection as rejection:
                if (group.kind, rejection.error) != (
                    Association.DISJOINT,
                    errors.ASSOCIATION_MISMATCH,
                ):
                    del joined[group]
                rejection.evidence, entry.misfit = (lsp.encode(),), True
                if str(rejection) not in (entry.trouble or ""):
                    entry.reporter.session.reject(rejection)
                    entry.trouble = str(rejection)
        self.join(entry, joined)

    def partners(self, entry: Entry, kind: int) -> Iterator[tuple[Entry, Role]]:
        """The others in its groups of one type, each with its own role in that group."""
        for group, role in entry.groups.items():
            if group.kind == kind:
                yield from ((it, role) for it in self._members[group] if it is not entry)

    def associated(self, entry: Entry) -> list[Entry]:
        """It, and all whose paths depend on its own, or on theirs in turn."""
        found = {entry: None}
        waiting = [entry]
        while waiting and len(found) < 2 * _MOST_IN_GROUP:
            member = waiting.pop(0)
            for kind in Association.PROTECTION, Association.DISJOINT:
                new = {it: None for it, _ in self.partners(member, kind) if it not in found}
                found |= new
                waiting += new
        return list(found)


def _is_one_tunnel(one: Entry, other: Entry) -> bool:
    """While a tunnel's ID changes, its LSPs differ in that."""
    ends = [(it.request.source, it.request.to) for it in (one, other)]
    ids = {it.report.identifiers.tunnel_id for it in (one, other) if it.report.up}
    return ends[0] == ends[1] and len(ids) < 2
