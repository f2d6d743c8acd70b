"""The page: the topology, the tunnels with the troubled ones first, and one tunnel in full."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from itertools import compress, pairwise
from urllib.parse import urlencode
from xml.etree.ElementTree import Element, tostring

from msgspec import Struct

from rsvpd.display import words
from rsvpd.display.drawing import draw, lines_of
from rsvpd.display.markup import tag
from rsvpd.display.words import Row, shown
from rsvpd.units import format_duration

MOST_LISTED = 100
CONDITIONS = "violating", "down", "signaling", "up"

_LEGEND = (
    "Links show latency and load: amber from 60%, red from 90%, dashed if down, dotted if known "
    "only from a recorded route. A standby is dashed in violet, and a bypass dotted in green. "
    "A figure with ~ is the topology's, and was not recorded. Scroll to zoom."
)
_BAR = 440


class Choice(Struct, frozen=True):
    """What the address of the page asks for."""

    find: str = ""
    router: str = ""
    tunnel: str = ""

    @classmethod
    def of(cls, query: Mapping[str, str]) -> "Choice":
        return cls(*(query.get(key, "") for key in cls.__struct_fields__))


def render(
    title: str,
    glances: Sequence[Row],
    links: Iterable[Row],
    choice: Choice,
    silent: Sequence[str] = (),
) -> str:
    """There is a glance of each router that answers."""
    counts = sum((Counter(it["counts"]) for it in glances), Counter[str]())
    tunnels = [row | {"head": it["router"]} for it in glances for row in it["tunnels"]]
    tunnels.sort(key=lambda row: CONDITIONS.index(words.condition(row)))
    picked = next(
        (it["picked"] for it in glances if it["picked"] and choice.router in ("", it["router"])),
        None,
    )
    reported = [row for it in glances for row in it.get("reported", ())]
    chosen = [it for it in reported if (it["client"], it["name"]) == (choice.router, choice.tunnel)]
    lines = lines_of(
        links,
        [_routers(picked)] if picked else [[it["client"], *it["routers"]] for it in chosen],
        [*map(_routers, tunnels)] or [[it["client"], *it["routers"]] for it in reported],
        _spares(picked, glances),
    )
    summary = [_state(it, f"{counts[it]} {it}") for it in CONDITIONS if counts[it]]
    summary += [_state("down", f"{name} does not answer") for name in silent]
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", name="viewport", content="width=device-width"),
        tag("title", f"{title} · rsvpd"),
        tag("link", rel="icon", href="data:,"),
        *(tag("link", rel="stylesheet", href=name) for name in ("page.css", "drawing.css")),
        tag("script", src="page.js", defer=""),
    )
    header = tag(
        "header",
        tag("h1", title),
        _live("summary", *(part for it in summary for part in (it, " "))),
        tag("span", "There is no answer. This may be out of date.", id="stale", hidden=""),
    )
    drawn = draw(lines) if lines else tag("p", "No link is known.")
    search = tag(
        "input",
        name="find",
        value=choice.find,
        placeholder="Find a tunnel",
        aria_label="Find a tunnel",
    )
    aside = tag(
        "aside",
        _live("picked", *(_detail(picked) if picked else ())),
        tag("form", search),
        _live("tunnels", *_list(tunnels, sum(it["found"] for it in glances), choice)),
        _live("reported", *_reported(reported, sum(it.get("known", 0) for it in glances), choice)),
        _live("transit", *_transit(glances)),
    )
    body = tag(
        "body", header, tag("main", _live("map", drawn), tag("p", _LEGEND, class_="note")), aside
    )
    return "<!doctype html>" + tostring(
        tag("html", head, body, lang="en"), "unicode", method="html"
    )


def _routers(tunnel: Row) -> list[str]:
    return [hop["router"] for hop in tunnel["hops"] if hop["router"]]


def _spares(picked: Row | None, glances: Sequence[Row]) -> dict[str, list[list[str]]]:
    """The picked tunnel's standbys and the bypasses along it; with none picked, every bypass."""
    bypasses = [it for glance in glances for it in glance.get("bypasses", ())]
    if not picked:
        return {"bypass": [it["routers"] for it in bypasses]}
    hops = pairwise(picked["hops"])
    protected = {(near["router"], far["router"]) for near, far in hops if near["protection"]}
    return {
        "standby": [_routers(it) for it in picked.get("paths", ()) if it["state"] == "standby"],
        "bypass": [
            it["routers"] for it in bypasses if (*it["routers"][:1], it["round"]) in protected
        ],
    }


