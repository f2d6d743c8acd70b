"""What an operator meets at the terminal, and under systemd."""

import fcntl
import json
import os
import pty
import re
import shutil
import socket
import struct
import subprocess
import sys
import termios
from contextlib import suppress

import pytest

from rsvpd.api import Client, ControlError
from tests.support.command import ROOT, RSVPD
from tests.support.frr import Frr
from tests.support.labs import PATIENCE, RealLab, need, until
from tests.support.networks import link

LONG = "a-tunnel-whose-name-goes-on-and-on-for-rather-longer-than-is-wise"


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    with RealLab.of(tmp_path_factory.mktemp("lab"), link("a-b"), link("b-c")) as lab:
        lab.add("a", LONG, to="c", bandwidth="123.456M", bounds={"latency": "9ms"})
        lab.add("a", "near", to="b")
        lab.add("a", "never", to="c", bandwidth="5G")
        lab.add("c", "$(x)", to="a")
        yield lab


def on_a_terminal(*words):
    ours, theirs = pty.openpty()
    fcntl.ioctl(theirs, termios.TIOCSWINSZ, struct.pack("4H", 24, 80, 0, 0))
    plain = {key: it for key, it in os.environ.items() if key not in ("COLUMNS", "NO_COLOR")}
    with subprocess.Popen(
        [RSVPD, *words], stdin=theirs, stdout=theirs, stderr=theirs, env=plain | {"TERM": "xterm"}
    ):
        os.close(theirs)
        said = b""
        with suppress(OSError):
            while data := os.read(ours, 2**16):
                said += data
    os.close(ours)
    return said.decode()


@pytest.mark.parametrize(
    "words",
    ["tunnels", f"tunnels {LONG}", "sessions", "interfaces", "neighbors", "topology", "counters"],
)
def test_tables_fit_80_columns_and_are_plain_in_a_pipe(lab, words):
    drawn = on_a_terminal("show", *words.split(), "--socket", lab.router("a")["socket"])
    assert "Reading" in drawn and "\x1b[" in drawn  # progress, and colour
    lines = re.split("[\r\n]", re.sub(r"\x1b\[[\d;?]*[a-zA-Z]", "", drawn))
    assert max(map(len, lines)) <= 80
    piped = lab.cli("a", "show", *words.split())
    assert "\x1b" not in piped and "Reading" not in piped


def test_filters(lab):
    def names(*words):
        return sorted(it["name"] for it in lab.json("a", "show", *words))

    assert (
        names("tunnels", "--state", "down") == names("tunnels", "--where", "state!=up") == ["never"]
    )
    assert names("tunnels", "--where", "name=ne*", "--where", "to=b") == ["near"]
    assert (
        names("sessions", "--role", "egress") == names("sessions", "--where", "from=c") == ["$(x)"]
    )
    assert names("tunnels", "--where", "route=198.51.2.*") == [LONG]
    assert lab.cli("a", "show", "tunnels", "--state", "violating") == "Nothing matches.\n"
    assert 'did you mean "state"' in lab.cli("a", "show", "tunnels", "--where", "stat=up", status=2)


def test_bash_completes_commands_and_live_names(lab):
    def offered(line):
        script = f'eval "$(rsvpd completion bash)"; COMP_WORDS=({line}); COMP_CWORD={len(line.split()) - 1}; _rsvpd_completion rsvpd; echo "${{COMPREPLY[@]}}"'
        return lab.start("a", ["bash", "-c", script]).communicate()[0].decode().split()

    assert offered("rsvpd d") == ["decode", "demo", "doctor", "drain"]
    assert offered("rsvpd tunnel delete ne") == ["near", "never"]
    assert offered("rsvpd link set e") == ["eth1"]
    assert offered("rsvpd show sessions ''") == [LONG, "near"]  # and not what a shell would run


def test_the_python_client(lab):
    router = Client(lab.router("b")["socket"])
    router.set_link_values("eth2", jitter="7ms")
    router.add_tunnel("mine", to="c", record=["jitter"], setup_priority=3)
    (tunnel,) = until(lambda: router.show("tunnels", state="up"))
    assert tunnel["recorded"]["jitter_us"] == 7000 and router.find_paths("b", "a")["paths"]
    router.delete_tunnel("mine")
    assert any(it["subject"] == "mine" for it in router.events())
    with pytest.raises(ControlError, match="no tunnel"):
        router.reoptimize("mine")


def test_show_topology_draws(lab):
    assert '"b" -- "c" [label="1 ms' in lab.cli("a", "show", "topology", "--dot")
    assert lab.cli("a", "path", "a", "c", "--svg").count("router passed") == 3


