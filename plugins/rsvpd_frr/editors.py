"""Changing `link-params`: line by line in zebra, or from FRR 10 on by transactions in mgmtd."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from time import monotonic

from rsvpd_frr import params
from rsvpd_frr.params import ALWAYS_SET, KEYS, LOADS, Params
from rsvpd_frr.vty import Locked, Refused, Silent, Vty, connect

_JUST_UNDER = 0.99999  # to six digits: ospfd may flood a passing value, and keep to it for 5 s
_LOCK_PATIENCE_SECONDS = 3
_RETRY_SECONDS = 0.05
_TRIES = 5


class Editor(ABC):
    """None stands for an interface that has no `link-params`."""

    excludes_others = False  # by its lock

    def __init__(self, vty: Vty) -> None:
        self.vty = vty

    def close(self) -> None:
        self.vty.close()

    async def read(self) -> dict[str, Params]:
        return params.parse(await self.vty.ask("show running-config"))

    @asynccontextmanager
    async def lock(self) -> AsyncIterator[None]:
        """The methods below need it. Raises `Locked`."""
        yield

    async def held(self, name: str) -> Params | None:
        return (await self.read()).get(name)

    @abstractmethod
    async def change(self, name: str, held: Params | None, wanted: Params | None) -> None:
        """Raises `Refused`."""

    @abstractmethod
    async def configure(self, *lines: str) -> None:
        """Raises `Refused`."""


async def open_editor(folder: Path) -> Editor:
    """Whichever suits the FRR that is running. Raises `Silent`."""
    zebra = await connect(folder, "zebra")
    if not zebra.release.managed:
        return _Zebra(zebra)
    zebra.close()
    try:
        return _Mgmtd(await connect(folder, "mgmtd"))
    except Silent as error:
        raise Silent(f"{zebra.release.name} takes `link-params` by mgmtd: {error}") from None


class _Zebra(Editor):
    async def read(self) -> dict[str, Params]:
        unset = f"{self.vty.release.unset_bandwidth:g}"
        return {
            name: {key: it for key, it in held.items() if it != unset or key not in ALWAYS_SET}
            for name, held in (await super().read()).items()
        }

    async def change(self, name: str, held: Params | None, wanted: Params | None) -> None:
        # The IGP goes on flooding the last values after `no enable`, so they are removed first.
        lines = ["enable"] * (held is None)
        lines += [*self._steps(dict(held or {}), wanted or {}), *["no enable"] * (wanted is None)]
        await self.configure(f"interface {name}", "link-params", *lines)

    async def configure(self, *lines: str) -> None:
        """One refused value does not hold back the others."""
        refusals = []
        await self.vty.ask("configure terminal")
        for line in lines:
            try:
                await self.vty.ask(line)
            except Refused as error:
                refusals.append(error)
                if line.startswith(("interface ", "link-params")):
                    break
        await self.vty.ask("end")
        if refusals:
            raise refusals[0]

    def _steps(self, held: Params, wanted: Params) -> Iterator[str]:
        """In an order that zebra accepts: it takes a `max-bw` only if that is above all the rest.

        It has no command to remove a bandwidth, but does not show one that equals its default.
        """
        unset = str(self.vty.release.unset_bandwidth)
        old, new = (float(it.get("max-bw", unset)) for it in (held, wanted))
        if new < old:
            # A value that was removed still counts, so each of the loads is set.
            for key in *ALWAYS_SET[:-1], *LOADS:
                if float(held.get(key, unset)) >= new or (key in LOADS and key not in held):
                    held[key] = f"{new * _JUST_UNDER:g}" if key in ALWAYS_SET else "0"
                    yield f"{key} {held[key]}"
        if new != old and new:
            yield f"max-bw {wanted.get('max-bw', unset)}"
        for key in KEYS:
            if key != "max-bw" and held.get(key) != wanted.get(key):
                if key == "delay" and " min " in held.get(key, "") and key in wanted:
                    yield "no delay"  # or a delay outside the old range is refused
                removed = key not in wanted and key not in ALWAYS_SET
                yield f"no {key}" if removed else f"{key} {wanted.get(key, unset)}"


class _Mgmtd(Editor):
    excludes_others = True

    async def change(self, name: str, held: Params | None, wanted: Params | None) -> None:
        """Before FRR 10.4 any session that ends discards what another has not yet committed.

        So a commit may lack its first lines, or be refused for that. It is read back, and redone.
        """
        former = held
        for tries_left in reversed(range(_TRIES)):
            try:
                await self._change(name, held, wanted)
            except Refused:
                if not tries_left:
                    with suppress(Refused):
                        await self._change(name, await self.held(name), former)
                    raise
            if (held := await self.held(name)) == wanted:
                return

    async def held(self, name: str) -> Params | None:
        return params.parse(await self.vty.ask("do show running-config")).get(name)

    async def _change(self, name: str, held: Params | None, wanted: Params | None) -> None:
        # Nothing but this makes zebra forget a bandwidth that it always floods.
        if wanted is None or any(it not in wanted for it in ALWAYS_SET if it in (held or ())):
            await self._commit(f"interface {name}", "no link-params")
            held = None
        if wanted is not None and wanted != held:
            await self._set(name, held or {}, wanted)

    async def configure(self, *lines: str) -> None:
        await self._commit(*lines)

    async def _set(self, name: str, held: Params, wanted: Params) -> None:
        lines = [f"no {key}" for key in KEYS if key in held and key not in wanted]
        lines += [f"{key} {it}".strip() for key, it in wanted.items() if held.get(key) != it]
        await self._commit(f"interface {name}", "link-params", *lines)

    @asynccontextmanager
    async def lock(self) -> AsyncIterator[None]:
        deadline = monotonic() + _LOCK_PATIENCE_SECONDS
        while True:
            try:
                await self.vty.ask("configure terminal file-lock")
                break
            except Locked:
                if monotonic() > deadline:
                    raise
            await asyncio.sleep(_RETRY_SECONDS)
        try:
            yield
        finally:
            with suppress(Refused, Silent):
                await self.vty.ask("end")

    async def _commit(self, *lines: str) -> None:
        """As vtysh loads a file: checked and applied as a whole."""
        ask = self.vty.ask
        try:
            await ask("XFRR_start_configuration")
            for line in lines:
                await ask(line)
            await ask("XFRR_end_configuration", meaning=", ".join(lines))
        except Refused:
            # Or what was refused stays in the candidate, and spoils the operator's next commit.
            for line in "mgmt commit abort", "XFRR_end_configuration":
                with suppress(Refused):
                    await ask(line)
            raise
