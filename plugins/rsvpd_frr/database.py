"""What an IGP's database says, in terms that OSPF and IS-IS share, and the links that follow.

FRR has a TE database of its own, which is not used: in 8.4 it loses edges on broadcast links and at
area borders, and cuts OSPF's costs to eight bits. The link-state database has no such gaps.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from msgspec import Struct
from msgspec.structs import replace

from rsvpd.plugin import Address, Border, Igp, IgpLink, Link, Prefix, Reach, Skipped, parse_address
from rsvpd_frr.attributes import TeLink

NO_TE = "it has no TE information"


class Adjacency(Struct, frozen=True):
    """One router's side of a link. Nodes are named as the IGP names them."""

    area: str
    node: str
    neighbor: str  # a router, or the pseudonode of a broadcast link
    metric: int
    local: Address | None
    remote: Address | None
    values: dict[str, Any] | None  # None if it has no TE information
    router: Address | None  # its TE router ID
    broadcast: bool = False
    overloaded: bool = False


class Database(Struct):
    adjacencies: list[Adjacency] = []
    members: dict[tuple[str, str], set[str]] = {}  # by area and pseudonode
    names: dict[Address, str] = {}
    reaches: list[Reach] = []  # by the IGP's names for their routers
    summaries: list[Reach] = []  # those of them that lie in other areas
    guesses: list[Reach] = []  # routers that may lead to other areas, and do not say
    strays: list[Skipped] = []  # TE links with no adjacency
    puzzles: dict[str, str] = {}  # the first of each kind of thing that was not understood

    def puzzled(self, router: str, link: TeLink) -> None:
        for kind, puzzle in link.puzzles.items():
            self.puzzles.setdefault(kind, f"in a TE link of {router}, {puzzle}")


def links_in(database: Database) -> Iterator[Link | Skipped]:
    for near, fars in _pairs(database):
        if near.router is None:
            continue  # nothing could name it; its neighbours' links to it show as skipped
        if not fars:
            yield Skipped(near.router, near.local, near.remote, "no far end advertises it")
        for far in fars:
            yield _link(near.router, near, far, len(fars))
    yield from database.strays


def igp_in(database: Database) -> Igp:
    """With the links that have no TE information too, since IP packets take them."""
    ids = _router_ids(database)
    links = (
        IgpLink(
            *(near.router or near.node, far.router or far.node, near.metric, near.area),
            local=near.local,
            remote=near.remote or far.local,
        )
        for near, fars in _pairs(database)
        for far in fars
        if not near.overloaded
    )
    reaches = (replace(it, router=ids.get(it.router, it.router)) for it in database.reaches)
    return Igp(tuple(links), tuple(reaches))


def borders_in(database: Database) -> Iterator[Border]:
    ids = _router_ids(database)
    for reaches, guessed in (database.summaries, False), (database.guesses, True):
        for it in reaches:
            if it.router in ids:
                yield Border(ids[it.router], it.prefix, it.cost, it.area if guessed else None)


def prefix_of(address: str, mask: str | int) -> Prefix:
    """`mask` is a length, or is written as an address."""
    length = parse_address(mask).bit_count() if isinstance(mask, str) and "." in mask else mask
    return Prefix.parse(f"{address}/{length}").network


def _router_ids(database: Database) -> dict[Address | str, Address]:
    return {it.node: it.router for it in database.adjacencies if it.router}


def _pairs(database: Database) -> Iterator[tuple[Adjacency, list[Adjacency]]]:
    """A dead router's word lingers, so a link counts only if both its ends tell of it."""
    toward: dict[tuple[str, str], list[Adjacency]] = defaultdict(list)
    for it in database.adjacencies:
        if not it.broadcast or it.node in database.members.get((it.area, it.neighbor), ()):
            toward[it.area, it.neighbor].append(it)
    for near in database.adjacencies:
        if near.broadcast:
            attached = toward[near.area, near.neighbor]
            yield near, [it for it in attached if it is not near] if near in attached else []
        else:
            yield near, _facing(near, toward[near.area, near.node])


def _facing(near: Adjacency, inbound: list[Adjacency]) -> list[Adjacency]:
    """The other side of a point-to-point link. Addresses tell parallel links apart."""
    fars = [
        far
        for far in inbound
        if far.node == near.neighbor and _agree(near.remote, far.local)
        if _agree(near.local, far.remote)
    ]
    return [far for far in fars if far.local and far.local == near.remote] or fars


def _agree(one: Address | None, other: Address | None) -> bool:
    return None in (one, other) or one == other


def _link(router: Address, near: Adjacency, far: Adjacency, candidates: int) -> Link | Skipped:
    if near.values is None or near.local is None:
        reason = NO_TE
    elif far.values is None or far.local is None:
        reason = "its far end has no TE information"
    elif far.router is None:
        reason = "its far end has no TE router ID"
    elif candidates > 1 and not near.broadcast:
        reason = "it has no remote address, and there are parallel links"
    elif near.overloaded:
        reason = "its router is overloaded"
    else:
        values: dict[str, Any] = {"te_metric": near.metric, "igp_metric": near.metric} | near.values
        return Link(router, far.router, near.local, far.local, **values)
    return Skipped(router, near.local, far.local or far.router, reason)
