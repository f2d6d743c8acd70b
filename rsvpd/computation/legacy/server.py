"""The legacy server (PCS). It remembers each request for a while, so a repeat costs no search."""

from collections.abc import Sequence
from functools import partial

from msgspec import Struct
from msgspec.structs import replace

from rsvpd.address import Address
from rsvpd.computation.legacy.replies import (
    TOTALS,
    totals_tlv,
    write_error,
    write_faults,
    write_path,
)
from rsvpd.computation.legacy.requests import Asked, read_request
from rsvpd.computation.legacy.solving import Solved, solve_one, solve_set
from rsvpd.computation.queue import ComputationQueue
from rsvpd.config.servers import RsvpService
from rsvpd.paths.request import Cause, NoPath
from rsvpd.signaling.allowance import Allowance
from rsvpd.signaling.neighbors.delivery import Delivery
from rsvpd.signaling.state import Neighbor, Node, Outgoing
from rsvpd.units import MILLISECOND, MINUTE, SECOND
from rsvpd.wire.malformed import Malformed
from rsvpd.wire.rsvp.computation import NbPath, Opaque, PathCorrelated, RequestId
from rsvpd.wire.rsvp.errors import Refusal
from rsvpd.wire.rsvp.message import Message

SET_TIMEOUT = 10 * SECOND
_REMEMBERED = MINUTE
_GATHERING = 10 * MILLISECOND  # for low-priority replies to share a message
_SHARED_LENGTH = 1200
_MOST_CLIENTS = 1000


class Entry(Struct, eq=False):
    client: "Client"
    identifier: RequestId
    server: Address  # as the client addressed us
    asked: Asked | None = None  # None if it was refused
    reply: list[bytes] | None = None
    posted: Outgoing | None = None


class Client(Struct, eq=False):
    address: Address
    allowance: Allowance
    entries: dict[tuple[bytes, int], Entry] = {}
    leads: list[Entry] = []  # of sets that lack a request
    gathered: list[Entry] = []
    opaque: dict[int, bytes] = {}
    answered: int = 0


