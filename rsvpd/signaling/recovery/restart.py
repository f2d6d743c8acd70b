"""Our own graceful restart (RFC 3473 9.5.2, RFC 5063).

The labels, bandwidth and expansions of the last life are set aside for the Recovery Period. An LSP
that comes back gets them again, whether or not its neighbours know of the restart.
"""

from collections.abc import Mapping, Set
from contextlib import suppress
from functools import partial
from itertools import chain, takewhile
from typing import Any

from msgspec import ValidationError, convert
from msgspec.structs import replace

from rsvpd.signaling.actions import Match, Uninstall
from rsvpd.signaling.headend.identities import Identities
from rsvpd.signaling.lsr.admission import share_of
from rsvpd.signaling.lsr.examine import examine
from rsvpd.signaling.lsr.lifecycle import Lifecycle
from rsvpd.signaling.lsr.messages import SENDER_DESCRIPTOR
from rsvpd.signaling.lsr.placement import Placement
from rsvpd.signaling.neighbors.delivery import Delivery
from rsvpd.signaling.recovery.merge_point import merged
from rsvpd.signaling.state import (
    Arrival,
    LabelSpace,
    LspTable,
    Node,
    PathState,
    RecoveredState,
    Route,
    direct,
    token_of,
)
from rsvpd.signaling.state.bandwidth import Booking
from rsvpd.signaling.state.labels import repair_token
from rsvpd.text import counted
from rsvpd.units import SECOND
from rsvpd.wire.rsvp import errors
from rsvpd.wire.rsvp.errors import Refusal
from rsvpd.wire.rsvp.grammar import optional, required
from rsvpd.wire.rsvp.message import Message, MessageType
from rsvpd.wire.rsvp.nodes import LOOSE
from rsvpd.wire.rsvp.objects import LOWEST_PRIORITY, RecoveryLabel, split_route
from rsvpd.wire.rsvp.path import Path

_SETTLING = 30 * SECOND  # for the topology, and tunnels that serve as links, to come back
_RETRY = SECOND // 4
# The tunnel that a Path came by, or the LSP that it is a backup of.
_MAY_COME_BACK = errors.UNKNOWN_INTERFACE, errors.NON_RSVP_HOP


