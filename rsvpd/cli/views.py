"""How each `rsvpd show` view looks: as a table, and for one item in full."""

import math
import re
import time
from collections.abc import Callable
from operator import or_

from rsvpd.cli.output import columns, say, table
from rsvpd.display import words
from rsvpd.display.words import RECORDED, Row, ago, condition, hop_value, route, shown, total
from rsvpd.text import abridged
from rsvpd.units import SECOND

_LABELS = {
    "ero_in": "ERO received",
    "ero": "ERO sent",
    "rro": "RRO of the Resv",
    "path_rro": "RRO of the Path",
    "group_names": "groups",
}


def _bandwidth(tunnel: Row) -> str:
    less = " (less)" * (tunnel["bandwidth_bps"] < tunnel["asked_bandwidth_bps"])
    return shown(tunnel, "bandwidth_bps") + less if tunnel["bandwidth_bps"] else "-"


def say_trouble(tunnel: Row) -> None:
    if tunnel["error"]:
        state = {"up": "is up, but", "violating": "is up, but"}.get(condition(tunnel), "is down:")
        say(f"{tunnel['name']} {state} {tunnel['error']['text']}.")
        if tunnel["retry_in_s"] is not None:
            say(f"Retrying in {math.ceil(tunnel['retry_in_s'])} s.")


def _probed(row: Row) -> str:
    said = {"broken": "not forwarding", None: "-"}.get(verdict := row.get("forwarding"), verdict)
    return words.measured(row) if row.get("measured") else str(said)


def _tunnel_line(row: Row) -> list[str]:
    packets = (
        words.count(row, "packets") if row.get("traffic") and row["traffic"]["packets"] else "-"
    )
    path = f"secondary {row['secondary']}" if row.get("secondary") else "-"
    figures = _bandwidth(row), total(row, "cost"), total(row, "latency"), _probed(row), packets
    return [
        row["name"],
        condition(row),
        row["to"],
        shown(row, "out_label"),
        *figures,
        path,
        route(row),
    ]


def tunnels(rows: list[Row]) -> None:
    headings = "Tunnel State To Label Bandwidth Cost Latency Measured Packets Path Route"
    table(headings.split(), map(_tunnel_line, rows))
    for row in rows:
        if row["error"]:
            say()
            say_trouble(row)


def _hops(row: Row, title: str = "Hop") -> None:
    lines = [
        [
            *(shown(hop, key) for key in ("router", "address", "label")),
            *(hop_value(hop, metric) for metric in RECORDED),
        ]
        for hop in row["hops"]
    ]
    lines.append(["total", "", "", *(total(row, metric) for metric in RECORDED)])
    say()
    table((title, "Address", "Label", "Cost", "Latency", "Jitter"), lines, indent=2)
    if any(cell.startswith("~") for line in lines for cell in line[3:]):
        say("  ~ is from the topology, and was not recorded")
    for hop in row["hops"]:
        if flags := hop["protection"]:
            state = "is using its bypass" if "in-use" in flags else "has a bypass"
            spared = "router" if "node" in flags else "link"
            reserved = ", with the bandwidth reserved" * ("bandwidth" in flags)
            say(f"  {hop['router']} {state} round the next {spared}{reserved}")
    if row.get("back"):
        _hops(row["back"], "Hop back")


def tunnel(row: Row, *, history: bool = True) -> None:
    since = "" if row["up_for_s"] is None else f" for {ago(row['up_for_s'])}"
    say(
        f"{row['name']}: {row['state']}{since}{', violating' * row['violating']}, to {row['to']}",
        "bold",
    )
    facts = [f"objective {' + '.join(row['objective'])}"]
    facts += [f"bandwidth {shown(row, 'bandwidth_bps')}"] if row["bandwidth_bps"] else []
    if row["bandwidth_bps"] < row["asked_bandwidth_bps"]:
        facts[-1] += f" of the {shown(row, 'asked_bandwidth_bps')} asked"
    facts += [f"tunnel ID {row['tunnel_id']}"]
    facts += [
        f"{name} {row[key]}" for name, key in (("LSP ID", "lsp_id"), ("MTU", "mtu")) if row[key]
    ]
    say(f"  {', '.join(facts)}")
    if row["server"] or row["delegated_to"]:
        roles = ("path from", row["server"]), ("delegated to", row["delegated_to"])
        say(f"  {', '.join(f'{role} {name}' for role, name in roles if name)}")
    for line in *words.settings(row), *words.load(row), *words.probes(row):
        say(f"  {line}")
    if row.get("signalled_route"):
        say(f"  signalled by {route(row)}")
    elif row["hops"]:
        _hops(row)
    if row["bounds"]:
        say()
        table(("Bound", "Recorded", "Status"), map(words.bound, row["bounds"]), indent=2)
    if row["error"]:
        say()
        say_trouble(row)
    if history and row["history"]:
        say()
        table(("When", "What"), words.history(row), indent=2)


