"""A router's state as plain data: what `rsvpd show --json` prints."""

from collections import Counter
from collections.abc import Iterator
from itertools import islice

from msgspec import Struct

from rsvpd.address import format_address
from rsvpd.config.groups import named
from rsvpd.config.router import MEASURED
from rsvpd.paths.areas import reaches_by_border
from rsvpd.paths.report import link_row, topology_row
from rsvpd.paths.topology import Link
from rsvpd.router import computation_status
from rsvpd.router.router import Router
from rsvpd.router.rows import Row, back_row, hop_rows, seconds, totals_row
from rsvpd.router.tunnel_status import tunnel_row
from rsvpd.signaling.headend.tunnel import Origin, Tunnel
from rsvpd.signaling.lsr.recording import asked_of, downstream_trace, upstream_trace
from rsvpd.signaling.lsr.trace import routers_in
from rsvpd.signaling.recovery.bypasses import Bypass
from rsvpd.signaling.state import Interface, Lsp, Node
from rsvpd.wire.rsvp.nodes import LOOSE, node_of
from rsvpd.wire.rsvp.objects import Style, split_route

_MOST_PROTECTED = 100  # LSPs that a bypass's row names


class Outline(Struct, frozen=True):
    """A tunnel at a glance, for when there are too many to tell each in full."""

    condition: str
    egress: str
    routers: tuple[int | None, ...]
    busy: bool  # it may yet move


def outlines(router: Router) -> dict[str, Outline]:
    found, directory = {}, router.node.ted.directory
    for name, it in router.head_end.tunnels.items():
        if it.origin is not Origin.BYPASS and it.config.enabled:
            active = it.active if it.state == "up" else None
            soon = it.pending or router.surveys.is_due(it) or (active and active.reroute_request)
            egress = directory.name(directory.find(it.config.to) or 0)
            found[name] = Outline(
                it.condition, egress, tuple(active.routers if active else ()), bool(soon)
            )
    return found


def tunnels(router: Router, name: str | None = None) -> Iterator[Row]:
    chosen = (
        [router.tunnel(name)]
        if name
        else [it for it in router.head_end.tunnels.values() if it.origin is not Origin.BYPASS]
    )
    return (tunnel_row(router, tunnel) for tunnel in chosen)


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
        "tunnels": [tunnel_row(router, it) | {"history": []} for it in found[:most]],
        "picked": tunnel_row(router, known[picked]) if picked in known else None,
        "bypasses": [_way_of(router, it) for it in islice(router.bypasses.known.values(), most)],
        "passing": router.lsps.roles["transit"],
        "transit": [session(router, it) for it in islice(transit, most)],
    } | computation_status.glance(router, find, most)


def _way_of(router: Router, bypass: Bypass) -> Row:
    routers, name = (
        bypass.tunnel.active.routers if bypass.tunnel.active else [],
        router.node.ted.directory.name,
    )
    return {"routers": [name(it) for it in routers if it], "round": bypass.next_router}


def bypasses(router: Router, name: str | None = None) -> Iterator[Row]:
    for bypass in list(router.bypasses.known.values()):
        tunnel, link = bypass.tunnel, router.node.adjacencies.get(bypass.tunnel)
        users = [lsp for lsp in bypass.users if lsp.backup and lsp.backup.bypass is link]
        if name in (None, tunnel.name, bypass.interface):
            yield tunnel_row(router, tunnel) | {
                "interface": bypass.interface,
                "protects": "node" if bypass.round_node else "link",
                "lsps": len(users),
                "in_use": sum(lsp.on_bypass for lsp in users),
                "next_router": bypass.next_router,
                "protected": [_protected(router.node, it) for it in users[:_MOST_PROTECTED]],
            }


def _protected(node: Node, lsp: Lsp) -> Row:
    name, key = node.ted.directory.name, lsp.key
    ends = {"name": lsp.path.name, "from": name(key.sender), "to": name(key.session.destination)}
    covered = bool(lsp.backup and lsp.backup.guaranteed)
    return ends | {
        "bandwidth_bps": lsp.path.bandwidth,
        "guaranteed": covered,
        "in_use": lsp.on_bypass,
    }


def _explicit(subobjects: bytes) -> list[str]:
    hops = ((node_of(it), it[0] & LOOSE) for it in split_route(subobjects))
    return [
        (str(it) if it.host_bits else format_address(it.address)) + " loose" * bool(loose)
        for it, loose in hops
        if it
    ]


def _recorded(node: Node, subobjects: bytes | None) -> list[str]:
    hops = routers_in(node, subobjects or b"")
    return [format_address(it.address) for it in hops if it.address]


def sessions(router: Router, name: str | None = None) -> Iterator[Row]:
    for lsp in router.lsps:
        if lsp.alive and name in (None, lsp.path.name, str(lsp.key.session.tunnel_id)):
            yield session(router, lsp)


def session(router: Router, lsp: Lsp) -> Row:
    node = router.node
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
        "since_us": lsp.since,
        "preempted": lsp.forward.preempted or bool(lsp.reverse and lsp.reverse.preempted),
        "ero_in": _explicit(path.objects.explicit_route[4:]),
        "ero": _explicit(route.hops + lsp.path_state.beyond) if route else [],
        "rro": _recorded(node, reservation.record_route if reservation else None),
        "path_rro": _recorded(node, path.record_route),
        "traffic": None,
        "back_traffic": None,
        "expanded": [node.ted.directory.name(k.target) for k in route.segment.links]
        if route and route.expanded
        else None,
    }
    if lsp.role != "transit":
        trace = upstream_trace(node, lsp) if lsp.egress else downstream_trace(node, lsp)
        asked = asked_of(options.attributes, options.required_attributes, node.codes)
        row["hops"] = hop_rows(node, trace)
        row["recorded"] = totals_row(trace, asked)
        row["back"] = back_row(node, trace, asked) if options.bidirectional else None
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
        "drained": node.is_drained(interface),
        "group_names": named(link.groups, node.config.admin_groups),
        **link_row(link),
        "reserved_bps": pool.reserved,
        "unreserved_bps": pool.unreserved,
        "lsps_in": len(router.lsps.arriving(interface)),
        "lsps_out": len(router.lsps.leaving(interface)),
        "sources": sources,
    }


def reservations(router: Router) -> dict[str, tuple[int, ...]]:
    """What is unreserved on each interface that has reservations, for a lab to flood."""
    node = router.node
    used = (it for it in node.interfaces.values() if it.pool.reserved or node.is_drained(it))
    return {it.name: left for it in used if (left := node.advertised(it))}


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
        row["group_names"] = named(link.groups, router.node.config.admin_groups)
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
            "latency_estimated": False,
            "coordinates": [None, None],
            "group_names": [],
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
