"""A head end's tunnels by name, and their IDs, which are the same again after a restart."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any
from zlib import crc32

from msgspec import ValidationError, convert
from msgspec.structs import fields, replace

from rsvpd.config.tunnel import MOST_TUNNELS, UNSIGNALLED, TunnelConfig
from rsvpd.signaling.headend.tunnel import Origin, StoredLsp, Tunnel, TunnelLsp
from rsvpd.signaling.runtime import Runtime
from rsvpd.wire.rsvp.grammar import LspKey

_IDS = 0xFFFF
_DEFAULTS = {field.name: field.default for field in fields(TunnelConfig)}
_KEYS = TunnelConfig.__struct_fields__
_LATER_KEYS = _KEYS[_KEYS.index("te_link") + 1 :]  # than those of format 1


class Identities:
    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self.tunnels: dict[str, Tunnel] = {}
        self._by_id: dict[int, Tunnel | None] = {}  # None: it is held for a tunnel of the last life
        self._stored: dict[str, StoredLsp] = {}
        self._last_tunnel_id = 0
        # One sequence for all tunnels, since freeRtr tells LSPs apart by sender and LSP ID alone.
        # It starts anywhere, so that after a restart a Path is not taken for a refresh.
        self._last_lsp_id = runtime.random.randrange(_IDS)

    def restore(self, entries: Mapping[str, Any]) -> None:
        """Before any tunnel is added."""
        for name, entry in entries.items():
            with suppress(ValidationError):
                stored = convert(entry, StoredLsp)
                valid = 0 < stored.tunnel_id <= _IDS and 0 < stored.lsp_id <= _IDS
                if valid and stored.tunnel_id not in self._by_id:
                    self._stored[name], self._by_id[stored.tunnel_id] = stored, None
        self._runtime.defer(self._forget_unclaimed)

    def new_tunnel(self, name: str, config: TunnelConfig, origin: Origin) -> Tunnel:
        if len(self.tunnels) >= MOST_TUNNELS:
            raise ValueError(f"a head end can have at most {MOST_TUNNELS:,} tunnels")
        stored = self._stored.pop(name, None)
        tunnel = Tunnel(name, config, stored.tunnel_id if stored else self._new_tunnel_id(), origin)
        if stored and config.auto_bandwidth:
            tunnel.sized = stored.bandwidth
            tunnel.configure(config)
        prints = [_fingerprint(it.config) for it in tunnel.options] if stored else []
        if stored and config.enabled and (stored.outgrown or stored.fingerprint in prints):
            tunnel.stored = stored
            tunnel.round.option = 0 if stored.outgrown else prints.index(stored.fingerprint)
        self.tunnels[name] = self._by_id[tunnel.tunnel_id] = tunnel
        return tunnel

    def still_wanted(self, key: LspKey) -> bool:
        """Whether an LSP of the last life will be sent again. Its tunnel may await its turn."""
        tunnel = self._by_id.get(key.session.tunnel_id)
        stored = tunnel and (tunnel.stored or (tunnel.pending and tunnel.pending.stored))
        return bool(stored and stored.lsp_id == key.lsp_id)

    def renumber(self, tunnel: Tunnel) -> None:
        """One session cannot have two styles. A change that is taken back has the old one."""
        self._last_tunnel_id = tunnel.tunnel_id  # so that its own comes last
        del self._by_id[tunnel.tunnel_id]
        active = tunnel.active
        back = active and active.config.style == tunnel.config.style
        free = active and active.tunnel_id not in self._by_id
        tunnel.tunnel_id = active.tunnel_id if active and back and free else self._new_tunnel_id()
        self._by_id[tunnel.tunnel_id] = tunnel

    def release(self, tunnel: Tunnel) -> None:
        del self._by_id[tunnel.tunnel_id], self.tunnels[tunnel.name]

    def new_lsp_id(self, tunnel: Tunnel) -> int:
        while True:
            self._last_lsp_id = self._last_lsp_id % _IDS + 1
            if all(it.lsp_id != self._last_lsp_id for it in tunnel.lsps):
                return self._last_lsp_id

    def remember(self, lsp: TunnelLsp) -> None:
        tunnel, route = lsp.tunnel, lsp.route
        if lsp.lsp and route and tunnel.origin is not Origin.BYPASS:
            fleeting = tunnel.directed or tunnel.on_trial or tunnel.overridden
            current = not (fleeting or tunnel.outgrew(lsp))
            config = lsp.wanted if current else lsp.config
            ids = lsp.tunnel_id, lsp.lsp_id, lsp.bandwidth, _fingerprint(config)
            hops = route.hops.hex(), lsp.lsp.path_state.beyond.hex()
            outgrown = [] if current or lsp.tunnel_id != tunnel.tunnel_id else [config]
            entry = [*ids, *hops, route.segment.server, *outgrown]
            self._runtime.remember("heads", tunnel.name, entry)

    def _forget_unclaimed(self) -> None:
        while self._stored:
            self._runtime.remember("heads", self._stored.popitem()[0], None)

    def _new_tunnel_id(self) -> int:
        """One that a tunnel of the last life had is given out only when there is no other."""
        if len(self._by_id) >= _IDS:
            self._forget_unclaimed()
            self._by_id = {number: it for number, it in self._by_id.items() if it}
        while True:
            self._last_tunnel_id = self._last_tunnel_id % _IDS + 1
            if self._last_tunnel_id not in self._by_id:
                return self._last_tunnel_id


def _fingerprint(config: TunnelConfig) -> int:
    """Of what shows in the LSP. It is stored, so keys that format 1 lacks must not alter it."""
    plain = replace(config, **{key: _DEFAULTS[key] for key in UNSIGNALLED})
    text = repr(plain)
    for key in _LATER_KEYS:
        text = text.replace(f", {key}={_DEFAULTS[key]!r}", "")
    return crc32(text.encode())
