"""A second LSP, diverse from the one in use and signalled in advance, to take over from it."""

from collections.abc import Callable

from rsvpd.signaling.lessons import learn
from rsvpd.signaling.lsp import Fault
from rsvpd.signaling.node import Node
from rsvpd.signaling.tunnel import Attempt, Tunnel
from rsvpd.signaling.wording import describe_route, describe_violations, tell
from rsvpd.units import SECOND

_FIRST_RETRY, _LAST_RETRY = SECOND, 32 * SECOND


class Standbys:
    def __init__(
        self,
        node: Node,
        launch: Callable[[Tunnel, Attempt], Attempt],
        tear_down: Callable[[Attempt], None],
    ) -> None:
        """`launch` starts an attempt that shadows another."""
        self.node = node
        self._launch, self._tear_down = launch, tear_down

    def renew(self, tunnel: Tunnel) -> None:
        """The LSP in use is another now."""
        self.drop(tunnel)
        tunnel.standby_failures = 0
        self.provide(tunnel)

    def provide(self, tunnel: Tunnel) -> None:
        if tunnel.config.standby and tunnel.active and not (tunnel.standby or tunnel.must_move):
            tunnel.standby = self._launch(tunnel, tunnel.active)
            self.node.timers.set(
                (tunnel, self), self.node.now + _LAST_RETRY, lambda _: self._check(tunnel)
            )

    def drop(self, tunnel: Tunnel) -> None:
        standby, tunnel.standby = tunnel.standby, None
        self.node.timers.cancel((tunnel, self))
        if standby:
            self._tear_down(standby)

    def take(self, tunnel: Tunnel) -> Attempt | None:
        """The standby, if it is fit to carry the tunnel now."""
        standby = tunnel.standby
        if standby and standby.lsp and standby.lsp.reservation and not tunnel.outgrew(standby):
            tunnel.standby = None
            return standby
        return None

    def reserved(self, standby: Attempt) -> None:
        node, tunnel = self.node, standby.tunnel
        standby.verdicts = standby.audit(node).verdicts(standby.config)
        if standby.violations:
            reason = describe_violations(node, standby.violations)
            self.failed(standby, Fault(node.codes.out_of_bounds, node.router_id, reason))
        elif standby.up_since is None:
            standby.up_since, tunnel.standby_failures, tunnel.standby_trouble = node.now, 0, None
            tunnel.note(node, "standby", f"has a standby: {describe_route(node, standby)}")

    def failed(self, standby: Attempt, fault: Fault) -> None:
        node, tunnel = self.node, standby.tunnel
        tunnel.standby_trouble = tell(node, standby, fault).text
        learn(node, standby, fault)
        self.drop(tunnel)
        tunnel.note(node, "standby", f"has no standby: {tunnel.standby_trouble}", warning=True)
        wait = min(_FIRST_RETRY << min(tunnel.standby_failures, 8), _LAST_RETRY)
        tunnel.standby_failures += 1
        node.timers.set((tunnel, self), node.now + wait, lambda _: self.provide(tunnel))

    def _check(self, tunnel: Tunnel) -> None:
        if tunnel.standby and tunnel.standby.up_since is None:
            self.failed(tunnel.standby, Fault(None, self.node.router_id, "no Resv came for it"))
