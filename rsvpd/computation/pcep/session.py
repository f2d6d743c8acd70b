"""One PCEP session, at either end: the state machine of RFC 5440 appendix A, after RFC 8253's."""

from collections import deque
from collections.abc import Callable
from typing import Literal

from msgspec.structs import replace

from rsvpd.address import Address
from rsvpd.computation.pcep.associations import offered_types
from rsvpd.config.servers import SessionConfig
from rsvpd.signaling.actions import HangUp, StartTls, Write
from rsvpd.signaling.state import Node
from rsvpd.signaling.timers import NEVER
from rsvpd.units import MINUTE, SECOND
from rsvpd.wire.malformed import Malformed
from rsvpd.wire.pcep import errors
from rsvpd.wire.pcep.errors import Error, Rejection
from rsvpd.wire.pcep.message import MAX_LENGTH, TYPE_NAMES, Message, MessageType, first_length
from rsvpd.wire.pcep.objects import Close, Open, PcepError, Tlv

State = Literal["connecting", "start-tls", "securing", "open-wait", "keep-wait", "up", "down"]

_WAIT = MINUTE  # Connect, StartTLSWait, OpenWait and KeepWait
_MOST_UNKNOWN = 5  # messages, or requests, in a minute
_VERSION = 1 << 5
_ONLY_ONCE = Tlv.OF_LIST, Tlv.ASSOCIATION_TYPES, Tlv.ASSOCIATION_RANGE
_TIMEOUTS = {
    "start-tls": errors.NO_START_TLS,
    "open-wait": errors.NO_OPEN,
    "keep-wait": errors.NO_KEEPALIVE,
}


