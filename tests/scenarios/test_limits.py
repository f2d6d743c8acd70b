"""Past a limit comes a quick, clear refusal."""

import resource

import pytest

from tests.support import spec
from tests.support.command import rsvpd
from tests.support.networks import chain

A, B, C, D = "198.51.1.1", "198.51.1.2", "198.51.2.2", "192.0.2.4"


def path(number, *more, **keys):
    return spec.Lsp("192.0.2.1", D, number).path(A, spec.strict(B), spec.strict(C), *more, **keys)


@pytest.mark.parametrize("limit", ["lsps", "lsps-per-neighbor"])
def test_lsps_past_the_limit_are_refused_and_the_others_stay(limit):
    net = chain(b={"limits": {limit: 3}}).play("a")
    net.say("a", "b", *map(path, range(5)))
    assert [it["state"] for it in net["b"].show("sessions")] == ["up"] * 3
    assert [it.error for it in net.sent("b", "a", spec.PATH_ERR)] == [(23, 1)] * 2
    net.say("a", "b", spec.Lsp("192.0.2.1", D, 0).path_tear(A), path(4))
    assert sorted(it["tunnel_id"] for it in net["b"].show("sessions")) == [1, 2, 4]


def test_a_flood_is_dropped_by_name_and_logged_in_a_few_lines():
    net = chain(b={"limits": {"message-rate": 100}}).play("a")
    net.say("a", "b", *[path(1)] * 1000)
    assert net.drops("b") == {"rate-limited": 900}
    assert sum(it.kind == "drop" for it in net["b"].reports) == 20
    net["c"].add_tunnel("t", to="b")
    net.settle()
    assert net.route("c") == ["b"]


def test_an_ero_of_too_many_hops_and_a_message_of_too_many_objects():
    net = chain().play("a")
    net.say(
        "a", "b", path(1, *[spec.loose(D)] * 511), path(2, extra=[spec.obj(250, 1, b"")] * 2000)
    )
    assert [it.error for it in net.sent("b", "a", spec.PATH_ERR)] == [(24, 1)]
    assert net.drops("b") == {"too-long": 1} and not net["b"].show("sessions")


def capped():
    resource.setrlimit(resource.RLIMIT_AS, (2**29, 2**29))
    resource.setrlimit(resource.RLIMIT_CPU, (20, 20))


LAUGHS = "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(60))


@pytest.mark.parametrize(
    ("text", "times", "said"),
    [
        (LAUGHS, 1, "values, counting aliases"),
        ("[", 10**6, "nest"),
        ('{"nodes":', 10**6, "nested more than 32 deep"),
        ("#", 2**26 + 1, "larger than the limit of 64 MiB"),
    ],
    ids=["aliases", "yaml", "json", "size"],
)
def test_a_monstrous_file_is_refused_within_a_cap_on_memory_and_time(tmp_path, text, times, said):
    (tmp_path / "r.yaml").write_text(text * times)
    for words in ["check"], ["path", "a", "b", "--topology"]:
        assert said in rsvpd(*words, tmp_path / "r.yaml", status=2, preexec_fn=capped)


def test_a_search_that_would_never_end_gives_an_inexact_answer_within_the_cap(tmp_path):
    """Each step of this ladder doubles the paths that no other beats."""
    links = [
        f"- {{ends: [r{n}, r{n + 1}], te-metric: {te}, latency: {us}us}}"
        for n in range(28)
        for te, us in ((1, 2**n + 1), (2**n + 1, 1))
    ]
    routers = ", ".join(f"r{n}" for n in range(29))
    (tmp_path / "net.yaml").write_text("\n".join([f"routers: [{routers}]", "links:", *links]))
    words = "--topology", tmp_path / "net.yaml", "--bound", f"latency={2**28 // 3}us"
    assert "was not exhaustive" in rsvpd("path", "r0", "r28", *words, preexec_fn=capped)
