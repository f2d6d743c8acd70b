"""A head end's tunnel IDs and LSP IDs, which are the same again after a restart."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any
from zlib import crc32

from msgspec import ValidationError, convert
from msgspec.structs import fields, replace

from rsvpd.config.tunnel import UNSIGNALLED, TunnelConfig
from rsvpd.signaling.node import Node
from rsvpd.signaling.tunnel import BYPASS, Attempt, Remembered, Tunnel
from rsvpd.wire.rsvp.grammar import LspKey

_IDS = 0xFFFF
_DEFAULTS = {field.name: field.default for field in fields(TunnelConfig)}
_LATER_KEYS = ", interface=False, autoroute=False, weight=None"


class Identities:
    def __init__(self, node: Node) -> None:
        self.node = node
        self._tunnel_ids: set[int] = set()
        self._last_tunnel_id = 0
        # One sequence for all tunnels, since freeRtr tells LSPs apart by sender and LSP ID alone.
        # It starts anywhere, so that after a restart a Path is not taken for a refresh.
        self._last_lsp_id = node.random.randrange(_IDS)
        self._before: dict[str, Remembered] = {}
        self._resumed: dict[int, Tunnel] = {}

    def restore(self, stored: Mapping[str, Any]) -> None:
        for name, entry in stored.items():
            with suppress(ValidationError):
                before = convert(entry, Remembered)
                valid = 0 < before.tunnel_id <= _IDS and 0 < before.lsp_id <= _IDS
                if valid and before.tunnel_id not in self._tunnel_ids:
                    self._before[name] = before
                    self._tunnel_ids.add(before.tunnel_id)
        self.node.defer(self._forget_unclaimed)

    def new_tunnel(self, name: str, config: TunnelConfig, origin: str) -> Tunnel:
        before = self._before.pop(name, None)
        tunnel = Tunnel(name, config, before.tunnel_id if before else self._new_tunnel_id(), origin)
        tunnel.before = before if before and before.fingerprint == _fingerprint(config) else None
        if tunnel.before:
            self._resumed[tunnel.tunnel_id] = tunnel
        return tunnel

    def still_wanted(self, key: LspKey) -> bool:
        """Whether an LSP of the last life will be sent again. Its tunnel may await its turn."""
        tunnel = self._resumed.get(key.session.tunnel_id)
        coming = tunnel and (tunnel.before or tunnel.pending)
        return bool(coming and coming.lsp_id == key.lsp_id)

    def renumber(self, tunnel: Tunnel) -> None:
        retired, tunnel.tunnel_id = tunnel.tunnel_id, self._new_tunnel_id()
        self._tunnel_ids.remove(retired)
        self._resumed.pop(retired, None)

    def release(self, tunnel: Tunnel) -> None:
        self._tunnel_ids.remove(tunnel.tunnel_id)
        self._resumed.pop(tunnel.tunnel_id, None)

    def new_lsp_id(self, tunnel: Tunnel) -> int:
        in_use = [it.lsp_id for it in (tunnel.active, tunnel.pending, tunnel.standby) if it]
        while True:
            self._last_lsp_id = self._last_lsp_id % _IDS + 1
            if self._last_lsp_id not in in_use:
                return self._last_lsp_id

    def remember(self, attempt: Attempt) -> None:
        tunnel, lsp, route = attempt.tunnel, attempt.lsp, attempt.route
        if lsp and route and tunnel.written and tunnel.origin != BYPASS:
            hops = (b"".join(it).hex() for it in (route.hops, lsp.offer.beyond))
            ids = attempt.tunnel_id, attempt.lsp_id, attempt.bandwidth, _fingerprint(attempt.config)
            self.node.remember("heads", tunnel.name, [*ids, *hops, route.segment.server])

    def _forget_unclaimed(self) -> None:
        while self._before:
            self.node.remember("heads", self._before.popitem()[0], None)

    def _new_tunnel_id(self) -> int:
        if len(self._tunnel_ids) >= _IDS:
            raise ValueError(f"a head end can have at most {_IDS} tunnels")
        while True:
            self._last_tunnel_id = self._last_tunnel_id % _IDS + 1
            if self._last_tunnel_id not in self._tunnel_ids:
                self._tunnel_ids.add(self._last_tunnel_id)
                return self._last_tunnel_id


def _fingerprint(config: TunnelConfig) -> int:
    """Of what shows in the LSP. It is stored, so keys that format 1 lacks must not alter it."""
    plain = replace(config, **{key: _DEFAULTS[key] for key in UNSIGNALLED})
    return crc32(repr(plain).replace(_LATER_KEYS, "").encode())
