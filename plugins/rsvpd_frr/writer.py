"""Keeping zebra's link parameters in step with what rsvpd knows, so that the IGP floods them.

Ours lie over the operator's. Any value in zebra that is not as we last left it is the operator's,
whether it was typed in or zebra restarted, and it is put back when rsvpd has nothing to say.
"""

import asyncio
from collections.abc import Mapping
from logging import Logger
from math import inf
from pathlib import Path
from time import monotonic

from msgspec import Struct
from msgspec.structs import replace

from rsvpd.plugin import Advertisement
from rsvpd_frr import params
from rsvpd_frr.params import Params
from rsvpd_frr.vty import Refused, Silent, Vty, connected

_TICK_SECONDS = 0.1
_HOLD_SECONDS = 1  # between writes to one interface
_CHECK_SECONDS = 2  # between looks at zebra, when there is no news
_LARGE_SHARE = 0.05  # of a link's bandwidth


class Damper:
    """A large change of unreserved bandwidth passes at once, and a small one after an interval."""

    def __init__(self) -> None:
        self._passed: tuple[int, ...] | None = None
        self._at = -inf

    def damped(
        self, new: tuple[int, ...] | None, now: float, wait: float
    ) -> tuple[int, ...] | None:
        old = self._passed
        if new != old and (not (old and new) or now - self._at >= wait or _is_large(old, new)):
            self._passed, self._at = new, now
        return self._passed


def _is_large(old: tuple[int, ...], new: tuple[int, ...]) -> bool:
    change = max(abs(before - after) for before, after in zip(old, new, strict=True))
    return change >= _LARGE_SHARE * max(*old, *new)


class _Interface(Struct):
    operators: Params = {}
    held: Params = {}  # by zebra, when we last looked
    wanted: Params | None = None  # what we last asked for, which may have been refused
    told: Advertisement | None = None
    written: float = -inf


class Writer:
    def __init__(self, folder: Path, log: Logger) -> None:
        self._folder, self._log = folder, log
        self.links: Mapping[str, Advertisement] = {}
        self._interfaces: dict[str, _Interface] = {}
        self._dampers: dict[str, Damper] = {}
        self._busy = asyncio.Lock()

    async def follow(self, interval: float) -> None:
        checked, complaint = -inf, None
        while True:
            now = monotonic()
            due = self._due(now, interval)
            news = any(self._interfaces[name].told != link for name, link in due.items())
            if (news and not complaint) or now - checked >= _CHECK_SECONDS:
                checked = now
                # A reload must not stop it halfway, or our values would pass for the operator's.
                problem = await asyncio.shield(self._write(due))
                if problem and problem != complaint:
                    self._log.warning("cannot tell FRR of our links: %s", problem)
                complaint = problem
            await asyncio.sleep(_TICK_SECONDS)

    async def withdraw(self) -> None:
        self.links = {}
        await self._write(dict.fromkeys(self._interfaces))

    def _due(self, now: float, interval: float) -> dict[str, Advertisement | None]:
        """What to say of each interface that may be written to now."""
        due: dict[str, Advertisement | None] = {}
        for name in self.links.keys() | self._interfaces.keys():
            if now - self._interfaces.setdefault(name, _Interface()).written >= _HOLD_SECONDS:
                if link := self.links.get(name):
                    damper = self._dampers.setdefault(name, Damper())
                    link = replace(link, unreserved=damper.damped(link.unreserved, now, interval))
                due[name] = link
        return due

    async def _write(self, due: Mapping[str, Advertisement | None]) -> str | None:
        """Returns what went wrong, if anything did."""
        if not due:
            return None
        try:
            async with self._busy, connected(self._folder, "zebra") as vty:
                held = params.parse(await vty.ask("show running-config"))
                for name, link in due.items():
                    await self._bring_into_line(vty, name, link, held.get(name))
        except (Silent, Refused) as error:
            return str(error)
        return None

    async def _bring_into_line(
        self, vty: Vty, name: str, link: Advertisement | None, held: Params | None
    ) -> None:
        it, lines = self._interfaces[name], ["enable"] if link and held is None else []
        held = held or {}
        for key in params.KEYS:
            if held.get(key) != it.held.get(key):
                it.operators.pop(key, None)
                it.operators.update({key: held[key]} if key in held else {})
                it.wanted = None
        wanted = it.operators | (params.stated_by(link, it.operators) if link else {})
        if wanted != it.wanted:
            lines += params.commands(held, wanted)
        it.held = held
        if lines:
            it.written = monotonic()
            await self._send(vty, name, lines)
            it.held = params.parse(await vty.ask("show running-config")).get(name, {})
        it.wanted, it.told = wanted, link

    async def _send(self, vty: Vty, name: str, lines: list[str]) -> None:
        for line in "configure terminal", f"interface {name}", "link-params":
            await vty.ask(line)
        for line in lines:
            try:
                await vty.ask(line)
            except Refused as error:
                self._log.warning("on %s, FRR refused %s", name, error)
        await vty.ask("end")
