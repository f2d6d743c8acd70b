"""The state directory: what a router has asked to have remembered.

`state.jsonl` starts with a line that gives the format's version. Each later line is
[table, key, value], and overrides earlier ones; null forgets. Lines are only ever appended, and
the file is replaced whole when it is compacted, so a kill at any moment costs at most half a line.
"""

import asyncio
import fcntl
import logging
import os
import shutil
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import msgspec

from rsvpd.plugin import Unavailable

log = logging.getLogger("rsvpd")

FORMAT = 1
Tables = dict[str, dict[str, Any]]

_HEADER = msgspec.json.encode({"rsvpd-state": FORMAT}) + b"\n"
_LINE = msgspec.json.Decoder(tuple[str, str, Any])
_LEAST_GARBAGE = 50_000  # lines
_RETRY_SECONDS = 5


class Store:
    def __init__(self, folder: Path) -> None:
        """Raises `Unavailable` if another daemon has it. Any other trouble is only logged."""
        self._path = folder / "state.jsonl"
        self._lock: int | None = None
        self._file: int | None = None
        self._unwritten: list[bytes] = []
        self._lines = self._live = 0
        self._urgent = False  # an operator's change must survive a power cut too
        self._loop = asyncio.get_running_loop()
        self._busy: asyncio.Task[None] | None = None
        self.trouble: str | None = None
        self._found: Tables = {}
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._lock = os.open(folder, os.O_RDONLY)
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            self._found = self._read()
        except BlockingIOError:
            raise Unavailable(f"another rsvpd is using {folder}") from None
        except OSError as error:
            self._lock = None
            self._complain(error, "nothing will be kept for a restart")
            return
        try:
            self._rewrite(self._found)
        except OSError as error:
            self._fail(error)

    def take(self) -> Tables:
        """What the last life left."""
        found, self._found = self._found, {}
        return found

    def remember(self, table: str, key: str, value: Any) -> None:
        if self._lock is not None:
            if not self._unwritten:
                self._loop.call_soon(self.flush)
            self._unwritten.append(msgspec.json.encode((table, key, value)))
            self._urgent |= table == "tunnels"

    def flush(self) -> None:
        if self._file is None or not self._unwritten:
            return
        try:
            _write_all(self._file, b"\n".join(self._unwritten) + b"\n")
        except OSError as error:
            self._fail(error)
            return
        self._lines += len(self._unwritten)
        self._unwritten = []
        if not self._busy and (self._urgent or self._lines > 4 * self._live + _LEAST_GARBAGE):
            self._busy = self._loop.create_task(self._tidy())

    async def close(self) -> None:
        if self._busy and not self.trouble:
            await self._busy
        elif self._busy:
            self._busy.cancel()
        self.flush()
        for descriptor in filter(None, (self._file, self._lock)):
            with suppress(OSError):
                os.fsync(descriptor)
            os.close(descriptor)
        self._file = self._lock = None

    def _read(self) -> Tables:
        """Raises OSError also for a later format, which must be left as it is."""
        tables: Tables = {}
        try:
            data = self._path.read_bytes()
        except FileNotFoundError:
            return tables
        header, *lines = data.split(b"\n")
        damaged = int(header + b"\n" != _HEADER)
        with suppress(msgspec.DecodeError, UnicodeError):
            version = msgspec.json.decode(header, type=dict[str, int]).get("rsvpd-state", FORMAT)
            if version > FORMAT:
                raise OSError(0, f"it has format {version}, from a later rsvpd")
        damaged += _apply(tables, lines[:-1])  # the last is empty, or was cut off
        if damaged and data:
            kept = self._path.with_suffix(".damaged")
            with suppress(OSError):
                shutil.copyfile(self._path, kept)
            log.warning(
                "%s has %d damaged lines, which are left out; a copy is in %s",
                self._path,
                damaged,
                kept,
            )
        return tables

    def _rewrite(self, tables: Tables) -> None:
        self._adopt(self._draft(tables))

    def _draft(self, tables: Tables) -> int:
        lines = [
            msgspec.json.encode((name, *entry)) + b"\n"
            for name, table in tables.items()
            for entry in table.items()
        ]
        draft = os.open(
            self._path.with_suffix(".new"),
            os.O_WRONLY | os.O_CREAT | os.O_TRUNC | os.O_APPEND,
            0o600,
        )
        try:
            _write_all(draft, _HEADER + b"".join(lines))
            os.fsync(draft)
        except OSError:
            os.close(draft)
            raise
        self._lines = self._live = len(lines)
        return draft

    def _adopt(self, draft: int, tail: bytes = b"") -> None:
        try:
            _write_all(draft, tail)
            self._path.with_suffix(".new").replace(self._path)
        except OSError:
            os.close(draft)
            raise
        if self._file is not None:
            os.close(self._file)
        self._file = draft

    async def _tidy(self) -> None:
        """In a thread, while lines go on being appended."""
        try:
            if self._lines > 4 * self._live + _LEAST_GARBAGE:
                data, tables = self._path.read_bytes(), Tables()
                await asyncio.to_thread(_apply, tables, data.splitlines()[1:])
                draft = await asyncio.to_thread(self._draft, tables)
                with self._path.open("rb") as file:
                    file.seek(len(data))
                    self._adopt(draft, file.read() + b"\n" * bool(self.trouble))
            while self._urgent and self._file is not None:
                self._urgent = False
                await asyncio.to_thread(os.fsync, self._file)
        except OSError as error:
            self._fail(error)
        self._busy = None
        if self.trouble:
            self._busy = self._loop.create_task(self._recover())

    def _fail(self, error: OSError) -> None:
        if self._file is not None:
            os.close(self._file)
        self._file = None
        self._complain(error, "changes wait in memory until it can")
        self._busy = self._busy or self._loop.create_task(self._recover())

    async def _recover(self) -> None:
        while self.trouble:
            await asyncio.sleep(_RETRY_SECONDS)
            latest = {_LINE.decode(line)[:2]: line for line in self._unwritten}
            self._unwritten = list(latest.values())
            with suppress(OSError):
                tables = Tables()
                with suppress(FileNotFoundError):
                    _apply(tables, self._path.read_bytes().splitlines()[1:])
                _apply(tables, self._unwritten)
                self._rewrite(tables)
                self._unwritten, self.trouble = [], None
                log.info("%s can be written again", self._path)
        self._busy = None

    def _complain(self, error: OSError, outcome: str) -> None:
        self.trouble = f"cannot use {self._path} ({error.strerror})"
        log.warning("%s; %s", self.trouble, outcome)


def _apply(tables: Tables, lines: Iterable[bytes]) -> int:
    """Returns how many could not be read."""
    damaged = 0
    for line in filter(None, lines):
        try:
            table, key, value = _LINE.decode(line)
        except (msgspec.DecodeError, UnicodeError, RecursionError):
            damaged += 1
            continue
        tables.setdefault(table, {})[key] = value
        if value is None:
            del tables[table][key]
    return damaged


def _write_all(descriptor: int, data: bytes) -> None:
    while data:
        data = data[os.write(descriptor, data) :]
