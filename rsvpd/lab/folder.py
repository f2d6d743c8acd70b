"""The folder of a running lab: its topology, and each router's configuration, socket and log."""

import fcntl
import os
import re
import shutil
import stat
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml

from rsvpd.config.convert import keyed
from rsvpd.config.network import NetworkFile
from rsvpd.config.router import PluginChoice
from rsvpd.plugin import Unavailable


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

    def claim(self) -> int:
        """Make the folder, and return a descriptor whose lock says that the lab is alive."""
        try:
            self.path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            parent = self.path.parent.lstat()
            if parent.st_uid != os.geteuid() or not stat.S_ISDIR(parent.st_mode):
                raise Unavailable(f"{self.path.parent} is not yours; set RSVPD_LAB_DIR")
            if self.alive:
                raise Unavailable(
                    f"the lab {self.path.name} is up already; `rsvpd lab down` ends it"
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
        _write(self.topology, network.data)

    def write_routers(self, network: NetworkFile, origin: Path) -> dict[str, dict[str, str]]:
        """Each router's files, by its name. Relative paths in the lab file start from `origin`."""
        files: dict[str, dict[str, str]] = {}
        stems = {"lab", "topology"}
        for name, settings in network.settings.items():
            stem = file_name(name)
            stem += f"-{len(files)}" if stem in stems else ""
            stems.add(stem)
            config, socket, log = (self.path / f"{stem}.{end}" for end in ("yaml", "sock", "log"))
            chosen = network.configs[name].topology or PluginChoice("file", {})
            own = {"source": chosen.source} | chosen.options
            if chosen.source == "file":
                own["path"] = str(origin / str(own.get("path", self.topology)))
            if "control-socket" in settings:
                socket = origin / network.configs[name].control_socket
            _write(
                config,
                _anchored(settings, origin)
                | {
                    "topology": own if network.has_topology(name) else "none",
                    "control-socket": str(socket),
                },
            )
            files[name] = {"config": str(config), "socket": str(socket), "log": str(log)}
        return files


def _anchored(settings: Any, origin: Path) -> Any:
    """With the paths of certificates made absolute."""
    if not isinstance(settings, dict):
        return settings
    anchored = {key: _anchored(value, origin) for key, value in settings.items()}
    if {"certificate", "key", "ca"} <= keyed(settings).keys():
        return {k: v if k == "name" else str(origin / v) for k, v in keyed(settings).items()}
    return anchored


def _write(path: Path, data: Any) -> None:
    """In one step, since a daemon may be reading."""
    draft = path.with_suffix(".new")
    draft.write_text(yaml.safe_dump(data, sort_keys=False, allow_unicode=True), encoding="utf-8")
    draft.replace(path)
