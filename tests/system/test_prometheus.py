"""The HTTP routes, and Debian's Prometheus on a lab."""

import json
import os
import re
import signal
import subprocess
from contextlib import suppress
from urllib.parse import urlencode
from urllib.request import ProxyHandler, build_opener

import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families

from rsvpd.daemon.exposition import COUNTERS, GAUGES, HISTOGRAMS
from tests.support import spec
from tests.support.command import ROOT
from tests.support.labs import free_port, until
from tests.support.networks import link

ETC = ROOT / "etc/prometheus"
GOAL = {"to": "c", "bandwidth": "8M", "bounds": {"latency": "20ms", "jitter": "9ms", "te": 99}}


def tool(name):
    if not (file := ROOT / ".cache/prometheus/usr/bin" / name).exists():
        pytest.skip(f"Prometheus is not in {file.parent}")
    return file


def request(lab, router, line, *headers, port=9946):
    with lab.socket(router) as client:
        client.connect(("127.0.0.1", port))
        client.sendall("\r\n".join((line, *headers, "", "")).encode())
        head, _, body = client.makefile("rb").read().decode().partition("\r\n\r\n")
    return int(head.split()[1]), body


def scrape(lab, router):
    status, text = request(lab, router, "GET /metrics HTTP/1.1")
    assert status == 200
    subprocess.run([tool("promtool"), "check", "metrics"], input=text.encode(), check=True)
    samples = (it for family in text_string_to_metric_families(text) for it in family.samples)
    return {(it.name.removeprefix("rsvpd_"), *it.labels.values()): it.value for it in samples}


def test_metrics_are_in_base_units_and_hold_nothing_of_a_transit_lsp(start):
    lab = start(link("a-b", "2ms"), link("b-c", "3ms", loss="1%"))
    lab.add("a", 'a "b" \\', **GOAL)
    lab.add("a", "refused", to="c", path=["b", "203.0.113.9"])
    head, before = scrape(lab, "a"), scrape(lab, "b")
    assert {key[0]: it for key, it in head.items() if key[1:] == ('a "b" \\',)}.items() >= {
        "tunnel_up": 1,
        "tunnel_latency_seconds": 0.005,
        "tunnel_latency_bound_seconds": 0.02,
        "tunnel_jitter_seconds": 0.00002,
        "tunnel_cost": 20,
        "tunnel_cost_bound": 99,
        "tunnel_bandwidth_bytes_per_second": 1e6,
    }.items()
    assert head["tunnel_up", "refused"] == 0 and head["errors_total", "24", "in", "2"] >= 1
    assert (before["link_latency_seconds", "eth2"], before["link_loss_ratio", "eth2"]) == (
        0.003,
        0.01,
    )
    assert before["messages_total", "out", "reservation"] >= 1 == before["lsps", "transit"]
    for number in range(20):
        lab.add("a", f"t{number}", **GOAL)
    after = scrape(lab, "b")
    assert after["lsps", "transit"] == 21 and not [
        key for key in after.keys() - before.keys() if not key[0].startswith("link_")
    ]


def test_the_worse_direction_shows_and_hung_routers_do_not_stop_a_labs_scrape(start):
    lab = start(link("a-b"), link("b-c"), http=f"127.0.0.1:{free_port()}")
    lab.add("a", to="b", bidirectional=True, bounds={"latency": "5ms"})
    lab.ask("b", "link-set", name="eth1", values={"latency": "8ms"})
    until(lambda: lab.tunnel("a")["retry_in_s"])
    assert lab.tunnel("a")["error"]["text"].count("over its bound") == 1
    assert "1 ms / 8 ms" in request(lab, "a", "GET /?tunnel=t HTTP/1.1")[1]
    os.kill(lab.router("c")["pid"], signal.SIGSTOP)
    text = build_opener(ProxyHandler({})).open(lab.status()["page"] + "metrics").read().decode()
    os.kill(lab.router("c")["pid"], signal.SIGCONT)
    assert 'rsvpd_lab_router_up{instance="c"} 0.0' in text
    assert 'rsvpd_tunnel_latency_seconds{instance="a",tunnel="t"} 0.008' in text


