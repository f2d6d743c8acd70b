"""Our client under a controller that is played from hand-built bytes."""

import pytest

from rsvpd.config.document import Invalid
from tests.scenarios.test_pcep_client import (
    ACTIVE,
    BY_B,
    BY_C,
    PCE,
    TARGET,
    TUNNEL,
    UP,
    A,
    D,
    answer,
    delegated,
    initiate,
    server,
)
from tests.support import opendaylight, spec
from tests.support.pcep import *  # noqa: F403

B, C = "192.0.2.2", "192.0.2.3"
DELEGATED = TUNNEL | {"delegate": True}
UNKNOWN_END = obj(NO_PATH, b"\0\x80\0\0" + tlv(1, word(2)))
WORKING, PROTECTING = 0x04 << 26, 0x04 << 26 | 1


def xro(*addresses, attribute=1):
    hops = (bytes([1, 8]) + spec.ip(it) + bytes([32, attribute]) for it in addresses)
    return obj(XRO, bytes(4) + b"".join(hops), p=False)


def restart(pce, away=True):
    net = pce.net
    if away:
        net.streams.listeners.clear()
    net["a"].stop(crash=True, keep_forwarding=True)
    net["a"].start()
    return net


def reports(heard):
    return {it.lsp[3][17].decode(): it for it in heard if it.kind == PCRPT and it.lsp[0]}


def objections(pce):
    assert {PCREQ, PCRPT} <= {it.kind for it in pce.heard}
    return [it for it in map(opendaylight.objection, pce.heard) if it]


@pytest.mark.parametrize("returns", [False, True])
def test_what_a_server_moved_or_made_outlasts_a_restart_until_the_state_timeout(returns):
    pce, net = delegated(initiate=True, templates={"*": {"prefixes": "203.0.113.9"}})
    pce.say(PCUPD, srp(1), lsp(1, DELEGATE), route(*BY_C), bandwidth(8e6))
    pce.say(PCINITIATE, *initiate(2))
    net.run(2)
    before = {it["name"]: it["lsp_id"] for it in net["a"].show("tunnels")}
    restart(pce)
    assert net.outage("a", TARGET, 30) == net.outage("a", "203.0.113.9", 30) == 0
    assert {it["name"]: it["lsp_id"] for it in net["a"].show("tunnels")} == before
    assert net.route("a") == net.route("a", "made") == ["c", "d"]
    if returns:
        pce.heard.clear()
        synced = reports(pce.listen(PCE).shake_hands(keepalive=0, stateful=5).heard)
        assert [it.lsp[:2] for it in synced.values()] == [(1, 0x0B), (2, 0x8B)]
    net.run(120)
    assert [it["name"] for it in net["a"].show("tunnels")] == ["t", "made"][: 1 + returns]


def test_what_a_server_set_is_dropped_at_a_restart_if_the_file_no_longer_allows_it():
    pce, net = delegated(initiate=True)
    pce.say(PCINITIATE, *initiate(2))
    net["a"].reload(servers={"pce": {"address": PCE}})
    restart(pce).run(1)
    assert [it["name"] for it in net["a"].show("tunnels")] == ["t"]


def test_a_path_that_ends_at_an_interface_is_resumed():
    pce = server(tunnels={"t": TUNNEL})
    answer(pce, route(*BY_C[:2]))
    before = pce.net["a"].tunnel("t")["lsp_id"]
    assert restart(pce).outage("a", TARGET, 60) == 0
    assert pce.net["a"].tunnel("t")["lsp_id"] == before


@pytest.mark.parametrize("keys", [{}, {"objective": "loss"}, {"bounds": {"utilization": "70%"}}])
def test_opendaylight_reads_an_ordinary_tunnels_messages_with_no_setting(keys):
    pce = server(5, {"t": DELEGATED | {"bandwidth": "8Mbps"}, "own": {"to": "d"} | keys})
    answer(pce, route(*BY_B))
    pce.say(PCUPD, srp(1), lsp(1, DELEGATE), route(*BY_C))
    assert not objections(pce)


