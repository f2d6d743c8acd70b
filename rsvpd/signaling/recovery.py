"""Graceful restart (RFC 3473 9, RFC 5063): our own, and a neighbour's.

After our own, the labels, bandwidth and expansions of the last life are set aside for a time.
An LSP that comes back gets them again, whether or not its neighbours know of the restart.
"""

from collections.abc import Mapping, Set
from contextlib import suppress
from itertools import chain, takewhile
from typing import Any

from msgspec import ValidationError, convert
from msgspec.structs import replace

from rsvpd.signaling import transmit
from rsvpd.signaling.actions import Match, Uninstall
from rsvpd.signaling.admission import Claim
from rsvpd.signaling.lsp import Kept, Lsp, lifetime, session_in, token_of
from rsvpd.signaling.neighbor import Arrival, Neighbor
from rsvpd.signaling.node import Node
from rsvpd.signaling.path import Paths
from rsvpd.text import counted
from rsvpd.units import SECOND
from rsvpd.wire.rsvp.grammar import Path, required
from rsvpd.wire.rsvp.message import Message
from rsvpd.wire.rsvp.nodes import LOOSE
from rsvpd.wire.rsvp.objects import LOWEST_PRIORITY, RecoveryLabel

_SETTLING = 30 * SECOND  # for the topology, and tunnels that serve as links, to come back


class Recovery:
    def __init__(self, node: Node, paths: Paths) -> None:
        self.node = node
        self._paths = paths

    def restore(self, labels: Mapping[str, Any], inherited: Set[Match], cut_short: bool) -> None:
        """`inherited` is what the data plane has of the last life."""
        node, space = self.node, self.node.labels
        for token, stored in labels.items():
            with suppress(ValidationError):
                kept = convert(stored, Kept)
                if kept.label and space.claim(kept.label):
                    node.kept[token] = kept
                    self._book(session_in(token), kept)
                    continue
            node.remember("labels", token, None)
        space.spare = {it for it in inherited if isinstance(it, int) and it not in space.in_use}
        space.in_use |= space.spare & {it for it in space.spare if it in node.config.labels}
        if node.kept or inherited or cut_short:
            node.recovering_until = node.now + node.config.restart.recovery_time
            node.settling_until = min(node.now + _SETTLING, node.recovering_until)
            node.timers.set(self, node.recovering_until, self._end)
            node.report("restart", "", f"recovering, with {counted(len(node.kept), 'label')} kept")

    def _book(self, session: str, kept: Kept) -> None:
        """So that no new LSP takes the bandwidth before the old one is refreshed."""
        interface = self.node.interfaces.get(kept.interface)
        if interface and kept.bandwidth > 0 and 0 <= kept.hold_priority <= LOWEST_PRIORITY:
            interface.pool.reserve(kept, Claim(kept.hold_priority, kept.bandwidth, session))
            self.node.booked.setdefault(session, []).append((interface, kept))

    def receive_path(self, arrival: Arrival, message: Message) -> None:
        """A RecoveryPath: the Path that we last sent to a next hop."""
        node, path = self.node, Path.read(message)
        required(message, RecoveryLabel)
        lsp = node.lsps.get(path.key)
        if lsp and lsp.sent_path and lsp.sent_path.neighbor is arrival.neighbor:
            node.delivery.send(lsp.sent_path)
        elif lsp or node.recovering_until <= node.now:
            return
        elif path.key.sender in node.addresses:
            if not node.still_wanted(path.key):
                transmit.tear_for(node, arrival.neighbor, path)
        else:
            strict = takewhile(lambda it: not it[0] & LOOSE, path.explicit_route or ())
            kept = node.kept.setdefault(token_of(path.key), Kept())
            kept.hops = kept.hops or b"".join(strict).hex()

    def hold(self, neighbor: Neighbor, wait: int) -> None:
        """As if it went on refreshing until it is back."""
        self._extend(neighbor, self.node.now + wait + lifetime(self.node.refresh_interval))

    def _extend(self, neighbor: Neighbor, until: int) -> None:
        arriving, leaving = self.node.lsps.shared_with(neighbor)
        for lsp in arriving:
            lsp.path_expires = max(lsp.path_expires, until)
        for lsp in leaving:
            lsp.resv_expires = max(lsp.resv_expires, until if lsp.reservation else 0)

    def help(self, neighbor: Neighbor, recovery_time: int, wants_paths: bool) -> None:
        """RFC 3473 9.5.3: a Resv waits for its Path, and a Path says which label it had."""
        node = self.node
        self._paths.revert(neighbor)
        self._extend(neighbor, node.now + recovery_time)
        arriving, leaving = node.lsps.shared_with(neighbor)
        for lsp in arriving:
            node.delivery.drop(lsp.sent_resv)
            # Its Path may have overtaken the Hello. A NACK will bring it again.
            node.lsps.update(lsp, replace(lsp.offer, stamp=0))
        for lsp in leaving:
            node.lsps.forget_resv(lsp)
            node.delivery.drop(lsp.sent_path)
            lsp.recovering = lsp.reservation is not None
        node.each(leaving, self._paths.reexamine)
        node.each(arriving if wants_paths else (), self._remind)

    def _remind(self, lsp: Lsp) -> None:
        if lsp.sent_resv and not lsp.sent_resv.kept:
            transmit.send_recovery_path(self.node, lsp)

    def _end(self, _: object) -> None:
        node, space = self.node, self.node.labels
        stale = (*space.spare, *(kept.label for kept in node.kept.values() if kept.label))
        for token in node.kept:
            node.remember("labels", token, None)
        space.in_use.difference_update(stale)
        for interface, kept in chain.from_iterable(node.booked.values()):
            interface.pool.release(kept)
        node.kept, node.booked, space.spare = {}, {}, set()
        node.actions.append(Uninstall(stale))
        node.report("restart", "", f"recovery has ended, and freed {counted(len(stale), 'label')}")
