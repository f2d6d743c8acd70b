"""The folder of a running lab: its topology, and each router's configuration, socket and log."""

import fcntl
import os
import re
import shutil
import stat
import tempfile
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import msgspec
import yaml

from rsvpd.config.convert import keyed
from rsvpd.config.network import LinkStates, NetworkFile
from rsvpd.config.router import PluginChoice
from rsvpd.lab.igp import cables_of
from rsvpd.plugin import Unavailable

# A link's values that FRR has no parameter for, or a broken one. The routers at its ends are told.
NOT_IN_FRR = ("loss", "srlgs", "reserved", "utilization", "reserved-utilization")


def labs_folder() -> Path:
    """A place that only this user can write to."""
    place = os.environ.get("RSVPD_LAB_DIR") or Path(
        tempfile.gettempdir(), f"rsvpd-labs-{os.geteuid()}"
    )
    return Path(place).absolute()


def file_name(name: str) -> str:
    return re.sub(r"[^A-Za-z0-9_-]", "_", name)[:32]


class LabFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.socket = path / "lab.sock"
        self.log = path / "lab.log"
        self.topology = path / "topology.yaml"
        self.states = path / "links.json"

    def claim(self) -> int:
        """Make the folder, and return a descriptor whose lock says that the lab is alive."""
        try:
            self.path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            parent = self.path.parent.lstat()
            if parent.st_uid != os.geteuid() or not stat.S_ISDIR(parent.st_mode):
                raise Unavailable(f"{self.path.parent} is not yours; set RSVPD_LAB_DIR")
            if self.alive:
                raise Unavailable(
                    f"the lab is up already; `rsvpd lab down {self.path.name}` ends it"
                )
            shutil.rmtree(self.path, ignore_errors=True)
            self.path.mkdir(mode=0o700)
            lock = os.open(self.path, os.O_RDONLY)
            fcntl.flock(lock, fcntl.LOCK_EX)
        except OSError as error:
            raise Unavailable(f"cannot make {self.path}: {error.strerror}") from None
        return lock

    @property
    def alive(self) -> bool:
        try:
            probe = os.open(self.path, os.O_RDONLY)
        except OSError:
            return False
        try:
            fcntl.flock(probe, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
        finally:
            os.close(probe)
        return False

    def remove(self) -> None:
        shutil.rmtree(self.path, ignore_errors=True)
        if not os.environ.get("RSVPD_LAB_DIR"):
            with suppress(OSError):  # other labs are still in it
                self.path.parent.rmdir()

    def write_topology(self, network: NetworkFile) -> None:
        _write(self.topology, as_yaml(network.data))

    def write_states(self, states: LinkStates) -> None:
        _write(self.states, msgspec.json.encode(states).decode())

    def write_routers(self, network: NetworkFile, origin: Path) -> dict[str, dict[str, str]]:
        """Each router's files, by its name. Relative paths in the lab file start from `origin`."""
        files: dict[str, dict[str, str]] = {}
        for name, stem in stems_of(network).items():
            config, socket, log, frr = (
                self.path / f"{stem}.{end}" for end in ("yaml", "sock", "log", "frr")
            )
            settings = router_settings(network, name, str(self.topology), partial(_from, origin))
            if "control-socket" in settings:
                socket = origin / network.configs[name].control_socket
            files[name] = {"config": str(config), "socket": str(socket), "log": str(log)}
            if network.igp:
                files[name]["frr"] = str(frr)
                if settings["topology"] != "none" and settings["topology"]["source"] == "frr":
                    settings["topology"].setdefault("vty-dir", str(frr))
            if settings["topology"] != "none" and settings["topology"].get("path") == str(
                self.topology
            ):
                settings["topology"]["states"] = str(self.states)
            _write(config, as_yaml(settings | {"control-socket": str(socket)}))
        return files


def stems_of(network: NetworkFile, reserved: Iterable[str] = ()) -> dict[str, str]:
    """For each router, a name of its own that is safe for a file, a host or a container."""
    stems: dict[str, str] = {}
    taken = {"lab", "topology", *reserved}
    for name in network.configs:
        stem = file_name(name).lstrip("_-") or "router"
        while stem.lower() in taken:
            stem += f"-{len(stems)}"
        stems[name] = stem
        taken.add(stem.lower())
    return stems


def router_settings(
    network: NetworkFile, name: str, topology: str, place: Callable[[str], str]
) -> dict[str, Any]:
    """A router's whole configuration. `place` says where a file that the lab names will be."""
    settings: dict[str, Any] = _anchored(network.settings[name], place)
    chosen = network.configs[name].topology or PluginChoice("frr" if network.igp else "file", {})
    own = {"source": chosen.source} | chosen.options
    key = {"file": "path", "frr": "names"}.get(chosen.source)
    if key and not isinstance(own.get(key), dict):
        own[key] = place(str(own[key])) if key in own else topology
    if chosen.source == "frr":
        for interface, cable in cables_of(network, name).items():
            link = keyed(_links(network)[network.cables.index(cable)])
            unflooded = {key: link[key] for key in NOT_IN_FRR if key in link}
            settings["interfaces"][interface] = unflooded | settings["interfaces"][interface]
    return settings | {"topology": own if network.has_topology(name) else "none"}


def _links(network: NetworkFile) -> list[Any]:
    links = keyed(network.data)["links"]
    return links if isinstance(links, list) else [links]


def _from(origin: Path, path: str) -> str:
    return str(origin / path)


def _anchored(settings: Any, place: Callable[[str], str]) -> Any:
    """A copy, with the paths of certificates placed."""
    if not isinstance(settings, dict):
        return settings
    if {"certificate", "key", "ca"} <= keyed(settings).keys():
        return {k: v if k == "name" else place(v) for k, v in keyed(settings).items()}
    return {key: _anchored(value, place) for key, value in settings.items()}


def as_yaml(data: Any) -> str:
    return yaml.safe_dump(data, sort_keys=False, allow_unicode=True)


def _write(path: Path, text: str) -> None:
    """In one step, since a daemon may be reading."""
    draft = path.with_suffix(".new")
    draft.write_text(text, encoding="utf-8")
    draft.replace(path)
