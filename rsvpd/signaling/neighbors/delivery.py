"""Getting messages to a neighbour: once, or as state that is kept fresh there.

With a neighbour that has shown it does refresh reduction (RFC 2961, 8370), a message is numbered
and resent until it is acknowledged. Acknowledged state then needs no timer of its own: one
Srefresh names hundreds. Any other state is refreshed in full, from its stored bytes.
"""

from collections import defaultdict
from collections.abc import Iterator

from rsvpd.config.neighbors import IntegrityKey
from rsvpd.signaling.actions import Send
from rsvpd.signaling.neighbors.integrity import Integrity
from rsvpd.signaling.state.interface import Neighbor
from rsvpd.signaling.state.messages import Outgoing, direct
from rsvpd.signaling.state.node import Node
from rsvpd.signaling.timers import NEVER
from rsvpd.units import MILLISECOND
from rsvpd.wire.ip import Datagram, header_length
from rsvpd.wire.rsvp import envelope
from rsvpd.wire.rsvp.envelope import ACK, NACK, REFRESH_REDUCTION, message_id
from rsvpd.wire.rsvp.message import HEADER_LENGTH, MAX_LENGTH, MessageType, framed

FIRST_WAIT = 500 * MILLISECOND
TRANSMISSIONS = 7  # as RFC 8370 advises
ANY_PATH_MTU = 1280
_ENVELOPE = 64  # a MESSAGE_ID and the longest INTEGRITY
_MOST_HEADERS = 48 + HEADER_LENGTH + _ENVELOPE + 8
_LEAST_BUNDLE = 4  # fewer go singly, which is easier to read in a capture


def _room(neighbor: Neighbor, *, router_alert: bool = False, wrapped: bool = True) -> int:
    """For the body of a message that is not to be fragmented."""
    mtu = neighbor.interface.mtu if neighbor.interface else ANY_PATH_MTU
    headers = header_length(neighbor.address, router_alert) + HEADER_LENGTH + _ENVELOPE * wrapped
    return min(mtu - headers, MAX_LENGTH)


