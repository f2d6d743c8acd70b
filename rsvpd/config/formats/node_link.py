"""Node-link JSON, as networkx and topohub write it."""

import json
import re
from typing import Any

from rsvpd.config.formats.sketch import Edge, Misread, Node, Sketch

NAME = "node-link JSON"


def read(text: str) -> Sketch | None:
    try:
        graph = json.loads(text) if text.lstrip().startswith("{") else None
    except json.JSONDecodeError as error:
        if re.search(r'"source"\s*:', text) and re.search(r'"nodes"\s*:', text):
            raise Misread(f"not valid JSON: {error.msg}", error.lineno) from None
        return None
    except (ValueError, RecursionError):
        return None
    if graph is None or "nodes" not in graph:
        return None
    sketch = Sketch()
    for where, node in _entries(graph, "nodes"):
        if "id" not in node:
            raise Misread("needs an id of its own", where)
        if isinstance(pos := node.get("pos"), list) and len(pos) == 2 and _is_topohub(graph):
            node = {"longitude": pos[0], "latitude": pos[1]} | node
        name = node.get("name") or node["id"]
        sketch.nodes.append(Node(str(node["id"]), str(name), node, where))
    known = {it.id for it in sketch.nodes}
    for where, edge in _entries(graph, "edges" if "edges" in graph else "links"):
        ends = str(edge.pop("source", "")), str(edge.pop("target", ""))
        if not known.issuperset(ends):
            raise Misread("its source and target must be ids of nodes", where)
        sketch.edges.append(Edge(ends, edge, directed=bool(graph.get("directed")), where=where))
    return sketch


def _is_topohub(graph: dict[str, Any]) -> bool:
    """Its `pos` is on the globe. That of others is where a drawing has the node."""
    about = graph.get("graph")
    return isinstance(about, dict) and "demands" in about


def _entries(graph: dict[str, Any], key: str) -> list[tuple[str, dict[str, Any]]]:
    entries = graph.get(key)
    if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
        raise Misread("expected a list of objects", key)
    return [(f"{key}[{index}]", it) for index, it in enumerate(entries)]
