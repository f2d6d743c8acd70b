"""A server's "no" in words. Only numbers cross the wire, so the rest is what was asked."""

from collections.abc import Sequence

from rsvpd.metrics import Metric
from rsvpd.paths.request import Cause, Fault, NoPath, Question
from rsvpd.paths.topology import Directory
from rsvpd.text import listing
from rsvpd.units import format_bandwidth


def no_path(
    question: Question, faults: Sequence[Fault], directory: Directory, *, bounds: bool = False
) -> NoPath:
    """`bounds` says that they are at fault, though no fault names one."""
    first = question.requests[0]
    ends = listing(dict.fromkeys(directory.name(request.to) for request in question.requests))
    what = "path"
    if question.tree:
        what = "tree"
    elif len(question.requests) > 1:
        what = f"{len(question.requests)} {question.diversity} paths".replace("  ", " ")
    reason = f"no {what} from {directory.name(first.source)} to {ends}"
    findings = dict.fromkeys(_finding(question, fault) for fault in faults)
    if bounds:
        limits = *first.bounds, *(bound for hop in first.via for bound in hop.bounds)
        reason += f" within {listing(bound for bound in limits if not bound.best_effort)}"
    constraints = {fault.constraint for fault in faults}
    cause = Cause.NO_ROUTE
    if bounds or constraints & set(Metric):
        cause = Cause.BOUNDS
    elif "bandwidth" in constraints:
        cause = Cause.BANDWIDTH
    return NoPath(cause, f"{reason}: {'; '.join(findings)}" if findings else reason, tuple(faults))


def _finding(question: Question, fault: Fault) -> str:
    request, nearest = question.requests[fault.index], fault.nearest
    if fault.constraint == "bandwidth":
        most = "" if nearest is None else f", and the most is {format_bandwidth(nearest)}"
        return f"{format_bandwidth(request.bandwidth)} is not free{most}"
    if fault.constraint in list(Metric):
        metric = Metric(fault.constraint)
        bound = next((it for it in request.bounds if it.metric is metric), f"the {metric} bound")
        best = "" if nearest is None else f", and the best is {metric.show(nearest)}"
        return f"{bound} cannot be met{best}"
    if fault.constraint == "together":
        return "only with no constraint is there one"
    return f"the {fault.constraint} cannot be had"
