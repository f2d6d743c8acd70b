"""Following one IGP daemon's database, through its absences."""

import asyncio
from collections.abc import Callable
from logging import Logger
from pathlib import Path
from time import monotonic

from rsvpd.plugin import Address, Link, Skipped
from rsvpd_frr import isis, ospf
from rsvpd_frr.database import Database, links_in
from rsvpd_frr.vty import Refused, Silent, Vty, connected

DAEMONS = {"ospf": "ospfd", "isis": "isisd"}

_POLL_SECONDS = 0.2
_REST = 4  # times as long as a reading took, so that a large network does not keep FRR busy


class Reader:
    def __init__(self, folder: Path, protocol: str, log: Logger) -> None:
        self._folder, self._protocol, self._log = folder, protocol, log
        self.problem: str | None = None
        self.answering = False
        self.names: dict[Address, str] = {}
        self.skipped: list[Skipped] = []
        self._links: dict[tuple[Address, Address], Link] = {}
        self._former: dict[tuple[Address, Address], Link] = {}  # from before a restart

    @property
    def links(self) -> dict[tuple[Address, Address], Link]:
        return self._former | self._links

    async def follow(self, grace: float, changed: Callable[[], None]) -> None:
        """What was known is kept while the daemon is away, and for `grace` seconds after."""
        while True:
            try:
                async with connected(self._folder, DAEMONS[self._protocol]) as vty:
                    await self._poll(vty, monotonic() + grace, changed)
            except (Silent, Refused) as error:
                if self.answering:
                    self._log.warning("keeping the last topology: %s", error)
                self._former, self.answering = self.links, False
                if self.problem != str(error):
                    self.problem = str(error)
                    changed()
            await asyncio.sleep(_POLL_SECONDS)

    async def _poll(self, vty: Vty, settled: float, changed: Callable[[], None]) -> None:
        igp = ospf if self._protocol == "ospf" else isis
        known: object = None
        while True:
            began = monotonic()
            version = await asyncio.to_thread(igp.version, await vty.ask(igp.SUMMARY))
            if version != known:
                known, texts = version, [await vty.ask(command) for command in igp.DETAILS]
                database = await asyncio.to_thread(igp.parse, *texts)
                self._take(database, await asyncio.to_thread(list, links_in(database)))
                changed()
            if self._former and began >= settled:
                self._former = {}
                changed()
            await asyncio.sleep(max(_POLL_SECONDS, _REST * (monotonic() - began)))

    def _take(self, database: Database, found: list[Link | Skipped]) -> None:
        if not self.answering:
            self._log.info("reading the topology from FRR's %s", DAEMONS[self._protocol])
        self.answering, self.problem = True, None
        self._links = {it.id: it for it in found if isinstance(it, Link)}
        self._former = {key: it for key, it in self._former.items() if key not in self._links}
        self.skipped = [it for it in found if isinstance(it, Skipped)]
        self.names |= database.names  # a tunnel may name a router that has gone
