"""`rsvpd ping` and `rsvpd traceroute`: testing an LSP with MPLS echo requests."""

from collections.abc import Iterator
from typing import Any

import click

from rsvpd.cli.options import F, completed, json_option, socket_option, together
from rsvpd.cli.output import print_json, say
from rsvpd.daemon.client import ask
from rsvpd.display.words import Row, shown
from rsvpd.text import counted
from rsvpd.units import format_duration

_EGRESS = 3
_DAY = 86400  # the daemon keeps the time of each request


def _lsp_options(command: F) -> F:
    return together(
        click.argument("name", metavar="TUNNEL", shell_complete=completed("tunnels")),
        click.option("--standby", is_flag=True, help="Test its standby, not the LSP in use."),
        click.option("-s", "--size", metavar="OCTETS", help="Of the IP packet, without labels."),
        click.option("-W", "--timeout", metavar="TIME", help="For each reply. [default: 2s]"),
        socket_option,
        json_option,
    )(command)


def _rows(socket: str, command: str, options: dict[str, Any]) -> Iterator[Row]:
    """A number alone is seconds, as for the namesakes."""
    for key in "timeout", "interval":
        if (text := options.get(key)) and text.replace(".", "", 1).isdecimal():
            options[key] += "s"
    return ask(socket, command, _DAY, **options)


@click.command()
@click.option("-c", "--count", metavar="NUMBER", help="[default: 5]")
@click.option("-i", "--interval", metavar="TIME", help="[default: 1s]")
@_lsp_options
def ping(socket: str, as_json: bool, **options: Any) -> int:
    """Send MPLS echo requests down a tunnel, or down a bypass by its name.

    The exit status is 1 if no reply says that it is from the egress.
    """
    rows: list[Row] = []
    try:
        for row in _rows(socket, "ping", options):
            if "sequence" in row:
                rows.append(row)
                if not as_json:
                    say(_reply(row))
            elif as_json:
                print_json(row)
            elif row["problem"]:
                say(f"{row['problem']}.", "red")
    finally:
        if rows and not as_json:
            _summary(options["name"], rows)
    return int(all(it["return_code"] != _EGRESS for it in rows))


def _reply(row: Row) -> str:
    if row["from"] is None:
        return f"no reply: seq={row['sequence']}"
    who = row["from"] if row["router"] == row["from"] else f"{row['router']} ({row['from']})"
    said = f"{row['meaning']} (code {row['return_code']})"
    return f"reply from {who}: seq={row['sequence']} time={shown(row, 'rtt_us')}, {said}"


def _summary(name: str, rows: list[Row]) -> None:
    times = [it["rtt_us"] for it in rows if it["return_code"] == _EGRESS]
    errors = sum(it["return_code"] not in (None, _EGRESS) for it in rows)
    lost = round(100 * (1 - len(times) / len(rows)))
    wrong = f", {counted(errors, 'error')}" if errors else ""
    say()
    say(f"--- {name} LSP ping statistics ---")
    say(f"{len(rows)} sent, {len(times)} answered by the egress{wrong}, {lost}% loss")
    if times:
        figures = min(times), sum(times) // len(times), max(times)
        say(f"round trip min/avg/max = {' / '.join(map(format_duration, figures))}")


@click.command()
@_lsp_options
def traceroute(socket: str, as_json: bool, **options: Any) -> int:
    """Ask each hop of a tunnel, or of a bypass, what it does with the LSP's label.

    The exit status is 1 unless the egress is reached, and every hop agrees with signalling.
    """
    for row in _rows(socket, "traceroute", options):
        if "ttl" in row and not as_json:
            say(describe_hop(row))
    if as_json:
        print_json(row)
    elif row["problem"]:
        say(f"{row['problem']}.", "red")
    return int(bool(row["problem"]))


def describe_hop(row: Row) -> str:
    if row["router"] is None:
        return f"{row['ttl']:2}  *"
    labels = "/".join("implicit-null" if it == 3 else str(it) for it in row["labels"]) or "unknown"
    parts = [f"{row['router']} ({row['address']})", f"label {labels}", shown(row, "rtt_us")]
    if row["recorded_latency_us"] is not None:
        parts[-1] += f" (recorded {shown(row, 'recorded_latency_us')} one way)"
    return f"{row['ttl']:2}  {'  '.join(parts)}  {row['meaning']}"
