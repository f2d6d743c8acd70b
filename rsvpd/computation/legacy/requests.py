"""A question as the objects of Path Computation Requests, and back."""

from collections.abc import Sequence

from msgspec import Struct
from msgspec.structs import replace

from rsvpd.address import Prefix
from rsvpd.metrics import NO_AFFINITIES, Metric
from rsvpd.paths.request import Diversity, InPlace, PathRequest
from rsvpd.route import Exclusion, Hop
from rsvpd.wire.codepoints import CodePoints
from rsvpd.wire.rsvp import errors
from rsvpd.wire.rsvp.computation import (
    KINDS,
    METRIC_TYPES,
    ExcludeElement,
    MetricType,
    NbPath,
    Opaque,
    PathCorrelated,
    RequestId,
)
from rsvpd.wire.rsvp.errors import Refusal
from rsvpd.wire.rsvp.explicit_route import BOUND_TYPES, OBJECTIVE_CODES, encode_hops, read_route
from rsvpd.wire.rsvp.grammar import check_classes, optional, required
from rsvpd.wire.rsvp.intserv import SenderTspec
from rsvpd.wire.rsvp.message import Message
from rsvpd.wire.rsvp.nodes import LOOSE
from rsvpd.wire.rsvp.objects import ExplicitRoute, SenderTemplate, Session, SessionAttribute

MOST_PATHS = 32
CORRELATIONS = (
    Diversity(0),
    Diversity.LINK,
    Diversity.NODE,
    Diversity.SRLG,
    Diversity.LINK | Diversity.SRLG,
    Diversity.NODE | Diversity.SRLG,
)
_MOST_SUBOBJECTS = 256


class Asked(Struct, frozen=True):
    """One request, as a server has read it."""

    request: PathRequest
    metrics: tuple[Metric, ...]  # a path is wanted for each
    by_function: bool  # an OF in the ERO chooses the path, whatever the metric
    number: NbPath | None
    correlated: tuple[RequestId, ...]
    opaque: tuple[tuple[int, bytes], ...]


def correlation_of(diversity: Diversity) -> int:
    plain = diversity & ~Diversity.DISTINCT
    return CORRELATIONS.index(plain & ~Diversity.LINK if Diversity.NODE in plain else plain)


def _check_sayable(objectives: Sequence[Metric], bounded: Sequence[Metric]) -> None:
    """Raises ValueError for what an ERO cannot carry."""
    if len(objectives) > 1 or not set(objectives) <= OBJECTIVE_CODES.keys():
        raise ValueError(f"an ERO cannot carry the objective {' with '.join(objectives)}")
    for metric in bounded:
        if metric not in BOUND_TYPES:
            raise ValueError(f"an ERO cannot carry a bound on {metric}")


def flags_of(request: PathRequest) -> int:
    reoptimize = request.in_place and not request.via
    flags = RequestId.COST | (RequestId.REOPTIMIZE if reoptimize else RequestId.HIGH)
    return (
        flags
        | RequestId.BIDIRECTIONAL * request.bidirectional
        | RequestId.COMPLETE * (not request.via)
    )


def write_request(
    request: PathRequest, identifier: RequestId, extra: Sequence[bytes], codes: CodePoints
) -> list[bytes]:
    """`extra` goes after the REQUEST_ID. Raises ValueError for what cannot be said."""
    _check_sayable(request.objectives, [bound.metric for bound in request.bounds])
    if any(it.kind == "srlg" for it in request.exclude):
        raise ValueError("an EXCLUDE_ELEMENT cannot name a risk group")
    (objective,) = request.objectives
    function = None if objective in METRIC_TYPES else objective
    hops = [
        replace(hop, objective=hop.objective or function, bounds=hop.bounds + request.bounds)
        if hop.loose
        else hop
        for hop in request.stops
    ]
    route = encode_hops(hops, codes) if hops != [Hop(request.to, True)] else ()
    if identifier.flags & RequestId.REOPTIMIZE and request.in_place:
        route = encode_hops(map(Hop, request.in_place.addresses), codes) + route[1:]
    exclusions = (
        *request.exclude,
        *(Exclusion("node", Prefix.host(address)) for address in sorted(request.avoid_routers)),
        *(Exclusion("link", Prefix.host(remote)) for _, remote in sorted(request.avoid_links)),
    )
    masks = None if request.affinities == NO_AFFINITIES else request.affinities
    protection = SessionAttribute.LOCAL_PROTECTION * request.protected
    return [
        Session(request.to, 0, 0, request.source).encode(),
        identifier.encode(codes),
        *extra,
        *([ExplicitRoute(route).encode()] if route else []),
        MetricType({METRIC_TYPES[Metric.TE if function else objective]: None}).encode(codes),
        *([ExcludeElement(exclusions).encode(codes)] if exclusions else []),
        SessionAttribute(request.priority, request.priority, protection, masks=masks).encode(),
        SenderTemplate(request.source, 0).encode(),
        SenderTspec(request.bandwidth / 8).encode(),
    ]


