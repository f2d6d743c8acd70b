"""GML. networkx refuses most of the Topology Zoo's, for their repeated names and parallel links."""

import html
import re
from collections import defaultdict
from typing import Any

from msgspec import Struct

from rsvpd.config.document import MAX_DEPTH, MAX_VALUES
from rsvpd.config.formats.sketch import Edge, Misread, Node, Sketch

NAME = "GML"
_START = re.compile(r'(?:\s|#.*|[A-Za-z]\w*[ \t]+(?:"[^"]*"|[-+.\d]+))*+graph\s*\[')
_TOKEN = re.compile(r'#.*|"[^"]*"?|[\[\]]|[^\s\[\]"]+|\n')


class _List(Struct):
    line: int
    items: list[tuple[str, "str | _List"]] = []

    @property
    def values(self) -> dict[str, Any]:
        """A key that is repeated has a list."""
        found: dict[str, list[str]] = defaultdict(list)
        for key, it in self.items:
            found[key].append(it if isinstance(it, str) else "…")
        return {key: it if len(it) > 1 else it[0] for key, it in found.items()}

    def lists(self, key: str) -> list["_List"]:
        return [it for name, it in self.items if name == key and isinstance(it, _List)]


def read(text: str) -> Sketch | None:
    if not _START.match(text):
        return None
    graph, *others = _parse(text).lists("graph")
    if others:
        raise Misread("a second graph; the file must hold one", others[0].line)
    sketch, directed = Sketch(), graph.values.get("directed") == "1"
    for it in graph.lists("node"):
        if "id" not in (values := it.values):
            raise Misread("a node has no id", it.line)
        name = values.get("label") or values.get("name") or ""
        sketch.nodes.append(Node(str(values["id"]), str(name), values, it.line))
    for it in graph.lists("edge"):
        values = it.values
        ends = str(values.pop("source", "")), str(values.pop("target", ""))
        sketch.edges.append(Edge(ends, values, directed=directed, where=it.line))
    return sketch


def _parse(text: str) -> _List:
    line, key, stack = 1, "", [_List(1)]
    for count, token in enumerate(it[0] for it in _TOKEN.finditer(text)):
        if count > 3 * MAX_VALUES:
            raise Misread(f"more than {MAX_VALUES} values", line)
        if token[0] in "#\n":
            pass
        elif not key and token == "]" and len(stack) > 1:
            stack.pop()
        elif not key and token.isidentifier():
            key = token
        elif not key or token == "]":
            raise Misread(f"expected a {'value' if key else 'key'}, not {token[:20]}", line)
        elif token == "[":
            if len(stack) > MAX_DEPTH:
                raise Misread(f"nested more than {MAX_DEPTH} deep", line)
            stack[-1].items.append((key, inner := _List(line)))
            stack, key = [*stack, inner], ""
        else:
            stack[-1].items.append((key, html.unescape(token.strip('"'))))
            key = ""
        line += token.count("\n")
    if len(stack) > 1 or key:
        raise Misread(f"the file ends within the [ of line {stack[-1].line}", line)
    return stack[0]
