"""The PCC's session with one server: it keeps the session up, and asks."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Protocol

from msgspec import Struct
from msgspec.structs import replace

from rsvpd.address import Address
from rsvpd.computation.pcep.associations import CAPABILITIES
from rsvpd.computation.pcep.replies import read_reply
from rsvpd.computation.pcep.requests import request_count, write_question
from rsvpd.computation.pcep.session import Session
from rsvpd.config.servers import ServerConfig
from rsvpd.metrics import ADDITIVE
from rsvpd.paths.request import Cause, NoPath, PathRequest, Question, Reply
from rsvpd.signaling.actions import Connect
from rsvpd.signaling.state import Node
from rsvpd.signaling.timers import NEVER
from rsvpd.units import MINUTE, SECOND, format_duration
from rsvpd.wire.pcep import errors
from rsvpd.wire.pcep.errors import Error, Rejection
from rsvpd.wire.pcep.message import Message, MessageType, runs
from rsvpd.wire.pcep.objects import Class, Notification, Open, PcepError, Rp, Srp, Tlv, tlv

FIRST_RETRY, LAST_RETRY = SECOND, 30 * SECOND
_EAGER = SECOND // 4  # a question cuts the wait for the next try down to this
_STEADY = 10 * SECOND  # a session that lasted this long earns a quick retry
_MOST_REPLY_OCTETS = 2**22


class Stateful(Protocol):
    def session_up(self, client: "PcepClient") -> None: ...

    def session_down(self, client: "PcepClient") -> None: ...

    def introduce(self, client: "PcepClient", subject: tuple[str, int]) -> list[bytes]: ...


class _Pending(Struct, eq=False):
    question: Question
    done: Callable[[Reply], None]
    ids: list[int]
    trail: Sequence[Address]
    many: bool  # each request may get several paths
    responses: dict[int, list[bytes]] = {}
    complete: set[int] = set()
    sent: bool = False


class PcepClient:
    def __init__(
        self,
        node: Node,
        name: str,
        config: ServerConfig,
        stateful: Stateful,
        obey: Callable[["PcepClient", Message], None],
    ) -> None:
        self.node, self.name, self.config = node, name, config
        self.session: Session | None = None
        self.trouble: str | None = None  # why the last session ended
        self.overloaded_until = 0
        self._stateful, self._obey = stateful, obey
        self._pending: dict[int, _Pending] = {}
        self._last_id = self._sessions = self._failures = 0
        self._up_since = NEVER
        self._closed = False
        self._connect()

    @property
    def up(self) -> bool:
        return self.session is not None and self.session.state == "up"

    @property
    def address(self) -> Address | None:
        return self.node.ted.directory.find(self.config.address)

    def knows(self, association_type: int) -> bool:
        session = self.session if not self.config.dialect.narrow else None
        return bool(session and session.stateful and association_type in session.associations)

    def refuse(self, srp: Srp, error: bytes) -> None:
        if self.session:
            self.session.send(MessageType.PCErr, srp.encode(), error)

    def close(self) -> None:
        self._closed = True
        self.node.timers.cancel(self)
        if self.session:
            self.session.close(detail="the session was ended here")

    def ask(self, question: Question, done: Callable[[Reply], None]) -> None:
        """PCEP has no best effort: if the bounds cannot be had, it asks for the least of them."""

        def hear(reply: Reply) -> None:
            eased = replace(question, requests=tuple(map(_eased, question.requests)))
            if (
                isinstance(reply, NoPath)
                and reply.cause in (Cause.BOUNDS, Cause.NO_ROUTE, Cause.UNKNOWN_ROUTER)
                and eased != question
            ):
                self.relay(eased, (), done)
            else:
                done(reply)

        self.relay(question, (), hear)

    def relay(
        self, question: Question, trail: Sequence[Address], done: Callable[[Reply], None]
    ) -> None:
        """With the trail of servers that it has come by, this asks for a VSPT."""
        ids = [self._next_id() for _ in range(request_count(question))]
        try:
            write_question(question, ids, self.config.dialect, trail)
        except ValueError as error:
            done(_unaskable(error))
            return
        if not (self.session or self._closed) and self.node.now - self._tried > _EAGER:
            self._connect()
        hopeful = self.session and self.node.now - self._tried <= self.config.timeout
        if self.trouble and not (self.up or hopeful):
            done(NoPath(Cause.UNANSWERED, f"is down: {self.trouble}"))
        elif self.overloaded_until > self.node.now:
            done(NoPath(Cause.UNANSWERED, "is overloaded"))
        else:
            many = bool(trail or question.split or question.tree)
            pending = _Pending(question, done, ids, trail, many)
            self._pending |= dict.fromkeys(ids, pending)
            wait = self.config.timeout
            self.node.timers.set(pending, self.node.now + wait, self._timed_out)
            self._send(pending)

    def _next_id(self) -> int:
        self._last_id = self._last_id % 0xFFFFFFFF + 1
        return self._last_id

    def _send(self, pending: _Pending) -> None:
        if self.session and self.up and not pending.sent:
            asked = pending.question, pending.ids, self.config.dialect, pending.trail
            try:
                objects = write_question(*asked, partial(self._stateful.introduce, self))
            except ValueError as error:
                self._finish(pending, _unaskable(error))
                return
            pending.sent = True
            self.session.send(MessageType.PCReq, *objects)

    def _finish(self, pending: _Pending, reply: Reply) -> None:
        self.node.timers.cancel(pending)
        for number in pending.ids:
            del self._pending[number]
        pending.done(reply)

    def _timed_out(self, pending: _Pending) -> None:
        if self.session and pending.sent:
            rps = (Rp(0, number).encode() for number in pending.ids)
            self.session.send(
                MessageType.PCNtf, *rps, Notification(0, *errors.CLIENT_CANCELS).encode()
            )
        silence = f"did not answer in {format_duration(self.config.timeout)}"
        self._finish(pending, NoPath(Cause.UNANSWERED, silence))

    # The session

    def _connect(self, _: object = None) -> None:
        node, config = self.node, self.config
        node.timers.cancel(self)
        self._tried = node.now
        try:
            address = node.ted.directory.resolve(config.address)
        except ValueError as error:
            self._down(str(error))
            return
        self._sessions += 1
        flags = Open.UPDATE | Open.INSTANTIATE * config.initiate
        stateful = tlv(Tlv.STATEFUL, flags) + CAPABILITIES * (not config.dialect.narrow)
        self.session = Session(
            *(node, node.new_number(), address, config),
            session_id=self._sessions % 256,
            capabilities=stateful * config.stateful,
            up=self._up,
            heard=self._heard,
            down=self._down,
        )
        source = config.source or node.source_toward(address)
        node.actions.append(Connect(self.session.stream, self.name, address, source))

    def _up(self) -> None:
        self.trouble, self._up_since, self.overloaded_until = None, self.node.now, 0
        self.node.report("server", self.name, f"the session with {self.name} is up")
        self._stateful.session_up(self)  # no request before the LSPs are reported (RFC 8231 5.6)
        for pending in dict.fromkeys(self._pending.values()):
            self._send(pending)

    def _down(self, reason: str) -> None:
        node = self.node
        if reason != self.trouble:
            text = f"the session with {self.name} is down: {reason}"
            node.report_limited("server", self.name, text, warning=not self._closed)
        was_up, lasted = self._up_since != NEVER, node.now - self._up_since
        self.session, self.trouble, self._up_since = None, reason, NEVER
        self._failures = 0 if lasted >= _STEADY else self._failures + 1
        if was_up:
            self._stateful.session_down(self)
        for pending in dict.fromkeys(self._pending.values()):
            self._finish(pending, NoPath(Cause.UNANSWERED, f"is down: {reason}"))
        if not self._closed:
            wait = min(FIRST_RETRY << min(max(self._failures - 1, 0), 8), LAST_RETRY)
            node.timers.set(
                self, node.now + int(wait * node.random.uniform(0.75, 1)), self._connect
            )

    def _heard(self, message: Message) -> None:
        match message.type:
            case MessageType.PCRep:
                _, *responses = runs(message.objects, Class.RP)
                if not responses:
                    raise Rejection(errors.NO_RP)
                for rp, *objects in responses:
                    self._hear_response(Rp.decode(rp), objects)
            case MessageType.PCErr:
                self._hear_error(message)
            case MessageType.PCNtf:
                self._hear_notification(message)
            case MessageType.PCUpd | MessageType.PCInitiate:
                self._obey(self, message)
            case MessageType.PCRpt if self.session:  # an echo of our own, or another client
                self.session.fail(errors.NOT_CAPABLE, "it reports LSPs, so it is no server")
            case _:
                raise Rejection(errors.NOT_CAPABLE, "this is a client")

    def _hear_response(self, rp: Rp, objects: list[bytes]) -> None:
        session, pending = self.session, self._pending.get(rp.request_id)
        if session is None:
            return
        if pending is None:
            if not 0 < rp.request_id <= self._last_id:  # otherwise it crossed our cancellation
                session.reject(
                    Rejection(errors.UNKNOWN_REQUEST), Rp(rp.flags, rp.request_id).encode()
                )
                session.count_unknown(errors.UNKNOWN_REQUESTS)
            return
        response = pending.responses.setdefault(rp.request_id, [])
        response += objects
        if not rp.flags & Rp.FRAGMENT:
            pending.complete.add(rp.request_id)
        elif sum(map(len, response)) > _MOST_REPLY_OCTETS:
            self._finish(pending, NoPath(Cause.REFUSED, "gave too long an answer"))
            return
        if len(pending.complete) == len(pending.ids):
            self._finish(pending, self._read(pending))

    def _read(self, pending: _Pending) -> Reply:
        responses = [pending.responses[number] for number in pending.ids]
        if not pending.many:  # a server may offer alternatives
            responses = [
                [raw for run in runs(it, Class.ERO)[:2] for raw in run] for it in responses
            ]
        try:
            return read_reply(
                pending.question, responses, self.config.dialect, self.node.ted.directory
            )
        except Rejection as rejection:
            return NoPath(Cause.REFUSED, f"gave a path that cannot be used: {rejection}")

    def _hear_error(self, message: Message) -> None:
        waiting: list[int] = []
        for raw in message.objects:
            if raw[0] == Class.RP:
                waiting.append(Rp.decode(raw).request_id)
            elif raw[0] == Class.PCEP_ERROR:
                found = PcepError.decode(raw)
                error = Error(found.kind, found.value)
                if not waiting:
                    self.node.report_limited("server", self.name, f"{self.name} says: {error}")
                self._abandon(waiting, NoPath(Cause.REFUSED, f"refused: {error}", code=error))
                waiting = []

    def _hear_notification(self, message: Message) -> None:
        ids = [rp.request_id for rp in Rp.all_in(message.objects)]
        for notice in Notification.all_in(message.objects):
            if (notice.kind, notice.value) == errors.OVERLOADED:
                wait = notice.number(Tlv.OVERLOADED_DURATION) * SECOND or 10 * MINUTE
                self.overloaded_until = self.node.now + wait
                self._abandon(ids, NoPath(Cause.UNANSWERED, "is overloaded"))
            elif (notice.kind, notice.value) == errors.RELIEVED:
                self.overloaded_until = 0
            elif (notice.kind, notice.value) == errors.SERVER_CANCELS:
                self._abandon(ids, NoPath(Cause.UNANSWERED, "cancelled the request"))

    def _abandon(self, ids: Sequence[int], verdict: NoPath) -> None:
        for number in ids:
            if number in self._pending:
                self._finish(self._pending[number], verdict)


def _unaskable(error: ValueError) -> NoPath:
    return NoPath(Cause.REFUSED, f"cannot be asked this: {error}")


def _eased(request: PathRequest) -> PathRequest:
    soft = [bound.metric for bound in request.bounds if bound.best_effort]
    objectives = tuple(metric for metric in soft if metric in ADDITIVE) or tuple(soft[:1])
    hard = tuple(bound for bound in request.bounds if not bound.best_effort)
    return replace(request, bounds=hard, objectives=objectives or request.objectives)
