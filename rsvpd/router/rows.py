"""What the rows of tunnels and of sessions have alike: a recorded route, and its totals."""

from typing import Any, TypeAlias

from rsvpd.address import format_address
from rsvpd.metrics import Recorded
from rsvpd.signaling.lsr.trace import Trace
from rsvpd.signaling.state import Node
from rsvpd.units import SECOND
from rsvpd.wire.rsvp import record_route
from rsvpd.wire.rsvp.record_route import RecordedHop

Row: TypeAlias = dict[str, Any]
_PROTECTION = {
    record_route.PROTECTION_AVAILABLE: "available",
    record_route.NODE_PROTECTION: "node",
    record_route.BANDWIDTH_PROTECTION: "bandwidth",
    record_route.PROTECTION_IN_USE: "in-use",
}
_KEYS = {Recorded.COST: "cost", Recorded.LATENCY: "latency_us", Recorded.JITTER: "jitter_us"}


def hop_rows(node: Node, trace: Trace) -> list[Row]:
    """Each with `link`: what the topology says of the link that it leaves by."""
    rows = []
    for hop, following in zip(trace.hops, (*trace.hops[1:], None), strict=False):
        link = following and node.ted.link_between(hop.address or 0, following.address or 0)
        known = link and {"te_metric": link.te_metric, "latency_us": link.latency}
        rows.append(_hop(node, hop) | {"link": known})
    return rows


def back_row(node: Node, trace: Trace, asked: tuple[Recorded, ...]) -> Row:
    back = trace.back()
    return {"hops": hop_rows(node, back), "recorded": totals_row(back, asked)}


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


def totals_row(trace: Trace, asked: tuple[Recorded, ...]) -> Row:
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


def seconds(microseconds: int) -> float:
    return round(microseconds / SECOND, 3)
