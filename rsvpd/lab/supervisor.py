"""The process that holds a lab: its namespaces, its relay and its daemons all end with it.

It says on standard output, in one line of JSON, that the lab is ready or why not. It ends when
standard input does, unless it was first sent a line, so a command that is interrupted or killed
leaves nothing behind.
"""

import asyncio
import json
import os
import resource
import signal
import socket
import subprocess
import sys
from collections.abc import AsyncGenerator, Callable
from contextlib import nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import Any

from msgspec.structs import replace
from pyroute2 import NetlinkError

from rsvpd.address import format_address
from rsvpd.config.document import ConfigError, Invalid
from rsvpd.config.groups import bits_of
from rsvpd.config.network import Cable, LinkConfig, LinkStates
from rsvpd.config.router import DEFAULT_HTTP
from rsvpd.config.topologies import load_network
from rsvpd.config.values import parse_endpoint
from rsvpd.daemon.client import ControlError, ask
from rsvpd.daemon.control import ControlServer
from rsvpd.daemon.http import HttpServer, endpoint_of, listen
from rsvpd.lab import igp, site
from rsvpd.lab.folder import NOT_IN_FRR, LabFolder, file_name
from rsvpd.lab.frr import Frr, find_frr
from rsvpd.lab.namespaces import Namespace, die_with_parent, leave_the_host
from rsvpd.lab.plan import FLOOD_INTERVAL, find_cable, to_be_told, with_link_values
from rsvpd.lab.precise import kept_awake
from rsvpd.lab.wiring import Wiring
from rsvpd.plugin import Unavailable
from rsvpd.units import SECOND

_POLL_SECONDS = 0.02
_GRACE_SECONDS = 8
_PATIENCE_SECONDS = 1


