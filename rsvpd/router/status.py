"""A router's state as plain data: what `rsvpd show --json` prints."""

from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import Any, TypeAlias

from msgspec.structs import asdict

from rsvpd.address import format_address
from rsvpd.config.router import MEASURED
from rsvpd.metrics import Metric, Recorded
from rsvpd.paths.areas import reaches_by_border
from rsvpd.paths.report import link_row, topology_row
from rsvpd.paths.topology import Link
from rsvpd.router.router import Router
from rsvpd.signaling.headend.bounds import Verdict
from rsvpd.signaling.headend.measurement import Measurement
from rsvpd.signaling.headend.states import State
from rsvpd.signaling.headend.tunnel import Origin, Trouble, Tunnel
from rsvpd.signaling.headend.wording import and_then, describe_violations
from rsvpd.signaling.lsr.flowspec import payload_mtu
from rsvpd.signaling.lsr.recording import asked_of, downstream_trace, upstream_trace
from rsvpd.signaling.lsr.trace import Trace
from rsvpd.signaling.state import Fault, Interface, Lsp, Node
from rsvpd.signaling.timers import NEVER
from rsvpd.units import SECOND
from rsvpd.wire.rsvp.objects import Style
from rsvpd.wire.rsvp.record_route import (
    NODE_PROTECTION,
    PROTECTION_AVAILABLE,
    PROTECTION_IN_USE,
    RecordedHop,
)

Row: TypeAlias = dict[str, Any]

_PROTECTION = {
    PROTECTION_AVAILABLE: "available",
    NODE_PROTECTION: "node",
    PROTECTION_IN_USE: "in-use",
}
_KEYS = {Recorded.COST: "cost", Recorded.LATENCY: "latency_us", Recorded.JITTER: "jitter_us"}


def tunnels(router: Router, name: str | None = None) -> Iterator[Row]:
    chosen = (
        [router.tunnel(name)]
        if name
        else [it for it in router.head_end.tunnels.values() if it.origin is not Origin.BYPASS]
    )
    return (_tunnel(router, tunnel) for tunnel in chosen)


def glance(router: Router, find: str, picked: str, most: int) -> Row:
    """For the page: some tunnels whose names hold `find`, the troubled first, and one by name."""
    node, known = router.node, router.head_end.tunnels
    kinds: dict[str, list[Tunnel]] = {it: [] for it in ("violating", "down", "signaling", "up")}
    for tunnel in known.values():
        if tunnel.origin is not Origin.BYPASS:
            kinds[tunnel.condition].append(tunnel)
    found = [it for kind in kinds.values() for it in kind if find.lower() in it.name.lower()]
    transit = (
        (it for it in router.lsps if it.role == "transit") if router.lsps.roles["transit"] else ()
    )
    return {
        "router": node.ted.directory.name(node.router_id),
        "counts": {condition: len(kind) for condition, kind in kinds.items()},
        "found": len(found),
        "tunnels": [_tunnel(router, it) | {"history": []} for it in found[:most]],
        "picked": _tunnel(router, known[picked]) if picked in known else None,
        "passing": router.lsps.roles["transit"],
        "transit": [_session(node, it) for it in islice(transit, most)],
    }


def bypasses(router: Router, name: str | None = None) -> Iterator[Row]:
    for bypass in list(router.bypasses.known.values()):
        tunnel, link = bypass.tunnel, router.node.adjacencies.get(bypass.tunnel)
        users = [lsp for lsp in bypass.users if lsp.backup and lsp.backup.bypass is link]
        if name in (None, tunnel.name, bypass.interface):
            yield _tunnel(router, tunnel) | {
                "interface": bypass.interface,
                "protects": "node" if bypass.round_node else "link",
                "lsps": len(users),
                "in_use": sum(lsp.on_bypass for lsp in users),
            }


