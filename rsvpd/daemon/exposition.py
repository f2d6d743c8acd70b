"""Every metric with its meaning, and samples of them in Prometheus's text format."""

import re
from collections.abc import Iterable

from prometheus_client import generate_latest
from prometheus_client.core import Metric
from prometheus_client.registry import Collector

from rsvpd.daemon.http import Response
from rsvpd.router.samples import Sample

GAUGES = {
    "build_info": "Always 1, with the version",
    "ready": "Whether the router has its topology and a data plane",
    "tunnels": "Tunnels that start here, by origin and state",
    "tunnel_up": "Whether the tunnel carries traffic",
    "tunnel_enabled": "Whether the tunnel is meant to be up",
    "tunnel_on_secondary": "Whether the tunnel has fallen back on a secondary path",
    "drained": "Whether this router is drained",
    "link_drained": "Whether the interface is drained",
    "tunnel_violating": "Whether the tunnel breaks a hard bound",
    "tunnel_forwarding": "Whether probes pass through the tunnel; absent while that is unknown",
    "tunnel_unverified": "Whether the egress of a probed tunnel answers nothing at all",
    "tunnel_measured_latency_seconds": "The one-way latency, as estimated from probes",
    "tunnel_measured_loss_ratio": "The share of the last probes that were lost",
    "tunnel_partial": "Whether some hop did not record what was asked",
    "tunnel_latency_seconds": "The recorded latency",
    "tunnel_latency_bound_seconds": "The bound on latency",
    "tunnel_jitter_seconds": "The recorded jitter",
    "tunnel_jitter_bound_seconds": "The bound on jitter",
    "tunnel_cost": "The recorded cost",
    "tunnel_cost_bound": "The bound on cost",
    "tunnel_bandwidth_bytes_per_second": "What the tunnel has reserved",
    "tunnel_setup_seconds": "How long its present LSP took to come up",
    "link_up": "Whether RSVP runs on the interface",
    "link_latency_seconds": "The latency in force",
    "link_jitter_seconds": "The jitter in force",
    "link_loss_ratio": "The loss in force",
    "link_utilization_ratio": "The share of the bandwidth in use",
    "link_reserved_utilization_ratio": "The share of the bandwidth that LSPs use",
    "link_bandwidth_bytes_per_second": "What LSPs may reserve",
    "link_reserved_bandwidth_bytes_per_second": "What LSPs have reserved",
    "link_anomalous": "The A bit of a metric",
    "link_stale": "Whether the source of a metric has fallen silent",
    "lsps": "LSPs, by this router's role",
    "neighbors": "Neighbours on an interface, by Hello state",
    "server_up": "Whether a path server answers",
    "client_sessions": "PCEP sessions that this router serves",
    "lab_router_up": "Whether a lab's router answers",
}
COUNTERS = {
    "tunnel_violations": "Times that the tunnel has broken a hard bound",
    "tunnel_reroutes": "Times that the tunnel has changed its path",
    "tunnel_black_holes": "Times that probes have found the LSP in use not to forward",
    "oam_packets": "Echo requests and replies, self-pings, and ICMP errors for labelled packets",
    "tunnel_packets": "IP packets that have gone down the tunnel",
    "tunnel_bytes": "Their bytes",
    "forwarding_drops": "Packets that the data plane has dropped",
    "messages": "RSVP messages",
    "pcep_messages": "PCEP messages",
    "errors": "PathErrs and ResvErrs",
    "drops": "Messages that were dropped",
    "path_timeouts": "Path states that timed out",
    "reservation_timeouts": "Reservations that timed out",
    "neighbor_losses": "Neighbours that Hello has found dead or restarted",
    "path_computations": "Paths searched for, asked of a server, or served",
    "log_lines_dropped": "Log lines that found nobody reading standard error",
    "cpu_seconds": "The daemon's CPU time",
}
HISTOGRAMS = {
    "path_computation_seconds": "How long a search, or a server's answer, took",
    "event_loop_lag_seconds": "How late the event loop ran a timer",
}
_KINDS = {"gauge": GAUGES, "counter": COUNTERS, "histogram": HISTOGRAMS}


class _Scrape(Collector):
    def __init__(self, samples: Iterable[Sample]) -> None:
        self._samples = samples

    def collect(self) -> Iterable[Metric]:
        families = {
            name: Metric(f"rsvpd_{name}", meaning, kind)
            for kind, names in _KINDS.items()
            for name, meaning in names.items()
        }
        for name, labels, value in self._samples:
            family = families.get(name) or families[re.sub("_(total|bucket|sum|count)$", "", name)]
            family.add_sample(f"rsvpd_{name}", labels, value)
        return [family for family in families.values() if family.samples]


def exposition(samples: Iterable[Sample]) -> Response:
    return Response(generate_latest(_Scrape(samples)).decode(), "text/plain; version=0.0.4")
