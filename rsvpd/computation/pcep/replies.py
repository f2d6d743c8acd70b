"""An answer as the objects of a PCRep, and back. The RP that leads them is left to the caller."""

from collections.abc import Sequence

from msgspec.structs import replace

from rsvpd.computation.pcep.attributes import (
    read_hops,
    read_rate,
    read_totals,
    write_hops,
    write_totals,
)
from rsvpd.computation.pcep.requests import Asked
from rsvpd.computation.words import no_path
from rsvpd.metrics import ADDITIVE, Metric
from rsvpd.paths.request import Cause, Fault, Itinerary, NoPath, Question, Reply
from rsvpd.paths.topology import Directory
from rsvpd.wire.pcep import objects as pcep
from rsvpd.wire.pcep.dialects import MINIMUM_COST, SHORTEST_PATH_TREE, UTILIZATION_TYPES, Dialect
from rsvpd.wire.pcep.message import runs
from rsvpd.wire.pcep.objects import Bandwidth, Class, Ero, MetricValue, Rp, Tlv, Utilization, tlv
from rsvpd.wire.rsvp.intserv import rate_within

# The object that states each constraint
_STATED_BY = {
    "affinities": Class.LSPA,
    "protection": Class.LSPA,
    "exclusions": Class.XRO,
    "hops to pass": Class.IRO,
}


def write_paths(asked: Asked, paths: Sequence[Itinerary], dialect: Dialect) -> list[bytes]:
    """Every total that is known is given, and those that were asked for come first."""
    request, tree = asked.question.requests[0], asked.question.tree
    named = *request.objectives, *(bound.metric for bound in request.bounds)
    code = (
        dialect.objectives.get(named[0], MINIMUM_COST)
        if named[0] is not Metric.HOPS
        else MINIMUM_COST
    )
    objects = []
    for path in paths:
        objects.append(Ero(tail=write_hops(path.hops)).encode())
        if tree and path is not paths[-1]:  # its totals are the whole tree's, and come last
            continue
        if asked.rp.flags & Rp.SUPPLY_OF:
            objects.append(pcep.ObjectiveFunction(SHORTEST_PATH_TREE if tree else code).encode())
        if path.bandwidth is not None:
            objects.append(Bandwidth(path.bandwidth / 8).encode())
        # A BANDWIDTH in a reply is taken for the LSP's own, except in a VSPT.
        told = [m for m in (*named, *ADDITIVE) if asked.vspt or m is not Metric.RESIDUAL_BANDWIDTH]
        totals = {metric: path.totals[metric] for metric in told if metric in path.totals}
        objects += write_totals(totals, dialect, tree=tree)
    return objects


def write_no_path(
    asked: Asked, verdict: NoPath, faults: Sequence[Fault], vector: int, dialect: Dialect
) -> list[bytes]:
    """NO-PATH and the objects not met. A METRIC with the C flag gets its nearest value."""
    unmet: dict[bytes, None] = {}
    tree = asked.question.tree
    for fault in faults:
        for value in MetricValue.all_in(asked.objects):
            metric = dialect.metric_of(value.metric_type, tree=tree) or dialect.metric_of(
                value.metric_type
            )
            if metric and metric == fault.constraint and value.flags & MetricValue.BOUND:
                unmet[value.encode()] = None
                if value.flags & MetricValue.COMPUTED and fault.nearest is not None:
                    nearest = MetricValue(0, value.metric_type, dialect.word(metric, fault.nearest))
                    unmet[nearest.encode()] = None
        for share in Utilization.all_in(asked.objects if dialect.has_utilization else ()):
            if share.utilization_type == UTILIZATION_TYPES.get(fault.constraint):  # type: ignore[call-overload]
                unmet[share.encode()] = None
                break
        if fault.constraint == "bandwidth":
            most = asked.question.requests[0].bandwidth if fault.nearest is None else fault.nearest
            unmet[Bandwidth(rate_within(int(most))).encode()] = None
        blamed = (
            set(_STATED_BY.values())
            if fault.constraint == "together"
            else {_STATED_BY.get(fault.constraint)}
        )
        unmet |= dict.fromkeys(raw for raw in asked.objects if raw[0] in blamed)
    lost = [asked.question.requests[index].to for index in verdict.failed] if tree else []
    vector |= pcep.NoPath.UNREACHABLE_LEAVES * bool(lost)
    vector |= pcep.NoPath.NOT_DISJOINT * any(it.constraint == "disjointness" for it in faults)
    answer = pcep.NoPath(
        pcep.NoPath.CHAIN_BROKEN * (verdict.cause is Cause.UNANSWERED),
        pcep.NoPath.CONSTRAINTS * bool(unmet),
        tail=tlv(Tlv.NO_PATH_VECTOR, vector) if vector else b"",
    )
    order = Class.LSPA, Class.BANDWIDTH, Class.BU, Class.METRIC, Class.IRO, Class.XRO
    unreachable = [pcep.Unreachable.of(lost).encode()] if lost else []
    return [
        answer.encode(),
        *unreachable,
        *sorted(unmet, key=lambda raw: order.index(Class(raw[0]))),
    ]


