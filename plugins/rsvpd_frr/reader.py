"""Following one IGP daemon's database, through its absences."""

import asyncio
from collections.abc import Callable, Sequence
from contextlib import closing
from logging import Logger
from pathlib import Path
from time import monotonic

from rsvpd.plugin import Address, Border, Igp, Link, Skipped
from rsvpd_frr import isis, ospf
from rsvpd_frr.database import Database, borders_in, igp_in, links_in
from rsvpd_frr.notices import Notices
from rsvpd_frr.vty import Refused, Silent, Vty, connect

DAEMONS = {"ospf": "ospfd", "isis": "isisd"}

_IGPS = {"ospfd": ospf, "isisd": isis}
_POLL_SECONDS = 0.2
_REST = 4  # times as long as a reading took, so that a large network does not keep FRR busy


async def read_database(vty: Vty) -> Database:
    """From the JSON where that is complete. The text serves otherwise, and if the JSON fails."""
    igp, failure = _IGPS[vty.daemon], None
    if vty.release.has_json(vty.daemon):
        try:
            database = await _read(vty, igp.JSON, igp.parse_json)
        except (Refused, ValueError) as error:
            failure = str(error)
        else:
            if any(it.values is not None for it in database.adjacencies):
                return database
            failure = "it has no TE links"
    try:
        database = await _read(vty, igp.TEXT, igp.parse_text)
    except ValueError as error:
        raise Refused(f"rsvpd cannot read `{igp.TEXT[-1]}` from {vty}: {error}") from None
    if failure and any(it.values is not None for it in database.adjacencies):
        database.puzzles["json"] = f"`{igp.JSON[-1]}` is of no use ({failure}); reading the text"
    return database


async def _read(vty: Vty, commands: Sequence[str], parse: Callable[..., Database]) -> Database:
    answers = [await vty.ask(command) for command in commands]
    return await asyncio.to_thread(parse, vty.release, *answers)


class Reader:
    def __init__(self, folder: Path, protocol: str, log: Logger, notices: Notices) -> None:
        self._folder, self._log, self._notices = folder, log, notices
        self.daemon = DAEMONS[protocol]
        self.problem: Silent | Refused | None = None
        self.answering = False
        self.names: dict[Address, str] = {}
        self.skipped: list[Skipped] = []
        self.igp = Igp()
        self.borders: list[Border] = []
        self._links: dict[tuple[Address, Address], Link] = {}
        self._former: dict[tuple[Address, Address], Link] = {}  # from before a restart

    @property
    def links(self) -> dict[tuple[Address, Address], Link]:
        return self._former | self._links

    async def follow(self, grace: float, changed: Callable[[], None]) -> None:
        """What was known is kept while the daemon is away, and for `grace` seconds after."""
        while True:
            try:
                with closing(await connect(self._folder, self.daemon)) as vty:
                    self._notices.once(vty.release, vty.release.doubt)
                    await self._poll(vty, monotonic() + grace, changed)
            except (Silent, Refused) as error:
                self._former, self.answering = self.links, False
                if str(self.problem) != str(error):
                    self.problem = error
                    changed()
            await asyncio.sleep(_POLL_SECONDS)

    async def _poll(self, vty: Vty, settled: float, changed: Callable[[], None]) -> None:
        igp = _IGPS[self.daemon]
        known: object = None
        while True:
            began = monotonic()
            version = await asyncio.to_thread(igp.version, await vty.ask(igp.SUMMARY))
            if version != known:
                known, database = version, await read_database(vty)
                found = await asyncio.to_thread(list, links_in(database))
                self.igp = await asyncio.to_thread(igp_in, database)
                self.borders = await asyncio.to_thread(list, borders_in(database))
                self._take(vty, database, found)
                changed()
            if self._former and began >= settled:
                self._former = {}
                changed()
            await asyncio.sleep(max(_POLL_SECONDS, _REST * (monotonic() - began)))

    def _take(self, vty: Vty, database: Database, found: list[Link | Skipped]) -> None:
        if not self.answering:
            self._log.info("reading the topology from %s", vty)
        for kind, puzzle in database.puzzles.items():
            self._notices.once(kind, f"{vty}: {puzzle}")
        self.answering, self.problem = True, None
        self._links = {it.id: it for it in found if isinstance(it, Link)}
        self._former = {key: it for key, it in self._former.items() if key not in self._links}
        self.skipped = [it for it in found if isinstance(it, Skipped)]
        self.names |= database.names  # a tunnel may name a router that has gone