class Supervisor:
    def __init__(self, file: Path, folder: LabFolder, listener: socket.socket | None) -> None:
        self._file, self._folder, self._listener = file, folder, listener
        self._network = load_network(file)
        self._states = LinkStates()
        folder.write_topology(self._network)
        folder.write_states(self._states)
        self._files = folder.write_routers(self._network, file.parent)
        self._frr: dict[str, Frr] = {}
        if self._network.igp:
            igp.check_igp(self._network)
            root = find_frr(
                "zebra", igp.DAEMONS[self._network.igp], *["bgpd"] * bool(self._network.customers)
            )
            self._frr = {name: Frr(root, Path(it["frr"])) for name, it in self._files.items()}
        self._wiring = Wiring(self._network)
        self._children: list[subprocess.Popen[bytes]] = []
        self._daemons: dict[str, subprocess.Popen[bytes]] = {}
        self._changing = asyncio.Lock()

    async def run(self) -> None:
        loop, task = asyncio.get_running_loop(), asyncio.current_task()
        assert task
        ending = asyncio.Event()

        def end() -> None:
            if not ending.is_set():
                ending.set()
                task.cancel()

        def hear() -> None:
            loop.remove_reader(sys.stdin)
            if not os.read(sys.stdin.fileno(), 64):
                end()

        for number in signal.SIGTERM, signal.SIGINT, signal.SIGHUP:
            loop.add_signal_handler(number, end)
        loop.add_reader(sys.stdin, hear)
        control = ControlServer(self._folder.socket, self._answer)
        http = HttpServer(site.routes(self._status))
        try:
            await self._wiring.build()
            await asyncio.gather(*map(self._start_frr, self._frr))
            await self._start_daemons()
            await control.start()
            if self._listener:
                await http.start(self._listener)
            _say({"ready": True})
            await (ending.wait() if self._network.igp else self._flood_reservations())
        except asyncio.CancelledError:
            pass
        finally:
            ending.set()
            control.close()
            http.close()
            await self._end_processes()
            await self._wiring.close()

    async def _start_frr(self, name: str) -> None:
        """One by one, since a daemon that finds no zebra waits long before it tries again."""
        frr = self._frr[name]
        for daemon in ["mgmtd"] * frr.managed + self._configure_frr(name):
            log = frr.file(daemon, "log")
            process = self._start(name, frr.command(daemon), log)
            answers = partial(frr.ask, daemon, "show version")
            await _await_start(f"{daemon} in {name}", process, answers, log)

    def _configure_frr(self, name: str) -> list[str]:
        texts = igp.configuration(self._network, name)
        for daemon, text in texts.items():
            self._frr[name].file(daemon, "conf").write_text(f"hostname {file_name(name)}\n{text}")
        return list(texts)

    async def _start_daemons(self) -> None:
        for name, files in self._files.items():
            command = [sys.executable, "-P", "-m", "rsvpd", "run", "-c", files["config"]]
            self._daemons[name] = self._start(name, command, Path(files["log"]))
        for name, files in self._files.items():
            answers = partial(_answers, files["socket"])
            await _await_start(name, self._daemons[name], answers, Path(files["log"]))

    def _start(self, name: str, command: list[str], log: Path) -> subprocess.Popen[bytes]:
        with log.open("ab") as output:
            process = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                preexec_fn=partial(_settle_in, self._wiring.namespaces[name]),
            )
        self._children.append(process)
        return process

    async def _end_processes(self) -> None:
        """The daemons, and whatever `lab exec` left running, which would keep a namespace alive."""
        loop = asyncio.get_running_loop()
        for number in signal.SIGTERM, signal.SIGKILL:
            for pid in self._inhabitants():
                with suppress(OSError):
                    os.kill(pid, number)
            deadline = loop.time() + _GRACE_SECONDS
            while loop.time() < deadline and self._inhabitants():
                await asyncio.sleep(_POLL_SECONDS)
        for child in self._children:
            child.poll()

    def _inhabitants(self) -> set[int]:
        spaces = self._wiring.namespaces.values()
        return {pid for namespace in spaces for pid in namespace.inhabitants()} - {os.getpid()}

    async def _answer(self, request: dict[str, Any]) -> AsyncGenerator[dict[str, Any], None]:
        if request.get("command") == "status":
            yield self._status()
        elif request.get("command") == "set-link":
            index = find_cable(self._network, request["router"], request["other"])
            async with self._changing:
                await self._set_link(index, request["up"], request["values"])
            yield self._status()["links"][index]
        else:
            raise Invalid("a lab knows the commands status and set-link")

    async def _set_link(self, index: int, up: bool | None, values: dict[str, Any]) -> None:
        wiring, told = self._wiring, to_be_told(self._network, self._network.cables[index], values)
        network = with_link_values(self._network, index, told) if told else self._network
        igp.check_igp(network)
        wiring.impairments[index] = wiring.impairments[index].changed(values)
        if up is not None:
            (wiring.down.discard if up else wiring.down.add)(index)
        wiring.network = network
        await wiring.apply(index)
        if up is not None:
            self._flood(replace(self._states, down=frozenset(wiring.down)))
            if not self._network.igp:
                await wiring.route()
        elif "igp-metric" in told and not network.igp:
            await wiring.route()
        if told:
            was, self._network = self._network.cables[index].config, network
            self._folder.write_topology(self._network)
            if self._frr:
                await self._tell_frr(self._network.cables[index], was)
                if told.keys().isdisjoint(NOT_IN_FRR):
                    return
                self._folder.write_routers(self._network, self._file.parent)
            for files in self._files.values():
                with suppress(ControlError):  # a daemon that the user has stopped
                    await asyncio.to_thread(list, ask(files["socket"], "reload"))

    def _flood(self, states: LinkStates) -> None:
        if states != self._states:
            self._states = states
            self._folder.write_states(states)

    async def _flood_reservations(self) -> None:
        while True:
            await asyncio.sleep(FLOOD_INTERVAL / SECOND)
            unreserved = await asyncio.to_thread(self._unreserved)
            self._flood(replace(self._states, unreserved=unreserved))

    def _unreserved(self) -> dict[str, dict[str, tuple[int, ...]]]:
        """Of the interfaces that have reservations."""
        found: dict[str, dict[str, tuple[int, ...]]] = {}
        for name, files in self._files.items():
            with suppress(ControlError):  # a daemon that the user has stopped
                for row in ask(files["socket"], "reservations", _PATIENCE_SECONDS):
                    found.setdefault(name, {})[row["name"]] = tuple(row["unreserved_bps"])
        return found

    async def _tell_frr(self, cable: Cable, was: LinkConfig) -> None:
        for end in cable.ends:
            self._configure_frr(end.router)
            for daemon, values in igp.live_values(
                cable.config, was, str(self._network.igp)
            ).items():
                lines = f"interface {end.interface}", *values
                await asyncio.to_thread(self._frr[end.router].configure, lines, daemon)

    def _status(self) -> dict[str, Any]:
        wiring = self._wiring
        routers = [
            {
                "name": name,
                "router_id": format_address(self._network.router_ids[name]),
                "pid": self._daemons[name].pid if self._daemons[name].poll() is None else None,
                "coordinates": self._network.directory.places.get(self._network.router_ids[name]),
                "namespace": wiring.namespaces[name].path,
                **files,
            }
            for name, files in self._files.items()
        ]
        links = [
            {
                "ends": [end.router for end in cable.ends],
                "interfaces": [end.interface for end in cable.ends],
                "addresses": [str(end.address) for end in cable.ends],
                "state": "down" if index in wiring.down else "up",
                "black_hole": link.black_hole,
                "latency_us": link.latency,
                "jitter_us": link.jitter,
                "loss_percent": link.loss,
                "latency_estimated": cable.estimated and cable.config.latency == link.latency,
                "bandwidth_bps": cable.config.bandwidth,
                "te_metric": cable.config.te_metric,
                "igp_metric": cable.config.igp_metric,
                "groups": bits_of(cable.config.groups or 0),
                "srlgs": list(cable.config.srlgs or ()),
            }
            for index, (cable, link) in enumerate(
                zip(self._network.cables, wiring.impairments, strict=True)
            )
        ]
        lab: dict[str, Any] = {
            "name": self._folder.path.name,
            "file": str(self._file),
            "pid": os.getpid(),
        }
        lab["page"] = f"http://{endpoint_of(self._listener)}/" if self._listener else None
        return lab | {"delay_by": wiring.method, "routers": routers, "links": links}


