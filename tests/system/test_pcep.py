"""PCEP on real sockets: between our daemons, with FRR, and read back by tshark."""

import json
import socket
import subprocess

import dpkt
import pytest
import yaml

from tests.support import pcep
from tests.support.command import ROOT, rsvpd
from tests.support.frr import Frr
from tests.support.labs import RealLab, assert_sound, need, tshark, until, write_pcap
from tests.support.networks import link

LINKS = link("a-b", loss="0.1%", utilization="10%"), link("b-c", loss="0.1%", utilization="10%")
ALLOW = {"allow": "192.0.2.0/24"}


def pair(start, client=None, server=None):
    lab = start(
        *LINKS,
        a={"servers": {"pce": {"address": "b"} | (client or {})}},
        b={"serve": {"pcep": ALLOW | (server or {})}},
    )

    until(lambda: lab.show("a", "servers")[0]["state"] == "up")
    return lab


def session(lab):
    return until(
        lambda: (it := lab.show("a", "servers")[0]) and (it["state"] == "up" or it["error"]) and it
    )


def test_the_example_lab_and_what_tshark_reads_of_it(tmp_path):
    with RealLab.from_file(ROOT / "etc/pce-lab.yaml") as lab:
        until(
            lambda: (
                lab.tunnel("chi", "trading")["delegated_to"]
                and lab.tunnel("chi", "trading")["bounds"][0]["status"] == "met"
            )
        )
        assert not lab.show("chi", "topology") and "nyc, lon, fra" in lab.cli(
            "pce", "show", "reported"
        )
        wire = lab.capture("pce", "eth1")
        lab.edit("chi", servers={"pce1": {"address": "192.0.2.100", "keepalive": "7s"}})
        lab.cli("chi", "reload")
        until(lambda: [it["keepalive_s"] for it in lab.show("pce", "clients") if it["lsps"]] == [7])
        lab.set_link("par", "fra", latency="0.1ms")
        lab.set_link("nyc", "par", latency="20ms")
        until(lambda: "nyc, par, fra" in lab.cli("pce", "show", "reported"))
        said = lab.cli(
            "chi",
            "path",
            "192.0.2.1",
            "192.0.2.9",
            "--server",
            "pce1",
            "--bound",
            "latency=9ms",
            status=1,
        )
        assert "latency ≤ 9 ms cannot be met, and the best is 25.8 ms" in said
        assert "(from pce1)" in lab.cli(
            "chi", "path", "192.0.2.1", "192.0.2.9", "--server", "pce1", "--objective", "latency"
        )
        assert "up" in lab.cli("chi", "show", "servers", "pce1") and "chi" in lab.cli(
            "pce", "show", "clients"
        )
        file = wire.save(tmp_path / "pce.pcap")

    assert_sound(file, "pcep")
    assert ["7", "28"] in tshark(
        file, "pcep.msg == 1", "pcep.obj.open.keepalive", "pcep.obj.open.deadtime"
    )
    assert tshark(file, "pcep.msg == 7", "pcep.obj.close.reason") == [["1"]]
    assert tshark(
        file,
        "pcep.msg == 3 && pcep.obj.metric.type == 12 && pcep.metric.flags.b == 1 && pcep.obj.metric.metric_value == 9000",
    )
    assert tshark(file, "pcep.msg == 4 && pcep.obj.nopath && pcep.obj.metric.metric_value == 25800")
    assert tshark(
        file,
        'pcep.msg == 10 && pcep.tlv.symbolic-path-name == "trading" && pcep.obj.lsp.flags.delegate == 1',
    )
    ((srp_id,),) = tshark(file, "pcep.msg == 11", "pcep.obj.srp.id-number")[-1:]
    assert tshark(file, f"pcep.msg == 10 && pcep.obj.srp.id-number == {srp_id}")
    decoded = [json.loads(line) for line in rsvpd("decode", file, "--json").splitlines()]
    decoded = [it for it in decoded if it["protocol"] == "pcep"]
    counted = ",".join(row[0] for row in tshark(file, "pcep", "pcep.msg")).split(",")
    assert len(decoded) == len(counted) and {it["type"] for it in decoded} == {
        "Open",
        "Keepalive",
        "PCReq",
        "PCRep",
        "Close",
        "PCRpt",
        "PCUpd",
    }
    assert "metric latency, bound yes, value 9 ms" in rsvpd("decode", file)