def _table(headings: Sequence[str], rows: Iterable[Sequence[Element | str]]) -> Element:
    """Without the columns that are empty."""
    cells = list(rows)
    filled = [any(row[at] not in ("", "-") for row in cells) for at in range(len(headings))]
    lines = (_row(*compress(row, filled)) for row in cells)
    return tag("table", _row(*compress(headings, filled), kind="th"), *lines)


def _live(name: str, *children: Element | str) -> Element:
    return tag("div", *children, id=name, data_live="")


def _state(state: str, text: str | None = None) -> Element:
    return tag("span", text or state, class_=f"state {state}")


def _row(*cells: Element | str, kind: str = "td") -> Element:
    return tag("tr", *(tag(kind, cell) for cell in cells))


def _latency_bound(tunnel: Row) -> int | None:
    whole = (it for it in tunnel["bounds"] if it["metric"] == "latency" and not it["hop"])
    return next((it["limit_us"] for it in whole), None)


def _list(tunnels: list[Row], found: int, choice: Choice) -> list[Element]:
    if not tunnels:
        return [tag("p", "No tunnel is called so." if choice.find else "No tunnel starts here.")]
    headings = "Tunnel", "Ends", "State", "Bandwidth", "Cost", "Latency", "Bound", "Packets"
    table = _table(headings, (_line(it, choice) for it in tunnels[:MOST_LISTED]))
    for line, it in zip(table[1:], tunnels, strict=False):
        if choice.tunnel == it["name"] and choice.router in ("", it["head"]):
            line.set("class", "chosen")
    return [table, *_unlisted(found)]


def _line(it: Row, choice: Choice) -> list[Element | str]:
    query = urlencode({"router": it["head"], "tunnel": it["name"], "find": choice.find})
    limit = _latency_bound(it)
    return [
        tag("a", it["name"], href=f"?{query}"),
        f"{it['head']} → {it['to']}",
        _state(words.condition(it)),
        shown(it, "bandwidth_bps") if it["bandwidth_bps"] else "-",
        words.total(it, "cost"),
        " / ".join(words.total(way, "latency") for way in (it, it["back"]) if way),
        "-" if limit is None else format_duration(limit),
        words.count(it, "packets") if it.get("traffic") else "-",
    ]


def _reported(lsps: list[Row], known: int, choice: Choice) -> list[Element]:
    """The whole network's LSPs, as a PCEP server has them."""

    def line(it: Row) -> list[Element | str]:
        query = urlencode({"router": it["client"], "tunnel": it["name"], "find": choice.find})
        return [
            tag("a", it["name"], href=f"?{query}"),
            " → ".join((it["client"], *(it["routers"] or ["…", it["to_name"]]))),
            _state("up" if it["state"] == "up" else "down", it["state"]),
            words.control(it),
            shown(it, "bandwidth_bps") if it["bandwidth_bps"] else "-",
            shown(it, "latency_us"),
            it["error"] or "",
        ]

    headings = "LSP", "Route", "State", "Control", "Bandwidth", "Latency", "Why"
    table = _table(headings, map(line, lsps[:MOST_LISTED]))
    return [tag("h3", "LSPs known to the PCE"), table, *_unlisted(known)] if lsps else []


def _transit(glances: Sequence[Row]) -> list[Element]:
    """A daemon of an earlier release tells of none."""
    lsps = [(it["router"], row) for it in glances for row in it.get("transit", ())]
    if not lsps:
        return []
    table = tag("table", _row("LSP", "At", "In", "Out", "Packets", "Bytes", kind="th"))
    for router, it in lsps[:MOST_LISTED]:
        labels = shown(it, "in_label"), shown(it, "out_label")
        counts = words.count(it, "packets"), words.count(it, "bytes")
        table.append(_row(it["name"], router, *labels, *counts))
    passing = sum(it.get("passing", 0) for it in glances)
    return [tag("h3", "Transit LSPs"), table, *_unlisted(passing)]