class Session:
    def __init__(
        self,
        node: Node,
        stream: int,
        peer: Address,
        config: SessionConfig,
        *,
        session_id: int,
        capabilities: bytes,
        up: Callable[[], None],
        heard: Callable[[Message], None],
        down: Callable[[str], None],
    ) -> None:
        """`heard` may raise `Malformed`, which ends the session, or `Rejection`."""
        self.node, self.stream, self.peer, self.config = node, stream, peer, config
        self._up, self._heard, self._down = up, heard, down
        dead_timer = (
            min(4 * config.keepalive, 255) if config.dead_timer is None else config.dead_timer
        )
        self.ours = Open(_VERSION, config.keepalive, dead_timer, session_id, tail=capabilities)
        self.theirs: Open | None = None  # once it is acceptable
        self.state: State = "connecting"
        self.since = node.now
        self._acknowledged = self._objected = self._conceded = False
        self._buffer = bytearray()
        self._last_sent = self._last_heard = node.now
        self._unknown: dict[int, deque[int]] = {}
        node.streams[stream] = self
        self._enter("connecting")

    @property
    def stateful(self) -> bool:
        ends = self.ours, self.theirs
        return all(end and end.tlv(Tlv.STATEFUL) is not None for end in ends)

    @property
    def associations(self) -> set[int]:
        """The types that the peer offers."""
        return offered_types(self.theirs)

    def can(self, capability: int) -> bool:
        """Whether both ends have a flag in their stateful TLV."""
        return all(
            end and end.number(Tlv.STATEFUL) & capability for end in (self.ours, self.theirs)
        )

    def connected(self) -> None:
        if self.config.tls:
            self._enter("start-tls")
            self.send(MessageType.StartTLS)
        else:
            self.secured()

    def secured(self) -> None:
        self._enter("open-wait")
        self.send(MessageType.Open, self.ours.encode())

    def received(self, data: bytes) -> None:
        self._buffer += data
        try:
            while self.state != "down" and (length := first_length(self._buffer)):
                message = Message.decode(bytes(self._buffer[:length]))
                del self._buffer[:length]
                self._last_heard = self.node.now
                self.node.counters.pcep["received", TYPE_NAMES.get(message.type, "unknown")] += 1
                self._dispatch(message)
        except Malformed as problem:
            self.node.counters.drops[f"pcep-{problem.reason}"] += 1
            if self.state == "up":
                self.close(errors.MALFORMED, str(problem))
            else:
                self.fail(errors.INVALID_OPEN, str(problem))

    def disconnected(self, reason: str) -> None:
        if self.state != "down":
            self._enter("down")
            del self.node.streams[self.stream]
            self.node.actions.append(HangUp(self.stream))
            self._down(reason)

    def send(self, kind: MessageType, *objects: bytes) -> None:
        message = Message(kind, objects)
        if message.length > MAX_LENGTH:
            self.node.counters.drops["too-long"] += 1
        elif self.state != "down":
            self._last_sent = self.node.now
            self.node.counters.pcep["sent", kind.name] += 1
            self.node.actions.append(Write(self.stream, message.encode()))

    def reject(self, rejection: Rejection, *about: bytes) -> None:
        """`about` is the RP or SRP objects."""
        peer = self.node.ted.directory.introduce(self.peer)
        self.node.report_limited("pcep", peer, f"refused {peer}: {rejection}")
        self.send(MessageType.PCErr, *about, rejection.error.encode(), *rejection.evidence)

    def fail(self, error: Error, detail: str = "") -> None:
        self.send(MessageType.PCErr, error.encode())
        self.disconnected(str(Rejection(error, detail)))

    def close(self, reason: int = errors.NO_EXPLANATION, detail: str = "") -> None:
        if self.state == "up":
            self.send(MessageType.Close, Close(0, reason).encode())
        self.disconnected(detail or errors.CLOSE_REASONS[reason])

    def count_unknown(self, reason: int) -> None:
        """A peer that keeps sending what we cannot place is hung up on (RFC 5440 6.9, 7.4.2)."""
        times = self._unknown.setdefault(reason, deque(maxlen=_MOST_UNKNOWN))
        times.append(self.node.now)
        if len(times) == _MOST_UNKNOWN and self.node.now - times[0] < MINUTE:
            self.close(reason)

    def _enter(self, state: State) -> None:
        self.state, self.since = state, self.node.now
        self.node.timers.set(self, self._deadline(), Session._wake)

    def _deadline(self) -> int:
        if self.state != "up":
            return NEVER if self.state == "down" else self.since + _WAIT
        return min(self._keepalive_due(), self._dead_at())

    def _keepalive_due(self) -> int:
        # A little early, since the period is the most that may pass.
        return (
            self._last_sent + self.ours.keepalive * SECOND * 19 // 20
            if self.ours.keepalive
            else NEVER
        )

    def _dead_at(self) -> int:
        watched = self.theirs and self.theirs.keepalive and self.theirs.dead_timer
        return self._last_heard + watched * SECOND if watched else NEVER

    def _wake(self) -> None:
        if self.state in _TIMEOUTS:
            self.fail(_TIMEOUTS[self.state])
        elif self.state != "up":
            self.disconnected("the connection timed out")
        elif self._dead_at() <= self.node.now:
            self.close(errors.DEAD_TIMER)
        elif self._keepalive_due() <= self.node.now:
            self.send(MessageType.Keepalive)
        self.node.timers.set(self, self._deadline(), Session._wake)

    def _dispatch(self, message: Message) -> None:
        if message.type == MessageType.Close:
            close = Close.first_in(message.objects)
            reason = errors.CLOSE_REASONS.get(close.reason if close else 1, "an unknown reason")
            self.disconnected(f"the peer closed the session: {reason}")
        elif message.type == MessageType.StartTLS:
            self._start_tls()
        elif self.state != "up":
            self._establish(message)
        elif message.type not in TYPE_NAMES:
            self.reject(Rejection(errors.NOT_CAPABLE, f"message type {message.type}"))
            self.count_unknown(errors.UNKNOWN_MESSAGES)
        elif message.type == MessageType.Open:
            self.reject(Rejection(errors.SECOND_SESSION))
        elif message.type != MessageType.Keepalive:
            try:
                self._heard(message)
            except Rejection as rejection:
                self.reject(rejection)

    def _start_tls(self) -> None:
        if self.state == "start-tls":
            self._enter("securing")
            self.node.actions.append(StartTls(self.stream, bytes(self._buffer)))
            self._buffer.clear()
        else:
            first = self.state == "open-wait" and not (self.config.tls or self._objected)
            self.fail(errors.NO_TLS if first else errors.LATE_START_TLS)

    def _establish(self, message: Message) -> None:
        if message.type == MessageType.PCErr:
            self._hear_objection(message)
        elif self.state == "start-tls":  # there is no falling back to clear text
            is_open = message.type == MessageType.Open
            self.fail(
                errors.INVALID_OPEN if is_open else errors.NOT_START_TLS, "it does not use TLS"
            )
        elif message.type == MessageType.Open and not self.theirs:
            self._hear_open(message)
        elif message.type == MessageType.Keepalive and (self.theirs or self._objected):
            self._acknowledged = True
            self._advance()
        else:
            self.fail(errors.INVALID_OPEN)

    def _hear_open(self, message: Message) -> None:
        opens = list(Open.all_in(message.objects))
        kinds = [kind for it in opens for kind, _ in it.tlvs()]
        if len(opens) != 1 or any(kinds.count(it) > 1 for it in _ONLY_ONCE):
            self.fail(errors.INVALID_OPEN)
        elif opens[0].version_and_flags >> 5 != 1:
            self.fail(errors.NOT_NEGOTIABLE)
        elif self._acceptable(opens[0]):
            self.theirs = opens[0]
            self.send(MessageType.Keepalive)
            self._advance()
        elif self._objected:
            self.fail(errors.STILL_UNACCEPTABLE)
        else:
            self._objected = True
            keepalive = max(opens[0].keepalive, self.config.min_keepalive)
            proposal = Open(_VERSION, keepalive, min(4 * keepalive, 255), opens[0].session_id)
            self.send(MessageType.PCErr, errors.NEGOTIABLE.encode(), proposal.encode())
            self._advance()

    def _hear_objection(self, message: Message) -> None:
        first, proposal = PcepError.first_in(message.objects), Open.first_in(message.objects)
        error = Error(first.kind, first.value) if first else errors.INVALID_OPEN
        if error != errors.NEGOTIABLE or self.state == "start-tls":
            self.disconnected(f"the peer says: {error}")
        elif self._conceded or not (proposal and self._acceptable(proposal)):
            self.fail(errors.BAD_PROPOSAL)
        else:
            self._conceded = True
            self.ours = replace(
                self.ours, keepalive=proposal.keepalive, dead_timer=proposal.dead_timer
            )
            self.send(MessageType.Open, self.ours.encode())
            self._enter("keep-wait" if self.theirs else "open-wait")

    def _acceptable(self, timers: Open) -> bool:
        too_often = timers.keepalive < self.config.min_keepalive
        return not timers.keepalive or not (too_often or 0 < timers.dead_timer < timers.keepalive)

    def _advance(self) -> None:
        if self.theirs and self._acknowledged:
            self._enter("up")
            self._up()
        else:
            self._enter("open-wait" if self._acknowledged else "keep-wait")
