"""`rsvpd path`: computing a path, and explaining it."""

from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any

import click

from rsvpd.cli.check import open_topology
from rsvpd.cli.options import (
    FILE,
    drawing_options,
    goal_of,
    goal_options,
    json_option,
    present,
    server_options,
    socket_option,
    split,
)
from rsvpd.cli.output import columns, print_drawing, print_json, progress, say, warn
from rsvpd.config.convert import load
from rsvpd.config.groups import with_bits
from rsvpd.config.query import PathQuery
from rsvpd.daemon.client import ask
from rsvpd.display.words import Row, shown
from rsvpd.metrics import ADDITIVE
from rsvpd.paths.report import topology_row
from rsvpd.text import listing

_COLUMNS = {
    "From": "from",
    "To": "to",
    "TE": "te_metric",
    "IGP": "igp_metric",
    "Latency": "latency_us",
    "Jitter": "jitter_us",
    "Loss": "loss_percent",
    "Bandwidth": "bandwidth_bps",
}


@click.command()
@click.argument("source", metavar="FROM")
@click.argument("to", metavar="TO[,TO...]")
@click.option("--topology", type=FILE, metavar="FILE", help="A topology file, or node-link JSON.")
@goal_options
@click.option(
    "--priority", metavar="0-7", help="The setup priority that bandwidth is judged at. [default: 7]"
)
@click.option("--via", multiple=True, metavar="ROUTER", help="Pass these routers, in order.")
@click.option("--protected", is_flag=True, help="Use only links that have a way round.")
@click.option("--count", metavar="N|all", help="This many different paths.")
@click.option("--diverse", multiple=True, metavar="link|node|srlg", help="What they may not share.")
@click.option("--split", metavar="N", help="Spread the bandwidth over up to this many paths.")
@click.option("--split-least", metavar="RATE", help="The least that each of them may carry.")
@server_options
@drawing_options
@socket_option
@json_option
def path(
    topology: Path | None, socket: str, as_json: bool, drawing: str | None, **options: Any
) -> int:
    """Find the best path, or say which constraint stands in the way.

    With --topology it needs no daemon and no privileges. Without, it asks the daemon,
    or through it a server. Several destinations get a tree.

    \b
    rsvpd path chi fra --topology network.yaml --objective latency --bound jitter=2ms
    """
    keys = goal_of(options)
    listed = "via", "diverse", "server"
    lists = {key: split(options[key]) for key in listed} | {"to": split([options["to"]])}
    keys |= present(**options | lists)
    if topology and "server" in keys:
        raise click.UsageError("a server is asked through the daemon, so leave out --topology")
    if drawing and as_json:
        raise click.UsageError(f"give --{drawing} or --json, not both")
    graph = open_topology(topology).topology() if topology else None
    with progress("Searching"):
        if graph:
            answer = load(with_bits(keys, graph.directory.groups), PathQuery).answer(graph)
            links: Iterator[Row] = (
                topology_row(it, graph.directory) for it in graph.links.values()
            )
        else:
            (answer,), links = ask(socket, "path", **keys), ask(socket, "show", view="topology")
    if drawing:
        print_drawing(
            drawing,
            _without_rivals(links, answer["paths"]),
            [found["routers"] for found in answer["paths"]],
        )
        if answer["reason"]:
            warn(answer["reason"])
    elif as_json:
        print_json(answer)
    else:
        for index, found in enumerate(answer["paths"]):
            if index:
                say()
            _print_path(found)
        if "tree" in answer:
            say()
            say(f"The whole tree, by its worst leaf's delays: {_totals(answer['tree'])}")
        if answer["reason"]:
            say(answer["reason"])
    return 0 if answer["paths"] else 1


def _without_rivals(links: Iterator[Row], paths: list[Row]) -> Iterator[Row]:
    """A step of a path is labelled by the link that it takes, not by one beside it."""
    taken = {(it["local"], it["remote"]) for path in paths for it in path["links"]}
    steps = {frozenset(it) for path in paths if path["links"] for it in pairwise(path["routers"])}
    return (
        it
        for it in links
        if (it["local"], it["remote"]) in taken or frozenset((it["from"], it["to"])) not in steps
    )


def _print_path(found: dict[str, Any]) -> None:
    share = f", with {shown(found, 'bandwidth_bps')}" if found["bandwidth_bps"] else ""
    teller = f" (from {found['server']})" if found["server"] else ""
    say(" → ".join(found["routers"]) + share + teller, "bold")
    if found["links"]:
        _print_links(found)
    elif totals := _totals(found["metrics"]):
        say(f"  {totals}")
    if found.get("latency_estimated"):
        say("A latency with ~ is estimated from distance, at 5 µs a kilometre.")
    if found["unmet"]:
        say(f"This is the nearest: no path is known to keep {listing(found['unmet'])}.")
    if not found["exact"]:
        say("The search was not exhaustive: this keeps the bounds, but may not be the best.")


def _totals(metrics: dict[str, Any]) -> str:
    keys = {metric: metric.name.lower() + metric.unit for metric in ADDITIVE}
    return ", ".join(
        f"{m} {shown(metrics, key)}" for m, key in keys.items() if metrics[key] is not None
    )


def _print_links(found: dict[str, Any]) -> None:
    ends = pairwise(found["routers"])
    rows = [link | {"from": a, "to": b} for link, (a, b) in zip(found["links"], ends, strict=True)]
    totals = found["metrics"]
    total = {"from": "total", "to": "", "te_metric": totals["te"], "igp_metric": totals["igp"]}
    total["latency_estimated"] = found.get("latency_estimated")
    columns(
        [*rows, totals | total | {"bandwidth_bps": totals["residual_bandwidth_bps"]}], _COLUMNS, 2
    )
