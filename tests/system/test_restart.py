"""The state directory, and the ways that a daemon can end."""

import json
import shutil
import signal
from pathlib import Path
from random import Random

import yaml

from tests.support.labs import need, until
from tests.support.networks import link

CHAIN = link("a-b"), link("b-c")


def state(lab, router):
    return Path(lab.router(router)["socket"] + ".state/state.jsonl")


def labels(lab, router):
    return {
        it["name"]: (it["lsp_id"], it["in_label"])
        for it in lab.show(router, "sessions")
        if it["state"] == "up"
    }


def test_killed_daemons_come_back_with_their_labels_and_tunnels(start):
    lab = start(*CHAIN)
    for name in "xyz":
        lab.add("a", name, to="c")
    lab.cli("a", "tunnel", "delete", "x")
    before = until(lambda: len(it := labels(lab, "b")) == 2 and it)
    for router in "ba":
        lab.kill(router)
        lab.revive(router)
        until(lambda: labels(lab, "b") == before and labels(lab, "a").keys() == before.keys())
    assert "helped to recover" in lab.log("b") and "is down" not in lab.log("a")

    lab.cli("a", "stop")
    until(lambda: not lab.show("c", "sessions"))
    lab.revived.pop("a").communicate()
    lab.revive("a")
    until(lambda: labels(lab, "b").keys() == before.keys())
    lab.cli("a", "stop", "--keep-forwarding")
    assert labels(lab, "c").keys() == before.keys() and until(
        lambda: "left in place" in lab.log("a")
    )


def test_a_second_daemon_on_the_same_state_refuses_to_start(start, tmp_path):
    lab = start(link("a-b"))
    keys = yaml.safe_load(Path(lab.router("a")["config"]).read_text())
    (tmp_path / "second.yaml").write_text(
        yaml.safe_dump(
            keys | {"control-socket": "other.sock", "state-dir": str(state(lab, "a").parent)}
        )
    )
    assert "another rsvpd is using" in lab.sh("a", f"rsvpd run -c {tmp_path}/second.yaml", status=1)
    assert lab.add("a", to="b")["state"] == "up"


def test_format_1_opens_and_damage_or_a_later_format_costs_nothing_else(start):
    lab = start(link("a-b"))
    file = state(lab, "a")
    tunnel = lambda name: json.dumps(["tunnels", name, {"to": "b"}]).encode() + b"\n"  # noqa: E731
    lab.kill("a")
    file.write_bytes(
        b'{"rsvpd-state":1}\n'
        + tunnel("x")
        + Random(1).randbytes(99).replace(b"\n", b"")
        + b"\n"
        + tunnel("y")
        + tunnel("z")[:20]
    )
    lab.revive("a")
    until(lambda: labels(lab, "a").keys() == {"x", "y"})
    assert "1 damaged lines" in lab.log("a") and file.with_suffix(".damaged").exists()

    lab.kill("a")
    file.write_bytes(later := b'{"rsvpd-state":2}\nwho knows\n')
    lab.revive("a")
    assert "will not survive a restart" in lab.sh("a", "rsvpd tunnel add t --to b --wait")
    assert "from a later rsvpd" in lab.log("a") and file.read_bytes() == later


def test_a_full_disk_is_reported_and_nothing_is_lost_once_there_is_room(start, tmp_path):
    need("unshare")
    lab = start(link("a-b"))
    lab.kill("a")
    lab.edit("a", **{"state-dir": str(tmp_path / "small")})
    (tmp_path / "small").mkdir()
    (script := tmp_path / "full").write_text(
        f'mount -t tmpfs -o size=64k none {tmp_path}/small; cat /dev/zero >{tmp_path}/small/junk; exec "$@"'
    )
    lab.revive("a", "unshare -m sh", str(script))
    assert "No space left on device" in lab.sh("a", "rsvpd tunnel add t --to b --wait")
    folder = Path(f"/proc/{lab.revived['a'].pid}/root{tmp_path}/small")
    (folder / "junk").unlink()
    until(lambda: "can be written again" in lab.log("a"))
    assert '["tunnels","t",{"to":"b"}]' in (folder / "state.jsonl").read_text()


def test_a_deletion_on_a_full_disk_is_reported_and_written_on_stopping(start, tmp_path):
    need("prlimit")
    lab = start(link("a-b"))
    lab.add("a", to="b")
    until(lambda: "heads" in state(lab, "a").read_text())
    limit = f"prlimit --pid {lab.router('a')['pid']} --fsize="
    lab.sh("a", f"{limit}1:")
    assert "it may return after a restart: cannot use" in lab.sh("a", "rsvpd tunnel delete t")
    lab.sh("a", f"{limit}unlimited:")
    lab.kill("a", signal.SIGTERM)
    lab.revive("a")
    assert lab.show("a", "tunnels") == []


def test_a_removed_state_directory_and_control_socket_are_made_again(start):
    lab = start(link("a-b"))
    lab.add("a", to="b")
    shutil.rmtree(state(lab, "a").parent)
    Path(lab.router("a")["socket"]).unlink()
    until(lambda: state(lab, "a").exists() and lab.answers("a"))
    assert lab.log("a").count("another program removed") == 2
    lab.add("a", "later", to="b")
    lab.kill("a")
    lab.revive("a")
    assert {it["name"] for it in lab.show("a", "tunnels")} == {"t", "later"}


def test_it_runs_with_two_capabilities_and_no_others(start):
    need("setpriv")
    lab = start(*CHAIN)
    lab.kill("b", signal.SIGTERM)
    only = "--bounding-set=-all,+net_admin,+net_raw --inh-caps=-all,+net_admin,+net_raw --ambient-caps=+net_admin,+net_raw"
    lab.revive("b", "setpriv", only, "--securebits=+noroot")
    assert "CapEff:\t0000000000003000" in Path(f"/proc/{lab.revived['b'].pid}/status").read_text()
    assert lab.add("a", to="c")["state"] == "up" and not any(
        it["obstacles"] for it in lab.show("b", "interfaces")
    )
