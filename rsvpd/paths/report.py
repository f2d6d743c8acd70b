"""Links and answers as plain data: what `rsvpd path --json` prints."""

import math
from collections.abc import Mapping
from itertools import groupby
from typing import Any

from rsvpd.address import format_address
from rsvpd.metrics import Metric
from rsvpd.paths.questions import tree_totals
from rsvpd.paths.request import Answer, FoundPath, Itinerary, NoPath, PathRequest, Question, Reply
from rsvpd.paths.topology import Directory, Link, Topology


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
        "groups": [bit for bit in range(link.groups.bit_length()) if link.groups >> bit & 1],
        "srlgs": list(link.srlgs),
    }


def topology_row(link: Link, directory: Directory) -> dict[str, Any]:
    return {
        "from": directory.name(link.source),
        "to": directory.name(link.target),
        "local": format_address(link.local),
        "remote": format_address(link.remote),
        "state": "up",
        **link_row(link),
        "unreserved_bps": link.unreserved,
        "latency_estimated": directory.is_estimated(link),
        "coordinates": [directory.places.get(it) for it in (link.source, link.target)],
    }


def answer_row(question: Question, answer: Answer | Reply, topology: Topology) -> dict[str, Any]:
    if isinstance(answer, NoPath):
        faults = [
            {"constraint": fault.constraint, f"nearest{_unit(fault.constraint)}": fault.nearest}
            for fault in answer.faults
        ]
        return {"paths": [], "reason": answer.reason, "faults": faults, "exact": answer.exact}
    requests = question.requests if len(question.requests) > 1 else question.requests * len(answer)
    rows = []
    for request, path in zip(requests, answer, strict=True):
        if isinstance(path, FoundPath):
            rows.append(_path_row(request, path, topology))
        elif isinstance(path, Itinerary):
            rows.append(_told_row(request, path, topology, tree=question.tree))
    row: dict[str, Any] = {"paths": rows, "reason": None}
    if question.tree:
        found = [path for path in answer if isinstance(path, FoundPath)]
        row["tree"] = _metrics(tree_totals(question, found) if found else answer[0].totals)
    return row


def _unit(constraint: str) -> str:
    if constraint == "bandwidth":
        return "_bps"
    return Metric(constraint).unit if constraint in list(Metric) else ""


def _metrics(totals: Mapping[Metric, float | None]) -> dict[str, float | None]:
    finite = {metric: total for metric, total in totals.items() if total != math.inf}
    return {metric.name.lower() + metric.unit: finite.get(metric) for metric in Metric}


def _path_row(request: PathRequest, path: FoundPath, topology: Topology) -> dict[str, Any]:
    routers = request.source, *(link.target for link in path.links)
    return {
        "routers": list(map(topology.directory.name, routers)),
        "exact": path.exact,
        "latency_estimated": any(map(topology.directory.is_estimated, path.links)),
        "metrics": _metrics({metric: request.total(path.links, metric) for metric in Metric}),
        "links": [
            {"local": format_address(link.local), "remote": format_address(link.remote)}
            | link_row(link)
            | {"latency_estimated": topology.directory.is_estimated(link)}
            for link in path.links
        ],
        "unmet": list(map(str, path.unmet)),
        "bandwidth_bps": path.bandwidth,
        "server": None,
    }


def _told_row(
    request: PathRequest, path: Itinerary, topology: Topology, *, tree: bool
) -> dict[str, Any]:
    """What the server said. The local topology fills in the rest, if it knows every link."""
    addresses = request.source, *(hop.address for hop in path.hops)
    links = topology.links_along(addresses)
    known = FoundPath(() if None in links else tuple(filter(None, links)))
    totals = {metric: request.total(known.links, metric) for metric in Metric if known.links}
    totals |= {} if tree else path.totals
    return _path_row(request, known, topology) | {
        "routers": [name for name, _ in groupby(map(topology.directory.name, addresses))],
        "metrics": _metrics(totals),
        "unmet": [
            str(it)
            for it in request.bounds
            if it.best_effort and (totals.get(it.metric) or 0) > it.limit
        ],
        "bandwidth_bps": path.bandwidth,
        "server": path.server,
    }
