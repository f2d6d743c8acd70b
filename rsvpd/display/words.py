"""Values in words, the same in a terminal and on the page."""

from itertools import pairwise
from typing import Any, TypeAlias

from rsvpd.metrics import Metric
from rsvpd.units import format_bandwidth, format_duration, format_percent

Row: TypeAlias = dict[str, Any]

_MOST_PREFIXES = 12
RECORDED = {"cost": "cost", "latency": "latency_us", "jitter": "jitter_us"}
_FORWARDING = {
    "checking": "none has come back yet",
    "verified": "they pass",
    "unverified": "unverified, since the egress answers nothing",
    "broken": "they are lost, so it is not forwarding",
}
_UNITS = {"_us": format_duration, "_bps": format_bandwidth, "_percent": format_percent}


def shown(row: Row, key: str) -> str:
    """A value of a JSON row, in the unit that its key names."""
    value = row.get(key)
    if value is None or value == []:
        return "-"
    for suffix, format_unit in _UNITS.items():
        if key.endswith(suffix):
            values = value if isinstance(value, (list, tuple)) else [value]
            about = "~" * bool(key == "latency_us" and row.get("latency_estimated"))
            return about + ", ".join(map(format_unit, values))
    if isinstance(value, bool):
        return "yes" if value else "no"
    return ", ".join(map(str, value)) if isinstance(value, list) else str(value)


def ago(seconds: float) -> str:
    for unit, size in ("d", 86400), ("h", 3600), ("min", 60):
        if seconds >= 2 * size:
            return f"{seconds // size:.0f} {unit}"
    return f"{seconds:.0f} s"


def condition(tunnel: Row) -> str:
    return "violating" if tunnel["violating"] else str(tunnel["state"])


_KNOWN = {"cost": "te_metric", "latency": "latency_us"}


def total(row: Row, metric: str) -> str:
    """Of a tunnel or a session. What nobody was asked to record is the topology's, marked by ~."""
    recorded = row["recorded"]
    text = shown(recorded, RECORDED[metric])
    if metric in recorded["incomplete"]:
        return "unknown" if text == "-" else f"{text} (partial)"
    known = [_known(hop, metric) for hop in row["hops"][:-1]]
    if text == "-" and known and None not in known:
        return "~" + shown({RECORDED[metric]: sum(filter(None, known))}, RECORDED[metric])
    return f"≥ {text}" if metric in recorded["at_least"] else text


def _known(hop: Row, metric: str) -> int | None:
    return (hop.get("link") or {}).get(_KNOWN.get(metric))


def hop_value(hop: Row, metric: str) -> str:
    key, known = RECORDED[metric], _known(hop, metric)
    if hop[key] is None and known is not None:
        return "~" + shown({key: known}, key)
    return shown(hop, key) + " (anomalous)" * (metric in hop["anomalous"])


def route(row: Row) -> str:
    """The routers after the first."""
    names = [
        "(bypass) " * ("in-use" in before["protection"]) + (hop["router"] or "?")
        for before, hop in pairwise(row["hops"])
    ]
    if signalled := row.get("signalled_route"):
        return f"{' '.join(signalled)} (not recorded)"
    return " ".join(names) or "-"


def written(path: list[Row]) -> str:
    return ", ".join(it["hop"] + " (loose)" * it["loose"] for it in path) or "any"


def settings(tunnel: Row) -> list[str]:
    """What was asked of a tunnel, and how each of its paths stands."""
    if "setup_priority" not in tunnel:  # from a daemon of an earlier release
        return []
    facts = [f"priority {tunnel['setup_priority']} to set up and {tunnel['hold_priority']} to hold"]
    facts += ["soft preemption"] * tunnel["soft_preemption"] + [f"{tunnel['style']} style"]
    if tunnel["protect"] != "none":
        facts.append(
            f"{tunnel['protect']}{' and bandwidth' * tunnel['protect_bandwidth']} protection"
        )
    lines = [*filter(None, [tunnel["description"]]), ", ".join(facts)]
    masks = (
        f"{test.replace('_', '-')} {' '.join(it)}" for test, it in tunnel["affinities"].items()
    )
    lines += [f"admin groups: {', '.join(masks)}"] * bool(tunnel["affinities"])
    lines += [f"keeps off {', '.join(tunnel['excluded'])}"] * bool(tunnel["excluded"])
    if it := tunnel["auto_bandwidth"]:
        limits = f"from {shown(it, 'min_bps')}" + f" to {shown(it, 'max_bps')}" * bool(
            it["max_bps"]
        )
        peak = "" if it["peak_bps"] is None else f"; the peak so far is {shown(it, 'peak_bps')}"
        lines.append(f"auto-bandwidth every {ago(it['interval_s'])}, {limits}{peak}")
    return lines + (
        list(map(_path, tunnel["paths"])) or [f"configured path: {written(tunnel['path'])}"]
    )


