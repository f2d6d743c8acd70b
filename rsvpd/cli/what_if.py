"""`rsvpd lab what-if`: what each single failure would do to a lab's tunnels."""

from pathlib import Path

import click

from rsvpd.cli.check import load_lab
from rsvpd.cli.options import FILE, drawing_options, json_option
from rsvpd.cli.output import print_drawing, print_json, progress, say, table, warn
from rsvpd.display.words import Row, shown
from rsvpd.text import abridged, counted

_WIDEST = 30  # a list of names; --json has them all


@click.command("what-if")
@click.argument("file", type=FILE)
@drawing_options
@json_option
def what_if(file: Path, drawing: str | None, as_json: bool) -> None:
    """Fail each link, router and SRLG in turn, in the simulator, and tell what the tunnels do.

    The worst failure comes first. With --svg or --dot, that one is drawn.
    """
    from rsvpd.lab import what_if as study

    if drawing and as_json:
        raise click.UsageError(f"give --{drawing} or --json, not both")
    network, warnings = load_lab(file)
    for warning in warnings:
        warn(warning)
    with progress("Simulating", piped=True) as tell:
        intact, *rows = study.what_if(network, tell)
    if not any(it.tunnels or it.meshes for it in network.configs.values()):
        warn(f"{file} has no tunnels. For a full mesh, add: defaults: {{meshes: {{full: {{}}}}}}")
    if as_json:
        print_json([{key: it for key, it in row.items() if key != "links"} for row in rows])
        return
    rows.sort(key=study.severity, reverse=True)
    if drawing:
        warn(f"The worst failure is that of {_failure(rows[0])}.")
        print_drawing(drawing, rows[0]["links"])
    else:
        _print(intact, rows)


def _print(intact: Row, rows: list[Row]) -> None:
    known = set(intact["broken"])
    if known:
        say(f"With no failure, these are already broken: {abridged(intact['broken'], 12)}.")
    say(f"With no failure, the fullest link is {_fullest(intact)}.")
    say()

    def news(row: Row, kind: str) -> str:
        names = [it for it in row[kind] if it not in known]
        text = ", ".join(names)
        return counted(len(names), "tunnel") if len(text) > _WIDEST else text or "-"

    kinds = "down", "violating", "moved", "cut_off"
    table(
        ("Failure", "Down", "Over a bound", "Moved", "Start or end there", "Fullest link"),
        ((_failure(it), *(news(it, kind) for kind in kinds), _fullest(it)) for it in rows),
    )
    harmful = sum(bool({*it["down"], *it["violating"]} - known) for it in rows)
    say()
    say(f"{harmful} of {counted(len(rows), 'failure')} break a tunnel whose ends survive.")


def _failure(row: Row) -> str:
    return " - ".join(row["failure"])


def _fullest(row: Row) -> str:
    if not (link := row["fullest"]):
        return "none"
    load = (
        shown(link, "reserved_percent")
        if link["reserved_percent"]
        else counted(link["lsps"], "LSP")
    )
    return f"{link['from']} → {link['to']}, {load}"
