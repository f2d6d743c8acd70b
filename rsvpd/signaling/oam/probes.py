"""Which LSPs are probed: those of tunnels with `probe`, from their Resv until they retire."""

from rsvpd.address import Address
from rsvpd.signaling.headend.measurement import Measurement
from rsvpd.signaling.headend.states import PROBED
from rsvpd.signaling.headend.tunnel import Tunnel, TunnelChanged, TunnelLsp
from rsvpd.signaling.oam.egresses import Egress
from rsvpd.signaling.oam.prober import Prober
from rsvpd.signaling.oam.requests import Requests
from rsvpd.signaling.state import Node
from rsvpd.units import MINUTE

_LINGER = MINUTE


class Probes:
    def __init__(self, node: Node, requests: Requests) -> None:
        self.node, self._requests = node, requests
        self._probers: dict[Tunnel, dict[TunnelLsp, Prober]] = {}
        self._egresses: dict[Address, Egress] = {}

    def tunnel_changed(self, notice: TunnelChanged) -> None:
        tunnel, config = notice.tunnel, notice.tunnel.config.probe
        wanted = [it for it in tunnel.lsps if it.state in PROBED] if config else []
        running = self._probers.pop(tunnel, {})
        for lsp in wanted:
            assert config
            running[lsp] = running.get(lsp) or self._start(lsp)
            running[lsp].follow(config)
        for lsp in [it for it in running if it not in wanted]:
            self._stop(lsp, running.pop(lsp))
        if running:
            self._probers[tunnel] = running

    def _start(self, lsp: TunnelLsp) -> Prober:
        assert lsp.lsp
        address = lsp.lsp.key.session.destination
        if address not in self._egresses:
            self._egresses[address] = Egress(self.node, self._requests)
        self._egresses[address].users += 1
        lsp.measurement = Measurement()
        return Prober(self.node, self._requests, self._egresses[address], lsp, lsp.measurement)

    def _stop(self, lsp: TunnelLsp, prober: Prober) -> None:
        assert lsp.lsp
        prober.stop()
        prober.egress.users -= 1
        address = lsp.lsp.key.session.destination
        # What it has shown of itself serves the LSP that comes next.
        self.node.timers.set(prober.egress, self.node.now + _LINGER, lambda _: self._drop(address))

    def _drop(self, address: Address) -> None:
        if not self._egresses[address].users:
            self._requests.close(self._egresses.pop(address).handle)
