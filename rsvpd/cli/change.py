"""`rsvpd tunnel`, `link`, `neighbor`, `reload` and `stop`: changing a running daemon."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from rsvpd.cli import views
from rsvpd.cli.options import (
    completed,
    goal_of,
    goal_options,
    json_option,
    pairs,
    present,
    server_options,
    socket_option,
    split,
)
from rsvpd.cli.output import print_json, progress, say, warn
from rsvpd.config.convert import BOOLEANS
from rsvpd.daemon.client import ask
from rsvpd.display.words import Row

_PATIENCE_SECONDS = 2
_WAIT_SECONDS = 40
_POLL_SECONDS = 0.02


@click.group()
def tunnel() -> None:
    """Add, delete or reoptimise a tunnel on a running head end."""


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
    """A truth value, or KEY=VALUE pairs with commas. The first key may go without saying."""
    if not text or text.lower() in BOOLEANS:
        return text
    words = (it if "=" in it else f"{first}={it}" for it in split([text]))
    return pairs(words, "KEY=VALUE")


def _watch(socket: str, name: str, seconds: float, done: Callable[[Row], bool]) -> Row:
    deadline = time.monotonic() + seconds
    with progress(f"Signalling {name}"):
        while True:
            (row,) = ask(socket, "show", view="tunnels", name=name)
            if done(row) or time.monotonic() > deadline:
                return row
            time.sleep(_POLL_SECONDS)


@tunnel.command()
@click.argument("name")
@click.option("--to", required=True, metavar="ROUTER", help="The egress: a name or an address.")
@goal_options
@click.option(
    "--hop",
    multiple=True,
    metavar="ROUTER[,...]",
    help="A hop of the path, strict unless it says loose. It may have its own goal: "
    "nyc,loose,objective=jitter,latency=12ms,best-effort.",
)
@click.option("--record", multiple=True, metavar="METRICS", help="Of cost, latency and jitter.")
@click.option(
    "--require-record", multiple=True, metavar="METRICS", help="Fail if a hop refuses these."
)
@click.option("--prefix", multiple=True, metavar="PREFIX", help="Traffic to send down the tunnel.")
@click.option(
    "--autoroute",
    is_flag=False,
    flag_value="true",
    metavar="[egress]",
    help="Carry the egress and what the IGP reaches behind it; or the egress alone.",
)
@click.option(
    "--interface",
    is_flag=False,
    flag_value="true",
    metavar="[NAME]",
    help="Make it a Linux interface. [default name: the tunnel's]",
)
@click.option("--weight", metavar="NUMBER", help="Its share of a prefix that others carry too.")
@click.option("--setup-priority", metavar="0-7", help="0 is the strongest. [default: 7]")
@click.option("--hold-priority", metavar="0-7", help="[default: the setup priority]")
@click.option("--style", metavar="se|ff", help="The reservation style. [default: se]")
@click.option(
    "--on-violation",
    metavar="keep|down",
    help="If no path keeps the bounds any more. [default: keep]",
)
@server_options
@click.option("--fallback", metavar="none|local", help="If no server answers. [default: none]")
@click.option("--delegate", is_flag=True, help="Let its server move it.")
@click.option("--min-bandwidth", metavar="RATE", help="If it lacks, take less, down to this.")
@click.option(
    "--standby", multiple=True, metavar="link|node|srlg", help="Keep a diverse LSP ready."
)
@click.option("--protect", metavar="link|node", help="Ask every hop for a bypass.")
@click.option("--te-link", is_flag=True, help="Offer it as a link, for other LSPs to ride on.")
@click.option(
    "--probe",
    is_flag=False,
    flag_value="true",
    metavar="[interval=TIME,multiplier=N]",
    help="Check that packets pass, and measure them. [default: 1s, 3]",
)
@click.option("--wait", is_flag=True, help="Wait for the outcome, and exit with 1 unless it is up.")
@socket_option
@json_option
def add(name: str, socket: str, as_json: bool, wait: bool, **options: Any) -> int:
    """Add a tunnel. It lasts until it is deleted, also over a restart.

    \b
    rsvpd tunnel add trading --to fra --hop nyc,loose --objective latency --bound latency=40ms
    """
    keys = goal_of(options) | present(
        path=[_hop(text) for text in options.pop("hop")],
        record=split(options.pop("record")),
        require_record=split(options.pop("require_record")),
        server=split(options.pop("server")),
        standby=split(options.pop("standby")),
        prefixes=split(options.pop("prefix")),
        probe=_settings(options.pop("probe"), "interval"),
    )
    for remark in ask(socket, "tunnel-add", name=name, tunnel=keys | present(**options)):
        warn(remark["warning"])
    seconds = _WAIT_SECONDS if wait else _PATIENCE_SECONDS
    row = _watch(socket, name, seconds, lambda row: row["state"] != "signaling")
    _print_outcome(row, as_json, trying=row["state"] == "signaling")
    return int(wait and row["state"] != "up")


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


@click.group()
def link() -> None:
    """Give a link values from outside. They beat measured and written ones."""


@link.command("set")
@click.argument("interface", shell_complete=completed("interfaces"))
@click.option("--latency", metavar="TIME", help="Such as 5ms.")
@click.option("--jitter", metavar="TIME")
@click.option("--loss", metavar="PERCENT", help="Such as 0.1%.")
@click.option("--utilization", metavar="PERCENT")
@click.option("--reserved-utilization", metavar="PERCENT", help="The part that is LSP traffic.")
@click.option(
    "--expire",
    "--expires",
    metavar="TIME",
    help="Forget the values after this long, such as 10min.",
)
@socket_option
@json_option
def set_values(
    interface: str, expire: str | None, socket: str, as_json: bool, **values: Any
) -> None:
    """Set values of INTERFACE's link. They take effect at once."""
    if not present(**values):
        raise click.UsageError("give at least one value, such as --latency 5ms")
    list(ask(socket, "link-set", name=interface, values=present(**values), expire=expire))
    _print_interface(socket, interface, as_json)


