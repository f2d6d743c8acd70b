"""What real FRR in a small lab does not show: other makes' values, odd names and lingering state."""

import asyncio
import logging
from pathlib import Path

import pytest

from rsvpd.plugin import Context, Link, format_address
from rsvpd_frr import FrrTopology, isis, ospf
from rsvpd_frr.attributes import te_link
from rsvpd_frr.database import links_in
from rsvpd_frr.editors import _Mgmtd
from rsvpd_frr.labels import pairs_in_text
from rsvpd_frr.ledger import Account
from rsvpd_frr.release import Release
from rsvpd_frr.writer import Damper
from tests.support.command import rsvpd
from tests.support.labs import PATIENCE


def lsp(label, n, *reached, fragment=0, life="1100", overload=0):
    text = f"{f'{label}.00-0{fragment}':21}     172   0x0000000{len(reached)}  0xb5cc    {life}    0/0/{overload}\n"
    if not fragment:
        text += f"  Hostname: {label}\n  TE Router ID: 192.0.2.{n}\n"
    for far, local, remote in reached:
        text += f"  Extended Reachability: 0000.0000.000{far}.00 (Metric: 10)\n"
        text += f"    Local Interface IP Address(es): 198.51.100.{local}\n" * bool(local)
        text += f"    Remote Interface IP Address(es): 198.51.100.{remote}\n" * bool(remote)
    return text + "\n"


def printed(labels, *lsps):
    hosts = "".join(f"2      0000.0000.000{n} {label:15}\n" for n, label in enumerate(labels, 1))
    return hosts, "Area 1:\nIS-IS Level-2 link-state database:\n" + "".join(lsps)


def found(*database):
    """Each as the last octet of its router, with its far router's or with why it is skipped."""
    links = links_in(isis.parse_text(Release(), *printed(*database)))
    return [
        (it.source & 255, it.target & 255 if isinstance(it, Link) else it.reason) for it in links
    ]


def test_routers_that_share_a_hostname_are_told_apart():
    lsps = lsp("frr", 1, (2, 1, 2)), lsp("frr", 2, (1, 2, 1), (3, 5, 6)), lsp("frr", 3, (2, 6, 5))
    assert found(["frr"] * 3, *lsps) == [(1, 2), (2, 1), (2, 3), (3, 2)]


def test_a_router_that_has_left_a_lan_is_gone_though_its_label_is_another_ones():
    names, label = [f"a-rather-long-name-{n}" for n in (1, 2, 3)], "a-rather-long-"
    routers = [
        lsp(label, n, (1, n, 0)).replace("0001.00", "0001.d0").replace(f": {label}", f": {name}")
        for n, name in enumerate(names, 1)
    ]
    lan = lsp(label, 1, (1, 0, 0), (2, 0, 0)).replace(".00-00", ".d0-00")
    assert found(names, *routers, lan) == [(1, 2), (2, 1), (3, "no far end advertises it")]


def test_a_fragment_counts_until_it_is_purged():
    first = lsp("a", 1, (2, 1, 2)), lsp("b", 2)
    assert found("ab", *first, lsp("b", 2, (1, 2, 1), fragment=1)) == [(1, 2), (2, 1)]
    purged = lsp("b", 2, (1, 2, 1), fragment=1, life="(40)")
    assert found("ab", *first, purged) == [(1, "no far end advertises it")]


def test_parallel_links_need_a_remote_address_at_one_end():
    b = lsp("b", 2, (1, 2, 0), (1, 6, 0))
    assert {why for _, why in found("ab", lsp("a", 1, (2, 1, 0), (2, 5, 0)), b)} == {
        "it has no remote address, and there are parallel links"
    }
    assert found("ab", lsp("a", 1, (2, 1, 2), (2, 5, 6)), b) == [(1, 2), (1, 2), (2, 1), (2, 1)]


def test_a_link_without_te_or_out_of_an_overloaded_router_is_skipped():
    a = lsp("a", 1, (2, 1, 2))
    assert found("ab", a, lsp("b", 2, (1, 0, 0))) == [
        (1, "its far end has no TE information"),
        (2, "it has no TE information"),
    ]
    overloaded = lsp("b", 2, (1, 2, 1), overload=1)
    assert found("ab", a, overloaded) == [(1, 2), (2, "its router is overloaded")]


