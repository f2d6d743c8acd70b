"""Path servers and their clients as plain data, for `rsvpd show`."""

from collections.abc import Iterator

from rsvpd.address import format_address
from rsvpd.computation.legacy.client import LegacyClient
from rsvpd.computation.pcep.client import PcepClient
from rsvpd.computation.pcep.entries import Entry, StateReport
from rsvpd.computation.pcep.reports import request_of
from rsvpd.computation.pcep.session import Session
from rsvpd.metrics import Metric
from rsvpd.router.router import Router
from rsvpd.router.rows import Row, seconds
from rsvpd.wire.pcep.objects import LspIdentifiers, Tlv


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
    for address, peer in list(pce.peers.items()):
        row = {
            "protocol": "pcep",
            "name": router.node.ted.directory.name(address),
            "address": format_address(address),
        }
        row |= _session(router, peer.session) | {"dialect": peer.reporter.rules.dialect.name}
        row["synchronized"] = peer.reporter.synchronized
        row["lsps"], row["answered"] = len(peer.reporter.by_id), peer.answered
        if name in (None, row["name"], row["address"]):
            yield row


def reported(router: Router, name: str | None = None) -> Iterator[Row]:
    """The LSPs that clients have reported, and those that they are yet to have."""
    for it in _known(router):
        if name in (None, _name_of(it), _client_of(router, it)):
            yield _row(router, it)


def glance(router: Router, find: str, most: int) -> Row:
    """For the page: the troubled first."""
    known = [it for it in _known(router) if find.lower() in _name_of(it).lower()]
    known.sort(key=lambda it: isinstance(it, Entry) and it.report.up and not it.trouble)
    return {"reported": [_row(router, it) for it in known[:most]], "known": len(known)}


def _known(router: Router) -> list[Entry | str]:
    """A name stands for a provisioned tunnel that cannot be ordered."""
    pce = router.services.pce
    entries: list[Entry | str] = [it for it in pce.database if it.plsp_id or it.plan]
    planned = {it.name for it in entries if isinstance(it, Entry) and it.plan}
    return entries + [it for it in pce.provisioning.tunnels if it not in planned]


def _name_of(known: Entry | str) -> str:
    return known if isinstance(known, str) else known.name


def _client_of(router: Router, known: Entry | str) -> str:
    provisioning = router.services.pce.provisioning
    if isinstance(known, str):
        return provisioning.tunnels[known].from_
    return router.node.ted.directory.name(provisioning.router_of(known.reporter))


def _row(router: Router, known: Entry | str) -> Row:
    directory, provisioning = router.node.ted.directory, router.services.pce.provisioning
    name, entry = _name_of(known), None if isinstance(known, str) else known
    config = None if entry and not entry.plan else provisioning.tunnels.get(name)
    if entry:
        report = entry.report
        failure = None if report.up else report.failure
        error = entry.trouble or (failure.describe(router.node) if failure else None)
    else:
        assert config
        ends = (directory.find(it, config.is_ipv6) or 0 for it in (config.from_, config.to))
        report = StateReport(LspIdentifiers(), request_of(config, *ends), config.hold)
        error = provisioning.obstacle(name)
    request, route = report.request, report.route if report.up else ()
    origin = "command" if name in router.provisioned.commanded else "config"
    unseen = not entry and provisioning.is_out_of_sight(name)
    ordered = entry and entry.pending and entry.pending.srp_id
    due = config and not error and (not report.up or (entry and entry.is_out_of_line))
    return {
        "name": name,
        "client": _client_of(router, known),
        "plsp_id": (entry and entry.plsp_id) or None,
        "state": "unknown" if unseen else "up" if report.up else report.state,
        "delegated": bool(entry and entry.delegated),
        "created": report.created,
        "provisioned": origin if config or (entry and entry.plan) else None,
        "from": format_address(request.source),
        "to": format_address(request.to),
        "to_name": directory.name(request.to),
        "tunnel_id": report.identifiers.tunnel_id,
        "lsp_id": report.identifiers.lsp_id,
        "bandwidth_bps": request.bandwidth,
        "objective": list(request.objectives),
        "bounds": list(map(str, request.bounds)),
        "groups": list(map(str, entry.groups if entry else ())),
        "protecting": bool(entry and entry.protecting),
        "route": list(map(format_address, route)),
        "routers": list(dict.fromkeys(map(directory.name, route))),
        **{
            m.name.lower() + m.unit: report.totals.get(m)
            for m in (Metric.TE, Metric.LATENCY, Metric.JITTER)
        },
        "trying": bool(ordered or due),
        "error": error,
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
