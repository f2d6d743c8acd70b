"""A head end's tunnels as plain data: what `rsvpd show tunnels --json` prints."""

from msgspec.structs import asdict

from rsvpd.address import format_address
from rsvpd.config.groups import named
from rsvpd.config.tunnel import TunnelConfig
from rsvpd.metrics import Metric
from rsvpd.router.router import Router
from rsvpd.router.rows import Row, back_row, hop_rows, seconds, totals_row
from rsvpd.signaling.headend.bounds import Verdict
from rsvpd.signaling.headend.measurement import Measurement
from rsvpd.signaling.headend.states import State
from rsvpd.signaling.headend.tunnel import Trouble, Tunnel
from rsvpd.signaling.headend.wording import and_then, describe_violations, path_name
from rsvpd.signaling.lsr.flowspec import payload_mtu
from rsvpd.signaling.lsr.recording import downstream_trace, expected_hops
from rsvpd.signaling.lsr.trace import Trace
from rsvpd.signaling.state import Fault, Lsp, Node
from rsvpd.signaling.timers import NEVER


def tunnel_row(router: Router, tunnel: Tunnel) -> Row:
    node, active = router.node, tunnel.active
    config = tunnel.options[active.option if active else 0].config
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
        "standby": _standby(node, tunnel),
        "secondary": (active.option or None) if active else None,
        "paths": _paths(node, tunnel) if len(tunnel.options) > 1 else [],
        **_settings(node, tunnel, config),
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
        "signalled_route": _signalled(node, lsp) if lsp and not trace.whole else None,
        "hops": hop_rows(node, trace),
        "recorded": totals_row(trace, active.signalled.recorded if active and lsp else ()),
        "back": back_row(node, trace, config.recorded) if config.bidirectional else None,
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


def _signalled(node: Node, lsp: Lsp) -> list[str]:
    return [node.ted.directory.name(it.address or 0) for it in expected_hops(node, lsp)[1:]]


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


def _paths(node: Node, tunnel: Tunnel) -> list[Row]:
    """The primary, and then the secondaries."""
    rows = []
    for number, option in enumerate(tunnel.options):
        active, standby = tunnel.active, tunnel.standbys.get(number)
        lsp = standby if standby and standby.state is State.STANDBY else None
        lsp = active if active and active.option == number and active.lsp else lsp
        trouble = None if lsp else tunnel.path_troubles.get(number)
        state = "down" if trouble else "idle" if not lsp else "up" if lsp is active else "standby"
        row = {"name": path_name(number), "state": state, "standby": option.standby}
        row |= {"path": _written(option.config), "lsp_id": lsp and lsp.lsp_id}
        row |= {"forwarding": lsp and lsp.forwarding, "error": trouble and trouble.text}
        rows.append(row | {"hops": hop_rows(node, lsp.audit(node).trace) if lsp else []})
    return rows


def _written(config: TunnelConfig) -> list[Row]:
    return [{"hop": it.hop, "loose": it.loose} for it in config.path]


def _standby(node: Node, tunnel: Tunnel) -> Row | None:
    """The one that would take over."""
    if not (slots := tunnel.standby_slots):
        return None
    if not (it := tunnel.ready_standby):
        trouble = next(filter(None, map(tunnel.path_troubles.get, slots)), None)
        return {"state": "down", "lsp_id": None, "hops": [], "error": trouble and trouble.text}
    row = {"state": "up", "lsp_id": it.lsp_id, "hops": hop_rows(node, it.audit(node).trace)}
    return row | {"error": None, "forwarding": it.forwarding}


def _settings(node: Node, tunnel: Tunnel, config: TunnelConfig) -> Row:
    names, limits = node.config.admin_groups, tunnel.config.auto_bandwidth
    masks = asdict(config.affinities).items()
    return {
        "description": config.description,
        "enabled": config.enabled,
        "setup_priority": config.setup_priority,
        "hold_priority": config.hold,
        "soft_preemption": config.soft_preemption,
        "style": config.style.upper(),
        "protect": config.protect,
        "protect_bandwidth": config.protect_bandwidth,
        "affinities": {test: named(mask, names) for test, mask in masks if mask},
        "excluded": [
            *config.exclude,
            *(f"link {it}" for it in config.exclude_link),
            *(f"SRLG {it}" for it in config.exclude_srlg),
            *(f"AS{it}" for it in config.exclude_as),
        ],
        "path": _written(config),
        "disjoint": (group := tunnel.config.disjoint)
        and {"group": group.group, "by": list(group.by), "strict": group.strict},
        "auto_bandwidth": limits
        and {
            "interval_s": seconds(limits.interval),
            "min_bps": limits.min,
            "max_bps": limits.max,
            "threshold_percent": limits.threshold,
            "peak_bps": tunnel.peak,
        },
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