def test_tshark_reads_service_aware_requests_refusals_and_notices(start, tmp_path):
    lab = pair(start, server={"deny-objectives": "jitter"})
    wire = lab.capture("a", "eth1")
    goal = (
        "--objective",
        "loss",
        "--bound",
        "utilization=70%",
        "--bound",
        "jitter=2ms",
        "--bandwidth",
        "8Mbps",
        "--exclude-srlg",
        "7",
        "--via",
        "b",
    )
    assert (
        lab.json("a", "path", "a", "c", "--server", "pce", *goal)["paths"][0]["metrics"][
            "loss_percent"
        ]
        == 0.1999
    )
    assert "(PCErr 5/8)" in lab.cli(
        "a", "path", "a", "c", "--server", "pce", "--objective", "jitter", status=1
    )
    assert "no 2 node-diverse paths" in lab.cli(
        "a", "path", "a", "c", "--server", "pce", "--diverse", "node", status=1
    )
    assert "latency 2 ms" in lab.cli(
        "a", "path", "a", "b,c", "--server", "pce", "--objective", "latency"
    )
    lab.cli("a", "path", "a", "c", "--server", "pce", "--bandwidth", "8Mbps", "--split", "3")
    lab.sh("b", f"kill -STOP {lab.router('b')['pid']}")
    try:
        assert "did not answer in 5 s" in lab.cli(
            "a", "path", "a", "c", "--server", "pce", status=1
        )
    finally:
        lab.sh("b", f"kill -CONT {lab.router('b')['pid']}")

    file = wire.save(tmp_path / "a.pcap")
    assert_sound(file, "pcep")
    fields = (
        "pcep.obj.of.code",
        "pcep.obj.bu.utilization",
        "pcep.bandwidth",
        "pcep.obj.metric.metric_value",
        "pcep.subobj.srlg.id",
    )
    assert tshark(file, "pcep.msg == 3", *fields)[0] == ["9", "70", "1e+06", "2000,0", "0x00000007"]
    assert tshark(file, "pcep.msg == 6", "pcep.error.type", "pcep.error.value") == [["5", "8"]]
    assert tshark(file, "pcep.msg == 5", "pcep.obj.notification.type")
    for shown in (
        "pcep.svec.flags.n == 1",
        "pcep.rp.flags.n == 1 && pcep.obj.metric.type == 15",
        "pcep.obj.balancing.maximum_number_of_te_lsps == 3",
    ):
        assert tshark(file, shown)


def test_a_server_needs_no_interfaces_and_admits_only_its_allow_list(start, tmp_path):
    lab = start(link("a-b"))
    config = {
        "router-id": "192.0.2.100",
        "topology": {"path": str(ROOT / "etc/network.yaml")},
        "control-socket": "pce.sock",
        "dataplane": "none",
    }
    (tmp_path / "pce.yaml").write_text(
        yaml.safe_dump(config | {"serve": {"pcep": {"listen": "127.0.0.1", "allow": "127.0.0.2"}}})
    )
    # It must need no privilege either.
    daemon = lab.start(
        "a", ["setpriv", "--bounding-set", "-all", "rsvpd", "run", "-c", str(tmp_path / "pce.yaml")]
    )
    assert any(b"is running" in line for line in daemon.stderr)

    def exchange(source):
        with lab.socket("a") as tcp:
            tcp.bind((source, 0))
            tcp.connect(("127.0.0.1", 4189))
            stream = bytearray(tcp.recv(999))
            if stream:
                request = pcep.message(
                    pcep.PCREQ,
                    pcep.rp(),
                    pcep.end_points("192.0.2.1", "192.0.2.9"),
                    pcep.metric(12),
                )
                tcp.sendall(
                    pcep.message(pcep.OPEN, pcep.open_object())
                    + pcep.message(pcep.KEEPALIVE)
                    + request
                )
            while stream or source.endswith(".2"):
                stream += tcp.recv(999)
                for heard in pcep.cut(stream):
                    if heard.kind == pcep.PCREP:
                        return heard.metrics()[12]
        return None

    assert (exchange("127.0.0.3"), exchange("127.0.0.2")) == (None, 36_800)
    daemon.terminate()
    assert b"Traceback" not in daemon.communicate()[1]


