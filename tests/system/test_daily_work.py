"""Planned work on real daemons, by the commands, under a stream of packets that loses none."""

import json
import select
import signal
import subprocess

import pytest
import yaml

from tests.support import spec
from tests.support.command import RSVPD, rsvpd, rsvpd_json
from tests.support.labs import Probe, RealLab, need_ebpf, tshark, until, write_pcap
from tests.support.networks import lab as lab_of
from tests.support.networks import link

FAR = "203.0.113.4"
LINKS = link("a-b", groups=["gold"]), link("b-d"), link("a-c", te=20, srlgs=[7]), link("c-d", te=20)


@pytest.fixture
def lab(tmp_path):
    need_ebpf()
    keys = {"admin-groups": {"gold": 3}, "defaults": {"dataplane": "ebpf"}}
    file = tmp_path / "lab.yaml"
    file.write_text(yaml.safe_dump(lab_of(*LINKS, d={"meshes": {"m": {"to": "[ab]"}}}) | keys))
    with RealLab.from_file(file) as lab:
        lab.sh("d", f"ip addr add {FAR} dev lo")
        yield lab


def test_set_drain_soft_preemption_and_a_clean_stop_lose_nothing(lab, tmp_path):
    wire, run = lab.capture("a", "eth1"), lambda at, line, **how: lab.cli(at, *line.split(), **how)
    run(
        "a", f"tunnel add t --to d --prefix {FAR} --path b --secondary any --soft-preemption --wait"
    )
    assert [it["name"] for it in lab.show("d", "tunnels")] == ["m-a", "m-b"]
    with Probe(lab, "a", "d", FAR) as stream:
        assert "is changed" in run("a", "tunnel set t --bandwidth 700M --description gold")
        assert "stays as it was" in run("a", "tunnel set t --exclude-any gold", status=1)
        run("b", "tunnel add strong --to d --path d --bandwidth 700M --setup-priority 1 --wait")
        until(lambda: lab.route("a") == ["c", "d"])
        shown = run("a", "show tunnels t")
        assert "primary path (b): down" in shown and "secondary 1 (any): in use" in shown
        assert "ERO sent" in run("c", "show sessions t") and "gold" in run("a", "show topology")
        said = run("b", "drain eth2 --timeout 1s", status=1)
        assert "1 LSP could not move" in said and "strong" in said
        assert "eth2 takes LSPs again" in run("b", "undrain eth2")
        run("b", "tunnel delete strong")
        run("a", "tunnel set t --unset secondary,path --bandwidth 1M")
        by = lab.route("a")[0]
        lab.kill(by, signal.SIGTERM)
        assert lab.route("a")[0] != by
    assert stream.lost == 0
    file = wire.save(tmp_path / "soft.pcap")
    assert tshark(file, "rsvp.error.error_code == 34 && rsvp.error_value == 1")
    assert tshark(file, "rsvp.session_attribute.flags & 0x40")
    assert "shut" in run("a", "tunnel set t --enabled false") and not lab.sh("a", f"ip r s {FAR}")


def test_auto_bandwidth_bandwidth_protection_and_a_changed_link(lab):
    auto = "--auto-bandwidth interval=1s,max=20kbps --protect link --protect-bandwidth"
    lab.cli("a", *f"tunnel add t --to d --prefix {FAR} {auto} --wait".split())
    with Probe(lab, "a", "d", FAR, 0.005):
        until(lambda: lab.tunnel("a")["bandwidth_bps"] == 20_000)
        until(lambda: "bandwidth" in lab.tunnel("a")["hops"][0]["protection"])
        assert "20 kbps" in lab.cli("a", "show", "bypasses")
        assert "It reserves 20 kbps" in lab.cli("a", "tunnel", "set", "t", "--bandwidth", "50G")
    name = lab.status()["name"]
    rsvpd("lab", "set-link", "--lab", name, "a", "c", "--te-metric", 1, "--groups", "gold,1")
    until(lambda: lab.show("a", "interfaces", "eth2")[0]["group_names"] == ["1", "gold"])
    said = rsvpd("lab", "set-link", "--lab", name, "a", "c", "--groups", "golf", status=2)
    assert "golf" in said


def test_what_if(tmp_path):
    tunnels = {"t": {"to": "d", "bandwidth": "600M"}, "pinned": {"to": "d", "path": ["b", "d"]}}
    tunnels["quick"] = {"to": "d", "bounds": {"latency": "3ms"}}
    links = *LINKS[1:3], link("a-b"), link("c-d", "5ms", 20, bandwidth="800M")
    file = tmp_path / "lab.yaml"
    file.write_text(yaml.safe_dump(lab_of(*links, a={"tunnels": tunnels})))
    rows = {tuple(it["failure"]): it for it in rsvpd_json("lab", "what-if", file)}
    assert len(rows) == 4 + 4 + 1 and rows["srlg 7",]["moved"] == rows["c",]["broken"] == []
    for failure in ("a", "b"), ("b",):
        assert (rows[failure]["moved"], rows[failure]["broken"]) == (["t"], ["pinned", "quick"])
    assert rows["d",]["cut_off"] == ["pinned", "quick", "t"]
    assert (rows["b",]["fullest"]["from"], rows["b",]["fullest"]["reserved_percent"]) == ("c", 75)
    assert "3 of 9 failures break a tunnel" in rsvpd("lab", "what-if", file)
    assert 'class="link down"' in rsvpd("lab", "what-if", file, "--svg")


def test_decode_follows_a_pipe_and_names_flags(tmp_path):
    path = spec.Lsp("192.0.2.1", "192.0.2.9").path("198.51.100.1", spec.strict("198.51.100.2"))
    header = bytes.fromhex(f"{bytes(12).hex()} 0800 4500 {20 + len(path):04x} 00000000 ff2e0000")
    file = write_pcap(tmp_path / "one.pcap", [header + bytes(8) + path])
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([RSVPD, "decode", "-", "--json"], **pipes) as decoder:
        decoder.stdin.write(file.read_bytes())
        decoder.stdin.flush()
        assert select.select([decoder.stdout], [], [], 30)[0], "it waits for the end of the pipe"
        assert json.loads(decoder.stdout.readline())["type"] == "Path"
    assert "se-style" in rsvpd("decode", file)
