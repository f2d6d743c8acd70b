"""What a daemon serves at its `http` address."""

import asyncio
import logging
import time
from collections.abc import Callable, Iterator, Mapping
from http import HTTPStatus

from rsvpd import __version__
from rsvpd.config.router import DEFAULT_HTTP
from rsvpd.config.values import Endpoint
from rsvpd.daemon.http import HttpServer, Response, listen
from rsvpd.daemon.logs import dropped_lines
from rsvpd.daemon.pacer import Pacer, uncollected
from rsvpd.daemon.traffic import Meter
from rsvpd.display.page import MOST_LISTED, Choice, render
from rsvpd.plugin import Unavailable
from rsvpd.router import status
from rsvpd.router.router import Router
from rsvpd.router.samples import Sample, buckets, samples
from rsvpd.signaling.counters import Histogram

log = logging.getLogger("rsvpd")


class Site:
    def __init__(self, router: Router, meter: Meter, lacks: Callable[[], list[str]]) -> None:
        """`lacks` says why the router is not ready."""
        self._router, self._meter, self._lacks = router, meter, lacks
        self.lag = Histogram()
        self._endpoint: Endpoint | None = None
        self._drawing = asyncio.Lock()
        self._server = HttpServer(
            {
                "/": self._page,
                "/metrics": self._metrics,
                "/healthz": _health,
                "/readyz": self._readiness,
            }
        )

    async def configure(self, endpoint: Endpoint | None) -> None:
        """Raises `Unavailable`, and then the old address stays. Only the default may be taken."""
        old = self._endpoint
        if endpoint == old:
            return
        self._server.close()
        self._endpoint = None
        try:
            if endpoint:
                await self._server.start(listen(endpoint))
                self._endpoint = endpoint
        except Unavailable as error:
            if endpoint is not DEFAULT_HTTP:
                await self.configure(old)
                raise
            log.warning("%s; set `http` to another address, or to off", error)

    def close(self) -> None:
        self._server.close()

    async def samples(self) -> list[Sample]:
        return await Pacer().gather(self._own_samples()) + await self._meter.samples()

    def _own_samples(self) -> Iterator[Sample]:
        yield "build_info", {"version": __version__}, 1
        yield "ready", {}, not self._lacks()
        yield "cpu_seconds_total", {}, time.process_time()
        yield "log_lines_dropped_total", {}, dropped_lines()
        yield from buckets("event_loop_lag_seconds", {}, self.lag)
        yield from samples(self._router)

    async def _metrics(self, _: Mapping[str, str]) -> Response:
        with uncollected():
            return await asyncio.to_thread(_expose, await self.samples())

    async def _page(self, query: Mapping[str, str]) -> Response:
        choice = Choice.of(query)
        async with self._drawing:
            links = await Pacer().gather(status.topology(self._router))
            glance = status.glance(self._router, choice.find, choice.tunnel, MOST_LISTED)
            await self._meter.fill_in([glance])
            text = await asyncio.to_thread(render, glance["router"], [glance], links, choice)
        return Response(text, "text/html")

    async def _readiness(self, _: Mapping[str, str]) -> Response:
        if lacks := self._lacks():
            return Response(
                "".join(f"{it}\n" for it in lacks), status=HTTPStatus.SERVICE_UNAVAILABLE
            )
        return Response("ready\n")


async def _health(_: Mapping[str, str]) -> Response:
    return Response("ok\n")


def _expose(samples: list[Sample]) -> Response:
    from rsvpd.daemon.exposition import exposition  # megabytes that a lab's daemons never need

    return exposition(samples)
