"""What is asked of a path, and what it adds up to, as the objects that PCEP's messages share."""

import math
from collections.abc import Iterable, Mapping, Sequence

from msgspec import Struct
from msgspec.structs import replace

from rsvpd.address import Prefix
from rsvpd.metrics import ADDITIVE, Affinities, Bound, Metric
from rsvpd.paths.request import PathRequest
from rsvpd.paths.topology import Topology
from rsvpd.route import Exclusion, Hop
from rsvpd.wire.codepoints import PROFILES
from rsvpd.wire.pcep import errors
from rsvpd.wire.pcep.dialects import (
    CUMULATIVE_COST,
    MINIMUM_COST,
    PERFORMANCE,
    SHORTEST_PATH_TREE,
    UTILIZATION_TYPES,
    Dialect,
)
from rsvpd.wire.pcep.errors import Error, Rejection
from rsvpd.wire.pcep.objects import (
    CLASS_NAMES,
    PROCESS,
    REGISTRY,
    Bandwidth,
    Class,
    Iro,
    Lspa,
    MetricValue,
    Object,
    ObjectiveFunction,
    Subobjects,
    Utilization,
    Xro,
)
from rsvpd.wire.rsvp.errors import Refusal
from rsvpd.wire.rsvp.exclude_route import encode_exclusion, read_exclusion
from rsvpd.wire.rsvp.explicit_route import read_route
from rsvpd.wire.rsvp.intserv import bits_per_second
from rsvpd.wire.rsvp.nodes import LOOSE, encode_node
from rsvpd.wire.rsvp.objects import LOWEST_PRIORITY

_SEGMENT_ROUTING = 36  # the SR-ERO subobject (RFC 8664)
_LOAD_TYPE = 5  # of the most loaded link (RFC 5541 5)
_MOST_SUBOBJECTS = 256
_CONSTRAINING = Class.METRIC, Class.BU, Class.OF, Class.IRO, Class.XRO


class Rules(Struct, frozen=True):
    """How one peer's objects are read."""

    dialect: Dialect
    deny_objectives: tuple[Metric, ...] = ()
    deny_bounds: tuple[Metric, ...] = ()


def write_goal(
    request: PathRequest, dialect: Dialect, *, tree: bool = False, hold: int | None = None
) -> list[bytes]:
    """LSPA, BANDWIDTH, BU and METRIC. Raises ValueError for what the dialect cannot say."""
    hold = request.priority if hold is None else hold
    protection = Lspa.LOCAL_PROTECTION * request.protected
    masks = (
        request.affinities.exclude_any,
        request.affinities.include_any,
        request.affinities.include_all,
    )
    objects: list[Object] = [Lspa(*masks, request.priority, hold, protection)]
    objects += [Bandwidth(request.bandwidth / 8)] if request.bandwidth else []
    types = dialect.tree_metrics if tree else dialect.path_metrics
    bounds = sorted(request.bounds, key=lambda bound: (bound.metric in ADDITIVE, bound.limit))
    tightest = {bound.metric: bound for bound in reversed(bounds)}
    for bound in request.layer_bounds:  # it is known for what it is only by coming second
        if not dialect.layered:
            raise ValueError(f"{dialect.name} has no bounds for a lower layer")
        tightest.setdefault(bound.metric, Bound(bound.metric, math.inf))
    for bound in *reversed(tightest.values()), *request.layer_bounds:
        word = dialect.word(bound.metric, bound.limit)
        if bound.metric in UTILIZATION_TYPES and dialect.has_utilization:
            objects.insert(
                2 if request.bandwidth else 1, Utilization(UTILIZATION_TYPES[bound.metric], word)
            )
        elif bound.metric in types and (bound.metric in PERFORMANCE or not tree):
            objects.append(
                MetricValue(MetricValue.BOUND | MetricValue.COMPUTED, types[bound.metric], word)
            )
        else:
            raise ValueError(f"{dialect.name} has no bound on {bound.metric}{' for a tree' * tree}")

    for metric in request.objectives:
        if metric in types:
            objects.append(MetricValue(MetricValue.COMPUTED, types[metric], bytes(4)))
        elif metric not in dialect.objectives or tree:
            raise ValueError(f"{dialect.name} has no {metric} objective{' for a tree' * tree}")
    return [it.encode(PROCESS) for it in objects]