def read_request(
    message: Message, identifier: RequestId, denied: Sequence[Metric], codes: CodePoints
) -> Asked:
    """Raises `Malformed` or `Refusal`."""
    check_classes(message, {(kind.number(codes), codes.computation_c_type) for kind in KINDS})
    objects, tspec = message.objects, required(message, SenderTspec)
    if not tspec.sound:
        raise Refusal(errors.BAD_TSPEC, f"the SENDER_TSPEC has a rate of {tspec.rate}")
    attribute = optional(message, SessionAttribute) or SessionAttribute()
    exclusions = [
        it for element in ExcludeElement.all_in(objects, codes) for it in element.exclusions
    ]
    if None in exclusions or len(exclusions) > _MOST_SUBOBJECTS:
        raise Refusal(errors.NO_ROUTE, "its EXCLUDE_ELEMENT cannot be honoured")
    request = PathRequest(
        source=required(message, SenderTemplate).address,
        to=required(message, Session).destination,
        bandwidth=tspec.bandwidth,
        priority=attribute.setup_priority,
        affinities=attribute.affinities,
        exclude=tuple(filter(None, exclusions)),
        bidirectional=bool(identifier.flags & RequestId.BIDIRECTIONAL),
        protected=bool(attribute.flags & SessionAttribute.LOCAL_PROTECTION),
    )
    ero = optional(message, ExplicitRoute)
    hops, request = _read_route(ero.subobjects if ero else (), identifier, request, codes)
    request, by_function = _with_hops(request, hops)

    types, names = MetricType.first_in(objects, codes), {n: m for m, n in METRIC_TYPES.items()}
    if types and not types.values.keys() <= names.keys():
        raise Refusal(codes.objective_unsupported, "its METRIC_TYPE is neither IGP nor TE")
    metrics = (
        tuple(names[number] for number in types.values) if types and types.values else (Metric.TE,)
    )
    for objective in (
        *(request.objectives if by_function else metrics),
        *(hop.objective for hop in hops),
    ):
        if objective in denied:
            raise Refusal(codes.objective_denied, f"policy denies the {objective} objective")

    number, correlated = NbPath.first_in(objects, codes), PathCorrelated.first_in(objects, codes)
    if number and (
        number.correlation >= len(CORRELATIONS)
        or not number.count
        or number.form > NbPath.CORRELATED
    ):
        raise Refusal(errors.NO_ROUTE, "its NB_PATH has a value that the draft does not define")
    members = (
        correlated.requests if correlated and number and number.form == NbPath.CORRELATED else ()
    )
    if number and number.form == NbPath.CORRELATED and not 0 < len(members) <= MOST_PATHS:
        raise Refusal(errors.NO_ROUTE, f"a set must list 1 to {MOST_PATHS} requests")
    opaque = tuple(tlv for it in Opaque.all_in(objects, codes) for tlv in it.tlvs)
    return Asked(request, metrics, by_function, number, members, opaque)


def _read_route(
    route: tuple[bytes, ...], identifier: RequestId, request: PathRequest, codes: CodePoints
) -> tuple[tuple[Hop, ...], PathRequest]:
    """With R the ERO is the path in place, and what follows its last hop governs the new one."""
    if len(route) > _MOST_SUBOBJECTS:
        raise Refusal(errors.BAD_ERO, f"the ERO has over {_MOST_SUBOBJECTS} subobjects")
    if not identifier.flags & RequestId.REOPTIMIZE:
        return read_route(route, codes), request
    end = len(route)
    while end and route[end - 1][0] & ~LOOSE in (codes.objective_function, codes.metric_bound):
        end -= 1
    old = read_route(route[:end], codes)
    if not old or any(hop.loose for hop in old):
        raise Refusal(errors.BAD_ERO, "a reoptimisation needs the path in place, in strict hops")
    goal = read_route(encode_hops([Hop(request.to, loose=True)], codes) + route[end:], codes)
    return goal, replace(
        request, in_place=InPlace(tuple(hop.address for hop in old), request.bandwidth)
    )


def _with_hops(request: PathRequest, hops: tuple[Hop, ...]) -> tuple[PathRequest, bool]:
    """A goal that every loose hop shares is the request's own. Also says if that is an OF."""
    stops = replace(request, via=hops).stops
    functions = {hop.objective for hop in stops if hop.loose}
    if len(stops) == 1 and stops[0].loose:
        request, stops = replace(request, bounds=stops[0].bounds), ()
    if len(functions) == 1 and (function := functions.pop()):
        stops = tuple(replace(hop, objective=None) for hop in stops)
        return replace(request, objectives=(function,), via=stops), True
    return replace(request, via=stops), False