def _tunnel(router: Router, tunnel: Tunnel) -> Row:
    node, config, active = router.node, tunnel.config, tunnel.active
    attempt = active or tunnel.pending
    lsp = active.lsp if active and active.lsp and active.lsp.reservation else None
    trace = downstream_trace(node, lsp) if lsp else Trace([], False)
    verdicts = (
        active.verdicts if active else [Verdict(b, None, None, "unverified") for b in config.limits]
    )
    if active and lsp and active.measured:  # its values are newer than the last verdict
        verdicts = active.audit(node).verdicts(config)
    trouble = tunnel.trouble or (active.notice if active else None)
    if active and tunnel.condition == "violating":
        trouble = _violation(node, tunnel, active.violations)
    return {
        "name": tunnel.name,
        "state": tunnel.state,
        "to": (active.config if active else config).to,
        "origin": tunnel.creator or tunnel.origin.value,
        "server": active and active.route and active.route.segment.server,
        "delegated_to": tunnel.delegated_to,
        "tunnel_id": tunnel.tunnel_id,
        "lsp_id": attempt.lsp_id if attempt and attempt.lsp else None,
        "bandwidth_bps": active.bandwidth if active else config.bandwidth,
        "asked_bandwidth_bps": (active.config if active else config).bandwidth,
        "standby": _standby(node, tunnel) if config.standby else None,
        "objective": list(config.objective or (Metric.TE,)),
        "prefixes": list(map(str, config.prefixes)),
        "autoroute": config.autoroute == "all" or config.autoroute,
        "autoroutes": list(map(str, sorted(router.steering.autoroutes(tunnel.name)))),
        "interface": config.interface_name(tunnel.name),
        "weight": config.weight,
        "te_link": config.te_link,
        "traffic": None,  # only the host can tell
        "out_label": lsp.reservation.label if lsp and lsp.reservation else None,
        "mtu": payload_mtu(lsp, lsp.next_hop) if lsp else None,
        "route": [format_address(hop.address) for hop in trace.hops[1:] if hop.address],
        "hops": [_hop(node, hop) for hop in trace.hops],
        "recorded": _totals(trace, active.signalled.recorded if active and lsp else ()),
        "back": _back(node, trace, config.recorded) if config.bidirectional else None,
        "bounds": [_verdict(node, verdict) for verdict in verdicts],
        "violating": tunnel.condition == "violating",
        "forwarding": active and active.forwarding,
        "measured": _measured(active.measured) if active and active.measured else None,
        "error": trouble and _error(trouble),
        "up_for_s": seconds(node.now - active.up_since)
        if active and active.up_since is not None
        else None,
        "retry_in_s": None
        if tunnel.retry_at == NEVER
        else seconds(max(tunnel.retry_at - node.now, 0)),
        "trying": tunnel.pending is not None or router.surveys.is_due(tunnel),
        "moves": tunnel.moves,
        "reroutes": tunnel.reroutes,
        "history": [
            asdict(entry) | {"age_s": seconds(node.now - entry.time_us)}
            for entry in tunnel.history.entries
        ],
    }


def _measured(found: Measurement) -> Row | None:
    latency, loss = map(found.estimate, (Metric.LATENCY, Metric.LOSS))
    if not (latency or loss):
        return None
    error = latency and max(latency.most - latency.value, latency.value - latency.least)
    return {
        "latency_us": latency and int(latency.value),
        "latency_error_us": error and int(round(error, -2)),
        "round_trip_us": latency and round(min(found.delay.round_trips), -2),
        "loss_percent": round(loss.value, 1) if loss else 0.0,
        "loss_at_most_percent": round(loss.most, 1) if loss else 100.0,
    }


def _back(node: Node, trace: Trace, asked: tuple[Recorded, ...]) -> Row:
    back = trace.back()
    return {"hops": [_hop(node, hop) for hop in back.hops], "recorded": _totals(back, asked)}


def _standby(node: Node, tunnel: Tunnel) -> Row:
    standby = tunnel.standby
    if standby is None or standby.state is not State.STANDBY:
        return {"state": "down", "lsp_id": None, "hops": [], "error": tunnel.standby_trouble}
    hops = [_hop(node, hop) for hop in standby.audit(node).trace.hops]
    return {"state": "up", "lsp_id": standby.lsp_id, "hops": hops, "error": None} | {
        "forwarding": standby.forwarding
    }


def _violation(node: Node, tunnel: Tunnel, violations: list[Verdict]) -> Trouble:
    text = and_then(
        describe_violations(node, violations), tunnel.trouble.text if tunnel.trouble else None
    )
    return Trouble(Fault(node.codes.out_of_bounds, node.router_id), text)


def _error(trouble: Trouble) -> Row:
    code, value = trouble.fault.error or (None, None)
    node = format_address(trouble.fault.node)
    return {"code": code and int(code), "value": value, "node": node, "text": trouble.text}


def _hop(node: Node, hop: RecordedHop) -> Row:
    values = {key: hop.metrics[m].value if m in hop.metrics else None for m, key in _KEYS.items()}
    return {
        "address": hop.address and format_address(hop.address),
        "router": node.ted.directory.name(hop.address) if hop.address else None,
        "label": hop.label,
        "protection": [word for flag, word in _PROTECTION.items() if hop.flags & flag],
        **values,
        "anomalous": [metric for metric, sample in hop.metrics.items() if sample.anomalous],
    }


