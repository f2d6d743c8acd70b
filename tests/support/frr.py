"""Debian's FRR, run from where tests/install-tools unpacks it, inside a router of a lab."""

import os
import signal
from pathlib import Path

import pytest
import yaml

from rsvpd.lab import frr
from tests.support.command import ROOT
from tests.support.labs import RealLab, need, until
from tests.support.networks import lab

FRR = ROOT / ".cache/frr"


def need_frr():
    need("unshare")
    if not FRR.is_dir():
        pytest.skip(f"FRR is not in {FRR}")


class Frr(frr.Frr):
    def __init__(self, lab, router, folder):
        need_frr()
        super().__init__(FRR, folder)
        self.lab, self.router = lab, router

    def start(self, daemon, config=None, *options):
        """With no `config`, it keeps the one it had."""
        if config is not None:
            self.file(daemon, "conf").write_text(config)
        logged = ["sh", "-c", 'exec "$@" >>"$0" 2>&1', str(self.file(daemon, "log"))]
        self.lab.start(self.router, [*logged, *self.command(daemon, *options)])
        until(lambda: self.ask(daemon, "show version"))

    def kill(self, daemon):
        os.kill(int(self.file(daemon, "pid").read_text()), signal.SIGKILL)
        until(lambda: self.ask(daemon, "show version") is None)

    def configure(self, daemon, *lines):
        assert self.ask(daemon, "configure terminal", *lines) == ""

    def link_params(self, interface):
        text = self.ask("zebra", "show running-config").partition(f"interface {interface}\n")[2]
        return [line.strip() for line in text.partition("exit")[0].splitlines()]


class IgpLab(RealLab):
    @classmethod
    def of(cls, folder, igp, *links, **routers):
        file = folder / "igp.yaml"
        keys = {"igp": igp, "defaults": {"dataplane": "none"}}
        file.write_text(yaml.safe_dump(lab(*links, **routers) | keys))
        return cls.from_file(file)

    @classmethod
    def from_file(cls, file):
        need_frr()
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("RSVPD_FRR_ROOT", str(FRR))
            return super().from_file(file)

    def frr(self, router):
        return Frr(self, router, Path(self.router(router)["frr"]))

    def links(self, router):
        """The usable links that a router knows, by their ends, as in "a-b"."""
        rows = self.show(router, "topology")
        return {f"{it['from']}-{it['to']}": it for it in rows if it["state"] == "up"}

    def skipped(self, router):
        rows = self.show(router, "topology")
        return {(it["from"], it["reason"]) for it in rows if it["state"] == "skipped"}
