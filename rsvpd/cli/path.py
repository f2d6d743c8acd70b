"""`rsvpd path`: computing a path, and explaining it."""

from itertools import pairwise
from pathlib import Path
from typing import Any

import click

from rsvpd.cli.options import (
    FILE,
    goal_of,
    goal_options,
    json_option,
    present,
    socket_option,
    split,
)
from rsvpd.cli.output import columns, print_json, say
from rsvpd.config.convert import load
from rsvpd.config.document import under
from rsvpd.config.network import load_network
from rsvpd.config.query import PathQuery
from rsvpd.daemon.client import ask
from rsvpd.paths.report import answer_row
from rsvpd.paths.search import find_path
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
@click.argument("to")
@click.option("--topology", type=FILE, metavar="FILE", help="A topology file, or node-link JSON.")
@goal_options
@click.option(
    "--priority", metavar="0-7", help="The setup priority that bandwidth is judged at. [default: 7]"
)
@click.option("--exclude", multiple=True, metavar="ROUTER", help="Do not pass this router.")
@click.option("--exclude-link", multiple=True, metavar="A,B|ADDRESS", help="Do not use this link.")
@click.option(
    "--exclude-srlg", multiple=True, metavar="NUMBER", help="Use no link in this risk group."
)
@socket_option
@json_option
def path(topology: Path | None, socket: str, as_json: bool, **options: Any) -> int:
    """Find the best path, or say which constraint stands in the way.

    With --topology it needs no daemon and no privileges. Without, it asks the daemon.

    \b
    rsvpd path chi fra --topology network.yaml --objective latency --bound jitter=2ms
    """
    keys = goal_of(options)
    keys |= present(**options | {key: split(options[key]) for key in ("exclude", "exclude_srlg")})
    keys |= present(exclude_link=list(keys.pop("exclude_link", ())))
    if topology:
        query, graph = load(keys, PathQuery), load_network(topology).topology()
        with under():
            request = query.request(graph)
        answer = answer_row(request, find_path(graph, request), graph.directory)
    else:
        (answer,) = ask(socket, "path", **keys)
    if as_json:
        print_json(answer)
    else:
        for found in answer["paths"]:
            _print_path(found)
        if answer["reason"]:
            say(answer["reason"])
    return 0 if answer["paths"] else 1


def _print_path(found: dict[str, Any]) -> None:
    say(" → ".join(found["routers"]), "bold")
    ends = pairwise(found["routers"])
    rows = [link | {"from": a, "to": b} for link, (a, b) in zip(found["links"], ends, strict=True)]
    totals = found["metrics"]
    total = {"from": "total", "to": "", "te_metric": totals["te"], "igp_metric": totals["igp"]}
    columns(
        [*rows, totals | total | {"bandwidth_bps": totals["residual_bandwidth_bps"]}], _COLUMNS, 2
    )
    if found["unmet"]:
        say(f"This is the nearest: no path is known to keep {listing(found['unmet'])}.")
    if not found["exact"]:
        say("The search ran out of budget: this keeps the bounds, but may not be the best.")
