"""The PCE: it admits sessions, gathers each request with the rest of its set, and answers."""

from collections.abc import Sequence
from functools import partial
from itertools import count

from msgspec import Struct
from msgspec.structs import replace

from rsvpd.address import Address, Prefix
from rsvpd.computation.pcep.associations import CAPABILITIES, read_groups
from rsvpd.computation.pcep.attributes import Rules, check_known
from rsvpd.computation.pcep.database import Database
from rsvpd.computation.pcep.domains import Domains
from rsvpd.computation.pcep.entries import Entry, Failure, Reporter, failure_in
from rsvpd.computation.pcep.placement import Placement
from rsvpd.computation.pcep.provisioning import Provisioning
from rsvpd.computation.pcep.replies import write_no_path, write_paths
from rsvpd.computation.pcep.requests import Asked, read_request
from rsvpd.computation.pcep.session import Session
from rsvpd.computation.pcep.sets import MOST_IN_SET, RequestSet
from rsvpd.computation.queue import MOST_WAITING, ComputationQueue
from rsvpd.computation.servers import Servers
from rsvpd.config.servers import PcepService
from rsvpd.paths.request import Cause, NoPath, Reply
from rsvpd.signaling.actions import HangUp, Write
from rsvpd.signaling.state import Node
from rsvpd.units import SECOND
from rsvpd.wire.pcep import errors
from rsvpd.wire.pcep import objects as pcep
from rsvpd.wire.pcep.errors import Rejection
from rsvpd.wire.pcep.message import MAX_LENGTH, Message, MessageType, runs
from rsvpd.wire.pcep.objects import (
    PROCESS,
    Class,
    Lsp,
    Notification,
    Open,
    PcepError,
    Rp,
    Srp,
    Tlv,
    tlv,
)

MOST_SESSIONS = 1000
MOST_OPEN = 250  # requests and sets of one session
SYNC_TIMER = 30 * SECOND
_MOST_FRAGMENT_OCTETS = 2**18
_ECHOED = Rp.PRIORITY | Rp.REOPTIMIZE | Rp.BIDIRECTIONAL | Rp.VSPT | Rp.SUPPLY_OF | Rp.P2MP


class Peer(Struct, eq=False):
    session: Session
    reporter: Reporter
    asked: dict[int, Asked] = {}  # until it is answered or cancelled
    sets: list[RequestSet] = []  # that lack a request
    fragments: dict[int, list[bytes]] = {}
    answered: int = 0


