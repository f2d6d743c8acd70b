"""What a PLR and a merge point store of a local repair, so that it outlasts a restart.

Neither neighbour could tell them again: one of the two is at the far end of a bypass.
"""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from msgspec import ValidationError, convert

from rsvpd.signaling.state import Lsp, Node
from rsvpd.signaling.state.labels import LeftRoute, StoredRepair, repair_token
from rsvpd.signaling.state.notices import LspChanged
from rsvpd.wire.malformed import Malformed
from rsvpd.wire.rsvp.errors import Refusal
from rsvpd.wire.rsvp.intserv import Flowspec
from rsvpd.wire.rsvp.objects import route_in
from rsvpd.wire.rsvp.path import Path

_ADDRESS_OCTETS = 17  # with the bits that say which kind it is


class RepairRecords:
    def __init__(self, node: Node) -> None:
        self.node = node
        self._stored: dict[Lsp, StoredRepair] = {}

    def restore(self, stored: Mapping[str, Any]) -> None:
        """Once the Recovery Period is known."""
        node = self.node
        for token, entry in stored.items():
            with suppress(ValidationError, Malformed, Refusal):
                node.repairs[token] = _checked(convert(entry, StoredRepair))
        if tokens := list(stored):
            node.timers.set(self, node.recovering_until, lambda _: self._forget(tokens))

    def lsp_changed(self, notice: LspChanged) -> None:
        lsp, record = notice.lsp, _record_of(notice.lsp)
        if record != self._stored.get(lsp):
            self._stored.pop(lsp, None)
            if record:
                self._stored[lsp] = record
            self.node.remember("repairs", repair_token(lsp.key), record)

    def _forget(self, tokens: list[str]) -> None:
        in_force = {repair_token(lsp.key) for lsp in self._stored}
        self.node.repairs.clear()
        for token in tokens:
            if token not in in_force:
                self.node.remember("repairs", token, None)


def _record_of(lsp: Lsp) -> StoredRepair | None:
    left = None
    if lsp.on_bypass and lsp.backup and lsp.backup.left:
        route, granted = lsp.backup.left
        neighbor = route.link.remote.to_bytes(_ADDRESS_OCTETS)
        grant = granted.label, granted.record_route, granted.flowspec
        left = LeftRoute(route.interface.name, neighbor, route.hops, *grant)
    path = lsp.path.body if lsp.alive and lsp.path_state.repairer else None
    return StoredRepair(left, path) if left or path else None


def _checked(record: StoredRepair) -> StoredRepair:
    """A damaged one must fail here, and not when its LSP comes back."""
    if record.path:
        Path.read(record.path)
    if left := record.left:
        if left.flowspec:
            Flowspec.decode(left.flowspec)
        for route in left.hops, left.record_route or b"":
            route_in(bytes(4) + route)
        if len(left.neighbor) != _ADDRESS_OCTETS or not 0 <= left.label < 2**20:
            raise Malformed("bad-object", "it has no neighbour or no label")
    return record
