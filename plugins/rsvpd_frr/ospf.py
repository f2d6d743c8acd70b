"""OSPF's router, network and TE LSAs (RFC 3630), as ospfd prints them."""

import re
from collections.abc import Iterator

from rsvpd.plugin import Address, Skipped
from rsvpd_frr.attributes import address_after, ends_in, values_in
from rsvpd_frr.database import Adjacency, Database

SUMMARY = "show ip ospf database"
DETAILS = tuple(f"{SUMMARY} {kind}" for kind in ("router", "network", "opaque-area"))

_MAX_AGE = 3600
_ROW = re.compile(r"^([\d.]+ +[\d.]+) +(\d+) (0x\w+ 0x\w+)", re.M)
_AREA = re.compile(r"^ +\S.* \(Area ([\d.]+).*\)$", re.M)
_AGE = re.compile(r"^  LS age: (\d+)", re.M)
_METRIC = re.compile(r"TOS 0 Metric: (\d+)")
_ATTACHED = re.compile(r"Attached Router: ([\d.]+)")
_ORIGIN = re.compile(r"Advertising Router: ([\d.]+)")


def version(summary: str) -> object:
    """It changes when any LSA does, and not as they age."""
    return [(lsa, issue) for lsa, age, issue in _ROW.findall(summary) if int(age) < _MAX_AGE]


def parse(routers: str, networks: str, opaque: str) -> Database:
    database = Database()
    te_ids: dict[str, Address] = {}
    te_links: dict[tuple[str, str, Address | None], str] = {}
    for area, node, lsa in _lsas(opaque):
        if te_id := address_after("Router-Address", lsa):
            te_ids[node] = te_id
        if "  Link-Type: " in lsa:
            te_links[area, node, ends_in(lsa)[0]] = lsa
    for area, _, lsa in _lsas(networks):
        pseudonode = str(address_after("Link State ID", lsa))
        database.members.setdefault((area, pseudonode), set()).update(_ATTACHED.findall(lsa))
    strays = dict(te_links)
    for area, node, lsa in _lsas(routers):
        router = te_ids.get(node) or address_after("Advertising Router", lsa)
        for neighbor, broadcast, local, metric in _adjacencies(lsa):
            te = te_links.get((area, node, local))
            strays.pop((area, node, local), None)
            remote = ends_in(te)[1] if te and not broadcast else None
            values = values_in(te) if te else None
            database.adjacencies.append(
                Adjacency(area, node, neighbor, metric, local, remote, values, router, broadcast)
            )
    for (_, node, local), lsa in strays.items():
        if router := te_ids.get(node) or address_after("Advertising Router", lsa):
            far = ends_in(lsa)[1] or address_after("Inter-AS TE Remote ASBR IP address", lsa)
            database.strays.append(Skipped(router, local, far, "OSPF has no adjacency on it"))
    return database


def _lsas(text: str) -> Iterator[tuple[str, str, str]]:
    """The area, the origin and the text of each that has not been flushed."""
    for area, listed in _sections(_AREA, text):
        for age, lsa in _sections(_AGE, listed):
            if int(age) < _MAX_AGE and (origin := _ORIGIN.search(lsa)):
                yield area, origin[1], lsa


def _sections(heading: re.Pattern[str], text: str) -> Iterator[tuple[str, str]]:
    parts = heading.split(text)
    return zip(parts[1::2], parts[2::2], strict=True)


def _adjacencies(lsa: str) -> Iterator[tuple[str, bool, Address | None, int]]:
    for link in lsa.split("Link connected to: ")[1:]:
        local = address_after("(Link Data) Router Interface address", link)
        if not (metric := _METRIC.search(link)):
            continue
        if link.startswith("a Transit Network"):
            pseudonode = address_after("(Link ID) Designated Router address", link)
            yield str(pseudonode), True, local, int(metric[1])
        elif far := re.match(r"another Router.*\n.*Router ID: ([\d.]+)", link):
            yield far[1], False, local, int(metric[1])