def write_function(request: PathRequest, dialect: Dialect, *, tree: bool = False) -> list[bytes]:
    """The OF, unless it is the least cost, which goes without saying."""
    first, *others = request.objectives
    code = None if others or first is Metric.HOPS else dialect.objectives.get(first)
    code = SHORTEST_PATH_TREE if tree else code
    return [ObjectiveFunction(code).encode(PROCESS)] if code else []


def write_attributes(request: PathRequest, dialect: Dialect, hold: int) -> list[bytes]:
    """The attribute list of a report or an order (RFC 5541 3.2), with an OF only if needed."""
    named = request.objectives[0] in dialect.path_metrics
    function = [] if named else write_function(request, dialect)
    # Without the P flag, a peer that has no BU passes over it.
    return function + [
        bytes((raw[0], raw[1] & ~PROCESS)) + raw[2:] if raw[0] == Class.BU else raw
        for raw in write_goal(request, dialect, hold=hold)
    ]


def sayable(request: PathRequest, dialect: Dialect) -> PathRequest:
    """Without the objective and the bounds that the dialect has no word for."""
    metrics = dialect.path_metrics
    bounded = {*metrics, *(UTILIZATION_TYPES if dialect.has_utilization else ())}
    known = all(it in metrics or it in dialect.objectives for it in request.objectives)
    bounds = tuple(it for it in request.bounds if it.metric in bounded)
    return replace(request, bounds=bounds, objectives=request.objectives if known else (Metric.TE,))


def write_course(request: PathRequest) -> list[bytes]:
    """IRO and XRO."""
    if any(hop.objective or hop.bounds for hop in request.via):
        raise ValueError("PCEP has no objective or bound for one hop")
    exclusions = [
        *request.exclude,
        *(Exclusion("node", Prefix.host(address)) for address in sorted(request.avoid_routers)),
        *(Exclusion("link", Prefix.host(remote)) for _, remote in sorted(request.avoid_links)),
    ]
    objects: list[Object] = [Iro(tail=write_hops(request.via))] if request.via else []
    excluded = b"".join(encode_exclusion(it, pcep=True) for it in exclusions)
    objects += [Xro(tail=excluded)] if exclusions else []
    return [it.encode(PROCESS) for it in objects]


def write_hops(hops: Iterable[Hop]) -> bytes:
    return b"".join(encode_node(hop.prefix, hop.loose) for hop in hops)


def read_hops(route: Subobjects) -> tuple[Hop, ...]:
    subobjects = route.subobjects
    if any(subobject[0] & ~LOOSE == _SEGMENT_ROUTING for subobject in subobjects):
        raise Rejection(errors.UNSUPPORTED_SETUP_TYPE, "the route is for segment routing")
    try:
        hops = read_route(subobjects, PROFILES["default"])
    except Refusal as refusal:
        raise Rejection(errors.UNSUPPORTED_PARAMETER, str(refusal)) from None
    if len(hops) > _MOST_SUBOBJECTS:
        raise Rejection(errors.UNSUPPORTED_PARAMETER, f"a route has over {_MOST_SUBOBJECTS} hops")
    # Some routers give an interface's address with its subnet's length.
    return tuple(
        hop if hop.prefix == hop.prefix.network else Hop(hop.address, hop.loose) for hop in hops
    )


def write_totals(
    totals: Mapping[Metric, float], dialect: Dialect, *, tree: bool = False
) -> list[bytes]:
    """Those that the dialect can say, in the order given."""
    types = dialect.tree_metrics if tree else dialect.path_metrics
    objects: list[Object] = []
    for metric, total in totals.items():
        word = dialect.word(metric, total)
        if metric is Metric.RESIDUAL_BANDWIDTH:
            objects.insert(0, Bandwidth(total / 8))
        elif metric in UTILIZATION_TYPES and dialect.has_utilization:
            objects.insert(0, Utilization(UTILIZATION_TYPES[metric], word))
        elif metric in (Metric.LOAD, Metric.PEAK_LOAD):
            objects.append(
                MetricValue(MetricValue.COMPUTED, _LOAD_TYPE, dialect.word(metric, total / 100))
            )
        elif metric in types:
            objects.append(MetricValue(MetricValue.COMPUTED, types[metric], word))
    return [it.encode() for it in objects]


