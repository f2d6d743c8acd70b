"""The topology source `frr`: it reads OSPF's or IS-IS's database, and has FRR flood our links."""

import asyncio
import re
from collections import Counter
from collections.abc import Callable, Hashable, Mapping
from functools import cache, cached_property, partial
from logging import Logger
from pathlib import Path
from typing import Any, Literal

from msgspec import Struct
from msgspec.structs import replace

from rsvpd.plugin import (
    Address,
    Advertisement,
    Context,
    Directory,
    Doubt,
    Igp,
    Invalid,
    Link,
    Timer,
    Topology,
    TopologySource,
    load_network,
    parse_address,
    read_options,
)
from rsvpd_frr.checkup import try_reading, try_writing
from rsvpd_frr.database import NO_TE
from rsvpd_frr.ledger import Ledger
from rsvpd_frr.notices import Notices
from rsvpd_frr.reader import DAEMONS, Reader
from rsvpd_frr.vty import Refused, Silent
from rsvpd_frr.writer import Writer

_SECOND = 1_000_000
_USABLE_NAME = re.compile(r"(?![\d.]+$)[\w.-]{1,200}", re.ASCII)  # and so not like an address


class Options(Struct):
    vty_dir: str = "/var/run/frr"
    protocol: Literal["auto", "ospf", "isis"] = "auto"
    names: Any = None  # a topology file, or a mapping from names to router IDs
    advertise: bool = True
    interval: Timer = 5 * _SECOND
    grace: Timer = 60 * _SECOND


class _Frr:
    """What is known of one FRR. It outlives a reload, which makes a new source."""

    def __init__(self, folder: Path, state: Path | None, log: Logger) -> None:
        self.folder, self._state, self._log = folder, state, log
        self.notices = Notices(log)
        self.readers = {it: Reader(folder, it, log, self.notices) for it in DAEMONS}

    @cached_property
    def writer(self) -> Writer:
        """Made on need, since `rsvpd check` must not read the state."""
        file = self._state / "frr-link-params.json" if self._state else None
        return Writer(self.folder, Ledger(file, self._log), self.notices)


_frr_at = cache(_Frr)


class FrrTopology(TopologySource):
    def __init__(self, context: Context, options: Mapping[str, Any]) -> None:
        super().__init__(context, options)
        self._options = read_options(options, Options)
        self._frr = _frr_at(context.folder / self._options.vty_dir, context.state, context.log)
        self._readers = [
            reader
            for protocol, reader in self._frr.readers.items()
            if self._options.protocol in ("auto", protocol)
        ]
        self._given = _given_names(self._options.names, context.folder)
        self._unwritable: Silent | Refused | None = None

    async def check_host(self) -> str:
        daemons = [it.daemon for it in self._readers]
        found, doubts = await try_reading(self._frr.folder, daemons, self.context.router_id)
        if self._options.advertise:
            found += f", and {await try_writing(self._frr.folder)}"
        if doubts:
            raise Doubt(f"{found}; but {'; '.join(doubts)}")
        return found

    async def watch(self, publish: Callable[[Topology], None]) -> None:
        changed = partial(self._changed, publish)
        changed()  # names are of use before FRR is
        jobs = [it.follow(self._options.grace / _SECOND, changed) for it in self._readers]
        if self._options.advertise:
            jobs.append(self._frr.writer.follow(self._options.interval / _SECOND, self._written))
        tasks = list(map(asyncio.create_task, jobs))
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_EXCEPTION)
            done.pop().result()
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)

    async def advertise(self, links: Mapping[str, Advertisement]) -> None:
        if self._options.advertise:
            self._frr.writer.links = links

    async def withdraw(self, successor: TopologySource | None) -> None:
        carried_on = (
            isinstance(successor, FrrTopology)
            and successor._frr is self._frr
            and successor._options.advertise
        )
        if self._options.advertise and not carried_on:
            await self._frr.writer.withdraw()
            if problem := self._frr.writer.problem:
                self.context.log.warning("rsvpd's link-params may stay in FRR: %s", problem)

    def _written(self) -> None:
        """One cause gets one message: an FRR that cannot be read cannot be written either."""
        readable = any(it.answering for it in self._readers)
        if self._unwritable and not self._frr.writer.problem:
            self.context.log.info("FRR is told of our links again")
        self._unwritable = self._frr.writer.problem if readable else None
        self._complain()

    def _complain(self) -> None:
        troubles: dict[Hashable, str] = {}
        for it in self._readers:
            if it.problem and it.links:
                troubles[it.daemon] = f"keeping the last topology: {it.problem}"
            elif isinstance(it.problem, Refused):
                troubles[it.daemon] = f"cannot read the topology: {it.problem}"
        if all(it.problem for it in self._readers):
            problems = "; ".join(str(it.problem) for it in self._readers)
            troubles = troubles or {"absent": f"waiting for FRR: {problems}"}
        elif (problem := self._unwritable) and not troubles:
            troubles[type(problem).__name__] = f"cannot tell FRR of our links: {problem}"
        self._frr.notices.standing(troubles)

    def _changed(self, publish: Callable[[Topology], None]) -> None:
        self._complain()
        links = {key: link for it in self._readers for key, link in it.links.items()}
        used = {(link.source, link.local) for link in links.values()}
        skipped = dict.fromkeys(
            it
            for reader in self._readers
            for it in reader.skipped
            if (it.local, it.remote) not in links
            and (it.remote or (it.source, it.local) not in used)
        )
        if self._options.advertise:
            self._frr.writer.unflooded = {it.local for it in skipped if it.reason == NO_TE}
        directory = Directory(self._names(), links.values(), self._given.ases)
        directory.owners = self._given.owners | directory.owners
        directory.places, directory.estimates = self._given.places, self._given.estimates
        igp = Igp(
            tuple(it for reader in self._readers for it in reader.igp.links),
            tuple(it for reader in self._readers for it in reader.igp.reaches),
        )
        borders = [it for reader in self._readers for it in reader.borders]
        known = map(self._without_echo, links.values())
        publish(Topology(known, directory, skipped, igp, borders=borders))

    def _without_echo(self, link: Link) -> Link:
        """The daemon stops counting a link's load once the topology states it."""
        if link.source != self.context.router_id:
            return link
        return replace(link, utilization=None, reserved_utilization=None)

    def _names(self) -> dict[Address, str]:
        heard = {router: name for it in self._readers for router, name in it.names.items()}
        uses = Counter([*heard.values(), *self._given.names.values()])
        return {
            router: name
            for router, name in heard.items()
            if uses[name] == 1 and _USABLE_NAME.fullmatch(name)
        } | self._given.names


def _given_names(names: Any, folder: Path) -> Directory:
    if not names:
        return Directory()
    if isinstance(names, str):
        if not (folder / names).is_file():
            raise Invalid(f"cannot find {folder / names}", "names")
        return load_network(folder / names).directory
    if not isinstance(names, dict):
        raise Invalid("expected a topology file, or names with their router IDs", "names")
    given = {}
    for name, router_id in names.items():
        try:
            given[parse_address(str(router_id))] = name
        except ValueError as error:
            raise Invalid(str(error), "names", name) from None
    return Directory(given)
