"""A router's tunnels, as an operator or a server sees them: added, changed and deleted."""

from rsvpd.config.tunnel import TunnelConfig
from rsvpd.signaling.headend.identities import Identities
from rsvpd.signaling.headend.reconcile import TunnelReconciler, carrier_of
from rsvpd.signaling.headend.rounds import Rounds
from rsvpd.signaling.headend.standby import Standbys
from rsvpd.signaling.headend.steering import Steering
from rsvpd.signaling.headend.supervision import Supervision
from rsvpd.signaling.headend.survey import Surveys
from rsvpd.signaling.headend.tunnel import Directed, Origin, Tunnel, TunnelChanged
from rsvpd.signaling.state import Node


class HeadEnd:
    def __init__(
        self,
        node: Node,
        reconciler: TunnelReconciler,
        rounds: Rounds,
        supervision: Supervision,
        standbys: Standbys,
        surveys: Surveys,
        steering: Steering,
        identities: Identities,
    ) -> None:
        self.node, self._reconciler, self._rounds, self._supervision = (
            node,
            reconciler,
            rounds,
            supervision,
        )
        self._surveys, self._steering, self._identities = surveys, steering, identities
        self._standbys, self.tunnels = standbys, identities.tunnels

    def add(self, name: str, config: TunnelConfig, origin: Origin) -> Tunnel:
        """Raises ValueError if no tunnel ID is left."""
        tunnel = self._identities.new_tunnel(name, config, origin)
        if carrier := carrier_of(tunnel, None):
            self._steering.announce(carrier)
        self.node.each([tunnel], self._rounds.start)
        return tunnel

    def change(
        self, tunnel: Tunnel, config: TunnelConfig, why: str = "has a new configuration"
    ) -> None:
        """What a server has set lasts, unless the operator now asks for another LSP."""
        same = config.with_keys_of(tunnel.config) == tunnel.config
        self.steer(tunnel, config, tunnel.directed if same else {}, why)

    def steer(self, tunnel: Tunnel, config: TunnelConfig, directed: Directed, why: str) -> None:
        old, tunnel.directed = tunnel.config, directed
        tunnel.configure(config)
        if config.style != old.style:
            self._identities.renumber(tunnel)
        tunnel.note(self.node, "change", why)
        tunnel.failures, tunnel.path_troubles = 0, {}
        resuming = tunnel.pending and tunnel.pending.stored  # so it has the traffic
        if not (resuming and config.enabled and config.style == old.style):
            self._rounds.abandon(tunnel)
        if not old.enabled:
            tunnel.trouble = None
        self._reconciler.reconcile(tunnel)
        if tunnel.active and config.enabled:
            self._identities.remember(tunnel.active)
            self._supervision.judge(tunnel.active)
            self._standbys.provide(tunnel)
        if tunnel.must_move or not config.enabled:
            self._rounds.start(tunnel)
        elif tunnel.active and tunnel.active.option:  # the primary may be possible now
            self._rounds.start(tunnel, last=tunnel.active.option - 1)
        elif not tunnel.pending:
            self._rounds.rest(tunnel)

    def delete(self, tunnel: Tunnel) -> None:
        self._rounds.abandon(tunnel)
        self._rounds.take_down(tunnel)
        for retiring in list(tunnel.lsps):
            self._reconciler.tear_down(retiring)
        self._steering.carry(tunnel.name, None)
        self.node.timers.cancel(tunnel)
        self._identities.release(tunnel)
        self.node.report("delete", tunnel.name, f"{tunnel.name} is deleted")
        self.node.announce(TunnelChanged(tunnel))

    def reoptimize(self, tunnel: Tunnel) -> None:
        """Try now for any better path, however slight the gain."""
        tunnel.excluded.clear()
        tunnel.avoided.clear()
        ted = self.node.ted
        ted.end_maintenance(ted.under_maintenance, self.node.now)  # one that lasts will say so
        if tunnel.directed and not tunnel.creator:
            self.steer(tunnel, tunnel.config, {}, "takes its delegation back")
        self._rounds.abandon(tunnel)
        if not self._surveys.order(tunnel):
            self._rounds.start(tunnel)

    def reexamine(self) -> None:
        """Apply a changed policy to every LSP that starts here."""
        self.node.each(list(self._reconciler.owners.values()), self._reconciler.resignal)

    def retry_stranded(self) -> None:
        """A server is back, so those that lacked one need not wait for their timers."""
        for tunnel in self.tunnels.values():
            served = tunnel.config.server or self.node.config.expansion_server
            if served and (tunnel.must_move or (tunnel.active and tunnel.active.fell_back)):
                self._rounds.start(tunnel)
