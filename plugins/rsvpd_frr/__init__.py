"""The topology source `frr`: it reads OSPF's or IS-IS's database, and has FRR flood our links."""

import asyncio
import re
from collections import Counter
from collections.abc import Callable, Mapping
from functools import cache, partial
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
    Duration,
    Invalid,
    Link,
    Topology,
    TopologySource,
    Unavailable,
    format_address,
    load_network,
    parse_address,
    read_options,
)
from rsvpd_frr.reader import DAEMONS, Reader
from rsvpd_frr.vty import Silent, connected
from rsvpd_frr.writer import Writer

_SECOND = 1_000_000
_USABLE_NAME = re.compile(r"(?![\d.]+$)[\w.-]{1,200}", re.ASCII)  # and so not like an address


class Options(Struct):
    vty_dir: str = "/var/run/frr"
    protocol: Literal["auto", "ospf", "isis"] = "auto"
    names: Any = None  # a topology file, or a mapping from names to router IDs
    advertise: bool = True
    interval: Duration = 5 * _SECOND
    grace: Duration = 60 * _SECOND


class _Frr:
    """What is known of one FRR. It outlives a reload, which makes a new source."""

    def __init__(self, folder: Path, log: Logger) -> None:
        self.readers = {protocol: Reader(folder, protocol, log) for protocol in DAEMONS}
        self.writer = Writer(folder, log)
        self.advertisers = 0


_frr_at = cache(_Frr)


class FrrTopology(TopologySource):
    def __init__(self, context: Context, options: Mapping[str, Any]) -> None:
        super().__init__(context, options)
        self._options = read_options(options, Options)
        self._frr = _frr_at(context.folder / self._options.vty_dir, context.log)
        self._readers = [
            reader
            for protocol, reader in self._frr.readers.items()
            if self._options.protocol in ("auto", protocol)
        ]
        self._given = _given_names(self._options.names, context.folder)
        self._waiting = False

    async def check_host(self) -> None:
        folder, protocol = self.context.folder / self._options.vty_dir, self._options.protocol
        daemons = [it for key, it in DAEMONS.items() if protocol in ("auto", key)]
        configurations, silences = [], []
        for daemon in daemons:
            try:
                async with connected(folder, daemon) as vty:
                    configurations.append(await vty.ask("show running-config"))
            except Silent as silence:
                silences.append(str(silence))
        if not configurations:
            remedy = (
                f"turn on {' or '.join(daemons)} in /etc/frr/daemons, and be in the group frrvty"
            )
            raise Unavailable(f"FRR does not answer: {silences[0]}; {remedy}")
        own = format_address(self.context.router_id) if self.context.router_id else None
        for line in "mpls-te on", *([f"mpls-te router-address {own}"] if own else []):
            if not any(f" {line}\n" in it for it in configurations):
                raise Unavailable(
                    f"FRR's IGP lacks `{line}`; add it under `router ospf` or `router isis`"
                )

    async def watch(self, publish: Callable[[Topology], None]) -> None:
        changed = partial(self._changed, publish)
        changed()  # names are of use before FRR is
        jobs = [it.follow(self._options.grace / _SECOND, changed) for it in self._readers]
        jobs += [self._write()] if self._options.advertise else []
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

    async def _write(self) -> None:
        self._frr.advertisers += 1
        try:
            await self._frr.writer.follow(self._options.interval / _SECOND)
        finally:
            self._frr.advertisers -= 1
            await asyncio.sleep(0.01)  # after a reload, the new source has begun by then
            if not self._frr.advertisers:
                await self._frr.writer.withdraw()

    def _changed(self, publish: Callable[[Topology], None]) -> None:
        problems = [it.problem for it in self._readers if it.problem]
        waited, self._waiting = self._waiting, len(problems) == len(self._readers)
        if self._waiting and not waited:
            self.context.log.warning("waiting for FRR: %s", "; ".join(problems))
        links = {key: link for it in self._readers for key, link in it.links.items()}
        used = {(link.source, link.local) for link in links.values()}
        skipped = dict.fromkeys(
            it
            for reader in self._readers
            for it in reader.skipped
            if (it.local, it.remote) not in links
            and (it.remote or (it.source, it.local) not in used)
        )
        directory = Directory(self._names(), links.values(), self._given.ases)
        directory.owners = self._given.owners | directory.owners
        publish(Topology(map(self._without_echo, links.values()), directory, skipped))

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
