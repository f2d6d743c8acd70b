"""GraphML. A file that declares entities is refused, so none is ever expanded."""

import xml.parsers.expat
from typing import Any, NoReturn

from msgspec import Struct

from rsvpd.config.document import MAX_DEPTH, MAX_VALUES
from rsvpd.config.formats.sketch import Edge, Misread, Node, Sketch

NAME = "GraphML"


def read(text: str) -> Sketch | None:
    if not text.lstrip().startswith("<"):
        return None
    reader = _Reader()
    try:
        reader.parser.Parse(text.lstrip(), True)
    except xml.parsers.expat.ExpatError as error:
        problem = xml.parsers.expat.ErrorString(error.code)
        raise Misread(f"not valid XML: {problem}", error.lineno) from None
    return reader.sketch


class _Key(Struct):
    name: str
    of: str
    default: str | None = None


class _Reader:
    def __init__(self) -> None:
        self.parser = parser = xml.parsers.expat.ParserCreate(namespace_separator=" ")
        parser.StartElementHandler, parser.EndElementHandler = self._start, self._end
        parser.CharacterDataHandler, parser.EntityDeclHandler = self._characters, self._entity
        self.sketch = Sketch()
        self._keys: dict[str, _Key] = {}
        self._open: list[tuple[str, dict[str, str]]] = []
        self._owners: list[Node | Edge] = []
        self._text: list[str] = []
        self._directed, self._elements = False, 0

    def _refuse(self, problem: str) -> NoReturn:
        raise Misread(problem, self.parser.CurrentLineNumber)

    def _entity(self, name: str, *_: object) -> None:
        self._refuse(f"it declares the entity {name}, and entities are not expanded")

    def _characters(self, text: str) -> None:
        self._text.append(text)

    def _start(self, name: str, given: dict[str, str]) -> None:
        tag, line, get = name.rpartition(" ")[2], self.parser.CurrentLineNumber, given.get
        self._elements += 1
        if not self._open and tag != "graphml":
            self._refuse(f"this XML starts with <{tag}>, and only GraphML is read")
        if len(self._open) >= MAX_DEPTH or self._elements > MAX_VALUES:
            self._refuse(f"nested more than {MAX_DEPTH} deep, or more than {MAX_VALUES} values")
        self._open.append((tag, given))
        if tag in ("data", "default"):
            self._text = []
        elif tag == "key":
            key = get("id", "")
            self._keys[key] = _Key(get("attr.name") or get("yfiles.type") or key, get("for", "all"))
        elif tag == "graph":
            drawn = any(it.name == "edgegraphics" for it in self._keys.values())
            self._directed = get("edgedefault") == "directed" and not drawn
            self.sketch.remarks += ["yEd's arrows are taken to go both ways"] * (
                drawn and not self._owners
            )
        elif tag == "hyperedge":
            self._refuse("a hyperedge is no link between two routers")
        elif tag == "node":
            self.sketch.nodes.append(node := Node(get("id", ""), "", self._defaults(tag), line))
            self._owners.append(node)
        elif tag == "edge":
            directed = get("directed") == "true" if "directed" in given else self._directed
            ends = get("source", ""), get("target", "")
            self.sketch.edges.append(
                edge := Edge(ends, self._defaults(tag), ("", ""), directed, line)
            )
            self._owners.append(edge)

    def _end(self, _: str) -> None:
        tag, given = self._open.pop()
        text = "".join(self._text).strip() if tag in ("data", "default") else ""
        if tag == "default" and self._open[-1][0] == "key":
            self._keys[self._open[-1][1].get("id", "")].default = text
        elif tag == "data" and self._owners:
            key = self._keys.get(given.get("key", ""))
            self._owners[-1].attributes[key.name if key else given.get("key", "")] = text
        elif tag in ("node", "edge") and isinstance(owner := self._owners.pop(), Node):
            names = (owner.attributes.get(it) for it in ("label", "name", "nodegraphics"))
            owner.name = next(filter(None, names), "")  # yEd keeps the label in its graphics

    def _defaults(self, tag: str) -> dict[str, Any]:
        return {
            it.name: it.default
            for it in self._keys.values()
            if it.default and it.of in (tag, "all")
        }
