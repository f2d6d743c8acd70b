"""The topology source `file`. It follows the file, and keeps the last good one."""

import asyncio
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import msgspec
from msgspec import Struct

from rsvpd.plugin import (
    ConfigError,
    Context,
    Invalid,
    LinkStates,
    NetworkFile,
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
    states: str | None = None  # a lab's file of the links that are down, and of reservations


class FileTopology(TopologySource):
    def __init__(self, context: Context, options: Mapping[str, Any]) -> None:
        super().__init__(context, options)
        self._options = read_options(options, Options)
        self._path = context.folder / self._options.path
        self._states = context.folder / states if (states := self._options.states) else None
        self._loaded: tuple[object, object] = None, None
        self._network: NetworkFile | None = None

    def load(self) -> Topology:
        before, self._loaded = self._loaded, self._versions()
        if self._loaded[0] is None:
            raise Invalid(f"cannot find {self._path}", "path")
        router_id = self.context.router_id
        if self._network is None or before[0] != self._loaded[0]:
            self._network = load_network(self._path)
            if self._network.remark:
                self.context.log.info("%s", self._network.remark)
            if router_id not in self._network.directory.names:
                text = "%s has no router %s, so all its areas are seen"
                self.context.log.info(text, self._path, format_address(router_id))
        seen_by = router_id if router_id in self._network.directory.names else None
        return self._network.topology(seen_by, self._options.areas, self._read_states())

    async def watch(self, publish: Callable[[Topology], None]) -> None:
        while True:
            await asyncio.sleep(_POLL_SECONDS)
            if self._versions() != self._loaded:
                try:
                    publish(await asyncio.to_thread(self.load))
                except (ConfigError, Invalid) as error:
                    self.context.log.warning("keeping the last topology: %s", error)

    def _read_states(self) -> LinkStates:
        if self._states is None:
            return LinkStates()
        try:
            return msgspec.json.decode(self._states.read_bytes(), type=LinkStates)
        except (OSError, msgspec.DecodeError) as error:
            raise Invalid(f"cannot read {self._states}: {error}", "states") from None

    def _versions(self) -> tuple[object, object]:
        return _version(self._path), self._states and _version(self._states)


def _version(path: Path) -> object:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_mtime_ns, status.st_size