class PcepServer:
    """It admits no one until it has a configuration."""

    def __init__(self, node: Node, computations: ComputationQueue, servers: Servers) -> None:
        self.node, self.config = node, PcepService(allow=())
        self.peers: dict[Address, Peer] = {}
        self.database = database = Database(node)
        self.placement = Placement(node, computations, database)
        self.provisioning = Provisioning(node, database, self.placement)
        self._computations = computations
        self._domains = Domains(node, computations, servers, database.ledger, self.placement)
        self._session_ids = count()

    def reconfigure(self, config: PcepService | None) -> None:
        """A session ends only if it could not have begun as it did."""
        old, self.config = self.config, config or replace(self.config, allow=())
        for address, peer in list(self.peers.items()):
            if _terms(old, address) != _terms(self.config, address):
                peer.session.close(detail="the server's configuration changed")
            else:
                peer.reporter.rules = self._rules(address)

    def stop(self) -> None:
        for peer in list(self.peers.values()):
            peer.session.close(detail="the server is stopping")

    def accept(self, stream: int, address: Address) -> None:
        node, config = self.node, self.config
        who = node.ted.directory.introduce(address)
        if not config.admits(address) or len(self.peers) >= MOST_SESSIONS:
            full = config.admits(address)
            reason = (
                f"there are {MOST_SESSIONS} sessions" if full else "it is not in the allow list"
            )
            node.counters.drops["pcep-too-many" if full else "pcep-not-allowed"] += 1
            node.report_limited("pcep", who, f"refused a PCEP session from {who}: {reason}")
            node.actions.append(HangUp(stream))
            return
        if (old := self.peers.get(address)) and old.session.state == "up":
            # If the client has restarted, this draws the reset that ends its old session.
            old.session.send(MessageType.Keepalive)
            refusal = Message(MessageType.PCErr, (errors.SECOND_SESSION.encode(),))
            node.actions += Write(stream, refusal.encode()), HangUp(stream)
            return
        if old:
            old.session.disconnected("the client connected again")
        rules = self._rules(address)
        codes = b"".join(code.to_bytes(2) for code in rules.dialect.objective_codes)
        capabilities = tlv(Tlv.OF_LIST, codes) + tlv(Tlv.P2MP_CAPABLE, bytes(2)) * config.p2mp
        # This goes first, since FRRouting's pathd reads no further than a TLV that it lacks.
        stateful = tlv(Tlv.STATEFUL, Open.UPDATE | Open.INSTANTIATE)
        session = Session(
            *(node, stream, address, config),
            session_id=next(self._session_ids) % 256,
            capabilities=stateful + capabilities + CAPABILITIES
            if config.stateful
            else capabilities,
            up=partial(node.report, "pcep", who, f"the PCEP session from {who} is up"),
            heard=partial(self._heard, address),
            down=partial(self._down, address),
        )
        reporter = self.database.reporters[session] = Reporter(session, rules)
        self.peers[address] = Peer(session, reporter)
        session.connected()

    def _rules(self, address: Address) -> Rules:
        config, entry = self.config, self.config.admits(address)
        denied = config.deny_objectives + self.node.config.policy.deny_objectives
        return Rules((entry and entry.dialect) or config.dialect, denied, config.deny_bounds)

    def _down(self, address: Address, reason: str) -> None:
        peer, who = self.peers.pop(address), self.node.ted.directory.introduce(address)
        peer.asked.clear()
        reporter, peer.reporter.synchronized = self.database.reporters.pop(peer.session), False
        self.provisioning.forget(reporter)
        self.node.each({*reporter.by_id.values(), *reporter.by_name.values()}, self.database.remove)
        self.node.report_limited("pcep", who, f"the PCEP session from {who} is down: {reason}")

    def _heard(self, address: Address, message: Message) -> None:
        peer = self.peers[address]
        match message.type:
            case MessageType.PCReq:
                self._hear_requests(peer, message.objects)
            case MessageType.PCRpt:
                self._hear_reports(peer.reporter, message.objects)
            case MessageType.PCNtf:
                notices = [(it.kind, it.value) for it in Notification.all_in(message.objects)]
                for rp in Rp.all_in(message.objects if errors.CLIENT_CANCELS in notices else ()):
                    peer.asked.pop(rp.request_id, None)
            case MessageType.PCErr:
                self._hear_errors(peer.reporter, message.objects)
            case _:
                raise Rejection(errors.NOT_CAPABLE, "this is a server")

    def _hear_reports(self, reporter: Reporter, objects: Sequence[bytes]) -> None:
        session = reporter.session
        if not session.stateful:
            session.fail(errors.REPORT_NOT_STATEFUL)
            return
        stray, *reports = runs(objects, Class.SRP, Class.LSP)
        if stray or not reports:
            raise Rejection(errors.NO_LSP)
        for report in reports:
            try:
                if session.state == "up":
                    self._hear_report(reporter, report)
            except Rejection as rejection:
                session.reject(rejection, *(raw for raw in report if raw[0] == Class.SRP))

    def _hear_report(self, reporter: Reporter, objects: Sequence[bytes]) -> None:
        synchronized = reporter.synchronized
        if heard := self.database.hear(reporter, objects):
            self.provisioning.heard(heard.entry)
            self.placement.heard(heard)
        if reporter.synchronized and not synchronized:
            self.provisioning.synchronized(reporter)
            self.node.each(list(reporter.by_id.values()), self.placement.review)

    def _hear_errors(self, reporter: Reporter, objects: Sequence[bytes]) -> None:
        """Each error is about the orders that are named before it."""
        who, about = self.node.ted.directory.introduce(reporter.session.peer), list[Srp]()
        for raw in objects:
            about += Srp.all_in([raw])
            for it in PcepError.all_in([raw]):
                failure = failure_in(it) or Failure(str(errors.Error(it.kind, it.value)))
                entries = list(filter(None, (reporter.ordered.get(srp.srp_id) for srp in about)))
                for entry in entries:
                    self.placement.refused(entry, failure)
                    self.provisioning.heard(entry)
                if not entries:
                    self.node.report_limited(
                        "pcep", who, f"{who} says: {errors.Error(it.kind, it.value)}"
                    )
                about = []

    def _subject(self, peer: Peer, objects: Sequence[bytes]) -> Entry | None:
        """The reported LSP that a request is about, which must be in the groups that it names."""
        lsp = Lsp.first_in(objects)
        entry = peer.reporter.by_id.get(lsp.plsp_id) if lsp else None
        for group in read_groups(objects):
            if not (entry and group in entry.report.groups):
                raise Rejection(errors.UNKNOWN_ASSOCIATION, f"no report has its LSP in {group}")
            if group not in entry.groups:
                raise Rejection(errors.CANNOT_JOIN, str(group))
        return entry

    def _hear_requests(self, peer: Peer, objects: Sequence[bytes]) -> None:
        preamble, *requests = runs(objects, Class.RP)
        stray, *vectors = runs(preamble, Class.SVEC)
        if any(raw[0] == Class.END_POINTS for raw in preamble) or not (requests or vectors):
            raise Rejection(errors.NO_RP)
        about = [Rp(0, Rp.decode(run[0]).request_id).encode() for run in requests]
        try:
            check_known(stray, peer.reporter.rules)
            sets = [RequestSet.read(vector, peer.reporter.rules) for vector in vectors]
        except Rejection as rejection:
            peer.session.reject(rejection, *about)
            return
        load = len(peer.asked) + len(peer.sets) + len(peer.fragments) + len(requests) + len(sets)
        if load > MOST_OPEN or len(self._computations) >= MOST_WAITING:
            notice = Notification(0, *errors.OVERLOADED, tail=tlv(Tlv.OVERLOADED_DURATION, 1))
            self.node.counters.drops["pcep-overloaded"] += 1
            peer.session.send(MessageType.PCNtf, *about, notice.encode())
            return
        for new in sets:
            for old in [old for old in peer.sets if old.ids.keys() & new.ids.keys()]:
                new.absorb(old)
                peer.sets.remove(old)
            peer.sets.append(new)
            self.node.timers.set(new, self.node.now + SYNC_TIMER, partial(self._cancel_set, peer))
        for rp, *rest in requests:
            self._hear_request(peer, Rp.decode(rp), rest)
        for group in list(peer.sets):
            if group.broken or len(group.ids) > MOST_IN_SET:
                self._cancel_set(peer, group)
            elif group.ids.keys() <= peer.asked.keys():
                peer.sets.remove(group)
                self._solve(peer, [peer.asked[number] for number in group.ids], group)

    def _hear_request(self, peer: Peer, rp: Rp, objects: list[bytes]) -> None:
        number, timer = rp.request_id, (peer, rp.request_id)
        group = next((group for group in peer.sets if number in group.ids), None)
        objects = peer.fragments.pop(number, []) + objects
        try:
            if not number:
                raise Rejection(errors.UNKNOWN_REQUEST, "request 0")
            if rp.flags & Rp.P2MP and not self.config.p2mp:
                raise Rejection(errors.P2MP_DENIED)
            if rp.flags & Rp.FRAGMENT:
                if sum(map(len, objects)) > _MOST_FRAGMENT_OCTETS:
                    raise Rejection(errors.P2MP_TOO_LARGE)
                peer.fragments[number] = objects
                self.node.timers.set(timer, self.node.now + SYNC_TIMER, self._cancel_fragments)
                return
            asked = read_request(rp, objects + (group.goal if group else []), peer.reporter.rules)
            asked.entry = self._subject(peer, objects)
            if group and (asked.question.tree or asked.question.split or asked.vspt):
                raise Rejection(errors.UNSUPPORTED_PARAMETER, "a tree or a split in a set")
        except Rejection as rejection:
            peer.session.reject(rejection, replace(rp, header_flags=0).encode())
            if group:
                group.broken = True
            if not number:
                peer.session.count_unknown(errors.UNKNOWN_REQUESTS)
            return
        peer.asked[number] = asked
        if not group:
            self._solve(peer, [asked], None)

    def _cancel_fragments(self, timer: tuple[Peer, int]) -> None:
        peer, number = timer
        if peer.fragments.pop(number, None) is not None:
            peer.session.reject(Rejection(errors.FRAGMENT_MISSING), Rp(Rp.P2MP, number).encode())

    def _cancel_set(self, peer: Peer, group: RequestSet) -> None:
        if group in peer.sets:
            peer.sets.remove(group)
            came = [number for number in group.ids if peer.asked.pop(number, None)]
            missing = b"".join(tlv(Tlv.REQ_MISSING, it) for it in group.ids if it not in came)
            rps = (Rp(0, number).encode() for number in came)
            peer.session.send(MessageType.PCErr, *rps, errors.SET_INCOMPLETE.encode(missing))

    def _solve(self, peer: Peer, members: list[Asked], group: RequestSet | None) -> None:
        def wanted() -> bool:
            return any(peer.asked.get(it.rp.request_id) is it for it in members)

        first = members[0]
        if group:
            requests = tuple(asked.question.requests[0] for asked in members)
            first = replace(
                first,
                question=replace(first.question, requests=requests, diversity=group.diversity),
            )
        done = partial(self._reply, peer, members, group)
        self._domains.solve(first, self.config, peer.session.peer, done, wanted)

    def _reply(
        self, peer: Peer, members: list[Asked], group: RequestSet | None, reply: Reply
    ) -> None:
        dialect, outcome = (
            peer.reporter.rules.dialect,
            reply.cause if isinstance(reply, NoPath) else "found",
        )
        self.node.counters.computations["served", outcome] += 1
        lead = (
            group.totals(members, reply, dialect) if group and not isinstance(reply, NoPath) else []
        )
        for index, asked in enumerate(members):
            if peer.asked.get(asked.rp.request_id) is not asked:
                continue
            del peer.asked[asked.rp.request_id]
            peer.answered += 1
            rp = Rp(asked.rp.flags & _ECHOED, asked.rp.request_id)
            if isinstance(reply, NoPath) and reply.code:  # from the next domain (RFC 5441 9)
                peer.session.reject(Rejection(errors.Error(*reply.code)), rp.encode())
                continue
            if isinstance(reply, NoPath):
                faults = [fault for fault in reply.faults if not group or fault.index == index]
                objects = write_no_path(
                    asked, reply, faults, self._unknown_ends(asked, reply), dialect
                )
            else:
                objects = write_paths(asked, reply[index : index + 1] if group else reply, dialect)
            lsp = [raw for raw in asked.objects if raw[0] == Class.LSP][:1]
            _send_response(peer.session, lead, rp, lsp + objects)

    def _unknown_ends(self, asked: Asked, verdict: NoPath) -> int:
        known, requests = self.node.ted.source.routers_at, asked.question.requests
        if verdict.cause is not Cause.UNKNOWN_ROUTER:
            return 0
        source = not asked.vspt and not known(Prefix.host(requests[0].source))
        destination = not all(known(request.stops[-1].prefix) for request in requests)
        return pcep.NoPath.UNKNOWN_SOURCE * source | pcep.NoPath.UNKNOWN_DESTINATION * destination


def _terms(config: PcepService, address: Address) -> object:
    entry = config.admits(address)
    return entry and (
        entry.dialect or config.dialect,
        entry.md5 or config.md5,
        config.tls,
        config.stateful,
    )


def _send_response(session: Session, lead: list[bytes], rp: Rp, objects: list[bytes]) -> None:
    """In fragments if need be (RFC 8306 3.13)."""
    room = MAX_LENGTH - 16 - sum(map(len, lead))
    pieces: list[list[bytes]] = [[]]
    left = room
    for raw in objects:
        if len(raw) > left:
            pieces.append([])
            left = room
        pieces[-1].append(raw)
        left -= len(raw)
    for piece in pieces:
        flags = rp.flags | Rp.FRAGMENT * (piece is not pieces[-1])
        session.send(MessageType.PCRep, *lead, Rp(flags, rp.request_id).encode(PROCESS), *piece)
