"""netlab's topologies, in each of its ways to write nodes and links."""

from collections.abc import Iterator, Mapping
from typing import Any, TypeAlias

from rsvpd.config.convert import BOOLEANS, convert, mapping_of, text_of
from rsvpd.config.document import Invalid, Keys, under
from rsvpd.config.formats.sketch import Edge, Node, Sketch, add_ends_values
from rsvpd.config.router import LinkValues
from rsvpd.text import counted, listing

NAME = "a netlab topology"
# The link attributes of its modules that we have a name for
_KNOWN = {f"tc.{it}": it for it in ("delay", "jitter", "loss")} | {"tc.rate": "rate (kbps)"}
_KNOWN |= {"ospf.cost": "cost", "isis.cost": "cost", "isis.metric": "cost", "ospf.area": "area"}
_KNOWN |= {f"rsvp.{it}": it for it in LinkValues.__struct_fields__}
_BEARING = "ospf", "isis", "rsvp", "loopback", "components"  # on a path


def read(data: Mapping[str, Any]) -> Sketch | None:
    """Raises `Invalid`."""
    if "nodes" not in data and "groups" not in data:
        return None
    with under("nodes"):
        nodes = _nodes(data.get("nodes"))
    with under("groups"):
        for group in mapping_of(data.get("groups")).values():
            members = group.get("members") if isinstance(group, dict) else group
            plain = (
                [it for it in members if isinstance(it, str)] if isinstance(members, list) else []
            )
            made = str(_flat(data).get("groups._auto_create", "")).lower() == "true"
            nodes |= {
                it: {} for it in plain if made and it not in nodes and it not in data["groups"]
            }
    sketch, stubs = Sketch([Node(name, "", it, f"nodes.{name}") for name, it in nodes.items()]), 0
    everywhere = _flat(data).get("ospf.area")
    for keys, link in _links(data.get("links"), ("links",), {}):
        with under(*keys):
            ends, values = _link(link, nodes)
        where = str(Invalid("", *keys)).removesuffix(": ")
        for name, own in ends:  # an interface is in its node's area, unless it or its link says
            area = _flat(nodes.get(name, {})).get("ospf.area") or everywhere
            if area and "ospf.area" not in values:
                own.setdefault("ospf.area", area)
        if any(BOOLEANS.get(str(values.get(it)).lower()) for it in ("disable", "shutdown")):
            sketch.remarks.append(f"{where} is shut, and left out")
        elif len(ends) > 2:
            sketch.nodes.append(hub := Node(f"lan-{len(sketch.nodes) + 1}"))
            sketch.remarks.append(f"the LAN at {where} is the router {hub.id}")
            sketch.edges += (_edge(it, (hub.id, {}), values, where) for it in ends)
        elif len(ends) == 2:
            sketch.edges.append(_edge(ends[0], ends[1], values, where))
        else:
            stubs += 1
    stated = {".".join(key.split(".")[:2]) for it in (data, *nodes.values()) for key in _flat(it)}
    if unread := sorted(it for it in stated - {"ospf.area"} if it.partition(".")[0] in _BEARING):
        sketch.remarks.append(f"ignored outside links: {listing(unread)}")
    sketch.remarks += [f"{counted(stubs, 'stub link')} left out"] * bool(stubs)
    return sketch


_End: TypeAlias = tuple[str, dict[str, Any]]


def _nodes(data: Any) -> dict[str, dict[str, Any]]:
    if not isinstance(data, list):
        return {
            name.partition(".")[0]: it if isinstance(it, dict) else {}
            for name, it in mapping_of(data).items()
        }
    return dict(
        (text_of(it.get("name")), it) if isinstance(it, dict) else (text_of(it), {}) for it in data
    )


def _links(data: Any, keys: Keys, shared: dict[str, Any]) -> Iterator[tuple[Keys, Any]]:
    """They may be gathered under names, or in groups that share attributes."""
    if isinstance(data, dict):
        for name, some in data.items():
            yield from _links(some, (*keys, name), shared)
        return
    for index, link in enumerate(convert(data, tuple[Any, ...])):
        if isinstance(link, dict) and "members" in link:
            common = {k: it for k, it in link.items() if k not in ("group", "members")}
            yield from _links(link["members"], (*keys, index, "members"), shared | common)
        else:
            yield (
                (*keys, index),
                shared | (link if isinstance(link, dict) else {"interfaces": link}),
            )


def _link(link: dict[str, Any], nodes: Mapping[str, Any]) -> tuple[list[_End], dict[str, Any]]:
    listed, ends = link.get("interfaces") or [], list[_End]()
    for it in _split(listed, nodes) if isinstance(listed, str) else listed:
        ends.append(
            (text_of(it.get("node")), _flat(it)) if isinstance(it, dict) else (text_of(it), {})
        )
    flat = _flat({k: it for k, it in link.items() if k != "interfaces"})
    for name in dict.fromkeys(it for key in flat if (it := key.partition(".")[0]) in nodes):
        own = {k: flat.pop(k) for k in list(flat) if k.partition(".")[0] == name}
        ends.append((name, {k.partition(".")[2]: it for k, it in own.items() if "." in k}))
    return ends, flat


def _split(text: str, nodes: Mapping[str, Any]) -> list[str]:
    """Names may have hyphens too, so the longest that is a node's is taken."""
    words, names = text.split("-"), []
    while words:
        heads = ("-".join(words[:n]).strip() for n in range(min(len(words), 16), 0, -1))
        names.append(next((it for it in heads if it in nodes), words[0]))
        del words[: names[-1].count("-") + 1]
    return names


def _edge(near: _End, far: _End, shared: dict[str, Any], where: str) -> Edge:
    values = dict(shared)
    for node, own in near, far:
        stated = {k: it for k, it in own.items() if k not in ("node", "ifname", "ifindex")}
        add_ends_values(values, node, stated)
    known: dict[str, Any] = {}
    for key, it in sorted(values.items(), key=lambda it: not it[0].startswith("rsvp.")):
        name = _KNOWN.get(key, key)
        known[f"a second {key}" if name in known else name] = it
    return Edge((near[0], far[0]), known, (_ifname(near[1]), _ifname(far[1])), where=where)


def _ifname(own: Mapping[str, Any]) -> str:
    return str(own.get("ifname") or (f"eth{own['ifindex']}" if "ifindex" in own else ""))


def _flat(data: Mapping[str, Any]) -> dict[str, Any]:
    """netlab reads `a.b: 1` and `a: {b: 1}` alike."""
    flat: dict[str, Any] = {}
    for key, it in data.items():
        inner = _flat(it) if isinstance(it, dict) else {}
        flat |= {f"{key}.{k}": value for k, value in inner.items()} or {key: it}
    return flat
