"""containerlab's topologies. Every node is taken for a router, whatever its kind."""

import glob
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rsvpd.config.convert import convert, mapping_of, text_of
from rsvpd.config.document import ConfigError, Document, Invalid, under
from rsvpd.config.formats import go_template
from rsvpd.config.formats.sketch import Edge, Misread, Node, Sketch, add_ends_values
from rsvpd.text import counted

NAME = "a containerlab topology"
_OUTSIDE = "host", "mgmt-net", "macvlan"  # in the place of a node's name


def rendered(path: Path, text: str) -> Document | None:
    """None unless it is a template. Raises `ConfigError`."""
    if not ("{{" in text and re.search(r"^topology:", text, re.M) and "nodes:" in text):
        return None
    variables: dict[str, Any] = {}
    for file in sorted(path.parent.glob(f"{glob.escape(path.stem)}_vars.*")):
        if file.suffix in (".yaml", ".yml", ".json"):
            variables = _merged(variables, Document(file).data)
    try:
        text = go_template.render(text, variables)
    except Misread as fault:
        line = f":{fault.where}" if fault.where else ""
        raise ConfigError(f"{path}{line}: {fault} (read as a containerlab template)") from None
    return Document(path.with_name(f"{path.name} as rendered"), text)


def _merged(old: Any, new: Any) -> Any:
    if isinstance(old, dict) and isinstance(new, dict):
        return old | {key: _merged(old.get(key), it) for key, it in new.items()}
    return new


def read(data: Mapping[str, Any]) -> Sketch | None:
    """Raises `Invalid`."""
    topology = data.get("topology")
    if not (isinstance(topology, dict) and "nodes" in topology):
        return None
    sketch, outside = Sketch(), 0
    with under("topology", "nodes"):
        for name, node in mapping_of(topology["nodes"]).items():
            with under(name):
                labels = mapping_of(mapping_of(node).get("labels"))
            place = {it.lower(): labels.get(f"graph-geoCoordinate{it}") for it in ("Lat", "Lng")}
            sketch.nodes.append(Node(name, "", labels | place, f"topology.nodes.{name}"))
    names = {it.id for it in sketch.nodes}
    with under("topology", "links"):
        links = convert(topology.get("links"), tuple[dict[str, Any], ...])
    for index, link in enumerate(links):
        with under("topology", "links", index):
            endpoints = convert(link.get("endpoints"), tuple[Any, ...])
            ends = list(map(_end, endpoints))
            if "endpoint" in link or any(it in _OUTSIDE and it not in names for it, _ in ends):
                outside += 1
                continue
            if len(ends) != 2:
                raise Invalid("expected two, such as [a:eth1, b:eth1]", "endpoints")
            values = {k: it for k, it in link.items() if k not in ("endpoints", "type")}
            values |= mapping_of(values.pop("labels", None)) | mapping_of(values.pop("vars", None))
            for own in (it for it in endpoints if isinstance(it, dict)):
                add_ends_values(values, own["node"], mapping_of(own.get("vars")))
        nodes, interfaces = zip(*ends, strict=True)
        sketch.edges.append(Edge(nodes, values, interfaces, where=f"topology.links[{index}]"))
    sketch.remarks.append("every node is taken for a router")
    if any("$" in it for it in names):
        sketch.remarks.append("environment variables in names are left as they are written")
    sketch.remarks += [f"{counted(outside, 'link')} to the host left out"] * bool(outside)
    return sketch


def _end(data: Any) -> tuple[str, str]:
    if isinstance(data, dict):
        return text_of(data.get("node")), str(data.get("interface", ""))
    node, _, interface = text_of(data).partition(":")
    return node, interface
