"""Debian's FRR, run from where tests/install-tools unpacks it, inside a router of a lab."""

import os
import signal
from contextlib import suppress
from pathlib import Path

import pytest
import yaml

from rsvpd.lab import frr
from tests.support.command import ROOT
from tests.support.labs import RealLab, need, until
from tests.support.networks import lab

# Debian's suites, by the FRR that each has. `make test-newest-frr` sets this to another.
SUITES = os.environ.get("RSVPD_TEST_FRR", "bookworm trixie").split()


def both_ways(*links):
    return {*links, *(it[::-1] for it in links)}


def need_frr(suite=SUITES[-1]):
    need("unshare")
    if not (root := ROOT / f".cache/frr-{suite}").is_dir():
        pytest.skip(f"FRR is not in {root}")
    return root


class Frr(frr.Frr):
    def __init__(self, lab, router, folder, suite=SUITES[-1]):
        super().__init__(need_frr(suite), folder)
        self.lab, self.router = lab, router

    def start_zebra(self, config=""):
        """After mgmtd, where that takes its commands."""
        self.file("zebra", "conf").write_text(config)
        for daemon in *["mgmtd"] * self.managed, "zebra":
            self.start(daemon)

    def start(self, daemon, config=None, *options):
        """With no `config`, it keeps the one it had."""
        if config is not None:
            self.file(daemon, "conf").write_text(config)
        logged = ["sh", "-c", 'exec "$@" >>"$0" 2>&1', str(self.file(daemon, "log"))]
        self.lab.start(self.router, [*logged, *self.command(daemon, *options)])
        until(lambda: self.ask(daemon, "show version"))

    def ask(self, daemon, *lines):
        """In a session that is kept: one that ends during a commit can wreck mgmtd 10.3."""
        sessions, key = self.lab.sessions, (self.router, daemon)
        if daemon != "mgmtd":
            return super().ask(daemon, *lines)
        try:
            if key not in sessions:
                sessions[key] = self.connect(daemon)
                sessions[key].say("enable")
            return sessions[key].say(*lines)
        except OSError:
            if key in sessions:
                sessions.pop(key).close()
            return None

    def kill(self, daemon):
        with suppress(ProcessLookupError):
            os.kill(int(self.file(daemon, "pid").read_text()), signal.SIGKILL)
        until(lambda: self.ask(daemon, "show version") is None)

    def link_params(self, interface):
        text = self.ask("mgmtd" if self.managed else "zebra", "show running-config")
        text = text.partition(f"interface {interface}\n")[2]
        return [line.strip() for line in text.partition("exit")[0].splitlines()]


class IgpLab(RealLab):
    @classmethod
    def of(cls, folder, igp, *links, suite=SUITES[-1], dataplane="none", **routers):
        file = folder / "igp.yaml"
        keys = {"igp": igp, "defaults": {"dataplane": dataplane}}
        file.write_text(yaml.safe_dump(lab(*links, **routers) | keys))
        return cls.from_file(file, suite)

    @classmethod
    def from_file(cls, file, suite=SUITES[-1]):
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("RSVPD_FRR_ROOT", str(need_frr(suite)))
            started = super().from_file(file)
        started.suite = suite
        return started

    def frr(self, router):
        return Frr(self, router, Path(self.router(router)["frr"]), self.suite)

    def links(self, router):
        """The usable links that a router knows, by their ends, as in "a-b"."""
        rows = self.show(router, "topology")
        return {f"{it['from']}-{it['to']}": it for it in rows if it["state"] == "up"}

    def converge(self):
        """In one area. Each daemon polls its own FRR, so any of them may be the last to know."""
        status = self.status()
        whole = both_ways(*("-".join(it["ends"]) for it in status["links"]))
        until(lambda: all(self.links(it["name"]).keys() == whole for it in status["routers"]))

    def skipped(self, router):
        rows = self.show(router, "topology")
        return {(it["from"], it["reason"]) for it in rows if it["state"] == "skipped"}
