"""`rsvpd show` and `rsvpd events`: reading a running daemon."""

from datetime import datetime

import click

from rsvpd.cli import views
from rsvpd.cli.options import json_option, socket_option
from rsvpd.cli.output import print_json, say
from rsvpd.daemon.client import ControlError, ask
from rsvpd.units import SECOND

_NONE = {"topology": "The topology is empty.", "reported": "No client has reported an LSP."}


@click.command()
@click.argument("view", type=click.Choice(list(views.TABLES)))
@click.argument("name", required=False)
@socket_option
@json_option
def show(view: str, name: str | None, socket: str, as_json: bool) -> None:
    """Print a table of the daemon's state, or with NAME one item in full.

    Tunnels are those that start here; sessions are all LSPs that start, pass or end here.
    Servers are those that this router asks; clients and reported LSPs are those that it serves.
    JSON is always a list.
    """
    rows = list(ask(socket, "show", view=view, name=name))
    if name and not rows and view != "counters":
        raise ControlError(f'nothing in {view} is called "{name}"')
    if as_json:
        print_json(rows)
    elif not rows:
        say(_NONE.get(view, f"There are no {view}."))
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
