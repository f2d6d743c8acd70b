"""The page and the metrics of a whole lab, gathered from its routers' control sockets."""

import asyncio
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from rsvpd.daemon.client import ControlError, ask
from rsvpd.daemon.exposition import exposition
from rsvpd.daemon.http import Response, Route
from rsvpd.display.page import MOST_LISTED, Choice, render
from rsvpd.display.words import Row
from rsvpd.router.samples import Sample

_PATIENCE_SECONDS = 2


def routes(status: Callable[[], Row]) -> dict[str, Route]:
    async def page(query: Mapping[str, str]) -> Response:
        return await asyncio.to_thread(_page, status(), Choice.of(query))

    async def metrics(_: Mapping[str, str]) -> Response:
        return await asyncio.to_thread(exposition, _samples(status()))

    return {"/": page, "/metrics": metrics}


def _from_each(sockets: Mapping[str, str], command: str, **arguments: Any) -> dict[str, list[Row]]:
    """All at once, so that hung routers cost one wait. One that does not answer gives no rows."""

    def rows_of(socket: str) -> list[Row]:
        try:
            return list(ask(socket, command, _PATIENCE_SECONDS, **arguments))
        except ControlError:
            return []

    with ThreadPoolExecutor(max(len(sockets), 1)) as pool:
        return dict(zip(sockets, pool.map(rows_of, sockets.values()), strict=True))


def _sockets(lab: Row) -> dict[str, str]:
    return {it["name"]: it["socket"] for it in lab["routers"]}


def _samples(lab: Row) -> Iterator[Sample]:
    for name, rows in _from_each(_sockets(lab), "samples").items():
        yield "lab_router_up", {"instance": name}, bool(rows)
        for row in rows:
            yield row["name"], row["labels"] | {"instance": name}, row["value"]


def _page(lab: Row, choice: Choice) -> Response:
    sockets = _sockets(lab)
    glances = _from_each(
        sockets, "glance", find=choice.find, tunnel=choice.tunnel, most=MOST_LISTED
    )
    interfaces = _from_each(
        {k: it for k, it in sockets.items() if glances[k]}, "show", view="interfaces"
    )
    known = {(name, it["name"]): it for name, rows in interfaces.items() for it in rows}
    links, places = [], {it["name"]: it.get("coordinates") for it in lab["routers"]}
    for link in lab["links"]:
        unknown = {"latency_us": None, "bandwidth_bps": None, "utilization_percent": None}
        for near, far, interface in zip(
            link["ends"], link["ends"][::-1], link["interfaces"], strict=True
        ):
            ends = {"from": near, "to": far, "state": link["state"]}
            row = known.get((near, interface), unknown) | ends
            row["latency_estimated"] = link.get("latency_estimated")
            links.append(row | {"coordinates": [places[near], places[far]]})
    answers = [rows[0] | {"router": name} for name, rows in glances.items() if rows]
    silent = [name for name, rows in glances.items() if not rows]
    return Response(render(f"The lab {lab['name']}", answers, links, choice, silent), "text/html")