@link.command()
@click.argument("interface", shell_complete=completed("interfaces"))
@socket_option
@json_option
def clear(interface: str, socket: str, as_json: bool) -> None:
    """Forget the values that `link set` gave INTERFACE."""
    list(ask(socket, "link-set", name=interface, clear=True))
    _print_interface(socket, interface, as_json)


def _print_interface(socket: str, name: str, as_json: bool) -> None:
    rows = list(ask(socket, "show", view="interfaces", name=name))
    if as_json:
        print_json(rows[0])
    else:
        views.interfaces(rows)


@click.group()
def neighbor() -> None:
    """Act on a neighbour."""


@neighbor.command("clear")
@click.argument("name", shell_complete=completed("neighbors"))
@socket_option
@json_option
def clear_neighbor(name: str, socket: str, as_json: bool) -> None:
    """Forget the sequence numbers of a keyed neighbour that has restarted with lower ones.

    NAME is its name or address, or an interface. Its LSPs are not touched.
    """
    (row,) = ask(socket, "neighbor-clear", name=name)
    if as_json:
        print_json(row)
    elif row["cleared"]:
        say(f"the next signed message from {name} is taken, whatever its sequence number")
    else:
        say(f"no sequence number of {name} was known")


@click.command()
@socket_option
@json_option
def reload(socket: str, as_json: bool) -> None:
    """Apply the changed configuration file, as SIGHUP does. A bad file changes nothing."""
    (result,) = ask(socket, "reload")
    if as_json:
        print_json(result)
    else:
        say(f"applied {result['file']}")


@click.command()
@click.option(
    "--keep-forwarding", is_flag=True, help="Leave LSPs and kernel routes in place, for a restart."
)
@socket_option
def stop(socket: str, keep_forwarding: bool) -> None:
    """End the daemon, as SIGTERM does; or, with --keep-forwarding, as SIGUSR1 does."""
    list(ask(socket, "stop", keep_forwarding=keep_forwarding))
    deadline = time.monotonic() + _WAIT_SECONDS
    while Path(socket).exists() and time.monotonic() < deadline:
        time.sleep(_POLL_SECONDS)
