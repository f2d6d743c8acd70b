"""A change to a live tunnel that is taken back if no LSP can be had for it."""

from collections.abc import Callable

from msgspec import Struct

from rsvpd.config.tunnel import TunnelConfig
from rsvpd.signaling.headend.headend import HeadEnd
from rsvpd.signaling.headend.tunnel import ChangeRefused, Directed, Origin, Tunnel, TunnelChanged
from rsvpd.signaling.state import Node

Done = Callable[[str | None], None]  # with why it was not made


class _Change(Struct):
    config: TunnelConfig  # these three are as they were
    directed: Directed
    sized: int | None
    wanted: TunnelConfig
    done: Done


class Changes:
    def __init__(self, node: Node, head_end: HeadEnd) -> None:
        self.node, self._head_end = node, head_end
        self._changes: dict[Tunnel, _Change] = {}

    def set(self, tunnel: Tunnel, config: TunnelConfig, done: Done) -> None:
        self._begin(tunnel, config, done)
        tunnel.overridden = tunnel.origin is not Origin.COMMAND
        if (config.bandwidth, config.auto_bandwidth) != (
            tunnel.config.bandwidth,
            tunnel.config.auto_bandwidth,
        ):
            tunnel.sized = None
        self._head_end.change(tunnel, config, "is being changed")

    def resize(self, tunnel: Tunnel, bandwidth: int, why: str, done: Done) -> None:
        self._begin(tunnel, tunnel.config, done)
        tunnel.sized = bandwidth
        self._head_end.change(tunnel, tunnel.config, why)

    def tunnel_changed(self, notice: TunnelChanged) -> None:
        tunnel = notice.tunnel
        if not (change := self._changes.get(tunnel)):
            return
        if self._head_end.tunnels.get(tunnel.name) is not tunnel:
            self._end(tunnel, "it was deleted meanwhile")
        elif tunnel.config is not change.wanted:
            self._end(tunnel, "it was given other settings meanwhile")
        elif not tunnel.on_trial or (tunnel.active and not tunnel.outgrew(tunnel.active)):
            self._end(tunnel, None)

    def refused(self, notice: ChangeRefused) -> None:
        tunnel = notice.tunnel
        if change := self._changes.get(tunnel):
            self._end(tunnel, notice.reason)
            tunnel.sized, why = change.sized, f"stays as it was: {notice.reason}"
            self._head_end.steer(tunnel, change.config, change.directed, why)

    def _begin(self, tunnel: Tunnel, wanted: TunnelConfig, done: Done) -> None:
        """A tunnel that carries nothing has nothing to lose, and so takes any change."""
        if tunnel in self._changes:
            self.refused(ChangeRefused(tunnel, "another change has taken its place"))
        self._changes[tunnel] = _Change(tunnel.config, tunnel.directed, tunnel.sized, wanted, done)
        tunnel.on_trial = tunnel.state == "up" and wanted.enabled

    def _end(self, tunnel: Tunnel, refusal: str | None) -> None:
        tunnel.on_trial = False
        self._changes.pop(tunnel).done(refusal)
