"""Hops of an explicit route, with the subobjects of the objective-function draft.

    EXRS   33  n  0, exclusions on the way to the next hop (RFC 4874 4)
    OF   L|66  4  code, 0
    MB   L|67  8  metric type, B, float32 bound

An OF or MB follows a hop and governs the route to that hop.
"""

import math
import struct
from collections.abc import Iterable

from rsvpd.metrics import Bound, Metric
from rsvpd.route import Exclusion, Hop
from rsvpd.units import MILLISECOND
from rsvpd.wire.codepoints import CodePoints
from rsvpd.wire.malformed import Malformed
from rsvpd.wire.recurring import Recurring
from rsvpd.wire.rsvp.errors import BAD_ERO, Refusal
from rsvpd.wire.rsvp.exclude_route import encode_exclusion, read_exclusion
from rsvpd.wire.rsvp.nodes import LOOSE, encode_node, node_of
from rsvpd.wire.rsvp.objects import ExplicitRoute, route_in, split_route

OBJECTIVE_CODES = {
    Metric.TE: 1,
    Metric.IGP: 2,
    Metric.LOAD: 3,
    Metric.RESIDUAL_BANDWIDTH: 4,
    Metric.HOPS: 5,  # one LSP consumes least bandwidth on the fewest links
    Metric.PEAK_LOAD: 6,
    Metric.LATENCY: 8,
    Metric.JITTER: 9,
}
BOUND_TYPES = {Metric.IGP: 1, Metric.TE: 2, Metric.HOPS: 3, Metric.LATENCY: 4, Metric.JITTER: 5}
OBJECTIVES = {code: metric for metric, code in OBJECTIVE_CODES.items()}
BOUNDED = {number: metric for metric, number in BOUND_TYPES.items()}

_EXRS = 33
BEST_EFFORT = 0x80
BOUND_LAYOUT = struct.Struct("!BBBBf")

_IN_MILLISECONDS = (Metric.LATENCY, Metric.JITTER)


def encode_hops(hops: Iterable[Hop], codes: CodePoints) -> tuple[bytes, ...]:
    subobjects = []
    for hop in hops:
        loose = LOOSE if hop.loose else 0
        subobjects.append(encode_node(hop.prefix, hop.loose))
        if hop.objective:
            code = OBJECTIVE_CODES[hop.objective]
            subobjects.append(bytes((LOOSE | codes.objective_function, 4, code, 0)))
        for bound in hop.bounds:
            limit = bound.limit / MILLISECOND if bound.metric in _IN_MILLISECONDS else bound.limit
            fields = BOUND_TYPES[bound.metric], BEST_EFFORT if bound.best_effort else 0, limit
            subobjects.append(BOUND_LAYOUT.pack(loose | codes.metric_bound, 8, *fields))
    return tuple(subobjects)


def encode_exrs(exclusions: Iterable[Exclusion]) -> bytes:
    """One for each, so that none is too long."""
    inner = map(encode_exclusion, exclusions)
    return b"".join(bytes((_EXRS, 4 + len(it), 0, 0)) + it for it in inner)


def read_route(subobjects: Iterable[bytes], codes: CodePoints) -> tuple[Hop, ...]:
    """Every hop. Raises `Refusal`."""
    hops, route = [], b"".join(subobjects)
    while route:
        hop, route = take_hop(route, codes)
        hops.append(hop)
    return tuple(hops)


def take_hop(route: bytes, codes: CodePoints) -> tuple[Hop, bytes]:
    """Read the first hop with its EXRSs, OF and MBs. Later subobjects are returned unread."""
    end, length = route[1], len(route)
    start = 0
    while route[start] & ~LOOSE == _EXRS and end < length:
        start, end = end, end + route[end + 1]
    while end < length and route[end] & ~LOOSE in (codes.objective_function, codes.metric_bound):
        end += route[end + 1]
    try:
        return _recurring_hop[route[:end], codes], route[end:]
    except Refusal:
        return _read_hop(split_route(route), codes), b""  # it fails again, with all the evidence


@Recurring
def _recurring_hop(subobjects: bytes, codes: CodePoints) -> Hop:
    return _read_hop(split_route(subobjects), codes)


def _read_hop(route: tuple[bytes, ...], codes: CodePoints) -> Hop:
    extensions = codes.objective_function, codes.metric_bound
    exclude: list[Exclusion] = []
    while len(route) > 1 and route[0][0] & ~LOOSE == _EXRS:
        try:
            exclude += filter(None, map(read_exclusion, split_route(route_in(route[0]))))
        except Malformed as malformed:
            raise _bad(route, str(malformed)) from None
        route = route[1:]
    node = node_of(route[0])
    if node is None:
        kind = route[0][0] & ~LOOSE
        if kind in extensions:
            raise _bad(route, "an objective or bound has no hop before it")
        raise _bad(route, f"cannot follow an ERO subobject of type {kind}, length {len(route[0])}")
    loose = bool(route[0][0] & LOOSE)
    objective = None
    bounds = []
    index = 1
    while index < len(route) and (kind := route[index][0] & ~LOOSE) in extensions:
        if kind == codes.metric_bound:
            bounds.append(_read_bound(route[index:]))
        elif objective is None:  # only the first counts (draft 2.3.1)
            objective = _read_objective(route[index:], loose, codes)
        index += 1
    return Hop(
        node.address, loose, objective, tuple(filter(None, bounds)), node.host_bits, tuple(exclude)
    )


def _read_objective(route: tuple[bytes, ...], after_loose: bool, codes: CodePoints) -> Metric:
    subobject = route[0]
    if len(subobject) != 4:
        raise _bad(route, f"an objective function has length {len(subobject)}, not 4")
    if not (after_loose and subobject[0] & LOOSE):
        raise _bad(route, "an objective function must be loose and follow a loose hop")
    if subobject[2] not in OBJECTIVES:
        raise Refusal(codes.objective_unsupported, f"objective function {subobject[2]} is unknown")
    return OBJECTIVES[subobject[2]]


def _read_bound(route: tuple[bytes, ...]) -> Bound | None:
    if len(route[0]) != BOUND_LAYOUT.size:
        raise _bad(route, f"a metric bound has length {len(route[0])}, not 8")
    _, _, metric_type, flags, limit = BOUND_LAYOUT.unpack(route[0])
    metric, best_effort = BOUNDED.get(metric_type), bool(flags & BEST_EFFORT)
    if math.isnan(limit) or limit < 0:
        raise _bad(route, f"a metric bound is {limit}")
    if metric is None and not best_effort:
        raise _bad(route, f"a hard bound has the unknown metric type {metric_type}")
    if metric is None or limit == math.inf:
        return None
    whole = round(limit * MILLISECOND) if metric in _IN_MILLISECONDS else math.floor(limit)
    return Bound(metric, whole, best_effort)


def _bad(route: tuple[bytes, ...], reason: str) -> Refusal:
    """The error returns the ERO from the offending subobject on (RFC 3209 4.3.6)."""
    return Refusal(BAD_ERO, reason, (ExplicitRoute(route).encode(),))
