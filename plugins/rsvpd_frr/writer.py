"""Keeping FRR's link parameters in step with what rsvpd knows, so that the IGP floods them."""

import asyncio
from collections import defaultdict
from collections.abc import Callable, Mapping
from math import inf
from pathlib import Path
from time import monotonic

from msgspec import Struct, field
from msgspec.structs import replace

from rsvpd.plugin import Address, Advertisement
from rsvpd_frr import params
from rsvpd_frr.editors import Editor, open_editor
from rsvpd_frr.ledger import Account, Ledger
from rsvpd_frr.notices import Notices
from rsvpd_frr.params import Params
from rsvpd_frr.vty import Refused, Silent

_TICK_SECONDS = 0.1
_HOLD_SECONDS = 1  # between writes to one interface
_CHECK_SECONDS = 2  # between looks at FRR, when there is no news
_FIRST_SAMPLE_SECONDS = 2
_PROD_SECONDS = 1, 6, 12, 30, 60, 300  # ospfd may itself hold an LSA back for 5 s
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
    damper: Damper = field(default_factory=Damper)
    told: Advertisement | None = None
    asked: Params | None = None  # FRR may print it otherwise, or may have refused it
    written: float = -inf
    prod_at: float = inf  # while the IGP has the link, but not its TE information
    prods: int = 0


class Writer:
    def __init__(self, folder: Path, ledger: Ledger, notices: Notices) -> None:
        self._folder, self._ledger, self._notices = folder, ledger, notices
        self.links: Mapping[str, Advertisement] | None = None  # until the daemon has spoken
        self.unflooded: set[Address | None] = set()  # the local ends of links without TE
        self.problem: Silent | Refused | None = None
        self._interfaces: dict[str, _Interface] = defaultdict(_Interface)
        for name in ledger.accounts:  # what the last rsvpd measured stands until we have measured
            self._interfaces[name].written = monotonic() + _FIRST_SAMPLE_SECONDS
        self._busy = asyncio.Lock()
        self._editor: Editor | None = None

    async def follow(self, interval: float, tried: Callable[[], None]) -> None:
        checked = -inf
        while True:
            now = monotonic()
            due = self._due(now, interval)
            news = any(
                (it := self._interfaces[name]).told != link or it.prod_at <= now
                for name, link in due.items()
            )
            if due and ((news and not self.problem) or now - checked >= _CHECK_SECONDS):
                checked = now
                await asyncio.shield(self._write(due))  # a reload must not stop it halfway
                tried()
            await asyncio.sleep(_TICK_SECONDS)

    async def withdraw(self) -> None:
        """Put back what the operator had."""
        self.links = None
        if self._ledger.accounts:
            await self._write(dict.fromkeys(self._ledger.accounts))

    def _due(self, now: float, interval: float) -> dict[str, Advertisement | None]:
        """What to say of each interface that may be written to now."""
        if self.links is None:
            return {}
        due: dict[str, Advertisement | None] = {}
        for name in self.links.keys() | self._ledger.accounts.keys():
            it, link = self._interfaces[name], self.links.get(name)
            unflooded = link and any(own.address in self.unflooded for own in link.addresses)
            if not unflooded or it.prod_at == inf:
                it.prod_at, it.prods = now + _PROD_SECONDS[0] if unflooded else inf, 0
            if now - it.written >= _HOLD_SECONDS:
                if link:
                    link = replace(
                        link, unreserved=it.damper.damped(link.unreserved, now, interval)
                    )
                due[name] = link
        return due

    async def _write(self, due: Mapping[str, Advertisement | None]) -> None:
        try:
            async with self._busy:
                editor = await self._session()
                held = await editor.read()
                for name, link in due.items():
                    await self._bring_into_line(editor, name, link, held.get(name))
        except (Silent, Refused) as error:
            self.problem = error
        else:
            self.problem = None
        self._ledger.save()

    async def _session(self) -> Editor:
        """It is kept: before FRR 10.4 its end would discard what an operator has not committed."""
        if self._editor and not self._editor.vty.is_open:
            self._editor.close()
            self._editor = None
        self._editor = self._editor or await open_editor(self._folder)
        return self._editor

    async def _bring_into_line(
        self, editor: Editor, name: str, link: Advertisement | None, held: Params | None
    ) -> None:
        it, account = self._interfaces[name], self._ledger.accounts.setdefault(name, Account())
        if self._needs_writing(editor, name, link, held) or it.prod_at <= monotonic():
            async with editor.lock():
                # Whoever had the lock meanwhile may have changed this interface.
                if self._needs_writing(editor, name, link, await editor.held(name)):
                    it.written, it.asked = monotonic(), None
                    await self._change(editor, name, wanted := _wanted(editor, account, link))
                    it.asked = wanted
                if it.prod_at <= monotonic():
                    await self._prod(editor, name)
        it.told = link
        if not link:
            del self._ledger.accounts[name]

    def _needs_writing(
        self, editor: Editor, name: str, link: Advertisement | None, held: Params | None
    ) -> bool:
        it, account = self._interfaces[name], self._ledger.accounts[name]
        disturbed, wanted = account.see(held), _wanted(editor, account, link)
        if disturbed or wanted == held:
            it.asked = None
        return wanted != held and (wanted != it.asked or not (link and it.told))

    async def _prod(self, editor: Editor, name: str) -> None:
        """ospfd flushes a TE LSA when it loses a neighbour there, and issues another only when a
        parameter changes. So one is changed by a hair, and changed back.
        """
        it, account = self._interfaces[name], self._ledger.accounts[name]
        if (held := account.held) is not None:
            it.prods = min(it.prods + 1, len(_PROD_SECONDS) - 1)
            it.prod_at, it.asked = monotonic() + _PROD_SECONDS[it.prods], None
            await self._change(editor, name, params.barely_changed(held))
            await self._change(editor, name, held)

    async def _change(self, editor: Editor, name: str, wanted: Params | None) -> None:
        account = self._ledger.accounts[name]
        account.changing = True
        self._ledger.save()
        try:
            await editor.change(name, account.held, wanted)
        except Refused as error:
            self._notices.once((name, error.subject), f"cannot tell FRR of {name}: {error}")
        held = await editor.held(name)
        if not editor.excludes_others:
            account.see_beside(wanted, held)
        account.held, account.changing = held, False


def _wanted(editor: Editor, account: Account, link: Advertisement | None) -> Params | None:
    if not link:
        return account.operators
    operators = account.operators or {}
    return operators | params.stated_by(link, operators, editor.vty.release)