def test_an_lsa_is_news_when_it_is_reissued_or_flushed_and_not_as_it_ages():
    row = "1.0.0.2        192.0.2.3       {:4} 0x8000000{} 0xbb1f\n".format
    assert ospf.version(row(4, 1)) == ospf.version(row(900, 1))
    assert ospf.version(row(4, 2)) != ospf.version(row(4, 1)) != ospf.version(row(3600, 1))


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("Normal Link Packet Loss: 6e-06 (%)", {}),  # FRR's "2.5"
        ("Anomalous Link Loss: 2.5 (%)", {"loss": 2.5}),
        ("Anomalous Average Link Delay: 70 (micro-sec)\nDelay Variation: 0", {"latency": 70}),
        ("Maximum Bandwidth: nan\nMaximum Reservable Bandwidth: -1", {}),
        ("Maximum Bandwidth: 1e+09\nMaximum Reservable Bandwidth: 100", {"bandwidth": 800}),
        ("Maximum Bandwidth: 1e+09\nMaximum Reservable Bandwidth: 1.76258e+08", {"bandwidth": 8e9}),
        ("Maximum Reservable Bandwidth: 0\nUnidir. Utilized Bandwidth: 5", {"bandwidth": 0}),
        (
            "Maximum Bandwidth: 100\nUnreserved Bandwidth:\n  "
            + "[0]: 1.76258e+08 " * 7
            + "[7]: 25",
            {"bandwidth": 800, "unreserved": (*[800] * 7, 200)},
        ),
    ],
)
def test_values_that_mean_nothing_are_unknown(text, values):
    assert te_link(pairs_in_text(text), Release()).values == values


def unreserved(*octets):
    return "Unreserved Bandwidth:\n" + "".join(f"  [{n}]: {it}\n" for n, it in enumerate(octets))


TEN = "Maximum Bandwidth: 1.25e+06\nMaximum Reservable Bandwidth: 1.25e+06\n"


@pytest.mark.parametrize(
    ("text", "bandwidth"),
    [
        (TEN + unreserved(*["1.25e+06"] * 8), None),
        (TEN + unreserved(*["1.25e+06"] * 7, "1e+06"), 10**7),
        (TEN + unreserved(*["1.25e+06"] * 8) + "Unidir. Residual Bandwidth: 1.25e+06", 10**7),
        (TEN + unreserved(*["1.76258e+08"] * 8), 10**7),
    ],
)
def test_ten_megabits_are_unset_unless_the_link_shows_otherwise(text, bandwidth):
    assert te_link(pairs_in_text(text), Release()).values.get("bandwidth") == bandwidth


def test_frr_10_3_as_it_printed_itself(cases):
    release = Release.of("FRRouting 10.3 (c) on Linux")

    def values(database):
        return {format_address(it.local): it.values for it in database.adjacencies if it.local}

    database = isis.parse_text(release, "", (cases / "frr-10.3/isis-affinity.txt").read_text())
    seen = values(database)
    assert (seen["10.0.4.2"]["groups"], seen["10.0.4.2"]["loss"]) == (8, 9.9e-05)
    assert (seen["10.0.0.3"]["groups"], seen["10.0.2.2"]["groups"]) == (5, 1 << 40 | 8)
    assert seen["10.0.2.2"]["bandwidth"] == 10**9 and "unreserved" not in seen["10.0.2.2"]
    assert not database.puzzles
    text = (cases / "frr-10.3/show-isis-database-detail.json").read_text()
    database = isis.parse_json(release, "", text)
    assert values(database) and not database.puzzles
    for name in "affinity", "unset-bandwidth":
        database = ospf.parse_text(
            release, "", "", "", "", (cases / f"frr-10.3/ospf-{name}.txt").read_text()
        )
        assert database.strays and not database.puzzles


def test_a_small_change_of_unreserved_bandwidth_waits_and_a_large_one_does_not():
    damper = Damper()
    steps = (0, 1000), (1, 990), (2, 900), (3, 890), (7, 880)
    assert [damper.damped((1000, left), now, 5)[1] for now, left in steps] == [
        1000,
        1000,
        900,
        900,
        880,
    ]


def published(folder, texts, wanted, release="8.4.4", refused=b"\n", **options):
    """The first topology that is `wanted`, from an isisd that answers each connection in turn."""

    async def isisd(reader, writer):
        hosts, details = texts.pop(0)
        while True:
            line = await reader.readuntil(b"\0")
            said = {b"show version\0": f"FRRouting {release} (a)", b"show isis hostname\0": hosts}
            status = bytes([0, 0, 0, 2 * (refused in line)])
            writer.write(said.get(line, details).encode() + status)
            if line.endswith(b"detail\0") and texts:
                return writer.close()

    async def watch():
        context = Context(0, range(0), Path(folder), logging.getLogger("test"), None)
        source = FrrTopology(context, {"vty-dir": ".", "protocol": "isis"} | options)
        news = asyncio.Queue()
        async with await asyncio.start_unix_server(isisd, folder / "isisd.vty"):
            task = asyncio.create_task(source.watch(news.put_nowait))
            while not wanted(topology := await asyncio.wait_for(news.get(), PATIENCE)):
                pass
            task.cancel()
        return topology

    return asyncio.run(watch())


def test_a_hostname_is_a_name_only_if_it_is_plain_and_one_of_a_kind(tmp_path_factory):
    labels = ["nyc", "twin", "twin", "192.0.2.1", "[red]x\x1b[2J", "chi"]
    database = printed(labels, *(lsp(label, n) for n, label in enumerate(labels, 1)))
    topology = published(
        tmp_path_factory.mktemp("frr"),
        [database],
        lambda it: len(it.directory.names) > 1,
        names={"chi": "192.0.2.9"},
    )
    names = {format_address(router): it for router, it in topology.directory.names.items()}
    assert names == {"192.0.2.1": "nyc", "192.0.2.9": "chi"}