def _unlisted(found: int) -> list[Element]:
    more = found - MOST_LISTED
    return [tag("p", f"{more} more are not listed.", class_="note")] if more > 0 else []


def _detail(tunnel: Row) -> list[Element]:
    facts = [f"to {tunnel['to']}", f"objective {' + '.join(tunnel['objective'])}"]
    facts += [shown(tunnel, "bandwidth_bps")] if tunnel["bandwidth_bps"] else []
    facts += [] if tunnel["up_for_s"] is None else [f"up for {words.ago(tunnel['up_for_s'])}"]
    parts = [
        tag("h2", tunnel["name"], " ", _state(words.condition(tunnel))),
        tag("p", ", ".join(facts)),
        *(
            tag("p", line)
            for line in (*words.settings(tunnel), *words.load(tunnel), *words.probes(tunnel))
        ),
    ]
    if tunnel["error"]:
        parts.append(tag("p", f"{tunnel['error']['text']}."))
    if tunnel["hops"]:
        limit = _latency_bound(tunnel)
        parts += _hops(tunnel, limit)
        parts += [tag("h3", "Back"), *_hops(tunnel["back"], limit)] if tunnel["back"] else []
    if tunnel["bounds"]:
        rows = (
            _row(limit, value, _state(status))
            for limit, value, status in map(words.bound, tunnel["bounds"])
        )
        parts += tag("h3", "Bounds"), tag("table", *rows)
    past = tag("table", *(_row(*entry) for entry in reversed(words.history(tunnel))))
    return [*parts, tag("h3", "History"), tag("div", past, class_="history")]


def _hops(tunnel: Row, limit: int | None) -> list[Element]:
    recorded = tunnel["recorded"]
    whole = limit or recorded["latency_us"]

    def share(row: Row) -> str:
        return (
            f"{row['latency_us'] / whole:.0%}" if whole and row["latency_us"] is not None else "-"
        )

    rows = []
    for hop, following in pairwise(tunnel["hops"]):
        step = f"{hop['router'] or '?'} → {following['router'] or '?'}"
        cost, latency, jitter = (words.hop_value(hop, it) for it in words.RECORDED)
        protection = ", ".join(hop["protection"])
        rows.append(
            (step, shown(following, "label"), cost, latency, share(hop), jitter, protection)
        )
    cost, latency, jitter = (words.total(tunnel, it) for it in words.RECORDED)
    rows.append(("total", "", cost, latency, share(recorded), jitter, ""))
    part = "Of the bound" if limit else "Share"
    table = _table(("Hop", "Label", "Cost", "Latency", part, "Jitter", "Bypass"), rows)
    return [*([_budget(tunnel, limit)] if recorded["latency_us"] else []), table]


def _budget(tunnel: Row, limit: int | None) -> Element:
    """A bar of each hop's latency, with a mark at the bound."""
    scale = _BAR / max(limit or 0, tunnel["recorded"]["latency_us"])
    bar = tag(
        "svg",
        tag("rect", class_="room", y=18, width=_BAR, height=24),
        viewBox=f"0 0 {_BAR + 2} 48",
        class_="budget",
    )
    start = 0.0
    for hop in tunnel["hops"]:
        width, name = (hop["latency_us"] or 0) * scale, hop["router"] or "?"
        title = tag("title", f"{name}: {shown(hop, 'latency_us')}")
        bar.append(tag("rect", title, class_="hop", x=start, y=18, width=width, height=24))
        if width > 7 * len(name) + 6:
            bar.append(tag("text", name, x=start + 4, y=34))
        start += width
    if limit is not None:
        at = limit * scale
        anchor = "end" if at > _BAR / 2 else "start"
        bar.append(tag("line", x1=at, x2=at, y1=14, y2=46))
        bar.append(tag("text", f"bound {format_duration(limit)}", x=at, y=11, text_anchor=anchor))
    return bar
