"""A lab of real daemons, as seen from outside."""

import json
import os
import select
import signal
import subprocess
import sys
import sysconfig
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, Self

from rsvpd.config.document import Invalid
from rsvpd.daemon.client import ask
from rsvpd.lab.folder import LabFolder, file_name, labs_folder
from rsvpd.lab.namespaces import join
from rsvpd.plugin import Unavailable
from rsvpd.text import listing, suggestion

_POLL_SECONDS = 0.02


class Lab:
    def __init__(
        self, folder: LabFolder, supervisor: subprocess.Popen[bytes] | None = None
    ) -> None:
        self.folder = folder
        self._supervisor = supervisor

    @classmethod
    def up(
        cls, file: Path, name: str | None = None, *, precise: bool = False, http: str = "off"
    ) -> Self:
        """Start a lab, which ends with this process unless it is detached. Raises `Unavailable`.

        `http` is as in a configuration, or "auto" for the usual port or else any.
        """
        folder = LabFolder(labs_folder() / file_name(name or file.stem))
        lock = folder.claim()
        arguments = [str(file.absolute()), str(folder.path), http] + ["precise"] * precise
        with folder.log.open("wb") as log:
            supervisor = subprocess.Popen(
                [sys.executable, "-P", "-m", "rsvpd.lab.supervisor", *arguments],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                pass_fds=[lock],
                start_new_session=True,
            )
        os.close(lock)
        lab = cls(folder, supervisor)
        assert supervisor.stdout
        try:
            with supervisor.stdout:
                said = json.loads(supervisor.stdout.readline() or "{}")
            if "ready" not in said:
                raise Unavailable(
                    said.get("error", "the lab's supervisor ended before it was ready")
                )
        except BaseException:
            lab.down()
            raise
        return lab

    @classmethod
    def running(cls) -> list[Self]:
        """This user's labs. The folder of one whose supervisor was killed is cleared away."""
        place = labs_folder()
        labs = []
        if place.is_dir() and place.stat().st_uid == os.geteuid():
            for folder in map(LabFolder, sorted(place.iterdir())):
                if folder.alive:
                    labs.append(cls(folder))
                elif folder.log.exists():
                    folder.remove()
        return labs

    @classmethod
    def find(cls, name: str | None) -> Self:
        """By its name or its file; or the only one that is up."""
        labs = {lab.folder.path.name: lab for lab in cls.running()}
        if not labs:
            raise Unavailable("no lab is up; start one with `rsvpd lab up FILE`")
        if name is None and len(labs) > 1:
            raise Invalid(
                f"several labs are up: choose {listing(labs, 'or')} with --lab, before other words"
            )
        for key in [file_name(name), file_name(Path(name).stem)] if name else labs:
            if key in labs:
                return labs[key]
        raise Unavailable(f'no lab "{name}" is up, only {listing(labs)}')

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.down()

    def detach(self) -> None:
        assert self._supervisor and self._supervisor.stdin
        with self._supervisor.stdin as line:
            line.write(b"stay\n")

    def down(self) -> None:
        if self._supervisor and self._supervisor.stdin:
            self._supervisor.stdin.close()
            self._supervisor.terminate()
            self._supervisor.wait()
        else:
            supervisor = os.pidfd_open(self.status()["pid"])
            signal.pidfd_send_signal(supervisor, signal.SIGTERM)
            select.select([supervisor], [], [])
            os.close(supervisor)
        self.folder.remove()

    def wait(self) -> None:
        """Until the lab has ended."""
        while self.folder.alive:
            time.sleep(_POLL_SECONDS)

    def status(self) -> dict[str, Any]:
        (status,) = ask(self.folder.socket, "status")
        return status

    def router(self, name: str) -> dict[str, Any]:
        routers: dict[str, dict[str, Any]] = {it["name"]: it for it in self.status()["routers"]}
        if name not in routers:
            raise Invalid(f'the lab has no router "{name}"{suggestion(name, routers)}')
        return routers[name]

    def ask(self, router: str, command: str, **arguments: Any) -> list[dict[str, Any]]:
        return list(ask(self.router(router)["socket"], command, **arguments))

    def run(self, seconds: float) -> None:
        time.sleep(seconds)

    def set_link(
        self, router: str, other: str, *, up: bool | None = None, **values: Any
    ) -> dict[str, Any]:
        (link,) = ask(
            self.folder.socket, "set-link", router=router, other=other, up=up, values=values
        )
        return link

    def enter(self, router: str) -> None:
        """Move this process into a router, where `rsvpd` commands talk to that router's daemon."""
        move, environment = self._way_into(router)
        move()
        os.environ.update(environment)

    def start(self, router: str, command: Sequence[str]) -> subprocess.Popen[bytes]:
        """Run a command in a router, with pipes for its input and output."""
        move, environment = self._way_into(router)
        pipe = subprocess.PIPE
        return subprocess.Popen(
            command,
            stdin=pipe,
            stdout=pipe,
            stderr=pipe,
            env=os.environ | environment,
            preexec_fn=move,
        )

    def _way_into(self, router: str) -> tuple[Callable[[], None], dict[str, str]]:
        place = self.router(router)
        search = (
            sysconfig.get_path("scripts"),
            os.environ.get("PATH", os.defpath),
            "/usr/sbin",
            "/sbin",
        )
        environment = {
            "RSVPD_SOCKET": place["socket"],
            "RSVPD_CONFIG": place["config"],
            "PATH": os.pathsep.join(search),
        }
        return partial(join, self.status()["pid"], place["namespace"]), environment
