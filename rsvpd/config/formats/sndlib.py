"""SNDlib's native format."""

import re

from rsvpd.config.formats.sketch import Edge, Misread, Node, Sketch

NAME = "SNDlib's native format"
_SECTION = re.compile(r"([A-Z_]+)\s*\(")
_NODE = re.compile(r"([^\s()]+)\s*(?:\(\s*(\S+)\s+([^\s)]+)\s*\))?")
# Its name and ends; the capacity installed and its cost; the costs of routing and set-up; modules.
_LINK = re.compile(r"\S+\s*\(\s*(\S+)\s+([^\s)]+)\s*\)((?:\s+[\d.]+){4})\s*\(([\d.\s]*)\)")


def read(text: str) -> Sketch | None:
    if not (text.lstrip().startswith("?SNDlib") or re.search(r"^NODES\s*\(\s*$", text, re.M)):
        return None
    sketch, section, notes = Sketch(), "", dict[str, None]()
    capacity = "capacity"
    for number, raw in enumerate(text.splitlines(), 1):
        line = raw.partition("#")[0].strip()
        if opening := _SECTION.fullmatch(line):
            section = opening[1]
        elif line == ")" or not line:
            section *= not line
        elif section == "NODES":
            if not (node := _NODE.fullmatch(line)):
                raise Misread("expected a node, as in: A ( 18.6 54.2 )", number)
            place = {"longitude": node[2], "latitude": node[3]}
            sketch.nodes.append(Node(node[1], "", place, number))
        elif section == "LINKS":
            sketch.edges.append(_edge(line, number, capacity, notes))
        elif section == "META" and (stated := re.fullmatch(r"unit\s*=\s*([KMG]?)BITPERSEC", line)):
            capacity = f"capacity ({stated[1]}bps)"
        elif section == "DEMANDS":
            notes["its demands are ignored"] = None
    if section in ("NODES", "LINKS"):
        raise Misread(f"the file ends within {section}")
    sketch.remarks += notes
    return sketch


def _edge(line: str, number: int, capacity: str, notes: dict[str, None]) -> Edge:
    link = _LINK.fullmatch(line)
    try:
        installed, _, cost, _ = map(float, link[3].split() if link else ())
        modules = [float(it) for it in (link[4] if link else "").split()[::2]]
    except ValueError:
        raise Misread("expected a link, as in: L1 ( A B ) 0 0 0 0 ( 155 156 )", number) from None
    assert link
    if modules and not installed:
        notes["a link with no capacity installed has that of its largest module"] = None
    values = {capacity: installed or max(modules, default=None), "cost": cost or None}
    return Edge((link[1], link[2]), values, where=number)
