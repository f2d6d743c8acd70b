"""The manual against the code."""

import doctest
import re

import pytest

from rsvpd import api, plugin
from rsvpd.cli.main import rsvpd
from rsvpd.config import neighbors, network, router, servers, tunnel
from rsvpd.daemon.exposition import COUNTERS, GAUGES, HISTOGRAMS
from rsvpd.wire.codepoints import CodePoints
from tests.support.command import ROOT

PAGES = {
    file.name: file.read_text() for file in (ROOT / "README.md", *(ROOT / "docs").glob("*.md"))
}


def test_every_command_and_option_is_described():
    manual = PAGES["commands.md"]
    for name in rsvpd.list_commands(None):
        command = rsvpd.get_command(None, name)
        for leaf in getattr(command, "commands", {name: command}).values():
            assert leaf.help and f"rsvpd {name}" in manual and leaf.name in manual
            for option in leaf.params:
                if option.param_type_name == "option" and not option.hidden:
                    assert any(word in manual for word in option.opts), option.opts


@pytest.mark.parametrize(
    "schema",
    [
        router.RouterConfig,
        router.InterfaceConfig,
        router.Policy,
        router.Damping,
        router.Reoptimization,
        tunnel.TunnelConfig,
        tunnel.HopConfig,
        tunnel.IncomingConfig,
        neighbors.Authentication,
        neighbors.IntegrityKey,
        neighbors.HelloConfig,
        neighbors.Restart,
        neighbors.Limits,
        network.LinkConfig,
        CodePoints,
        servers.ServerConfig,
        servers.PcepService,
        servers.RsvpService,
        servers.Tls,
    ],
)
def test_every_key_is_described(schema):
    manual = "".join(PAGES.values())
    assert not [
        key
        for key in schema.__struct_fields__
        if f"`{key.rstrip('_').replace('_', '-')}`" not in manual
    ]


def test_every_metric_is_described():
    names = *GAUGES, *(f"{it}_total" for it in COUNTERS), *HISTOGRAMS
    assert set(re.findall(r"`rsvpd_(\w+)`", PAGES["monitoring.md"])) == set(names)


def test_the_python_examples_run_and_every_public_name_is_described(monkeypatch):
    monkeypatch.chdir(ROOT)
    examples = "".join(re.findall(r"```pycon\n(.*?)```", PAGES["python.md"], re.S))
    outcome = doctest.DocTestRunner().run(
        doctest.DocTestParser().get_doctest(examples, {}, "python.md", None, 0)
    )
    assert outcome.attempted and not outcome.failed
    for module, page in (api, "python.md"), (plugin, "plugins.md"):
        assert not [name for name in module.__all__ if f"`{name}" not in PAGES[page]]


def test_every_test_that_is_cited_exists():
    code = "".join(file.read_text() for file in (ROOT / "tests").rglob("test_*.py"))
    cited = re.findall(r"`(test_\w+)`", PAGES["conformance.md"])
    assert cited and not [name for name in cited if f"def {name}(" not in code]
    assert all(
        (ROOT / file).exists() for file in re.findall(r"`(tests/\S+)`", PAGES["conformance.md"])
    )


@pytest.mark.parametrize("page", PAGES)
def test_every_link_leads_somewhere(page):
    here = ROOT / page if page == "README.md" else ROOT / "docs" / page
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", PAGES[page]):
        target = here.parent / file if file else here
        assert target.exists(), file
        headings = re.findall(r"^#+ (.*)", target.read_text(), re.M) if anchor else []
        assert not anchor or anchor in [
            it.lower().replace(" ", "-").replace("'", "") for it in headings
        ], anchor