def test_an_of_is_reported_only_if_needed_and_leads_the_attributes():
    pce = server(5, {"t": {"to": "d", "objective": "load"}})
    classes = [raw[0] for raw in reports(pce.heard)["t"].objects]
    assert classes[classes.index(RRO) + 1 :] == [OF, LSPA]


@pytest.mark.parametrize("dialect", ["rfc8233", "opendaylight"])
def test_its_dialect_gets_everything_past_opendaylight(dialect):
    keys = {"bandwidth": "8Mbps", "exclude-srlg": [9], "path": [{"hop": "b", "loose": True}]}
    tunnels = {"t": DELEGATED | keys, "own": {"to": "d", "objective": "load", "standby": "link"}}
    pce = server(5, tunnels, EVERY_ASSOCIATION, dialect=dialect, initiate=True)
    answer(pce, route(*BY_B), metric(12, 40_000.0, computed=True))
    pce.say(PCUPD, srp(1), lsp(99, DELEGATE), route(*BY_C))
    failed = pce.say(PCUPD, srp(2), lsp(1, DELEGATE), route(BY_C[0], "198.51.9.9", D))
    pce.say(PCINITIATE, *initiate(3))
    pce.net["a"].ask("tunnel-reoptimize", name="t")
    pce.net.run(6)
    assert pce.of_kind(PCNTF) and pce.of_kind(PCREQ)[-1].bodies(RRO)
    assert bool(objections(pce)) == (dialect == "rfc8233")
    if dialect == "opendaylight":  # it takes any report for a success, and any value for a bound
        assert (failed[0].kind, failed[0].number(SRP)) == (PCERR, 2)
        assert not any(any(it.metrics().values()) for it in pce.heard)
        assert pce.of_kind(PCREQ)[0].metrics(bound=True).keys() == {2, 12}


@pytest.mark.parametrize("dialect", ["rfc8233", "opendaylight"])
def test_best_effort_asks_again_after_a_refusal_that_blames_the_destination(dialect):
    pce = server(tunnels={"t": TUNNEL | {"best-effort": True}}, dialect=dialect)
    (again,) = answer(pce, UNKNOWN_END)
    assert again.metrics(bound=True).get(12) != 40_000
    answer(pce, route(*BY_C))
    assert pce.net.route("a") == ["c", "d"]


def test_a_request_names_its_lsp_and_all_of_its_route():
    pce, net = delegated()
    pce.say(PCUPD, srp(1), lsp(1, DELEGATE), route(*BY_C), bandwidth(6e8))
    net["a"].ask("tunnel-reoptimize", name="t")
    net.run(0.1)
    first, again = pce.of_kind(PCREQ)
    for request in first, again:
        assert request.objects[2][0] == LSP and (request.lsp[0], request.lsp[3]) == (1, {17: b"t"})
    assert again.bodies(RRO) == [spec.strict(BY_C[0]) + spec.strict(BY_C[1])]
    assert bandwidth(6e8, kind=2) in again.objects


def test_the_servers_path_and_bandwidth_stay_when_a_prefix_is_added():
    keys = DELEGATED | {"bandwidth": "600Mbps", "min-bandwidth": "100Mbps"}
    pce = server(5, {"t": keys})
    answer(pce, route(*BY_B))
    pce.say(PCUPD, srp(1), lsp(1, DELEGATE), route(*BY_C))
    pce.net["a"].reload(tunnels={"t": keys | {"prefixes": [TARGET, "203.0.113.2"]}})
    pce.net.run(700)
    assert pce.net.follow("a", "203.0.113.2") == ["c", "d"] and len(pce.of_kind(PCREQ)) == 1
    row = pce.net["a"].tunnel("t")
    assert (row["bandwidth_bps"], row["delegated_to"], row["moves"]) == (600_000_000, "pce", 1)


