"""`rsvpd lab` and `rsvpd demo`, as a user runs them."""

import re
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from tests.support.command import ROOT, RSVPD, rsvpd, rsvpd_json
from tests.support.frr import need_frr
from tests.support.labs import need, until

EXAMPLE = ROOT / "etc/network.yaml"
# A user who is not root, and has no capability in any namespace.
UNPRIVILEGED = ["unshare", "--map-user=1000", "--map-group=1000"]


@pytest.fixture(autouse=True)
def labs(tmp_path_factory, monkeypatch):
    need("unshare", "ip", "ping")
    if subprocess.run(["unshare", "-Urn", "true"], capture_output=True).returncode:
        pytest.skip("user namespaces are not allowed")
    folder = tmp_path_factory.mktemp("labs")
    monkeypatch.setenv("RSVPD_LAB_DIR", str(folder))
    yield folder
    until(lambda: not processes(folder) and not list(folder.iterdir()))


def processes(folder):
    """All that were started with this test's labs in their environment."""
    found = []
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            if f"RSVPD_LAB_DIR={folder}\0".encode() in (process / "environ").read_bytes():
                found.append(int(process.name))
    return found


def test_up_exec_set_link_and_down_without_root():
    script = f"""
        id -u
        {RSVPD} lab up {EXAMPLE}
        trap '{RSVPD} lab down' EXIT
        {RSVPD} lab exec chi rsvpd tunnel add t --to fra --hop nyc,loose --objective latency --wait
        {RSVPD} lab exec chi sh -c 'sleep 600 >/dev/null 2>&1 &'
        {RSVPD} lab set-link chi nyc --latency 100ms
        {RSVPD} lab exec chi ping -c1 198.51.100.2
        {RSVPD} lab set-link chi nyc down
        {RSVPD} lab exec chi ip link show eth1
        {RSVPD} lab set-link chi nyc up
        {RSVPD} lab status
    """
    done = subprocess.run([*UNPRIVILEGED, "sh", "-ec", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert (
        done.stdout.startswith("1000\n")
        and "t is up: chi → nyc → lon → fra, 36.8 ms" in done.stdout
    )
    assert float(re.search(r"time=([\d.]+)", done.stdout)[1]) >= 195
    assert re.search("eth1.* state (LOWERLAYER)?DOWN", done.stdout) and "is down." in done.stdout


def test_the_tutorial_does_what_it_says(monkeypatch):
    monkeypatch.setenv("RSVPD_FRR_ROOT", str(need_frr()))
    commands = re.findall(r"```sh\n(.*?)```", (ROOT / "docs/tutorial.md").read_text(), re.S)
    script = f"PATH={Path(RSVPD).parent}:$PATH\n" + "sleep 1\n".join(commands)
    said = subprocess.run(
        [*UNPRIVILEGED, "sh", "-c", script], cwd=ROOT, capture_output=True, text=True
    )
    assert "Traceback" not in said.stderr and "east stays as it was: no border" in said.stderr
    rest = said.stdout
    for outcome in (
        "100% packet loss",
        "east is up: chi → nyc → lon → fra",
        " 2 received",
        "2 answered by the egress",
        "label implicit-null",
        "router lon",
        " 2 received",
        "tunnel locally repaired",
        "east is changed, and goes by ash par fra",
        "38 ms     met",
        "eth3 is drained",
        "ash par lon fra",
        "is down.",
    ):
        _, found, rest = rest.partition(outcome)
        assert found, f"{outcome} is not in its place in {said.stdout}"


def test_a_lab_from_another_tools_file_keeps_its_names_and_carries_packets(tmp_path):
    file = tmp_path / "links.csv"
    file.write_text("from;to;from-port;delay\nNew York;Zürich;xe-0/0/1;2,5\nZürich;a/b;;1\n")
    assert "delay is taken to be in ms" in rsvpd("lab", "up", file)
    try:
        there = "lab", "exec", "New York"
        rsvpd(
            *there,
            RSVPD,
            *[
                "tunnel",
                "add",
                "t",
                "--to",
                "a/b",
                "--autoroute",
                "--objective",
                "latency",
                "--wait",
            ],
        )
        assert "dev xe-0-0-1" in rsvpd(*there, "ip", "route")
        assert "1 answered by the egress" in rsvpd(*there, RSVPD, "ping", "t", "--count", "1")
    finally:
        rsvpd("lab", "down")


def test_mistakes_get_clear_errors():
    assert "no lab is up" in rsvpd("lab", "down", status=1)
    assert len(rsvpd_json("lab", "up", EXAMPLE)["routers"]) == 5
    try:
        assert "is up already" in rsvpd("lab", "up", EXAMPLE, status=1)
        assert 'did you mean "chi"?' in rsvpd("lab", "exec", "chii", "true", status=2)
        assert "has no link to" in rsvpd("lab", "set-link", "chi", "fra", "down", status=2)
        assert "needs a unit" in rsvpd("lab", "set-link", "chi", "nyc", "--latency", "5", status=2)
        rsvpd("lab", "exec", "chi", "sh", "-c", "exit 7", status=7)
    finally:
        rsvpd("lab", "down", EXAMPLE)


@pytest.mark.parametrize(
    ("words", "number"),
    [
        (["demo"], signal.SIGINT),
        (["demo"], signal.SIGKILL),
        (["lab", "up", EXAMPLE, "--foreground"], signal.SIGINT),
    ],
)
def test_an_interrupted_lab_leaves_nothing(labs, words, number):
    process = subprocess.Popen(
        [RSVPD, *words],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    until(lambda: len(processes(labs)) > 4)
    process.send_signal(number)
    assert b"Traceback" not in process.communicate()[1]


def check_demo(said):
    assert re.search(r"bulk +up .* ash nyc mia fra", said) and re.search(
        r"latency ≤ 45 ms +3\d\.?\d* ms +met", said
    )
    assert "(PathErr 24/201)" in said and "trading moved to chi" in said


def test_without_namespaces_the_demo_says_so_and_simulates():
    script = f"echo 0 > /proc/sys/user/max_net_namespaces; exec {RSVPD} demo"
    said = subprocess.run(
        ["unshare", "-Ur", "sh", "-ec", script], capture_output=True, text=True, check=True
    ).stdout
    assert "cannot make a network namespace" in said and "Simulating" in said
    check_demo(said)


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_demo_runs_when_installed_outside_the_checkout(tmp_path, source):
    need("git")

    def run(*words):
        done = subprocess.run(words, cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    if source == "wheel":
        run(sys.executable, "-m", "build", "--outdir", tmp_path, ROOT)
    elif not (ROOT / ".git").exists():
        pytest.skip("this is not a git checkout")
    run(sys.executable, "-m", "venv", "venv")
    run("venv/bin/pip", "install", next(tmp_path.glob("*.whl"), f"git+file://{ROOT}"))
    said = run("venv/bin/rsvpd", "demo")
    check_demo(said)
    assert "Simulating" not in said and "and 0 lost" in said
