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
_WATCH_SECONDS, _RETRY_SECONDS = 0.5, 5


class Store:
    def __init__(self, folder: Path) -> None:
        """Raises `Unavailable` if another daemon has it. Any other trouble is only logged."""
        self._path = folder / "state.jsonl"
        self._lock: int | None = None
        self._file: int | None = None  # it stays open, since its name may be taken from it
        self._unwritten: list[bytes] = []
        self._lines = self._live = 0
        self._urgent = False  # an operator's change must survive a power cut too
        self._loop = asyncio.get_running_loop()
        self._busy: asyncio.Task[None] | None = None
        self.trouble: str | None = None
        self._found: Tables = {}
        try:
            self._lock = _claim(folder)
            self._found = self._read()
        except BlockingIOError:
            raise Unavailable(f"another rsvpd is using {folder}") from None
        except OSError as error:
            self._release()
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
            self._urgent |= table in ("tunnels", "provisioned")

    def flush(self) -> None:
        if self._file is None or self.trouble or not self._unwritten:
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

    async def watch(self) -> None:
        """Write it again if it is removed, and try again while it cannot be written."""
        while self._lock is not None:
            await asyncio.sleep(_RETRY_SECONDS if self.trouble else _WATCH_SECONDS)
            if not self._busy:
                self._mend()

    async def close(self) -> None:
        if self._busy:
            await self._busy
        self.flush()
        if self._lock is not None:
            self._mend()
            if self.trouble and self._unwritten:
                log.warning("%s; the latest changes are not kept", self.trouble)
        self._release()

    def _release(self) -> None:
        for descriptor in filter(None, (self._file, self._lock)):
            with suppress(OSError):
                os.fsync(descriptor)
            os.close(descriptor)
        self._file = self._lock = None

    def _mend(self) -> None:
        removed = self._file is not None and not _is_at(self._file, self._path)
        if not (removed or self.trouble):
            return
        if not self.trouble:
            log.warning("another program removed %s; writing it again", self._path)
        latest = {_LINE.decode(line)[:2]: line for line in self._unwritten}
        self._unwritten, tables = list(latest.values()), Tables()
        try:
            assert self._lock is not None
            if not _is_at(self._lock, self._path.parent):
                former, self._lock = self._lock, _claim(self._path.parent)
                os.close(former)
            _apply(tables, self._written().split(b"\n")[1:-1] + self._unwritten)
            self._rewrite(tables)
        except OSError as error:
            self._fail(error)
            return
        if self.trouble:
            log.info("%s can be written again", self._path)
        self._unwritten, self.trouble = [], None

    def _written(self, start: int = 0) -> bytes:
        if self._file is not None:
            return os.pread(self._file, os.fstat(self._file).st_size - start, start)
        return self._path.read_bytes() if self._path.exists() else b""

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
            os.O_RDWR | os.O_CREAT | os.O_TRUNC | os.O_APPEND,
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
                data, tables = self._written(), Tables()
                await asyncio.to_thread(_apply, tables, data.splitlines()[1:])
                draft = await asyncio.to_thread(self._draft, tables)
                self._adopt(draft, self._written(len(data)))
            while self._urgent and self._file is not None:
                self._urgent = False
                await asyncio.to_thread(os.fsync, self._file)
        except OSError as error:
            self._fail(error)
        self._busy = None

    def _fail(self, error: OSError) -> None:
        if not self.trouble:
            self._complain(error, "changes wait in memory until it can")

    def _complain(self, error: OSError, outcome: str) -> None:
        self.trouble = f"cannot use {self._path} ({error.strerror})"
        log.warning("%s; %s", self.trouble, outcome)


def _claim(folder: Path) -> int:
    """Raises BlockingIOError if another daemon has it."""
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    lock = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        os.close(lock)
        raise
    return lock


def _is_at(descriptor: int, path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(descriptor), path.stat())
    except OSError:
        return False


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
