"""A table of links, as a spreadsheet saves it."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from itertools import zip_longest

from rsvpd.config.document import MAX_VALUES, canonical
from rsvpd.config.formats.attributes import is_list
from rsvpd.config.formats.sketch import Edge, Misread, Node, Sketch
from rsvpd.text import counted

NAME = "CSV"
_ENDS = (
    *(("source", "target"), ("from", "to"), ("src", "dst"), ("source", "destination"), ("a", "z")),
    *((f"{it}-a", f"{it}-{far}") for it in ("node", "router", "end") for far in "bz"),
    *(("node1", "node2"), ("node-1", "node-2"), ("a-end", "z-end"), ("a-end", "b-end")),
)
_YAML = re.compile(r"""(?im)^[ {]*["']?(routers|nodes|topology)["']? *:|\A\s*\{""")
_SEPARATORS = ",;\t|"
_MOST_TITLE_LINES = 30
_DECIMAL_COMMA = re.compile(r"(0,\d+|[\d.]+,(\d{1,2}|\d{4,})) ?[^\d\s,]*")
_CONTINENTAL = re.compile(r"(\d+|[1-9]\d{0,2}(\.\d{3})+)(,\d+)? ?[^\d\s,.]*")


def read(text: str) -> Sketch | None:
    """Whatever stands above the row of headings is a title."""
    if _YAML.search(text):
        return None
    lines = text.replace("\N{NO-BREAK SPACE}", " ").splitlines(keepends=True)
    for index, line in enumerate(lines[:_MOST_TITLE_LINES]):
        for separator in _SEPARATORS if len(line) < 10_000 else ():
            headings = [it.strip() for it in next(_rows([line], separator), (0, []))[1]]
            names = [canonical(it).lstrip("#-") for it in headings]
            if ends := next((it for it in _ENDS if {*it} <= {*names}), None):
                rows = ((index + 1 + at, it) for at, it in _rows(lines[index + 1 :], separator))
                return _sketch(
                    headings, dict(zip(names, headings, strict=True)), ends, rows, separator
                )
    return None


def _rows(lines: list[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        yield from ((reader.line_num, [it.strip() for it in row]) for row in reader)
    except csv.Error as error:
        raise Misread(str(error), reader.line_num) from None


def _sketch(
    headings: list[str],
    by_name: Mapping[str, str],
    ends: tuple[str, str],
    rows: Iterable[tuple[int, list[str]]],
    separator: str,
) -> Sketch:
    if repeated := [it for it, uses in Counter(filter(None, headings)).items() if uses > 1]:
        raise Misread(f'two columns are headed "{repeated[0]}"')
    sketch, nodes, notes = Sketch(), dict[str, int](), 0
    ports = [by_name.get(f"{it}-interface") or by_name.get(f"{it}-port", "") for it in ends]
    for number, row in rows:
        filled = [it for it in row if it]
        if not filled or filled[0].startswith("#") or row == headings:
            continue
        if len(sketch.edges) * len(headings) > MAX_VALUES:
            raise Misread(f"more than {MAX_VALUES} values", number)
        if any(it for heading, it in zip_longest(headings, row) if heading is None):
            raise Misread("more cells than headings; put a value with a comma in quotes", number)
        cells = {heading: it for heading, it in zip(headings, row, strict=False) if heading}
        near, far = (cells.pop(by_name[it], "") for it in ends)
        if near and far:
            interfaces = cells.pop(ports[0], ""), cells.pop(ports[1], "")
            values = {k: it for k, it in cells.items() if it not in ("-", "n/a", "N/A")}
            sketch.edges.append(Edge((near, far), values, interfaces, where=number))
            for end in near, far:
                nodes.setdefault(end, number)
        elif len(filled) > 1 and (near or far) in nodes:
            raise Misread(f"a link needs both its {ends[0]} and its {ends[1]}", number)
        else:
            notes += 1
    _read_numbers(sketch, separator)
    sketch.nodes = [Node(name, where=number) for name, number in nodes.items()]
    sketch.remarks += [f"{counted(notes, 'row')} without two ends left out"] * bool(notes)
    return sketch


def _read_numbers(sketch: Sketch, separator: str) -> None:
    """A comma is decimal only where it does not part cells, and a point then marks thousands."""
    cells = [
        (it, k, it.attributes[k]) for it in sketch.edges for k in it.attributes if not is_list(k)
    ]
    continental = separator != "," and any(_DECIMAL_COMMA.fullmatch(it) for _, _, it in cells)
    sketch.remarks += ["its commas are decimal"] * continental
    for edge, heading, cell in cells:
        if continental and _CONTINENTAL.fullmatch(cell):
            edge.attributes[heading] = cell.replace(".", "").replace(",", ".")
        elif separator == "," and re.fullmatch(r"[1-9]\d{0,2}(,\d{3})+(\.\d+)? ?\D*", cell):
            edge.attributes[heading] = cell.replace(",", "")
        elif separator == ";" and re.fullmatch(r"[1-9]\d{0,2}\.\d00", cell):
            advice = "write it with no separator for thousands, or with its unit"
            raise Misread(
                f'{heading}: "{cell}" may have a point for thousands; {advice}', edge.where
            )
