"""`rsvpd tunnel`: adding, changing and deleting the tunnels of a running head end."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from rsvpd.cli import views
from rsvpd.cli.options import (
    F,
    completed,
    goal_of,
    goal_options,
    json_option,
    pairs,
    present,
    server_options,
    socket_option,
    split,
    together,
)
from rsvpd.cli.output import print_json, progress, say, warn
from rsvpd.config.convert import BOOLEANS
from rsvpd.config.document import Document
from rsvpd.daemon.client import ask
from rsvpd.display.words import Row, route, shown

_PATIENCE_SECONDS = 2
_WAIT_SECONDS = 40
_SET_SECONDS = 600  # each path that is tried may take 30 s to time out
_POLL_SECONDS = 0.02


@click.group()
def tunnel() -> None:
    """Add, change, delete or reoptimise a tunnel, on a head end or on a PCEP server."""


def _switch(*names: str, metavar: str = "[false]", help: str) -> Callable[[F], F]:
    """Alone it means true."""
    return click.option(*names, is_flag=False, flag_value="true", metavar=metavar, help=help)


_from_option = click.option(
    "--from", metavar="ROUTER", help="On a PCEP server: the head end to create it on."
)


def _tunnel_options(command: F) -> F:
    option = click.option
    return together(
        goal_options,
        option(
            "--hop",
            multiple=True,
            metavar="ROUTER[,...]",
            help="A hop of the path, strict unless it says loose. It may have its own goal: "
            "nyc,loose,objective=jitter,latency=12ms,best-effort.",
        ),
        option("--path", metavar="ROUTERS", help="Short for several strict hops: nyc,lon."),
        option(
            "--secondary",
            multiple=True,
            metavar="any|ROUTERS|{KEYS}",
            help="A path to fall back on: any, par,lon or '{path: [par], standby: true}'.",
        ),
        option(
            "--standby", multiple=True, metavar="link|node|srlg", help="Keep a diverse LSP ready."
        ),
        option("--record", multiple=True, metavar="METRICS", help="Of cost, latency and jitter."),
        option(
            "--require-record",
            multiple=True,
            metavar="METRICS",
            help="Fail if a hop refuses these.",
        ),
        option(
            "--prefix",
            "--prefixes",
            "prefixes",
            multiple=True,
            metavar="PREFIX",
            help="Traffic to send down it.",
        ),
        _switch(
            "--autoroute",
            metavar="[egress]",
            help="Carry the egress and what the IGP reaches behind it; or the egress alone.",
        ),
        _switch(
            "--interface",
            metavar="[NAME]",
            help="Make it a Linux interface. [default name: the tunnel's]",
        ),
        option("--weight", metavar="NUMBER", help="Its share of a prefix that others carry too."),
        option("--setup-priority", metavar="0-7", help="0 is the strongest. [default: 7]"),
        option("--hold-priority", metavar="0-7", help="[default: the setup priority]"),
        _switch("--soft-preemption", help="Ask for time to move, if it is preempted."),
        option("--style", metavar="se|ff", help="The reservation style. [default: se]"),
        option(
            "--on-violation",
            metavar="keep|down",
            help="If no path keeps the bounds any more. [default: keep]",
        ),
        server_options,
        option("--fallback", metavar="none|local", help="If no server answers. [default: none]"),
        option("--delegate", is_flag=True, help="Let its server move it."),
        option(
            "--disjoint",
            metavar="GROUP[,by=link|node[+srlg],strict=false]",
            help="Have its server keep it apart from the other tunnels of that group.",
        ),
        option("--min-bandwidth", metavar="RATE", help="If it lacks, take less, down to this."),
        _switch(
            "--auto-bandwidth",
            metavar="[interval=TIME,min=RATE,max=RATE,threshold=PERCENT]",
            help="Have its bandwidth follow its traffic.",
        ),
        option("--protect", metavar="link|node", help="Ask every hop for a bypass."),
        _switch("--protect-bandwidth", help="Ask that the bypasses reserve its bandwidth."),
        _switch(
            "--probe",
            metavar="[interval=TIME,multiplier=N]",
            help="Check that packets pass, and measure them. [default: 1s, 3]",
        ),
        option("--te-link", is_flag=True, help="Offer it as a link, for other LSPs to ride on."),
        _switch("--enabled", help="With false it is shut, and not forgotten."),
        option("--description", metavar="TEXT"),
        socket_option,
        json_option,
    )(command)


def _keys_of(options: dict[str, Any]) -> dict[str, Any]:
    """As a configuration file has them."""
    hops, path = options.pop("hop"), options.pop("path")
    if hops and path:
        raise click.UsageError("give --path or --hop, not both")
    keys = goal_of(options) | present(
        path=[_hop(text) for text in hops] or split([path or ""]),
        secondary=[_secondary(text) for text in options.pop("secondary")],
        **{
            it: split(options.pop(it))
            for it in ("record", "require_record", "server", "standby", "prefixes")
        },
        **{it: _settings(options.pop(it), "interval") for it in ("probe", "auto_bandwidth")},
        disjoint=_disjoint(options.pop("disjoint")),
    )
    return keys | present(**options)


def _secondary(text: str) -> Any:
    if text.lstrip().startswith("{"):
        return Document(Path("--secondary"), text).data
    return {} if text == "any" else {"path": split([text])}


def _hop(text: str) -> dict[str, Any]:
    place, *words = (word.strip() for word in text.split(","))
    flags = {word: True for word in words if "=" not in word}
    bounds = pairs(word for word in words if "=" in word)
    return {
        "hop": place,
        **flags,
        **present(objective=bounds.pop("objective", None), bounds=bounds),
    }


def _settings(text: str | None, first: str) -> str | dict[str, str] | None:
    """A truth value, or KEY=VALUE pairs with commas. A value alone is that of the `first` key."""
    if not text or text.lower() in BOOLEANS:
        return text
    return pairs((it if "=" in it else f"{first}={it}" for it in split([text])), "KEY=VALUE")


def _disjoint(text: str | None) -> Any:
    keys = _settings(text and (text if "=" in text else f"group={text}"), "group")
    return keys | {"by": keys["by"].split("+")} if isinstance(keys, dict) and "by" in keys else keys


def _watch(
    socket: str, name: str, seconds: float, done: Callable[[Row], bool], view: str = "tunnels"
) -> Row:
    deadline = time.monotonic() + seconds
    with progress(f"Signalling {name}"):
        while True:
            rows = ask(socket, "show", view=view, name=name)
            row = next(it for it in list(rows) if view == "tunnels" or it["provisioned"])
            if done(row) or time.monotonic() > deadline:
                return row
            time.sleep(_POLL_SECONDS)


def _await_provisioned(socket: str, name: str, seconds: float, as_json: bool) -> bool:
    """Say what became of a tunnel that a server keeps elsewhere, and whether all is well."""
    row = _watch(socket, name, seconds, lambda it: not it["trying"], "reported")
    if as_json:
        print_json(row)
    elif row["trying"]:
        say(f"{name} is being ordered from {row['client']}; see `rsvpd show reported {name}`")
    elif row["error"]:
        say(f"{name} is {'not as asked' if row['state'] == 'up' else 'down'}: {row['error']}")
    else:
        say(f"{name} is up: {' → '.join((row['client'], *row['routers']))}")
    return row["state"] == "up" and not (row["error"] or row["trying"])


@tunnel.command()
@click.argument("name")
@click.option("--to", required=True, metavar="ROUTER", help="The egress: a name or an address.")
@_from_option
@_tunnel_options
@click.option("--wait", is_flag=True, help="Wait for the outcome, and exit with 1 unless it is up.")
def add(name: str, socket: str, as_json: bool, wait: bool, **options: Any) -> int:
    """Add a tunnel. It lasts until it is deleted, also over a restart.

    \b
    rsvpd tunnel add trading --to fra --hop nyc,loose --objective latency --bound latency=40ms
    """
    for remark in ask(socket, "tunnel-add", name=name, tunnel=(keys := _keys_of(options))):
        warn(remark["warning"])
    seconds = _WAIT_SECONDS if wait else _PATIENCE_SECONDS
    if "from" in keys:
        return int(not _await_provisioned(socket, name, seconds, as_json) and wait)
    row = _watch(socket, name, seconds, lambda row: row["state"] != "signaling")
    _print_outcome(row, as_json, trying=row["state"] == "signaling")
    return int(wait and row["state"] != "up")


@tunnel.command("set")
@click.argument("name", shell_complete=completed("tunnels"))
@click.option("--to", metavar="ROUTER", help="The egress: a name or an address.")
@_from_option
@_tunnel_options
@click.option("--unset", multiple=True, metavar="KEY", help="Put a key back to its default.")
def set_keys(name: str, socket: str, as_json: bool, unset: tuple[str, ...], **options: Any) -> int:
    """Change a tunnel, by make-before-break. If the change cannot be met, it stays as it was.

    \b
    rsvpd tunnel set trading --bandwidth 500Mbps
    rsvpd tunnel set trading --unset path --bound latency=50ms
    """
    if not ((keys := _keys_of(options)) or unset):
        raise click.UsageError("say what to change, such as --bandwidth 500Mbps")
    with progress(f"Changing {name}"):
        row, *remarks = ask(
            socket, "tunnel-set", _SET_SECONDS, name=name, tunnel=keys, unset=split(unset)
        )
    if (row.get("provisioned") or row["origin"]) != "command":
        remarks.append(
            {"warning": f"{name} is from the configuration file: a reload or a restart undoes this"}
        )
    for remark in remarks:
        warn(remark["warning"])
    if "provisioned" in row:
        return int(
            not _await_provisioned(socket, name, _WAIT_SECONDS, as_json) and "enabled" not in keys
        )
    if row["state"] == "signaling" or (row["trying"] and row["state"] == "down"):
        row = _watch(socket, name, _PATIENCE_SECONDS, lambda it: not it["trying"])
    if as_json or row["state"] != "up":
        _print_outcome(row, as_json, trying=row["state"] == "signaling")
    else:
        say(f"{name} is changed, and goes by {route(row)}")
        if row["auto_bandwidth"] and "bandwidth" in keys:
            say(f"It reserves {shown(row, 'bandwidth_bps')}, by its auto-bandwidth's limits.")
    return 0


@tunnel.command()
@click.argument("name", shell_complete=completed("tunnels"))
@socket_option
@json_option
def delete(name: str, socket: str, as_json: bool) -> None:
    """Tear a tunnel down. One from the configuration file comes back at the next reload."""
    for remark in ask(socket, "tunnel-delete", name=name):
        warn(remark["warning"])
    if as_json:
        print_json({"name": name, "deleted": True})
    else:
        say(f"{name} is deleted")


@tunnel.command()
@click.argument("name", shell_complete=completed("tunnels"))
@socket_option
@json_option
def reoptimize(name: str, socket: str, as_json: bool) -> None:
    """Look for a better path now, and move to it before leaving the old one."""
    list(ask(socket, "tunnel-reoptimize", name=name))
    row = _watch(socket, name, _PATIENCE_SECONDS, lambda row: not row["trying"])
    _print_outcome(row, as_json, trying=row["trying"])


def _print_outcome(row: Row, as_json: bool, *, trying: bool) -> None:
    if as_json:
        print_json(row)
    elif row["error"]:
        views.say_trouble(row)
    elif trying or not row["history"]:
        say(f"{row['name']} is being signalled; see `rsvpd show tunnels {row['name']}`")
    else:
        say(f"{row['name']} {row['history'][-1]['text']}")