@pytest.mark.parametrize(
    ("objects", "way", "shown"),
    [
        ((route(), xro(B)), "cd", {"excluded": [B]}),
        ((route(), xro(BY_B[1], attribute=0)), "cd", {"excluded": [f"link {BY_B[1]}"]}),
        ((route(), route(C, number=IRO)), "cd", {}),
        ((route(*BY_C), route(C, number=IRO)), "cd", {}),
        ((route(*BY_B), lspa(3, 2, 1)), "bd", {"protect": "link", "hold_priority": 2}),
    ],
)
def test_an_initiation_is_carried_out_in_full(objects, way, shown):
    pce, net = delegated(initiate=True)
    assert reports(pce.say(PCINITIATE, *initiate()[:3], *objects))["made"].number(SRP) == 1
    assert net.route("a", "made") == list(way)
    assert shown.items() <= net["a"].tunnel("made").items()


@pytest.mark.parametrize(
    ("objects", "of_creation", "of_update"),
    [
        ((route(*BY_B), route(C, number=IRO)), (24, 1), (4, 4)),
        ((route(*BY_B), obj(XRO, bytes(4) + spec.strict("10.0.0.0", 8))), (24, 1), (4, 4)),
        ((route(*BY_B), metric(99, 1.0, bound=True, p=False)), (4, 4), (4, 4)),
        ((route(*BY_B), obj(14, bytes(8))), (4, 1), (4, 1)),
        ((route(*BY_B), association(1, 5, 0x08 << 26)), (26, 11), (26, 11)),
        ((route(*BY_B), association(1, 5, PROTECTING)), (26, 7), (26, 7)),
        ((route(*BY_B), obj(ASSOCIATION, b"\0\0\0\0\0\2\0\1" + bytes(4))), (6, 15), (6, 15)),
    ],
)
def test_or_else_it_is_refused(objects, of_creation, of_update):
    pce, net = delegated(initiate=True)
    assert [it.error for it in pce.say(PCINITIATE, *initiate()[:3], *objects)] == [of_creation]
    assert [it.error for it in pce.say(PCUPD, srp(2), lsp(1, DELEGATE), *objects)] == [of_update]
    assert [(it["name"], it["moves"]) for it in net["a"].show("tunnels")] == [("t", 0)]


def test_a_path_through_what_the_order_excludes_fails():
    pce, _ = delegated(initiate=True)
    assert [it.error for it in pce.say(PCINITIATE, *initiate(), xro(C))] == [(24, 3)]


def test_an_update_with_an_empty_ero_keeps_the_path_and_sets_the_rest():
    pce, net = delegated()
    (same,) = pce.say(PCUPD, srp(1), lsp(1, DELEGATE), route())
    wider, _ = pce.say(PCUPD, srp(2), lsp(1, DELEGATE), route(), bandwidth(8e6))
    assert [(it.number(SRP), it.routes) for it in (same, wider)] == [(1, [BY_B]), (2, [BY_B])]
    assert net.reserved("b")["eth2"] == 8_000_000 and net["a"].tunnel("t")["moves"] == 1


def test_a_server_that_returns_late_has_its_own_lsps_again():
    pce, net = delegated(initiate=True)
    pce.say(PCINITIATE, *initiate())
    net.streams.listeners.clear()
    pce.hang_up()
    net.run(60)
    pce.listen(PCE).shake_hands(keepalive=0, stateful=5)
    assert pce.say(PCUPD, srp(2), lsp(2, DELEGATE), route(*BY_B))[0].number(SRP) == 2
    net.run(300)
    assert net.route("a", "made") == ["b", "d"]


