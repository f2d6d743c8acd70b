"""IS-IS's LSPs, with their extended reachability (RFC 5305), from isisd's text or its JSON.

An LSP is headed by its router's hostname, cut short, while neighbours are given by system ID. So
routers go by their whole hostname here, and pseudonodes by that label. Two may share a name, and
their addresses then tell them apart.
"""

import re
from collections.abc import Iterable, Iterator
from typing import Any

from msgspec import Struct, convert, field, json

from rsvpd.plugin import Prefix, Reach, parse_address
from rsvpd_frr.attributes import TeLink, te_link
from rsvpd_frr.database import Adjacency, Database
from rsvpd_frr.labels import pairs_in_json, pairs_in_text
from rsvpd_frr.release import Release

SUMMARY = "show isis database"
TEXT = ("show isis hostname", "show isis database detail")
JSON = ("show isis hostname", "show isis database detail json")

_LABEL_LENGTH = 14
_LARGEST_LINK = 24  # a shorter prefix round a router's own address is taken for a summary
_DEFAULT_ROUTE = Prefix.parse("0.0.0.0/0")
_SYSTEM = r"[0-9a-f]{4}\.[0-9a-f]{4}\.[0-9a-f]{4}"
_HOST = re.compile(rf"^[\d *]+ ({_SYSTEM}) (.*?) *$", re.M)
_LEVEL = re.compile(r"^IS-IS Level-(\d) link-state database:$", re.M)
_HEADER = re.compile(
    r"^(?P<id>.{1,14}\.[0-9a-f]{2}-[0-9a-f]{2})(?P<own>[ *]+)\d+ +"
    r"(?P<issue>0x\w+ +0x\w+) +(?P<purged>\(?)\d+\)? +(?P<bits>\d/\d/\d)$",
    re.M,
)
_HOSTNAME = re.compile(r"^  Hostname: (.+)", re.M)
_ROUTER_ID = re.compile(r"^  TE Router ID: (\d+\.\d+\.\d+\.\d+)$", re.M)
_REACH = re.compile(
    rf"^  Extended Reachability: ({_SYSTEM}\.\w\w) \(Metric: (\d+)\)\n((?:    .*\n)*)", re.M
)
_PREFIX = re.compile(r"^  Extended IP Reachability: ([\d./]+) \(Metric: (\d+)\)( Down)?", re.M)
# In the order of preference (RFC 5302 3.2), and all after OSPF's routes, as zebra has them.
_LEVEL_1, _LEVEL_2, _LEAKED, _ATTACHED = range(2**32, 2**32 + 4)


class _Reach(Struct):
    neighbor: str  # a system ID and a circuit
    metric: int
    te: TeLink


class _Prefix(Struct, rename="camel"):
    ip_reach: str
    ip_reach_metric: int
    down: bool = False  # it was leaked from level 2
    mt_id: str = "Extended"


class _Lsp(Struct):
    level: int
    id: str  # as in "chi.00-00": a label, a circuit that is 00 for a router, and a fragment
    bits: str  # attached, partition repair and overload, as in "1/0/0"
    own: bool
    hostname: str | None
    router_id: str | None
    reached: list[_Reach]
    prefixes: list[_Prefix]


class _JsonId(Struct):
    id: str
    own: str = ""


class _JsonLsp(Struct, rename="camel"):
    lsp: _JsonId
    holdtime: int | str  # "(40)" once it is purged
    bits: str = field(name="attPOl")
    hostname: str | None = None
    te_router_id: str | None = None
    ext_reach: list[dict[str, Any]] = []
    ext_ip_reach: list[_Prefix] = []


class _JsonReach(Struct, rename="camel"):
    id: str
    metric: int
    mt_id: str


class _JsonLevel(Struct):
    id: int = 0
    lsps: list[_JsonLsp] = []


class _JsonArea(Struct):
    levels: list[_JsonLevel] = []


class _Answer(Struct):
    areas: list[_JsonArea] = []


def version(summary: str) -> object:
    """It changes when any LSP does, and not as they age."""
    return [it.group("id", "issue", "purged") for it in _HEADER.finditer(summary)]


def parse_text(release: Release, hostnames: str, details: str) -> Database:
    return _database(hostnames, _in_text(details, release))


def parse_json(release: Release, hostnames: str, details: str) -> Database:
    """Raises `ValueError` if it has another shape."""
    return _database(hostnames, _in_json(details, release))


