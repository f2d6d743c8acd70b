"""A tunnel's Paths and IP routes follow from its settings and from the states of its LSPs."""

from functools import partial

from msgspec.structs import replace

from rsvpd.config.tunnel import TunnelConfig
from rsvpd.signaling.actions import TunnelRoute
from rsvpd.signaling.events import Installed
from rsvpd.signaling.headend.identities import Identities
from rsvpd.signaling.headend.sender import sender_path, sender_state
from rsvpd.signaling.headend.setup import Setup
from rsvpd.signaling.headend.states import State, Trigger
from rsvpd.signaling.headend.steering import Carrier, Steering
from rsvpd.signaling.headend.tunnel import (
    RoutesInstalled,
    SetupFailed,
    Tunnel,
    TunnelChanged,
    TunnelLsp,
)
from rsvpd.signaling.lsr.flowspec import payload_mtu
from rsvpd.signaling.lsr.lifecycle import Lifecycle
from rsvpd.signaling.state import Fault, Lsp, Node
from rsvpd.signaling.state.beyond import FRESH
from rsvpd.wire.rsvp.errors import Refusal
from rsvpd.wire.rsvp.path import Path


class TunnelReconciler:
    def __init__(
        self,
        node: Node,
        lifecycle: Lifecycle,
        setup: Setup,
        steering: Steering,
        identities: Identities,
    ) -> None:
        self.node, self._lifecycle, self._setup = node, lifecycle, setup
        self._steering, self._identities = steering, identities
        self.owners: dict[Lsp, TunnelLsp] = {}

    def launch(self, tunnel: Tunnel) -> TunnelLsp:
        """Begin an LSP on the path that the round has come to."""
        stored, tunnel.stored, round_ = tunnel.stored, None, tunnel.round
        lsp_id = stored.lsp_id if stored else self._identities.new_lsp_id(tunnel)
        config = (stored and stored.outgrown) or tunnel.options[round_.option].config
        bandwidth = (stored or round_).bandwidth or config.bandwidth
        fields = config, tunnel.tunnel_id, lsp_id, bandwidth, self.node.now, round_.option
        return self._begin(TunnelLsp(tunnel, *fields, since=round_.began - FRESH, stored=stored))

    def launch_standby(self, tunnel: Tunnel, slot: int) -> TunnelLsp:
        now, option, active = self.node.now, tunnel.options[slot], tunnel.active
        assert active
        config, lsp_id = option.config, self._identities.new_lsp_id(tunnel)
        bandwidth = (
            active.bandwidth if config.bandwidth == active.wanted.bandwidth else config.bandwidth
        )
        fields = config, tunnel.tunnel_id, lsp_id, bandwidth, now, tunnel.option_with(config)
        return self._begin(TunnelLsp(tunnel, *fields, slot, option.diverse, since=now - FRESH))

    def _begin(self, lsp: TunnelLsp) -> TunnelLsp:
        node, tunnel = self.node, lsp.tunnel
        tunnel.add(lsp)
        node.announce(TunnelChanged(tunnel))  # a delegation must be taken back before we ask
        node.defer(partial(self._setup.compute, lsp, self._computed))
        return lsp

    def launch_trial(self, tunnel: Tunnel, config: TunnelConfig, since: int) -> TunnelLsp:
        ids = tunnel.tunnel_id, self._identities.new_lsp_id(tunnel)
        fields = (
            config,
            *ids,
            config.bandwidth,
            self.node.now,
            tunnel.active.option if tunnel.active else 0,
        )
        tunnel.add(lsp := TunnelLsp(tunnel, *fields, trial=True, since=since))
        self.node.defer(partial(self._setup.compute, lsp, self._computed))
        return lsp

    def move(self, lsp: TunnelLsp, trigger: Trigger) -> None:
        lsp.tunnel.move(lsp, trigger)
        self.reconcile(lsp.tunnel, lsp if trigger is Trigger.CHOSEN else None)

    def tear_down(self, lsp: TunnelLsp | None) -> None:
        if lsp:
            self.node.timers.cancel(lsp)
            self.move(lsp, Trigger.TORN_DOWN)
            if lsp.lsp and self.owners.pop(lsp.lsp, None):
                self._lifecycle.remove(lsp.lsp)

    def reconcile(self, tunnel: Tunnel, chosen: TunnelLsp | None = None) -> None:
        """Make the Paths and the routes agree with the tunnel. `chosen` awaits the data plane."""
        for lsp in tunnel.lsps:
            if lsp.state is not State.RETIRING and lsp.signalled != lsp.terms:
                self.resignal(lsp)
        carrying = tunnel.carrying
        if carrying is None:
            if not (tunnel.pending and tunnel.pending.stored):  # which has the traffic still
                self._steering.carry(tunnel.name, carrier_of(tunnel, None))
        elif carrying.lsp and carrying.lsp.reservation:
            carrier = carrier_of(tunnel, None if carrying.is_black_hole else carrying.lsp)
            if chosen or carrier != self._steering.carriers.get(tunnel.name):
                self._steering.carry(tunnel.name, carrier, partial(self._installed, carrying))

    def resignal(self, lsp: TunnelLsp, flags: int = 0) -> None:
        """Build an LSP's Path anew, and send it if it differs."""
        if lsp.lsp and lsp.lsp.route:
            lsp.signalled = lsp.terms
            try:
                path = sender_path(self.node, lsp, lsp.lsp.key.session.destination, flags)
            except ValueError:  # a name has gone from the topology, and the LSP stays as it is
                return
            self._originate(lsp, path)

    def _computed(self, lsp: TunnelLsp, path: Path) -> None:
        if lsp.signalled != lsp.terms:  # its route has shown what it must record
            lsp.signalled = lsp.terms
            path = sender_path(self.node, lsp, path.key.session.destination)
        self._originate(lsp, path)
        if lsp.lsp:
            self.owners[lsp.lsp] = lsp
            lsp.tunnel.move(lsp, Trigger.ROUTED)

    def _originate(self, lsp: TunnelLsp, path: Path) -> None:
        node, route = self.node, lsp.lsp.route if lsp.lsp else lsp.route
        try:
            state = sender_state(node, lsp, path)
            if fault := not lsp.stored and self._lifecycle.turned_away(state, route):
                node.announce(SetupFailed(lsp, fault))
            else:
                lsp.lsp = self._lifecycle.admit(state, route)
        except Refusal as refusal:
            node.announce(SetupFailed(lsp, Fault.of(refusal, node.router_id)))

    def _installed(self, lsp: TunnelLsp, done: Installed) -> None:
        node, reason = self.node, f"its routes could not be installed: {done.error}"
        failed = SetupFailed(lsp, Fault(None, node.router_id, reason))
        node.announce(failed if done.error else RoutesInstalled(lsp))


def carrier_of(tunnel: Tunnel, lsp: Lsp | None) -> Carrier | None:
    """What a tunnel carries by this LSP, or would if it had one."""
    config = tunnel.config
    if not config.carries_ip:
        return None
    route = TunnelRoute(tunnel.name, interface=config.interface_name(tunnel.name))
    carrier = Carrier(route, config.prefixes, config.autoroute or None, weight=config.weight)
    if lsp is None:
        return carrier
    way = lsp.next_hop
    route = replace(route, next_hop=way, mtu=payload_mtu(lsp, way), backup=lsp.spare_hop)
    egress = lsp.key.session.destination
    return replace(carrier, route=route, egress=egress, bandwidth=lsp.path.bandwidth)
