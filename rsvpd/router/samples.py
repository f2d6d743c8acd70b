"""A router's state as samples for Prometheus, in base units. No work is done for each LSP."""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import accumulate, product
from typing import TypeAlias

from rsvpd.config.router import MEASURED
from rsvpd.metrics import Metric, Recorded
from rsvpd.router import computation_status
from rsvpd.router.router import Router
from rsvpd.signaling.counters import Histogram
from rsvpd.signaling.headend.measurement import Forwarding
from rsvpd.signaling.headend.tunnel import Origin, Tunnel
from rsvpd.signaling.lsr.recording import downstream_trace, recorded_as
from rsvpd.signaling.state import Interface, Node
from rsvpd.units import SECOND
from rsvpd.wire.rsvp.message import MessageType

Sample: TypeAlias = tuple[str, dict[str, str], float]

_DIRECTIONS = {"received": "in", "sent": "out"}
# Another tunnel's name is a server's text, or made from an address.
_OWN = Origin.CONFIG, Origin.COMMAND, Origin.MESH


def samples(router: Router) -> Iterator[Sample]:
    node = router.node
    tunnels = Counter(dict.fromkeys(product(Origin, ("up", "down", "signaling")), 0))
    for tunnel in list(router.head_end.tunnels.values()):
        tunnels[tunnel.origin, tunnel.state] += 1
        if is_named(tunnel):
            labels = {"tunnel": tunnel.name}
            yield from [(f"tunnel_{name}", labels, value) for name, value in _tunnel(node, tunnel)]
    for (origin, state), count in tunnels.items():
        yield "tunnels", {"origin": origin.value, "state": state}, count
    for interface in list(node.interfaces.values()):
        yield from _link(interface)
        yield "link_drained", {"interface": interface.name}, interface.name in node.drained
    yield "drained", {}, None in node.drained
    for role in "ingress", "transit", "egress":
        yield "lsps", {"role": role}, router.lsps.roles[role]
    yield from _peers(router)
    yield from list(_counters(node))


def is_named(tunnel: Tunnel) -> bool:
    """Whether it has series of its own."""
    return tunnel.origin in _OWN


def buckets(name: str, labels: dict[str, str], histogram: Histogram) -> list[Sample]:
    counts = zip((*map(str, histogram.LIMITS), "+Inf"), accumulate(histogram.counts), strict=True)
    return [
        *((f"{name}_bucket", labels | {"le": limit}, count) for limit, count in counts),
        (f"{name}_count", labels, sum(histogram.counts)),
        (f"{name}_sum", labels, histogram.sum),
    ]


def _tunnel(node: Node, tunnel: Tunnel) -> Iterator[tuple[str, float]]:
    active = tunnel.active
    yield "up", tunnel.state == "up"
    yield "violating", tunnel.condition == "violating"
    yield "enabled", tunnel.config.enabled
    yield "on_secondary", bool(active and active.option)
    yield "violations_total", tunnel.violations
    yield "reroutes_total", tunnel.reroutes
    if tunnel.config.probe:
        yield from _probed(tunnel)
    for bound in (active.wanted if active else tunnel.config).bounds:
        if metric := recorded_as(bound.metric, node.config.policy):
            yield _in_base_units(metric, "_bound", bound.limit)
    if active and active.lsp and active.up_since is not None:
        trace = downstream_trace(node, active.lsp)
        ways = [trace, trace.back()] if active.config.bidirectional else [trace]
        totals = {metric: [it.total(metric) for it in ways] for metric in active.signalled.recorded}
        for metric, both in totals.items():
            if values := [it.value for it in both if it.value is not None]:
                yield _in_base_units(metric, "", max(values))
        yield "partial", any(it.partial for both in totals.values() for it in both)
        yield "bandwidth_bytes_per_second", active.bandwidth / 8
        yield "setup_seconds", (active.up_since - active.began) / SECOND