def sessions(rows: list[Row]) -> None:
    keys = {"Name": "name", "Role": "role", "State": "state", "From": "from_name", "To": "to_name"}
    keys |= {"Tunnel": "tunnel_id", "LSP": "lsp_id", "In": "in_label", "Out": "out_label"}
    more = (
        {
            "bandwidth_bps": it["bandwidth_bps"] or None,
            "packets": (it["traffic"] or {}).get("packets"),
        }
        for it in rows
    )
    columns(map(or_, rows, more), keys | {"Bandwidth": "bandwidth_bps", "Packets": "packets"})


def _facts(row: Row, *skipped: str) -> None:
    keys = (key for key in row if key not in skipped and row[key] not in (None, []))
    labels = ((re.sub(r"_(us|bps|percent)$", "", key).replace("_", " "), key) for key in keys)
    table(("", ""), ((_LABELS.get(key, it), shown(row, key)) for it, key in labels), indent=2)


def session(row: Row) -> None:
    say(f"{row['name']}: {row['role']}, {row['from_name']} → {row['to_name']}", "bold")
    if "since_us" in row:
        say(f"  age {ago(time.time() - row['since_us'] / SECOND)}")
    told_apart = "since_us", "hops", "recorded", "back", "traffic", "back_traffic"
    _facts(row, "name", "role", "from_name", "to_name", *told_apart)
    if row["role"] == "transit":
        say(f"  traffic: {words.traffic(row)}")
        if row["back_in_label"]:
            say(f"  traffic back: {words.traffic({'traffic': row.get('back_traffic')})}")
    if "hops" in row:
        _hops(row)


def _sourced(row: Row, field: str, key: str) -> list[str]:
    source = row["sources"][field]
    age = source.get("age_s")
    marks = [mark for mark in ("stale", "anomalous") if source.get(mark)]
    return [
        shown(row, key),
        source["source"] or "-",
        "-" if age is None else ago(age),
        ", ".join(marks),
    ]


def interfaces(rows: list[Row]) -> None:
    def latency(row: Row) -> list[str]:
        value, source, age, marks = _sourced(row, "latency", "latency_us")
        return [
            value,
            " ".join(word for word in (source, age, marks) if word not in ("", "-")) or "-",
        ]

    keys = "name", "state", "neighbor", "bandwidth_bps", "reserved_bps"
    table(
        ("Interface", "State", "Neighbor", "Bandwidth", "Reserved", "Latency", "Source"),
        ([*(shown(row, key) for key in keys), *latency(row)] for row in rows),
    )
    for row in rows:
        if row.get("drained"):
            say(f"{row['name']} is drained.")
        for obstacle in row.get("obstacles", ()):
            say(f"{row['name']}: {obstacle}")


def interface(row: Row) -> None:
    keys = {
        field: key
        for field in row["sources"]
        for key in row
        if re.fullmatch(f"{field}(_us|_bps|_percent)?", key)
    }
    say(f"{row['name']}: {row['state']}", "bold")
    _facts(row, "name", "state", "sources", "groups", *keys.values())
    say()
    lines = ([field.replace("_", " "), *_sourced(row, field, key)] for field, key in keys.items())
    table(("Value", "", "Source", "Age", ""), lines, indent=2)


def neighbors(rows: list[Row]) -> None:
    keys = {"Neighbor": "name", "Address": "address", "Interface": "interface"}
    columns(
        rows,
        keys
        | {
            "Hello": "hello",
            "Reduction": "refresh_reduction",
            "Signed": "authenticated",
            "LSPs in": "lsps_in",
            "LSPs out": "lsps_out",
        },
    )
    for row in rows:
        if row.get("key_error"):
            say(f"The messages of {row['name']} are refused: {row['key_error']}.")


