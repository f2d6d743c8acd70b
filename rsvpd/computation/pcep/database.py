"""The stateful PCE (RFC 8231): the LSPs that clients report, and updates to those they delegate."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import count

from msgspec import Struct
from msgspec.structs import replace

from rsvpd.address import Address
from rsvpd.computation.desk import Desk
from rsvpd.computation.pcep.attributes import (
    Rules,
    read_course,
    read_goal,
    read_hops,
    read_rate,
    read_totals,
    write_goal,
    write_hops,
)
from rsvpd.computation.pcep.session import Session
from rsvpd.metrics import Metric
from rsvpd.paths.graph import Work
from rsvpd.paths.request import Cause, FoundPath, InPlace, Itinerary, NoPath, PathRequest
from rsvpd.paths.search import improves, search
from rsvpd.paths.topology import LinkId, Topology
from rsvpd.route import Hop
from rsvpd.signaling.state import Node
from rsvpd.wire.pcep import errors
from rsvpd.wire.pcep.errors import Rejection
from rsvpd.wire.pcep.message import MessageType, runs
from rsvpd.wire.pcep.objects import (
    PROCESS,
    Bandwidth,
    Class,
    Ero,
    Lsp,
    Lspa,
    LspIdentifiers,
    Notification,
    Open,
    Rro,
    Srp,
    Tlv,
)
from rsvpd.wire.rsvp.record_route import recorded_addresses

MOST_LSPS = 65_535  # from one client


class Reported(Struct, eq=False):
    """One tunnel of a client, by the LSP that it reported last."""

    session: Session
    rules: Rules
    plsp_id: int
    name: str
    identifiers: LspIdentifiers
    state: str
    delegated: bool
    request: PathRequest
    held: int  # the bandwidth that it has, which may be less than it asks
    hold_priority: int
    route: tuple[Address, ...]
    totals: dict[Metric, float]
    suggested: tuple[Hop, ...] = ()  # by the last update
    stale: bool = False  # the topology has changed since a search for it last ended

    @property
    def up(self) -> bool:
        return self.state in ("up", "active")


class Database:
    def __init__(self, node: Node, desk: Desk) -> None:
        self.node = node
        self.lsps: dict[Session, dict[int, Reported]] = {}
        self.synchronized: set[Session] = set()
        self._desk = desk
        self._srp_ids = count(1)
        self._reviewing: set[Reported] = set()
        self._links: dict[Reported, list[LinkId]] = {}  # of those that hold bandwidth
        self._booked: dict[LinkId, list[int]] = {}  # by hold priority

    def forget(self, session: Session) -> None:
        self.synchronized.discard(session)
        for lsp in self.lsps.pop(session, {}).values():
            self._book(lsp, -1)

    def hear(self, session: Session, rules: Rules, objects: Sequence[bytes]) -> None:
        if not session.stateful:
            session.fail(errors.REPORT_NOT_STATEFUL)
            return
        stray, *reports = runs(objects, Class.SRP, Class.LSP)
        if stray or not reports:
            raise Rejection(errors.NO_LSP)
        for report in reports:
            try:
                if session.state == "up":
                    self._hear(session, rules, report)
            except Rejection as rejection:
                session.reject(rejection, *(raw for raw in report if raw[0] == Class.SRP))

    def review(self) -> None:
        """The topology has changed."""
        for lsp in self._all():
            self._book(lsp, -1)
            self._book(lsp, +1)
            lsp.stale = True
            self._review(lsp)

    def _review_in_turn(self, _: object) -> None:
        """What kept a client off a path may have passed, and bandwidth may have been freed."""
        for lsp in self._all():
            lsp.suggested = ()
        self.review()

    def booked(self, topology: Topology) -> Topology:
        """Less what reported LSPs hold, on links whose source does not say what is reserved."""
        changed = []
        for link_id, held in self._booked.items():
            link = topology.links.get(link_id)
            if link and link.capacity is not None and link.unreserved is None:
                unreserved = (max(link.capacity - sum(held[: at + 1]), 0) for at in range(8))
                changed.append(replace(link, unreserved=tuple(unreserved)))
        return topology.revised(changed) if changed else topology

    def _all(self) -> Iterator[Reported]:
        return (lsp for lsps in self.lsps.values() for lsp in lsps.values())

    def _hear(self, session: Session, rules: Rules, objects: Sequence[bytes]) -> None:
        report, srp, lsps = (
            Lsp.first_in(objects),
            Srp.first_in(objects),
            self.lsps.setdefault(session, {}),
        )
        if report is None:
            raise Rejection(errors.NO_LSP)
        if not report.plsp_id:  # the end of synchronisation, which some send without an ERO
            self.synchronized.add(session)
            for lsp in lsps.values():
                self._review(lsp)
            return
        if srp and srp.number(Tlv.PATH_SETUP_TYPE) & 0xFF:
            raise Rejection(errors.UNSUPPORTED_SETUP_TYPE, "only RSVP-TE LSPs are kept")
        identifiers, old = report.identifiers, lsps.get(report.plsp_id)
        if identifiers is None:
            session.fail(errors.NO_IDENTIFIERS)
        elif report.word & Lsp.REMOVE:
            if old and identifiers in (old.identifiers, LspIdentifiers()):
                self._book(lsps.pop(report.plsp_id), -1)
        elif not old and len(lsps) >= MOST_LSPS:
            session.send(MessageType.PCNtf, Notification(0, *errors.TOO_MANY_LSPS).encode())
            session.close(detail=f"it reported over {MOST_LSPS} LSPs")
        else:
            new = _read(session, rules, report, identifiers, objects, old)
            if new.delegated and not _permitted(new, objects):
                self._give_back(new)
            # While it makes before it breaks, the LSP that carries the traffic is the one to keep.
            if not (old and old.up and not new.up and identifiers != old.identifiers):
                if old:
                    self._book(old, -1)
                lsps[report.plsp_id] = new
                self._book(new, +1)
                self._review(new)

    def _book(self, lsp: Reported, sign: int) -> None:
        if sign > 0 and lsp.up and lsp.held:
            links = self.node.ted.source.links_along((lsp.request.source, *lsp.route))
            self._links[lsp] = [link.id for link in links if link]
        for link_id in self._links.get(lsp, []) if sign > 0 else self._links.pop(lsp, []):
            self._booked.setdefault(link_id, [0] * 8)[lsp.hold_priority] += sign * lsp.held

    def _review(self, lsp: Reported) -> None:
        node = self.node
        if lsp.delegated and node.config.reoptimize.interval and self not in node.timers:
            node.timers.set(self, node.now + node.config.reoptimize.interval, self._review_in_turn)
        if lsp.delegated and lsp.session in self.synchronized and lsp not in self._reviewing:
            self._reviewing.add(lsp)

            def wanted() -> bool:
                self._reviewing.discard(lsp)
                return self.lsps.get(lsp.session, {}).get(lsp.plsp_id) is lsp

            work = partial(self._better, lsp)
            self._desk.submit(work, partial(self._update, lsp), urgency=-1, wanted=wanted)

    def _better(self, lsp: Reported, topology: Topology) -> Work[Itinerary | NoPath | None]:
        along = topology.links_along((lsp.request.source, *lsp.route)) if lsp.up else []
        current = FoundPath(tuple(filter(None, along)))
        sound = bool(along) and None not in along
        if sound and not lsp.stale and not lsp.request.unmet(current.links):
            return None
        topology = self.booked(topology)
        request = replace(lsp.request, in_place=InPlace(lsp.route * lsp.up, lsp.held)).placed_in(
            topology
        )
        found = yield from search(topology, request)
        if isinstance(found, NoPath):
            return found
        if sound and not improves(found, current, request, self.node.config.reoptimize.threshold):
            return None
        return Itinerary.of(request, found)

    def _send_update(self, lsp: Reported, flags: int, hops: Sequence[Hop], *goal: bytes) -> None:
        srp = Srp(0, next(self._srp_ids) % 0xFFFFFFFE or 1)
        heading = srp, Lsp.of(lsp.plsp_id, flags | Lsp.ADMINISTRATIVE), Ero(tail=write_hops(hops))
        lsp.session.send(MessageType.PCUpd, *(it.encode(PROCESS) for it in heading), *goal)

    def _give_back(self, lsp: Reported) -> None:
        """RFC 8231 5.7.1."""
        lsp.delegated = False
        self._send_update(lsp, 0, ())

    def _update(self, lsp: Reported, found: Itinerary | NoPath | None) -> None:
        """A path that the client has turned down is not offered twice running."""
        lsp.stale, path = False, found if isinstance(found, Itinerary) else None
        if isinstance(found, NoPath) and found.cause is Cause.UNKNOWN_ROUTER:
            self._give_back(lsp)
        if path and path.hops != lsp.suggested:
            goal = write_goal(lsp.request, lsp.rules.dialect, hold=lsp.hold_priority)
            self._send_update(lsp, Lsp.DELEGATE, path.hops, *goal)
            owner = self.node.ted.directory.name(lsp.request.source)
            self.node.report_limited(
                "update", lsp.name, f"sent {owner} a new path for {lsp.name}", warning=False
            )
        lsp.suggested = path.hops if path else ()


def _read(
    session: Session,
    rules: Rules,
    report: Lsp,
    identifiers: LspIdentifiers,
    objects: Sequence[bytes],
    old: Reported | None,
) -> Reported:
    ero, rro = Ero.first_in(objects), Rro.first_in(objects)
    if ero is None:
        raise Rejection(errors.NO_ERO)
    delegated = bool(report.word & Lsp.DELEGATE)
    if delegated and not session.can(Open.UPDATE):
        raise Rejection(errors.NOT_DELEGATED, "updates were not agreed", (report.encode(),))
    # What it has comes before the RRO, and what it asks after (RFC 8231 6.1).
    split = [raw[0] for raw in objects].index(Class.RRO) if rro else 0
    actual, intended = objects[:split], objects[split:]
    width = Bandwidth.first_in(actual)
    request = PathRequest(
        identifiers.sender, identifiers.destination, bandwidth=read_rate(width.rate) if width else 0
    )
    request = read_course(intended, read_goal(intended, request, Rules(rules.dialect)))
    lspa, name = Lspa.first_in(objects), report.tlv(Tlv.SYMBOLIC_NAME)
    planned = tuple(hop.address for hop in read_hops(ero))
    return Reported(
        session,
        rules,
        report.plsp_id,
        name[:255].decode(errors="replace") if name else old.name if old else f"#{report.plsp_id}",
        identifiers,
        report.state,
        delegated,
        request,
        read_rate(width.rate) if width else request.bandwidth,
        min(lspa.hold_priority, request.priority) if lspa else request.priority,
        tuple(recorded_addresses(rro.subobjects))[:256] or planned if rro else planned,
        read_totals(actual, rules.dialect),
        old.suggested if old else (),
        bool(old and old.stale),
    )


def _permitted(lsp: Reported, objects: Sequence[bytes]) -> bool:
    """Whether policy would let the server compute what the LSP asks."""
    try:
        read_goal(objects, lsp.request, lsp.rules)
    except Rejection:
        return False
    return True