def _probed(tunnel: Tunnel) -> Iterator[tuple[str, float]]:
    """Forwarding has no sample while it is unverified, which is neither yes nor no."""
    active = tunnel.active
    verdict = active.forwarding if active else Forwarding.BROKEN
    yield "black_holes_total", tunnel.black_holes
    yield "unverified", verdict is Forwarding.UNVERIFIED
    if verdict in (Forwarding.VERIFIED, Forwarding.BROKEN):
        yield "forwarding", verdict is Forwarding.VERIFIED
    found = active.measured if active else None
    if found and (latency := found.estimate(Metric.LATENCY)):
        yield "measured_latency_seconds", latency.value / SECOND
    if found and (loss := found.estimate(Metric.LOSS)):
        yield "measured_loss_ratio", round(loss.value / 100, 3)


def _in_base_units(metric: Recorded, part: str, value: float) -> tuple[str, float]:
    if metric is Recorded.COST:
        return f"cost{part}", value
    return f"{metric}{part}_seconds", value / SECOND


def _link(interface: Interface) -> Iterator[Sample]:
    link, labels = interface.link, {"interface": interface.name}
    yield "link_up", labels, interface.up
    yield "link_reserved_bandwidth_bytes_per_second", labels, interface.pool.reserved / 8
    if link.bandwidth is not None:
        yield "link_bandwidth_bytes_per_second", labels, link.bandwidth / 8
    for metric, gauge in interface.gauges.items():
        field, of_metric = metric.name.lower(), labels | {"metric": metric.value}
        unit, scale = (
            ("seconds", SECOND) if metric in (Metric.LATENCY, Metric.JITTER) else ("ratio", 100)
        )
        if (value := getattr(link, field)) is not None:
            yield f"link_{field}_{unit}", labels, value / scale
        if gauge.reading:
            yield "link_stale", of_metric, gauge.reading.stale
        if metric in MEASURED[:3]:
            yield "link_anomalous", of_metric, gauge.anomalous


def _peers(router: Router) -> Iterator[Sample]:
    """Neighbours are counted, not named: a peer can invent addresses."""
    states = "up", "unanswered", "restarting", "down"
    counts = Counter(dict.fromkeys(product(router.node.interfaces, states), 0))
    sessions = router.hellos.by_neighbor().items()
    counts.update(
        (it.interface.name, session.condition.value) for it, session in sessions if it.interface
    )
    for (interface, state), count in counts.items():
        yield "neighbors", {"interface": interface, "state": state}, count
    for row in computation_status.servers(router):
        if row["protocol"] == "pcep" or row["state"] != "idle":
            yield (
                "server_up",
                {"server": row["name"], "protocol": row["protocol"]},
                row["state"] == "up",
            )
    if pce := router.services.pce:
        yield "client_sessions", {}, sum(it.session.state == "up" for it in pce.peers.values())


def _counters(node: Node) -> Iterator[Sample]:
    counters = node.counters
    for (way, direction), kind in product(
        _DIRECTIONS.items(), (*MessageType, node.codes.computation_message)
    ):
        labels = {"direction": direction, "type": _openconfig(node.codes.message_name(kind))}
        yield "messages_total", labels, counters.messages[way, kind]
    for (way, name), count in counters.pcep.items():
        yield "pcep_messages_total", {"direction": _DIRECTIONS[way], "type": name}, count
    for (way, name), count in counters.oam.items():
        yield "oam_packets_total", {"direction": _DIRECTIONS[way], "type": name}, count
    for (way, error), count in counters.errors.items():
        numbers = {"code": str(int(error.code)), "value": str(error.value)}
        yield "errors_total", {"direction": _DIRECTIONS[way], **numbers}, count
    for reason, count in counters.drops.items():
        yield "drops_total", {"reason": reason}, count
    for state, count in counters.timeouts.items():
        yield f"{state}_timeouts_total", {}, count
    yield "neighbor_losses_total", {}, counters.neighbor_losses
    for (how, outcome), count in counters.computations.items():
        yield "path_computations_total", {"kind": how, "outcome": str(outcome)}, count
    for how, histogram in counters.computing.items():
        yield from buckets("path_computation_seconds", {"kind": how}, histogram)


def _openconfig(message: str) -> str:
    """As openconfig-mpls-rsvp names its counters: ResvErr is reservation-error."""
    words = re.findall("[A-Z][a-z]*", message)
    return "-".join({"Resv": "reservation", "Err": "error"}.get(it, it.lower()) for it in words)
