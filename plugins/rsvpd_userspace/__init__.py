"""The data plane `userspace`: real MPLS frames, for lab hosts whose kernel has no MPLS.

Packets are forwarded by a process of their own, at a lower priority, so traffic cannot starve
signalling. If that process dies, another is started and given the same entries.
"""

import asyncio
import json
import socket
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from rsvpd.plugin import (
    Context,
    DataPlane,
    ForwardingEntry,
    HostInterface,
    LabelRoute,
    PrefixRoute,
    Unavailable,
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

    async def start(self) -> None:
        self._netlink = Rtnetlink()
        self._prefixes = routes.PrefixRoutes(self._netlink)
        routes.flush(self._netlink, socket.AF_INET)
        await self._spawn()
        self._guard = asyncio.create_task(self._respawn())

    async def attach(self, interfaces: Sequence[HostInterface]) -> None:
        self._interfaces = interfaces
        await self._order("attach", {interface.name: interface.index for interface in interfaces})

    async def install(self, entry: ForwardingEntry) -> None:
        hop = entry.next_hop.interface, entry.next_hop.address, entry.next_hop.label
        if isinstance(entry, LabelRoute):
            await self._order("swap", entry.label, hop)
        else:
            tun = await self._order("push", entry.prefix.address, entry.prefix.length, hop)
            self._prefixes.install(entry.prefix, tun, entry.mtu)
        self._entries[entry.match] = entry

    async def uninstall(self, entry: ForwardingEntry) -> None:
        self._entries.pop(entry.match, None)
        if isinstance(entry, PrefixRoute):
            self._prefixes.uninstall(entry.prefix)
            await self._order("push", entry.prefix.address, entry.prefix.length, None)
        else:
            await self._order("swap", entry.label, None)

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
            sys.executable, "-IS", _FORWARDER, stdin=pipe, stdout=pipe, start_new_session=True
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
