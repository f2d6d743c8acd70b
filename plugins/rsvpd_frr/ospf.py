"""OSPF's router, network and TE LSAs (RFC 3630), from ospfd's text or its JSON."""

import re
from collections.abc import Iterable, Iterator
from typing import Any, TypeAlias, TypeVar

from msgspec import Struct, field, json

from rsvpd.plugin import Prefix, Reach, Skipped, parse_address
from rsvpd_frr.attributes import TeLink, te_link
from rsvpd_frr.database import Adjacency, Database, prefix_of
from rsvpd_frr.labels import pairs_in_json, pairs_in_text
from rsvpd_frr.release import Release

SUMMARY = "show ip ospf database"
_KINDS = "summary", "external", "router", "network", "opaque-area"
TEXT = tuple(f"{SUMMARY} {kind}" for kind in _KINDS)
JSON = (*TEXT[:2], *(f"{command} json" for command in TEXT[2:]))

_MAX_AGE = 3600
_ROW = re.compile(r"^([\d.]+ +[\d.]+) +(\d+) (0x\w+ 0x\w+)", re.M)
_AREA = re.compile(r"^ +\S.* \(Area ([\d.]+).*\)$", re.M)
_AGE = re.compile(r"^  LS age: (\d+)", re.M)
_ORIGIN = re.compile(r"Advertising Router: ([\d.]+)")
_LSA_ID = re.compile(r"Link State ID: ([\d.]+)")
_ATTACHED = re.compile(r"Attached Router: ([\d.]+)")
_ROUTER_LINK = re.compile(
    r"Link connected to: (a Transit Network|another Router).*\n.*: ([\d.]+)\n.*: ([\d.]+)\n"
    r".*\n +TOS 0 Metric: (\d+)"
)
_STUB = re.compile(r"Stub Network\n.*: ([\d.]+)\n.*: ([\d.]+)\n.*\n +TOS 0 Metric: (\d+)")
_MASK = re.compile(r"Network Mask: /(\d+)")
_METRIC = re.compile(r"Metric: (\d+)")
_BACKBONE, _UNREACHABLE = "0.0.0.0", 0xFFFFFF
_INTRA_AREA, _INTER_AREA, _EXTERNAL_1, _EXTERNAL_2 = range(4)  # in the order of preference
_TE_BODY = re.compile(r"Opaque-Type [16] .*?Opaque-Info: [^\n]*\n(.*)", re.S)


class _RouterLink(Struct, rename="camel"):
    tos0_metric: int = field(name="tos0Metric")
    link_type: str
    router_interface_address: str = ""
    neighbor_router_id: str = ""
    designated_router_address: str = ""
    network_address: str = ""
    network_mask: str = ""


class _Lsa(Struct, rename="camel"):
    lsa_age: int
    advertising_router: str
    link_state_id: str
    router_links: dict[str, _RouterLink] = {}
    attached: dict[str, Any] = field(name="attchedRouters", default={})  # so FRR spells it
    attached_routers: dict[str, Any] = {}
    network_mask: int = 0
    opaque_values: dict[str, Any] = {}


class _Areas(Struct):
    areas: dict[str, list[_Lsa]] = {}


class _Answer(Struct, rename="camel"):
    router_link_states: _Areas = field(default_factory=_Areas)
    network_link_states: _Areas = field(default_factory=_Areas)
    area_local_opaque_lsa: _Areas = field(default_factory=_Areas)


_T = TypeVar("_T")
_Listed: TypeAlias = Iterable[tuple[str, str, _T]]  # by area, and by origin or pseudonode


def version(summary: str) -> object:
    """It changes when any LSA does, and not as they age."""
    return [(lsa, issue) for lsa, age, issue in _ROW.findall(summary) if int(age) < _MAX_AGE]


def parse_text(
    release: Release, summaries: str, externals: str, routers: str, networks: str, opaque: str
) -> Database:
    database = _database(
        ((area, node, _router_links(lsa)) for area, node, lsa in _in_text(routers)),
        (
            (area, pseudonode[1], (int(mask[1]), _ATTACHED.findall(lsa)))
            for area, _, lsa in _in_text(networks)
            if (pseudonode := _LSA_ID.search(lsa)) and (mask := _MASK.search(lsa))
        ),
        (
            (area, node, te_link(pairs_in_text(body[1]), release))
            for area, node, lsa in _in_text(opaque)
            if (body := _TE_BODY.search(lsa))
        ),
    )
    return _with_distant_prefixes(database, summaries, externals)


def parse_json(
    release: Release, summaries: str, externals: str, routers: str, networks: str, opaque: str
) -> Database:
    """Raises `ValueError` if it has another shape."""
    decode = json.Decoder(_Answer).decode
    database = _database(
        (
            (area, lsa.advertising_router, lsa.router_links.values())
            for area, lsa in _in_json(decode(routers).router_link_states)
        ),
        (
            (area, lsa.link_state_id, (lsa.network_mask, lsa.attached | lsa.attached_routers))
            for area, lsa in _in_json(decode(networks).network_link_states)
        ),
        (
            (area, lsa.advertising_router, te_link(pairs_in_json(_te_tlvs(lsa)), release))
            for area, lsa in _in_json(decode(opaque).area_local_opaque_lsa)
            if lsa.link_state_id.startswith(("1.", "6."))  # TE, and inter-AS TE
        ),
    )
    return _with_distant_prefixes(database, summaries, externals)


