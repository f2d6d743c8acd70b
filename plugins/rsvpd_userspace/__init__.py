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
    PUNT_MARK,
    Context,
    ForwardingEntry,
    HostInterface,
    LabelRoute,
    NextHop,
    Prefix,
    Traffic,
    TunnelRoute,
    Unavailable,
    pack_address,
)
from rsvpd_linux import filters
from rsvpd_linux.plane import LinuxDataPlane
from rsvpd_linux.tunnels import FAR_END, NEAR_END, mac_of

_FORWARDER = Path(__file__).with_name("forwarder.py")


class UserspaceDataPlane(LinuxDataPlane):
    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._interfaces: Sequence[HostInterface] = ()
        self._entries: dict[int | str, NextHop | None] = {}
        self._turn = asyncio.Lock()

    async def check_host(self) -> str:
        try:
            socket.socket(socket.AF_PACKET, socket.SOCK_RAW).close()
        except PermissionError:
            raise Unavailable("a packet socket needs CAP_NET_RAW") from None
        return "it can open a packet socket"

    async def start(self) -> list[str]:
        """It inherits only interfaces, since the last forwarder ended with its daemon."""
        await self.check_host()
        self._open()
        filters.detach_all(self._netlink)
        self._prefixes.flush()
        await self._spawn()
        for name, interface in list(self._devices.interfaces.items()):
            await self._devices.place(TunnelRoute(name, interface=interface))
        self._guard = asyncio.create_task(self._respawn())
        return list(self._devices.interfaces)

    async def attach(self, interfaces: Sequence[HostInterface]) -> None:
        self._interfaces = interfaces
        await self._order("attach", {interface.name: interface.index for interface in interfaces})

    async def install(self, entry: ForwardingEntry) -> None:
        (error,) = await self.install_all([entry])
        if error:
            raise error

    async def install_all(self, entries: Sequence[ForwardingEntry]) -> list[Exception | None]:
        labels = [_setting(it.label, it.next_hop) for it in entries if isinstance(it, LabelRoute)]
        replies = iter(await self._order("each", labels) if labels else ())
        outcomes: list[Exception | None] = []
        for entry in entries:
            try:
                if not isinstance(entry, LabelRoute):
                    self._devices.route(self._prefixes, entry)
                elif error := next(replies).get("error"):
                    raise Unavailable(error)
                else:
                    self._entries[entry.label] = entry.next_hop
                outcomes.append(None)
            except (Unavailable, OSError) as failure:
                outcomes.append(failure)
        return outcomes

    async def uninstall(self, match: int | Prefix) -> None:
        if isinstance(match, Prefix):
            self._prefixes.uninstall(match)
        else:
            await self._forget(match)

    async def install_tunnel(self, tunnel: TunnelRoute) -> None:
        await self._order(*_setting(tunnel.name, tunnel.next_hop))
        self._entries[tunnel.name] = tunnel.next_hop
        await self._devices.place(tunnel)

    async def uninstall_tunnel(self, name: str) -> None:
        await self._devices.remove(name)
        await self._forget(name)

    async def traffic(self, matches: Sequence[int | str]) -> list[Traffic | None]:
        return [Traffic(*it) for it in await self._order("traffic", list(map(_key, matches)))]

    async def drops(self) -> dict[str, int]:
        drops: dict[str, int] = await self._order("drops")
        return drops

    async def lsp_octets(self, interface: str) -> int | None:
        octets: int | None = await self._order("octets", interface)
        return octets

    async def stop(self) -> None:
        self._guard.cancel()
        assert self._process.stdin
        self._process.stdin.close()
        await self._process.wait()
        await self._devices.close()
        self._close()

    async def _look(self) -> list[str]:
        if lost := await super()._look():
            await self._connect()
        return lost

    async def _forget(self, match: int | str) -> None:
        if match in self._entries:
            del self._entries[match]
            await self._order("forget", _key(match))

    async def _spawn(self) -> None:
        await self._devices.open()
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
        await self._connect()

    async def _connect(self) -> None:
        host = self._devices.find(NEAR_END).mac or b""
        await self._order("connect", FAR_END, host.hex(), PUNT_MARK)

    async def _respawn(self) -> None:
        while True:
            status = await self._process.wait()
            self.context.log.warning("the userspace forwarder ended (%d); starting another", status)
            try:
                await self._spawn()
                await self.attach(self._interfaces)
                for match in list(self._entries):
                    if match in self._entries:
                        await self._order(*_setting(match, self._entries[match]))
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


def _key(match: int | str) -> int | str:
    return mac_of(match).hex() if isinstance(match, str) else match


def _setting(match: int | str, to: NextHop | None) -> list[object]:
    return ["set", _key(match), to and (to.interface, pack_address(to.address).hex(), to.labels)]
