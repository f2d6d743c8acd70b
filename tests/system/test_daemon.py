"""The daemon and its host."""

import json
import os
import signal
import stat
from pathlib import Path

import pytest

from tests.support.labs import need, until
from tests.support.networks import link

HOST_STATE = "ip rule; ip route show table all proto 46; grep -r . /proc/sys/net/ipv4/conf"


@pytest.fixture
def bare(start):
    """A lab whose router b has no daemon and its sysctls at their strictest."""
    lab = start(link("a-b"), link("b-c"))
    os.kill(lab.router("b")["pid"], signal.SIGTERM)
    until(lambda: not lab.router("b")["pid"])
    lab.sh("b", "cd /proc/sys/net/ipv4; echo 0 > ip_forward; echo 1 > conf/all/rp_filter")
    return lab


def run_b(lab, before=""):
    daemon = lab.start(
        "b",
        ["unshare", "-m", "sh", "-ec", f"{before}\nexec rsvpd run -c {lab.router('b')['config']}"],
    )
    assert b"is running as 192.0.2.2" in b"".join(until_running(daemon))
    return daemon


def until_running(daemon):
    for line in daemon.stderr:
        yield line
        if b"is running" in line:
            return


def test_it_sets_what_it_needs_and_undoes_it_on_a_clean_stop(bare):
    before = bare.sh("b", HOST_STATE)
    daemon = run_b(bare)
    until(lambda: bare.log("a").count("(198.51.1.2) is up") > bare.log("a").count("has stopped"))
    assert bare.add("a", to="c")["state"] == "up" and bare.sh("b", HOST_STATE) != before
    socket = Path(bare.router("b")["socket"])
    assert stat.S_IMODE(socket.stat().st_mode) == 0o660
    assert "another rsvpd is listening" in bare.sh(
        "b", f"rsvpd run -c {bare.router('b')['config']}", status=1
    )
    daemon.terminate()
    daemon.communicate()
    assert daemon.returncode == 0 and bare.sh("b", HOST_STATE) == before and not socket.exists()
    until(lambda: bare.tunnel("a")["state"] == "down" and not bare.show("c", "sessions"))


def test_it_names_the_sysctl_that_it_cannot_set(bare):
    daemon = run_b(bare, "mount --bind -o ro /proc/sys /proc/sys")
    assert "run: sysctl -w net.ipv4.conf.eth1.forwarding=1" in bare.cli("b", "show", "interfaces")
    daemon.terminate()
    daemon.communicate()


def test_without_its_capabilities_it_says_which(bare):
    need("setpriv")
    said = bare.sh(
        "b", f"setpriv --bounding-set -net_raw rsvpd run -c {bare.router('b')['config']}", status=1
    )
    assert "CAP_NET_RAW" in said and "Traceback" not in said


def test_it_starts_before_its_links_exist(bare):
    bare.sh("b", "ip link set eth1 down; ip link set eth1 name early; ip addr flush dev early")
    daemon = run_b(bare)
    bare.ask("b", "tunnel-add", name="t", tunnel={"to": "a"})
    for state, step in (
        ("absent", "ip link set early name eth1"),
        ("down", "ip link set eth1 up"),
        ("no-address", "ip addr add 198.51.1.2/30 dev eth1"),
    ):
        until(lambda state=state: bare.show("b", "interfaces", "eth1")[0]["state"] == state)
        bare.sh("b", step)
    until(lambda: bare.tunnel("b")["state"] == "up")
    daemon.terminate()
    daemon.communicate()


def test_reload_and_sighup_touch_only_what_changed_and_refuse_a_bad_file(start):
    kept = {"kept": {"to": "b"}}
    lab = start(link("a-b"), a={"tunnels": kept})
    lsp_id = until(lambda: (it := lab.tunnel("a", "kept"))["state"] == "up" and it["lsp_id"])
    lab.edit("a", tunnels=kept | {"new": {"to": "b"}})
    os.kill(lab.router("a")["pid"], signal.SIGHUP)
    until(lambda: len(lab.show("b", "sessions")) == 2)

    lab.edit("a", tunnels={"third": {"to": "b"}, "bad": {"to": "b", "bandwidth": "5"}})
    assert 'tunnels.bad.bandwidth: "5" needs a unit' in lab.cli("a", "reload", status=2)
    os.kill(lab.router("a")["pid"], signal.SIGHUP)
    until(lambda: "keeping the running configuration" in lab.cli("a", "events"))
    assert [it["name"] for it in lab.show("a", "tunnels")] == ["kept", "new"]

    lab.edit("a", tunnels=kept)
    lab.cli("a", "reload")
    until(lambda: [it["lsp_id"] for it in lab.show("b", "sessions")] == [lsp_id])


def test_every_view_and_command_of_a_running_daemon(start):
    lab = start(link("a-b"), link("b-c"))
    follower = lab.start("a", ["rsvpd", "events", "--follow", "--json"])
    lab.add("a", to="c", objective="latency")
    assert any(json.loads(line)["text"] == "t is up: a → b → c, 2 ms" for line in follower.stdout)
    follower.terminate()
    follower.communicate()
    views = {
        "tunnels": "t",
        "sessions": "t",
        "interfaces": "eth1",
        "neighbors": "b",
        "topology": "c",
        "counters": "messages",
    }
    for view, name in views.items():
        assert (
            lab.json("a", "show", view)
            and name in lab.cli("a", "show", view)
            and name in lab.cli("a", "show", view, name)
        )
    assert lab.json("a", "path", "a", "c")["paths"][0]["routers"] == ["a", "b", "c"]
    assert "stays on its path" in lab.cli("a", "tunnel", "reoptimize", "t")
    assert "already a tunnel" in lab.cli("a", "tunnel", "add", "t", "--to", "c", status=1)
    assert 'no tunnel "x"' in lab.cli("a", "tunnel", "delete", "x", status=1)
    assert "needs a unit" in lab.cli(
        "a", "tunnel", "add", "x", "--to", "c", "--bandwidth", "5", status=2
    )


def test_a_failing_plugin_never_takes_signalling_down(start, tmp_path, monkeypatch):
    (tmp_path / "flaky.py").write_text(
        "from rsvpd.plugin import *\n"
        "class Flaky(TelemetrySource):\n"
        "    async def measure(self, link, publish):\n"
        "        publish({Metric.LATENCY: 7000}, 60)\n"
        "        raise RuntimeError('out of luck')\n"
    )
    info = tmp_path / "flaky-1.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Name: flaky\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[rsvpd.telemetry]\nflaky = flaky:Flaky\n")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    lab = start(link("a-b", measure="flaky"))
    until(lambda: "flaky on eth1 failed: RuntimeError: out of luck" in lab.log("a"))
    assert lab.add("a", to="b", record="latency")["recorded"]["latency_us"] == 7000


def test_a_log_that_nobody_reads_loses_lines_and_not_the_router(bare):
    daemon = run_b(bare)
    tunnels = {f"{'long' * 10}{it}": {"to": "c"} for it in range(4000)}
    for wanted in (tunnels, {}) * 3:
        bare.edit("b", tunnels=wanted)
        bare.ask("b", "reload")
        assert len(bare.show("b", "tunnels")) == len(wanted)
    dropped = {it["name"]: it["value"] for it in bare.ask("b", "samples")}
    assert dropped["log_lines_dropped_total"] and bare.add("a", to="c")["state"] == "up"
    assert any(b"log lines were dropped unread" in line for line in daemon.stderr)
    daemon.terminate()
    daemon.communicate()
