"""The client of one legacy server. There is no session: each question stands alone."""

from collections.abc import Callable, Sequence
from functools import partial

from msgspec import Struct

from rsvpd.address import Address
from rsvpd.computation.legacy.replies import TOTALS, read_no_path, read_paths
from rsvpd.computation.legacy.requests import correlation_of, flags_of, write_request
from rsvpd.config.servers import ServerConfig
from rsvpd.paths.request import Cause, Itinerary, NoPath, Question, Reply
from rsvpd.signaling.neighbors.delivery import Delivery
from rsvpd.signaling.state import Node, Outgoing
from rsvpd.units import SECOND, format_duration
from rsvpd.wire.rsvp.computation import (
    ALL_PATHS,
    Drafted,
    NbPath,
    Opaque,
    PathCorrelated,
    RequestId,
)
from rsvpd.wire.rsvp.errors import Code, Error, Refusal
from rsvpd.wire.rsvp.message import Message
from rsvpd.wire.rsvp.objects import Class, ErrorSpec

_ASK_AGAIN = SECOND  # the reply's own retransmissions grow too far apart


class _Pending(Struct, eq=False):
    question: Question
    done: Callable[[Reply], None]
    address: Address
    messages: dict[int, list[bytes]]  # by request number
    deadline: int
    paths: dict[int, list[Itinerary]] = {}
    posted: list[Outgoing] = []
    announced: bool = False  # the server has the first, which lists the set


class LegacyClient:
    def __init__(self, node: Node, delivery: Delivery, name: str, config: ServerConfig) -> None:
        self.node, self.name, self.config = node, name, config
        self._delivery = delivery
        self.state = "idle"  # or "up" or "silent", by the last question
        self.opaque: dict[int, bytes] = {}  # as the server last sent
        self._pending: dict[int, _Pending] = {}

    @property
    def address(self) -> Address | None:
        return self.node.ted.directory.find(self.config.address)

    def close(self) -> None:
        for pending in dict.fromkeys(self._pending.values()):
            self._finish(pending, NoPath(Cause.UNANSWERED, "was configured anew"))

    def ask(self, question: Question, done: Callable[[Reply], None]) -> None:
        node = self.node
        try:
            address, messages = (
                node.ted.directory.resolve(self.config.address),
                self._write(question),
            )
        except ValueError as error:
            done(NoPath(Cause.REFUSED, f"cannot be asked this: {error}"))
            return
        pending = _Pending(question, done, address, messages, node.now + self.config.timeout)
        self._pending |= dict.fromkeys(messages, pending)
        self._send(pending)

    def hear(self, message: Message) -> None:
        """Replies may share a message, each after its REQUEST_ID."""
        codes, runs = self.node.codes, list[list[bytes]]()
        for raw in message.objects:
            if raw[2] == codes.request_id:
                runs.append([])
            if runs:
                runs[-1].append(raw)
        for first, *objects in runs:
            identifier = RequestId.read(first[4:])
            pending = self._pending.get(identifier.serial)
            if pending and identifier.epoch == self._delivery.epoch.to_bytes(3):
                self.state = "up"
                tlvs = (tlv for it in Opaque.all_in(objects, codes) for tlv in it.tlvs)
                self.opaque = {kind: value for kind, value in tlvs if kind != TOTALS}
                self._hear(pending, identifier.serial, objects)

    def _write(self, question: Question) -> dict[int, list[bytes]]:
        if question.tree or question.split:
            raise ValueError("RSVP's messages know neither trees nor splits")
        node, codes, requests = self.node, self.node.codes, question.requests
        alike, correlation = (
            all(it == requests[0] for it in requests),
            correlation_of(question.diversity),
        )
        epoch = self._delivery.epoch.to_bytes(3)
        ids = [
            RequestId(flags_of(it), epoch, node.new_number() % 2**32)
            for it in requests[: 1 if alike else None]
        ]
        lead: list[Drafted] = []
        if not alike:
            lead = [NbPath(NbPath.CORRELATED, correlation, len(ids)), PathCorrelated(tuple(ids))]
        elif question.every or len(requests) > 1:
            lead = [
                NbPath(NbPath.ALIKE, correlation, ALL_PATHS if question.every else len(requests))
            ]
        opaque = Opaque(((TOTALS, b""), *self.config.opaque.items())).encode(codes)
        return {
            it.serial: [
                *write_request(request, it, [o.encode(codes) for o in lead if it is ids[0]], codes),
                opaque,
            ]
            for it, request in zip(ids, requests, strict=False)
        }

    def _send(self, pending: _Pending) -> None:
        """A member that came before its set was announced would be answered alone."""
        node = self.node
        if node.now >= pending.deadline:
            self.state = "silent"
            self._finish(
                pending,
                NoPath(
                    Cause.UNANSWERED, f"did not answer in {format_duration(self.config.timeout)}"
                ),
            )
            return
        self._recall(pending)
        source = self.config.source or node.local_toward(pending.address)
        numbers = list(pending.messages)
        wanted = [it for it in numbers[1:] or numbers if it not in pending.paths] or numbers[:1]
        for number in wanted if pending.announced else numbers[:1]:
            peer, body = node.peer(pending.address), b"".join(pending.messages[number])
            out = Outgoing(
                peer,
                node.codes.computation_message,
                body,
                source,
                peer.address,
                flags=node.codes.request_flag,
            )
            out.acknowledged = partial(self._announced, pending)
            pending.posted.append(out)
            self._delivery.send(out, reliably=True)
        node.timers.set(pending, min(node.now + _ASK_AGAIN, pending.deadline), self._send)

    def _announced(self, pending: _Pending) -> None:
        first_time, pending.announced = not pending.announced, True
        if first_time and len(pending.messages) > 1:
            self._send(pending)

    def _hear(self, pending: _Pending, number: int, objects: Sequence[bytes]) -> None:
        codes, question = self.node.codes, pending.question
        specs = [
            ErrorSpec.decode(raw)
            for raw in objects
            if raw[2] == Class.ERROR_SPEC and raw[3] in ErrorSpec.C_TYPES
        ]
        error = Error(specs[0].code, specs[0].value) if specs else None
        index = list(pending.messages).index(number)
        if error and error.code != Code.NOTIFY:
            self._finish(
                pending,
                read_no_path(question, index, error, objects, codes, self.node.ted.directory),
            )
            return
        try:
            pending.paths[number] = read_paths(objects, codes)
        except Refusal as refusal:
            self._finish(
                pending, NoPath(Cause.REFUSED, f"gave a path that cannot be used: {refusal}")
            )
            return
        if not pending.paths[number]:
            self._finish(pending, NoPath(Cause.REFUSED, "gave neither a path nor an error"))
        elif len(pending.paths) == len(pending.messages):
            self._finish(
                pending, tuple(path for it in pending.messages for path in pending.paths[it])
            )

    def _recall(self, pending: _Pending) -> None:
        while pending.posted:
            self._delivery.drop(pending.posted.pop())

    def _finish(self, pending: _Pending, reply: Reply) -> None:
        self._recall(pending)
        self.node.timers.cancel(pending)
        for number in pending.messages:
            del self._pending[number]
        pending.done(reply)
