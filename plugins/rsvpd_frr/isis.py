"""IS-IS's LSPs, with their extended reachability (RFC 5305), as isisd prints them.

An LSP is headed by its router's hostname, cut short, while neighbours are given by system ID. So
routers go by their whole hostname here, and pseudonodes by that label. Two may share a name, and
their addresses then tell them apart.
"""

import re

from msgspec import Struct

from rsvpd_frr.attributes import address_after, ends_in, values_in
from rsvpd_frr.database import Adjacency, Database

SUMMARY = "show isis database"
DETAILS = ("show isis hostname", "show isis database detail")

_LABEL_LENGTH = 14
_SYSTEM = r"[0-9a-f]{4}\.[0-9a-f]{4}\.[0-9a-f]{4}"
_HOST = re.compile(rf"^[\d *]+ ({_SYSTEM}) (.*?) *$", re.M)
_LEVEL = re.compile(r"^IS-IS Level-(\d) link-state database:$", re.M)
_HEADER = re.compile(
    r"^(?P<label>.{1,14})\.(?P<circuit>[0-9a-f]{2})-(?P<fragment>[0-9a-f]{2})(?P<own>[ *]+)\d+ +"
    r"(?P<issue>0x\w+ +0x\w+) +(?P<purged>\(?)\d+\)? +\d/\d/(?P<overload>\d)$",
    re.M,
)
_HOSTNAME = re.compile(r"^  Hostname: (.+)", re.M)
_REACH = re.compile(
    rf"^  Extended Reachability: ({_SYSTEM})\.(\w\w) \(Metric: (\d+)\)\n((?:    .*\n)*)", re.M
)


class _Lsp(Struct):
    """With all its fragments."""

    label: str
    circuit: str  # "00" for a router; otherwise it is a pseudonode
    overloaded: bool
    text: str


def version(summary: str) -> object:
    """It changes when any LSP does, and not as they age."""
    return [it.group("label", "issue", "purged") for it in _HEADER.finditer(summary)]


def parse(hostnames: str, details: str) -> Database:
    names = dict(_HOST.findall(hostnames))

    known = set(names.values())

    def node(system: str, circuit: str) -> str:
        name = names.get(system, system)
        return f"{name if circuit == '00' else name[:_LABEL_LENGTH].rstrip()}.{circuit}"

    database = Database()
    parts = _LEVEL.split(details)
    for level, listed in zip(parts[1::2], parts[2::2], strict=True):
        for lsp in _lsps(listed):
            reached = _REACH.findall(lsp.text)
            if lsp.circuit != "00":
                members = database.members.setdefault((level, f"{lsp.label}.{lsp.circuit}"), set())
                members.update(node(system, "00") for system, *_ in reached)
                continue
            router = address_after("TE Router ID", lsp.text)
            hostname = _HOSTNAME.search(lsp.text)
            name = hostname[1].rstrip() if hostname and hostname[1].rstrip() in known else lsp.label
            if router and hostname:
                database.names[router] = hostname[1]
            for system, circuit, metric, te in reached:
                local, remote = ends_in(te)
                broadcast = circuit != "00"
                database.adjacencies.append(
                    Adjacency(
                        *(level, f"{name}.00", node(system, circuit), int(metric)),
                        local=local,
                        remote=None if broadcast else remote,
                        values=values_in(te) if te else None,
                        router=router,
                        broadcast=broadcast,
                        overloaded=lsp.overloaded,
                    )
                )
    return database


def _lsps(text: str) -> list[_Lsp]:
    """Fragments follow their first, and mean nothing without it."""
    headers = list(_HEADER.finditer(text))
    lsps: list[_Lsp] = []
    for header, following in zip(headers, [*headers[1:], None], strict=False):
        if header["purged"]:
            continue
        body = text[header.end() : following.start() if following else None]
        node = header["label"].rstrip(), header["circuit"]
        if header["fragment"] == "00":
            # The bit bars transit, and so not what the router itself sends.
            overloaded = header["overload"] == "1" and "*" not in header["own"]
            lsps.append(_Lsp(*node, overloaded, body))
        elif lsps and (lsps[-1].label, lsps[-1].circuit) == node:
            lsps[-1].text += body
    return lsps
