"""draft-ietf-ccamp-te-metric-recording, and RFC 5420."""

import pytest

from tests.support import spec
from tests.support.networks import Network, chain, link
from tests.support.spec import (
    COST,
    JITTER,
    LATENCY,
    Lsp,
    metric,
    obj,
    recorded,
    recorded_label,
    strict,
)

ALL = ["cost", "latency", "jitter"]
A, B, C = "198.51.1.1", "198.51.1.2", "198.51.2.2"


def up(net, **keys):
    net["a"].add_tunnel("t", to="d", **keys)
    net.settle()
    return net


def totals(row):
    return tuple(row["recorded"][key] for key in ("cost", "latency_us", "jitter_us", "partial"))


def both_ends(net):
    return totals(net["a"].tunnel("t")), totals(net["d"].show("sessions")[0])


def hop(address, cost, latency, jitter, kinds=(COST, LATENCY, JITTER)):
    return recorded(address) + b"".join(map(metric, kinds, (cost, latency, jitter)))


def test_both_ends_agree_on_the_totals():
    assert both_ends(up(chain(), record=ALL)) == ((70, 7000, 30, False),) * 2


@pytest.mark.parametrize(
    ("profile", "flags", "kinds"),
    [("default", (29, 30, 31), (249, 250, 251)), ("draft", (11, 12, 13), (35, 36, 37))],
)
def test_each_router_records_its_link_toward_the_egress_in_both_directions(profile, flags, kinds):
    net = up(chain(**dict.fromkeys("abcd", {"code-points": profile})), record=ALL)
    path, resv = net.sent("b", "c", spec.PATH)[0], net.sent("c", "b", spec.RESV)[0]
    assert spec.attributes(*flags) in path.objects
    assert path.body(spec.RRO) == hop("198.51.2.1", 20, 2000, 10, kinds) + hop(
        A, 10, 1000, 10, kinds
    )
    assert resv.body(spec.RRO) == b"".join(
        [
            hop(C, 40, 4000, 10, kinds),
            recorded_label(100_000),
            hop("198.51.3.2", 0, 0, 0, kinds),
            recorded_label(3),
        ]
    )
    assert both_ends(net) == ((70, 7000, 30, False),) * 2


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({}, (None, None, None, False)),
        ({"objective": "latency"}, (None, 7000, None, False)),
        ({"bounds": {"jitter": "1ms"}}, (None, None, 30, False)),
        ({"bounds": {"te": 99}}, (70, None, None, False)),
        ({"objective": "igp"}, (None, None, None, False)),
        ({"objective": "latency", "record": []}, (None, None, None, False)),
        ({"require-record": "cost"}, (70, None, None, False)),
    ],
)
def test_only_what_is_asked_for_is_recorded(keys, expected):
    assert both_ends(up(chain(), **keys)) == (expected,) * 2


def test_required_and_desired_flags_travel_in_their_own_objects():
    path = up(chain(), record=ALL, require_record="latency").sent("c", "d", spec.PATH)[0]
    assert (
        spec.attributes(29, 31) in path.objects and spec.attributes(30, number=67) in path.objects
    )


@pytest.mark.parametrize(("name", "value"), [("cost", 105), ("latency", 106), ("jitter", 107)])
@pytest.mark.parametrize("refuser", "cd")
def test_policy_refuses_a_required_metric(refuser, name, value):
    net = up(chain(**{refuser: {"policy": {"deny-recording": [name]}}}), require_record=[name])
    assert net.error("a") == (2, value)
    assert net.is_empty()


def test_policy_leaves_out_a_desired_metric_and_the_total_is_partial():
    net = up(
        chain(c={"interfaces": {"eth1": {"policy": {"deny-recording": "latency"}}}}),
        record=ALL,
        bounds={"latency": "9ms"},
    )
    assert both_ends(net) == ((70, 3000, 30, True),) * 2
    assert net["a"].tunnel("t")["bounds"][0]["status"] == "unverified"
    assert spec.adspec(3, 125e6, 2**32 - 1, 1500) in net.sent("c", "d", spec.PATH)[0].objects


def test_an_unknown_value_is_left_out_even_when_required():
    net = up(Network(link("a-b"), link("b-d", None)), require_record=["latency"])
    assert both_ends(net) == ((None, 1000, None, True),) * 2


def test_a_measured_jitter_is_at_least_one_and_a_long_delay_saturates():
    net = Network(
        link("a-b", jitter="0us"), link("b-d"), b={"interfaces": {"eth2": {"latency": "20s"}}}
    )
    recorded_totals = up(net, record=ALL)["a"].tunnel("t")["recorded"]
    assert (recorded_totals["jitter_us"], recorded_totals["latency_us"]) == (11, 1000 + 16_777_215)
    assert recorded_totals["at_least"] == ["latency"]


def test_policy_can_make_the_igp_metric_the_cost():
    net = up(
        chain(c={"policy": {"cost": "igp"}, "interfaces": {"eth2": {"igp-metric": 5}}}),
        record="cost",
    )
    assert net["a"].tunnel("t")["recorded"]["cost"] == 35


