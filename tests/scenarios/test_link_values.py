"""Where a link's values come from, and the damping of measured ones (RFC 7471 5 to 7)."""

import pytest

from rsvpd.metrics import Metric
from rsvpd.signaling.events import LinkMeasured
from tests.support.networks import Network, link


def router(latency="10ms", **keys):
    return Network(link("a-b", latency), a=keys)


def measure(net, latency, seconds=1):
    net["a"].handle(LinkMeasured("eth1", "probe", {Metric.LATENCY: latency}, 3_000_000))
    net.run(seconds)
    return value(net)[0]


def value(net):
    (row,) = net["a"].show("interfaces")
    source = row["sources"]["latency"]
    return row["latency_us"], source["source"], source["stale"]


def test_pushed_beats_measured_beats_configured_beats_the_topology():
    assert value(router()) == (10_000, "topology", False)
    net = router(interfaces={"eth1": {"latency": "20ms"}})
    assert value(net) == (20_000, "config", False)
    measure(net, 30_000)
    assert value(net) == (30_000, "probe", False)
    net["a"].ask("link-set", name="eth1", values={"latency": "40ms"})
    assert value(net) == (40_000, "command", False)
    net["a"].ask("link-set", name="eth1", clear=True)
    assert value(net) == (30_000, "probe", False)


def test_a_pushed_value_can_expire():
    net = router()
    net["a"].ask("link-set", name="eth1", values={"latency": "40ms"}, expire="5s")
    net.run(4.9)
    assert net["a"].show("interfaces")[0]["sources"]["latency"]["age_s"] == 4.9
    net.run(0.2)
    assert value(net) == (10_000, "topology", False)


@pytest.mark.parametrize(
    ("written", "fallback"), [("10ms", (10_000, "topology")), (None, (None, None))]
)
def test_a_silent_source_goes_stale_and_then_unknown_never_zero(written, fallback):
    net = router(written)
    measure(net, 30_000, seconds=3.1)
    assert value(net) == (30_000, "probe", True)
    net.run(60)
    assert value(net) == (*fallback, False)


def test_a_small_change_is_suppressed_for_ever():
    net = router()
    assert {measure(net, latency) for latency in [10_000, 10_290, 9_710] * 10} == {10_000}


def test_a_moderate_change_waits_for_the_interval():
    net = router()
    assert [measure(net, latency) for latency in [10_000] + [11_000] * 5] == [10_000] * 5 + [11_000]


def test_a_large_change_bypasses_the_interval():
    net = router()
    assert [measure(net, latency, 0.1) for latency in (10_000, 12_500, 9_000)] == [
        10_000,
        12_500,
        9_000,
    ]


def test_the_damping_can_be_set():
    net = router(damping={"latency": {"threshold": "1%", "interval": "1s", "bypass": "100%"}})
    assert [measure(net, latency, 0.6) for latency in (10_000, 15_000, 10_200)] == [
        10_000,
        10_000,
        10_200,
    ]


def test_crossing_the_anomaly_threshold_is_announced_at_once_and_recovery_when_due():
    net = router(interfaces={"eth1": {"anomaly": {"latency": "10.1ms"}}})
    seen = []
    for latency in 10_000, 10_150, *[5_000] * 5:
        measure(net, latency)
        seen.append(net["a"].show("interfaces")[0]["sources"]["latency"]["anomalous"])
    assert seen == [False, True, True, True, True, True, False]
