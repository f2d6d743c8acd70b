"""An LSP's incoming labels, one for each direction: chosen, stored for a restart, and installed."""

from collections.abc import Callable
from functools import partial

from rsvpd.address import is_ipv6
from rsvpd.signaling.actions import Install, LabelRoute, NextHop, Uninstall
from rsvpd.signaling.events import Installed
from rsvpd.signaling.state import (
    Direction,
    Fault,
    LabelSpace,
    Lsp,
    Node,
    RecoveredState,
    nested,
    token_of,
)
from rsvpd.signaling.state.notices import LabelFailed
from rsvpd.wire.rsvp.errors import NO_LABEL, Refusal
from rsvpd.wire.rsvp.objects import EXPLICIT_NULL, IMPLICIT_NULL, IPV6_EXPLICIT_NULL


class Switching:
    def __init__(self, node: Node, labels: LabelSpace) -> None:
        self.node, self._labels = node, labels

    def null_label(self, lsp: Lsp) -> int:
        """For packets that end here."""
        if self.node.config.egress_label == "implicit-null":
            return IMPLICIT_NULL
        return IPV6_EXPLICIT_NULL if is_ipv6(lsp.key.sender) else EXPLICIT_NULL

    def bind(
        self, lsp: Lsp, way: Direction, via: NextHop, out_label: int, then: Callable[[Lsp], None]
    ) -> bool:
        """Whether packets go that way already. If not, `then` is called once they do."""
        node = self.node
        if way.label is None or way.stored is not lsp.route:
            try:
                self._store(lsp, way)
            except Refusal as refusal:
                node.announce(LabelFailed(lsp, Fault.of(refusal, node.router_id)))
                return False
        assert way.label is not None
        backup = lsp.spare_hop if lsp.backup and way is lsp.forward else None
        moved = way.out_label != out_label or way.via != via
        if moved or way.backup != backup:
            way.via, way.out_label, way.backup = via, out_label, backup
            # With only a new backup the packets go on as they did, and nothing need wait.
            ticket = node.ticket(partial(self._installed, lsp, way, then) if moved else self._told)
            way.ticket = ticket if moved else way.ticket
            entry = LabelRoute(way.label, nested(via, out_label), backup)
            node.actions.append(Install(ticket, (entry,)))
        return not way.ticket

    def reinstall(self, lsp: Lsp) -> None:
        for way in filter(None, (lsp.forward, lsp.reverse)):
            if way.label is not None and (next_hop := way.next_hop):
                entry = LabelRoute(way.label, next_hop, way.backup)
                ticket = self.node.ticket(partial(self._reinstalled, lsp, way, way.label))
                self.node.actions.append(Install(ticket, (entry,)))

    def _reinstalled(self, lsp: Lsp, way: Direction, label: int, done: Installed) -> None:
        if done.error and way.label == label:
            self._fail(lsp, way, done.error)

    def _fail(self, lsp: Lsp, way: Direction, error: str) -> None:
        reason = f"label {way.label} could not be installed: {error}"
        self.node.announce(LabelFailed(lsp, Fault(NO_LABEL, self.node.router_id, reason)))

    def release(self, lsp: Lsp, way: Direction) -> None:
        if way.via and way.label is not None:
            self.node.actions.append(Uninstall((way.label,)))
            self.node.remember("labels", _token(lsp, way), None)
            self._labels.free(way.label)
        way.label = way.via = way.out_label = way.backup = None
        way.ticket = 0

    def store_way_back(self, lsp: Lsp, way: Direction) -> None:
        """An egress has no label for it, but its bandwidth must outlast a restart too."""
        held, record = way.booking, None
        if held and lsp.path_state.interface:
            name, priority = lsp.path_state.interface.name, lsp.options.attribute.hold_priority
            record = RecoveredState(None, "", None, name, priority, held.bandwidth)
        self.node.remember("labels", _token(lsp, way), record)

    def _store(self, lsp: Lsp, way: Direction) -> None:
        route, state, token = lsp.route, lsp.path_state, _token(lsp, way)
        assert route
        if way.label is None:
            way.label = self._labels.allocate(token, lsp)
        interface = route.interface if way is lsp.forward else state.interface
        record = RecoveredState(
            way.label,
            route.hops.hex() if route.expanded else "",
            route.segment.server,
            interface.name if interface else "",
            lsp.options.attribute.hold_priority,
            state.path.bandwidth,
        )
        self.node.remember("labels", token, record)
        way.stored = route

    def _installed(
        self, lsp: Lsp, way: Direction, then: Callable[[Lsp], None], done: Installed
    ) -> None:
        via, out_label = way.via, way.out_label
        if way.ticket != done.ticket or via is None or out_label is None:
            return
        if done.label_taken:
            way.label = way.via = None  # it stays marked as in use
            if lsp.route:
                self.bind(lsp, way, via, out_label, then)
        elif done.error:
            self._fail(lsp, way, done.error)
        else:
            way.ticket = 0
            then(lsp)

    def _told(self, done: Installed) -> None:
        if done.error and not done.label_taken:
            self.node.report_limited("backup", "", f"a backup is not installed: {done.error}")


def _token(lsp: Lsp, way: Direction) -> str:
    return token_of(lsp.key) if way is lsp.forward else f"{token_of(lsp.key)} back"