def read_totals(
    objects: Sequence[bytes],
    dialect: Dialect,
    *,
    tree: bool = False,
    objective: Metric | None = None,
) -> dict[Metric, float]:
    totals = {}
    for value in MetricValue.all_in(objects):
        if metric := dialect.metric_of(value.metric_type, tree=tree):
            totals[metric] = dialect.value(metric, value.word)
        elif value.metric_type == _LOAD_TYPE and objective in (Metric.LOAD, Metric.PEAK_LOAD):
            totals[objective] = round(100 * dialect.value(objective, value.word), 5)
    for share in Utilization.all_in(objects):
        for metric, number in UTILIZATION_TYPES.items():
            if number == share.utilization_type:
                totals[metric] = dialect.value(metric, share.word)
    if objective is Metric.RESIDUAL_BANDWIDTH and (width := Bandwidth.first_in(objects)):
        totals[objective] = math.inf if width.rate == math.inf else read_rate(width.rate)
    return {
        metric: total
        for metric, total in totals.items()
        if 0 <= total < math.inf or metric is Metric.RESIDUAL_BANDWIDTH
    }


def read_rate(rate: float) -> int:
    """Some routers say -1 for no bandwidth."""
    return bits_per_second(min(rate, 1e18)) if rate > 0 else 0


def check_known(objects: Iterable[bytes], rules: Rules) -> None:
    """An object with the P flag must be understood (RFC 5440 7.2)."""
    for raw in objects:
        unknown = raw[0] not in CLASS_NAMES or (
            raw[0] == Class.BU and not rules.dialect.has_utilization
        )
        if raw[1] & PROCESS and (unknown or (raw[0], raw[1] >> 4) not in REGISTRY):
            error = errors.UNKNOWN_CLASS if unknown else errors.UNKNOWN_TYPE
            raise Rejection(error, f"object {raw[0]}/{raw[1] >> 4}")


def check_ordered(objects: Sequence[bytes]) -> None:
    """Objects that are known, but mean nothing that a head end could do."""
    for raw in objects:
        if raw[0] in (Class.LOAD_BALANCING, Class.SVEC, Class.SERO):
            raise Rejection(errors.UNSUPPORTED_CLASS, CLASS_NAMES[raw[0]])


def insisting(objects: Iterable[bytes]) -> list[bytes]:
    """With the P flag set on each object that states a constraint."""
    return [
        bytes((raw[0], raw[1] | PROCESS)) + raw[2:] if raw[0] in _CONSTRAINING else raw
        for raw in objects
    ]


def read_goal(
    objects: Sequence[bytes], base: PathRequest, rules: Rules, *, tree: bool = False
) -> PathRequest:
    """`base`, with whatever the objects state. Raises `Rejection`."""
    request = base
    if lspa := Lspa.first_in(objects):
        request = replace(
            request,
            affinities=Affinities(lspa.exclude_any, lspa.include_any, lspa.include_all),
            priority=min(lspa.setup_priority, LOWEST_PRIORITY),
            protected=bool(lspa.flags & Lspa.LOCAL_PROTECTION),
        )
    for width in reversed(list(Bandwidth.all_in(objects))):
        if width.object_type != Bandwidth.EXISTING:
            request = replace(request, bandwidth=read_rate(width.rate))
    named, bounds, lower = _read_metrics(objects, rules, tree)
    bounds += _read_utilization(objects, rules)
    objectives = _read_function(objects, rules, tree) or named or base.objectives
    stated = {bound.metric for bound in bounds}
    bounds = [*(bound for bound in base.bounds if bound.metric not in stated), *bounds]
    finite = tuple(bound for bound in bounds if bound.limit < math.inf)
    return replace(request, objectives=objectives, bounds=finite, layer_bounds=tuple(lower))


def read_course(objects: Sequence[bytes], base: PathRequest) -> PathRequest:
    request = base
    if iro := Iro.first_in(objects):
        try:
            request = replace(request, via=read_hops(iro))
        except Rejection as rejection:
            _refuse(iro, rejection.error, "a hop of the IRO")
    if xro := Xro.first_in(objects):
        exclusions = {raw: read_exclusion(raw) for raw in xro.subobjects}
        hard = any(found is None and not raw[0] & LOOSE for raw, found in exclusions.items())
        if hard or len(exclusions) > _MOST_SUBOBJECTS:
            _refuse(xro, errors.UNSUPPORTED_PARAMETER, "an exclusion of the XRO")
        request = replace(
            request, exclude=tuple(filter(None, exclusions.values()))[:_MOST_SUBOBJECTS]
        )
    return request


