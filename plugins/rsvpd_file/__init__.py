"""The topology source `file`. It follows the file, and keeps the last good one."""

import asyncio
from collections.abc import Callable, Mapping
from typing import Any

from msgspec import Struct

from rsvpd.plugin import (
    ConfigError,
    Context,
    Invalid,
    Topology,
    TopologySource,
    format_address,
    load_network,
    read_options,
)

_POLL_SECONDS = 0.25


class Options(Struct):
    path: str
    areas: tuple[str, ...] = ()  # to see beside the router's own, or "all"


class FileTopology(TopologySource):
    def __init__(self, context: Context, options: Mapping[str, Any]) -> None:
        super().__init__(context, options)
        self._options = read_options(options, Options)
        self._path = context.folder / self._options.path
        self._loaded: object = None

    def load(self) -> Topology:
        self._loaded = self._version()
        if self._loaded is None:
            raise Invalid(f"cannot find {self._path}", "path")
        network = load_network(self._path)
        if self.context.router_id not in network.directory.names:
            router_id = format_address(self.context.router_id)
            self.context.log.info(
                "%s has no router %s, so all its areas are seen", self._path, router_id
            )
            return network.topology()
        return network.topology(self.context.router_id, self._options.areas)

    async def watch(self, publish: Callable[[Topology], None]) -> None:
        while True:
            await asyncio.sleep(_POLL_SECONDS)
            if self._version() != self._loaded:
                try:
                    publish(await asyncio.to_thread(self.load))
                except (ConfigError, Invalid) as error:
                    self.context.log.warning("keeping the last topology: %s", error)

    def _version(self) -> object:
        try:
            status = self._path.stat()
        except OSError:
            return None
        return status.st_ino, status.st_mtime_ns, status.st_size