def _totals(trace: Trace, asked: tuple[Recorded, ...]) -> Row:
    totals = {metric: trace.total(metric) for metric in asked}
    return {
        **{
            key: totals[metric].value if metric in totals else None for metric, key in _KEYS.items()
        },
        "partial": any(total.partial for total in totals.values()),
        "incomplete": [metric for metric, total in totals.items() if total.partial],
        "at_least": [metric for metric, total in totals.items() if total.at_least],
        "anomalous": [metric for metric, total in totals.items() if total.anomalous],
    }


def _verdict(node: Node, verdict: Verdict) -> Row:
    bound = verdict.bound
    unit = bound.metric.unit
    return {
        "metric": bound.metric,
        "hop": verdict.leg and node.ted.directory.name(verdict.leg),
        f"limit{unit}": bound.limit,
        f"value{unit}": verdict.value,
        "back": verdict.back,
        "measured": verdict.measured,
        "best_effort": bound.best_effort,
        "status": verdict.status,
    }


def sessions(router: Router, name: str | None = None) -> Iterator[Row]:
    node = router.node
    for lsp in router.lsps:
        if lsp.alive and name in (None, lsp.path.name, str(lsp.key.session.tunnel_id)):
            yield _session(node, lsp)


def _session(node: Node, lsp: Lsp) -> Row:
    key, path, route, reservation = lsp.key, lsp.path, lsp.route, lsp.reservation
    arrival, options = lsp.path_state.interface, lsp.options
    row = {
        "role": lsp.role,
        "name": path.name,
        "from": format_address(key.sender),
        "to": format_address(key.session.destination),
        "from_name": node.ted.directory.name(key.sender),
        "to_name": node.ted.directory.name(key.session.destination),
        "tunnel_id": key.session.tunnel_id,
        "lsp_id": key.lsp_id,
        "state": "up" if reservation and (lsp.forward.installed or lsp.ingress) else "signaling",
        "in_label": lsp.forward.label,
        "back_in_label": lsp.reverse and lsp.reverse.label,
        "back_out_label": path.upstream_label if arrival else None,
        "bypass": lsp.backup and lsp.backup.bypass and lsp.backup.bypass.name,
        "repaired": lsp.on_bypass,
        "out_label": reservation.label if reservation and route else None,
        "in_interface": arrival and arrival.name,
        "out_interface": route and route.interface.name,
        "previous_hop": arrival and format_address(options.previous_hop.address),
        "next_hop": route and format_address(route.link.remote),
        "bandwidth_bps": path.bandwidth,
        "setup_priority": options.attribute.setup_priority,
        "hold_priority": options.attribute.hold_priority,
        "style": reservation and ("SE" if reservation.style == Style.SE else "FF"),
        "shared": options.shared,
        "confirmed": lsp.confirmed,
        "traffic": None,
        "back_traffic": None,
        "expanded": [node.ted.directory.name(k.target) for k in route.segment.links]
        if route and route.expanded
        else None,
    }
    if lsp.role != "transit":
        trace = upstream_trace(node, lsp) if lsp.egress else downstream_trace(node, lsp)
        asked = asked_of(options.attributes, options.required_attributes, node.codes)
        row["hops"] = [_hop(node, hop) for hop in trace.hops]
        row["recorded"] = _totals(trace, asked)
        row["back"] = _back(node, trace, asked) if options.bidirectional else None
    return row


def interfaces(router: Router, name: str | None = None) -> Iterator[Row]:
    node = router.node
    for interface in [
        *node.interfaces.values(),
        *(it for it in node.adjacencies.values() if it.offered),
    ]:
        if name in (None, interface.name):
            yield _interface(router, interface)


def _interface(router: Router, interface: Interface) -> Row:
    node, link, pool = router.node, interface.link, interface.pool
    sources: dict[str, Row] = {
        field: {"source": interface.source_of(field)}
        for field in ("bandwidth", "te_metric", "igp_metric")
    }
    for metric in MEASURED:
        gauge, field = interface.gauges[metric], metric.name.lower()
        reading = gauge.reading
        sources[field] = {"source": reading.source if reading else interface.source_of(field)}
        sources[field] |= {
            "age_s": reading and seconds(node.now - reading.sampled),
            "stale": bool(reading and reading.stale),
            "anomalous": gauge.anomalous,
        }
    return {
        "name": interface.name,
        "state": interface.state,
        "addresses": list(map(str, interface.addresses)),
        "neighbor": interface.advertised and node.ted.directory.name(interface.advertised.target),
        "mtu": interface.mtu or None,
        **link_row(link),
        "reserved_bps": pool.reserved,
        "unreserved_bps": pool.unreserved,
        "lsps_in": len(router.lsps.arriving(interface)),
        "lsps_out": len(router.lsps.leaving(interface)),
        "sources": sources,
    }


