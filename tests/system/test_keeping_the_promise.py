"""Traffic on real links that slow down and fail."""

import os
import signal

import pytest

from rsvpd.lab.ping import Ping
from tests.support.labs import Probe, tshark, until
from tests.support.networks import BY_BORDER, link

TRADING = {
    "to": "e",
    "path": BY_BORDER,
    "objective": "latency",
    "bounds": {"latency": "40ms"},
    "prefixes": "192.0.2.5",
}


@pytest.fixture
def lab(start):
    lab = start(
        link("a-b", area=1),
        *(
            link("b-c", "2ms", area=0),
            link("c-e", "2ms", 99, area=0, measure="stamp", **{"igp-metric": 99}),
        ),
        *(link("b-d", "10ms", area=0), link("d-e", "10ms", area=0)),
        dataplane="auto",
    )
    lab.add("a", **TRADING)
    until(
        lambda: (
            lab.route("a") == ["b", "c", "e"]
            and " 0% packet loss" in lab.sh("a", "ping -c1 -W1 192.0.2.5", None)
        )
    )
    return lab


def test_a_slowed_link_moves_the_tunnel_and_no_ping_is_lost(lab):
    ping = Ping(lab, "a", "192.0.2.5", 0.01)
    lab.set_link("c", "e", latency="60ms")
    until(lambda: lab.route("a") == ["b", "d", "e"] and not lab.show("c", "sessions"))
    echoes = ping.stop()
    assert len(echoes) > 20 and all(echo.round_trip_us for echo in echoes)
    assert lab.tunnel("a")["bounds"][0]["status"] == "met"


def test_a_failed_link_is_repaired_by_the_border_router_and_taken_again_when_it_returns(lab):
    before = lab.tunnel("a")["lsp_id"]
    lab.set_link("b", "c", up=False)
    until(lambda: lab.route("a") == ["b", "d", "e"])
    assert lab.tunnel("a")["lsp_id"] == before and lab.sh("a", "ping -c1 -W5 192.0.2.5")
    lab.set_link("b", "c", up=True)
    until(lambda: lab.route("a") == ["b", "c", "e"])


def test_with_no_better_path_one_tunnel_violates_and_another_goes_down(lab):
    lab.add("a", "strict", **TRADING | {"prefixes": [], "on-violation": "down"})
    lab.set_link("b", "d", up=False)
    lab.cli("c", "link", "set", "eth2", "--latency", "90ms")
    until(lambda: lab.tunnel("a")["violating"] and lab.tunnel("a", "strict")["state"] == "down")
    assert "violating" in lab.cli("a", "show", "tunnels") and lab.sh("a", "ping -c1 -W5 192.0.2.5")


def test_the_userspace_forwarder_is_replaced_if_it_dies(start):
    lab = start(link("a-b"), link("b-c"), dataplane="userspace")
    lab.add("a", to="c", prefixes="192.0.2.3")
    daemon = lab.router("b")["pid"]
    os.kill(
        int(
            lab.sh(
                "b", f"cat /proc/{daemon}/task/{daemon}/children 2>/dev/null || pgrep -P {daemon}"
            )
        ),
        signal.SIGKILL,
    )
    until(
        lambda: (
            "starting another" in lab.log("b")
            and " 0% packet loss" in lab.sh("a", "ping -c1 -W1 192.0.2.3", None)
        )
    )


SQUARE = link("a-b"), link("b-c"), link("c-d"), link("b-e", te=20), link("e-d", te=20)


def test_a_lab_tells_every_router_of_link_state_and_reservations(start):
    lab = start(*SQUARE)

    def seen(key):
        return [it[key] for it in lab.show("a", "topology") if (it["from"], it["to"]) == ("c", "d")]

    until(lambda: lab.show("b", "topology") and seen("state") == ["up"])
    assert lab.add("b", to="d", bandwidth="400Mbps")["state"] == "up"
    until(lambda: seen("unreserved_bps") == [[1e9] * 7 + [6e8]])
    lab.add("a", to="d")
    lab.set_link("c", "d", up=False)
    until(lambda: seen("state") == ["down"] and lab.route("a") == list("bed"))
    lab.set_link("c", "d", up=True)
    until(lambda: seen("state") == ["up"] and lab.route("a") == list("bcd"))


def test_a_clean_stop_of_a_protected_router_hands_its_traffic_on(start, dataplane):
    lab = start(*SQUARE, dataplane=dataplane)
    lab.add("a", to="d", protect="node", prefixes="192.0.2.4")
    until(
        lambda: [it["protection"] for it in lab.tunnel("a")["hops"][1:2]] == [["available", "node"]]
    )
    until(lambda: [it["hello"] for it in lab.show("c", "neighbors")] == ["up"] * 2)
    with Probe(lab, "a", "d", "192.0.2.4") as probe:
        lab.kill("c", signal.SIGTERM)
        until(lambda: lab.route("a") == list("bed"))
    assert probe.lost <= 2 and "down" not in [it["kind"] for it in lab.tunnel("a")["history"]]


def test_the_path_of_a_repaired_lsp_goes_through_its_bypass(start, dataplane, tmp_path):
    lab = start(*SQUARE, dataplane=dataplane)
    lab.add("a", to="d", protect="node", path=["b", "c", "d"], prefixes="192.0.2.4")
    until(
        lambda: [it["protection"] for it in lab.tunnel("a")["hops"][1:2]] == [["available", "node"]]
    )
    (bypass,) = lab.show("b", "bypasses")
    label = lab.tunnel("b", bypass["name"])["out_label"]
    wire = lab.capture("e", "eth1")
    lab.set_link("b", "c", up=False)
    until(lambda: any(it[12:14] == b"\x88\x47" and it[27] == 46 for it in wire.frames))
    fields = "mpls.label", "ip.dst", "rsvp.session.ip"
    rows = tshark(wire.save(tmp_path / "e.pcap"), "mpls && rsvp.msg == 1", *fields)
    assert rows[0] == [str(label), "192.0.2.4", "192.0.2.4"]
    assert lab.sh("a", "ping -c1 -W5 192.0.2.4") and lab.tunnel("a")["state"] == "up"
