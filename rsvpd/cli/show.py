"""`rsvpd show` and `rsvpd events`: reading a running daemon."""

from datetime import datetime

import click

from rsvpd.cli import views
from rsvpd.cli.options import completed, drawing_options, json_option, pairs, present, socket_option
from rsvpd.cli.output import print_drawing, print_json, progress, say
from rsvpd.daemon.client import ControlError, ask
from rsvpd.display.words import Row
from rsvpd.units import SECOND

_NONE = {"topology": "The topology is empty.", "reported": "No client has reported an LSP."}


@click.command()
@click.argument("view", type=click.Choice(list(views.TABLES)))
@click.argument("name", required=False, shell_complete=completed())
@click.option(
    "--where",
    multiple=True,
    metavar="KEY=PATTERN",
    help="Only rows whose JSON key matches, as in to=fra, 'name=gold-*' or state!=up.",
)
@click.option(
    "--state",
    type=click.Choice(["up", "down", "signaling", "violating"]),
    help="Only rows in this state.",
)
@click.option(
    "--role",
    type=click.Choice(["ingress", "transit", "egress"]),
    help="Only sessions with this role.",
)
@drawing_options
@socket_option
@json_option
def show(
    view: str,
    name: str | None,
    where: tuple[str, ...],
    drawing: str | None,
    socket: str,
    as_json: bool,
    **short: str | None,
) -> None:
    """Print a table of the daemon's state, or with NAME one item in full.

    Tunnels are those that start here; sessions are all LSPs that start, pass or end here.
    Servers are those that this router asks; clients and reported LSPs are those that it serves.
    JSON is always a list.
    """
    if drawing and (view != "topology" or as_json):
        raise click.UsageError(f"--{drawing} is for `show topology`, without --json")
    tests = pairs((it.replace("!=", "=!", 1) for it in where), "KEY=PATTERN, such as state=down")
    tests |= present(**short)
    rows: list[Row] = []
    with progress(f"Reading {view}") as tell:
        for row in ask(socket, "show", view=view, name=name, where=tests):
            rows.append(row)
            if len(rows) % 1000 == 0:
                tell(f"{len(rows):,}")
    if name and not (rows or tests) and view != "counters":
        raise ControlError(f'nothing in {view} is called "{name}"')
    if drawing:
        print_drawing(drawing, rows)
    elif as_json:
        print_json(rows)
    elif not rows:
        say("Nothing matches." if tests or name else _NONE.get(view, f"There are no {view}."))
    elif name and view in views.DETAILS:
        for index, row in enumerate(rows):
            if index:
                say()
            views.DETAILS[view](row)
    else:
        views.TABLES[view](rows)


@click.command()
@click.option("-f", "--follow", is_flag=True, help="Go on printing events as they happen.")
@socket_option
@json_option
def events(follow: bool, socket: str, as_json: bool) -> None:
    """Print what has happened lately. JSON is one object to a line."""
    for event in ask(socket, "events", follow=follow):
        if as_json:
            print_json(event, line=True)
        else:
            time = datetime.fromtimestamp(event["time_us"] / SECOND).isoformat(" ", "milliseconds")
            say(f"{time}  {event['text']}", "yellow" if event["warning"] else None)
