"""An answer as the objects of a Path Computation Reply, after its REQUEST_ID; and back."""

import struct
from collections.abc import Iterable, Mapping, Sequence

from msgspec.structs import replace

from rsvpd.address import Address
from rsvpd.computation.legacy.requests import CORRELATIONS, correlation_of
from rsvpd.computation.words import no_path
from rsvpd.metrics import Metric
from rsvpd.paths.request import Cause, Diversity, Fault, Itinerary, NoPath, Question
from rsvpd.paths.topology import Directory
from rsvpd.wire.codepoints import CodePoints
from rsvpd.wire.rsvp.computation import METRIC_TYPES, NbPath, NoPathAvailable, Opaque, PathCost
from rsvpd.wire.rsvp.errors import Error
from rsvpd.wire.rsvp.explicit_route import encode_hops, read_route
from rsvpd.wire.rsvp.intserv import bits_per_second, rate_within
from rsvpd.wire.rsvp.objects import Class, ErrorSpec, ExplicitRoute

# Our own OPAQUE TLV. Empty, it asks for the totals that PATH_COST lacks; one answers each ERO.
TOTALS = 0xFF01
_TOTAL = struct.Struct("!Id")
_TOTALLED = (
    Metric.TE,
    Metric.IGP,
    Metric.HOPS,
    Metric.LATENCY,
    Metric.JITTER,
    Metric.LOSS,
    Metric.LOAD,
    Metric.PEAK_LOAD,
    Metric.RESIDUAL_BANDWIDTH,
)
_CONSTRAINTS = {"bandwidth": 1, "protection": 2, "affinities": 3, "diversity": 4, "way back": 5}


def write_path(path: Itinerary, cost: Metric | None, codes: CodePoints) -> list[bytes]:
    ero = ExplicitRoute(encode_hops(path.hops, codes)).encode()
    return (
        [ero, PathCost({METRIC_TYPES[cost]: int(path.totals[cost])}).encode(codes)]
        if cost
        else [ero]
    )


def totals_tlv(path: Itinerary) -> tuple[int, bytes]:
    whole = not any(hop.loose for hop in path.hops)
    known = (
        (index, path.totals[m]) for index, m in enumerate(_TOTALLED) if whole and m in path.totals
    )
    return TOTALS, b"".join(_TOTAL.pack(*total) for total in known)


def write_error(error: Error, server: Address) -> bytes:
    return ErrorSpec(server, 0, *error).encode()


def write_faults(faults: Sequence[Fault], codes: CodePoints) -> list[bytes]:
    named = []
    for fault in faults:
        if fault.constraint in _CONSTRAINTS:
            suggestion = (
                None if fault.nearest is None else _suggestion(fault.constraint, fault.nearest)
            )
            form = NoPathAvailable.SUGGESTED if suggestion else NoPathAvailable.NAMED
            named.append(
                NoPathAvailable(form, _CONSTRAINTS[fault.constraint], suggestion or bytes(4))
            )
    if faults and not named:
        named.append(NoPathAvailable(NoPathAvailable.ONLY_UNCONSTRAINED))
    return [it.encode(codes) for it in dict.fromkeys(named)]


def _suggestion(constraint: str, nearest: float) -> bytes:
    if constraint == "bandwidth":
        return struct.pack("!f", rate_within(int(nearest)))
    return (
        correlation_of(Diversity(int(nearest))) if constraint == "diversity" else int(nearest)
    ).to_bytes(4)


def read_paths(objects: Sequence[bytes], codes: CodePoints) -> list[Itinerary]:
    """Raises `Refusal` for an ERO that cannot be read."""
    names = {number: metric for metric, number in METRIC_TYPES.items()}
    totals = (
        value for it in Opaque.all_in(objects, codes) for kind, value in it.tlvs if kind == TOTALS
    )
    paths: list[Itinerary] = []
    for raw in objects:
        if raw[2] == Class.EXPLICIT_ROUTE:
            paths.append(
                Itinerary(
                    read_route(ExplicitRoute.decode(raw).subobjects, codes),
                    _read_totals(next(totals, b"")),
                )
            )
        for cost in PathCost.all_in([raw] * bool(paths), codes):
            stated = {
                names[kind]: value
                for kind, value in cost.values.items()
                if kind in names and value is not None
            }
            paths[-1] = replace(paths[-1], totals={**paths[-1].totals, **stated})
    return paths


def _read_totals(value: bytes) -> Mapping[Metric, float]:
    entries: Iterable[tuple[int, float]] = _TOTAL.iter_unpack(
        value[: len(value) - len(value) % _TOTAL.size]
    )
    return {
        _TOTALLED[index]: int(total) if total.is_integer() else total
        for index, total in entries
        if index < len(_TOTALLED) and total >= 0
    }


def read_no_path(
    question: Question,
    index: int,
    error: Error,
    objects: Sequence[bytes],
    codes: CodePoints,
    directory: Directory,
) -> NoPath:
    if error not in (codes.no_path, codes.out_of_bounds):
        return NoPath(Cause.REFUSED, f"refused: {codes.meaning(error)} (error {error})")
    names = {number: name for name, number in _CONSTRAINTS.items()}
    faults = []
    for it in NoPathAvailable.all_in(objects, codes):
        if it.form == it.ONLY_UNCONSTRAINED and error == codes.no_path:
            faults.append(Fault("together"))
        elif name := names.get(it.constraint):
            faults.append(
                Fault(
                    name, _nearest(name, it.suggestion) if it.form == it.SUGGESTED else None, index
                )
            )
    verdict = no_path(question, faults, directory, bounds=error == codes.out_of_bounds)
    number = NbPath.first_in(objects, codes)
    some = f"; it could find {number.count}" if number and number.count else ""
    # With nothing at fault it may simply not know the way, and another server might.
    cause = verdict.cause if faults or number or error != codes.no_path else Cause.UNKNOWN_ROUTER
    return replace(verdict, cause=cause, reason=f"found {verdict.reason}{some}")


def _nearest(constraint: str, suggestion: bytes) -> float | None:
    if constraint == "bandwidth":
        (rate,) = struct.unpack("!f", suggestion)
        return bits_per_second(rate) if 0 <= rate < 1e18 else None
    number = int.from_bytes(suggestion)
    if constraint == "diversity":
        return CORRELATIONS[number].value if number < len(CORRELATIONS) else None
    return number