class Delivery:
    def __init__(self, node: Node, integrity: Integrity) -> None:
        self.node, self._integrity = node, integrity
        self.epoch = node.random.randrange(1, 2**24)
        self._last = 0
        self._waiting: dict[int, Outgoing] = {}  # for an acknowledgement
        self.summaries: dict[Neighbor, dict[int, Outgoing]] = {}  # the acknowledged state
        self._queues: defaultdict[Neighbor, list[tuple[Outgoing, int]]] = defaultdict(list)
        self._answers: defaultdict[Neighbor, list[bytes]] = defaultdict(list)
        self._on_timer = self._again  # one bound method for all the timers, not one each

    def fits(self, neighbor: Neighbor, length: int, router_alert: bool) -> bool:
        """Whether a body can go unfragmented."""
        if neighbor.interface and length + _MOST_HEADERS <= neighbor.interface.mtu:
            return True
        wrapped = neighbor.capable or bool(self._integrity.keys_of(neighbor))
        return length <= _room(neighbor, router_alert=router_alert, wrapped=wrapped)

    def send(self, out: Outgoing, *, reliably: bool = False) -> None:
        """As a trigger: under a new number, if the neighbour takes numbers."""
        if len(out.body) > MAX_LENGTH:
            self.node.counters.drops["too-long"] += 1
            return
        if out.stamp:
            self._unnumber(out)
        if reliably or out.neighbor.capable:
            self._last = self._last % 0xFFFFFFFF + 1
            out.stamp = self.epoch << 32 | self._last
            self._waiting[out.stamp] = out
        self._transmit(out)

    def post(self, out: Outgoing, *, first: bool = False) -> None:
        """Once, as it is."""
        interface = out.neighbor.interface
        if interface is None or interface.up:
            queue = self._queues[out.neighbor]
            queue.insert(0 if first else len(queue), (out, out.stamp))

    def keep(self, sent: Outgoing | None, wanted: Outgoing | None) -> Outgoing | None:
        """Have a neighbour hold the state that is wanted. Returns the message that is in force."""
        if sent:
            if wanted and sent.stands_for(wanted):
                return sent
            self.drop(sent)
        if wanted:
            self.hold(wanted)
        return wanted

    def hold(self, out: Outgoing, *, trigger: bool = True) -> None:
        """Refresh state until it is dropped. With `trigger` it is also sent now."""
        if not out.kept:
            out.kept = True
            out.neighbor.states += 1
        if trigger:
            self.send(out)
        else:
            self.node.timers.set(out, self._next_refresh(), self._on_timer)

    def drop(self, out: Outgoing | None) -> None:
        if out:
            out.neighbor.states -= out.kept
            out.kept = False
            self._unnumber(out)
            self.node.timers.cancel(out)

    def answer(self, neighbor: Neighbor, kind: int, stamp: int) -> None:
        """ACKs and NACKs wait for the end of the timers' bucket, to share a message."""
        if not self._answers:
            self.node.timers.set(self, self.node.now + 1, self._send_answers)
        self._answers[neighbor].append(envelope.answer(kind, stamp))

    def awaits(self, neighbor: Neighbor, stamp: int) -> Outgoing | None:
        out = self._waiting.get(stamp)
        for holder in () if out else (neighbor, self.node.peers.get(neighbor.address, neighbor)):
            out = out or self.summaries.get(holder, {}).get(stamp)
        return out if out and out.neighbor.is_heard_as(neighbor) else None

    def hear(self, neighbor: Neighbor, kind: int, stamp: int) -> None:
        out = self.awaits(neighbor, stamp)
        if out and kind == NACK and stamp not in self._waiting:
            self.send(out)
        elif out and kind == ACK and self._waiting.pop(stamp, None):
            self.node.timers.cancel(out)
            if out.kept:
                if out.neighbor not in self.summaries:
                    self.summaries[out.neighbor] = {}
                    self._plan_summary(out.neighbor)
                self.summaries[out.neighbor][stamp] = out
            if out.acknowledged:
                out.acknowledged()

    def learn(self, neighbor: Neighbor, capable: bool) -> None:
        neighbor.capable = capable
        for out in [] if capable else list(self.summaries.get(neighbor, {}).values()):
            self.send(out)

    def hasten(self) -> None:
        """The refresh period is shorter now."""
        for neighbor in self.summaries:
            self.node.timers.set(neighbor, self.node.now, self._summarize)

    def respond(self, neighbor: Neighbor, key: IntegrityKey, challenge: bytes) -> None:
        self.flush()  # so that sequence numbers rise in wire order
        out = direct(neighbor, MessageType.IntegrityResponse, challenge)
        self._emit(neighbor, [(out, self._wrap(out, 0, key))])

    def flush(self) -> None:
        for neighbor, queue in self._queues.items():
            keys = self._integrity.keys_of(neighbor)
            key = keys.sending(self.node.now) if keys else None
            wrapped = [(out, self._wrap(out, stamp, key)) for out, stamp in queue]
            if neighbor.capable and len(queue) >= _LEAST_BUNDLE and not key:
                wrapped = list(self._bundled(neighbor, wrapped))
            self._emit(neighbor, wrapped)
        self._queues.clear()

    def _emit(self, neighbor: Neighbor, messages: list[tuple[Outgoing, bytes]]) -> None:
        name, actions = neighbor.interface.name if neighbor.interface else None, self.node.actions
        for out, data in messages:
            datagram = Datagram(out.source, out.destination, data, out.ttl, out.router_alert)
            if via := out.via:
                actions.append(Send(via.interface, via.address, datagram, via.labels))
            else:
                actions.append(Send(name, neighbor.address, datagram))

    def _wrap(self, out: Outgoing, stamp: int, key: IntegrityKey | None) -> bytes:
        node = self.node
        node.counters.messages["sent", out.type] += 1
        flags = out.flags or REFRESH_REDUCTION * node.config.refresh_reduction
        objects = message_id(stamp) + out.body if stamp else out.body
        if key and out.type != MessageType.IntegrityChallenge:
            return self._integrity.sign(key, out.type, flags, out.ttl, objects)
        return framed(out.type, flags, out.ttl, objects)

    def _bundled(
        self, neighbor: Neighbor, messages: list[tuple[Outgoing, bytes]]
    ) -> Iterator[tuple[Outgoing, bytes]]:
        runs: list[list[tuple[Outgoing, bytes]]] = []
        left = 0
        for out, data in messages:
            alone = out.flags or out.via or out.type == MessageType.Hello  # their way matters
            if alone or len(data) > left:
                runs.append([])
                left = 0 if alone else _room(neighbor, wrapped=False)
            runs[-1].append((out, data))
            left -= len(data)
        for run in runs:
            if len(run) == 1:
                yield run[0]
            else:
                bundle = direct(neighbor, MessageType.Bundle, b"".join([data for _, data in run]))
                yield bundle, self._wrap(bundle, 0, None)

    def _unnumber(self, out: Outgoing) -> None:
        self._waiting.pop(out.stamp, None)
        self.summaries.get(out.neighbor, {}).pop(out.stamp, None)
        out.stamp = out.tries = 0

    def _next_refresh(self) -> int:
        """From half the period to one and a half, on a grid, so that refreshes share wake-ups."""
        node, period = self.node, self.node.refresh_interval
        when = node.now + int(period * (0.51 + 0.99 * node.random.random()))
        return when - when % (period // 100)

    def _transmit(self, out: Outgoing) -> None:
        self.post(out)
        node = self.node
        if out.stamp and out.tries + 1 < TRANSMISSIONS:
            wait = min(FIRST_WAIT << out.tries, node.refresh_interval if out.kept else NEVER)
            out.tries += 1
            node.timers.set(out, node.now + wait, self._on_timer)
        elif out.kept:
            node.timers.set(out, self._next_refresh(), self._on_timer)
        elif out.stamp:
            self._unnumber(out)

    def _again(self, out: Outgoing) -> None:
        if bool(out.stamp) != out.neighbor.capable and not out.flags:
            self.send(out)
        else:
            self._transmit(out)

    def _send_answers(self, _: object) -> None:
        for neighbor, answers in self._answers.items():
            most = max(_room(neighbor) // envelope.IDENTIFIER.size, 1)
            for start in range(0, len(answers), most):
                body = b"".join(answers[start : start + most])
                self.post(direct(neighbor, MessageType.Ack, body))
        self._answers.clear()

    def _plan_summary(self, neighbor: Neighbor) -> None:
        """Its period must be no longer than that of the refreshes it stands for (RFC 2961 5.3)."""
        node = self.node
        when = node.now + int(node.refresh_interval * node.random.uniform(0.8, 1))
        node.timers.set(neighbor, when, self._summarize)

    def _summarize(self, neighbor: Neighbor) -> None:
        stamps, most = list(self.summaries[neighbor]), max(_room(neighbor) // 4 - 2, 1)
        for start in range(0, len(stamps), most):
            body = envelope.summary(stamps[start : start + most])
            self.post(direct(neighbor, MessageType.Srefresh, body))
        if stamps:
            self._plan_summary(neighbor)
        else:
            del self.summaries[neighbor]
