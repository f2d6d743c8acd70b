"""A network as another format has it, and what that comes to as a topology file.

Each reader only finds the nodes, the edges and their attributes. What those mean is decided here
and in `attributes.py`, once for all formats.
"""

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from msgspec import Struct

from rsvpd.config.convert import convert, load
from rsvpd.config.formats.attributes import AttributeReader, coordinates_in
from rsvpd.config.groups import with_bits
from rsvpd.config.network import LinkConfig
from rsvpd.config.values import Name
from rsvpd.text import counted

_LONGEST_INTERFACE = 15


class Misread(ValueError):
    """A fault in a file, at a line or at a place in its own terms."""

    def __init__(self, problem: str, where: int | str = "") -> None:
        super().__init__(problem)
        self.where = where


class Node(Struct):
    id: str
    name: str = ""
    attributes: dict[str, Any] = {}
    where: int | str = ""


class Edge(Struct):
    ends: tuple[str, str]  # IDs of nodes
    attributes: dict[str, Any] = {}
    interfaces: tuple[str, str] = ("", "")
    directed: bool = False
    where: int | str = ""


class Sketch(Struct):
    nodes: list[Node] = []
    edges: list[Edge] = []
    remarks: list[str] = []  # what was assumed or ignored

    def as_network_data(self) -> dict[str, Any]:
        """Raises `Misread`."""
        if not self.nodes:
            raise Misread("it has no nodes and no links")
        names = self._names()
        routers: dict[str, Any] = {name: {} for name in names.values()}
        self._locate(routers, names)
        for edge in self.edges:
            for end in edge.ends:
                if end not in names:
                    raise Misread(f'a link ends at "{end}", which is no node', edge.where)
        edges = [it for it in self.edges if it.ends[0] != it.ends[1]]
        self._count(len(self.edges) - len(edges), "link", "from a node to itself left out")
        reader, taken = AttributeReader(it.attributes for it in edges), set[tuple[str, str]]()
        links = []
        for edge in edges:
            ends = [names[it] for it in edge.ends]
            with _at(edge.where):
                link = {"ends": ends} | self._interfaces(edge, taken) | reader.read(edge.attributes)
                links.append(link | {"one-way": True} if edge.directed else link)
                load(with_bits(links[-1], reader.groups), LinkConfig)
        self._note_gaps(links, routers)
        self.remarks += reader.remarks()
        groups = {"admin-groups": reader.groups} if reader.groups else {}
        return groups | {"routers": routers, "links": links}

    def _names(self) -> dict[str, str]:
        names: dict[str, str] = {}
        for node in self.nodes:
            with _at(node.where):
                if node.id in names:
                    raise ValueError(f'needs an id of its own, and "{node.id}" is taken')
                names[node.id] = convert(node.name.strip() or node.id, Name)
        uses = Counter(names.values())
        self._count(
            sum(it for it in uses.values() if it > 1), "node", "with a repeated name got #ID"
        )
        return {it: name if uses[name] == 1 else f"{name}#{it}" for it, name in names.items()}

    def _locate(self, routers: dict[str, Any], names: Mapping[str, str]) -> None:
        places = {}
        for node in self.nodes:
            with _at(node.where):
                if place := coordinates_in(node.attributes):
                    places[names[node.id]] = place
        if all(abs(north) <= 90 and abs(east) <= 180 for north, east in places.values()):
            for name, place in places.items():
                routers[name]["coordinates"] = list(place)
        else:
            self.remarks.append("its coordinates are not on the globe, and are ignored")

    def _interfaces(self, edge: Edge, taken: set[tuple[str, str]]) -> dict[str, Any]:
        """As Linux would have them: containerlab too makes e1-1 of a name with a slash."""
        names = []
        for node, given in zip(edge.ends, edge.interfaces, strict=True):
            name = re.sub(r"[^!-~]|[/:*?\[]", "-", given)
            fits = 0 < len(name) <= _LONGEST_INTERFACE and (node, name) not in taken
            names.append(
                name if fits and name not in (".", "..", "all", "default", "lo") else "auto"
            )
            taken.add((node, name))
            renamed = "interface names that Linux cannot have are changed"
            self.remarks += [renamed] * bool(
                given and names[-1] != given and renamed not in self.remarks
            )
        return {"interfaces": names} if set(names) != {"auto"} else {}

    def _note_gaps(self, links: list[dict[str, Any]], routers: Mapping[str, Any]) -> None:
        self._count(sum("one-way" in it for it in links), "link", "in one direction only")
        unstated = [it for it in links if "latency" not in it]
        placed = {name for name, it in routers.items() if "coordinates" in it}
        estimated = sum("length" in it or placed.issuperset(it["ends"]) for it in unstated)
        self._count(estimated, "link", "with a latency estimated from distance")
        self._count(len(unstated) - estimated, "link", "with no latency")
        self._count(sum("bandwidth" not in it for it in links), "link", "with unlimited bandwidth")

    def _count(self, number: int, noun: str, rest: str) -> None:
        self.remarks += [f"{counted(number, noun)} {rest}"] * bool(number)


def add_ends_values(values: dict[str, Any], node: str, own: Mapping[str, Any]) -> None:
    """A link has one value for both directions. Another goes by a name that is reported ignored."""
    for key, it in own.items():
        values[key if values.get(key, it) == it else f"{node}.{key}"] = it


@contextmanager
def _at(where: int | str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise Misread(str(error), where) from None