def _protects(row: Row) -> str:
    return f"{'router' if row['protects'] == 'node' else 'link to'} {row.get('next_router', '')}"


def bypasses(rows: list[Row]) -> None:
    def line(row: Row) -> list[str]:
        lsps = abridged([it["name"] for it in row.get("protected", ())], 3) or "-"
        start = [row["name"], row["interface"], _protects(row), row["state"], _bandwidth(row)]
        return [*start, shown(row, "lsps"), shown(row, "in_use"), route(row), lsps]

    headings = "Bypass", "Interface", "Protects", "State", "Bandwidth", "LSPs", "In use", "Route"
    table((*headings, "For"), map(line, rows))


def bypass(row: Row) -> None:
    tunnel(row, history=False)
    say()
    say(f"  It goes round the {_protects(row)} on {row['interface']}, for these LSPs:")
    keys = {"LSP": "name", "From": "from", "To": "to", "Bandwidth": "bandwidth_bps"}
    columns(row.get("protected", ()), keys | {"Reserved": "guaranteed", "In use": "in_use"}, 2)
    say()
    table(("When", "What"), words.history(row), indent=2)


def topology(rows: list[Row]) -> None:
    parallel = len({(row["from"], row["to"]) for row in rows}) < len(rows)
    keys = {"From": "from", "To": "to"} | ({"Address": "local"} if parallel else {})
    keys |= {"State": "state", "TE": "te_metric", "IGP": "igp_metric"}
    keys |= {"Latency": "latency_us", "Jitter": "jitter_us", "Loss": "loss_percent"}
    keys |= {"Bandwidth": "bandwidth_bps"}
    keys |= {"Unreserved": "left_bps", "Groups": "group_names", "SRLGs": "srlgs"}
    left = ({"left_bps": (it.get("unreserved_bps") or [it["bandwidth_bps"]])[-1]} for it in rows)
    columns(map(or_, rows, left), keys | {"Source": "source"})
    if borders := {row["to"]: row["reaches"] for row in rows if row.get("reaches")}:
        say()
        table(
            ("Border", "Leads to"),
            ((name, abridged(it, 12)) for name, it in sorted(borders.items())),
        )
    for row in rows:
        if row["state"] == "skipped":
            where = f"{row['from']} ({row['local'] or 'no address'})"
            say(f"A link of {where} is skipped: {row['reason']}.")


def counters(rows: list[Row]) -> None:
    def what(row: Row) -> str:
        if row["counter"] == "errors":
            return f"{row['direction']} {row['code']}/{row['value']}: {row['meaning']}"
        return " ".join(str(value) for key, value in row.items() if key not in ("counter", "count"))

    table(
        ("Counter", "Of", "Count"), ((row["counter"], what(row), str(row["count"])) for row in rows)
    )


def servers(rows: list[Row]) -> None:
    keys = {"Server": "name", "Protocol": "protocol", "Address": "address", "State": "state"}
    columns(
        rows, keys | {"Preference": "preference", "Stateful": "stateful", "Security": "security"}
    )
    for row in rows:
        if row["error"]:
            say(f"{row['name']}: {row['error']}")


def clients(rows: list[Row]) -> None:
    keys = {
        "Client": "name",
        "Protocol": "protocol",
        "State": "state",
        "Dialect": "dialect",
        "Security": "security",
    }
    columns(rows, keys | {"LSPs": "lsps", "Answered": "answered"})


def reported(rows: list[Row]) -> None:
    keys = {"Client": "client", "Name": "name", "State": "state", "Control": "control"}
    keys |= {"Bandwidth": "bandwidth_bps", "Latency": "latency_us", "Route": "routers"}
    columns([it | {"control": words.control(it)} for it in rows], keys | {"Why": "error"})


def _plainly(row: Row) -> None:
    say(f"{row['name']}: {row['state']}", "bold")
    _facts(row, "name", "state")


TABLES: dict[str, Callable[[list[Row]], None]] = {
    view.__name__: view
    for view in (
        tunnels,
        sessions,
        interfaces,
        neighbors,
        topology,
        counters,
        bypasses,
        servers,
        clients,
        reported,
    )
}
DETAILS: dict[str, Callable[[Row], None]] = {
    "tunnels": tunnel,
    "bypasses": bypass,
    "sessions": session,
    "interfaces": interface,
    **dict.fromkeys(("servers", "clients", "reported"), _plainly),
}