def _database(
    routers: _Listed[Iterable[_RouterLink]],
    networks: _Listed[tuple[int, Iterable[str]]],
    opaque: _Listed[TeLink],
) -> Database:
    database = Database()
    te_ids, te_links = {}, {}
    for area, node, it in opaque:
        database.puzzled(node, it)
        if it.router:
            te_ids[node] = it.router
        if it.local or it.values:
            te_links[area, node, it.local] = it
    subnets = {}
    for area, pseudonode, (length, attached) in networks:
        subnets[area, pseudonode] = prefix_of(pseudonode, length)
        database.members.setdefault((area, pseudonode), set()).update(attached)
    strays = dict(te_links)
    for area, node, links in routers:
        router = te_ids.get(node) or parse_address(node)
        for link in links:
            broadcast = link.link_type.startswith("a Transit Network")
            subnet = subnets.get((area, link.designated_router_address)) if broadcast else None
            if link.network_address:
                subnet = prefix_of(link.network_address, link.network_mask)
            if subnet:
                database.reaches.append(Reach(node, subnet, link.tos0_metric, area, _INTRA_AREA))
            if not (broadcast or link.link_type.startswith("another Router")):
                continue
            local = parse_address(link.router_interface_address)
            strays.pop((area, node, local), None)
            te = te_links.get((area, node, local))
            neighbor = link.designated_router_address if broadcast else link.neighbor_router_id
            database.adjacencies.append(
                Adjacency(
                    *(area, node, neighbor, link.tos0_metric, local),
                    remote=te.remote if te and not broadcast else None,
                    values=te.values if te else None,
                    router=router,
                    broadcast=broadcast,
                )
            )
    for (_, node, _), it in strays.items():
        router, far = te_ids.get(node) or parse_address(node), it.remote or it.asbr
        database.strays.append(Skipped(router, it.local, far, "OSPF has no adjacency on it"))
    return database


def _with_distant_prefixes(database: Database, summaries: str, externals: str) -> Database:
    """Those of other areas (RFC 2328 16.2), and those from outside OSPF (16.4)."""
    areas: dict[str, set[str]] = {}
    for it in database.adjacencies:
        areas.setdefault(it.node, set()).add(it.area)
    is_border = len(set().union(*areas.values())) > 1
    for area, node, lsa in _in_text(summaries):
        if (found := _announced(lsa)) and (area == _BACKBONE or not is_border):
            database.summaries.append(Reach(node, *found, area, _INTER_AREA))
    database.reaches += database.summaries
    reaches, elsewhere = [], set()
    for node, lsa in _live(externals):
        if not (found := _announced(lsa)):
            continue
        prefix, cost = found
        if node not in areas or "Forward Address: 0.0.0.0" not in lsa:
            elsewhere.add(prefix)  # where its packets leave cannot be seen from here
        cost, rank = (0, _EXTERNAL_2 + cost) if "Metric Type: 2" in lsa else (cost, _EXTERNAL_1)
        reaches += [Reach(node, prefix, cost, area, rank) for area in sorted(areas.get(node, ()))]
    database.reaches += (it for it in reaches if it.prefix not in elsewhere)
    return database


def _announced(lsa: str) -> tuple[Prefix, int] | None:
    address, mask, metric = (it.search(lsa) for it in (_LSA_ID, _MASK, _METRIC))
    if address and mask and metric and int(metric[1]) < _UNREACHABLE:
        return prefix_of(address[1], mask[1]), int(metric[1])
    return None


def _in_text(text: str) -> Iterator[tuple[str, str, str]]:
    return ((area, *it) for area, listed in _sections(_AREA, text) for it in _live(listed))


def _live(text: str) -> Iterator[tuple[str, str]]:
    """The origin and the text of each LSA that has not been flushed."""
    for age, lsa in _sections(_AGE, text):
        if int(age) < _MAX_AGE and (origin := _ORIGIN.search(lsa)):
            yield origin[1], lsa


def _sections(heading: re.Pattern[str], text: str) -> Iterator[tuple[str, str]]:
    parts = heading.split(text)
    return zip(parts[1::2], parts[2::2], strict=True)


def _router_links(lsa: str) -> Iterator[_RouterLink]:
    for kind, far, local, metric in _ROUTER_LINK.findall(lsa):
        yield _RouterLink(int(metric), kind, local, far, far)
    for address, mask, metric in _STUB.findall(lsa):
        yield _RouterLink(int(metric), "Stub Network", network_address=address, network_mask=mask)


def _in_json(listed: _Areas) -> Iterator[tuple[str, _Lsa]]:
    for area, lsas in listed.areas.items():
        yield from ((area, lsa) for lsa in lsas if lsa.lsa_age < _MAX_AGE)


def _te_tlvs(lsa: _Lsa) -> dict[str, Any]:
    """The router address and the link's sub-TLVs, side by side as the text has them."""
    tlvs: dict[str, Any] = {}
    for name, value in lsa.opaque_values.items():
        known = name in ("teRouterAddress", "teLink") and isinstance(value, dict)
        tlvs |= value if known else {name: value}
    return tlvs