def loosened(topology: Topology, request: PathRequest) -> PathRequest:
    """RFC 5440 gave an IRO's L bit no meaning, so a strict hop that is no neighbour is loose."""
    via, before = [], request.source
    for hop in request.via:
        apart = None in topology.links_along((before, hop.address))
        via.append(replace(hop, loose=hop.loose or apart))
        before = hop.address
    return replace(request, via=tuple(via)) if via else request


def _refuse(value: Object, error: Error, what: str) -> None:
    """Without the P flag, the object is passed over instead."""
    if value.mandatory:
        raise Rejection(error, what)


def _read_metrics(
    objects: Sequence[bytes], rules: Rules, tree: bool
) -> tuple[tuple[Metric, ...], list[Bound], list[Bound]]:
    """The objectives, the bounds, and the bounds of the next lower layer."""
    dialect, objectives = rules.dialect, []
    bounds: dict[Metric, list[Bound]] = {}
    for value in MetricValue.all_in(objects):
        number, is_bound = value.metric_type, value.flags & MetricValue.BOUND
        metric = dialect.metric_of(number, tree=tree) or (
            dialect.metric_of(number) if tree else None
        )
        if metric is None:
            understood = dialect.metric_of(number, tree=True) or 4 <= number <= 7
            error = errors.UNSUPPORTED_CONSTRAINT if understood else dialect.unknown_metric
            _refuse(value, error, f"METRIC type {number}")
        elif metric in (rules.deny_bounds if is_bound else rules.deny_objectives):
            constraint = is_bound or metric in PERFORMANCE
            _refuse(
                value, errors.CONSTRAINT_DENIED if constraint else errors.OBJECTIVE_DENIED, metric
            )
        elif not is_bound:
            objectives.append(metric)
        elif metric not in PERFORMANCE and dialect.metric_of(number, tree=True):
            _refuse(value, errors.UNSUPPORTED_CONSTRAINT, f"a bound on a whole tree's {metric}")
        elif (limit := dialect.value(metric, value.word, bound=True)) >= 0:
            bounds.setdefault(metric, []).append(Bound(metric, limit))
        else:
            _refuse(value, errors.UNSUPPORTED_PARAMETER, f"a bound of {limit}")
    lower = [layers[1] for layers in bounds.values() if dialect.layered and len(layers) > 1]
    return tuple(dict.fromkeys(objectives)), [layers[0] for layers in bounds.values()], lower


def _read_utilization(objects: Sequence[bytes], rules: Rules) -> list[Bound]:
    metrics = {number: metric for metric, number in UTILIZATION_TYPES.items()}
    bounds: dict[Metric, Bound] = {}
    for value in Utilization.all_in(objects if rules.dialect.has_utilization else ()):
        metric = metrics.get(value.utilization_type)
        if metric is None:
            _refuse(value, errors.UNSUPPORTED_CONSTRAINT, f"BU type {value.utilization_type}")
        elif metric in rules.deny_bounds:
            _refuse(value, errors.CONSTRAINT_DENIED, metric)
        elif (limit := rules.dialect.value(metric, value.word, bound=True)) >= 0:
            bounds.setdefault(metric, Bound(metric, limit))
        else:
            _refuse(value, errors.UNSUPPORTED_PARAMETER, f"a bound of {limit}")
    return list(bounds.values())


def _read_function(objects: Sequence[bytes], rules: Rules, tree: bool) -> tuple[Metric, ...]:
    """The objective that an OF names by itself. Those of least cost leave it to the METRICs."""
    function = ObjectiveFunction.first_in(objects)
    by_metric = (MINIMUM_COST, CUMULATIVE_COST, SHORTEST_PATH_TREE if tree else MINIMUM_COST)
    if function is None or function.code in by_metric:
        return ()
    for metric, code in rules.dialect.objectives.items():
        if code == function.code:
            if metric not in rules.deny_objectives:
                return (metric,)
            _refuse(function, errors.OBJECTIVE_DENIED, metric)
            return ()
    _refuse(function, errors.UNSUPPORTED_PARAMETER, f"objective function {function.code}")
    return ()