@pytest.fixture(scope="module")
def identity(tmp_path_factory):
    need("openssl")
    folder = tmp_path_factory.mktemp("tls")

    def make(name, *words):
        key = (
            "-newkey",
            "ec",
            "-pkeyopt",
            "ec_paramgen_curve:P-256",
            "-nodes",
            "-keyout",
            f"{name}.key",
        )
        subprocess.run(
            [
                "openssl",
                "req",
                "-x509",
                *key,
                "-out",
                f"{name}.pem",
                "-subj",
                f"/CN={name}",
                *words,
            ],
            cwd=folder,
            check=True,
            capture_output=True,
        )

    make("ca")
    make("stranger", "-addext", "subjectAltName=IP:192.0.2.2")
    for name, address in ("a", "192.0.2.1"), ("b", "192.0.2.2"):
        make(name, "-CA", "ca.pem", "-CAkey", "ca.key", "-addext", f"subjectAltName=IP:{address}")
    return lambda name: (
        name
        and {
            "tls": {
                "certificate": f"{folder}/{name}.pem",
                "key": f"{folder}/{name}.key",
                "ca": f"{folder}/ca.pem",
            }
        }
    )


def test_tls_needs_the_right_certificate_at_both_ends_and_never_falls_back(start, identity):
    lab = pair(start, identity("a"), identity("b"))
    wire = lab.capture("a", "eth1")
    assert (
        session(lab)["security"] == ["tls"]
        and lab.add("a", "secret", to="c", server="pce")["server"] == "pce"
    )
    until(lambda: lab.show("b", "reported"))
    assert not any(b"secret" in frame and frame[23] == socket.IPPROTO_TCP for frame in wire.frames)
    for client, server, said in (
        ("stranger", "b", "TLS failed: tlsv1 alert unknown ca"),
        ("a", "stranger", "TLS failed: self-signed certificate"),
        ("a", "a", "TLS failed: IP address mismatch"),
        ("a", None, "does not use TLS"),
        (None, "b", "TLS is not available"),
    ):
        lab.edit("b", serve={"pcep": ALLOW | (identity(server) or {})})
        lab.edit(
            "a",
            servers={"pce": {"address": "b", "preference": len(said)} | (identity(client) or {})},
        )
        lab.ask("b", "reload"), lab.ask("a", "reload")
        assert said in session(lab)["error"]


def test_tcp_md5_needs_the_same_key_and_never_shows_it(start):
    lab = pair(start, {"md5": "sesame"}, {"md5": "sesame"})
    assert (
        session(lab)["security"] == ["md5"]
        and lab.json("a", "path", "a", "c", "--server", "pce")["paths"]
    )
    for key in {"md5": "barley"}, {}:
        lab.edit("a", servers={"pce": {"address": "b", "timeout": "1s"} | key})
        lab.ask("a", "reload")
        assert "did not answer" in lab.cli("a", "path", "a", "c", "--server", "pce", status=1)
    lab.edit("b", serve={"pcep": ALLOW})
    lab.ask("b", "reload")
    until(lambda: session(lab)["state"] == "up")
    assert "sesame" not in lab.log("a") + lab.log("b") + lab.cli("b", "show", "clients", "--json")


def test_the_controllers_lab_carries_packets_through_restarts_and_a_failure(tmp_path):
    def known():
        rows = lab.show("pce", "reported")
        return {it["name"]: it["routers"] for it in rows if it["state"] == "up"}

    def arrive():
        until(lambda: "192.0.2.9" in lab.sh("chi", "ip route show proto 46"))  # it follows `up`
        before = lab.tunnel("chi", "gold-1")["traffic"]["packets"]
        lab.sh("chi", "ping -c 1 -W 5 -I 192.0.2.1 192.0.2.9")
        return lab.tunnel("chi", "gold-1")["traffic"]["packets"] > before

    with RealLab.from_file(ROOT / "etc/controller-lab.yaml") as lab:
        wire = lab.capture("pce", "eth2")
        until(lambda: known() == {"gold-1": ["lon", "fra"], "gold-2": ["par", "fra"]})
        assert arrive()
        add = (
            "tunnel add gold-3 --from nyc --to fra --standby link --disjoint 2,by=link+srlg --wait"
        )
        assert "gold-3 is up: nyc → lon → fra" in lab.cli("pce", *add.split())
        until(lambda: lab.tunnel("nyc", "gold-3")["standby"])
        said = lab.cli("pce", "tunnel", "set", "gold-3", "--bound", "latency=1ms", status=1)
        assert "gold-3 is not as asked" in said and "provisioned" in lab.cli(
            "pce", "show", "reported"
        )
        lab.cli("pce", "tunnel", "delete", "gold-3")
        until(lambda: len(lab.show("nyc", "tunnels")) == 1)
        before = lab.tunnel("chi", "gold-1")["lsp_id"]
        for name in "pce", "chi":
            lab.kill(name)
            lab.revive(name)
        until(lambda: known().get("gold-1") == ["lon", "fra"])
        assert lab.tunnel("chi", "gold-1")["lsp_id"] == before
        lab.set_link("lon", "fra", up=False)
        until(lambda: known().get("gold-1") == ["ams", "fra"])
        assert arrive()
        file = wire.save(tmp_path / "controller.pcap")
    assert not tshark(file, "pcep && _ws.malformed")
    for kind in 1, 2:
        for message in pcep.PCINITIATE, pcep.PCRPT:
            assert tshark(file, f"pcep.msg == {message} && pcep.association.type == {kind}")
    assert "path protection" in rsvpd("decode", file)