def test_show_topology_tells_parallel_links_apart(start):
    lab = start(link("a-b"), link("a-b"))
    lines = lab.cli("a", "show", "topology", "--where", "from=a").splitlines()
    assert [line.split()[2] for line in lines] == ["Address", "198.51.1.1", "198.51.2.1"]


def test_doctor_says_what_is_wrong_and_how_to_mend_it(start, tmp_path):
    need("setpriv")
    lab = start(link("a-b"))

    def findings(before="", status=0):
        said = lab.sh("a", f"{before} rsvpd doctor --json", status)
        return {it["check"]: it["remedy"] for it in json.loads(said) if it["status"] != "ok"}

    assert findings() == {}
    assert "as root" in findings("setpriv --bounding-set -net_raw", 1)["privileges"]
    lab.kill("a")  # or it would put the setting back
    lab.sh("a", "echo 0 > /proc/sys/net/ipv4/conf/eth1/forwarding; ip link set eth1 down")
    locked = findings("unshare -m sh -c 'mount --bind -o ro /proc/sys /proc/sys; \"$@\"' sh", 1)
    assert (
        locked["sysctls"] == "sysctl -w net.ipv4.conf.eth1.forwarding=1"
        and "eth1 up" in locked["eth1"]
    )
    lab.edit("a", topology={"source": "frr", "vty-dir": str(tmp_path)})
    assert "/etc/frr/daemons" in findings(status=1)["frr"]
    frr = Frr(lab, "a", tmp_path)
    frr.start_zebra()
    frr.start("ospfd", "router ospf\n capability opaque\n")
    assert "router ospf" in findings(status=1)["frr"]
    frr.ask("ospfd", "configure", "router ospf", "mpls-te on")
    assert "router ospf" in findings(status=1)["frr"]
    frr.ask("ospfd", "configure", "router ospf", "mpls-te router-address 192.0.2.1")
    (found,) = [it for it in json.loads(lab.sh("a", "rsvpd doctor --json")) if it["check"] == "frr"]
    assert found["status"] == "warning" and found["text"].endswith("ospfd has no adjacency")


@pytest.mark.parametrize("form", ["auto", "json"])
def test_systemd_hears_readiness_and_the_watchdog_and_the_log_suits_it(start, tmp_path, form):
    lab = start(link("a-b"), a={"tunnels": {"t": {"to": "b", "bandwidth": "5G"}}})
    lab.kill("a")
    (log := tmp_path / "log").touch()
    settings = f"NOTIFY_SOCKET={tmp_path}/n WATCHDOG_USEC=600000 JOURNAL_STREAM={log.stat().st_dev}:{log.stat().st_ino}"
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(f"{tmp_path}/n")
        systemd.settimeout(PATIENCE)
        daemon = lab.start(
            "a",
            [
                "sh",
                "-c",
                f"{settings} exec rsvpd run -c {lab.router('a')['config']} --log-format {form} 2>>{log}",
            ],
        )
        assert [systemd.recv(99) for _ in range(3)] == [b"READY=1", b"WATCHDOG=1", b"WATCHDOG=1"]
        daemon.terminate()
        until(lambda: systemd.recv(99) == b"STOPPING=1")
    daemon.communicate()
    lines = log.read_text().splitlines()
    if form == "json":
        assert ("warning", "down", "t") in [
            (it["level"], it["kind"], it["subject"]) for it in map(json.loads, lines)
        ]
    else:
        assert lines[-1] == "<6>stopped" and any(it.startswith("<4>t is down") for it in lines)


def test_the_unit_is_sound_and_hardened(tmp_path):
    need("systemd-analyze")
    unit = tmp_path / "rsvpd.service"
    unit.write_text((ROOT / "etc/rsvpd.service").read_text().replace("/opt/rsvpd/bin/rsvpd", RSVPD))
    verified = subprocess.run(
        ["systemd-analyze", "verify", "--man=no", unit], capture_output=True, text=True
    )
    assert verified.returncode == 0 and "rsvpd" not in verified.stderr, verified.stderr
    subprocess.run(
        ["systemd-analyze", "security", "--offline=true", "--threshold=35", unit], check=True
    )


def test_the_guides_plugin_is_installed_from_outside_the_tree_and_measures(
    start, tmp_path, monkeypatch
):
    shutil.copytree(ROOT / "etc/example-plugin", tmp_path / "source")
    subprocess.run(
        [sys.executable, "-m", "pip", "install", "-q", "--target", "site", "./source"],
        cwd=tmp_path,
        check=True,
    )
    monkeypatch.setenv("PYTHONPATH", str(tmp_path / "site"))
    (tmp_path / "delay").write_text("12.5\n")
    lab = start(link("a-b", measure={"modem": {"path": str(tmp_path / "delay")}}))
    lab.add("a", to="b", record="latency")
    until(lambda: lab.tunnel("a")["recorded"]["latency_us"] == 12_500)
