"""The files here were written by the first release, and must open in every later one."""

import json
from pathlib import Path

from rsvpd.config.topologies import load_network
from rsvpd.lab.simulator import Simulation

HERE = Path(__file__).parent


def test_a_restart_on_its_state_resumes_the_same_lsps_with_the_same_labels():
    net = Simulation(load_network(HERE / "lab.yaml"))
    stored = {}
    for name in "ab":
        net[name].stop(crash=True)
        stored[name], net[name].stored = {}, {}
        for line in (HERE / f"{name}.state.jsonl").read_text().splitlines()[1:]:
            table, key, value = json.loads(line)
            stored[name].setdefault(table, {})[key] = net[name].stored.setdefault(table, {})[
                key
            ] = value
        net[name].start()
    net.run(2)
    tunnels = {it["name"]: it for it in net["a"].show("tunnels")}
    assert {name: [it["tunnel_id"], it["lsp_id"]] for name, it in tunnels.items()} == {
        name: it[:2] for name, it in stored["a"]["heads"].items()
    }
    assert {it["out_label"] for it in tunnels.values()} == {
        it[0] for it in stored["b"]["labels"].values()
    }