PATHD = """
segment-routing
 traffic-eng
  policy color 1 endpoint 192.0.2.3
   name theirs
   candidate-path preference 100 name dynamic dynamic
  exit
  pcep
   pce ours
    address ip 192.0.2.2
    source-address ip 192.0.2.1
   exit
   pcc
    peer ours
"""


@pytest.mark.parametrize("release", ["bookworm", "trixie"])
def test_frrs_pathd_holds_a_session_and_its_segment_routing_request_is_refused(
    start, tmp_path_factory, release
):
    lab = start(*LINKS, b={"serve": {"pcep": ALLOW}})
    frr = Frr(lab, "a", tmp_path_factory.mktemp("frr"), release)
    frr.start_zebra("ipv6 router-id 2001:db8::1")  # or pathd waits for one
    frr.start("pathd", PATHD, "-M", "pathd_pcep")
    until(
        lambda: (
            "only RSVP-TE paths are computed: unsupported path setup type (PCErr 21/1)"
            in lab.log("b")
        )
    )
    assert "Session Status UP" in frr.ask("pathd", "show sr-te pcep session")
    (row,) = lab.show("b", "clients")
    assert (row["name"], row["state"], row["synchronized"]) == ("a", "up", True)


@pytest.mark.parametrize("acknowledged", [False, True])
def test_decode_finds_the_next_message_after_a_missing_segment(tmp_path, acknowledged):
    one = lambda n: pcep.message(pcep.PCREQ, pcep.rp(n), pcep.end_points("32.3.0.4", "32.2.0.4"))  # noqa: E731
    stream, frames = b"".join(map(one, range(1, 5001))), []
    for start in range(0, len(stream), 100):
        sent = dpkt.tcp.TCP(sport=9, dport=4189, seq=start, flags=8, data=stream[start:][:100])
        back = dpkt.tcp.TCP(sport=4189, dport=9, ack=start + len(sent.data), flags=16)
        for tcp in [sent] * (start != 200) + [back] * acknowledged:
            frames.append(bytes(dpkt.ethernet.Ethernet(data=dpkt.ip.IP(p=6, data=tcp))))
    said = rsvpd("decode", write_pcap(tmp_path / "gap.pcap", frames), "--json", status=1)
    assert said.count('"PCReq"') == 5000 - 4 and "100 octets of the TCP stream are not" in said


def test_decode_reassembles_segments_that_are_cut_repeated_and_out_of_order(tmp_path):
    stream = (
        pcep.message(pcep.OPEN, pcep.open_object())
        + pcep.message(pcep.KEEPALIVE)
        + pcep.message(pcep.PCREQ, pcep.rp())
    )

    def segment(start, end):
        tcp = dpkt.tcp.TCP(
            sport=9, dport=4189, seq=(2**32 - 6 + start) % 2**32, flags=16, data=stream[start:end]
        )
        return bytes(dpkt.ethernet.Ethernet(data=dpkt.ip.IP(p=6, data=tcp)))

    file = write_pcap(
        tmp_path / "cut.pcap", [segment(*ends) for ends in ((0, 3), (14, 99), (0, 7), (5, 14))]
    )
    assert [json.loads(line)["type"] for line in rsvpd("decode", file, "--json").splitlines()] == [
        "Open",
        "Keepalive",
        "PCReq",
    ]
