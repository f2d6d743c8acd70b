"""What rsvpd writes into a real FRR's configuration, and what it leaves there."""

import signal
import time
from contextlib import closing, contextmanager, suppress

import pytest

from rsvpd.plugin import Unavailable
from tests.support.labs import until
from tests.support.networks import link


@contextmanager
def holding_the_lock(frr):
    """As an operator, once rsvpd has written what it knows."""

    def lock():
        with suppress(Unavailable):
            return operator.say("configure terminal file-lock") is not None

    until(lambda: any(it.startswith("res-bw") for it in frr.link_params("eth1")))
    with closing(frr.connect("mgmtd")) as operator:
        operator.say("enable")
        until(lock)
        yield operator


def test_the_operators_values_return_when_rsvpd_has_no_more_to_say(start_igp):
    lab = start_igp("isis", link("a-b", bandwidth=None))
    frr = lab.frr("a")
    frr.configure(["interface eth1", "link-params", "delay 500 min 400 max 600"])
    operators = frr.link_params("eth1")

    for bandwidth, octets in ("100Gbps", "1.25e+10"), ("8Mbps", "1e+06"):
        lab.edit("a", interfaces={"eth1": {"bandwidth": bandwidth, "latency": "9ms"}})
        lab.cli("a", "reload")
        ours = {
            "delay 9000",
            *(f"{key} {octets}" for key in ("max-bw", "max-rsv-bw", "unrsv-bw 0")),
        }
        until(lambda ours=ours: ours <= set(frr.link_params("eth1")))
    until(lambda: lab.links("b").get("a-b", {}).get("bandwidth_bps") == 8_000_000)
    lab.edit("a", interfaces=["eth1"])
    lab.cli("a", "reload")
    until(lambda: frr.link_params("eth1") == operators)
    until(lambda: lab.links("b").get("a-b", {}).get("bandwidth_bps", 0) is None)

    lab.cli("a", "link", "set", "eth1", "--latency", "7ms")
    until(lambda: "delay 7000" in frr.link_params("eth1"))
    assert "refused" not in lab.log("a")
    lab.kill("a", signal.SIGTERM)
    assert frr.link_params("eth1") == operators


def test_nothing_invented_stays_even_after_a_kill_and_a_flap(start_igp):
    lab = start_igp("ospf", link("a-b", bandwidth=None))
    frr = lab.frr("a")
    frr.configure(
        ["interface eth1", *(["no link-params"] if frr.managed else ["link-params", "no enable"])]
    )
    lab.edit("a", interfaces={"eth1": {"bandwidth": "10Mbps", "latency": "9ms", "loss": "0.0001%"}})
    lab.cli("a", "reload")

    def flooded():
        seen = lab.links("b").get("a-b", {})
        return [seen.get(it) for it in ("bandwidth_bps", "latency_us", "loss_percent")]

    # A real 10 Mbps, and a loss in units of 0.000003 %, which an older FRR would garble.
    expected = [10**7, 9000, pytest.approx(0.0001, abs=3e-6) if frr.managed else None]
    until(lambda: flooded() == expected)
    lab.set_link("a", "b", up=False)
    until(lambda: "a-b" not in lab.links("b") and frr.link_params("eth1") == [])
    lab.set_link("a", "b", up=True)
    until(lambda: flooded() == expected and "delay 9000" in frr.link_params("eth1"))

    lab.kill("a")
    lab.revive("a")
    lab.kill("a", signal.SIGUSR1)  # forwarding stays, and so must what others know of the link
    assert "delay 9000" in frr.link_params("eth1")
    lab.revive("a")
    lab.kill("a", signal.SIGTERM)
    assert frr.link_params("eth1") == []
    assert "refused" not in lab.log("a")


def test_a_reload_that_stops_advertising_takes_our_values_back(start_igp):
    lab = start_igp("isis", link("a-b"), a={"interfaces": {"eth1": {"latency": "9ms"}}})
    frr = lab.frr("a")
    until(lambda: "delay 9000" in frr.link_params("eth1"))
    lab.edit("a", topology={"source": "frr", "vty-dir": str(frr.folder), "advertise": False})
    lab.cli("a", "reload")
    assert "delay 1000" in frr.link_params("eth1")
    assert not [it for it in frr.link_params("eth1") if it.startswith(("unrsv-bw", "res-bw"))]


@pytest.mark.parametrize("suite", ["trixie"])
def test_a_write_waits_for_an_operator_who_holds_the_lock(start_igp):
    lab = start_igp("isis", link("a-b"))
    frr = lab.frr("a")
    with holding_the_lock(frr):
        lab.cli("a", "link", "set", "eth1", "--latency", "7ms")
        until(lambda: "FRR 10.3's mgmtd refused `configure terminal" in lab.log("a"))
        assert lab.add("a", to="b")["state"] == "up"
    until(lambda: "delay 7000" in frr.link_params("eth1"))
    assert lab.log("a").count("refused") == 1


@pytest.mark.parametrize("suite", ["trixie"])
def test_an_operators_slow_transaction_is_not_spoiled(start_igp):
    lab = start_igp("isis", link("a-b"))
    frr = lab.frr("a")
    with holding_the_lock(frr) as operator:
        operator.say("XFRR_start_configuration")
        operator.say("interface eth1", "description mine")
        lab.cli("a", "link", "set", "eth1", "--latency", "7ms")
        until(lambda: "mgmtd refused `configure terminal" in lab.log("a"))
        operator.say("XFRR_end_configuration")
    assert "description mine" in frr.link_params("eth1")


@pytest.mark.parametrize("suite", ["trixie"])
def test_what_an_operator_commits_while_a_write_waits_for_the_lock_stays(start_igp):
    lab = start_igp("isis", link("a-b"))
    frr = lab.frr("a")
    with holding_the_lock(frr) as operator:
        operator.say("XFRR_start_configuration")
        operator.say("interface eth1", "link-params", "metric 77", "delay 500")
        lab.cli("a", "link", "set", "eth1", "--latency", "7ms")
        time.sleep(1.5)  # rsvpd waits 3 s for the lock, and nothing shows that it has begun to
        operator.say("XFRR_end_configuration", "end")
        until(lambda: "delay 7000" in frr.link_params("eth1"))
    assert "metric 77" in frr.link_params("eth1")
    lab.kill("a", signal.SIGTERM)
    assert {"metric 77", "delay 500"} <= {*frr.link_params("eth1")}


def test_the_doctor_names_the_release_reads_and_writes_and_leaves_no_trace(start_igp, suite):
    lab = start_igp("ospf", link("a-b"))
    frr, writer = lab.frr("a"), "mgmtd" if lab.frr("a").managed else "zebra"
    release = frr.ask("zebra", "show version").split()[1]
    lab.converge()

    said = lab.sh("a", "rsvpd doctor", None)
    assert f"FRR {release}'s ospfd gave 2 TE links, and {writer} took a trial" in said
    assert not any(
        "doctor" in frr.ask(it, "show running-config") for it in (writer, "zebra", "ospfd")
    )

    frr.kill(writer)
    assert f"{writer}.vty" in lab.sh("a", "rsvpd doctor", 1)
    until(lambda: "cannot tell FRR of our links" in lab.log("a"))
    assert lab.add("a", to="b")["state"] == "up"