def test_an_echo_of_itself_is_no_server():
    pce = server(5)
    pce.hang_up()
    pce.net.run(2)
    echoed = pce.write(pce.of_kind(OPEN)[-1].data + message(KEEPALIVE))
    pce.write(b"".join(it.data for it in echoed))
    (row,) = pce.net["a"].show("servers")
    assert row["state"] != "up" and "it is no server" in row["error"]


def test_a_template_gives_traffic_by_name_and_follows_a_reload():
    templates = {"gold-*": {"prefixes": "203.0.113.9", "probe": True}, "*": {"autoroute": True}}
    pce = server(5, initiate=True, templates=templates)
    net = pce.net
    assert pce.say(PCINITIATE, *initiate(name=b"gold-1"))[0].lsp[2] == ACTIVE
    pce.say(PCINITIATE, *initiate(2, b"other", BY_B))
    assert (net.follow("a", "203.0.113.9"), net.follow("a", D)) == (["c", "d"], ["b", "d"])
    assert net["a"].tunnel("gold-1")["forwarding"] == "verified"
    templates["gold-*"] = {"prefixes": "203.0.113.8", "protect": "link"}
    net["a"].reload(servers={"pce": {"address": PCE, "initiate": True, "templates": templates}})
    net.run(2)
    assert (net.follow("a", "203.0.113.9"), net.follow("a", "203.0.113.8")) == (None, ["c", "d"])
    assert net["a"].tunnel("gold-1")["hops"][0]["protection"] and pce.connections == 1


def test_a_template_that_does_not_fit_refuses_the_lsp_and_a_wrong_one_the_file():
    pce = server(5, initiate=True, templates={"*": {"interface": "te1"}})
    assert pce.say(PCINITIATE, *initiate())[0].kind == PCRPT
    assert pce.say(PCINITIATE, *initiate(2, b"second"))[0].error == (24, 1)
    with pytest.raises(Invalid, match="is the server's to say"):
        server(initiate=True, templates={"*": {"bandwidth": "1Mbps"}})
    with pytest.raises(Invalid, match="add initiate: true"):
        server(templates={"*": {"autoroute": True}})


def test_a_standby_is_reported_and_delegated_in_groups_with_its_primary():
    pce = server(5, {"t": DELEGATED | {"standby": "node", "path": ["b"]}}, EVERY_ASSOCIATION)
    answer(pce, route(*BY_B))
    answer(pce, route(*BY_C))
    primary, standby = reports(pce.heard).values()
    for report, role in (primary, WORKING), (standby, PROTECTING):
        groups = [association(1, 4003, role, A), association(2, 4003, 0x12, A)]
        assert report.objects[1:3] == groups and report.lsp[1] & DELEGATE
    assert (standby.lsp[2], standby.lsp[3][17], standby.routes) == (UP, b"t/standby-1", [BY_C])
    assert primary.lsp[3][18][6:8] == standby.lsp[3][18][6:8]
    refused = pce.say(PCUPD, srp(1), lsp(2, DELEGATE), route(*BY_B))[0]
    assert refused.number(SRP) == 1 and 20 in refused.lsp[3]  # it would not be diverse


def test_a_server_with_no_associations_has_only_the_primary_and_no_disjoint_tunnel():
    tunnels = {"t": DELEGATED | {"standby": "link", "path": ["b"]}}
    pce = server(5, tunnels | {"u": DELEGATED | {"disjoint": 1, "prefixes": []}})
    answer(pce, route(*BY_B))
    answer(pce, route(*BY_C))
    held = {name: it.lsp[1] & DELEGATE for name, it in reports(pce.heard).items()}
    assert held == {"t": 1, "t/standby-1": 0, "u": 0}
    assert not any(it.bodies(ASSOCIATION) for it in pce.heard)
    assert "does not offer disjoint associations" in pce.net["a"].tunnel("u")["error"]["text"]


