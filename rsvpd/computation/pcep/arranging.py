"""Choosing paths for LSPs that must keep apart, or for one alone. It changes nothing.

The fewest move that can. First those in need look for a way round the others; then all move
together; and if that fails too, each does what it can.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import reduce
from itertools import combinations, takewhile
from operator import or_
from typing import NamedTuple, TypeAlias

from msgspec import Struct
from msgspec.structs import replace

from rsvpd.computation.pcep.associations import protection_in
from rsvpd.computation.pcep.attributes import loosened
from rsvpd.computation.pcep.database import Database
from rsvpd.computation.pcep.entries import Entry
from rsvpd.paths.graph import Budget, Work
from rsvpd.paths.prune import barred_links
from rsvpd.paths.request import (
    Cause,
    Diversity,
    Fault,
    FoundPath,
    NoPath,
    PathAnswer,
    PathRequest,
)
from rsvpd.paths.search import improves, search
from rsvpd.paths.together import Path, apart, barred_by, passes, shared_by
from rsvpd.paths.topology import Link, Topology
from rsvpd.route import Hop
from rsvpd.text import listing
from rsvpd.wire.pcep.objects import Association

_BUDGET = 200_000


class Apart(NamedTuple):
    diversity: Diversity
    strict: bool


class Member(Struct, eq=False):
    """An LSP, as it stood when the search began."""

    entry: Entry
    request: PathRequest
    path: Path | None  # that it has or has been promised, if that is sound
    movable: bool
    needy: bool  # of an order, even for the same path
    others: dict["Member", Apart] = {}


Outcome: TypeAlias = dict[Entry, Path | NoPath | None]  # None: it is well where it is


def members_of(database: Database, entries: Sequence[Entry], topology: Topology) -> list[Member]:
    """In the order in which they have their way."""
    members = {it: _member(database, it, topology) for it in entries}
    for entry, member in members.items():
        for other, role in database.partners(entry, Association.DISJOINT):
            if other in members:
                known = member.others.get(members[other], Apart(role.diversity, role.strict))
                both = known.diversity | role.diversity, known.strict or role.strict
                member.others[members[other]] = Apart(*both)
    ranked = sorted(members.values(), key=_rank)
    for index, member in enumerate(ranked):
        if member.path and _clashes(topology, member, ranked[:index]):
            member.needy |= member.movable
    return ranked


def arrange(topology: Topology, members: Sequence[Member], margin: float) -> Work[Outcome]:
    """`margin` is the gain, in percent, that is worth a move."""
    movable = [it for it in members if it.movable]
    # One whose head end is looking for a path is left room for it.
    waiting = [
        it
        for it in members
        if not (it.movable or it.path or it.entry.report.up or it.entry.report.shut)
    ]
    needy = [it for it in members if it.needy or it in waiting]
    stale = any(it.entry.stale for it in movable)
    if not movable or not (needy or stale):
        return dict.fromkeys(it.entry for it in movable)
    if len(members) > 1:
        found = (yield from _together(topology, needy)) if needy else None
        found = found or (yield from _all_together(topology, members, movable + waiting))
        if found:
            moves = {it: path for it, path in found.items() if it.movable}
            gains = (
                sum(_gain(it, path) for it, path in moves.items() if _precedence(it) == rank)
                for rank in sorted(set(map(_precedence, moves)))
            )
            worth = bool(needy) or max(takewhile(lambda it: it >= 0, gains), default=0) > margin
            chosen = {it: path for it, path in moves.items() if worth and _is_news(it, path)}
            return {it.entry: chosen.get(it) for it in movable}
    outcome: Outcome = {}
    for member in movable:
        outcome[member.entry] = found_alone = yield from _alone(topology, member, margin)
        if isinstance(found_alone, tuple):  # the others are looked at again when it has moved
            break
    return outcome


def held_back(topology: Topology, members: Sequence[Member], outcome: Outcome) -> set[Entry]:
    """The moves that must wait for another, since any order may fail.

    A protection LSP follows its working LSP, and a strict partner's path is taken only once that
    has left it. Where sound paths are to be exchanged, no order of moves would help.
    """
    moves = {it: path for it in members if isinstance(path := outcome.get(it.entry), tuple)}
    promised = {it: it.entry.pending.links for it in members if it.entry.pending}
    leaving = {it: path for it, path in (promised | moves).items() if not it.entry.protecting}

    def waits_for(member: Member, other: Member) -> bool:
        rule, present = member.others[other], _known(topology, other.entry.links) or ()
        taken = shared_by(topology, moves[member], present, rule.diversity)
        exchanged = shared_by(topology, leaving[other], member.path or (), rule.diversity)
        return bool(rule.strict and taken and not exchanged)

    followers = {it for it in moves if any(_protects(it, other) for other in moves)}
    waiting = {it for it in moves if any(waits_for(it, k) for k in it.others if k in leaving)}
    in_a_circle = not promised and (waiting | followers) == moves.keys()
    return {it.entry for it in (followers if in_a_circle else followers | waiting)}


def beside_others(topology: Topology, member: Member) -> Work[PathAnswer]:
    """Its best path with the others where they are. A group that is not strict gives way."""
    loose = [it.diversity for it in member.others.values() if not it.strict]
    most = reduce(or_, loose, Diversity(0))
    found: PathAnswer = NoPath(Cause.NO_ROUTE, "")
    for limit in most, *most.weaker:
        fixed = {
            other: it.diversity if it.strict else (limit & it.diversity or limit & Diversity.LINK)
            for other, it in member.others.items()
            if not _protects(other, member)
        }
        found = yield from _search(topology, _avoiding(topology, member, fixed))
        if isinstance(found, FoundPath):
            return found
    if any(it.path for it in member.others):
        found = yield from _search(topology, member.request)
    if isinstance(found, NoPath):
        return found
    names = listing(it.entry.name for it, rule in member.others.items() if rule.strict)
    return NoPath(Cause.NO_ROUTE, f"no path is disjoint from {names}", (Fault("disjointness"),))


def overlap_of(topology: Topology, member: Member) -> str | None:
    """In words, if it is not as far from its group as is asked."""
    names = [it.entry.name for it in member.others if _clashes(topology, member, [it])]
    return f"it is not disjoint from {listing(names)}" if names else None


def _member(database: Database, entry: Entry, topology: Topology) -> Member:
    report, pending = entry.report, entry.pending
    partners = [it for it, _ in database.partners(entry, Association.PROTECTION)]
    sharing = [*partners, entry] if entry.shares else []  # they are LSPs of one session
    held = {link.id: it.report.held for it in sharing for link in it.links if link}
    request = replace(loosened(topology, entry.request), held=held)
    path = _known(topology, (pending or entry).links)
    # The path of a protection LSP is chosen once that of its working LSP has settled.
    early = entry.protecting and any(it.pending or not it.plsp_id for it in partners)
    movable = entry.is_ours and not (pending or entry.resting or early or report.rising)
    if path and movable and not _serves(topology, request, path):
        path = None
    short = report.held < request.bandwidth or entry.is_out_of_line
    return Member(entry, request, path, movable, movable and (path is None or short))


def _known(topology: Topology, links: Iterable[Link | None]) -> Path | None:
    """As they are now, if the topology has them all."""
    known = [topology.links.get(it.id) if it else None for it in links]
    return tuple(filter(None, known)) if known and None not in known else None


def _serves(topology: Topology, request: PathRequest, path: Path) -> bool:
    barred = barred_links(topology, request) if request.exclude else ()
    return (
        not request.unmet(path)
        and all(request.affinities.admit(it.groups) and it.id not in barred for it in path)
        and passes(topology.directory, (it.remote for it in path), request.via)
    )


def _rank(member: Member) -> tuple[bool, ...]:
    return member.entry.protecting, member.movable, not _is_shortest(member), member.path is None


def _precedence(member: Member) -> tuple[bool, bool]:
    """Working LSPs before protection LSPs, and `shortest` ones before the rest (RFC 8800 5.2)."""
    return member.entry.protecting, not _is_shortest(member)


def _is_shortest(member: Member) -> bool:
    groups = member.entry.groups.items()
    return any(role.shortest for group, role in groups if group.kind == Association.DISJOINT)


def _protects(one: Member, other: Member) -> bool:
    groups = protection_in(one.entry.groups, protecting=True)
    return one is not other and any(it in other.entry.groups for it in groups)


def _clashes(topology: Topology, member: Member, others: Iterable[Member]) -> bool:
    return any(
        shared_by(topology, member.path, it.path, member.others[it].diversity)
        for it in others
        if member.path and it.path and it in member.others
    )


def _is_news(member: Member, path: Path) -> bool:
    """Whether an order for this path would tell its client anything."""
    entry = member.entry
    same = [it.id for it in path] == [it and it.id for it in entry.links]
    return not same or entry.report.held < member.request.bandwidth or entry.is_out_of_line


def _gain(member: Member, path: Path) -> float:
    request, aim = member.request, member.request.objectives[0]
    old, new = request.total(member.path or (), aim), request.total(path, aim)
    return 0 if old is None or new is None else aim.gain(old, new)


def _avoiding(topology: Topology, member: Member, fixed: Mapping[Member, Diversity]) -> PathRequest:
    request = member.request
    for other, diversity in fixed.items():
        if other.path and diversity:
            barred = barred_by(topology, other.path, request, diversity)
            request = replace(request, avoid_links=request.avoid_links | barred)
    return request


def _search(topology: Topology, request: PathRequest) -> Work[PathAnswer]:
    """Local protection is only desired (RFC 5440 7.11), so a link with no way round will do."""
    found = yield from search(topology, request)
    if isinstance(found, NoPath) and request.protected:
        return (yield from search(topology, replace(request, protected=False)))
    return found


def _together(topology: Topology, moving: Sequence[Member]) -> Work[dict[Member, Path] | None]:
    requests = []
    for member in moving:
        fixed = {it: rule.diversity for it, rule in member.others.items() if it not in moving}
        request = replace(_avoiding(topology, member, fixed), protected=False)
        if _is_shortest(member):
            request = _pinned(request, (yield from _search(topology, member.request)))
        requests.append(request)
    pairs = {
        (i, j): one.others[other].diversity
        for (i, one), (j, other) in combinations(enumerate(moving), 2)
        if other in one.others
    }
    budget = Budget(_BUDGET)
    # A working LSP has its best path if that leaves room for its protection.
    leaders = [i for i, it in enumerate(moving) if any(_protects(k, it) for k in moving)]
    led = list(requests)
    for index in leaders:
        led[index] = _pinned(led[index], (yield from _search(topology, led[index])))
    for asked in [led, requests] if leaders else [requests]:
        if paths := (yield from apart(topology, asked, pairs, budget)):
            return dict(zip(moving, paths, strict=True))
    return None


def _all_together(
    topology: Topology, members: Sequence[Member], moving: Sequence[Member]
) -> Work[dict[Member, Path] | None]:
    """A standby that its head end chose will be chosen again when the working LSP has moved."""
    followers = [it for it in members if it not in moving and any(_protects(it, k) for k in moving)]
    return _together(topology, [*moving, *followers])


def _pinned(request: PathRequest, best: PathAnswer) -> PathRequest:
    hops = (Hop(link.remote) for link in best.links) if isinstance(best, FoundPath) else request.via
    return replace(request, via=tuple(hops))


def _alone(topology: Topology, member: Member, margin: float) -> Work[Path | NoPath | None]:
    if not (member.needy or member.entry.stale):
        return None
    found = yield from beside_others(topology, member)
    if isinstance(found, NoPath):
        return found if member.needy else None
    if member.needy or not member.path:
        return found.links if _is_news(member, found.links) else None
    return found.links if improves(found, FoundPath(member.path), member.request, margin) else None
