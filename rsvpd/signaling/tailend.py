"""What an egress does beyond answering: be the far end of a TE link, and use the way back."""

from collections.abc import Iterable, Set

from rsvpd.address import Prefix, is_ipv6
from rsvpd.config.tunnel import IncomingConfig
from rsvpd.signaling.actions import Install, PrefixRoute, Uninstall
from rsvpd.signaling.adjacency import Adjacencies
from rsvpd.signaling.events import Installed
from rsvpd.signaling.lsp import Lsp, link_end
from rsvpd.signaling.node import Node
from rsvpd.signaling.recording import upstream_trace
from rsvpd.signaling.tunnel import payload_mtu
from rsvpd.wire.rsvp.objects import AdminStatus, Session


class TailEnd:
    def __init__(self, node: Node, adjacencies: Adjacencies) -> None:
        self.node = node
        self._adjacencies = adjacencies
        self._routes: dict[Session, tuple[PrefixRoute, ...]] = {}
        node.lsp_watchers.append(self._changed)

    def restore(self, inherited: Set[int | Prefix]) -> None:
        """The last life's routes back stay while their LSPs may return."""
        node = self.node
        left = {
            prefix
            for it in node.config.incoming.values()
            for prefix in it.prefixes
            if prefix in inherited
        }
        if left:
            node.timers.set(self, node.recovering_until, lambda _: self._withdraw(left))

    def _withdraw(self, prefixes: Iterable[Prefix]) -> None:
        """A head end that has restarted may have brought the same tunnel as another session."""
        held = {route.prefix for it in self._routes.values() for route in it}
        self.node.actions.append(Uninstall(tuple(it for it in prefixes if it not in held)))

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
        self._route(
            session,
            tuple(
                PrefixRoute(it, back, payload_mtu(newest))
                for it in wanted.prefixes
                if is_ipv6(it.address) == is_ipv6(back.address)
            )
            if newest and wanted and back
            else (),
        )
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

    def _route(self, session: Session, routes: tuple[PrefixRoute, ...]) -> None:
        node, old = self.node, self._routes.pop(session, ())
        if routes:
            self._routes[session] = routes
        if routes != old:
            self._withdraw(it.prefix for it in old)
            node.actions.append(Install(node.ticket(self._installed), routes))

    def _installed(self, done: Installed) -> None:
        if done.error:
            self.node.report_limited(
                "incoming", "", f"the way back of a tunnel has no routes: {done.error}"
            )
