"""The commands that act on a router, whether a daemon or the simulator hosts it.

A request is a JSON object with a "command". The answer is rows, with None wherever the host may
turn to other work.
"""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping
from fnmatch import fnmatchcase
from functools import partial
from itertools import chain
from typing import Annotated, Any, TypeAlias

from msgspec import Struct

from rsvpd.config.convert import FromData, choice, load, text_of
from rsvpd.config.document import Invalid, under
from rsvpd.config.groups import with_bits
from rsvpd.config.query import PathQuery
from rsvpd.config.router import MEASURED
from rsvpd.config.values import Count, Name, Timer, read_quantities
from rsvpd.metrics import Metric
from rsvpd.paths.questions import answer
from rsvpd.paths.report import answer_row
from rsvpd.paths.request import Answer, Reply
from rsvpd.router import computation_status, operations, pings, status
from rsvpd.router.router import Router
from rsvpd.router.rows import Row
from rsvpd.signaling import events
from rsvpd.text import suggestion

Rows: TypeAlias = Iterator[Row | None]

WAITING: Row = {}  # no row: the host must let time pass
VIEWS: dict[str, Callable[[Router, str | None], Iterator[Row]]] = {
    view.__name__: view
    for view in (
        *(status.tunnels, status.sessions, status.interfaces, status.neighbors),
        *(status.topology, status.counters, status.bypasses),
        *(computation_status.servers, computation_status.clients, computation_status.reported),
    )
}


class _NewTunnel(Struct):
    name: Name
    tunnel: Any


class _Glance(Struct):
    most: Count
    find: str = ""
    tunnel: str = ""


class _LinkValues(Struct):
    name: str
    values: Annotated[
        dict[Metric, float], FromData(partial(read_quantities, allowed=MEASURED))
    ] = {}
    clear: bool = False
    expire: Timer | None = None


def run_command(
    router: Router,
    handle: Callable[[events.Event], None],
    request: Mapping[str, Any],
    counters: Iterable[Row] = (),
) -> Rows:
    """Raises `Invalid` for a wrong request, and another ValueError for one that cannot be done.

    `counters` are the host's, to be shown after the router's own.
    """
    arguments = {
        key: value for key, value in request.items() if key != "command" and value is not None
    }
    with under("name"):
        name = text_of(arguments["name"]) if "name" in arguments else None
    handle(events.TimePassed())
    match request.get("command"):
        case "show":
            with under("view"):
                view = VIEWS[choice(arguments.get("view"), VIEWS)]
            with under("where"):
                where = {
                    k.replace("-", "_"): it
                    for k, it in load(arguments.get("where"), dict[str, str]).items()
                }
            hosts = (it for it in counters if name in (None, it["counter"]))
            yield from _filtered(chain(view(router, name), hosts), where)
        case "reservations":
            for interface, left in status.reservations(router).items():
                yield {"name": interface, "unreserved_bps": left}
        case "glance":
            asked = load({key: it for key, it in arguments.items() if it != ""}, _Glance)
            yield status.glance(router, asked.find, asked.tunnel, asked.most)
        case "path":
            topology = router.node.ted.topology()
            with under():
                query = load(with_bits(arguments, router.node.config.admin_groups), PathQuery)
                question = query.question(topology)
                router.node.config.check_servers(query.server)
                legacy = [
                    it for it in query.server if router.node.config.servers[it].protocol == "rsvp"
                ]
                if legacy and query.via and query.bounds:
                    raise ValueError(
                        f"{legacy[0]} can keep a bound to each hop, but not over them all"
                    )
            replies: list[Answer | Reply] = []
            if query.server:
                handle(events.ServersAsked(query.server, query.at_once, question, replies.append))
            else:
                replies.append((yield from answer(topology, question)))
            while not replies:
                yield WAITING
            yield answer_row(question, replies[0], topology)
        case "tunnel-add":
            new = load(arguments, _NewTunnel)
            handle(events.TunnelAdded(new.name, new.tunnel))
        case "tunnel-set":
            for row in operations.set_tunnel(router, handle, load(arguments, operations.SetQuery)):
                yield row or WAITING
        case "drain":
            for row in operations.drain(router, handle, load(arguments, operations.DrainQuery)):
                yield row or WAITING
        case "undrain":
            handle(events.DrainSet(name, drained=False))
            yield {
                "interface": name,
                "drained": False,
                "others": sorted(router.node.drained, key=str),
            }
        case "tunnel-delete":
            handle(events.TunnelDeleted(name or ""))
        case "tunnel-reoptimize":
            handle(events.ReoptimizeRequested(name or ""))
        case "ping" | "traceroute" as command:
            test = pings.ping if command == "ping" else pings.traceroute
            for row in test(router, handle, load(arguments, pings.PingQuery)):
                yield row or WAITING
        case "neighbor-clear":
            keys: list[int] = []
            handle(events.NeighborCleared(name or "", keys.append))
            yield {"name": name, "cleared": sum(keys)}
        case "link-set":
            link = load(arguments, _LinkValues)
            cleared: dict[Metric, float | None] = dict.fromkeys(MEASURED if link.clear else ())
            handle(events.LinkOverridden(link.name, {**cleared, **link.values}, link.expire))
        case unknown:
            raise Invalid(f'there is no command "{unknown}"')


def _filtered(rows: Iterator[Row], where: Mapping[str, str]) -> Rows:
    keys: set[str] = set()
    for row in rows:
        keys.update(row if where else ())
        yield row if _matches(row, where) else None
    for key in where:
        if keys and key not in keys:
            raise Invalid(f'nothing here has a key "{key}"{suggestion(key, keys)}', "where")


def _matches(row: Row, where: Mapping[str, str]) -> bool:
    """A pattern matches a value, or any in a list; with ! in front, the opposite."""
    for key, pattern in where.items():
        if key not in row:
            return False
        values = list(row[key]) if isinstance(row[key], (list, tuple)) else [row[key]]
        values += [row[f"{key}_name"]] if f"{key}_name" in row else []
        values += ["violating"] if key == "state" and row.get("violating") else []
        words = (it if isinstance(it, str) else json.dumps(it) for it in values)
        if any(fnmatchcase(it, pattern.removeprefix("!")) for it in words) == pattern.startswith(
            "!"
        ):
            return False
    return True
