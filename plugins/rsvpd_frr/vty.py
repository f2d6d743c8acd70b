"""Talking to one of FRR's daemons as vtysh does: a line and a NUL, then text, NULs and a status."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path

_END = bytes(3)
_LONGEST_ANSWER = 2**28
_PATIENCE_SECONDS = 10


class Silent(Exception):
    """The daemon is not running, or is not open to us."""


class Refused(Exception):
    """The daemon would not take a command."""


class Vty:
    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader, self._writer = reader, writer

    async def ask(self, line: str) -> str:
        async with asyncio.timeout(_PATIENCE_SECONDS):
            self._writer.write(line.encode() + b"\0")
            text = (await self._reader.readuntil(_END))[: -len(_END)].decode(errors="replace")
            (status,) = await self._reader.readexactly(1)
        if status:
            raise Refused(f'"{line}": {text.strip()!r}')
        return text


@asynccontextmanager
async def connected(folder: Path, daemon: str) -> AsyncIterator[Vty]:
    """Raises `Silent` if the connection cannot be made, or is lost while in use."""
    path = folder / f"{daemon}.vty"
    try:
        reader, writer = await asyncio.open_unix_connection(path, limit=_LONGEST_ANSWER)
        try:
            vty = Vty(reader, writer)
            await vty.ask("enable")
            yield vty
        finally:
            writer.close()
    except (OSError, EOFError, asyncio.LimitOverrunError) as error:
        raise Silent(f"{path}: {getattr(error, 'strerror', None) or 'no answer'}") from None