def test_a_server_creates_a_protection_lsp_which_takes_over_and_can_be_removed():
    pce = server(5, None, EVERY_ASSOCIATION, initiate=True, templates={"*": {"prefixes": TARGET}})
    net, spare = pce.net, association(1, 7, PROTECTING, PCE)
    pce.say(PCINITIATE, *initiate(1, b"w", BY_B), association(1, 7, WORKING, PCE))
    (made,) = pce.say(PCINITIATE, *initiate(2, b"p"), spare)
    assert (made.number(SRP), made.lsp[2], made.objects[2]) == (2, UP, spare)
    assert pce.say(PCINITIATE, *initiate(3, b"q"), spare)[0].error == (26, 10)
    restart(pce, away=False).run(0.1)
    pce.shake_hands(keepalive=0, stateful=5, tlvs=EVERY_ASSOCIATION).net.run(20)
    net.set_link("b", "d", up=False)
    assert net.outage("a", TARGET, 10) == 0
    assert {name: it.lsp[2] for name, it in reports(pce.heard).items()} == {"w": 0, "p": ACTIVE}
    net.set_link("b", "d", up=True)
    assert net.outage("a", TARGET, 60) == 0 and net.route("a", "w") == ["b", "d"]
    (gone,) = pce.say(PCINITIATE, srp(4, 1), lsp(made.lsp[0]))
    assert (gone.number(SRP), gone.lsp[1] & REMOVE, net["c"].show("sessions")) == (4, REMOVE, [])


def test_orders_in_one_message_each_see_what_the_last_has_done():
    pce, net = delegated(initiate=True)
    pce.say(PCINITIATE, *initiate())
    heard = pce.say(PCINITIATE, srp(2, 1), lsp(2), srp(3, 1), lsp(2), *initiate(4, path=BY_B))
    assert [(it.number(SRP), it.error) for it in heard] == [(2, None), (3, (19, 3)), (4, None)]
    moving, widening = (lsp(1, DELEGATE), route(*BY_C)), (lsp(1, DELEGATE), route(), bandwidth(8e6))
    pce.say(PCUPD, srp(5), *moving, srp(6), *widening)
    assert net.route("a") == ["c", "d"] and net["a"].tunnel("t")["bandwidth_bps"] == 8e6
    assert [pce.say(PCINITIATE, srp(n, 1), lsp(0))[0].error for n in (7, 8)] == [None, (19, 3)]


def test_an_empty_ero_can_lift_protection_and_exclusions():
    pce, net = delegated()
    pce.say(PCUPD, srp(1), lsp(1, DELEGATE), route(*BY_B), lspa(flags=1), xro(C))
    pce.say(PCUPD, srp(2), lsp(1, DELEGATE), route(), lspa())
    assert {"protect": "none", "excluded": []}.items() <= net["a"].tunnel("t").items()


def test_a_standby_goes_back_to_its_path_if_a_new_one_fails():
    pce = server(5, None, EVERY_ASSOCIATION, initiate=True)
    pce.say(PCINITIATE, *initiate(1, b"w", BY_B), association(1, 7, WORKING, PCE))
    pce.say(PCINITIATE, *initiate(2, b"p"), association(1, 7, PROTECTING, PCE))
    pce.say(PCUPD, srp(3), lsp(2, DELEGATE), route(BY_C[0], "198.51.9.9", D))
    assert pce.net["a"].tunnel("w")["standby"]["state"] == "up"


def test_an_srp_id_does_not_outlive_its_session_and_leave_to_initiate_can_be_taken_back():
    pce, net = delegated(initiate=True, templates={"*": {"probe": True}})
    net.lose = lambda packet: packet.receiver == "d"
    pce.say(PCUPD, srp(77), lsp(1, DELEGATE), route(*BY_C))
    net["a"].reload(servers={"pce": {"address": PCE}})
    net.run(0.1)
    pce.shake_hands(keepalive=0, stateful=5).net.run(40)
    assert 77 not in [it.number(SRP) for it in pce.heard]
    assert pce.say(PCINITIATE, *initiate())[0].error == (24, 1)
