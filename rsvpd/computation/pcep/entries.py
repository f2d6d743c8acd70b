"""One LSP as a server knows it: what its client reports, and what the operator wants of it."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from msgspec import Struct
from msgspec.structs import replace

from rsvpd.address import Address, Prefix, unpack_address
from rsvpd.computation.pcep.associations import Groups, protection_in, read_groups
from rsvpd.computation.pcep.attributes import (
    Rules,
    read_course,
    read_goal,
    read_hops,
    read_rate,
    read_totals,
    sayable,
    write_attributes,
)
from rsvpd.computation.pcep.session import Session
from rsvpd.metrics import Metric
from rsvpd.paths.request import PathRequest
from rsvpd.paths.together import Path
from rsvpd.paths.topology import Link, LinkId
from rsvpd.route import Exclusion
from rsvpd.signaling.state import Node
from rsvpd.wire.pcep import errors
from rsvpd.wire.pcep.errors import Rejection
from rsvpd.wire.pcep.objects import (
    Bandwidth,
    Class,
    Ero,
    Lsp,
    Lspa,
    LspIdentifiers,
    MetricValue,
    Object,
    Rro,
    Tlv,
)
from rsvpd.wire.rsvp.errors import Error as RsvpError
from rsvpd.wire.rsvp.record_route import PROTECTION_IN_USE, flags_of, recorded_addresses

_MOST_HOPS = 256
_ECHOED = Class.OF, Class.LSPA, Class.BANDWIDTH, Class.BU, Class.METRIC
# RFC 8231 7.3.3
_LSP_ERRORS = {
    2: "the limit on its LSPs is reached",
    3: "too many updates are pending",
    4: "its parameters are unacceptable",
    5: "an internal error",
    6: "it was shut",
    7: "it was preempted",
    8: "signalling failed",
}


class Failure(NamedTuple):
    reason: str
    node: Address = 0  # these two are from RSVP
    error: RsvpError | None = None

    def describe(self, node: Node) -> str:
        if not self.error:
            return self.reason
        who = node.ted.directory.introduce(self.node)
        return f"{who} says: {node.codes.meaning(self.error)} (PathErr {self.error})"


class StateReport(Struct, frozen=True):
    identifiers: LspIdentifiers
    request: PathRequest
    hold_priority: int
    state: str = "down"
    flags: int = 0  # of its LSP object
    held: int = 0  # the bandwidth that it has, which may be less than it asks
    route: tuple[Address, ...] = ()
    repairers: tuple[Address, ...] = ()  # those hops that send it by a bypass
    totals: Mapping[Metric, float] = {}
    groups: Groups = {}
    stated: tuple[bytes, ...] = ()  # its constraints, as an update is to repeat them
    understood: bool = True  # none of them is beyond us
    failure: Failure | None = None

    @property
    def up(self) -> bool:
        return self.state in ("up", "active")

    @property
    def rising(self) -> bool:
        """It is being signalled on a path that it has already, as after a restart."""
        return self.state == "going-up" and bool(self.route)

    @property
    def created(self) -> bool:
        return bool(self.flags & Lsp.CREATED)

    @property
    def shut(self) -> bool:
        return not (self.flags & Lsp.ADMINISTRATIVE or self.identifiers.lsp_id or self.up)


class Plan(Struct, frozen=True):
    """An LSP that the server is to keep on a head end."""

    request: PathRequest
    hold_priority: int
    groups: Groups


class PendingPath(Struct, frozen=True):
    """A path that a client has been given, and is booked until its outcome is known."""

    links: Path
    bandwidth: int
    srp_id: int | None = None  # of the order; None if the client asked


class Reporter(Struct, eq=False):
    session: Session
    rules: Rules
    by_id: dict[int, "Entry"] = {}
    by_name: dict[str, "Entry"] = {}  # with those that are still to be created
    ordered: dict[int, "Entry"] = {}  # by SRP-ID
    last_srp_id: int = 0
    synchronized: bool = False


class Entry(Struct, eq=False):
    reporter: Reporter
    name: str
    report: StateReport
    plsp_id: int = 0  # until it has been reported
    delegated: bool = False
    plan: Plan | None = None
    told: Plan | None = None  # as it was last sent
    pending: PendingPath | None = None
    links: tuple[Link | None, ...] = ()  # of its route, if it is up or rising
    groups: Groups = {}
    misfit: bool = False  # it asks of a group what the others do not, or could not join it
    stale: bool = False  # a better path may have come since it was last looked at
    failures: int = 0
    resting: bool = False  # its client has just turned an order down
    suspects: frozenset[LinkId] = frozenset()  # of the orders that have failed in a row
    shares: bool = True  # a new LSP may use its bandwidth, which PCEP does not tell of FF style
    trouble: str | None = None
    gone: bool = False

    @property
    def request(self) -> PathRequest:
        reported = self.report.request
        request = self.plan.request if self.plan else reported
        failed = [it for it in reported.exclude if it.desired and self.plan]
        failed += [Exclusion("link", Prefix.host(far), True) for _, far in self.suspects]
        return replace(request, exclude=(*request.exclude, *failed)) if failed else request

    @property
    def hold_priority(self) -> int:
        return (self.plan or self.report).hold_priority

    @property
    def protecting(self) -> bool:
        return bool(protection_in(self.groups, protecting=True))

    @property
    def is_ours(self) -> bool:
        """Whether it is for the server to choose its path."""
        if not self.reporter.synchronized:
            return False
        return self.delegated and not self.report.shut if self.plsp_id else bool(self.plan)

    @property
    def is_out_of_line(self) -> bool:
        """Whether its client has yet to hear of the plan. One may not report all that it heard."""
        plan, report, dialect = self.plan, self.report, self.reporter.rules.dialect
        if not plan or self.told:
            return plan != self.told and plan is not None
        wanted, reported = (
            write_attributes(sayable(it.request, dialect), dialect, it.hold_priority)
            for it in (plan, report)
        )
        hard = tuple(it for it in report.request.exclude if not it.desired)
        return (wanted, plan.groups, {*plan.request.exclude}) != (reported, report.groups, {*hard})


def read_report(
    lsp: Lsp,
    identifiers: LspIdentifiers,
    objects: Sequence[bytes],
    rules: Rules,
    old: StateReport | None,
) -> StateReport:
    """Raises `Rejection`."""
    ero, rro, lspa = Ero.first_in(objects), Rro.first_in(objects), Lspa.first_in(objects)
    if ero is None:
        raise Rejection(errors.NO_ERO)
    actual, intended = _split(objects)
    width = Bandwidth.first_in(actual) or Bandwidth.first_in(reversed(intended))
    held = read_rate(width.rate) if width else None
    request = PathRequest(identifiers.sender, identifiers.destination, bandwidth=held or 0)
    stated, understood = tuple(raw for raw in intended if raw[0] in _ECHOED), True
    try:
        request = read_course(intended, read_goal(intended, request, Rules(rules.dialect)))
    except Rejection:
        understood = False
    hold = min(lspa.hold_priority, request.priority) if lspa else request.priority
    if old and not stated:  # a later report need not say it all again
        request = replace(old.request, source=request.source, to=request.to)
        stated, hold, understood = old.stated, old.hold_priority, old.understood
    subobjects = rro.subobjects if rro else ()
    recorded = tuple(recorded_addresses(subobjects))[:_MOST_HOPS]
    repairing = tuple(it for it in subobjects if flags_of(it) & PROTECTION_IN_USE)
    return StateReport(
        *(identifiers, request, hold, lsp.state, lsp.word & 0xFFF),
        held=request.bandwidth if held is None else held,
        route=recorded or tuple(hop.address for hop in read_hops(ero)),
        repairers=tuple(recorded_addresses(repairing))[:_MOST_HOPS],
        totals=read_totals(actual, rules.dialect),
        groups=read_groups(objects, old.groups if old else {}),
        stated=tuple(sorted(stated, key=lambda raw: _ECHOED.index(Class(raw[0])))),
        understood=understood,
        failure=failure_in(lsp),
    )


def _split(objects: Sequence[bytes]) -> tuple[list[bytes], list[bytes]]:
    """What it has, and what it asks.

    RFC 8231 6.1 has the RRO between the two, but routers that follow its drafts put it last.
    """
    classes = [raw[0] for raw in objects]
    cut = classes.index(Class.RRO) if Class.RRO in classes else 0
    aims_follow = any(not it.flags & it.BOUND for it in MetricValue.all_in(objects[cut:]))
    actual: list[bytes] = []
    intended: list[bytes] = []
    for index, raw in enumerate(objects):
        has = False
        if raw[0] == Class.BANDWIDTH:
            has = raw[1] >> 4 != 1 or (index < cut and Class.BANDWIDTH in classes[cut:])
        elif raw[0] == Class.METRIC and index < cut and (value := MetricValue.first_in([raw])):
            computed = value.flags & value.COMPUTED and any(value.word)
            has = not value.flags & value.BOUND and bool(aims_follow or computed)
        (actual if has else intended).append(raw)
    return actual, intended


def failure_in(value: Object) -> Failure | None:
    """What the TLVs of an LSP or PCEP-ERROR object say has gone wrong."""
    spec = value.tlv(Tlv.RSVP_ERROR_SPEC) or b""
    if len(spec) in (12, 24):  # one ERROR_SPEC, of either family (RFC 2205 A.5)
        return Failure(
            "", unpack_address(spec[4:-4]), RsvpError(spec[-3], int.from_bytes(spec[-2:]))
        )
    code = value.tlv(Tlv.LSP_ERROR_CODE)
    return (
        Failure(_LSP_ERRORS.get(int.from_bytes(code), "its own events may say why"))
        if code
        else None
    )
