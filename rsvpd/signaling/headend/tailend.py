"""What an egress does beyond answering: be the far end of a TE link, and use the way back."""

from msgspec import Struct

from rsvpd.address import is_ipv6
from rsvpd.config.tunnel import IncomingConfig
from rsvpd.signaling.actions import TunnelRoute
from rsvpd.signaling.headend.adjacency import Adjacencies, Adjacency
from rsvpd.signaling.headend.steering import Carrier, Steering
from rsvpd.signaling.lsr.bidirectional import way_back
from rsvpd.signaling.lsr.egress import link_end
from rsvpd.signaling.lsr.flowspec import payload_mtu
from rsvpd.signaling.lsr.recording import upstream_trace
from rsvpd.signaling.state import Lsp, LspTable, Node
from rsvpd.signaling.state.notices import LspChanged
from rsvpd.wire.rsvp.objects import AdminStatus, Session


class _WayBack(Struct, frozen=True):
    name: str
    carrier: Carrier
    locked_out: bool


class TailEnd:
    def __init__(
        self, node: Node, lsps: LspTable, adjacencies: Adjacencies, steering: Steering
    ) -> None:
        self.node, self._lsps, self._adjacencies, self._steering = node, lsps, adjacencies, steering
        # A head end that has restarted may bring the same tunnel as another session.
        self._ways_back: dict[str, dict[Session, _WayBack]] = {}
        self._names: dict[Session, str] = {}
        self._unlocked: dict[Session, list[Lsp]] = {}  # the one that was unlocked last is first

    def restore(self) -> None:
        """The last life's routes back stay while their LSPs may return."""
        node = self.node
        for name, incoming in node.config.incoming.items():
            self._steering.announce(Carrier(TunnelRoute(_carrier_name(name)), incoming.prefixes))
            node.timers.set((self, name), node.recovering_until, lambda key: self._steer(key[1]))

    def lsp_changed(self, notice: LspChanged) -> None:
        """The LSP that the head end chose last counts; one that is locked out, only if all are."""
        if not notice.lsp.egress:
            return
        session = notice.lsp.key.session
        siblings = self._lsps.of_session(session)
        useful = [it for it in siblings if it.egress and (it.reverse or it.options.link_end)]
        before = self._unlocked.pop(session, [])
        if unlocked := [it for it in useful if not _is_locked_out(it)]:
            unlocked.sort(key=lambda it: before.index(it) if it in before else -1)
            self._unlocked[session] = unlocked
        lsp = next(iter(unlocked or useful), None)
        self._route(session, self._way_back(lsp) if lsp else None)
        self._adjacencies.reconcile(session, self._adjacency(lsp) if lsp else None)

    def _way_back(self, lsp: Lsp) -> _WayBack | None:
        wanted, back = self._wanted(lsp), way_back(lsp)
        if not (wanted and back):
            return None
        prefixes = [it for it in wanted.prefixes if is_ipv6(it.address) == is_ipv6(back.address)]
        route = TunnelRoute(_carrier_name(name := lsp.path.name), back, payload_mtu(lsp, back))
        carrier = Carrier(route, tuple(prefixes))
        return _WayBack(name, carrier, _is_locked_out(lsp)) if prefixes else None

    def _adjacency(self, lsp: Lsp) -> Adjacency | None:
        if not (far_end := lsp.options.link_end):
            return None
        node, wanted, back = self.node, self._wanted(lsp), way_back(lsp)
        name = f"{lsp.path.name} (from {node.ted.directory.name(lsp.key.sender)})"
        own_end, trace = link_end(node.router_id, lsp.key.session), upstream_trace(node, lsp).back()
        offered = bool(wanted and wanted.te_link and back)
        return Adjacency(name, lsp, own_end, far_end, trace, back, offered)

    def _wanted(self, lsp: Lsp) -> IncomingConfig | None:
        directory, wanted = self.node.ted.directory, self.node.config.incoming.get(lsp.path.name)
        sender = wanted and directory.find(wanted.from_)
        theirs = sender and directory.router(sender) == directory.router(lsp.key.sender)
        return wanted if theirs else None

    def _route(self, session: Session, wanted: _WayBack | None) -> None:
        was = self._names.get(session)
        if wanted == (None if was is None else self._ways_back[was][session]):
            return
        if was is not None:
            del self._names[session], self._ways_back[was][session]
        if wanted:
            self._names[session] = wanted.name
            self._ways_back.setdefault(wanted.name, {})[session] = wanted
        for name in dict.fromkeys(filter(None, (was, wanted.name if wanted else None))):
            self._steer(name)

    def _steer(self, name: str) -> None:
        latest_first = reversed(self._ways_back.get(name, {}).values())
        way = min(latest_first, key=lambda it: it.locked_out, default=None)
        if way and not way.locked_out:
            self.node.timers.cancel((self, name))
        if (self, name) not in self.node.timers:  # or else the last life's route is still the best
            self._steering.carry(_carrier_name(name), way.carrier if way else None)


def _is_locked_out(lsp: Lsp) -> bool:
    return bool(lsp.options.admin_status & AdminStatus.LOCKOUT)


def _carrier_name(name: str) -> str:
    """No tunnel's has a tab."""
    return f"{name}\tback"
