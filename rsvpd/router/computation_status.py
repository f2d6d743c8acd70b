"""Path servers and their clients as plain data, for `rsvpd show`."""

from collections.abc import Iterator

from rsvpd.address import format_address
from rsvpd.computation.legacy.client import LegacyClient
from rsvpd.computation.pcep.client import PcepClient
from rsvpd.computation.pcep.session import Session
from rsvpd.metrics import Metric
from rsvpd.router.router import Router
from rsvpd.router.rows import Row, seconds
from rsvpd.wire.pcep.objects import Tlv


def servers(router: Router, name: str | None = None) -> Iterator[Row]:
    """The servers that this router asks."""
    for client in list(router.services.servers.clients.values()):
        config = client.config
        row: Row = {"name": client.name, "protocol": config.protocol, "address": config.address}
        row["preference"] = config.preference
        if isinstance(client, PcepClient):
            row |= _session(router, client.session) | {"dialect": config.dialect.name}
            row["overloaded"] = client.overloaded_until > router.node.now
            row["error"] = client.trouble
        elif isinstance(client, LegacyClient):
            row |= {"state": client.state, "error": None, "opaque": _opaque(client.opaque)}
        if name in (None, client.name):
            yield row


def clients(router: Router, name: str | None = None) -> Iterator[Row]:
    """Those that this router serves."""
    pce, pcs = router.services.pce, router.services.pcs
    for address, client in list(pcs.clients.items()) if pcs else ():
        row: Row = {
            "name": router.node.ted.directory.name(address),
            "address": format_address(address),
        }
        row |= {"protocol": "rsvp", "state": "up" if client.entries else "idle"}
        if name in (None, row["name"], row["address"]):
            yield row | {"answered": client.answered, "opaque": _opaque(client.opaque)}
    for address, peer in list(pce.peers.items()) if pce else ():
        assert pce
        row = {
            "protocol": "pcep",
            "name": router.node.ted.directory.name(address),
            "address": format_address(address),
        }
        row |= _session(router, peer.session) | {"dialect": peer.rules.dialect.name}
        row["synchronized"] = peer.session in pce.database.synchronized
        row["lsps"], row["answered"] = len(pce.database.lsps.get(peer.session, ())), peer.answered
        if name in (None, row["name"], row["address"]):
            yield row


def reported(router: Router, name: str | None = None) -> Iterator[Row]:
    """The LSPs that clients have reported."""
    pce, directory = router.services.pce, router.node.ted.directory
    for lsp in [it for lsps in pce.database.lsps.values() for it in lsps.values()] if pce else ():
        client, request = directory.name(lsp.session.peer), lsp.request
        if name in (None, lsp.name, client):
            yield {
                "name": lsp.name,
                "client": client,
                "plsp_id": lsp.plsp_id,
                "state": "up" if lsp.up else lsp.state,
                "delegated": lsp.delegated,
                "from": format_address(request.source),
                "to": format_address(request.to),
                "tunnel_id": lsp.identifiers.tunnel_id,
                "lsp_id": lsp.identifiers.lsp_id,
                "bandwidth_bps": request.bandwidth,
                "objective": list(request.objectives),
                "bounds": list(map(str, request.bounds)),
                "route": list(map(format_address, lsp.route)),
                "routers": list(dict.fromkeys(map(directory.name, lsp.route))),
                **{
                    m.name.lower() + m.unit: lsp.totals.get(m)
                    for m in (Metric.TE, Metric.LATENCY, Metric.JITTER)
                },
            }


def _opaque(tlvs: dict[int, bytes]) -> list[str]:
    return [f"{kind}: {value.hex()}" for kind, value in tlvs.items()]


def _session(router: Router, session: Session | None) -> Row:
    theirs = session and session.theirs
    codes = (theirs and theirs.tlv(Tlv.OF_LIST)) or b""
    return {
        "state": session.state if session else "down",
        "for_s": session and seconds(router.node.now - session.since),
        "security": [it for it in ("tls", "md5") if session and getattr(session.config, it)],
        "stateful": bool(session and session.stateful),
        "keepalive_s": theirs and theirs.keepalive,
        "dead_timer_s": theirs and theirs.dead_timer,
        "objective_functions": [
            int.from_bytes(codes[at : at + 2]) for at in range(0, len(codes), 2)
        ],
    }