@pytest.mark.parametrize(("grace", "links"), [("1h", 2), ("1ms", 0)])
def test_links_outlast_a_restart_only_for_the_grace(tmp_path_factory, grace, links):
    before = printed("ab", lsp("a", 1, (2, 1, 2)), lsp("b", 2, (1, 2, 1)))
    after = printed("abc", lsp("c", 3))

    def wanted(topology):
        return len(topology.directory.names) == 3 and (links or not topology.links)

    topology = published(tmp_path_factory.mktemp("frr"), [before, after], wanted, grace=grace)
    assert len(topology.links) == links


def warnings_of(folder, caplog, line="", **frr):
    """Of two readings, with the line in each link."""
    a, b = (it[:-1] + line + "\n" for it in (lsp("a", 1, (2, 1, 2)), lsp("b", 2, (1, 2, 1))))
    texts = [printed("ab", a, b), printed("abc", a, b, lsp("c", 3))]
    topology = published(folder, texts, lambda it: len(it.directory.names) == 3, **frr)
    assert len(topology.links) == 2
    said = [it.getMessage() for it in caplog.records if it.levelno == logging.WARNING]
    return [it for it in said if not it.startswith("keeping")]


@pytest.mark.parametrize(
    ("line", "why"),
    [
        ("Shiny Group: 0x8\x1b[2J", "does not know it"),
        ("Admin Group: gold", "cannot read its value"),
    ],
)
def test_a_line_that_is_not_understood_gets_one_warning(tmp_path_factory, caplog, line, why):
    (said,) = warnings_of(tmp_path_factory.mktemp("frr"), caplog, f"    {line}\n")
    assert said.startswith("FRR 8.4.4's isisd: in a TE link of 192.0.2.1, ")
    assert repr(line) in said and why in said


def test_an_frr_that_is_too_new_and_has_other_json_is_named_and_read(tmp_path_factory, caplog):
    new, json = warnings_of(tmp_path_factory.mktemp("frr"), caplog, release="11.0", refused=b"json")
    assert new.startswith("FRR 11.0 is newer than rsvpd knows")
    assert "refused `show isis database detail json`" in json


def test_a_refusal_to_show_the_database_names_the_version_and_the_command(tmp_path_factory, caplog):
    texts = [printed("a", lsp("a", 1))] * 9
    folder = tmp_path_factory.mktemp("frr")
    published(folder, texts, lambda _: caplog.records, release="10.3", refused=b"database")
    (said,) = [it.getMessage() for it in caplog.records if it.name == "test"]
    assert said.startswith(
        "cannot read the topology: FRR 10.3's isisd refused `show isis database`"
    )


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ("protocol: rip", '"rip" is not auto, ospf or isis'),
        ("names: nowhere.yaml", "topology.names: cannot find"),
        ("names: [a]", "expected a topology file"),
        ("names: {a: b}", 'topology.names.a: "b" is not an'),
        ("vtydir: /x", 'did you mean "vty-dir"'),
    ],
)
def test_a_bad_option_is_named(tmp_path, options, said):
    file = tmp_path / "r.yaml"
    file.write_text(
        f"router-id: 192.0.2.1\ninterfaces: [eth1]\ntopology: {{source: frr, {options}}}\n"
    )
    assert said in rsvpd("check", file, status=2)


def test_what_an_operator_types_in_the_midst_of_a_write_is_the_operators():
    account, theirs = Account(), {"metric 10": "", "delay": "500", "max-bw": "1e+08"}
    account.see(theirs)
    wanted = theirs | {"delay": "7000"}
    account.see_beside(wanted, {"metric 7": "", "delay": "7000", "max-bw": "5e+07"})
    assert account.operators == {"metric 7": "", "delay": "500", "max-bw": "5e+07"}


class DiscardingMgmtd:
    """Its first commit lacks a line, as when another session has ended in the midst of it."""

    def __init__(self):
        self.running, self.candidate, self.commits = [], [], 0

    async def ask(self, line, meaning=None):
        if line == "XFRR_end_configuration":
            self.running += self.candidate[not self.commits :]
            self.candidate, self.commits = [], self.commits + 1
        elif line.startswith("delay"):
            self.candidate.append(line)
        return "interface eth1\n link-params\n" + "".join(f"  {it}\n" for it in self.running)


def test_a_commit_that_mgmtd_has_partly_discarded_is_made_again():
    mgmtd = DiscardingMgmtd()
    asyncio.run(_Mgmtd(mgmtd).change("eth1", {}, {"delay": "7", "delay-variation": "1"}))
    assert (mgmtd.running, mgmtd.commits) == (["delay-variation 1", "delay 7"], 2)
