"""Node-link JSON, as networkx and topohub write it, put in the terms of a topology file."""

import json
from collections import Counter
from pathlib import Path
from typing import Any

from rsvpd.config.convert import convert, load, mapping_of
from rsvpd.config.document import ConfigError, Invalid, canonical, under
from rsvpd.config.router import LinkValues
from rsvpd.config.values import Name

MICROSECONDS_PER_KM = 5  # light in fibre

_LINK_KEYS = frozenset(map(canonical, LinkValues.__struct_fields__))


def as_network_data(path: Path, text: str) -> dict[str, Any] | None:
    """None if the text is something else."""
    try:
        graph = json.loads(text) if text.lstrip().startswith("{") else None
    except (ValueError, RecursionError):
        return None
    if graph is None or "nodes" not in graph:
        return None
    try:
        return _translate(graph)
    except Invalid as invalid:
        raise ConfigError(f"{path}: {invalid}") from None


def _entries(graph: dict[str, Any], key: str) -> list[dict[str, Any]]:
    entries = graph.get(key)
    if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
        raise Invalid("expected a list of objects", key)
    return entries


def _translate(graph: dict[str, Any]) -> dict[str, Any]:
    names: dict[str, str] = {}
    for index, node in enumerate(_entries(graph, "nodes")):
        with under("nodes", index):
            if "id" not in node or str(node["id"]) in names:
                raise ValueError("needs an id of its own")
            names[str(node["id"])] = convert(str(node.get("name") or node["id"]), Name)
    uses = Counter(names.values())
    names = {node: name if uses[name] == 1 else f"{name}#{node}" for node, name in names.items()}

    links = []
    key = "edges" if "edges" in graph else "links"
    for index, edge in enumerate(_entries(graph, key)):
        with under(key, index):
            ends = [names.get(str(edge.get(end))) for end in ("source", "target")]
            if None in ends:
                raise ValueError("its source and target must be ids of nodes")
            if ends[0] != ends[1]:
                links.append(_values(edge) | {"ends": ends, "one-way": bool(graph.get("directed"))})
    return {"routers": list(names.values()), "links": links}


def _values(edge: dict[str, Any]) -> dict[str, Any]:
    values = {canonical(k): v for k, v in mapping_of(edge).items() if canonical(k) in _LINK_KEYS}
    distance = edge.get("dist", edge.get("distance"))
    if distance is not None:
        if not isinstance(distance, (int, float)) or not 0 <= distance < 1e9:
            raise Invalid("expected a distance in kilometres", "dist")
        values.setdefault("latency", f"{round(distance * MICROSECONDS_PER_KM)}us")
    load(values, LinkValues)
    return values
