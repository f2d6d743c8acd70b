"""Traffic on real links that slow down and fail."""

import os
import signal

import pytest

from rsvpd.lab.ping import Ping
from tests.support.labs import until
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