def _path(it: Row) -> str:
    said = {"up": "in use", "standby": f"standby by {route(it)}", "idle": "not signalled"}
    state = (
        said.get(it["state"]) or f"{'no standby' if it['standby'] else 'down'}, since {it['error']}"
    )
    return f"{it['name']} ({written(it['path'])}): {state}"


def bound(verdict: Row) -> tuple[str, str, str]:
    """The bound, what was recorded, and how they compare."""
    metric = Metric(verdict["metric"])
    limit, value = (metric.show(verdict[key + metric.unit]) for key in ("limit", "value"))
    scope = f" to {verdict['hop']}" if verdict["hop"] else " back" * verdict["back"]
    effort = " (best effort)" if verdict["best_effort"] else ""
    value += " (measured)" * bool(verdict.get("measured"))
    return f"{metric}{scope} ≤ {limit}{effort}", value, verdict["status"]


def measured(tunnel: Row) -> str:
    it = tunnel.get("measured")
    if not it or it["latency_us"] is None:
        return "-"
    return f"{shown(it, 'latency_us')} ± {shown(it, 'latency_error_us')}"


def probes(tunnel: Row) -> list[str]:
    verdict, found = tunnel.get("forwarding"), tunnel.get("measured")
    if not found:
        return [f"probes: {_FORWARDING[verdict]}"] if verdict else []
    loss = f"loss {shown(found, 'loss_percent')} (at most {shown(found, 'loss_at_most_percent')})"
    return [f"probes: {verdict}, one-way latency {measured(tunnel)}, {loss}"]


def history(tunnel: Row) -> list[tuple[str, str]]:
    return [
        (f"{ago(it['age_s'])} ago", it["text"] + f" ({it['count']} times)" * (it["count"] > 1))
        for it in tunnel["history"]
    ]


def count(row: Row, unit: str) -> str:
    return f"{row['traffic'][unit]:,}" if row.get("traffic") else "unknown"


def traffic(row: Row) -> str:
    both = f"{count(row, 'packets')} packets, {count(row, 'bytes')} bytes"
    return both if row.get("traffic") else "unknown"


def load(tunnel: Row) -> list[str]:
    """What a tunnel carries. A daemon of an earlier release tells only its prefixes."""
    if tunnel["origin"] == "bypass":
        return []
    carried = [_some(tunnel["prefixes"])] if tunnel["prefixes"] else []
    if tunnel.get("autoroute"):
        carried.append(f"by autoroute {_some(tunnel['autoroutes']) or 'nothing at present'}")
    if tunnel.get("interface"):
        carried.append(f"what is routed to the interface {tunnel['interface']}")
    if tunnel.get("te_link"):
        carried.append("the LSPs that ride on it")
    if not carried:
        return ["carries nothing: give it `prefixes`, `autoroute: true` or `interface: true`"]
    weight = f"; its weight is {tunnel['weight']}" if tunnel.get("weight") else ""
    return [f"carries {'; '.join(carried)}{weight}", f"traffic: {traffic(tunnel)}"]


def _some(prefixes: list[str]) -> str:
    more = len(prefixes) - _MOST_PREFIXES
    return ", ".join(prefixes[:_MOST_PREFIXES]) + f" and {more} more" * (more > 0)


def control(lsp: Row) -> str:
    """Who chooses the path of an LSP that a server knows."""
    if lsp.get("provisioned"):
        return "provisioned"
    return "delegated" if lsp["delegated"] else "head end"
