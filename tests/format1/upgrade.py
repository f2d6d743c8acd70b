"""A network of the first release is upgraded router by router. `make test-upgrade` runs this.

It takes that release from the repository's history, which a shallow clone lacks.
"""

import signal
import subprocess
from pathlib import Path

import pytest
import yaml

from tests.support.command import ROOT
from tests.support.labs import Probe, RealLab, until
from tests.support.networks import link

FIRST_RELEASE = "bf6cd412fde959bbc2007c37131196972a984ca2"
FAR = "203.0.113.4"
TUNNELS = {
    "t": {"to": "d", "path": ["b", "c", "d"], "bandwidth": "100Mbps", "prefixes": FAR},
    "loose": {"to": "d", "path": [{"hop": "b", "loose": True}], "bounds": {"latency": "50ms"}},
    "both": {"to": "d", "bidirectional": True, "bandwidth": "10Mbps"},
    "guarded": {"to": "d", "path": ["b", "c", "d"], "protect": "link"},
}
KEPT = "name", "tunnel_id", "lsp_id", "in_label", "out_label", "back_in_label", "state"


@pytest.mark.parametrize("order", ["abcde", "edcba"])
def test_a_mixed_network_works_and_keeps_its_labels(tmp_path, order):
    old = tmp_path / "old"
    old.mkdir()
    archive = subprocess.check_output(["git", "-C", ROOT, "archive", FIRST_RELEASE])
    subprocess.run(["tar", "x", "-C", old], input=archive, check=True)
    links = map(link, ("a-b", "b-c", "c-d", "b-e", "e-c"))
    with RealLab.of(tmp_path, *links, dataplane="userspace") as lab:

        def is_upgraded(router):
            return "traffic" in lab.show(router, "sessions")[0]

        def labels():
            rows = ((router, it) for router in order for it in lab.show(router, "sessions"))
            own = ((router, it) for router, it in rows if it["name"] in TUNNELS)
            return sorted((router, *(str(it[key]) for key in KEPT)) for router, it in own)

        def settled():
            tunnels = lab.show("a", "tunnels")
            protected = any(it["bypass"] for it in lab.show("b", "sessions"))
            return protected and [it["state"] for it in tunnels] == ["up"] * len(TUNNELS)

        lab.sh("d", f"ip addr add {FAR} dev lo")
        for router in order:
            lab.kill(router, signal.SIGTERM)
            config = yaml.safe_load(Path(lab.router(router)["config"]).read_text())
            del config["topology"]["states"]  # which the first release's labs did not write
            lab.edit(router, **config)
        lab.edit("a", tunnels=TUNNELS)
        for router in "edcba":
            lab.revive(router, "env", f"PYTHONPATH={old}:{old}/plugins")
        until(settled)
        before = labels()
        for router in order:
            until(lambda router=router: lab.show(router, "sessions"))
            assert not is_upgraded(router)
            lab.kill(router, signal.SIGUSR1)
            lab.revive(router)
            until(lambda: settled() and labels() == before)
            until(lambda router=router: lab.show(router, "sessions") and is_upgraded(router))
            with Probe(lab, "a", "d", FAR) as probe:
                assert lab.add("a", "new", to="d", bounds={"latency": "9ms"})["state"] == "up"
                lab.ask("a", "tunnel-delete", name="new")
            assert not probe.lost
