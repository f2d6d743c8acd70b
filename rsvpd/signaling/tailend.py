"""What an egress does beyond answering: be the far end of a TE link, and use the way back."""

from rsvpd.address import is_ipv6
from rsvpd.config.tunnel import IncomingConfig
from rsvpd.signaling.actions import TunnelRoute
from rsvpd.signaling.adjacency import Adjacencies
from rsvpd.signaling.lsp import Lsp, link_end
from rsvpd.signaling.node import Node
from rsvpd.signaling.recording import upstream_trace
from rsvpd.signaling.steering import Carrier, Steering
from rsvpd.signaling.tunnel import payload_mtu
from rsvpd.wire.rsvp.objects import AdminStatus, Session


class TailEnd:
    def __init__(self, node: Node, adjacencies: Adjacencies, steering: Steering) -> None:
        self.node = node
        self._adjacencies, self._steering = adjacencies, steering
        # A head end that has restarted may bring the same tunnel as another session.
        self._ways_back: dict[str, dict[Session, Carrier]] = {}
        node.lsp_watchers.append(self._changed)

    def restore(self) -> None:
        """The last life's routes back stay while their LSPs may return."""
        node = self.node
        for name, incoming in node.config.incoming.items():
            self._steering.announce(Carrier(TunnelRoute(way_back(name)), incoming.prefixes))
            node.timers.set((self, name), node.recovering_until, lambda key: self._steer(key[1]))

    def _changed(self, lsp: Lsp) -> None:
        """The newest LSP of the tunnel counts, since the one before it is about to go.

        A standby counts only if it is the last.
        """
        if not lsp.egress:
            return
        node, session = self.node, lsp.key.session
        newest = min(
            (it for it in node.lsps.of_session(session) if it.egress),
            key=lambda it: it.path.admin_status & AdminStatus.LOCKOUT,
            default=None,
        )
        wanted = newest and self._wanted(newest)
        back = newest.way_back if newest else None
        carrier = None
        if newest and wanted and back:
            family = (it for it in wanted.prefixes if is_ipv6(it.address) == is_ipv6(back.address))
            route = TunnelRoute(way_back(newest.name), back, payload_mtu(newest))
            carrier = Carrier(route, prefixes) if (prefixes := tuple(family)) else None
        self._route(session, (newest or lsp).name, carrier)
        if newest and newest.path.link_end:
            ends = link_end(node.router_id, session), newest.path.link_end
            name, offered = (
                f"{newest.name} (from {node.ted.directory.name(newest.key.sender)})",
                bool(wanted and wanted.te_link and back),
            )
            self._adjacencies.carry(
                session,
                name,
                newest,
                ends,
                upstream_trace(node, newest).back(),
                back,
                offered=offered,
            )
        else:
            self._adjacencies.withdraw(session)

    def _wanted(self, lsp: Lsp) -> IncomingConfig | None:
        directory, wanted = self.node.ted.directory, self.node.config.incoming.get(lsp.name)
        sender = wanted and directory.find(wanted.from_)
        return (
            wanted
            if sender and directory.router(sender) == directory.router(lsp.key.sender)
            else None
        )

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
        self._steering.carry(way_back(name), latest)


def way_back(name: str) -> str:
    """Its name as a carrier. No tunnel's has a tab."""
    return f"{name}\tback"
