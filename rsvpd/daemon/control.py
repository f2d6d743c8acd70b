"""The server side of a control socket.

A client sends one line of JSON. It gets a line {"row": ...} for each row, and then either
{"done": true} or {"error": text, "status": exit status}.
"""

import asyncio
import logging
import os
import socket
import stat
from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing, suppress
from pathlib import Path
from typing import Any, TypeAlias

import msgspec

from rsvpd.config.document import ConfigError, Invalid
from rsvpd.plugin import Unavailable

log = logging.getLogger("rsvpd")

Handler: TypeAlias = Callable[[dict[str, Any]], AsyncGenerator[Any, None]]

_OWNER_AND_GROUP = 0o117  # as a umask
_REQUEST_SECONDS = 10
_WATCH_SECONDS = 0.5


class ControlServer:
    def __init__(self, path: Path, handler: Handler) -> None:
        """Takes the socket at once, so that a second daemon stops before it touches anything."""
        self._path, self._handler = path, handler
        self._clients: set[asyncio.Task[Any]] = set()
        self._server: asyncio.Server | None = None
        self._socket = self._listen()

    async def start(self) -> None:
        self._server = await asyncio.start_unix_server(self._accept, sock=self._socket, limit=2**20)

    async def watch(self) -> None:
        while self._server:
            await asyncio.sleep(_WATCH_SECONDS)
            if not self._path.exists():
                self._server.close()
                self._socket = self._listen()
                await self.start()
                log.warning("another program removed %s; listening there again", self._path)

    def _listen(self) -> socket.socket:
        listener, path, mask = socket.socket(socket.AF_UNIX), self._path, os.umask(0o022)
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            self._clear_stale()
            os.umask(_OWNER_AND_GROUP)
            listener.bind(str(path))
            listener.listen()
        except OSError as error:
            listener.close()
            raise Unavailable(f"cannot listen on {path}: {error.strerror or error}") from None
        finally:
            os.umask(mask)
        return listener

    def close(self) -> None:
        (self._server or self._socket).close()
        self._path.unlink(missing_ok=True)
        for client in self._clients:
            client.cancel()

    def _clear_stale(self) -> None:
        if not self._path.exists():
            return
        if not stat.S_ISSOCK(self._path.stat().st_mode):
            raise OSError("it exists and is not a socket")
        with socket.socket(socket.AF_UNIX) as probe, suppress(ConnectionRefusedError):
            probe.connect(str(self._path))
            raise OSError("another rsvpd is listening there")
        self._path.unlink()

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        """The task is our own, since asyncio logs a traceback for one of its that is cancelled."""
        task = asyncio.create_task(self._serve(reader, writer))
        self._clients.add(task)
        task.add_done_callback(self._clients.discard)

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        try:
            with suppress(ConnectionError, TimeoutError, asyncio.CancelledError):
                writer.write(msgspec.json.encode(await self._answer(reader, writer)) + b"\n")
                await writer.drain()
        finally:
            writer.close()

    async def _answer(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> dict[str, Any]:
        try:
            line = await asyncio.wait_for(reader.readline(), _REQUEST_SECONDS)
            request = msgspec.json.decode(line, type=dict[str, Any])
        except (ValueError, RecursionError, msgspec.DecodeError):
            return {"error": "a request is one JSON object on one line", "status": 2}
        try:
            async with aclosing(self._handler(request)) as rows:
                async for row in rows:
                    if row is not None:
                        writer.write(msgspec.json.encode({"row": row}) + b"\n")
                        await writer.drain()
                    elif reader.at_eof() and request.get("follow"):
                        break
        except (Invalid, ConfigError) as error:
            return {"error": str(error), "status": 2}
        except (ValueError, Unavailable) as error:
            return {"error": str(error), "status": 1}
        return {"done": True}