def _settle_in(namespace: Namespace) -> None:
    namespace.enter()
    die_with_parent()


async def _await_start(
    what: str, process: subprocess.Popen[bytes], answers: Callable[[], object], log: Path
) -> None:
    while not await asyncio.to_thread(answers):
        if process.poll() is not None:
            said = await asyncio.to_thread(log.read_text, errors="replace")
            raise Unavailable(f"{what} did not start: {' '.join(said.splitlines()[-1:])}")
        await asyncio.sleep(_POLL_SECONDS)


def _answers(path: str) -> bool:
    try:
        list(ask(path, "show", view="counters"))
    except ControlError:
        return False
    return True


def _say(message: dict[str, Any]) -> None:
    with suppress(OSError):  # whoever asked has gone
        os.write(sys.stdout.fileno(), json.dumps(message).encode() + b"\n")


def _listen(http: str) -> socket.socket | None:
    if http != "auto":
        endpoint = parse_endpoint(http)
        return listen(endpoint) if endpoint else None
    try:
        return listen(DEFAULT_HTTP)
    except Unavailable:
        return listen(replace(DEFAULT_HTTP, port=0))


def main(file: Path, folder: LabFolder, http: str, precise: bool) -> None:
    try:
        listener = _listen(http)  # on the host, where the browser is
        leave_the_host()
        _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
        with kept_awake() if precise else nullcontext():
            asyncio.run(Supervisor(file, folder, listener).run())
    except (Unavailable, ConfigError, Invalid) as error:
        _say({"error": str(error)})
    except NetlinkError as error:
        _say({"error": f"cannot wire the lab: {os.strerror(error.code)}"})
    except OSError as error:
        _say({"error": f"cannot build the lab: {error}"})
    finally:
        folder.remove()


if __name__ == "__main__":
    main(Path(sys.argv[1]), LabFolder(Path(sys.argv[2])), sys.argv[3], "precise" in sys.argv[4:])