class LegacyServer:
    def __init__(
        self, node: Node, delivery: Delivery, config: RsvpService, computations: ComputationQueue
    ) -> None:
        self.node, self.config = node, config
        self._delivery = delivery
        self.clients: dict[Address, Client] = {}
        self._computations = computations

    def hear(self, peer: Neighbor, message: Message) -> None:
        """Raises `Malformed`. What is dropped is not acknowledged, so its client tries again."""
        node, client = self.node, self._client(peer.address)
        identifier = RequestId.first_in(message.objects, node.codes)
        if identifier is None:
            raise Malformed("missing-object", "a computation request has no REQUEST_ID")
        if entry := client.entries.get(identifier.key):
            self._send([entry] if entry.reply else [])
            return
        if (
            len(self._computations) + sum(len(it.leads) for it in self.clients.values())
            >= self.config.queue
        ):
            raise Malformed("queue-full", "too many computation requests are waiting")
        entry, denied = Entry(client, identifier, peer.local), self.config.deny_objectives
        refusal = None
        try:
            entry.asked = read_request(
                message, identifier, denied + node.config.policy.deny_objectives, node.codes
            )
        except Refusal as raised:
            refusal = raised
        number = NbPath.first_in(message.objects, node.codes)
        client.entries[identifier.key] = entry
        node.timers.set(entry, node.now + _REMEMBERED, self._forget)
        if refusal:
            who = node.ted.directory.introduce(client.address)
            node.report_limited(
                "refusal", who, f"refused a request of {who}: {refusal} (error {refusal.error})"
            )
            none = [replace(number, count=0).encode(node.codes)] if number else []
            self._answer(entry, [*none, write_error(refusal.error, entry.server)])
        self._take(entry)

    def _client(self, address: Address) -> Client:
        now, rate = self.node.now, self.config.rate
        if address not in self.clients and len(self.clients) >= _MOST_CLIENTS:
            self.clients = {key: it for key, it in self.clients.items() if it.entries}
            if len(self.clients) >= _MOST_CLIENTS:
                raise Malformed("queue-full", f"there are {_MOST_CLIENTS} clients")
        client = self.clients.setdefault(address, Client(address, Allowance()))
        if not client.allowance.take(now, rate):
            raise Malformed("rate-limited", f"a client sends over {rate} requests a second")
        return client

    def _forget(self, entry: Entry) -> None:
        del entry.client.entries[entry.identifier.key]

    def _take(self, entry: Entry) -> None:
        client, asked = entry.client, entry.asked
        if asked:
            client.opaque = {kind: value for kind, value in asked.opaque if kind != TOTALS}
        if asked and asked.correlated:
            client.leads.append(entry)
            self.node.timers.set(
                (entry,), self.node.now + SET_TIMEOUT, lambda _: self._close_set(entry)
            )
        leads = [lead for lead in client.leads if entry.identifier.key in _keys(lead)]
        for lead in leads:
            if _keys(lead).keys() <= client.entries.keys():
                self._close_set(lead)
        if asked and not leads:
            search = partial(solve_one, asked, bool(entry.identifier.flags & RequestId.COMPLETE))
            self._computations.submit(
                search, partial(self._solved, entry), urgency=_urgency(entry), wanted=lambda: True
            )

    def _close_set(self, lead: Entry) -> None:
        client, codes = lead.client, self.node.codes
        assert lead.asked and lead.asked.number
        client.leads.remove(lead)
        self.node.timers.cancel((lead,))
        members = [it for key in _keys(lead) if (it := client.entries.get(key)) and it.asked]
        lacking = [
            it for key, it in _keys(lead).items() if key not in [m.identifier.key for m in members]
        ]
        if lacking:
            objects = [
                replace(lead.asked.number, count=0).encode(codes),
                PathCorrelated(tuple(lacking)).encode(codes),
            ]
            self._answer(lead, [*objects, write_error(codes.no_path, lead.server)], also=members)
            return
        search = partial(
            solve_set, [it.asked for it in members if it.asked], lead.asked.number.correlation
        )
        done = partial(self._set_solved, lead, members)
        self._computations.submit(
            search, done, urgency=max(map(_urgency, members)), wanted=lambda: True
        )

    def _solved(self, entry: Entry, result: list[Solved] | NoPath) -> None:
        assert entry.asked
        number, codes = entry.asked.number, self.node.codes
        count = (
            result.found if isinstance(result, NoPath) else len(result) // len(entry.asked.metrics)
        )
        heading = [replace(number, count=count).encode(codes)] if number else []
        if isinstance(result, NoPath):
            self._answer(entry, heading + self._negative(entry, result, None))
        else:
            self._answer(entry, heading + self._positive(entry, result), result)

    def _set_solved(self, lead: Entry, members: list[Entry], result: list[Solved] | NoPath) -> None:
        assert lead.asked and lead.asked.number
        number, codes = lead.asked.number, self.node.codes
        if not isinstance(result, NoPath):
            for entry, solved in zip(members, result, strict=True):
                heading = [replace(number, count=len(members)).encode(codes)] * (entry is lead)
                self._answer(entry, heading + self._positive(entry, [solved]), [solved])
            return
        failed = {index: members[index] for index in result.failed} or {0: members[0]}
        itemized = any(fault.nearest is not None for fault in result.faults)
        heading = [
            replace(
                number, form=NbPath.ITEMIZED if itemized else number.form, count=result.found
            ).encode(codes),
            PathCorrelated(tuple(it.identifier for it in failed.values())).encode(codes),
        ]
        speakers: dict[int | None, Entry] = dict(failed.items()) if itemized else {None: lead}
        silent = [it for it in members if it not in speakers.values()]
        for index, entry in speakers.items():
            self._answer(entry, heading + self._negative(entry, result, index), also=silent)
            heading, silent = [], []

    def _positive(self, entry: Entry, result: Sequence[Solved]) -> list[bytes]:
        assert entry.asked
        codes, costed = (
            self.node.codes,
            entry.identifier.flags & RequestId.COST or len(entry.asked.metrics) > 1,
        )
        objects = [
            raw
            for it in result
            for raw in write_path(it.path, it.metric if costed else None, codes)
        ]
        return objects + [write_error(codes.best_effort_only, entry.server)] * any(
            it.missed for it in result
        )

    def _negative(self, entry: Entry, verdict: NoPath, index: int | None) -> list[bytes]:
        codes = self.node.codes
        error = codes.out_of_bounds if verdict.cause is Cause.BOUNDS else codes.no_path
        faults = [fault for fault in verdict.faults if index in (None, fault.index)]
        return [write_error(error, entry.server), *write_faults(faults, codes)]

    def _answer(
        self,
        entry: Entry,
        objects: list[bytes],
        solved: Sequence[Solved] = (),
        also: Sequence[Entry] = (),
    ) -> None:
        """`also` get no reply of their own, but get this one if they are repeated."""
        node, client, identifier = self.node, entry.client, entry.identifier
        node.counters.computations["served", "found" if solved else "no-route"] += 1
        client.answered += 1
        if solved:
            partial_path = any(hop.loose for it in solved for hop in it.path.hops)
            flags = identifier.flags & ~RequestId.COMPLETE | RequestId.COMPLETE * (not partial_path)
            identifier = replace(identifier, flags=flags)
        totalled = entry.asked and any(kind == TOTALS for kind, _ in entry.asked.opaque)
        tlvs = *self.config.opaque.items(), *(totals_tlv(it.path) for it in solved if totalled)
        reply = [
            identifier.encode(node.codes),
            *objects,
            *([Opaque(tlvs).encode(node.codes)] if tlvs else []),
        ]
        for answered in entry, *also:
            answered.reply = reply
        if not solved or identifier.flags & RequestId.HIGH == RequestId.HIGH:
            self._send([entry])
            return
        waiting = sum(len(raw) for it in (*client.gathered, entry) for raw in it.reply or ())
        if client.gathered and (
            waiting > _SHARED_LENGTH or client.gathered[0].server != entry.server
        ):
            self._flush(client)
        if not client.gathered:
            node.timers.set(client, node.now + _GATHERING, self._flush)
        client.gathered.append(entry)

    def _flush(self, client: Client) -> None:
        entries, client.gathered = client.gathered, []
        self._send(entries)

    def _send(self, entries: Sequence[Entry]) -> None:
        if entries:
            node, first = self.node, entries[0]
            objects = [raw for entry in entries for raw in entry.reply or ()]
            self._delivery.drop(first.posted)  # a repeat starts the retransmissions afresh
            to, codes = first.client.address, node.codes
            out = Outgoing(
                node.peer(to),
                codes.computation_message,
                b"".join(objects),
                first.server,
                to,
                flags=codes.reply_flag,
            )
            self._delivery.send(out, reliably=True)
            first.posted = out if len(entries) == 1 else None


def _keys(lead: Entry) -> dict[tuple[bytes, int], RequestId]:
    listed = lead.asked.correlated if lead.asked else ()
    return {it.key: it for it in (*listed, lead.identifier)}


def _urgency(entry: Entry) -> int:
    """On PCEP's scale, since they share the computations."""
    return (entry.identifier.flags & RequestId.HIGH) * 7 // RequestId.HIGH
