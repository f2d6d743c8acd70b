"""Another program undoes what rsvpd has set on the host. tests/kernel runs it again."""

import pytest

from tests.support.labs import RealLab, need, until
from tests.support.networks import link

NEAR, BY_ROUTE, BY_INTERFACE = "203.0.113.1", "203.0.113.3", "203.0.113.33"
UNDID = "another program undid "


@pytest.fixture(scope="module")
def lab(tmp_path_factory, dataplane):
    need("ping")
    folder = tmp_path_factory.mktemp("lab")
    with RealLab.of(folder, link("a-b"), link("b-c"), dataplane=dataplane) as lab:
        lab.sh("a", f"ip addr add {NEAR} dev lo")
        lab.sh("c", f"ip addr add {BY_ROUTE} dev lo; ip addr add {BY_INTERFACE} dev lo")
        lab.add("a", to="c", prefixes=BY_ROUTE)
        lab.add("a", "own", to="c", prefixes=BY_INTERFACE, interface=True)
        lab.add("c", to="a", prefixes=NEAR)
        until(lambda: carries(lab))
        yield lab


def carries(lab):
    pings = (f"ping -c1 -W1 -I {NEAR} {it}" for it in (BY_ROUTE, BY_INTERFACE))
    return lab.sh("a", " && ".join(pings), None).count(" 0% packet loss") == 2


def mischief(lab, router, script, said):
    before = lab.log(router).count(UNDID)
    lab.sh(router, script)
    until(lambda: lab.log(router).count(UNDID) > before and carries(lab))
    (warning,) = lab.log(router).split(UNDID)[before + 1 :]
    assert warning.startswith(said)


def test_flushed_routes_come_back_with_one_warning(lab):
    assert UNDID not in lab.log("a") + lab.log("b")
    mischief(lab, "a", "ip route flush proto 46", f"the route to {BY_ROUTE}/32 and 1 more;")


@pytest.mark.parametrize(
    ("script", "said"),
    [
        (f"ip route replace {BY_ROUTE} via 198.51.1.2", f"the route to {BY_ROUTE}"),
        ("ip link del own", "the interface own"),
        ("ip link set own down", "the interface own"),
        ("ip link del rsvpd0", "the interface rsvpd0"),
        ("ip neigh flush dev own nud permanent", "the neighbour entry 240.0.0."),
        ("echo 1 >/proc/sys/net/ipv4/conf/rsvpd0/rp_filter", "net.ipv4.conf.rsvpd0.rp_filter"),
    ],
)
def test_what_leads_into_a_tunnel_comes_back(lab, script, said):
    mischief(lab, "a", script, said)


def test_what_switches_labels_comes_back(lab, dataplane):
    if dataplane == "kernel":
        mischief(lab, "b", "ip -M route flush proto 46", "the route of label")
        mischief(lab, "b", "echo 0 >/proc/sys/net/mpls/conf/eth1/input", "net.mpls.conf.eth1.input")
        mischief(lab, "a", "ip rule del pref 46", "the routing of own")
    elif dataplane == "ebpf":
        mischief(lab, "b", "tc qdisc del dev eth1 clsact", "the tc filter on eth1")
    else:
        mischief(lab, "b", "ip link del rsvpd-in", "the interface rsvpd0")


@pytest.mark.parametrize(
    ("script", "said"),
    [
        ("ip rule del pref 40000 iif eth1", "the routing of Paths from eth1"),
        ("ip route flush table 46", "the route of table 46"),
        ("echo 0 >/proc/sys/net/ipv4/conf/eth1/accept_local", "net.ipv4.conf.eth1.accept_local"),
    ],
)
def test_what_catches_passing_paths_comes_back(lab, script, said):
    state = "ip rule | sort; ip route show table 46; grep -r . /proc/sys/net/ipv4/conf/eth1"
    before = lab.sh("b", state)
    mischief(lab, "b", script, said)
    assert lab.sh("b", state) == before
