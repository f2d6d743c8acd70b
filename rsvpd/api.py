"""rsvpd for Python programs. The names in `__all__`, and what their docstrings say, are kept.

Keys go in as a configuration file has them, with underscores for hyphens. Answers come back as
the command's JSON.
"""

import logging
from collections.abc import Iterable, Iterator, Mapping
from os import PathLike, environ
from pathlib import Path
from typing import Any

from msgspec import json

from rsvpd.config.convert import choice, load
from rsvpd.config.document import ConfigError
from rsvpd.config.groups import with_bits
from rsvpd.config.network import NetworkFile
from rsvpd.config.query import PathQuery
from rsvpd.config.router import DEFAULT_SOCKET
from rsvpd.config.topologies import load_network
from rsvpd.daemon import client
from rsvpd.daemon.client import ControlError
from rsvpd.display.words import Row
from rsvpd.lab import simulator
from rsvpd.lab.plan import check_router
from rsvpd.paths.topology import Topology
from rsvpd.wire.codepoints import PROFILES
from rsvpd.wire.describe_echo import describe_echo
from rsvpd.wire.pcep import describe as pcep
from rsvpd.wire.pcep.dialects import DIALECTS
from rsvpd.wire.pcep.message import Message as PcepMessage
from rsvpd.wire.rsvp import describe as rsvp
from rsvpd.wire.rsvp.message import Message as RsvpMessage

__all__ = [
    "Client",
    "ConfigError",
    "ControlError",
    "PcepMessage",
    "RsvpMessage",
    "Simulation",
    "decode",
    "find_paths",
    "load_topology",
]


def decode(data: bytes, *, code_points: str = "default", dialect: str = "rfc8233") -> Row:
    """One RSVP, PCEP or MPLS echo message, as `rsvpd decode --json` gives it. Raises ValueError."""
    codes = PROFILES[choice(code_points, PROFILES)]
    if data[:1] == b"\x20":
        return _plain(pcep.describe(data, DIALECTS[choice(dialect, DIALECTS)], codes))
    return _plain(describe_echo(data) if data[:2] == b"\0\1" else rsvp.describe(data, codes))


def load_topology(source: str | PathLike[str] | Mapping[str, Any]) -> Topology:
    """From a file, which may raise `ConfigError`, or from its keys, which may raise ValueError."""
    return _network(source).topology()


def find_paths(topology: Topology, source: str, to: str | list[str], **keys: Any) -> Row:
    """As `rsvpd path --json`. Raises ValueError for a wrong question."""
    query = load(
        with_bits(_plain(keys | {"source": source, "to": to}), topology.directory.groups), PathQuery
    )
    if query.server:
        raise ValueError("a server is asked through a router: use Client.find_paths")
    return _plain(query.answer(topology))


class Client:
    """A running daemon. Raises `ControlError`."""

    def __init__(self, socket: str | PathLike[str] | None = None) -> None:
        """By default, `RSVPD_SOCKET` or the usual place."""
        self._socket = socket or environ.get("RSVPD_SOCKET", DEFAULT_SOCKET)

    def show(self, view: str, name: str | None = None, **where: str) -> list[Row]:
        """As `rsvpd show --json`. `where` has keys with patterns, as in `state="down"`."""
        return list(self._ask("show", view=view, name=name, where=where))

    def add_tunnel(self, name: str, **keys: Any) -> None:
        """It returns at once; `show` tells the outcome."""
        list(self._ask("tunnel-add", name=name, tunnel=keys))

    def set_tunnel(self, name: str, *, unset: Iterable[str] = (), **keys: Any) -> Row:
        """As `rsvpd tunnel set`. It waits, and raises `ControlError` if nothing changes."""
        return next(self._ask("tunnel-set", name=name, tunnel=keys, unset=list(unset)))

    def drain(self, interface: str | None = None, **options: Any) -> Row:
        """As `rsvpd drain --json`."""
        return list(self._ask("drain", name=interface, **options))[-1]

    def undrain(self, interface: str | None = None) -> None:
        list(self._ask("undrain", name=interface))

    def delete_tunnel(self, name: str) -> None:
        list(self._ask("tunnel-delete", name=name))

    def reoptimize(self, name: str) -> None:
        list(self._ask("tunnel-reoptimize", name=name))

    def ping(self, name: str, **options: Any) -> Row:
        """As `rsvpd ping --json`, with its options as keywords."""
        return list(self._ask("ping", name=name, **options))[-1]

    def traceroute(self, name: str, **options: Any) -> Row:
        """As `rsvpd traceroute --json`."""
        return list(self._ask("traceroute", name=name, **options))[-1]

    def set_link_values(self, interface: str, *, expire: str | None = None, **values: str) -> None:
        """As `rsvpd link set`, or with no values as `rsvpd link clear`."""
        if expire and not values:
            raise ControlError("there is no value to expire", 2)
        list(self._ask("link-set", name=interface, values=values, expire=expire, clear=not values))

    def find_paths(self, source: str, to: str | list[str], **keys: Any) -> Row:
        """In the router's present topology, or with `server` by asking that."""
        (answer,) = self._ask("path", source=source, to=to, **keys)
        return answer

    def events(self, *, follow: bool = False) -> Iterator[Row]:
        return self._ask("events", follow=follow)

    def _ask(self, command: str, **arguments: Any) -> Iterator[Row]:
        return client.ask(self._socket, command, **_plain(arguments))


class _SimulatedClient(Client):
    def __init__(self, router: simulator.SimulatedRouter) -> None:
        self._router = router

    def _ask(self, command: str, **arguments: Any) -> Iterator[Row]:
        try:
            return map(_plain, self._router.ask(command, **_plain(arguments)))
        except ValueError as error:
            raise ControlError(str(error)) from None


class Simulation:
    """A lab on an in-memory network with a virtual clock. The same seed gives the same run."""

    def __init__(self, lab: str | PathLike[str] | Mapping[str, Any], *, seed: int = 0) -> None:
        self._simulation = simulator.Simulation(_network(lab), seed)

    def __getitem__(self, router: str) -> Client:
        """A router, with the methods of a running one. Its events cannot be followed."""
        check_router(self._simulation.network, router)
        return _SimulatedClient(self._simulation[router])

    def run(self, seconds: float) -> None:
        self._simulation.run(seconds)

    def set_link(self, router: str, other: str, *, up: bool | None = None, **values: Any) -> None:
        """As `rsvpd lab set-link`."""
        self._simulation.set_link(router, other, up=up, **values)


def _network(source: str | PathLike[str] | Mapping[str, Any]) -> NetworkFile:
    if isinstance(source, Mapping):
        return NetworkFile(_plain(dict(source)))
    network = load_network(Path(source))
    if network.remark:
        logging.getLogger("rsvpd").warning("%s", network.remark)
    return network


def _plain(row: Row) -> Row:
    """As JSON has it: tuples and sets are lists, and an address object is its text."""
    plain: Row = json.decode(json.encode(row, enc_hook=str))
    return plain
