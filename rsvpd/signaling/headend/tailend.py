"""What an egress does beyond answering: be the far end of a TE link, and use the way back."""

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


class TailEnd:
    def __init__(
        self, node: Node, lsps: LspTable, adjacencies: Adjacencies, steering: Steering
    ) -> None:
        self.node, self._lsps, self._adjacencies, self._steering = node, lsps, adjacencies, steering
        # A head end that has restarted may bring the same tunnel as another session.
        self._ways_back: dict[str, dict[Session, Carrier]] = {}

    def restore(self) -> None:
        """The last life's routes back stay while their LSPs may return."""
        node = self.node
        for name, incoming in node.config.incoming.items():
            self._steering.announce(Carrier(TunnelRoute(_carrier_name(name)), incoming.prefixes))
            node.timers.set((self, name), node.recovering_until, lambda key: self._steer(key[1]))

    def lsp_changed(self, notice: LspChanged) -> None:
        """The tunnel's newest LSP counts. One that is locked out does only if it is the last."""
        if not notice.lsp.egress:
            return
        session = notice.lsp.key.session
        siblings = (it for it in self._lsps.of_session(session) if it.egress)
        lsp = min(
            siblings, key=lambda it: it.options.admin_status & AdminStatus.LOCKOUT, default=None
        )
        self._route(session, (lsp or notice.lsp).path.name, self._carrier(lsp) if lsp else None)
        self._adjacencies.reconcile(session, self._adjacency(lsp) if lsp else None)

    def _carrier(self, lsp: Lsp) -> Carrier | None:
        wanted, back = self._wanted(lsp), way_back(lsp)
        if not (wanted and back):
            return None
        prefixes = [it for it in wanted.prefixes if is_ipv6(it.address) == is_ipv6(back.address)]
        route = TunnelRoute(_carrier_name(lsp.path.name), back, payload_mtu(lsp, back))
        return Carrier(route, tuple(prefixes)) if prefixes else None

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

    def _route(self, session: Session, name: str, carrier: Carrier | None) -> None:
        sessions = self._ways_back.pop(name, {})
        changed = carrier != sessions.get(session)
        if changed:
            sessions.pop(session, None)
            sessions |= {session: carrier} if carrier else {}
        if sessions:
            self._ways_back[name] = sessions
        if changed:
            self._steer(name)

    def _steer(self, name: str) -> None:
        latest = next(reversed(self._ways_back.get(name, {}).values()), None)
        self._steering.carry(_carrier_name(name), latest)


def _carrier_name(name: str) -> str:
    """No tunnel's has a tab."""
    return f"{name}\tback"