def test_it_is_read_only_tells_readiness_and_moves_with_a_reload(start, tmp_path):
    lab = start(link("a-b"))
    for line, *headers, status in (
        ("GET / HTTP/1.1", "Host: localhost:9946", 200),
        ("GET /?tunnel=%00&find=%ff HTTP/1.0", 200),
        ("GET /healthz HTTP/1.1", 200),
        ("GET /readyz HTTP/1.1", 200),
        ("POST /metrics HTTP/1.1", 405),
        ("DELETE / HTTP/1.1", 405),
        ("GET /../page.py HTTP/1.1", 404),
        ("GET / HTTP/1.1", "Host: example.com:9946", 403),
        ("nonsense", 400),
        ("GET / HTTP/1.1", "Cookie: " + "x" * 20_000, 400),
    ):
        assert request(lab, "a", line, *headers)[0] == status, line
    assert request(lab, "a", "HEAD /metrics HTTP/1.1") == (200, "")

    lab.edit("a", http="127.0.0.1:9000", topology={"source": "frr", "vty-dir": str(tmp_path)})
    with lab.socket("a") as squatter:
        squatter.bind(("127.0.0.1", 9000))
        squatter.listen()
        assert "http: cannot serve HTTP on 127.0.0.1:9000" in lab.cli("a", "reload", status=2)
        assert request(lab, "a", "GET /readyz HTTP/1.1")[0] == 200
    lab.cli("a", "reload")
    until(
        lambda: (
            request(lab, "a", "GET /readyz HTTP/1.1", port=9000)
            == (503, "its topology has no link\n")
        )
    )
    lab.edit("a", http="off")
    lab.cli("a", "reload")
    assert "LISTEN" not in lab.sh("a", "ss -lt")


def test_the_configuration_and_the_alert_rules_pass_promtool():
    for words in ("check", "config", "prometheus.yml"), ("test", "rules", "alerts.test.yml"):
        subprocess.run([tool("promtool"), *words], cwd=ETC, check=True)
    rules = (ETC / "alerts.yml").read_text()
    assert set(re.findall(r"alert: (\w+)", rules)) == set(
        re.findall(r"alertname: (\w+)", (ETC / "alerts.test.yml").read_text())
    )
    used = set(re.findall(r"rsvpd_(\w+?)(?:_total|_bucket)?\b", rules))
    assert used <= {*GAUGES, *COUNTERS, *HISTOGRAMS}


def test_prometheus_scrapes_a_lab_answers_the_dashboard_and_sees_a_promise_break(start, tmp_path):
    lab = start(
        *(link("a-b", measure="stamp"), link("b-c", measure="stamp")),
        http=f"127.0.0.1:{free_port()}",
        dataplane="auto",
        a={"servers": {"pce": {"address": "b"}}},
        b={"serve": {"pcep": {"allow": "0.0.0.0/0"}}},
    )
    lab.add("a", **GOAL)
    lab.add("a", "refused", to="c", path=["b", "203.0.113.9"])
    with lab.socket("a", 2, 3, 46) as raw:
        raw.sendto(spec.message(99), ("198.51.1.2", 0))
    config = yaml.safe_load((ETC / "prometheus.yml").read_text())
    config["global"] = {"scrape_interval": "1s", "evaluation_interval": "1s"}
    config["rule_files"] = [str(ETC / it) for it in config["rule_files"]]
    config["scrape_configs"][0]["static_configs"] = [{"targets": [lab.status()["page"][7:-1]]}]
    (tmp_path / "prometheus.yml").write_text(yaml.safe_dump(config))
    address = f"127.0.0.1:{free_port()}"

    def query(text):
        with suppress(OSError):
            url = f"http://{address}/api/v1/query?{urlencode({'query': text})}"
            return json.load(build_opener(ProxyHandler({})).open(url))["data"]["result"]

    words = (
        "--config.file=prometheus.yml",
        "--storage.tsdb.path=data",
        f"--web.listen-address={address}",
    )
    with subprocess.Popen([tool("prometheus"), *words], cwd=tmp_path) as prometheus:
        try:
            until(lambda: query('rsvpd_tunnel_up{instance="a", tunnel="t"} == 1'))
            firing = 'ALERTS{alertname="RsvpdPromiseBroken", alertstate="firing"}'
            assert query(firing) == []
            lab.set_link("b", "c", latency="40ms")
            (alert,) = until(lambda: query(firing))
            assert (alert["metric"]["instance"], alert["metric"]["tunnel"]) == ("a", "t")
            panels = json.loads((ETC / "dashboard.json").read_text())["panels"]
            for text in (it["expr"] for panel in panels for it in panel["targets"]):
                assert query(re.sub(r"\$\w+", ".*", text.replace("$__rate_interval", "1m"))), text
        finally:
            prometheus.terminate()