def read_reply(
    question: Question, responses: Sequence[Sequence[bytes]], dialect: Dialect, directory: Directory
) -> Reply:
    """From the objects after each request's RP. Raises `Rejection` for an unreadable route."""
    negative = {i: it for i, it in enumerate(responses) if pcep.NoPath.first_in(it)}
    if negative:
        return _read_no_path(question, negative, dialect, directory)
    found = [_read_paths(question, objects, dialect) for objects in responses]
    if not all(found):
        return NoPath(Cause.REFUSED, "gave neither a path nor NO-PATH")
    return tuple(path for paths in found for path in paths)


def _read_paths(question: Question, objects: Sequence[bytes], dialect: Dialect) -> list[Itinerary]:
    before, *each = runs(objects, Class.ERO, Class.SERO, joined=False)
    objective = question.requests[0].objectives[0]
    paths: list[Itinerary] = []
    for run in each:
        hops = read_hops(Ero.decode(run[0]))
        if run[0][0] == Class.SERO and hops:  # it starts where it leaves an earlier one
            trunks = (it.hops[: it.hops.index(hops[0])] for it in paths if hops[0] in it.hops)
            hops = next(trunks, ()) + hops
        attributes = objects if question.tree else [*before, *run]
        attributes = [] if dialect.narrow else attributes  # it only echoes what was asked
        totals = read_totals(attributes, dialect, tree=question.tree, objective=objective)
        share = Bandwidth.first_in(run) if question.split else None
        paths.append(Itinerary(hops, totals, read_rate(share.rate) if share else None))
    if question.tree:
        place = {request.to: index for index, request in enumerate(question.requests)}
        paths.sort(key=lambda path: place.get(path.hops[-1].address, 0) if path.hops else 0)
    return paths


def _read_no_path(
    question: Question,
    responses: dict[int, Sequence[bytes]],
    dialect: Dialect,
    directory: Directory,
) -> NoPath:
    faults, lost = [], []
    for index, objects in responses.items():
        answer, request = pcep.NoPath.first_in(objects), question.requests[index]
        assert answer
        vector = answer.number(Tlv.NO_PATH_VECTOR)
        vector &= ~(answer.UNKNOWN_DESTINATION * dialect.narrow)  # it says so of every refusal
        faults += [Fault("disjointness", None, index)] * bool(vector & answer.NOT_DISJOINT)
        if vector & answer.UNAVAILABLE or answer.nature == answer.CHAIN_BROKEN:
            trouble = "cannot reach the next domain's server" if answer.nature else "is unavailable"
            return NoPath(Cause.UNANSWERED, trouble)
        lost += [leaf for it in pcep.Unreachable.all_in(objects) for leaf in it.addresses]
        for bit, ends in (
            (answer.UNKNOWN_SOURCE, [request.source]),
            (answer.UNKNOWN_DESTINATION, lost or [request.to]),
        ):
            if vector & bit:
                return NoPath(
                    Cause.UNKNOWN_ROUTER,
                    f"does not know {', '.join(map(directory.introduce, ends))}",
                )
        limits = {bound.metric: bound.limit for bound in request.bounds}
        for metric, value in read_totals(objects, dialect, tree=question.tree).items():
            suggested = value > limits.get(metric, value) * (1 + 1e-6) + 4e-6
            faults.append(Fault(metric, value if suggested else None, index))
        if width := Bandwidth.first_in(objects):
            most = read_rate(width.rate)
            faults.append(Fault("bandwidth", most if most < request.bandwidth else None, index))
        stated = {"protection": request.protected, "affinities": not request.protected}
        classes = {raw[0] for raw in objects}
        faults += [
            Fault(name, None, index)
            for name, it in _STATED_BY.items()
            if it in classes and stated.get(name, True)
        ]
    if lost:
        question = replace(
            question,
            requests=tuple(it for it in question.requests if it.to in lost) or question.requests,
        )
    verdict = no_path(question, faults, directory)
    return replace(verdict, reason=f"found {verdict.reason}")