class Restart:
    def __init__(
        self,
        node: Node,
        lsps: LspTable,
        labels: LabelSpace,
        delivery: Delivery,
        lifecycle: Lifecycle,
        placement: Placement,
        identities: Identities,
    ) -> None:
        self.node, self._lsps, self._labels, self._delivery = node, lsps, labels, delivery
        self._lifecycle, self._placement, self._identities = lifecycle, placement, identities
        self._booked: dict[str, dict[str, Booking]] = {}  # by session, and then by LSP
        self._unowned: set[int] = set()  # labels left in the data plane, for no known LSP

    def restore(
        self, stored: Mapping[str, Any], inherited: Set[Match], life: Mapping[str, Any]
    ) -> None:
        """`inherited` is what the data plane has of the last life, and `life` how that went."""
        node, recovered = self.node, self._labels.recovered
        for token, entry in stored.items():
            with suppress(ValidationError):
                had = convert(entry, RecoveredState)
                if had.label and self._labels.claim(had.label):
                    recovered[token] = had
                    self._book(token, had)
                    continue
                if had.label is None:  # it is stored again when its LSP comes back
                    self._book(token, had)
            node.remember("labels", token, None)
        owned = {it.label for it in recovered.values()}
        self._unowned = {it for it in inherited if isinstance(it, int) and it not in owned}
        for label in self._unowned:
            self._labels.claim(label)
        node.lost_forwarding = bool(life.get("forwarding") and owned) and owned.isdisjoint(
            inherited
        )
        node.remember("life", "unfinished", True)  # for an egress, which stores no label
        node.remember("life", "forwarding", node.config.dataplane != "none" or None)
        if recovered or inherited or life.get("unfinished"):
            node.recovering_until = node.now + node.config.restart.recovery_time
            node.settling_until = min(node.now + _SETTLING, node.recovering_until)
            node.timers.set(self, node.recovering_until, self._end)
            node.report("restart", "", f"recovering, with {counted(len(recovered), 'label')} kept")

    def take(self, arrival: Arrival, path: Path) -> bool:
        """Whether the Path was for us to deal with."""
        node = self.node
        if node.recovering_until <= node.now:
            return False
        try:
            state = self._examine(arrival, path)
            if self._lsps.get(state.path.key):
                return False
            self._lifecycle.check_limits(arrival.neighbor)
        except Refusal as refusal:
            return refusal.error in _MAY_COME_BACK and node.settling_until > node.now
        token = token_of(state.path.key)
        self._make_way(token, state.path)
        if told := optional(path.message, RecoveryLabel):
            self._adopt(self._labels.recovered.setdefault(token, RecoveredState()), told.label)
        if state.next_hop is not None and token in self._labels.recovered:
            self._resume(state)
        elif state.repairer:
            self._lifecycle.consider(state, None)
        else:
            return False
        return True

    def _examine(self, arrival: Arrival, path: Path) -> PathState:
        """A backup Path stands for the LSP that it had merged with."""
        node, repair = self.node, self.node.repairs.get(repair_token(path.key))
        protected = Path.read(repair.path, path.ttl) if repair and repair.path else path
        if protected.key.sender == path.key.sender:
            return examine(node, arrival, path)
        state = examine(node, replace(arrival, interface=node.bypassed), merged(protected, path))
        return replace(state, repairer=path.key.sender)

    def receive_recovery_path(self, arrival: Arrival, message: Message) -> None:
        """The Path that we last sent to a next hop."""
        node, path, neighbor = self.node, Path.read(arrival.body), arrival.neighbor
        required(message, RecoveryLabel)
        lsp = self._lsps.get(path.key)
        if lsp and lsp.sent_path and lsp.sent_path.neighbor is neighbor:
            self._delivery.send(lsp.sent_path)
        elif lsp or node.recovering_until <= node.now:
            return
        elif path.key.sender not in node.addresses:
            route = split_route(path.objects.explicit_route[4:])
            had = self._labels.recovered.setdefault(token_of(path.key), RecoveredState())
            strict = takewhile(lambda it: not it[0] & LOOSE, route)
            had.hops = had.hops or b"".join(strict).hex()
        elif not self._identities.still_wanted(path.key):
            hop = replace(path.options.previous_hop, address=neighbor.local).encode()
            body = b"".join((path.objects.session, hop, *message.pick(*SENDER_DESCRIPTOR)))
            tear = direct(neighbor, MessageType.PathTear, body)
            if node.repairs:  # it may be a bypass, with packets on it until another is up
                node.timers.set(tear, node.settling_until, self._delivery.send)
            else:
                self._delivery.send(tear)

    def _book(self, token: str, had: RecoveredState) -> None:
        """So that no new LSP takes the bandwidth before the old one is refreshed."""
        interface, session = self.node.interfaces.get(had.interface), _session_in(token)
        if interface and had.bandwidth > 0 and 0 <= had.hold_priority <= LOWEST_PRIORITY:
            booking = Booking(interface.pool, had.hold_priority, had.bandwidth, session, None)
            interface.pool.book(booking)
            self._booked.setdefault(session, {})[token] = booking

    def _make_way(self, token: str, path: Path) -> None:
        """Another LSP of the session may yet be refused, so it only shares what is set aside."""
        booked = self._booked.get(_session_in(token), {})
        for booking in booked.values():
            booking.pool.release(booking)
        booked.pop(token, None)
        for other, booking in booked.items():
            booked[other] = replace(booking, share=share_of(path))
            booking.pool.book(booked[other])

    def _adopt(self, had: RecoveredState, label: int) -> None:
        """The previous hop says which label we gave it."""
        inherited = label in self._unowned and label in self.node.config.labels
        if had.label is None and (inherited or self._labels.claim(label)):
            self._unowned.discard(label)
            had.label = label

    def _resume(self, state: PathState) -> None:
        had, done = (
            self._labels.recovered.get(token_of(state.path.key)),
            partial(self._routed, state),
        )
        if route := self._placement.as_repaired(state):
            done(route)
        elif had and had.hops and state.next_hop and state.next_hop.loose:
            if route := self._placement.as_before(state, had):
                done(route)
            elif not self._retry_later(state):
                self._placement.find(state, None, done)
        else:
            self._placement.find(state, None, done)

    def _routed(self, state: PathState, route: Route | Refusal) -> None:
        if isinstance(route, Route) or not self._retry_later(state):
            self._lifecycle.routed(state, None, route)
        # A next hop that knows nothing of our restart answers only when its refresh is due.
        if (lsp := self._lsps.get(state.path.key)) and not lsp.reservation:
            lsp.resv_expires = max(lsp.resv_expires, self.node.recovering_until)

    def _retry_later(self, state: PathState) -> bool:
        """The way that it had may not be back yet."""
        node, key, waiting = self.node, state.path.key, self._lsps.waiting

        def retry(_: object) -> None:
            if waiting.get(key) is state:
                del waiting[key]
                self._resume(state)

        if patient := node.settling_until > node.now:
            waiting[key] = state
            node.timers.set(key, node.now + _RETRY, retry)
        return patient

    def _end(self, _: object) -> None:
        node, recovered = self.node, self._labels.recovered
        stale = (*self._unowned, *(it.label for it in recovered.values() if it.label))
        for label in stale:
            self._labels.free(label)
        while recovered:
            node.remember("labels", recovered.popitem()[0], None)
        for booking in chain.from_iterable(it.values() for it in self._booked.values()):
            booking.pool.release(booking)
        self._booked, self._unowned = {}, set()
        node.actions.append(Uninstall(stale))
        node.report("restart", "", f"recovery has ended, and freed {counted(len(stale), 'label')}")


def _session_in(token: str) -> str:
    return " ".join(token.split()[1:4])