def _database(hostnames: str, fragments: Iterable[_Lsp]) -> Database:
    names = dict(_HOST.findall(hostnames))
    known = set(names.values())

    def node(system: str, circuit: str) -> str:
        name = names.get(system, system)
        return f"{name if circuit == '00' else name[:_LABEL_LENGTH].rstrip()}.{circuit}"

    database, lsps = Database(), _joined(fragments)
    for lsp in lsps:
        level, label, circuit = str(lsp.level), lsp.id[:-6].rstrip(), lsp.id[-5:-3]
        if circuit != "00":
            members = database.members.setdefault((level, f"{label}.{circuit}"), set())
            members.update(node(it.neighbor[:-3], "00") for it in lsp.reached)
            continue
        router = parse_address(lsp.router_id) if lsp.router_id else None
        name = lsp.hostname.rstrip() if lsp.hostname and lsp.hostname.rstrip() in known else label
        if router and lsp.hostname:
            database.names[router] = lsp.hostname
        overloaded = lsp.bits.endswith("1") and not lsp.own  # it bars transit, not what we send
        if lsp.level == 1 and lsp.bits.startswith("1") and not overloaded:  # RFC 1195 3.2
            database.reaches.append(Reach(f"{name}.00", _DEFAULT_ROUTE, 0, level, _ATTACHED))
        for own in lsp.prefixes:
            rank = _LEVEL_2 if lsp.level == 2 else _LEAKED if own.down else _LEVEL_1
            prefix, cost = Prefix.parse(own.ip_reach).network, own.ip_reach_metric
            database.reaches.append(Reach(f"{name}.00", prefix, cost, level, rank))
        for it in lsp.reached:
            database.puzzled(lsp.router_id or "a router", it.te)
            system, _, circuit = it.neighbor.rpartition(".")
            broadcast = circuit != "00"
            database.adjacencies.append(
                Adjacency(
                    *(level, f"{name}.00", node(system, circuit), it.metric, it.te.local),
                    remote=None if broadcast else it.te.remote,
                    values=it.te.values if it.te.local else None,
                    router=router,
                    broadcast=broadcast,
                    overloaded=overloaded,
                )
            )
    _find_borders(database, in_level_2=any(it.own and it.level == 2 for it in lsps))
    return database


def _find_borders(database: Database, *, in_level_2: bool) -> None:
    """A level-1 area's prefixes need not be in level 2, and FRR does not put them there.

    Nor does a level-2 LSP say whether its router is in level 1 too, so any may lead there.
    """
    if not in_level_2:
        database.summaries = [it for it in database.reaches if it.rank in (_LEAKED, _ATTACHED)]
        return
    near = {it.node for it in database.adjacencies if it.area == "1"}
    own = {(it.node, address) for it in database.adjacencies for address in (it.router, it.local)}
    held = {
        (node, Prefix(address, length).network)
        for node, address in own
        for length in range(_LARGEST_LINK, 33)
        if address
    }
    far = [it for it in database.reaches if it.rank == _LEVEL_2 and it.router not in near]
    database.summaries = [it for it in far if (it.router, it.prefix) not in held]
    routers = {it.node for it in database.adjacencies} - near
    database.guesses = [Reach(it, _DEFAULT_ROUTE, 0, "2") for it in sorted(routers)]


def _joined(fragments: Iterable[_Lsp]) -> list[_Lsp]:
    """Fragments follow their first, and mean nothing without it."""
    lsps: list[_Lsp] = []
    for it in fragments:
        if it.id.endswith("-00"):
            lsps.append(it)
        elif lsps and (lsps[-1].level, lsps[-1].id[:-3]) == (it.level, it.id[:-3]):
            first = lsps[-1]
            first.hostname = first.hostname or it.hostname
            first.router_id = first.router_id or it.router_id
            first.reached += it.reached
            first.prefixes += it.prefixes
    return lsps


def _in_text(details: str, release: Release) -> Iterator[_Lsp]:
    parts = _LEVEL.split(details)
    for level, text in zip(parts[1::2], parts[2::2], strict=True):
        headers = list(_HEADER.finditer(text))
        for header, following in zip(headers, [*headers[1:], None], strict=False):
            if header["purged"]:
                continue
            body = text[header.end() : following.start() if following else None]
            hostname, router_id = _HOSTNAME.search(body), _ROUTER_ID.search(body)
            yield _Lsp(
                *(int(level), header["id"], header["bits"], "*" in header["own"]),
                hostname=hostname[1] if hostname else None,
                router_id=router_id[1] if router_id else None,
                reached=[
                    _Reach(neighbor, int(metric), te_link(pairs_in_text(te), release))
                    for neighbor, metric, te in _REACH.findall(body)
                ],
                prefixes=[
                    _Prefix(prefix, int(metric), bool(down))
                    for prefix, metric, down in _PREFIX.findall(body)
                ],
            )


def _in_json(details: str, release: Release) -> Iterator[_Lsp]:
    for area in json.decode(details, type=_Answer).areas:
        for level in area.levels:
            for it in level.lsps:
                if str(it.holdtime).startswith("("):
                    continue
                reached = [
                    _Reach(reach.id, reach.metric, te_link(pairs_in_json(keys), release))
                    for keys in it.ext_reach
                    if (reach := convert(keys, _JsonReach)).mt_id == "Extended"
                ]
                prefixes = [own for own in it.ext_ip_reach if own.mt_id == "Extended"]
                head = level.id, it.lsp.id, it.bits, "*" in it.lsp.own
                yield _Lsp(*head, it.hostname, it.te_router_id, reached, prefixes)
