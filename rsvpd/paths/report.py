"""Links and answers as plain data: what `rsvpd path --json` prints."""

import math
from typing import Any

from rsvpd.address import format_address
from rsvpd.metrics import Metric
from rsvpd.paths.request import FoundPath, NoPath, PathAnswer, PathRequest
from rsvpd.paths.topology import Directory, Link


def link_row(link: Link) -> dict[str, Any]:
    return {
        "bandwidth_bps": link.bandwidth,
        "te_metric": link.te_metric,
        "igp_metric": link.igp_metric,
        "latency_us": link.latency,
        "jitter_us": link.jitter,
        "loss_percent": link.loss,
        "utilization_percent": link.utilization,
        "reserved_utilization_percent": link.reserved_utilization,
        "groups": [bit for bit in range(32) if link.groups >> bit & 1],
        "srlgs": list(link.srlgs),
    }


def answer_row(request: PathRequest, answer: PathAnswer, directory: Directory) -> dict[str, Any]:
    if isinstance(answer, NoPath):
        faults = [
            {"constraint": fault.constraint, f"nearest{_unit(fault.constraint)}": fault.nearest}
            for fault in answer.faults
        ]
        return {"paths": [], "reason": answer.reason, "faults": faults, "exact": answer.exact}
    return {"paths": [_path_row(request, answer, directory)], "reason": None}


def _unit(constraint: str) -> str:
    if constraint == "bandwidth":
        return "_bps"
    return Metric(constraint).unit if constraint in list(Metric) else ""


def _path_row(request: PathRequest, path: FoundPath, directory: Directory) -> dict[str, Any]:
    totals = {metric: request.total(path.links, metric) for metric in Metric}
    return {
        "routers": [directory.name(a) for a in (request.source, *(k.target for k in path.links))],
        "exact": path.exact,
        "metrics": {
            metric.name.lower() + metric.unit: None if total == math.inf else total
            for metric, total in totals.items()
        },
        "links": [
            {"local": format_address(link.local), "remote": format_address(link.remote)}
            | link_row(link)
            for link in path.links
        ],
        "unmet": list(map(str, path.unmet)),
    }
