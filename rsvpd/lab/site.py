"""The page and the metrics of a whole lab, gathered from its routers' control sockets."""

import asyncio
from collections.abc import Callable, Iterator, Mapping
from functools import partial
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


def _from_each(lab: Row, command: str, **arguments: Any) -> Iterator[tuple[str, list[Row]]]:
    """A router that does not answer gives no rows."""
    for router in lab["routers"]:
        try:
            yield (
                router["name"],
                list(ask(router["socket"], command, _PATIENCE_SECONDS, **arguments)),
            )
        except ControlError:
            yield router["name"], []


def _samples(lab: Row) -> Iterator[Sample]:
    for name, rows in _from_each(lab, "samples"):
        yield "lab_router_up", {"instance": name}, bool(rows)
        for row in rows:
            yield row["name"], row["labels"] | {"instance": name}, row["value"]


def _page(lab: Row, choice: Choice) -> Response:
    each = partial(_from_each, lab)
    glances = dict(each("glance", find=choice.find, tunnel=choice.tunnel, most=MOST_LISTED))
    known = {
        (name, it["name"]): it for name, rows in each("show", view="interfaces") for it in rows
    }
    links = []
    for link in lab["links"]:
        unknown = {"latency_us": None, "bandwidth_bps": None, "utilization_percent": None}
        for near, far, interface in zip(
            link["ends"], link["ends"][::-1], link["interfaces"], strict=True
        ):
            ends = {"from": near, "to": far, "state": link["state"]}
            links.append(known.get((near, interface), unknown) | ends)
    answers = [rows[0] | {"router": name} for name, rows in glances.items() if rows]
    silent = [name for name, rows in glances.items() if not rows]
    return Response(render(f"The lab {lab['name']}", answers, links, choice, silent), "text/html")
