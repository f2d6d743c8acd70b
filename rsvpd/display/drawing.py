"""A topology and paths through it, as SVG or DOT. Two routers have one line, at its worst."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from xml.etree.ElementTree import Element, tostring

from msgspec import Struct

from rsvpd.display.layout import BOX_HEIGHT, LONGEST_NAME, Pair, box_width, place
from rsvpd.display.markup import asset, tag
from rsvpd.display.words import Row, shown
from rsvpd.text import printable

_MOST_LABELS = 40  # with more lines, only a path's are labelled until the drawing is zoomed
_COLOURS = "#0b62d6", "#8a3ffc", "#00877a", "#c2255c"


class Line(Struct):
    links: list[Row] = []  # as `show topology` gives them; none if it is known only from an RRO
    paths: list[int] = []
    spares: list[str] = []  # "standby" or "bypass"

    @property
    def live(self) -> list[Row]:
        return [it for it in self.links if it["state"] == "up"]

    @property
    def parallel(self) -> list[str]:
        """How many links the line stands for, if more than one."""
        count, up = (
            max(Counter(it["from"] for it in rows).values(), default=0)
            for rows in (self.links, self.live)
        )
        return [f"{count} links" if up == count else f"{up} of {count} up"] * (count > 1)

    @property
    def load(self) -> float | None:
        return max((it for it in map(_load, self.live) if it is not None), default=None)

    @property
    def look(self) -> str:
        if not self.live:
            return "down" if self.links else "recorded"
        load = self.load or 0
        return "full" if load >= 90 else "busy" if load >= 60 else "light"

    @property
    def label(self) -> str:
        if not self.live:
            return "down" * bool(self.links)
        latency = max(
            (it["latency_us"] for it in self.live if it["latency_us"] is not None), default=None
        )
        about = "~" * any(it.get("latency_estimated") for it in self.live)
        digits = 1 if (latency or 0) >= 1000 else 2
        words = [] if latency is None else [f"{about}{round(latency / 1000, digits):g} ms"]
        words += [] if self.load is None else [f"{self.load:.0f}%"]
        return " · ".join(self.parallel + words)


def _load(link: Row) -> float | None:
    """The greater of what is in use and what is reserved."""
    shares = [link["utilization_percent"]]
    if link["bandwidth_bps"] and link.get("unreserved_bps"):
        shares.append(100 - 100 * link["unreserved_bps"][-1] / link["bandwidth_bps"])
    return max((it for it in shares if it is not None), default=None)


def lines_of(
    links: Iterable[Row],
    paths: Sequence[Sequence[str]] = (),
    others: Iterable[Sequence[str]] = (),
    spares: Mapping[str, Iterable[Sequence[str]]] = {},
) -> dict[Pair, Line]:
    """`paths` and `spares` are marked. `others` only add the steps that the topology lacks."""
    lines: dict[Pair, Line] = {}

    def between(a: str, b: str) -> Line:
        return lines.setdefault((min(a, b), max(a, b)), Line())

    for link in links:
        if link["state"] != "skipped":
            between(link["from"], link["to"]).links.append(link)
    for number, routers in enumerate((*paths, *others)):
        for step in pairwise(routers):
            between(*step).paths += [number] * (number < len(paths))
    for kind, ways in spares.items():
        for step in (step for way in ways for step in pairwise(way)):
            between(*step).spares += [kind] * (kind not in between(*step).spares)
    return lines


def draw(lines: dict[Pair, Line]) -> Element:
    located = (
        (name, *at)
        for link in (it for line in lines.values() for it in line.links)
        for name, at in zip((link["from"], link["to"]), link.get("coordinates") or (), strict=False)
        if at
    )
    places, size = place(frozenset(lines), frozenset(located))
    passed = {name for pair, line in lines.items() if line.paths for name in pair}
    wires, labels = tag("g"), tag("g")
    for pair, line in sorted(lines.items(), key=lambda it: bool(it[1].paths)):
        a, b = (places[name] for name in pair)
        ends = {"x1": a.real, "y1": a.imag, "x2": b.real, "y2": b.imag}
        for depth, number in reversed(list(enumerate(line.paths[:4]))):
            colour = _COLOURS[number % len(_COLOURS)]
            wires.append(
                tag("line", class_="path", stroke=colour, stroke_width=9 + 6 * depth, **ends)
            )
        wires.extend([tag("line", class_=kind, **ends) for kind in line.spares])
        title = tag("title", "; ".join(map(_describe, line.links)) or "known from a recorded route")
        wires.append(tag("line", title, class_=f"link {line.look}", **ends))
        fine = len(lines) > _MOST_LABELS and not (line.paths and abs(a - b) > 130)
        labels.extend([_label(line.label, (a + b) / 2, fine)] if line.label else [])
    routers = (_router(name, at, name in passed) for name, at in places.items())
    return tag(
        "svg",
        *(wires, labels, tag("g", *routers)),
        viewBox=f"0 0 {size.real:.0f} {size.imag:.0f}",
        class_="topology",
        role="img",
        aria_label="The topology",
    )


def _describe(link: Row) -> str:
    load = _load(link)
    facts = link["state"], shown(link, "latency_us"), shown(link, "bandwidth_bps")
    words = [it for it in facts if it != "-"] + ([] if load is None else [f"load {load:.0f}%"])
    return f"{link['from']} → {link['to']}: {', '.join(words)}"


def _label(text: str, at: complex, fine: bool) -> Element:
    size = 5 if fine else 11
    return tag(
        "g",
        _box(at, size * (0.6 * len(text) + 0.6), size * 1.4),
        tag("text", text, x=at.real, y=at.imag, font_size=size),
        class_="value fine" if fine else "value",
    )


def _box(at: complex, width: float, height: float) -> Element:
    corner = at - complex(width, height) / 2
    return tag("rect", x=corner.real, y=corner.imag, width=width, height=height, rx=height * 0.3)


def _router(name: str, at: complex, passed: bool) -> Element:
    short = name if len(name) <= LONGEST_NAME else name[: LONGEST_NAME - 1] + "…"
    return tag(
        "g",
        tag("title", name),
        _box(at, box_width(name), BOX_HEIGHT),
        tag("text", short, x=at.real, y=at.imag, font_size=12),
        class_="router passed" if passed else "router",
    )


def as_svg(lines: dict[Pair, Line]) -> str:
    svg = draw(lines)
    svg.attrib |= {"xmlns": "http://www.w3.org/2000/svg", "class": "topology zoomed"}
    style = tag("style")
    style.text = asset("drawing.css")
    svg[:0] = style, tag("rect", width="100%", height="100%", fill="white")
    return tostring(svg, "unicode").encode("ascii", "xmlcharrefreplace").decode()


def as_dot(lines: dict[Pair, Line]) -> str:
    def quoted(text: str) -> str:
        escaped = printable(text).replace("\\", "\\\\").replace('"', '\\"').replace("&", "&amp;")
        return f'"{escaped}"'

    out = ["graph rsvpd {", "  rankdir=LR", "  node [shape=box, style=rounded]"]
    for (a, b), line in lines.items():
        keys = [f"label={quoted(line.label)}"] + ["style=dashed"] * (not line.live)
        if line.paths:
            colours = ":".join(_COLOURS[number % len(_COLOURS)] for number in line.paths)
            keys += f'color="{colours}"', "penwidth=3"
        out.append(f"  {quoted(a)} -- {quoted(b)} [{', '.join(keys)}]")
    return "\n".join((*out, "}"))
