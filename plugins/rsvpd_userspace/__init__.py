"""The data plane `userspace`: real MPLS frames, for lab hosts whose kernel has no MPLS.

Packets are forwarded by a process of their own, at a lower priority, so traffic cannot starve
signalling. If that process dies, another is started and given the same entries.
"""

import asyncio
import json
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from rsvpd.plugin import (
    Context,
    DataPlane,
    ForwardingEntry,
    HostInterface,
    NextHop,
    Prefix,
    PrefixRoute,
    Unavailable,
    pack_address,
)
from rsvpd_kernel import routes
from rsvpd_kernel.rtnetlink import Rtnetlink

_FORWARDER = Path(__file__).with_name("forwarder.py")


class UserspaceDataPlane(DataPlane):
    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._interfaces: Sequence[HostInterface] = ()
        self._entries: dict[object, ForwardingEntry] = {}
        self._turn = asyncio.Lock()

    async def start(self) -> tuple[()]:
        """It inherits nothing, since the last forwarder ended with its daemon."""
        self._netlink = Rtnetlink()
        self._prefixes = routes.PrefixRoutes(self._netlink)
        self._prefixes.flush()
        await self._spawn()
        self._guard = asyncio.create_task(self._respawn())
        return ()

    async def attach(self, interfaces: Sequence[HostInterface]) -> None:
        self._interfaces = interfaces
        await self._order("attach", {interface.name: interface.index for interface in interfaces})

    async def install(self, entry: ForwardingEntry) -> None:
        (error,) = await self.install_all([entry])
        if error:
            raise error

    async def install_all(self, entries: Sequence[ForwardingEntry]) -> list[Exception | None]:
        orders = [_setting(it.match, it.next_hop) for it in entries]
        outcomes: list[Exception | None] = []
        for entry, reply in zip(entries, await self._order("each", orders), strict=True):
            try:
                if "error" in reply:
                    raise Unavailable(reply["error"])
                if isinstance(entry, PrefixRoute):
                    self._prefixes.install(entry.prefix, reply["result"], entry.mtu)
                self._entries[entry.match] = entry
                outcomes.append(None)
            except (Unavailable, OSError) as error:
                outcomes.append(error)
        return outcomes

    async def uninstall(self, match: int | Prefix) -> None:
        if self._entries.pop(match, None):
            if isinstance(match, Prefix):
                self._prefixes.uninstall(match)
            await self._order(*_setting(match, None))

    async def lsp_octets(self, interface: str) -> int | None:
        octets: int | None = await self._order("octets", interface)
        return octets

    async def stop(self) -> None:
        """The routes go with the forwarder's TUN device."""
        self._guard.cancel()
        assert self._process.stdin
        self._process.stdin.close()
        await self._process.wait()
        self._netlink.close()

    async def _spawn(self) -> None:
        pipe = asyncio.subprocess.PIPE
        self._process = await asyncio.create_subprocess_exec(
            sys.executable,
            "-IS",
            _FORWARDER,
            stdin=pipe,
            stdout=pipe,
            limit=2**26,
            start_new_session=True,
        )
        await self._order("attach", {})

    async def _respawn(self) -> None:
        while True:
            status = await self._process.wait()
            self.context.log.warning("the userspace forwarder ended (%d); starting another", status)
            try:
                await self._spawn()
                await self.attach(self._interfaces)
                for match in list(self._entries):
                    if match in self._entries:
                        await self.install(self._entries[match])
            except (Unavailable, OSError) as error:
                self.context.log.warning("the userspace forwarder: %s", error)
                await asyncio.sleep(1)

    async def _order(self, *words: object) -> Any:
        """Shielded, since an answer left unread would be taken for that of the next order."""
        reply = await asyncio.shield(self._exchange(json.dumps(words).encode() + b"\n"))
        if "error" in reply:
            raise Unavailable(reply["error"])
        return reply["result"]

    async def _exchange(self, line: bytes) -> Any:
        async with self._turn:
            assert self._process.stdin and self._process.stdout
            self._process.stdin.write(line)
            return json.loads(
                await self._process.stdout.readline() or '{"error": "the forwarder ended"}'
            )


def _setting(match: int | Prefix, to: NextHop | None) -> list[object]:
    hop = to and (to.interface, pack_address(to.address).hex(), to.labels)
    if isinstance(match, Prefix):
        return ["push", pack_address(match.address).hex(), match.host_bits, hop]
    return ["swap", match, hop]
