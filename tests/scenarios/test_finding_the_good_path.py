"""A tunnel does not stay down, or on a bad path, while a good one is free."""

from tests.support.networks import Network, link

FAR = "203.0.113.4"


def ring(**routers):
    """a b c, with b d c as a slow way round."""
    return Network(link("a-b"), link("b-c"), link("b-d", "10ms"), link("d-c", "10ms"), **routers)


def restart(router):
    router.stop(crash=True, keep_forwarding=True)
    router.start()


def test_a_bypasss_delay_is_not_taken_for_the_links():
    net = ring()
    net["a"].add_tunnel("t", to="c", protect="link", bounds={"latency": "10ms"}, prefixes=FAR)
    net.run(2)
    net.set_link("b", "c", up=False)
    net.run(2)
    net.set_link("b", "c", up=True)
    net.run(100)
    assert net.follow("a", FAR) == list("bc") and not net["a"].tunnel("t")["violating"]


def test_an_lsp_that_is_resumed_on_a_bypass_moves_off_it():
    net = ring(a={"tunnels": {"t": {"to": "c", "path": list("bc"), "protect": "link"}}})
    net.run(2)
    net.set_link("b", "c", up=False)
    net.run(2)
    restart(net["a"])
    net.run(10)
    net.set_link("b", "c", up=True)
    net.run(60)
    assert [it["repaired"] for it in net["b"].show("sessions", "t")] == [False]


def test_a_bypass_keeps_the_exclusions_of_its_lsp():
    net = Network(*map(link, ("a-b", "b-c", "b-d", "d-c")), link("b-e", te=50), link("e-c"))
    net["a"].add_tunnel("t", to="c", path=list("bc"), protect="link", exclude="d", prefixes=FAR)
    net.run(2)
    assert [it["protects"] for it in net["b"].show("bypasses")] == ["link"]
    net.set_link("b", "c", up=False)
    net.run(1)
    assert net.follow("a", FAR) == list("bec")


def test_a_bidirectional_tunnel_leaves_a_link_that_is_full_only_on_the_way_back():
    net = Network(*map(link, ("a-b", "b-c", "c-e", "b-d", "d-c")))
    net["c"].add_tunnel("full", to="b", bandwidth="900Mbps")
    net.run(1)
    net["a"].add_tunnel("t", to="e", bidirectional=True, bandwidth="200Mbps")
    net.run(5)
    assert net.route("a") == list("bdce")


def test_a_bidirectional_tunnel_that_is_preempted_on_the_way_back_leaves_that_link():
    net = Network(*map(link, ("a-b", "b-c", "c-e", "b-d", "d-c")))
    net["a"].add_tunnel("t", to="e", bidirectional=True, bandwidth="800Mbps")
    net.run(2)
    net["c"].add_tunnel("strong", to="b", path=["b"], bandwidth="700Mbps", setup_priority=1)
    net.run(3)
    assert net.route("a") == list("bdce")


def test_a_server_is_told_of_our_own_links_that_are_down():
    links = link("a-b"), link("b-d"), link("a-c", te=50), link("c-d")
    net = Network(
        *links,
        a={"servers": {"pce": {"address": "d"}}},
        d={"serve": {"pcep": {"allow": "192.0.2.0/24"}}},
    )
    net.set_link("a", "b", up=False)
    net.run(2)
    net["a"].add_tunnel("t", to="d", server="pce")
    net.run(5)
    assert net.route("a") == list("cd")


def test_a_tunnel_that_is_kept_over_its_bound_is_kept_across_a_restart():
    tunnel = {"to": "c", "bounds": {"latency": "5ms"}, "prefixes": FAR}
    net = ring(a={"tunnels": {"t": tunnel}})
    net.run(2)
    net["b"].ask("link-set", name="eth2", values={"latency": "9ms"})
    net.run(2)
    restart(net["a"])
    assert net.outage("a", FAR, 40) == 0 and net["a"].tunnel("t")["violating"]