def reservations(router: Router) -> dict[str, tuple[int, ...]]:
    """What is unreserved on each interface that has reservations, for a lab to flood."""
    pools = (it.pool for it in router.node.interfaces.values())
    return {it.name: left for it in pools if it.reserved and (left := it.unreserved)}


def neighbors(router: Router, name: str | None = None) -> Iterator[Row]:
    """The routers next to us, and those at the far ends of tunnels that we share LSPs with."""
    node = router.node
    leaving = Counter(
        lsp.route.peer
        for it in (*node.interfaces.values(), *node.adjacencies.values())
        for lsp in router.lsps.leaving(it)
        if lsp.route
    )
    sessions = router.hellos.by_neighbor()
    for neighbor in node.neighbors():
        if not (neighbor.interface or neighbor.lsps or neighbor.states):
            continue
        session, keyed = sessions.get(neighbor), bool(router.integrity.keys_of(neighbor))
        row: Row = {
            "address": format_address(neighbor.address),
            "name": node.ted.directory.name(neighbor.address),
            "interface": neighbor.interface and neighbor.interface.name,
            "hello": session and session.condition.value,
            "hello_by": session and ("node" if session.by_node else "link"),
            "losses": session.losses if session else 0,
            "refresh_reduction": neighbor.capable,
            "summarized": len(router.delivery.summaries.get(neighbor, ())),
            "authenticated": keyed and neighbor.authenticated,
            "key_error": neighbor.key_error if keyed else None,
            "lsps_in": neighbor.lsps,
            "lsps_out": leaving[neighbor],
        }
        if name in (None, row["address"], row["name"], row["interface"]):
            yield row


def topology(router: Router, name: str | None = None) -> Iterator[Row]:
    ted = router.node.ted
    live = ted.topology().links
    own = {link.id: interface for link, interface in ted.own_links()}
    reaches = reaches_by_border(ted.source)
    for link_id, described in (ted.source.links | live).items():
        link = live.get(link_id, described)
        interface = own.get(link_id)
        row = topology_row(link, ted.directory) | {"reaches": reaches.get(link.target, [])}
        if link_id not in live:
            remote = link.source != router.node.router_id
            row["state"] = interface.state if interface else "down" if remote else "no-interface"
        sources = {
            "tunnel": link.adjacency,
            "interface": interface,
            "recorded": link_id in ted.learned,
        }
        row["source"] = next((word for word, holds in sources.items() if holds), "topology")
        if name in (None, row["from"], row["to"]):
            yield row
    for it in ted.source.skipped:
        row = dict.fromkeys(link_row(Link(0, 0, 0, 0))) | {
            "from": ted.directory.name(it.source),
            "to": it.remote and ted.directory.name(it.remote),
            "local": it.local and format_address(it.local),
            "remote": it.remote and format_address(it.remote),
            "reaches": [],
            "state": "skipped",
            "reason": it.reason,
            "source": "topology",
        }
        if name in (None, row["from"], row["to"]):
            yield row


def counters(router: Router, name: str | None = None) -> Iterator[Row]:
    node = router.node
    count = node.counters
    rows: list[Row] = [
        *(
            {
                "counter": "messages",
                "direction": way,
                "type": node.codes.message_name(kind),
                "count": n,
            }
            for (way, kind), n in sorted(count.messages.items())
        ),
        *(
            {"counter": "pcep", "direction": way, "type": kind, "count": n}
            for (way, kind), n in sorted(count.pcep.items())
        ),
        *(
            {"counter": "oam", "direction": way, "type": kind, "count": n}
            for (way, kind), n in sorted(count.oam.items())
        ),
        *(
            {"counter": "errors", "direction": way, "code": int(error.code), "value": error.value}
            | {"meaning": node.codes.meaning(error), "count": n}
            for (way, error), n in sorted(count.errors.items())
        ),
        *(
            {"counter": "drops", "reason": why, "count": n}
            for why, n in sorted(count.drops.items())
        ),
        *(
            {"counter": "computations", "kind": kind, "outcome": outcome, "count": n}
            for (kind, outcome), n in sorted(count.computations.items())
        ),
    ]
    return (row for row in rows if name in (None, row["counter"]))


def seconds(microseconds: int) -> float:
    return round(microseconds / SECOND, 3)