def test_the_a_bit_is_set_above_the_threshold_and_cleared_below_the_reuse_level():
    net = up(
        chain(
            b={
                "interfaces": {
                    "eth2": {"anomaly": {"latency": "10ms"}, "anomaly-reuse": {"latency": "6ms"}}
                }
            }
        ),
        record="latency",
    )
    seen = []
    for latency in "10ms", "11ms", "7ms", "5ms":
        net["b"].ask("link-set", name="eth2", values={"latency": latency})
        net.settle()
        seen.append(net["a"].tunnel("t")["hops"][1]["anomalous"])
    assert seen == [[], ["latency"], ["latency"], []]
    assert metric(LATENCY, 0x80000000 | 11_000) in net.sent("b", "c", spec.PATH)[2].body(spec.RRO)


def test_a_changed_value_reaches_both_ends_at_once_for_only_the_lsps_that_recorded_it():
    net = up(chain(), record="latency")
    net["a"].add_tunnel("plain", to="d")
    net["a"].add_tunnel("costed", to="d", record="cost")
    net.settle()
    net.packets.clear()
    net["b"].ask("link-set", name="eth2", values={"latency": "5ms"})
    net.run(0.01)
    assert net["a"].tunnel("t")["recorded"]["latency_us"] == 10_000
    assert net["d"].show("sessions", "t")[0]["recorded"]["latency_us"] == 10_000
    assert sorted(p.sender + p.receiver for p in net.packets if p.datagram.payload[1] <= 7) == [
        "ba",
        "bc",
        "cd",
    ]


def test_a_change_on_the_head_ends_own_link_reaches_both_ends():
    net = up(chain(), record="cost")
    net["a"].reload(interfaces={"eth1": {"te-metric": 15}})
    net.run(0.01)
    assert both_ends(net) == ((75, None, None, False),) * 2


# Beside routers of other makes

LSP = Lsp("192.0.2.1", "192.0.2.4")
THROUGH = strict(B), strict(C), strict("198.51.3.2")


def head_end_hears(*rro):
    net = up(chain().play("b"), record=ALL)
    net.say("b", "a", Lsp.of(net.sent("a")[0]).resv(B, 16, rro=rro or None))
    return net["a"].tunnel("t")


@pytest.mark.parametrize(
    ("middle", "expected"),
    [
        (hop(B, 5, 500, 7), (15, 1500, 17, False)),
        (recorded(B), (10, 1000, 10, True)),
        (hop(B, 5, 500, 0), (15, 1500, 10, True)),
        (
            recorded(B) + metric(COST, 5, 99) + metric(LATENCY, 500, 99) + metric(JITTER, 7, 99),
            (15, 1500, 17, False),
        ),
        (hop(B, 5, 0x7F000000 | 500, 7), (15, 1500, 17, False)),
        (hop(B, 5, 500, 7) + metric(LATENCY, 1, 2, 3), (15, 1500, 17, True)),
        (hop(B, 5, 500, 7) + bytes([5, 8, 0, 0, 0, 0, 0, 7]), (15, 1500, 17, False)),
        (
            recorded("10.0.0.1", 0x20)
            + recorded_label(16)
            + hop(B, 5, 500, 7)
            + recorded_label(16),
            (15, 1500, 17, False),
        ),
    ],
    ids=[
        "whole",
        "silent",
        "unmeasured",
        "bidirectional",
        "reserved",
        "bad-length",
        "flags",
        "node-id",
    ],
)
def test_totals_from_foreign_subobjects(middle, expected):
    assert totals(head_end_hears(middle, hop("198.51.3.2", 0, 0, 0))) == expected


def test_without_an_rro_nothing_is_known():
    tunnel = head_end_hears()
    assert (tunnel["state"], totals(tunnel)) == ("up", (None, None, None, True))


def test_a_subobject_of_a_wrong_length_passes_on_untouched():
    net, odd = chain().play("a"), recorded(A) + metric(LATENCY) + bytes([77, 4, 1, 2])
    net.say("a", "b", LSP.path(A, *THROUGH, rro=[odd], extra=[spec.attributes(30)]))
    assert net.sent("c", "d")[0].body(spec.RRO).endswith(odd)
    assert totals(net["d"].show("sessions")[0]) == (None, 6000, None, True)


def test_a_path_without_an_rro_records_nothing():
    net = chain().play("a")
    plain, asked = spec.session_attribute(flags=0x04), [spec.attributes(29, 30, 31)]
    net.say("a", "b", LSP.path(A, *THROUGH, extra=asked, attribute=plain))
    assert net.sent("b", "a", spec.RESV) and not any(spec.RRO in it.classes for it in net.sent())


def test_flags_in_a_resv_are_ignored():
    net = chain().play("a", "c")
    net.say("a", "b", LSP.path(A, *THROUGH, rro=[recorded(A)]))
    net.say("c", "b", LSP.resv(C, 16, rro=[recorded(C)], extra=[spec.attributes(29, 30, 31)]))
    assert net.sent("b", "a")[0].body(spec.RRO) == recorded(B) + recorded_label(100_000) + recorded(
        C
    )


@pytest.mark.parametrize(
    ("tlvs", "error"),
    [(bytes([0, 1, 0, 8, 0x08, 0, 0, 0]), (30, 4)), (bytes([0, 9, 0, 5, 1, 0, 0, 0]), (29, 9))],
)
def test_unknown_attributes_are_refused_if_required_and_passed_on_if_not(tlvs, error):
    net = chain().play("a")
    net.say("a", "b", LSP.path(A, *THROUGH, extra=[obj(67, 1, tlvs)]))
    net.say("a", "b", LSP.path(A, *THROUGH, extra=[obj(197, 1, tlvs)]))
    assert net.sent("b", "a")[0].error == error
    assert obj(197, 1, tlvs) in net.sent("c", "d")[0].objects
