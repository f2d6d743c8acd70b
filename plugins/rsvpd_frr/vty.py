"""Talking to one of FRR's daemons as vtysh does: a line and a NUL, then text, NULs and a status."""

import asyncio
import re
from contextlib import ExitStack
from pathlib import Path

from rsvpd_frr.release import Release

_END = bytes(3)
_LONGEST_ANSWER = 2**28
_LONGEST_QUOTE = 300
_PATIENCE_SECONDS = 10
_LOCKED_STATUS = 255
_LOCKED = re.compile(r"locked|could not lock", re.I)


class Silent(Exception):
    """The daemon is not running, or is not open to us."""


class Refused(Exception):
    """The daemon would not take a command."""

    @property
    def subject(self) -> str:
        """The same for each refusal of the same command, whatever its numbers."""
        return re.sub(r"\d[\d.e+-]*", "", str(self))


class Locked(Refused):
    """Another session is changing the configuration."""


class Vty:
    def __init__(
        self, path: Path, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        self.daemon, self._path, self._reader, self._writer = path.stem, path, reader, writer
        self.release = Release()

    def __str__(self) -> str:
        return f"{self.release.name}'s {self.daemon}"

    @property
    def is_open(self) -> bool:
        return not (self._reader.at_eof() or self._writer.is_closing())

    async def ask(self, line: str, meaning: str | None = None) -> str:
        """Raises `Silent`, or `Refused`, which names the line or what it is `meaning` to do."""
        try:
            async with asyncio.timeout(_PATIENCE_SECONDS):
                self._writer.write(line.encode() + b"\0")
                text = (await self._reader.readuntil(_END))[: -len(_END)].decode(errors="replace")
                (status,) = await self._reader.readexactly(1)
        except (OSError, EOFError, asyncio.LimitOverrunError) as error:
            self.close()
            raise _silence(self._path, error) from None
        if status:
            kind = Locked if status == _LOCKED_STATUS or _LOCKED.search(text) else Refused
            reason = " ".join(text.split())[:_LONGEST_QUOTE]
            raise kind(f"{self} refused `{meaning or line}`: {reason!r}")
        return text

    def close(self) -> None:
        self._writer.close()


async def connect(folder: Path, daemon: str) -> Vty:
    """Raises `Silent`."""
    path = folder / f"{daemon}.vty"
    try:
        vty = Vty(path, *await asyncio.open_unix_connection(path, limit=_LONGEST_ANSWER))
    except OSError as error:
        raise _silence(path, error) from None
    with ExitStack() as undo:
        undo.callback(vty.close)
        vty.release = Release.of(await vty.ask("show version"))
        await vty.ask("enable")
        undo.pop_all()
    return vty


def _silence(path: Path, error: Exception) -> Silent:
    return Silent(f"{path}: {getattr(error, 'strerror', None) or 'no answer'}")
